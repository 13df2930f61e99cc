"""Replace a panel by its pieces."""

from __future__ import annotations

from ...kernels.ir import Value
from ..ladders import FINEST_FOR_SLOPES
from .panel_sums import is_deep_end
from .panels import (
    AGE,
    AT_BREAK,
    AT_HIGH_END,
    AT_LOW_END,
    HIGH,
    LOW,
    MOST_PIECES,
    ORIGIN,
    PEAK,
    PEAK_AT,
    POWER,
    SPAN,
    STATE,
    STEEPEST_POWER,
    STRETCH,
)
from .words import Panel
from .workspace import Place, Workspace

_END_RATIO = 4.0  # between the cuts of a singular end, in u; the extrapolation's terms end at such cuts
_SEARCH_RATIO = 256.0  # the nodes of a panel from 1 to this are at most a factor of two or three apart
_AGE_OF_SINGULAR_END = 2 * AGE
_AGE_OF_SLOW_TAIL = 4 * AGE  # later, since a tail that merely decays is often split twice

_CROWDED = 2e-13  # of its position: the nodes of a narrower panel are a few doubles apart
_AT_ORIGIN = 4e-10  # of the origin: the first node of a shorter end of power 2 rounds to the origin itself
_NARROWEST_STRETCHED = 1e-9  # of the origin: a shorter end would be at the origin at once
_NARROWEST_ORDINARY = 1e-290
_NARROWEST_MAPPED = 1e-65  # in u, whose fourth power must stay a normal double


def _is_too_narrow(panel: Panel) -> Value:
    """Whether the nodes of its pieces would run into each other, into the end, or out of the doubles."""
    width, farthest = panel[HIGH] - panel[LOW], abs(panel[LOW]).max(abs(panel[HIGH]))
    is_crowded = width < _CROWDED * farthest
    is_at_origin = panel[POWER].equals(2) & (abs(panel[SPAN]) * farthest * farthest < _AT_ORIGIN * abs(panel[ORIGIN]))
    underflows = width < panel[POWER].equals(1).select(_NARROWEST_ORDINARY, _NARROWEST_MAPPED)
    return (is_crowded | is_at_origin | underflows).any() | is_deep_end(panel)


def is_fine_enough_for_slopes(panel: Panel) -> Value:
    """Two derivatives may have poles that cancel in their sum. Closing in on those would only stir up rounding."""
    farthest = abs(panel[LOW]).max(abs(panel[HIGH]))
    is_narrow = panel[HIGH] - panel[LOW] < FINEST_FOR_SLOPES * farthest
    is_at_end = abs(panel[SPAN]) * farthest * farthest < 1e3 * FINEST_FOR_SLOPES * abs(panel[ORIGIN])
    return is_narrow | (panel[POWER].equals(2) & is_at_end)


def _stretch_end(work: Workspace, panel: Panel, end: Value, span: Value) -> None:
    """Give an ordinary panel a power about this end of it."""
    f = work.f
    root = f.intrinsic("sqrt", abs((panel[PEAK_AT] - end) / span))
    is_zero = end.equals(0).all()
    with f.when((abs(span) > _NARROWEST_STRETCHED * abs(end)).all()):
        low = (span > 0).select(0.0, -1.0)
        panel[LOW], panel[HIGH] = low, low + 1
        panel[ORIGIN], panel[SPAN], panel[POWER] = end, span, is_zero.select(STEEPEST_POWER, 2.0)
        panel[STATE] = panel[STATE].bits() & AT_BREAK
        panel[PEAK_AT] = f.intrinsic("copysign", is_zero.select(f.intrinsic("sqrt", root), root), span)


def _stretch_tail(work: Workspace, panel: Panel) -> None:
    """Give the outermost panel of a tail the steepest power."""
    f = work.f
    width = panel[HIGH] - panel[LOW]
    root = f.intrinsic("sqrt", abs(panel[PEAK_AT] / width))
    panel[PEAK_AT] = f.intrinsic("copysign", f.intrinsic("sqrt", root), panel[PEAK_AT])
    panel[LOW], panel[HIGH] = panel[LOW] / width, panel[HIGH] / width
    panel[SPAN], panel[POWER] = panel[SPAN] / width, -STEEPEST_POWER
    panel[STATE] = f.constant(0).bits()


def _fractions(ratio: float) -> list[float]:
    return [0, *(ratio**-power for power in reversed(range(MOST_PIECES)))]


def split(work: Workspace, panel: Panel, in_two: Value, is_searching_scales: Value) -> None:
    """In two or in four: evenly, or by ratio towards u = 0 at a singular end and in a search for the scale."""
    f = work.f
    low, high, origin, span, power = (panel[field] for field in (LOW, HIGH, ORIGIN, SPAN, POWER))
    stretch, state = panel[STRETCH].bits(), panel[STATE].bits()
    peak, peak_at = panel[PEAK], panel[PEAK_AT]
    is_at_zero = (low.equals(0) | high.equals(0)).all()
    is_steepest = abs(power).equals(STEEPEST_POWER)
    with f.when(~_is_too_narrow(panel) & (is_at_zero | ~is_searching_scales)):
        pieces = in_two.select(2, MOST_PIECES)
        step = (high - low) * in_two.select(0.5, 1 / MOST_PIECES)
        by_ratio = is_at_zero & (is_steepest | is_searching_scales)
        fractions = is_steepest.select(f.table(_fractions(_END_RATIO)), f.table(_fractions(_SEARCH_RATIO)))

        def cut(index: Value) -> Value:
            """For a piece after the first."""
            from_zero = low.equals(0).all().select(index, pieces - index)
            fraction = fractions[from_zero + (MOST_PIECES - pieces)]
            return by_ratio.select((low + high) * fraction, low + index.to_double() * step)

        age = (state & -AGE) + in_two.select(AGE, 2 * AGE)
        following = panel.following().address
        with f.range(0, pieces, nonempty=True) as index:
            is_first, is_last = index.equals(0), index.equals(pieces - 1)
            start, end = is_first.select(low, cut(index)), is_last.select(high, cut(index + 1))
            piece = Panel(is_first.select(panel.address, work.panel(work.count.get()).address), work.width)
            work.count.add((~is_first).to_integer())
            ends = state & (is_first.select(AT_LOW_END, 0) | is_last.select(AT_HIGH_END, 0))
            at_break = state & is_last.select(AT_BREAK, 0)
            work.start(piece, Place(start, end, origin, span, power, stretch), age | ends | at_break)
            piece.precede(is_last.select(following, work.panel(work.count.get()).address))
            piece[PEAK] = ((start <= peak_at) & (peak_at <= end)).select(peak, 0.0)
            piece[PEAK_AT] = peak_at
            with f.when(ends.differs(0) & (power > 0) & (state >= _AGE_OF_SINGULAR_END)):
                _stretch_end(work, piece, is_first.select(start, end), is_first.select(end - start, start - end))
            with f.when(ends.differs(0) & (power < 0) & (state >= _AGE_OF_SLOW_TAIL) & ~is_searching_scales):
                _stretch_tail(work, piece)
