"""The function being written, and the memory that all parts of the driver work on.

integrate(integrand map, header, block, memory, cancel flag)
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ...kernels.ir import FLAG, INTEGER, POINTER, Module, Value
from ...kernels.machine import GROUP, MOST_NODES, NODE_COUNT, STRIDE, TILE, Target
from ..integral import FIXED_OPERANDS
from ..kronrod import kronrod_rule
from .job import UNIFORMS, Counts, JobTolerances, Offsets
from .panels import HEAD_WORDS, PEAK, STATE, SUM_WORDS
from .words import Panel, Words


class Place(NamedTuple):
    """Where a panel is: its first words."""

    low: Value | float
    high: Value | float
    origin: Value | float
    span: Value | float
    power: Value | float
    stretch: Value  # an integer


class Workspace:
    def __init__(self, rule_size: int, width: int, target: Target) -> None:
        self.width = width
        self.lanes = target.lanes if width == 1 else width
        self.rule = kronrod_rule(rule_size)
        whole = self.lanes if width == 1 else GROUP
        self.padded = -(-rule_size * width // whole) * whole  # what a panel takes up of a row
        self.f = f = Module().function(*[POINTER] * 5)
        self._integrand, header, self.block, self.memory, self._cancel = f.parameters

        fields = [*JobTolerances._fields, *Counts._fields, *Offsets._fields]
        told = {name: header[index] for index, name in enumerate(fields)}
        self.stated = {name: told[name] for name in JobTolerances._fields}
        self.integrands = told["integrands"].to_integer()
        self.controlled = told["controlled"].to_integer()
        self.point_count = told["points"].to_integer()
        self.feature_count = told["features"].to_integer()
        self.most_panels = told["most_panels"].to_integer()
        self.is_opaque = told["is_opaque"].differs(0)

        starts = {name: self.block + told[name].to_integer() for name in Offsets._fields}
        self.uniforms = self.block + UNIFORMS
        self.last_operands = starts["last_operands"]
        self.operand_words = told["last_operands"].to_integer() - UNIFORMS
        operands = Words(starts["operands"], width)
        self.lower, self.upper, self.rtol, self.atol = (operands[index] for index in range(FIXED_OPERANDS))
        self.points = operands + FIXED_OPERANDS
        self.features = self.points + self.point_count  # a place and a width for each
        self._spread = self.features + 2 * self.feature_count
        self._spread_count = told["spread"].to_integer()

        self.outcome = Words(starts["outcome"], width)
        self.results = Words(starts["results"], width)
        self.inverse_tolerances = Words(starts["inverse_tolerances"], width)
        self.edges = Words(starts["edges"], width)
        self.last_edges = Words(starts["last_edges"], width)
        self.spare = Words(starts["spare"], width)
        self.scales = starts["rows"]
        self.inputs = self.scales + STRIDE
        self.outputs = self.inputs + (1 + self._spread_count) * STRIDE
        self._queue = starts["queue"]
        self._panels = Words(starts["panels"], width)
        self._panel_words = HEAD_WORDS + SUM_WORDS * self.integrands

        self.edge_count = f.variable(0, INTEGER)
        self.count = f.variable(0, INTEGER)  # of the panels
        self.queued = f.variable(0, INTEGER)
        self.has_deep_end = f.variable(0, FLAG)
        self.first_undefined = f.variable(math.inf, lanes=width)  # the first integrand that is not finite on a stretch

    def by_node(self, numbers: list[float], padding: float) -> list[float]:
        """Nodes or weights of the rule, laid out like a panel's part of a row."""
        repeated = [number for number in numbers for _ in range(self.width)]
        return repeated + [padding] * (self.padded - len(repeated))

    def vectors(self, numbers: list[float], padding: float) -> list[Value]:
        """The same as whole vectors."""
        numbers = self.by_node(numbers, padding)
        return [self.f.vector(numbers[start : start + self.lanes]) for start in range(0, self.padded, self.lanes)]

    def at_node(self, row: Value, node: Value | int) -> Value:
        """From the start of a panel's part of a row."""
        return Words(row, self.width)[node]

    def panel(self, index: Value | int) -> Panel:
        return Panel((self._panels + index * self._panel_words).address, self.width)

    def new_panel(self) -> Panel:
        self.count.add(1)
        return self.panel(self.count.get() - 1)

    def start(self, panel: Panel, place: Place, state: Value) -> None:
        """Fill in a panel's head, and queue it to be evaluated."""
        for field, value in enumerate(place):
            panel[field] = value
        panel[STATE] = state
        panel[PEAK] = 0.0
        panel.precede((panel + self._panel_words).address)
        self._queue[self.queued.get()] = panel.address
        self.queued.add(1)

    def queued_panel(self, index: Value) -> Panel:
        return Panel((self._queue + index).load(element=POINTER), self.width)

    def spread_operands(self) -> None:
        """Give every node the captured values of its integral."""
        with self.f.range(0, self._spread_count) as index:
            value, row = self._spread[index].splat(self.lanes), self.inputs + (1 + index) * STRIDE
            for start in range(0, TILE, self.lanes):
                row[start] = value

    def call_integrand(self, nodes: Value) -> None:
        self.memory[NODE_COUNT] = self.memory[NODE_COUNT] + nodes.to_double()
        self.f.call(self._integrand, self.uniforms, self.inputs, self.outputs, nodes, self.memory, self._cancel)

    def is_cancelled(self) -> Value:
        with self.f.when(self.memory[NODE_COUNT] > self._cancel[MOST_NODES]):
            self._cancel[0] = self.f.constant(1, INTEGER)
        return self._cancel.load(element=INTEGER, volatile=True).differs(0)
