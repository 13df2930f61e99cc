"""What runs on a Dask worker: it holds a fit's tasks between passes, and answers for them."""

from __future__ import annotations

import asyncio
import pickle
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Indices
from ..errors import ClusterError
from ..kernels.kernel import Cancel
from .protocol import Task
from .reduction import Span, merge_siblings
from .threads import peak_memory, run_tasks

_WATCH_INTERVAL = 0.1  # seconds


@dataclass
class Holding:
    tasks: dict[int, Task] = field(default_factory=dict)
    cancel: Cancel = field(default_factory=Cancel)
    extras: dict[str, Any] = field(default_factory=dict)  # of collective operations
    is_warm: bool = False


holdings: dict[tuple[str, str], Holding] = {}  # by fit and worker, since workers may share a process


class Order(NamedTuple):
    """`chunks` is all that the worker owns; those in `wanted` are to be computed."""

    fit: str
    worker: str
    chunks: Sequence[int]
    wanted: Sequence[int]


class Timing(NamedTuple):
    chunks: Indices
    seconds: Floats
    elapsed: float
    peak_memory: int


class Reply(NamedTuple):
    spans: list[Span]
    timings: dict[str, Timing]  # a worker that has lost its holding is missing here


def release(fit: str, worker: str) -> None:
    if holding := holdings.pop((fit, worker), None):
        holding.cancel.set()


def hold(fit: str, key: str) -> None:
    """Make room for a fit, for as long as this task's result is wanted: so not after its client has died."""
    from distributed import get_worker

    worker = get_worker()
    holding = holdings.setdefault((fit, worker.address), Holding())
    holding.extras["anchor"] = key

    def watch() -> None:
        if holdings.get((fit, worker.address)) is holding and holding.extras["anchor"] == key:
            if key in worker.state.tasks and worker.status.name not in ("closing", "closed"):
                worker.loop.call_later(_WATCH_INTERVAL, watch)
            else:
                release(fit, worker.address)

    worker.loop.add_callback(watch)


def _unpack(parcel: bytes) -> dict[int, Task]:
    try:
        tasks: dict[int, Task] = pickle.loads(parcel)
    except Exception as error:
        raise ClusterError(
            f"A worker cannot load the model: {error!r}. Install the modules that it uses on the workers too."
        ) from error
    for task in tasks.values():
        task.load()
    return tasks


def _answer(order: Order, request: Any, threads: int, parcel: bytes | None = None) -> Reply:
    holding = holdings.get((order.fit, order.worker))
    if holding is not None:
        known = {**holding.tasks, **(_unpack(parcel) if parcel else {})}
        holding.tasks = {chunk: known[chunk] for chunk in order.chunks if chunk in known}
    if holding is None or len(holding.tasks) < len(order.chunks):
        return Reply([], {})
    tasks = [known[chunk] for chunk in order.wanted]
    if not holding.is_warm and tasks[0].releases_gil:  # compiling is no part of a chunk's cost
        tasks[0].compute(request, holding.cancel)
        holding.is_warm = True
    start = time.perf_counter()
    is_threaded = threads > 1 and all(task.releases_gil for task in tasks)
    results = run_tasks(tasks, request, min(threads, len(tasks)) * is_threaded, holding.cancel)
    elapsed = time.perf_counter() - start
    if holding.cancel.is_set():
        return Reply([], {})
    timing = Timing(np.array(order.wanted), np.array([seconds for _, seconds, _ in results]), elapsed, peak_memory())
    spans = merge_siblings(Span(chunk, 1, result[0]) for chunk, result in zip(order.wanted, results, strict=True))
    return Reply(spans, {order.worker: timing})


async def _answer_for_leader(message: bytes, dask_worker: Any) -> bytes:
    order, request = pickle.loads(message)
    return pickle.dumps(await asyncio.to_thread(_answer, order, request, dask_worker.state.nthreads))


async def _ask_peer(worker: Any, order: Order, request: Any) -> Reply:
    try:
        arguments = pickle.dumps((pickle.dumps((order, request)),))
        response = await worker.rpc(order.worker).run(
            function=pickle.dumps(_answer_for_leader), args=arguments, kwargs=None, wait=True
        )
        reply: Reply = pickle.loads(response["result"])
    except Exception:
        return Reply([], {})  # the driver then asks that worker itself, and learns what is wrong
    return reply


def answer(message: bytes, parcel: bytes | None) -> bytes:
    """One task of a pass. With several orders, this worker leads a team: it passes them on and merges the replies."""
    from distributed import get_worker

    worker, ((own, *others), request) = get_worker(), pickle.loads(message)
    asked = [
        asyncio.run_coroutine_threadsafe(_ask_peer(worker, order, request), worker.loop.asyncio_loop)
        for order in others
    ]
    replies = [_answer(own, request, worker.state.nthreads, parcel), *(future.result() for future in asked)]
    spans = merge_siblings(span for reply in replies for span in reply.spans)
    return pickle.dumps(
        Reply(spans, {name: timing for reply in replies for name, timing in reply.timings.items()}), protocol=5
    )
