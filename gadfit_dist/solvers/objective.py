"""What a solver minimises: a sum of squares, seen only through its linearisations."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from ..arrays import Flags, Floats
from ..errors import ModelError
from ..linalg.system import System


class Point:
    """`cost` is NaN where the objective cannot be used. `signal` is the sum of squares of what the residuals are
    differences of, which sets the size of their rounding errors."""

    def __init__(
        self, x: Floats, cost: float, signal: float, linearise: Callable[[], System], details: Any = None
    ) -> None:
        self.x, self.cost, self.signal, self.details = x, cost, signal, details
        self._linearise = linearise
        self._system: System | None = None

    @property
    def system(self) -> System:
        if self._system is None:
            self._system = self._linearise()
        return self._system

    @property
    def has_finite_slopes(self) -> bool:
        return math.isfinite(self.system.norms.dot(self.system.norms))


class Objective(ABC):
    lower: Floats
    upper: Floats
    dof: int
    accuracy: float  # of the residuals' terms, relative
    slope_accuracy: float
    form: str  # of the systems: "gram", "root", "gradient" (matrix-free) or "spread"

    @property
    @abstractmethod
    def is_shared(self) -> Flags:
        """The parameters that are wanted to six digits, and not just to a fraction of their errors."""

    @property
    def sharper_form(self) -> str | None:
        """A form that copes with worse conditioning than the present one, if there is one that can be afforded."""
        return (
            "root" if self.form == "gram" else "gram" if self.form == "gradient" and len(self.lower) <= 5000 else None
        )

    @abstractmethod
    def at(self, x: Floats) -> Point: ...

    @abstractmethod
    def curvature(self, point: Point, direction: Floats) -> Floats:
        """J^T times the second derivative of the residuals along a direction."""

    @abstractmethod
    def explain(self, x: Floats) -> ModelError:
        """Why the objective cannot be used at x."""

    @abstractmethod
    def label(self, column: int) -> str: ...
