"""A call for which there is no rule is differenced alone. All around it keeps its exact derivatives."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..ad.differences import partial_derivative
from ..arrays import Floats
from .dual import Dual, Function, Value, as_constant, refuse
from .run import current_run, paused, place_of_caller


def _moved(argument: Value, direction: int, step: float) -> Value:
    """A plain copy, which the call may change, of the argument after a step along one direction."""
    if type(argument) in (list, tuple):
        return type(argument)([_moved(item, direction, step) for item in argument])
    if type(argument) is not Dual:
        return argument
    return argument.value + step * argument.slopes[direction] if step else argument.value.copy()


def _moves(argument: Value, direction: int) -> bool:
    if type(argument) in (list, tuple):
        return any(_moves(item, direction) for item in argument)
    return type(argument) is Dual and bool(argument.slopes[direction].any())


def _is_inexact(part: Value) -> bool:
    return isinstance(part, float | complex) or (isinstance(part, np.ndarray) and part.dtype.kind in "fc")


def _flat(parts: Sequence[Value]) -> Floats:
    """Complex numbers count as two."""
    arrays = [np.array(part, dtype=np.result_type(part, float), order="C", ndmin=1).ravel() for part in parts]
    return np.concatenate([array.view(np.float64) for array in arrays])


def _with_slopes(part: Value, slopes: Floats) -> Dual:
    value = np.asarray(part, dtype=np.result_type(part, float))
    return Dual(value[()], slopes.copy().view(value.dtype).reshape(len(slopes), *value.shape))


def difference_call(
    function: Function, name: str, args: Sequence[Value], kwargs: dict[str, Value], directions: int
) -> Value:
    run = current_run()
    if run is None:
        refuse("a value was kept and used after its run had ended")

    def call(direction: int, step: float) -> Value:
        keywords = {key: _moved(value, direction, step) for key, value in kwargs.items()}
        with paused():
            return function(*_moved(list(args), direction, step), **keywords)

    result = call(0, 0.0)
    is_several = isinstance(result, tuple | list)
    parts = list(result) if is_several else [result]
    inexact = [index for index, part in enumerate(parts) if _is_inexact(part)]
    if not inexact and isinstance(parts[0], int | np.generic | np.ndarray):
        return result  # indices, counts or truth values
    if not inexact:
        refuse(f"{name} has no derivative rule, and returns no numbers that could be differenced")
    value = _flat([parts[index] for index in inexact])
    is_finite = np.isfinite(value)

    def along(direction: int, parameters: Floats) -> Floats:
        moved = call(direction, parameters[direction] - run.origin[direction])
        flat = _flat([moved[index] for index in inexact] if is_several else [moved])
        return flat[is_finite] if flat.shape == value.shape else np.full(np.count_nonzero(is_finite), np.nan)

    slopes = np.zeros((directions, len(value)))
    for direction in range(directions):
        if _moves([*args, *kwargs.values()], direction):
            bounds = run.lower[direction], run.upper[direction]
            slopes[direction, is_finite] = partial_derivative(
                partial(along, direction), run.origin, value[is_finite], direction, bounds, "central"
            )
    if isinstance(function, np.ufunc) or getattr(function, "is_elementwise", False):
        run.findings.has_differenced_ufunc = True
    else:
        run.findings.opaque_calls.setdefault(name, place_of_caller())

    start = 0
    for index in inexact:
        stop = start + len(_flat([parts[index]]))
        parts[index] = _with_slopes(parts[index], slopes[:, start:stop])
        start = stop
    if not is_several:
        return parts[0]
    return result._make(parts) if hasattr(result, "_make") else as_constant(tuple(parts))
