"""The compiled routine that reads a table at a tile of arguments.

    look_up(columns' map, header, block, arguments, count, memory, cancel flag)

Each argument starts from its octave, the range between two powers of two, which suits any unit and any singularity at
zero. That is halved until its piece has converged. Where a piece would cost more integrals than it saves, the
arguments are computed directly. This is judged from the tile alone, never from what happens to be built already, so a
result does not depend on what its thread did before.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..kernels.ir import INTEGER, POINTER, Function, Module, Value, Variable
from ..kernels.machine import GROUP, STRIDE, Routine, Target, compiled_once, standalone_routine
from .pieces import COLUMN_BLOCK, HIGH, LOW, PIECE_HEAD, TERM_COUNT, TERMS, PieceWriter

_FIRST_PIECE_PAYS = 36  # lookups: it has 16 or 31 nodes, and may fail
_HALF_PAYS = 128  # so that a table which never converges adds about a third to the direct work
_MOST_HALVINGS = 10
_NARROWEST = 2.0**-30  # of its octave, for a first piece
_SMALLEST, _LARGEST = 1e-290, 1e290  # arguments beyond these are computed directly, as are 0 and NaN
_CUT_MARGIN = 1e-10  # relative: a cut's position is rounded, so pieces stay this far from it
_EXPONENT_MASK = 0x7FF << 52


def _power_of_two_below(number: Value) -> Value:
    return (number.bits() & _EXPONENT_MASK).as_double()


class _Run(NamedTuple):
    """The range around an argument in which all are treated alike: by a piece, or directly if it has no terms."""

    low: Variable
    high: Variable
    piece: Variable
    terms: Variable


class _LookupWriter:
    def __init__(self, target: Target) -> None:
        self.f = f = Module().function(POINTER, POINTER, POINTER, POINTER, INTEGER, POINTER, POINTER)
        body, header, block, self._arguments, self._count, memory, cancel = f.parameters
        self._lanes = target.lanes
        self._pieces = PieceWriter(f, body, header, block, memory, cancel)
        self._waiting_count = f.variable(0, INTEGER)
        self._density = self._note_distinct()

    def _note_distinct(self) -> Value:
        """Copy the arguments, with NaN for each that repeats the last. Returns how many there are per unit."""
        f, lanes, distinct = self.f, self._lanes, self._pieces.part("distinct")
        low, high = f.variable(math.inf, lanes=lanes), f.variable(-math.inf, lanes=lanes)
        gaps, last = f.variable(0.0, lanes=lanes), f.variable(math.nan, lanes=lanes)
        with f.range(0, self._count, lanes, nonempty=True) as i:
            arguments = (self._arguments + i).load(lanes)
            before = last.get().shuffle(range(lanes - 1, 2 * lanes - 1), arguments)
            is_new = arguments.differs(before) & (f.vector(range(lanes), INTEGER) + i < self._count)
            distinct[i] = new = is_new.select(arguments, math.nan)
            low.set(new.min(low.get()))
            high.set(new.max(high.get()))
            gaps.add(is_new.to_double())
            last.set(arguments)
        span = high.get().fold(Value.max) - low.get().fold(Value.min)
        return ((gaps.get().sum() - 1) / span).max(0)

    def _pays(self, low: Value, high: Value, needed: Value) -> Value:
        """The tile may end within the piece, so its density counts as well as its hits."""
        f, lanes, share = self.f, self._lanes, self._pieces.operands.share
        pays = f.variable(share * self._density * (high - low) >= needed)
        with f.when(~pays.get()):
            hits = f.variable(0.0, lanes=lanes)
            with f.range(0, self._count, lanes, nonempty=True) as i:
                arguments = (self._pieces.part("distinct") + i).load(lanes)
                hits.add(((arguments >= low) & (arguments <= high)).to_double())
            pays.set(share * hits.get().sum() >= needed)
        return pays.get()

    def _between_cuts(self, argument: Value) -> tuple[Value, Value]:
        """The range around an argument that holds no cut. It is empty if the argument is at one."""
        f = self.f
        low, high = f.variable(-math.inf), f.variable(math.inf)
        with f.range(0, self._pieces.cut_count) as i:
            cut = self._pieces.cuts[i]
            margin = _CUT_MARGIN * abs(cut)
            low.set((cut - margin <= argument).select((cut + margin).max(low.get()), low.get()))
            high.set((argument <= cut + margin).select((cut - margin).min(high.get()), high.get()))
        return low.get(), high.get()

    def _find(self, argument: Value) -> _Run:
        f, operands, size = self.f, self._pieces.operands, abs(argument)
        run = _Run(f.variable(argument), f.variable(argument), f.variable(self._arguments), f.variable(0, INTEGER))
        lowest, highest = self._between_cuts(argument)
        octave = _power_of_two_below(size)
        widest = (operands.widest > 0).select(_power_of_two_below(operands.widest), math.inf)
        width = f.variable(octave.min(widest).max(_NARROWEST * octave))
        is_ordinary = (size > _SMALLEST) & (size < _LARGEST) & (lowest < highest)
        can_remember = operands.remembers.differs(0) & argument.differs(0) & argument.is_finite()
        with f.block() as leave_if, f.range(0, _MOST_HALVINGS + 2, nonempty=True) as halvings:
            near = f.intrinsic("floor", size / width.get()) * width.get()
            start = (argument < 0).select(-(near + width.get()), near)
            low, high = start.max(lowest), (start + width.get()).min(highest)
            needed = halvings.equals(0).select(float(_FIRST_PIECE_PAYS), float(_HALF_PAYS))
            pays = is_ordinary & (low < high) & (halvings <= _MOST_HALVINGS) & self._pays(low, high, needed)
            has_range = is_ordinary & (pays | ~can_remember)
            run.low.set(has_range.select(low, argument))
            run.high.set(has_range.select(high, argument))
            leave_if(~pays & ~can_remember)
            run.piece.set(self._pieces.get(run.low.get(), run.high.get()))
            run.terms.set(run.piece.get()[TERM_COUNT].bits())
            leave_if(run.terms.get() > 0)
            width.set(0.5 * width.get())
        return run

    def _end_of(self, run: _Run, start: Value) -> Value:
        f = self.f
        end = f.variable(start + 1)
        with f.loop() as leave_if:
            leave_if(end.get() >= self._count)
            argument = self._arguments[end.get()]
            leave_if(~((argument >= run.low.get()) & (argument <= run.high.get())))
            end.add(1)
        return end.get()

    def _interpolate(self, piece: Value, terms: Value, start: Value, end: Value) -> None:
        """Sum the series by T(k + 1) = 2 z T(k) - T(k - 1). What is written past the end is overwritten later."""
        f, lanes = self.f, self._lanes
        half = 0.5 * (piece[HIGH] - piece[LOW])
        middle, inverse = piece[LOW] + half, (half > 0).select(1 / half, 0.0)
        with (
            f.range(0, self._pieces.column_count, COLUMN_BLOCK, nonempty=True) as first,
            f.range(start, end, lanes, nonempty=True) as i,
        ):
            z = ((self._arguments + i).load(lanes) - middle) * inverse
            twice = z + z
            series = [piece + (PIECE_HEAD + (first + k) * TERMS) for k in range(COLUMN_BLOCK)]
            totals = [f.variable(coefficients[0].splat(lanes)) for coefficients in series]
            previous, current = f.variable(1.0, lanes=lanes), f.variable(z)
            with f.range(1, terms) as term:
                polynomial = current.get()
                for total, coefficients in zip(totals, series, strict=True):
                    total.set(f.fma(polynomial, coefficients[term], total.get()))
                current.set(f.fma(twice, polynomial, -previous.get()))
                previous.set(polynomial)
            for k, total in enumerate(totals):
                self._pieces.part("results")[(first + k) * STRIDE + i] = total.get()

    def _compute_waiting(self) -> None:
        f, pieces, count = self.f, self._pieces, self._waiting_count.get()
        with f.range(0, count.round_up(GROUP)) as k:  # the last is repeated, as harmless values past the end
            pieces.part("inputs")[k] = self._arguments[pieces.part("waiting")[k.min(count - 1)].bits()]
        pieces.compute(0, count)
        with f.range(0, pieces.column_count) as column, f.range(0, count) as k:
            place = pieces.part("waiting")[k].bits()
            pieces.part("results")[column * STRIDE + place] = pieces.part("outputs")[column * STRIDE + k]

    def write(self) -> Function:
        f = self.f
        operands = self._pieces.operands
        with f.when(operands.share.differs(0) | operands.remembers.differs(0)):  # so a check leaves the pieces alone
            self._pieces.forget_if_outdated()
        position = f.variable(0, INTEGER)
        with f.loop() as leave_if:
            start = position.get()
            run = self._find(self._arguments[start])
            end = self._end_of(run, start)
            with f.when(run.terms.get() > 0):
                self._interpolate(run.piece.get(), run.terms.get(), start, end)
            with f.when(run.terms.get().equals(0)), f.range(start, end) as i:
                self._pieces.part("waiting")[self._waiting_count.get()] = i
                self._waiting_count.add(1)
            position.set(end)
            leave_if(end >= self._count)
        with f.when(self._waiting_count.get() > 0):
            self._compute_waiting()
        return f


@compiled_once
def lookup_routine(target: Target) -> Routine:
    return standalone_routine(lambda: _LookupWriter(target).write(), target, "table")
