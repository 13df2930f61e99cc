"""What stands in for the functions of `math` and `cmath`, which turn their arguments into plain numbers."""

from __future__ import annotations

import cmath
import math
from functools import partial, reduce

import numpy as np
from scipy import special

from .rebinding import FOR_TRACERS
from .stand_ins import Function, Value, is_traced, plain_if_known


def _log(x: Value, base: Value = None) -> Value:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _whole(rounding: np.ufunc, x: Value) -> Value:
    return rounding(x).astype(int)


_OF_BOTH: dict[str, Function] = {
    **{name: getattr(np, name) for name in ("exp", "sqrt", "log10", "isnan", "isinf", "isfinite")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "log": _log,
}
_OF_REALS: dict[str, Function] = {
    **{name: getattr(np, name) for name in ("exp2", "expm1", "log2", "log1p", "cbrt", "fabs", "fmod", "copysign")},
    **{name: getattr(np, name) for name in ("degrees", "radians")},
    **{name: getattr(special, name) for name in ("erf", "erfc", "gamma")},
    **{name: partial(_whole, getattr(np, name)) for name in ("floor", "ceil", "trunc")},
    "atan2": np.arctan2,
    "lgamma": special.gammaln,
    "pow": np.float_power,
    "hypot": lambda *sides: reduce(np.hypot, sides[1:], abs(sides[0])),
    "dist": lambda p, q: reduce(np.hypot, [a - b for a, b in zip(p, q, strict=True)], 0.0),
    "ldexp": lambda x, i: x * 2.0**i,
    "modf": lambda x: (x - np.trunc(x), np.trunc(x)),
    "remainder": lambda x, y: x - y * np.rint(x / y),
    "fma": lambda x, y, z: x * y + z,
}
_OF_COMPLEX: dict[str, Function] = {
    "phase": np.angle,
    "polar": lambda z: (abs(z), np.angle(z)),
    "rect": lambda size, angle: size * np.exp(1j * angle),
}


def _either(original: Function, ours: Function, is_complex: bool = False) -> Function:
    def call(*args: Value) -> Value:
        given = [plain_if_known(arg) for arg in args]
        if not is_traced(given):
            return original(*given)
        return ours(*(arg + 0j if is_complex else arg for arg in given))

    return call


def _fsum(terms: Value) -> Value:
    if is_traced(terms) and not isinstance(terms, list | tuple):
        return np.sum(terms, axis=0)
    listed = list(terms)
    return sum(listed) if is_traced(listed) else math.fsum(listed)


for _name, _ours in {**_OF_BOTH, **_OF_REALS}.items():
    if hasattr(math, _name):
        FOR_TRACERS.add("math", _name, _either(getattr(math, _name), _ours))
for _name, _ours in {**_OF_BOTH, **_OF_COMPLEX}.items():
    FOR_TRACERS.add("cmath", _name, _either(getattr(cmath, _name), _ours, is_complex=_name != "rect"))
FOR_TRACERS.add("math", "fsum", _fsum)
