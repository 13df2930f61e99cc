"""Tests of convergence. The built-in ones compare like with like, so no choice of units or origin changes them."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..arrays import EPSILON, Flags, Floats, norm
from .local_model import ROUNDING, LocalModel
from .objective import Objective
from .settings import STOPPING_TESTS, Settings
from .state import State

# Distances to the minimum, in standard errors.
_CLOSE = 1e-4
_CLOSE_WITHOUT_DIGITS = 3e-8  # enough for a parameter so near zero that its digits do not settle
NEGLIGIBLE = 1e-2  # enough where noise in the model allows no better

_DIGITS = 2e-7  # the relative step below which six digits are right
_SLOWEST_RATE = 0.9  # of convergence that is allowed for, so that a rate near 1 does not ask for the impossible
_NOISE_MARGIN = 4  # a gain within this multiple of the noise is not told from it
_VANISHED = 1e-10  # of the first residuals and of the parameters: rounding, if terms cancel by up to five digits


def variance(model: LocalModel, objective: Objective) -> float:
    """Of one residual. A gain of this much is a step of one standard error."""
    return objective.variance(model.point.cost)


def at_minimum(model: LocalModel, state: State, objective: Objective) -> str | None:
    """Why the point is a minimum, if it is. The Gauss-Newton step is the estimate of the distance left."""
    unit = variance(model, objective)
    rounding = (ROUNDING * model.magnitude) ** 2
    if rounding < model.point.cost:
        # Far from the origin this bound is loose. While the residuals are real, the search itself must show it.
        rounding = min(rounding, NEGLIGIBLE**2 * unit)
    if model.system.is_matrix_free and model.least_gain > max(rounding, _CLOSE**2 * unit):
        return None
    if model.gain <= rounding:
        return "what is left to gain is below the rounding of the residuals"
    if model.gain <= _CLOSE**2 * unit:
        return f"the minimum is within {_CLOSE:g} standard errors" if _has_settled(model, state, objective) else None
    # At an exact solution x = 0, rounding shrinks along with the residuals and is never reached.
    if model.point.cost <= EPSILON**4 * state.history[0].chi2 and _is_step_below(EPSILON, model, state):
        return "the residuals have vanished"
    return None


def _has_settled(model: LocalModel, state: State, objective: Objective) -> bool:
    # If each step leaves the fraction `rate` of the distance, all those to come add up to step / (1 - rate).
    rate = 0.0
    if 0 < state.last_gain < math.inf:
        rate = min(_SLOWEST_RATE, max(state.rate, math.sqrt(model.gain / state.last_gain)))
    distance = math.sqrt(model.gain / variance(model, objective)) / (1 - rate)
    if distance <= (_CLOSE_WITHOUT_DIGITS if objective.wants_digits else _CLOSE):
        return True
    lacks_digits = abs(model.newton.step) > _DIGITS * (1 - rate) * abs(model.point.x)
    return distance <= _CLOSE and not np.count_nonzero(lacks_digits & objective.is_shared)


def _is_step_below(fraction: float, model: LocalModel, state: State) -> bool:
    size = np.maximum(abs(model.point.x), abs(state.origin))
    return bool((abs(model.newton.step) <= fraction * size).all())


def within_noise(model: LocalModel, state: State, objective: Objective, closeness: float = NEGLIGIBLE) -> bool:
    """Whether what is left to gain does not matter, or is hidden by rounding or by noise that has been measured."""
    unimportant = closeness**2 * variance(model, objective)
    rounding = (_NOISE_MARGIN * ROUNDING * model.magnitude) ** 2
    most_noise = (_NOISE_MARGIN * objective.accuracy * model.magnitude) ** 2
    return model.gain <= unimportant + rounding + min(most_noise, _NOISE_MARGIN * state.noise)


def has_vanished(model: LocalModel, state: State) -> bool:
    """Residuals may hide large terms that cancel, so an exact solution can stall above the rounding that we know of."""
    return model.point.cost <= _VANISHED**2 * state.history[0].chi2 and _is_step_below(_VANISHED, model, state)


def has_requested_tests(settings: Settings) -> bool:
    return any(getattr(settings, name) for name in STOPPING_TESTS)


def requested_test(model: LocalModel, state: State, objective: Objective, settings: Settings) -> str | None:
    """The first of the user's own tests that is met.

    A heavily damped step is short and gains little anywhere, so the tests on the last step must also hold for the
    Gauss-Newton step that would follow.
    """
    size = abs(model.point.x)
    cost = model.point.cost

    def moved_less_than(limits: Floats, which: Flags | None = None) -> bool:
        steps = np.maximum(abs(state.velocity + state.acceleration / 2), abs(model.newton.step))
        is_short = steps <= limits if which is None else (steps <= limits)[which]
        return state.iteration > 0 and len(is_short) > 0 and bool(is_short.all())

    def gained_less_than(limit: float) -> bool:
        return abs(state.last_cost - cost) <= limit and model.gain <= limit

    tests: dict[str, Callable[[float], bool]] = {
        "xtol": lambda limit: moved_less_than(limit * (size + limit)),
        "gtol": lambda limit: float(np.max(abs(model.gradient) * np.maximum(size, 1))) <= limit * max(cost / 2, 1),
        "ftol": lambda limit: gained_less_than(limit * cost),
        "grad_chi2": lambda limit: 2 * norm(model.gradient) <= limit,
        "cos_phi": lambda limit: model.gain <= limit**2 * cost,
        "rel_error": lambda limit: moved_less_than(limit * size),
        "rel_error_global": lambda limit: moved_less_than(limit * size, objective.is_shared),
        "chi2_rel": lambda limit: gained_less_than(limit * cost),
        "chi2_abs": lambda limit: variance(model, objective) <= limit,
    }
    for name, test in tests.items():
        limit = getattr(settings, name)
        if limit and test(limit):
            return f"the test {name}={limit:g} is met"
    return None
