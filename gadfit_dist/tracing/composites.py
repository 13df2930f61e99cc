"""NumPy and SciPy functions that are short formulas in the operations of the table."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import special

from ..ad import operations as op
from ..ad.graph import NAN, ONE, ZERO, Node, apply, where
from ..ad.operations import PI


def sinc(x: Node) -> Node:
    angle = PI * x
    series = [op.ratio((-1) ** k, math.factorial(2 * k + 1)) for k in range(9)]
    return where(op.seam(op.absolute(angle), 0.25 * op.MARGIN), op.horner(angle * angle, series), op.sin(angle) / angle)


def voigt_profile(x: Node, sigma: Node, gamma: Node) -> Node:
    """Re w(z) / (sigma sqrt(2 pi)), z = (x + i gamma) / (sigma sqrt 2).

    For large z the derivatives of that form cancel, so there it is the Lorentzian's expansion in sigma,
    Re (i / pi) Sum (2k - 1)!! sigma^2k / (x + i gamma)^(2k + 1), which also holds at sigma = 0.
    """
    scale = 1 / (sigma * op.sqrt(2))
    near = op.wofz_real(x * scale, gamma * scale) * scale / op.sqrt(PI)
    norm = x * x + gamma * gamma
    inverse_real, inverse_imag = x / norm, -gamma / norm
    a, b = sigma * inverse_real, sigma * inverse_imag
    ratio_real, ratio_imag = a * a - b * b, 2 * a * b
    real, imag = ONE, ZERO
    for k in range(14, 0, -1):
        real, imag = (
            1 + (2 * k - 1) * (real * ratio_real - imag * ratio_imag),
            (2 * k - 1) * (real * ratio_imag + imag * ratio_real),
        )
    far = -(real * inverse_imag + imag * inverse_real) / PI
    has_wings = op.logical_and(op.seam(0, gamma), op.seam(0, sigma))
    is_far = op.logical_or(
        op.logical_and(op.seam(200 / op.MARGIN * sigma * sigma, norm), has_wings), op.equal(sigma, 0)
    )
    return where(is_far, far, near)


def interp(x: Node, knots: Sequence[Node], values: Sequence[Node], left: Node | None, right: Node | None) -> Node:
    """`numpy.interp`, as a weighted mean of two neighbours, so that a point touches two of the values."""
    inside = values[0]
    if len(knots) > 1:
        index = op.search(x, *knots[1:-1]) if len(knots) > 2 else ZERO
        start, end = op.lookup(index, *knots), op.lookup(index + 1, *knots)
        weight = (op.minimum(op.maximum(x, knots[0]), knots[-1]) - start) / (end - start)
        weight = where(op.equal(start, end), op.logical_not(op.seam(x, end)), weight)
        inside = op.lookup(index, *values) * (1 - weight) + op.lookup(index + 1, *values) * weight
    if left is not None:
        inside = where(op.less(x, knots[0]), left, inside)
    return inside if right is None else where(op.less(knots[-1], x), right, inside)


def is_nan(x: Node) -> Node:
    return op.not_equal(x, x)


def _heaviside(x: Node, at_zero: Node) -> Node:
    return where(is_nan(x), NAN, where(op.equal(x, 0), at_zero, op.less(0, x)))


def truth(x: Node) -> Node:
    return x if x.op in op.TRUTH_VALUED else op.not_equal(x, 0)


def _exclusive_or(a: Node, b: Node) -> Node:
    return op.not_equal(truth(a), truth(b))


def _betaln(a: Node, b: Node) -> Node:
    return op.gammaln(a) + op.gammaln(b) - op.gammaln(a + b)


_FORMULAS: dict[np.ufunc, Callable[..., Node]] = {
    np.positive: lambda a: a,
    np.conjugate: lambda a: a,
    np.fabs: op.absolute,
    np.square: lambda a: a * a,
    np.reciprocal: lambda a: 1 / a,
    np.float_power: lambda a, b: a**b,
    np.greater: lambda a, b: op.less(b, a),
    np.greater_equal: lambda a, b: op.less_equal(b, a),
    np.bitwise_and: op.logical_and,
    np.bitwise_or: op.logical_or,
    np.bitwise_xor: _exclusive_or,
    np.logical_xor: _exclusive_or,
    np.invert: op.logical_not,
    np.isnan: is_nan,
    np.isinf: lambda a: op.equal(op.absolute(a), math.inf),
    np.isfinite: lambda a: op.seam(op.absolute(a), math.inf),
    np.fmin: lambda a, b: where(is_nan(a), b, where(is_nan(b), a, op.minimum(a, b))),
    np.fmax: lambda a, b: where(is_nan(a), b, where(is_nan(b), a, op.maximum(a, b))),
    np.heaviside: _heaviside,
    np.deg2rad: lambda a: a * (PI / 180),
    np.radians: lambda a: a * (PI / 180),
    np.rad2deg: lambda a: a * (180 / PI),
    np.degrees: lambda a: a * (180 / PI),
    np.logaddexp2: lambda a, b: op.logaddexp(a * op.log(2), b * op.log(2)) / op.log(2),
    special.voigt_profile: voigt_profile,
    special.ndtr: lambda a: 0.5 * op.erfc(-a / op.sqrt(2)),
    special.exp10: lambda a: apply("pow", 10, a),
    special.exp2: partial(apply, "exp2"),
    special.cbrt: partial(apply, "cbrt"),
    special.expm1: op.expm1,
    special.log1p: op.log1p,
    special.xlogy: lambda a, b: op.mulz(a, op.log(b)),
    special.betaln: _betaln,
}


def formula_for(ufunc: np.ufunc) -> Callable[..., Node] | None:
    """How to build the node of a ufunc, if it is one that we know."""
    if ufunc in _FORMULAS:
        return _FORMULAS[ufunc]
    return partial(apply, op.BY_UFUNC[ufunc]) if ufunc in op.BY_UFUNC else None
