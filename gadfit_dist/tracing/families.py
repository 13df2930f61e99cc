"""The formulas of the common distributions, in their standard forms."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from .stand_ins import Function, Value

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
_ROOT_TWO = np.sqrt(2)


def _are_positive(*shapes: Value) -> Value:
    return all_hold([shape > 0 for shape in shapes])


class Family(NamedTuple):
    """Functions of z = (x - loc) / scale, and then of the shape parameters. They hold within the support."""

    log_density: Function
    cdf: Function
    sf: Function | None = None  # unless it is symmetric: then it is the cdf at -z
    support: Function = lambda *shapes: (-np.inf, np.inf)
    is_valid: Function = _are_positive
    ppf: Function | None = None
    is_open: bool = False  # the density's formula is NaN at the lower end, where its limit is zero


def all_hold(conditions: Sequence[Value]) -> Value:
    result: Value = True
    for condition in conditions:
        if condition is not True:
            result = condition if result is True else result & condition
    return result


def _positive(*shapes: Value) -> tuple[float, float]:
    return 0, np.inf


def _unit(*shapes: Value) -> tuple[float, float]:
    return 0, 1


def _log_normal(z: Value) -> Value:
    return -0.5 * z**2 - _LOG_ROOT_TWO_PI


def _log_gamma(z: Value, a: Value) -> Value:
    return special.xlogy(a - 1, z) - z - special.gammaln(a)


def _log_student(z: Value, df: Value) -> Value:
    return -special.betaln(df / 2, 0.5) - 0.5 * np.log(df) - (df + 1) / 2 * np.log1p(z * z / df)


def _log_exponnorm_part(z: Value, K: Value) -> Value:
    return (0.5 / K - z) / K + special.log_ndtr(z - 1 / K)


def _invgauss_mirror(z: Value, mu: Value) -> Value:
    return np.exp(2 / mu + special.log_ndtr(-(z / mu + 1) / np.sqrt(z)))


def _normal_mass(a: Value, b: Value) -> Value:
    """Between a and b, from the tail in which it does not cancel."""
    return np.where(a > 0, special.ndtr(-a) - special.ndtr(-b), special.ndtr(b) - special.ndtr(a))


def _gennorm_cdf(z: Value, beta: Value) -> Value:
    tail = 0.5 * special.gammaincc(1 / beta, abs(z) ** beta)
    return np.where(z < 0, tail, 1 - tail)


def _log_binomial(k: Value, n: Value, p: Value) -> Value:
    ways = special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)
    return ways + special.xlogy(k, p) + special.xlog1py(n - k, -p)


def _log_negative_binomial(k: Value, n: Value, p: Value) -> Value:
    ways = special.gammaln(n + k) - special.gammaln(k + 1) - special.gammaln(n)
    return ways + n * np.log(p) + special.xlog1py(k, -p)


def _of_gamma_variable(variable: Function, shape: Function, log_density: Function) -> Family:
    """A family on the positive axis whose `variable` has the gamma distribution."""
    return Family(
        log_density,
        cdf=lambda z, *shapes: special.gammainc(shape(*shapes), variable(z)),
        sf=lambda z, *shapes: special.gammaincc(shape(*shapes), variable(z)),
        support=_positive,
    )


def _of_hazard(hazard: Function, log_density: Function, ppf: Function | None = None) -> Family:
    """A family on the positive axis with this cumulative hazard."""
    return Family(
        log_density,
        cdf=lambda z, *shapes: -np.expm1(-hazard(z, *shapes)),
        sf=lambda z, *shapes: np.exp(-hazard(z, *shapes)),
        support=_positive,
        ppf=ppf,
    )


FAMILIES = {
    "norm": Family(_log_normal, special.ndtr, ppf=special.ndtri),
    "cauchy": Family(
        lambda z: -np.log(np.pi * (1 + z * z)),
        cdf=lambda z: np.arctan2(1, -z) / np.pi,
        ppf=lambda q: np.tan(np.pi * (q - 0.5)),
    ),
    "logistic": Family(lambda z: special.log_expit(z) + special.log_expit(-z), special.expit, ppf=special.logit),
    "laplace": Family(lambda z: -abs(z) - np.log(2), lambda z: np.where(z < 0, np.exp(z) / 2, 1 - np.exp(-z) / 2)),
    "t": Family(_log_student, lambda z, df: special.stdtr(df, z)),
    "gennorm": Family(lambda z, beta: np.log(beta / 2) - special.gammaln(1 / beta) - abs(z) ** beta, _gennorm_cdf),
    "gumbel_r": Family(lambda z: -z - np.exp(-z), lambda z: np.exp(-np.exp(-z)), lambda z: -np.expm1(-np.exp(-z))),
    "gumbel_l": Family(lambda z: z - np.exp(z), lambda z: -np.expm1(-np.exp(z)), lambda z: np.exp(-np.exp(z))),
    "moyal": Family(
        lambda z: -0.5 * (z + np.exp(-z)) - _LOG_ROOT_TWO_PI,
        cdf=lambda z: special.erfc(np.exp(-z / 2) / _ROOT_TWO),
        sf=lambda z: special.erf(np.exp(-z / 2) / _ROOT_TWO),
    ),
    "skewnorm": Family(
        lambda z, a: np.log(2) + _log_normal(z) + special.log_ndtr(a * z),
        cdf=lambda z, a: special.ndtr(z) - 2 * special.owens_t(z, a),
        sf=lambda z, a: special.ndtr(-z) + 2 * special.owens_t(z, a),
        is_valid=lambda a: True,
    ),
    "exponnorm": Family(
        lambda z, K: _log_exponnorm_part(z, K) - np.log(K),
        cdf=lambda z, K: special.ndtr(z) - np.exp(_log_exponnorm_part(z, K)),
        sf=lambda z, K: special.ndtr(-z) + np.exp(_log_exponnorm_part(z, K)),
    ),
    "truncnorm": Family(
        lambda z, a, b: _log_normal(z) - np.log(_normal_mass(a, b)),
        cdf=lambda z, a, b: _normal_mass(a, z) / _normal_mass(a, b),
        sf=lambda z, a, b: _normal_mass(z, b) / _normal_mass(a, b),
        support=lambda a, b: (a, b),
        is_valid=lambda a, b: a < b,
    ),
    "uniform": Family(np.zeros_like, lambda z: z, lambda z: 1 - z, _unit, ppf=lambda q: q),
    "beta": Family(
        lambda z, a, b: special.xlogy(a - 1, z) + special.xlog1py(b - 1, -z) - special.betaln(a, b),
        cdf=lambda z, a, b: special.betainc(a, b, z),
        sf=lambda z, a, b: special.betaincc(a, b, z),
        support=_unit,
    ),
    "lognorm": Family(
        lambda z, s: _log_normal(np.log(z) / s) - np.log(z) - np.log(s),
        cdf=lambda z, s: special.ndtr(np.log(z) / s),
        sf=lambda z, s: special.ndtr(-np.log(z) / s),
        support=_positive,
        ppf=lambda q, s: np.exp(s * special.ndtri(q)),
        is_open=True,
    ),
    "halfnorm": Family(
        lambda z: np.log(2) + _log_normal(z),
        cdf=lambda z: special.erf(z / _ROOT_TWO),
        sf=lambda z: special.erfc(z / _ROOT_TWO),
        support=_positive,
    ),
    "invgauss": Family(
        lambda z, mu: -1.5 * np.log(z) - (z / mu - 1) ** 2 / (2 * z) - _LOG_ROOT_TWO_PI,
        cdf=lambda z, mu: special.ndtr((z / mu - 1) / np.sqrt(z)) + _invgauss_mirror(z, mu),
        sf=lambda z, mu: special.ndtr((1 - z / mu) / np.sqrt(z)) - _invgauss_mirror(z, mu),
        support=_positive,
        is_open=True,
    ),
    "invgamma": Family(
        lambda z, a: -(a + 1) * np.log(z) - 1 / z - special.gammaln(a),
        cdf=lambda z, a: special.gammaincc(a, 1 / z),
        sf=lambda z, a: special.gammainc(a, 1 / z),
        support=_positive,
        is_open=True,
    ),
    "pareto": Family(
        lambda z, b: np.log(b) - (b + 1) * np.log(z), lambda z, b: 1 - z**-b, lambda z, b: z**-b, lambda b: (1, np.inf)
    ),
    "gamma": _of_gamma_variable(lambda z: z, lambda a: a, _log_gamma),
    "chi2": _of_gamma_variable(lambda z: z / 2, lambda df: df / 2, lambda z, df: _log_gamma(z / 2, df / 2) - np.log(2)),
    "maxwell": _of_gamma_variable(lambda z: z * z / 2, lambda: 1.5, lambda z: np.log(2 * z * z) + _log_normal(z)),
    "expon": _of_hazard(lambda z: z, lambda z: -z, lambda q: -np.log1p(-q)),
    "rayleigh": _of_hazard(lambda z: z * z / 2, lambda z: np.log(z) - z * z / 2),
    "weibull_min": _of_hazard(
        lambda z, c: z**c,
        lambda z, c: np.log(c) + special.xlogy(c - 1, z) - z**c,
        lambda q, c: (-np.log1p(-q)) ** (1 / c),
    ),
    "fisk": _of_hazard(
        lambda z, c: np.log1p(z**c), lambda z, c: np.log(c) + special.xlogy(c - 1, z) - 2 * np.log1p(z**c)
    ),
    "poisson": Family(
        lambda k, mu: special.xlogy(k, mu) - mu - special.gammaln(k + 1),
        cdf=lambda k, mu: special.gammaincc(k + 1, mu),
        sf=lambda k, mu: special.gammainc(k + 1, mu),
        support=_positive,
        is_valid=lambda mu: mu >= 0,
    ),
    "binom": Family(
        _log_binomial,
        cdf=lambda k, n, p: special.betaincc(k + 1, n - k, p),
        sf=lambda k, n, p: special.betainc(k + 1, n - k, p),
        support=lambda n, p: (0, n),
        is_valid=lambda n, p: (n >= 0) & (np.floor(n) == n) & (p >= 0) & (p <= 1),
    ),
    "nbinom": Family(
        _log_negative_binomial,
        cdf=lambda k, n, p: special.betainc(n, k + 1, p),
        sf=lambda k, n, p: special.betaincc(n, k + 1, p),
        support=_positive,
        is_valid=lambda n, p: (n > 0) & (p > 0) & (p <= 1),
    ),
}
