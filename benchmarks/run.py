"""Fit every workload with every tool, on one core and on two. Writes a table and a plot to output/.

python -m benchmarks.run [WORKLOAD ...]
"""

import compileall
import json
import sys
from pathlib import Path

import numpy as np

from benchmarks import limits, paired
from benchmarks.measure import Bench
from benchmarks.workloads import INTEGRALS

OURS, PEERS = "gadfit-dist", ("scipy", "lmfit", "jax", "ceres", "gsl")
OUTPUT = Path("output")
# By how much each peer's problem is smaller. Its time is multiplied by the same, which is only an estimate.
SHRINK = {
    "convolution": {"lmfit": 100, "jax": 200},
    "nested": {"lmfit": 50, "jax": 50, "ceres": 10, "gsl": 10},
    "latex": {"lmfit": 20, "jax": 20, "ceres": 8, "gsl": 8},
    "many": {"lmfit": 200, "gsl": 200},
    "large": {"lmfit": 10, "gsl": 10},
    "small": {},
    "lorentz": {},
    "lifetimes": {},
}
ONLY_THE_BASELINE = ("lorentz", "lifetimes")  # further integrands, to show whether the gains are general
_SAME_CHI2 = 1e-6


def has_threads(tool, workload):
    """The others spend their time in one serial loop, and are not run again on two cores."""
    return tool in (OURS, "ceres") or (workload in ("many", "large") and tool != "lmfit")


def compare(bench, workload):
    """A row for each tool, with times scaled to the full size, and the number of its fits that miss our chi2."""
    ours, rows = {}, []
    for tool in (OURS, *(PEERS[:1] if workload in ONLY_THE_BASELINE else PEERS)):
        shrink = SHRINK[workload].get(tool, 1)
        one = two = bench.measure(tool, workload, shrink)
        if has_threads(tool, workload) and "failure" not in one:
            two = bench.measure(tool, workload, shrink, cores=2)
        if shrink not in ours:
            ours[shrink] = one if tool == OURS else bench.measure(OURS, workload, shrink, once=True)
        row = {"workload": workload, "tool": tool, "shrink": shrink}
        if failure := one.get("failure") or two.get("failure") or ours[shrink].get("failure"):
            row["failure"] = failure
        else:
            agrees = np.isclose(one["chi2"], ours[shrink]["chi2"], rtol=_SAME_CHI2, atol=1e-20)
            repeated = sum(one["repeated"])
            compiling = max(sum(one["first"]) - repeated, 0) if shrink > 1 else sum(one["first"]) - repeated
            row |= {
                "first": repeated * shrink + compiling,
                "repeated": repeated * shrink,
                "two_cores": None if two is one else sum(two["repeated"]) * shrink,
                "memory": one["memory"],
                "peak": one["peak"],
                "misses": int((~agrees).sum()),
                "each": one,
            }
        rows.append(row)
        print(line(row, rows[0]), flush=True)
    return rows


HEADING = (
    "| workload | tool | size | first fit, s | repeated, s | on two cores, s | memory, MB | first / ours "
    "| repeated / ours | chi2 |\n" + "|---" * 10 + "|"
)


def line(row, ours):
    cells = [row["workload"], row["tool"], "full" if row["shrink"] == 1 else f"1/{row['shrink']}"]
    if "failure" in row or "failure" in ours:
        cells += [*[""] * 6, row.get("failure", "")]
    else:
        cells += [
            f"{float(f'{row[key]:.3g}'):g}" if row[key] else "serial" for key in ("first", "repeated", "two_cores")
        ]
        cells += [f"{row['memory']:.0f}", *(f"{float(f'{row[k] / ours[k]:.3g}'):g}" for k in ("first", "repeated"))]
        cells.append(f"differs in {row['misses']}" if row["misses"] else "same")
    return "| " + " | ".join(cells) + " |"


def plot(tables, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4.2), layout="constrained")
    axes = figure.subplots()
    for tool, marker in zip(PEERS, "osD^v", strict=True):
        found = [
            (row["repeated"] / rows[0]["repeated"], place, row["shrink"] > 1)
            for place, rows in enumerate(tables.values())
            for row in rows
            if row["tool"] == tool and "failure" not in row
        ]
        if found:
            ratios, places, is_scaled = np.transpose(found)
            (marks,) = axes.plot(ratios, places, marker, label=tool, markersize=8)
            axes.plot(ratios[is_scaled > 0], places[is_scaled > 0], marker, color=marks.get_color(), mfc="w", ms=8)
    axes.axvline(1, color="black", linewidth=1)
    axes.set(xscale="log", xlabel="time of a repeated fit on one core, over ours (open: scaled from a smaller size)")
    axes.set_yticks(range(len(tables)), list(tables))
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=5, frameon=False)
    figure.savefig(path, dpi=100)


def main(workloads):
    compileall.compile_dir("gadfit_dist", quiet=1)  # as an installed package is
    OUTPUT.mkdir(exist_ok=True)
    bench = Bench()
    print(HEADING)
    tables = {workload: compare(bench, workload) for workload in workloads}
    (OUTPUT / "performance.json").write_text(json.dumps(tables, indent=1))
    plot(tables, OUTPUT / "performance.png")
    for workload in [name for name in tables if name in INTEGRALS]:
        first = [bench.measure(OURS, workload, once=True, cached=True) for _ in range(2)][1]["first"][0]
        print(f"{workload}: a first fit with the generic code on disk takes {first:.3g} s", end=", ")
        print(f"{tables[workload][1]['first'] / first:.0f} times less than scipy")
    if "many" in tables:
        print(f"many: the whole process peaks at {tables['many'][0]['peak']:.0f} MB")
    if "small" in tables:
        first, *further = tables["small"][0]["each"]["first"]
        print(f"small: the first fit of a process takes {first:.2f} s, of a further model {np.median(further):.3f} s")
    paired.main(workloads)
    limits.main(workloads)
    rows = [row for rows in tables.values() for row in rows]
    return any(not row["failure"].startswith("over") if "failure" in row else row["misses"] for row in rows)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or list(SHRINK)))
