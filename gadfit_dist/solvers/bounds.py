"""Bounds: an active set for the parameters that press against one, and projection for steps that cross one."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arrays import EPSILON, Flags, Floats
from .local_model import LocalModel
from .objective import Point
from .steps import Step

_UNRESOLVED = 16 * EPSILON  # of the cost: a gain below this is lost in its rounding
_MOST_HOLDINGS = 5  # rounds in which further parameters are held because the step would take them outside
_LONGEST_PINNED = 2  # times the step, so that the step with pinned parameters keeps roughly to the trust region

Proposer = Callable[[LocalModel], Step]


class Box:
    def __init__(self, lower: Floats, upper: Floats) -> None:
        self.lower = lower
        self.upper = upper
        self.is_open = not (np.isfinite(lower).any() or np.isfinite(upper).any())

    def clip(self, x: Floats) -> Floats:
        return x if self.is_open else np.minimum(np.maximum(x, self.lower), self.upper)

    def contains(self, x: Floats) -> bool:
        return self.is_open or bool((self.clip(x) == x).all())

    def touches(self, x: Floats) -> Flags:
        touching: Flags = (x == self.lower) | (x == self.upper)
        return touching

    def pressing(self, point: Point) -> Flags:
        """The parameters that would descend through a bound, and have nothing left to gain on the way to it."""
        gradient = point.system.gradient
        room = np.where(gradient > 0, point.x - self.lower, self.upper - point.x)
        gain = room * np.where(gradient == 0, np.nan, abs(gradient))  # without a slope, nothing presses
        return np.asarray((gain <= _UNRESOLVED * point.cost) | (self.lower == self.upper))

    def feasible_step(self, model: LocalModel, propose: Proposer) -> tuple[Step, Floats]:
        """A step, and the point within the bounds that it leads to."""
        x = model.point.x
        step = propose(model)
        if self.is_open:
            return step, x + step.velocity
        for _ in range(_MOST_HOLDINGS):
            leaving = ((x == self.lower) & (step.velocity < 0)) | ((x == self.upper) & (step.velocity > 0))
            if not leaving.any():
                break
            model = model.holding(leaving)
            if not model.gradient.any():
                break
            step = propose(model)
        if self.contains(x + step.velocity):
            return step, x + step.velocity
        best = max(self._ways_to_stay_inside(model, step), key=lambda candidate: model.reduction(candidate - x))
        return Step(best - x, step.damping, None, step.is_full), best

    def _ways_to_stay_inside(self, model: LocalModel, step: Step) -> list[Floats]:
        """Project; stop at the first bound; or pin those that cross and solve again for the rest."""
        x = model.point.x
        projected = self.clip(x + step.velocity)
        crossing = projected != x + step.velocity
        fractions = np.where(crossing, (projected - x) / step.velocity, np.inf)
        shortened = np.where(fractions == fractions.min(), projected, self.clip(x + fractions.min() * step.velocity))
        if model.system.is_matrix_free:
            return [projected, shortened]

        pinned = np.where(crossing, projected - x, 0)
        factor = model.holding(crossing).factor(step.damping if step.factor else 0.0)
        rest = factor.solve(-model.system.gradient - model.system.times(pinned))
        if not model.length(pinned + rest) <= _LONGEST_PINNED * model.length(step.velocity):
            return [projected, shortened]
        return [projected, shortened, np.where(crossing, projected, self.clip(x + rest))]
