"""Compiled code that keeps a table's pieces, and builds one: a Chebyshev series for each column.

A piece depends on its ends and the table's uniforms alone. So it is kept from chunk to chunk, and whichever thread or
worker builds it gets the same bits. Forgetting pieces costs only time.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ..integrals.integral import DERIVATIVE_SLACK
from ..kernels.ir import FLAG, INTEGER, POINTER, Function, Value
from ..kernels.machine import CALL_NUMBER, GROUP, LINE, STRIDE
from .tabulator import Operands, TableColumns

# A piece is these words, then TERMS coefficients for each column. One that did not converge has no terms.
LOW, HIGH, TERM_COUNT, _SLOT = range(4)
PIECE_HEAD = LINE
TERMS = 2 * GROUP
COLUMN_BLOCK = 4  # columns that are summed together


class _Stage(NamedTuple):
    """One try at a piece. It keeps the nodes of the stages before, and adds its own between them."""

    degree: int
    tail: int  # how many of the last coefficients estimate the error


_STAGES = (_Stage(5, 2), _Stage(GROUP - 1, 4), _Stage(2 * GROUP - 2, 4))
_ROUGH = 1e-3  # the least tolerance for which the first stage may do, as it does far from a minimum
_KINK_FACTOR = 30  # at a kink the coefficients fall so slowly that the error is about the degree times the last
_NEGLIGIBLE = 0.01  # of the allowed error: a last term below this is dropped
_TIGHTEST = 2e-15  # relative: coefficients do not fall below their rounding
_UNDERFLOW = 1e-300

_MOST_PIECES = 2048
_SLOT_BITS = 12  # twice as many slots as pieces
_GOLDEN = 0x9E3779B97F4A7C15 - 2**64  # Fibonacci hashing
_FRESH_CALLS = CALL_NUMBER + 1  # the word of a kernel's memory that counts down the calls of tables' columns


@dataclass(frozen=True)
class TableLayout:
    """Of a table's block of memory. It starts with the number of pieces kept, and then has the parts below."""

    columns: TableColumns
    cuts: int
    captured: int

    @property
    def padded_columns(self) -> int:
        return math.ceil(sum(self.columns) / COLUMN_BLOCK) * COLUMN_BLOCK

    def offsets(self) -> dict[str, int]:
        uniforms = len(Operands._fields) + self.cuts + self.captured
        rows = self.padded_columns * STRIDE
        sizes = {
            "uniforms": uniforms,
            "kept_for": uniforms,  # the uniforms that the pieces were built with
            "distinct": STRIDE,
            "waiting": STRIDE,
            "inputs": STRIDE,
            "outputs": rows,
            "results": rows,
            "slots": 2**_SLOT_BITS,
            "pieces": _MOST_PIECES * (PIECE_HEAD + TERMS * self.padded_columns),
            "end": 0,
        }
        offsets, offset = {}, LINE
        for name, size in sizes.items():
            offsets[name] = offset
            offset += math.ceil(size / LINE) * LINE
        return offsets

    def header(self) -> list[float]:
        """What the routine, which serves every table, is told of this one."""
        return [*self.columns, self.cuts, self.captured, *self.offsets().values()]


def _node_angles() -> list[float]:
    """Of the extrema of the stages' Chebyshev polynomials, in the order in which they are computed.

    They include a piece's ends, so nothing hides there, and neighbouring pieces meet.
    """
    fractions = [Fraction(k, stage.degree) for stage in _STAGES for k in range(stage.degree + 1)]
    return [math.pi * fraction for fraction in dict.fromkeys(fractions)]


def _transform(degree: int) -> list[float]:
    """For each node, what its value adds to each of the TERMS coefficients: a discrete cosine transform."""
    matrix = np.zeros((TERMS, TERMS))
    for node, angle in enumerate(_node_angles()[: degree + 1]):
        weight = (1 if angle in (0, math.pi) else 2) / degree
        matrix[node, : degree + 1] = [weight * math.cos(term * angle) for term in range(degree + 1)]
    matrix[:, [0, degree]] /= 2
    return list(matrix.ravel().tolist())


class PieceWriter:
    def __init__(self, f: Function, body: Value, header: Value, block: Value, memory: Value, cancel: Value) -> None:
        self.f = f
        self._body, self._block, self._memory, self._cancel = body, block, memory, cancel
        names = [*TableColumns._fields, "cuts", "captured", *TableLayout(TableColumns(0, 0, 0), 0, 0).offsets()]
        self._header = {name: header[index].to_integer() for index, name in enumerate(names)}
        self.column_count = self._header["values"] + self._header["slopes"] + self._header["bounds"]
        self.cut_count = self._header["cuts"]
        self.operands = Operands(*(self.part("uniforms")[index] for index in range(len(Operands._fields))))
        self.cuts = self.part("uniforms") + len(Operands._fields)
        self._piece_words = PIECE_HEAD + TERMS * self.column_count.round_up(COLUMN_BLOCK)

    def part(self, name: str) -> Value:
        return self._block + self._header[name]

    def is_cancelled(self) -> Value:
        return self._cancel.load(element=INTEGER, volatile=True).differs(0)

    def compute(self, start: Value | int, count: Value | int) -> None:
        """The columns at some of the inputs, as in a new call of the kernel: no integral starts from an earlier one."""
        memory, captured = self._memory, self.cuts + self.cut_count
        call = memory[CALL_NUMBER]
        memory[_FRESH_CALLS] = memory[_FRESH_CALLS] - 1
        memory[CALL_NUMBER] = memory[_FRESH_CALLS]
        inputs, outputs = self.part("inputs") + start, self.part("outputs") + start
        self.f.call(self._body, captured, inputs, outputs, count, memory, self._cancel)
        memory[CALL_NUMBER] = call

    def _piece(self, number: Value) -> Value:
        return self.part("pieces") + number * self._piece_words

    def _kept(self) -> Value:
        return self._block.load(element=INTEGER)

    def _forget_all(self) -> None:
        with self.f.range(0, self._kept()) as number:
            self.part("slots")[self._piece(number)[_SLOT].bits()] = 0.0
        self._block[0] = 0.0

    def forget_if_outdated(self) -> None:
        f, now, before = self.f, self.part("uniforms"), self.part("kept_for")
        has_changed = f.variable(0, FLAG)
        with f.range(0, len(Operands._fields) + self.cut_count + self._header["captured"]) as i:
            has_changed.set(has_changed.get() | now[i].bits().differs(before[i].bits()))
            before[i] = now[i]
        with f.when(has_changed.get()):
            self._forget_all()

    def get(self, low: Value, high: Value) -> Value:
        """The piece between these ends, built if need be. With equal ends, it is the value there."""
        f, slots = self.f, self.part("slots")
        with f.when(self._kept() >= _MOST_PIECES):
            self._forget_all()
        slot = f.variable((((low.bits() >> 1) * 3 + high.bits()) * _GOLDEN) >> (64 - _SLOT_BITS))
        with f.loop() as leave_if:
            with f.when(slots[slot.get()].bits().equals(0)):
                self._add(low, high, slot.get())
            held = (slots + slot.get()).load(element=POINTER)
            leave_if(held[LOW].equals(low) & held[HIGH].equals(high))
            slot.set((slot.get() + 1) & (2**_SLOT_BITS - 1))
        return (slots + slot.get()).load(element=POINTER)

    def _add(self, low: Value, high: Value, slot: Value) -> None:
        f, piece = self.f, self._piece(self._kept())
        piece[LOW], piece[HIGH], piece[_SLOT] = low, high, slot
        with f.when(low.equals(high)):
            self._remember(piece)
        with f.when(low < high):
            self._build(piece)
        f.return_if(self.is_cancelled())  # its values are void, and must not be kept
        self.part("slots")[slot] = piece
        self._block[0] = self._kept() + 1

    def _remember(self, piece: Value) -> None:
        self.part("inputs")[0] = piece[LOW].splat(GROUP)
        self.compute(0, 1)
        with self.f.range(0, self.column_count) as column:
            piece[PIECE_HEAD + column * TERMS] = self.part("outputs")[column * STRIDE]
        piece[TERM_COUNT] = self.f.constant(1, INTEGER)

    def _build(self, piece: Value) -> None:
        f = self.f
        cosines = [math.cos(angle) for angle in _node_angles()]
        half = 0.5 * (piece[HIGH] - piece[LOW])
        nodes = f.fma(f.vector([*cosines, cosines[-1]]), half, piece[LOW] + half)
        self.part("inputs")[0] = nodes.max(piece[LOW]).min(piece[HIGH])
        degrees, tails = (f.table(numbers) for numbers in zip(*_STAGES, strict=True))
        transforms = f.table([number for stage in _STAGES for number in _transform(stage.degree)])
        first_stage = (self.operands.rtol >= _ROUGH).select(0, 1)
        computed = f.variable(0, INTEGER)
        with f.block() as leave_if, f.range(first_stage, len(_STAGES), nonempty=True) as stage:
            degree = degrees[stage].to_integer()
            self.compute(computed.get(), degree + 1 - computed.get())
            computed.set(degree + 1)
            transform = transforms + stage * (TERMS * TERMS)
            piece[TERM_COUNT] = self._fit(piece, degree, tails[stage].to_integer(), transform)
            leave_if(piece[TERM_COUNT].bits() > 0)

    def _fit(self, piece: Value, degree: Value, tail: Value, transform: Value) -> Value:
        """Fill in the coefficients. Returns how many terms are needed, or 0 if a column has not converged."""
        f, header = self.f, self._header
        terms = f.vector(range(TERMS), INTEGER)
        needed, has_converged = f.variable(1, INTEGER), f.variable(1, FLAG)
        rtol = (self.operands.rtol / _KINK_FACTOR).max(_TIGHTEST)
        with f.range(0, self.column_count, nonempty=True) as column:
            samples = self.part("outputs") + column * STRIDE
            series, least, largest = f.variable(0.0, lanes=TERMS), f.variable(math.inf), f.variable(0.0)
            with f.range(0, degree + 1, nonempty=True) as node:
                series.set(f.fma((transform + node * TERMS).load(TERMS), samples[node], series.get()))
                least.set(abs(samples[node]).min(least.get()))
                largest.set(abs(samples[node]).max(largest.get()))
            # A value keeps its relative accuracy where it is small: in a tail, or beside a zero.
            scale = (column < header["values"]).select(least.get(), DERIVATIVE_SLACK * largest.get())
            allowed = rtol * scale + _UNDERFLOW
            is_bound = column >= header["values"] + header["slopes"]
            coefficients = is_bound.splat(TERMS).select(terms.equals(0).select(largest.get(), 0.0), series.get())
            piece[PIECE_HEAD + column * TERMS] = coefficients
            is_too_large = (terms > degree - tail) & ~(abs(coefficients) <= allowed)
            has_converged.set(has_converged.get() & ~is_too_large.any() & series.get().lane(0).is_finite())
            counts = (abs(coefficients) > _NEGLIGIBLE * allowed).select(terms + 1, 0)
            needed.set(counts.fold(Value.max).max(needed.get()))
        return has_converged.get().select(needed.get(), 0)
