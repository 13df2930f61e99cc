"""Values for the linear parameters that have no start, where the fit's own cost cannot lead to them.

They stand at arbitrary values until they are solved for. Counts, and a noise such as the root of the model, have no
cost there if the model is negative. Distances in x say nothing while the curve is far from all points.
Plain least squares has neither trouble.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Floats
from ..passes.prepared_problem import PreparedProblem
from ..passes.session import Session
from ..problem.dataset import Dataset
from ..problem.dataset_table import examples_of
from ..solvers.bounds import Box
from ..solvers.projection import LinearParameters
from ..solvers.settings import Settings
from ..solvers.trust_region import TrustRegion

_SETTINGS = Settings(max_iter=1)  # which is the solve


def _flattened(dataset: Dataset) -> Dataset:
    """Halfway to its mean, so that a curve through the lowest counts does not dip below zero."""
    return Dataset(dataset.x, (dataset.y + dataset.y.mean()) / 2, name=dataset.name)


def can_find_linear_start(problem: PreparedProblem) -> bool:
    is_plain = not (problem.loss == "poisson" or problem.noises or problem.has_sigma_x)
    if is_plain or not problem.layout.lacks_start.any():
        return False
    return not any(dataset.is_lazy for dataset in examples_of(problem.datasets))


def linear_start(problem: PreparedProblem, start: Floats, linear: LinearParameters) -> Floats:
    """`start`, with the values that the user has left open taken from plain least squares."""
    plain = problem.as_least_squares(list(map(_flattened, problem.datasets)))
    objective = Session(plain, _SETTINGS, threads=1).objective(1.0)
    is_open = problem.layout.lacks_start[problem.free_slots]
    box = Box(np.where(is_open, objective.lower, start), np.where(is_open, objective.upper, start))
    solver = TrustRegion(objective, start, _SETTINGS, box, linear=linear)
    solver.run()
    return solver.state.x
