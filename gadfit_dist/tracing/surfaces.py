"""What stands in for SciPy's interpolators on a grid of plain numbers, which may be read at any place."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import interpolate

from ..arrays import Floats
from .branches import refuse
from .rebinding import Rebind
from .splines import Spline, take
from .stand_ins import Value, as_array, is_traced, plain_if_known


def _cell(knots: Floats, x: Value) -> tuple[Value, Value]:
    """The number of the interval that holds x, or of the nearest, and how far x lies from its start."""
    index = np.searchsorted(knots[1:-1], x, side="right") if len(knots) > 2 else 0
    return index, x - take(knots, index)


class _StandIn:
    def __init__(self, original: Spline) -> None:
        self._original = original

    def __getattr__(self, name: str) -> Value:
        return getattr(self._original, name)


class _Grid(_StandIn):
    """A `RegularGridInterpolator`."""

    def __call__(self, xi: Value, method: str | None = None) -> Value:
        grid = self._original
        if not is_traced(xi):
            return grid(xi, method)
        if (method or grid.method) != "linear":
            refuse("a RegularGridInterpolator is not linear", "use RectBivariateSpline")
        if isinstance(xi, tuple):
            return self._linear([as_array(coordinate) for coordinate in xi])
        points = np.atleast_2d(as_array(xi))
        return self._linear([points[..., axis] for axis in range(len(grid.grid))])

    def _linear(self, coordinates: Sequence[Value]) -> Value:
        grid = self._original
        if grid.values.ndim != len(coordinates):
            refuse("a RegularGridInterpolator has several values for each node", "make one for each")
        first_corner: Value = 0
        is_outside: Value = False
        sides = []  # for each axis: the offset in the flat table and the weight, of the lower and the upper node
        for axis, (knots, x) in enumerate(zip(grid.grid, coordinates, strict=True)):
            index, offset = _cell(knots, x)
            fraction = offset / take(np.diff(knots), index)
            stride = math.prod(grid.values.shape[axis + 1 :])
            first_corner = first_corner + stride * index
            is_outside = is_outside | (x < knots[0]) | (x > knots[-1])
            sides.append([(0, 1 - fraction), (stride, fraction)])
        table = np.ravel(grid.values)
        total: Value = 0.0
        for corner in itertools.product(*sides):
            shifts, weights = zip(*corner, strict=True)
            total = total + math.prod(weights) * take(table, first_corner + sum(shifts))
        outside = np.nan if grid.bounds_error else grid.fill_value
        return total if outside is None else np.where(is_outside, outside, total)


class _Surface(_StandIn):
    """A `RectBivariateSpline`."""

    @cached_property
    def _patches(self) -> tuple[list[Floats], Floats]:
        """The knots of both axes, and Taylor's coefficients: [power of x, power of y, cell]."""
        *all_knots, flat = self._original.tck
        distinct = [np.unique(knots) for knots in all_knots]
        bases = []
        for knots, starts, degree in zip(all_knots, distinct, self._original.degrees, strict=True):
            units = interpolate.BSpline(knots, np.eye(len(knots) - degree - 1), degree)
            bases.append(np.array([units(starts[:-1], k) / math.factorial(k) for k in range(degree + 1)]))
        along_x, along_y = bases
        coefficients = flat.reshape(along_x.shape[-1], along_y.shape[-1])
        taylor = np.einsum("pia,ab,qjb->pqij", along_x, coefficients, along_y, optimize=True)
        return distinct, taylor.reshape(len(along_x), len(along_y), -1)

    def ev(self, xi: Value, yi: Value, dx: int = 0, dy: int = 0) -> Value:
        if not is_traced(xi, yi) or dx or dy:
            return self._original.ev(xi, yi, dx, dy)
        (x_knots, y_knots), taylor = self._patches
        row, along_x = _cell(x_knots, np.clip(as_array(xi), x_knots[0], x_knots[-1]))
        column, along_y = _cell(y_knots, np.clip(as_array(yi), y_knots[0], y_knots[-1]))
        cell = row * (len(y_knots) - 1) + column
        total: Value = 0.0
        for tables in taylor[::-1]:
            in_y: Value = 0.0
            for table in tables[::-1]:
                in_y = in_y * along_y + take(table, cell)
            total = total * along_x + in_y
        return total

    def __call__(self, x: Value, y: Value, dx: int = 0, dy: int = 0, grid: bool = True) -> Value:
        if not is_traced(x, y):
            return self._original(x, y, dx, dy, grid)
        if grid:
            return self.ev(np.atleast_1d(as_array(x))[:, None], np.atleast_1d(as_array(y))[None, :], dx, dy)
        return self.ev(x, y, dx, dy)


def traceable_grid(grid: Spline, rebind: Rebind) -> object:
    return _Grid(grid)


def traceable_surface(surface: Spline, rebind: Rebind) -> object:
    return _Surface(surface)


def RegularGridInterpolator(*args: Value, **kwargs: Value) -> object:
    return _Grid(interpolate.RegularGridInterpolator(*map(plain_if_known, args), **kwargs))


def RectBivariateSpline(*args: Value, **kwargs: Value) -> object:
    return _Surface(interpolate.RectBivariateSpline(*map(plain_if_known, args), **kwargs))
