"""Put the chunks' blocks together into one system, always in the same order."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Indices, sum_by_index
from ..linalg.arrow import ArrowGram, ArrowRoot, as_border_rows, triangularise
from ..linalg.dense import GramSystem, RootSystem, triangle_of, upper
from ..linalg.structure import Structure
from ..linalg.system import Border, System
from .answers import Answer, Block, DenseBlock, SparseBlock
from .chunk import Chunk


class _Group(NamedTuple):
    """The chunks of one program with dense rows. A column of -1 belongs to a fixed value."""

    number: int
    chunks: list[int]
    own: Indices  # (segments, own columns)
    common: Indices  # the residual last
    blocks: Indices  # (segments,)


def _own_rows(answer: Answer[Block], group: _Group) -> list[Floats]:
    parts = [answer.parts[index] for index in group.chunks]
    return [part.own_rows for part in parts if isinstance(part, DenseBlock)]


def _fold_into_blocks(block_rows: Floats, rows: Floats, blocks: Indices) -> list[Floats]:
    """Fold each segment's rows into its block's triangle, in place. Gives the rows that are left for the corner.

    One turn takes one segment of each block, so there are as many turns as the largest block has segments.
    """
    width = len(block_rows)
    if not width:
        return [as_border_rows(rows)]
    left = []
    waiting = np.arange(len(blocks))
    while len(waiting):
        turn, first = np.unique(blocks[waiting], return_index=True)
        stack = np.concatenate([block_rows[:, :, turn], rows[:, :, waiting[first]]])
        triangularise(stack, width)
        block_rows[:, :, turn] = stack[:width]
        left.append(as_border_rows(stack[width:, width:]))
        waiting = np.delete(waiting, first)
    return left


class Assembler:
    def __init__(self, chunks: Sequence[Chunk], structure: Structure, column_of: Indices, block_of: Indices) -> None:
        self._chunks = chunks
        self._structure = structure
        self._column_of = column_of
        self._block_of = block_of
        program = chunks[0].program
        # One model with shared columns only, in order: its block is the system.
        self._is_direct = (
            chunks[-1].program is program
            and not (program.engine.is_sparse or program.own_active)
            and column_of[chunks[0].common_slots[program.common_active]].tolist() == list(range(structure.size))
        )
        self.has_sparse = any(chunk.program.engine.is_sparse for chunk in chunks)

    @cached_property
    def _groups(self) -> list[_Group]:
        by_program: dict[int, list[int]] = {}
        for index, chunk in enumerate(self._chunks):
            if not chunk.program.engine.is_sparse:
                by_program.setdefault(chunk.program.number, []).append(index)
        groups = []
        for number, indices in by_program.items():
            chunks = [self._chunks[index] for index in indices]
            program = chunks[0].program
            own = np.concatenate([chunk.own_slots for chunk in chunks])[:, program.own_active]
            common = np.append(self._column_of[chunks[0].common_slots[program.common_active]], self._structure.size)
            blocks = self._block_of[np.concatenate([chunk.datasets for chunk in chunks])]
            groups.append(_Group(number, indices, self._column_of[own], common, blocks))
        return groups

    @cached_property
    def _chunk_columns(self) -> list[Indices]:
        return [self._column_of[chunk.slots] for chunk in self._chunks]

    def vector(self, parts: Sequence[Floats]) -> Floats:
        """The sum of the chunks' vectors over their own columns."""
        places = np.concatenate(self._chunk_columns) + 1  # fixed values, in column -1, go to a first place that is cut
        return sum_by_index(places, np.concatenate(parts), self._structure.size + 1)[1:]

    def gradient_and_norms(self, answer: Answer[SparseBlock]) -> tuple[Floats, Floats]:
        """J^T r, and the lengths of the columns of J."""
        gradient = self.vector([part.gradient for part in answer.parts])
        squares = self.vector([part.squares for part in answer.parts])
        return gradient, np.sqrt(squares)

    @cached_property
    def _block_words(self) -> int:
        structure = self._structure
        return structure.width * (structure.width + structure.border + 1) * structure.blocks

    def _places(self, a: Indices, b: Indices) -> Indices:
        """Where entry (a, b) goes, in [nowhere, the blocks' rows, the corner]. Only upper triangles are kept."""
        structure = self._structure
        position, block = structure.positions
        low = np.minimum(position[a], position[b])
        high = np.maximum(position[a], position[b])
        width = structure.width
        side = structure.border + 1  # of the corner, with the residual
        in_block = (low * (width + side) + high) * structure.blocks + np.maximum(block[a], block[b])
        in_corner = self._block_words + (low - width) * side + high - width
        place = np.where(low < width, in_block, in_corner)
        is_fixed = (a < 0) | (b < 0)
        return np.where(is_fixed, 0, 1 + place)

    @staticmethod
    def _all_columns(group: _Group) -> Indices:
        return np.concatenate([group.own, np.broadcast_to(group.common, (len(group.own), len(group.common)))], axis=1)

    @cached_property
    def _has_a_block_per_segment(self) -> bool:
        """One model whose segments are the blocks, with all columns free and in order: the usual global fit."""
        structure = self._structure
        if self.has_sparse or len(self._groups) != 1 or not structure.width:
            return False
        (group,) = self._groups
        return (
            group.own.T.shape == structure.is_used.shape
            and np.array_equal(group.own.T.ravel(), np.arange(structure.border, structure.size))
            and group.common.tolist() == [*range(structure.border), structure.size]
        )

    @cached_property
    def _gram_places(self) -> Indices:
        places = [np.empty(0, dtype=np.int64)]
        for group in self._groups:
            places.append(self._places(group.own[:, :, None], self._all_columns(group)[:, None]).ravel())
            places.append(np.triu(self._places(group.common[:, None], group.common)).ravel())
        return np.concatenate(places)

    def _sparse_entries(self, part: SparseBlock, chunk: int) -> tuple[Indices, Floats]:
        columns = self._chunk_columns[chunk]
        residual = np.full(len(columns), self._structure.size)
        a = np.concatenate([columns, columns, columns[part.products.rows]])
        b = np.concatenate([residual, columns, columns[part.products.columns]])
        return self._places(a, b), np.concatenate([part.gradient, part.squares, part.products.entries])

    def gram(self, answer: Answer[Block], method: str, tolerance: float) -> System:
        if self._is_direct:
            return GramSystem(answer.common[self._chunks[0].program.number], method, tolerance)
        if self._has_a_block_per_segment:
            (group,) = self._groups
            rows = np.empty((self._structure.width, self._structure.width + len(group.common), self._structure.blocks))
            np.concatenate([own.transpose(1, 2, 0) for own in _own_rows(answer, group)], axis=2, out=rows)
            corner = GramSystem(np.triu(answer.common[group.number]), method, tolerance)
            return ArrowGram(self._structure, rows, corner, tolerance)
        places = [self._gram_places]
        entries = []
        for group in self._groups:
            entries += [rows.ravel() for rows in _own_rows(answer, group)]
            entries.append(answer.common[group.number].ravel())
        for index, part in enumerate(answer.parts):
            if isinstance(part, SparseBlock):
                where, what = self._sparse_entries(part, index)
                places.append(where)
                entries.append(what)
        side = self._structure.border + 1
        all_places = np.concatenate(places) if len(places) > 1 else places[0]
        words = sum_by_index(all_places, np.concatenate(entries), 1 + self._block_words + side * side)[1:]
        return self._arrow(
            words, GramSystem(words[self._block_words :].reshape(side, side), method, tolerance), tolerance
        )

    def _arrow(self, words: Floats, corner: Border, tolerance: float) -> System:
        structure = self._structure
        if not structure.width:
            return corner
        return ArrowGram(
            structure, words[: self._block_words].reshape(structure.width, -1, structure.blocks), corner, tolerance
        )

    def spread(
        self, answer: Answer[SparseBlock], make_corner: Callable[[Floats, Floats], Border], tolerance: float
    ) -> System:
        """A system whose corner stays on the workers, made from its gradient and the lengths of its columns."""
        words = np.zeros(1 + self._block_words)
        for index, part in enumerate(answer.parts):
            places, entries = self._sparse_entries(part, index)
            np.add.at(words, np.where(places < len(words), places, 0), entries)
        gradient, norms = self.gradient_and_norms(answer)
        border = self._structure.border
        return self._arrow(words[1:], make_corner(gradient[:border], norms[:border]), tolerance)

    def root(self, answer: Answer[Block], method: str, tolerance: float) -> System:
        if self._is_direct:
            return RootSystem(upper(answer.common[self._chunks[0].program.number]), method, tolerance)
        structure = self._structure
        width = structure.width
        columns = width + structure.border + 1  # a block's own, the shared ones, and the residual
        position, _ = structure.positions
        position = np.append(position, columns)  # a fixed value's column goes past the end, and is cut off
        block_rows = np.zeros((width, columns, structure.blocks))
        corner_rows = []
        for group in self._groups:
            common = np.zeros((len(group.common), columns + 1))
            common[:, position[group.common]] = upper(answer.common[group.number])
            corner_rows.append(common[:, width:columns])
            if not group.own.size:
                continue
            own = np.concatenate(_own_rows(answer, group))
            rows = np.zeros((own.shape[1], columns + 1, len(own)))
            rows[:, position[self._all_columns(group)], np.arange(len(own))[:, None]] = own.transpose(1, 0, 2)
            corner_rows += _fold_into_blocks(block_rows, rows[:, :columns], group.blocks)
        corner = RootSystem(triangle_of(np.concatenate(corner_rows)), method, tolerance)
        return ArrowRoot(structure, block_rows, corner, tolerance) if width else corner
