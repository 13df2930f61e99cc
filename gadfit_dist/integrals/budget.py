"""Tolerances for a fit's kernels, set after differentiation: looser ones, and an error budget for nested integrals.

Let an outer integrand be w(t) I(t), where I is an inner integral. Errors e(t) in I add up to Int |w| e dt. With

    e(t) = rtol S / (R sqrt|w(t)|),    R = Int sqrt|w| dt,

that is rtol S, and an inner integral in a tail needs next to no accuracy. S is a guess at the outer integral's size:
Int |w| dt, times |I| at one place where w is large. All this takes one crude integral of w, and one inner integral.

A constant weight tells nothing. Then the first panels of both integrals give S, and the centre c and spread s of |I|:

    e(t) = rtol S s / (2 (s + |t - c|)^2),

which adds up to rtol S over the whole line.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from ..ad import operations as op
from ..ad.graph import ONE, ZERO, Node, bodies, constant, is_member, make, postorder, rebuild, replaced, rewrite, where
from ..ad.modes import reverse
from ..ad.scopes import split_scope
from ..ad.zeros import value_at, varies
from .integral import DOMAINS, Interval, with_tolerances
from .smooth import rule_for

_SHARE = 0.03  # of the outer tolerance. The outer rule takes the inner errors for roughness, and S is only a guess
_PILOT_RTOL, _PILOT_PANELS = 0.1, 30
_LOOSEST_SURVEYED = 1e-3  # rtol; at a looser one the survey would cost more than it saves
_OFF_CENTRE = 0.1  # of the weight's width: at its very centre, a symmetric I may well be zero or singular
_NO_ACCURACY = 1e300
_WEIGHTLESS = 1e-12  # of the mean weight
_DEEPEST_FACTOR = 6  # how far into a product the inner integrand's own weight is looked for


def _lower_rule(domain: Node) -> int | None:
    """At a fit's tolerances, most first panels are more exact than they need be. Nesting squares that waste."""
    interval = Interval.of(domain)
    if interval.settings.rule != rule_for(interval):  # the user's choice
        return None
    is_outer = not _is_cheap(interval.integrand, interval.variable)
    is_piece = bool(interval.atol.free)  # of a march, which gives each its share of the tolerance
    if not (is_outer or is_piece or domain.free):
        return None
    if interval.settings.rule == 61 and not is_outer:  # it oscillates
        return 31
    return 15 if not (is_piece or interval.settings.is_opaque) else min(interval.settings.rule, 31)


def loosened(outputs: Sequence[Node], least_rtol: Callable[[Node], Node]) -> list[Node]:
    """With each integral's tolerance at least `least_rtol(its domain)`."""

    def rule(node: Node, args: tuple[Node, ...]) -> Node:
        node = rebuild(node, args)
        if node.op not in DOMAINS:
            return node
        interval = Interval.of(node)
        return with_tolerances(node, op.maximum(interval.rtol, least_rtol(node)), interval.atol, _lower_rule(node))

    return rewrite(outputs, rule)


def _constant_factor(node: Node, variable: Node, depth: int = 0) -> Node:
    """Of a product. A weight that is written inside the inner integral is a weight all the same."""
    if not varies(node, variable):
        return node
    if depth == _DEEPEST_FACTOR or node.op not in ("mul", "mulz", "div", "neg"):
        return ONE
    factors = [_constant_factor(arg, variable, depth + 1) for arg in node.args]
    return factors[0] if node.op == "neg" else rebuild(node, tuple(factors))


def _is_cheap(node: Node, variable: Node) -> bool:
    return not any(is_member(each) for each in split_scope([node], [variable])[0])


def _atol_by_weight(outer: Interval, inner: Interval, size: Node, factor: Node) -> Node:
    """`size` is |w|, with the `factor` of it that stands in the inner integrand."""
    position, root = outer.variable, op.sqrt(size)
    settings = outer.settings._replace(max_panels=_PILOT_PANELS)
    pilot = outer._replace(integrand=root, rtol=constant(_PILOT_RTOL), atol=ZERO, settings=settings).binder()
    norm = op.absolute(make("integral", (pilot, root)))
    signed_total = make("tally", (pilot, size))
    total = op.absolute(signed_total)
    centre = make("tally", (pilot, size * position)) / signed_total
    end = op.maximum(outer.lower, outer.upper)
    width = norm * norm / total
    place = centre + _OFF_CENTRE * op.minimum(width, end - centre)
    crude = inner._replace(rtol=constant(_PILOT_RTOL)).integral()
    guess = total * op.absolute(value_at(crude / factor, position, place))
    budget = _SHARE * op.minimum(outer.rtol, inner.rtol) * guess / norm
    is_sound = op.less(budget, _NO_ACCURACY)  # and not NaN
    if inner.settings.is_opaque:  # with a budget, it would not be searched for a peak that its first nodes miss
        is_sound = op.logical_and(is_sound, op.less(size * width, _WEIGHTLESS * total))
    return where(is_sound, op.minimum(budget * op.absolute(factor) / root, _NO_ACCURACY), ZERO)


def _atol_by_size(outer: Interval, inner: Interval) -> Node:
    """For a constant weight. It keeps an inner integral that has sunk into its own rounding from being refined."""
    position, rtol = outer.variable, op.minimum(outer.rtol, inner.rtol)
    crude = inner._replace(atol=constant(_NO_ACCURACY)).integral()
    size = op.absolute(crude)
    # An empty range costs nothing, and gives no budget.
    upper = where(op.less(rtol, _LOOSEST_SURVEYED), outer.upper, outer.lower)
    survey = outer._replace(integrand=size, upper=upper, atol=constant(_NO_ACCURACY), features=()).binder()
    total = make("integral", (survey, size))
    centre = make("tally", (survey, size * position)) / total
    spread = op.sqrt(op.absolute(make("tally", (survey, size * position * position)) / total - centre * centre))
    density = spread / (2 * (spread + op.absolute(position - centre)) ** 2)
    atol = _SHARE * rtol * op.absolute(make("tally", (survey, crude))) * density
    return where(op.less(atol, _NO_ACCURACY), atol, ZERO)


def _with_atol(outer: Interval, member: Node, weight: Node) -> Node | None:
    """The domain of an inner integral with its share of the budget; None if that cannot be told."""
    inner = Interval.of(member.args[0])
    factor = _constant_factor(inner.integrand, inner.variable)
    size = op.absolute(op.mulz(weight, factor))
    if not _is_cheap(size, outer.variable):
        return None
    if varies(size, outer.variable):
        atol = _atol_by_weight(outer, inner, size, factor)
    elif inner.settings.is_opaque:
        return None
    else:
        atol = _atol_by_size(outer, inner)
    return with_tolerances(member.args[0], inner.rtol, where(op.less(inner.atol, atol), atol, inner.atol))


def _inner_domains(domain: Node) -> dict[Node, Node]:
    """What takes the place of each integral's domain in this one's integrand."""
    outer = Interval.of(domain)
    varying, captured = split_scope([outer.integrand], [outer.variable])
    members = [node for node in varying if node.op == "integral" and node.args[1] is bodies(node.args[0])[0]]
    weights = reverse({outer.integrand: ONE}, members, {*captured, *members}) if members else []
    found = {member.args[0]: _with_atol(outer, member, weight) for member, weight in zip(members, weights, strict=True)}
    return {old: new for old, new in found.items() if new is not None}


def with_budgets(outputs: Sequence[Node]) -> list[Node]:
    """From the innermost integrals outwards."""
    if not any(node.op in DOMAINS and node.free for node in postorder(outputs)):
        return list(outputs)
    replacements: dict[Node, dict[Node, Node]] = {}

    def rule(node: Node, args: tuple[Node, ...]) -> Node:
        node = rebuild(node, args)
        if not (is_member(node) and args[0].op in DOMAINS):
            return node
        if args[0] not in replacements:
            replacements[args[0]] = _inner_domains(args[0])
        return replaced([node], replacements[args[0]])[0] if replacements[args[0]] else node

    return rewrite(outputs, rule)
