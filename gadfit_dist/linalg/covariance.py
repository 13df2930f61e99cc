"""The inverse of a block-arrow matrix, in space linear in the number of blocks."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Floats, Indices
from .structure import Structure

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True)
class Covariance:
    """For the matrix [[D, B], [B^T, A]] with D block diagonal, and M = D^-1 B, the inverse is

    [[D^-1 + M C M^T, -M C], [-C M^T, C]],  C = (A - B^T M)^-1.
    """

    structure: Structure
    border: Floats  # C
    own: Floats  # D^-1: (places, places, blocks)
    coupling: Floats  # M: (places, border, blocks)

    @classmethod
    def of_matrix(cls, matrix: Floats) -> Covariance:
        return cls(Structure(len(matrix)), matrix, np.empty((0, 0, 0)), np.empty((0, len(matrix), 0)))

    def scaled(self, factor: float) -> Covariance:
        return Covariance(self.structure, self.border * factor, self.own * factor, self.coupling)

    def diagonal(self) -> Floats:
        if not self.structure.width:
            return self.border.diagonal().copy()
        through_border = (self.coupling * (self.border @ self.coupling)).sum(axis=1)
        return np.asarray(self.structure.join(self.border.diagonal(), self.own.diagonal().T + through_border))

    def select(self, columns: Indices) -> Floats:
        """The dense matrix for these columns."""
        position, block = (array[columns] for array in self.structure.positions)
        inner = np.flatnonzero(block >= 0)
        outer = np.flatnonzero(block < 0)
        if not len(inner):
            return self.border[np.ix_(columns, columns)]
        loading = np.zeros((len(columns), self.structure.border))
        loading[outer, columns[outer]] = 1
        loading[inner] = -self.coupling[position[inner], :, block[inner]]
        matrix: Floats = loading @ self.border @ loading.T
        # Pairs of columns in one block also share that block's own inverse.
        a, b = (inner[index] for index in np.nonzero(block[inner, None] == block[inner]))
        matrix[a, b] += self.own[position[a], position[b], block[a]]
        return matrix

    def of_rows(self, rows: csr_array) -> Floats:
        """The variance of each linear combination in a sparse matrix. A row may touch one block only."""
        structure = self.structure
        entries = rows.tocoo()
        position, block = (array[entries.col] for array in structure.positions)
        outer = rows.tocsc()[:, : structure.border].toarray()
        variance = np.zeros(rows.shape[0])
        if structure.width:
            inner = np.zeros((rows.shape[0], structure.width))
            block_of = np.zeros(rows.shape[0], dtype=np.int64)
            is_inner = block >= 0
            np.add.at(inner, (entries.row[is_inner], position[is_inner]), entries.data[is_inner])
            block_of[entries.row[is_inner]] = block[is_inner]
            variance = np.einsum("ri,ijr,rj->r", inner, self.own[:, :, block_of], inner)
            outer -= np.einsum("ri,isr->rs", inner, self.coupling[:, :, block_of])
        return np.asarray(variance + ((outer @ self.border) * outer).sum(axis=1))
