"""NumPy's functions that join arrays, or repeat them."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from .branches import couples_points, refuse
from .broadcasting import broadcast
from .dispatch import implements
from .node_arrays import LONGEST_UNROLLED, NodeArray, expanded, for_one_point
from .rebinding import FOR_TRACERS
from .shapes import Shape, along, as_array, as_shape, at_least, counting, is_count, move_axis, zeros_with_shape
from .tracer import Tracer, as_tracer, choose, from_parts, holds_tracer, with_common_dtype


@implements(np.stack)
def _stack(arrays: Sequence[object], axis: int = 0) -> Tracer:
    return move_axis(as_array(list(arrays)), 0, axis).copy()


def _joined_by_choice(tracers: Sequence[Tracer], axis: int) -> Tracer:
    """Along a long axis: each position reads from every piece, and keeps one."""
    lengths = [tracer.array.shape[axis] for tracer in tracers]
    positions = np.arange(sum(lengths))
    result = None
    for tracer, length, start in zip(tracers, lengths, np.cumsum([0, *lengths[:-1]]), strict=True):
        if length:
            piece = tracer if length == 1 else along(tracer, axis, np.clip(positions - start, 0, length - 1))
            is_reached = (counting(len(positions)) >= int(start))[(..., *[None] * (-axis - 1))]
            result = piece if result is None else choose(is_reached, piece, result)
    assert result is not None
    return result.copy()


def _joined_cells(arrays: Sequence[NodeArray], axis: int) -> NodeArray:
    arrays = [expanded(array) for array in arrays]
    of_points = {array.axis for array in arrays}
    if len(of_points) > 1 or any(array.selection != arrays[0].selection for array in arrays):
        refuse("arrays that do not all have the points of x along the same axis are joined", "use np.stack")
    arrays[0].require_axes()
    return arrays[0].with_cells(np.concatenate([array.cells for array in arrays], axis))


@implements(np.concatenate)
def concatenate(arrays: Sequence[object], axis: int = 0) -> Tracer:
    tracers = with_common_dtype(list(arrays))
    axis = normalize_axis_index(axis, tracers[0].ndim) - tracers[0].ndim
    if any(tracer.axis == axis for tracer in tracers):
        couples_points("joining arrays along x")
    is_long = [axis in tracer.array.lengths or tracer.array.shape[axis] == 1 for tracer in tracers]
    if len(tracers) <= LONGEST_UNROLLED and all(is_long) and any(axis in tracer.array.lengths for tracer in tracers):
        return _joined_by_choice(tracers, axis)
    by_part = zip(*(tracer.parts for tracer in tracers), strict=True)
    return from_parts([_joined_cells(parts, axis) for parts in by_part], tracers[0].dtype)


@implements(np.vstack)
def _vstack(tup: Sequence[object]) -> Tracer:
    tracers = [as_tracer(item) for item in tup]
    return _stack(tracers) if all(tracer.ndim == 1 for tracer in tracers) else concatenate(at_least(2, tracers))


@implements(np.hstack)
def _hstack(tup: Sequence[object]) -> Tracer:
    tracers = at_least(1, tup)
    return concatenate(tracers, 0 if tracers[0].ndim == 1 else 1)


@implements(np.column_stack)
def _column_stack(tup: Sequence[object]) -> Tracer:
    tracers = at_least(1, tup)
    if all(tracer.ndim == 1 for tracer in tracers):
        return _stack(tracers, 1)
    return concatenate([tracer[:, None] if tracer.ndim == 1 else tracer for tracer in tracers], 1)


@implements(np.append)
def _append(arr: object, values: object, axis: int | None = None) -> Tracer:
    if axis is None:
        return concatenate([as_tracer(part).reshape(-1) for part in (arr, values)])
    return concatenate([arr, values], axis)


def _repeated(tracer: Tracer, axis: int, times: int | Tracer, positions: Callable[..., object]) -> Tracer:
    """Along one axis. `positions(np.arange(length), times)` says which elements those are."""
    if type(times) is int and times == 1:
        return tracer
    length = tracer.array.shape[axis]
    if axis == tracer.axis or (is_count(times) and length != 1):
        couples_points("repeating the points of x")
    if length > 1 or not (is_count(times) or isinstance(times, int)):
        return along(tracer, axis, positions(np.arange(length), times))
    like = zeros_with_shape([times, *[1] * (-axis - 1)])
    return tracer.map_parts(lambda part: broadcast([part, like])[0])


@implements(np.tile)
def tile(A: object, reps: Shape) -> Tracer:
    counts = as_shape(reps)
    (tracer,) = at_least(len(counts), [A])
    for axis, times in enumerate(counts, -len(counts)):
        tracer = _repeated(tracer, axis, times, np.tile)
    return tracer.copy()


@implements(np.repeat)
def _repeat(a: object, repeats: int | Tracer, axis: int | None = None) -> Tracer:
    tracer = as_tracer(a).reshape(-1) if axis is None else as_tracer(a)
    return _repeated(tracer, normalize_axis_index(axis or 0, tracer.ndim) - tracer.ndim, repeats, np.repeat).copy()


@implements(np.apply_along_axis)
def _apply_along_axis(func1d: Callable[..., object], axis: int, arr: Tracer, *args: object, **kwargs: object) -> Tracer:
    """All points share one call."""
    lines = move_axis(arr, axis, -1)
    if lines.axis == -1:
        couples_points("np.apply_along_axis along x")
    if lines.ndim == 1:
        return as_tracer(func1d(lines, *args, **kwargs))
    if lines.ndim > 2:
        refuse("np.apply_along_axis is given more than two axes")
    if lines.axis is None:
        results = as_array([func1d(line, *args, **kwargs) for line in lines])
    else:
        result = as_tracer(func1d(lines.map_parts(for_one_point), *args, **kwargs))
        if result.axis is not None:
            couples_points("np.apply_along_axis with a function that uses all of x")
        results = result[None].map_parts(lambda part: NodeArray(part.cells, -part.ndim, part.lengths, part.selection))
    return results if axis in (1, -1) else move_axis(results, 0, -1)


class _Joiner:
    """Stands in for `np.r_` or `np.c_`."""

    def __init__(self, name: str, join: Callable[[Sequence[object]], Tracer]) -> None:
        self._original = getattr(np, name)
        self._join = join

    def __getitem__(self, key: object) -> object:
        parts = key if isinstance(key, tuple) else (key,)
        if not holds_tracer(parts) or any(isinstance(part, str | slice) for part in parts):
            return self._original[key]
        return self._join(parts)


FOR_TRACERS.add("numpy", "r_", _Joiner("r_", lambda parts: concatenate(at_least(1, parts))))
FOR_TRACERS.add("numpy", "c_", _Joiner("c_", _column_stack))
