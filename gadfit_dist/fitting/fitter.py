"""`gd.fit`, and `gd.Fitter` for taking it one iteration at a time."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import fields
from functools import partial
from itertools import islice
from typing import Any, Self, Unpack

import numpy as np

from ..arrays import Floats
from ..bars import bars_shown
from ..errors import InputError, IntegrationError, ModelError, OdeError, warn
from ..execution.cluster import ClusterOptions
from ..execution.job_folder import job_folder
from ..execution.job_log import is_in_job, say
from ..passes.auditing import is_long_fit, replace_faulty_engines
from ..passes.fitted_noise import offset_of
from ..passes.prepared_problem import PreparedProblem
from ..passes.session import Session, fetch_through
from ..problem.inputs import Data, Models, Parameters, as_datasets
from ..problem.losses import ROBUST
from ..results.build import build_result
from ..results.omissions import warning_on_gaps
from ..results.recipe import PendingRecipe
from ..results.report import resource_lines
from ..results.result import FitResult
from ..solvers.settings import Settings
from ..solvers.state import Iteration, State
from .checkpoint import Checkpoint
from .options import FIT_HELP, PLACEMENT_HELP, SOLVER_HELP, FitChoices, FitOptions, lists_options
from .ordinary_start import better_start
from .progress import FitBar, FitState, Log
from .side_by_side import SideBySide
from .staged_solver import Plan, StagedSolver
from .stages import Progress

_CHOICES = tuple(field.name for field in fields(FitChoices))
# A checkpoint resumes only a fit with the same values of these, and of the solver's settings.
_IDENTIFYING_CHOICES = ("loss", "loss_scale", "derivatives", "starts", "seed")
_MOST_ON_DASHBOARD = 40  # shared values

_lists_fit_options = lists_options(
    FitOptions, FIT_HELP + SOLVER_HELP + PLACEMENT_HELP, FitChoices, Settings, ClusterOptions, Session
)


def _sort_options(options: Mapping[str, Any]) -> tuple[FitChoices, Settings, dict[str, Any]]:
    """The fit's own options, the solver's, and the cluster's."""
    rest = dict(options)
    choices = FitChoices(**{name: rest.pop(name) for name in _CHOICES if name in rest})
    placement = {name: rest.pop(name) for name in Session.OPTIONS if name in rest}
    settings = Settings.from_options(rest, (*_CHOICES, *Session.OPTIONS))
    if choices.loss_scale is not None and not (choices.loss in ROBUST and 0 < choices.loss_scale < math.inf):
        raise InputError(f"loss_scale must be positive, and goes with one of the losses {', '.join(ROBUST)}.")
    return choices, settings, placement


def _make_problem(
    model: Models, data: Data, params: Parameters, choices: FitChoices, settings: Settings
) -> PreparedProblem:
    return PreparedProblem(
        model,
        data,
        params,
        loss=choices.loss,
        derivatives=choices.derivatives,
        nan_policy=choices.nan_policy,
        dense=not choices.schur,
        allow_sparse=settings.linear_solver not in ("qr", "svd"),
        fetch=fetch_through(choices.client),
        tables=choices.tables,
        noise=choices.noise,
    )


def _open_checkpoint(problem: PreparedProblem, settings: Settings, choices: FitChoices) -> Checkpoint | None:
    """In a submitted job, each fit on the cluster has one."""
    path = choices.checkpoint or None
    if path is None and (choices.client is None or job_folder() is None):
        return None
    return Checkpoint(path, problem, settings, {name: getattr(choices, name) for name in _IDENTIFYING_CHOICES})


@_lists_fit_options
class Fitter:
    """A fit that is taken one iteration at a time. Iterating over it gives the state after each.

    Parameters
    ----------
    model, data, params
        As for `gd.fit`.
    **options

    Examples
    --------
    >>> x = np.linspace(0, 4, 30)
    >>> with gd.Fitter(lambda x, k: np.exp(-k * x), gd.Dataset(x, np.exp(-2 * x), 0.01), {"k": 1}) as fitter:
    ...     path = [state.values["k"] for state in fitter]
    ...     result = fitter.result()
    >>> round(path[-1], 4), result.converged
    (2.0, True)
    """

    def __init__(self, model: Models, data: Data, params: Parameters, **options: Unpack[FitOptions]) -> None:
        self._started = time.perf_counter()
        self._result: FitResult | None = None
        choices, settings, placement = _sort_options(options)
        self._choices = choices
        self._given_options = options
        with bars_shown(choices.progress):
            self._set_up(model, data, params, settings, placement)

    def _set_up(
        self, model: Models, data: Data, params: Parameters, settings: Settings, placement: Mapping[str, Any]
    ) -> None:
        choices = self._choices
        self._given_data = as_datasets(data)
        self._problem = problem = _make_problem(model, self._given_data, params, choices, settings)
        self._log = Log(choices.verbose, [name for name, slots in problem.layout.slots.items() if slots.is_local])
        self._plan = Plan(problem, settings, choices)
        self._bar = FitBar(len(self._plan.starts), has_other_output=self._log.is_on or choices.callback is not None)
        self._checkpoint = _open_checkpoint(problem, settings, choices)
        saved = self._checkpoint.load() if self._checkpoint else None
        if is_long_fit(problem):
            while replace_faulty_engines(problem, problem.start):
                pass

        # All that can be refused without workers has been. From here on there are workers to free.
        self._open_session = partial(Session, problem, settings, choices.client, choices.threads, **placement)
        self._session = self._open_session()
        try:
            if problem.has_sigma_x:
                self._plan.starts[0] = better_start(self._session, self._plan, choices.client, choices.threads)
            self._begin()
            if self._checkpoint and saved:
                self._resume(self._checkpoint, *saved)
            self._update_dashboard()
        except BaseException:
            self.close()
            raise
        self._setup_seconds = self._seconds() - self._session.pass_seconds

    def _begin(self) -> None:
        """A model that cannot be used at the start may be the engine's fault."""
        try:
            self._stages = StagedSolver(self._session, self._plan)
        except ModelError as error:
            if not self._changes_engine(self._problem.start, error=error):
                raise

    def _changes_engine(self, values: Floats, misfit: Floats | None = None, error: ModelError | None = None) -> bool:
        """Audit the engines. If one fails, the fit begins again on the next: a wrong one may have led it anywhere."""
        if not replace_faulty_engines(self._problem, values, misfit, error):
            return False
        self._begin_on_new_engines()
        return True

    def _begin_on_new_engines(self) -> None:
        self._session.close()
        self._session = self._open_session()
        self._begin()

    def _resumes_from_first_release(self, progress: Progress, state: State) -> bool:
        """That release had no stand-ins for SciPy's solvers, and other integrators of its own."""
        if not progress.has_version_1_starts:
            return False
        if self._problem.has_stand_ins:
            self._problem.drop_stand_ins()
            self._begin_on_new_engines()
        return self._stages.resume(progress, state, allows_other_quadrature=True)

    def _resume(self, checkpoint: Checkpoint, progress: Progress, state: State) -> None:
        while not self._stages.resume(progress, state):
            if self._changes_engine(self._problem.values_at(state.x)):  # as the run that saved it may have done
                continue
            if self._resumes_from_first_release(progress, state):
                break
            checkpoint.refuse("another model")
            self._begin()
            return
        done = self._stages.solver.state.iteration
        say(f"Resuming from the checkpoint {checkpoint.path}. Iterations done: {done}.")

    def _seconds(self) -> float:
        return time.perf_counter() - self._started

    def _by_name(self, columns: Floats, is_position: bool) -> dict[str, Any]:
        """A position holds the fixed parameters' values too; a step is zero there."""
        values = self._problem.start.copy() if is_position else np.zeros(len(self._problem.start))
        values[self._problem.free_slots] = columns
        return self._problem.layout.by_name(values)

    def _last_iteration(self) -> Iteration:
        """With the cost as the result will give it."""
        solver = self._stages.solver
        record = solver.state.history[-1]
        if not self._problem.noises:
            return record
        return record._replace(chi2=record.chi2 - offset_of(self._problem.chunks, solver.model.point.details))

    def _update_dashboard(self) -> None:
        if not self._session.is_distributed:
            return
        problem = self._problem
        solver = self._stages.solver
        slots = problem.free_slots[solver.objective.is_shared][:_MOST_ON_DASHBOARD]
        shared = {problem.layout.label(slot): float(solver.state.x[problem.column_of[slot]]) for slot in slots}
        record = self._last_iteration()
        self._session.executor.report(
            {"iteration": record.iteration, "chi2": record.chi2, "damping": record.damping, "shared": shared}
        )

    def step(self) -> FitState | None:
        """Take one iteration. None once the fit has ended."""
        return self._step(begins_starts=True)

    def _iterate(self, begins_starts: bool) -> bool:
        """A stand-in for SciPy's `quad` may fail only once its tolerance is tightened, where SciPy's merely warns."""
        try:
            return self._stages.iterate(begins_starts)
        except (IntegrationError, OdeError) as error:
            if not self._changes_engine(self._problem.start, error=error):
                raise
        return self._iterate(begins_starts)

    def _step(self, begins_starts: bool) -> FitState | None:
        with bars_shown(self._choices.progress):
            if not self._iterate(begins_starts):
                return None
        now = self._stages.solver.state
        if self._checkpoint:
            self._checkpoint.save(self._stages.progress, now)
        state = FitState(
            self._last_iteration(), self._seconds(), (now.x, now.velocity, now.acceleration), self._by_name
        )
        self._update_dashboard()
        self._bar.iteration(state, len(self._stages.progress.outcomes))
        if self._log.is_on:
            self._log.iteration(state)
        elif self._session.is_distributed and is_in_job() and self._choices.progress:
            say(f"Iteration {state.iteration}: chi2 {state.chi2:.10g}, after {state.seconds:.1f} s.")
        if self._choices.callback and self._choices.callback(state) is True:
            self._stages.stop("the callback returned True")
        return state

    def __iter__(self) -> Iterator[FitState]:
        return iter(self.step, None)

    def _run_to_the_end(self) -> None:
        """Further starts run side by side where that pays, unless someone follows their iterations."""
        if len(self._plan.starts) > 2 and self._choices.callback is None and not self._log.is_on:
            side_by_side = SideBySide(self._session, self._plan, self._choices)
            if side_by_side.is_worthwhile():
                while self._step(begins_starts=False):
                    pass
                self._run_waiting_starts(side_by_side)
        for _ in self:
            pass

    def _run_waiting_starts(self, side_by_side: SideBySide) -> None:
        stages = self._stages
        ends = side_by_side.run(stages.waiting_starts, stages.progress.threshold)
        with closing(ends), bars_shown(self._choices.progress):
            for finished in ends:
                stages.progress.consider(finished)
                if self._checkpoint:
                    self._checkpoint.save(stages.progress, stages.solver.state)
                self._bar.start_ended(len(stages.progress.outcomes))

    def _audited_result(self) -> FitResult:
        while True:
            solver, verdict = self._stages.best()
            outcomes = self._stages.progress.outcomes
            result = build_result(self._session, solver, verdict, self._choices.absolute_sigma, outcomes)
            if not self._changes_engine(self._problem.values_at(solver.state.x), result.chi2_per_dataset):
                return result
            most_steps = result.iterations if result.status == "stopped" else None
            for _ in islice(self, most_steps):
                pass
            if not self._stages.is_finished:
                self._stages.stop("the fit on the first engine had been stopped here")

    def result(self) -> FitResult:
        """End the fit where it stands, audit it, and free the workers."""
        if self._result is None:
            with self, bars_shown(self._choices.progress):
                if not self._stages.is_finished:
                    self._stages.stop("its result was asked for")
                self._result = self._audited_result()
                if warning := warning_on_gaps(self._problem, self._result._curves.values, self._given_data):
                    self._result.warnings.append(warning)
            models = [group.call.function for group in self._problem.groups]
            self._result._recipe = PendingRecipe(models, self._given_options)
            self._result.timings.update(self._session.timings(self._seconds(), self._setup_seconds))
            self._conclude(self._result)
        return self._result

    def _conclude(self, result: FitResult) -> None:
        if self._log.is_on:
            for line in (result.message, *resource_lines(result, self._log.items)):
                self._log.line(line)
        elif self._session.is_distributed and is_in_job():
            say(result.message)
        self._problem.warn_of_slow_engines()
        alarms = list(result.warnings)
        if result.status not in ("converged", "stopped"):
            alarms.insert(0, result.message)
        if alarms:
            warn(" ".join(alarms))

    def close(self) -> None:
        """Free the workers, without a result."""
        self._bar.close()
        self._session.close(self._result.status if self._result else "")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


@_lists_fit_options
def fit(model: Models, data: Data, params: Parameters, **options: Unpack[FitOptions]) -> FitResult:
    """Fit a model to one curve or to many at once.

    Parameters
    ----------
    model : callable or list of callable
        `model(x, name, ...)` in plain NumPy, whose arguments after x name parameters. One, or one for each dataset.
    data : Dataset or sequence of Dataset
        The curves.
    params : dict
        The start value of each name. A number or a `Param` is shared by all datasets, a `Local` differs between
        them, and a `Derived` follows from others.
    **options

    Returns
    -------
    FitResult
        Values, standard errors and the verdict. A fit that has not converged also gives a `FitWarning`.

    Examples
    --------
    >>> x = np.linspace(0, 10, 50)
    >>> data = [gd.Dataset(x, height * np.exp(-x / 4), sigma=0.1) for height in (10, 30)]
    >>> result = gd.fit(lambda x, height, tau: height * np.exp(-x / tau), data, {"height": gd.Local(1), "tau": 1})
    >>> round(result.values["tau"], 4), result.values["height"].round(4)
    (4.0, array([10., 30.]))
    """
    with Fitter(model, data, params, **options) as fitter:
        fitter._run_to_the_end()
        return fitter.result()
