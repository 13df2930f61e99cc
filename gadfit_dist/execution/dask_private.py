"""All that we use of Dask beyond its public interface. Each function still works, more slowly, if its part is gone."""

from __future__ import annotations

import pickle
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from distributed import Client, Worker


def limit_batching(client: Client, seconds: float) -> float | None:
    """Let the client hold back messages to the scheduler for at most this long. Gives the old time if it was longer."""
    stream = getattr(client, "scheduler_comm", None)
    interval = getattr(stream, "interval", None)
    if stream is None or not isinstance(interval, float) or interval <= seconds:
        return None
    stream.interval = seconds
    return interval


def restore_batching(client: Client, seconds: float) -> None:
    stream = getattr(client, "scheduler_comm", None)
    if stream is not None:
        stream.interval = seconds


def thread_count(worker: Worker) -> int:
    return int(getattr(getattr(worker, "state", None), "nthreads", 1))


def is_wanted(worker: Worker, key: str) -> bool:
    """Whether a client still wants this task. Where that cannot be seen it does, and only the driver frees a fit."""
    tasks = getattr(getattr(worker, "state", None), "tasks", None)
    return tasks is None or key in tasks


async def run_on_peer(
    worker: Worker, address: str, function: Callable[..., Awaitable[bytes]], message: bytes
) -> bytes | None:
    """`function(message, dask_worker)` on another worker, without the scheduler.

    None if that fails for any reason. The driver then asks that worker itself, and so sees its error if it has one.
    """
    try:
        response = await worker.rpc(address).run(
            function=pickle.dumps(function), args=pickle.dumps((message,)), kwargs=None, wait=True
        )
        return bytes(response["result"])
    except Exception:
        return None
