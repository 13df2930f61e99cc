"""What a solver minimises: a sum of squares, seen only through its linearisations."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Flags, Floats, norm
from ..errors import ModelError
from ..linalg.structure import Structure
from ..linalg.system import System

_LARGEST_DENSE_SYSTEM = 5000  # parameters; a larger matrix is not formed in place of matrix-free products


class Point:
    """The objective at `x`.

    `cost` is NaN where the objective cannot be used. `signal` is the sum of squares of what the residuals are
    differences of, which sets the size of their rounding errors. `details` belong to the objective.
    """

    def __init__(
        self, x: Floats, cost: float, signal: float, linearise: Callable[[], System], details: Any = None
    ) -> None:
        self.x = x
        self.cost = cost
        self.signal = signal
        self.details = details
        self._linearise = linearise
        self._system: System | None = None

    @property
    def system(self) -> System:
        if self._system is None:
            self._system = self._linearise()
        return self._system

    @property
    def has_finite_slopes(self) -> bool:
        return math.isfinite(norm(self.system.norms))

    @property
    def is_usable(self) -> bool:
        return not math.isnan(self.cost) and self.has_finite_slopes


class Objective(ABC):
    """The methods that are not abstract tell the solver more than it must know. Their defaults claim nothing."""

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

    @property
    def sharper_form(self) -> str | None:
        """A form that copes with worse conditioning than the present one, if there is one that can be afforded."""
        if self.form == "gram":
            return "root"
        if self.form == "gradient" and len(self.lower) <= _LARGEST_DENSE_SYSTEM:
            return "gram"
        return None

    @property
    def structure(self) -> Structure:
        return Structure(len(self.lower))

    @property
    def wants_digits(self) -> bool:
        """False while it is only as exact as the data can tell. Then a fraction of their errors will do for all."""
        return True

    def variance(self, cost: float) -> float:
        """Of one residual, at a point of this cost."""
        return cost / max(self.dof, 1)

    def aim(self, cost: float, gain: float) -> None:
        """The next points are steps from one with this cost, which are to gain this much. Both are infinite at a start.

        An objective may compute them less exactly the larger the gain is.
        """
        return

    def confirm(self, point: Point, pivot: Callable[[], float]) -> bool:
        """Whether a point is exact enough to be the result. If not, it will be more exact when it is computed again.

        `pivot` gives the smallest of the scaled Jacobian, or 0 if a parameter has no effect or the search has failed.
        """
        return True

    def warns_against(self, here: Floats, there: Floats) -> bool:
        """Whether a long step has been found, at little cost, to lead where the objective cannot be used."""
        return False

    def block_costs(self, point: Point) -> Floats:
        """Each block's part of the cost, which is NaN only for the blocks that cannot be used."""
        return np.zeros(0)

    def fits_well(self, point: Point, columns: Flags) -> Flags:
        """Those of these parameters whose data the model describes to within its noise."""
        return np.zeros_like(columns)

    def landmarks(self) -> Floats:
        """A few values of the data's x: where a parameter that is a position would have an effect."""
        return np.zeros(0)

    def name(self, columns: Flags, most: int = 5) -> str:
        """The labels of some parameters, for a message."""
        numbers = np.flatnonzero(columns).tolist()
        more = f" and {len(numbers) - most} more" if len(numbers) > most else ""
        return ", ".join(self.label(column) for column in numbers[:most]) + more
