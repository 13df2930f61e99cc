"""A start for a fit with errors in x: the ordinary fit, which takes x as exact.

A steep curve lies near every point, so orthogonal distances have false minima that vertical ones lack. Even a straight
line has one, with the wrong sign of its slope.
"""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Floats
from ..errors import ModelError
from ..passes.session import Session
from ..problem.dataset import Dataset
from ..solvers.bounds import Box
from ..solvers.settings import Settings
from ..solvers.trust_region import TrustRegion
from .staged_solver import Plan

if TYPE_CHECKING:
    from distributed import Client

_SETTINGS = Settings(max_iter=30, ftol=1e-3)  # it only has to find the valley
_CLEARLY_WORSE = 4  # times the ordinary chi2: a start that far off is not worth comparing by distances


def _with_exact_x(dataset: Dataset) -> Dataset:
    exact = copy.copy(dataset)
    exact.sigma_x = None
    return exact


def better_start(session: Session, plan: Plan, client: Client | None, threads: int | None) -> Floats:
    """The plan's first start, or the ordinary fit from there if that is better."""
    problem, given = session.problem, plan.starts[0]
    threshold = plan.loss_scale or 1.0
    ordinary = Session(problem.with_datasets(list(map(_with_exact_x, problem.datasets))), _SETTINGS, client, threads)
    try:
        objective = ordinary.objective(threshold)
        is_held = plan.phases > plan.stages[0].phase
        box = Box(np.where(is_held, given, objective.lower), np.where(is_held, given, objective.upper))
        solver = TrustRegion(objective, given, _SETTINGS, box, linear=plan.linear)
        verdict = solver.run()
    except ModelError:  # the fit itself will meet this, and say so
        return given
    finally:
        ordinary.close()
    if verdict.status not in ("converged", "max_iter"):  # it has gone astray
        return given
    if solver.state.history[0].chi2 > _CLEARLY_WORSE * solver.model.point.cost:
        return solver.state.x
    objective = session.objective(threshold)
    return solver.state.x if objective.at(solver.state.x).cost < objective.at(given).cost else given
