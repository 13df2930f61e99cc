"""Collective calls on the MPI ranks of a cluster's workers.

Ranks wait for each other inside MPI, where Python cannot reach them. So each call first lets all ranks agree that
they can go on; whatever fails after that ends the whole MPI job with a message, since the others would hang.
"""

from __future__ import annotations

import atexit
import concurrent.futures
import sys
import time
import traceback
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ..errors import ClusterError
from . import worker
from .roster import Roster

_POLL_SECONDS = 0.5


def world() -> Any:
    """MPI's world, if this process is one rank of several. Asking does not start MPI."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi.COMM_WORLD if mpi and mpi.Is_initialized() and mpi.COMM_WORLD.size > 1 else None


def world_rank() -> int | None:
    return None if world() is None else int(world().rank)


def abort(message: str) -> None:
    print(f"gadfit-dist: {message} Ending the MPI job.", file=sys.stderr, flush=True)
    world().Abort(1)


def _on_rank(fit: str, name: str, ranks: Sequence[int], prepare: Callable[..., Callable[[Any], Any]], args: Any) -> Any:
    """`prepare(holding, *args)` does the local work, and returns the collective part as a function of the
    communicator."""
    holding, failure = worker.holdings.get((fit, name)), None
    extras = holding.extras if holding else {}
    if "comm" not in extras:  # only the workers' ranks take part in making this
        extras["comm"] = world().Create_group(world().group.Incl(list(ranks)))
    try:
        if holding is None:
            raise ClusterError("The worker no longer holds the fit.")
        collective = prepare(holding, *args)
    except Exception as error:
        failure = error
    if any(extras["comm"].allgather(failure is not None)):
        if failure:
            raise failure
        return None
    try:
        answer = collective(extras["comm"])
    except BaseException:
        abort(f"MPI rank {world_rank()} failed:\n{traceback.format_exc()}")
        raise
    return answer if world_rank() == ranks[0] else None


class Ranks:
    def __init__(self, roster: Roster, ranks: Mapping[str, int]) -> None:
        self._roster, self.names = roster, sorted(ranks, key=lambda name: ranks[name])
        self._numbers = sorted(ranks.values())

    def _fail(self, name: str, what: str) -> ClusterError:
        message = (
            f"MPI rank {self._numbers[self.names.index(name)]} ({name}) {what}, and ScaLAPACK cannot go on without it."
        )
        if world() is not None:
            atexit.register(abort, message)  # the other ranks may be waiting for it
        return ClusterError(f"{message} With checkpoint=, a new job resumes the fit.")

    async def _ping(self, name: str) -> None:
        await self._roster.client.run(world_rank, workers=[name])

    def _wait(self, futures: Sequence[concurrent.futures.Future[Any]]) -> None:
        roster = self._roster
        pings: dict[str, tuple[concurrent.futures.Future[Any], float]] = {}
        while concurrent.futures.wait(futures, _POLL_SECONDS).not_done:
            roster.look()
            for name in self.names:
                if name not in roster.threads:
                    raise self._fail(name, "has gone")
                if name not in pings or pings[name][0].done():
                    pings[name] = roster.start(self._ping(name)), time.monotonic()
                elif time.monotonic() - pings[name][1] > roster.timeout:
                    raise self._fail(name, f"has not answered for {roster.timeout:g} s")

    def call(
        self, what: str, prepare: Callable[..., Callable[[Any], Any]], args: Callable[[str], tuple[Any, ...]]
    ) -> Any:
        """Run on all ranks at once, with `args(worker)`. Returns the first rank's answer."""
        from distributed import Lock

        roster = self._roster
        with Lock("gadfit-dist-mpi"):  # two fits' calls must reach all ranks in the same order
            futures = [
                roster.start(
                    roster.call(
                        name, f"scalapack-{what}", _on_rank, roster.fit, name, self._numbers, prepare, args(name)
                    )
                )
                for name in self.names
            ]
            self._wait(futures)
        answers = [future.result() for future in futures]
        return answers[0]
