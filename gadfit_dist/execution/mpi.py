"""Collective calls on the MPI ranks of a cluster's workers.

Ranks wait for each other inside MPI, where Python cannot reach them. So each call first lets all ranks agree that
they can go on; whatever fails after that ends the whole MPI job with a message, since the others would hang.
"""

from __future__ import annotations

import atexit
import concurrent.futures
import itertools
import sys
import threading
import time
import traceback
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import TYPE_CHECKING, TypeVar

from ..errors import ClusterError
from . import worker
from .roster import Lost, Roster

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

_POLL_SECONDS = 0.5

Result = TypeVar("Result")
# Does a call's local work, which may fail, and gives its collective part.
Prepare = Callable[[worker.Holding], Callable[["Intracomm"], Result]]

_call_numbers = itertools.count()  # on the driver, of which an MPI job has one
_in_collective = threading.Lock()  # on a rank, whose worker may have several threads


def world() -> Intracomm | None:
    """MPI's world, if this process is one rank of several. Asking does not start MPI."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi.COMM_WORLD if mpi and mpi.Is_initialized() and mpi.COMM_WORLD.size > 1 else None


def world_rank() -> int | None:
    comm = world()
    return None if comm is None else int(comm.rank)


def abort(message: str) -> None:
    print(f"gadfit-dist: {message} Ending the MPI job.", file=sys.stderr, flush=True)
    if (comm := world()) is not None:
        comm.Abort(1)


@cache
def _communicator(ranks: tuple[int, ...]) -> Intracomm:
    """Only these ranks take part in making it. It serves all fits."""
    comm = world()
    assert comm is not None
    return comm.Create_group(comm.group.Incl(list(ranks)))


def _are_all_ready(comm: Intracomm, number: int, is_ready: bool) -> bool:
    """When the client reconnects, a call may reach only some ranks. They give it up on meeting the next one."""
    while True:
        numbers, readiness = zip(*comm.allgather((number, is_ready)), strict=True)
        if number < max(numbers):
            return False
        if number == min(numbers):
            return all(readiness)


def _on_rank(fit: str, name: str, ranks: tuple[int, ...], number: int, prepare: Prepare[Result]) -> Result | None:
    with _in_collective:
        comm = _communicator(ranks)
        try:
            if (holding := worker.holdings.get((fit, name))) is None:
                raise Lost
            collective = prepare(holding)
        except Exception:
            _are_all_ready(comm, number, False)
            raise
        if not _are_all_ready(comm, number, True):
            raise Lost
        try:
            answer = collective(comm)
        except BaseException:
            abort(f"MPI rank {world_rank()} failed:\n{traceback.format_exc()}")
            raise
    return answer if world_rank() == ranks[0] else None


class Ranks:
    def __init__(self, roster: Roster, ranks: Mapping[str, int]) -> None:
        """`ranks` has each worker's rank."""
        self._roster = roster
        self._ranks = ranks
        self._names = sorted(ranks, key=lambda name: ranks[name])

    def _fail(self, name: str, what: str) -> ClusterError:
        message = f"MPI rank {self._ranks[name]} ({name}) {what}, and ScaLAPACK cannot go on without it."
        if world() is not None:
            atexit.register(abort, message)  # the other ranks may be waiting for it
        return ClusterError(f"{message} With checkpoint=, a new job resumes the fit.")

    async def _ping(self, name: str) -> None:
        await self._roster.client.run(world_rank, workers=[name])

    def _wait(self, futures: Sequence[concurrent.futures.Future[Result]]) -> None:
        roster = self._roster
        pings: dict[str, concurrent.futures.Future[None]] = {}
        pinged_at: dict[str, float] = {}
        while concurrent.futures.wait(futures, _POLL_SECONDS).not_done:
            roster.look()
            for name in self._names:
                if name not in roster.threads:
                    raise self._fail(name, "has gone")
                if name not in pings or pings[name].done():
                    pings[name] = roster.start(self._ping(name))
                    pinged_at[name] = time.monotonic()
                elif time.monotonic() - pinged_at[name] > roster.timeout:
                    raise self._fail(name, f"has not answered for {roster.timeout:g} s")

    def call(self, what: str, prepare_for: Callable[[str], Prepare[Result]]) -> Result | None:
        """Run on all ranks at once, and give the first one's answer. Raises `Lost` if one no longer holds the fit."""
        from distributed import Lock

        roster = self._roster
        ranks = tuple(sorted(self._ranks.values()))
        with Lock("gadfit-dist-mpi"):  # two fits' calls must reach all ranks in the same order
            number = next(_call_numbers)
            calls = [
                roster.call(name, f"scalapack-{what}", _on_rank, roster.fit, name, ranks, number, prepare_for(name))
                for name in self._names
            ]
            futures = [roster.start(call) for call in calls]
            self._wait(futures)
        errors = [error for future in futures if (error := future.exception())]
        if errors:  # one rank's own error is why the others gave up
            raise next((error for error in errors if not isinstance(error, Lost)), errors[0])
        return futures[0].result()
