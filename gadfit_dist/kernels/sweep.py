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

_READ_AHEAD = 2 * TILE  # points: they arrive from memory while those before them are computed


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
    result: Word  # outputs x points; or the carried matrix, then (top rows and sums) x segments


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


def _prefetch_group(start: Value) -> None:
    for offset in range(0, GROUP, LINE):
        (start + offset).prefetch()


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

    def _offset(self, segment: Value) -> Value:
        return (self._at.offsets + segment).load(element=INTEGER)

    def _gather(self, index: Value, count: Value, destination: Value) -> None:
        with self.f.range(0, count) as i:
            destination[i] = self._at.values[(index + i).load(element=INTEGER)]

    def _last_group(self, points: Value) -> tuple[Value, Value]:
        """Where in a row it starts, and which of its lanes hold points."""
        first = (points - 1).round_down(GROUP)
        return first, self.f.vector(range(GROUP), INTEGER) < points - first

    def _read_tile(self, start: Value, points: Value) -> None:
        last, is_point = self._last_group(points)
        with self.f.range(0, self._count.inputs) as i:
            source = (self._at.inputs + i).load(element=POINTER) + start
            row = self._at.input_tile + i * STRIDE
            with self.f.range(0, last, GROUP) as k:
                row[k] = (source + k).load(GROUP)
                _prefetch_group(source + k + _READ_AHEAD)
            harmless = source[points - 1].splat(GROUP)  # for the lanes past the end
            row[last] = (source + last).load_where(is_point, harmless)
            _prefetch_group(source + last + _READ_AHEAD)

    def _write_tile_out(self, start: Value, points: Value) -> None:
        with self.f.range(0, self._count.outputs) as i:
            destination = self._at.result + i * self._offset(self._count.segments) + start
            _copy(self.f, self._at.output_tile + i * STRIDE, destination, points, self._lanes)

    def _entry(self, segment: Value, word: Value) -> Value:
        """Its place in the result. A segment's words are its top rows, then its sums."""
        return self._at.result + self._stride * self._stride + word * self._count.segments + segment

    def _fold_tile(self, segment: Value, points: Value) -> None:
        f, at, count = self.f, self._at, self._count
        last, is_point = self._last_group(points)
        with f.when(points < last + GROUP), f.range(0, count.computed) as i:
            group = at.output_tile + i * STRIDE + last
            group[0] = is_point.select(group.load(GROUP), 0.0)
        with f.range(0, count.computed - count.columns) as i:
            row = at.output_tile + (count.columns + i) * STRIDE
            total = f.variable(0.0, lanes=GROUP)
            with f.range(0, points, GROUP, nonempty=True) as k:
                total.add((row + k).load(GROUP))
            entry = self._entry(segment, self._top_words + i)
            entry[0] = entry[0] + total.get().sum()
        f.call(at.fold, at.output_tile, points, count.columns, at.result, self._stride)

    def _move_top_rows(self, segment: Value) -> None:
        f, matrix, columns = self.f, self._at.result, self._count.columns
        with f.range(0, self._count.own_columns) as i, f.range(i, columns) as j:
            self._entry(segment, i * columns + j)[0] = matrix[i * self._stride + j]
            matrix[i * self._stride + j] = 0.0

    def write(self, folds: bool) -> Function:
        f, at, count = self.f, self._at, self._count
        at.memory[CALL_NUMBER] = at.memory[CALL_NUMBER] + 1
        self._gather(at.common_index, count.common_uniforms, at.uniforms + count.own_uniforms)
        with f.range(0, count.segments) as segment:
            self._gather(at.own_index + segment * count.own_uniforms, count.own_uniforms, at.uniforms)
            end = self._offset(segment + 1)
            with f.range(self._offset(segment), end, TILE) as start:
                f.return_if(at.cancel.load(element=INTEGER, volatile=True).differs(0))
                points = (end - start).min(TILE)
                self._read_tile(start, points)
                f.call(at.map, at.uniforms, at.input_tile, at.output_tile, points, at.memory, at.cancel)
                if folds:
                    self._fold_tile(segment, points)
                else:
                    self._write_tile_out(start, points)
            if folds:
                self._move_top_rows(segment)
        return f


@compiled_once
def sweep_routine(target: Target, folds: bool) -> Routine:
    return standalone_routine(lambda: _SweepWriter(target).write(folds), target, "folding-sweep" if folds else "sweep")
