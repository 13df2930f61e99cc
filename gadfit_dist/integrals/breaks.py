"""Where an integrand jumps or has a kink, as far as its graph tells."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ..ad import operations as op
from ..ad.graph import MINUS_ONE, NAN, ONE, ZERO, Node, apply, substitute, where
from ..ad.scopes import split_scope

_MOST_KNOTS = 1000  # beyond this, a panel per knot costs more than subdividing does
_STEPS = frozenset({"lt", "le", "sign", "floor", "ceil", "trunc", "rint", "mod", "floordiv", "fmod", "copysign"})


class Crossing(NamedTuple):
    """A value of the variable at which an expression passes through zero. NaN where it never does."""

    position: Node
    slope: Node


def _slope(node: Node, wrt: Node, variable: Node, depth: int = 0) -> Node | None:
    """d node / d wrt, if the node depends on the variable only as a linear function of `wrt`."""
    if node is wrt:
        return ONE
    if variable.attr not in node.free:
        return ZERO
    if depth > 8 or node.op not in ("add", "sub", "neg", "mul", "div"):
        return None
    slopes = [_slope(arg, wrt, variable, depth + 1) for arg in node.args]
    a, b = slopes[0], slopes[-1]
    if a is None or b is None:
        return None
    if node.op in ("add", "sub", "neg"):
        return a + b if node.op == "add" else a - b if node.op == "sub" else -a
    if b is ZERO:
        return a * node.args[1] if node.op == "mul" else a / node.args[1]
    return b * node.args[0] if a is ZERO and node.op == "mul" else None


def _solve(gap: Node, wrt: Node, variable: Node) -> Crossing | None:
    slope = _slope(gap, wrt, variable)
    if slope is None:
        return None

    def at_zero(node: Node) -> Node:
        if node is wrt or variable.attr not in node.free:
            return ZERO if node is wrt else node
        args = [at_zero(arg) for arg in node.args]
        vanishes = (node.op == "mul" and ZERO in args) or (node.op in ("div", "neg") and args[0] is ZERO)
        return ZERO if vanishes else apply(node.op, *args)

    return Crossing(-at_zero(gap) / slope, slope)


def crossings(gap: Node, variable: Node) -> list[Crossing] | None:
    """The zeros of a gap that is linear in the variable, or in |linear|. None for any other gap."""
    if linear := _solve(gap, variable, variable):
        return [linear]
    for node in split_scope([gap], [variable])[0]:
        if node.op == "abs" and (level := _solve(gap, node, variable)):
            height = where(op.less(0, level.position), level.position, NAN)
            sides = [(side, _solve(node.args[0] - side * height, variable, variable)) for side in (1, -1)]
            if all(inner for _, inner in sides):
                return [Crossing(inner.position, side * inner.slope * level.slope) for side, inner in sides if inner]
    return None


def _gaps(node: Node, variable: Node) -> Sequence[Node]:
    if node.op in ("lt", "le", "min", "max"):
        return [node.args[0] - node.args[1]]
    if node.op in ("abs", "sign"):
        return node.args
    if node.op == "search" and len(node.args) <= _MOST_KNOTS and _slope(node.args[0], variable, variable):
        return [node.args[0] - knot for knot in node.args[1:]]
    return []


def break_points(integrand: Node, variable: Node) -> list[Node]:
    """The jumps and kinks whose positions have a closed form."""
    points = [
        crossing.position
        for node in split_scope([integrand], [variable])[0]
        for gap in _gaps(node, variable)
        for crossing in crossings(gap, variable) or ()
    ]
    return list(dict.fromkeys(points))


def jumps(integrand: Node, variable: Node) -> dict[Node, Node]:
    """For each jump whose position has a closed form, the integrand just left of it minus just right of it."""
    sides: dict[Node, tuple[dict[Node, Node], dict[Node, Node]]] = {}
    for node in split_scope([integrand], [variable])[0]:
        if node.op in ("lt", "le", "sign"):
            below, above = (MINUS_ONE, ONE) if node.op == "sign" else (ONE, ZERO)
            for position, slope in crossings(_gaps(node, variable)[0], variable) or ():
                left, right = sides.setdefault(position, ({variable: position}, {variable: position}))
                left[node] = where(op.less(0, slope), below, above)
                right[node] = where(op.less(0, slope), above, below)
    return {
        position: substitute([integrand], left)[0] - substitute([integrand], right)[0]
        for position, (left, right) in sides.items()
    }


def hidden_jumps(integrand: Node, variables: Sequence[Node]) -> list[Node]:
    """The steps that `jumps` cannot place. If one moves and the integrand jumps there, derivatives miss a term."""
    return [
        node
        for node in split_scope([integrand], variables)[0]
        if node.op in _STEPS
        and not (
            len(variables) == 1
            and node.op in ("lt", "le", "sign")
            and crossings(_gaps(node, variables[0])[0], variables[0])
        )
    ]
