"""Block-arrow systems: each block's own parameters are eliminated, and the shared ones solved for in the corner.

Time and memory are linear in the number of blocks, and each NumPy call works on all blocks at once. A block's
rows are stored as (rows, [own columns, border, residual], blocks).
"""

from __future__ import annotations

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats
from .covariance import Covariance
from .structure import Structure
from .system import GRAM_RANK_TOLERANCE, ROOT_RANK_TOLERANCE, Border, Factor, System


def triangularise(rows: Floats, columns: int) -> None:
    """Householder's method on the first columns of every block, in place."""
    for j in range(columns):
        vector = rows[j:, j].copy()
        norm = np.copysign(np.sqrt((vector * vector).sum(axis=0)), vector[0])
        vector[0] += norm
        half_square = norm * vector[0]
        amounts = np.einsum("rb,rcb->cb", vector, rows[j:, j + 1 :]) / np.where(half_square == 0, 1, half_square)
        rows[j:, j + 1 :] -= vector[:, None] * amounts
        rows[j, j] = -norm
        rows[j + 1 :, j] = 0


def as_border_rows(rows: Floats) -> Floats:
    height, columns, blocks = rows.shape  # with no shared parameter there are no columns, so -1 cannot stand in
    return rows.transpose(1, 0, 2).reshape(columns, height * blocks).T  # the copy then moves whole runs of blocks


def _back_substitute(triangle: Floats, right: Floats) -> Floats:
    solution = np.array(right)
    for j in reversed(range(len(triangle))):
        solution[j] /= triangle[j, j]
        for i in range(j):
            solution[i] -= triangle[i, j] * solution[j]
    return solution


class Elimination(NamedTuple):
    top: Floats  # the blocks' rows of the factor
    corner_rows: Floats  # what they leave for the corner
    dropped: Flags  # (places, blocks)
    smallest_pivot: float


class ArrowFactor(Factor):
    """The upper factor [[U, W], [0, corner]], and the residual transformed along with it."""

    def __init__(self, structure: Structure, blocks: Elimination, held: Flags, corner: Factor) -> None:
        self._structure = structure
        self._corner = corner
        self._inactive = held | blocks.dropped
        self._own = blocks.top[:, : structure.width]  # U
        self._across = blocks.top[:, structure.width : -1]  # W
        self.dropped = structure.join(corner.dropped, blocks.dropped)
        self.smallest_pivot = min(blocks.smallest_pivot, corner.smallest_pivot)
        self.step = self._finish(corner.step, -blocks.top[:, -1])

    def _finish(self, border: Floats, partial: Floats) -> Floats:
        interior = _back_substitute(self._own, partial - np.einsum("isb,s->ib", self._across, border))
        return np.asarray(self._structure.join(border, interior))

    def solve(self, right: Floats) -> Floats:
        partial = np.where(self._inactive, 0, self._structure.interior(right))
        for j in range(len(partial)):
            partial[j] /= self._own[j, j]
            partial[j + 1 :] -= self._own[j, j + 1 :] * partial[j]
        reduced = right[: self._structure.border] - np.einsum("isb,ib->s", self._across, partial)
        return self._finish(self._corner.solve(reduced), partial)

    def _inverse_parts(self) -> tuple[Floats, Floats]:
        root = _back_substitute(self._own, np.eye(len(self._own))[:, :, None] * ~self._inactive)
        return np.einsum("ikb,jkb->ijb", root, root), _back_substitute(self._own, self._across)

    def covariance(self) -> Covariance:
        return Covariance(self._structure, self._corner.covariance().border, *self._inverse_parts())

    def variances(self) -> Floats:
        own, coupling = self._inverse_parts()
        border, through_border = self._corner.variances_with(as_border_rows(coupling))
        return np.asarray(self._structure.join(border, own.diagonal().T + through_border.reshape(own.shape[1:])))


class ArrowSystem(System):
    def __init__(self, structure: Structure, rows: Floats, corner: Border, tolerance: float) -> None:
        self.structure = structure
        self._rows = rows
        self._corner = corner
        self._tolerance = tolerance

    @abstractmethod
    def _eliminate(self, damping: Floats, held: Flags, norms: Floats) -> Elimination:
        """The arguments are (places, blocks). `norms` are the lengths that pivots are compared with."""

    def factor(self, damping: Floats | None = None, held: Flags | None = None, reveal: bool = False) -> Factor:
        structure = self.structure
        border = structure.border
        own_damping = np.zeros(structure.is_used.shape) if damping is None else structure.interior(damping)
        own_held = ~structure.is_used if held is None else structure.interior(held, True)
        norms = structure.interior(self.norms)
        if damping is not None:
            norms = np.sqrt(norms * norms + own_damping * own_damping)
        blocks = self._eliminate(own_damping, own_held, np.where(own_held, 1, norms))
        corner = self._corner.factor_corner(
            None if damping is None else damping[:border],
            held[:border] if held is not None and held[:border].any() else None,
            reveal,
            as_border_rows(blocks.corner_rows),
            self.norms[:border],
        )
        return ArrowFactor(structure, blocks, own_held, corner)

    def own_triangles(self, held: Flags) -> tuple[Floats, Floats]:
        """With the border held, each block's problem as |triangle step + residual|^2. The block is the first axis.

        Held and dependent columns are zero.
        """
        structure = self.structure
        own_held = structure.interior(held, True)
        norms = np.where(own_held, 1, structure.interior(self.norms))
        top, _, dropped, _ = self._eliminate(np.zeros(own_held.shape), own_held, norms)
        is_active = ~(own_held | dropped)
        triangles = np.triu((top[:, : structure.width] * is_active * is_active[:, None]).transpose(2, 0, 1))
        return triangles, (top[:, -1] * is_active).T


class ArrowGram(ArrowSystem):
    """`rows` are the upper rows of [J r]^T [J r] that belong to each block's own columns."""

    def __init__(self, structure: Structure, rows: Floats, corner: Border, tolerance: float = 0.0) -> None:
        super().__init__(structure, rows, corner, max(tolerance, GRAM_RANK_TOLERANCE))
        self.gradient = structure.join(corner.gradient, rows[:, -1])
        self.norms = structure.join(corner.norms, np.sqrt(rows[:, : structure.width].diagonal().T))

    def times(self, vector: Floats) -> Floats:
        structure = self.structure
        width = structure.width
        border = vector[: structure.border]
        own = structure.interior(vector)
        triangle = self._rows[:, :width]
        across = self._rows[:, width:-1]
        interior = np.einsum("isb,s->ib", across, border)
        for i in range(width):
            for j in range(width):
                interior[i] += triangle[min(i, j), max(i, j)] * own[j]
        return np.asarray(structure.join(self._corner.times(border) + np.einsum("isb,ib->s", across, own), interior))

    def _eliminate(self, damping: Floats, held: Flags, norms: Floats) -> Elimination:
        """Cholesky's method. An inactive column becomes one of the unit matrix."""
        width = self.structure.width
        top = np.empty_like(self._rows)
        dropped = np.zeros_like(held)
        smallest = 1.0
        for j in range(width):
            row = self._rows[j, j:]
            if j:
                row = row - np.einsum("rb,rcb->cb", top[:j, j], top[:j, j:])
            pivot = np.sqrt(np.maximum(row[0] + damping[j] * damping[j], 0))
            relative = pivot / norms[j]
            relative[held[j]] = 1
            smallest = min(smallest, float(relative.min()))
            dropped[j] = ~(relative > self._tolerance)
            inactive = np.flatnonzero(held[j] | dropped[j])
            pivot[inactive] = 1
            top[j, :j] = 0
            top[j, j] = pivot
            np.divide(row[1:], pivot, out=top[j, j + 1 :])
            top[:j, j, inactive] = 0
            top[j, j + 1 :, inactive] = 0
        return Elimination(top, top[:, width:], dropped, smallest)


class ArrowRoot(ArrowSystem):
    """`rows` and the corner's root, stacked, are an orthogonal transform of [J r]."""

    def __init__(
        self, structure: Structure, rows: Floats, corner: Border, tolerance: float = ROOT_RANK_TOLERANCE
    ) -> None:
        super().__init__(structure, rows, corner, tolerance)
        self.gradient = self._transposed(rows[:, -1], corner.gradient, rows[:, :-1])
        self.norms = np.sqrt(self._transposed(np.ones_like(rows[:, -1]), corner.norms**2, rows[:, :-1] ** 2))

    def _transposed(self, image: Floats, corner: Floats, columns: Floats) -> Floats:
        width = self.structure.width
        products = np.einsum("rcb,rb->cb", columns, image)
        return np.asarray(self.structure.join(corner + products[width:].sum(axis=1), products[:width]))

    def _image(self, vector: Floats) -> Floats:
        structure = self.structure
        width = structure.width
        own = np.einsum("rcb,cb->rb", self._rows[:, :width], structure.interior(vector))
        return np.asarray(own + np.einsum("rsb,s->rb", self._rows[:, width:-1], vector[: structure.border]))

    def times(self, vector: Floats) -> Floats:
        corner = self._corner.times(vector[: self.structure.border])
        return self._transposed(self._image(vector), corner, self._rows[:, :-1])

    def square(self, vector: Floats) -> float:
        return float((self._image(vector) ** 2).sum()) + self._corner.square(vector[: self.structure.border])

    def _eliminate(self, damping: Floats, held: Flags, norms: Floats) -> Elimination:
        """Householder's method, with the damping as further rows; again, as long as it finds dependent columns."""
        width = self.structure.width
        places = np.arange(width)
        dropped = np.zeros_like(held)
        smallest = 1.0
        while True:
            inactive = held | dropped
            rows = np.concatenate([np.zeros_like(self._rows), self._rows])
            rows[:, :width] *= ~inactive
            rows[places, places] = np.where(inactive, 1, damping)
            triangularise(rows, width)
            relative = np.where(inactive, 1, abs(rows[places, places]) / norms)
            smallest = min(smallest, float(relative.min()))
            is_small = relative <= self._tolerance
            if not is_small.any():
                return Elimination(rows[:width], rows[width:, width:], dropped, smallest)
            dropped |= is_small & (is_small.cumsum(axis=0) == 1)  # the pivots after a block's first small one are noise
