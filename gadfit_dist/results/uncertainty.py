"""The covariance of a fit's values, in the form that stays small for many datasets."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..arrays import Flags, Floats, Indices
from ..errors import InputError
from ..linalg.covariance import Covariance
from ..passes.prepared_problem import PreparedProblem
from ..passes.session import Session
from ..solvers.local_model import LocalModel
from ..solvers.settings import Settings
from ..solvers.standard_errors import Errors, find_errors

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_LARGEST_MATRIX = 30_000  # rows: 7 GB
_CANCELLATION = 1e-5  # terms that cancel to this fraction of their size cancel exactly, but for rounding
_SLOPE_MARGIN = 30  # times the accuracy of the slopes: what their errors may add up to
_REFINEMENTS = 2  # the second removes the rounding of the first


def local_errors(problem: PreparedProblem, values: Floats) -> Errors:
    """Computed anew in this process, for a fit whose own were spread over the workers or not saved."""
    objective = Session(problem, Settings()).objective(values[problem.places.threshold])
    point = objective.at(values[problem.free_slots])
    return find_errors(objective, LocalModel(point, point.system.norms, point.system.norms == 0))


class TradeOff(NamedTuple):
    """A direction among the values along which the model stays the same at the data.

    It is a random mixture of all such directions. So whatever changes along any of them changes along this one.
    """

    direction: Floats
    slack: Floats  # how much of each entry may be error


def find_trade_off(problem: PreparedProblem, errors: Errors) -> TradeOff | None:
    """None if the Jacobian has full rank, but for columns of zeros."""
    system, factor = errors.system, errors.factor
    if not factor.dropped.any():
        return None
    units = 1 / np.where(system.norms == 0, np.inf, system.norms)
    direction = factor.dropped * units * np.random.default_rng(0).uniform(1, 2, len(units))
    for _ in range(_REFINEMENTS):  # the columns that were kept make up for the dropped ones
        direction -= factor.solve(system.times(direction))
    direction *= errors.undetermined
    slope_accuracy = max(term.choice.engine.slope_accuracy for term in problem.terms)
    trade_off = TradeOff(np.zeros(problem.places.parameters), np.zeros(problem.places.parameters))
    trade_off.direction[problem.free_slots] = direction
    trade_off.slack[problem.free_slots] = _CANCELLATION * abs(direction) + _SLOPE_MARGIN * slope_accuracy * units
    return trade_off


@dataclass
class Uncertainty:
    """The flags are over the parameters' values. A *dead* value has no effect on the model at the data."""

    slots: Indices  # of the columns
    compute: Callable[[], Covariance]  # for residuals of unit variance
    variance: float  # the factor from that to the covariance
    undetermined: Flags
    dead: Flags
    estimate_condition: float | Callable[[], float]
    trade_off: TradeOff | Callable[[], TradeOff | None] | None = None

    @cached_property
    def unit(self) -> Covariance:
        with np.errstate(all="ignore"):
            return self.compute()

    @cached_property
    def condition(self) -> float:
        with np.errstate(all="ignore"):
            return self.estimate_condition() if callable(self.estimate_condition) else self.estimate_condition

    def known_trade_off(self) -> TradeOff | None:
        if callable(self.trade_off):
            self.trade_off = self.trade_off()
        return self.trade_off

    def matrix(self, slots: Indices) -> Floats:
        """The covariance of some free values."""
        if len(slots) > _LARGEST_MATRIX:
            raise InputError(
                f"The covariance of {len(slots)} values is too large to form. Name the parameters that you need."
            )
        column_of = np.zeros(len(self.dead), dtype=np.int64)
        column_of[self.slots] = np.arange(len(self.slots))
        matrix = self.unit.select(column_of[slots]) * self.variance
        unknown = np.flatnonzero(self.undetermined[slots])
        matrix[unknown] = np.nan
        matrix[:, unknown] = np.nan
        matrix[unknown, unknown] = np.inf
        return matrix

    def leverages(self, jacobian: csr_array) -> Floats:
        """For each row of the weighted Jacobian, the share of that point's noise which the fit absorbs."""
        return np.clip(self.unit.of_rows(jacobian[:, self.slots]), 0, 1)

    def of_rows(self, rows: csr_array, is_model: bool = False) -> Floats:
        """The variance of quantities whose derivatives with respect to all values are a sparse matrix's rows.

        Where parameters trade off against each other, a quantity that the trade leaves alone is still determined.
        A value that the model hardly depends on any more leaves the model determined, but nothing else.
        """
        rows = rows[:, : len(self.dead)]
        is_unknown = self.dead if is_model else self.undetermined
        is_infinite = np.zeros(rows.shape[0], dtype=bool)
        if (trade_off := self.known_trade_off()) is not None:
            is_unknown = is_unknown & (trade_off.direction == 0)
            is_infinite = abs(rows @ trade_off.direction) > abs(rows) @ trade_off.slack
        is_infinite |= abs(rows) @ is_unknown.astype(float) > 0
        variances = np.maximum(self.unit.of_rows(rows[:, self.slots]), 0) * self.variance
        return np.where(is_infinite, np.inf, variances)

    def __getstate__(self) -> dict[str, object]:
        trade_off = self.known_trade_off()
        computed = {"unit": self.unit, "compute": None, "estimate_condition": self.condition, "trade_off": trade_off}
        return {**vars(self), **computed}
