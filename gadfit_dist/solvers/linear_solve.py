"""Solve for the parameters that enter the model linearly, within their bounds, with the others held."""

from __future__ import annotations

import numpy as np

from ..arrays import Flags, Floats
from .bounds import Box
from .iterate import Iterate
from .local_model import LocalModel
from .objective import Point

_MOST_EXCHANGES = 20  # of the set of parameters on their bounds; a few are usual, but they can go round in circles
_MOST_SOLVES = 24  # one is exact, unless the weights depend on the model; each takes 15 digits off a start too large
_HALVINGS = 4  # of a solve that does not lower the cost, because a loss has made it inexact
_EXACT = 1e-6  # of the new cost: a solve that predicted it this well leaves nothing for another


def bounded_solution(model: LocalModel, box: Box) -> Floats:
    """The minimum of the linear model within the bounds.

    Pin all that cross a bound, free all that are pulled back inside, and solve again (block principal pivoting).
    """
    start = model.point.x
    x = start + model.newton.step
    if box.contains(x):
        return x
    system = model.system
    candidates = [start]
    is_pinned = np.zeros(len(x), dtype=bool)
    for _ in range(_MOST_EXCHANGES):
        inside = box.clip(x)
        candidates.append(inside)
        gradient = system.gradient + system.times(x - start)
        presses = np.where(gradient > 0, x == box.lower, x == box.upper)
        pinned = (inside != x) | (is_pinned & presses)
        if np.array_equal(pinned, is_pinned):
            return inside
        is_pinned = pinned
        moves = np.where(is_pinned, inside - start, 0)
        rest = model.holding(is_pinned).newton.solve(-system.gradient - system.times(moves))
        x = np.where(is_pinned, inside, start + rest)
    return max(candidates, key=lambda candidate: model.reduction(candidate - start))


def _linear_model(here: Iterate, point: Point, linear: Flags) -> LocalModel:
    held = ~linear | (point.system.norms == 0)
    if here.state.set_aside is not None:
        held |= here.state.set_aside
    return LocalModel(point, here.model.scale, held if held.any() else None)


def solve_linear(here: Iterate, point: Point, linear: Flags, least_gain: float) -> Point:
    """The point with the best values of the linear parameters, if that lowers its cost by `least_gain` of it."""
    for _ in range(_MOST_SOLVES):
        model = _linear_model(here, point, linear)
        if not model.gain > least_gain * point.cost + model.cost_noise():
            break
        x = bounded_solution(model, here.box)
        expected = point.cost - model.reduction(x - point.x)
        if not expected < (1 - least_gain) * point.cost:
            break
        lower = _lower_point(here, point, x)
        if lower is None:
            break
        point = lower
        if abs(point.cost - expected) <= _EXACT * point.cost:
            break
    return point


def _lower_point(here: Iterate, point: Point, x: Floats) -> Point | None:
    for _ in range(_HALVINGS + 1):
        trial = here.evaluate(x)
        if trial.cost < point.cost and trial.has_finite_slopes:
            return trial
        x = (x + point.x) / 2
    return None
