"""`gd.find_root`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..arrays import EPSILON
from ..engines.through_tape import takes_duals
from ..equations.root import root
from ..tracing.recording import is_tracing, trace_body
from ..tracing.tracer import Tracer, as_tracer, elementwise
from .derivatives import grad, jacobian, stop_gradient
from .iteration import while_loop

Number = Any  # a number or an array of them, plain or traced
Function = Callable[[Number], Number]

_MOST_STEPS = 2200  # bisection alone crosses all doubles in fewer
_DIFFERENCE_STEP = 1e-6  # relative; the slope only guides the search
# Where a bracket closes on more than this part of the function's size at its ends, it has found a pole or a jump.
_LARGEST_REMAINDER = 1e-3
# Where Newton's step stays longer than this, relative to x and to the guess, it has found a minimum of |f|.
_LONGEST_LAST_STEP = 1e-9
_LONGEST_LAST_STEP_AT_ZERO = 1e-14
_SHORTEST_SYSTEM_STEP = 1e-12  # relative; two more steps follow


class _Bracket(NamedTuple):
    x: Number
    negative: Number  # where the function is
    positive: Number
    last_step: Number


class _Descent(NamedTuple):
    x: Number
    value: Number
    step: Number  # the next to try


def _bracketed(f: Function, slope: Function, lower: Number, upper: Number) -> Number:
    """Newton's method, with a bisection whenever its step would leave the bracket or fail to halve."""

    def is_open(state: tuple[Number, ...]) -> Number:
        bracket = _Bracket(*state)
        return bracket.last_step > 2 * EPSILON * abs(bracket.x)

    def narrowed(state: Number) -> _Bracket:
        x, negative, positive, last_step = state
        value = f(x)
        is_below: Number = value < 0
        negative = np.where(is_below, x, negative)
        positive = np.where(is_below, positive, x)
        newton = x - value / slope(x)
        is_inside = np.sign(newton - negative) * np.sign(newton - positive) <= 0
        is_good = is_inside & (2 * abs(newton - x) <= last_step)
        following: Number = np.where(is_good, newton, negative / 2 + positive / 2)
        following = np.where(value == 0, x, following)
        return _Bracket(following, negative, positive, abs(following - x))

    at_lower = f(lower)
    at_upper = f(upper)
    zero = np.zeros_like(at_lower * at_upper * 1.0)  # gives the bracket the shape of the function
    negative: Number = np.where(at_lower < at_upper, lower, upper) + zero
    positive: Number = np.where(at_lower < at_upper, upper, lower) + zero
    start = np.where(at_upper == 0, upper, negative / 2 + positive / 2)
    start = np.where(at_lower == 0, lower, start)
    first = _Bracket(start, negative, positive, abs(positive - negative))
    x = _Bracket(*while_loop(is_open, narrowed, first, max_iter=_MOST_STEPS)).x
    changes_sign = np.sign(at_lower) * np.sign(at_upper) <= 0
    is_root = abs(f(x)) <= _LARGEST_REMAINDER * np.maximum(abs(at_lower), abs(at_upper))
    return np.where(changes_sign & is_root, x, np.nan)


def _from_guess(f: Function, slope: Function, guess: Number) -> Number:
    """Newton's method, its step halved until |f| falls."""

    def newton_step(x: Number, value: Number) -> Number:
        return np.where(value == 0, 0, -value / slope(x))

    def is_moving(state: tuple[Number, ...]) -> Number:
        descent = _Descent(*state)
        return abs(descent.step) > EPSILON * abs(descent.x)

    def descended(state: tuple[Number, ...]) -> _Descent:
        x, value, step = state
        trial = f(x + step)
        is_better = abs(trial) < abs(value)
        return _Descent(
            x=np.where(is_better, x + step, x),
            value=np.where(is_better, trial, value),
            step=np.where(is_better, newton_step(x + step, trial), step / 2),
        )

    at_guess = f(guess)
    guess = guess + np.zeros_like(at_guess * 1.0)
    first = _Descent(guess, at_guess, newton_step(guess, at_guess))
    x, value, _ = while_loop(is_moving, descended, first, max_iter=_MOST_STEPS)
    allowed = _LONGEST_LAST_STEP * abs(x) + _LONGEST_LAST_STEP_AT_ZERO * abs(guess)
    return np.where(abs(newton_step(x, value)) <= allowed, x, np.nan)


@takes_duals()
def find_root(f: Function, lower: Number, upper: Number | None = None) -> Number:
    """The x at which f(x) = 0, or NaN where none is found.

    Its derivatives come from the implicit function theorem, not from the search.

    Parameters
    ----------
    f : callable
        A function of one number. What it closes over may be arrays, for one root each.
    lower : number or array
        One end of a bracket over which `f` changes sign. Without `upper`, a guess from which to search.
    upper : number or array, optional
        The other end of the bracket.

    Examples
    --------
    >>> gd.find_root(lambda x: x * x - np.array([4.0, 9.0]), 0, 10)
    array([2., 3.])
    """

    def differenced(x: Number) -> Number:
        step = _DIFFERENCE_STEP * np.where(x == 0, 1, abs(x))
        return (f(x + step) - f(x - step)) / (2 * step)

    slope = grad(f) if is_tracing() else differenced
    with np.errstate(all="ignore"):
        found = _from_guess(f, slope, lower * 1.0) if upper is None else _bracketed(f, slope, lower * 1.0, upper * 1.0)
    if not is_tracing():
        return found[()]
    (variable,), body = trace_body(lambda variables: f(Tracer(variables[0])), 1)
    return elementwise(lambda function, x: root(function, variable, x), body, stop_gradient(found))


@takes_duals()
def solve_system(f: Function, guess: Sequence[Number]) -> Number:
    """The vector near the guess at which the vector f vanishes, or NaN. For a few unknowns, and only while tracing."""
    size = len(guess)

    def newton_step(x: Number) -> Number:
        return -np.linalg.solve(jacobian(f)(x), f(x))

    def is_moving(state: tuple[Number, ...]) -> Number:
        x, step = as_tracer(state[:size]), as_tracer(state[size:])
        return np.any(abs(step) > _SHORTEST_SYSTEM_STEP * abs(x))

    def descended(state: tuple[Number, ...]) -> tuple[Number, ...]:
        """As in `_from_guess`."""
        x, step = as_tracer(state[:size]), as_tracer(state[size:])
        is_better = np.sum(f(x + step) ** 2) < np.sum(f(x) ** 2)
        return (*np.where(is_better, x + step, x), *np.where(is_better, newton_step(x + step), step / 2))

    start = as_tracer(list(guess)) * 1.0
    last = while_loop(is_moving, descended, (*start, *newton_step(start)), max_iter=_MOST_STEPS)
    x = stop_gradient(as_tracer(last[:size]))
    # Each step from the root doubles the number of exact orders: after two, the derivatives hold up to the third.
    step = newton_step(x)
    is_root = np.max(abs(step)) <= _LONGEST_LAST_STEP * np.max(abs(x)) + _LONGEST_LAST_STEP_AT_ZERO * np.max(abs(start))
    x = x + step
    return np.where(is_root, x + newton_step(x), np.nan)
