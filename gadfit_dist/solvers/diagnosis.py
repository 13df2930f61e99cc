"""Tell a minimum from a plateau, a parameter running off, or a search that has merely stalled.

Where the Jacobian cannot tell, because a column or a direction of it has vanished, the cost itself is probed.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from ..arrays import Flags, Floats
from ..linalg.rank import undetermined_columns
from .bounds import Box
from .local_model import LocalModel
from .objective import Objective, Point
from .state import State, Verdict

_RUNAWAY_GROWTH = 100.0
_MOST_PROBED = 6
_NUDGES = [sign * 10.0**power for power in (0, -2, -4, -7, -10, -14, 2, 4, 7) for sign in (1, -1)]
_FACTORS = (0.5, 2.0, 0.1, 10.0, 1e-2, 1e2, 1e-4, 1e4, 1e-8, 1e8, 0.0, -1.0)


class Diagnosis:
    def __init__(
        self, objective: Objective, box: Box, state: State, model: LocalModel, evaluate: Callable[[Floats], Point]
    ) -> None:
        self._objective, self._box, self._state, self._model, self._evaluate = (objective, box, state, model, evaluate)
        self._x, self._cost = model.point.x, model.point.cost
        self._noise = model.cost_noise(objective.accuracy)
        self._is_dead = (model.system.norms == 0) & (box.lower < box.upper)

    def _names(self, flags: Flags) -> str:
        columns = np.flatnonzero(flags)
        more = f" and {len(columns) - 5} more" if len(columns) > 5 else ""
        return ", ".join(self._objective.label(column) for column in columns[:5]) + more

    def _subsets(self, flags: Flags) -> Iterator[Flags]:
        """The first few alone, and all together: a product of two zeros moves only if both do."""
        columns = np.flatnonzero(flags)
        for column in columns[:_MOST_PROBED]:
            yield np.arange(len(flags)) == column
        if len(columns) > 1:
            yield flags

    def escape(self) -> Floats | None:
        """A lower point, if a parameter at zero or on a bound has no slope only because it sits on a saddle."""
        stuck = self._is_dead & ((self._x == 0) | self._box.touches(self._x))
        for subset in self._subsets(stuck):
            size = np.where(self._x == 0, 1, abs(self._x)) * subset
            flipped = np.where(np.arange(len(size)) == np.argmax(subset), -size, size)
            moves = [nudge * way for way in ([size, flipped] if subset.sum() > 1 else [size]) for nudge in _NUDGES]
            points = [self._evaluate(x) for move in moves if ((x := self._box.clip(self._x + move)) != self._x).any()]
            lower = [point for point in points if point.cost < self._cost - self._noise]
            if lower and (best := min(lower, key=lambda point: point.cost)).has_finite_slopes:
                return best.x
        return None

    def _plateau(self, flags: Flags) -> Verdict:
        return Verdict(
            "plateau",
            f"The fit is on a plateau: here the model does not respond to {self._names(flags)}. "
            "Start where the model overlaps the data; plotting it at the start values helps.",
        )

    def _runaway(self, flags: Flags) -> Verdict:
        return Verdict(
            "runaway",
            f"No minimum was found: {self._names(flags)} ran off towards infinity. Try other start values, "
            "give bounds, or fix or remove what the data does not call for.",
        )

    def _has_grown(self) -> Flags:
        origin = abs(self._state.origin)
        return np.asarray((origin > 0) & (abs(self._x) > _RUNAWAY_GROWTH * origin) & ~self._box.touches(self._x))

    def _matters_elsewhere(self, subset: Flags) -> bool:
        for factor in _FACTORS:
            cost = self._evaluate(self._box.clip(np.where(subset, self._x * factor, self._x))).cost
            if abs(cost - self._cost) > 10 * self._noise:
                return True
        return False

    def objection(self) -> Verdict | None:
        """What speaks against calling a stationary point a minimum."""
        model, grown = self._model, self._has_grown()
        if grown.any():
            doubtful = abs(model.newton.step) > 0.01 * abs(self._x)
            if self._state.was_determined:
                factor = model.system.factor(None, model.held, reveal=True)
                doubtful |= undetermined_columns(model.system, factor, self._objective.slope_accuracy)
            if (grown & doubtful).any():
                return self._runaway(grown & doubtful)
        if not self._is_dead.any():
            return None
        if self._is_dead.sum() == (self._box.lower < self._box.upper).sum() and self._cost > 0 and self._x.any():
            return self._plateau(self._is_dead)
        # A parameter that matters nowhere is merely undetermined; one that matters elsewhere is on a plateau.
        for subset in self._subsets(self._is_dead & (self._x != 0) & ~self._box.touches(self._x)):
            if self._matters_elsewhere(subset):
                return self._plateau(subset)
        return None

    def _profile_cost(self, x: Floats, leader: Flags) -> float:
        """The cost at x after the other parameters have adjusted, so that a curved valley is followed."""
        point = self._evaluate(self._box.clip(x))
        for _ in range(3):
            if not (point.cost > self._cost + self._noise and point.has_finite_slopes):
                break
            held = leader | (point.system.norms == 0) | self._box.touches(point.x)
            step = point.system.factor(1e-5 * self._model.scale, held).step
            adjusted = self._evaluate(self._box.clip(point.x + step))
            if not adjusted.cost < point.cost:
                break
            point = adjusted
        return point.cost

    def _rises(self, direction: Floats, leader: Flags) -> bool | None:
        """Whether the cost rises along a direction (True), falls (False) or stays level (None)."""
        for distance in (1e-3, 1e-2, 1e-1, 0.5):
            cost = self._profile_cost(self._x + distance * direction, leader)
            if cost > self._cost + 100 * self._noise:
                return True
            if not cost >= self._cost - 100 * self._noise:
                return False
        return None

    def stall(self) -> Verdict:
        """No step lowers the cost, though the linear model says that one should.

        That happens at a true minimum where the Jacobian is singular and the curvature lies in the residuals.
        """
        model, step = self._model, self._model.newton.step
        size = np.maximum(abs(self._x), np.minimum(abs(self._state.origin), math.sqrt(self._cost) / model.scale))
        change = abs(step) / np.where(size == 0, 1, size)
        leader = np.arange(len(step)) == np.argmax(change)
        outward = self._has_grown() & (change > 1) & (step * self._x > 0)
        if outward.any():
            return self._runaway(outward)
        is_stationary = np.max(abs(model.gradient) / model.scale) <= 1e-4 * math.sqrt(self._cost)
        if np.isfinite(change.max()) and change.max() > 0.1:
            ahead, behind = (self._rises(sign * step / change.max(), leader) for sign in (1, -1))
            if ahead and behind and is_stationary:
                return self.objection() or Verdict(
                    "converged", "Converged: the cost rises on all sides of a singular minimum."
                )
            if ahead is None or behind is None:
                return self._runaway(leader) if (leader & self._has_grown()).any() else self._plateau(leader)
        return Verdict(
            "stalled",
            "The search stalled: no step lowers chi2, though the slope says that one should (most for "
            f"{self._names(leader)}). "
            "Check the model for jumps, kinks or noise, tighten the tolerances of its integrals, or try other "
            "start values.",
        )
