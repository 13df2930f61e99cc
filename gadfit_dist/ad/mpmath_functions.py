"""The operations of the table in mpmath."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import Any

from ..errors import InputError
from .library_calls import LibraryCall
from .operations import OPERATIONS

Context = Any  # mpmath's `mp`
Number = Any  # one of its numbers
Function = Callable[..., Number]

_SAME_NAMES = (
    *("sqrt", "exp", "expm1", "log", "log10", "log1p", "sin", "cos", "tan", "sinh", "cosh", "tanh", "hypot"),
    *("floor", "ceil", "sign", "erf", "erfc", "erfi", "erfinv", "gamma", "loggamma", "rgamma", "digamma", "beta"),
    *("zeta", "ellipk", "ellipe", "hyp0f1", "hyp1f1", "hyp2f1", "hyperu", "hankel1", "hankel2"),
)
_OTHER_NAMES = {
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2")},
    **{f"{kind}v": f"bessel{kind}" for kind in "jyik"},
    **{"rint": "nint", "mod": "fmod", "expit": "sigmoid", "psi": "digamma", "riemann_zeta": "zeta"},
    **{"exp1": "e1", "expi": "ei", "expn": "expint", "yn": "bessely", "kn": "besselk", "eval_legendre": "legendre"},
}


def _elementary(mp: Context) -> dict[str, Function]:
    def trunc(a: Number) -> Number:
        return mp.sign(a) * mp.floor(abs(a))

    return {
        "pi": lambda: +mp.pi,
        "div": lambda a, b: a / b if b else a * mp.inf,
        "pow": lambda a, b: mp.inf if a == 0 and b < 0 else a**b,
        "min": lambda a, b: a if a <= b or mp.isnan(a) else b,
        "max": lambda a, b: a if a >= b or mp.isnan(a) else b,
        "trunc": trunc,
        "copysign": lambda a, b: -abs(a) if b < 0 else abs(a),
        "floordiv": lambda a, b: mp.floor(a / b),
        "fmod": lambda a, b: a - b * trunc(a / b),
        "cbrt": lambda a: mp.sign(a) * mp.cbrt(abs(a)),
        "exp2": lambda a: 2**a,
        "log2": lambda a: mp.log(a, 2),
        "logaddexp": lambda a, b: max(a, b) + mp.log1p(mp.exp(-abs(a - b))),
        "logit": lambda a: mp.log(a / (1 - a)),
    }


def _special(mp: Context) -> dict[str, Function]:
    def ndtr(z: Number) -> Number:
        return mp.erfc(-z / mp.sqrt(2)) / 2

    functions: dict[str, Function] = {
        "erfcx": lambda z: mp.exp(z * z) * mp.erfc(z),
        "dawsn": lambda z: mp.sqrt(mp.pi) / 2 * mp.exp(-z * z) * mp.erfi(z),
        "wofz": lambda z: mp.exp(-z * z) * mp.erfc(-1j * z),
        "ndtr": ndtr,
        "log_ndtr": lambda z: mp.log(ndtr(z)),
        "gammaln": lambda a: mp.loggamma(a).real,
        "betaln": lambda a, b: mp.log(abs(mp.beta(a, b))),
        "spence": lambda z: mp.polylog(2, 1 - z) if z.imag or z < 0 else mp.polylog(2, 1 - z).real,
        "gammainc": lambda a, x: mp.gammainc(a, 0, x, regularized=True),
        "gammaincc": lambda a, x: mp.gammainc(a, x, regularized=True),
        "betainc": lambda a, b, x: mp.betainc(a, b, 0, x, regularized=True),
        "lambertw": lambda branch, z: mp.lambertw(z, int(branch)),
        "sici": lambda z: (mp.si(z), mp.ci(z)),
        "airy": lambda z: (mp.airyai(z), mp.airyai(z, 1), mp.airybi(z), mp.airybi(z, 1)),
        "ive": lambda order, z: mp.besseli(order, z) * mp.exp(-abs(z.real)),
        "kve": lambda order, z: mp.besselk(order, z) * mp.exp(z),
    }
    for order in (0, 1):
        functions.update({f"{kind}{order}": partial(getattr(mp, f"bessel{kind}"), order) for kind in "jyik"})
        functions.update({f"{kind}{order}e": partial(functions[f"{kind}ve"], order) for kind in "ik"})
    return functions


def _part(mp: Context, function: Function, call: LibraryCall, index: int, *reals: Number) -> Number:
    given = iter(reals)
    results = function(*(mp.mpc(next(given), next(given)) if kind == "D" else next(given) for kind in call.inputs))
    found = []
    for kind, result in zip(call.outputs, results if len(call.outputs) > 1 else [results], strict=True):
        found += [result.real, result.imag] if kind == "D" else [result]
    return found[index]


@cache
def mpmath_function(mp: Context, op: str) -> Function:
    """Of real numbers. Outside the operation's domain, its result is complex."""
    functions = {name: getattr(mp, name) for name in _SAME_NAMES}
    functions |= {name: getattr(mp, theirs) for name, theirs in _OTHER_NAMES.items()}
    functions |= _elementary(mp) | _special(mp)
    call = OPERATIONS[op].library_call
    name = call.name if call else op
    if name not in functions:
        raise InputError(f"{name} is known in double precision only.")
    return partial(_part, mp, functions[name], call, call.siblings.index(op)) if call else functions[name]
