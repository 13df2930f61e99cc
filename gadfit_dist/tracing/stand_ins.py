"""What the stand-ins for SciPy and `math` share (see `rebinding`).

They are written in plain NumPy and our public calculus, so that they serve the interpreted engine's arrays too.
"""

from __future__ import annotations

import importlib
from collections.abc import Callable
from functools import wraps
from types import ModuleType
from typing import Any

import numpy as np

from .branches import outermost_scope
from .rebinding import FOR_TRACERS
from .tracer import Tracer

Value = Any  # a number or an array: plain, traced, or of the interpreted engine
Function = Callable[..., Value]


def is_traced(*values: object) -> bool:
    """Whether any of these carries derivatives, or holds something that does."""
    for value in values:
        if isinstance(value, np.ndarray) and value.dtype == object:
            value = value.ravel().tolist()
        if isinstance(value, list | tuple):
            if is_traced(*value):
                return True
        elif isinstance(value, Tracer) or hasattr(type(value), "as_traced"):
            return True
    return False


def as_array(value: Value) -> Value:
    """A list as an array, whatever it holds."""
    if not isinstance(value, list | tuple):
        return value
    return np.stack([as_array(item) * np.float64(1) for item in value]) if is_traced(value) else np.asarray(value)


def plain_if_known(value: Value) -> Value:
    """While tracing, even `np.zeros(3)` is a tracer."""
    known = value.known() if isinstance(value, Tracer) else None
    return value if known is None else known[()]


def stands_in_for(module: ModuleType, name: str) -> Callable[[Function], Function]:
    """Use a function in place of the module's whenever an argument carries derivatives."""

    def register(replacement: Function) -> Function:
        @wraps(replacement)
        def either(*args: Value, **kwargs: Value) -> Value:
            function = replacement if is_traced(*args, *kwargs.values()) else getattr(module, name)
            return function(*args, **kwargs)

        FOR_TRACERS.add(module.__name__, name, either)
        return replacement

    return register


def or_scipys(module: str) -> Callable[[Function], Function]:
    """For a stand-in that traces a callback. If that fails, SciPy's own will do where nothing traced reaches it."""

    def decorate(ours: Function) -> Function:
        @wraps(ours)
        def either(*args: Value, **kwargs: Value) -> Value:
            scope = outermost_scope()
            if scope is None:
                return ours(*args, **kwargs)
            earlier = scope.refusal
            try:
                return ours(*args, **kwargs)
            except (TypeError, ValueError) as error:
                refusal = scope.refusal
                scope.refusal = earlier
                try:
                    return getattr(importlib.import_module(module), ours.__name__)(*args, **kwargs)
                except (TypeError, ValueError):
                    scope.refusal = refusal  # the first failure names the cause
                    raise error from None

        return either

    return decorate


def note_reference_accuracy(accuracy: float) -> None:
    """The user's own function, against which the audit checks ours, is only this accurate."""
    if scope := outermost_scope():
        scope.reference_accuracy = max(getattr(scope, "reference_accuracy", 0.0), accuracy)


def _loaded_when_called(home: str, name: str) -> Function:
    def call(*args: Value, **kwargs: Value) -> Value:
        return getattr(importlib.import_module(f"..{home}", __package__), name)(*args, **kwargs)

    return call


# These are named, as the package's public names are, and loaded only for a model that uses them. So a plain fit
# imports nothing more of SciPy.
_FUNCTIONS = {
    ("scipy.integrate", "calculus.scipy_integrals"): "quad quad_vec dblquad tplquad nquad fixed_quad",
    ("scipy.integrate", "calculus.scipy_equations"): "odeint solve_ivp",
    ("scipy.optimize", "calculus.scipy_equations"): "brentq brenth bisect ridder toms748 newton fsolve root_scalar",
    ("scipy.interpolate", "tracing.splines"): (
        "interp1d CubicSpline PchipInterpolator Akima1DInterpolator make_interp_spline BSpline splev "
        "UnivariateSpline InterpolatedUnivariateSpline"
    ),
}
_CLASSES = {
    ("scipy.interpolate", "tracing.splines", "traceable"): "PPoly BPoly BSpline interp1d UnivariateSpline",
    ("scipy.stats", "tracing.distributions", "traceable"): "rv_continuous rv_discrete",
    ("scipy.stats.distributions", "tracing.distributions", "traceable_frozen"): "rv_frozen",
}
for (_module, _home), _names in _FUNCTIONS.items():
    for _name in _names.split():
        FOR_TRACERS.add(_module, _name, _loaded_when_called(_home, _name))
for (_module, _home, _rule), _names in _CLASSES.items():
    for _name in _names.split():
        FOR_TRACERS.add_for_instances(_module, _name, _loaded_when_called(_home, _rule))
