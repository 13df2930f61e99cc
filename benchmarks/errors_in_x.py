"""Orthogonal distance regression beside ODRPACK, as SciPy has it: python -m benchmarks.errors_in_x"""

import time
import warnings

import numpy as np

import gadfit_dist as gd

POINTS = 10_000
NOISE = 0.05  # in x and in y
TURNS = 7
MODELS = {  # each with its true values and its start
    "line": (lambda x, a, b: a * x + b, (2, 1), {"a": 1, "b": 0}),
    "decay": (lambda x, a, tau, b: a * np.exp(-x / tau) + b, (5, 2, 1), {"a": 4, "tau": 1.5, "b": 0.5}),
    "peak": (
        lambda x, a, at, width: a * np.exp(-(((x - at) / width) ** 2)),
        (5, 5, 1),
        {"a": 4, "at": 4.8, "width": 1.3},
    ),
}


def timed(function):
    started = time.perf_counter()
    outcome = function()
    return time.perf_counter() - started, outcome


def compare(name, odr):
    model, truth, start = MODELS[name]
    generator = np.random.default_rng(0)
    true_x = np.linspace(0, 10, POINTS)
    x, y = generator.normal(true_x, NOISE), generator.normal(model(true_x, *truth), NOISE)

    def ours():
        return gd.fit(model, gd.Dataset(x, y, NOISE, sigma_x=NOISE), start, threads=1)

    def theirs():
        data = odr.RealData(x, y, NOISE, NOISE)
        return odr.ODR(data, odr.Model(lambda values, x: model(x, *values)), list(start.values())).run()

    our_times, their_times = [], []
    for _ in range(TURNS):
        seconds, result = timed(ours)
        our_times.append(seconds)
        seconds, found = timed(theirs)
        their_times.append(seconds)
    apart = abs(list(result.values.values()) - found.beta) / list(result.stderr.values())
    print(
        f"{name:6} {1e3 * min(our_times):6.1f} ms, ODRPACK {1e3 * min(their_times):6.1f} ms, "
        f"ratio {min(their_times) / min(our_times):.1f}; the values are {apart.max():.0e} errors apart"
    )


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        from scipy import odr
    for name in MODELS:
        compare(name, odr)
