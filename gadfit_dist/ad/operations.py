"""The table of operations. Each states its value once, and its derivative once, in terms of other operations."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from . import differenced
from .graph import MINUS_ONE, ONE, ZERO, Node, apply, constant, make, where
from .library_calls import LibraryCall

Partials = Callable[..., Sequence[Node]]
Value = Any  # a number or an array, of any number type


@dataclass(frozen=True)
class Operation:
    """`partials(result, *arguments)` gives one derivative per argument; None means constant between jumps."""

    name: str
    value: Callable[..., Value]
    partials: Partials | None
    library_call: LibraryCall | None = None  # how a kernel computes it, unless `value` is a ufunc of doubles


OPERATIONS: dict[str, Operation] = {}
BY_UFUNC: dict[np.ufunc, str] = {}

Builder = Callable[..., Node]


def define(
    name: str, value: Callable[..., Value], partials: Partials | None = None, call: LibraryCall | None = None
) -> Builder:
    OPERATIONS[name] = Operation(name, value, partials, call)
    if isinstance(value, np.ufunc):
        BY_UFUNC.setdefault(value, name)
    return lambda *args: apply(name, *args)


def operation_of(node: Node) -> Any:
    """Its entry in the table, or the user's own operation, which has the same attributes."""
    return node.attr if node.op == "custom" else OPERATIONS[node.op]


def horner(x: Node, coefficients: Sequence[Node | float]) -> Node:
    """The polynomial with these coefficients, lowest power first."""
    total = ZERO + coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def ratio(numerator: float, denominator: float) -> Node:
    """A fraction that is rounded only when evaluated, in the precision then in use."""
    return constant(numerator) / denominator


def _strong_zero_product(a: Value, b: Value) -> Value:
    return np.where((a == 0) | (b == 0), 0.0, a * b)


def _lookup(index: Value, *entries: Value) -> Value:
    position = np.clip(np.nan_to_num(np.asarray(index, dtype=float)), 0, len(entries) - 1).astype(np.intp)
    if all(np.ndim(entry) == 0 for entry in entries):
        return np.array(entries)[position]
    position, *columns = np.broadcast_arrays(position, *entries)
    return np.take_along_axis(np.array(columns), position[None], axis=0)[0]


def _search(x: Value, *knots: Value) -> Value:
    if all(np.ndim(knot) == 0 for knot in knots):
        return np.where(x == x, np.searchsorted(np.array(knots), x, side="right"), 0)  # no knot is <= NaN
    return sum(np.asarray(knot <= x, dtype=float) for knot in knots)


def _power_partials(y: Node, a: Node, b: Node) -> tuple[Node, Node]:
    return mulz(b, a ** (b - 1)), mulz(y, log(a))


def _choice_partials(first_wins: Node) -> tuple[Node, Node]:
    return first_wins, logical_not(first_wins)


def bessel_ratio(order_one: Node, x: Node, sign: float, scale: Node = ONE) -> Node:
    """J1(x) / x or I1(x) / x, with the scale that `order_one` has. The series serves where that is 0 / 0."""
    series = [ratio(sign**k, 2 * math.factorial(k) * math.factorial(k + 1)) for k in range(10)]
    return where(seam(absolute(x), 0.25 * MARGIN), scale * horner(0.25 * x * x, series), order_one / x)


def _erfcx_partial(y: Node, x: Node) -> Node:
    """2 x erfcx(x) - 2 / sqrt(pi) cancels for large x, where the asymptotic series takes over."""
    u = 0.5 / (x * x)
    series = [(-1.0) ** (k + 1) * math.prod(range(2 * k + 1, 0, -2)) for k in range(10)]
    return where(seam(x, 20 / MARGIN), 2 * x * y - TWO_OVER_ROOT_PI, TWO_OVER_ROOT_PI * u * horner(u, series))


def _spence_partial(x: Node) -> Node:
    u = 1 - x
    return where(seam(absolute(u), 0.02 * MARGIN), horner(u, [ratio(-1, k + 1) for k in range(14)]), log(x) / u)


def _faddeeva_slope(a: Node, b: Node) -> tuple[Node, Node]:
    """w'(z) = -2 z w(z) + 2 i / sqrt(pi), at z = a + i b."""
    real, imag = wofz_real(a, b), wofz_imag(a, b)
    return -2 * (a * real - b * imag), TWO_OVER_ROOT_PI - 2 * (a * imag + b * real)


def _faddeeva_real_partials(_: Node, a: Node, b: Node) -> tuple[Node, Node]:
    real, imag = _faddeeva_slope(a, b)
    return real, -imag


def _faddeeva_imag_partials(_: Node, a: Node, b: Node) -> tuple[Node, Node]:
    real, imag = _faddeeva_slope(a, b)
    return imag, real


def _zeta_partials(_: Node, s: Node, a: Node) -> tuple[Node, Node]:
    in_order = differenced.with_step(lambda order: zeta(order, a), s, differenced.FOURTH_ORDER_STEP * minimum(s - 1, 1))
    return in_order, -s * zeta(s + 1, a)


def _arctan2_partials(_: Node, a: Node, b: Node) -> tuple[Node, Node]:
    inverse = 1 / hypot(a, b)
    return mulz(mulz(b, inverse), inverse), -mulz(mulz(a, inverse), inverse)


define("pi", lambda: np.pi)
PI = make("pi")
# A series stands in for a formula near where that cancels. This narrows its range for numbers finer than doubles.
define("margin", lambda: 1.0)
MARGIN = make("margin")
define("stop", lambda a: a)

define("add", np.add, lambda y, a, b: (ONE, ONE))
define("sub", np.subtract, lambda y, a, b: (ONE, MINUS_ONE))
define("mul", np.multiply, lambda y, a, b: (b, a))
define("div", np.divide, lambda y, a, b: (1 / b, -mulz(y, 1 / b)))
define("neg", np.negative, lambda y, a: (MINUS_ONE,))
define("pow", np.power, _power_partials)
# The product of the chain rule: zero times anything is zero, so that neither an infinite slope of a constant
# (sqrt(b x) at x = 0) nor a NaN in a branch not taken spoils a derivative.
mulz: Builder = define("mulz", _strong_zero_product, lambda y, a, b: (b, a))

less = define("lt", np.less)
less_equal = define("le", np.less_equal)
equal = define("eq", np.equal)
not_equal = define("ne", np.not_equal)
seam = define("seam", np.less)  # `<` between two formulas of one smooth function: not a jump
logical_and = define("and", np.logical_and)
logical_or = define("or", np.logical_or)
logical_not = define("not", np.logical_not)
TRUTH_VALUED = frozenset({"lt", "le", "eq", "ne", "seam", "and", "or", "not"})
define("where", np.where, lambda y, c, a, b: (ZERO, *_choice_partials(c)))

sign = define("sign", np.sign)
floor = define("floor", np.floor)
define("ceil", np.ceil)
trunc = define("trunc", np.trunc)
define("rint", np.rint)
absolute = define("abs", np.absolute, lambda y, a: (sign(a),))
copysign: Builder = define("copysign", np.copysign, lambda y, a, b: (sign(a) * copysign(1, b), ZERO))
minimum = define("min", np.minimum, lambda y, a, b: _choice_partials(less_equal(a, b)))
maximum = define("max", np.maximum, lambda y, a, b: _choice_partials(less_equal(b, a)))
define("mod", np.remainder, lambda y, a, b: (ONE, -apply("floordiv", a, b)))
define("floordiv", np.floor_divide)
define("fmod", np.fmod, lambda y, a, b: (ONE, -apply("rint", (a - y) / b)))

# lookup(i, *entries) is entries[i]; search(x, *knots) counts the ascending knots that are <= x.
lookup = define("lookup", _lookup, lambda y, i, *entries: (ZERO, *(equal(i, k) for k in range(len(entries)))))
search = define("search", _search)

sqrt = define("sqrt", np.sqrt, lambda y, a: (0.5 / y,))
define("cbrt", np.cbrt, lambda y, a: (1 / (3 * y * y),))
hypot = define("hypot", np.hypot, lambda y, a, b: (mulz(a, 1 / y), mulz(b, 1 / y)))
exp = define("exp", np.exp, lambda y, a: (y,))
define("exp2", np.exp2, lambda y, a: (y * log(2),))
expm1 = define("expm1", np.expm1, lambda y, a: (exp(a),))
log: Builder = define("log", np.log, lambda y, a: (1 / a,))
define("log2", np.log2, lambda y, a: (1 / (a * log(2)),))
define("log10", np.log10, lambda y, a: (1 / (a * log(10)),))
log1p = define("log1p", np.log1p, lambda y, a: (1 / (1 + a),))
logaddexp = define("logaddexp", np.logaddexp, lambda y, a, b: (expit(a - b), expit(b - a)))

sin = define("sin", np.sin, lambda y, a: (cos(a),))
cos: Builder = define("cos", np.cos, lambda y, a: (-sin(a),))
define("tan", np.tan, lambda y, a: (1 + y * y,))
define("arcsin", np.arcsin, lambda y, a: (1 / sqrt((1 - a) * (1 + a)),))
define("arccos", np.arccos, lambda y, a: (-1 / sqrt((1 - a) * (1 + a)),))
define("arctan", np.arctan, lambda y, a: (1 / (1 + a * a),))
arctan2 = define("arctan2", np.arctan2, _arctan2_partials)
sinh = define("sinh", np.sinh, lambda y, a: (cosh(a),))
cosh: Builder = define("cosh", np.cosh, lambda y, a: (sinh(a),))
define("tanh", np.tanh, lambda y, a: (4 * expit(2 * a) * expit(-2 * a),))  # 1 - y^2 cancels in the tails
define("arcsinh", np.arcsinh, lambda y, a: (1 / hypot(a, 1),))
define("arccosh", np.arccosh, lambda y, a: (1 / (sqrt(a - 1) * sqrt(a + 1)),))
define("arctanh", np.arctanh, lambda y, a: (1 / ((1 - a) * (1 + a)),))

TWO_OVER_ROOT_PI = 2 / sqrt(PI)
define("erf", special.erf, lambda y, a: (TWO_OVER_ROOT_PI * exp(-(a * a)),))
erfc = define("erfc", special.erfc, lambda y, a: (-TWO_OVER_ROOT_PI * exp(-(a * a)),))
define("erfcx", special.erfcx, lambda y, a: (_erfcx_partial(y, a),))
define("dawsn", special.dawsn, lambda y, a: (1 - 2 * a * y,))
expit: Builder = define("expit", special.expit, lambda y, a: (y * expit(-a),))
define("logit", special.logit, lambda y, a: (1 / (a * (1 - a)),))
define("gamma", special.gamma, lambda y, a: (y * digamma(a),))
gammaln = define("gammaln", special.gammaln, lambda y, a: (digamma(a),))
digamma: Builder = define("digamma", special.digamma, lambda y, a: (zeta(2, a),))
HURWITZ_ZETA = LibraryCall("zeta", special.zeta, "dd", "d", ("zeta",))  # it gives the polygamma functions
zeta: Builder = define("zeta", special.zeta, _zeta_partials, HURWITZ_ZETA)
define("spence", special.spence, lambda y, a: (_spence_partial(a),))
j0 = define("j0", special.j0, lambda y, a: (-j1(a),))
j1: Builder = define("j1", special.j1, lambda y, a: (j0(a) - bessel_ratio(y, a, -1),))
i0 = define("i0", special.i0, lambda y, a: (i1(a),))
i1: Builder = define("i1", special.i1, lambda y, a: (i0(a) - bessel_ratio(y, a, 1),))
k0 = define("k0", special.k0, lambda y, a: (-k1(a),))
k1: Builder = define("k1", special.k1, lambda y, a: (-k0(a) - y / a,))
_FADDEEVA = LibraryCall("wofz", special.wofz, "D", "D", ("wofz_real", "wofz_imag"))
wofz_real = define("wofz_real", partial(_FADDEEVA.part, 0), _faddeeva_real_partials, _FADDEEVA)
wofz_imag = define("wofz_imag", partial(_FADDEEVA.part, 1), _faddeeva_imag_partials, _FADDEEVA)
