"""Blocks whose data is flat. They have a minimum, on some bump of the noise, but its errors mean nothing."""

from __future__ import annotations

import math

import numpy as np

from ..arrays import Flags, Floats
from .block_descent import BlockDescent
from .iterate import Iterate
from .objective import Point
from .projection import LinearParameters

_FAINT = 0.05  # of the mean effect of the same parameter in all blocks
_FAR_OFF = 30  # standard errors, where the linear model has the cost 900 variances higher
_SIGNIFICANT = 25  # variances: five standard deviations, which the best bump in a curve of noise stays below


def _is_faint(here: Iterate, norms: Floats) -> Flags:
    """Where a parameter has far less effect than in the other blocks. Both arrays are (places, blocks)."""
    is_used = here.objective.structure.is_used
    means = norms.sum(axis=1, keepdims=True) / is_used.sum(axis=1, keepdims=True)
    return np.asarray((norms < _FAINT * means) & (norms > 0))


def may_have_flat_blocks(here: Iterate, linear: LinearParameters | None) -> bool:
    """Judged without a pass: in some block a nonlinear parameter is faint, and one could as well be zero."""
    structure = here.objective.structure
    norms = structure.interior(here.model.system.norms)
    is_faint = _is_faint(here, norms)
    if not is_faint.any():
        return False
    parts = norms * structure.interior(here.state.x)
    could_be_zero = (norms > 0) & (parts**2 < _SIGNIFICANT * (here.variance + here.noise(0)))
    is_faint &= could_be_zero.any(axis=0)
    if is_faint.any() and linear is not None:
        is_faint &= ~structure.interior(linear.find().columns)
    return bool(is_faint.any())


def flat_columns(here: Iterate, descent: BlockDescent) -> Flags:
    """The parameters that can be anything without spoiling their block's fit, as the position of a peak in noise can.

    Such a one can go far at little cost, or loses its effect when another, its amplitude, goes to zero at little cost.
    They are looked for only if some block is faint or has given trouble, and count only if one of those is among them.
    """
    structure = here.objective.structure
    is_suspect = descent.is_restless | descent.has_given_up | _is_faint(here, descent.norms).any(axis=0)
    is_flat = np.zeros(structure.is_used.shape, dtype=bool)
    if is_suspect.any():
        unit = descent.variance + here.noise(0)
        values = structure.interior(descent.x)
        strides = _FAR_OFF * math.sqrt(unit) / descent.norms
        for place in range(structure.width):
            for far in (values[place] + strides[place], values[place] - strides[place]):
                is_flat[place] |= _probe(here, descent, place, far, unit)[1]
            point, is_cheap = _probe(here, descent, place, np.zeros(structure.blocks), unit)
            is_flat |= is_cheap & (structure.interior(point.system.norms) == 0) & (descent.norms > 0)
    if not (is_flat & is_suspect).any():
        is_flat[:] = False
    is_flat &= descent.has_given_up | descent.has_little_to_gain  # the others are still on their way
    return structure.join(np.zeros(structure.border, dtype=bool), is_flat)


def _probe(here: Iterate, descent: BlockDescent, place: int, values: Floats, unit: float) -> tuple[Point, Flags]:
    """Give one parameter of each block another value, where its bounds allow. Which blocks hardly mind."""
    structure = here.objective.structure
    grid = structure.interior(descent.x).copy()
    grid[place] = values
    x = structure.join(descent.x[: structure.border], grid)
    moves = np.isfinite(x) & (here.box.lower <= x) & (x <= here.box.upper) & (x != descent.x)
    point = here.evaluate(np.where(moves, x, descent.x))
    rises = here.objective.block_costs(point) - descent.costs
    return point, structure.blocks_with(moves) & (rises < _SIGNIFICANT * unit)
