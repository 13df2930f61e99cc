"""NumPy's functions on tracers, beyond the ufuncs."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..ad.graph import ZERO, Node, apply, where
from ..sums import batches
from . import composites
from .branches import outermost_scope, refuse
from .tracer import ARRAY_FUNCTIONS, Tracer, as_tracer, call_ufunc, couples_points, elementwise, formula, is_complex


def _implements(*functions: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    def register(implementation: Callable[..., Any]) -> Callable[..., Any]:
        ARRAY_FUNCTIONS.update(dict.fromkeys(functions, implementation))
        return implementation

    return register


def _holds_points(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_holds_points, value))
    return isinstance(value, Tracer) and value.axis is not None


@_implements("other")
def _on_objects(function: Callable[..., Any]) -> Callable[..., Any]:
    """Where no points are involved, NumPy's own code runs on an array of scalar tracers."""

    def plain(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return type(value)(map(plain, value))
        return np.asarray(value) if isinstance(value, Tracer) else value

    def traced(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return type(value)(map(traced, value))
        return as_tracer(value) if isinstance(value, np.ndarray) and value.dtype == object else value

    def implementation(*args: Any, **kwargs: Any) -> Any:
        if _holds_points([*args, *kwargs.values()]):
            couples_points(f"np.{function.__name__}")
        return traced(function(*plain(args), **{name: plain(value) for name, value in kwargs.items()}))

    return implementation


def _sum_over_array(tracer: Tracer, axis: Any, keepdims: bool, is_mean: bool = False) -> Tracer | None:
    """Where the points are the elements of plain arrays, and not of a dataset, they can be summed."""
    scope = outermost_scope()
    arrays = scope.arrays() if scope and isinstance(tracer.nodes, Node) else {}
    shapes = [np.shape(arrays[leaf]) for leaf in batches.arrays_in(tracer.nodes, arrays)] if arrays else []
    if not scope or not shapes or keepdims or (axis is not None and len(np.broadcast_shapes(*shapes)) > 1):
        return None
    scope.has_reduced = True
    return Tracer(batches.total(tracer.nodes, arrays) / (math.prod(np.broadcast_shapes(*shapes)) if is_mean else 1))


@_implements("reduce")
def _reduce(ufunc: np.ufunc, values: Any, axis: Any = 0, dtype: Any = None, keepdims: bool = False) -> Tracer:
    tracer = as_tracer(values)
    grid, points = tracer.grid(), tracer.axis
    if axis is None and points == -1 and grid.ndim > 1:
        axis = tuple(range(grid.ndim - 1))  # written for one point at a time; the check of the tape confirms it
    axes = range(grid.ndim) if axis is None else np.atleast_1d(axis).tolist()
    axes = [index % grid.ndim - grid.ndim for index in axes]
    if points in axes and ufunc is np.add and (total := _sum_over_array(tracer, axis, keepdims)) is not None:
        return total
    if points in axes:
        couples_points("a sum, mean or other reduction over x")
    combine = functools.partial(apply, "add") if ufunc is np.add else formula(ufunc)
    if grid.size == 0:
        return as_tracer(ufunc.reduce(np.zeros(grid.shape), axis=tuple(axes), keepdims=keepdims))
    for index in axes:
        grid = np.frompyfunc(combine, 2, 1).reduce(grid, axis=index, keepdims=True)
    if keepdims:
        return Tracer(grid, points)
    return Tracer(grid.squeeze(tuple(axes)), None if points is None else points + sum(i > points for i in axes))


def _reduction(ufunc: np.ufunc) -> Callable[..., Tracer]:
    return lambda a, axis=None, dtype=None, keepdims=False: _reduce(ufunc, a, axis, dtype, keepdims)


@_implements(np.mean)
def _mean(a: Any, axis: Any = None, keepdims: bool = False) -> Any:
    if (mean := _sum_over_array(as_tracer(a), axis, keepdims, is_mean=True)) is not None:
        return mean
    total = _reduce(np.add, a, axis, keepdims=keepdims)
    return total / (as_tracer(a).grid().size // total.grid().size)


@_implements("outer")
def _outer(ufunc: np.ufunc, a: Any, b: Any) -> Any:
    a, b = as_tracer(a), as_tracer(b)
    return call_ufunc(ufunc, a[(..., *[None] * b.ndim)], b)


@_implements(np.matmul, np.dot)
def _matmul(a: Any, b: Any) -> Any:
    scope = outermost_scope()
    if scope and scope.array_inputs is not None and isinstance(a, np.ndarray) and a.ndim == 2 and scope.is_input(a):
        return sum(column * entry for column, entry in zip(a.T, b, strict=True))  # each row of a is a point
    a, b = as_tracer(a), as_tracer(b)
    if a.ndim == b.ndim == 1 and a.axis and b.axis:
        return _reduce(np.add, a * b, 0)
    if a.ndim == 0 or b.ndim == 0:
        return a * b
    if max(a.ndim, b.ndim) > 2:
        return _on_objects(np.matmul)(a, b)
    if a.axis == -1 and a.ndim == 2 and b.ndim == 1:  # written for one point at a time
        a, b = b, a
    if b.axis == -1 and b.ndim == 2 and a.axis == -1:
        return _reduce(np.add, a * b, 0)
    inner = a.grid().shape[-1], b.grid().shape[0]
    if a.axis == -1 or b.axis == -b.ndim:
        couples_points("a matrix product over x")
    if inner[0] != inner[1]:
        raise ValueError(f"matmul: the inner dimensions differ: {inner[0]} and {inner[1]}")
    return _reduce(np.add, a * b, -1) if b.ndim == 1 else _reduce(np.add, a[..., None] * b, -2)


@_implements(np.stack, np.vstack)
def _stack(arrays: Sequence[Any], axis: int = 0) -> Tracer:
    stacked = as_tracer(list(arrays))
    if stacked.axis is None:
        return Tracer(np.moveaxis(stacked.grid(), 0, axis))
    if axis != 0 and stacked.ndim != 2:
        couples_points("np.stack")
    return stacked if axis == 0 else stacked.T


@_implements(np.where)
def _where(condition: Any, *choices: Any) -> Any:
    if len(choices) != 2:
        refuse("np.where with one argument", "use np.where(condition, a, b)")
    if any(map(is_complex, choices)):
        return ARRAY_FUNCTIONS["complex where"](condition, *choices)
    return elementwise(lambda c, a, b: where(composites.truth(c), a, b), condition, *choices)


@_implements(np.select)
def _select(condlist: Sequence[Any], choicelist: Sequence[Any], default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _where(condition, choice, default)
    return default


@_implements(np.piecewise)
def _piecewise(x: Any, condlist: Any, funclist: Sequence[Any], *args: Any, **kwargs: Any) -> Any:
    conditions = condlist if isinstance(condlist, list | tuple) else [condlist]
    pieces = [piece(x, *args, **kwargs) if callable(piece) else piece for piece in funclist]
    default = pieces.pop() if len(pieces) > len(conditions) else 0
    return _select(conditions[::-1], pieces[::-1], default)  # the last true condition wins


@_implements(np.clip)
def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for ufunc, bound in ((np.maximum, a_min), (np.maximum, min), (np.minimum, a_max), (np.minimum, max)):
        a = a if bound is None else call_ufunc(ufunc, a, bound)
    return a


@_implements(np.polyval)
def _polyval(p: Any, x: Any) -> Any:
    coefficients = list(as_tracer(p, as_table=True))
    return functools.reduce(lambda total, c: total * x + c, coefficients[1:], _full_like(x, coefficients[0]))


def _table(values: Any, name: str) -> list[Node]:
    table = as_tracer(values, as_table=True)
    grid = table.grid() if table.axis is None else table.grid()[..., 0]
    if table.axis not in (None, -1) or grid.ndim != 1:
        couples_points(f"{name} in a table made from x")
    return list(grid)


@_implements(np.interp)
def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None) -> Tracer:
    if period is not None:
        refuse("np.interp with a period", "interpolate at x % period")
    knots, values = _table(xp, "np.interp"), _table(fp, "np.interp")
    if len(knots) != len(values) or not knots:
        raise ValueError(f"np.interp has {len(knots)} knots and {len(values)} values")
    edges = [None if edge is None else as_tracer(edge).nodes for edge in (left, right)]
    per_point = [Tracer(ZERO, -1)] if _holds_points([xp, fp, left, right]) else []
    return elementwise(lambda node, *_: composites.interp(node, knots, values, *edges), x, *per_point)


@_implements(np.searchsorted)
def _searchsorted(a: Any, v: Any, side: str = "left") -> Tracer:
    knots = _table(a, "np.searchsorted")
    if side == "right":
        return elementwise(lambda node: apply("search", node, *knots), v)
    return elementwise(lambda node: len(knots) - apply("search", -node, *(-knot for knot in knots[::-1])), v)


@_implements(np.full_like)
def _full_like(a: Any, fill_value: Any, dtype: Any = None) -> Tracer:
    filled = elementwise(lambda _, value: value, a, fill_value)
    return filled if dtype is None else filled.astype(dtype)


@_implements(np.nan_to_num)
def _nan_to_num(x: Any, nan: float = 0.0, posinf: float | None = None, neginf: float | None = None) -> Tracer:
    largest = np.finfo(float).max
    x = _where(x == np.inf, largest if posinf is None else posinf, x)
    x = _where(x == -np.inf, -largest if neginf is None else neginf, x)
    finite: Tracer = _where(np.isnan(x), nan, x)
    return finite


@_implements(np.linalg.norm)
def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    if ord in (None, "fro") or ((np.ndim(x) == 1 or isinstance(axis, int)) and ord == 2):
        return np.sqrt(_reduce(np.add, x * x, axis, keepdims=keepdims))
    if np.ndim(x) > 1 and not isinstance(axis, int):
        refuse(f"the matrix norm of order {ord}")
    if abs(ord) == np.inf:
        return _reduce(np.maximum if ord > 0 else np.minimum, abs(x), axis, keepdims=keepdims)
    return _reduce(np.add, abs(x) ** ord, axis, keepdims=keepdims) ** (1 / ord)


@_implements(np.linalg.solve)
def _solve(a: Any, b: Any) -> Tracer:
    """Gaussian elimination, each row swapped up whenever it has the larger pivot: for small systems."""
    rows, right = list(as_tracer(a, as_table=True)), list(as_tracer(b, as_table=True))
    for k in range(len(rows)):
        for i in range(k + 1, len(rows)):
            is_larger = abs(rows[i][k]) > abs(rows[k][k])
            for side in (rows, right):
                side[k], side[i] = _where(is_larger, side[i], side[k]), _where(is_larger, side[k], side[i])
        for i in range(k + 1, len(rows)):
            factor = rows[i][k] / rows[k][k]
            rows[i], right[i] = rows[i] - factor * rows[k], right[i] - factor * right[k]
    for k in reversed(range(len(rows))):
        right[k] = (right[k] - sum(rows[k][i] * right[i] for i in range(k + 1, len(rows)))) / rows[k][k]
    return as_tracer(right)


@_implements(np.reshape)
def _reshape(a: Tracer, shape: Any) -> Any:
    if a.axis is None:
        return Tracer(a.grid().reshape(shape))
    shape = tuple(np.atleast_1d(shape).tolist())
    if not isinstance(a.nodes, Node) or sorted(shape) != [-1, *[1] * (len(shape) - 1)]:
        couples_points("reshaping x")
    return a[tuple(slice(None) if length == -1 else None for length in shape)]


ARRAY_FUNCTIONS.update(
    {
        np.sum: _reduction(np.add),
        np.prod: _reduction(np.multiply),
        np.max: _reduction(np.maximum),
        np.amax: _reduction(np.maximum),
        np.min: _reduction(np.minimum),
        np.amin: _reduction(np.minimum),
        np.any: _reduction(np.logical_or),
        np.all: _reduction(np.logical_and),
        np.outer: functools.partial(_outer, np.multiply),
        np.column_stack: lambda arrays: _stack(arrays, 1),
        np.transpose: lambda a: a.T,
        np.ravel: lambda a: _reshape(a, -1),
        np.atleast_1d: lambda a: a if a.ndim else a[None],
        np.copy: lambda a: a.copy(),
        np.real: lambda a: a,
        np.imag: lambda a: _full_like(a, 0),
        np.ndim: lambda a: a.ndim,
        np.shape: lambda a: a.shape,
        np.size: lambda a: a.size,
        np.iscomplexobj: lambda a: False,
        np.zeros_like: lambda a, dtype=None: _full_like(a, 0, dtype),
        np.empty_like: lambda a, dtype=None: _full_like(a, np.nan, dtype),
        np.ones_like: lambda a, dtype=None: _full_like(a, 1, dtype),
        np.round: lambda a, decimals=0: np.rint(a * 10.0**decimals) / 10.0**decimals,
        np.sinc: lambda x: elementwise(composites.sinc, x),
        np.i0: lambda x: elementwise(functools.partial(apply, "i0"), x),
    }
)
