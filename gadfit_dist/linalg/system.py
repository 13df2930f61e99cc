"""What a solver needs of the linearised problem, min |J step + r|^2 + |damping * step|^2."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from ..arrays import Flags, Floats, dot
from .covariance import Covariance

GRAM_RANK_TOLERANCE = 3e-7  # J^T J has squared everything, so a pivot below the root of its rounding is noise
ROOT_RANK_TOLERANCE = 1e-11  # the rounding of a long column, with a margin for the derivatives' own
POOR_PIVOT = 1e-4  # J^T J has then lost half of its digits
CLEAR_PIVOT = 1e-3  # above this the rank is not in doubt, even if the columns came in an unlucky order


class Factor(ABC):
    """A factorisation. Held columns, and those that it drops as dependent on others, get a zero in every solution."""

    step: Floats
    dropped: Flags
    smallest_pivot: float  # the least that any column not held adds to those before it, relative to its length

    @abstractmethod
    def solve(self, right: Floats) -> Floats:
        """(J^T J + damping^2)^-1 right."""

    def covariance(self) -> Covariance:
        raise NotImplementedError(f"{type(self).__name__} gives no inverse")

    def variances(self) -> Floats:
        return self.covariance().diagonal()

    def variances_with(self, rows: Floats) -> tuple[Floats, Floats]:
        """The variances, and those of some linear combinations."""
        inverse = self.covariance().border
        return inverse.diagonal().copy(), ((rows @ inverse) * rows).sum(axis=1)


class System(ABC):
    gradient: Floats  # J^T r
    norms: Floats  # the lengths of the columns of J
    is_matrix_free = False

    @abstractmethod
    def times(self, vector: Floats) -> Floats:
        """J^T J vector."""

    def square(self, vector: Floats) -> float:
        """|J vector|^2."""
        return dot(vector, self.times(vector))

    @abstractmethod
    def factor(self, damping: Floats | None = None, held: Flags | None = None, reveal: bool = False) -> Factor:
        """`reveal` asks for the factorisation that best tells the rank, whichever was chosen for steps."""

    def matrix(self) -> Floats:
        """J^T J, dense."""
        return np.array([self.times(unit) for unit in np.eye(len(self.gradient))])


class Border(System):
    """A system that can also be the corner of a block-arrow one."""

    def factor(self, damping: Floats | None = None, held: Flags | None = None, reveal: bool = False) -> Factor:
        return self.factor_corner(damping, held, reveal, None, self.norms)

    @abstractmethod
    def factor_corner(
        self, damping: Floats | None, held: Flags | None, reveal: bool, rows: Floats | None, norms: Floats
    ) -> Factor:
        """`rows` is what eliminating the blocks leaves, the residual last; `norms` are those of the whole columns."""
