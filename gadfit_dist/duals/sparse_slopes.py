"""The slopes of a long array along only those directions in which it moves.

A term of a model depends on few of its parameters. So elementwise work is done on their rows alone, and a sum of terms
only collects them.
"""

from __future__ import annotations

from typing import Any

import numpy as np

Numbers = Any  # one of NumPy's numbers or arrays

SHORTEST_SPARSE = 400  # elements; for fewer, a NumPy call for each row costs more than the rows of zeros


class SparseSlopes:
    """Each row broadcasts to the array's shape. Rows are never written to, so they may be shared."""

    __slots__ = ("directions", "rows")
    __array_ufunc__ = None  # NumPy leaves `array * slopes` to us

    def __init__(self, directions: int, rows: dict[int, Numbers]) -> None:
        self.directions = directions
        self.rows = rows

    @classmethod
    def of_number(cls, slopes: Numbers) -> SparseSlopes:
        return cls(len(slopes), {direction: slope for direction, slope in enumerate(slopes.tolist()) if slope})

    def dense(self, value: Numbers) -> Numbers:
        slopes = np.zeros((self.directions, *value.shape), dtype=value.dtype)
        for direction, row in self.rows.items():
            slopes[direction] = row
        return slopes

    def copy(self) -> SparseSlopes:
        return self

    def __len__(self) -> int:
        return self.directions

    def __mul__(self, factor: Numbers) -> SparseSlopes:
        return SparseSlopes(self.directions, {direction: row * factor for direction, row in self.rows.items()})

    __rmul__ = __mul__

    def __neg__(self) -> SparseSlopes:
        return SparseSlopes(self.directions, {direction: -row for direction, row in self.rows.items()})

    def __add__(self, other: SparseSlopes) -> SparseSlopes:
        rows = self.rows | other.rows
        for direction in self.rows.keys() & other.rows.keys():
            rows[direction] = self.rows[direction] + other.rows[direction]
        return SparseSlopes(self.directions, rows)

    def __sub__(self, other: SparseSlopes) -> SparseSlopes:
        return self + -other
