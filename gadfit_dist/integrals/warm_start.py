"""Start an integral from the panels on which the one before it ended.

Neighbouring points, and neighbouring nodes of an outer integral, need nearly the same panels. Starting from those
saves evaluating all their ancestors; and merging the pairs that had accuracy to spare lets the panels follow a peak
as it moves, and settle at fewer than bisection alone would leave. Errors are estimated afresh, so this changes
only the cost. Nothing is carried over between calls of a kernel, so a chunk's result depends on that chunk alone.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..kernels.ir import INTEGER, POINTER, Value
from .adaptive import ERROR, MOST_WARM_PANELS, SIZE
from .panels import AGE, AT_HIGH_END, AT_LOW_END, HIGH, LOW, NEXT, ORIGIN, POWER, SPAN

if TYPE_CHECKING:
    from .interval_writer import IntervalWriter

_GROWTH = 0.9  # a panel's error is taken to grow as its width to this power times the number of nodes
_LARGEST_GROWTH = 30  # in bits; errors much further below the tolerance are rounding, and tell nothing
_NEGLIGIBLE = 0.01  # of the tolerance
_HEAD = 5  # LOW to POWER


def _rough_log2(x: Value) -> Value:
    return x.bits().to_double() * 2.0**-52 - 1023


def can_start_warm(writer: IntervalWriter, low: Value, high: Value) -> Value:
    """Whether the last panels can be stretched over this range: its ends must be of the same kinds."""
    last_low, last_high = writer.last_range[0], writer.last_range[1]
    alike = [
        ~(new.equals(0) ^ old.equals(0)) & (new.equals(old) | (new.is_finite() & old.is_finite()))
        for new, old in ((low, last_low), (high, last_high))
    ]
    count = writer.last_count
    return alike[0] & alike[1] & (count > 1) & (count <= MOST_WARM_PANELS) & writer.bound_count.equals(2) & (low < high)


def _merged(writer: IntervalWriter) -> Value:
    """Write the heads of the last panels to the spare room, merged where they can be. Returns how many."""
    f, spare = writer.f, writer.spare
    count, panel = f.variable(0, INTEGER), f.variable(writer.panel(f.constant(0, INTEGER)))
    last_margin, last_is_negligible = f.variable(-1.0), f.variable(f.constant(0) > 0)
    with f.range(0, writer.last_count, nonempty=True):
        head, demand, share = panel.get(), f.variable(0.0), f.variable(0.0)
        with f.range(0, writer.controlled, nonempty=True) as integrand:
            sums, inverse = writer.sums(head, integrand), writer.inverse_tolerances[integrand]
            demand.set((sums[ERROR] * inverse).max(demand.get()))
            share.set((sums[SIZE] * inverse).max(share.get()))
        # How many bits its error may grow by, and still leave room for the others'.
        margin = -_rough_log2(demand.get() * writer.last_count.to_double())
        is_negligible = share.get() < _NEGLIGIBLE
        own = spare + count.get() * _HEAD
        own[0], own[POWER] = head.load(4), head[POWER]
        with f.when(is_negligible & (head[POWER] > 1) & (head[HIGH] - head[LOW]).equals(1)):
            far = head[ORIGIN] + head[SPAN]  # the end that it was stretched for no longer matters
            own[0], own[POWER] = (
                f.pack([far.min(head[ORIGIN]), far.max(head[ORIGIN]), f.constant(0), f.constant(1)]),
                1.0,
            )
        before = own + -_HEAD
        is_joined = (count.get() > 0) & before[HIGH].equals(own[LOW])
        for field in (ORIGIN, SPAN, POWER):
            is_joined = is_joined & before[field].equals(own[field])
        whole = _rough_log2(own[HIGH] - before[LOW])
        for part, bits in ((before, last_margin.get()), (own, margin)):
            growth = _GROWTH * len(writer.rule.nodes) * (whole - _rough_log2(part[HIGH] - part[LOW]))
            is_joined = is_joined & ((growth.min(_LARGEST_GROWTH) < bits) | (is_negligible & last_is_negligible.get()))
        before[HIGH] = is_joined.select(own[HIGH], before[HIGH])
        count.add((~is_joined).to_integer())
        last_margin.set(is_joined.select(-1.0, margin))  # nothing is known of a merged panel, unless it is negligible
        last_is_negligible.set(is_negligible & (~is_joined | last_is_negligible.get()))
        panel.set((head + NEXT).load(element=POINTER))
    return count.get()


def start_warm(writer: IntervalWriter, low: Value, high: Value) -> None:
    f, last_low, last_high = writer.f, writer.last_range[0], writer.last_range[1]
    stretch = (high - low).is_finite().select((high - low) / (last_high - last_low), 1.0)
    last_anchor, anchor = (
        low.is_finite().select(a, high.is_finite().select(b, 0.0)) for a, b in ((last_low, last_high), (low, high))
    )

    def moved(t: Value) -> Value:
        return t.equals(last_high).select(high, anchor + (t - last_anchor) * stretch)

    with f.range(0, _merged(writer), nonempty=True) as index:
        head = writer.spare + index * _HEAD
        is_plain = head[POWER].equals(1)
        start, end = (is_plain.select(moved(head[field]), head[field]) for field in (LOW, HIGH))
        ends = (is_plain & start.equals(low)).select(AT_LOW_END, 0) | (is_plain & end.equals(high)).select(
            AT_HIGH_END, 0
        )
        origin, span = is_plain.select(0.0, moved(head[ORIGIN])), is_plain.select(1.0, head[SPAN] * stretch)
        writer.start(writer.new_panel(), start, end, origin, span, head[POWER], state=ends | AGE)
