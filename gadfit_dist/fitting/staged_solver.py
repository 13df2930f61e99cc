"""Runs a fit's stages one after another, as if they were one minimisation."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property

import numpy as np

from ..arrays import Floats
from ..engines.traits import ROUNDING
from ..errors import InputError, ModelError
from ..passes.accuracy import tables_alone
from ..passes.linear_values import linear_columns
from ..passes.pointwise import fitted_values
from ..passes.prepared_problem import PreparedProblem
from ..passes.session import Session
from ..problem.dataset_table import examples_of, pieces_of
from ..problem.losses import ROBUST
from ..solvers.bounds import Box
from ..solvers.projection import Linear, LinearParameters
from ..solvers.settings import Settings
from ..solvers.state import State, Verdict
from ..solvers.trust_region import TrustRegion
from .linear_start import can_find_linear_start, linear_start
from .options import FitChoices
from .stages import Finished, Progress, plan_stages
from .starts import draw_as_version_1, start_points, vector_by_name

_RESCALINGS = 4  # times that a robust loss's threshold is estimated anew, each from a better fit
_FIRST_THRESHOLD = 100  # times the noise at the start: so wide that the first stage is plain least squares
_MAD_TO_DEVIATION = 1.4826  # a Gaussian's standard deviation over its median absolute deviation
_LEAST_NOISE = 1e-12  # of the largest y: residuals below this are rounding
_SMALLEST_SIGNAL = 1e-250  # of sum((y / sigma)^2): below it, the squares of small residuals underflow
_SAME_COST = 1e-11  # relative: the rounding by which two machines may differ on one model's cost
_SAME_IN_ANOTHER_RELEASE = 1e-3  # releases differ in how they integrate, and how closely they keep a tolerance
_ACCURACY_MARGIN = 100  # the rounding, as a multiple of the accuracy of a model with integrals or ODEs


class Plan:
    """The starts and stages of a fit. Making it checks the options, and needs no workers."""

    def __init__(self, problem: PreparedProblem, settings: Settings, choices: FitChoices) -> None:
        self._problem = problem
        self._wanted_starts = choices.starts
        self._seed = choices.seed
        self.starts = start_points(problem, choices.starts, choices.seed)
        self.is_of_further_start = False
        self.loss_scale = choices.loss_scale
        self.estimates_noise = _must_estimate_noise(problem, choices.loss_scale)
        self.phases = problem.layout.phase[problem.free_slots]
        self.stages = plan_stages(self.phases, len(self.starts), _RESCALINGS if self.estimates_noise else 0)
        self.scale_floor = _scale_floor(problem, settings)
        self._lacks_starts = bool(problem.layout.lacks_start.any())
        if self._lacks_starts:
            self.linear.find()  # which refuses those that are not linear

    @cached_property
    def _linear_columns(self) -> Linear:
        return linear_columns(self._problem)

    @property
    def linear(self) -> LinearParameters:
        return LinearParameters(lambda: self._linear_columns, self._lacks_starts)

    def use_version_1_starts(self) -> None:
        self.starts = start_points(self._problem, self._wanted_starts, self._seed, draw_as_version_1)

    def for_one_start(self, number: int, threshold: float) -> Plan:
        """That of a further start as a fit of its own, with the threshold that the first start has settled."""
        plan = copy.copy(self)
        plan.starts = [self.starts[number]]
        plan.is_of_further_start = True
        plan.loss_scale = threshold
        plan.estimates_noise = False
        plan.stages = plan_stages(self.phases, 1, 0)
        return plan


def _must_estimate_noise(problem: PreparedProblem, loss_scale: float | None) -> bool:
    """A robust loss needs to know what a large residual is."""
    if problem.loss not in ROBUST or loss_scale is not None:
        return False
    if all(dataset.sigma is not None for dataset in examples_of(problem.datasets)):
        return False
    if any(dataset.is_lazy or dataset.sigma is not None for dataset in examples_of(problem.datasets)):
        raise InputError(
            f"loss={problem.loss!r} needs to know the noise of these data: give sigma for all, or loss_scale."
        )
    return True


def _scale_floor(problem: PreparedProblem, settings: Settings) -> Floats | None:
    floor = settings.scale_floor
    if floor is None:
        return None
    by_name = floor if isinstance(floor, Mapping) else dict.fromkeys(problem.layout.slots, floor)
    squares = vector_by_name(problem, by_name, np.zeros(len(problem.start)), "scale_floor")
    if not (np.isfinite(squares) & (squares >= 0)).all():
        raise InputError("scale_floor must be finite and not negative.")
    return np.sqrt(squares)


class StagedSolver:
    """`solver` is the minimisation under way, and `progress` is all that a checkpoint needs besides its state."""

    def __init__(self, session: Session, plan: Plan) -> None:
        self._session = session
        self._problem = session.problem
        self._plan = plan
        self.is_finished = False
        self.progress = Progress(threshold=self._first_threshold())
        self.solver = self._solver_from(0)
        self.progress.first_cost = self.solver.state.history[0].chi2
        self._check_magnitude()

    def _first_threshold(self) -> float:
        if self._plan.estimates_noise:
            return _FIRST_THRESHOLD * self._noise(self._plan.starts[0])
        return self._plan.loss_scale or 1.0

    def _check_magnitude(self) -> None:
        if self.solver.model.point.signal < _SMALLEST_SIGNAL and self._problem.loss != "poisson":
            if any(dataset.y.any() for dataset in pieces_of(self._problem.datasets) if not dataset.is_lazy):
                raise InputError("y / sigma is so small that its square underflows. Give sigma, or use other units.")

    def _noise(self, x: Floats) -> float:
        """The residuals' standard deviation, from their median size, which outliers hardly move."""
        y = np.concatenate([dataset.as_real().y for dataset in pieces_of(self._problem.datasets)])
        economies = tables_alone(self._problem.chunks)  # these values only steer the fit, and so need no check
        sizes = abs(y - fitted_values(self._problem, self._problem.values_at(x), economies))
        noise = max(_MAD_TO_DEVIATION * float(np.median(sizes)), _LEAST_NOISE * float(abs(y).max()))
        return noise if 0 < noise < math.inf else 1.0

    def _solver_for(self, start: Floats | State) -> TrustRegion:
        stage = self._plan.stages[self.progress.stage]
        objective = self._session.objective(self.progress.threshold)
        box = None
        if stage.phase < self._plan.stages[-1].phase:
            is_held = self._plan.phases > stage.phase
            x = start.x if isinstance(start, State) else start
            box = Box(np.where(is_held, x, objective.lower), np.where(is_held, x, objective.upper))
        return TrustRegion(objective, start, self._session.settings, box, self._plan.scale_floor, self._plan.linear)

    def _solver_from(self, number: int) -> TrustRegion:
        """From one of the plan's starts."""
        start = self._plan.starts[number]
        if not can_find_linear_start(self._problem):
            return self._solver_for(start)
        is_further = number > 0 or self._plan.is_of_further_start
        if not (self._problem.has_sigma_x and is_further):  # the first has been through the ordinary fit
            with suppress(ModelError):  # if the open values are not the cause, it is raised again below
                return self._solver_for(start)
        return self._solver_for(linear_start(self._problem, start, self._plan.linear))

    def _cost_tolerance(self, allows_other_quadrature: bool) -> float:
        accuracy = self.solver.objective.accuracy
        is_loose = allows_other_quadrature and accuracy > ROUNDING
        return max(_SAME_IN_ANOTHER_RELEASE if is_loose else _SAME_COST, _ACCURACY_MARGIN * accuracy)

    def resume(self, progress: Progress, state: State, allows_other_quadrature: bool = False) -> bool:
        """Go on from a checkpoint. False if its costs, at the start and at its last point, are not this model's."""
        tolerance = self._cost_tolerance(allows_other_quadrature)
        if not math.isclose(progress.first_cost, self.progress.first_cost, rel_tol=tolerance):
            return False
        self.progress = progress
        if progress.has_version_1_starts:
            self._plan.use_version_1_starts()
        self.solver = self._solver_for(state)
        model = self.solver.model
        return abs(model.point.cost - state.history[-1].chi2) <= model.cost_noise(
            self._cost_tolerance(allows_other_quadrature)
        )

    def iterate(self, begins_starts: bool = True) -> bool:
        """Take one iteration, of whichever stage is due. False once all have ended.

        Unless it `begins_starts`, also False when the start under way has ended. The caller then runs `waiting_starts`.
        """
        while not self.is_finished:
            if not self._has_start_ended() and self.solver.iterate():
                return True
            if self._has_start_ended() or not self._continue_start():
                self._end_start()
                if not self.waiting_starts:
                    self.is_finished = True
                elif begins_starts:
                    self._begin_next_start()
                else:
                    break
        return False

    @property
    def waiting_starts(self) -> range:
        return range(len(self.progress.outcomes), len(self._plan.starts))

    def _has_start_ended(self) -> bool:
        return len(self.progress.outcomes) > self._plan.stages[self.progress.stage].start

    def _end_start(self) -> None:
        if not self._has_start_ended():
            assert self.solver.verdict is not None
            self._record(self.solver.verdict)

    def _continue_start(self) -> bool:
        """Go on to this start's next stage, if it has one."""
        stages = self._plan.stages
        following = self.progress.stage + 1
        if following == len(stages) or stages[following].start != stages[self.progress.stage].start:
            return False
        reached = self.solver.state
        self.progress.stage += 1
        if self._plan.stages[self.progress.stage].rescales:
            self.progress.threshold = self._noise(reached.x)
        self.solver = self._solver_for(reached.x)
        self.solver.continue_counts(reached)
        return True

    def _begin_next_start(self) -> None:
        number = self.waiting_starts[0]
        self.progress.stage = [stage.start for stage in self._plan.stages].index(number)
        try:
            self.solver = self._solver_from(number)
        except ModelError:  # a drawn start may lie where the model is not defined
            self.progress.consider(None)

    def _record(self, verdict: Verdict) -> None:
        self.progress.consider(Finished(self.solver.state, verdict, self.solver.model.point.cost))

    def stop(self, reason: str) -> None:
        if not self._has_start_ended():
            self.solver.settle()
            self._record(Verdict("stopped", f"Stopped before convergence, because {reason}."))
        self.is_finished = True

    def best(self) -> tuple[TrustRegion, Verdict]:
        """A solver that stands at the lowest point that any start reached, and the verdict on that point."""
        best = self.progress.best
        assert best is not None
        if best.state is self.solver.state:
            return self.solver, best.verdict
        objective = self._session.objective(self.progress.threshold)
        return TrustRegion(objective, best.state, self._session.settings), best.verdict
