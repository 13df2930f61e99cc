"""What stands in for SciPy's `quad` and its kin in the copy of a model. They have SciPy's names and arguments."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..tracing.branches import refuse
from ..tracing.stand_ins import Function, Value, as_array, as_tuple, note_reference_accuracy, or_scipys
from .integration import integrate

_SCIPYS_TOLERANCE = 1.49e-8
# Ours is relative alone, so that it holds in any units. It is no looser than SciPy's default, which keeps chi2 smooth.
_TIGHTEST_RTOL, _LOOSEST_RTOL = 1e-12, 1e-8


def _integral(f: Function, a: Value, b: Value, epsabs: float, epsrel: float, **options: Value) -> tuple[Value, Value]:
    """With the bound on its error that SciPy returns."""

    def integrand(t: Value) -> Value:
        note_reference_accuracy(max(epsabs, epsrel))  # the absolute one as if the integral were of order one
        return f(t)

    rtol = min(max(epsrel, _TIGHTEST_RTOL), _LOOSEST_RTOL)
    value = integrate(integrand, a, b, rtol=rtol, **options)
    return value, rtol * abs(value)


def _algebraic_weight(kind: str, t: Value, a: Value, b: Value, powers: Sequence[Value]) -> Value:
    weight = (t - a) ** powers[0] * (b - t) ** powers[1]
    if kind in ("alg-loga", "alg-log"):
        weight = weight * np.log(t - a)
    return weight * np.log(b - t) if kind in ("alg-logb", "alg-log") else weight


@or_scipys("scipy.integrate")
def quad(
    func: Function,
    a: Value,
    b: Value,
    args: Value = (),
    full_output: int = 0,
    epsabs: float = _SCIPYS_TOLERANCE,
    epsrel: float = _SCIPYS_TOLERANCE,
    limit: int = 50,
    points: Value = None,
    weight: str | None = None,
    wvar: Value = None,
    wopts: Value = None,
    maxp1: int = 50,
    limlst: int = 50,
    complex_func: bool = False,
) -> tuple[Value, ...]:
    def integrand(t: Value) -> Value:
        value = func(t, *as_tuple(args))
        return value * _algebraic_weight(weight, t, a, b, wvar) if weight and weight.startswith("alg") else value

    options: dict[str, Value] = {"points": () if points is None else list(points)}
    if weight in ("cos", "sin", "cauchy"):
        options.update(weight=weight, wvar=wvar)
    result = _integral(integrand, a, b, epsabs, epsrel, **options)
    return (*result, {}) if full_output else result


@or_scipys("scipy.integrate")
def quad_vec(
    f: Function,
    a: Value,
    b: Value,
    epsabs: float = 1e-200,
    epsrel: float = 1e-8,
    *unused: Value,
    points: Value = None,
    full_output: bool = False,
    args: Value = (),
    **hints: Value,
) -> tuple[Value, Value]:
    if full_output:
        refuse("quad_vec is asked for its full output")
    points = () if points is None else list(points)
    value, error = _integral(lambda t: as_array(f(t, *as_tuple(args))), a, b, epsabs, epsrel, points=points)
    return value, error


def _nested(func: Function, ranges: Sequence[Value], args: Sequence[Value], epsabs: float, epsrel: float) -> Value:
    """As in `nquad`: the innermost variable comes first, and a range may be a function of all that follow it."""
    *inner, outermost = ranges
    a, b = outermost(*args) if callable(outermost) else outermost

    def integrand(t: Value) -> Value:
        return _nested(func, inner, (t, *args), epsabs, epsrel)[0] if inner else func(t, *args)

    return _integral(integrand, a, b, epsabs, epsrel)


def _bound(bound: Value, *outer: Value) -> Value:
    return bound(*outer) if callable(bound) else bound


@or_scipys("scipy.integrate")
def nquad(
    func: Function, ranges: Sequence[Value], args: Value = None, opts: Value = None, full_output: bool = False
) -> Value:
    if full_output or not isinstance(opts, dict | None) or set(opts or ()) - {"epsabs", "epsrel", "limit"}:
        refuse("nquad is given options other than its tolerances", "nest calls of quad")
    epsabs, epsrel = ((opts or {}).get(name, _SCIPYS_TOLERANCE) for name in ("epsabs", "epsrel"))
    return _nested(func, ranges, tuple(args or ()), epsabs, epsrel)


@or_scipys("scipy.integrate")
def dblquad(
    func: Function,
    a: Value,
    b: Value,
    gfun: Value,
    hfun: Value,
    args: Sequence[Value] = (),
    epsabs: float = _SCIPYS_TOLERANCE,
    epsrel: float = _SCIPYS_TOLERANCE,
) -> Value:
    ranges = [lambda x, *_: (_bound(gfun, x), _bound(hfun, x)), (a, b)]
    return _nested(func, ranges, tuple(args), epsabs, epsrel)


@or_scipys("scipy.integrate")
def tplquad(
    func: Function,
    a: Value,
    b: Value,
    gfun: Value,
    hfun: Value,
    qfun: Value,
    rfun: Value,
    args: Sequence[Value] = (),
    epsabs: float = _SCIPYS_TOLERANCE,
    epsrel: float = _SCIPYS_TOLERANCE,
) -> Value:
    ranges = [
        lambda y, x, *_: (_bound(qfun, x, y), _bound(rfun, x, y)),
        lambda x, *_: (_bound(gfun, x), _bound(hfun, x)),
        (a, b),
    ]
    return _nested(func, ranges, tuple(args), epsabs, epsrel)


def fixed_quad(func: Function, a: Value, b: Value, args: Sequence[Value] = (), n: int = 5) -> tuple[Value, None]:
    nodes, weights = np.polynomial.legendre.leggauss(n)
    return (b - a) / 2 * np.sum(weights * func(a + (b - a) * (nodes + 1) / 2, *args), axis=-1), None
