"""The shape of a block-arrow system."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from ..arrays import Flags, Indices

Entry = TypeVar("Entry", bound=np.generic)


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

    def interior(self, vector: NDArray[Entry], padding: float = 0) -> NDArray[Entry]:
        """The blocks' entries of a vector, as (places, blocks)."""
        if self._is_full:
            return vector[self.border :].reshape(self.is_used.shape)
        grid = np.full(self.is_used.shape, padding, dtype=vector.dtype)
        grid[self.is_used] = vector[self.border :]
        return grid

    def join(self, border: NDArray[Entry], interior: NDArray[Entry]) -> NDArray[Entry]:
        return np.concatenate([border, interior.ravel() if self._is_full else interior[self.is_used]])

    def blocks_with(self, columns: Flags) -> Flags:
        """The blocks that hold any of these columns."""
        return np.asarray(self.interior(columns, False).any(axis=0))

    def columns_of(self, blocks: Flags) -> Flags:
        return self.join(np.zeros(self.border, dtype=bool), self.is_used & blocks)

    @cached_property
    def block_of_column(self) -> Indices:
        """-1 for the border."""
        return np.concatenate([np.full(self.border, -1), np.nonzero(self.is_used)[1]])

    @cached_property
    def positions(self) -> tuple[Indices, Indices]:
        """For each column and then the residual: its position in [block, border, residual], and its block or -1."""
        in_border = self.width + np.arange(self.border)
        in_blocks = np.nonzero(self.is_used)[0]
        of_residual = self.width + self.border
        return np.concatenate([in_border, in_blocks, [of_residual]]), np.append(self.block_of_column, -1)
