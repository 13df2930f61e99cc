"""A shortcut through the last iterations of a fit whose residuals stay large.

There Gauss-Newton steps converge only linearly, since J^T J lacks the residuals' curvature. How the step changed
over the last move tells that curvature along the move, at no further pass (Anderson's acceleration, of depth one).
"""

from __future__ import annotations

import math

import numpy as np

from ..arrays import Floats
from .local_model import LocalModel
from .state import State

_LARGE_RESIDUALS = 0.02  # what there was to gain, as a part of the cost
_SLOW = 1e-4  # the ratio of two successive gains
_LONGEST = 20  # in Gauss-Newton steps


def extrapolate(model: LocalModel, state: State) -> tuple[Floats, float] | None:
    """The step, and the part of the distance that a plain step would leave."""
    is_slow = model.gain > _SLOW * state.last_gain or state.rate > math.sqrt(_SLOW)
    if not (is_slow and state.last_gain < _LARGE_RESIDUALS * state.last_cost and np.count_nonzero(state.last_newton)):
        return None
    newton, move = model.newton.step, state.velocity + state.acceleration / 2
    change = newton - state.last_newton
    image = model.system.times(change)
    square, slope = float(change.dot(image)), -float(move.dot(image))
    if not (square > 0 and slope > 0):  # the cost is not convex along the move
        return None
    # Of the points on the line through the last two, start from the one whose step would be shortest.
    step = newton - float(newton.dot(image)) / square * (move + change)
    if not (model.gradient.dot(step) < 0 and model.length(step) <= _LONGEST * model.length(newton)):
        return None
    return step, abs(1 - square / slope)
