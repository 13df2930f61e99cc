"""Where the names in a function lead while it runs on duals.

`np.zeros` must give an array that derivatives can be written into, and SciPy asks nothing of its arguments. So in the
copy that is run, every function of NumPy and SciPy leads to the table of rules for duals.
"""

from __future__ import annotations

import builtins
from collections.abc import Sequence
from functools import partial
from types import FunctionType, MethodType, ModuleType

import numpy as np

from ..duals.dual import Dual, Function, Value, gathered
from ..duals.formulas import vectorized
from ..duals.linear_systems import make_system
from ..duals.rotations import Rotations
from ..duals.rules import RULES, RULES_FOR_CONSTANTS, call_function, name_of, plain_if_constant, varies_within
from ..tracing.custom_operation import CustomOperation
from ..tracing.rebinding import FOR_TRACERS, Equivalents, Rebind
from ..tracing.recording import is_tracing
from ..tracing.stand_ins import for_plain_results, loaded_when_called
from ..tracing.tracer import Tracer, as_tracer, holds_tracer
from .through_tape import takes_duals


def _is_ours(value: Value) -> bool:
    return isinstance(value, Dual | Tracer)


class _Conversion(type):
    """`float` and the like, as a class that lets duals through and still serves as a dtype and in isinstance."""

    original: type

    def __call__(cls, *args: Value) -> Value:
        if not any(map(_is_ours, args)):
            return cls.original(*args)
        if cls.original is complex:
            return args[0] + 1j * (args[1] if len(args) > 1 else 0)
        return args[0].item() if isinstance(args[0], Dual) and args[0].size == 1 else args[0]

    def __instancecheck__(cls, instance: object) -> bool:
        return isinstance(instance, cls.original)

    def __eq__(cls, other: object) -> bool:
        return other is cls or other == cls.original

    def __hash__(cls) -> int:
        return hash(cls.original)


def _conversion(original: type) -> _Conversion:
    return _Conversion(original.__name__, (), {"original": original, "dtype": np.dtype(original)})


def _isinstance(value: object, kinds: type | tuple[type, ...]) -> bool:
    """A dual passes for what it stands for."""
    return isinstance(value.value if type(value) is Dual else value, kinds)


class _Joining:
    """np.r_ and np.c_."""

    def __init__(self, original: Value, join: Function) -> None:
        self._original = original
        self._join = join

    def __getitem__(self, key: Value) -> Value:
        parts = key if isinstance(key, tuple) else (key,)
        if isinstance(parts[0], str) or holds_tracer(parts):
            return self._original[key]
        arrays = [self._original[part] if isinstance(part, slice) else np.atleast_1d(gathered(part)) for part in parts]
        return call_function(self._join, [arrays], {})


def _stand_in(function: Function) -> Function:
    """One that is written in NumPy and our calculus. It takes a dual for a value that varies."""
    return lambda *args, **kwargs: function(*map(plain_if_constant, args), **_plain_keywords(kwargs))


def _plain_keywords(kwargs: dict[str, Value]) -> dict[str, Value]:
    return {key: plain_if_constant(value) for key, value in kwargs.items()}


def _special_function(function: Function, for_tracers: Function, args: Sequence[Value], kwargs: Value) -> Value:
    """Those of scipy.special that are no ufuncs: the tracer knows what they are made of."""
    traced = takes_duals()(lambda: for_tracers(*(as_tracer(a) if type(a) is Dual else a for a in args), **kwargs))
    try:
        return traced()
    except TypeError:  # a refusal: ours, or that of SciPy's own code
        return call_function(function, args, kwargs)


def _guarded(argument: Value, caller: str) -> Value:
    """A callback that SciPy's own code calls must return plain numbers."""
    if not isinstance(argument, FunctionType | MethodType | partial):
        return argument
    return for_plain_results(lambda *args, **kwargs: plain_if_constant(argument(*args, **kwargs)), caller)


def _library_function(function: Function, for_tracers: Function) -> Function:
    """`for_tracers` is the function itself, or what stands in for it in a trace."""
    name = name_of(function)
    has_rule = name in RULES or name in RULES_FOR_CONSTANTS
    is_special = not has_rule and name.startswith("scipy.special.")
    if for_tracers is not function and name.startswith("scipy.") and not (has_rule or is_special):
        return _stand_in(for_tracers)

    def call(*args: Value, **kwargs: Value) -> Value:
        if is_tracing() and (holds_tracer(args) or not varies_within(args)):
            return for_tracers(*args, **kwargs)
        if is_special and varies_within(args):
            return _special_function(function, for_tracers, args, kwargs)
        if not has_rule and name.startswith("scipy."):
            # Through a search, the slopes would be those of its steps and not those of its result.
            args = tuple(_guarded(arg, function.__name__) for arg in args)
            kwargs = {key: _guarded(value, function.__name__) for key, value in kwargs.items()}
        return call_function(function, args, kwargs, name)

    return call


def _operation(operation: CustomOperation) -> Function:
    return takes_duals()(lambda *args: operation(*map(as_tracer, args)))


class _ForDuals(Equivalents):
    def look_up_imported(self) -> None:
        super().look_up_imported()
        FOR_TRACERS.look_up_imported()

    def equivalent_of(self, value: Value, rebind: Rebind) -> Value:
        if isinstance(value, np.ufunc | np.ndarray | ModuleType):
            return value
        for_tracers: Value
        _, for_tracers = FOR_TRACERS.by_identity.get(id(value), (value, value))
        is_function = callable(value) and not isinstance(value, type) and hasattr(value, "__name__")
        if is_function and name_of(value).partition(".")[0] in ("numpy", "scipy"):
            return _library_function(value, for_tracers)
        if isinstance(value, type) and name_of(value).startswith("scipy.") and for_tracers is not value:
            return _stand_in(for_tracers)
        if isinstance(value, np.vectorize):
            return partial(vectorized, rebind(value.pyfunc), value.excluded)
        if isinstance(value, CustomOperation):
            return _operation(value)
        for base in type(value).__mro__:
            if base in FOR_TRACERS.by_type:
                return FOR_TRACERS.by_type[base](value, rebind)
        return for_tracers


FOR_DUALS = _ForDuals()
FOR_DUALS.add("builtins", "float", _conversion(builtins.float))
FOR_DUALS.add("builtins", "complex", _conversion(builtins.complex))
FOR_DUALS.add("builtins", "isinstance", _isinstance)
FOR_DUALS.add("numpy", "float64", _conversion(np.float64))
FOR_DUALS.add("numpy", "r_", _Joining(np.r_, np.concatenate))
FOR_DUALS.add("numpy", "c_", _Joining(np.c_, np.column_stack))
FOR_DUALS.add("numpy", "vectorize", lambda pyfunc, otypes=None, excluded=(): partial(vectorized, pyfunc, set(excluded)))
FOR_DUALS.add("numpy", "frompyfunc", lambda func, nin, nout: partial(vectorized, func, set()))
FOR_DUALS.add("scipy.spatial.transform", "Rotation", Rotations())
for _name in ("lti", "TransferFunction", "StateSpace"):
    FOR_DUALS.add("scipy.signal", _name, partial(make_system, _name))
for _name in ("minimize", "least_squares"):
    FOR_DUALS.add("scipy.optimize", _name, loaded_when_called("calculus.scipy_minima", _name))
