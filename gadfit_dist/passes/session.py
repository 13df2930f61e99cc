"""A problem placed on threads or on a cluster, for the length of a fit."""

from __future__ import annotations

import time
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any

from ..engines.setbacks import function_name
from ..errors import InputError
from ..execution.cluster import ClusterOptions, DaskExecutor
from ..execution.messages import pack
from ..execution.protocol import Executor
from ..execution.roster import read_on_a_worker
from ..execution.threads import MOST_THREADS, ThreadExecutor
from ..solvers.settings import Settings
from .accuracy import control_for
from .answers import Answer, Part
from .chunk import Request
from .fit_objective import FitObjective
from .prepared_problem import Fetch, PreparedProblem
from .spread import SCALAPACK_CROSSOVER, SpreadCorners, find_ranks

if TYPE_CHECKING:
    from distributed import Client


def check_client(client: object) -> None:
    if not hasattr(client, "nthreads") or getattr(client, "asynchronous", False):
        raise InputError(
            f"client must be a synchronous dask.distributed.Client, such as Client(cluster), not {client!r}."
        )


def fetch_through(client: Client | None) -> Fetch:
    if client is None:
        return lambda read: read()
    check_client(client)
    return partial(read_on_a_worker, client, ClusterOptions.worker_timeout)


class Session:
    OPTIONS = (*ClusterOptions.__dataclass_fields__, "block_size", "grid")

    def __init__(
        self,
        problem: PreparedProblem,
        settings: Settings,
        client: Client | None = None,
        threads: int | None = None,
        block_size: int = 64,
        grid: tuple[int, int] | None = None,
        **options: Any,
    ) -> None:
        if threads is not None and not (isinstance(threads, Integral) and 1 <= threads <= MOST_THREADS):
            raise InputError(f"threads must be a whole number from 1 to {MOST_THREADS}, not {threads!r}.")
        self.problem = problem
        self.settings = settings
        self.is_distributed = client is not None
        self.pass_seconds = 0.0
        self.passes = 0
        self._corners: SpreadCorners | None = None
        self._control = control_for(problem)
        solver = settings.linear_solver
        is_large = solver == "auto" and client is not None and problem.structure.border >= SCALAPACK_CROSSOVER
        ranks = find_ranks(client, required=not is_large) if is_large or solver == "scalapack" else None
        self.executor: Executor
        if client is None:
            self.executor = ThreadExecutor(problem.chunks, threads)
        else:
            pack([term.choice.engine for term in problem.terms])  # a model that cannot travel is refused at once
            title = f"{function_name(problem.terms[0].model.call.function)}, {len(problem.datasets)} datasets"
            self.executor = cluster = DaskExecutor(client, problem.chunks, ClusterOptions(**options), title)
            if ranks:
                self._corners = SpreadCorners(cluster, ranks, problem, block_size, grid)
        self.direct_form = "root" if solver in ("qr", "svd") else "gram"
        self.linear_solver = solver
        if ranks:
            self.direct_form = "spread"
            self.linear_solver = "scalapack"

    def _run(self, request: Request[Part]) -> Answer[Part]:
        start = time.perf_counter()
        answer = self.executor.run(request)
        self.pass_seconds += time.perf_counter() - start
        self.passes += 1
        return answer

    def objective(self, threshold: float, direct: bool = False) -> FitObjective:
        values = self.problem.start.copy()
        values[self.problem.places.threshold] = threshold
        form = "gradient" if self.settings.method == "cg" and not direct else self.direct_form
        method = self.settings.linear_solver
        return FitObjective(self.problem, self._run, values, form, method, self._corners, self._control)

    def timings(self, total: float, setup: float) -> dict[str, float]:
        return {
            "setup": setup,
            "passes": self.pass_seconds,
            "solver": total - setup - self.pass_seconds,
            "total": total,
        }

    def close(self, outcome: str = "") -> None:
        if self._corners:
            self._corners.close()
        self.executor.close(outcome)
