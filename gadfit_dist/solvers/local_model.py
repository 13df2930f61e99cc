"""The linear model of the residuals at one point, over the parameters that may move."""

from __future__ import annotations

import math

import numpy as np

from ..arrays import EPSILON, Flags, Floats, dot, norm
from ..linalg.system import Factor
from .objective import Point

ROUNDING = 4 * EPSILON  # the relative error of a value that took a few operations
_SUM_ROUNDING = 8 * EPSILON  # that of a sum of squares


class LocalModel:
    """Steps are measured as |scale * step|. Parameters in `held` do not move; None means that all may.

    `lost` are the parameters that the search has given up, because the data does not determine them.
    """

    def __init__(self, point: Point, scale: Floats, held: Flags | None, lost: Flags | None = None) -> None:
        self.point = point
        self.system = point.system
        self.scale = scale
        self.held = held
        self.lost = lost
        self.gradient = self.system.gradient if held is None else np.where(held, 0, self.system.gradient)
        self._newton: Factor | None = None
        self._gain: float | None = None
        # The residuals are differences of numbers of at most this length: the data, and each parameter's part in
        # the model. It grows with a shift of origin, as rounding does. For any other error it is only a bound.
        effects = self.system.norms * point.x
        self.magnitude = math.sqrt(point.signal + dot(effects, effects))

    def holding(self, more: Flags) -> LocalModel:
        return LocalModel(self.point, self.scale, more if self.held is None else self.held | more, self.lost)

    @property
    def free(self) -> Flags:
        return np.ones(len(self.scale), dtype=bool) if self.held is None else ~self.held

    def length(self, step: Floats) -> float:
        return norm(self.scale * step)

    def reduction(self, step: Floats) -> float:
        """The decrease of the cost that the model predicts."""
        return -2 * dot(self.system.gradient, step) - self.system.square(step)

    def factor(self, damping: float) -> Factor:
        return self.system.factor(math.sqrt(damping) * self.scale, self.held) if damping else self.newton

    @property
    def newton(self) -> Factor:
        """The factorisation without damping, which gives the Gauss-Newton step."""
        if self._newton is None:
            self._newton = self.system.factor(None, self.held)
        return self._newton

    @property
    def gain(self) -> float:
        """The decrease that the model predicts for the Gauss-Newton step: all that is left to gain."""
        if self._gain is None:
            self._gain = abs(dot(self.gradient, self.newton.step))
        return self._gain

    @property
    def least_gain(self) -> float:
        """A lower bound on `gain` that needs no solve: the most that any one parameter could gain."""
        norms = self.system.norms
        return float(np.max((self.gradient / np.where(norms == 0, 1, norms)) ** 2, initial=0.0))

    def cost_noise(self, accuracy: float = ROUNDING) -> float:
        """How far the cost may be off, at most, if each residual's terms are off by this fraction."""
        error = accuracy * self.magnitude
        return error * (2 * math.sqrt(self.point.cost) + error) + _SUM_ROUNDING * self.point.cost
