"""Sums, products, maxima and the like, along any kind of axis."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple
from numpy.typing import ArrayLike, DTypeLike

from ..ad import operations as op
from ..ad.graph import ONE, ZERO, Node, postorder, rebuild, rewrite, substitute, variable, where
from ..equations.loop import loop
from ..sums import constant_arrays, over_points, totals
from . import points
from .branches import POINT_BY_POINT, NeedsUnrolling, bound_around, couples_points, outermost_scope, refusal, refuse
from .dispatch import FUNCTION_RULES, implements
from .dtypes import BOOL, INTEGER
from .node_arrays import (
    COST_OF_COMPUTED_ENTRY,
    NodeArray,
    cells_of,
    count_nodes,
    expanded,
    for_one_point,
    index_of,
    without_axes,
)
from .shapes import move_axis
from .tracer import Tracer, as_tracer, call_ufunc, choose, from_parts, stack

Axes = int | tuple[int, ...] | None

_DEEPEST_NESTING = 3  # an element is computed anew wherever it is used, so chains of matrix products would explode
_LONGEST_UNROLLED_IN_INTEGRAND = 64  # up to here it is worth showing each term's peak to the quadrature
_MOST_JUMPS = 1000  # more would take minutes to compile
_JUMPING = (op.TRUTH_VALUED - {"seam"}) | {"sign", "copysign", "floor", "ceil", "trunc", "rint", "search"}
_JUMPING |= {"mod", "fmod", "floordiv"}
_OVER_POINTS: dict[np.ufunc, tuple[Callable[[Node], Node], float]] = {  # with the value that changes nothing
    np.add: (points.summed, 0),
    np.maximum: (over_points.largest, -math.inf),
    np.minimum: (over_points.smallest, math.inf),
    np.logical_or: (over_points.largest, 0),
    np.logical_and: (over_points.smallest, 1),
}


def _must_be_seen(terms: Sequence[Node], index: Node, length: int) -> bool:
    """Whether an integral or an ODE around this reduction needs to see the terms, for their jumps and peaks."""
    variables = bound_around()

    def moves(node: Node) -> bool:
        return index.attr in node.free and not variables.isdisjoint(node.free)

    if not any(map(moves, terms)):
        return False
    nodes = postorder(terms, lambda node: node.args if moves(node) else ())
    return length <= _LONGEST_UNROLLED_IN_INTEGRAND or any(node.op in _JUMPING and moves(node) for node in nodes)


def _combination(ufunc: np.ufunc, like: Tracer) -> Callable[[Sequence[Node], Sequence[Node]], list[Node]]:
    """The ufunc on two elements, each given as the nodes of its parts."""

    def combine(*elements: Sequence[Node]) -> list[Node]:
        operands = [from_parts([NodeArray(node) for node in element], like.dtype) for element in elements]
        return [part.flat()[0] for part in call_ufunc(ufunc, *operands).parts]

    return combine


def _fold(
    combine: Callable[[Sequence[Node], Sequence[Node]], Sequence[Node]], term: Sequence[Node], index: Node, length: int
) -> list[Node]:
    """`combine(combine(term 0, term 1), term 2)` and so on: a product or a maximum. A complex term has two nodes."""
    level = totals.level_for(term, index)
    counter, *state = (variable(level, place) for place in range(1 + len(term)))
    first = substitute(term, {index: ZERO}, constant_arrays.rebuild_and_read)
    following = combine(state, substitute(term, {index: counter}))
    return loop([counter, *state], [ONE, *first], op.less(counter, length), [counter + 1, *following], length)[1:]


def _with_one_cell(tracer: Tracer, axis: int, elements: Sequence[Sequence[Node]]) -> Tracer:
    """The tracer with an axis reduced to these elements."""
    array = tracer.array
    shape = [1 if place == axis else length for place, length in enumerate(array.cells.shape, -array.ndim)]
    lengths = {other: length for other, length in array.lengths.items() if other != axis}
    parts = [
        NodeArray(cells_of([element[part] for element in elements], shape), array.axis, lengths, array.selection)
        for part in range(len(tracer.parts))
    ]
    return from_parts(parts, tracer.dtype)


def _along_long_axis(ufunc: np.ufunc, tracer: Tracer, axis: int) -> Tracer:
    index, length = index_of(axis), tracer.array.lengths[axis]
    elements = list(zip(*(part.flat() for part in tracer.parts), strict=True))
    terms = [node for element in elements for node in element]
    if _must_be_seen(terms, index, length):
        if length > _MOST_JUMPS:
            refuse(f"an integrand or an ODE has a sum of {length} terms that jump", "integrate each term, then sum")
        return _along_explicit_axis(ufunc, tracer.map_parts(lambda part: expanded(part, [axis])), axis)
    if totals.nesting(terms, index) >= _DEEPEST_NESTING:
        refuse("sums over long arrays are nested deeply", kind=NeedsUnrolling)
    if ufunc is np.add:
        total_of = dict(zip(terms, totals.totals(terms, index, length), strict=True))
        return _with_one_cell(tracer, axis, [[total_of[node] for node in element] for element in elements])
    combine = _combination(ufunc, tracer)
    return _with_one_cell(tracer, axis, [_fold(combine, element, index, length) for element in elements])


def _along_explicit_axis(ufunc: np.ufunc, tracer: Tracer, axis: int) -> Tracer:
    count_nodes(tracer.array.cells.size)
    length = tracer.array.shape[axis]
    by_part = [np.moveaxis(part.cells, axis, -1).reshape(-1, length).tolist() for part in tracer.parts]
    if ufunc is np.add:
        elements = [[functools.reduce(Node.__add__, line) for line in lines] for lines in zip(*by_part, strict=True)]
    else:
        combine = _combination(ufunc, tracer)
        lines = ([list(element) for element in zip(*parts, strict=True)] for parts in zip(*by_part, strict=True))
        elements = [functools.reduce(combine, line) for line in lines]
    return _with_one_cell(tracer, axis, elements)


def _input_arrays(tracer: Tracer) -> dict[Node, ArrayLike]:
    """Where the points are the elements of plain arrays, and not of a dataset: those that it depends on."""
    scope = outermost_scope()
    arrays = scope.arrays() if scope and tracer.axis is not None else {}
    nodes = postorder([node for part in tracer.parts for node in part.flat()]) if arrays else []
    return {leaf: arrays[leaf] for leaf in nodes if leaf in arrays}


def _input_shape(tracer: Tracer) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*map(np.shape, _input_arrays(tracer).values()))
    except ValueError:
        refuse("arrays of different shapes are taken as one value per point")


def _sum_over_inputs(tracer: Tracer) -> Tracer:
    """The arrays become tables, and their axis a long one."""
    shape, axis, scope = _input_shape(tracer), tracer.axis, outermost_scope()
    assert axis is not None and scope is not None
    scope.has_reduced = True
    index = index_of(axis)
    entries = {
        leaf: constant_arrays.element(np.broadcast_to(array, shape), index)
        for leaf, array in _input_arrays(tracer).items()
    }

    def as_long_axis(part: NodeArray) -> NodeArray:
        terms = rewrite(part.flat(), lambda node, args: entries.get(node) or rebuild(node, args))
        return NodeArray(cells_of(terms, part.cells.shape), None, {**part.lengths, axis: math.prod(shape)})

    return _along_long_axis(np.add, tracer.map_parts(as_long_axis), axis)


def _along_points(ufunc: np.ufunc, tracer: Tracer, is_over_all: bool) -> Tracer:
    selection = tracer.array.selection
    masks = selection.mask if selection else ()
    shape = _input_shape(tracer)
    if shape and all(shape) and ufunc is np.add and not masks and (is_over_all or len(shape) == 1):
        return _sum_over_inputs(tracer)
    nodes = [node for part in tracer.parts for node in part.flat()]
    if ufunc not in _OVER_POINTS or not points.is_of_x_alone([*nodes, *masks]):
        couples_points("a sum, mean or other reduction over x")
    over_all, neutral = _OVER_POINTS[ufunc]

    def reduced(node: Node) -> Node:
        if ufunc is not np.add:
            node = where(op.less(points.position(), 0), 0, node)  # so that a constant too has a value per point
        return over_all(functools.reduce(lambda value, mask: where(mask, value, neutral), masks, node))

    return tracer.map_parts(
        lambda part: NodeArray(cells_of([reduced(node) for node in part.flat()], part.cells.shape), None, part.lengths)
    )


def _as_reduced(ufunc: np.ufunc, values: object, dtype: DTypeLike | None) -> Tracer:
    """The values in the dtype that the reduction works in."""
    tracer = as_tracer(values)
    if ufunc in (np.logical_or, np.logical_and, np.logical_xor):
        dtype = BOOL
    elif dtype is None and tracer.dtype is BOOL and ufunc in (np.add, np.multiply):
        dtype = INTEGER
    elif dtype is None and tracer.ndim:
        dtype = call_ufunc(ufunc, *[from_parts([NodeArray(points.TURN)] * len(tracer.parts), tracer.dtype)] * 2).dtype
    return tracer if dtype is None else tracer.astype(dtype, copy=False)


def _perhaps_for_one_point(tracer: Tracer, axis: Axes) -> Tracer:
    """`np.sum(p * x)` for several variables is meant for one point, if the function then returns a number."""
    scope = outermost_scope()
    if axis is not None or tracer.axis != -1 or tracer.ndim == 1 or scope is None or _input_arrays(tracer):
        return tracer
    scope.if_points_remain = refusal("a sum or other reduction over x couples the points of a dataset", POINT_BY_POINT)
    return tracer.map_parts(for_one_point)


def _axes(tracer: Tracer, axis: Axes) -> list[int]:
    axes = range(tracer.ndim) if axis is None or not tracer.ndim else normalize_axis_tuple(axis, tracer.ndim)
    return [place - tracer.ndim for place in axes]


@implements(np.ufunc.reduce)
def reduce(
    ufunc: np.ufunc, a: object, axis: Axes = 0, dtype: DTypeLike | None = None, keepdims: bool = False
) -> Tracer:
    tracer = _perhaps_for_one_point(_as_reduced(ufunc, a, dtype), axis)
    tracer.array.require_axes()
    axes = _axes(tracer, axis)
    if not tracer.array.cells.size:
        empty = np.zeros(tracer.array.shape, tracer.dtype)
        return as_tracer(ufunc.reduce(empty, axis=tuple(axes), keepdims=keepdims))
    for place in sorted(axes, key=lambda place: (place == tracer.axis, -place)):  # innermost first, the points last
        if place == tracer.axis:
            tracer = _along_points(ufunc, tracer, axis is None)
        elif place in tracer.array.lengths:
            tracer = _along_long_axis(ufunc, tracer, place)
        else:
            tracer = _along_explicit_axis(ufunc, tracer, place)
    return tracer.copy() if keepdims else tracer.map_parts(lambda part: without_axes(part, axes))


@implements(np.sum)
def total(
    a: object, axis: Axes = None, dtype: DTypeLike | None = None, *, keepdims: bool = False, where: object = True
) -> Tracer:
    return reduce(np.add, a if where is True else choose(where, a, False), axis, dtype, keepdims)


@implements(np.prod)
def _product(a: object, axis: Axes = None, dtype: DTypeLike | None = None, *, keepdims: bool = False) -> Tracer:
    return reduce(np.multiply, a, axis, dtype, keepdims)


def _reduction(ufunc: np.ufunc) -> Callable[..., Tracer]:
    return lambda a, axis=None, *, keepdims=False: reduce(ufunc, a, axis, None, keepdims)


def _count(tracer: Tracer, axis: Axes) -> int | Tracer:
    """How many elements a reduction combines."""
    axes = _axes(tracer, axis)
    count = math.prod(tracer.array.shape[place] for place in axes)
    if tracer.axis not in axes:
        return count
    if _input_arrays(tracer):
        return count * math.prod(_input_shape(tracer))
    ones = NodeArray(op.less(-1, points.position()), -1, None, tracer.array.selection)
    return total(from_parts([ones], INTEGER)) * count


@implements(np.mean)
def _mean(a: object, axis: Axes = None, dtype: DTypeLike | None = None, *, keepdims: bool = False) -> Tracer:
    tracer = _perhaps_for_one_point(as_tracer(a), axis)
    return total(tracer, axis, dtype, keepdims=keepdims) / _count(tracer, axis)


@implements(np.average)
def _average(a: object, axis: int | None = None, weights: object = None) -> Tracer:
    tracer = as_tracer(a)
    if weights is None:
        return _mean(tracer, axis)
    factors = as_tracer(weights)
    if factors.ndim == 1 and axis is not None:
        axis = normalize_axis_index(axis, tracer.ndim)
        return total(tracer * factors[(..., *[None] * (tracer.ndim - 1 - axis))], axis) / total(factors)
    return total(tracer * factors, axis) / total(factors, axis)


@implements(np.var)
def _variance(a: object, axis: Axes = None, *, ddof: float = 0, keepdims: bool = False) -> Tracer:
    tracer = _perhaps_for_one_point(as_tracer(a), axis)
    deviations = abs(tracer - _mean(tracer, axis, keepdims=True))
    return total(deviations * deviations, axis, keepdims=keepdims) / (_count(tracer, axis) - ddof)


@implements(np.linalg.norm)
def _norm(x: object, ord: float | str | None = None, axis: Axes = None, keepdims: bool = False) -> Tracer:
    tracer = as_tracer(x) * 1.0
    is_of_vectors = tracer.ndim == 1 or isinstance(axis, int)
    if ord in (None, "fro") or (is_of_vectors and ord == 2):
        return call_ufunc(np.sqrt, total((tracer * tracer.conjugate()).real, axis, keepdims=keepdims))
    if not is_of_vectors or not isinstance(ord, int | float) or ord == 0:
        refuse(f"the norm of order {ord} is not traced")
    if abs(ord) == np.inf:
        return reduce(np.maximum if ord > 0 else np.minimum, abs(tracer), axis, None, keepdims)
    return total(abs(tracer) ** ord, axis, keepdims=keepdims) ** (1 / ord)


@implements(np.ufunc.accumulate)
def accumulate(ufunc: np.ufunc, a: object, axis: int | None = 0, dtype: DTypeLike | None = None) -> Tracer:
    tracer = _as_reduced(ufunc, a, dtype)
    tracer = tracer if tracer.ndim else tracer[None]
    if tracer.axis is not None and (axis is None or _axes(tracer, axis) == [tracer.axis]):
        couples_points("a cumulative sum or product over x")
    lines = tracer.reshape(-1) if axis is None else move_axis(tracer, axis, 0)
    count_nodes(len(lines) * COST_OF_COMPUTED_ENTRY)  # they are mostly made to be interpolated in
    running: list[Tracer] = []
    for element in lines.map_parts(lambda part: expanded(part, [-part.ndim])):
        running.append(call_ufunc(ufunc, running[-1], element) if running else element)
    return move_axis(stack(running), 0, axis or 0) if running else tracer


FUNCTION_RULES[np.max] = _reduction(np.maximum)
FUNCTION_RULES[np.amax] = _reduction(np.maximum)
FUNCTION_RULES[np.min] = _reduction(np.minimum)
FUNCTION_RULES[np.amin] = _reduction(np.minimum)
FUNCTION_RULES[np.any] = _reduction(np.logical_or)
FUNCTION_RULES[np.all] = _reduction(np.logical_and)
FUNCTION_RULES[np.ptp] = lambda a, axis=None: np.max(a, axis) - np.min(a, axis)
FUNCTION_RULES[np.count_nonzero] = lambda a, axis=None: total(as_tracer(a).astype(BOOL), axis)
FUNCTION_RULES[np.nansum] = lambda a, axis=None: total(choose(np.isnan(a), False, a), axis)
FUNCTION_RULES[np.std] = lambda a, axis=None, *, ddof=0, keepdims=False: np.sqrt(
    _variance(a, axis, ddof=ddof, keepdims=keepdims)
)
FUNCTION_RULES[np.cumsum] = lambda a, axis=None, dtype=None: accumulate(np.add, a, axis, dtype)
FUNCTION_RULES[np.cumprod] = lambda a, axis=None, dtype=None: accumulate(np.multiply, a, axis, dtype)
