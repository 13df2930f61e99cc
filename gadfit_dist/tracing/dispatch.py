"""Which of our rules stands for a function of NumPy, and what to say if none does."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn, TypeVar

import numpy as np

from .branches import NeedsTracedConstants, Untraceable, couples_points, refuse

Rule = Callable[..., Any]
AnyRule = TypeVar("AnyRule", bound=Rule)

# NumPy's function -> ours. A key may also be a ufunc that is not elementwise, or a method such as `np.ufunc.reduce`.
FUNCTION_RULES: dict[object, Rule] = {}
# An elementwise ufunc -> ours, for when an operand or the result is complex. It is given tracers.
COMPLEX_RULES: dict[np.ufunc, Rule] = {}

# They only move, add and multiply elements, so an array of complex tracers means the same to them as a complex one.
BLIND_TO_COMPLEX = (np.kron, np.cross, np.tile, np.repeat, np.roll, np.diag, np.triu, np.tril, np.block, np.convolve)
COUPLING: set[object] = {np.convolve, np.correlate, np.gradient, np.roll, np.sort, np.argsort, np.unwrap, np.unique}
COUPLING |= {np.pad, np.median, np.percentile, np.argmax, np.argmin, np.append, np.insert, np.polyfit}


def implements(*functions: object) -> Callable[[AnyRule], AnyRule]:
    def register(rule: AnyRule) -> AnyRule:
        FUNCTION_RULES.update(dict.fromkeys(functions, rule))
        return rule

    return register


def name_of(function: Rule) -> str:
    """As users write it."""
    return f"{function.__module__}.{function.__name__}".replace("numpy.", "np.").replace("lib.scimath", "emath")


def call_rule(name: str, function: object, args: Sequence[object], kwargs: Mapping[str, object]) -> object:
    if function not in FUNCTION_RULES:
        refuse(f"{name} has no rule for traced values")
    return call_or_refuse(name, FUNCTION_RULES[function], args, kwargs)


def call_or_refuse(name: str, rule: Rule, args: Sequence[object], kwargs: Mapping[str, object]) -> object:
    """A rule leaves out the arguments that it cannot honour."""
    try:
        return rule(*args, **kwargs)
    except Untraceable:
        raise
    except TypeError:
        try:
            inspect.signature(rule).bind(*args, **kwargs)
        except TypeError as mismatch:
            refuse(f"{name} is called in a way that is not traced ({mismatch})", "leave that argument out")
        raise


def refuse_to_store() -> NoReturn:
    remedy = "write y = y + ..., or start from np.zeros_like(x)"
    refuse("a traced value is stored in a plain array", remedy, NeedsTracedConstants)


def refuse_for_points(function: Rule, has_no_other_axis: bool) -> NoReturn:
    name = name_of(function)
    if has_no_other_axis and (function in COUPLING or name.startswith("np.fft")):
        couples_points(name)
    refuse(f"{name} has no rule for arrays that depend on x")


def map_nested(function: Callable[[object], object], value: object) -> object:
    """Through lists and tuples."""
    if type(value) is list or type(value) is tuple:
        return type(value)(map_nested(function, item) for item in value)
    return function(value)
