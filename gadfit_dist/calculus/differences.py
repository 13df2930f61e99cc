"""Derivatives by finite differences, with steps that are found from the function and so have no units."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import EPSILON, Floats

# A step should change the function by at least this fraction, and be at most this nonlinear.
_SMALLEST_CHANGE = {"central": 1e-6, "forward": 1e-9}
_LARGEST_BEND = 1e-4
_FIRST_STEP = {"central": EPSILON ** (1 / 3), "forward": EPSILON**0.5}
SLOPE_ACCURACY = {"central": 1e-7, "forward": 3e-6}
VALUE_ACCURACY = 1e-10  # an opaque function may well hold a quadrature of its own


def is_out_of_range(error: Exception) -> bool:
    """Whether Python's own arithmetic raised this where NumPy would have given NaN or infinity."""
    is_domain_error = type(error) is ValueError and str(error).startswith(("math domain error", "expected a "))
    return is_domain_error or isinstance(error, OverflowError | ZeroDivisionError | FloatingPointError)


class _Attempt(NamedTuple):
    step: float
    slope: Floats
    change: float  # the size of the first order
    bend: float  # that of the second, relative to it


def _size(values: Floats) -> float:
    return float(np.max(np.abs(values), initial=0.0))


def partial_derivative(
    function: Callable[[Floats], Floats], x: Floats, value: Floats, index: int, bounds: tuple[float, float], scheme: str
) -> Floats:
    """d function / d x[index]. It stays within the bounds, and to the side on which the function is finite."""

    def change(step: float) -> Floats | None:
        moved = x.copy()
        moved[index] += step
        if not bounds[0] <= moved[index] <= bounds[1]:
            return None
        difference = function(moved) - value
        return difference if np.isfinite(difference).all() else None

    def estimate(step: float) -> tuple[Floats, float] | None:
        """The change over one step, to first order, and the size of the second order."""
        ahead = change(step)
        behind = change(-step) if ahead is None or scheme == "central" else None
        if ahead is not None and behind is not None:
            return (ahead - behind) / 2, _size(ahead + behind) / 2
        sign, near = (1, ahead) if behind is None else (-1, behind)
        if near is None or scheme == "forward":
            return None if near is None else (sign * near, 0.0)
        far = change(2 * sign * step)
        return None if far is None else (sign * (2 * near - far / 2), _size(far - 2 * near) / 2)

    def attempt(step: float) -> _Attempt:
        step = (x[index] + step) - x[index]  # exactly representable
        if not step or (found := estimate(step)) is None:
            return _Attempt(step, np.full_like(value, np.nan), 0.0, np.inf)
        size, bend = _size(found[0]), max(found[1] - 1e3 * EPSILON * _size(value), 0.0)
        return _Attempt(step, found[0] / step, size, bend / size if size else np.inf if bend else 0.0)

    best = attempt(_FIRST_STEP[scheme] * (abs(x[index]) or 1.0))
    if best.bend > _LARGEST_BEND:  # from curvature, which a shorter step cures; or from noise, which a longer one does
        for factor in (1 / 30, 30):
            for _ in range(7):
                other = attempt(best.step * factor)
                is_lost = best.bend == np.inf and factor < 1
                if best.bend <= _LARGEST_BEND or not (is_lost or (other.change and other.bend < best.bend / 2)):
                    break
                best = other
        return best.slope
    for _ in range(7):
        if (
            best.change >= _SMALLEST_CHANGE[scheme] * _size(value)
            or (other := attempt(100 * best.step)).bend > _LARGEST_BEND
        ):
            break
        if scheme == "forward" and x[index] != 0 and not other.change:  # with no bend to watch, do not go far afield
            break
        best = other
    return best.slope


def second_directional_derivative(function: Callable[[Floats], Floats], x: Floats, direction: Floats) -> Floats:
    """From two points on the way along a step, where the bounds hold."""
    fraction = 0.02
    return (function(x + 2 * fraction * direction) - 2 * function(x + fraction * direction) + function(x)) / fraction**2
