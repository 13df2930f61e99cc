"""Errors that a panel's own nodes cannot show: parts of a narrow peak that lie between them, or outside them.

These guard against what the graph does not tell, such as a peak inside an operation of the user's own.
"""

from __future__ import annotations

import functools

from ...kernels.ir import INTEGER, Value
from ..ladders import LOST_FLANK
from .panels import AT_BREAK, ERROR, FIRST, FIRST_GAP, HIGH, LAST, LAST_GAP, LOW, ORIGIN, PEAK, PEAK_AT, POWER, STATE
from .workspace import Workspace

_LOST_PEAK = 1e-3  # a panel that sees less than this part of its ancestor's peak has lost it
_FARTHEST = 1e30  # how much further out than the outermost node a tail may still hold something
_NODE_BITS = 63  # the low bits of |f| carry its node's number through a maximum
_SIZE_BITS = 2**63 - 1 - _NODE_BITS
_LOWEST_EXPONENT = 2**52  # added to the bits, since some processors are slow on subnormal numbers


def _highest_node(work: Workspace, offset: Value) -> Value:
    f, lanes, last = work.f, work.lanes, len(work.rule.nodes) - 1
    marked = []
    for start in range(0, work.padded, lanes):
        sizes = (work.outputs + offset + start).load(lanes).bits() & _SIZE_BITS
        numbers = f.vector([min(start + lane, last) for lane in range(lanes)], INTEGER)
        marked.append(((sizes | numbers) + _LOWEST_EXPONENT).as_double())
    largest = functools.reduce(Value.max, marked).fold(Value.max)
    return (largest.bits() & _NODE_BITS).min(last)


def watch_peak(work: Workspace, panel: Value, offset: Value, width: Value) -> Value:
    """A narrow peak that a node of an ancestor hit must not be lost. Returns the error if it has been."""
    node = _highest_node(work, offset)
    peak = abs(work.outputs[offset + node])
    is_lost = peak < _LOST_PEAK * panel[PEAK]
    middle, half = 0.5 * (panel[HIGH] + panel[LOW]), 0.5 * (panel[HIGH] - panel[LOW])
    position = middle + half * work.f.table(work.rule.nodes.tolist())[node]
    panel[PEAK_AT] = is_lost.select(panel[PEAK_AT], position)
    panel[PEAK] = is_lost.select(panel[PEAK], peak.is_finite().select(peak, 0.0))
    return is_lost.select(panel[PEAK] * width, 0.0)


def note_edges(work: Workspace, panel: Value, offset: Value) -> Value:
    """Fill in FIRST and LAST. Returns the error of a tail that has not begun to fall off by its outermost node."""
    f, last = work.f, len(work.rule.nodes) - 1
    gap = (panel[HIGH] - panel[LOW]) * ((1 - float(work.rule.nodes[-1])) / 2)
    panel[FIRST], panel[FIRST_GAP] = abs(work.outputs[offset]), gap
    panel[LAST], panel[LAST_GAP] = abs(work.outputs[offset + last]), gap
    error = f.variable(0.0)
    with f.when(panel[POWER].differs(1)):
        is_tail = panel[POWER] < 0
        for field, node, end in ((FIRST_GAP, 0, LOW), (LAST_GAP, last, HIGH)):
            steepening = is_tail.select(1 + gap / abs(panel[end]), 1.0)  # of 1 / u, within the gap
            panel[field] = gap * work.scales[offset + node] * steepening
        reach = gap / abs(panel[LOW]).min(abs(panel[HIGH]))  # how many times further out than its nodes a tail goes
        with f.when(is_tail & (reach > 1)):

            def mass_at(node: Value) -> Value:
                return abs(work.outputs[offset + node] * (work.inputs[offset + node] - panel[ORIGIN]))

            is_lower_tail = panel[LOW] >= 0
            far, near = mass_at(is_lower_tail.select(0, last)), mass_at(is_lower_tail.select(1, last - 1))
            error.set((far > near).select(reach.min(_FARTHEST) * far, 0.0))
    return error.get()


def watch_edges(work: Workspace) -> None:
    """A wide panel has no node near its edge. If its neighbour sees far more there, a flank may hide in that gap."""
    f = work.f
    current = f.variable(work.panel(0))
    with f.range(1, work.count.get()):
        before = current.get()
        after = work.following(before)
        is_rising = before[LAST] < after[FIRST]
        low, high = before[LAST].min(after[FIRST]), before[LAST].max(after[FIRST])
        with f.when((low < LOST_FLANK * high) & (before[STATE].bits() & AT_BREAK).equals(0)):
            blind_gap = is_rising.select(before[LAST_GAP], after[FIRST_GAP])
            seeing_gap = is_rising.select(after[FIRST_GAP], before[LAST_GAP])
            sums = work.sums(is_rising.select(before, after), 0)
            hidden = high * blind_gap
            sums[ERROR] = ((blind_gap > seeing_gap) & (hidden > sums[ERROR])).select(hidden, sums[ERROR])
        current.set(after)
