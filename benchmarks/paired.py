"""Ratios near a target, whose two sides are timed in turns: a change in the machine's speed then hits both alike.

python -m benchmarks.paired [WORKLOAD ...]
"""

import sys
import warnings
from functools import partial

import numpy as np

import gadfit_dist as gd
from benchmarks import workloads
from benchmarks.peers import python
from benchmarks.timing import fastest, one_core


def in_turns(*functions, rounds=15):
    """Seconds, (functions, rounds). Each is the faster of two calls in a row, so that its caches are warm."""
    return np.transpose([[fastest(function, 2) for function in functions] for _ in range(rounds)])


def two_threads(name):
    (fit,) = workloads.WORKLOADS[name]()
    one, two = in_turns(*(partial(gd.fit, *fit, threads=threads) for threads in (1, 2)))
    print(f"{name}: two threads are {np.median(one / two):.2f} times as fast as one")


def more_curves():
    few, many = in_turns(*(partial(gd.fit, *workloads.many(shrink)[0]) for shrink in (1, 0.1)), rounds=5)
    print(f"many: 100,000 curves take {np.median(many / few):.1f} times as long as 10,000")


def small_fits():
    with warnings.catch_warnings(action="ignore"):  # curve_fit's trial steps overflow
        times = [in_turns(partial(gd.fit, *fit), python.scipy("small", fit)) for fit in workloads.small()]
    ours, theirs = np.median(times, axis=2).T
    print(f"small: {ours.sum() / theirs.sum():.1f} times as long as curve_fit in all", end=", ")
    print(
        f"and {np.median(ours / theirs):.1f} times for the median problem, which takes {np.median(ours) * 1e3:.1f} ms"
    )


def main(names):
    for name in names:
        if name != "small":
            two_threads(name)
    with one_core():
        if "many" in names:
            more_curves()
        if "small" in names:
            small_fits()


if __name__ == "__main__":
    main(sys.argv[1:] or workloads.WORKLOADS)
