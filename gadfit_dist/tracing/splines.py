"""What stands in for SciPy's interpolators in one variable. Each is turned into a piecewise polynomial.

The functions here have SciPy's names and arguments. One that is given values with derivatives uses that its spline is
linear in them: SciPy builds the spline of each unit vector, and we add those up.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
from scipy import interpolate, linalg

from ..arrays import Floats
from .branches import refuse
from .rebinding import Rebind
from .stand_ins import Function, Value, as_array, is_traced, plain_if_known
from .tracer import Tracer, as_tracer, holds_tracer

Spline = Any  # one of SciPy's interpolators

_MOST_TRACED_VALUES = 1000  # the splines of the unit vectors take memory that grows as the square of this
_FEWEST_CUBIC_KNOTS = 4  # with fewer, SciPy lowers the degree
_OTHER_SPLINES = ("derivative", "antiderivative")  # methods that return one
_PROBES = np.array([0.3, 0.5, 0.8])  # where in each interval two interpolators are compared


def take(table: Value, index: Value) -> Value:
    return as_tracer(table, as_table=True)[index] if isinstance(index, Tracer) else table[index]


@dataclass(frozen=True)
class _Pieces:
    """`coefficients[k][i]` multiplies (x - starts[i]) to the k-th highest power, up to the next start."""

    starts: Floats
    coefficients: Value
    ends: tuple[float, float]
    # Beyond the ends, it goes on with the outer pieces, repeats, stays constant, or has these two values.
    outside: Literal["extrapolate", "periodic", "clamp"] | tuple[Value, Value] = "extrapolate"
    side: Literal["left", "right"] = "right"  # which piece a start belongs to

    def __call__(self, x: Value, nu: int = 0) -> Value:
        x = as_array(x)
        low, high = self.ends
        if self.outside == "periodic":
            x = low + (x - low) % (high - low)
        elif self.outside == "clamp":
            x = np.clip(x, low, high)
        index = np.searchsorted(self.starts[1:], x, side=self.side) if len(self.starts) > 1 else 0
        offset = x - take(self.starts, index)
        degree = len(self.coefficients) - 1
        value = 0 * offset
        for power in range(degree, nu - 1, -1):
            factor = float(np.prod(range(power, power - nu, -1)))
            coefficient = factor * take(self.coefficients[degree - power], index)
            value = value * offset + coefficient if power < degree else value + coefficient
        if isinstance(self.outside, tuple):
            below, above = self.outside
            value = np.where(x < low, below, np.where(x > high, above, value))
        return value

    def _require_extrapolation(self) -> None:
        if self.outside != "extrapolate":
            refuse("a spline of computed values that does not extrapolate is differentiated or integrated")

    def derivative(self, nu: int = 1) -> _Pieces:
        self._require_extrapolation()
        rows = list(self.coefficients)
        for _ in range(nu):
            degree = len(rows) - 1
            rows = [(degree - place) * row for place, row in enumerate(rows[:-1])] or [0 * rows[0]]
        return replace(self, coefficients=rows)

    def antiderivative(self) -> _Pieces:
        self._require_extrapolation()
        rows = [row / (len(self.coefficients) - place) for place, row in enumerate(self.coefficients)]
        widths = np.diff(self.starts)
        areas: Value = 0.0
        for row in rows:
            areas = (areas + row[:-1]) * widths
        return replace(self, coefficients=[*rows, np.concatenate([np.zeros(1), np.cumsum(areas)])])

    def integrate(self, a: Value, b: Value) -> Value:
        total = self.antiderivative()
        return total(b) - total(a)


def _of_polynomials(spline: Spline, extrapolate: bool | str) -> _Pieces:
    if spline.x[0] > spline.x[-1]:
        refuse("the breakpoints of a piecewise polynomial descend", "sort them")
    pieces = _Pieces(spline.x[:-1], spline.c, (spline.x[0], spline.x[-1]))
    if extrapolate == "periodic":
        return replace(pieces, outside="periodic")
    return pieces if extrapolate else replace(pieces, outside=(np.nan, np.nan))


def _of_basis_spline(spline: Spline, extrapolate: bool | str) -> _Pieces:
    """From Taylor's coefficients at the start of each interval."""
    degree = spline.k
    knots = np.unique(spline.t[degree : len(spline.t) - degree])
    along_first_axis = interpolate.BSpline(spline.t, spline.c, degree)
    factorials = np.cumprod([1.0, *range(1, degree + 1)])
    taylor = [along_first_axis(knots[:-1], order) / factorials[order] for order in range(degree, -1, -1)]
    return _of_polynomials(interpolate.PPoly.construct_fast(np.array(taylor), knots), extrapolate)


def _of_fitpack(knots: Floats, coefficients: Floats, degree: int, ext: int) -> _Pieces:
    pieces = _of_basis_spline(interpolate.BSpline(knots, coefficients, degree), True)
    # 2 asks for an error. NaN does as well here, since it rejects the step.
    by_code: list[Any] = ["extrapolate", (0.0, 0.0), (np.nan, np.nan), "clamp"]
    return replace(pieces, outside=by_code[ext])


def _of_kind(x: Floats, y: Floats, kind: str | int) -> _Pieces:
    """What `interp1d` makes of ascending x, with the values along the first axis."""
    ends = x[0], x[-1]
    if kind in ("previous", "zero", 0):
        return _Pieces(x, y[None], ends)
    if kind == "next":
        return _Pieces(np.append(x[0], x[:-1]), y[None], ends, side="left")
    if kind in ("nearest", "nearest-up"):
        starts = np.append(x[0], x[:-1] / 2 + x[1:] / 2)
        return _Pieces(starts, y[None], ends, side="left" if kind == "nearest" else "right")
    degree = kind if isinstance(kind, int) else {"linear": 1, "slinear": 1, "quadratic": 2, "cubic": 3}[kind]
    if degree == 1:
        slopes = (np.diff(y, axis=0).T / np.diff(x)).T
        return _Pieces(x[:-1], np.array([slopes, y[:-1]]), ends)
    return _of_basis_spline(interpolate.make_interp_spline(x, y, degree, check_finite=False), True)


def _filled(pieces: _Pieces, bounds_error: bool | None, fill_value: Value) -> _Pieces:
    if isinstance(fill_value, str):
        return pieces
    below, above = fill_value if isinstance(fill_value, tuple) else (fill_value, fill_value)
    if np.ndim(below) or np.ndim(above):
        refuse("interp1d has an array of fill values", "make one for each column")
    return replace(pieces, outside=(np.nan, np.nan) if bounds_error else (below, above))


def _summed(array: Floats, kept: int) -> Floats:
    return np.asarray(array.sum(axis=tuple(range(kept, array.ndim))))


def _of_interp1d(spline: Spline) -> _Pieces:
    """It does not tell its kind, so we look for the one that gives its values."""
    x, y = np.asarray(spline.x, dtype=np.float64), np.moveaxis(spline.y, spline.axis, 0) * 1.0
    probes = np.append(x[:-1, None] + np.diff(x)[:, None] * _PROBES, x)
    wanted = np.moveaxis(spline(probes), spline.axis, 0)
    tolerance = 1e-11 * np.nanmax(abs(y))
    kinds: list[str | int] = ["linear", "nearest", "nearest-up", "previous", "next", 3, 2, 4, 5]
    for kind in kinds:
        if isinstance(kind, str) or kind < len(x):
            with np.errstate(all="ignore"):
                pieces = _of_kind(x, y, kind)
                # The sum of the columns shows the kind as well as each would.
                summed = replace(pieces, coefficients=_summed(pieces.coefficients, kept=2))
                if np.allclose(summed(probes), _summed(wanted, kept=1), rtol=0, atol=tolerance, equal_nan=True):
                    return _filled(pieces, spline.bounds_error, spline.fill_value)
    return refuse("this kind of interp1d is not traced", "interpolate linearly or by a spline")


def _pieces_of(spline: Spline) -> _Pieces:
    if isinstance(spline, interpolate.interp1d):
        return _of_interp1d(spline)
    if isinstance(spline, interpolate.UnivariateSpline):
        knots, coefficients = spline.get_knots(), spline.get_coeffs()
        degree = len(coefficients) - len(knots) + 1
        return _of_fitpack(np.pad(knots, degree, mode="edge"), coefficients, degree, spline.ext)
    if isinstance(spline, interpolate.BSpline):
        return _of_basis_spline(spline, spline.extrapolate)
    if isinstance(spline, interpolate.BPoly):
        return _of_polynomials(interpolate.PPoly.from_bernstein_basis(spline), spline.extrapolate)
    return _of_polynomials(spline, spline.extrapolate)


class _Traceable:
    """An interpolator of plain numbers, which may be called with any."""

    def __init__(self, spline: Spline) -> None:
        self._spline = spline

    @property  # type: ignore[misc]
    def __class__(self) -> type:  # for isinstance
        return type(self._spline)

    @cached_property
    def _columns(self) -> list[_Pieces]:
        pieces = _pieces_of(self._spline)
        if pieces.coefficients.ndim == 2:
            return [pieces]
        return [replace(pieces, coefficients=column) for column in np.moveaxis(pieces.coefficients, -1, 0)]

    def __call__(self, x: Value, *args: Value, **kwargs: Value) -> Value:
        x = plain_if_known(x)
        if not is_traced(x):
            return self._spline(x, *args, **kwargs)
        if len(args) > 1 or set(kwargs) - {"nu"}:
            refuse("an interpolator is told how to extrapolate when it is called", "tell it when it is made")
        first = self._columns[0]
        dimensions = np.ndim(self._spline(first.ends[0]))
        if dimensions > 1:
            refuse("an interpolator has a matrix for each knot", "make one for each row")
        values = [column(as_array(x), *args, **kwargs) for column in self._columns]
        return np.stack(values, axis=-1 if self._spline.axis == 0 else 0) if dimensions else values[0]

    def __getattr__(self, name: str) -> Value:
        attribute = getattr(self._spline, name)
        return (lambda *args, **kwargs: _Traceable(attribute(*args, **kwargs))) if name in _OTHER_SPLINES else attribute


def traceable(spline: Spline, rebind: Rebind) -> object:
    return _Traceable(spline)


def _combined(units: _Pieces, values: Value) -> Function:
    """The pieces of these values, from those of the unit vectors along the last axis."""
    return replace(units, coefficients=[matrix @ values for matrix in units.coefficients])


def _unit_vectors(name: str, x: Value, y: Value) -> Floats:
    if is_traced(x):
        refuse(f"the knots of {name} depend on x or a parameter", "shift or scale its argument instead")
    if np.ndim(y) != 1 or len(y) > _MOST_TRACED_VALUES:
        refuse(f"{name} is given more than one row of {_MOST_TRACED_VALUES} computed values", "use np.interp")
    return np.eye(len(y))


def _cubic_pieces(x: Value, y: Value, slopes: Value) -> _Pieces:
    """Hermite's cubics, through these values with these slopes."""
    widths = np.diff(x)
    chords = np.diff(y) / widths
    excess = (slopes[:-1] + slopes[1:] - 2 * chords) / widths
    coefficients = [excess / widths, (chords - slopes[:-1]) / widths - excess, slopes[:-1], y[:-1]]
    return _Pieces(x[:-1], coefficients, (x[0], x[-1]))


def _spline_slopes(x: Value, y: Value, is_natural: bool = False) -> Value:
    """Those that make the second derivative continuous. At the ends it vanishes, or else the third is continuous."""
    h = np.diff(x)
    chords = np.diff(y) / h

    def end_row(near: int, far: int) -> list[Value]:
        """The factors of the end's slope and of its neighbour's, and the right-hand side."""
        if is_natural:
            return [2.0, 1.0, 3 * chords[near]]
        both = h[near] + h[far]
        return [h[far], both, ((h[near] + 2 * both) * h[far] * chords[near] + h[near] ** 2 * chords[far]) / both]

    own_first, next_first, right_first = end_row(0, 1)
    own_last, next_last, right_last = end_row(-1, -2)
    above = np.hstack([0.0, next_first, h[:-1]])
    diagonal = np.hstack([own_first, 2 * (h[:-1] + h[1:]), own_last])
    below = np.hstack([h[1:], next_last, 0.0])
    right = np.hstack([right_first, 3 * (h[1:] * chords[:-1] + h[:-1] * chords[1:]), right_last])
    arguments = (1, 1), np.stack([above, diagonal, below]), right
    # SciPy does not ask its arguments, as NumPy would.
    return right.__array_function__(linalg.solve_banded, (), arguments, {})


def _monotone_slopes(x: Value, y: Value) -> Value:
    """Fritsch and Butland's: a harmonic mean of the chords on both sides, and zero at a turn."""
    h = np.diff(x)
    chords = np.diff(y) / h
    before, after = chords[:-1], chords[1:]
    weight_before = 2 * h[1:] + h[:-1]
    weight_after = h[1:] + 2 * h[:-1]
    mean = (weight_before + weight_after) / (weight_before / before + weight_after / after)

    def at_end(near: int, far: int) -> Value:
        slope = ((2 * h[near] + h[far]) * chords[near] - h[near] * chords[far]) / (h[near] + h[far])
        if np.sign(slope) != np.sign(chords[near]):
            return 0.0
        return 3 * chords[near] if abs(slope) > 3 * abs(chords[near]) else slope

    return np.hstack([at_end(0, 1), np.where(np.sign(before) * np.sign(after) > 0, mean, 0.0), at_end(-1, -2)])


def _can_solve_for_slopes(x: Value, y: Value) -> bool:
    """That is for the interpreted engine."""
    return not holds_tracer([x, y]) and np.ndim(y) == 1 and len(y) >= _FEWEST_CUBIC_KNOTS


def interp1d(
    x: Value,
    y: Value,
    kind: str | int = "linear",
    axis: int = -1,
    copy: bool = True,
    bounds_error: bool | None = None,
    fill_value: Value = np.nan,
    assume_sorted: bool = False,
) -> Function:
    x, y = plain_if_known(as_array(x)), plain_if_known(as_array(y))
    if not is_traced(x, y, fill_value):
        return _Traceable(interpolate.interp1d(x, y, kind, axis, copy, bounds_error, fill_value, assume_sorted))
    is_bounded = bounds_error is not False
    if not isinstance(x, Tracer):
        order = np.argsort(x, kind="stable")
        x, y = x[order], y[order]
    if kind in ("linear", "slinear", 1) and np.ndim(y) == 1:
        return partial(_linear, x, y, np.nan if is_bounded and not isinstance(fill_value, str) else fill_value)
    if kind in ("cubic", 3) and is_traced(x) and _can_solve_for_slopes(x, y):
        return _filled(_cubic_pieces(x, y, _spline_slopes(x, y)), is_bounded, fill_value)
    units = _of_kind(x, _unit_vectors("interp1d", x, y), kind)
    return _combined(_filled(units, is_bounded, fill_value), y)


def _linear(knots: Value, values: Value, fill_value: Value, x: Value) -> Value:
    x = as_array(x)
    if isinstance(fill_value, str):
        below = values[0] + (x - knots[0]) * (values[1] - values[0]) / (knots[1] - knots[0])
        above = values[-1] + (x - knots[-1]) * (values[-1] - values[-2]) / (knots[-1] - knots[-2])
    else:
        below, above = fill_value if isinstance(fill_value, tuple) else (fill_value, fill_value)
    # Computed knots cannot be sorted here. If they descend, the result is NaN and the audit turns to the original.
    inside = np.where(knots[0] < knots[-1], np.interp(x, knots, values), np.nan)
    return np.where(x < knots[0], below, np.where(x > knots[-1], above, inside))


def _made(name: str, is_linear: bool, x: Value, y: Value, *args: Value, **kwargs: Value) -> Function:
    make = getattr(interpolate, name)
    x, y = plain_if_known(as_array(x)), plain_if_known(as_array(y))
    if not is_traced(x, y):
        return _Traceable(make(x, y, *args, **kwargs))
    if not args and _can_solve_for_slopes(x, y):
        if name == "PchipInterpolator" and not kwargs:
            return _cubic_pieces(x, y, _monotone_slopes(x, y))
        if name == "CubicSpline" and is_traced(x) and kwargs in ({}, {"bc_type": "natural"}):
            return _cubic_pieces(x, y, _spline_slopes(x, y, is_natural=bool(kwargs)))
    # A boundary condition with a value of its own would be added once for each unit vector.
    has_plain_options = all(isinstance(option, str | int | None) for option in (*args, *kwargs.values()))
    if not (is_linear and has_plain_options) or "periodic" in (*args, *kwargs.values()):
        refuse(f"this {name} is not linear in its values, which depend on x or a parameter", "use a plain CubicSpline")
    return _combined(_pieces_of(make(x, _unit_vectors(name, x, y), *args, **kwargs)), y)


CubicSpline = partial(_made, "CubicSpline", True)
make_interp_spline = partial(_made, "make_interp_spline", True)
PchipInterpolator = partial(_made, "PchipInterpolator", False)
Akima1DInterpolator = partial(_made, "Akima1DInterpolator", False)
UnivariateSpline = partial(_made, "UnivariateSpline", False)
CubicHermiteSpline = partial(_made, "CubicHermiteSpline", False)


def _from_coefficients(name: str, c: Value, x: Value, *args: Value, **kwargs: Value) -> Function:
    if is_traced(plain_if_known(c), plain_if_known(x)):
        refuse(f"the coefficients of a {name} depend on x or a parameter", "use np.polyval and np.where")
    return _Traceable(getattr(interpolate, name)(c, x, *args, **kwargs))


PPoly = partial(_from_coefficients, "PPoly")
BPoly = partial(_from_coefficients, "BPoly")


def InterpolatedUnivariateSpline(x: Value, y: Value, *args: Value, **kwargs: Value) -> Function:
    if is_traced(plain_if_known(y)) and not args and set(kwargs) <= {"k"} and kwargs.get("k", 3) % 2:
        return make_interp_spline(x, y, **kwargs)  # it picks the same knots for odd degrees
    return _made("InterpolatedUnivariateSpline", False, x, y, *args, **kwargs)


def BSpline(t: Value, c: Value, k: int, extrapolate: bool | str = True, axis: int = 0) -> Function:
    t, c = plain_if_known(as_array(t)), plain_if_known(as_array(c))
    if not is_traced(t, c):
        return _Traceable(interpolate.BSpline(t, c, k, extrapolate, axis))
    return _combined(_pieces_of(interpolate.BSpline(t, _unit_vectors("BSpline", t, c), k, extrapolate)), c)


def splrep(x: Value, y: Value, *args: Value, **options: Value) -> Value:
    x, y = plain_if_known(as_array(x)), plain_if_known(as_array(y))
    if not is_traced(x, y):
        return interpolate.splrep(x, y, *args, **options)
    if args or options.get("s") or not set(options) <= {"k", "s"}:
        refuse("splrep does more than interpolate values that depend on x or a parameter", "use a plain CubicSpline")
    units = [interpolate.splrep(x, unit, **options) for unit in _unit_vectors("splrep", x, y)]
    knots, _, degree = units[0]
    return knots, np.transpose([coefficients for _, coefficients, _ in units]) @ y, degree


def splev(x: Value, tck: Value, der: int = 0, ext: int = 0) -> Value:
    if not is_traced(x, tck):
        return interpolate.splev(x, tck, der, ext)
    knots, coefficients, degree = tck.tck if hasattr(tck, "tck") else tck
    coefficients = plain_if_known(as_array(coefficients))
    if not is_traced(knots, coefficients):
        return _of_fitpack(knots, coefficients, degree, ext)(as_array(x), der)
    return _combined(_of_fitpack(knots, _unit_vectors("splev", knots, coefficients), degree, ext), coefficients)(x, der)
