"""The standard errors at the point where a solver stands."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats
from ..linalg.rank import undetermined_columns, without_hidden_dependences
from ..linalg.system import CLEAR_PIVOT, GRAM_RANK_TOLERANCE, Factor, System
from .local_model import LocalModel
from .objective import Objective

_LARGEST_INFLATION = 1e8  # of a variance by the correlations; J^T J gives it only to this many epsilons


class Errors(NamedTuple):
    """For residuals of unit variance. Bounds are ignored, which can only enlarge the errors."""

    system: System
    factor: Factor
    variances: Floats  # infinite for the undetermined
    undetermined: Flags
    rank: int


def _revealing_factor(system: System) -> Factor:
    is_dead = system.norms == 0
    return system.factor(None, is_dead if is_dead.any() else None, reveal=True)


def _is_last_factor_good(objective: Objective, model: LocalModel) -> bool:
    return objective.form != "root" and model.held is None and model.newton.smallest_pivot > CLEAR_PIVOT


def _has_lost_digits(system: System, factor: Factor, variances: Floats) -> bool:
    return bool(factor.dropped.any()) or not (variances * system.norms**2 < _LARGEST_INFLATION).all()


@np.errstate(all="ignore")
def find_errors(objective: Objective, model: LocalModel) -> Errors:
    if model.system.is_matrix_free:
        system = objective.at(model.point.x).system
        factor = _revealing_factor(system)
    else:
        system = model.system
        factor = model.newton if _is_last_factor_good(objective, model) else _revealing_factor(system)
    variances = factor.variances()

    if objective.form != "root" and _has_lost_digits(system, factor, variances):
        if objective.sharper_form == "root":
            objective.form = "root"
            system = objective.at(model.point.x).system
            factor = _revealing_factor(system)
        else:
            factor = without_hidden_dependences(system, factor, max(GRAM_RANK_TOLERANCE, objective.slope_accuracy))
        variances = factor.variances()

    undetermined = undetermined_columns(system, factor, objective.slope_accuracy) | ~np.isfinite(variances)
    if model.lost is not None:
        undetermined |= model.lost
    rank = len(variances) - int(np.count_nonzero((system.norms == 0) | factor.dropped))
    return Errors(system, factor, np.where(undetermined, np.inf, variances), undetermined, rank)
