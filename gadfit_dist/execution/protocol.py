"""What an executor and its work know of each other."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from ..kernels.kernel import Cancel


class Task(Protocol):
    """A piece of work that holds its data, and answers one request after another."""

    @property
    def estimated_seconds(self) -> float: ...

    @property
    def points(self) -> int: ...

    @property
    def releases_gil(self) -> bool: ...

    def compute(self, request: Any, cancel: Cancel) -> Any: ...


@dataclass
class WorkerLoad:
    """What one worker did in a fit."""

    seconds: float = 0.0
    chunks: int = 0
    points: int = 0
    peak_memory: int = 0  # bytes, of its whole process


class Executor(Protocol):
    loads: dict[str, WorkerLoad]

    def run(self, request: Any) -> Sequence[Any]:
        """Each task's answer, in the order of the tasks."""

    def close(self) -> None: ...
