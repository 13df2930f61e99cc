"""`gd.fit`, and `gd.Fitter` for taking it one iteration at a time."""

from __future__ import annotations

import inspect
import math
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np

from ..archive import FilePath
from ..arrays import Floats
from ..errors import InputError, ModelError, warn
from ..passes.pointwise import fitted_values
from ..passes.problem import Problem
from ..passes.session import Session, fetch_through
from ..problem.losses import ROBUST
from ..results.build import build_result
from ..results.report import resource_lines
from ..results.result import FitResult
from ..solvers.bounds import Box
from ..solvers.settings import Settings
from ..solvers.state import State, Verdict
from ..solvers.trust_region import TrustRegion
from .checkpoint import Checkpoint, job_checkpoint
from .progress import FitState, Log
from .stages import Finished, Progress, plan_stages, start_points, vector_by_name

_RESCALINGS = 4
_MAD_TO_DEVIATION = 1.4826
_SMALLEST_SIGNAL = 1e-250


class Fitter:
    """A fit in progress. It takes the arguments of `gd.fit`.

    >>> with gd.Fitter(model, data, params) as fitter:  # doctest: +SKIP
    ...     for state in fitter:
    ...         print(state.iteration, state.chi2)
    ...     result = fitter.result()
    """

    def __init__(
        self,
        model: Callable[..., Any] | Sequence[Callable[..., Any]],
        data: Any,
        params: Mapping[str, Any],
        *,
        client: Any = None,
        threads: int | None = None,
        loss: str = "linear",
        loss_scale: float | None = None,
        absolute_sigma: bool | None = None,
        nan_policy: str = "raise",
        derivatives: str = "exact",
        starts: int | Sequence[Mapping[str, Any]] = 1,
        seed: int = 0,
        callback: Callable[[FitState], Any] | None = None,
        checkpoint: FilePath | None = None,
        verbose: int | Collection[str] = 0,
        schur: bool = True,
        **options: Any,
    ) -> None:
        self._started = time.perf_counter()
        placement = {name: options.pop(name) for name in Session.OPTIONS if name in options}
        self._settings = settings = Settings.from_options(options, (*_OWN_OPTIONS, *Session.OPTIONS))
        if loss_scale is not None and not (loss in ROBUST and 0 < loss_scale < math.inf):
            raise InputError(f"loss_scale must be positive, and goes with one of the losses {', '.join(ROBUST)}.")
        allow_sparse = settings.linear_solver not in ("qr", "svd")
        self._problem = problem = Problem(
            model, data, params, loss, derivatives, nan_policy, not schur, allow_sparse, fetch_through(client)
        )
        self._absolute_sigma, self._callback = absolute_sigma, callback
        self._log = Log(verbose, [slots.name for slots in problem.layout.slots.values() if slots.group_of is not None])
        self._starts = start_points(problem, starts, seed)
        rescales = loss in ROBUST and loss_scale is None and any(dataset.sigma is None for dataset in problem.datasets)
        if rescales and any(dataset.is_lazy or dataset.sigma is not None for dataset in problem.datasets):
            raise InputError(f"loss={loss!r} needs to know the noise of these data: give sigma for all, or loss_scale.")
        self._phases = problem.layout.phase[problem.free_slots]
        self._stages = plan_stages(self._phases, len(self._starts), _RESCALINGS * rescales)
        self._floor = self._scale_floor(settings.scale_floor)
        identity = {"loss": loss, "loss_scale": loss_scale, "derivatives": derivatives, "starts": starts, "seed": seed}
        checkpoint = checkpoint or job_checkpoint(client is not None)
        self._checkpoint = None if checkpoint is None else Checkpoint(checkpoint, problem, settings, identity)
        saved = self._checkpoint.load() if self._checkpoint else None
        self._result: FitResult | None = None
        self._is_finished = False
        self._session = Session(problem, settings, client, threads, **placement)
        try:
            self._progress = Progress(threshold=100 * self._noise(self._starts[0]) if rescales else loss_scale or 1.0)
            self._solver = self._solver_for(self._starts[0])
            self._progress.first_cost = self._solver.state.history[0].chi2
            self._check_magnitude()
            if saved:
                self._resume(*saved)
            self._announce(None)
        except BaseException:
            self.close()
            raise
        self._setup_seconds = time.perf_counter() - self._started - self._session.pass_seconds

    def _check_magnitude(self) -> None:
        if self._solver.model.point.signal < _SMALLEST_SIGNAL and self._problem.loss != "poisson":
            if any(dataset.y.any() for dataset in self._problem.datasets if not dataset.is_lazy):
                raise InputError("y / sigma is so small that its square underflows. Give sigma, or use other units.")

    def _scale_floor(self, floor: Any) -> Floats | None:
        if floor is None:
            return None
        by_name = floor if isinstance(floor, Mapping) else dict.fromkeys(self._problem.layout.slots, floor)
        squares = vector_by_name(self._problem, by_name, np.zeros(len(self._problem.start)), "scale_floor")
        if not (np.isfinite(squares) & (squares >= 0)).all():
            raise InputError("scale_floor must be finite and not negative.")
        return np.sqrt(squares)

    def _values(self, x: Floats, fill: bool = True) -> Floats:
        values = self._problem.start.copy() if fill else np.zeros(len(self._problem.start))
        values[self._problem.free_slots] = x
        return values

    def _noise(self, x: Floats) -> float:
        """The residuals' standard deviation, from their median size, which outliers hardly move."""
        y = np.concatenate([dataset.as_real().y for dataset in self._problem.datasets])
        sizes = abs(y - fitted_values(self._problem, self._values(x)))
        noise = max(_MAD_TO_DEVIATION * float(np.median(sizes)), 1e-12 * float(abs(y).max()))
        return noise if 0 < noise < math.inf else 1.0

    def _solver_for(self, start: Floats | State) -> TrustRegion:
        stage, objective = (self._stages[self._progress.stage], self._session.objective(self._progress.threshold))
        box = None
        if stage.phase < self._stages[-1].phase:
            is_held, x = self._phases > stage.phase, start.x if isinstance(start, State) else start
            box = Box(np.where(is_held, x, objective.lower), np.where(is_held, x, objective.upper))
        return TrustRegion(objective, start, self._settings, box, self._floor)

    def _resume(self, progress: Progress, state: State) -> None:
        assert self._checkpoint is not None
        tolerance, first_cost = max(1e-11, 100 * self._solver.objective.accuracy), self._progress.first_cost
        if math.isclose(progress.first_cost, first_cost, rel_tol=tolerance):
            self._progress = progress
            self._solver = self._solver_for(state)
            model = self._solver.model
            if abs(model.point.cost - state.history[-1].chi2) <= model.cost_noise(tolerance):
                return
        raise self._checkpoint.refusal("another model")

    def _next_stage(self) -> None:
        """Go on from a minimisation that has ended, or finish."""
        progress, solver = self._progress, self._solver
        assert solver.verdict is not None
        start = self._stages[progress.stage].start
        following = self._stages[progress.stage + 1 :]
        if following and following[0].start == start:
            progress.stage += 1
            if following[0].rescales:
                progress.threshold = self._noise(solver.state.x)
            self._solver = self._solver_for(solver.state.x)
            self._solver.continue_counts(solver.state)
            return
        progress.consider(Finished(solver.state, solver.verdict, solver.model.point.cost))
        for index, stage in enumerate(following, start=progress.stage + 1):
            if stage.start != start:
                progress.stage, start = index, stage.start
                try:
                    self._solver = self._solver_for(self._starts[start])
                    return
                except ModelError:  # a drawn start may lie where the model is not defined
                    progress.outcomes.append([math.nan, "blocked"])
        self._is_finished = True

    def _announce(self, state: FitState | None) -> None:
        if self._session.is_distributed:
            layout, solver = self._problem.layout, self._solver
            slots = self._problem.free_slots[solver.objective.is_shared][:40]
            shared = {layout.label(slot): float(solver.state.x[self._problem.column_of[slot]]) for slot in slots}
            record = solver.state.history[-1]
            self._session.executor.report(
                {"iteration": record.iteration, "chi2": record.chi2, "damping": record.damping, "shared": shared}
            )
        if state and self._log.is_on:
            self._log.iteration(state)

    def step(self) -> FitState | None:
        """Take one iteration. None once the fit has ended."""
        while not self._is_finished:
            if not self._solver.iterate():
                self._next_stage()
                continue
            now = self._solver.state
            if self._checkpoint:
                self._checkpoint.save(self._progress, now)
            state = FitState(
                now.history[-1],
                time.perf_counter() - self._started,
                (now.x, now.velocity, now.acceleration),
                lambda x, fill: self._problem.layout.by_name(self._values(x, fill)),
            )
            self._announce(state)
            if self._callback and self._callback(state) is True:
                self._stop("the callback returned True")
            return state
        return None

    def _stop(self, reason: str) -> None:
        verdict = Verdict("stopped", f"Stopped before convergence, because {reason}.")
        self._progress.consider(Finished(self._solver.state, verdict, self._solver.model.point.cost))
        self._is_finished = True

    def __iter__(self) -> Iterator[FitState]:
        return iter(self.step, None)

    def result(self) -> FitResult:
        """End the fit where it stands, and free the workers."""
        if self._result is None:
            with self:
                if not self._is_finished:
                    self._stop("its result was asked for")
                best = self._progress.best
                assert best is not None
                solver = self._solver
                if best.state is not solver.state:
                    solver = TrustRegion(self._session.objective(self._progress.threshold), best.state, self._settings)
                self._result = build_result(
                    self._session, solver, best.verdict, self._absolute_sigma, self._progress.outcomes
                )
            self._result.timings.update(self._session.timings(time.perf_counter() - self._started, self._setup_seconds))
            self._conclude(self._result)
        return self._result

    def _conclude(self, result: FitResult) -> None:
        if self._log.is_on:
            for line in (result.message, *resource_lines(result, self._log.items)):
                self._log.line(line)
        alarms = ([] if result.status in ("converged", "stopped") else [result.message]) + result.warnings
        if alarms:
            warn(" ".join(alarms))

    def close(self) -> None:
        self._session.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


_OWN_OPTIONS = tuple(inspect.signature(Fitter).parameters)


def fit(
    model: Callable[..., Any] | Sequence[Callable[..., Any]],
    data: Any,
    params: Mapping[str, Any],
    *,
    client: Any = None,
    threads: int | None = None,
    method: str = "lm",
    linear_solver: str = "auto",
    loss: str = "linear",
    max_iter: int = Settings.max_iter,
    callback: Callable[[FitState], Any] | None = None,
    checkpoint: FilePath | None = None,
    **options: Any,
) -> FitResult:
    """Fit `model(x, **parameters)` to one `Dataset` or several, with one model or one for each.

    `params` maps names to start values: a number or `Param` is shared, a `Local` differs between datasets, and a
    `Derived` follows from others. The fit runs on `threads` threads of this process (by default all its cores), or
    on the workers of a Dask `client`. `callback(state)` runs after each iteration, and stops the fit by returning
    True. With `checkpoint`, the same call resumes where it was interrupted. docs/api.md lists the other options.
    """
    with Fitter(
        model,
        data,
        params,
        client=client,
        threads=threads,
        method=method,
        linear_solver=linear_solver,
        loss=loss,
        max_iter=max_iter,
        callback=callback,
        checkpoint=checkpoint,
        **options,
    ) as fitter:
        for _ in fitter:
            pass
        return fitter.result()
