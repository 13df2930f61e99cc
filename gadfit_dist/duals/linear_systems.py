"""The responses in time of `scipy.signal`'s continuous systems, with one input and one output."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .dual import Function, Value, gathered, refuse, value_of
from .rules import call_function, plain_if_constant, rule_for, varies_within


class _StateSpace(NamedTuple):
    """x' = a x + b u and y = c x + d u."""

    a: Value
    b: Value
    c: Value
    d: Value


def make_system(name: str, *parts: Value, **options: Value) -> Value:
    """For `lti` and its subclasses. Coefficients that vary stay a tuple, which SciPy's functions take as well."""
    from scipy import signal

    if not varies_within(parts):
        return getattr(signal, name)(*plain_if_constant(parts), **options)
    if options:
        refuse("a discrete system depends on the parameters", "use scipy.signal.lfilter")
    return parts


def _from_polynomials(numerator: Value, denominator: Value) -> _StateSpace:
    """The controller canonical form."""
    numerator, denominator = (np.ravel(gathered(part) * 1.0) for part in (numerator, denominator))
    order = len(denominator) - 1
    above = np.concatenate([np.zeros(order + 1 - len(numerator)), numerator]) / denominator[0]
    below = denominator / denominator[0]
    a = np.vstack([-below[1:], np.eye(order - 1, order)])
    return _StateSpace(a, np.eye(order)[0], above[1:] - above[0] * below[1:], above[0])


def _state_space(system: Value) -> _StateSpace | None:
    if not isinstance(system, tuple | list):
        full = system.to_ss()
        system = full.A, full.B, full.C, full.D
    if len(system) == 2:
        return _from_polynomials(*system)
    if len(system) != 4 or np.size(gathered(system[3])) != 1:
        return None
    a, b, c, d = (np.ravel(gathered(part) * 1.0) for part in system)
    return _StateSpace(a.reshape(len(b), len(b)), b, c, d[0])


def _states(system: _StateSpace, first: Value, inputs: Value, interval: float) -> Value:
    """The input is linear between the times, so with its value and its rise as two more states, a step is exact."""
    from scipy import linalg

    order = len(system.b)
    upper = np.column_stack([system.a * interval, system.b * interval, np.zeros(order)])
    generator = np.vstack([upper, np.eye(1, order + 2, order + 1), np.zeros(order + 2)])
    step = call_function(linalg.expm, [generator], {})[:order]
    pushes = inputs[:-1, None] * step[:, order] + np.diff(inputs)[:, None] * step[:, order + 1]
    decay = step[:, :order]
    states = [first]
    for push in pushes:
        states.append(decay @ states[-1] + push)
    return gathered(states)


def _interval_of(times: Value) -> float | None:
    """None unless they are evenly spaced from zero."""
    if times is None or varies_within(times):
        return None
    even = times[-1] * np.linspace(0, 1, len(times))
    return float(even[1]) if len(times) > 1 and np.allclose(times, even, rtol=1e-9, atol=0) else None


@rule_for("scipy.signal.lsim")
def _simulate(_: Function, system: Value, U: Value, T: Value, X0: Value = None, interp: bool = True) -> Value:
    space = _state_space(system)
    interval = _interval_of(T)
    if space is None or interval is None or not interp or np.size(value_of(U)) != len(T):
        return NotImplemented
    inputs = np.ravel(gathered(U) * 1.0)
    states = _states(space, np.zeros(len(space.b)) if X0 is None else np.ravel(gathered(X0)), inputs, interval)
    return np.asarray(T), states @ space.c + space.d * inputs, np.squeeze(states)


@rule_for("scipy.signal.step", "scipy.signal.impulse")
def _response(function: Function, system: Value, X0: Value = None, T: Value = None) -> Value:
    space = _state_space(system)
    if space is None or X0 is not None or _interval_of(T) is None:
        return NotImplemented
    if function.__name__ == "step":
        return _simulate(function, system, np.ones(len(T)), T)[:2]
    return _simulate(function, system, np.zeros(len(T)), T, space.b)[:2]
