"""Complex functions in terms of real operations, so that tapes and kernels stay real.

The sign of a zero imaginary part picks the side of a cut. So arithmetic takes NumPy's own steps: a real operand gets
the imaginary part +0, and is multiplied out like any other.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from ..ad import operations as op
from ..ad.features import steering
from ..ad.graph import ONE, ZERO, Node, apply, postorder, where
from .composites import is_nan
from .dtypes import add, subtract

_LARGEST_MULTIPLIED_POWER = 99  # as in NumPy


class Complex(NamedTuple):
    real: Node
    imag: Node


_UNIT = Complex(ONE, ZERO)


def _multiply(z: Complex, w: Complex) -> Complex:
    return Complex(subtract(z.real * w.real, z.imag * w.imag), add(z.real * w.imag, z.imag * w.real))


def _inverse(w: Complex) -> tuple[Complex, Node]:
    """u and s with 1 / w = u s, such that nothing overflows: u is the conjugate of w over its larger part (Smith)."""
    larger = where(op.seam(op.absolute(w.real), op.absolute(w.imag)), w.imag, w.real)
    shrink = steering(1 / larger)  # u s is the same whatever this is, so it needs no derivative
    real, imag = w.real * shrink, w.imag * shrink
    return Complex(real, -imag), 1 / (w.real * real + w.imag * imag)


def _scaled(z: Complex, factor: Node) -> Complex:
    return Complex(z.real * factor, z.imag * factor)


def _divide(z: Complex, w: Complex) -> Complex:
    if w.imag is ZERO:
        product = _multiply(z, Complex(ONE, -op.copysign(0, w.real)))
        return Complex(product.real / w.real, product.imag / w.real)
    direction, scale = _inverse(w)
    return _scaled(_multiply(z, direction), scale)


def _is_zero(node: Node) -> bool:
    """Whether it is +0 or -0 wherever it is finite, as the real part of `1j * x` is."""
    zeros = set()
    arithmetic = ("add", "sub", "neg", "mul", "div", "copysign")
    for each in postorder([node], lambda each: each.args if each.op in arithmetic else ()):
        are_zero = [arg in zeros for arg in each.args]
        if each.op in ("add", "sub", "neg"):
            is_zero = all(are_zero)
        elif each.op in ("div", "copysign"):
            is_zero = are_zero[0]
        elif each.op == "mul":
            is_zero = any(are_zero)
        else:
            is_zero = each.op == "const" and each.attr == 0
        if is_zero:
            zeros.add(each)
    return node in zeros


def _exp(z: Complex) -> Complex:
    return _scaled(Complex(op.cos(z.imag), op.sin(z.imag)), ONE if _is_zero(z.real) else op.exp(z.real))


def _expm1(z: Complex) -> Complex:
    real = op.expm1(z.real) * op.cos(z.imag) - 2 * op.sin(z.imag / 2) ** 2
    return Complex(real, op.exp(z.real) * op.sin(z.imag))


def _absolute(z: Complex) -> Node:
    return op.hypot(z.real, z.imag)


def _log(z: Complex) -> Complex:
    return Complex(op.log(_absolute(z)), op.arctan2(z.imag, z.real))


def _choose(condition: Node, z: Complex, w: Complex) -> Complex:
    return Complex(where(condition, z.real, w.real), where(condition, z.imag, w.imag))


def _sqrt(z: Complex) -> Complex:
    """The larger part comes without cancellation, and the other from their product, which is half of z.imag."""
    larger = op.sqrt((_absolute(z) + op.absolute(z.real)) / 2)
    smaller = where(op.equal(larger, 0), z.imag, z.imag / (2 * larger))
    on_the_left = _scaled(Complex(smaller, larger), op.copysign(1, z.imag))
    return _choose(op.less_equal(0, z.real), Complex(larger, smaller), on_the_left)


def _whole_power(z: Complex, exponent: int) -> Complex:
    if exponent == -1:
        return _scaled(*_inverse(z))
    if exponent < 0:
        return _divide(_UNIT, _whole_power(z, -exponent))
    if exponent in (1, 2, 3):
        return functools.reduce(_multiply, [z] * exponent)
    product = _UNIT
    for bit in reversed(f"{exponent:b}"):
        if bit == "1":
            product = _multiply(product, z)
        z = _multiply(z, z)
    return product


def _equal(z: Complex, w: Complex) -> Node:
    return op.logical_and(op.equal(z.real, w.real), op.equal(z.imag, w.imag))


def _vanishes(z: Complex) -> Node:
    return _equal(z, Complex(ZERO, ZERO))


def _power(z: Complex, w: Complex) -> Complex:
    if w.real.op == "const" and w.imag is ZERO:
        exponent = w.real.attr
        if exponent == 0.5:
            return _sqrt(z)
        if exponent.is_integer() and abs(exponent) <= _LARGEST_MULTIPLIED_POWER:
            return _whole_power(z, int(exponent))
    return _choose(_vanishes(z), Complex(_vanishes(w), ZERO), _exp(_multiply(_log(z), w)))


def _sinh(z: Complex) -> Complex:
    return Complex(op.sinh(z.real) * op.cos(z.imag), op.cosh(z.real) * op.sin(z.imag))


def _cosh(z: Complex) -> Complex:
    return Complex(op.cosh(z.real) * op.cos(z.imag), op.sinh(z.real) * op.sin(z.imag))


def _tanh(z: Complex) -> Complex:
    """(tanh a + i tan b) / (1 + i tanh a tan b), multiplied out."""
    tanh, tan = apply("tanh", z.real), apply("tan", z.imag)
    squared_sech = 4 * op.expit(2 * z.real) * op.expit(-2 * z.real)
    return _scaled(Complex(tanh * (1 + tan * tan), tan * squared_sech), 1 / (1 + (tanh * tan) ** 2))


# The inverse functions are in terms of sqrt(1 - z) and sqrt(1 + z), whose cuts together are theirs (Kahan).
def _roots(z: Complex) -> tuple[Complex, Complex]:
    return _sqrt(Complex(1 - z.real, -z.imag)), _sqrt(Complex(1 + z.real, z.imag))


def _arcsin(z: Complex) -> Complex:
    u, v = _roots(z)
    real = op.arctan2(z.real, u.real * v.real - u.imag * v.imag)
    return Complex(real, apply("arcsinh", u.real * v.imag - u.imag * v.real))


def _arccos(z: Complex) -> Complex:
    u, v = _roots(z)
    return Complex(2 * op.arctan2(u.real, v.real), apply("arcsinh", v.real * u.imag - v.imag * u.real))


def _arccosh(z: Complex) -> Complex:
    u, v = _sqrt(Complex(z.real - 1, z.imag)), _sqrt(Complex(z.real + 1, z.imag))
    return Complex(apply("arcsinh", u.real * v.real + u.imag * v.imag), 2 * op.arctan2(u.imag, v.real))


def _arctanh(z: Complex) -> Complex:
    a, b = z
    return Complex(op.log1p(4 * a / ((1 - a) ** 2 + b * b)) / 4, op.arctan2(2 * b, (1 - a) * (1 + a) - b * b) / 2)


def _times_i(z: Complex) -> Complex:
    return Complex(-z.imag, z.real)


def _rotated(function: Callable[[Complex], Complex]) -> Callable[[Complex], Complex]:
    """-i f(i z): tan from tanh, and arcsinh from arcsin."""

    def rotated(z: Complex) -> Complex:
        real, imag = function(_times_i(z))
        return Complex(imag, -real)

    return rotated


def _is_finite(node: Node) -> Node:
    return op.seam(op.absolute(node), np.inf)


COMPLEX_VALUED: dict[np.ufunc, Callable[..., Complex]] = {
    np.add: lambda z, w: Complex(add(z.real, w.real), add(z.imag, w.imag)),
    np.subtract: lambda z, w: Complex(subtract(z.real, w.real), subtract(z.imag, w.imag)),
    np.multiply: _multiply,
    np.divide: _divide,
    np.reciprocal: lambda z: _whole_power(z, -1),
    np.square: lambda z: _multiply(z, z),
    np.power: _power,
    np.float_power: _power,
    np.sqrt: _sqrt,
    np.negative: lambda z: Complex(-z.real, -z.imag),
    np.positive: lambda z: z,
    np.conjugate: lambda z: Complex(z.real, -z.imag),
    np.rint: lambda z: Complex(apply("rint", z.real), apply("rint", z.imag)),
    np.sign: lambda z: _choose(_vanishes(z), Complex(ZERO, ZERO), _scaled(z, 1 / _absolute(z))),
    np.exp: _exp,
    np.exp2: lambda z: _exp(_scaled(z, op.log(2))),
    np.expm1: _expm1,
    np.log: _log,
    np.log2: lambda z: _scaled(_log(z), 1 / op.log(2)),
    np.log10: lambda z: _scaled(_log(z), 1 / op.log(10)),
    np.log1p: lambda z: _log(Complex(z.real + 1, z.imag)),
    np.sinh: _sinh,
    np.cosh: _cosh,
    np.tanh: _tanh,
    np.sin: lambda z: Complex(op.sin(z.real) * op.cosh(z.imag), op.cos(z.real) * op.sinh(z.imag)),
    np.cos: lambda z: Complex(op.cos(z.real) * op.cosh(z.imag), -op.sin(z.real) * op.sinh(z.imag)),
    np.tan: _rotated(_tanh),
    np.arcsin: _arcsin,
    np.arccos: _arccos,
    np.arctan: _rotated(_arctanh),
    np.arcsinh: _rotated(_arcsin),
    np.arccosh: _arccosh,
    np.arctanh: _arctanh,
    special.wofz: lambda z: Complex(op.wofz_real(*z), op.wofz_imag(*z)),
}
REAL_VALUED: dict[np.ufunc, Callable[..., Node]] = {
    np.absolute: _absolute,
    np.equal: _equal,
    np.not_equal: lambda z, w: op.logical_not(_equal(z, w)),
    np.isnan: lambda z: op.logical_or(is_nan(z.real), is_nan(z.imag)),
    np.isfinite: lambda z: op.logical_and(_is_finite(z.real), _is_finite(z.imag)),
}
