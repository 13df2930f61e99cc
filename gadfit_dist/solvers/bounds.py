"""Bounds: an active set for the parameters that press against one, and projection for steps that cross one."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arrays import EPSILON, Flags, Floats
from .local_model import LocalModel
from .objective import Point
from .steps import Step


class Box:
    def __init__(self, lower: Floats, upper: Floats) -> None:
        self.lower, self.upper = lower, upper
        self.is_open = not (np.isfinite(lower).any() or np.isfinite(upper).any())

    def clip(self, x: Floats) -> Floats:
        return x if self.is_open else np.minimum(np.maximum(x, self.lower), self.upper)

    def touches(self, x: Floats) -> Flags:
        touching: Flags = (x == self.lower) | (x == self.upper)
        return touching

    def pressing(self, point: Point) -> Flags:
        """The parameters that would descend through a bound, and have nothing left to gain on the way to it."""
        gradient = point.system.gradient
        room = np.where(gradient > 0, point.x - self.lower, self.upper - point.x)
        return np.asarray(
            ((room * abs(gradient) <= 16 * EPSILON * point.cost) & (gradient != 0)) | (self.lower == self.upper)
        )

    def feasible_step(self, model: LocalModel, propose: Callable[[LocalModel], Step]) -> tuple[Step, Floats]:
        """A step, and the point within the bounds that it leads to."""
        x, step = model.point.x, propose(model)
        if self.is_open:
            return step, x + step.velocity
        for _ in range(5):
            leaving = ((x == self.lower) & (step.velocity < 0)) | ((x == self.upper) & (step.velocity > 0))
            if not leaving.any():
                break
            model = model.holding(leaving)
            if not model.gradient.any():
                break
            step = propose(model)
        wanted = x + step.velocity
        projected = self.clip(wanted)
        crossing = projected != wanted
        if not crossing.any():
            return step, wanted
        # Three ways to stay inside: project; stop at the first bound; or pin those that cross and solve again.
        fractions = np.where(crossing, (projected - x) / step.velocity, np.inf)
        shortened = np.where(fractions == fractions.min(), projected, self.clip(x + fractions.min() * step.velocity))
        candidates = [projected, shortened]
        if not model.system.is_matrix_free:
            pinned = np.where(crossing, projected - x, 0)
            damping = step.damping if step.factor else 0.0
            rest = model.holding(crossing).factor(damping).solve(-model.system.gradient - model.system.times(pinned))
            if model.length(pinned + rest) <= 2 * model.length(step.velocity):
                candidates.append(np.where(crossing, projected, self.clip(x + rest)))
        best = max(candidates, key=lambda candidate: model.reduction(candidate - x))
        return Step(best - x, step.damping, None, step.is_full), best
