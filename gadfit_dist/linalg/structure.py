"""The shape of a block-arrow system."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Flags, Indices


@dataclass(frozen=True)
class Structure:
    """The first `border` columns may touch any row. The others belong to blocks that touch no other block.

    Arrays over blocks have the block as their last axis, so that one NumPy call works on all of them.
    """

    border: int
    is_used: Flags = field(default_factory=lambda: np.empty((0, 0), dtype=bool))  # (places in a block, blocks)

    @property
    def width(self) -> int:
        return int(self.is_used.shape[0])

    @property
    def blocks(self) -> int:
        return int(self.is_used.shape[1])

    @cached_property
    def size(self) -> int:
        return self.border + int(np.count_nonzero(self.is_used))

    @cached_property
    def _is_full(self) -> bool:
        return bool(self.is_used.all())

    def interior(self, vector: Any, padding: Any = 0) -> Any:
        """The blocks' entries of a vector, as (places, blocks)."""
        if self._is_full:
            return vector[self.border :].reshape(self.is_used.shape)
        grid = np.full(self.is_used.shape, padding, dtype=vector.dtype)
        grid[self.is_used] = vector[self.border :]
        return grid

    def join(self, border: Any, interior: Any) -> Any:
        return np.concatenate([border, interior.ravel() if self._is_full else interior[self.is_used]])

    @cached_property
    def positions(self) -> tuple[Indices, Indices]:
        """For each column and then the residual: its position in [block, border, residual], and its block or -1."""
        places, blocks = np.nonzero(self.is_used)
        outside = self.width + np.arange(self.border + 1)
        return np.concatenate([outside[:-1], places, outside[-1:]]), np.concatenate(
            [[-1] * self.border, blocks, [-1]]
        ).astype(np.int64)
