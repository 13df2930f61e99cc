"""Fit every workload with this library and with its peers. Prints tables, and writes all times to output/.

python -m benchmarks.run [--against FOLDER_OR_REVISION] [--no-peers] [WORKLOAD ...]
"""

import argparse
import compileall
import json
import sys
from pathlib import Path

import numpy as np

from benchmarks.measure import OURS, WITHOUT_TABLES, Bench
from benchmarks.workloads import WITHOUT_INTEGRALS, WORKLOADS

OUTPUT = Path("output")
# The peers of each workload, and by how much their problem is smaller. Their time is multiplied by the same.
PEERS = {
    "convolution": {"scipy": 1, "ceres": 1, "gsl": 1},
    "lorentz": {"scipy": 1},
    "lifetimes": {"scipy": 1},
    "nested": {"scipy": 1, "ceres": 10, "gsl": 10},
    "latex": {"scipy": 8, "ceres": 8},
    "cylinder": {"sasmodels": 1},
    "cylinder_finite": {"sasmodels": 1},
    "reflectivity": {"refnx": 1},
    "many": {"scipy": 1, "jax": 1, "ceres": 1},
    "large": {"scipy": 10, "lmfit": 10, "jax": 1, "ceres": 10, "gsl": 10},
    "small": {"scipy": 1, "lmfit": 1, "jax": 1, "ceres": 1, "gsl": 1},
}
SHRINK_WITHOUT_TABLES = {"excitons": 50}  # also for the other revision
FIXED_RULES = ("sasmodels", "refnx")  # their curves differ from the exact one, and so does their chi2
_SAME_CHI2 = 1e-6


class Comparison:
    """All times of one workload."""

    def __init__(self, bench, workload):
        self._bench = bench
        self.workload = workload
        self.cold = bench.measure(OURS, workload, once=True)
        self.warm = bench.measure(OURS, workload)
        self.others = {}
        self._our_chi2 = {1: self.warm.get("chi2")}

    def add(self, label, tool, shrink, code=None):
        times = self._bench.measure(tool, self.workload, shrink, code=code)
        if shrink not in self._our_chi2:
            self._our_chi2[shrink] = self._bench.measure(OURS, self.workload, shrink, once=True).get("chi2")
        if "failure" not in times and self._our_chi2[shrink]:
            is_same = np.isclose(times["chi2"], self._our_chi2[shrink], rtol=_SAME_CHI2, atol=1e-20)
            times["misses"] = 0 if tool in FIXED_RULES else int((~is_same).sum())
            times["repeated"] *= shrink
        self.others[label] = times | {"shrink": shrink}

    @property
    def problems(self):
        found = []
        for label, times in {"first fit": self.cold, OURS: self.warm, **self.others}.items():
            if "failure" in times:
                found.append(f"{self.workload}, {label}: {times['failure']}")
            elif times.get("misses"):
                found.append(f"{self.workload}, {label}: chi2 differs from ours in {times['misses']} fit(s)")
        return found

    def _beside(self, label):
        times = self.others.get(label, {})
        if "repeated" not in times or "repeated" not in self.warm:
            return ""
        scaled = f", from 1/{times['shrink']}" if times["shrink"] > 1 else ""
        return f"{digits(times['repeated'])} ({digits(times['repeated'] / self.warm['repeated'])}x{scaled})"

    def line(self):
        ours = [self.cold.get("first"), self.warm.get("first"), self.warm.get("repeated")]
        peers = [f"{tool} {self._beside(tool)}" for tool in PEERS.get(self.workload, ()) if tool in self.others]
        cells = [
            self.workload,
            *map(digits, ours),
            self._beside(WITHOUT_TABLES),
            self._beside("other"),
            "; ".join(peers),
        ]
        return "| " + " | ".join(cells) + " |"


def digits(number):
    return "" if number is None else f"{float(f'{number:.3g}'):g}"


def compare(bench, workload, other_code, with_peers):
    comparison = Comparison(bench, workload)
    shrink = SHRINK_WITHOUT_TABLES.get(workload, 1)
    if workload not in WITHOUT_INTEGRALS:
        comparison.add(WITHOUT_TABLES, WITHOUT_TABLES, shrink)
    if other_code:
        comparison.add("other", OURS, shrink, other_code)
    if with_peers:
        for tool, peer_shrink in PEERS.get(workload, {}).items():
            comparison.add(tool, tool, peer_shrink)
    return comparison


def print_curve_errors(workloads):
    from benchmarks.peers.field_tools import curve_errors

    for workload in workloads:
        for tool in set(FIXED_RULES).intersection(PEERS.get(workload, ())):
            ours, theirs = curve_errors(tool, *WORKLOADS[workload]())
            print(f"{workload}: the largest relative error of the curve is {ours:.1g}; that of {tool} is {theirs:.1g}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD", help=", ".join(WORKLOADS))
    parser.add_argument("--against", help="a folder or a git revision with another version of the library")
    parser.add_argument("--no-peers", action="store_true")
    arguments = parser.parse_args()
    workloads = arguments.workloads or list(WORKLOADS)
    if unknown := set(workloads) - set(WORKLOADS):
        parser.error(f"there is no workload {', '.join(unknown)}")
    bench = Bench()
    other_code = arguments.against and bench.checkout(arguments.against)
    for folder in filter(None, ("gadfit_dist", other_code)):
        compileall.compile_dir(folder, quiet=1)  # as an installed package is
    print("Seconds on one core. In brackets, the ratio to our repeated fit.\n")
    print(f"| workload | first fit | code on disk | repeated | tables off | {arguments.against or 'other'} | peers |")
    print("|---" * 7 + "|")
    comparisons = []
    for workload in workloads:
        comparisons.append(compare(bench, workload, other_code, not arguments.no_peers))
        print(comparisons[-1].line(), flush=True)
    OUTPUT.mkdir(exist_ok=True)
    times = {each.workload: {"cold": each.cold, "warm": each.warm, **each.others} for each in comparisons}
    (OUTPUT / "performance.json").write_text(json.dumps(times, indent=1))
    if not arguments.no_peers:
        print_curve_errors(workloads)
    problems = [problem for each in comparisons for problem in each.problems]
    print(*problems, sep="\n")
    return bool(problems)


if __name__ == "__main__":
    sys.exit(main())
