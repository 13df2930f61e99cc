"""What is computed inside a binder and what outside, and in which order."""

from __future__ import annotations

from collections.abc import Container, Sequence
from dataclasses import dataclass

from .graph import Node, bodies, bound_variables, is_binder, is_member, outer_operands, postorder


def dependencies(node: Node) -> tuple[Node, ...]:
    """The nodes of its own scope that a node needs: for a binder, what its bodies capture from outside."""
    if node.needs is None:
        if is_binder(node):
            node.needs = (*outer_operands(node), *captures(bodies(node), bound_variables(node)))
        elif is_member(node):
            binder = node.args[0]
            node.needs = (binder, *captures(node.args[1:], bound_variables(binder)))
        else:
            node.needs = node.args
    return node.needs


def split_scope(outputs: Sequence[Node], variables: Sequence[Node]) -> tuple[list[Node], list[Node]]:
    """The nodes that vary with the variables, and the largest subexpressions that do not, constants aside."""
    names = {variable.attr for variable in variables}
    order = postorder(outputs, lambda node: () if names.isdisjoint(node.free) else dependencies(node))
    varying = [node for node in order if not names.isdisjoint(node.free)]
    return varying, [node for node in order if names.isdisjoint(node.free) and node.op != "const"]


def captures(outputs: Sequence[Node], variables: Sequence[Node]) -> list[Node]:
    return split_scope(outputs, variables)[1]


def _all_bodies(binder: Node, members: Sequence[Node]) -> list[Node]:
    return [*bodies(binder), *(body for member in members for body in member.args[1:])]


@dataclass
class Schedule:
    """The nodes of one scope in order. A binder runs once, for all of its members."""

    order: list[Node]
    members: dict[Node, list[Node]]
    captured: dict[Node, list[Node]]

    def needs(self, node: Node) -> Sequence[Node]:
        if node in self.members:
            return [*outer_operands(node), *self.captured[node]]
        return node.args[:1] if is_member(node) else node.args

    def inside(self, binder: Node) -> tuple[list[Node], set[Node]]:
        """The outputs of a binder's own scope, and what is known in it."""
        return _all_bodies(binder, self.members[binder]), {*self.captured[binder], *bound_variables(binder)}


def schedule(outputs: Sequence[Node], known: Container[Node]) -> Schedule:
    """Plan the computation of `outputs` from the nodes in `known`."""
    plan = Schedule(postorder(outputs, dependencies, known), {}, {})
    for node in plan.order:
        if is_member(node) and node not in known:
            plan.members.setdefault(node.args[0], []).append(node)
    for binder, members in plan.members.items():
        plan.captured[binder] = captures(_all_bodies(binder, members), bound_variables(binder))
    if plan.members:
        plan.order = postorder(outputs, plan.needs, known)
    return plan
