"""Several starts at once, each on one thread or worker, where one fit would leave most of those idle."""

from __future__ import annotations

import contextlib
import copy
import threading
import uuid
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

from ..errors import ModelError
from ..execution.messages import pack
from ..execution.threads import allowed_cores
from ..execution.worker import unpack
from ..kernels.kernel import NEVER, Cancel
from ..passes.prepared_problem import PreparedProblem
from ..passes.session import Session
from ..problem.dataset_table import examples_of
from ..solvers.settings import Settings
from .options import FitChoices
from .staged_solver import Plan, StagedSolver
from .stages import Finished

_SHORTEST_PASS_ON_THREADS = 3e-4  # seconds; in a shorter one the solver's Python, which cannot overlap, takes longer
_SHORTEST_PASS_ON_WORKERS = 0.05  # seconds for each of their threads; a shorter one is mostly messages
_LARGEST_SENT = 5_000_000  # points, of which every worker gets a copy

_python_models = threading.Lock()  # a model that runs as Python need not be thread-safe


@dataclass
class _Job:
    """All that a start needs, wherever it runs."""

    problem: PreparedProblem
    plan: Plan
    settings: Settings
    threshold: float

    def run(self, number: int, cancel: Cancel) -> tuple[Finished | None, int]:
        """How a start ends, and its passes."""
        session = Session(self.problem, self.settings, threads=1)
        try:
            stages = StagedSolver(session, self.plan.for_one_start(number, self.threshold))
        except ModelError:  # a drawn start may lie where the model is not defined
            return None, session.passes
        while stages.iterate() and not cancel.is_set():
            pass
        return stages.progress.best, session.passes


def _is_thread_safe(problem: PreparedProblem) -> bool:
    return all(term.choice.engine.releases_gil for term in problem.terms)


def _run_on_worker(packed: bytes, number: int) -> tuple[Finished | None, int]:
    job: _Job = unpack(packed)
    with contextlib.nullcontext() if _is_thread_safe(job.problem) else _python_models:
        return job.run(number, NEVER)


class SideBySide:
    def __init__(self, session: Session, plan: Plan, choices: FitChoices) -> None:
        self._session = session
        self._problem = session.problem
        self._plan = plan
        self._choices = choices

    def _pass_seconds(self) -> float:
        return sum(chunk.estimated_seconds for chunk in self._problem.chunks)

    def _lanes(self) -> int:
        return self._choices.threads or allowed_cores()

    def is_worthwhile(self) -> bool:
        problem = self._problem
        if any(dataset.is_lazy for dataset in examples_of(problem.datasets)) or self._session.direct_form == "spread":
            return False
        if self._choices.client is None:
            has_idle_threads = 2 * len(problem.chunks) <= self._lanes()
            return has_idle_threads and _is_thread_safe(problem) and self._pass_seconds() >= _SHORTEST_PASS_ON_THREADS
        threads = sum(self._choices.client.nthreads().values())
        is_underused = len(problem.chunks) < threads or self._pass_seconds() < _SHORTEST_PASS_ON_WORKERS * threads
        return is_underused and problem.points <= _LARGEST_SENT

    def run(self, numbers: Sequence[int], threshold: float) -> Generator[Finished | None]:
        """How each of these starts ends, in their order. Closing the generator cancels the rest."""
        job = _Job(self._problem, self._plan, self._session.settings, threshold)
        ends = self._on_threads(job, numbers) if self._choices.client is None else self._on_workers(job, numbers)
        with contextlib.closing(ends):
            for finished, passes in ends:
                self._session.passes += passes
                yield finished

    def _on_threads(self, job: _Job, numbers: Sequence[int]) -> Generator[tuple[Finished | None, int]]:
        cancel = Cancel()

        def run(number: int) -> tuple[Finished | None, int]:
            return replace(job, problem=copy.copy(job.problem)).run(number, cancel)  # a copy has chunks of its own

        pool = ThreadPoolExecutor(self._lanes(), thread_name_prefix="gadfit-dist-start")
        try:
            yield from pool.map(run, numbers)
        finally:
            cancel.set()
            pool.shutdown(cancel_futures=True)

    def _on_workers(self, job: _Job, numbers: Sequence[int]) -> Generator[tuple[Finished | None, int]]:
        import dask

        client = self._choices.client
        assert client is not None
        name = uuid.uuid4().hex
        packed = dask.delayed(pack(job), name=f"gadfit-problem-{name}")  # in the graph, so it outlives any worker
        tasks = [
            dask.delayed(_run_on_worker)(packed, number, dask_key_name=f"gadfit-start-{name}-{number}")
            for number in numbers
        ]
        futures = client.compute(tasks)
        try:
            for future in futures:
                yield future.result()
        finally:
            client.cancel(futures)
