"""Systems known only by their products with vectors, solved by conjugate gradients."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arrays import Flags, Floats, dot, norm
from .system import Factor, System

_TOLERANCE = 1e-10  # of the right-hand side, for a solve that stands in for a factorisation
_ARRIVED = 1e-8  # the same for the true residual, which rounding leaves larger than the one that is updated
# In exact arithmetic there is one iteration per unknown. Rounding calls for more.
_ITERATIONS_PER_UNKNOWN = 3
_SPARE_ITERATIONS = 20


def conjugate_gradients(
    times: Callable[[Floats], Floats], right: Floats, tolerance: float, radius: float = np.inf
) -> Floats:
    """Solve `times(x) = right`, or stop where the path leaves the ball of this radius (Steihaug and Toint).

    The path's length only grows, so the point at which it leaves is the best on it.
    """
    x = np.zeros_like(right)
    direction = residual = right
    square = dot(right, right)
    goal = tolerance**2 * square
    for _ in range(_ITERATIONS_PER_UNKNOWN * len(right) + _SPARE_ITERATIONS):
        if not square > goal:
            break
        image = times(direction)
        curvature = dot(direction, image)
        onward = x + square / curvature * direction if curvature > 0 else None
        if onward is None or dot(onward, onward) >= radius**2:
            return x + reach(x, direction, radius) * direction if radius < np.inf else x
        x = onward
        residual = residual - square / curvature * image
        previous = square
        square = dot(residual, residual)
        direction = residual + square / previous * direction
    return x


def reach(start: Floats, direction: Floats, radius: float) -> float:
    """The t >= 0 at which |start + t direction| = radius, for a start inside."""
    square = dot(direction, direction)
    overlap = dot(start, direction)
    room = max(radius**2 - dot(start, start), 0.0)
    root = np.sqrt(overlap * overlap + square * room)
    # Of the two forms of a quadratic's root, the one in which nothing cancels.
    return float(room / (overlap + root) if overlap > 0 else (root - overlap) / square)


class IterativeFactor(Factor):
    def __init__(self, system: System, damping: Floats, held: Flags) -> None:
        self._system = system
        self._damping = damping
        self._scale = np.where(held, 0, 1 / np.where(held, 1, np.hypot(system.norms, damping)))
        self.step = self.solve(-system.gradient)
        self.dropped = np.zeros_like(held)
        # All that this can tell of the conditioning is whether the iteration got there.
        left = (system.times(self.step) + damping**2 * self.step + system.gradient) * self._scale
        has_arrived = norm(left) <= _ARRIVED * norm(system.gradient * self._scale)
        self.smallest_pivot = 1.0 if has_arrived else 0.0

    def solve(self, right: Floats) -> Floats:
        def times(scaled: Floats) -> Floats:
            vector = scaled * self._scale
            return (self._system.times(vector) + self._damping**2 * vector) * self._scale

        return conjugate_gradients(times, right * self._scale, _TOLERANCE) * self._scale


class MatrixFreeSystem(System):
    is_matrix_free = True

    def __init__(self, gradient: Floats, norms: Floats, times: Callable[[Floats], Floats]) -> None:
        self.gradient = gradient
        self.norms = norms
        self._times = times

    def times(self, vector: Floats) -> Floats:
        return self._times(vector)

    def factor(self, damping: Floats | None = None, held: Flags | None = None, reveal: bool = False) -> Factor:
        damping = np.zeros_like(self.norms) if damping is None else damping
        return IterativeFactor(self, damping, np.zeros(len(damping), dtype=bool) if held is None else held)
