"""Start an integral from the panels on which the one before it ended.

Neighbouring points, and neighbouring nodes of an outer integral, need nearly the same panels. Starting from those
saves evaluating all their ancestors; and merging the pairs that had accuracy to spare lets them settle at fewer than
bisection alone would leave. Each panel moves with its stretch, and so with the features. Errors are estimated afresh,
so this changes only the cost. Nothing is carried over between calls of a kernel, so a chunk's result depends on that
chunk alone.
"""

from __future__ import annotations

from ...kernels.ir import FLAG, INTEGER, Value
from ..slow_ends import SHALLOWEST_TERM
from .edges import end_bits, finite_hull, tail_bits
from .job import LAST_EDGES, MOST_WARM_PANELS
from .panels import AGE, ERROR, HIGH, LOW, ORIGIN, PLACE_WORDS, POWER, SIZE, SPAN, STEEPEST_POWER, STRETCH
from .words import Panel
from .workspace import Place, Workspace

_GROWTH = 0.9  # a panel's error is taken to grow as its width to this power times the number of nodes
_LARGEST_GROWTH = 30  # in bits; errors much further below the tolerance are rounding, and tell nothing
_NEGLIGIBLE = 0.01  # of the tolerance


def _rough_log2(x: Value) -> Value:
    return x.bits().to_double() * 2.0**-52 - 1023


def can_start_warm(work: Workspace, last_panels: Value) -> Value:
    """Whether the last panels can be laid over these edges: there must be as many, zero and infinite alike."""
    f, edges = work.f, work.edge_count.get()
    is_worthwhile = (last_panels >= edges) & (last_panels <= MOST_WARM_PANELS)
    is_alike = f.variable(is_worthwhile & work.block[LAST_EDGES].bits().equals(edges))
    with f.when(is_alike.get()), f.range(0, edges, nonempty=True) as index:
        new, old = work.edges[index], work.last_edges[index]
        differs = (new.equals(0) ^ old.equals(0)) | (new.is_finite() ^ old.is_finite())
        is_alike.set(is_alike.get() & ~differs.any())
    return is_alike.get()


def _demand_and_share(work: Workspace, panel: Panel) -> tuple[Value, Value]:
    """A panel's error and its size, each in units of the tolerance, for the integrand where it is largest.

    And for the integral where it is, of those abreast.
    """
    f = work.f
    demand, share = f.variable(0.0, lanes=work.width), f.variable(0.0, lanes=work.width)
    with f.range(0, work.controlled, nonempty=True) as integrand:
        sums, inverse = panel.sums(integrand), work.inverse_tolerances[integrand]
        demand.set((sums[ERROR] * inverse).max(demand.get()))
        share.set((sums[SIZE] * inverse).max(share.get()))
    return demand.get().fold(Value.max), share.get().fold(Value.max)


def _spare_place(work: Workspace, index: Value) -> Panel:
    return Panel((work.spare + index * PLACE_WORDS).address, work.width)


def _make_ordinary(work: Workspace, place: Panel) -> None:
    """For a whole end whose singularity no longer matters."""
    origin, far = place[ORIGIN], place[ORIGIN] + place[SPAN]
    place[LOW], place[HIGH] = far.min(origin), far.max(origin)
    place[ORIGIN], place[SPAN], place[POWER] = 0.0, 1.0, 1.0


def _can_join(before: Panel, after: Panel) -> Value:
    is_adjacent = before[HIGH].equals(after[LOW]) & before[STRETCH].bits().equals(after[STRETCH].bits())
    for field in (ORIGIN, SPAN, POWER):
        is_adjacent = is_adjacent & before[field].equals(after[field])
    # The cuts deep in a singular end must stay where its extrapolation expects them.
    is_deep = abs(after[POWER]).equals(STEEPEST_POWER) & (abs(after[LOW]) <= SHALLOWEST_TERM)
    return (is_adjacent & ~is_deep).all()


def _merge_into_spare(work: Workspace, last_panels: Value) -> Value:
    """Write the places of the last panels to the spare room, merged where they can be. Returns how many."""
    f = work.f
    count, current = f.variable(0, INTEGER), f.variable(work.panel(0).address)
    last_margin, last_is_negligible = f.variable(-1.0), f.variable(0, FLAG)
    with f.range(0, last_panels, nonempty=True):
        panel = Panel(current.get(), work.width)
        demand, share = _demand_and_share(work, panel)
        # How many bits its error may grow by, and still leave room for the others'.
        margin = -_rough_log2(demand * last_panels.to_double())
        is_negligible = share < _NEGLIGIBLE
        place = _spare_place(work, count.get())
        for field in range(PLACE_WORDS):
            place[field] = panel[field]
        with f.when(is_negligible & (place[POWER] > 1) & (place[HIGH] - place[LOW]).equals(1).all()):
            _make_ordinary(work, place)
        before = _spare_place(work, count.get() - 1)
        is_joined = (count.get() > 0) & _can_join(before, place)
        whole = _rough_log2(place[HIGH] - before[LOW])
        for part, bits in ((before, last_margin.get()), (place, margin)):
            growth = _GROWTH * len(work.rule.nodes) * (whole - _rough_log2(part[HIGH] - part[LOW]))
            has_room = (growth.min(_LARGEST_GROWTH) < bits).all()
            is_joined = is_joined & (has_room | (is_negligible & last_is_negligible.get()))
        before[HIGH] = is_joined.select(place[HIGH], before[HIGH])
        count.add((~is_joined).to_integer())
        last_margin.set(is_joined.select(-1.0, margin))  # nothing is known of a merged panel, unless it is negligible
        last_is_negligible.set(is_negligible & (~is_joined | last_is_negligible.get()))
        current.set(panel.following().address)
    return count.get()


def _start_in_tail(work: Workspace, old: Panel, stretch: Value) -> None:
    first, last = finite_hull(work.edges, work.edge_count.get())
    last_first, last_last = finite_hull(work.last_edges, work.edge_count.get())
    origin = (old[SPAN] > 0).select(first, last)
    span = old[SPAN] * ((last - first) / (last_last - last_first))
    state = old[POWER].equals(-1).select(tail_bits(old[LOW], old[HIGH]), 0)
    work.start(work.new_panel(), Place(old[LOW], old[HIGH], origin, span, old[POWER], stretch), state | AGE)


def _start_in_finite_stretch(work: Workspace, old: Panel, stretch: Value) -> None:
    first, last = work.edges[stretch], work.edges[stretch + 1]
    old_first, old_last = work.last_edges[stretch], work.last_edges[stretch + 1]
    ratio = (last - first) / (old_last - old_first)

    def moved(t: Value) -> Value:
        return t.equals(old_last).select(last, first + (t - old_first) * ratio)

    with work.f.when(old[POWER].equals(1)):
        low, high = moved(old[LOW]), moved(old[HIGH])
        place = Place(low, high, 0.0, 1.0, 1.0, stretch)
        work.start(work.new_panel(), place, end_bits(work, stretch, low, high) | AGE)
    with work.f.when(old[POWER].differs(1)):
        place = Place(old[LOW], old[HIGH], moved(old[ORIGIN]), old[SPAN] * ratio, old[POWER], stretch)
        work.start(work.new_panel(), place, work.f.constant(AGE, INTEGER))


def start_warm(work: Workspace, last_panels: Value) -> None:
    f = work.f
    with f.range(0, _merge_into_spare(work, last_panels), nonempty=True) as index:
        old = _spare_place(work, index)
        stretch = old[STRETCH].bits()
        with f.when(old[POWER] < 0):
            _start_in_tail(work, old, stretch)
        with f.when(old[POWER] > 0):
            _start_in_finite_stretch(work, old, stretch)
