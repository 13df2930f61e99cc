"""What the stand-ins for SciPy and `math` share (see `rebinding`).

They are written in plain NumPy and our public calculus, so that they serve the interpreted engine's arrays too.
"""

from __future__ import annotations

import importlib
from collections.abc import Callable
from functools import wraps
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from .branches import ScipysError, outermost_scope, refuse
from .rebinding import FOR_TRACERS, Equivalents
from .tracer import Tracer

Value = Any  # a number or an array: plain, traced, or of the interpreted engine
Function = Callable[..., Value]

# The audit allows a hundred times the accuracy. Beyond a few per cent, it could no longer tell a wrong stand-in.
_ROUGHEST_REFERENCE = 3e-4
_TIGHT_RTOL = 1e-7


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


def as_tuple(args: Value) -> tuple[Value, ...]:
    """SciPy's `args`."""
    return args if isinstance(args, tuple) else (args,)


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


def for_plain_results(callback: Function, caller: str) -> Function:
    """SciPy's compiled code would print an error of its own before it passed ours on."""

    def call(*args: Value, **kwargs: Value) -> Value:
        result = plain_if_known(callback(*args, **kwargs))
        if is_traced(result):
            refuse(
                f"a value that depends on x or the parameters is handed to SciPy's {caller}, which takes plain numbers",
                "write that call with gd.integrate, gd.odeint or gd.find_root, or as a gd.operation",
            )
        return result

    return call


def or_scipys(module: str) -> Callable[[Function], Function]:
    """For a stand-in that traces a callback. If that fails, SciPy's own will do where nothing traced reaches it."""

    def decorate(ours: Function) -> Function:
        def scipys(*args: Value, **kwargs: Value) -> Value:
            name = ours.__name__
            args = tuple(for_plain_results(arg, name) if isinstance(arg, FunctionType) else arg for arg in args)
            return getattr(importlib.import_module(module), name)(*args, **kwargs)

        @wraps(ours)
        def either(*args: Value, **kwargs: Value) -> Value:
            scope = outermost_scope()
            if scope is None:
                return ours(*args, **kwargs)
            earlier = scope.refusal
            try:
                return ours(*args, **kwargs)
            except ScipysError:
                raise
            except (TypeError, ValueError) as error:
                refusal = scope.refusal
                scope.refusal = earlier
                try:
                    return scipys(*args, **kwargs)
                except (TypeError, ValueError):
                    scope.refusal = refusal  # the first failure names the cause
                    raise error from None

        return either

    return decorate


def note_reference_accuracy(accuracy: float) -> None:
    """The user's own function, against which the audit checks ours, is only this accurate."""
    if scope := outermost_scope():
        scope.reference_accuracy = max(scope.reference_accuracy, min(accuracy, _ROUGHEST_REFERENCE))


def _tight_solve_ivp(*args: Value, rtol: Value = _TIGHT_RTOL, **options: Value) -> Value:
    solve_ivp = importlib.import_module("scipy.integrate").solve_ivp
    return solve_ivp(*args, rtol=np.minimum(rtol, _TIGHT_RTOL), **options)


WITH_TIGHT_TOLERANCES = Equivalents()  # for the audit's second opinion
WITH_TIGHT_TOLERANCES.add("scipy.integrate", "solve_ivp", _tight_solve_ivp)


def loaded_when_called(home: str, name: str) -> Function:
    def call(*args: Value, **kwargs: Value) -> Value:
        return getattr(importlib.import_module(f"..{home}", __package__), name)(*args, **kwargs)

    return call


class _Constructor:
    """Stands in for a class. Only calling it is different."""

    def __init__(self, module: str, home: str, name: str) -> None:
        self._module = module
        self._name = name
        self._construct = loaded_when_called(home, name)

    def _original(self) -> Value:
        return getattr(importlib.import_module(self._module), self._name)

    def __call__(self, *args: Value, **kwargs: Value) -> Value:
        return self._construct(*args, **kwargs)

    def __instancecheck__(self, instance: object) -> bool:
        return isinstance(instance, self._original())

    def __getattr__(self, name: str) -> Value:
        attribute = getattr(self._original(), name)
        if not isinstance(attribute, MethodType):
            return attribute
        return lambda *args, **kwargs: FOR_TRACERS.rebind(attribute(*args, **kwargs))  # another way to make one


class _MultivariateNormal:
    """Stands in for the object of that name, which is called to freeze it."""

    __call__ = staticmethod(loaded_when_called("tracing.multivariate", "Frozen"))

    def __getattr__(self, name: str) -> Value:
        if name in ("pdf", "logpdf"):
            return lambda x, *args, **kwargs: getattr(self(*args, **kwargs), name)(x)
        return getattr(importlib.import_module("scipy.stats").multivariate_normal, name)


# These are named, as the package's public names are, and loaded only for a model that uses them. So a plain fit
# imports nothing more of SciPy.
_FUNCTIONS = {
    ("scipy.integrate", "calculus.scipy_integrals"): "quad quad_vec dblquad tplquad nquad fixed_quad",
    ("scipy.integrate", "calculus.scipy_equations"): "odeint solve_ivp",
    ("scipy.optimize", "calculus.scipy_equations"): (
        "brentq brenth bisect ridder toms748 newton fsolve root root_scalar fixed_point"
    ),
    ("scipy.optimize", "calculus.scipy_minima"): "minimize_scalar",
    ("scipy.interpolate", "tracing.splines"): "make_interp_spline splev splrep",
}
_INTERPOLATORS = (
    "interp1d CubicSpline PchipInterpolator Akima1DInterpolator CubicHermiteSpline PPoly BPoly BSpline "
    "UnivariateSpline InterpolatedUnivariateSpline"
)
_CLASSES = {
    ("scipy.interpolate", "tracing.splines", "traceable"): "PPoly BPoly BSpline interp1d UnivariateSpline",
    ("scipy.interpolate", "tracing.surfaces", "traceable_grid"): "RegularGridInterpolator",
    ("scipy.interpolate", "tracing.surfaces", "traceable_surface"): "RectBivariateSpline",
    ("scipy.stats", "tracing.distributions", "traceable"): "rv_continuous rv_discrete",
    ("scipy.stats.distributions", "tracing.distributions", "traceable_frozen"): "rv_frozen",
}
for (_module, _home), _names in _FUNCTIONS.items():
    for _name in _names.split():
        FOR_TRACERS.add(_module, _name, loaded_when_called(_home, _name))
for (_module, _home, _rule), _names in _CLASSES.items():
    for _name in _names.split():
        FOR_TRACERS.add_for_instances(_module, _name, loaded_when_called(_home, _rule))
for _name in ("RegularGridInterpolator", "RectBivariateSpline"):
    FOR_TRACERS.add("scipy.interpolate", _name, _Constructor("scipy.interpolate", "tracing.surfaces", _name))
FOR_TRACERS.add("scipy.integrate", "ode", _Constructor("scipy.integrate", "calculus.scipy_equations", "ode"))
FOR_TRACERS.add("scipy.stats", "multivariate_normal", _MultivariateNormal())
for _name in _INTERPOLATORS.split():
    FOR_TRACERS.add("scipy.interpolate", _name, _Constructor("scipy.interpolate", "tracing.splines", _name))
