"""The function being written, and the memory that all parts of the driver work on.

integrate(integrand map, header, block, memory, cancel flag)
"""

from __future__ import annotations

from typing import NamedTuple

from ...kernels.ir import FLAG, INTEGER, POINTER, Module, Value
from ...kernels.machine import NODE_COUNT, STRIDE, Target
from ..integral import FIXED_OPERANDS
from ..kronrod import kronrod_rule
from .job import OPERANDS, Counts, JobTolerances, Offsets
from .panels import HEAD_WORDS, NEXT, PEAK, STATE, SUM_WORDS


class Place(NamedTuple):
    """Where a panel is: its first words."""

    low: Value | float
    high: Value | float
    origin: Value | float
    span: Value | float
    power: Value | float
    stretch: Value  # an integer


class Workspace:
    def __init__(self, rule_size: int, target: Target) -> None:
        self.lanes = target.lanes
        self.rule = kronrod_rule(rule_size)
        self.padded = -(-rule_size // self.lanes) * self.lanes  # nodes of a panel, in whole vectors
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

        self.operands = self.block + OPERANDS
        self.lower, self.upper, self.rtol, self.atol = (self.operands[index] for index in range(FIXED_OPERANDS))
        self.points = self.operands + FIXED_OPERANDS
        self.features = self.points + self.point_count  # a place and a width for each
        self._captured = self.features + 2 * self.feature_count
        self.operand_count = FIXED_OPERANDS + self.point_count + 2 * self.feature_count + told["captured"].to_integer()

        starts = {name: self.block + told[name].to_integer() for name in Offsets._fields}
        self.last_operands = starts["last_operands"]
        self.results = starts["results"]
        self.inverse_tolerances = starts["inverse_tolerances"]
        self.edges = starts["edges"]
        self.last_edges = starts["last_edges"]
        self.spare = starts["spare"]
        self.inputs = starts["rows"]
        self.scales = self.inputs + STRIDE
        self.outputs = self.inputs + 2 * STRIDE
        self._queue = starts["queue"]
        self._panels = starts["panels"]
        self.panel_words = HEAD_WORDS + SUM_WORDS * self.integrands

        self.edge_count = f.variable(0, INTEGER)
        self.count = f.variable(0, INTEGER)  # of the panels
        self.queued = f.variable(0, INTEGER)
        self.has_deep_end = f.variable(0, FLAG)

    def vectors(self, numbers: list[float], padding: float) -> list[Value]:
        """Nodes or weights of the rule, as whole vectors."""
        numbers = numbers + [padding] * (self.padded - len(numbers))
        return [self.f.vector(numbers[start : start + self.lanes]) for start in range(0, self.padded, self.lanes)]

    def panel(self, index: Value | int) -> Value:
        return self._panels + index * self.panel_words

    def new_panel(self) -> Value:
        self.count.add(1)
        return self.panel(self.count.get() - 1)

    def start(self, panel: Value, place: Place, state: Value) -> None:
        """Fill in a panel's head, and queue it to be evaluated."""
        for field, value in enumerate(place):
            panel[field] = value
        panel[STATE] = state
        panel[PEAK] = 0.0
        panel[NEXT] = panel + self.panel_words
        self._queue[self.queued.get()] = panel
        self.queued.add(1)

    def queued_panel(self, index: Value) -> Value:
        return (self._queue + index).load(element=POINTER)

    @staticmethod
    def following(panel: Value) -> Value:
        return (panel + NEXT).load(element=POINTER)

    @staticmethod
    def sums(panel: Value, integrand: Value | int) -> Value:
        return panel + (HEAD_WORDS + SUM_WORDS * integrand)

    def call_integrand(self, nodes: Value) -> None:
        self.memory[NODE_COUNT] = self.memory[NODE_COUNT] + nodes.to_double()
        self.f.call(self._integrand, self._captured, self.inputs, self.outputs, nodes, self.memory, self._cancel)

    def is_cancelled(self) -> Value:
        return self._cancel.load(element=INTEGER, volatile=True).differs(0)
