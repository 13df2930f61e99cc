"""Functions sampled on a grid: making it, integrating over it, and interpolating in it."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from ..ad.graph import ZERO, Node, apply, constant, is_binder, postorder
from . import composites, points
from .branches import couples_points, refuse
from .dispatch import call_or_refuse, implements
from .dtypes import BOOL, COMPLEX, INTEGER
from .joining import concatenate
from .node_arrays import NodeArray, for_one_point
from .rebinding import FOR_TRACERS
from .reductions import accumulate, total
from .shapes import along, counting, is_count, move_axis
from .tracer import Tracer, as_tracer, choose, complex_from, elementwise, from_parts, holds_tracer


def positions(count: int | Tracer) -> Tracer:
    """`np.arange(count)`, where the count may be that of the points."""
    return from_parts([NodeArray(points.position(), -1)], INTEGER) if is_count(count) else counting(int(count))


@implements(np.linspace)
def linspace(start: object, stop: object, num: int | Tracer = 50, endpoint: bool = True, *, axis: int = 0) -> Tracer:
    first, last = as_tracer(start) * 1.0, as_tracer(stop) * 1.0
    steps = num - 1 if endpoint else num
    if not is_count(num) and steps < 1:
        refuse("np.linspace makes fewer than two values")
    step = (last - first) / steps
    index = positions(num)[(..., *[None] * step.ndim)]
    grid = index * step + first
    if endpoint:  # exactly, as in NumPy
        grid = choose(index == steps, last, grid)
    return move_axis(grid, 0, axis)


@implements(np.logspace)
def _logspace(
    start: object, stop: object, num: int = 50, endpoint: bool = True, base: float = 10.0, *, axis: int = 0
) -> Tracer:
    return base ** linspace(start, stop, num, endpoint, axis=axis)


@implements(np.geomspace)
def _geomspace(start: object, stop: object, num: int = 50, endpoint: bool = True, *, axis: int = 0) -> Tracer:
    first = as_tracer(start)
    return move_axis(first * np.exp(linspace(0.0, np.log(stop / first), num, endpoint)), 0, axis)


@implements(np.diff)
def _difference(a: object, n: int = 1, axis: int = -1) -> Tracer:
    result = as_tracer(a)
    if result.axis == normalize_axis_index(axis, result.ndim) - result.ndim:
        couples_points("a difference along x")
    for _ in range(n):
        later, earlier = along(result, axis, slice(1, None)), along(result, axis, slice(-1))
        result = later != earlier if result.dtype is BOOL else later - earlier
    return result


def _samples(y: object, x: object, dx: object, axis: int) -> tuple[Tracer, Tracer]:
    """The samples and their places, each along its last axis."""
    values = move_axis(y, axis, -1)
    if values.axis == -1:
        couples_points("an integral over the points")
    places = positions(values.array.shape[-1]) * dx if x is None else as_tracer(x)
    return values, move_axis(places, axis, -1) if places.ndim > 1 else places


@implements(np.trapezoid)
def _trapezoid(y: object, x: object = None, dx: object = 1.0, axis: int = -1) -> Tracer:
    """As a weighted sum, so that each sample is computed once."""
    values, places = _samples(y, x, dx, axis)
    index = np.arange(values.array.shape[-1])
    widths = places[..., np.minimum(index + 1, index[-1])] - places[..., np.maximum(index - 1, 0)]
    return total(values * (widths / 2), -1)


def _simpson(y: object, x: object = None, *, dx: object = 1.0, axis: int = -1) -> Tracer:
    """A parabola through each three samples. With an even count, that through the last three gives the last step."""
    values, places = _samples(y, x, dx, axis)
    count = values.array.shape[-1]
    if count < 3:
        return _trapezoid(y, x, dx, axis)
    odd = count - 1 + count % 2
    left, middle, right = slice(0, odd - 2, 2), slice(1, odd - 1, 2), slice(2, odd, 2)
    h, k = places[..., middle] - places[..., left], places[..., right] - places[..., middle]
    parabolas = values[..., left] * (2 - k / h) + values[..., middle] * ((h + k) ** 2 / (h * k))
    result = total((parabolas + values[..., right] * (2 - h / k)) * ((h + k) / 6), -1)
    if odd == count:
        return result
    h, k = places[..., -2] - places[..., -3], places[..., -1] - places[..., -2]
    result = result + values[..., -1] * (k * (2 * k + 3 * h) / (6 * (h + k)))
    return result + values[..., -2] * (k * (k + 3 * h) / (6 * h)) - values[..., -3] * (k**3 / (6 * h * (h + k)))


def _cumulative_trapezoid(
    y: object, x: object = None, dx: object = 1.0, axis: int = -1, initial: float | None = None
) -> Tracer:
    values, places = _samples(y, x, dx, axis)
    running = accumulate(np.add, (values[..., 1:] + values[..., :-1]) * (_difference(places) / 2), -1)
    if initial is not None:
        running = concatenate([np.zeros_like(running[..., :1]), running], -1)
    return move_axis(running, -1, axis)


def _stand_in_for_scipy(name: str, rule: Callable[..., object]) -> None:
    def either(*args: object, **kwargs: object) -> object:
        from scipy import integrate

        if holds_tracer([*args, *kwargs.values()]):
            return call_or_refuse(name, rule, args, kwargs)
        return getattr(integrate, name)(*args, **kwargs)

    FOR_TRACERS.add("scipy.integrate", name, either)


_stand_in_for_scipy("trapezoid", _trapezoid)
_stand_in_for_scipy("simpson", _simpson)
_stand_in_for_scipy("cumulative_trapezoid", _cumulative_trapezoid)


def _table(values: object, name: str) -> Tracer:
    table = as_tracer(values, as_table=True)
    if table.ndim - (table.axis is not None) != 1 or table.axis not in (None, -1) or table.array.selection:
        couples_points(f"{name} in a table made from x")
    return table.map_parts(for_one_point)


def _is_cheap_to_recompute(values: Tracer) -> bool:
    """Whether it is a long axis whose element is a formula, which is then computed just at the two neighbours."""
    is_formula = not any(is_binder(node) and node.op != "constants" for node in postorder(values.array.flat()))
    return bool(values.array.lengths) and is_formula and values.known() is None


def _interpolate_formula(x: object, knots: list[Node], values: Tracer) -> Tracer:
    last = len(knots) - 1
    counting = [constant(index) for index in range(last + 1)]
    place = elementwise(lambda node: composites.interp(node, knots, counting, None, None), x)  # a fractional index
    index: Tracer = (_count_up_to(knots, x) - 1).clip(0, last - 1)
    weight = place - index
    return values[index] * (1 - weight) + values[index + 1] * weight


@implements(np.interp)
def _interp(
    x: object, xp: object, fp: object, left: object = None, right: object = None, period: object = None
) -> Tracer:
    if period is not None:
        refuse("np.interp with a period", "interpolate at x % period")
    table_of_knots = _table(xp, "np.interp")  # first, since this is what is refused most
    values = _table(fp, "np.interp")
    if values.dtype is COMPLEX:
        edges = {name: as_tracer(edge) for name, edge in (("left", left), ("right", right)) if edge is not None}
        real = _interp(x, xp, values.real, **{name: edge.real for name, edge in edges.items()})
        imag = _interp(x, xp, values.imag, **{name: edge.imag for name, edge in edges.items()})
        return complex_from(real, imag)
    knots = list(table_of_knots.grid())
    if len(knots) != len(values) or not knots:
        raise ValueError(f"np.interp has {len(knots)} knots and {len(values)} values")
    if _is_cheap_to_recompute(values):
        result = _interpolate_formula(x, knots, values)
    else:
        nodes = list(values.grid())
        result = elementwise(lambda node: composites.interp(node, knots, nodes, None, None), x)
    if left is not None:
        result = choose(Tracer(knots[0]) > x, left, result)
    if right is not None:
        result = choose(Tracer(knots[-1]) < x, right, result)
    is_table_per_point = any(as_tracer(table, as_table=True).axis for table in (xp, fp) if holds_tracer([table]))
    return elementwise(lambda node, _: node, result, Tracer(ZERO, -1)) if is_table_per_point else result


def _count_up_to(knots: list[Node], value: object) -> Tracer:
    return elementwise(lambda node: apply("search", node, *knots), value, dtype=INTEGER)


@implements(np.searchsorted)
def _searchsorted(a: object, v: object, side: str = "left") -> Tracer:
    knots = list(_table(a, "np.searchsorted").grid())
    if side == "right":
        return _count_up_to(knots, v)
    return len(knots) - _count_up_to([-knot for knot in reversed(knots)], -as_tracer(v))


@implements(np.digitize)
def _digitize(x: object, bins: Sequence[float], right: bool = False) -> Tracer:
    if holds_tracer([bins]) or (np.diff(bins) < 0).any():
        refuse("np.digitize has bins that are not plain and ascending", "use np.searchsorted")
    return _searchsorted(bins, x, "left" if right else "right")
