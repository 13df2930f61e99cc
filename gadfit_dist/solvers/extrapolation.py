"""A shortcut through the last iterations of a fit whose residuals stay large.

There Gauss-Newton steps converge only linearly, since J^T J lacks the residuals' curvature. How the step changed
over the last move tells that curvature along the move, at no further pass (Anderson's acceleration, of depth one).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, dot
from .local_model import LocalModel
from .state import State

_LARGE_RESIDUALS = 0.02  # of the cost: if there was less than this to gain, most of the residuals will stay
_SLOW = 1e-4  # the ratio of two successive gains, above which plain steps need several more iterations
_LONGEST = 20  # Gauss-Newton steps; the curvature along one move says nothing about a place further off


class Shortcut(NamedTuple):
    step: Floats
    rate: float  # the part of the distance that a plain step would leave


def extrapolate(model: LocalModel, state: State) -> Shortcut | None:
    is_slow = model.gain > _SLOW * state.last_gain or state.rate > math.sqrt(_SLOW)
    if not (is_slow and state.last_gain < _LARGE_RESIDUALS * state.last_cost and np.count_nonzero(state.last_newton)):
        return None
    newton = model.newton.step
    move = state.velocity + state.acceleration / 2
    change = newton - state.last_newton
    image = model.system.times(change)
    square = dot(change, image)
    slope = -dot(move, image)
    if not (square > 0 and slope > 0):  # the cost is not convex along the move
        return None
    # Of the points on the line through the last two, start from the one whose step would be shortest.
    step = newton - dot(newton, image) / square * (move + change)
    if not (dot(model.gradient, step) < 0 and model.length(step) <= _LONGEST * model.length(newton)):
        return None
    return Shortcut(step, abs(1 - square / slope))
