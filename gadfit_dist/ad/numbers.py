"""Number types other than doubles, for the same tape: long double, mpmath's floats, and mpmath's intervals."""

from __future__ import annotations

import operator
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..errors import InputError, optional_module
from .evaluate import DOUBLES, Numbers, Precision
from .operations import OPERATIONS, TRUTH_VALUED

_TYPE_BLIND = frozenset({"add", "sub", "mul", "neg", "abs", "where", "mulz", "lookup", "search", *TRUTH_VALUED})
_MPMATH_NAMES = {
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2")},
    **{
        name: name
        for name in [
            "sqrt",
            "exp",
            "expm1",
            "log",
            "log10",
            "log1p",
            "sin",
            "cos",
            "tan",
            "sinh",
            "cosh",
            "tanh",
            "hypot",
            "erf",
            "erfc",
        ]
    },
    **{name: name for name in ("gamma", "digamma", "zeta", "floor", "ceil", "sign")},
    **{"rint": "nint", "pow": "power", "mod": "fmod", "expit": "sigmoid"},
}


def _mpmath_functions(mp: Any) -> dict[str, Callable[..., Any]]:
    def faddeeva(a: Any, b: Any) -> Any:
        return mp.exp(-(mp.mpc(a, b) ** 2)) * mp.erfc(mp.mpc(b, -a))

    def trunc(a: Any) -> Any:
        return mp.sign(a) * mp.floor(abs(a))

    return {
        **{op: getattr(mp, name) for op, name in _MPMATH_NAMES.items()},
        "pi": lambda: +mp.pi,
        "div": lambda a, b: a / b if b else a * mp.inf,
        "pow": lambda a, b: mp.inf if a == 0 and b < 0 else a**b,
        "min": lambda a, b: a if a <= b or a != a else b,
        "max": lambda a, b: a if a >= b or a != a else b,
        "trunc": trunc,
        "copysign": lambda a, b: -abs(a) if b < 0 else abs(a),
        "floordiv": lambda a, b: mp.floor(a / b),
        "fmod": lambda a, b: a - b * trunc(a / b),
        "cbrt": lambda a: mp.sign(a) * mp.cbrt(abs(a)),
        "exp2": lambda a: 2**a,
        "log2": lambda a: mp.log(a, 2),
        "logaddexp": lambda a, b: max(a, b) + mp.log1p(mp.exp(-abs(a - b))),
        "erfcx": lambda a: mp.exp(a * a) * mp.erfc(a),
        "dawsn": lambda a: mp.sqrt(mp.pi) / 2 * mp.exp(-a * a) * mp.erfi(a),
        "logit": lambda a: mp.log(a / (1 - a)),
        "gammaln": lambda a: mp.loggamma(a).real,
        "spence": lambda a: mp.polylog(2, 1 - a).real if a >= 0 else mp.nan,
        **{
            f"{kind}{n}": lambda a, kind=kind, n=n: getattr(mp, f"bessel{kind}")(n, a) for kind in "jik" for n in (0, 1)
        },
        "wofz_real": lambda a, b: faddeeva(a, b).real,
        "wofz_imag": lambda a, b: faddeeva(a, b).imag,
    }


def _margin(epsilon: Any) -> Any:
    return (epsilon / sys.float_info.epsilon) ** (1 / 14)


class Mpmath(Numbers):
    """At the precision that mpmath is set to. With `rtol`, integrals are held to that whatever the model asks."""

    def __init__(self, rtol: float | None = None) -> None:
        self._mp = optional_module("mpmath", "precision").mp
        self._functions, self._rtol = _mpmath_functions(self._mp), rtol

    def constant(self, value: Any) -> Any:
        if isinstance(value, np.longdouble) and np.isfinite(value):
            return self._mp.fraction(*value.as_integer_ratio()) + self._mp.zero
        return self._mp.mpf(value.item() if isinstance(value, np.generic) else value)

    def _real(self, op: str, *args: Any) -> Any:
        try:
            value = self._functions[op](*map(self.constant, args))
        except (ValueError, ZeroDivisionError):
            return self._mp.nan
        return self._mp.nan if value.imag else self._mp.mpf(value.real)

    def apply(self, op: str, args: Sequence[Any]) -> Any:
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

    def constant(self, value: Any) -> Any:
        return np.longdouble(value)

    def apply(self, op: str, args: Sequence[Any]) -> Any:
        if op in ("pi", "margin"):
            return np.arccos(np.longdouble(-1)) if op == "pi" else _margin(np.finfo(np.longdouble).eps)
        function = OPERATIONS[op].value
        if op in _TYPE_BLIND or any(types.endswith("->g") for types in getattr(function, "types", ())):
            return np.asarray(function(*args), dtype=np.longdouble)[()]
        with optional_module("mpmath", "precision").workdps(40):
            return np.vectorize(lambda value: np.longdouble(str(value)), [np.longdouble])(
                Mpmath().apply(op, [np.frompyfunc(Mpmath().constant, 1, 1)(np.array(a, dtype=object)) for a in args])
            )[()]

    def precision(self) -> Precision:
        return Precision(np.longdouble, 34, np.finfo(np.longdouble).eps)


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
        self._functions: dict[str, Callable[..., Any]] = {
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
            "le": lambda a, b: self._truth(a.b <= b.a, a.a > b.b),
            "eq": self._equal,
            "ne": lambda a, b: 1 - self._equal(a, b),
            "not": lambda a: self._equal(a, iv.mpf(0)),
            "and": operator.mul,
            "or": lambda a, b: 1 - (1 - a) * (1 - b),
            "min": lambda a, b: iv.mpf([min(a.a, b.a), min(a.b, b.b)]),
            "max": lambda a, b: iv.mpf([max(a.a, b.a), max(a.b, b.b)]),
            "where": lambda c, a, b: b if c == 0 else a if 0 not in c else iv.mpf([min(a.a, b.a), max(a.b, b.b)]),
        }

    def constant(self, value: Any) -> Any:
        return self._iv.mpf(value.item() if isinstance(value, np.generic) else value)

    def _truth(self, is_always: bool, is_never: bool) -> Any:
        return self._iv.mpf(1) if is_always else self._iv.mpf(0) if is_never else self._unknown

    def _equal(self, a: Any, b: Any) -> Any:
        return self._truth(a.a == a.b == b.a == b.b, a.b < b.a or b.b < a.a)

    def _between_ends(self, op: str, x: Any) -> Any:
        """The values at the ends, computed with bits to spare and then rounded outwards."""
        x = abs(x) if op == "cosh" else x
        with self._mpmath.workprec(self._iv.prec + 40):
            ends = [Mpmath().apply(op, [self._mpmath.mpf(end)]) for end in (x.a, x.b)]
            if any(end != end for end in ends):
                raise InputError(f"{op} is not defined on all of {x}.")
            slack = 0 if OPERATIONS[op].partials is None else self._mpmath.eps * 2**20
            return self._iv.mpf([min(ends) - slack * abs(min(ends)), max(ends) + slack * abs(max(ends))])

    def apply(self, op: str, args: Sequence[Any]) -> Any:
        if op in _MONOTONE:
            return self._between_ends(op, args[0])
        if op not in self._functions:
            raise InputError(
                f"There is no interval enclosure for the operation {op!r}, which this function or its derivative uses."
            )
        return self._functions[op](*args)

    def is_true(self, value: Any) -> Any:
        if value != 0 and 0 in value:
            raise InputError("A condition is true on part of the interval only. Split the interval, or use np.where.")
        return value != 0

    def precision(self) -> Precision:
        raise InputError("Quadrature only estimates its error, so an integral has no interval enclosure.")


def numbers_of(values: Sequence[Any]) -> Numbers:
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
