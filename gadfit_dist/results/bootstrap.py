"""Errors that assume little about the noise: fit simulated repeats of the data."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Flags, Floats
from ..errors import InputError, ModelError, require_choice, warn
from ..passes.prepared_problem import PreparedProblem
from ..passes.session import Session
from ..solvers.settings import Settings
from ..solvers.standard_errors import find_errors
from ..solvers.trust_region import TrustRegion
from .levels import ONE_SIGMA
from .redraws import Pairs, Parametric, PoissonRedraw, Redraw, ResidualRedraw
from .samples import central_interval, deviations, samples_by_name
from .spreading import run_jobs
from .summary import Summary, Value

if TYPE_CHECKING:
    from distributed import Client

METHODS = ("residuals", "pairs", "parametric")


@dataclass
class Bootstrap:
    """The fits of a bootstrap, from `result.bootstrap`.

    Attributes
    ----------
    samples : dict
        For each name, its value in each fit that converged, along the first axis.
    failed : int
        How many fits are left out.
    stderr : dict
        For each name, the standard deviation of its samples. It is infinite for what the data does not determine.
    """

    samples: dict[str, Floats]
    failed: int
    _undetermined: dict[str, Flags]

    @property
    def stderr(self) -> dict[str, Value]:
        return {
            name: np.where(self._undetermined[name], np.inf, deviation)[()]
            for name, deviation in deviations(self.samples).items()
        }

    def interval(self, name: str, level: float = ONE_SIGMA) -> tuple[Value, Value]:
        """The central interval that holds the share `level` of the samples of `name`."""
        low, high = central_interval(self.samples, name, level)
        is_open = self._undetermined[name]
        return np.where(is_open, -np.inf, low)[()], np.where(is_open, np.inf, high)[()]


@dataclass
class _Refit:
    problem: PreparedProblem
    values: Floats
    undetermined: Flags  # over the columns
    redraw: Redraw
    seed: int

    def __call__(self, sample: int, threads: int | None) -> Floats | None:
        """Each sample has its own random stream, so it does not matter who draws it."""
        generator = np.random.default_rng([self.seed, sample])
        problem = self.problem.with_datasets(self.redraw(generator))
        problem.redraw_priors(generator)
        objective = Session(problem, Settings(), threads=threads).objective(self.values[problem.places.threshold])
        try:
            solver = TrustRegion(objective, self.values[problem.free_slots], Settings())
        except ModelError:  # the redrawn points may lie where the model is not defined
            return None
        if not solver.run().converged:
            return None
        # A value that the drawn points do not determine would stay at its start, and look precise.
        if isinstance(self.redraw, Pairs):
            if (find_errors(objective, solver.model).undetermined & ~self.undetermined).any():
                return None
        return objective.values_at(solver.state.x)


def _choose_redraw(result: Summary, problem: PreparedProblem, method: str) -> Redraw:
    if method == "pairs":
        if problem.engine == "finite-difference" or any(dataset.is_correlated for dataset in problem.datasets):
            raise InputError("method='pairs' needs points that are independent of each other. Use method='residuals'.")
        return Pairs(result)
    if result.loss == "poisson":
        return PoissonRedraw(result)
    return ResidualRedraw(result) if method == "residuals" else Parametric(result)


def bootstrap(result: Summary, count: int, method: str, seed: int, client: Client | None) -> Bootstrap:
    require_choice("method", method, METHODS)
    if result.dof <= 0:
        raise InputError("A bootstrap needs more points than free parameters.")
    if not isinstance(count, Integral) or count < 2:
        raise InputError(f"A bootstrap needs a whole number of samples, at least 2; not {count}.")
    if any(dataset.is_lazy for dataset in result.datasets):
        raise InputError("A bootstrap needs the data in memory.")
    problem = result._checked_problem()
    undetermined = result._uncertainty.undetermined[problem.free_slots]
    sent = problem if client is None else problem.for_workers()
    refit = _Refit(sent, result._curves.values, undetermined, _choose_redraw(result, problem, method), seed)
    fits = [values for values in run_jobs(refit, count, client, "bootstrap") if values is not None]
    failed = count - len(fits)
    if failed:
        warn(f"{failed} of {count} bootstrap fits did not converge and are left out, which may narrow the spread.")
    samples = samples_by_name(problem, np.reshape(fits, (len(fits), problem.places.size)))
    return Bootstrap(samples, failed, {name: np.isinf(error) for name, error in result.stderr.items()})
