"""The features of a long sum or product inside an integrand, such as the lines of a spectrum.

The sum is a loop in the graph, so its features are read once, as functions of its index, and searched by loops too.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..ad import operations as op
from ..ad.features import knots, smooth_features, steering, switches, varying_nodes
from ..ad.graph import ZERO, Node, bodies, bound_variables, constant, is_binder, where
from ..ad.graph import variable as bound_variable
from ..ad.zeros import varies
from ..equations.loop import loop
from ..sums.totals import FREE_LEVEL
from .integral import Interval
from .ladders import FIRST_RUNG


class Comb(NamedTuple):
    """One feature of each term. A kink has no width."""

    counter: Node  # the index of the terms
    length: int
    place: Node
    width: Node

    @property
    def is_spread(self) -> bool:
        """Whether the terms have it at different places."""
        return varies(self.place, self.counter)

    def _least(self, term: Node) -> Node:
        """Over all terms. NaNs are passed over."""
        least = bound_variable(self.counter.attr[0], 1)
        following = [self.counter + 1, where(op.seam(term, least), term, least)]
        is_running = op.seam(self.counter, self.length)
        return steering(loop([self.counter, least], [ZERO, constant(math.inf)], is_running, following, self.length)[1])

    def least_width(self) -> Node:
        return self._least(where(op.seam(0, self.width), self.width, math.inf))

    def next_place(self, here: Node, direction: Node, is_ahead: Callable[[Node], Node]) -> Node:
        """The nearest that is ahead, but for those so wide that they are seen from here."""
        is_out_of_sight = op.seam(FIRST_RUNG * self.width, op.absolute(self.place - here))
        counts = op.logical_and(is_ahead(self.place), is_out_of_sight)
        return direction * self._least(where(counts, direction * self.place, math.inf))


def _terms_of(node: Node) -> tuple[Sequence[Node], int]:
    """What a reduction computes for each index, and how many those are. A product or a maximum is a "loop"."""
    if node.op == "total":
        return node.args[1:], node.args[0].attr.options[0]
    if node.op == "loop" and bound_variables(node)[0].attr[0] < FREE_LEVEL:
        return bodies(node), node.attr.options[0]
    return (), 0


def combs_of(whole: Interval) -> Sequence[Comb]:
    variable, combs = whole.variable, []
    for node in varying_nodes([whole.integrand], variable):
        terms, length = _terms_of(node)
        if not terms:
            continue
        index, *state = bound_variables(node if is_binder(node) else node.args[0])
        kinks = knots(terms, variable)
        kinks += [place for switch in switches(terms, variable) for place in switch.places or ()]
        features = smooth_features(terms, variable, (whole.lower, whole.upper)).placed
        for place, width in [*features, *((kink, ZERO) for kink in kinks)]:
            if not any(varies(place, part) or varies(width, part) for part in state):
                combs.append(Comb(index, length, place, width))
    return list(dict.fromkeys(combs))
