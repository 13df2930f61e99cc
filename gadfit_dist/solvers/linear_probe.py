"""Which values enter a function linearly, found by calling it."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from ..arrays import Flags, Floats, Indices

_STRIDE = 0.2  # of a value's size, for a probe: enough to show a bend, and not so much as to leave the model's range
_LARGEST_BEND = 1e-7  # the second difference over the first, for a parameter to count as linear
_ERROR_MARGIN = 100  # times the model's accuracy: what a second difference may show of its errors


def probe_strides(start: Floats, lower: Floats, upper: Floats) -> Floats:
    """Towards the side with more room. They differ from each other, so that no two bends cancel."""
    above = upper - start
    below = start - lower
    sizes = np.minimum(_STRIDE * np.where(start == 0, 1, abs(start)), np.maximum(above, below) / 2)
    return np.where(above >= below, sizes, -sizes) * np.linspace(1, 0.5, len(start))


@np.errstate(all="ignore")
def probe_linear(
    function: Callable[[Floats], Floats], start: Floats, strides: Floats, candidates: Iterable[Indices], accuracy: float
) -> Flags:
    """Add each candidate to those found so far, if the function is still straight along them all."""
    is_linear = np.zeros(len(start), dtype=bool)
    first = last = function(start)
    for candidate in candidates:
        moved = is_linear.copy()
        moved[candidate] = True
        second = function(start + strides * moved)
        third = function(start + 2 * strides * moved)
        error = _ERROR_MARGIN * accuracy * np.max(abs(third) + abs(first))
        effect = np.max(abs(third - last))
        is_straight = np.max(abs(third - 2 * second + first)) <= _LARGEST_BEND * effect + error
        if is_straight and effect > _ERROR_MARGIN * error:
            is_linear = moved
            last = third
    return is_linear
