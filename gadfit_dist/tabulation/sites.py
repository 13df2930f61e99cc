"""Where a table can stand: at a dear part of a graph whose operands all vary through one node, its *argument*."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from ..ad.graph import Node, bound_variables, outer_operands, postorder
from ..ad.scopes import dependencies, schedule
from ..integrals.integral import DOMAINS, Interval, is_infinite
from ..integrals.smooth import oscillates
from .dear_parts import integrals_of, is_dear_call, is_dear_sum, made_with


class Site(NamedTuple):
    columns: list[Node]  # what the table takes the place of
    operands: list[Node]  # what those are made from
    argument: Node
    enclosing: tuple[Node, ...]  # the binders around it, the outermost first
    integrals: list[Node]  # their domains; none for a sum or a special function

    @property
    def is_inner(self) -> bool:
        """Whether the argument runs over the nodes of an outer integral, and not just over the points."""
        return bool(self.argument.free)


def _in_scopes(
    outputs: Sequence[Node], known: Collection[Node], enclosing: tuple[Node, ...]
) -> Iterator[tuple[Node, list[Node], tuple[Node, ...]]]:
    """Each binder and dear call of a scope and of the scopes within it, with any members and the binders around it."""
    plan = schedule(outputs, known)
    for node in plan.order:
        if is_dear_call(node) and node not in known:
            yield node, [], enclosing
    for binder, members in plan.members.items():
        yield binder, members, enclosing
        yield from _in_scopes(*plan.inside(binder), (*enclosing, binder))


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


class _Finder:
    def __init__(self, outputs: Sequence[Node], x: Sequence[Node], value: Node) -> None:
        self._outputs = outputs
        self._nodes = nodes = postorder(outputs)
        self._position = {node: index for index, node in enumerate(nodes)}
        self._on_x = dependents(nodes, set(x))
        self._varying = self._on_x | {node for node in nodes if node.free}
        self._in_value = set(postorder([value]))
        self._taken: set[Node] = set()  # by the sites of special functions so far

    def of_binder(self, binder: Node, members: list[Node], enclosing: tuple[Node, ...]) -> Site | None:
        integrals = integrals_of(binder)
        if not (integrals or is_dear_sum(binder)):
            return None
        captured = [need for member in members for need in dependencies(member) if need is not binder]
        argument = _narrowest([*outer_operands(binder), *dependencies(binder), *captured], self._on_x, self._position)
        if argument is None or not _is_used_often(argument, enclosing, self._on_x):
            return None
        if _is_dear_in_a_tail(binder, argument, enclosing):
            return None
        return Site(members, [arg for member in members for arg in member.args], argument, enclosing, integrals)

    def of_call(self, call: Node, enclosing: tuple[Node, ...]) -> Site | None:
        arguments = [arg for arg in call.args if arg in self._varying]
        if call not in self._in_value or len(arguments) != 1 or not _is_used_often(arguments[0], enclosing, self._on_x):
            return None
        inside = made_with(call, self._nodes, self._varying, self._in_value)
        if not self._taken.isdisjoint(inside):
            return None
        self._taken |= inside
        read = {*self._outputs, *(arg for node in self._nodes if node not in inside for arg in node.args)}
        columns = [node for node in self._nodes if node in inside and node in read]
        return Site(columns, list(call.args), arguments[0], enclosing, [])


def find_sites(outputs: Sequence[Node], x: Sequence[Node], value: Node) -> list[Site]:
    """`value` is that of the model. A part that stands in several scopes is one site, with the members of all."""
    members_of: dict[Node, dict[Node, None]] = {}
    enclosing_of: dict[Node, tuple[Node, ...]] = {}
    for part, members, enclosing in _in_scopes(outputs, (), ()):
        members_of.setdefault(part, {}).update(dict.fromkeys(members))
        enclosing_of.setdefault(part, enclosing)
    finder = _Finder(outputs, x, value)
    sites = []
    for part, enclosing in enclosing_of.items():
        if is_dear_call(part):
            sites.append(finder.of_call(part, enclosing))
        else:
            sites.append(finder.of_binder(part, list(members_of[part]), enclosing))
    return [site for site in sites if site is not None]
