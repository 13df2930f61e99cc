"""What an executor and its work know of each other."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, Self, TypeVar

from ..arrays import Floats, Indices
from ..kernels.kernel import Cancel


class Mergeable(Protocol):
    def merged(self, later: Self) -> Self: ...


Merged = TypeVar("Merged", bound=Mergeable)
Answered = TypeVar("Answered", bound=Mergeable, covariant=True)


class Question(Protocol[Answered]):
    """What a pass asks of every task."""

    @property
    def values(self) -> Floats: ...

    @property
    def name(self) -> str: ...

    def with_vectors(self, change: Callable[[Floats], Floats]) -> Self:
        """A copy in which `values`, and each vector like it, has been changed."""

    def answer(self, task: Any, cancel: Cancel, /) -> Answered: ...


class Task(Protocol):
    """A piece of work that holds its data, and answers one question after another."""

    @property
    def estimated_seconds(self) -> float: ...

    @property
    def points(self) -> int: ...

    @property
    def releases_gil(self) -> bool: ...

    @property
    def has_steady_cost(self) -> bool:
        """Whether it takes about its estimated time, whatever the question."""

    def slots_read(self) -> Indices:
        """The entries of a question's vectors that its answers depend on."""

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

    def run(self, request: Question[Merged]) -> Merged:
        """The tasks' answers, merged in an order that depends on their number alone."""

    def report(self, progress: Mapping[str, object]) -> None:
        """Show an iteration wherever this executor has a display."""

    def close(self, outcome: str = "") -> None:
        """`outcome` is the fit's status, if it has one."""
