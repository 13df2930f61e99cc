"""The compiled loop over a chunk: its segments, their tiles, and what becomes of each tile's outputs.

A segment is a run of points that share their uniforms. Its outputs are either written out, or folded: the first
`columns` of them into a matrix whose top `own` rows belong to the segment and whose remainder is carried on to the
next; the others each into a sum.
"""

from __future__ import annotations

from typing import Generic, NamedTuple, TypeVar

from .accumulate import BLOCK_COLUMNS
from .ir import INTEGER, POINTER, Function, Module, Value
from .machine import CALL_NUMBER, GROUP, LINE, STRIDE, TILE, Routine, Target, compiled_once, standalone_routine

Word = TypeVar("Word", int, Value)  # a number in Python, or the value that compiled code has loaded


class Addresses(NamedTuple, Generic[Word]):
    """A sweep is described by these words, and then by its `SweepSizes`."""

    map: Word
    fold: Word  # 0 to write the outputs out
    memory: Word
    cancel: Word
    inputs: Word  # the address of each input
    input_tile: Word
    output_tile: Word
    offsets: Word  # of each segment's first point, and of the end
    values: Word
    own_index: Word  # into the values: of each segment's own uniforms
    common_index: Word
    uniforms: Word  # room for a segment's own uniforms, then the common ones
    result: Word  # outputs x points; or the carried matrix, then the top rows and sums of each segment


class SweepSizes(NamedTuple, Generic[Word]):
    inputs: Word
    outputs: Word
    computed: Word  # the outputs after these are always zero
    segments: Word
    own_uniforms: Word
    common_uniforms: Word
    columns: Word
    own_columns: Word


def _copy(f: Function, source: Value, destination: Value, count: Value, lanes: int) -> None:
    with f.range(0, count.round_down(lanes), lanes) as i:
        destination[i] = (source + i).load(lanes)
    with f.range(count.round_down(lanes), count) as i:
        destination[i] = source[i]


class _SweepWriter:
    def __init__(self, target: Target) -> None:
        self.f = Module().function(POINTER)
        self._lanes = target.lanes
        (addresses,) = self.f.parameters
        counts = addresses + len(Addresses._fields)
        self._at = Addresses(*((addresses + i).load(element=POINTER) for i in range(len(Addresses._fields))))
        self._count = SweepSizes(*((counts + i).load(element=INTEGER) for i in range(len(SweepSizes._fields))))
        self._stride = self._count.columns.round_up(BLOCK_COLUMNS)  # of the carried matrix
        self._top_words = self._count.own_columns * self._count.columns
        self._sums = self._count.outputs - self._count.columns

    def _offset(self, segment: Value) -> Value:
        return (self._at.offsets + segment).load(element=INTEGER)

    def _gather(self, index: Value, count: Value, destination: Value) -> None:
        with self.f.range(0, count) as i:
            destination[i] = self._at.values[(index + i).load(element=INTEGER)]

    def _read_tile(self, start: Value, points: Value) -> None:
        with self.f.range(0, self._count.inputs) as i:
            source = (self._at.inputs + i).load(element=POINTER) + start
            row = self._at.input_tile + i * STRIDE
            row[points.round_up(GROUP) - GROUP] = source[points - 1].splat(GROUP)  # harmless values past the end
            _copy(self.f, source, row, points, self._lanes)
            for ahead in range(TILE, 2 * TILE, LINE):  # arrives while this tile is computed
                (source + ahead).prefetch()

    def _write_tile_out(self, start: Value, points: Value) -> None:
        with self.f.range(0, self._count.outputs) as i:
            destination = self._at.result + i * self._offset(self._count.segments) + start
            _copy(self.f, self._at.output_tile + i * STRIDE, destination, points, self._lanes)

    def _record(self, segment: Value) -> Value:
        """A segment's place in the result: its top rows, then its sums."""
        return self._at.result + self._stride * self._stride + segment * (self._top_words + self._sums)

    def _fold_tile(self, record: Value, points: Value) -> None:
        f, at, count = self.f, self._at, self._count
        with f.range(points, points.round_up(GROUP), 4) as k, f.range(0, count.computed) as i:
            at.output_tile[i * STRIDE + k] = f.constant(0, lanes=4)
        sums = record + self._top_words
        with f.range(0, count.computed - count.columns) as i:
            row = at.output_tile + (count.columns + i) * STRIDE
            total = f.variable(0.0, lanes=GROUP)
            with f.range(0, points, GROUP, nonempty=True) as k:
                total.add((row + k).load(GROUP))
            sums[i] = sums[i] + total.get().sum()
        f.call(at.fold, at.output_tile, points, count.columns, at.result, self._stride)

    def _move_top_rows(self, record: Value) -> None:
        f, matrix, columns = self.f, self._at.result, self._count.columns
        with f.range(0, self._count.own_columns) as i, f.range(i, columns) as j:
            record[i * columns + j] = matrix[i * self._stride + j]
            matrix[i * self._stride + j] = 0.0

    def write(self, folds: bool) -> Function:
        f, at, count = self.f, self._at, self._count
        at.memory[CALL_NUMBER] = at.memory[CALL_NUMBER] + 1
        self._gather(at.common_index, count.common_uniforms, at.uniforms + count.own_uniforms)
        with f.range(0, count.segments) as segment:
            self._gather(at.own_index + segment * count.own_uniforms, count.own_uniforms, at.uniforms)
            record = self._record(segment)
            end = self._offset(segment + 1)
            with f.range(self._offset(segment), end, TILE) as start:
                f.return_if(at.cancel.load(element=INTEGER, volatile=True).differs(0))
                points = (end - start).min(TILE)
                self._read_tile(start, points)
                f.call(at.map, at.uniforms, at.input_tile, at.output_tile, points, at.memory, at.cancel)
                if folds:
                    self._fold_tile(record, points)
                else:
                    self._write_tile_out(start, points)
            if folds:
                self._move_top_rows(record)
        return f


@compiled_once
def sweep_routine(target: Target, folds: bool) -> Routine:
    return standalone_routine(lambda: _SweepWriter(target).write(folds), target, "folding-sweep" if folds else "sweep")
