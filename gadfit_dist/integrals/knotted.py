"""Interpolation tables in an integrand, whose knots a march takes one by one.

That serves where cuts made beforehand do not: the knots are too many, or they move, and the table may jump at them.
"""

from __future__ import annotations

from typing import NamedTuple

from ..ad import operations as op
from ..ad.features import MOST_KNOTS, steering, varying_nodes
from ..ad.graph import Node, apply, postorder
from ..ad.zeros import places_where, value_at, varies

_AROUND = (-2, -1, 0, 1)  # from the count of knots passed: a place on a knot may be rounded to either side of it


class Knotted(NamedTuple):
    search: Node
    variable: Node

    def places_of(self, knot: Node) -> list[Node] | None:
        return places_where(self.search.args[0] - knot, self.variable)

    def places_around(self, position: Node) -> list[Node]:
        """Those of the knots on either side of it. They move as the knots do."""
        knots = self.search.args[1:]
        passed = steering(value_at(self.search, self.variable, position))
        indices = [op.minimum(op.maximum(passed + step, 0), len(knots) - 1) for step in _AROUND]
        return [place for index in indices for place in self.places_of(apply("lookup", index, *knots)) or ()]

    def outermost_places(self) -> list[Node]:
        return [place for knot in (self.search.args[1], self.search.args[-1]) for place in self.places_of(knot) or ()]

    @property
    def has_closed_form(self) -> bool:
        are_knots_fixed = not any(varies(knot, self.variable) for knot in self.search.args[1:])
        return are_knots_fixed and self.places_of(self.search.args[1]) is not None

    @property
    def is_long(self) -> bool:
        return len(self.search.args) > MOST_KNOTS

    @property
    def moves(self) -> bool:
        return any(node.op in ("input", "var") for node in postorder(self.outermost_places()))


def tables_in(integrand: Node, variable: Node) -> list[Knotted]:
    return [Knotted(node, variable) for node in varying_nodes([integrand], variable) if node.op == "search"]
