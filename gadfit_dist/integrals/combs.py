"""The features of a long sum inside an integrand, such as the lines of a spectrum.

The sum is a loop in the graph, so its features are read once, as functions of its index, and searched by loops too.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..ad import operations as op
from ..ad.features import knots, smooth_features, steering, switches, varying_nodes
from ..ad.graph import ZERO, Node, bound_variables, constant, where
from ..ad.graph import variable as bound_variable
from ..ad.zeros import varies
from ..equations.loop import loop
from .integral import Interval
from .ladders import FIRST_RUNG


class Comb(NamedTuple):
    """One feature of each term. A kink has no width."""

    index: Node
    length: int
    place: Node
    width: Node

    @property
    def is_spread(self) -> bool:
        """Whether the terms have it at different places."""
        return varies(self.place, self.index)

    def _least(self, term: Node) -> Node:
        """Over all terms. NaNs are passed over."""
        least = bound_variable(self.index.attr[0], 1)
        following = [self.index + 1, where(op.seam(term, least), term, least)]
        is_running = op.seam(self.index, self.length)
        return steering(loop([self.index, least], [ZERO, constant(math.inf)], is_running, following, self.length)[1])

    def least_width(self) -> Node:
        return self._least(where(op.seam(0, self.width), self.width, math.inf))

    def next_place(self, here: Node, direction: Node, is_ahead: Callable[[Node], Node]) -> Node:
        """The nearest that is ahead, but for those so wide that they are seen from here."""
        is_out_of_sight = op.seam(FIRST_RUNG * self.width, op.absolute(self.place - here))
        counts = op.logical_and(is_ahead(self.place), is_out_of_sight)
        return direction * self._least(where(counts, direction * self.place, math.inf))


def combs_of(whole: Interval) -> Sequence[Comb]:
    variable, combs = whole.variable, []
    for node in varying_nodes([whole.integrand], variable):
        if node.op != "total":
            continue
        binder, term = node.args
        (index,), (length,) = bound_variables(binder), binder.attr.options
        kinks = knots([term], variable)
        kinks += [place for switch in switches([term], variable) for place in switch.places or ()]
        features = smooth_features([term], variable, (whole.lower, whole.upper)).placed
        combs += [Comb(index, length, place, ZERO) for place in kinks]
        combs += [Comb(index, length, place, width) for place, width in features]
    return list(dict.fromkeys(combs))
