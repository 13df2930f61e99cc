"""Tasks on the threads of this process."""

from __future__ import annotations

import os
import sys
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cache, partial
from typing import Generic, NamedTuple, TypeVar

from ..bars import bar
from ..kernels.kernel import NEVER, Cancel
from .cpu_quota import cpu_quota
from .protocol import Merged, Question, Task, WorkerLoad
from .reduction import Span, merge_all

_NOT_WORTH_A_THREAD = 3e-4  # seconds
_SIGNAL_SECONDS = 0.1  # how often the main thread wakes, so that Python can handle Ctrl-C
MOST_THREADS = 1024

Result = TypeVar("Result")


class Computed(NamedTuple, Generic[Merged]):
    answer: Merged
    seconds: float
    thread: int


def allowed_cores() -> int:
    """Those that this process may run on, or fewer if a container gives it the time of fewer."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, cpu_quota() or cores)


def peak_memory() -> int:
    """Of this process so far, in bytes; 0 where the system does not tell."""
    if sys.platform == "win32":
        return 0
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool per process, since a fork does not inherit threads. They start only as they are needed."""
    return ThreadPoolExecutor(MOST_THREADS, thread_name_prefix="gadfit-dist")


def _in_background(
    jobs: Sequence[Callable[[Cancel], Result]], cancel: Cancel, meanwhile: Callable[[Cancel], None] | None = None
) -> list[Result]:
    """Python handles a signal only in its main thread, between calls; so that thread waits and the others work.

    It may do something `meanwhile`, if that makes only brief calls.
    """
    futures: list[Future[Result]] = []
    try:
        futures.extend(_pool(os.getpid()).submit(job, cancel) for job in jobs)
        if meanwhile:
            meanwhile(cancel)
        while wait(futures, timeout=_SIGNAL_SECONDS).not_done:
            pass
    except BaseException:
        cancel.set()
        wait(futures)
        raise
    return [future.result() for future in futures]


def interruptibly(job: Callable[[Cancel], Result], cancel: Cancel | None = None) -> Result:
    """Run a call to compiled code so that Ctrl-C stops it."""
    if threading.current_thread() is not threading.main_thread():
        return job(cancel or NEVER)
    return _in_background([job], cancel or Cancel())[0]


def _is_brief(task: Task) -> bool:
    """Whether Ctrl-C can wait for its end."""
    return task.has_steady_cost and task.estimated_seconds < _SIGNAL_SECONDS


def run_tasks(
    tasks: Sequence[Task], request: Question[Merged], threads: int, cancel: Cancel, on_done: Callable[[int], None]
) -> list[Computed[Merged]]:
    """A thread takes the next task as soon as it is free. With 0 threads, the calling one does all the work.

    `on_done(1)` is called after each task. If `cancel` is set, the list is not complete.
    """
    results: dict[int, Computed[Merged]] = {}
    failures: dict[int, Exception] = {}
    waiting = iter(range(len(tasks)))

    def work(thread: int, cancel: Cancel) -> None:
        for index in waiting:
            start = time.perf_counter()
            try:
                answer = tasks[index].compute(request, cancel)
            except Exception as error:
                failures[index] = error
                return
            results[index] = Computed(answer, time.perf_counter() - start, thread)
            on_done(1)
            if failures or cancel.is_set():
                return

    jobs = [partial(work, thread) for thread in range(threads)]
    if not jobs:
        work(0, cancel)
    elif all(map(_is_brief, tasks)):  # to wake another thread, and be woken by it, can take as long as a task
        _in_background(jobs[1:], cancel, meanwhile=jobs[0])
    else:
        _in_background(jobs, cancel)
    if failures:
        raise failures[min(failures)]
    return [results[index] for index in sorted(results)]


class ThreadExecutor:
    def __init__(self, tasks: Sequence[Task], threads: int | None = None) -> None:
        self._tasks = tasks
        self.loads: dict[str, WorkerLoad] = {}
        is_brief = sum(task.estimated_seconds for task in tasks) < _NOT_WORTH_A_THREAD
        if is_brief or not all(task.releases_gil for task in tasks):
            self._threads = 0  # the calling thread; a model that runs as Python need not be thread-safe
        else:
            self._threads = min(threads or allowed_cores(), len(tasks))

    def _account(self, task: Task, seconds: float, thread: str) -> None:
        if thread not in self.loads:
            self.loads[thread] = WorkerLoad()
        load = self.loads[thread]
        load.seconds += seconds
        load.chunks += 1
        load.points += task.points

    def run(self, request: Question[Merged]) -> Merged:
        if len(self._tasks) == 1 and not self._threads:  # a small fit: the general way would cost as much as its pass
            start = time.perf_counter()
            answer: Merged = self._tasks[0].compute(request, NEVER)
            self._account(self._tasks[0], time.perf_counter() - start, "thread 0")
            return answer
        cancel = Cancel() if self._threads else NEVER
        with bar(len(self._tasks), "pass", "chunks") as progress:
            results = run_tasks(self._tasks, request, self._threads, cancel, progress.update)
        for task, result in zip(self._tasks, results, strict=True):
            self._account(task, result.seconds, f"thread {result.thread}")
        return merge_all([Span(index, 1, result.answer) for index, result in enumerate(results)])

    def report(self, progress: Mapping[str, object]) -> None:
        pass

    def close(self, outcome: str = "") -> None:
        for load in self.loads.values():
            load.peak_memory = peak_memory()
