"""Integrals as nodes, and their derivatives.

An "interval" (or, in two dimensions, a "square") is the binder: the range, the tolerances and the integrand that
drives the subdivision. Its members all use the same panels:

- "integral": the integral of some integrand, the driving one or one of its derivatives;
- "tally": the same, but never a reason to subdivide;
- "shortfall": the estimated error if the tolerance was missed and else 0, for the value or for the derivatives.
"""

from __future__ import annotations

import math
from collections.abc import Container, Sequence
from typing import NamedTuple

from ..ad import operations as op
from ..ad.graph import ONE, ZERO, Node, bind, bodies, bound_variables, constant, make, outer_operands, substitute, where
from ..ad.modes import MEMBER_RULES, Partial, reverse
from ..ad.scopes import captures, split_scope
from ..ad.serial import SAVED_FORMS, SavedForm
from .breaks import break_points, hidden_jumps, jumps
from .kronrod import CLOSED_RULE
from .singular_ends import measured_from, vanishing_differences

DOMAINS = ("interval", "square")
_OSCILLATING = frozenset({"sin", "cos", "j0", "j1"})
MOST_PANELS = 10**6
DERIVATIVE_SLACK = 100.0  # derivatives are held to this multiple of rtol


class Quadrature(NamedTuple):
    rtol: float
    atol: float
    rule: int  # 0 until one is chosen for the integrand
    max_panels: int


def quadrature_of(domain: Node) -> Quadrature:
    return Quadrature(*domain.attr.options)


def integrands_of(domain: Node, members: Sequence[Node]) -> tuple[list[Node], int]:
    """The distinct integrands, the driving one first, and how many of them are held to a tolerance."""
    controlled = dict.fromkeys([*bodies(domain), *(m.args[1] for m in members if m.op == "integral")])
    tallied = dict.fromkeys(m.args[1] for m in members if m.op == "tally")
    return list({**controlled, **tallied}), len(controlled)


def _rule_for(integrand: Node, variable: Node, break_count: int) -> int:
    """Oscillations need the fewest nodes from the highest order, and short stretches from the lowest."""
    if break_count > 4:
        return 15
    return 61 if any(node.op in _OSCILLATING for node in split_scope([integrand], [variable])[0]) else 31


def _over_interval(
    integrand: Node, variable: Node, lower: Node, upper: Node, points: Sequence[Node], settings: Quadrature
) -> Node:
    points = list(dict.fromkeys([*points, *break_points(integrand, variable)]))
    if hidden_jumps(integrand, [variable]):
        # The error of a panel with a jump can be several times its estimate.
        settings = settings._replace(rule=CLOSED_RULE, rtol=settings.rtol / 8, atol=settings.atol / 8)
    settings = settings._replace(rule=settings.rule or _rule_for(integrand, variable, len(points)))
    domain = bind("interval", [variable], [lower, upper, *points], [integrand], *settings)
    return make("integral", (domain, integrand))


def _is_infinite(bound: Node) -> bool:
    return bound.op == "const" and math.isinf(bound.attr)


def integral(
    integrand: Node, variable: Node, lower: Node, upper: Node, points: Sequence[Node], settings: Quadrature
) -> Node:
    """The integral over one variable, cut into pieces so that each known singularity is at a zero bound."""
    halved = settings._replace(atol=settings.atol / 2)
    for point in points:
        if point is not lower and point is not upper and vanishing_differences(integrand, variable, point):
            others = [other for other in points if other is not point]
            inside = op.less(0, (point - lower) * (upper - point))
            pieces = [integral(integrand, variable, a, b, others, halved) for a, b in ((lower, point), (point, upper))]
            return where(inside, pieces[0] + pieces[1], integral(integrand, variable, lower, upper, others, settings))

    singular = [bool(vanishing_differences(integrand, variable, end)) for end in (lower, upper)]
    if not any(singular):
        return _over_interval(integrand, variable, lower, upper, points, settings)

    def half(end: Node, far: Node, is_singular: bool) -> Node:
        """From an end to the middle."""
        if not is_singular:
            return _over_interval(integrand, variable, end, middle, points, halved)
        width = math.copysign(1, far.attr) * op.absolute(end) if _is_infinite(far) else 0.5 * (far - end)
        scaled = measured_from(integrand, variable, end, width * variable) * width
        mapped = [(point - end) / width for point in points]
        return where(op.equal(width, 0), 0, _over_interval(scaled, variable, ZERO, ONE, mapped, halved))

    if _is_infinite(lower) or _is_infinite(upper):
        end, far = (upper, lower) if _is_infinite(lower) else (lower, upper)
        middle = end + math.copysign(1, far.attr) * op.absolute(end)
    else:
        middle = lower + 0.5 * (upper - lower)
    return half(lower, upper, singular[0]) - half(upper, lower, singular[1])


def from_unit_interval(unit: Node, lower: Node, upper: Node) -> tuple[Node, Node]:
    """The position in a range of a variable that runs over (0, 1), and d position / d unit."""
    if _is_infinite(lower) and _is_infinite(upper):
        direction = (math.copysign(1, upper.attr) - math.copysign(1, lower.attr)) / 2
        near, far = 1 / unit, 1 / (1 - unit)
        return far - near, direction * (far * far + near * near)
    if _is_infinite(lower) or _is_infinite(upper):
        end, far = (upper, lower) if _is_infinite(lower) else (lower, upper)
        outwards = math.copysign(1, far.attr)
        return end + outwards * (1 - unit) / unit, constant(outwards if far is upper else -outwards) / (unit * unit)
    return lower + (upper - lower) * unit, upper - lower


def integral_over_square(integrand: Node, variables: Sequence[Node], settings: Quadrature) -> Node:
    """The integral over two variables that each run from 0 to 1, by the product rule."""
    return make("integral", (bind("square", variables, [], [integrand], *settings), integrand))


def _on_same_panels(domain: Node, integrand: Node) -> Node:
    """Constant factors are taken out, so that they are applied once and equal integrands are found equal."""
    names = {variable.attr for variable in bound_variables(domain)}

    def factorise(node: Node, depth: int) -> tuple[Node, Node]:
        if names.isdisjoint(node.free):
            return node, ONE
        if depth < 6 and node is not bodies(domain)[0] and node.op in ("neg", "mul", "mulz"):
            factor, rest = factorise(node.args[0], depth + 1)
            if node.op == "neg":
                return -factor, rest
            other_factor, other_rest = factorise(node.args[1], depth + 1)
            if factor is not ONE or other_factor is not ONE:
                return op.mulz(factor, other_factor), op.mulz(rest, other_rest)
        return ONE, node

    factor, rest = factorise(integrand, 0)
    return op.mulz(factor, make("integral", (domain, rest)))


def _integral_partials(node: Node, active: Container[Node]) -> list[Partial]:
    """Leibniz's rule: the integral of the derivative, and a term for each bound and each jump that moves."""
    domain, integrand = node.args
    variables = bound_variables(domain)
    captured = captures([integrand], variables)
    sources = [source for source in captured if source in active]
    slopes = reverse({integrand: ONE}, sources, set(captured))
    partials = [(source, _on_same_panels(domain, slope)) for source, slope in zip(sources, slopes, strict=True)]
    if domain.op == "square":
        return partials

    lower, upper = outer_operands(domain)[:2]
    for bound, direction in ((lower, -1), (upper, 1)):
        if bound in active:
            (at_bound,) = substitute([integrand], {variables[0]: bound})
            partials.append((bound, direction * where(op.seam(op.absolute(bound), math.inf), at_bound, 0)))
    for position, drop in jumps(integrand, variables[0]).items() if sources else ():
        is_inside = op.less(0, (position - lower) * (upper - position))
        weight = where(is_inside, op.sign(upper - lower) * drop, 0)
        partials += zip(sources, reverse({position: weight}, sources, set(captured)), strict=True)
    return partials


def _is_sound(domain: Node) -> bool:
    variables, bounds = len(bound_variables(domain)), len(outer_operands(domain))
    has_range = (variables == 1 and bounds >= 2) if domain.op == "interval" else (variables == 2 and bounds == 0)
    if not has_range or len(bodies(domain)) != 1 or len(domain.attr.options) != len(Quadrature._fields):
        return False
    panels = quadrature_of(domain).max_panels
    return type(panels) is int and 1 <= panels <= MOST_PANELS


MEMBER_RULES["integral"] = _integral_partials
SAVED_FORMS.update(dict.fromkeys(DOMAINS, SavedForm(("integral",), _is_sound)))
