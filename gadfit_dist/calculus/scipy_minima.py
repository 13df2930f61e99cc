"""What stands in for SciPy's `minimize_scalar` in the copy of a model, with its name and arguments."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..engines.through_tape import takes_duals
from ..tracing.stand_ins import Function, Value, note_reference_accuracy, or_scipys
from .derivatives import grad, stop_gradient
from .iteration import while_loop
from .roots import find_root
from .scipy_equations import Result

_GOLDEN = (np.sqrt(5) - 1) / 2
_MOST_STEPS = 200
# Of the first interval. Values are flat within 1e-8 of a minimum, so the slope must take over well before that.
_NARROWEST = 1e-5
_ACCURACY = 1e-5  # of SciPy's own bounded search


class _Interval(NamedTuple):
    start: Value
    end: Value


def _downhill(f: Function, first: Value, second: Value) -> _Interval:
    """An interval around a minimum, by ever longer steps down from two points."""

    def beyond(state: Sequence[Value]) -> Value:
        behind, ahead = state
        return ahead + (ahead - behind) / _GOLDEN

    is_uphill = f(second) > f(first)
    start = np.where(is_uphill, second, first), np.where(is_uphill, first, second)
    last = while_loop(lambda s: f(beyond(s)) < f(s[1]), lambda s: (s[1], beyond(s)), start, max_iter=_MOST_STEPS)
    return _Interval(last[0], beyond(last))


def _golden_sections(f: Function, whole: _Interval) -> _Interval:
    def is_wide(state: Sequence[Value]) -> Value:
        start, end = state
        return abs(end - start) > _NARROWEST * abs(whole.end - whole.start)

    def narrowed(state: Sequence[Value]) -> _Interval:
        start, end = state
        early = end - _GOLDEN * (end - start)
        late = start + _GOLDEN * (end - start)
        is_early = f(early) < f(late)
        return _Interval(np.where(is_early, start, early), np.where(is_early, late, end))

    return _Interval(*while_loop(is_wide, narrowed, whole, max_iter=_MOST_STEPS))


@takes_duals()
def _place_of_minimum(f: Function, ends: Sequence[Value], is_bounded: bool) -> Value:
    """It is the root of the slope, which gives its derivatives; or else an end."""
    note_reference_accuracy(_ACCURACY)
    first, last = ends[0] * 1.0, ends[-1] * 1.0
    whole = _Interval(first, last) if is_bounded or len(ends) == 3 else _downhill(f, first, last)
    start, end = map(stop_gradient, _golden_sections(f, whole))
    inside = find_root(grad(f), start, end)
    if not is_bounded:
        return inside
    at_end = np.where(start == first, first, np.where(end == last, last, np.nan))
    return np.where(np.isfinite(inside), inside, at_end)[()]


@or_scipys("scipy.optimize")
def minimize_scalar(
    fun: Function,
    bracket: Sequence[Value] | None = None,
    bounds: Sequence[Value] | None = None,
    args: Value = (),
    *unused: Value,
    **hints: Value,
) -> Result:
    def function(x: Value) -> Value:
        return fun(x, *args) if isinstance(args, tuple) else fun(x, args)

    if bounds is not None:
        x = _place_of_minimum(function, bounds, is_bounded=True)
    else:
        x = _place_of_minimum(function, (0.0, 1.0) if bracket is None else bracket, is_bounded=False)
    return Result(x=x, fun=function(x), success=np.isfinite(x), message="")
