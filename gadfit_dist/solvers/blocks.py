"""One dataset's trouble must not set the step for all.

A joint step has one radius, so a few blocks that the linear model describes badly hold up all others. When a fit
drags on, the shared parameters are held, and each block goes to its own minimum with its own radius. Those that
would spoil the joint steps are then set aside. They get another look whenever the rest has converged.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Flags
from .block_descent import BlockDescent
from .diagnosis import LONG_STEP
from .flat_blocks import flat_columns, may_have_flat_blocks
from .iterate import Iterate
from .kinks import KinkSearch
from .projection import LinearParameters

_PATIENCE = 8  # joint iterations, which is more than most fits need in all
_KINK_ROUNDS = 6  # of descent and of sliding along a kink, which may be curved or end at another
_CREEPING = 0.5  # variances: a block that is lost must gain this much to have found anything


def can_step_separately(here: Iterate) -> bool:
    """There are blocks, which have not just done so."""
    objective = here.objective
    if objective.structure.blocks < 2 or here.state.separated_at == here.state.iteration:
        return False
    return not here.model.system.is_matrix_free or objective.sharper_form is not None


def are_holding_each_other_up(here: Iterate) -> bool:
    """The waits grow, so that a fit that is slow for another reason spends few passes on this."""
    state = here.state
    waited = state.iteration - max(state.separated_at, 0)
    if waited < max(_PATIENCE, state.separated_at // 2):
        return False
    takes_full_steps = bool(np.count_nonzero(state.last_newton))
    return (waited >= 2 * _PATIENCE or not takes_full_steps) and can_step_separately(here)


def await_another_look(here: Iterate, linear: LinearParameters | None) -> bool:
    """Whether blocks were set aside before the shared parameters last moved, or flat ones may have had no look."""
    if not can_step_separately(here):
        return False
    if here.state.separated_at >= 0:
        return here.state.set_aside is not None
    return may_have_flat_blocks(here, linear)


def step_separately(here: Iterate) -> bool:
    """Let each block find its minimum, and decide anew which are set aside. True if that made an iteration."""
    if here.model.system.is_matrix_free:
        form = here.objective.sharper_form
        assert form is not None
        here.change_form(form)
    state = here.state
    structure = here.objective.structure
    start = here.model.point
    lost_before = np.zeros(structure.size, dtype=bool) if state.lost is None else state.lost

    descent = BlockDescent(here)
    descent.run()
    lost = flat_columns(here, descent)
    on_kink = _follow_kinks(here, descent, ~structure.blocks_with(lost))
    is_far = abs(descent.newton_steps()) > LONG_STEP * here.reach(descent.x)
    lost |= is_far & ~structure.columns_of(structure.blocks_with(on_kink))

    # A block that is lost can creep on for ever. That is no progress, and would keep the others from converging.
    has_crept = descent.first_costs - descent.costs < _CREEPING * descent.variance
    stays = structure.columns_of(structure.blocks_with(lost_before) & has_crept)
    x = np.where(stays, start.x, descent.x)
    lost = np.where(stays | (structure.block_of_column < 0), lost_before, lost)

    is_restless = descent.is_restless & descent.is_stationary
    if structure.border and 2 * np.count_nonzero(is_restless) > structure.blocks:
        is_restless[:] = False  # with most blocks held, the shared parameters could only creep
    set_aside = structure.columns_of(structure.blocks_with(lost) | is_restless) | on_kink | lost
    state.lost = lost if lost.any() else None
    state.set_aside = set_aside if set_aside.any() else None

    point = start if (x == start.x).all() else here.evaluate(x)
    has_moved = point.cost < start.cost and point.has_finite_slopes
    if has_moved:
        here.jump_to(point)
    else:
        here.restart(start)
    state.separated_at = state.iteration
    return has_moved


def _follow_kinks(here: Iterate, descent: BlockDescent, candidates: Flags) -> Flags:
    """Take the blocks that are stuck along their kinks, if they have any. The parameters that end on one."""
    objective = here.objective
    structure = objective.structure
    on_kink = np.zeros(structure.size, dtype=bool)
    for _ in range(_KINK_ROUNDS):
        is_stuck = candidates & descent.is_stuck & ~structure.blocks_with(on_kink)
        if not is_stuck.any():
            break
        model = here.model_at(here.evaluate(descent.x), with_all=True).holding(~structure.columns_of(is_stuck))
        kinks = KinkSearch(here, model, structure.block_of_column, objective.block_costs, descent.variance).run()
        on_kink |= kinks.columns & structure.columns_of(kinks.is_minimum)
        if kinks.lower is None:
            break
        descent.move_to(kinks.lower)
        descent.run()
    return on_kink
