"""When to solve for the linear parameters: at a start that is no guide, and after each step of a fit that drags on.

Variable projection keeps them at their best values throughout. Here that is two changes to the joint step: the linear
parameters are hardly damped, and a trial that falls short has them solved for before it is judged. It follows curved
valleys far better than plain steps. But amplitudes of the right size and sign say where a peak or a decay is meant
to be, and a solve at a poor start forgets that. So a fit from such a start begins with plain steps.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats, dot, norm
from .bounds import Box
from .damping import GOOD_RATIO
from .iterate import Iterate
from .linear_solve import solve_linear
from .objective import Point

_TOO_SMALL = 10  # amplitudes that are this much too small make the steps of the other parameters as much too long
_TOO_LARGE = 300  # times the data; plain steps cope with less, since they then move the amplitudes first
_SUSPICIOUS = 6  # times a parameter's value: a first step this long is worth a look at the linear solution
_BENIGN = 3  # a solve that changes the other parameters' effects by less than this factor has forgotten nothing
_CANCELLING = 10  # times the residuals and the data: parts of a model that are larger mostly cancel each other
_WORTH_A_PASS = 1e-3  # of the cost
_WORTH_A_SECOND_PASS = 0.1  # of a step's predicted decrease
_TOWARDS_ZERO = 0.25  # the part of its value that a parameter keeps, at least, in one step
_FREE_TO_CROSS = 1e-2  # of its start: a parameter that has come this near to zero means to cross it
_PATIENCE = 20  # plain iterations; fits that need more are in a curved valley


class Linear(NamedTuple):
    columns: Flags
    amplitudes: Flags  # those that scale the effect of another parameter. A bad start for an offset does no harm


class LinearParameters(NamedTuple):
    find: Callable[[], Linear]  # called only if they are needed, since it may have to probe the model
    lack_starts: bool = False


def improve_start(here: Iterate, parameters: LinearParameters) -> bool:
    """Solve for the linear parameters, unless their start values are the better guide. True if that is an iteration."""
    start = here.model.point
    is_too_large = start.cost > _TOO_LARGE**2 * start.signal
    must_solve = parameters.lack_starts or is_too_large
    if not must_solve:
        is_suspicious = _is_suspicious(here)
        if not (is_suspicious.any() and (is_suspicious & parameters.find().amplitudes).any()):
            return False

    linear = _free_linear(here, parameters)
    solved = solve_linear(here, start, linear, _WORTH_A_PASS)
    if solved is start:
        return False
    growths = _growths(here, solved, linear)
    is_too_small = growths.max(initial=1) > _TOO_SMALL and not _cancels_needlessly(start, solved)
    if not (must_solve or is_too_small or _is_benign(growths)):
        return False

    state = here.state
    state.origin = np.where(linear, solved.x, state.origin)
    if must_solve or is_too_small:
        _begin_projecting(here, solved, linear)
    else:
        here.jump_to(solved)
    return True


def _is_suspicious(here: Iterate) -> Flags:
    """The parameters that the first step would multiply. One at zero counts only if it may have switched off others."""
    model = here.model
    size = abs(model.point.x)
    is_far: Flags = abs(model.newton.step) > _SUSPICIOUS * size
    return is_far & (size > 0) if model.held is None or model.system.norms.all() else is_far


def _free_linear(here: Iterate, parameters: LinearParameters) -> Flags:
    return np.asarray(parameters.find().columns & (here.box.lower < here.box.upper))


def _growths(here: Iterate, solved: Point, linear: Flags) -> Floats:
    """By what factor the solve changes the effect of each other parameter, which is that of its amplitude."""
    before = here.model.system.norms
    after = solved.system.norms
    others = ~linear & (here.box.lower < here.box.upper) & ((before > 0) | (after > 0))
    return np.asarray(after[others] / before[others])


def _cancels_needlessly(start: Point, solved: Point) -> bool:
    """Terms of nearly one shape get huge amplitudes of opposite signs. That does not show the start to be small."""
    is_larger_than_data = start.cost > 2**2 * start.signal  # which no model of the data's own size can be off by
    parts = solved.system.norms * (solved.x - start.x)
    return is_larger_than_data and dot(parts, parts) > _CANCELLING**2 * start.cost


def take_over_slow_fit(here: Iterate, parameters: LinearParameters) -> bool:
    """Begin variable projection if plain steps are still being held back. True if that is an iteration."""
    state = here.state
    is_due = state.iteration > 0 and state.iteration % _PATIENCE == 0
    if not is_due or state.has_projected or np.count_nonzero(state.last_newton):
        return False
    linear = _free_linear(here, parameters)
    if not (linear.any() and _can_project(here, linear)):
        return False
    if _is_heading_for_cancellation(here, linear):
        return False
    solved = solve_linear(here, here.model.point, linear, _WORTH_A_PASS)
    if not _is_benign(_growths(here, solved, linear)):
        return False
    _begin_projecting(here, solved, linear)
    return True


def _is_heading_for_cancellation(here: Iterate, linear: Flags) -> bool:
    """Two terms of nearly one shape. Undamped, their amplitudes would leap apart, and they would merge for good."""
    model = here.model
    norms = model.system.norms[linear]
    leap = norm(norms * model.newton.step[linear])
    return leap > _CANCELLING * norm(norms * model.point.x[linear])


def _is_benign(growths: Floats) -> bool:
    return bool(((growths > 1 / _BENIGN) & (growths < _BENIGN)).all())


def _can_project(here: Iterate, linear: Flags) -> bool:
    """Only these steps can leave some parameters undamped. Other choices of the user's are followed as they are."""
    settings = here.settings
    is_damped_to_radius = settings.method in ("lm", "geodesic") and settings.damping == "trust_region"
    has_others = (~linear & (here.box.lower < here.box.upper)).any()
    return is_damped_to_radius and settings.scale_floor is None and bool(has_others)


def _begin_projecting(here: Iterate, solved: Point, linear: Flags) -> None:
    state = here.state
    state.scale = here.no_change  # the lengths of the columns so far belong to other amplitudes
    if _can_project(here, linear):
        state.projected = linear
        state.has_projected = True
    here.jump_to(solved)
    if state.projected is not None:
        state.radius = math.sqrt(solved.cost)  # the other parameters may change the model by as much as it is off


def projected_trial(here: Iterate, trial: Point, predicted: float) -> Point:
    """A trial that falls short of the predicted decrease gets the best values of the linear parameters."""
    linear = here.state.projected
    falls_short = trial.cost > here.model.point.cost - GOOD_RATIO * predicted
    if linear is None or not (falls_short and trial.has_finite_slopes):
        return trial
    return solve_linear(here, trial, linear, _WORTH_A_SECOND_PASS * predicted / trial.cost)


def keeping_signs(here: Iterate) -> Box:
    """The bounds for one step, in which the other parameters go only a part of the way to zero.

    Amplitudes that are solved for make almost any trial acceptable, even a leap over the pole that a rate or a
    width has at zero, from where no way leads back.
    """
    state = here.state
    assert state.projected is not None
    keeps_sign = ~state.projected & (state.x * state.origin > _FREE_TO_CROSS * state.origin**2)
    nearest = _TOWARDS_ZERO * state.x
    lower = np.where(keeps_sign & (state.x > 0), np.maximum(here.box.lower, nearest), here.box.lower)
    upper = np.where(keeps_sign & (state.x < 0), np.minimum(here.box.upper, nearest), here.box.upper)
    return Box(lower, upper)
