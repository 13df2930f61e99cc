"""Integrals in a graph that is evaluated without compiling, in any number type."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..ad.evaluate import BINDER_RULES, Numbers, Values, body_function
from ..ad.graph import Node, outer_operands
from .integral import Interval, Quadrature, integrands_of
from .kronrod import kronrod_rule
from .numpy_driver import Demands, Estimate, integrate_arrays
from .numpy_panels import Array, Integrands, Range

_USUAL_RULE = 21  # each stretch is two panels here, so a lower order than the compiled driver's will do
_RULE_FOR_MANY_DIGITS = 41


class Sketch(Numbers):
    """Doubles, with each integral replaced by two samples: enough to tell whether two forms of a model agree."""


SKETCH = Sketch()


def _sketched(integrands: Integrands, shape: tuple[int, ...], lower: Array, upper: Array) -> Estimate:
    if np.isinf(lower).any() or np.isinf(upper).any():
        lower = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, 1) + 2 * np.sign(lower))
        upper = np.where(np.isfinite(upper), upper, lower + 2 * np.sign(upper))
    positions = np.multiply.outer([0.3, 0.6], np.broadcast_to(upper - lower, shape)) + lower
    return Estimate(integrands(positions).mean(axis=1) * (upper - lower), (np.zeros(shape), np.zeros(shape)))


def integrate_in(
    numbers: Numbers,
    integrands: Integrands,
    shape: tuple[int, ...],
    span: Range,
    settings: Quadrature,
    controlled: int = 1,
    atol: Array = None,
) -> Estimate:
    """`integrate_arrays`, with the rule and the rounding of a number type. `atol` replaces that of the settings."""
    if isinstance(numbers, Sketch):
        return _sketched(integrands, shape, span.lower, span.upper)
    precision = numbers.precision()
    rtol, rule_size = settings.rtol, settings.rule or _USUAL_RULE
    atol = settings.atol if atol is None else atol
    if precision.rtol:
        rtol, atol, rule_size = precision.rtol, atol * precision.rtol / (rtol or 1), _RULE_FOR_MANY_DIGITS
    rule = kronrod_rule(rule_size, precision.parse, precision.digits)
    if rule.nodes.dtype == object:
        span = span._replace(lower=np.asarray(span.lower, dtype=object), upper=np.asarray(span.upper, dtype=object))
    demands = Demands(rtol, atol, settings.max_panels, controlled, bool(settings.is_opaque), rule, precision.epsilon)
    return integrate_arrays(integrands, shape, span, demands)


def _evaluate(
    domain: Node, members: Sequence[Node], outer: Sequence[Array], captured: Values, numbers: Numbers
) -> list[Array]:
    interval = Interval.of(domain)
    known = dict(zip(outer_operands(domain), outer, strict=True))
    span = Range(
        known[interval.lower],
        known[interval.upper],
        [known[point] for point in interval.points],
        [(known[place], known[width]) for place, width in interval.features],
    )
    integrands, controlled = integrands_of(domain, members)
    function = body_function(domain, integrands, captured, numbers)
    shape = np.broadcast_shapes(*map(np.shape, [*outer, *captured.values()]))

    def at(positions: Array) -> Array:
        return np.array(np.broadcast_arrays(positions, *function(positions))[1:])

    estimate = integrate_in(numbers, at, shape, span, interval.settings, controlled, known[interval.atol])
    values, shortfalls = estimate.values, estimate.shortfalls
    return [shortfalls[m.attr] if m.op == "shortfall" else values[integrands.index(m.args[1])] for m in members]


BINDER_RULES["interval"] = _evaluate
