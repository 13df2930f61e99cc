"""NumPy and SciPy functions that are short formulas in the operations of the table."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from ..ad import differenced, special_functions
from ..ad import operations as op
from ..ad.graph import NAN, ONE, ZERO, Node, apply, make, where
from ..ad.operations import PI
from ..ad.pairs import Pair

# Beyond |x + i gamma|^2 = 200 sigma^2, the 14th term of a Voigt profile's wing is below the rounding error.
_WINGS_BEGIN = 200
_WING_TERMS = 14


def sinc(x: Node) -> Node:
    return special_functions.sin_over(PI * x)  # type: ignore[no-any-return]


def voigt_profile(x: Node, sigma: Node, gamma: Node) -> Node:
    """Re w(z) / (sigma sqrt(2 pi)), z = (x + i gamma) / (sigma sqrt 2).

    For large z the derivatives of that form cancel, so there it is the Lorentzian's expansion in sigma,
    Re (i / pi) Sum (2k - 1)!! sigma^2k / (x + i gamma)^(2k + 1), which also holds at sigma = 0.
    """
    scale = 1 / (sigma * op.sqrt(2))
    near = op.wofz_real(x * scale, gamma * scale) * scale / op.sqrt(PI)
    norm = x * x + gamma * gamma
    inverse = Pair(x / norm, -gamma / norm)
    a, b = inverse * sigma
    squared_ratio = Pair(a * a - b * b, 2 * a * b)
    series = Pair(ONE, ZERO)
    for k in range(_WING_TERMS, 0, -1):
        series = series * squared_ratio * (2 * k - 1) + 1
    far = -(series * inverse).imag / PI
    has_wings = op.logical_and(op.seam(0, gamma), op.seam(0, sigma))
    is_far = op.logical_or(
        op.logical_and(op.seam(_WINGS_BEGIN / op.MARGIN * sigma * sigma, norm), has_wings), op.equal(sigma, 0)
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
    special.xlog1py: lambda a, b: op.mulz(a, op.log1p(b)),
    special.betaln: _betaln,
    special.round: partial(apply, "rint"),
    np.ldexp: lambda a, b: a * apply("exp2", b),
}


@dataclass(frozen=True)
class DifferencedFunction:
    """An elementwise function from outside `scipy.special` that has no rule. It is an operation like the user's own."""

    function: Callable[..., ArrayLike]

    def __repr__(self) -> str:
        return self.function.__name__

    def value(self, *args: ArrayLike) -> ArrayLike:
        return self.function(*args)

    def node(self, *args: Node) -> Node:
        return make("custom", args, self)

    def partials(self, _: Node, *args: Node) -> list[Node]:
        def in_argument(position: int) -> Node:
            before, after = args[:position], args[position + 1 :]
            return differenced.on_unknown_scale(lambda x: self.node(*before, x, *after), args[position])

        return [in_argument(position) for position in range(len(args))]


def formula_for(ufunc: np.ufunc) -> Callable[..., Node] | None:
    """How to build the node of a ufunc from reals to one real. None for any other."""
    if ufunc in _FORMULAS:
        return _FORMULAS[ufunc]
    if ufunc in op.BY_UFUNC:
        return partial(apply, op.BY_UFUNC[ufunc])
    if ufunc.signature or "d" * ufunc.nin + "->d" not in ufunc.types:
        return None
    if getattr(special, ufunc.__name__, None) is ufunc:
        return partial(special_functions.call, ufunc.__name__)
    return DifferencedFunction(ufunc).node
