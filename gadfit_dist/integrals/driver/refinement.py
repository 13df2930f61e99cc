"""The loop of the compiled quadrature.

It works in rounds: evaluate all new panels in one go, then split every panel whose error matters. So the integrand
always gets many nodes at once, and there is no heap to keep.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable

from ...kernels.ir import INTEGER, Function, Value
from ...kernels.machine import CALL_NUMBER, Routine, Target, compiled_once, standalone_routine
from ..integral import DERIVATIVE_SLACK, ROUNDING_FLOOR
from ..ladders import BLIND_PANELS, WORTH_SPLITTING
from .edges import find_edges, start_cold
from .job import LAST_CALL, LAST_EDGES, LAST_PANELS, SLOPE_SHORTFALL, VALUE_SHORTFALL, VALUE_SIZE
from .panel_sums import evaluate_queue
from .panels import ERROR, SIZE, SUM_WORDS, VALUE
from .splitting import is_fine_enough_for_slopes, split
from .warm_start import can_start_warm, start_warm
from .workspace import Workspace

_FAR_FROM_TOLERANCE = 1e5  # one halving gains about this much, so a panel further off is split in four
_SCALE_SEARCHES = 5  # rounds by ratio, after an even search has found only zeros; they span 1e36
_RETRIES = 2
_NOISY = 0.01  # of its size: the error of a derivative that has not begun to converge
_SLOPE_ROUNDING = 1e-12  # of the value's size: a noisy derivative below this is zero
_PANELS_FOR_NOISE = 12  # further ones, in which it must begin to; with 61 points they resolve 100 periods
_TINY = 1e-300


class _Refinement:
    def __init__(self, work: Workspace) -> None:
        self._work = work
        f = work.f
        self._direction = (work.lower <= work.upper).select(1.0, (work.upper < work.lower).select(-1.0, math.nan))
        self._retries = f.variable(0, INTEGER)
        self._searches = f.variable(0, INTEGER)
        self._panels_of_value = f.variable(0, INTEGER)  # when a derivative first asked for more
        self._slope_rtol = f.variable(work.stated["slope_rtol"])
        with f.when(work.rtol.differs(work.stated["rtol"])):  # as `job.slope_tolerance`
            slack = DERIVATIVE_SLACK * work.rtol
            self._slope_rtol.set(slack.max(f.intrinsic("pow", slack, 2 / 3) / 200))

    def _totals(self, integrand: Value) -> tuple[Value, Value]:
        """The sums over all panels, and the largest error of one."""
        work, f = self._work, self._work.f
        total, worst = f.variable(0.0, lanes=SUM_WORDS), f.variable(0.0, lanes=SUM_WORDS)
        with f.range(0, work.count.get()) as index:
            sums = work.sums(work.panel(index), integrand).load(SUM_WORDS)
            total.add(sums)
            worst.set(sums.max(worst.get()))
        return total.get(), worst.get().lane(ERROR)

    def _tolerance(self, drives: Value, value: Value, size: Value) -> Value:
        work = self._work
        of_value = (work.rtol * abs(value)).max(work.atol)
        # A value that may be rough by some part of its size may have derivatives that are as rough.
        of_slope = (work.atol / work.block[VALUE_SIZE].max(_TINY)).min(1) * (work.block[VALUE_SIZE] > 0).to_double()
        wanted = drives.select(of_value, of_slope.max(self._slope_rtol.get()) * size)
        return wanted.max(ROUNDING_FLOOR * sys.float_info.epsilon * size)

    def _search(self, drives: Value, size: Value) -> tuple[Value, Value]:
        """Whether to look further for an integrand that has only been zero, and whether to do so by ratio."""
        work = self._work
        is_blind = drives & size.equals(0) & work.is_opaque & (work.atol <= work.stated["atol"])
        by_ratio = is_blind & (work.count.get() >= BLIND_PANELS)
        self._searches.add(by_ratio.to_integer())
        return is_blind & (self._searches.get() <= _SCALE_SEARCHES), by_ratio

    def _most_for_slope(self, drives: Value, error: Value, size: Value, worst: Value) -> Value:
        """A derivative that is all rounding never converges. Its errors are as large as itself, and everywhere."""
        work = self._work
        with work.f.when(~drives & self._panels_of_value.get().equals(0)):
            self._panels_of_value.set(work.count.get())
        panels = self._panels_of_value.get()
        looks_like_noise = (error > _NOISY * size) & (worst < 0.5 * error)
        return looks_like_noise.select(panels + _PANELS_FOR_NOISE, 4 * panels + BLIND_PANELS).min(work.most_panels)

    def _judge(self, integrand: Value, leave_if: Callable[[Value], None]) -> None:
        """Sum one integrand. If it needs more panels, queue them and leave."""
        work, f = self._work, self._work.f
        totals, worst = self._totals(integrand)
        value, error, size = (totals.lane(lane) for lane in (VALUE, ERROR, SIZE))
        work.results[integrand] = value * self._direction
        drives = integrand.equals(0)
        with f.when(drives):
            work.block[VALUE_SIZE] = size
        tolerance = self._tolerance(drives, value, size)
        is_rounding = ~drives & (error > _NOISY * size) & (size < _SLOPE_ROUNDING * work.block[VALUE_SIZE])
        is_unmet = (error > tolerance) & ~is_rounding
        work.inverse_tolerances[integrand] = is_rounding.select(0.0, 1 / tolerance.max(_TINY))
        # A node may have hit a removable singularity (sin t / t); the pieces' nodes lie elsewhere.
        is_retried = ~error.is_finite() & (self._retries.get() < _RETRIES)
        self._retries.add(is_retried.to_integer())
        is_blind, by_ratio = self._search(drives, size)
        with f.when((integrand < work.controlled) & (is_unmet | is_retried | is_blind)):
            most = drives.select(work.most_panels, self._most_for_slope(drives, error, size, worst))
            fair_share = tolerance / work.count.get().to_double()
            threshold = is_retried.select(math.inf, fair_share.max(WORTH_SPLITTING * worst).min(worst))
            with f.range(0, work.count.get()) as index:
                panel = work.panel(index)
                own_error = work.sums(panel, integrand)[ERROR]
                has_room = (work.count.get() < most) & (drives | ~is_fine_enough_for_slopes(panel))
                with f.when(~(own_error < threshold) & has_room):
                    in_two = (own_error < _FAR_FROM_TOLERANCE * tolerance) & ~is_blind
                    split(work, panel, in_two, by_ratio)
            leave_if(work.queued.get() > 0)
            with f.when(is_unmet & drives):
                work.block[VALUE_SHORTFALL] = error
            with f.when(is_unmet & ~drives):
                work.block[SLOPE_SHORTFALL] = error / size * work.block[VALUE_SIZE]

    def write(self) -> None:
        work, f = self._work, self._work.f
        with f.loop() as finish_if:
            f.return_if(work.is_cancelled())
            evaluate_queue(work)
            work.block[VALUE_SHORTFALL], work.block[SLOPE_SHORTFALL] = 0.0, 0.0
            with f.block() as leave_if, f.range(0, work.integrands, nonempty=True) as integrand:
                self._judge(integrand, leave_if)
            finish_if(work.queued.get().equals(0))


def _return_if_repeated(work: Workspace, is_same_call: Value) -> None:
    """An integral that does not depend on the point, or on the dataset, is computed once."""
    f = work.f
    has_changed = f.variable(~is_same_call)
    with f.range(0, work.operand_count, nonempty=True) as index:
        operand = work.operands[index]
        has_changed.set(has_changed.get() | operand.bits().differs(work.last_operands[index].bits()))
        work.last_operands[index] = operand
    f.return_if(~has_changed.get())


def _lay_out(work: Workspace, last_panels: Value) -> None:
    f = work.f
    find_edges(work)
    is_warm = can_start_warm(work, last_panels)
    with f.when(is_warm):
        start_warm(work, last_panels)
    with f.when(~is_warm):
        start_cold(work)
    work.block[LAST_EDGES] = work.edge_count.get()
    with f.range(0, work.edge_count.get(), nonempty=True) as index:
        work.last_edges[index] = work.edges[index]


def _write_driver(rule_size: int, target: Target) -> Function:
    work = Workspace(rule_size, target)
    block, call = work.block, work.memory[CALL_NUMBER]
    is_same_call = block[LAST_CALL].equals(call)
    _return_if_repeated(work, is_same_call)
    block[LAST_CALL] = 0.0  # until the results are there: the call may be cancelled
    _lay_out(work, is_same_call.select(block[LAST_PANELS].bits(), 0))
    _Refinement(work).write()
    has_met_tolerance = (block[VALUE_SHORTFALL] + block[SLOPE_SHORTFALL]).equals(0)
    is_worth_keeping = has_met_tolerance & work.results[0].is_finite() & (block[VALUE_SIZE] > 0)
    block[LAST_PANELS] = is_worth_keeping.select(work.count.get(), 0)
    block[LAST_CALL] = call
    return work.f


@compiled_once
def driver_routine(rule_size: int, target: Target) -> Routine:
    return standalone_routine(lambda: _write_driver(rule_size, target), target, f"quadrature-{rule_size}")
