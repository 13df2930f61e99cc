"""`gd.find_root`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import EPSILON
from ..equations import solutions as equations
from ..tracing.recording import is_tracing, trace_body
from ..tracing.tracer import Tracer, elementwise
from .derivatives import grad, stop_gradient
from .iteration import while_loop

Function = Callable[[Any], Any]
_MOST_STEPS = 2200  # bisection alone crosses all doubles in fewer


def _bracketed(f: Function, slope: Function, lower: Any, upper: Any) -> Any:
    """Newton's method, with a bisection whenever its step would leave the bracket or fail to halve."""
    at_lower, at_upper = f(lower), f(upper)
    zero = np.zeros_like(at_lower * at_upper * 1.0)
    negative, positive = (
        np.where(at_lower < at_upper, lower, upper) + zero,
        np.where(at_lower < at_upper, upper, lower) + zero,
    )

    def step(state: Any) -> Any:
        x, negative, positive, last = state
        value = f(x)
        negative, positive = np.where(value < 0, x, negative), np.where(value < 0, positive, x)
        newton = x - value / slope(x)
        is_good = (np.sign(newton - negative) * np.sign(newton - positive) <= 0) & (2 * abs(newton - x) <= last)
        following = np.where(value == 0, x, np.where(is_good, newton, negative / 2 + positive / 2))
        return following, negative, positive, abs(following - x)

    start = np.where(at_lower == 0, lower, np.where(at_upper == 0, upper, negative / 2 + positive / 2))
    first = start, negative, positive, abs(positive - negative)
    x = while_loop(lambda s: s[3] > 2 * EPSILON * abs(s[0]), step, first, max_iter=_MOST_STEPS)[0]
    is_root = abs(f(x)) <= 1e-3 * np.maximum(abs(at_lower), abs(at_upper))  # not a pole or a jump
    return np.where((np.sign(at_lower) * np.sign(at_upper) <= 0) & is_root, x, np.nan)


def _from_guess(f: Function, slope: Function, guess: Any) -> Any:
    """Newton's method, its step halved until |f| falls."""
    at_guess = f(guess)
    guess = guess + np.zeros_like(at_guess * 1.0)

    def step(state: Any) -> Any:
        x, value, move = state
        trial = f(x + move)
        is_better = abs(trial) < abs(value)
        following = np.where(trial == 0, 0, -trial / slope(x + move))
        return (
            np.where(is_better, x + move, x),
            np.where(is_better, trial, value),
            np.where(is_better, following, move / 2),
        )

    first = guess, at_guess, np.where(at_guess == 0, 0, -at_guess / slope(guess))
    x, value, _ = while_loop(lambda s: abs(s[2]) > EPSILON * abs(s[0]), step, first, max_iter=_MOST_STEPS)
    is_root = (value == 0) | (abs(value / slope(x)) <= 1e-9 * abs(x) + 1e-14 * abs(guess))  # not a minimum of |f|
    return np.where(is_root, x, np.nan)


def find_root(f: Function, lower: Any, upper: Any = None) -> Any:
    """The x at which `f(x) = 0`: between `lower` and `upper`, or near `lower` if that is the only one given.

    It is NaN where none is found. Its derivatives come from the implicit function theorem, not from the search.
    """

    def differenced(x: Any) -> Any:
        step = 1e-6 * np.where(x == 0, 1, abs(x))
        return (f(x + step) - f(x - step)) / (2 * step)

    slope = grad(f) if is_tracing() else differenced
    with np.errstate(all="ignore"):
        found = _from_guess(f, slope, lower * 1.0) if upper is None else _bracketed(f, slope, lower * 1.0, upper * 1.0)
    if not is_tracing():
        return found[()]
    (variable,), body = trace_body(lambda variables: f(Tracer(variables[0])), 1)
    return elementwise(lambda function, x: equations.root(function, variable, x), body, stop_gradient(found))
