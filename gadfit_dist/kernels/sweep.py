"""The compiled loop over a chunk: its segments, their tiles, and what becomes of each tile's outputs.

A segment is a run of points that share their uniforms. Its outputs are either written out, or folded: the first
`columns` of them into a matrix whose top `own` rows belong to the segment and whose remainder is carried on to the
next; the others each into a sum.
"""

from __future__ import annotations

from typing import NamedTuple

from .ir import INTEGER, POINTER, Function, Module, Value
from .machine import CALL_NUMBER, GROUP, STRIDE, TILE, Routine, Target, compiled_once


class Sweep(NamedTuple):
    """The words that describe one sweep: counts, and addresses."""

    map: int
    fold: int  # 0 to write the outputs out
    memory: int
    cancel: int
    input_count: int
    inputs: int  # the address of each input
    input_tile: int
    output_count: int
    output_tile: int
    segments: int
    offsets: int  # of each segment's first point, and of the end
    values: int
    own_index: int  # into the values: of each segment's own uniforms
    own_uniforms: int
    uniforms: int  # room for a segment's own uniforms, then the common ones
    common_index: int
    common_uniforms: int
    result: int  # outputs x points; or the carried matrix, then the top rows and sums of each segment
    columns: int
    own: int


_CACHE_LINE = 8  # words
_ADDRESSES = {
    "map",
    "fold",
    "memory",
    "cancel",
    "inputs",
    "input_tile",
    "output_tile",
    "offsets",
    "values",
    "own_index",
}
_ADDRESSES |= {"uniforms", "common_index", "result"}


def _copy(f: Function, source: Value, destination: Value, count: Value, lanes: int) -> None:
    with f.range(0, count & -lanes, lanes) as i:
        destination[i] = (source + i).load(lanes)
    with f.range(count & -lanes, count) as i:
        destination[i] = source[i]


@compiled_once
def sweep_routine(target: Target, folds: bool) -> Routine:
    f, lanes = Module().function(POINTER), target.lanes
    s = {
        name: (f.parameters[0] + index).load(element=POINTER if name in _ADDRESSES else INTEGER)
        for index, name in enumerate(Sweep._fields)
    }
    columns, own, stride = s["columns"], s["own"], s["columns"].round_up(4)
    sum_count = s["output_count"] - columns

    def gather(index: Value, count: Value, destination: Value) -> None:
        with f.range(0, count) as i:
            destination[i] = s["values"][index[i].bits()]

    def write_out(start: Value, count: Value) -> None:
        with f.range(0, s["output_count"]) as i:
            destination = s["result"] + i * s["offsets"][s["segments"]].bits() + start
            _copy(f, s["output_tile"] + i * STRIDE, destination, count, lanes)

    def fold(record: Value, count: Value) -> None:
        with f.range(count, count.round_up(GROUP), 4) as k, f.range(0, s["output_count"]) as i:
            s["output_tile"][i * STRIDE + k] = f.constant(0, lanes=4)
        with f.range(0, sum_count) as i:
            row, total = s["output_tile"] + (columns + i) * STRIDE, f.variable(0.0, lanes=GROUP)
            with f.range(0, count, GROUP, nonempty=True) as k:
                total.add((row + k).load(GROUP))
            record[own * columns + i] = record[own * columns + i] + total.get().sum()
        f.call(s["fold"], s["output_tile"], count, columns, s["result"], stride)

    s["memory"][CALL_NUMBER] = s["memory"][CALL_NUMBER] + 1
    gather(s["common_index"], s["common_uniforms"], s["uniforms"] + s["own_uniforms"])
    with f.range(0, s["segments"]) as segment:
        gather(s["own_index"] + segment * s["own_uniforms"], s["own_uniforms"], s["uniforms"])
        record = s["result"] + stride * stride + segment * (own * columns + sum_count)
        end = s["offsets"][segment + 1].bits()
        with f.range(s["offsets"][segment].bits(), end, TILE) as start:
            f.return_if(s["cancel"].load(element=INTEGER, volatile=True).differs(0))
            count = (end - start).min(TILE)
            with f.range(0, s["input_count"]) as i:
                source, row = (s["inputs"] + i).load(element=POINTER) + start, s["input_tile"] + i * STRIDE
                row[count.round_up(GROUP) - GROUP] = source[count - 1].splat(GROUP)  # harmless values past the end
                _copy(f, source, row, count, lanes)
                for ahead in range(TILE, 2 * TILE, _CACHE_LINE):  # arrives while this tile is computed
                    (source + ahead).prefetch()
            f.call(s["map"], s["uniforms"], s["input_tile"], s["output_tile"], count, s["memory"], s["cancel"])
            fold(record, count) if folds else write_out(start, count)
        if folds:
            with f.range(0, own) as i, f.range(i, columns) as j:
                record[i * columns + j] = s["result"][i * stride + j]
                s["result"][i * stride + j] = 0.0
    return Routine(f, target, is_generic=True)
