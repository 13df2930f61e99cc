"""Errors that a panel's own nodes cannot show: parts of a narrow peak that lie between them, or outside them."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

from ..kernels.ir import INTEGER, POINTER, Value
from .adaptive import ERROR
from .panels import AT_BREAK, FIRST, HIGH, LAST, LOW, NEXT, ORIGIN, PEAK, PEAK_AT, POWER, STATE

if TYPE_CHECKING:
    from .interval_writer import IntervalWriter

_LOST_PEAK = 1e-3
_LOST_FLANK = 0.03
_FARTHEST = 1e30  # how much further out than the outermost node a tail may still hold something
_INDEX_BITS = 63  # the low bits of |f| carry its node's number through a maximum


def watch_peak(writer: IntervalWriter, panel: Value, offset: Value, width: Value) -> Value:
    """A narrow peak that a node of an ancestor hit must not be lost. Returns the error if it has been."""
    f, lanes, nodes = writer.f, writer.lanes, writer.rule.nodes.tolist()
    marked = [
        (
            ((writer.outputs + offset + start).load(lanes).bits() & (2**63 - 1 - _INDEX_BITS))
            | f.vector([min(start + lane, len(nodes) - 1) for lane in range(lanes)], INTEGER)
        )
        for start in range(0, writer.padded, lanes)
    ]
    # The lowest normal exponent is set as well, since some processors are slow on subnormal numbers.
    largest = functools.reduce(Value.max, [(bits + 2**52).as_double() for bits in marked]).fold(Value.max).bits()
    node = (largest & _INDEX_BITS).min(len(nodes) - 1)
    peak = abs(writer.outputs[offset + node])
    is_lost = peak < _LOST_PEAK * panel[PEAK]
    position = 0.5 * (panel[HIGH] + panel[LOW]) + 0.5 * (panel[HIGH] - panel[LOW]) * f.table(nodes)[node]
    panel[PEAK_AT] = is_lost.select(panel[PEAK_AT], position)
    panel[PEAK] = is_lost.select(panel[PEAK], peak.is_finite().select(peak, 0.0))
    return is_lost.select(panel[PEAK] * width, 0.0)


def note_edges(writer: IntervalWriter, panel: Value, offset: Value) -> Value:
    """Fill in FIRST and LAST. Returns the error of a tail that has not begun to fall off by its outermost node."""
    f, last = writer.f, len(writer.rule.nodes) - 1
    gap = (panel[HIGH] - panel[LOW]) * ((1 - float(writer.rule.nodes[-1])) / 2)
    for field, node in ((FIRST, 0), (LAST, last)):
        panel[field], panel[field + 1] = abs(writer.outputs[offset + node]), gap
    error = f.variable(0.0)
    with f.when(panel[POWER].differs(1)):
        for field, node, edge in ((FIRST, 0, LOW), (LAST, last, HIGH)):
            steepening = (panel[POWER] < 0).select(1 + gap / abs(panel[edge]), 1.0)  # of 1 / u, within the gap
            panel[field + 1] = gap * writer.scales[offset + node] * steepening
        reach = gap / abs(panel[LOW]).min(abs(panel[HIGH]))  # how many times further out than its nodes a tail goes
        with f.when((panel[POWER] < 0) & (reach > 1)):
            is_first = panel[LOW] >= 0
            far, near = (
                abs(writer.outputs[offset + node] * (writer.inputs[offset + node] - panel[ORIGIN]))
                for node in (is_first.select(0, last), is_first.select(1, last - 1))
            )
            error.set((far > near).select(reach.min(_FARTHEST) * far, 0.0))
    return error.get()


def watch_edges(writer: IntervalWriter) -> None:
    """A wide panel has no node near its edge. If its neighbour sees far more there, a flank may hide in that gap."""
    f = writer.f
    current = f.variable(writer.panel(f.constant(0, INTEGER)))
    with f.range(1, writer.count.get()):
        before = current.get()
        after = (before + NEXT).load(element=POINTER)
        is_rising = before[LAST] < after[FIRST]
        low, high = before[LAST].min(after[FIRST]), before[LAST].max(after[FIRST])
        with f.when((low < _LOST_FLANK * high) & (before[STATE].bits() & AT_BREAK).equals(0)):
            blind = is_rising.select(before[LAST + 1], after[FIRST + 1])
            seeing = is_rising.select(after[FIRST + 1], before[LAST + 1])
            sums, hidden = writer.sums(is_rising.select(before, after), 0), high * blind
            sums[ERROR] = ((blind > seeing) & (hidden > sums[ERROR])).select(hidden, sums[ERROR])
        current.set(after)
