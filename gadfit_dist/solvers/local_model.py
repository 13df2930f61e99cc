"""The linear model of the residuals at one point, over the parameters that may move."""

from __future__ import annotations

import math

import numpy as np

from ..arrays import EPSILON, Flags, Floats
from ..linalg.system import Factor
from .objective import Point


class LocalModel:
    """Steps are measured as |scale * step|. Parameters in `held` do not move; None means that all may."""

    def __init__(self, point: Point, scale: Floats, held: Flags | None) -> None:
        self.point, self.system, self.scale, self.held = point, point.system, scale, held
        self.gradient = self.system.gradient if held is None else np.where(held, 0, self.system.gradient)
        self._newton: Factor | None = None
        self._gain: float | None = None
        effects = self.system.norms * point.x
        # The residuals are differences of numbers of this length: the data, and each parameter's part in the model.
        self.magnitude = math.sqrt(point.signal + effects.dot(effects))

    def holding(self, more: Flags) -> LocalModel:
        return LocalModel(self.point, self.scale, more if self.held is None else self.held | more)

    def length(self, step: Floats) -> float:
        scaled = self.scale * step
        return math.sqrt(scaled.dot(scaled))

    def reduction(self, step: Floats) -> float:
        """The decrease of the cost that the model predicts."""
        return -2 * float(self.system.gradient.dot(step)) - self.system.square(step)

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
            self._gain = abs(float(self.gradient.dot(self.newton.step)))
        return self._gain

    @property
    def least_gain(self) -> float:
        """A lower bound on `gain` that needs no solve: the most that any one parameter could gain."""
        norms = self.system.norms
        return float(np.max((self.gradient / np.where(norms == 0, 1, norms)) ** 2, initial=0.0))

    def cost_noise(self, accuracy: float = 4 * EPSILON) -> float:
        """How far the cost may be off if each residual's terms are off by this fraction."""
        error = accuracy * self.magnitude
        return error * (2 * math.sqrt(self.point.cost) + error) + 8 * EPSILON * self.point.cost
