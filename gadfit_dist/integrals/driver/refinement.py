"""The loop of the compiled quadrature.

It works in rounds: evaluate all new panels in one go, then split every panel whose error matters. So the integrand
always gets many nodes at once, and there is no heap to keep.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from typing import NamedTuple

from ...kernels.ir import INTEGER, Function, Value
from ...kernels.machine import CALL_NUMBER, LINE, Routine, Target, compiled_once, standalone_routine
from ..integral import DERIVATIVE_SLACK, ROUNDING_FLOOR
from ..ladders import BLIND_PANELS, WORTH_SPLITTING
from .edges import find_edges, start_cold
from .job import LAST_CALL, LAST_EDGES, LAST_PANELS, SLOPE_SHORTFALL, VALUE_SHORTFALL, VALUE_SIZE
from .panel_sums import evaluate_queue
from .panels import ERROR, SIZE, VALUE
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


class _Totals(NamedTuple):
    """Of one integrand, over all panels."""

    value: Value
    error: Value
    size: Value
    worst: Value  # the largest error of one


class _Refinement:
    def __init__(self, work: Workspace) -> None:
        self._work = work
        f = work.f
        self._direction = (work.lower <= work.upper).select(1.0, (work.upper < work.lower).select(-1.0, math.nan))
        self._retries = f.variable(0, INTEGER)
        self._searches = f.variable(0, INTEGER)
        self._panels_of_value = f.variable(0, INTEGER)  # when a derivative first asked for more
        self._slope_rtol = (DERIVATIVE_SLACK * work.rtol).max(work.stated["slope_rtol"])

    def _totals(self, integrand: Value) -> _Totals:
        work, f = self._work, self._work.f
        value, error, size, worst = (f.variable(0.0, lanes=work.width) for _ in _Totals._fields)
        with f.range(0, work.count.get()) as index:
            sums = work.panel(index).sums(integrand)
            value.add(sums[VALUE])
            error.add(sums[ERROR])
            size.add(sums[SIZE])
            worst.set(sums[ERROR].max(worst.get()))
        return _Totals(value.get(), error.get(), size.get(), worst.get())

    def _tolerance(self, drives: Value, value: Value, size: Value) -> Value:
        work, value_size = self._work, self._work.outcome[VALUE_SIZE]
        of_value = (work.rtol * abs(value)).max(work.atol)
        # A value that may be rough by some part of its size may have derivatives that are as rough.
        of_slope = (work.atol / value_size.max(_TINY)).min(1) * (value_size > 0).to_double()
        wanted = drives.select(of_value, of_slope.max(self._slope_rtol) * size)
        return wanted.max(ROUNDING_FLOOR * sys.float_info.epsilon * size)

    def _search(self, drives: Value, size: Value) -> tuple[Value, Value]:
        """Whether to look further for an integrand that has only been zero, and whether to do so by ratio."""
        work = self._work
        is_blind = drives & work.is_opaque & (size.equals(0) & (work.atol <= work.stated["atol"])).any()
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
        value, error, size, worst = self._totals(integrand)
        work.results[integrand] = value * self._direction
        drives = integrand.equals(0)
        with f.when(drives):
            work.outcome[VALUE_SIZE] = size
        tolerance = self._tolerance(drives, value, size)
        is_rounding = ~drives & (error > _NOISY * size) & (size < _SLOPE_ROUNDING * work.outcome[VALUE_SIZE])
        is_unmet = (error > tolerance) & ~is_rounding
        work.inverse_tolerances[integrand] = is_rounding.select(0.0, 1 / tolerance.max(_TINY))
        # A node may have hit a removable singularity (sin t / t); the pieces' nodes lie elsewhere.
        # An integrand undefined on a stretch is given up at once, or each level of nesting would retry the next.
        is_removable = integrand.to_double() < work.first_undefined.get()
        is_retried = ~error.is_finite() & is_removable & (self._retries.get() < _RETRIES)
        self._retries.add(is_retried.any().to_integer())
        is_blind, by_ratio = self._search(drives, size)
        needs_more = is_unmet | is_retried | is_blind
        with f.when((integrand < work.controlled) & needs_more.any()):
            most = drives.select(work.most_panels, self._most_for_slope(drives, error, size, worst))
            fair_share = tolerance / work.count.get().to_double()
            threshold = is_retried.select(math.inf, fair_share.max(WORTH_SPLITTING * worst).min(worst))
            with f.range(0, work.count.get()) as index:
                panel = work.panel(index)
                own_error = panel.sums(integrand)[ERROR]
                has_room = (work.count.get() < most) & (drives | ~is_fine_enough_for_slopes(panel))
                needs_split = needs_more & ~(own_error < threshold) & has_room
                with f.when(needs_split.any()):
                    is_far = needs_split & ~(own_error < _FAR_FROM_TOLERANCE * tolerance)
                    split(work, panel, ~is_far.any() & ~is_blind, by_ratio)
            leave_if(work.queued.get() > 0)
            outcome = work.outcome
            outcome[VALUE_SHORTFALL] = (is_unmet & drives).select(error, outcome[VALUE_SHORTFALL])
            relative = error / size * outcome[VALUE_SIZE]
            outcome[SLOPE_SHORTFALL] = (is_unmet & ~drives).select(relative, outcome[SLOPE_SHORTFALL])

    def write(self) -> None:
        work, f = self._work, self._work.f
        with f.loop() as finish_if:
            f.return_if(work.is_cancelled())
            evaluate_queue(work)
            work.outcome[VALUE_SHORTFALL], work.outcome[SLOPE_SHORTFALL] = 0.0, 0.0
            with f.block() as leave_if, f.range(0, work.integrands, nonempty=True) as integrand:
                self._judge(integrand, leave_if)
            finish_if(work.queued.get().equals(0))


def _return_if_repeated(work: Workspace, is_same_call: Value) -> None:
    """An integral that does not depend on the point, or on the dataset, is computed once."""
    f = work.f
    has_changed = f.variable(~is_same_call)
    with f.range(0, work.operand_words, LINE, nonempty=True) as index:
        operands = (work.uniforms + index).load(LINE, INTEGER)
        has_changed.set(has_changed.get() | operands.differs((work.last_operands + index).load(LINE, INTEGER)).any())
        work.last_operands[index] = operands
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


def _write_driver(rule_size: int, width: int, target: Target) -> Function:
    work = Workspace(rule_size, width, target)
    block, outcome, call = work.block, work.outcome, work.memory[CALL_NUMBER]
    is_same_call = block[LAST_CALL].equals(call)
    _return_if_repeated(work, is_same_call)
    block[LAST_CALL] = 0.0  # until the results are there: the call may be cancelled
    work.spread_operands()
    _lay_out(work, is_same_call.select(block[LAST_PANELS].bits(), 0))
    _Refinement(work).write()
    has_met_tolerance = (outcome[VALUE_SHORTFALL] + outcome[SLOPE_SHORTFALL]).equals(0)
    is_worth_keeping = (has_met_tolerance & work.results[0].is_finite()).all() & (outcome[VALUE_SIZE] > 0).any()
    block[LAST_PANELS] = is_worth_keeping.select(work.count.get(), 0)
    block[LAST_CALL] = call
    return work.f


@compiled_once
def driver_routine(rule_size: int, width: int, target: Target) -> Routine:
    name = f"quadrature-{rule_size}-{width}"
    return standalone_routine(lambda: _write_driver(rule_size, width, target), target, name)
