"""The covariance of a fit's values, in the form that stays small for many datasets."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Flags, Floats, Indices
from ..errors import InputError
from ..linalg.covariance import Covariance
from ..passes.problem import Problem
from ..passes.session import Session
from ..solvers.local_model import LocalModel
from ..solvers.settings import Settings
from ..solvers.standard_errors import find_errors

_LARGEST_MATRIX = 30_000  # rows: 7 GB


def local_covariance(problem: Problem, values: Floats) -> Covariance:
    """Computed anew in this process, for a fit whose own was spread over the workers."""
    objective = Session(problem, Settings()).objective(values[-1])
    point = objective.at(values[problem.free_slots])
    return find_errors(objective, LocalModel(point, point.system.norms, point.system.norms == 0)).factor.covariance()


@dataclass
class Uncertainty:
    """The flags are over all values. A *dead* value has no effect on the model at the data."""

    slots: Indices  # of the columns
    compute: Callable[[], Covariance]  # for residuals of unit variance
    variance: float  # of a weighted residual
    undetermined: Flags
    dead: Flags
    estimate_condition: float | Callable[[], float]

    @cached_property
    def unit(self) -> Covariance:
        with np.errstate(all="ignore"):
            return self.compute()

    @property
    def condition(self) -> float:
        with np.errstate(all="ignore"):
            return self.estimate_condition() if callable(self.estimate_condition) else self.estimate_condition

    def matrix(self, slots: Indices) -> Floats:
        """The covariance of some free values."""
        if len(slots) > _LARGEST_MATRIX:
            raise InputError(
                f"The covariance of {len(slots)} values is too large to form. Name the parameters that you need."
            )
        column_of = np.zeros(len(self.dead), dtype=np.int64)
        column_of[self.slots] = np.arange(len(self.slots))
        matrix, unknown = (self.unit.select(column_of[slots]) * self.variance, np.flatnonzero(self.undetermined[slots]))
        matrix[unknown], matrix[:, unknown] = np.nan, np.nan
        matrix[unknown, unknown] = np.inf
        return matrix

    def of_rows(self, rows: Any, is_model: bool = False) -> Floats:
        """The variance of quantities whose derivatives with respect to all values are a sparse matrix's rows.

        Where parameters trade off against each other, the model itself is still determined; anything else may not be.
        """
        unknown = np.flatnonzero(self.dead if is_model else self.undetermined)
        variances = np.maximum(self.unit.of_rows(rows[:, self.slots]), 0) * self.variance
        return np.where(abs(rows[:, unknown]).sum(axis=1) > 0, np.inf, variances)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "unit": self.unit, "compute": None, "estimate_condition": self.condition}
