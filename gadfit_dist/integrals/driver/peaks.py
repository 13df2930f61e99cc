"""Errors that a panel's own nodes cannot show: parts of a narrow peak that lie between them, or outside them.

These guard against what the graph does not tell, such as a peak inside an operation of the user's own.
"""

from __future__ import annotations

import functools

from ...kernels.ir import INTEGER, Value
from ..ladders import LOST_FLANK
from .panels import AT_BREAK, ERROR, FIRST, FIRST_GAP, HIGH, LAST, LAST_GAP, LOW, ORIGIN, PEAK, PEAK_AT, POWER, STATE
from .words import Panel
from .workspace import Workspace

_LOST_PEAK = 1e-3  # a panel that sees less than this part of its ancestor's peak has lost it
_FARTHEST = 1e30  # how much further out than the outermost node a tail may still hold something
_NODE_BITS = 63  # the low bits of |f| carry its node's number through a maximum
_SIZE_BITS = 2**63 - 1 - _NODE_BITS
_LOWEST_EXPONENT = 2**52  # added to the bits, since some processors are slow on subnormal numbers


def _highest_node(work: Workspace, offset: Value) -> Value:
    f, lanes, last = work.f, work.lanes, len(work.rule.nodes) - 1
    numbers = work.by_node(list(range(last + 1)), last)
    marked = []
    for start in range(0, work.padded, lanes):
        sizes = (work.outputs + offset + start).load(lanes).bits() & _SIZE_BITS
        marked.append(((sizes | f.vector(numbers[start : start + lanes], INTEGER)) + _LOWEST_EXPONENT).as_double())
    largest = functools.reduce(Value.max, marked).fold(Value.max, work.width)
    return (largest.bits() & _NODE_BITS).min(last)


def watch_peak(work: Workspace, panel: Panel, offset: Value, length: Value) -> Value:
    """A narrow peak that a node of an ancestor hit must not be lost. Returns the error if it has been."""
    f, highest = work.f, _highest_node(work, offset)
    nodes = [highest.lane(lane) for lane in range(work.width)]
    peak = abs(f.pack([work.outputs[offset + node * work.width + lane] for lane, node in enumerate(nodes)]))
    is_lost = peak < _LOST_PEAK * panel[PEAK]
    middle, half = 0.5 * (panel[HIGH] + panel[LOW]), 0.5 * (panel[HIGH] - panel[LOW])
    table = f.table(work.rule.nodes.tolist())
    position = middle + half * f.pack([table[node] for node in nodes])
    panel[PEAK_AT] = is_lost.select(panel[PEAK_AT], position)
    panel[PEAK] = is_lost.select(panel[PEAK], peak.is_finite().select(peak, 0.0))
    return is_lost.select(panel[PEAK] * length, 0.0)


def note_edges(work: Workspace, panel: Panel, offset: Value) -> Value:
    """Fill in FIRST and LAST. Returns the error of a tail that has not begun to fall off by its outermost node."""
    f, last = work.f, len(work.rule.nodes) - 1
    gap = (panel[HIGH] - panel[LOW]) * ((1 - float(work.rule.nodes[-1])) / 2)
    outputs, inputs, scales = work.outputs + offset, work.inputs + offset, work.scales + offset
    panel[FIRST], panel[FIRST_GAP] = abs(work.at_node(outputs, 0)), gap
    panel[LAST], panel[LAST_GAP] = abs(work.at_node(outputs, last)), gap
    error = f.variable(0.0, lanes=work.width)
    with f.when(panel[POWER].differs(1)):
        is_tail = panel[POWER] < 0
        for field, node, end in ((FIRST_GAP, 0, LOW), (LAST_GAP, last, HIGH)):
            steepening = is_tail.select(1 + gap / abs(panel[end]), 1.0)  # of 1 / u, within the gap
            panel[field] = gap * work.at_node(scales, node) * steepening
        reach = gap / abs(panel[LOW]).min(abs(panel[HIGH]))  # how many times further out than its nodes a tail goes
        with f.when(is_tail & (reach > 1).any()):

            def mass_at(node: int) -> Value:
                return abs(work.at_node(outputs, node) * (work.at_node(inputs, node) - panel[ORIGIN]))

            is_lower_tail = panel[LOW] >= 0
            far = is_lower_tail.select(mass_at(0), mass_at(last))
            near = is_lower_tail.select(mass_at(1), mass_at(last - 1))
            error.set((far > near).select(reach.min(_FARTHEST) * far, 0.0))
    return error.get()


def _suspect_flank(blind: Panel, height: Value, blind_gap: Value, seen: Value, seeing_gap: Value) -> None:
    """`height` is what a panel has next to an edge, and `seen` what its neighbour has."""
    sums, hidden = blind.sums(0), seen * blind_gap
    may_hide = (height < LOST_FLANK * seen) & (blind_gap > seeing_gap)
    sums[ERROR] = (may_hide & (hidden > sums[ERROR])).select(hidden, sums[ERROR])


def watch_edges(work: Workspace) -> None:
    """A wide panel has no node near its edge. If its neighbour sees far more there, a flank may hide in that gap."""
    f = work.f
    current = f.variable(work.panel(0).address)
    with f.range(1, work.count.get()):
        before = Panel(current.get(), work.width)
        after = before.following()
        with f.when((before[STATE].bits() & AT_BREAK).equals(0)):
            _suspect_flank(before, before[LAST], before[LAST_GAP], after[FIRST], after[FIRST_GAP])
            _suspect_flank(after, after[FIRST], after[FIRST_GAP], before[LAST], before[LAST_GAP])
        current.set(after.address)
