"""What stands in for SciPy's minimisers in the copy of a model, with their names and arguments."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..arrays import Flags, Floats
from ..duals.dual import Dual, gathered, refuse, varies
from ..duals.rules import plain_if_constant, varies_within
from ..engines.plain import TRACING_ERRORS
from ..engines.through_tape import takes_duals
from ..tracing.stand_ins import Function, Value, as_array, as_tuple, note_reference_accuracy, or_scipys
from ..tracing.tracer import as_tracer
from .derivatives import grad, hessian, jacobian, stop_gradient
from .iteration import while_loop
from .roots import find_root
from .scipy_equations import Result
from .searches import is_on_duals, note_search, without_slopes

_GOLDEN = (np.sqrt(5) - 1) / 2
_MOST_STEPS = 200
# Of the first interval. Values are flat within 1e-8 of a minimum, so the slope must take over well before that.
_NARROWEST = 1e-5
_ACCURACY = 1e-5  # of SciPy's own bounded search
_ACCURACY_IN_SEVERAL = 1e-4  # of its roughest search in several variables, the simplex
_ON_A_BOUND = 1e-10  # relative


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
        return fun(x, *as_tuple(args))

    if bounds is not None:
        x = _place_of_minimum(function, bounds, is_bounded=True)
    else:
        x = _place_of_minimum(function, (0.0, 1.0) if bracket is None else bracket, is_bounded=False)
    return Result(x=x, fun=function(x), success=np.isfinite(x), message="")


@takes_duals()
def _newton_steps(cost: Function, found: Sequence[Value], free: Sequence[int]) -> Value:
    """The first step brings a rough minimum to full accuracy, and the second gives its slopes."""

    def stepped(x: Value) -> Value:
        x = x.copy()
        x[free] -= np.linalg.solve(hessian(cost)(x)[free][:, free], jacobian(cost)(x)[free])
        return x

    return stepped(stop_gradient(stepped(as_tracer(found))))


def _minimum_near(cost: Function, found: Floats, is_free: Flags) -> Value:
    """With its slopes. The unknowns that are not free rest on their bounds."""
    if not is_free.any():
        return found
    try:
        # As duals they are inputs of the tape, whose kernel then serves every call.
        x = _newton_steps(cost, [Dual(each) for each in found], np.flatnonzero(is_free).tolist())
    except TRACING_ERRORS:
        if varies(gathered(cost(Dual(found.copy())))):
            raise
        return found
    note_search(_ACCURACY_IN_SEVERAL)
    return x


def _by_scipy(name: str, args: Sequence[Value], kwargs: dict[str, Value]) -> tuple[Value, dict[str, Value]]:
    """SciPy's own result on plain numbers, and the arguments by their names."""
    if not is_on_duals():
        refuse(f"scipy.optimize.{name} is called for many points at once, or inside an integral")
    search = getattr(optimize, name)
    given = inspect.signature(search).bind(*args, **kwargs).arguments
    if given.get("constraints") or given.get("loss", "linear") != "linear" or given.get("kwargs"):
        refuse(f"scipy.optimize.{name} is given constraints, a loss or keywords for its function")
    if varies_within(given.get("bounds")):
        refuse(f"the bounds of scipy.optimize.{name} depend on the parameters", "scale the unknowns")
    return search(**{key: without_slopes(value) for key, value in given.items()}), given


def minimize(*args: Value, **kwargs: Value) -> Value:
    """Only on duals, like the next."""
    result, given = _by_scipy("minimize", args, kwargs)

    def cost(x: Value) -> Value:
        value = given["fun"](x, *as_tuple(given.get("args", ())))
        return np.sum(value[0] if given.get("jac") is True else value)

    bounds = given.get("bounds")
    if isinstance(bounds, optimize.Bounds):
        bounds = np.column_stack([bounds.lb, bounds.ub])
    ends = np.array(np.nan if bounds is None else plain_if_constant(bounds), dtype=float)  # None becomes NaN
    is_held = np.isclose(result.x[:, None], ends, rtol=_ON_A_BOUND, atol=_ON_A_BOUND * abs(result.x).max())
    result.x = _minimum_near(cost, result.x, ~is_held.any(axis=1))
    result.fun = cost(result.x)
    return result


def least_squares(*args: Value, **kwargs: Value) -> Value:
    result, given = _by_scipy("least_squares", args, kwargs)

    def residuals(x: Value) -> Value:
        return np.ravel(as_array(given["fun"](x, *given.get("args", ()))))

    result.x = _minimum_near(lambda x: np.sum(residuals(x) ** 2), result.x, result.active_mask == 0)
    result.fun = residuals(result.x)
    result.cost = np.sum(result.fun**2) / 2
    return result
