"""What an executor and its work know of each other."""

from __future__ import annotations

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

    def load(self) -> None:
        """Read whatever data it only refers to."""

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

    def run(self, request: Any) -> Any:
        """The tasks' answers, merged by their `merged` method in an order that depends on their number alone."""

    def report(self, progress: dict[str, Any]) -> None:
        """Show an iteration wherever this executor has a display."""

    def close(self) -> None: ...
