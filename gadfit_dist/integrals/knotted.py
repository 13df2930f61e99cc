"""Interpolation tables in an integrand, along whose knots a march goes.

That serves where cuts made beforehand do not: the knots are too many, or the table jumps at knots that move.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

from ..ad import operations as op
from ..ad.features import MOST_KNOTS, steering, varying_nodes
from ..ad.graph import Node, apply, constant, postorder, where
from ..ad.zeros import is_signed_zero, places_where, value_at, varies
from .integral import Interval

_KNOTS_IN_A_PIECE = 16
_LOOSE = 1e-7  # an rtol that subdividing reaches across mild kinks sooner than a panel for each knot does
_KNOTS_IN_A_PANEL = 16  # then the 15-point rule still has a node beside each entry


class Knotted(NamedTuple):
    search: Node
    variable: Node
    has_steps: bool
    is_loose: bool  # whether the integral's tolerance is

    def _places_of(self, knot: Node) -> list[Node] | None:
        return places_where(self.search.args[0] - knot, self.variable)

    def _places_at(self, position: Node, offsets: Iterable[int]) -> list[Node]:
        """Those of some knots, counted from the first beyond this position. They move as the knots do."""
        knots = self.search.args[1:]
        passed = steering(value_at(self.search, self.variable, position))
        indices = [op.minimum(op.maximum(passed + offset, 0), len(knots) - 1) for offset in offsets]
        return [place for index in indices for place in self._places_of(apply("lookup", index, *knots)) or ()]

    def ends_around(self, position: Node) -> list[Node]:
        """Where a piece from this position may end, whichever way the table is read."""
        if self.has_moving_steps:
            return self._places_at(position, (-2, -1, 0, 1))  # a place on a knot may be rounded to either side of it
        return self._places_at(position, (-_KNOTS_IN_A_PIECE, _KNOTS_IN_A_PIECE))

    def moving_end(self, position: Node) -> Node:
        """The end of a piece, as a node that moves with its knot. Where nothing jumps, it need not."""
        if not self.has_moving_steps:
            return position
        nearest = constant(math.inf)
        for place in self.ends_around(position):
            nearest = where(op.seam(op.absolute(place - position), op.absolute(nearest - position)), place, nearest)
        return nearest

    def cuts_around(self, position: Node) -> list[Node]:
        """Within such a piece."""
        if self.has_moving_steps:
            return []
        return self._places_at(position, range(1 - _KNOTS_IN_A_PIECE, _KNOTS_IN_A_PIECE))

    def sparse_cuts(self) -> list[Node]:
        """For a long table that is not marched along."""
        return [place for knot in self.search.args[1::_KNOTS_IN_A_PANEL] for place in self._places_of(knot) or ()]

    def outermost_places(self) -> list[Node]:
        return [place for knot in (self.search.args[1], self.search.args[-1]) for place in self._places_of(knot) or ()]

    @property
    def has_closed_form(self) -> bool:
        are_knots_fixed = not any(varies(knot, self.variable) for knot in self.search.args[1:])
        return are_knots_fixed and self._places_of(self.search.args[1]) is not None

    @property
    def is_long(self) -> bool:
        return len(self.search.args) > MOST_KNOTS

    @property
    def needs_march(self) -> bool:
        has_few_sparse_cuts = len(self.search.args) <= MOST_KNOTS * _KNOTS_IN_A_PANEL
        are_sparse_cuts_enough = self.is_loose and has_few_sparse_cuts and not self._moves  # else its derivative jumps
        return self.has_closed_form and (self.has_moving_steps or (self.is_long and not are_sparse_cuts_enough))

    @property
    def has_moving_steps(self) -> bool:
        return self.has_steps and self._moves

    @property
    def _moves(self) -> bool:
        return any(node.op in ("input", "var") for node in postorder(self.outermost_places()))


def tables_in(whole: Interval) -> list[Knotted]:
    nodes = varying_nodes([whole.integrand], whole.variable)
    searches = [node for node in nodes if node.op == "search"]
    if not searches:
        return []
    that_count = postorder([whole.integrand], lambda node: () if is_signed_zero(node) else node.args)
    columns = [set(node.args[1:]) for node in set(nodes).intersection(that_count) if node.op == "lookup"]
    tables = []
    for search in searches:
        # Only a table that interpolates looks up the knot itself, for the distance from it.
        has_steps = not any(column.issuperset(search.args[2:-1]) for column in columns)
        tables.append(Knotted(search, whole.variable, has_steps, whole.settings.rtol >= _LOOSE and not has_steps))
    return tables
