"""Tasks on the threads of this process."""

from __future__ import annotations

import os
import sys
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any

from ..kernels.kernel import NEVER, Cancel
from .protocol import Task, WorkerLoad
from .reduction import Span, merge_all

_NOT_WORTH_A_THREAD = 3e-4  # seconds


def allowed_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def peak_memory() -> int:
    """Of this process so far, in bytes; 0 where the system does not tell."""
    if sys.platform == "win32":
        return 0
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool per process, since a fork does not inherit threads. They start only as they are needed."""
    return ThreadPoolExecutor(1024, thread_name_prefix="gadfit-dist")


def _in_background(jobs: Sequence[Callable[[Cancel], Any]], cancel: Cancel) -> list[Any]:
    """Python handles a signal only in its main thread, between calls; so that thread waits and the others work."""
    futures: list[Any] = []
    try:
        futures.extend(_pool(os.getpid()).submit(job, cancel) for job in jobs)
        while wait(futures, timeout=0.1).not_done:
            pass
    except BaseException:
        cancel.set()
        wait(futures)
        raise
    return [future.result() for future in futures]


def interruptibly(job: Callable[[Cancel], Any]) -> Any:
    """Run a call to compiled code so that Ctrl-C stops it."""
    if threading.current_thread() is not threading.main_thread():
        return job(NEVER)
    return _in_background([job], Cancel())[0]


def run_tasks(tasks: Sequence[Task], request: Any, threads: int, cancel: Cancel) -> list[tuple[Any, float, int]]:
    """Each task's answer, its seconds and its thread. A thread takes the next task as soon as it is free."""
    results: list[Any] = [None] * len(tasks)
    failures: dict[int, Exception] = {}
    waiting = iter(range(len(tasks)))

    def work(thread: int) -> None:
        for index in waiting:
            start = time.perf_counter()
            try:
                results[index] = (tasks[index].compute(request, cancel), time.perf_counter() - start, thread)
            except Exception as error:
                failures[index] = error
            if failures or cancel.is_set():
                return

    if threads:
        _in_background([lambda _, thread=thread: work(thread) for thread in range(threads)], cancel)
    else:
        work(0)
    if failures:
        raise failures[min(failures)]
    return results


class ThreadExecutor:
    def __init__(self, tasks: Sequence[Task], threads: int | None = None) -> None:
        self._tasks, self.loads = tasks, dict[str, WorkerLoad]()
        self._threads = min(threads or allowed_cores(), len(tasks))
        is_brief = sum(task.estimated_seconds for task in tasks) < _NOT_WORTH_A_THREAD
        if is_brief or not all(task.releases_gil for task in tasks):
            self._threads = 0  # the calling thread; a model that runs as Python need not be thread-safe
        self._lone = self.loads.setdefault("thread 0", WorkerLoad()) if len(tasks) == 1 and not self._threads else None

    def run(self, request: Any) -> Any:
        if self._lone is not None:  # a small fit, for which the general way would cost as much as the pass
            start, load = time.perf_counter(), self._lone
            answer = self._tasks[0].compute(request, NEVER)
            load.seconds, load.chunks, load.points = (
                load.seconds + time.perf_counter() - start,
                load.chunks + 1,
                load.points + self._tasks[0].points,
            )
            return answer
        results = run_tasks(self._tasks, request, self._threads, Cancel() if self._threads else NEVER)
        for task, (_, seconds, thread) in zip(self._tasks, results, strict=True):
            load = self.loads.get(name := f"thread {thread}") or self.loads.setdefault(name, WorkerLoad())
            load.seconds += seconds
            load.chunks += 1
            load.points += task.points
        return merge_all([Span(index, 1, result[0]) for index, result in enumerate(results)])

    def report(self, progress: dict[str, Any]) -> None:
        pass

    def close(self) -> None:
        for load in self.loads.values():
            load.peak_memory = peak_memory()
