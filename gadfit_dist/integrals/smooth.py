"""The integral over a range in which nothing jumps."""

from __future__ import annotations

from ..ad import operations as op
from ..ad.features import Feature, steering, varying_nodes
from ..ad.graph import ZERO, Node, apply, constant, rebuild, substitute, where
from ..ad.zeros import as_quadratic, value_at
from .integral import Interval, is_infinite
from .ladders import FIRST_RUNG
from .overflow import without_overflow

_OSCILLATING = frozenset({"sin", "cos", "j0", "j1"})
_MANY_POINTS = 4
_NARROW = 1e-5  # of its place: the rounding of t would be more than 1e-11 of such a feature's width


def oscillates(interval: Interval) -> bool:
    return any(node.op in _OSCILLATING for node in varying_nodes([interval.integrand], interval.variable))


def rule_for(interval: Interval) -> int:
    """Oscillations need the fewest nodes from the highest order, and short stretches from the lowest."""
    if len(interval.points) > _MANY_POINTS:
        return 15
    return 61 if oscillates(interval) else 31


def _origin_for(interval: Interval) -> Node:
    """The place of the narrowest feature, if measuring from there leaves none as badly resolved as that was; else 0."""
    low, high = op.minimum(interval.lower, interval.upper), op.maximum(interval.lower, interval.upper)

    def counts(place: Node, width: Node) -> Node:
        is_near = op.logical_and(op.seam(low - FIRST_RUNG * width, place), op.seam(place, high + FIRST_RUNG * width))
        return op.logical_and(is_near, op.seam(0, width))

    origin, narrowest = ZERO, constant(_NARROW)
    for place, width in interval.features:
        if place is not ZERO:
            ratio = width / op.absolute(place)
            is_narrower = op.logical_and(counts(place, width), op.seam(ratio, narrowest))
            origin, narrowest = where(is_narrower, place, origin), where(is_narrower, ratio, narrowest)
    if origin is ZERO or len(interval.features) == 1:
        return origin
    is_worse = ZERO
    for place, width in interval.features:
        is_lost = op.seam(width, narrowest * op.absolute(place - origin))
        is_worse = op.logical_or(is_worse, op.logical_and(counts(place, width), is_lost))
    return where(is_worse, 0, origin)


def _centred_on_narrowest(interval: Interval) -> Interval:
    """Measure the variable from a feature that is so narrow, for its place, that doubles would not resolve it."""
    variable = interval.variable
    origin = steering(_origin_for(interval))
    if origin is ZERO:
        return interval

    def build(node: Node, args: tuple[Node, ...]) -> Node:
        line = as_quadratic(node, variable) if node.op in ("add", "sub") else None
        if line is None or line.c2 is not ZERO:
            return rebuild(node, args)
        # The value is exact. The derivative is that of the sum as it was written, in which poles may cancel.
        exact = value_at(node, variable, origin) + line.c1 * variable
        written = value_at(node, variable, origin + variable)
        return apply("stop", exact) + (written - apply("stop", written))

    def moved(place: Node) -> Node:
        return place if is_infinite(place) else place - origin

    return interval._replace(
        integrand=substitute([interval.integrand], {variable: origin + variable}, build)[0],
        lower=moved(interval.lower),
        upper=moved(interval.upper),
        points=[moved(point) for point in interval.points],
        features=[Feature(moved(place), width) for place, width in interval.features],
    )


def smooth_integral(interval: Interval) -> Node:
    """The interval comes with its points and features."""
    settings = interval.settings._replace(rule=interval.settings.rule or rule_for(interval))
    interval = _centred_on_narrowest(interval._replace(settings=settings))
    return interval._replace(integrand=without_overflow(interval.integrand, interval.variable)).integral()
