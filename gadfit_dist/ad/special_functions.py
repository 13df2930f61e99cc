"""Every ufunc of `scipy.special` as operations of the table, with the derivatives that are known.

An operation has real arguments and one real result. So a complex argument is two arguments, and a function has one
operation for each part of each of its results: `sici` is "sici_0" and "sici_1", and `jv` of a complex argument is
"complex_jv_0" and "complex_jv_1". A kernel computes such siblings in one call.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from . import differenced, pairs
from . import operations as op
from .graph import ZERO, Node, apply, where
from .library_calls import LibraryCall
from .operations import OPERATIONS, PI, TWO_OVER_ROOT_PI
from .pairs import IMAGINARY_UNIT, Pair, Scalar

REAL_CALLS: dict[str, LibraryCall] = {}
COMPLEX_CALLS: dict[str, LibraryCall] = {}

# Bessel functions of order 0 and 1 have faster forms. That of order -1 is this multiple of that of order 1.
_FASTER_FORMS = {
    "jv": ("j0", "j1", -1),
    "iv": ("i0", "i1", 1),
    "ive": ("i0e", "i1e", 1),
    "kv": ("k0", "k1", 1),
    "kve": ("k0e", "k1e", 1),
}


def results(name: str, *args: Scalar) -> list[Scalar]:
    """Of a function of nodes and pairs. They are pairs if any argument is, or if the function has no real form."""
    is_real = name in REAL_CALLS and not any(isinstance(arg, Pair) for arg in args)
    library_call = REAL_CALLS[name] if is_real else COMPLEX_CALLS[name]
    nodes: list[Node] = []
    for kind, arg in zip(library_call.inputs, args, strict=True):
        nodes.extend(pairs.as_pair(arg) if kind == "D" else [ZERO + arg])
    if is_real and name in _FASTER_FORMS and nodes[0].op == "const" and nodes[0].attr in (-1, 0, 1):
        of_order_0, of_order_1, reflection = _FASTER_FORMS[name]
        faster = apply(of_order_1 if nodes[0].attr else of_order_0, nodes[1])
        return [reflection * faster if nodes[0].attr < 0 else faster]
    return _grouped(library_call.outputs, [apply(sibling, *nodes) for sibling in library_call.siblings])


def call(name: str, *args: Scalar) -> Scalar:
    (result,) = results(name, *args)
    return result


def _grouped(kinds: str, nodes: Sequence[Node]) -> list[Scalar]:
    parts = iter(nodes)
    return [Pair(next(parts), next(parts)) if kind == "D" else next(parts) for kind in kinds]


# The rules. Each takes the result, or a list of several, and the arguments. It gives the slope in the last argument.


def _neighbours(name: str, below: int, above: int) -> Callable[..., Scalar]:
    """The slope of a Bessel function is half the sum of those of the next orders, with these signs."""
    return lambda y, order, z: (call(name, order - 1, z) * below + call(name, order + 1, z) * above) * 0.5


def _scaled_i1_slope(y: Node, x: Node) -> Scalar:
    return call("i0e", x) - op.bessel_ratio(y, x, 1, scale=op.exp(-op.absolute(x))) - op.sign(x) * y


def sin_over(z: Scalar, sign: int = -1) -> Scalar:
    """sin(z) / z, or sinh(z) / z for the sign +1."""
    if isinstance(z, Pair):
        turned = z if sign < 0 else z * IMAGINARY_UNIT
        return pairs.sin(turned) / turned
    series = [op.ratio(sign**k, math.factorial(2 * k + 1)) for k in range(9)]
    closed = (op.sin(z) if sign < 0 else op.sinh(z)) / z
    return where(op.seam(op.absolute(z), 0.25 * op.MARGIN), op.horner(z * z, series), closed)


def _expn_slope(y: Node, n: Node, x: Node) -> Node:
    return where(op.equal(n, 0), -y * (1 + 1 / x), -call("expn", n - 1, x))


def _gamma_density(a: Node, x: Node) -> Node:
    return op.exp(op.mulz(a - 1, op.log(x)) - x - op.gammaln(a))


def _beta_density(a: Node, b: Node, x: Node) -> Node:
    return op.exp(op.mulz(a - 1, op.log(x)) + op.mulz(b - 1, op.log1p(-x)) - call("betaln", a, b))


def _elliptic_slope(m: Node, closed: Node, is_second_kind: bool) -> Node:
    """The closed forms cancel at small m. K = pi / 2 Sum c_n m^n, and E has c_n / (1 - 2 n) instead."""
    series = []
    for n in range(1, 15):
        divisor = 1 - 2 * n if is_second_kind else 1
        series.append(op.ratio(n * math.comb(2 * n, n) ** 2, 16**n * divisor))
    return where(op.seam(op.absolute(m), 0.05 * op.MARGIN), 0.5 * PI * op.horner(m, series), closed)


def _first_kind_slope(y: Node, m: Node, complement: Node) -> Node:
    return _elliptic_slope(m, (call("ellipe", m) - complement * y) / (2 * m * complement), is_second_kind=False)


def _normal_density(z: Scalar, log_divisor: Scalar = 0) -> Scalar:
    return pairs.exp(z * z * -0.5 - log_divisor) / op.sqrt(2 * PI)


def _log_ndtr_slope(y: Scalar, z: Scalar) -> Scalar:
    if isinstance(z, Pair):
        return _normal_density(z, y)
    in_tail = op.sqrt(2 / PI) / apply("erfcx", -z / op.sqrt(2))  # there z^2 / 2 and y cancel
    return where(op.seam(z, 0), in_tail, _normal_density(z, y))


def _exprel_slope(y: Node, x: Node) -> Node:
    series = [op.ratio(k + 1, math.factorial(k + 2)) for k in range(14)]
    return where(op.seam(op.absolute(x), 0.25 * op.MARGIN), op.horner(x, series), (op.exp(x) - y) / x)


_SLOPES: dict[str, Callable[..., Any]] = {
    **{name: _neighbours(name, 1, -1) for name in ("jv", "jve", "yv", "yve", "yn", "hankel1", "hankel2")},
    **{name: _neighbours(name, 1, 1) for name in ("iv", "ive")},
    "kv": _neighbours("kv", -1, -1),
    "kn": _neighbours("kv", -1, -1),
    "kve": lambda y, order, z: _neighbours("kve", -1, -1)(y, order, z) + y,
    "hankel1e": lambda y, order, z: _neighbours("hankel1e", 1, -1)(y, order, z) - y * IMAGINARY_UNIT,
    "hankel2e": lambda y, order, z: _neighbours("hankel2e", 1, -1)(y, order, z) + y * IMAGINARY_UNIT,
    "y0": lambda y, x: -call("y1", x),
    "y1": lambda y, x: call("y0", x) - y / x,
    "i0e": lambda y, x: call("i1e", x) - op.sign(x) * y,
    "i1e": _scaled_i1_slope,
    "k0e": lambda y, x: y - call("k1e", x),
    "k1e": lambda y, x: y - call("k0e", x) - y / x,
    "airy": lambda y, z: [y[1], z * y[0], y[3], z * y[2]],
    "exp1": lambda y, z: -pairs.exp(-z) / z,
    "expi": lambda y, z: pairs.exp(z) / z,
    "expn": _expn_slope,
    "exprel": _exprel_slope,
    "sici": lambda y, z: [sin_over(z), pairs.cos(z) / z],
    "shichi": lambda y, z: [sin_over(z, 1), (pairs.exp(z) + pairs.exp(-z)) * 0.5 / z],
    "fresnel": lambda y, z: [pairs.sin(z * z * (PI / 2)), pairs.cos(z * z * (PI / 2))],
    "gamma": lambda y, z: y * call("psi", z),
    "loggamma": lambda y, z: call("psi", z),
    "gammainc": lambda y, a, x: _gamma_density(a, x),
    "gammaincc": lambda y, a, x: -_gamma_density(a, x),
    "betainc": lambda y, a, b, x: _beta_density(a, b, x),
    "betaincc": lambda y, a, b, x: -_beta_density(a, b, x),
    "ellipk": lambda y, m: _first_kind_slope(y, m, 1 - m),
    "ellipkm1": lambda y, p: -_first_kind_slope(y, 1 - p, p),
    "ellipe": lambda y, m: _elliptic_slope(m, (y - call("ellipk", m)) / (2 * m), is_second_kind=True),
    "hyp0f1": lambda y, b, z: call("hyp0f1", b + 1, z) / b,
    "hyp1f1": lambda y, a, b, z: call("hyp1f1", a + 1, b + 1, z) * (a / b),
    "hyp2f1": lambda y, a, b, c, z: call("hyp2f1", a + 1, b + 1, c + 1, z) * (a * b / c),
    "hyperu": lambda y, a, b, x: -a * call("hyperu", a + 1, b + 1, x),
    "lambertw": lambda y, branch, z: pairs.exp(-y) / (y + 1),
    "wrightomega": lambda y, z: y / (y + 1),
    "erf": lambda y, z: pairs.exp(-z * z) * TWO_OVER_ROOT_PI,
    "erfc": lambda y, z: -pairs.exp(-z * z) * TWO_OVER_ROOT_PI,
    "erfi": lambda y, z: pairs.exp(z * z) * TWO_OVER_ROOT_PI,
    "erfcx": lambda y, z: 2 * z * y - TWO_OVER_ROOT_PI,
    "dawsn": lambda y, z: 1 - 2 * z * y,
    "erfinv": lambda y, x: op.exp(y * y) / TWO_OVER_ROOT_PI,
    "erfcinv": lambda y, x: -op.exp(y * y) / TWO_OVER_ROOT_PI,
    "ndtr": lambda y, z: _normal_density(z),
    "ndtri": lambda y, p: 1 / _normal_density(y),
    "log_ndtr": _log_ndtr_slope,
    "log_expit": lambda y, x: op.expit(-x),
    "spence": lambda y, z: pairs.log(z) / (1 - z),
    "eval_legendre": lambda y, n, z: call("eval_gegenbauer", n - 1, 1.5, z) * op.not_equal(n, 0),
}
KNOWN_SLOPES = frozenset(_SLOPES)
# These are scaled by exp(-|real part|) or exp(-|imaginary part|), which the rules above leave out.
_SCALED_BY_PART = {"ive": 0, "jve": 1, "yve": 1}
# The other arguments of a function with a rule are its orders, which are differenced.
_WHOLE_ORDERS = frozenset({"expn", "yn", "kn", "lambertw"})
_POSITIVE_ORDERS = frozenset({"gammainc", "gammaincc", "betainc", "betaincc"})


def _order_slope(name: str, function: differenced.Function, order: Node) -> Node:
    if name in _WHOLE_ORDERS:
        return ZERO
    # A distribution's width grows as the root of its order.
    scale = op.minimum(order, op.sqrt(order)) if name in _POSITIVE_ORDERS else 1
    return differenced.with_step(function, order, differenced.FOURTH_ORDER_STEP * scale)


def _partials(name: str, library_call: LibraryCall, index: int, result: Node, *nodes: Node) -> list[Node]:
    """Of the sibling with this index."""
    functions = [differenced.varying(result.op, nodes, position) for position in range(len(nodes))]
    if name not in _SLOPES:
        return list(map(differenced.on_unknown_scale, functions, nodes))
    *orders, z = args = _grouped(library_call.inputs, nodes)
    values = _grouped(library_call.outputs, [apply(sibling, *nodes) for sibling in library_call.siblings])
    slopes = _SLOPES[name](values, *args) if len(values) > 1 else [_SLOPES[name](*values, *args)]
    if isinstance(z, Pair):  # the Cauchy-Riemann equations
        slope = slopes[index // 2]
        in_parts = [slope.imag, slope.real] if index % 2 else [slope.real, -slope.imag]
    else:
        in_parts = [slopes[index]]
    part = _SCALED_BY_PART.get(name, len(in_parts))
    if part < len(in_parts):
        in_parts[part] -= op.sign(nodes[len(orders) + part]) * result
    return [*map(partial(_order_slope, name), functions, orders), *in_parts]


def _define(name: str, function: Callable[..., Any], types: str) -> None:
    inputs, outputs = types.split("->")
    is_complex = "D" in inputs
    stem = f"complex_{name}" if is_complex else name
    count = len(outputs) + outputs.count("D")
    siblings = tuple(f"{stem}_{index}" for index in range(count)) if count > 1 else (stem,)
    library_call = LibraryCall(name, function, inputs, outputs, siblings)
    (COMPLEX_CALLS if is_complex else REAL_CALLS)[name] = library_call
    for index, sibling in enumerate(siblings):
        if sibling not in OPERATIONS:
            value = function if count == 1 else partial(library_call.part, index)
            OPERATIONS[sibling] = op.Operation(
                sibling, value, partial(_partials, name, library_call, index), library_call
            )


def _beta_partials(y: Node, a: Node, b: Node) -> tuple[Node, Node]:
    return y * (op.digamma(a) - op.digamma(a + b)), y * (op.digamma(b) - op.digamma(a + b))


def _lambertw(branch: Any, z: Any) -> Any:
    return special.lambertw(z, branch)


def _define_all() -> None:
    op.define("beta", special.beta, _beta_partials)
    op.define("gammasgn", special.gammasgn)
    for name, ufunc in vars(special).items():
        if isinstance(ufunc, np.ufunc) and ufunc.__name__ == name and ufunc is not special.round:
            for types in ufunc.types:
                if set(types) <= set("dD->"):  # doubles, real or complex
                    _define(name, ufunc, types)
    del OPERATIONS["psi"]  # the table has it under its other name
    REAL_CALLS["psi"] = REAL_CALLS["psi"]._replace(siblings=("digamma",))
    _define("lambertw", _lambertw, "lD->D")
    _define("riemann_zeta", special.zeta, "d->d")


_define_all()
