"""The node of an integral, and its derivative.

An "interval" is the binder: the range, the tolerances, where to cut it first, and the integrand that drives the
subdivision. Its members all use the same panels:

- "integral": the integral of some integrand, the driving one or one of its derivatives;
- "tally": the same, but never a reason to subdivide;
- "shortfall": the estimated error if the tolerance was missed and else 0, for the value or for the derivatives.

The integrand is taken to have no jump that moves: `in_pieces` has cut the range at those.
"""

from __future__ import annotations

import math
from collections.abc import Container, Sequence
from typing import NamedTuple

from ..ad import operations as op
from ..ad.features import Feature, steering
from ..ad.graph import ONE, Node, bind, bodies, bound_variables, constant, make, outer_operands, where
from ..ad.modes import MEMBER_RULES, Partial, reverse
from ..ad.scopes import captures
from ..ad.zeros import value_at, varies

DOMAINS = ("interval",)
MOST_PANELS = 10**6
DERIVATIVE_SLACK = 100.0  # derivatives are held to this multiple of rtol
ROUNDING_FLOOR = 50  # no tolerance is tighter than this many epsilons of the integral of |f|
FIXED_OPERANDS = 4  # the bounds and the tolerances
VALUE, DERIVATIVES = 0, 1  # what a shortfall is of

_WIDEST_UNIT = 1e100  # a unit further from 1 could make an integrand overflow
_DEEPEST_FACTOR = 6  # how far into a product constant factors are looked for


class Quadrature(NamedTuple):
    """The options of an interval. The flags are 0 or 1, as a saved tape holds them."""

    rtol: float
    atol: float
    rule: int  # 0 until one is chosen for the integrand
    max_panels: int
    has_default_rtol: int = 0  # the user gave none
    features: int = 0  # how many of them the operands end with
    is_opaque: int = 0  # the graph does not show all that the integrand does


def quadrature_of(domain: Node) -> Quadrature:
    return Quadrature(*domain.attr.options)


class Interval(NamedTuple):
    """The parts of the binder. `rtol` and `atol` hold at run time; they are never tighter than the settings'."""

    variable: Node
    integrand: Node
    lower: Node
    upper: Node
    rtol: Node
    atol: Node
    points: Sequence[Node]
    features: Sequence[Feature]
    settings: Quadrature

    @classmethod
    def of(cls, domain: Node) -> Interval:
        settings = quadrature_of(domain)
        lower, upper, rtol, atol, *rest = outer_operands(domain)
        points = rest[: len(rest) - 2 * settings.features]
        pairs = rest[len(points) :]
        features = [Feature(place, width) for place, width in zip(pairs[::2], pairs[1::2], strict=True)]
        return cls(bound_variables(domain)[0], bodies(domain)[0], lower, upper, rtol, atol, points, features, settings)

    def binder(self) -> Node:
        pairs = [part for feature in self.features for part in feature]
        steered = [steering(node) for node in (self.rtol, self.atol, *self.points, *pairs)]
        settings = self.settings._replace(features=len(self.features))
        return bind("interval", [self.variable], [self.lower, self.upper, *steered], [self.integrand], *settings)

    def integral(self) -> Node:
        return make("integral", (self.binder(), self.integrand))


def stated_interval(integrand: Node, variable: Node, lower: Node, upper: Node, settings: Quadrature) -> Interval:
    """With the tolerances of the settings, and no cuts yet."""
    return Interval(
        variable, integrand, lower, upper, constant(settings.rtol), constant(settings.atol), (), (), settings
    )


def with_tolerances(domain: Node, rtol: Node, atol: Node, rule: int | None = None) -> Node:
    """The same binder with other tolerances, which may vary from point to point, and perhaps another rule."""
    interval = Interval.of(domain)
    settings = interval.settings._replace(rule=rule or interval.settings.rule)
    return interval._replace(rtol=rtol, atol=atol, settings=settings).binder()


def is_infinite(bound: Node) -> bool:
    return bound.op == "const" and math.isinf(bound.attr)


def integrands_of(domain: Node, members: Sequence[Node]) -> tuple[list[Node], int]:
    """The distinct integrands, the driving one first, and how many of them are held to a tolerance."""
    controlled = dict.fromkeys([*bodies(domain), *(m.args[1] for m in members if m.op == "integral")])
    tallied = dict.fromkeys(m.args[1] for m in members if m.op == "tally")
    return list({**controlled, **tallied}), len(controlled)


def _on_same_panels(domain: Node, integrand: Node, source: Node) -> Node:
    """The integral of a derivative with respect to `source`.

    It is integrated per relative change of the source. That has the units of the value, so the driver can tell a
    derivative that is only the value's rounding. Other constant factors are taken out, to be applied once.
    """
    (variable,), (driving,) = bound_variables(domain), bodies(domain)

    def factorise(node: Node, depth: int) -> tuple[Node, Node]:
        if not varies(node, variable):  # a mask stays, since what it hides need not be integrable
            return (ONE, node) if node.op in op.TRUTH_VALUED else (node, ONE)
        if depth >= _DEEPEST_FACTOR or node is driving or node.op not in ("neg", "mul", "mulz"):
            return ONE, node
        factor, rest = factorise(node.args[0], depth + 1)
        if node.op == "neg":
            return -factor, rest
        other_factor, other_rest = factorise(node.args[1], depth + 1)
        if factor is ONE and other_factor is ONE:
            return ONE, node
        return op.mulz(factor, other_factor), op.mulz(rest, other_rest)

    factor, rest = factorise(integrand, 0)
    if rest is driving or rest is ONE:
        return op.mulz(factor, make("integral", (domain, rest)))
    size = op.absolute(op.mulz(source, factor))
    unit = steering(where(op.logical_and(op.seam(1 / _WIDEST_UNIT, size), op.seam(size, _WIDEST_UNIT)), size, 1))
    return op.mulz(factor, make("integral", (domain, op.mulz(unit, rest))) / unit)


def _integral_partials(node: Node, active: Container[Node]) -> list[Partial]:
    """Leibniz's rule: the integral of the derivative, and a term for each bound that moves."""
    domain, integrand = node.args
    interval = Interval.of(domain)
    captured = captures([integrand], [interval.variable])
    sources = [source for source in captured if source in active]
    slopes = reverse({integrand: ONE}, sources, set(captured))
    partials = [(source, _on_same_panels(domain, slope, source)) for source, slope in zip(sources, slopes, strict=True)]
    for bound, direction in ((interval.lower, -1), (interval.upper, 1)):
        if bound in active:
            is_finite = op.seam(op.absolute(bound), math.inf)
            partials.append((bound, direction * where(is_finite, value_at(integrand, interval.variable, bound), 0)))
    return partials


MEMBER_RULES["integral"] = _integral_partials
