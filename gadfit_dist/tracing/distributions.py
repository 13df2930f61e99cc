"""What stands in for the common distributions of `scipy.stats`, frozen or not."""

from __future__ import annotations

import inspect
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from .branches import refuse
from .composites import DifferencedFunction
from .rebinding import Rebind
from .stand_ins import Function, Value, as_array, is_traced
from .tracer import elementwise, holds_tracer

Distribution = Any  # one of SciPy's

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
_ROOT_TWO = np.sqrt(2)
# Each with the one that a subclass of SciPy's defines if it has a formula for it.
_METHODS = {
    **dict.fromkeys(["pdf", "logpdf"], "_pdf"),
    **dict.fromkeys(["pmf", "logpmf"], "_pmf"),
    **dict.fromkeys(["cdf", "logcdf", "sf", "logsf"], "_cdf"),
    **dict.fromkeys(["ppf", "isf"], "_ppf"),
}
_SUMMARIES = ("mean", "median", "moment", "std", "var")
_HIGHEST_MOMENT = 4  # beyond the kurtosis, SciPy mostly integrates
_GENERIC = (stats.rv_continuous, stats.rv_discrete)
_COMPUTED_BY_QUADRATURE = ("levy_stable", "studentized_range", "genhyperbolic", "geninvgauss", "norminvgauss")


def _are_positive(*shapes: Value) -> Value:
    return _all([shape > 0 for shape in shapes])


class Family(NamedTuple):
    """Functions of z = (x - loc) / scale, and then of the shape parameters. They hold within the support."""

    log_density: Function
    cdf: Function
    sf: Function | None = None  # unless it is symmetric: then it is the cdf at -z
    support: Function = lambda *shapes: (-np.inf, np.inf)
    is_valid: Function = _are_positive
    ppf: Function | None = None
    is_open: bool = False  # the density's formula is NaN at the lower end, where its limit is zero


def _all(conditions: Sequence[Value]) -> Value:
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


@dataclass(frozen=True)
class _ScipysMethod:
    """Of a distribution for which we have no formula, in its standard form. That one call is differenced."""

    name: str
    method: str
    is_elementwise = True

    @property
    def __name__(self) -> str:
        return f"{self.name}.{self.method}"

    def __call__(self, *args: Value) -> Value:
        if holds_tracer(args):
            return elementwise(DifferencedFunction(self).node, *args)
        for argument in args:
            if is_traced(argument):
                return argument.__array_function__(self, (), args, {})
        method = getattr(getattr(stats, self.name), self.method)
        return np.vectorize(method, otypes=[float])(*args)[()] if self.method == "moment" else method(*args)


def _by_scipy(
    distribution: Distribution, method: str, x: Value, shapes: Sequence[Value], loc: Value, scale: Value
) -> Value:
    # SciPy integrates or searches where a distribution has no formula, and differences would magnify that noise.
    formula = _METHODS[method]
    is_generic = any(getattr(type(distribution), formula) is getattr(base, formula, None) for base in _GENERIC)
    if is_generic or distribution.name in _COMPUTED_BY_QUADRATURE:
        refuse(f"scipy.stats.{distribution.name} has no formula for its {method}", "use gd.integrate or gd.find_root")
    standard = _ScipysMethod(distribution.name, method)
    scale = np.where(scale > 0, scale, np.nan)
    if method in ("ppf", "isf"):
        return loc + scale * standard(x, *shapes)
    value = standard((x - loc) / scale, *shapes)
    if method == "logpdf":
        return value - np.log(scale)
    return value / scale if method == "pdf" else value


def _is_infinite(bound: Value) -> bool:
    return isinstance(bound, float) and bool(np.isinf(bound))


def _density(family: Family, z: Value, shapes: Sequence[Value], is_log: bool, is_discrete: bool) -> Value:
    outside = -np.inf if is_log else 0.0
    value = family.log_density(z, *shapes)
    value = value if is_log else np.exp(value)
    lower, upper = family.support(*shapes)
    if not _is_infinite(lower):
        value = np.where(z <= lower if family.is_open else z < lower, outside, value)
    if not _is_infinite(upper):
        value = np.where(z > upper, outside, value)
    return np.where(np.floor(z) < z, outside, value) if is_discrete else value


def _probability(family: Family, z: Value, shapes: Sequence[Value], is_above: bool, is_discrete: bool) -> Value:
    z = np.floor(z) if is_discrete else z
    if not is_above:
        value = family.cdf(z, *shapes)
    elif family.sf:
        value = family.sf(z, *shapes)
    else:
        value = family.cdf(-z, *shapes)
    lower, upper = family.support(*shapes)
    if not _is_infinite(lower):
        value = np.where(z < lower if is_discrete else z <= lower, float(is_above), value)
    if not _is_infinite(upper):
        value = np.where(z >= upper, float(not is_above), value)
    return value


def _evaluate(name: str, method: str, x: Value, shapes: Sequence[Value], loc: Value, scale: Value) -> Value:
    family, is_discrete = FAMILIES[name], isinstance(getattr(stats, name), stats.rv_discrete)
    if method in ("ppf", "isf"):
        assert family.ppf is not None
        return loc + scale * np.where((x < 0) | (x > 1), np.nan, family.ppf(x if method == "ppf" else 1 - x, *shapes))
    z = (x - loc) / scale
    if method in ("pdf", "pmf"):
        return _density(family, z, shapes, False, is_discrete) / scale
    if method in ("logpdf", "logpmf"):
        return _density(family, z, shapes, True, is_discrete) - np.log(scale)
    is_above = method.endswith("sf")
    if name == "norm" and method.startswith("log"):  # its tails are where likelihoods need this
        return special.log_ndtr(-z if is_above else z)
    probability = _probability(family, z, shapes, is_above, is_discrete)
    return np.log(probability) if method.startswith("log") else probability


def _parameters(distribution: Distribution, args: Sequence[Value], kwargs: dict[str, Value]) -> dict[str, Value]:
    """The shapes, loc and scale, by name."""
    names = (distribution.shapes or "").replace(",", " ").split()
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    optional = [inspect.Parameter("loc", kind, default=0.0), inspect.Parameter("scale", kind, default=1.0)]
    given = inspect.Signature([*(inspect.Parameter(name, kind) for name in names), *optional]).bind(*args, **kwargs)
    given.apply_defaults()
    return {name: as_array(value) for name, value in given.arguments.items()}


def _call(distribution: Distribution, method: str, *args: Value, **kwargs: Value) -> Value:
    if not is_traced(*args, *kwargs.values()):
        return getattr(distribution, method)(*args, **kwargs)
    if not args:
        args = (kwargs.pop(next(name for name in ("x", "k", "q") if name in kwargs)),)
    *shapes, loc, scale = _parameters(distribution, args[1:], kwargs).values()
    family = FAMILIES.get(distribution.name)
    with np.errstate(all="ignore"):
        if family is None or (method in ("ppf", "isf") and family.ppf is None):
            return _by_scipy(distribution, method, as_array(args[0]), shapes, loc, scale)
        value = _evaluate(distribution.name, method, as_array(args[0]), shapes, loc, scale)
    is_valid = _all([family.is_valid(*shapes), scale > 0])
    return value if is_valid is True else np.where(is_valid, value, np.nan)


def _moment(distribution: Distribution, order: int, *args: Value, **kwargs: Value) -> Value:
    """The mean of (loc + scale z)^order, term by term."""
    if order > _HIGHEST_MOMENT:
        refuse("a high moment of a distribution depends on the parameters", "use gd.integrate")
    *shapes, loc, scale = _parameters(distribution, args, kwargs).values()
    total = loc**order
    for k in range(1, order + 1):
        standard = _ScipysMethod(distribution.name, "moment")(k, *shapes)
        total = total + math.comb(order, k) * loc ** (order - k) * scale**k * standard
    return total


def _summary(distribution: Distribution, method: str, *args: Value, **kwargs: Value) -> Value:
    """Where and how wide it is. What the shapes do to that is SciPy's to say."""
    if not is_traced(*args, *kwargs.values()):
        return getattr(distribution, method)(*args, **kwargs)
    if method == "median":
        return _call(distribution, "ppf", 0.5, *args, **kwargs)
    if (
        type(distribution)._stats is stats.rv_continuous._stats
        and type(distribution)._munp is stats.rv_continuous._munp
    ):
        refuse(f"scipy.stats.{distribution.name} has no formula for its moments", "use gd.integrate")
    if method == "moment":
        return _moment(distribution, *args, **kwargs)
    *shapes, loc, scale = _parameters(distribution, args, kwargs).values()
    standard = _ScipysMethod(distribution.name, method)(*shapes)
    if method == "mean":
        return loc + scale * standard
    return scale * standard if method == "std" else scale**2 * standard


class _Traceable:
    def __init__(self, distribution: Distribution) -> None:
        self._distribution = distribution

    def __call__(self, *args: Value, **kwargs: Value) -> _Frozen:
        return _Frozen(self._distribution, args, kwargs)

    freeze = __call__

    def __getattr__(self, name: str) -> Value:
        attribute = getattr(self._distribution, name)
        if name in _SUMMARIES:
            return partial(_summary, self._distribution, name)
        return partial(_call, self._distribution, name) if name in _METHODS else attribute


class _Frozen:
    """SciPy takes a millisecond to freeze a distribution, so that waits until it is needed."""

    def __init__(self, distribution: Distribution, args: Sequence[Value], kwargs: dict[str, Value]) -> None:
        self._distribution = distribution
        self._args = args
        self._kwargs = kwargs

    def __getattr__(self, name: str) -> Value:
        if name in _METHODS and hasattr(self._distribution, name):
            return lambda x: _call(self._distribution, name, x, *self._args, **self._kwargs)
        if name in _SUMMARIES:
            return lambda *order: _summary(self._distribution, name, *order, *self._args, **self._kwargs)
        return getattr(self._distribution(*self._args, **self._kwargs), name)


def _is_known(distribution: Distribution) -> bool:
    """Not one of the user's own that has the same name, nor one with another support."""
    stock: Distribution = getattr(stats, str(distribution.name), None)
    return type(distribution) is type(stock) and (distribution.a, distribution.b) == (stock.a, stock.b)


def traceable(distribution: Distribution, rebind: Rebind) -> object:
    return _Traceable(distribution) if _is_known(distribution) else distribution


def traceable_frozen(frozen: Distribution, rebind: Rebind) -> object:
    return _Frozen(frozen.dist, frozen.args, frozen.kwds) if _is_known(frozen.dist) else frozen
