"""One fit's view of a Dask cluster: which workers there are, and how to call one without ever blocking on it."""

from __future__ import annotations

import concurrent.futures
import contextlib
import itertools
import time
import uuid
import weakref
from collections.abc import Callable, Collection, Coroutine
from typing import TYPE_CHECKING, TypeVar

from ..errors import ClusterError
from . import dask_private, worker
from .job_log import Reminder, say

if TYPE_CHECKING:
    from distributed import Client, Future

POLL_SECONDS = 0.2
_BATCH_SECONDS = 1e-3  # Dask's own 10 ms would hold back all tasks of a pass but the first
_CLEARING_SECONDS = 2.0  # the longest that the end of a fit waits for a worker to free its data
_SAMPLE_SECONDS = 1.0  # between looks at the cluster, while a sample of lazy data is awaited
_MOST_NAMES = 4  # of workers in one line of the log

Result = TypeVar("Result")

# For a client whose workers we submit as jobs: a function that says whether any is still to come, or raises why not.
worker_queues: weakref.WeakKeyDictionary[Client, Callable[[], bool]] = weakref.WeakKeyDictionary()


class Lost(Exception):
    """A call that got no answer, through no fault of the function that was called."""


def _named(names: Collection[str]) -> str:
    shown = ", ".join(sorted(names)[:_MOST_NAMES])
    return shown if len(names) <= _MOST_NAMES else f"{shown} and {len(names) - _MOST_NAMES} more"


class Roster:
    def __init__(self, client: Client, timeout: float) -> None:
        """`timeout` is the seconds to wait while there is no worker, or no scheduler."""
        self.client = client
        self.timeout = timeout
        self.fit = uuid.uuid4().hex[:12]
        self.threads: dict[str, int] = {}  # of each worker
        self.held: dict[str, set[int]] = {}  # the chunks that each worker has been sent
        self.fresh_starts = 0  # how often a worker may have begun the fit anew, with nothing kept
        self._anchors: dict[str, Future] = {}
        self._numbers = itertools.count()
        self._next_look = 0.0
        self._dasks_batching: float | None = None

    def _key(self, what: str) -> str:
        return f"gadfit-{what}-{self.fit}{next(self._numbers):06d}"

    def start(self, coroutine: Coroutine[object, object, Result]) -> concurrent.futures.Future[Result]:
        """Run on the client's own loop, so that no call to a dead or frozen worker can block this thread."""
        import asyncio

        return asyncio.run_coroutine_threadsafe(coroutine, self.client.loop.asyncio_loop)

    @staticmethod
    async def _outcome(task: Future) -> object:
        from distributed import KilledWorker

        try:
            return await task
        except (KilledWorker, concurrent.futures.CancelledError) as error:
            raise Lost from error
        except OSError as error:
            if task.status == "error":  # the function's own, and not the network's
                raise
            raise Lost from error

    async def _anchor(self, name: str) -> None:
        """A worker keeps the fit for as long as this task is wanted. Dask cancels it when the client reconnects."""
        if name not in self._anchors or self._anchors[name].cancelled():
            self.fresh_starts += 1
            key = self._key("hold")
            self._anchors[name] = self.client.submit(worker.hold, self.fit, key, key=key, workers=[name], pure=False)
            await self._outcome(self._anchors[name])

    async def call(self, name: str, what: str, function: Callable[..., Result], *args: object) -> Result:
        from distributed import Future

        await self._anchor(name)
        task = self.client.submit(function, *args, key=self._key(what), workers=[name], pure=False)
        try:
            return await self._outcome(task)  # type: ignore[return-value]
        finally:  # an exception's traceback would keep these alive
            for each in (task, *args):
                if isinstance(each, Future):
                    each.release()

    async def ship(self, name: str, parcel: bytes) -> Future:
        """Put data on a worker. Passed to `call`, the future stands for it."""
        await self._anchor(name)  # before any data goes to a worker that may not answer
        try:
            (future,) = await self.client.scatter([parcel], workers=[name], hash=False, direct=False)
        except (OSError, KeyError) as error:
            raise Lost from error
        return future

    def ask_scheduler(self) -> dict[str, int]:
        """Each worker's threads. While the client reconnects, this waits."""
        lost_at = None
        while self.client.status in ("running", "connecting"):
            if self.client.status == "running":
                with contextlib.suppress(OSError):
                    threads = dict(sorted(self.client.nthreads().items()))
                    if lost_at is not None:
                        say("The scheduler answers again.")
                    return threads
            if lost_at is None:
                lost_at = time.monotonic()
                say("The connection to the scheduler is lost. Waiting for it to return.")
            if time.monotonic() - lost_at > self.timeout:
                break
            time.sleep(POLL_SECONDS)
        state = "without a scheduler" if self.client.status == "running" else self.client.status
        raise ClusterError(f"The Dask client is {state}. Connect again; a checkpoint lets the fit resume.")

    def look(self, force: bool = False) -> None:
        """Learn who has come and who has gone."""
        if not force and self.threads and time.monotonic() < self._next_look:
            return
        before = self.threads
        self.threads = self.ask_scheduler()
        self._next_look = time.monotonic() + POLL_SECONDS
        # A client that has reconnected has a new stream.
        self._dasks_batching = dask_private.limit_batching(self.client, _BATCH_SECONDS) or self._dasks_batching
        if joined := self.threads.keys() - before.keys():
            say(f"Workers joined: {_named(joined)}. The fit has {len(self.threads)}.")
        if left := before.keys() - self.threads.keys():
            say(f"Workers left: {_named(left)}. The fit has {len(self.threads)}.")
        for name in left:
            self.forget(name)
        for name, anchor in list(self._anchors.items()):
            if anchor.cancelled():
                self.forget(name)

    def forget(self, name: str) -> None:
        """This worker no longer holds the fit."""
        self._anchors.pop(name, None)
        self.held.pop(name, None)

    def wait_for_a_worker(self) -> None:
        """While our own workers' jobs stand in a queue, for as long as that takes."""
        is_one_queued = worker_queues.get(self.client, lambda: False)
        deadline = time.monotonic() + self.timeout
        reminder = Reminder()
        say("The fit has no workers. Waiting for one.")
        while not self.threads:
            if is_one_queued():
                deadline = time.monotonic() + self.timeout
            if time.monotonic() > deadline:
                raise ClusterError(
                    f"The cluster has had no workers for {self.timeout:g} s. Start some, or wait "
                    "longer with worker_timeout=; with checkpoint=, the same call resumes where this one stopped."
                )
            if reminder.is_due():
                say(f"The fit has waited {reminder.waited:.0f} s for a worker.")
            time.sleep(POLL_SECONDS)
            self.look()

    def close(self, busy: Collection[str]) -> None:
        """Workers that are not busy are cleared at once; any other clears itself when it finds its anchor gone."""

        async def clear(name: str) -> None:
            await self.client.run(worker.release, self.fit, name, workers=[name], on_error="ignore")

        if self._dasks_batching is not None:
            dask_private.restore_batching(self.client, self._dasks_batching)
        anchors = self._anchors
        self._anchors = {}
        if self.client.status == "running":
            for anchor in list(anchors.values()):
                anchor.release()
            cleared = [self.start(clear(name)) for name in list(anchors) if name not in busy]
            concurrent.futures.wait(cleared, _CLEARING_SECONDS)


def read_on_a_worker(client: Client, timeout: float, read: Callable[[], Result]) -> Result:
    """Lazy data, of which the driver needs a sample. Any worker may read it, and this waits for one as a pass does."""
    while True:
        task = client.submit(worker.read_here, read, key=f"gadfit-sample-{uuid.uuid4().hex}", pure=False)
        while not task.cancelled():  # as it is when the client reconnects
            try:
                outcome: Result = task.result(timeout=_SAMPLE_SECONDS if task.status != "finished" else None)
            except (TimeoutError, concurrent.futures.CancelledError):
                if task.status == "error":
                    raise
                roster = Roster(client, timeout)
                if not roster.ask_scheduler():
                    roster.wait_for_a_worker()
                    roster.close(busy=())
            else:
                return outcome
