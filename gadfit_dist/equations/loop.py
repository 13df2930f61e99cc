"""Loops of unknown length as nodes, and their derivatives.

A "loop" binds the state. Its outer operands are the first state; its bodies are the condition, then the next state.
Each "state" member is one component of the last state, or NaN if the loop did not end within its limit.
"""

from __future__ import annotations

from collections.abc import Container, Sequence

from ..ad.graph import ONE, ZERO, Node, bind, bodies, bound_variables, make, outer_operands, variable
from ..ad.modes import MEMBER_RULES, Partial, forward
from ..ad.scopes import captures


def loop(
    variables: Sequence[Node], first: Sequence[Node], condition: Node, following: Sequence[Node], limit: int
) -> list[Node]:
    binder = bind("loop", variables, first, [condition, *following], limit)
    return [make("state", (binder,), index) for index in range(len(variables))]


def spare_variables(binder: Node, count: int) -> list[Node]:
    """Variables with which to extend a loop's state."""
    level, last = bound_variables(binder)[-1].attr
    return [variable(level, last + 1 + index) for index in range(count)]


def extended(binder: Node, variables: Sequence[Node], first: Sequence[Node], following: Sequence[Node]) -> list[Node]:
    """The last values of further state carried through the same loop."""
    condition, *own = bodies(binder)
    states = loop(
        [*bound_variables(binder), *variables],
        [*outer_operands(binder), *first],
        condition,
        [*own, *following],
        *binder.attr.options,
    )
    return states[len(own) :]


def _state_partials(node: Node, active: Container[Node]) -> list[Partial]:
    """Carry a tangent of the state for each active operand, so that no history has to be stored."""
    binder = node.args[0]
    variables, first, following = bound_variables(binder), outer_operands(binder), bodies(binder)[1:]
    captured = captures(following, variables)
    sources = [source for source in dict.fromkeys([*first, *captured]) if source in active]
    size = len(variables)
    tangents = spare_variables(binder, size * len(sources))
    first_tangents: list[Node] = []
    next_tangents: list[Node] = []
    for index, source in enumerate(sources):
        seeds = {source: ONE, **dict(zip(variables, tangents[index * size :], strict=False))}
        first_tangents += [ONE if start is source else ZERO for start in first]
        next_tangents += forward(following, seeds, {*captured, *variables})
    last = extended(binder, tangents, first_tangents, next_tangents)
    return list(zip(sources, last[node.attr :: size], strict=True))


MEMBER_RULES["state"] = _state_partials
