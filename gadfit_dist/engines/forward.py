"""A function of one vector, run on duals: the core of the interpreted engine, for fits and plain functions alike."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np

from ..ad.differences import SLOPE_ACCURACY
from ..arrays import Floats, Indices
from ..duals.dual import Dual, Value, split
from ..duals.run import DualRun, Findings
from ..tracing.branches import Untraceable
from .traits import ROUNDING, Traits

ACCURACY = 1e-10  # a loop that ends on a test has usually stopped short of its limit
_EXACT_SLOPES = 1e-11
_COARSEST_SLOPES = 1e-6
_MOST_SLOPES = 2**21  # directions times values in one run; every array on the way holds as many directions
_MOST_DIRECTIONS = 64
_KEPT_BYTES = 2**25
_PART_OF_STEP = 1e-3

OnDuals = Callable[[Dual, DualRun], Value]  # takes the parameters


@cache
def _keep_freed_memory() -> None:
    """glibc gives freed memory back to the system, and every run would fault its pages in again: a third of its time.

    It keeps twice the largest block that has ever been freed. So free one such block, which is never touched.
    """
    np.empty(_KEPT_BYTES // 2, dtype=np.uint8)


def _run_once(function: OnDuals, x: Floats, columns: Indices, run: DualRun) -> tuple[Value, Value]:
    seeds = np.zeros((len(columns), len(x)))
    seeds[np.arange(len(columns)), columns] = 1
    with run.entered():
        value, slopes = split(function(Dual(x.copy(), seeds if len(columns) else None), run))
    value = np.asarray(value)
    return value, np.zeros((len(columns), *value.shape)) if slopes is None else slopes


def differentiate(
    function: OnDuals, x: Floats, columns: Indices, bounds: tuple[Floats, Floats], findings: Findings, size: int = 1
) -> tuple[Value, Value]:
    """The function's value, and its derivatives with respect to these entries of x. `size` is about its length."""
    _keep_freed_memory()
    lower, upper = bounds
    width = max(1, min(_MOST_DIRECTIONS, _MOST_SLOPES // size))
    blocks = []
    for start in range(0, len(columns) or 1, width):
        block = columns[start : start + width]
        run = DualRun(x[block], lower[block], upper[block], findings)
        value, slopes = _run_once(function, x, block, run)
        if np.isnan(slopes).any():
            run.is_careful = True
            value, slopes = _run_once(function, x, block, run)
        blocks.append(slopes)
    return value, blocks[0] if len(blocks) == 1 else np.concatenate(blocks)


def accuracies_from(findings: Findings) -> tuple[float, float]:
    """Those of the values and of the slopes, as `accuracy_of` gives them for a tape."""
    of_slopes = min(max(findings.accuracy, _EXACT_SLOPES), _COARSEST_SLOPES)
    if findings.opaque_calls or findings.has_differenced_ufunc:
        of_slopes = max(of_slopes, SLOPE_ACCURACY["central"])
    return max(findings.accuracy, ACCURACY), of_slopes


def traits_from(findings: Findings) -> Traits:
    accuracy = max(findings.accuracy, findings.reference_accuracy, ROUNDING)
    return Traits(accuracy, findings.nesting, findings.has_stand_ins)


def opaque_call_from(findings: Findings) -> Untraceable | None:
    if not findings.opaque_calls:
        return None
    name, place = next(iter(findings.opaque_calls.items()))
    reason = f"this call of {name} has no derivative rule, and is differenced (the rest is exact)"
    return Untraceable(reason, "write that call with other functions, or as a gd.operation", place)


def change_of_slope(slope: Callable[[Floats], Floats], x: Floats, step: Floats) -> Floats:
    """The second derivative along a step, from the exact first one at two points on the way, where the bounds hold."""
    return (slope(x + _PART_OF_STEP * step) - slope(x)) / _PART_OF_STEP
