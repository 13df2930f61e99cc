"""NumPy's and SciPy's nonlinear functions of arrays, as formulas in ufuncs, indexing and sums."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import special

from .dual import Dual, Function, Value, aligned, gathered, held, split, value_of, varies
from .elementwise import times
from .linear import linear_in
from .rules import RULES, qualified, rule_for

Axes = int | tuple[int, ...] | None


def _with_value(value: Value, formula: Value) -> Value:
    """The original function's value, with the slopes of a formula for it."""
    value = np.asarray(value)[()]
    if not varies(formula):
        return value
    return Dual(value, formula.slopes.reshape(len(formula.slopes), *value.shape).astype(value.dtype))


def _reduced_last(array: Dual, axis: Axes) -> Value:
    """The array with the axes to be reduced as one, the last."""
    axes = tuple(range(array.ndim)) if axis is None else tuple(np.atleast_1d(axis) % array.ndim)
    kept = [index for index in range(array.ndim) if index not in axes]
    return array.transpose([*kept, *axes]).reshape([*(array.shape[index] for index in kept), -1])


def _taken(array: Dual, index: Value, axis: int = -1) -> Dual:
    axis %= array.ndim
    return Dual(np.take_along_axis(array.value, index, axis), np.take_along_axis(array.slopes, index[None], axis + 1))


@rule_for(*qualified("numpy", "max min amax amin nanmax nanmin"))
def _extreme(function: Function, a: Value, axis: Axes = None, keepdims: bool = False, **others: Value) -> Value:
    if others:
        return NotImplemented
    rows = _reduced_last(gathered(a), axis)
    winner = np.argmax(rows.value == function(rows.value, axis=-1, keepdims=True), axis=-1, keepdims=True)
    return _with_value(function(value_of(a), axis, keepdims=keepdims), _taken(rows, winner))


RULES["numpy.ptp"] = lambda _, a, *args, **kwargs: np.max(a, *args, **kwargs) - np.min(a, *args, **kwargs)


@rule_for("numpy.sort")
def _sort(_: Function, a: Value, axis: int | None = -1, **options: Value) -> Value:
    array = gathered(a).ravel() if axis is None else gathered(a)
    return _taken(array, np.argsort(array.value, axis or 0, **options), axis or 0)


@rule_for("numpy.median")
def _median(function: Function, a: Value, axis: Axes = None, keepdims: bool = False) -> Value:
    rows = np.sort(_reduced_last(gathered(a), axis))
    count = rows.shape[-1]
    middle = (rows[..., (count - 1) // 2] + rows[..., count // 2]) / 2
    return _with_value(function(value_of(a), axis, keepdims=keepdims), middle)


@rule_for("numpy.quantile", "numpy.percentile")
def _quantile(function: Function, a: Value, q: Value, axis: Axes = None, **options: Value) -> Value:
    if options or varies(gathered(q)):
        return NotImplemented
    rows = np.sort(_reduced_last(gathered(a), axis))
    last = rows.shape[-1] - 1
    place = np.ravel(q) * (last / 100 if function is np.percentile else last)
    below = np.floor(place).astype(int)
    between = rows[..., below] * (below + 1 - place) + rows[..., np.minimum(below + 1, last)] * (place - below)
    return _with_value(function(value_of(a), q, axis), np.moveaxis(between, -1, 0))


@rule_for("scipy.spatial.distance.cdist")
def _distances(_: Function, XA: Value, XB: Value, metric: Value = "euclidean", **options: Value) -> Value:
    if options or metric not in ("euclidean", "sqeuclidean"):
        return NotImplemented
    squares = np.sum((gathered(XA)[:, None] - gathered(XB)[None]) ** 2, axis=-1)
    return np.sqrt(squares) if metric == "euclidean" else squares


@rule_for("scipy.spatial.distance.pdist")
def _distances_of_pairs(function: Function, X: Value, *args: Value, **options: Value) -> Value:
    distances = _distances(function, X, X, *args, **options)
    return distances if distances is NotImplemented else distances[np.triu_indices(len(X), 1)]


def _running_products(rows: Dual) -> Value:
    """Along the last axis, by doubling. Nothing is divided, so zeros do no harm."""
    products = rows.copy()
    reach = 1
    while reach < rows.shape[-1]:
        products[..., reach:] = products[..., reach:] * products[..., :-reach]
        reach *= 2
    return products


@rule_for("numpy.prod")
def _prod(function: Function, a: Value, axis: Axes = None, dtype: Value = None, keepdims: bool = False) -> Value:
    products = _running_products(_reduced_last(gathered(a), axis))
    return _with_value(function(value_of(a), axis, keepdims=keepdims), products[..., -1])


@rule_for("numpy.cumprod")
def _cumprod(_: Function, a: Value, axis: int | None = None, dtype: Value = None) -> Value:
    if axis is None:
        return _running_products(gathered(a).ravel())
    return np.moveaxis(_running_products(np.moveaxis(gathered(a), axis, -1)), -1, axis)


@rule_for("numpy.var", "numpy.std")
def _spread(function: Function, a: Value, axis: Axes = None, *, ddof: float = 0, keepdims: bool = False) -> Value:
    array = gathered(a)
    squares = np.sum(abs(array - np.mean(array, axis, keepdims=True)) ** 2, axis, keepdims=keepdims)
    variance = squares / (array.size // squares.size - ddof)
    return np.sqrt(variance) if function is np.std else variance


@rule_for("numpy.average")
def _average(_: Function, a: Value, axis: Axes = None, weights: Value = None, *, keepdims: bool = False) -> Value:
    array = gathered(a)
    if weights is None:
        return np.mean(array, axis, keepdims=keepdims)
    weights = gathered(weights)
    if weights.shape != array.shape and isinstance(axis, int):
        weights = weights.reshape([-1] + [1] * (array.ndim - 1 - axis % array.ndim))
    return np.sum(array * weights, axis, keepdims=keepdims) / np.sum(weights + 0 * array, axis, keepdims=keepdims)


@rule_for("numpy.nansum", "numpy.nanmean", "numpy.nancumsum")
def _skipping_nan(function: Function, a: Value, *args: Value, **kwargs: Value) -> Value:
    is_missing = np.isnan(value_of(a))
    return linear_in(0)(lambda array: function(np.where(is_missing, np.nan, array), *args, **kwargs), gathered(a))


@rule_for("numpy.nan_to_num")
def _nan_to_num(function: Function, x: Value, *args: Value, **kwargs: Value) -> Value:
    value = value_of(x)
    return np.where(np.isfinite(value), x, function(np.copy(value), *args, **kwargs))


@rule_for("numpy.unwrap", "numpy.real_if_close")
def _same_slopes(function: Function, array: Value, *args: Value, **kwargs: Value) -> Value:
    value = function(value_of(array), *args, **kwargs)
    return _with_value(value, gathered(array) if np.iscomplexobj(value) else np.real(gathered(array)))


@rule_for("numpy.clip")
def _clip(_: Function, a: Value, a_min: Value = None, a_max: Value = None, **bounds: Value) -> Value:
    lower = bounds.get("min", a_min)
    upper = bounds.get("max", a_max)
    raised = gathered(a) if lower is None else np.maximum(gathered(a), gathered(lower))
    return raised if upper is None else np.minimum(raised, gathered(upper))


@rule_for("numpy.piecewise")
def _piecewise(_: Function, x: Dual, condlist: Value, funclist: Sequence[Value], *args: Value, **kw: Value) -> Value:
    masks = list(np.reshape(condlist, (-1, *np.shape(x))).astype(bool))
    if len(funclist) > len(masks):
        masks.append(~np.any(masks, axis=0))
    x = gathered(x)
    result = Dual(np.zeros(np.shape(x), dtype=x.dtype))
    for mask, piece in zip(masks, funclist, strict=True):
        if mask.any():
            result[mask] = piece(x[mask], *args, **kw) if callable(piece) else piece
    return result[()]


@rule_for("numpy.interp")
def _interp(function: Function, x: Value, xp: Value, fp: Value, left: Value = None, right: Value = None) -> Value:
    at, of_at = held(x)
    knots, of_knots = split(xp)
    heights, of_heights = split(fp)
    value = function(at, knots, heights, *(None if edge is None else value_of(edge) for edge in (left, right)))
    if len(knots) < 2:
        return NotImplemented
    index = np.searchsorted(knots[1:-1], at, side="right")
    width = (knots[1:] - knots[:-1])[index]
    is_inside = (knots[0] <= at) & (at <= knots[-1]) & (width > 0)
    slope = np.where(is_inside, (heights[1:] - heights[:-1])[index] / width, 0)
    if of_at is not None and not (of_heights is None and of_knots is None):
        of_at = split(x)[1]  # the other terms are dense

    def between(slopes: Value) -> Value:
        weight = np.where(is_inside, (at - knots[index]) / width, at > knots[index])
        return slopes[:, index] * (1 - weight) + slopes[:, index + 1] * weight

    terms = [] if of_at is None else [times(slope, of_at)]
    if of_heights is not None:
        terms.append(between(of_heights))
    if of_knots is not None:
        terms.append(times(-slope, between(of_knots)))
    result = Dual(value, sum(terms[1:], terms[0])) if terms else value
    if left is not None:
        result = np.where(at < knots[0], left, result)
    return result if right is None else np.where(at > knots[-1], right, result)


@rule_for("numpy.polyval")
def _polyval(_: Function, p: Value, x: Value) -> Value:
    total = np.zeros(np.shape(x))
    for coefficient in gathered(p):
        total = total * gathered(x) + coefficient
    return total


def _series(module: str, prefix: str) -> None:
    """Enter the rule for a sum of NumPy's orthogonal polynomials, which is linear in its coefficients."""

    def rule(function: Function, x: Value, c: Value) -> Value:
        at, of_at = split(x)
        coefficients = value_of(c)
        if np.ndim(coefficients) != 1:
            return NotImplemented
        result = linear_in(1)(function, at, gathered(c)) if varies(gathered(c)) else function(at, coefficients)
        if of_at is None:
            return result
        derivative = getattr(getattr(np.polynomial, module), f"{prefix}der")(coefficients)
        return result + Dual(np.zeros(np.shape(at))[()], times(function(at, derivative), of_at))

    RULES[f"numpy.polynomial.{module}.{prefix}val"] = rule


_series("polynomial", "poly")
_series("chebyshev", "cheb")
_series("legendre", "leg")
_series("laguerre", "lag")
_series("hermite", "herm")
_series("hermite_e", "herme")


@rule_for("numpy.angle")
def _angle(function: Function, z: Value, deg: bool = False) -> Value:
    value, slopes = split(z)
    turning = times(np.where(value == 0, 0, 1 / value), slopes).imag
    return Dual(function(value, deg), turning * (180 / np.pi if deg else 1))


@rule_for("numpy.sinc")
def _sinc(function: Function, x: Value) -> Value:
    value, slopes = split(x)
    return Dual(function(value), times(-np.pi * special.spherical_jn(1, np.pi * value), slopes))


def _spherical_bessel(kind: str, function: Function, n: Value, z: Value, derivative: bool = False) -> Value:
    """A slope is a sum of the neighbouring orders, and so is the slope of a slope."""
    at, slopes = split(z)
    if varies(n):
        return NotImplemented
    n = np.asarray(n)
    value = function(n, at, derivative)
    if derivative:
        below = n * function(np.maximum(n - 1, 0), at, True) / (2 * n + 1)
        above = (n + 1) * function(n + 1, at, True) / (2 * n + 1)
        slope = {"j": below - above, "y": below - above, "i": below + above, "k": -below - above}[kind]
    else:
        slope = function(n, at, True)
    return Dual(value, times(slope, aligned(slopes, np.ndim(value))))


RULES.update({f"scipy.special.spherical_{kind}n": partial(_spherical_bessel, kind) for kind in "jyik"})
RULES["numpy.i0"] = lambda _, x: special.i0(gathered(x))


def _into_complex_plane(ufunc: np.ufunc) -> Function:
    """np.emath's functions are NumPy's, on complex arguments wherever the result is complex."""

    def rule(function: Function, x: Value, *rest: Value) -> Value:
        is_complex = np.iscomplexobj(function(value_of(x), *map(value_of, rest)))
        return ufunc(gathered(x) + 0j if is_complex else gathered(x), *rest)

    return rule


for _ufunc in (np.sqrt, np.log, np.log2, np.log10, np.arcsin, np.arccos, np.arctanh, np.power):
    RULES[f"numpy.lib.scimath.{_ufunc.__name__}"] = _into_complex_plane(_ufunc)


@rule_for("numpy.logspace")
def _logspace(_: Function, start: Value, stop: Value, num: int = 50, endpoint: bool = True, base: Value = 10) -> Value:
    return base ** np.linspace(start, stop, num, endpoint)


@rule_for("numpy.geomspace")
def _geomspace(_: Function, start: Value, stop: Value, num: int = 50, endpoint: bool = True) -> Value:
    return start * np.exp(np.linspace(0, np.log(stop / start), num, endpoint))


@rule_for("numpy.arange")
def _arange(function: Function, *args: Value) -> Value:
    count = len(function(*map(value_of, args)))
    start = args[0] if len(args) > 1 else 0
    step = args[2] if len(args) > 2 else 1
    return start + step * np.arange(count, dtype=float)


def _intervals(y: Value, x: Value, dx: Value, axis: int) -> tuple[Value, Value]:
    """The ordinates and the widths of the intervals between them, both along the last axis."""
    heights = np.moveaxis(gathered(y), axis, -1)
    if x is None:
        return heights, dx * np.ones(heights.shape[-1] - 1)
    places = gathered(x) if np.ndim(gathered(x)) == 1 else np.moveaxis(gathered(x), axis, -1)
    return heights, places[..., 1:] - places[..., :-1]


def _trapezoids(y: Value, x: Value, dx: Value, axis: int) -> Value:
    heights, widths = _intervals(y, x, dx, axis)
    return (heights[..., 1:] + heights[..., :-1]) * (widths / 2)


@rule_for("numpy.trapezoid", "numpy.trapz", "scipy.integrate.trapezoid")
def _trapezoid(_: Function, y: Value, x: Value = None, dx: Value = 1.0, axis: int = -1) -> Value:
    return np.sum(_trapezoids(y, x, dx, axis), axis=-1)


@rule_for("scipy.integrate.cumulative_trapezoid")
def _cumulative_trapezoid(
    _: Function, y: Value, x: Value = None, dx: Value = 1.0, axis: int = -1, initial: Value = None
) -> Value:
    sums = np.cumsum(_trapezoids(y, x, dx, axis), axis=-1)
    if initial is not None:
        sums = np.concatenate([np.zeros((*sums.shape[:-1], 1)), sums], axis=-1)
    return np.moveaxis(sums, -1, axis)


@rule_for("scipy.integrate.simpson")
def _simpson(function: Function, y: Value, x: Value = None, *, dx: Value = 1.0, axis: int = -1) -> Value:
    """A parabola through each pair of intervals, of widths a and b. An odd one out takes its part of one more."""
    heights, widths = _intervals(y, x, dx, axis)
    paired = widths.shape[-1] // 2 * 2
    if not paired:
        return _trapezoid(function, y, x, dx, axis)
    a, b = widths[..., 0:paired:2], widths[..., 1:paired:2]
    first, middle, last = (heights[..., start : start + paired : 2] for start in range(3))
    pairs = (a + b) / 6 * ((2 - b / a) * first + (a + b) ** 2 / (a * b) * middle + (2 - a / b) * last)
    total = np.sum(pairs, axis=-1)
    if paired == widths.shape[-1]:
        return total
    a, b = widths[..., -2], widths[..., -1]
    first, middle, last = (heights[..., index] for index in (-3, -2, -1))
    return total + b / 6 * ((2 * b + 3 * a) / (a + b) * last + (b + 3 * a) / a * middle - b * b / (a * (a + b)) * first)


RULES.update(dict.fromkeys(qualified("scipy.integrate", "romb cumulative_simpson"), linear_in(0, "y")))


@rule_for("scipy.special.logsumexp")
def _logsumexp(_: Function, a: Value, axis: Axes = None, b: Value = None, keepdims: bool = False) -> Value:
    largest = np.max(value_of(a), axis, keepdims=True)
    terms = np.exp(gathered(a) - largest) * (1 if b is None else gathered(b))
    total = np.log(np.sum(terms, axis, keepdims=True)) + largest
    return total if keepdims else np.squeeze(total, axis)


RULES["scipy.special.log_softmax"] = lambda f, x, axis=None: gathered(x) - _logsumexp(f, x, axis, keepdims=True)
RULES["scipy.special.softmax"] = lambda f, x, axis=None: np.exp(gathered(x) - _logsumexp(f, x, axis, keepdims=True))


@rule_for("numpy.apply_along_axis")
def _apply_along_axis(_: Function, func1d: Function, axis: int, arr: Value, *args: Value, **kwargs: Value) -> Value:
    rows = np.moveaxis(gathered(arr), axis, -1)
    results = gathered([func1d(row, *args, **kwargs) for row in rows.reshape(-1, rows.shape[-1])])
    results = results.reshape(rows.shape[:-1] + results.shape[1:])
    new_axes = np.arange(rows.ndim - 1, results.ndim)
    return np.moveaxis(results, new_axes, new_axes - (rows.ndim - 1) + axis % rows.ndim)


def vectorized(function: Function, excluded: set[int | str], *args: Value, **kwargs: Value) -> Value:
    """What np.vectorize does, on duals."""
    arguments: dict[Value, Value] = dict(enumerate(args))
    arguments.update(kwargs)
    arrays = {key: gathered(value) for key, value in arguments.items() if key not in excluded}
    arrays = {key: array for key, array in arrays.items() if np.ndim(array)}
    shape = np.broadcast_shapes(*map(np.shape, arrays.values()))
    flat = {key: np.broadcast_to(array, shape).ravel() for key, array in arrays.items()}
    results = []
    for index in range(math.prod(shape)):
        point = arguments | {key: array[index] for key, array in flat.items()}
        results.append(function(*(point[key] for key in range(len(args))), **{key: point[key] for key in kwargs}))
    if isinstance(results[0], tuple):
        return tuple(gathered(parts).reshape(shape) for parts in zip(*results, strict=True))
    return gathered(results).reshape(shape)[()]
