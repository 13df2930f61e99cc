"""Systems known only by their products with vectors, solved by conjugate gradients."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arrays import Flags, Floats
from .system import Factor, System


def conjugate_gradients(
    times: Callable[[Floats], Floats], right: Floats, tolerance: float, radius: float = np.inf
) -> Floats:
    """Solve `times(x) = right`, or stop where the path leaves the ball of this radius (Steihaug and Toint).

    The path's length only grows, so the point at which it leaves is the best on it.
    """
    x, residual = np.zeros_like(right), right.copy()
    direction, square = residual.copy(), float(right @ right)
    goal = tolerance**2 * square
    for _ in range(3 * len(right) + 20):
        if not square > goal:
            break
        image = times(direction)
        curvature = float(direction @ image)
        onward = x + square / curvature * direction if curvature > 0 else None
        if onward is None or onward @ onward >= radius**2:
            return x + reach(x, direction, radius) * direction if radius < np.inf else x
        x, residual = onward, residual - square / curvature * image
        previous, square = square, float(residual @ residual)
        direction = residual + square / previous * direction
    return x


def reach(start: Floats, direction: Floats, radius: float) -> float:
    """The t >= 0 at which |start + t direction| = radius, for a start inside."""
    a, b, room = (float(direction @ direction), float(start @ direction), max(radius**2 - float(start @ start), 0.0))
    root = np.sqrt(b * b + a * room)
    return float(room / (b + root) if b > 0 else (root - b) / a)


class IterativeFactor(Factor):
    def __init__(self, system: System, damping: Floats, held: Flags) -> None:
        self._system, self._damping = system, damping
        self._scale = np.where(held, 0, 1 / np.where(held, 1, np.hypot(system.norms, damping)))
        self.step, self.dropped = self.solve(-system.gradient), np.zeros_like(held)
        # All that this can tell of the conditioning is whether the iteration got there.
        left = (system.times(self.step) + damping**2 * self.step + system.gradient) * self._scale
        self.smallest_pivot = float(np.linalg.norm(left) <= 1e-8 * np.linalg.norm(system.gradient * self._scale))

    def solve(self, right: Floats) -> Floats:
        def times(scaled: Floats) -> Floats:
            vector = scaled * self._scale
            return (self._system.times(vector) + self._damping**2 * vector) * self._scale

        return conjugate_gradients(times, right * self._scale, 1e-10) * self._scale


class MatrixFreeSystem(System):
    is_matrix_free = True

    def __init__(self, gradient: Floats, norms: Floats, times: Callable[[Floats], Floats]) -> None:
        self.gradient, self.norms, self._times = gradient, norms, times

    def times(self, vector: Floats) -> Floats:
        return self._times(vector)

    def factor(self, damping: Floats | None = None, held: Flags | None = None, reveal: bool = False) -> Factor:
        damping = np.zeros_like(self.norms) if damping is None else damping
        return IterativeFactor(self, damping, np.zeros(len(damping), dtype=bool) if held is None else held)
