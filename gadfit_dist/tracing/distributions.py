"""What stands in for the common distributions of `scipy.stats`, frozen or not."""

from __future__ import annotations

import inspect
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special, stats

from .branches import refuse
from .composites import DifferencedFunction
from .families import FAMILIES, Family, all_hold
from .rebinding import Rebind
from .stand_ins import Value, as_array, is_traced
from .tracer import elementwise, holds_tracer

Distribution = Any  # one of SciPy's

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
    is_valid = all_hold([family.is_valid(*shapes), scale > 0])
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
