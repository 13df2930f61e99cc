"""How much a result is in doubt because of integrals that missed their tolerance.

Each miss is weighted by the result's sensitivity to that integral. So one in a branch not taken does not count, and
an inner one counts only if it adds up to more than the outer integral's tolerance.
"""

from __future__ import annotations

from collections.abc import Sequence

from ..ad import operations as op
from ..ad.graph import ONE, ZERO, Node, bodies, bound_variables, make, postorder, where
from ..ad.modes import reverse
from ..ad.scopes import dependencies, split_scope
from ..equations.loop import extended, spare_variables
from .integral import DERIVATIVE_SLACK, quadrature_of

VALUE, DERIVATIVES = 0, 1


def shortfall(output: Node, of: int = VALUE) -> Node:
    """Zero where every integral that matters to `output` met its tolerance."""
    return _weighted(output, postorder([output], dependencies), (), of)


def _inside(body: Node, variables: Sequence[Node], of: int) -> Node:
    varying, captured = split_scope([body], variables)
    return _weighted(body, varying, captured, of)


def _weighted(output: Node, scope: Sequence[Node], captured: Sequence[Node], of: int) -> Node:
    errors = {node: _own(node, of) for node in scope if node.op in ("integral", "state", "total")}
    sources = [node for node, error in errors.items() if error is not ZERO]
    total = ZERO
    for node, weight in zip(sources, reverse({output: ONE}, sources, set(captured)), strict=True):
        total = total + op.mulz(op.absolute(weight), errors[node])
    return total


def _own(member: Node, of: int) -> Node:
    binder = member.args[0]
    variables = bound_variables(binder)
    if member.op == "state":
        per_turn = sum((_inside(body, variables, of) for body in bodies(binder)[1:]), ZERO)
        (total,) = spare_variables(binder, 1)
        return ZERO if per_turn is ZERO else extended(binder, [total], [ZERO], [total + per_turn])[0]
    integrand = member.args[1]
    if member.op == "total":
        return ZERO if (each := _inside(integrand, variables, of)) is ZERO else make("total", (binder, each))
    own = make("shortfall", (binder,), of)
    if of == VALUE and integrand is not bodies(binder)[0]:  # the model itself holds a derivative
        own = own + make("shortfall", (binder,), DERIVATIVES)
    inner = _inside(integrand, variables, of)
    if inner is ZERO:
        return own
    settings = quadrature_of(binder)
    rtol = settings.rtol * (1 if of == VALUE else DERIVATIVE_SLACK)
    inherited = op.absolute(make("tally", (binder, inner)))
    return own + where(op.less_equal(inherited, rtol * op.absolute(member) + settings.atol), 0, inherited)
