"""Tasks on the workers of a Dask cluster.

Data travels to a worker once, and a pass is one Dask task per worker or team. Answers do not depend on who computes
them, so the cure for every fault is the same: give the chunks to somebody else.
"""

from __future__ import annotations

import concurrent.futures
import pickle
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import TYPE_CHECKING

import numpy as np

from ..bars import bar
from ..errors import InputError
from . import worker
from .balancing import Balancer, Measured, teams_of
from .dashboard import Page
from .job_log import Reminder, say
from .messages import Excerpt, Message, Order, Reply, Timing, pack
from .protocol import Mergeable, Merged, Question, Task, WorkerLoad
from .reduction import merge_all
from .roster import POLL_SECONDS, Lost, Roster
from .tally import Tally

if TYPE_CHECKING:
    from distributed import Client

_OVERDUE_FACTOR = 4  # times its expected seconds, after which a job is late; and each copy waits that much longer
_MOST_COPIES = 2  # of a late chunk. If those are late too, the chunk is slow and not its workers
_DIRECT_PASSES = 3  # after a fault in a team, all workers answer the driver for this long, which shows whose it is


@dataclass(frozen=True)
class ClusterOptions:
    balance: bool = True
    worker_timeout: float = 300.0  # seconds to wait while there is no worker at all
    patience: float = 5.0  # seconds before a late worker's chunks are also given to an idle one
    team_size: int = 32  # with more workers than this, one of each team merges its answers

    def __post_init__(self) -> None:
        for name in ("worker_timeout", "patience"):
            seconds = getattr(self, name)
            if not (isinstance(seconds, Real) and float(seconds) >= 0):
                raise InputError(f"{name} must be a number of seconds, not {seconds!r}.")
        if not (isinstance(self.team_size, Integral) and self.team_size >= 1):
            raise InputError(f"team_size must be a positive whole number, not {self.team_size!r}.")


@dataclass
class _Job:
    """One Dask task of a pass."""

    orders: list[Order]
    started: float
    expected: float  # seconds; 0 before any pass has been timed
    copy: int  # how many late jobs were at work on one of its chunks when it started
    is_abandoned: bool = False  # nobody waits for it, but its answer counts if it is the first

    @property
    def chunks(self) -> list[int]:
        return [chunk for order in self.orders for chunk in order.wanted]


class DaskExecutor:
    def __init__(self, client: Client, tasks: Sequence[Task], options: ClusterOptions, title: str = "") -> None:
        self.options = options
        self.roster = Roster(client, options.worker_timeout)
        self.loads: dict[str, WorkerLoad] = {}
        self.traffic: Counter[str] = Counter()  # bytes of "data", "requests" and "answers"; and "tasks", "passes"
        self.passes: list[dict[str, float]] = []  # each worker's seconds in each pass
        self._tasks = tasks
        self._points = np.array([task.points for task in tasks])
        costs = np.array([task.estimated_seconds for task in tasks])
        self.balancer = Balancer(costs, self._points.astype(float), options.team_size)
        self._page = Page(client, self.roster.start, self.roster.fit, title)
        self._jobs: dict[concurrent.futures.Future[bytes], _Job] = {}
        self._excerpts: dict[str, tuple[list[int], Excerpt]] = {}
        self._direct_passes = 0
        self._seconds_before: dict[str, float] = {}  # that each worker is expected to take, without balancing
        self._seconds_after: dict[str, float] = {}

    def _is_current(self, job: _Job) -> bool:
        return job.orders[0].pass_number == len(self.passes)

    def _busy(self) -> set[str]:
        return {order.worker for job in self._jobs.values() for order in job.orders}

    def _available(self) -> dict[str, int]:
        """The workers, but for those that still owe an answer that was given up on. Waits for one if need be."""
        if not self.roster.threads:
            self._page.show_state("waiting for workers")
            self.roster.wait_for_a_worker()
        late = {order.worker for job in self._jobs.values() if job.is_abandoned for order in job.orders}
        return {name: count for name, count in self.roster.threads.items() if name not in late} or self.roster.threads

    def excerpt(self, name: str, chunks: list[int], size: int) -> Excerpt:
        """What these chunks read of a vector. A worker's chunks seldom change, so its last one is kept."""
        if name not in self._excerpts or self._excerpts[name][0] != chunks:
            self._excerpts[name] = chunks, Excerpt.of((self._tasks[chunk].slots_read() for chunk in chunks), size)
        return self._excerpts[name][1]

    def _parcel(self, order: Order) -> bytes | None:
        """The chunks that the worker does not have yet."""
        new = set(order.chunks) - self.roster.held.get(order.worker, set())
        self.roster.held[order.worker] = set(order.chunks)
        if not new:
            return None
        parcel = pack({chunk: self._tasks[chunk] for chunk in sorted(new)})
        self.traffic["data"] += len(parcel)
        return parcel

    async def _deliver(self, name: str, parcel: bytes) -> None:
        await self.roster.call(
            name, "data", worker.receive, self.roster.fit, name, await self.roster.ship(name, parcel)
        )

    async def _send(self, leader: str, what: str, message: bytes, parcels: dict[str, bytes]) -> bytes:
        import asyncio

        own = parcels.pop(leader, None)
        await asyncio.gather(*(self._deliver(name, parcel) for name, parcel in parcels.items()))
        shipped = None if own is None else await self.roster.ship(leader, own)
        return await self.roster.call(leader, what, worker.answer, message, shipped)

    def _grouped(self, orders: Mapping[str, Order]) -> list[list[Order]]:
        """A worker joins its team once it has answered the driver itself."""
        if self._direct_passes or len(self.roster.threads) <= self.options.team_size:
            return [[order] for order in orders.values()]
        groups = [[order] for name, order in orders.items() if name not in self.roster.held]
        for team in teams_of(list(self.roster.threads), self.options.team_size):
            if members := [orders[name] for name in team if name in orders and name in self.roster.held]:
                groups.append(members)
        return groups

    def _dispatch(self, chunks: list[int], request: Question[Mergeable], takers: dict[str, int]) -> None:
        balancer = self.balancer
        if orphans := [chunk for chunk in chunks if balancer.owners[chunk] not in takers]:
            balancer.deal(orphans, takers)
        running = Counter(chunk for job in self._jobs.values() if self._is_current(job) for chunk in job.chunks)
        is_wanted = set(chunks).__contains__
        orders = {}
        for name, share in sorted(balancer.shares().items()):
            if wanted := list(filter(is_wanted, share)):
                excerpt = self.excerpt(name, wanted, len(request.values))
                orders[name] = Order(self.roster.fit, name, share, wanted, excerpt, len(self.passes))
        for group in self._grouped(orders):
            parcels = {order.worker: parcel for order in group if (parcel := self._parcel(order))}
            message = pickle.dumps(Message.of(group, request), protocol=5)
            self.traffic.update(requests=len(message), tasks=1)
            expected = max(balancer.seconds(order.worker, order.wanted) for order in group)
            copy = max(running[chunk] for order in group for chunk in order.wanted) if running else 0
            future = self.roster.start(self._send(group[0].worker, f"pass-{request.name}", message, parcels))
            self._jobs[future] = _Job(group, time.monotonic(), expected if balancer.is_measured else 0.0, copy)

    def _reply(self, future: concurrent.futures.Future[bytes], job: _Job) -> Reply:
        try:
            packed = future.result()
        except (Lost, concurrent.futures.CancelledError):
            return Reply.lost()
        except Exception:
            if self._is_current(job):
                raise
            return Reply.lost()  # its pass is over: others have answered for these chunks
        self.traffic["answers"] += len(packed)
        reply: Reply = pickle.loads(packed)
        return reply

    def _note_loss(self, job: _Job, tally: Tally[Merged]) -> None:
        """A team's loss is not held against its chunks, since it does not show which worker failed."""
        self._direct_passes = _DIRECT_PASSES
        if len(job.orders) > 1:
            return
        self.roster.forget(job.orders[0].worker)
        if self._is_current(job):
            tally.note_loss(job.chunks)

    def _take_reply(self, future: concurrent.futures.Future[bytes], tally: Tally[Merged]) -> dict[str, Timing]:
        job = self._jobs.pop(future)
        reply = self._reply(future, job)
        if len(reply.timings) < len(job.orders):
            self._note_loss(job, tally)
            self.roster.look(force=True)
        if not self._is_current(job):
            return {}
        if job.is_abandoned:  # slow, but still the first: its chunks stay where they are warm
            self.balancer.assign([chunk for chunk in job.chunks if not tally.is_done[chunk]], job.orders[0].worker)
        tally.add(reply.spans)
        return reply.timings

    def _give_up_on_lost_and_late(self, tally: Tally[Merged], typical: float) -> None:
        """A job is dropped if its worker has gone, and copied if it is late while another worker idles."""
        self.roster.look()
        is_one_idle = bool(self.roster.threads.keys() - self._busy())
        for future, job in list(self._jobs.items()):
            allowed = max(self.options.patience, _OVERDUE_FACTOR * (job.expected or typical))
            is_late = not job.is_abandoned and time.monotonic() - job.started > allowed * _OVERDUE_FACTOR**job.copy
            has_gone = any(order.worker not in self.roster.threads for order in job.orders)
            if has_gone or (is_late and len(job.orders) > 1):  # a late team is asked again one by one
                future.cancel()
                del self._jobs[future]
                self._note_loss(job, tally)
            elif is_late and is_one_idle and job.copy < _MOST_COPIES:
                say(f"{job.orders[0].worker} is late. Another worker computes its chunks too.")
                job.is_abandoned = True

    def _open_chunks(self, tally: Tally[Merged]) -> list[int]:
        """Those that are neither answered nor being waited for."""
        is_open = ~tally.is_done
        for job in self._jobs.values():
            if not job.is_abandoned:
                is_open[job.chunks] = False
        return np.flatnonzero(is_open).tolist()

    def run(self, request: Question[Merged]) -> Merged:
        self.roster.look(force=len(self.roster.threads) <= self.options.team_size)
        tally: Tally[Merged] = Tally(len(self._tasks))
        for future in [future for future in self._jobs if future.done()]:
            self._take_reply(future, tally)
        self._plan(self._available())
        timings: dict[str, Timing] = {}
        typical = 0.0  # the seconds of the slowest job that has answered
        reminder = Reminder()
        with bar(len(self._tasks), "pass", "chunks") as progress:
            while not tally.is_done.all():
                if chunks := self._open_chunks(tally):
                    self._dispatch(chunks, request, self._available())
                done = int(tally.is_done.sum())
                self._page.show_pass(len(self.passes), len(self._tasks), done, self._busy())
                if reminder.is_due():
                    count = len(self._busy())
                    say(f"Pass {len(self.passes) + 1} has run for {reminder.waited:.0f} s. Busy workers: {count}.")
                for future in concurrent.futures.wait(self._jobs, POLL_SECONDS, "FIRST_COMPLETED").done:
                    seconds = time.monotonic() - self._jobs[future].started
                    if answered := self._take_reply(future, tally):
                        timings.update(answered)
                        typical = max(typical, seconds)
                progress.update(int(tally.is_done.sum()) - done)
                if not tally.is_done.all():
                    self._give_up_on_lost_and_late(tally, typical)
        for job in self._jobs.values():
            job.is_abandoned = True
        self._account(timings)
        return merge_all(tally.spans)

    def _plan(self, takers: dict[str, int]) -> None:
        balancer = self.balancer
        if orphans := [chunk for chunk, owner in enumerate(balancer.owners) if owner not in takers]:
            balancer.deal(orphans, takers)
        self._seconds_before = balancer.expected_seconds(takers)
        if self.options.balance and balancer.is_measured:
            balancer.rebalance(takers)
        self._seconds_after = balancer.expected_seconds(takers)

    def _account(self, timings: dict[str, Timing]) -> None:
        self.balancer.observe({name: Measured(t.chunks, t.seconds, t.elapsed) for name, t in timings.items()})
        self.passes.append({name: timing.elapsed for name, timing in timings.items()})
        self.traffic["passes"] += 1
        self._direct_passes = max(0, self._direct_passes - 1)
        for name, timing in timings.items():
            load = self.loads.setdefault(name, WorkerLoad())
            load.seconds += timing.elapsed
            load.chunks += len(timing.chunks)
            load.points += int(self._points[timing.chunks].sum())
            load.peak_memory = timing.peak_memory

    def report(self, progress: Mapping[str, object]) -> None:
        loads = [[name, self._seconds_before[name], after] for name, after in self._seconds_after.items()]
        self._page.show_iteration({**progress, "loads": loads})

    def close(self, outcome: str = "") -> None:
        busy = self._busy()
        for future in self._jobs:
            future.cancel()
        self._jobs.clear()
        self._page.show_end(outcome or "interrupted")
        self.roster.close(busy)
