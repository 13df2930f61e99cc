"""Where a table can stand: at an integral whose operands all vary through one node, its *argument*."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from ..ad.graph import Node, bodies, bound_variables, outer_operands, postorder
from ..ad.scopes import dependencies, schedule
from ..integrals.integral import DOMAINS, Interval, is_infinite
from ..integrals.smooth import oscillates

# A sum or a loop may hide a jump or a line in each of its terms, so it is no site, even if it holds integrals.
_INTEGRATING = (*DOMAINS, "march")


class Site(NamedTuple):
    binder: Node
    members: list[Node]
    argument: Node
    enclosing: tuple[Node, ...]  # the binders around it, the outermost first

    @property
    def is_inner(self) -> bool:
        """Whether the argument runs over the nodes of an outer integral, and not just over the points."""
        return bool(self.argument.free)


def _scoped_binders(
    outputs: Sequence[Node], known: Collection[Node], enclosing: tuple[Node, ...]
) -> Iterator[tuple[Node, list[Node], tuple[Node, ...]]]:
    """Each binder of a scope and of the scopes within it, with its members and the binders around it."""
    plan = schedule(outputs, known)
    for binder, members in plan.members.items():
        yield binder, members, enclosing
        inner = [*bodies(binder), *(body for member in members for body in member.args[1:])]
        yield from _scoped_binders(inner, {*plan.captured[binder], *bound_variables(binder)}, (*enclosing, binder))


def dependents(nodes: Sequence[Node], sources: Collection[Node]) -> set[Node]:
    """Those of the nodes, which are in postorder, that are sources or are computed from one."""
    found: set[Node] = set()
    for node in nodes:
        if node in sources or not found.isdisjoint(node.args):
            found.add(node)
    return found


def _narrowest(operands: Sequence[Node], on_x: set[Node], position: dict[Node, int]) -> Node | None:
    """The last node that every path from x or an outer variable to the operands passes through.

    The last is the best: the integral is smoothest in it, and what comes before may differ between datasets.
    """

    def varying(nodes: Sequence[Node]) -> set[Node]:
        return {node for node in nodes if node.free or node in on_x}

    frontier = varying(operands)
    while len(frontier) > 1:
        computed = [node for node in frontier if node.args]
        if not computed:
            return None
        latest = max(computed, key=position.__getitem__)
        frontier = (frontier - {latest}) | varying(dependencies(latest))
    return frontier.pop() if frontier else None


def _is_used_often(argument: Node, enclosing: Sequence[Node], on_x: set[Node]) -> bool:
    """An inner table pays only if the outer integral differs from point to point. A loop's counter is no argument."""
    if not argument.free:
        return True
    owners = {variable.attr: binder for binder in enclosing for variable in bound_variables(binder)}
    return enclosing[0] in on_x and all(owners[name].op in DOMAINS for name in argument.free)


def _is_dear_in_a_tail(binder: Node, argument: Node, enclosing: Sequence[Node]) -> bool:
    """A wave far out needs ever more panels. The error budget spares those, but a table holds its tolerance there."""
    ranges = [Interval.of(outer) for outer in enclosing if outer.op in DOMAINS]
    endless = [each for each in ranges if is_infinite(each.lower) or is_infinite(each.upper)]
    is_unbounded = any(each.variable.attr in argument.free for each in endless)
    return is_unbounded and binder.op in DOMAINS and oscillates(Interval.of(binder))


def find_sites(outputs: Sequence[Node], x: Sequence[Node]) -> list[Site]:
    """A binder that stands in several scopes is one site, with the members of all."""
    nodes = postorder(outputs)
    position = {node: index for index, node in enumerate(nodes)}
    on_x = dependents(nodes, set(x))
    members_of: dict[Node, dict[Node, None]] = {}
    enclosing_of: dict[Node, tuple[Node, ...]] = {}
    for binder, members, enclosing in _scoped_binders(outputs, (), ()):
        members_of.setdefault(binder, {}).update(dict.fromkeys(members))
        enclosing_of.setdefault(binder, enclosing)
    sites = []
    for binder, enclosing in enclosing_of.items():
        if binder.op not in _INTEGRATING or not integrals_of(binder):
            continue
        members = list(members_of[binder])
        captured = [need for member in members for need in dependencies(member) if need is not binder]
        argument = _narrowest([*outer_operands(binder), *dependencies(binder), *captured], on_x, position)
        if argument is None or not _is_used_often(argument, enclosing, on_x):
            continue
        if not _is_dear_in_a_tail(binder, argument, enclosing):
            sites.append(Site(binder, members, argument, enclosing))
    return sites


def integrals_of(binder: Node) -> list[Node]:
    """The binder itself if it is an integral's domain; else the domains that each of its turns integrates over."""
    if binder.op in DOMAINS:
        return [binder]
    own = {variable.attr for variable in bound_variables(binder)}
    return [node for node in postorder(bodies(binder)) if node.op in DOMAINS and not own.isdisjoint(node.free)]
