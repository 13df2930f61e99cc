"""How much a result is in doubt because of integrals that missed their tolerance.

Each miss is weighted by the result's sensitivity to that integral. So one in a branch not taken does not count, and
an inner one counts only if it adds up to more than the outer integral's tolerance.

The same weights on the integrals' sizes give the result's *exposure*: its error if each were off by its own size. That
is far more than the result itself where integrals cancel, or an inner one cancels in the outer.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache

from ..ad import operations as op
from ..ad.graph import ONE, ZERO, Node, bodies, bound_variables, make, postorder, where
from ..ad.modes import reverse
from ..ad.scopes import dependencies, split_scope
from ..equations.loop import extended, spare_variables
from .integral import DERIVATIVE_SLACK, Interval
from .integral import DERIVATIVES as DERIVATIVES
from .integral import VALUE as VALUE

_SIZE = 2  # in the place of VALUE or DERIVATIVES, for the exposure


def exposure(output: Node) -> Node:
    return shortfall(output, _SIZE)


def shortfall(output: Node, of: int = VALUE) -> Node:
    """Zero where every integral that matters to `output` met its tolerance."""
    return _weighted(output, postorder([output], dependencies), (), of)


@lru_cache(maxsize=1024)
def shortfall_inside(body: Node, variables: tuple[Node, ...], of: int) -> Node:
    """That of a binder's body, from the integrals that depend on its variables."""
    varying, captured = split_scope([body], variables)
    return _weighted(body, varying, captured, of)


def _weighted(output: Node, scope: Sequence[Node], captured: Sequence[Node], of: int) -> Node:
    errors = {node: SHORTFALL_RULES[node.op](node, of) for node in scope if node.op in SHORTFALL_RULES}
    sources = [node for node, error in errors.items() if error is not ZERO]
    if not sources:
        return ZERO
    total = ZERO
    for node, weight in zip(sources, reverse({output: ONE}, sources, set(captured)), strict=True):
        total = total + op.mulz(op.absolute(weight), errors[node])
    return total


def _beyond_tolerance(error: Node, member: Node, rtol: Node | float, atol: Node | float, of: int) -> Node:
    slack = 1 if of == VALUE else DERIVATIVE_SLACK
    return where(op.less_equal(error, op.absolute(member) * rtol * slack + atol), 0, error)


def _of_integral(member: Node, of: int) -> Node:
    domain, integrand = member.args
    interval = Interval.of(domain)
    inner = shortfall_inside(integrand, (interval.variable,), of)
    inherited = ZERO if inner is ZERO else op.absolute(make("tally", (domain, inner)))
    if of == _SIZE:
        return op.absolute(member) if inner is ZERO else op.maximum(op.absolute(member), inherited)
    own = make("shortfall", (domain,), of)
    if of == VALUE and integrand is not interval.integrand:  # the model itself holds a derivative
        own = own + make("shortfall", (domain,), DERIVATIVES)
    if inner is ZERO:
        return own
    return own + _beyond_tolerance(inherited, member, interval.rtol, interval.atol, of)


def _of_sum(member: Node, of: int) -> Node:
    binder, summand = member.args
    each = shortfall_inside(summand, bound_variables(binder), of)
    return ZERO if each is ZERO else make(member.op, (binder, each))


def _of_march(member: Node, of: int) -> Node:
    """A piece that is all rounding never meets a tolerance of its own, and need not."""
    (rtol,) = member.args[0].attr.options
    total = _of_sum(member, of)
    return total if of == _SIZE else _beyond_tolerance(total, member, rtol, 0, of)


def _of_loop(member: Node, of: int) -> Node:
    binder = member.args[0]
    per_turn = sum((shortfall_inside(body, bound_variables(binder), of) for body in bodies(binder)[1:]), ZERO)
    (total,) = spare_variables(binder, 1)
    return ZERO if per_turn is ZERO else extended(binder, [total], [ZERO], [total + per_turn])[0]


# For each member that may hold integrals: (member, VALUE, DERIVATIVES or _SIZE) -> its shortfall.
SHORTFALL_RULES: dict[str, Callable[[Node, int], Node]] = {
    "integral": _of_integral,
    "march_total": _of_march,
    "total": _of_sum,
    "state": _of_loop,
}
