"""A batch job for each worker: submit them, replace those that end, and find out why if they do not come."""

from __future__ import annotations

import os
import shutil
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import ClusterError, optional_module
from .batch_systems import BATCH_SYSTEMS, Refused, clock
from .job_log import Reminder, say
from .jobs import Job, quoted
from .keys import Keys

WORKER_PAGES = "127.0.0.1:0"  # each worker's own dashboard
_RETIRING_SECONDS = 120  # before its wall time, a worker hands in its work
_LONGEST_STAGGER = 30  # seconds, so that not all retire at once
_LOOK_SECONDS = 0.5
_FIRST_LISTING = 2.0  # seconds; the scheduler is then asked half as often each time
_LONGEST_LISTING = 60.0
_MOST_FAILURES = 3  # jobs in a row that are refused or end before their worker joins
_RETRY_SECONDS = 300.0  # after that many, if other workers keep the fit going
_CANCEL_SECONDS = 10.0  # to wait for cancelled jobs to let go of their logs
_LOG_LINES = 15
_MPI_ADVICE = "If compute nodes may not submit jobs here, use `gadfit-dist submit --mpi`, which needs only one job."


def worker_job_options(job: Job) -> dict[str, Any]:
    """For dask-jobqueue. A worker retires just before its wall time, and another job takes its place."""
    lifetime = max(job.seconds - _RETIRING_SECONDS, job.seconds * 3 // 4)
    stagger = min(_LONGEST_STAGGER, lifetime // 10)
    special, directives = BATCH_SYSTEMS[job.scheduler].worker_options(job)
    return {
        "cores": job.cores,
        "processes": 1,
        "memory": f"{job.megabytes}MiB",
        "walltime": clock(job.seconds),
        "queue": job.queue or None,
        "job_name": f"{job.name}-worker",
        "python": quoted(sys.executable),
        "job_script_prologue": [*job.setup, f"cd {quoted(os.getcwd())}", f"export OMP_NUM_THREADS={job.cores}"],
        "job_extra_directives": [*directives, *job.directives],
        "worker_extra_args": [
            f"--lifetime {lifetime}s",
            f"--lifetime-stagger {stagger}s",
            f"--dashboard-address {WORKER_PAGES}",
        ],
        "interface": job.interface or None,
        **special,
    }


@dataclass
class _WorkerJob:
    id: str
    folder: Path  # of its log, its keys, and the mark that its script leaves when it ends
    state: str = "submitted"
    has_joined: bool = False
    times_unlisted: int = 0

    @property
    def name(self) -> str:
        return self.folder.name

    def log_tail(self) -> str:
        try:
            return "\n".join((self.folder / "log").read_text(errors="replace").splitlines()[-_LOG_LINES:])
        except OSError:
            return ""


class WorkerJobs:
    """Keeps `job.workers` jobs in the queue or running, from a thread of its own."""

    def __init__(
        self,
        job: Job,
        options: dict[str, Any],
        folder: Path,
        address: str,
        keys: Keys | None,
        connected: Callable[[], Collection[str]],
    ) -> None:
        """`address` is that of Dask's scheduler, and `connected` gives the names of its workers."""
        self._wanted = job.workers
        self._system = BATCH_SYSTEMS[job.scheduler]
        self._script_writer = getattr(optional_module("dask_jobqueue", "jobs"), self._system.jobqueue_class).job_cls
        self._options = options
        self._folder = folder
        self._address = address
        self._keys = keys
        self._connected = connected
        self._jobs: list[_WorkerJob] = []
        self._failures = 0
        self._last_failure = ""
        self._retry_at = 0.0
        self._listing_pause = _FIRST_LISTING
        self._listed_at = time.monotonic()
        self._is_closing = threading.Event()
        self._thread = threading.Thread(target=self._keep_up, name="gadfit-dist-jobs", daemon=True)
        self._thread.start()

    def _script(self, folder: Path) -> str:
        options = dict(self._options)
        # Directives cannot be quoted, so the log's path is relative, and holds only names of ours.
        log = self._system.log_directives(f"{self._folder.name}/{folder.name}/log")
        options["job_extra_directives"] = [*log, *options["job_extra_directives"]]
        mark_end = f"echo $? >{quoted(str(folder / 'ended'))}"
        options["job_script_prologue"] = [f"trap {quoted(mark_end)} EXIT", *options["job_script_prologue"]]
        if self._keys:
            options["worker_extra_args"] = [*options["worker_extra_args"], *self._keys.write_for_worker(folder)]
        protocol = "tls://" if self._keys else "tcp://"
        return str(self._script_writer(self._address, name=folder.name, protocol=protocol, **options).job_script())

    def _submit(self) -> None:
        self._folder.mkdir(mode=0o700, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix="worker-", dir=self._folder))  # that only the user can open
        try:
            printed = self._system.submit(self._script(folder), self._folder.parent)
            self._jobs.append(_WorkerJob(self._system.id_in(printed), folder))
        except (Refused, OSError):
            shutil.rmtree(folder, ignore_errors=True)
            raise
        self._listing_pause = _FIRST_LISTING

    def _note_failure(self, why: str) -> None:
        if self._failures == 0:
            say(why)
        self._last_failure = why
        self._retry_at = time.monotonic() + _RETRY_SECONDS
        self._failures += 1

    def _replenish(self) -> None:
        submitted = []
        while len(self._jobs) < self._wanted and not self._is_closing.is_set():
            if self._failures >= _MOST_FAILURES and time.monotonic() < self._retry_at:
                break
            try:
                self._submit()
                submitted.append(self._jobs[-1].id)
            except Refused as error:
                self._note_failure(f"A worker's job could not be submitted. {error}\n{_MPI_ADVICE}")
            except OSError as error:
                self._note_failure(f"A worker's files could not be written in {self._folder}: {error.strerror}.")
        if submitted:
            say(f"Submitted the workers' jobs {', '.join(submitted)}.")

    def _ask_states(self) -> None:
        """A job may be missing from the first list after it was submitted, so it counts as gone after two."""
        self._listed_at = time.monotonic()
        self._listing_pause = min(2 * self._listing_pause, _LONGEST_LISTING)
        states = self._system.states()
        if states is None:
            return
        for job in self._jobs:
            job.state = states.get(job.id, "not listed")
            job.times_unlisted = 0 if job.id in states else job.times_unlisted + 1

    def _has_ended(self, job: _WorkerJob) -> bool:
        return (job.folder / "ended").exists() or job.times_unlisted >= 2 or job.state in self._system.end_states

    def _retire(self, job: _WorkerJob) -> None:
        if job.has_joined:
            say(f"The job {job.id} of a worker has ended. Its log is {job.folder / 'log'}.")
        else:
            time.sleep(_LOOK_SECONDS)  # for the last lines of its log to reach a shared disk
            why = job.log_tail() or self._system.why_ended(job.id) or "It left no log. Do its nodes share this folder?"
            self._note_failure(f"The job {job.id} ended before its worker could join:\n{why}")
        self._system.cancel([job.id])  # it may stand in the queue in a state of error
        Keys.remove_from(job.folder)
        self._jobs.remove(job)

    def _review(self) -> None:
        connected = self._connected()
        absent = [job for job in self._jobs if job.name not in connected]
        for job in self._jobs:
            if job.name in connected and not job.has_joined:
                job.has_joined = True
                self._failures = 0
        if absent and time.monotonic() - self._listed_at > self._listing_pause:
            self._ask_states()
        for job in filter(self._has_ended, absent):
            self._retire(job)

    def _keep_up(self) -> None:
        reminder = Reminder()
        while not self._is_closing.is_set():
            self._review()
            self._replenish()
            states = Counter(job.state for job in self._jobs if not job.has_joined)
            if not states:
                reminder = Reminder()
            elif reminder.is_due():
                listed = ", ".join(f"{count} {state}" for state, count in states.items())
                say(f"Waiting for workers' jobs, since {reminder.waited:.0f} s: {listed}.")
            self._is_closing.wait(_LOOK_SECONDS)

    def is_one_coming(self) -> bool:
        """For someone who has no worker: True, or else the error that says why none will come."""
        if not self._thread.is_alive():
            raise ClusterError("The workers' jobs are no longer looked after; the log above says why.")
        if self._failures >= _MOST_FAILURES and not self._jobs:
            raise ClusterError(f"No worker can be started. {self._last_failure}")
        return True

    def close(self) -> None:
        self._is_closing.set()
        self._thread.join()
        ids = [job.id for job in self._jobs]
        self._system.cancel(ids)
        for job in self._jobs:
            Keys.remove_from(job.folder)
        self._jobs = []
        deadline = time.monotonic() + _CANCEL_SECONDS
        while ids and time.monotonic() < deadline:
            states = self._system.states() or {}
            ids = [each for each in ids if each in states and states[each] not in self._system.end_states]
            time.sleep(_LOOK_SECONDS if ids else 0)
