"""Integrals in a graph that is evaluated without compiling, in any number type."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..ad.evaluate import BINDER_RULES, Numbers, Values, body_function
from ..ad.graph import Node
from .integral import DOMAINS, Quadrature, integrands_of, quadrature_of
from .kronrod import kronrod_rule
from .numpy_driver import Estimate, integrate_arrays

_RULE_FOR_MANY_DIGITS = 41


class Sketch(Numbers):
    """Doubles, with each integral replaced by two samples: enough to tell whether two forms of a model agree."""


SKETCH = Sketch()


def _sketched(integrands: Callable[[Any], Any], shape: tuple[int, ...], lower: Any, upper: Any) -> Estimate:
    if np.isinf(lower).any() or np.isinf(upper).any():
        lower = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, 1) + 2 * np.sign(lower))
        upper = np.where(np.isfinite(upper), upper, lower + 2 * np.sign(upper))
    positions = np.multiply.outer([0.3, 0.6], np.broadcast_to(upper - lower, shape)) + lower
    return Estimate(integrands(positions).mean(axis=1) * (upper - lower), (np.zeros(shape), np.zeros(shape)))


def integrate_in(
    numbers: Numbers,
    integrands: Callable[[Any], Any],
    shape: tuple[int, ...],
    bounds: Sequence[Any],
    settings: Quadrature,
    controlled: int,
) -> Estimate:
    """`integrate_arrays`, with the rule and the rounding of a number type."""
    if isinstance(numbers, Sketch):
        return _sketched(integrands, shape, *bounds[:2])
    precision = numbers.precision()
    if precision.rtol:
        atol = settings.atol * precision.rtol / (settings.rtol or 1)
        settings = settings._replace(rtol=precision.rtol, atol=atol, rule=_RULE_FOR_MANY_DIGITS)
    rule = kronrod_rule(settings.rule or 21, precision.parse, precision.digits)
    if rule.nodes.dtype == object:
        bounds = [np.asarray(bound, dtype=object) for bound in bounds]
    return integrate_arrays(integrands, shape, bounds, settings, controlled, rule, precision.epsilon)


def _integrals(
    domain: Node, members: Sequence[Node], outer: Sequence[Any], captured: Values, numbers: Numbers
) -> list[Any]:
    integrands, controlled = integrands_of(domain, members)
    function = body_function(domain, integrands, captured, numbers)
    shape = np.broadcast_shapes(*map(np.shape, [*outer, *captured.values()]))
    settings = quadrature_of(domain)

    def at(*positions: Any) -> Any:
        return np.array(np.broadcast_arrays(positions[-1], *function(*positions))[1:])

    if domain.op == "interval":
        values, shortfalls = integrate_in(numbers, at, shape, outer, settings, controlled)
    else:  # one variable after the other, with the inner shortfalls as two more integrands
        unit = [numbers.constant(0), numbers.constant(1)]

        def across(first: Any) -> Any:
            inner = integrate_in(numbers, lambda second: at(first, second), first.shape, unit, settings, controlled)
            return np.concatenate([inner.values, inner.shortfalls])

        values, own = integrate_in(numbers, across, shape, unit, settings, controlled)
        inherited = np.where(values[-2:] > settings.rtol * abs(values[0]) + settings.atol, values[-2:], 0)
        shortfalls = own[0] + inherited[0], own[1] + inherited[1]
    return [shortfalls[m.attr] if m.op == "shortfall" else values[integrands.index(m.args[1])] for m in members]


BINDER_RULES.update(dict.fromkeys(DOMAINS, _integrals))
