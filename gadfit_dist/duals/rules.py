"""The table of rules for NumPy's and SciPy's functions, and the way that a call takes through it."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..tracing.recording import is_tracing
from ..tracing.tracer import holds_tracer
from .dual import Dispatch, Dual, Function, Value, as_constant, gathered, varies
from .opaque import difference_call

# Rules go by name, so that no part of SciPy is imported before a model uses it. A rule takes the original function
# and its arguments, among which only what varies is a dual. It returns NotImplemented for a call that it cannot do.
RULES: dict[str, Function] = {}
# These get constant duals as they are, since they write to them or return views of them.
RULES_FOR_CONSTANTS: dict[str, Function] = {}


def name_of(function: object) -> str:
    """As users spell it: "scipy.signal.fftconvolve", whichever private module defines it."""
    module = str(getattr(function, "__module__", None) or "").partition("._")[0]
    return f"{module}.{getattr(function, '__name__', '')}"


def qualified(module: str, names: str) -> list[str]:
    return [f"{module}.{name}" for name in names.split()]


def rule_for(*names: str, table: dict[str, Function] = RULES) -> Callable[[Function], Function]:
    def register(rule: Function) -> Function:
        table.update(dict.fromkeys(names, rule))
        return rule

    return register


def _prepared(argument: Value, varying: list[Dual]) -> Value:
    """The argument with its constant duals as plain arrays. The others are added to `varying`."""
    if type(argument) in (list, tuple):
        return type(argument)([_prepared(item, varying) for item in argument])
    if type(argument) is np.ndarray and argument.dtype.kind == "O" and Dual in map(type, argument.flat):
        argument = gathered(argument)
    if type(argument) is not Dual:
        return argument
    if argument.held_slopes() is None:
        return argument.value
    varying.append(argument)
    return argument


def plain_if_constant(argument: Value) -> Value:
    return _prepared(argument, [])


def varies_within(arguments: Value) -> bool:
    varying: list[Dual] = []
    _prepared(arguments, varying)
    return bool(varying)


def _for_tracing(argument: Value) -> Value:
    if type(argument) in (list, tuple):
        return type(argument)(map(_for_tracing, argument))
    if varies(argument):
        return argument.as_traced(as_table=True)
    return argument.value if type(argument) is Dual else argument


def call_function(function: Function, args: Sequence[Value], kwargs: dict[str, Value], name: str = "") -> Value:
    """By its rule if it has one, and else with differences of this one call."""
    name = name or name_of(function)
    if is_tracing() and holds_tracer([*args, *kwargs.values()]):
        return function(*_for_tracing(list(args)), **{key: _for_tracing(value) for key, value in kwargs.items()})
    if name in RULES_FOR_CONSTANTS:
        result = RULES_FOR_CONSTANTS[name](function, *args, **kwargs)
        if result is not NotImplemented:
            return result
    if type(kwargs.get("out")) is Dual:
        target = kwargs["out"]
        target[...] = call_function(function, args, {key: value for key, value in kwargs.items() if key != "out"})
        return target
    varying: list[Dual] = []
    args = [_prepared(argument, varying) for argument in args]
    kwargs = {key: _prepared(value, varying) for key, value in kwargs.items()}
    if not varying:
        return as_constant(function(*args, **kwargs))
    if name in RULES:
        result = RULES[name](function, *args, **kwargs)
        if result is not NotImplemented:
            return as_constant(result)
    return difference_call(function, name.lstrip("."), args, kwargs, len(varying[0].slopes))


Dispatch.function = staticmethod(call_function)
