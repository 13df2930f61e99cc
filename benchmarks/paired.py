"""Ratios near a target, whose two sides are timed in turns: a change in the machine's speed then hits both alike.

python -m benchmarks.paired
python -m benchmarks.paired --against FOLDER_OR_REVISION [WORKLOAD ...]
"""

import argparse
import warnings
from functools import partial

import numpy as np

import gadfit_dist as gd
from benchmarks import workloads
from benchmarks.measure import OURS, Bench
from benchmarks.peers import python
from benchmarks.timing import fastest, one_core


def in_turns(*functions, rounds=15, repeats=2):
    """Seconds, (functions, rounds). Each is the fastest of some calls in a row, so that its caches are warm."""
    return np.transpose([[fastest(function, repeats) for function in functions] for _ in range(rounds)])


def two_threads(label, fit, rounds, repeats=2, **options):
    fits = [partial(gd.fit, *fit, threads=threads, **options) for threads in (1, 2)]
    passes = fits[1]().evaluations["passes"]
    one, two = in_turns(*fits, rounds=rounds, repeats=repeats)
    print(f"{label}: two threads are {np.median(one / two):.2f} times as fast as one", end="")
    print(f", on which a pass takes {np.median(one) / passes:.2g} s", flush=True)


def more_curves():
    few, many = in_turns(*(partial(gd.fit, *workloads.many(shrink)[0]) for shrink in (1, 0.1)), rounds=5)
    print(f"many: 100,000 curves take {np.median(many / few):.1f} times as long as 10,000")


def small_fits():
    with warnings.catch_warnings(action="ignore"):  # curve_fit's trial steps overflow
        times = [in_turns(partial(gd.fit, *fit), python.scipy("small", fit)) for fit in workloads.small()]
    ours, theirs = np.median(times, axis=2).T
    print(f"small: {ours.sum() / theirs.sum():.1f} times as long as curve_fit in all", end=", ")
    print(f"and {np.median(ours / theirs):.1f} times for the median one, which takes {np.median(ours) * 1e3:.1f} ms")


def beside_other_version(source, names, rounds=5):
    """Repeated fits, with the audit and without. Each version runs in a process of its own."""
    bench = Bench()
    codes = None, bench.checkout(source)
    for name in names:
        pairs = [[bench.measure(OURS, name, code=code) for code in codes] for _ in range(rounds)]
        for label, key in (("in all", "repeated"), ("audit aside", "audit_aside")):
            ratios = [ours[key] / other[key] for ours, other in pairs]
            print(f"{name}, {label}: {np.median(ratios):.2f} times as long ({min(ratios):.2f} to {max(ratios):.2f})")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=["small", "large"], metavar="WORKLOAD")
    parser.add_argument("--against", help="a folder or a git revision with another version of the library")
    arguments = parser.parse_args()
    if arguments.against:
        beside_other_version(arguments.against, arguments.workloads)
        return
    for name, rounds in (("convolution", 15), ("many", 15), ("large", 3), ("excitons", 1)):
        two_threads(name, *workloads.WORKLOADS[name](), rounds)
    two_threads("nested, 40,000 points, tables off", *workloads.nested(1 / 80), rounds=3, repeats=1, tables=False)
    with one_core():
        more_curves()
        small_fits()


if __name__ == "__main__":
    main()
