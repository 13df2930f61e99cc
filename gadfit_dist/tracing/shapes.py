"""NumPy's functions that move elements and compute nothing."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from ..ad.graph import ZERO
from . import points
from .branches import couples_points, refuse
from .broadcasting import broadcast
from .dispatch import FUNCTION_RULES, implements, refuse_to_store
from .dtypes import INTEGER
from .node_arrays import (
    LONGEST_UNROLLED,
    NodeArray,
    expanded,
    for_one_point,
    from_constants,
    rolls,
    transposed,
    without_axes,
)
from .tracer import Tracer, as_tracer, choose, from_parts, stack

Shape = int | Tracer | Sequence[int | Tracer]
Axes = int | Sequence[int]
ALL = slice(None)


def along(tracer: Tracer, axis: int, part: object) -> Tracer:
    """`tracer[:, part]`, on any axis."""
    return tracer[(*[ALL] * normalize_axis_index(axis, tracer.ndim), part)]


def counting(length: int) -> Tracer:
    """`np.arange(length)`."""
    return from_parts([from_constants(np.arange(length), rolls())], INTEGER)


def is_count(length: object) -> bool:
    return isinstance(length, Tracer) and points.is_count(length.array.single)


def as_shape(shape: Shape) -> list[int | Tracer]:
    if isinstance(shape, int | np.integer) or (isinstance(shape, Tracer) and shape.ndim == 0):
        return [shape]
    return list(shape)


def zeros_with_shape(shape: Shape) -> NodeArray:
    """A length may be that of x."""
    lengths = as_shape(shape)
    axes = range(-len(lengths), 0)
    of_points = [axis for axis in axes if is_count(lengths[axis])]
    if len(of_points) > 1:
        couples_points("an array with two axes as long as x")
    known = {axis: int(lengths[axis]) for axis in axes if axis not in of_points}
    long = {axis: length for axis, length in known.items() if length > LONGEST_UNROLLED and rolls()}
    cells = np.empty([1 if axis in long else known.get(axis, 1) for axis in axes], dtype=object)
    cells.fill(ZERO)
    return NodeArray(cells, of_points[0] if of_points else None, long)


@implements(np.transpose)
def transpose(a: object, axes: Sequence[int] | None = None) -> Tracer:
    tracer = as_tracer(a)
    order = range(tracer.ndim)[::-1] if axes is None else normalize_axis_tuple(tuple(axes), tracer.ndim)
    return tracer.view_as(lambda part: transposed(part, order))


@implements(np.moveaxis)
def move_axis(a: object, source: Axes, destination: Axes) -> Tracer:
    tracer = as_tracer(a)
    sources = normalize_axis_tuple(source, tracer.ndim)
    order = [axis for axis in range(tracer.ndim) if axis not in sources]
    for place, axis in sorted(zip(normalize_axis_tuple(destination, tracer.ndim), sources, strict=True)):
        order.insert(place, axis)
    return transpose(tracer, order)


@implements(np.swapaxes)
def _swap_axes(a: Tracer, axis1: int, axis2: int) -> Tracer:
    order = list(range(a.ndim))
    order[axis1], order[axis2] = order[axis2], order[axis1]
    return transpose(a, order)


@implements(np.expand_dims)
def _expand_dims(a: Tracer, axis: Axes) -> Tracer:
    ndim = a.ndim + len(as_shape(axis))
    new = normalize_axis_tuple(axis, ndim)
    return a[tuple(None if place in new else ALL for place in range(ndim))]


def _unit_axes(array: NodeArray) -> list[int]:
    return [axis for axis in range(-array.ndim, 0) if array.shape[axis] == 1 and axis != array.axis]


@implements(np.squeeze)
def _squeeze(a: Tracer, axis: Axes | None = None) -> Tracer:
    units = _unit_axes(a.array)
    axes = units if axis is None else [place - a.ndim for place in normalize_axis_tuple(axis, a.ndim)]
    if not set(axes) <= set(units):
        raise ValueError("cannot select an axis to squeeze out which has size not equal to one")
    return a.view_as(lambda part: without_axes(part, axes))


@implements(np.reshape)
def _reshape(a: Tracer, shape: Shape, order: str = "C") -> Tracer:
    wanted = [-1 if is_count(length) else int(length) for length in as_shape(shape)]
    kept = [axis for axis in range(-a.ndim, 0) if axis not in _unit_axes(a.array)]
    lengths = [length for length in wanted if length != 1]
    has_special_axis = a.axis is not None or bool(a.array.lengths)
    if has_special_axis and len(lengths) == len(kept):
        if all(length in (-1, a.array.shape[axis]) for length, axis in zip(lengths, kept, strict=True)):
            return _squeeze(a)[tuple(None if length == 1 else ALL for length in wanted)]
    if a.axis is not None:
        couples_points("reshaping x")
    if order not in ("C", "F"):
        refuse(f"reshaping in the order {order!r} is not traced")
    a.array.require_axes()
    # NumPy gives a view or a copy, as the array happens to lie in memory. Only one order leaves no doubt.
    is_in_doubt = order != "C" or not a.array.cells.flags.c_contiguous
    return a.view_as(
        lambda part: NodeArray(expanded(part).cells.reshape(wanted, order="F" if order == "F" else "C")), is_in_doubt
    )


@implements(np.ravel)
def _ravel(a: Tracer, order: str = "C") -> Tracer:
    flat = _reshape(a, -1, order)
    return flat.view_as(lambda part: part.with_cells(part.cells), is_detached=True)  # it may be a copy


def at_least(ndim: int, arrays: Sequence[object]) -> list[Tracer]:
    tracers = [as_tracer(array) for array in arrays]
    return [tracer if tracer.ndim >= ndim else tracer[(None,) * (ndim - tracer.ndim)] for tracer in tracers]


def _one_or_all(tracers: Sequence[Tracer]) -> object:
    return tracers[0] if len(tracers) == 1 else tuple(tracers)


def _broadcast_view(tracer: Tracer, like: NodeArray) -> Tracer:
    return tracer.view_as(lambda part: broadcast([part, like])[0].copy(), is_detached=True)


@implements(np.broadcast_arrays)
def _broadcast_arrays(*args: object) -> tuple[Tracer, ...]:
    tracers = [as_tracer(value) for value in args]
    like = broadcast([tracer.array for tracer in tracers])[0]
    return tuple(_broadcast_view(tracer, like) for tracer in tracers)


@implements(np.meshgrid)
def _meshgrid(*xi: object, indexing: str = "xy", sparse: bool = False) -> tuple[Tracer, ...]:
    places = list(range(len(xi)))
    if indexing == "xy":
        places[:2] = places[:2][::-1]
    lines = [
        _reshape(as_tracer(line), [-1 if axis == place else 1 for axis in range(len(xi))])
        for line, place in zip(xi, places, strict=True)
    ]
    return tuple(grid.copy() for grid in (lines if sparse else _broadcast_arrays(*lines)))


def as_array(items: object) -> Tracer:
    """Nested lists as `np.array` takes them. It takes no mix of numbers and arrays, so then x must be a number."""
    if not isinstance(items, list | tuple) or all(isinstance(item, float | int) for item in items):
        return as_tracer(items)
    tracers = [as_array(item) for item in items]
    if len({tracer.ndim for tracer in tracers}) > 1:
        tracers = [tracer.map_parts(for_one_point) if tracer.axis == -1 else tracer for tracer in tracers]
    return stack(tracers)


@implements(np.flip)
def _flip(m: Tracer, axis: Axes | None = None) -> Tracer:
    axes = range(m.ndim) if axis is None else normalize_axis_tuple(axis, m.ndim)
    return m[tuple(slice(None, None, -1) if place in axes else ALL for place in range(m.ndim))]


@implements(np.take)
def _take(a: object, indices: object, axis: int | None = None) -> Tracer:
    tracer = as_tracer(a, as_table=True)
    return along(_reshape(tracer, -1) if axis is None else tracer, axis or 0, indices).copy()


@implements(np.diagonal)
def diagonal(a: Tracer, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Tracer:
    matrices = move_axis(a, (axis1, axis2), (-2, -1))
    if matrices.axis in (-1, -2):
        couples_points("a diagonal along x")
    rows, columns = np.nonzero(np.eye(matrices.array.shape[-2], matrices.array.shape[-1], offset))
    result = matrices[..., rows, columns]
    a.adopt(result, is_detached=True)
    return result


@implements(np.fill_diagonal)
def _fill_diagonal(a: object, val: object) -> None:
    if not isinstance(a, Tracer) or a.ndim != 2:
        refuse_to_store()
    places = np.arange(min(a.array.shape))
    a[places, places] = val


@implements(np.copyto)
def copy_to(dst: object, src: object, *, where: object = True) -> Tracer:
    if not isinstance(dst, Tracer):
        refuse_to_store()
    dst[...] = src if where is True else choose(where, src, dst)
    return dst


FUNCTION_RULES[np.atleast_1d] = lambda *arrays: _one_or_all(at_least(1, arrays))
FUNCTION_RULES[np.atleast_2d] = lambda *arrays: _one_or_all(at_least(2, arrays))
FUNCTION_RULES[np.broadcast_to] = lambda array, shape: _broadcast_view(as_tracer(array), zeros_with_shape(shape))
FUNCTION_RULES[np.putmask] = lambda a, mask, values: copy_to(a, values, where=mask)
FUNCTION_RULES[np.copy] = lambda a: a.copy()
FUNCTION_RULES[np.ndim] = lambda a: a.ndim
FUNCTION_RULES[np.shape] = lambda a: a.shape
FUNCTION_RULES[np.size] = lambda a, axis=None: a.size if axis is None else a.shape[axis]
