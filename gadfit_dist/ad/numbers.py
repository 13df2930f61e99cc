"""Number types other than doubles, for the same tape: long double, mpmath's floats, and mpmath's intervals."""

from __future__ import annotations

import operator
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..errors import InputError, optional_module
from .evaluate import DOUBLES, Numbers, Precision
from .mpmath_functions import mpmath_function
from .operations import OPERATIONS, TRUTH_VALUED

Number = Any  # of the number type at hand, or an array of such. mpmath's types are made at run time

_TYPE_BLIND = frozenset({"add", "sub", "mul", "neg", "abs", "where", "mulz", "lookup", "search", *TRUTH_VALUED})


def _margin(epsilon: Number) -> Number:
    """By how much the range of a series must shrink to reach this precision. None has fewer than 14 orders."""
    return (epsilon / sys.float_info.epsilon) ** (1 / 14)


class Mpmath(Numbers):
    """At the precision that mpmath is set to. With `rtol`, integrals are held to that whatever the model asks."""

    def __init__(self, rtol: float | None = None) -> None:
        self._mp = optional_module("mpmath", "precision").mp
        self._rtol = rtol

    def constant(self, value: Number) -> Number:
        if isinstance(value, np.longdouble) and np.isfinite(value):
            return self._mp.fraction(*value.as_integer_ratio()) + self._mp.zero
        return self._mp.mpf(value.item() if isinstance(value, np.generic) else value)

    def _real(self, op: str, *args: Number) -> Number:
        function = mpmath_function(self._mp, op)
        try:
            value = function(*map(self.constant, args))
        except (ValueError, ZeroDivisionError):  # a pole
            return self._mp.nan
        return self._mp.nan if value.imag else self._mp.mpf(value.real)

    def apply(self, op: str, args: Sequence[Number]) -> Number:
        if op == "margin":
            return _margin(self._mp.eps)
        if op in _TYPE_BLIND:
            return np.frompyfunc(self.constant, 1, 1)(
                OPERATIONS[op].value(*(np.asarray(arg, dtype=object) for arg in args))
            )
        return np.frompyfunc(lambda *each: self._real(op, *each), len(args), 1)(*args) if args else self._real(op)

    def precision(self) -> Precision:
        return Precision(self._mp.mpf, self._mp.dps, self._mp.eps, self._rtol)


class LongDouble(Numbers):
    """NumPy has the elementary functions; SciPy's special ones would round to double, so mpmath gives those."""

    def constant(self, value: Number) -> Number:
        return np.longdouble(value)

    def apply(self, op: str, args: Sequence[Number]) -> Number:
        if op == "pi":
            return np.arccos(np.longdouble(-1))
        if op == "margin":
            return _margin(np.finfo(np.longdouble).eps)
        function = OPERATIONS[op].value
        if op in _TYPE_BLIND or any(types.endswith("->g") for types in getattr(function, "types", ())):
            return np.asarray(function(*args), dtype=np.longdouble)[()]
        with optional_module("mpmath", "precision").workdps(40):
            finer = Mpmath()
            values = finer.apply(op, [np.frompyfunc(finer.constant, 1, 1)(np.array(arg, dtype=object)) for arg in args])
            return np.vectorize(lambda value: np.longdouble(str(value)), [np.longdouble])(values)[()]

    def precision(self) -> Precision:
        return Precision(np.longdouble, 34, np.finfo(np.longdouble).eps)


_SPARE_BITS = 40  # half of them are taken to be wrong
_MONOTONE = frozenset(
    "cbrt exp2 expm1 log2 log10 log1p arcsin arccos arctan sinh tanh arcsinh arccosh arctanh erf erfc erfcx expit "  # noqa: SIM905
    "logit floor ceil trunc rint sign cosh".split()
)


class Intervals(Numbers):
    """mpmath.iv: each result encloses every value that the operation takes over its arguments."""

    def __init__(self) -> None:
        self._mpmath = optional_module("mpmath", "precision")
        self._iv = iv = self._mpmath.iv
        self._unknown = iv.mpf([0, 1])
        self._functions: dict[str, Callable[..., Number]] = {
            **{op: getattr(iv, op) for op in ("sqrt", "exp", "log", "sin", "cos", "tan", "gamma")},
            **{op: getattr(operator, op) for op in ("add", "sub", "mul", "neg", "abs", "pow")},
            "div": operator.truediv,
            "mulz": lambda a, b: iv.mpf(0) if a == 0 or b == 0 else a * b,
            "pi": lambda: +iv.pi,
            "gammaln": iv.loggamma,
            "arctan2": iv.atan2,
            "hypot": lambda a, b: iv.sqrt(a**2 + b**2),
            "logaddexp": lambda a, b: iv.log(iv.exp(a) + iv.exp(b)),
            "lt": lambda a, b: self._truth(a.b < b.a, a.a >= b.b),
            "seam": lambda a, b: self._truth(a.b < b.a, a.a >= b.b),
            "copysign": lambda a, b: abs(a) * (1 - 2 * self._truth(b.b < 0, b.a > 0)),
            "le": lambda a, b: self._truth(a.b <= b.a, a.a > b.b),
            "eq": self._equal,
            "ne": lambda a, b: 1 - self._equal(a, b),
            "not": lambda a: self._equal(a, iv.mpf(0)),
            "and": operator.mul,
            "or": lambda a, b: 1 - (1 - a) * (1 - b),
            "min": lambda a, b: iv.mpf([min(a.a, b.a), min(a.b, b.b)]),
            "max": lambda a, b: iv.mpf([max(a.a, b.a), max(a.b, b.b)]),
            "where": self._where,
        }

    def constant(self, value: Number) -> Number:
        return self._iv.mpf(value.item() if isinstance(value, np.generic) else value)

    def _truth(self, is_always: bool, is_never: bool) -> Number:
        if is_always or is_never:
            return self._iv.mpf(1 if is_always else 0)
        return self._unknown

    def _where(self, condition: Number, a: Number, b: Number) -> Number:
        if condition == 0:
            return b
        return self._iv.mpf([min(a.a, b.a), max(a.b, b.b)]) if 0 in condition else a

    def _equal(self, a: Number, b: Number) -> Number:
        return self._truth(a.a == a.b == b.a == b.b, a.b < b.a or b.b < a.a)

    def _between_ends(self, op: str, x: Number) -> Number:
        """The values at the ends, computed with bits to spare and then rounded outwards."""
        x = abs(x) if op == "cosh" else x
        with self._mpmath.workprec(self._iv.prec + _SPARE_BITS):
            ends = [Mpmath().apply(op, [self._mpmath.mpf(end)]) for end in (x.a, x.b)]
            if any(map(self._mpmath.isnan, ends)):
                raise InputError(f"{op} is not defined on all of {x}.")
            slack = 0 if OPERATIONS[op].partials is None else self._mpmath.eps * 2 ** (_SPARE_BITS // 2)
            return self._iv.mpf([min(ends) - slack * abs(min(ends)), max(ends) + slack * abs(max(ends))])

    def apply(self, op: str, args: Sequence[Number]) -> Number:
        if op in _MONOTONE:
            return self._between_ends(op, args[0])
        if op not in self._functions:
            raise InputError(
                f"There is no interval enclosure for the operation {op!r}, which this function or its derivative uses."
            )
        return self._functions[op](*args)

    def is_true(self, value: Number) -> Number:
        if value != 0 and 0 in value:
            raise InputError("A condition is true on part of the interval only. Split the interval, or use np.where.")
        return value != 0

    def precision(self) -> Precision:
        raise InputError("Quadrature only estimates its error, so an integral has no interval enclosure.")


def numbers_of(values: Sequence[Number]) -> Numbers:
    """The widest number type among some numbers and arrays."""
    arrays = [np.asarray(value) for value in values]
    items = [item for array in arrays if array.dtype == object for item in array.flat]
    if any(hasattr(item, "_mpi_") for item in items):
        return Intervals()
    if any(hasattr(item, "_mpf_") for item in items):
        return Mpmath()
    is_long = np.finfo(np.longdouble).eps < sys.float_info.epsilon and any(
        array.dtype == np.longdouble for array in arrays
    )
    return LongDouble() if is_long else DOUBLES
