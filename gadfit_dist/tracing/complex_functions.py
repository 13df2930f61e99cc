"""Complex functions in terms of real ones, so that tapes and kernels stay real.

The sign of a zero imaginary part picks the side of a cut. So arithmetic takes NumPy's own steps: a real operand gets
the imaginary part +0, and is multiplied out like any other.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from ..ad import operations as op
from ..ad.graph import ONE, Node, apply, postorder, where
from .branches import outermost_scope
from .dtypes import COMPLEX
from .tracer import COMPLEX_RULES, FUNCTION_RULES, Tracer, as_tracer, choose, complex_from, elementwise, from_parts

_LARGEST_MULTIPLIED_POWER = 99  # as in NumPy


def parts(z: object) -> tuple[Any, Any]:
    """The real and the imaginary part, as tracers that are no views."""
    tracer = as_tracer(z)
    if tracer.dtype is not COMPLEX:
        return tracer.astype(float, copy=False), as_tracer(0.0)
    real, imag = (from_parts([part], np.dtype(float)) for part in tracer.parts)
    return real, imag


def _add(z: Tracer, w: Tracer) -> Tracer:
    (a, b), (c, d) = parts(z), parts(w)
    return complex_from(a + c, b + d)


def _subtract(z: Tracer, w: Tracer) -> Tracer:
    (a, b), (c, d) = parts(z), parts(w)
    return complex_from(a - c, b - d)


def _multiply(z: Tracer, w: Tracer) -> Tracer:
    (a, b), (c, d) = parts(z), parts(w)
    return complex_from(a * c - b * d, a * d + b * c)


def _scaled_divisor(w: Tracer) -> tuple[Any, Any, Any]:
    """p, q and s with 1 / w = (p - i q) s, such that nothing overflows: p + i q is w over its larger part (Smith)."""

    def inverse_of_larger(c: Node, d: Node) -> Node:
        return apply(
            "stop", 1 / where(op.seam(op.absolute(c), op.absolute(d)), d, c)
        )  # the quotient is the same for any

    c, d = parts(w)
    inverse = elementwise(inverse_of_larger, c, d)
    p, q = c * inverse, d * inverse
    return p, q, 1 / (c * p + d * q)


def _divide(z: Tracer, w: Tracer) -> Tracer:
    a, b = parts(z)
    if w.dtype is not COMPLEX:
        zero = np.copysign(0.0, w * 1.0)
        return complex_from((a + b * zero) / w, (b - a * zero) / w)
    p, q, scale = _scaled_divisor(w)
    return complex_from((a * p + b * q) * scale, (b * p - a * q) * scale)


def _reciprocal(z: Tracer) -> Tracer:
    p, q, scale = _scaled_divisor(z)
    return complex_from(p * scale, -q * scale)


def _is_zero(node: Node) -> bool:
    """Whether it is +0 or -0 wherever it is finite, as the real part of `1j * x` is."""
    zeros = set()
    for each in postorder([node], lambda each: each.args if each.op in ("add", "sub", "mul", "div", "neg") else ()):
        are_zero = [arg in zeros for arg in each.args]
        if each.op in ("add", "sub", "neg"):
            is_zero = all(are_zero)
        elif each.op in ("div", "copysign"):
            is_zero = are_zero[0] or (each.args[0].op == "const" and each.args[0].attr == 0)
        else:
            is_zero = (each.op == "mul" and any(are_zero)) or (each.op == "const" and each.attr == 0)
        if is_zero:
            zeros.add(each)
    return node in zeros


def _exp(z: Tracer) -> Tracer:
    a, b = parts(z)
    size = elementwise(lambda node: ONE if _is_zero(node) else op.exp(node), a)
    return complex_from(size * np.cos(b), size * np.sin(b))


def _expm1(z: Tracer) -> Tracer:
    a, b = parts(z)
    return complex_from(np.expm1(a) * np.cos(b) - 2 * np.sin(b / 2) ** 2, np.exp(a) * np.sin(b))


def _log(z: object, base: float | None = None) -> Tracer:
    a, b = parts(z)
    scale = 1 if base is None else np.log(as_tracer(base))
    return complex_from(np.log(np.hypot(a, b)) / scale, np.arctan2(b, a) / scale)


def _root(a: Any, b: Any) -> tuple[Any, Any]:
    """The parts of sqrt(a + i b). The larger comes without cancellation, and the other from their product, b / 2."""
    larger = np.sqrt((np.hypot(a, b) + abs(a)) / 2)
    smaller = choose(larger == 0, b, b / (2 * larger))
    sign = np.copysign(1, b)
    return choose(a >= 0, larger, sign * smaller), choose(a >= 0, smaller, sign * larger)


def _whole_power(z: Tracer, exponent: int) -> Any:
    if exponent < 0:
        return _reciprocal(z) if exponent == -1 else 1 / _whole_power(z, -exponent)
    if exponent in (1, 2, 3):
        return functools.reduce(_multiply, [z] * exponent).copy()
    product = np.ones_like(z)
    for bit in reversed(f"{exponent:b}"):
        if bit == "1":
            product = product * z
        z = z * z
    return product


def _power(z: Tracer, w: Tracer) -> Any:
    z = z.astype(COMPLEX)
    known = None if w.ndim else w.known()
    if known is not None and known.imag == 0:
        exponent = float(known.real)
        if exponent == 0.5:
            return np.sqrt(z)
        if exponent.is_integer() and abs(exponent) <= _LARGEST_MULTIPLIED_POWER:
            return _whole_power(z, int(exponent))
    return choose(z == 0, w == 0, _exp(_log(z) * w))


def _tanh(a: Any, b: Any) -> tuple[Any, Any]:
    """(tanh a + i tan b) / (1 + i tanh a tan b), multiplied out."""
    real, imag = np.tanh(a), np.tan(b)
    denominator = 1 + (real * imag) ** 2
    squared_sech = 4 * special.expit(2 * a) * special.expit(-2 * a)
    return real * (1 + imag * imag) / denominator, imag * squared_sech / denominator


# The inverse functions are in terms of sqrt(1 - z) and sqrt(1 + z), whose cuts together are theirs (Kahan).
def _arcsin(a: Any, b: Any) -> tuple[Any, Any]:
    (p, q), (r, s) = _root(1 - a, -b), _root(1 + a, b)
    return np.arctan2(a, p * r - q * s), np.arcsinh(p * s - q * r)


def _arccos(a: Any, b: Any) -> tuple[Any, Any]:
    (p, q), (r, s) = _root(1 - a, -b), _root(1 + a, b)
    return 2 * np.arctan2(p, r), np.arcsinh(r * q - s * p)


def _arccosh(a: Any, b: Any) -> tuple[Any, Any]:
    (p, q), (r, s) = _root(a - 1, b), _root(a + 1, b)
    return np.arcsinh(p * r + q * s), 2 * np.arctan2(q, r)


def _arctanh(a: Any, b: Any) -> tuple[Any, Any]:
    return np.log1p(4 * a / ((1 - a) ** 2 + b * b)) / 4, np.arctan2(2 * b, (1 - a) * (1 + a) - b * b) / 2


Pair = Callable[[Any, Any], tuple[Any, Any]]


def _rotated(function: Pair) -> Pair:
    """-i f(i z): tan from tanh, and arcsinh from arcsin."""

    def rotated(a: Any, b: Any) -> tuple[Any, Any]:
        real, imag = function(-b, a)
        return imag, -real

    return rotated


def _of_parts(function: Pair) -> Callable[[Tracer], Tracer]:
    return lambda z: complex_from(*function(*parts(z)))


def _equal(z: Tracer, w: Tracer) -> Any:
    (a, b), (c, d) = parts(z), parts(w)
    return (a == c) & (b == d)


_OF_PARTS: dict[np.ufunc, Pair] = {
    np.negative: lambda a, b: (-a, -b),
    np.positive: lambda a, b: (a, b),
    np.conjugate: lambda a, b: (a, -b),
    np.rint: lambda a, b: (np.rint(a), np.rint(b)),
    np.sqrt: _root,
    np.log1p: lambda a, b: (np.log(np.hypot(a + 1, b)), np.arctan2(b, a + 1)),
    np.sin: lambda a, b: (np.sin(a) * np.cosh(b), np.cos(a) * np.sinh(b)),
    np.cos: lambda a, b: (np.cos(a) * np.cosh(b), -np.sin(a) * np.sinh(b)),
    np.sinh: lambda a, b: (np.sinh(a) * np.cos(b), np.cosh(a) * np.sin(b)),
    np.cosh: lambda a, b: (np.cosh(a) * np.cos(b), np.sinh(a) * np.sin(b)),
    np.tanh: _tanh,
    np.tan: _rotated(_tanh),
    np.arcsin: _arcsin,
    np.arcsinh: _rotated(_arcsin),
    np.arccos: _arccos,
    np.arccosh: _arccosh,
    np.arctanh: _arctanh,
    np.arctan: _rotated(_arctanh),
    special.wofz: lambda a, b: (elementwise(op.wofz_real, a, b), elementwise(op.wofz_imag, a, b)),
}
COMPLEX_RULES.update({ufunc: _of_parts(function) for ufunc, function in _OF_PARTS.items()})
COMPLEX_RULES.update(
    {
        np.add: _add,
        np.subtract: _subtract,
        np.multiply: _multiply,
        np.divide: _divide,
        np.reciprocal: _reciprocal,
        np.square: lambda z: _multiply(z, z),
        np.power: _power,
        np.float_power: _power,
        np.absolute: lambda z: np.hypot(*parts(z)),
        np.sign: lambda z: choose(z == 0, 0.0, complex_from(*(part / abs(z) for part in parts(z)))),
        np.exp: _exp,
        np.exp2: lambda z: _exp(complex_from(*(part * np.log(as_tracer(2.0)) for part in parts(z)))),
        np.expm1: _expm1,
        np.log: _log,
        np.log2: lambda z: _log(z, 2.0),
        np.log10: lambda z: _log(z, 10.0),
        np.equal: _equal,
        np.not_equal: lambda z, w: ~_equal(z, w),
        np.isnan: lambda z: np.logical_or(*map(np.isnan, parts(z))),
        np.isinf: lambda z: np.logical_or(*map(np.isinf, parts(z))),
        np.isfinite: lambda z: np.logical_and(*map(np.isfinite, parts(z))),
    }
)


def _always_complex(function: Callable[..., Any]) -> Callable[..., Any]:
    """`np.emath` turns complex only if some element needs it. A tape serves all values, so it always does."""

    def rule(first: object, *rest: object) -> Any:
        if scope := outermost_scope():
            scope.may_be_real = True
        return function(as_tracer(first).astype(COMPLEX), *rest)

    return rule


def _angle(z: Tracer, deg: bool = False) -> Any:
    a, b = parts(z)
    return np.arctan2(b, a) * (180 / np.pi if deg else 1)


FUNCTION_RULES.update(
    {
        getattr(np.emath, name): _always_complex(getattr(np, name))
        for name in ("sqrt", "log", "log2", "log10", "power", "arcsin", "arccos", "arctanh")
    }
)
FUNCTION_RULES.update(
    {
        np.emath.logn: _always_complex(lambda n, x: _log(x) / _log(n)),
        np.real: lambda val: val.real,
        np.imag: lambda val: val.imag,
        np.angle: _angle,
        np.isreal: lambda x: x.imag == 0,
        np.iscomplex: lambda x: x.imag != 0,
        np.iscomplexobj: lambda x: x.dtype is COMPLEX,
        np.isrealobj: lambda x: x.dtype is not COMPLEX,
    }
)
