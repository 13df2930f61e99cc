"""The start and the bounds of `least_squares` and `minimize`, as SciPy takes them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..errors import InputError
from ..problem.dataset import as_numbers


class SciPyBounds(Protocol):
    lb: ArrayLike
    ub: ArrayLike


Bounds = Sequence[ArrayLike | Sequence[float | None] | None] | Floats | SciPyBounds | None


def _sides(bounds: Bounds, size: int) -> tuple[Floats, Floats]:
    if bounds is None:
        return np.full(size, -np.inf), np.full(size, np.inf)
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") and hasattr(bounds, "ub") else bounds
    try:
        lower, upper = (np.broadcast_to(np.asarray(side, dtype=np.float64), size) for side in sides)
    except (TypeError, ValueError):
        raise InputError(f"bounds must be (lower, upper), each a number or {size} numbers.") from None
    # None has become NaN.
    return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)


def start_and_bounds(x0: object, bounds: Bounds) -> tuple[Floats, Floats, Floats]:
    """`bounds` is (lower, upper), each a number or an array, as for SciPy's least_squares; or a `Bounds`."""
    x = np.atleast_1d(as_numbers(x0, "x0")).copy()
    if x.ndim != 1 or not len(x) or not np.isfinite(x).all():
        raise InputError(f"x0 must be a flat array of finite numbers, not {x0!r}.")
    lower, upper = _sides(bounds, len(x))
    outside = np.flatnonzero((x < lower) | (x > upper))
    if len(outside):
        i = outside[0]
        raise InputError(f"x0[{i}] is {x[i]:g}, outside its bounds [{lower[i]:g}, {upper[i]:g}].")
    return x, lower, upper


def pairs_as_sides(bounds: Bounds, size: int) -> Bounds:
    """SciPy's minimize takes a (min, max) for each parameter, and its least_squares takes (lower, upper)."""
    if not isinstance(bounds, list | tuple) or len(bounds) != size or any(np.shape(pair) != (2,) for pair in bounds):
        return bounds
    if size == 2 and isinstance(bounds, tuple):
        raise InputError(
            "These bounds can be read two ways. Give a list [(min, max), (min, max)], one pair per parameter."
        )
    return tuple(zip(*bounds, strict=True))
