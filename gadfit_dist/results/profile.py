"""The interval within which the cost, minimised over all other parameters, stays below a given rise."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..arrays import Floats
from ..errors import ModelError, warn
from ..passes.pointwise import sums_by_dataset
from ..passes.session import Session
from ..problem.losses import ROBUST
from ..problem.robust import RobustSums
from ..solvers.bounds import Box
from ..solvers.settings import Settings
from ..solvers.trust_region import TrustRegion

_SETTINGS = Settings(max_iter=300)  # each fit starts from its neighbour, so one that needs more is lost
_FIRST_REACH = 1.2  # times the half-width for a parabola, so that the first try usually brackets the end
_MOST_DOUBLINGS = 40  # beyond 1e12 standard errors, the interval counts as open
_END_TOLERANCE = 1e-5  # of the bracket's length
_SIGNIFICANT_DROP = 1e-3  # of the rise: a cost this far below the fit's is a better minimum, and not rounding
_UNUSABLE = 1e3  # the excess where the model is not defined: far outside


class _Solved(NamedTuple):
    x: Floats
    excess: float


class Profile:
    """Of one column. `rise` is in the units of the variance of a weighted residual."""

    def __init__(self, session: Session, values: Floats, column: int, rise: float) -> None:
        problem = session.problem
        self._objective = session.objective(values[problem.places.threshold])
        self._column = column
        self._label = self._objective.label(column)
        best = self._objective.at(values[problem.free_slots])
        self._centre = float(best.x[column])
        self._cost = best.cost
        self._rise = rise
        if problem.loss in ROBUST:
            self._rise *= RobustSums.of(sums_by_dataset(problem, best.details).of_loss).flattening
        self._solved = {self._centre: _Solved(best.x, -1.0)}
        self._doubts: set[str] = set()

    def _nearest_start(self, value: float) -> Floats:
        """A fit far up the slope may lie in another valley, so it is no start."""
        near = [other for other, solved in self._solved.items() if solved.excess < 1]
        return self._solved[min(near, key=lambda other: abs(other - value))].x.copy()

    def _excess(self, value: float) -> float:
        """-1 at the minimum, 0 at the interval's end, and linear for a parabola."""
        if value in self._solved:
            return self._solved[value].excess
        x = self._nearest_start(value)
        lower, upper = self._objective.lower.copy(), self._objective.upper.copy()
        x[self._column] = lower[self._column] = upper[self._column] = value
        try:
            solver = TrustRegion(self._objective, x, _SETTINGS, Box(lower, upper))
        except ModelError:
            return _UNUSABLE
        if solver.run().status in ("max_iter", "stalled"):
            self._doubts.add("some of its fits did not converge")
        risen = (solver.model.point.cost - self._cost) / self._rise
        if risen < -_SIGNIFICANT_DROP:
            self._doubts.add(f"chi2 is lower at {self._label} = {value:.6g}, so start the fit again from there")
        self._solved[value] = _Solved(solver.state.x, math.sqrt(max(risen, 0)) - 1)
        return self._solved[value].excess

    def _end(self, step: float, bound: float) -> float:
        from scipy.optimize import brentq

        inner = self._centre
        for doubling in range(_MOST_DOUBLINGS):
            outer = self._centre + step * 2**doubling
            outer = min(outer, bound) if step > 0 else max(outer, bound)
            if self._excess(outer) >= 0:
                return float(brentq(self._excess, inner, outer, xtol=_END_TOLERANCE * abs(outer - inner)))
            if outer == bound:
                return bound
            inner = outer
        return math.copysign(math.inf, step)

    def interval(self, guess: float) -> tuple[float, float]:
        """`guess` is the half-width that is expected."""
        low = self._end(-_FIRST_REACH * guess, float(self._objective.lower[self._column]))
        high = self._end(_FIRST_REACH * guess, float(self._objective.upper[self._column]))
        if self._doubts:
            warn(f"The profile of {self._label} is in doubt: {min(self._doubts)}.")
        return low, high
