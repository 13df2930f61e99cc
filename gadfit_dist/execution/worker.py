"""What runs on a Dask worker: it holds a fit's tasks between passes, and answers for them."""

from __future__ import annotations

import pickle
import socket
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ..errors import ClusterError
from ..kernels.kernel import Cancel
from . import dask_private
from .dashboard import PROGRESS_TOPIC, REFRESH_SECONDS
from .messages import Message, Order, Reply, Timing
from .protocol import Mergeable, Question, Task
from .reduction import Span, merge_siblings
from .threads import peak_memory, run_tasks

if TYPE_CHECKING:
    from distributed import Worker

_WATCH_SECONDS = 0.1
_LONGEST_REHEARSAL = 0.5  # seconds; beside a longer chunk the time to compile does not mislead the balancer

Read = TypeVar("Read")


@dataclass
class _Progress:
    """Of the order that is being computed."""

    pass_number: int
    reported_at: float
    finished: list[int] = field(default_factory=list)  # an entry for each chunk, since threads may append at once
    reported: int = 0


@dataclass
class Holding:
    anchor: str = ""  # the key of the Dask task whose release frees this
    tasks: dict[int, Task] = field(default_factory=dict)
    cancel: Cancel = field(default_factory=Cancel)
    extras: dict[str, Any] = field(default_factory=dict)  # of collective operations
    is_warm: bool = False
    progress: _Progress | None = None


holdings: dict[tuple[str, str], Holding] = {}  # by fit and worker, since workers may share a process


def release(fit: str, worker: str) -> None:
    if holding := holdings.pop((fit, worker), None):
        holding.cancel.set()


def _report_progress(worker: Worker, fit: str, progress: _Progress | None) -> None:
    if progress is None or time.monotonic() - progress.reported_at < REFRESH_SECONDS:
        return
    if len(progress.finished) > progress.reported:
        progress.reported = len(progress.finished)
        progress.reported_at = time.monotonic()
        event = {"fit": fit, "pass": progress.pass_number, "name": worker.address, "done": progress.reported}
        worker.log_event(PROGRESS_TOPIC, event)


def hold(fit: str, key: str) -> None:
    """Make room for a fit, for as long as this task's result is wanted: so not after its client has died."""
    from distributed import get_worker

    worker = get_worker()
    holding = holdings.setdefault((fit, worker.address), Holding())
    holding.anchor = key

    def watch() -> None:
        if holdings.get((fit, worker.address)) is not holding or holding.anchor != key:
            return
        if dask_private.is_wanted(worker, key) and worker.status.name not in ("closing", "closed"):
            _report_progress(worker, fit, holding.progress)
            worker.loop.call_later(_WATCH_SECONDS, watch)
        else:
            release(fit, worker.address)

    worker.loop.add_callback(watch)


def read_here(read: Callable[[], Read]) -> Read:
    """Read lazy data on a worker, whose disks need not be the driver's."""
    try:
        return read()
    except (FileNotFoundError, PermissionError) as error:
        raise ClusterError(
            f"A worker on {socket.gethostname()} cannot read the lazy data: {error}. Put the file on a disk that all "
            "nodes share, under the same path; or read it without lazy=True, and the driver sends it."
        ) from error


def unpack(parcel: bytes) -> Any:
    try:
        return pickle.loads(parcel)
    except Exception as error:
        raise ClusterError(
            f"A worker cannot load the model: {error!r}. Install the modules that it uses on the workers too."
        ) from error


def receive(fit: str, name: str, parcel: bytes) -> None:
    """Add tasks to those that this worker holds."""
    if holding := holdings.get((fit, name)):
        tasks: dict[int, Task] = unpack(parcel)
        for task in tasks.values():
            read_here(task.load)
        holding.tasks = holding.tasks | tasks


def _warm_up(holding: Holding, task: Task, request: Question[Mergeable]) -> None:
    """Compiling is no part of a chunk's cost, so it is done before the clock starts."""
    if not holding.is_warm and task.releases_gil and task.estimated_seconds < _LONGEST_REHEARSAL:
        task.compute(request, holding.cancel)
        holding.is_warm = True


def _carry_out(order: Order, request: Question[Mergeable], threads: int) -> Reply:
    holding = holdings.get((order.fit, order.worker))
    held = holding.tasks if holding else {}
    if holding is None or any(chunk not in held for chunk in order.chunks):
        return Reply.lost()
    holding.tasks = {chunk: held[chunk] for chunk in order.chunks}
    tasks = [held[chunk] for chunk in order.wanted]
    _warm_up(holding, tasks[0], request)
    is_threaded = threads > 1 and all(task.releases_gil for task in tasks)
    holding.progress = progress = _Progress(order.pass_number, time.monotonic())
    start = time.perf_counter()
    results = run_tasks(
        tasks, request, min(threads, len(tasks)) if is_threaded else 0, holding.cancel, progress.finished.append
    )
    elapsed = time.perf_counter() - start
    holding.progress = None
    if holding.cancel.is_set():
        return Reply.lost()
    timing = Timing(np.array(order.wanted), np.array([result.seconds for result in results]), elapsed, peak_memory())
    spans = merge_siblings(Span(chunk, 1, result.answer) for chunk, result in zip(order.wanted, results, strict=True))
    return Reply(spans, {order.worker: timing})


async def _answer_leader(packed: bytes, dask_worker: Worker) -> bytes:
    import asyncio

    message: Message = pickle.loads(packed)
    (order,) = message.orders
    reply = await asyncio.to_thread(_carry_out, order, message.whole_request(), dask_private.thread_count(dask_worker))
    return pickle.dumps(reply, protocol=5)


async def _ask_member(leader: Worker, order: Order, request: Question[Mergeable]) -> Reply:
    message = pickle.dumps(Message.of([order], request), protocol=5)
    packed = await dask_private.run_on_peer(leader, order.worker, _answer_leader, message)
    return Reply.lost() if packed is None else pickle.loads(packed)


def answer(packed: bytes, parcel: bytes | None) -> bytes:
    """One task of a pass. With several orders, this worker leads a team: it passes them on and merges the replies."""
    import asyncio

    from distributed import get_worker

    worker = get_worker()
    message: Message = pickle.loads(packed)
    request = message.whole_request()
    own, *others = message.orders
    loop = worker.loop.asyncio_loop
    asked = [asyncio.run_coroutine_threadsafe(_ask_member(worker, order, request), loop) for order in others]
    if parcel is not None:
        receive(own.fit, own.worker, parcel)
    replies = [_carry_out(own, request, dask_private.thread_count(worker))]
    replies += [future.result() for future in asked]
    spans = merge_siblings(span for reply in replies for span in reply.spans)
    timings = {name: timing for reply in replies for name, timing in reply.timings.items()}
    return pickle.dumps(Reply(spans, timings), protocol=5)
