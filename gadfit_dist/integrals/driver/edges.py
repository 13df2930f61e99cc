"""The first panels: one for each stretch between the bounds, the break points and the cuts of the features."""

from __future__ import annotations

import math

from ...kernels.ir import FLAG, INTEGER, Value
from ..ladders import FIRST_RUNG, RUNG_RATIO, RUNGS
from .panels import AT_BREAK, AT_HIGH_END, AT_LOW_END
from .words import Words
from .workspace import Place, Workspace


def finite_hull(edges: Words, count: Value) -> tuple[Value, Value]:
    """The first and the last edge that is finite, if one is."""
    first, last = edges[0], edges[count - 1]
    return first.is_finite().select(first, edges[1]), last.is_finite().select(last, edges[count - 2])


def _harmless_cut(work: Workspace, low: Value, high: Value) -> Value:
    """Of a stretch, for an integral that needs none but has to keep in step with those abreast."""
    first, last = finite_hull(work.edges, work.edge_count.get())
    end = low.is_finite().select(low, high.is_finite().select(high, 0.0))
    step = (first < last).select(last - first, abs(end).max(1))
    in_tail = high.is_finite().select(end - step, end + step)
    return (high - low).is_finite().select(low + 0.5 * (high - low), in_tail)


def _insert(work: Workspace, cut: Value, clearance: Value | float, shortest: Value | float) -> None:
    """Add an edge, unless it is outside, within `clearance` of another, or in a stretch no longer than `shortest`."""
    f, edges, count = work.f, work.edges, work.edge_count
    top = count.get() - 1
    with f.when(((edges[0] < cut) & (cut < edges[top])).any()):
        above = f.variable(top)  # the lowest edge that is above the cut, for any integral
        low, high = f.variable(edges[top - 1]), f.variable(edges[top])
        with f.loop() as leave_if:
            is_lower = ~(low.get() <= cut)
            leave_if(~is_lower.any() | above.get().equals(1))
            above.add(-1)
            high.set(is_lower.select(low.get(), high.get()))
            low.set(is_lower.select(edges[above.get() - 1], low.get()))
        is_clear = (cut - low.get() > clearance) & (high.get() - cut > clearance)
        is_needed = is_clear & (high.get() - low.get() > shortest)
        with f.when(is_needed.any()):
            if work.width > 1:
                cut = is_needed.select(cut, _harmless_cut(work, low.get(), high.get()))
            edges[top + 1] = edges[top]
            with f.range(above.get(), count.get(), nonempty=True) as step:
                index = top - (step - above.get())
                edges[index] = edges[index].min(cut).max(edges[index - 1])
            count.add(1)


def _cut_at_features(work: Workspace) -> None:
    f, edges = work.f, work.edges
    length = edges[work.edge_count.get() - 1] - edges[0]
    widths, longest = f.variable(FIRST_RUNG), f.variable(0.5 * length)
    with f.block() as leave_if, f.range(0, RUNGS + 1, nonempty=True) as rung:
        is_centre, is_any_needed = rung.equals(0), f.variable(0, FLAG)
        with f.range(0, work.feature_count) as feature:
            place, reach = work.features[2 * feature], work.features[2 * feature + 1] * widths.get()
            is_narrow = (reach > 0) & (reach < longest.get())
            with f.when(is_narrow.any()):
                is_any_needed.set(1)
                shortest = is_narrow.select(2 * reach, math.inf)
                with f.range(0, is_centre.select(1, 2), nonempty=True) as side:
                    offset = is_centre.select(0.0, side.equals(0).select(-reach, reach))
                    _insert(work, place + offset, reach * is_centre.select(0.25, 0.5), shortest)
        leave_if(~is_any_needed.get())
        with f.when(~is_centre):  # beyond the first rungs, a tail's own nodes take over
            first, last = finite_hull(edges, work.edge_count.get())
            longest.set(last - first)
            widths.set(widths.get() * RUNG_RATIO)


def _give_tails_a_scale(work: Workspace) -> None:
    """A tail is scaled by the finite part of the range. Where no feature has made one, its length is a guess."""
    f, edges = work.f, work.edges
    first, last = finite_hull(edges, work.edge_count.get())
    with f.when(~(first < last).all()):
        centre = first.is_finite().select(first, 0.0)
        with f.range(0, 3, nonempty=True) as index:
            _insert(work, centre + (index - 1).to_double() * abs(centre).max(1), 0.0, 0.0)


def find_edges(work: Workspace) -> None:
    """Fill in the edges, in ascending order. An empty range has one, and so no stretch.

    Of integrals abreast, none may be empty, and all must be infinite at the same ends.
    """
    f = work.f
    low, high = work.lower.min(work.upper), work.lower.max(work.upper)
    work.edges[0], work.edges[1] = low, high
    has_length = (low < high).all()
    work.edge_count.set(has_length.select(2, 1))
    with f.when(has_length):
        with f.range(0, work.point_count) as index:
            _insert(work, work.points[index], 0.0, 0.0)
        _cut_at_features(work)
        _give_tails_a_scale(work)


def end_bits(work: Workspace, stretch: Value, low: Value, high: Value) -> Value:
    """The state of an ordinary panel in this stretch. At the cut of a feature the integrand is smooth."""
    has_points = work.point_count > 0
    first, last = work.edges[stretch], work.edges[stretch + 1]
    is_at_first, is_at_last = low.equals(first).any(), high.equals(last).any()
    at_low = is_at_first & (has_points | stretch.equals(0) | low.equals(0).any())
    at_high = is_at_last & (has_points | stretch.equals(work.edge_count.get() - 2) | high.equals(0).any())
    at_break = is_at_last & has_points
    return at_low.select(AT_LOW_END, 0) | at_high.select(AT_HIGH_END, 0) | at_break.select(AT_BREAK, 0)


def tail_bits(low: Value, high: Value) -> Value:
    """The state of a panel of power -1, whose end at u = 0 is infinity."""
    return low.equals(0).any().select(AT_LOW_END, 0) | high.equals(0).any().select(AT_HIGH_END, 0)


def start_cold(work: Workspace) -> None:
    f = work.f
    first, last = finite_hull(work.edges, work.edge_count.get())
    with f.range(0, work.edge_count.get() - 1) as stretch:
        low, high = work.edges[stretch], work.edges[stretch + 1]
        with f.when(low.equals(-math.inf).any()):
            place = Place(0.0, 1.0, last, first - last, -1.0, stretch)
            work.start(work.new_panel(), place, f.constant(AT_LOW_END, INTEGER))
        with f.when((low.is_finite() & high.is_finite()).all()):
            work.start(work.new_panel(), Place(low, high, 0.0, 1.0, 1.0, stretch), end_bits(work, stretch, low, high))
        with f.when(high.equals(math.inf).any()):
            place = Place(-1.0, 0.0, first, last - first, -1.0, stretch)
            work.start(work.new_panel(), place, f.constant(AT_HIGH_END, INTEGER))
