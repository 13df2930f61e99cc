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
from .chunk import Answer, Chunk


class _Group(NamedTuple):
    """The chunks of one program with dense rows. A column of -1 belongs to a fixed value."""

    number: int
    chunks: list[int]
    own: Indices  # (segments, own columns)
    common: Indices  # the residual last
    blocks: Indices  # (segments,)


class Assembler:
    def __init__(self, chunks: Sequence[Chunk], structure: Structure, column_of: Indices, block_of: Indices) -> None:
        self._chunks, self._structure, self._column_of, self._block_of = (chunks, structure, column_of, block_of)
        program = chunks[0].program
        # One model with shared columns only, in order: its block is the system.
        self._is_direct = (
            chunks[-1].program is program
            and not (program.engine.is_sparse or program.own_active)
            and column_of[chunks[0].common[program.common_active]].tolist() == list(range(structure.size))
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
            own = np.concatenate([chunk.own for chunk in chunks])[:, 1:][:, program.own_active]
            common = np.append(self._column_of[chunks[0].common[program.common_active]], self._structure.size)
            blocks = self._block_of[np.concatenate([chunk.datasets for chunk in chunks])]
            groups.append(_Group(number, indices, self._column_of[own], common, blocks))
        return groups

    @cached_property
    def _chunk_columns(self) -> list[Indices]:
        return [self._column_of[chunk.slots] for chunk in self._chunks]

    def columns_of_chunk(self, index: int) -> Indices:
        return self._chunk_columns[index]

    def vector(self, parts: Sequence[Floats]) -> Floats:
        """The sum of the chunks' vectors over their own columns."""
        return sum_by_index(np.concatenate(self._chunk_columns) + 1, np.concatenate(parts), self._structure.size + 1)[
            1:
        ]

    @cached_property
    def _block_words(self) -> int:
        width, border = self._structure.width, self._structure.border
        return width * (width + border + 1) * self._structure.blocks

    def _places(self, a: Indices, b: Indices) -> Indices:
        """Where entry (a, b) goes, in [nowhere, the blocks' rows, the corner]. Only upper triangles are kept."""
        structure = self._structure
        position, block = structure.positions
        low, high = np.minimum(position[a], position[b]), np.maximum(position[a], position[b])
        width, side = structure.width, structure.border + 1
        in_block = (low * (width + side) + high) * structure.blocks + np.maximum(block[a], block[b])
        in_corner = self._block_words + (low - width) * side + high - width
        return np.where((a < 0) | (b < 0), 0, 1 + np.where(low < width, in_block, in_corner))

    @staticmethod
    def _all_columns(group: _Group) -> Indices:
        return np.concatenate([group.own, np.broadcast_to(group.common, (len(group.own), len(group.common)))], axis=1)

    @cached_property
    def _gram_places(self) -> Indices:
        places = [np.empty(0, dtype=np.int64)]
        for group in self._groups:
            places.append(self._places(group.own[:, :, None], self._all_columns(group)[:, None]).ravel())
            places.append(np.triu(self._places(group.common[:, None], group.common)).ravel())
        return np.concatenate(places)

    def _sparse_entries(self, answer: Answer, index: int) -> tuple[Indices, Floats]:
        gradient, squares, first, second, products = answer.parts[index].content
        columns = self._chunk_columns[index]
        a = np.concatenate([columns, columns, columns[first]])
        b = np.concatenate([np.full(len(columns), self._structure.size), columns, columns[second]])
        return self._places(a, b), np.concatenate([gradient, squares, products])

    def gram(self, answer: Answer, method: str, tolerance: float) -> System:
        if self._is_direct:
            return GramSystem(answer.common[self._chunks[0].program.number], method, tolerance)
        places, entries = [self._gram_places], []
        for group in self._groups:
            entries += [
                *(answer.parts[index].content.ravel() for index in group.chunks),
                answer.common[group.number].ravel(),
            ]
        for index, chunk in enumerate(self._chunks if self.has_sparse else ()):
            if chunk.program.engine.is_sparse:
                where, what = self._sparse_entries(answer, index)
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

    def spread(self, answer: Answer, make_corner: Callable[[Floats, Floats], Border], tolerance: float) -> System:
        """A system whose corner stays on the workers, made from its gradient and the lengths of its columns."""
        words = np.zeros(1 + self._block_words)
        for index in range(len(self._chunks)):
            places, entries = self._sparse_entries(answer, index)
            np.add.at(words, np.where(places < len(words), places, 0), entries)
        gradient, squares = (
            self.vector([part.content[i] for part in answer.parts])[: self._structure.border] for i in (0, 1)
        )
        return self._arrow(words[1:], make_corner(gradient, np.sqrt(squares)), tolerance)

    def root(self, answer: Answer, method: str, tolerance: float) -> System:
        if self._is_direct:
            return RootSystem(upper(answer.common[self._chunks[0].program.number]), method, tolerance)
        structure = self._structure
        width, side = structure.width, structure.border + 1
        position = np.append(structure.positions[0], width + side)  # a fixed value's column goes past the end
        block_rows, corner_rows = np.zeros((width, width + side, structure.blocks)), []
        for group in self._groups:
            common = np.zeros((len(group.common), width + side + 1))
            common[:, position[group.common]] = upper(answer.common[group.number])
            corner_rows.append(common[:, width:-1])
            if not group.own.size:
                continue
            own = np.concatenate([answer.parts[index].content for index in group.chunks])
            rows = np.zeros((own.shape[1], width + side + 1, len(own)))
            rows[:, position[self._all_columns(group)], np.arange(len(own))[:, None]] = own.transpose(1, 0, 2)
            waiting = np.arange(len(own))
            while width and len(waiting):  # each turn folds one segment of each block into that block's triangle
                blocks, first = np.unique(group.blocks[waiting], return_index=True)
                stack = np.concatenate([block_rows[:, :, blocks], rows[:, :-1, waiting[first]]])
                triangularise(stack, width)
                block_rows[:, :, blocks] = stack[:width]
                corner_rows.append(as_border_rows(stack[width:, width:]))
                waiting = np.delete(waiting, first)
            if not width:
                corner_rows.append(as_border_rows(rows[:, :-1]))
        corner = RootSystem(triangle_of(np.concatenate(corner_rows)), method, tolerance)
        return ArrowRoot(structure, block_rows, corner, tolerance) if width else corner
