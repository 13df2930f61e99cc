"""Tests of convergence. The built-in ones compare like with like, so no choice of units changes them."""

from __future__ import annotations

import math

import numpy as np

from ..arrays import EPSILON
from .local_model import LocalModel
from .objective import Objective
from .settings import STOPPING_TESTS, Settings
from .state import State

# Distances to the minimum, in standard errors.
_CLOSE = 1e-4
_CLOSE_WITHOUT_DIGITS = 3e-8  # enough for a parameter so near zero that its digits do not settle
NEGLIGIBLE = 1e-2  # enough where noise in the model allows no better
_DIGITS = 2e-7


def variance(model: LocalModel, objective: Objective) -> float:
    """Of one residual. A gain of this much is a step of one standard error."""
    return model.point.cost / max(objective.dof, 1)


def at_minimum(model: LocalModel, state: State, objective: Objective) -> str | None:
    """Why the point is a minimum, if it is. The Gauss-Newton step is the estimate of the distance left."""
    unit, floor = variance(model, objective), (4 * EPSILON * model.magnitude) ** 2
    if model.system.is_matrix_free and model.least_gain > max(floor, _CLOSE**2 * unit):
        return None
    gain = model.gain
    if gain <= floor:
        return "what is left to gain is below the rounding of the residuals"
    if gain <= _CLOSE**2 * unit:
        # If each step leaves this fraction of the distance, all those to come add up to step / (1 - rate).
        rate = min(0.9, max(state.rate, math.sqrt(gain / state.last_gain))) if 0 < state.last_gain < math.inf else 0.0
        distance = math.sqrt(gain / unit) / (1 - rate)
        lacks_digits = abs(model.newton.step) > _DIGITS * (1 - rate) * abs(model.point.x)
        if distance <= _CLOSE_WITHOUT_DIGITS or (
            distance <= _CLOSE and not np.count_nonzero(lacks_digits & objective.is_shared)
        ):
            return f"the minimum is within {_CLOSE:g} standard errors"
    elif model.point.cost <= EPSILON**4 * state.history[0].chi2:
        # An exact solution at x = 0, where rounding shrinks along with the residuals and is never reached.
        if (abs(model.newton.step) <= EPSILON * np.maximum(abs(model.point.x), abs(state.origin))).all():
            return "the residuals have vanished"
    return None


def within_noise(model: LocalModel, objective: Objective, closeness: float = NEGLIGIBLE) -> bool:
    return model.gain <= closeness**2 * variance(model, objective) + (4 * objective.accuracy * model.magnitude) ** 2


def has_vanished(model: LocalModel, state: State) -> bool:
    """Residuals may hide large terms that cancel, so an exact solution can stall above the rounding that we know of."""
    size = np.maximum(abs(model.point.x), abs(state.origin))
    return model.point.cost <= 1e-20 * state.history[0].chi2 and bool((abs(model.newton.step) <= 1e-10 * size).all())


def has_requested_tests(settings: Settings) -> bool:
    return any(getattr(settings, name) for name in STOPPING_TESTS)


def requested_test(model: LocalModel, state: State, objective: Objective, settings: Settings) -> str | None:
    """The first of the user's own tests that is met.

    A heavily damped step is short and gains little anywhere, so the tests on the last step must also hold for the
    Gauss-Newton step that would follow.
    """
    x, cost = model.point.x, model.point.cost

    def moved(limit: object, which: object = slice(None)) -> bool:
        steps = np.maximum(abs(state.velocity + state.acceleration / 2), abs(model.newton.step))
        return state.iteration > 0 and bool((steps <= limit)[which].all())  # type: ignore[call-overload]

    def gained(limit: float) -> bool:
        return abs(state.last_cost - cost) <= limit and model.gain <= limit

    tests = {
        "xtol": lambda limit: moved(limit * (abs(x) + limit)),
        "gtol": lambda limit: np.max(abs(model.gradient) * np.maximum(abs(x), 1)) <= limit * max(cost / 2, 1),
        "ftol": lambda limit: gained(limit * cost),
        "grad_chi2": lambda limit: 2 * np.linalg.norm(model.gradient) <= limit,
        "cos_phi": lambda limit: model.gain <= limit**2 * cost,
        "rel_error": lambda limit: moved(limit * abs(x)),
        "rel_error_global": lambda limit: objective.is_shared.any() and moved(limit * abs(x), objective.is_shared),
        "chi2_rel": lambda limit: gained(limit * cost),
        "chi2_abs": lambda limit: variance(model, objective) <= limit,
    }
    for name, test in tests.items():
        if (limit := getattr(settings, name)) and test(limit):  # type: ignore[no-untyped-call]
            return f"the test {name}={limit:g} is met"
    return None
