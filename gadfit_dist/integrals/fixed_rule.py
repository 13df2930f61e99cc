"""A double-exponential rule with a fixed number of nodes, in one call of the integrand.

It has no estimate of its error, so it is evidence only where it agrees with another result. There it is the cheapest:
an adaptive rule in NumPy spends its time on its rounds, and not on its nodes.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..arrays import Floats

_REACH = 3.4  # of the trapezoid rule in u; on an infinite range the nodes then span 1e-10 to 1e10
_MOST_ON_FINITE_RANGE = 768  # there they lie far denser


class _Nodes(NamedTuple):
    """For t(u) = f(pi / 2 sinh u), where f maps the whole line onto the range."""

    argument: Floats  # of f
    weight: Floats  # d argument / du, times the step


@lru_cache(maxsize=8)
def _nodes(count: int) -> _Nodes:
    u, step = np.linspace(-_REACH, _REACH, count, retstep=True)
    return _Nodes(np.pi / 2 * np.sinh(u), np.pi / 2 * np.cosh(u) * step)


def fixed_integral(
    integrand: Callable[[Floats], Floats], lower: Floats, upper: Floats, shape: tuple[int, ...], count: int
) -> Floats | None:
    """One integral for each element of `shape`. None unless the upper bounds alone are infinite, or none is."""
    if not np.isfinite(lower).all():
        return None
    is_finite = np.isfinite(upper).all()
    if is_finite:
        count = min(count, _MOST_ON_FINITE_RANGE)
    argument, weight = (column.reshape(-1, *[1] * len(shape)) for column in _nodes(count))
    if is_finite:
        fraction = 1 / (1 + np.exp(-2 * argument))
        t = lower + (upper - lower) * fraction
        weight = weight * (upper - lower) / (2 * np.cosh(argument) ** 2)
    elif (upper == np.inf).all():
        t = lower + np.exp(argument)
        weight = weight * np.exp(argument)
    else:
        return None
    terms = integrand(np.broadcast_to(t, (count, *shape))) * weight
    # Far out, or rounded onto a singular end, an integrand may be NaN where it adds nothing.
    return np.asarray(np.sum(terms, axis=0, where=np.isfinite(terms)))
