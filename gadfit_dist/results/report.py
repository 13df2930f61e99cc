"""The printed report."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence

import numpy as np

from ..problem.dataset_table import examples_of
from ..problem.losses import ROBUST
from .description import description
from .summary import Summary
from .tables import Entry, entries, is_local

_MOST_ELEMENTS = 64  # of one parameter that is printed whole
_MOST_DATASETS = 12  # for a local parameter to be printed whole
_FIRST_FEW = 3
_MOST_LISTED = 5  # files, or start values of one parameter
_SAME_COST = 1e-6  # relative: two starts have reached one minimum
_STRONG_CORRELATION = 0.9


def listing(names: Sequence[str], most: int = 6) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def with_error(value: float, error: float) -> tuple[str, str]:
    """The value, to a little more than the digits that its error leaves; and the error."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.8g}", "" if error == 0 else f"{error}"
    digits = 3
    if value:
        digits += math.floor(math.log10(abs(value))) - math.floor(math.log10(error))
    return f"{value:#.{min(max(digits, 3), 16)}g}".rstrip("."), f"{error:#.3g}".rstrip(".")


def _source_of_errors(result: Summary) -> str:
    if result.absolute_sigma and result._curves.has_noise:
        return "from the fitted noise"
    if result.absolute_sigma:
        return "from Poisson statistics" if result.loss == "poisson" else "from sigma as given"
    return "from the scatter of the residuals" if result.loss in ROBUST else "scaled by the reduced chi2"


def _solver_line(result: Summary) -> str:
    parts = [result.method, counted(result.iterations, "iteration"), f"{result.engine} engine"]
    if len(result.starts) > 1:
        equals = sum(abs(cost - result.cost) <= _SAME_COST * abs(result.cost) for cost, _ in result.starts)
        parts.append(f"best of {len(result.starts)} starts (reached by {equals})")
    if result.timings:
        parts.append(f"{result.timings['total']:.3g} s")
    return ", ".join(parts)


def statistics(result: Summary) -> list[tuple[str, str]]:
    measure = "deviance" if result.loss == "poisson" else "chi2"
    lines = [
        ("data", f"{counted(result.points, 'point')} in {counted(len(result.datasets), 'dataset')}"),
        (measure, f"{result.chi2:.8g} for {result.dof:,} degrees of freedom (reduced: {result.reduced_chi2:.5g})"),
    ]
    if result.loss in ROBUST:
        lines.append(("loss", f"{result.loss}, scale {result.loss_scale:.4g}, cost {result.cost:.8g}"))
    if result._curves.has_noise:
        lines.append(("noise", f"fitted; the log likelihood is {result.log_likelihood:.8g}"))
    if any(dataset.sigma_x is not None for dataset in examples_of(result.datasets)):
        lines.append(("sigma_x", "chi2 is the sum of squared orthogonal distances"))
    lines.append(("AIC, BIC", f"{result.aic:.7g}, {result.bic:.7g}"))
    lines.append(("errors", _source_of_errors(result)))
    lines.append(("solver", _solver_line(result)))
    return lines


def _is_short(result: Summary, name: str) -> bool:
    """An array's elements differ in meaning, so all are wanted. A long series over datasets is not."""
    values = result.values[name]
    is_long_series = is_local(result, name) and len(values) > _MOST_DATASETS
    return np.size(values) <= _MOST_ELEMENTS and not is_long_series


def parameter_rows(result: Summary) -> list[tuple[str, str, str, str]]:
    """Label, value, error and remark. A parameter with many values gets its first few, and their range."""

    def row(entry: Entry) -> tuple[str, str, str, str]:
        name = None if entry.dataset is None else result.datasets[entry.dataset].name
        remark = ", ".join(part for part in (name, "" if entry.state == "free" else entry.state) if part)
        return entry.label, *with_error(entry.value, entry.stderr), remark

    rows: list[tuple[str, str, str, str]] = []
    for name, values in result.values.items():
        if _is_short(result, name):
            rows += map(row, entries(result, name))
            continue
        rows += map(row, entries(result, name, _FIRST_FEW))
        spread = f"all lie in [{np.min(values):.6g}, {np.max(values):.6g}], median {np.median(values):.6g}"
        rows.append((f"{name}[...]", "", "", f"{np.size(values) - _FIRST_FEW:,} more; {spread}"))
    return rows


def main_names(result: Summary, most: int = 30) -> list[str]:
    """The parameters that are few enough to show correlations for: the shared ones first."""
    names = []
    count = 0
    for slots in sorted(result._layout.slots.values(), key=lambda slots: slots.count * slots.size):
        free = int(result._layout.is_free[slots.span].sum())
        if free and count + free <= most:
            names.append(slots.name)
            count += free
    return [name for name in result.values if name in names]


def _correlation_lines(result: Summary) -> list[str]:
    names = main_names(result)
    if not names or result.linear_solver == "scalapack":
        return []
    matrix = np.triu(np.nan_to_num(result.correlation(names)), 1)
    labels = [result._layout.label(slot) for slot in result._free_slots(names)]
    pairs = sorted(np.argwhere(abs(matrix) >= _STRONG_CORRELATION).tolist(), key=lambda pair: -abs(matrix[*pair]))
    described = [f"{labels[i]} and {labels[j]} {matrix[i, j]:+.4f}" for i, j in pairs]
    return [f"Strong correlations: {listing(described, 4)}"] if pairs else []


def printable(text: str) -> str:
    """Names come from users' files, and must not steer a terminal."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


def text_report(result: Summary) -> str:
    lines = [result.message if result.converged else f"NOT CONVERGED. {result.message}", ""]
    lines += [f"  {name:<10}{text}" for name, text in description(result, _MOST_LISTED)]
    lines += ["", *(f"  {name:<10}{text}" for name, text in statistics(result))]
    rows = [("parameter", "value", "std. error", ""), *parameter_rows(result)]
    label, value, error = (max(len(row[column]) for row in rows) for column in range(3))
    lines += ["", *(f"  {a:<{label}}  {b:>{value}}  {c:>{error}}  {d}".rstrip() for a, b, c, d in rows)]
    closing = [
        *_correlation_lines(result),
        *(f"Warning: {text}" for text in result.warnings),
        *(f"Note: {text}" for text in result.notes),
    ]
    if closing:
        lines += ["", *closing]
    return "\n".join(map(printable, lines))


def resource_lines(result: Summary, items: Collection[str]) -> list[str]:
    lines = []
    if "timing" in items:
        lines.append("seconds: " + ", ".join(f"{phase} {seconds:.3g}" for phase, seconds in result.timings.items()))
    if "workloads" in items:
        lines += [
            f"{name}: {load.seconds:.3g} s for {load.points:,} points in {load.chunks:,} chunks"
            for name, load in result.workers.items()
        ]
    if "memory" in items:
        peaks = {"driver": result.peak_memory, **{name: load.peak_memory for name, load in result.workers.items()}}
        lines.append("peak memory: " + ", ".join(f"{name} {size / 1e6:.0f} MB" for name, size in peaks.items()))
    return lines
