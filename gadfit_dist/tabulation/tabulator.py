"""Put a table in the place of each integral that can have one.

This is the last step before a graph is compiled for a fit, so a table is never differentiated or saved. A "table" is a
binder whose bodies are its columns: the integral, its derivatives and its shortfalls. An "entry" reads one column.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from ..ad import operations as op
from ..ad.graph import (
    ZERO,
    Node,
    bind,
    bound_variables,
    constant,
    is_binder,
    is_member,
    make,
    outer_operands,
    postorder,
    rebuild,
    replaced,
    variable,
)
from ..integrals.integral import DOMAINS
from .coverage import Coverage
from .cuts import find_cuts
from .sites import Site, find_sites, integrals_of

Word = TypeVar("Word")

_TABLE_LEVEL = 10**6  # of a table's variable: no traced binder is nested so deeply
_POINTS_PER_PIECE = 4000  # at most, on average: where points abound, a piece that looks closer costs nothing
_FEWEST_PIECES, _MOST_PIECES = 2, 64  # that this may ask for
_LARGEST_INNER_SHARE = 60  # so that halving a piece which never converges ends where it holds few of a tile's nodes
_PROBES = (0.0, 0.382, 1.0)  # fractions of each range at which the argument's extent is sampled


class Operands(NamedTuple, Generic[Word]):
    """A table's outer operands are its argument, then these, then its cuts."""

    rtol: Word
    widest: Word  # of a piece; NaN for no limit
    share: Word  # how many lookups one in a tile stands for; 0 if no piece is to be built
    remembers: Word  # whether a value that has no piece is kept, since the same argument will come again
    fit_number: Word


class Switches(NamedTuple, Generic[Word]):
    """Set for each pass. With the first two at 0, the same kernel computes every integral directly."""

    over_points: Word  # 1 to use the tables whose argument runs over the points
    inner: Word  # the same for those within an integral
    fit_number: Word  # tells fits apart, between which an operation of the user's own may have changed


class TableColumns(NamedTuple):
    """A table's options: how many of its columns are of each kind, in this order."""

    values: int  # held to the tolerance
    slopes: int  # held to a looser one, as in quadrature
    bounds: int  # estimates of error, for which the largest in a piece stands


def _between(low: Node, high: Node, fraction: float) -> Node:
    if fraction in (0, 1):  # an end may be infinite
        return high if fraction else low
    return low + fraction * (high - low)


@dataclass(frozen=True)
class Tabulator:
    x: Sequence[Node]
    own: frozenset[Node]  # the uniforms that differ between datasets
    value: Node  # of the model
    coverage: Coverage[Node]
    switches: Switches[Node]
    rtol_of: Callable[[Node], Node]  # the tolerance in force for an integral's domain

    def _probe(self, site: Site, fraction: float) -> Node:
        """The argument, with x and each outer variable this far through its range."""
        probe = site.argument
        for binder in reversed(site.enclosing):
            if binder.op in DOMAINS:
                low, high = outer_operands(binder)[:2]
                (probe,) = replaced([probe], dict.fromkeys(bound_variables(binder), _between(low, high, fraction)))
        places = [_between(row.low, row.high, fraction) for row in self.coverage.rows]
        return replaced([probe], dict(zip(self.x, places, strict=True)))[0]

    def _extent(self, site: Site) -> Node:
        """About how far the argument ranges; NaN if that cannot be told cheaply."""
        probes = [self._probe(site, fraction) for fraction in _PROBES]
        if any(probe.free for probe in probes) or any(map(is_binder, postorder(probes))):
            return constant(math.nan)
        return functools.reduce(op.maximum, probes) - functools.reduce(op.minimum, probes)

    def _operands(self, site: Site, columns: Sequence[Node]) -> Operands[Node]:
        is_own = not self.own.isdisjoint(postorder(columns))
        sharing = self.coverage.own if is_own else self.coverage.common
        # An outer integral takes a table's errors for roughness, so they must be below its tolerance too.
        domains = [*integrals_of(site.binder), *(binder for binder in site.enclosing if binder.op in DOMAINS)]
        rtol = functools.reduce(op.minimum, dict.fromkeys(map(self.rtol_of, domains)))
        widest, remembers = self._extent(site), ZERO
        if site.is_inner:
            share = op.minimum(sharing.points, _LARGEST_INNER_SHARE)
        else:
            share = sharing.overlap
            widest /= op.minimum(op.maximum(sharing.points / _POINTS_PER_PIECE, _FEWEST_PIECES), _MOST_PIECES)
            seen = set(postorder([site.argument]))
            rows = [row for node, row in zip(self.x, self.coverage.rows, strict=True) if node in seen]
            if len(rows) == 1 and not is_own and self.own.isdisjoint(seen):
                share = op.maximum(share / rows[0].repeats, 1)
                remembers = op.less(1, rows[0].repeats)
        is_on = self.switches.inner if site.is_inner else self.switches.over_points
        return Operands(rtol, widest, is_on * share, is_on * remembers, self.switches.fit_number)

    def _entries(self, site: Site, number: int, new: Mapping[Node, Node], in_value: set[Node]) -> dict[Node, Node]:
        """What takes the place of each member. `new` has the site's operands, with any tables inside them."""
        values = [member for member in site.members if member in in_value]
        bounds = [member for member in site.members if member not in in_value and member.op == "tally"]
        slopes = [member for member in site.members if member not in in_value and member.op != "tally"]
        members = [*values, *slopes, *bounds]
        own = variable(_TABLE_LEVEL, number)
        direct = [rebuild(member, tuple(new[arg] for arg in member.args)) for member in members]
        columns = replaced(direct, {new[site.argument]: own})
        plain = replaced(members, {site.argument: own})  # without the tables inside, which would hide their features
        operands = self._operands(site, plain)
        cuts = find_cuts(plain[: len(values)] or plain, own, operands.widest)
        if cuts is None:
            operands = operands._replace(share=ZERO)
        outer = [new[site.argument], *operands, *(cuts or ())]
        table = bind("table", [own], outer, columns, *TableColumns(len(values), len(slopes), len(bounds)))
        return {member: make("entry", (table,), index) for index, member in enumerate(members)}

    def with_tables(self, outputs: Sequence[Node]) -> list[Node]:
        sites = {site.binder: site for site in find_sites(outputs, self.x)}
        numbers = {binder: number for number, binder in enumerate(sites)}
        in_value = set(postorder([self.value]))

        def site_of(node: Node) -> Site | None:
            return sites.get(node.args[0]) if is_member(node) else None

        def children(node: Node) -> Sequence[Node]:
            """A site's members are replaced together, so each waits for the operands of all."""
            site = site_of(node)
            return node.args if site is None else [arg for member in site.members for arg in member.args]

        new: dict[Node, Node] = {}
        for node in postorder(outputs, children):
            site = site_of(node)
            if site is None:
                new[node] = rebuild(node, tuple(new[arg] for arg in node.args))
            elif node not in new:
                new.update(self._entries(site, numbers[site.binder], new, in_value))
        return [new[node] for node in outputs]
