"""`scipy.special` on tracers, where one operation of the table is not enough.

That is for complex values, several results, polynomials, and the functions that SciPy writes in Python.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import special

from ..ad import operations as op
from ..ad.graph import Node, apply, where
from ..ad.library_calls import LibraryCall
from ..ad.special_functions import COMPLEX_CALLS, REAL_CALLS
from .branches import refuse
from .complex_functions import parts
from .dispatch import COMPLEX_RULES, FUNCTION_RULES
from .rebinding import FOR_TRACERS
from .stand_ins import Function, Value, as_array, is_traced, plain_if_known, stands_in_for
from .tracer import Tracer, as_tracer, complex_from, elementwise, is_complex

_HIGHEST_RECURRED_DEGREE = 200
_HIGHEST_HARMONIC = 12  # beyond it, the series of the derivative cancels by more than three digits
_HIGHEST_ELEMENTARY_ORDER = 3  # of spherical_jn; the recurrence upwards loses digits quickly


def _traced_call(name: str, *operands: Value) -> Value:
    is_real = name in REAL_CALLS and not any(is_complex(as_tracer(operand)) for operand in operands)
    if not is_real and name not in COMPLEX_CALLS:
        refuse(f"{name} does not take complex values")
    library_call = REAL_CALLS[name] if is_real else COMPLEX_CALLS[name]
    reals: list[Value] = []
    for kind, operand in zip(library_call.inputs, operands, strict=True):
        reals += parts(operand) if kind == "D" else [operand]
    found = (elementwise(partial(apply, sibling), *reals) for sibling in library_call.siblings)
    values = [complex_from(next(found), next(found)) if kind == "D" else next(found) for kind in library_call.outputs]
    return values[0] if len(values) == 1 else tuple(values)


def _register(library_call: LibraryCall) -> None:
    ufunc = library_call.function
    if isinstance(ufunc, np.ufunc) and ufunc.nout > 1:
        FUNCTION_RULES[ufunc] = partial(_traced_call, library_call.name)
    elif isinstance(ufunc, np.ufunc) and "D" in library_call.inputs:
        COMPLEX_RULES.setdefault(ufunc, partial(_traced_call, library_call.name))


COMPLEX_RULES[special.xlogy] = lambda x, y: np.where(x == 0, 0, x * np.log(y + 0j))
COMPLEX_RULES[special.xlog1py] = lambda x, y: np.where(x == 0, 0, x * np.log1p(y + 0j))
COMPLEX_RULES[special.expm1] = np.expm1
COMPLEX_RULES[special.log1p] = np.log1p
for _call in (*REAL_CALLS.values(), *COMPLEX_CALLS.values()):
    _register(_call)


def _register_hidden(library_call: LibraryCall, rule: Function) -> None:
    """These functions hand their arguments on to a private ufunc, which is what a tracer gets to see."""
    if hidden := library_call.ufunc_call():
        FUNCTION_RULES[hidden.ufunc] = rule


_register_hidden(COMPLEX_CALLS["lambertw"], lambda z, branch, tolerance: _traced_call("lambertw", branch, z))
_register_hidden(REAL_CALLS["riemann_zeta"], partial(_traced_call, "riemann_zeta"))
_register_hidden(op.HURWITZ_ZETA, partial(elementwise, op.zeta))


# Polynomials of whole degree: p[0] = 1, and p[k + 1] from x, k, p[k] and p[k - 1].
_RECURRENCES: dict[str, Function] = {
    "eval_legendre": lambda x, k, p, before: ((2 * k + 1) * x * p - k * before) / (k + 1),
    "eval_chebyt": lambda x, k, p, before: 2 * x * p - before if k else x * p,
    "eval_chebyu": lambda x, k, p, before: 2 * x * p - before,
    "eval_laguerre": lambda x, k, p, before: ((2 * k + 1 - x) * p - k * before) / (k + 1),
    "eval_hermite": lambda x, k, p, before: 2 * x * p - 2 * k * before,
    "eval_hermitenorm": lambda x, k, p, before: x * p - k * before,
}


def _polynomials(name: str, degree: int, x: Value) -> list[Value]:
    """All up to this degree."""
    values = [0.0, np.ones_like(x * 1.0)]
    for k in range(degree):
        values.append(_RECURRENCES[name](x, k, values[-1], values[-2]))
    return values[1:]


def _whole_number(value: Value, most: int) -> int | None:
    known = plain_if_known(value)
    is_number = not is_traced(known) and np.ndim(known) == 0
    return int(known) if is_number and known in range(most + 1) else None


def _polynomial(name: str, n: Value, x: Value) -> Value:
    degree = _whole_number(n, _HIGHEST_RECURRED_DEGREE)
    if degree is not None:
        return _polynomials(name, degree, as_tracer(x))[-1]
    if name not in REAL_CALLS:
        refuse(f"the degree of {name} is not one fixed number", "loop over the degrees")
    return _traced_call(name, n, x)


def _series(name: str, x: Value, c: Sequence[Value], tensor: bool = True) -> Value:
    if np.ndim(c[0]):
        refuse("a polynomial series has an array of coefficients for each degree", "sum one series at a time")
    coefficients = list(c)
    basis = _polynomials(name, len(coefficients) - 1, as_array(x))
    return sum(coefficient * polynomial for coefficient, polynomial in zip(coefficients, basis, strict=True))


for _name in _RECURRENCES:
    FUNCTION_RULES[getattr(special, _name)] = partial(_polynomial, _name)


def _series_stand_in(module: str, function: str, name: str) -> None:
    """By name, so that `numpy.polynomial` is loaded only by those who use it."""

    def series(x: Value, c: Value, tensor: bool = True) -> Value:
        if is_traced(x, c):
            return _series(name, x, c)
        return getattr(getattr(np.polynomial, module), function)(x, c, tensor)

    FOR_TRACERS.add(f"numpy.polynomial.{module}", function, series)


_series_stand_in("legendre", "legval", "eval_legendre")
_series_stand_in("chebyshev", "chebval", "eval_chebyt")
_series_stand_in("laguerre", "lagval", "eval_laguerre")
_series_stand_in("hermite", "hermval", "eval_hermite")
_series_stand_in("hermite_e", "hermeval", "eval_hermitenorm")


@stands_in_for(special, "legendre_p")
def _legendre_p(n: Value, z: Value, *, diff_n: int = 0) -> Value:
    if diff_n:
        refuse("legendre_p is asked for derivatives")
    return special.eval_legendre(n, z)[None]


@stands_in_for(special, "sph_harm_y")
def _spherical_harmonic(n: Value, m: Value, theta: Value, phi: Value) -> Value:
    """sin(theta)^|m| times the |m|-th derivative of Legendre's polynomial, at cos(theta)."""
    degree = _whole_number(n, _HIGHEST_HARMONIC)
    order = _whole_number(abs(m), _HIGHEST_HARMONIC)
    if degree is None or order is None or order > degree:
        refuse(f"sph_harm_y needs fixed numbers with |m| <= n <= {_HIGHEST_HARMONIC}", "loop over the degrees")
    size = math.sqrt((2 * degree + 1) / (4 * math.pi) / math.perm(degree + order, 2 * order))
    sign = (-1) ** order if m > 0 else 1  # the phase of Condon and Shortley
    coefficients = np.polynomial.legendre.legder([0] * degree + [1], order)
    polar = abs(np.sin(theta)) ** order * _series("eval_legendre", np.cos(theta), list(coefficients))
    return sign * size * polar * np.exp(1j * m * phi)


def _elementary_spherical_jn(n: int, x: Node) -> Node:
    """From sin and cos, which is many times faster than `jv`. That cancels at small x, where the series serves."""
    before, closed = op.cos(x) / x, op.sin(x) / x
    for k in range(n):
        before, closed = closed, (2 * k + 1) / x * closed - before
    divisors = [2**k * math.factorial(k) * math.prod(range(2 * (n + k) + 1, 0, -2)) for k in range(13)]
    series = op.horner(x * x, [op.ratio((-1) ** k, divisor) for k, divisor in enumerate(divisors)])
    return where(op.seam(op.absolute(x), 2 * op.MARGIN), x**n * series, closed)


def _spherical(kind: str, n: Value, z: Value) -> Value:
    """sqrt(pi / 2z) times the Bessel function of order n + 1/2."""
    order = _whole_number(n, _HIGHEST_ELEMENTARY_ORDER)
    if kind == "j" and order is not None and isinstance(z, Tracer) and not is_complex(z):
        return elementwise(partial(_elementary_spherical_jn, order), z)
    if kind == "k":
        return np.sqrt(np.pi / (2 * z)) * special.kv(n + 0.5, z)
    side = np.where(np.real(z) < 0, -1.0, 1.0)  # they are even or odd, and the roots have a cut on the left
    parity = side ** (n + 1 if kind == "y" else n)
    value = parity * np.sqrt(np.pi / (2 * side * z)) * getattr(special, kind + "v")(n + 0.5, side * z)
    if kind == "y":
        return value
    # At zero that is infinity times zero.
    series = special.hyp0f1(n + 1.5, z * z * (-0.25 if kind == "j" else 0.25))
    return np.where(abs(z) < 1, (z / 2) ** n * series * (np.sqrt(np.pi) / 2) * special.rgamma(n + 1.5), value)


def _spherical_or_slope(kind: str, n: Value, z: Value, derivative: bool = False) -> Value:
    n, z = as_array(n), as_array(z)
    if not derivative:
        return _spherical(kind, n, z)
    below = n * _spherical(kind, np.maximum(n - 1, 0), z) / (2 * n + 1)
    above = (n + 1) * _spherical(kind, n + 1, z) / (2 * n + 1)
    return {"j": below - above, "y": below - above, "i": below + above, "k": -below - above}[kind]


for _kind in "jyik":
    stands_in_for(special, f"spherical_{_kind}n")(partial(_spherical_or_slope, _kind))


@stands_in_for(special, "polygamma")
def _polygamma(n: Value, x: Value) -> Value:
    if _whole_number(n, 0) == 0:
        return special.digamma(x)
    return np.where(n == 0, special.digamma(x), (-1.0) ** (n + 1) * special.gamma(n + 1.0) * special.zeta(n + 1.0, x))


@stands_in_for(special, "factorial")
def _factorial(n: Value, exact: bool = False) -> Value:
    return np.where(n < 0, 0.0, special.gamma(n + 1.0))


@stands_in_for(special, "comb")
def _comb(N: Value, k: Value, *, exact: bool = False) -> Value:
    return np.where((k <= N) & (N >= 0) & (k >= 0), special.binom(N, k), 0.0)


@stands_in_for(special, "logsumexp")
def _logsumexp(
    a: Value, axis: Value = None, b: Value = None, keepdims: bool = False, return_sign: bool = False
) -> Value:
    a = as_array(a)
    weights = 1.0 if b is None else as_array(b)
    largest = np.max(np.where(weights != 0, np.real(a), -np.inf), axis=axis, keepdims=True)
    largest = np.where(np.isfinite(largest), largest, 0.0)
    terms = np.where(weights != 0, weights * np.exp(a - largest), 0.0)
    total = np.sum(terms, axis=axis, keepdims=keepdims)
    shift = largest if keepdims else np.sum(largest, axis=axis)
    return (np.log(abs(total)) + shift, np.sign(total)) if return_sign else np.log(total) + shift


@stands_in_for(special, "log_softmax")
def _log_softmax(x: Value, axis: Value = None) -> Value:
    return as_array(x) - _logsumexp(x, axis, keepdims=True)


@stands_in_for(special, "softmax")
def _softmax(x: Value, axis: Value = None) -> Value:
    return np.exp(_log_softmax(x, axis))
