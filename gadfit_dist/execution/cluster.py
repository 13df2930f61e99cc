"""Tasks on the workers of a Dask cluster.

Data travels to a worker once, and a pass is one Dask task per worker. Answers do not depend on who computes them,
so the cure for every fault is the same: give the chunks to somebody else.
"""

from __future__ import annotations

import asyncio
import concurrent.futures
import contextlib
import itertools
import pickle
import time
import uuid
from collections import Counter
from collections.abc import Callable, Coroutine, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import ClusterError, InputError
from . import dashboard, worker
from .balancing import Balancer
from .protocol import Task, WorkerLoad
from .reduction import Span, merge_all
from .worker import Order, Reply

_POLL_SECONDS = 0.2
_BATCH_SECONDS = 1e-3  # Dask's own 10 ms would hold back all tasks of a pass but the first
_OVERDUE_FACTOR = 4
_MOST_LOSSES = 8  # of one chunk in one pass


@dataclass(frozen=True)
class ClusterOptions:
    balance: bool = True
    worker_timeout: float = 300.0  # seconds to wait while there is no worker at all
    patience: float = 5.0  # seconds before a late worker's chunks are also given to an idle one
    team_size: int = 32  # with more workers than this, one of each team merges its answers


@dataclass
class _Job:
    orders: list[Order]
    started: float
    expected: float
    is_abandoned: bool = False


def pack(value: Any) -> bytes:
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps(value, protocol=5))
    except Exception as error:
        raise InputError(
            f"The model cannot be sent to the workers: {error}. It runs as Python there, so it must not hold a lock, "
            "an open file, a connection or a pointer. Make such things inside the function, or fit without client=."
        ) from error


class DaskExecutor:
    def __init__(self, client: Any, tasks: Sequence[Task], options: ClusterOptions, title: str = "") -> None:
        self.client, self.options, self._tasks, self._title = client, options, tasks, title
        self.fit = uuid.uuid4().hex[:12]
        self.loads: dict[str, WorkerLoad] = {}
        self.traffic: Counter[str] = Counter()  # bytes of "data", "requests" and "answers"; and "tasks", "passes"
        self.passes: list[dict[str, float]] = []  # each worker's seconds in each pass
        self._points = np.array([task.points for task in tasks])
        self.balancer = Balancer(
            np.array([task.estimated_seconds for task in tasks]), self._points * 1.0, options.team_size
        )
        self.threads: dict[str, int] = {}
        self._anchors: dict[str, Any] = {}
        self._held: dict[str, set[int]] = {}
        self._jobs: dict[concurrent.futures.Future[Any], _Job] = {}
        self._numbers, self._last_look, self._direct_passes = itertools.count(), -np.inf, 0
        self._has_dashboard = dashboard.install(client)
        self._stream = client.scheduler_comm
        self._interval = getattr(self._stream, "interval", 0)
        if self._interval > _BATCH_SECONDS:
            self._stream.interval = _BATCH_SECONDS

    def key(self, what: str) -> str:
        return f"gadfit-{what}-{self.fit}{next(self._numbers):06d}"

    def start(self, coroutine: Coroutine[Any, Any, Any]) -> concurrent.futures.Future[Any]:
        """Run on the client's own loop, so that no call to a dead or frozen worker can block this thread."""
        return asyncio.run_coroutine_threadsafe(coroutine, self.client.loop.asyncio_loop)

    async def _anchor(self, name: str) -> None:
        if name not in self._anchors:
            key = self.key("hold")
            self._anchors[name] = self.client.submit(worker.hold, self.fit, key, key=key, workers=[name], pure=False)
            await self._anchors[name]

    async def call(self, name: str, what: str, function: Callable[..., Any], *args: Any) -> Any:
        await self._anchor(name)
        task = self.client.submit(function, *args, key=self.key(what), workers=[name], pure=False)
        try:
            return await task
        finally:  # an exception's traceback would keep these alive
            for future in (task, *(arg for arg in args if type(arg) is type(task))):
                future.release()

    def look(self, force: bool = False) -> None:
        """Learn who has come and who has gone."""
        if not force and time.monotonic() - self._last_look < _POLL_SECONDS and self.threads:
            return
        if self.client.status != "running":
            raise ClusterError(
                f"The Dask client is {self.client.status}. Connect again; a checkpoint lets the fit resume."
            )
        self.threads, self._last_look = dict(sorted(self.client.nthreads().items())), time.monotonic()
        for name in [name for name in self._anchors if name not in self.threads]:
            self._forget(name)

    def _forget(self, name: str) -> None:
        self._anchors.pop(name, None)
        self._held.pop(name, None)

    def _available(self) -> dict[str, int]:
        """The workers, but for those that still owe an answer that was given up on. Waits for one if need be."""
        deadline = time.monotonic() + self.options.worker_timeout
        while not self.threads:
            if time.monotonic() > deadline:
                raise ClusterError(
                    f"The cluster has had no workers for {self.options.worker_timeout:g} s. Start some, or wait "
                    "longer with worker_timeout=; with checkpoint=, the same call resumes where this one stopped."
                )
            time.sleep(_POLL_SECONDS)
            self.look()
        late = {order.worker for job in self._jobs.values() if job.is_abandoned for order in job.orders}
        return {name: count for name, count in self.threads.items() if name not in late} or self.threads

    async def _send(self, name: str, what: str, message: bytes, parcel: Any) -> bytes:
        await self._anchor(name)  # before any data goes to a worker that may not answer
        if parcel is not None:
            try:
                (parcel,) = await self.client.scatter([parcel], workers=[name], hash=False, direct=False)
            except (OSError, KeyError, TimeoutError):
                return pickle.dumps(Reply([], {}))
        return bytes(await self.call(name, what, worker.answer, message, parcel))

    def _dispatch(self, chunks: Sequence[int], request: Any, takers: dict[str, int]) -> None:
        balancer = self.balancer
        if orphans := [chunk for chunk in chunks if balancer.owners[chunk] not in takers]:
            balancer.deal(orphans, takers)
        wanted, settled, teams = set(chunks), [], []
        for name, share in sorted(balancer.shares().items()):
            if own := [chunk for chunk in share if chunk in wanted]:
                order, new = Order(self.fit, name, share, own), set(share) - self._held.get(name, set())
                if new or self._direct_passes or len(self.threads) <= self.options.team_size:
                    teams.append(([order], pack({chunk: self._tasks[chunk] for chunk in sorted(new)}) if new else None))
                else:
                    settled.append(order)
                self._held[name] = set(share)
        size = self.options.team_size
        teams += [(settled[start : start + size], None) for start in range(0, len(settled), size)]
        for orders, parcel in teams:
            message = pickle.dumps((orders, request), protocol=5)
            self.traffic.update(data=len(parcel or b""), requests=len(message), tasks=1)
            expected = max(balancer.costs[list(o.wanted)].sum() / balancer.speeds[o.worker] for o in orders)
            future = self.start(self._send(orders[0].worker, f"pass-{request.name}", message, parcel))
            self._jobs[future] = _Job(orders, time.monotonic(), expected * balancer.is_measured)

    def _reply(self, future: concurrent.futures.Future[Any], job: _Job) -> Reply:
        from distributed import KilledWorker

        try:
            packed = future.result()
        except (KilledWorker, concurrent.futures.CancelledError):
            return Reply([], {})
        except Exception:
            if job.is_abandoned:
                return Reply([], {})
            raise
        self.traffic["answers"] += len(packed)
        reply: Reply = pickle.loads(packed)
        return reply

    def _abandon_lost_and_late(self, typical: float) -> dict[str, int]:
        """Give up on jobs whose worker has gone, or is late while another idles. Returns who should take over."""
        self.look()
        busy = {order.worker for job in self._jobs.values() for order in job.orders}
        idle = {name: count for name, count in self.threads.items() if name not in busy}
        for future, job in list(self._jobs.items()):
            allowed = max(self.options.patience, _OVERDUE_FACTOR * (job.expected or typical))
            is_late = not job.is_abandoned and time.monotonic() - job.started > allowed
            if any(order.worker not in self.threads for order in job.orders) or (is_late and len(job.orders) > 1):
                future.cancel()  # a late team is asked again one by one, which shows who holds it up
                del self._jobs[future]
                self._direct_passes = 3
            elif is_late and idle:
                job.is_abandoned = True
        return self._available()

    def run(self, request: Any) -> Any:
        self.look(force=len(self.threads) <= self.options.team_size)
        self._collect_abandoned()
        takers, count = self._available(), len(self._tasks)
        self._plan(takers)
        spans: list[Span] = []
        timings: dict[str, worker.Timing] = {}
        is_done, attempts, typical = np.zeros(count, dtype=bool), np.zeros(count, dtype=int), 0.0
        earlier = set(self._jobs)
        while not is_done.all():
            is_open = ~is_done
            for job in self._jobs.values():
                for order in job.orders if not job.is_abandoned else ():
                    is_open[list(order.wanted)] = False
            if is_open.any():
                attempts += is_open
                if attempts.max() > _MOST_LOSSES:
                    raise ClusterError(
                        f"The same chunk was lost with {_MOST_LOSSES} workers in a row. The model may crash them, or "
                        "they run out of memory or wall time: see their logs."
                    )
                self._dispatch(np.flatnonzero(is_open).tolist(), request, takers)
            for future in concurrent.futures.wait(self._jobs, _POLL_SECONDS, "FIRST_COMPLETED").done:
                job = self._jobs.pop(future)
                reply = self._reply(future, job)
                self._note_losses(job, reply)
                if future not in earlier:
                    typical = max(typical, time.monotonic() - job.started)
                    timings.update(reply.timings)
                    for span in reply.spans:  # two subtrees are nested or apart
                        if not is_done[span.start : span.start + span.size].all():
                            if is_done[span.start : span.start + span.size].any():
                                spans = [s for s in spans if not span.start <= s.start < span.start + span.size]
                            spans.append(span)
                            is_done[span.start : span.start + span.size] = True
            if not is_done.all():
                takers = self._abandon_lost_and_late(typical)
        for job in self._jobs.values():
            job.is_abandoned = True
        self._account(timings)
        return merge_all(spans)

    def _collect_abandoned(self) -> None:
        for future, job in list(self._jobs.items()):
            if future.done() or job.orders[0].worker not in self.threads:
                future.cancel()
                del self._jobs[future]
                self._held.pop(job.orders[0].worker, None)

    def _note_losses(self, job: _Job, reply: Reply) -> None:
        for order in job.orders:
            if order.worker not in reply.timings:
                self._direct_passes = 3
                if len(job.orders) == 1:
                    self._forget(order.worker)
                    self.look(force=True)

    def _plan(self, takers: dict[str, int]) -> None:
        balancer = self.balancer
        if orphans := [chunk for chunk, owner in enumerate(balancer.owners) if owner not in takers]:
            balancer.deal(orphans, takers)
        self._before = balancer.expected_seconds(takers)
        if self.options.balance and balancer.is_measured:
            balancer.rebalance(takers)
        self._after = balancer.expected_seconds(takers)

    def _account(self, timings: dict[str, worker.Timing]) -> None:
        self.balancer.observe({name: timing[:3] for name, timing in timings.items()})
        self.passes.append({name: timing.elapsed for name, timing in timings.items()})
        self.traffic["passes"] += 1
        self._direct_passes = max(0, self._direct_passes - 1)
        for name, timing in timings.items():
            load = self.loads.setdefault(name, WorkerLoad())
            load.seconds += timing.elapsed
            load.chunks += len(timing.chunks)
            load.points += int(self._points[timing.chunks].sum())
            load.peak_memory = timing.peak_memory

    def report(self, progress: dict[str, Any]) -> None:
        if self._has_dashboard:
            loads = [[name, self._before[name], self._after[name]] for name in self._after]
            dashboard.publish(self, {**progress, "fit": self.fit, "title": self._title, "loads": loads})

    def close(self) -> None:
        """Workers that answer are cleared at once; any other clears itself when it finds its anchor gone."""
        busy = {order.worker for job in self._jobs.values() for order in job.orders}
        for future in self._jobs:
            future.cancel()
        self._jobs.clear()
        if self._interval > _BATCH_SECONDS:
            self._stream.interval = self._interval

        async def clear(name: str) -> None:
            await self.client.run(worker.release, self.fit, name, workers=[name], on_error="ignore")

        with contextlib.suppress(Exception):  # the client may be closed, and the first error is the one to see
            if self.client.status == "running":
                for anchor in self._anchors.values():
                    anchor.release()
                concurrent.futures.wait([self.start(clear(name)) for name in self._anchors if name not in busy], 2)
        self._anchors.clear()
