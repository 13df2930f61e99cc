"""Derivatives by finite differences, with steps that are found from the function and so have no units."""

from __future__ import annotations

from collections.abc import Callable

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

    noise = 1e3 * EPSILON * _size(value)
    step, slope, direction = _FIRST_STEP[scheme] * (abs(x[index]) or 1.0), np.full_like(value, np.nan), 0
    for _ in range(8):
        step = (x[index] + step) - x[index]  # exactly representable
        found = estimate(step) if step else None
        if found is None or found[1] > _LARGEST_BEND * _size(found[0]) + noise:
            if direction > 0:
                break
            slope, direction, step = slope if found is None else found[0] / step, -1, step / 30
        else:
            slope = found[0] / step
            is_hopeless = scheme == "forward" and x[index] != 0 and _size(found[0]) == 0 and direction > 0
            if direction < 0 or is_hopeless or _size(found[0]) >= _SMALLEST_CHANGE[scheme] * _size(value):
                break
            direction, step = 1, step * 100
    return slope


def second_directional_derivative(function: Callable[[Floats], Floats], x: Floats, direction: Floats) -> Floats:
    """From two points on the way along a step, where the bounds hold."""
    fraction = 0.02
    return (function(x + 2 * fraction * direction) - 2 * function(x + fraction * direction) + function(x)) / fraction**2
