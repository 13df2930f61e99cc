"""The standard errors at the point where a solver stands."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats
from ..linalg.rank import undetermined_columns
from ..linalg.system import Factor, System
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


@np.errstate(all="ignore")
def find_errors(objective: Objective, model: LocalModel) -> Errors:
    system = objective.at(model.point.x).system if model.system.is_matrix_free else model.system
    while True:
        is_dead = system.norms == 0
        is_reusable = (
            system is model.system
            and objective.form != "root"
            and model.held is None
            and model.newton.smallest_pivot > 1e-3
        )
        factor = model.newton if is_reusable else system.factor(None, is_dead if is_dead.any() else None, reveal=True)
        variances = factor.variances()
        is_sharp = not factor.dropped.any() and (variances * system.norms**2 < _LARGEST_INFLATION).all()
        if is_sharp or objective.sharper_form != "root":
            break
        objective.form = "root"
        system = objective.at(model.point.x).system
    undetermined = undetermined_columns(system, factor, objective.slope_accuracy) | ~np.isfinite(variances)
    rank = len(variances) - int(np.count_nonzero(is_dead | factor.dropped))
    return Errors(system, factor, np.where(undetermined, np.inf, variances), undetermined, rank)
