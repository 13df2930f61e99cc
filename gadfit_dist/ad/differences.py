"""Derivatives by finite differences. Steps are found from the function, so neither units nor origins matter."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import EPSILON, Floats

SLOPE_ACCURACY = {"central": 1e-7, "forward": 3e-6}
VALUE_ACCURACY = 1e-10  # an opaque function may well hold a quadrature of its own
UNBOUNDED = (-math.inf, math.inf)

# The first guesses, as fractions of the parameter. They are right if the function varies on the parameter's own scale.
_CENTRAL_STEP = EPSILON ** (1 / 3)
_FORWARD_STEP = EPSILON**0.5
# A forward step has no second point to show curvature. It is trusted if it changes the function by about
# the fraction that it changes the parameter: less drowns in rounding, and more means a narrow feature far from zero.
_FORWARD_CHANGES = (1e-9, 1e-6)
_SMALLEST_CHANGE = 1e-6  # that a central step should make, as a fraction of the function
_LARGEST_BEND = 1e-4  # the truncation error of a central difference is about the square of its bend
_SATURATED_BEND = 0.05  # above this the step may span a whole feature, and the bend says nothing of its width
_ROUNDING = 1e3 * EPSILON  # a second difference below this fraction of the function is no curvature
_LARGEST_TOOTH = 1e-4  # of the function; what is larger is a feature of it, and not the tolerance of a search
_LARGEST_BEND_OF_SAW = 1e-2  # over a step that spans many of its teeth
_STEP_FACTOR = 30
_MOST_TRIES = 8


def is_out_of_range(error: BaseException) -> bool:
    """Whether Python's own arithmetic raised this where NumPy would have given NaN or infinity."""
    is_domain_error = type(error) is ValueError and str(error).startswith(("math domain error", "expected a "))
    return is_domain_error or isinstance(error, OverflowError | ZeroDivisionError | FloatingPointError)


def _size(values: Floats) -> float:
    return float(np.max(np.abs(values), initial=0.0))


class _Attempt(NamedTuple):
    step: float
    slope: Floats
    change: float  # the size of the first order over one step
    bend: float  # that of the second order, relative to it; infinite if the step gave nothing of use


class _Line:
    """A function along one of its parameters."""

    def __init__(
        self, function: Callable[[Floats], Floats], x: Floats, value: Floats, index: int, bounds: tuple[float, float]
    ) -> None:
        self._function = function
        self._x = x
        self._value = value
        self._index = index
        self._bounds = bounds
        self.origin = float(x[index])
        self.size = _size(value)

    def _representable(self, step: float) -> float:
        return (self.origin + step) - self.origin

    def _change(self, step: float) -> Floats | None:
        """None beyond a bound, and where the function is not finite."""
        moved = self._x.copy()
        moved[self._index] += step
        if not step or not self._bounds[0] <= moved[self._index] <= self._bounds[1]:
            return None
        difference = self._function(moved) - self._value
        return difference if np.isfinite(difference).all() else None

    def _orders(self, step: float) -> tuple[Floats, Floats] | None:
        """The first and the second order of the change over one step: from both sides, or else from one."""
        ahead = self._change(step)
        behind = self._change(-step)
        if ahead is not None and behind is not None:
            return (ahead - behind) / 2, (ahead + behind) / 2
        sign, near = (1, ahead) if behind is None else (-1, behind)
        far = None if near is None else self._change(2 * sign * step)
        if near is None or far is None:
            return None
        return sign * (2 * near - far / 2), far / 2 - near

    def central(self, step: float) -> _Attempt:
        step = self._representable(step)
        orders = self._orders(step)
        if orders is None:
            return _Attempt(step, np.full_like(self._value, np.nan), 0.0, math.inf)
        first, second = orders
        change = _size(first)
        curved = max(_size(second) - _ROUNDING * self.size, 0.0)
        if change:
            return _Attempt(step, first / step, change, curved / change)
        return _Attempt(step, first / step, change, math.inf if curved else 0.0)

    def forward(self) -> Floats | None:
        """The slope from one step, if that can be trusted."""
        step = self._representable(_FORWARD_STEP * (abs(self.origin) or 1.0))
        change = self._change(step)
        least, most = _FORWARD_CHANGES
        if change is None or not least * self.size < _size(change) < most * self.size:
            return None
        return change / step

    def is_at_resolution(self, attempt: _Attempt) -> bool:
        """Whether a shorter step would lose more to the rounding of the parameter than it gains in truncation."""
        rounding = EPSILON * abs(self.origin) / attempt.step if attempt.step else math.inf
        return attempt.bend < _SATURATED_BEND and attempt.bend**2 < _STEP_FACTOR * rounding


def _shortened(line: _Line, first: _Attempt) -> _Attempt:
    """The cure for curvature."""
    best = last = first
    for _ in range(_MOST_TRIES):
        if best.bend <= _LARGEST_BEND or line.is_at_resolution(best):
            break
        last = line.central(last.step / _STEP_FACTOR)
        if not last.step:
            break
        if best.bend == math.inf or (last.change and last.bend < best.bend / 2):
            best = last
        elif best.bend < _SATURATED_BEND or not (last.change or last.bend):
            break
    return best


def _lengthened_against_noise(line: _Line, best: _Attempt) -> _Attempt:
    for _ in range(_MOST_TRIES):
        longer = line.central(best.step * _STEP_FACTOR)
        if not (longer.change and longer.bend < best.bend / 2):
            break
        best = longer
        if best.bend <= _LARGEST_BEND:
            break
    return best


def _lengthened_until_felt(line: _Line, best: _Attempt) -> _Attempt:
    """For a parameter that is near zero on the scale on which it matters."""
    for _ in range(_MOST_TRIES):
        if best.change >= _SMALLEST_CHANGE * line.size:
            break
        longer = line.central(best.step * 100)
        if longer.bend > _LARGEST_BEND:
            break
        best = longer
    return best


def _extrapolated(line: _Line, attempt: _Attempt) -> Floats:
    """Richardson: the error of a central difference grows with the square of the step."""
    double = line.central(2 * attempt.step)
    if double.bend == math.inf:
        return attempt.slope
    return attempt.slope + (attempt.slope - double.slope) / ((double.step / attempt.step) ** 2 - 1)


def _across_teeth(line: _Line, first: _Attempt, short: _Attempt) -> _Attempt:
    """A search that stops at a tolerance makes a fine saw. A short step sees one tooth, whose slope means nothing."""
    if first.bend == math.inf or first.bend * first.change > _LARGEST_TOOTH * line.size:
        return short
    long = _lengthened_against_noise(line, first)
    is_smooth = long is not first and long.bend < _LARGEST_BEND_OF_SAW
    disagrees = _size(long.slope - short.slope) > _SATURATED_BEND * _size(long.slope)
    return long if is_smooth and disagrees else short


def partial_derivative(
    function: Callable[[Floats], Floats], x: Floats, value: Floats, index: int, bounds: tuple[float, float], scheme: str
) -> Floats:
    """d function / d x[index]. It stays within the bounds, and to the side on which the function is finite."""
    line = _Line(function, x, value, index, bounds)
    if scheme == "forward" and (slope := line.forward()) is not None:
        return slope
    first = line.central(_CENTRAL_STEP * (abs(line.origin) or 1.0))
    if first.bend <= _LARGEST_BEND:
        return _lengthened_until_felt(line, first).slope
    best = _shortened(line, first)
    if best.bend <= _LARGEST_BEND:
        return _across_teeth(line, first, best).slope
    if line.is_at_resolution(best):
        return _extrapolated(line, best)
    return _lengthened_against_noise(line, best).slope


def difference_columns(
    function: Callable[[Floats], Floats], x: Floats, value: Floats, lower: Floats, upper: Floats, scheme: str
) -> Floats:
    """The derivative with respect to each entry of x, one row each. It is zero where the bounds leave no room."""
    rows = np.zeros((len(x), len(value)))
    for index in np.flatnonzero(lower < upper).tolist():
        rows[index] = partial_derivative(function, x, value, index, (lower[index], upper[index]), scheme)
    return rows


def second_directional_derivative(function: Callable[[Floats], Floats], x: Floats, direction: Floats) -> Floats:
    """From two points on the way along a step, where the bounds hold."""
    fraction = 0.02
    return (function(x + 2 * fraction * direction) - 2 * function(x + fraction * direction) + function(x)) / fraction**2
