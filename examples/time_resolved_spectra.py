"""Global analysis of time-resolved spectra: all wavelengths share their lifetimes.

The amplitudes of each lifetime, wavelength by wavelength, are its decay-associated spectrum. The data is simulated,
and goes through a file in the usual layout: delays down the side, wavelengths along the top.

    python examples/time_resolved_spectra.py [plot.png]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy import special

import gadfit_dist as gd


def transient(t, tau, center, width, spectrum):
    """Decays that begin at `center`, blurred by a Gaussian pulse."""
    delay = t - center
    signal = 0
    for lifetime, amplitude in zip(tau, spectrum, strict=True):
        rise = special.erfc((width / lifetime - delay / width) / np.sqrt(2)) / 2
        signal = signal + amplitude * np.exp((width / lifetime) ** 2 / 2 - delay / lifetime) * rise
    return signal


def write_measurement(path):
    """A band at 560 nm hands its energy to one at 640 nm, while a bleach at 490 nm recovers."""
    delays = np.linspace(-2, 30, 250)
    wavelengths = np.arange(450, 705, 5)
    bleach, donor, acceptor = (np.exp(-(((wavelengths - center) / 25) ** 2)) for center in (490, 560, 640))
    spectra = np.array([8 * donor - 6 * acceptor, 6 * acceptor - 5 * bleach])
    signal = transient(delays[:, None], [1.8, 14], 0.3, 0.15, spectra)
    noisy = np.random.default_rng(0).normal(signal, 0.1)
    header = ",".join(["Delay (ps)", *map(str, wavelengths)])
    np.savetxt(path, np.column_stack([delays, noisy]), "%.5f", ",", header=header, comments="")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        write_measurement(Path(folder, "spectra.csv"))
        data = gd.read_many(Path(folder, "spectra.csv"))  # transpose=True if the wavelengths run down the side

    start = {
        "tau": gd.Param([1, 10], min=0.1),
        "center": 0,
        "width": 0.2,
        "spectrum": gd.Local(np.zeros((len(data), 2))),
    }
    result = gd.fit(transient, data, start)
    print(result)
    # result.values["spectrum"] has a row for each wavelength, and a column for each lifetime.
    result.plot(sys.argv[1] if len(sys.argv) > 1 else "time_resolved_spectra.png", ylabel="absorbance change (mOD)")
