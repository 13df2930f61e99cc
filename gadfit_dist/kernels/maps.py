"""Compile a graph to a *map*: a function from a tile of inputs to a tile of outputs.

    map(uniforms, input rows, output rows, count, memory, cancel flag)

What depends on the uniforms alone is computed first, once. The rest runs in stages: a loop of vector arithmetic,
then the calls that it feeds (exp, an integral), each over the whole row, and so on. Short loops over independent
values keep the processor's pipelines full, where one long chain per value would leave them waiting.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ..ad.graph import Node, is_member
from ..ad.operations import OPERATIONS
from ..ad.scopes import schedule
from .inline import INLINE, as_number, emit_inline
from .ir import INTEGER, POINTER, Function, Module, Value
from .machine import CALL_NUMBER, GROUP, LINE, STRIDE, Target

MAP_PARAMETERS = (POINTER, POINTER, POINTER, INTEGER, POINTER, POINTER)
_LONGEST_DOUBLED_LOOP = 100  # operations; see `_loop`


@dataclass
class Unit:
    """The maps of one kernel. They share one block of memory, in which each has places of its own."""

    target: Target
    module: Module = field(default_factory=Module)
    words: int = LINE  # the first line counts calls
    kept: list[object] = field(default_factory=list)  # what the code holds addresses of

    def reserve(self, words: int) -> int:
        start = self.words
        self.words += math.ceil(words / LINE) * LINE
        return start


# How to emit a call over a row: (writer, node, count). It takes its operands and stores its results through the writer.
CALLS: dict[str, Callable[[MapWriter, Node, Value], None]] = {}
PREFERS_SORTED_POINTS: set[str] = set()  # calls that gain from neighbouring points being alike


class _Row(NamedTuple):
    base: Value
    offset: int


class MapWriter:
    def __init__(
        self,
        unit: Unit,
        uniforms: Sequence[Node],
        inputs: Sequence[Node],
        outputs: Sequence[Node],
        is_flat: bool = False,
    ) -> None:
        """A flat map has no inputs, and writes its outputs side by side."""
        self._is_flat = is_flat
        self.unit = unit
        self.f = unit.module.function(*MAP_PARAMETERS)
        self._uniforms, first_input, self._first_output, self._count, self.memory, self.cancel = self.f.parameters
        self._slots = {node: index for index, node in enumerate(uniforms)}
        self._outputs = outputs
        self.plan = schedule(outputs, {*uniforms, *inputs})
        self.present = set(self.plan.order)
        self._scalars: dict[Node, Value] = {}
        self._rows = {node: _Row(first_input, index * STRIDE) for index, node in enumerate(inputs)}
        self._free_rows: list[int] = []
        self._borrowed: list[int] = []
        self._tables: dict[tuple[Node, ...], Value] = {}
        self._in_prologue = True
        self._varying = set(inputs)
        self._work = [
            node for node in self.plan.order if node.args and node not in self._slots and node not in self._rows
        ]
        for node in self._work:
            if any(need in self._varying for need in self.plan.needs(node)):
                self._varying.add(node)

    def is_varying(self, node: Node) -> bool:
        return node in self._varying

    def scalar(self, node: Node) -> Value:
        """A value that is the same for the whole tile."""
        if node in self._slots:
            return self._uniforms[self._slots[node]]
        if node.op == "const":
            return self.f.constant(node.attr)
        if node.op in ("pi", "margin"):
            return self.f.constant(OPERATIONS[node.op].value())
        return self._scalars[node]

    def at(self, node: Node, index: Value, lanes: int = 1) -> Value:
        if node in self._varying:
            return (self.row(node) + index).load(lanes)
        return self.scalar(node).splat(lanes)

    def row(self, node: Node) -> Value:
        """A node's values in memory, as the operand of a call."""
        if node in self._varying:
            base, offset = self._rows[node]
            return base + offset
        row = self.spare_row()
        value = as_number(self.scalar(node)).splat(self.unit.target.lanes)
        stop = GROUP if self._in_prologue else self._count.round_up(GROUP)
        with self.f.range(0, stop, value.lanes, nonempty=True) as i:
            row[i] = value
        return row

    def _take_row(self) -> int:
        return self._free_rows.pop() if self._free_rows else self.unit.reserve(STRIDE)

    def spare_row(self) -> Value:
        """A row for the duration of one call."""
        self._borrowed.append(self._take_row())
        return self.memory + self._borrowed[-1]

    def result_row(self, node: Node) -> Value:
        """Where to put a node's values."""
        if node not in self.present or node in self._rows or node in self._scalars or node in self._slots:
            return self.spare_row()
        self._rows[node] = _Row(self.memory, self._take_row())
        return self.memory + self._rows[node].offset

    def table(self, entries: tuple[Node, ...]) -> Value:
        """Uniform values, side by side in memory."""
        if entries not in self._tables:
            slots = [self._slots.get(entry) for entry in entries]
            first = slots[0]
            if all(entry.op == "const" for entry in entries):
                self._tables[entries] = self.f.table([entry.attr for entry in entries])
            elif first is not None and slots == list(range(first, first + len(entries))):
                self._tables[entries] = self._uniforms + first
            else:
                self._tables[entries] = self.memory + self.unit.reserve(len(entries))
                for index, entry in enumerate(entries):
                    self._tables[entries][index] = as_number(self.scalar(entry))
        return self._tables[entries]

    def _has_uniform_table(self, node: Node) -> bool:
        return node.op in ("lookup", "search") and self._varying.isdisjoint(node.args[1:])

    def _is_call(self, node: Node) -> bool:
        if node.op == "search":
            return self._has_uniform_table(node)
        return node.op not in INLINE and node.op != "lookup" and not is_member(node)

    def _inline(self, node: Node, get: Callable[[Node], Value]) -> Value:
        if node.op == "search":
            x = as_number(get(node.args[0]))
            counts = [as_number(as_number(get(knot)) <= x) for knot in node.args[1:]]
            return sum(counts[1:], counts[0])
        if node.op != "lookup":
            return emit_inline(node.op, [get(arg) for arg in node.args])
        entries = node.args[1:]
        index = as_number(get(node.args[0])).max(0).min(len(entries) - 1)
        if self._has_uniform_table(node):
            return self.f.pack([self.table(entries)[index.lane(k).to_integer()] for k in range(index.lanes)])
        chosen = as_number(get(entries[0]))
        for position, entry in enumerate(entries[1:], start=1):
            chosen = (index >= position).select(as_number(get(entry)), chosen)
        return chosen

    def _call(self, node: Node, count: Value) -> None:
        if node not in self._rows and node not in self._scalars:  # else made along with its twin: sin with cos
            CALLS.get(node.op, CALLS["other"])(self, node, count)
        self._free_rows += self._borrowed
        self._borrowed.clear()

    def _prologue(self) -> None:
        inputs = dict(self._rows)
        for node in self._work:
            if self._has_uniform_table(node):
                self.table(node.args[1:])
            if node in self._varying or is_member(node):
                continue
            if not self._is_call(node):
                self._scalars[node] = self._inline(node, self.scalar)
                continue
            self._call(node, self.f.constant(1, INTEGER))
            for result in [result for result in self._rows if result not in inputs]:
                offset = self._rows.pop(result).offset
                self._scalars[result] = self.memory[offset]
                self._free_rows.append(offset)
        self._in_prologue = False

    def _stages(self) -> tuple[dict[Node, int], dict[Node, int], int]:
        """The stage of each node, the last stage that reads it, and the final stage.

        Calls come after the loop of their stage, as early as can be; arithmetic comes as late as can be, which
        leaves the fewest values to be stored.
        """
        work = [node for node in self._work if node in self._varying]
        ready: dict[Node, int] = defaultdict(int)
        for node in work:
            ready[node] = max(ready[need] for need in self.plan.needs(node)) + self._is_call(node)
        final = max(ready.values(), default=0)
        first_use, last_use = dict.fromkeys(self._outputs, final), dict.fromkeys(self._outputs, final)
        stage = {}
        for node in reversed(work):
            is_made_by_call = self._is_call(node) or is_member(node)
            stage[node] = ready[node] - 1 if is_made_by_call else first_use[node]
            for need in self.plan.needs(node):
                first_use[need] = min(first_use.get(need, final), stage[node])
                last_use[need] = max(last_use.get(need, 0), stage[node])
        return {node: stage[node] for node in work}, last_use, final

    def _loop(self, nodes: Sequence[Node], kept: Sequence[Node], outputs: Sequence[Node]) -> None:
        # Two vectors at a time keep a short chain from waiting on itself; a long one would run out of registers.
        lanes = self.unit.target.lanes * (2 if len(nodes) <= _LONGEST_DOUBLED_LOOP else 1)
        values: dict[Node, Value] = {}
        destinations = defaultdict(list)
        for node in kept:
            destinations[node].append(self.result_row(node))
        for index, node in enumerate(outputs):
            destinations[node].append(self._first_output + index * STRIDE)
        with self.f.range(0, self._count.round_up(GROUP), lanes, nonempty=True) as i:

            def get(node: Node) -> Value:
                if node not in values:
                    values[node] = self.at(node, i, lanes)
                return values[node]

            for node in nodes:
                values[node] = self._inline(node, get)
            for node, rows in destinations.items():
                for row in rows:
                    row[i] = as_number(get(node))

    def write(self) -> Function:
        if self._is_flat:
            self.memory[CALL_NUMBER] = self.memory[CALL_NUMBER] + 1
        self._prologue()
        if self._is_flat:
            for index, node in enumerate(self._outputs):
                self._first_output[index] = as_number(self.scalar(node))
            return self.f
        stage, last_use, final = self._stages()
        by_stage = defaultdict(list)
        for node, index in stage.items():
            if not is_member(node):
                by_stage[index].append(node)
        for index in range(final + 1):
            calls = [node for node in by_stage[index] if self._is_call(node)]
            arithmetic = [node for node in by_stage[index] if not self._is_call(node)]
            operands = {need for node in calls for need in self.plan.needs(node)}
            if arithmetic or index == final:
                kept = [node for node in arithmetic if last_use[node] > index or node in operands]
                self._loop(arithmetic, kept, self._outputs if index == final else ())
            for node in calls:
                self._call(node, self._count)
            for node in [node for node in self._rows if node in stage and last_use[node] <= index]:
                self._free_rows.append(self._rows.pop(node).offset)
        return self.f
