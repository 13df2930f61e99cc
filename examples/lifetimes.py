"""Fluorescence lifetimes from photon counting, reconvolved with a measured instrument response.

Three emission wavelengths share two lifetimes, and each has its own amplitudes, colour shift and background. The data
is simulated; for your own, read the histograms with gd.read(path, x=None, y=0).

    python examples/lifetimes.py [plot.png]
"""

import sys

import numpy as np

import gadfit_dist as gd

generator = np.random.default_rng(0)
TIME = np.arange(800) * 0.025  # ns

# The response, as a scattering sample shows it: a narrow peak with the detector's after-pulse.
counted = generator.poisson(2e5 * np.exp(-(((TIME - 2) / 0.12) ** 2)) + 4e3 * np.exp(-(((TIME - 2.7) / 0.2) ** 2)))
RESPONSE = counted / counted.sum()


def histogram(t, tau, amplitude, shift, background):
    """Plain NumPy. The convolution couples the channels, so it runs on arrays that carry their derivatives."""
    decay = amplitude[0] * np.exp(-t / tau[0]) + amplitude[1] * np.exp(-t / tau[1])
    response = np.interp(t - shift, TIME, RESPONSE)
    return np.convolve(response, decay)[: len(t)] + background


def measurements():
    amplitudes = {"520 nm": [9000, 1000], "560 nm": [5000, 4000], "600 nm": [1500, 6000]}
    return [
        gd.Dataset(TIME, generator.poisson(histogram(TIME, [0.6, 3.2], amplitude, 0.01, 8)), name=name)
        for name, amplitude in amplitudes.items()
    ]


if __name__ == "__main__":
    start = {
        "tau": gd.Param([1.0, 5.0], min=0.01),
        "amplitude": gd.Local(np.full((3, 2), 3000), min=0),
        "shift": gd.Local(0.005),
        "background": gd.Local(5, min=0.01),
    }
    # Counts are not Gaussian. Weighting by sqrt(y) would pull the long lifetime down.
    result = gd.fit(histogram, measurements(), start, loss="poisson")
    print(result)
    result.plot(sys.argv[1] if len(sys.argv) > 1 else "lifetimes.png", logy=True, xlabel="time (ns)", ylabel="counts")
