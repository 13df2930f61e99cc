"""Independent jobs on one object, such as the fits of a bootstrap, here or over a client's workers."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from ..bars import bar, counted
from ..execution.messages import pack
from ..execution.worker import unpack
from ..passes.session import check_client

if TYPE_CHECKING:
    from distributed import Client

Outcome = TypeVar("Outcome")
Job = Callable[[int, int | None], Outcome]  # of its number, and of how many threads it may use

_BATCHES_PER_THREAD = 4  # enough to even out the workers, and few enough for the scheduler


def _run_batch(packed: bytes, numbers: Sequence[int]) -> list[object]:
    job = unpack(packed)
    return [job(number, 1) for number in numbers]


def run_jobs(job: Job[Outcome], count: int, client: Client | None, name: str) -> list[Outcome]:
    """The outcomes in the order of their numbers."""
    if client is None:
        return [job(number, None) for number in counted(range(count), name)]
    check_client(client)
    import dask
    from distributed import as_completed

    threads = max(1, sum(client.nthreads().values()))
    batches = np.array_split(np.arange(count), min(count, _BATCHES_PER_THREAD * threads))
    packed = dask.delayed(pack(job), name=f"gadfit-problem-{uuid.uuid4().hex}")
    tasks = [
        dask.delayed(_run_batch)(packed, batch.tolist(), dask_key_name=f"gadfit-{name}-{uuid.uuid4().hex}")
        for batch in batches
    ]
    futures = client.compute(tasks)
    try:
        with bar(count, name) as progress:
            for future in as_completed(futures, loop=client.loop):
                progress.update(len(future.result()))
        return [outcome for batch in client.gather(futures) for outcome in batch]
    finally:
        client.cancel(futures)
