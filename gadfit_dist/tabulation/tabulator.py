"""Put a table in the place of each dear part of a graph that can have one.

This is the last step before a graph is compiled for a fit, so a table is never differentiated or saved. A "table" is a
binder whose bodies are its columns: the part, its derivatives and its shortfalls. An "entry" reads one column.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from ..ad import operations as op
from ..ad.graph import (
    NAN,
    ZERO,
    Node,
    bind,
    bound_variables,
    constant,
    is_binder,
    make,
    outer_operands,
    postorder,
    rebuild,
    replaced,
    variable,
)
from ..integrals.integral import DOMAINS
from .coverage import Coverage
from .cuts import find_cutting
from .sites import Site, find_sites

Word = TypeVar("Word")

CLOSED_FORM_RTOL = 1e-10  # of a table that takes the place of a sum or a special function

_MOST_SITES = 32  # each table has its own code and memory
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


def usable_sites(outputs: Sequence[Node], x: Sequence[Node], value: Node) -> list[Site]:
    """An integral's table is of use even where it may not interpolate, since it remembers the x that come again."""
    own = variable(_TABLE_LEVEL)
    in_value = set(postorder([value]))

    def can_interpolate(site: Site) -> bool:
        values = replaced([column for column in site.columns if column in in_value], {site.argument: own})
        return bool(values) and find_cutting(values, own, NAN) is not None

    sites = [site for site in find_sites(outputs, x, value) if site.integrals or can_interpolate(site)]
    if len(sites) > _MOST_SITES:
        sites = [site for site in sites if site.integrals]
    return sites if len(sites) <= _MOST_SITES else []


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

    def _probes(self, site: Site) -> list[Node]:
        """Empty if they cannot be told cheaply."""
        probes = [self._probe(site, fraction) for fraction in _PROBES]
        is_dear = any(probe.free for probe in probes) or any(map(is_binder, postorder(probes)))
        return [] if is_dear else probes

    def _extent(self, site: Site) -> Node:
        """About how far the argument ranges, or NaN."""
        if not (probes := self._probes(site)):
            return NAN
        return functools.reduce(op.maximum, probes) - functools.reduce(op.minimum, probes)

    def _operands(self, site: Site, columns: Sequence[Node]) -> Operands[Node]:
        is_own = not self.own.isdisjoint(postorder(columns))
        sharing = self.coverage.own if is_own else self.coverage.common
        # An outer integral takes a table's errors for roughness, so they must be below its tolerance too.
        own_rtols = [self.rtol_of(domain) for domain in site.integrals] or [constant(CLOSED_FORM_RTOL)]
        outer_rtols = [self.rtol_of(binder) for binder in site.enclosing if binder.op in DOMAINS]
        rtol = functools.reduce(op.minimum, dict.fromkeys([*own_rtols, *outer_rtols]))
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
        """What takes the place of each column. `new` has the site's operands, with any tables inside them."""
        values = [column for column in site.columns if column in in_value]
        bounds = [column for column in site.columns if column not in in_value and column.op == "tally"]
        slopes = [column for column in site.columns if column not in in_value and column.op != "tally"]
        ordered = [*values, *slopes, *bounds]
        own = variable(_TABLE_LEVEL, number)
        direct = replaced(ordered, {operand: new[operand] for operand in site.operands})
        columns = replaced(direct, {new[site.argument]: own})
        plain = replaced(ordered, {site.argument: own})  # without the tables inside, which would hide their features
        operands = self._operands(site, plain)
        cutting = find_cutting(plain[: len(values)] or plain, own, operands.widest, self._probes(site))
        operands = operands._replace(widest=cutting.widest) if cutting else operands._replace(share=ZERO)
        outer = [new[site.argument], *operands, *(cutting.cuts if cutting else ())]
        table = bind("table", [own], outer, columns, *TableColumns(len(values), len(slopes), len(bounds)))
        return {column: make("entry", (table,), index) for index, column in enumerate(ordered)}

    def with_tables(self, outputs: Sequence[Node]) -> list[Node]:
        sites = usable_sites(outputs, self.x, self.value)
        numbers = {column: number for number, site in enumerate(sites) for column in site.columns}
        in_value = set(postorder([self.value]))

        def children(node: Node) -> Sequence[Node]:
            """A site's columns are replaced together, so each waits for the operands of all."""
            return sites[numbers[node]].operands if node in numbers else node.args

        new: dict[Node, Node] = {}
        for node in postorder(outputs, children):
            if node not in numbers:
                new[node] = rebuild(node, tuple(new[arg] for arg in node.args))
            elif node not in new:
                new.update(self._entries(sites[numbers[node]], numbers[node], new, in_value))
        return [new[node] for node in outputs]
