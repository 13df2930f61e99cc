"""The integral over a range with jumps, kinks or singularities: a march from each such place to the next.

Every piece is integrated in the distance from a place, which moves with the parameters. So the derivative of a piece
is that of a smooth integral, to any order, however its ends jump or diverge. Where the integrand may be singular, a
piece is taken in two halves, each from its own end.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from typing import NamedTuple

from ..ad import operations as op
from ..ad.features import Feature, smooth_features, steering
from ..ad.graph import ONE, ZERO, Node, constant, where
from ..ad.graph import variable as bound_variable
from ..ad.zeros import is_signed_zero, value_at
from ..equations.root import root
from .anchoring import anchored, is_zero_at, vanishes_by_form
from .combs import Comb
from .integral import Interval
from .knotted import Knotted
from .march import march_total
from .smooth import smooth_integral
from .zero_search import SEARCH_VARIABLES, next_zero

_SAME_PLACE = 16 * sys.float_info.epsilon  # two formulas for one place agree to about this
_SHARE = 1 / 16  # of the whole integral's tolerance, which any one piece may use up
_NEGLIGIBLE = 1e-3  # of the tolerance
_QUIET_TURNS = 16  # after so many negligible ones, the rest of an infinite range is taken in one piece
# The kinds of place. The closed forms follow the first, then the searched gaps, then the tables.
_START, _END, _IN_COMB, _FIRST_PLACE = 0, 1, 2, 3
_VARIABLES_PER_INTEGRAL = 100


class Breaks(NamedTuple):
    """What an integrand's graph says of where it is not smooth."""

    places: Sequence[Node]  # in closed form
    searched: Sequence[Node]  # gaps whose zeros have none
    vanishing: Sequence[Node]  # what must be exact near its zeros; empty if nothing is singular
    combs: Sequence[Comb]  # too many features for one piece to be cut at them all
    tables: Sequence[Knotted]


class _Place(NamedTuple):
    kind: Node
    position: Node


class _State(NamedTuple):
    is_running: Node
    kind: Node  # and position, of the place that this turn integrates from
    position: Node
    is_second_half: Node  # then the turn goes back, towards the place before
    kind_before: Node
    position_before: Node
    size: Node  # the sum of |piece| so far
    quiet_turns: Node
    turns: Node


def _choose(condition: Node, chosen: _Place, otherwise: _Place) -> _Place:
    return _Place(where(condition, chosen.kind, otherwise.kind), where(condition, chosen.position, otherwise.position))


def _both(*conditions: Node) -> Node:
    result = conditions[0]
    for condition in conditions[1:]:
        result = op.logical_and(result, condition)
    return result


class _March:
    """From `whole.lower`, which is finite, to `whole.upper`."""

    def __init__(self, whole: Interval, breaks: Breaks) -> None:
        self._whole, self._breaks = whole, breaks
        level, index = whole.variable.attr
        first_spare = (index + 1) * _VARIABLES_PER_INTEGRAL
        spare = [bound_variable(level, first_spare + i) for i in range(len(_State._fields) + SEARCH_VARIABLES)]
        self._now = _State(*spare[: len(_State._fields)])
        self._search_variables = spare[len(_State._fields) :]
        self._direction = steering(op.sign(whole.upper - whole.lower))

    def _is_beyond(self, first: Node, place: Node) -> Node:
        return op.seam(_SAME_PLACE * op.absolute(place), self._direction * (place - first))

    def _is_between(self, first: Node, place: Node, last: Node) -> Node:
        margin = _SAME_PLACE * op.absolute(place)
        return _both(self._is_beyond(first, place), op.seam(margin, self._direction * (last - place)))

    def _is_still_searching(self) -> Node:
        """An oscillating gap has no last zero on an infinite range, so the search ends where the integrand does."""
        now, whole = self._now, self._whole
        is_exhausted = _both(op.equal(op.absolute(whole.upper), math.inf), op.seam(_QUIET_TURNS, now.quiet_turns))
        for feature in smooth_features([whole.integrand], whole.variable, (whole.lower, whole.upper)).placed:
            is_ahead = op.seam(0, self._direction * (feature.place - now.position))
            is_exhausted = _both(is_exhausted, op.logical_not(is_ahead))
        has_turns_left = op.seam(now.turns, 2 * whole.settings.max_panels)
        return _both(now.is_running, op.logical_not(now.is_second_half), has_turns_left, op.logical_not(is_exhausted))

    def _next_place(self) -> _Place:
        here = self._now.position
        best = _Place(constant(_END), self._whole.upper)
        for kind, place in enumerate(self._breaks.places, start=_FIRST_PLACE):
            best = _choose(self._is_between(here, place, best.position), _Place(constant(kind), place), best)
        for comb in self._breaks.combs:
            place = comb.next_place(here, self._direction, lambda place: self._is_beyond(here, place))
            best = _choose(self._is_between(here, place, best.position), _Place(constant(_IN_COMB), place), best)
        first_searched = _FIRST_PLACE + len(self._breaks.places)
        for kind, table in enumerate(self._breaks.tables, start=first_searched + len(self._breaks.searched)):
            for place in table.ends_around(here):
                best = _choose(self._is_between(here, place, best.position), _Place(constant(kind), place), best)
        for kind, gap in enumerate(self._breaks.searched, start=first_searched):
            limit = where(self._is_still_searching(), best.position, here)
            zero = next_zero(gap, self._whole.variable, here, limit, self._search_variables)
            best = _choose(self._is_between(here, zero, best.position), _Place(constant(kind), zero), best)
        return _Place(steering(best.kind), steering(best.position))

    def _moving(self, place: _Place) -> Node:
        """Its position, as a node whose derivative is how that place moves with the parameters."""
        whole = self._whole
        searched = [root(gap, whole.variable, place.position) for gap in self._breaks.searched]
        knots = [table.moving_end(place.position) for table in self._breaks.tables]
        position = where(op.equal(place.kind, _END), whole.upper, whole.lower)
        if self._breaks.combs:  # nothing jumps there, so the cut need not move
            position = where(op.equal(place.kind, _IN_COMB), place.position, position)
        for kind, candidate in enumerate([*self._breaks.places, *searched, *knots], start=_FIRST_PLACE):
            position = where(op.equal(place.kind, kind), candidate, position)
        return position

    def _is_origin(self, here: _Place) -> Node:
        whole, is_origin = self._whole, ZERO
        for kind, place in [(_START, whole.lower), (_END, whole.upper), *enumerate(self._breaks.places, _FIRST_PLACE)]:
            if is_signed_zero(place):
                is_kind = op.equal(here.kind, kind)
                is_origin = is_kind if is_origin is ZERO else op.logical_or(is_origin, is_kind)
        return is_origin

    def _vanishing(self, here: _Place, length: Node) -> dict[Node, Node]:
        """At a bound, only what vanishes by its form moves with it. A parameter may well start there by chance."""
        whole, conditions = self._whole, {}
        scale = 1e-3 * length  # a searched zero at 0 is found to within this
        for node in self._breaks.vanishing:
            condition = is_zero_at(node, whole.variable, here.position, where(op.seam(_END, here.kind), scale, 0))
            for kind, bound in ((_START, whole.lower), (_END, whole.upper)):
                if not vanishes_by_form(node, whole.variable, bound):
                    condition = _both(condition, op.not_equal(here.kind, kind))
            conditions[node] = op.not_equal(steering(condition), 0)
        return conditions

    def _is_taken_whole(self, far: _Place) -> Node:
        whole, vanishing = self._whole, self._breaks.vanishing
        if not vanishing:
            return ONE
        is_singular_end = any(vanishes_by_form(node, whole.variable, whole.upper) for node in vanishing)
        return op.equal(op.absolute(far.position), math.inf) if is_singular_end else op.equal(far.kind, _END)

    def _piece(self, here: _Place, far: _Place, is_whole: Node) -> Node:
        """In a variable that runs from 0 to 1, so that no derivative needs the integrand at a place itself."""
        whole, now, variable = self._whole, self._now, self._whole.variable
        anchor = self._moving(here)
        reach = where(is_whole, 1, 0.5) * (self._moving(far) - anchor)
        is_endless = op.equal(op.absolute(far.position), math.inf)
        unit = where(
            is_endless, self._direction * where(op.equal(here.position, 0), 1, op.absolute(here.position)), reach
        )
        length = steering(op.absolute(unit))

        def scaled(place: Node) -> Node:
            return (place - here.position) / steering(unit)

        ends = here.position, here.position + steering(reach)
        found = smooth_features([whole.integrand], variable, ends)
        features = [*found.placed, *whole.features]
        features += [Feature(end, value_at(hidden.width, variable, end)) for hidden in found.hidden for end in ends]
        features += [Feature(end, comb.least_width()) for comb in self._breaks.combs for end in ends]
        integrand = anchored(whole.integrand, variable, anchor, self._vanishing(here, length), self._is_origin(here))
        points = [*whole.points, *(cut for table in self._breaks.tables for cut in table.cuts_around(here.position))]
        piece = whole._replace(
            integrand=value_at(integrand, variable, unit * variable),
            lower=ZERO,
            upper=where(now.is_running, where(is_endless, math.inf, 1), 0),
            atol=_SHARE * op.maximum(whole.atol, whole.rtol * now.size) / length,
            points=[scaled(point) for point in points],
            features=[Feature(scaled(place), width / length) for place, width in features],
        )
        return op.mulz(where(now.is_second_half, -unit, unit), smooth_integral(piece))

    def total(self) -> Node:
        now, whole = self._now, self._whole
        here = _Place(now.kind, now.position)
        far = _choose(now.is_second_half, _Place(now.kind_before, now.position_before), self._next_place())
        is_whole = _both(self._is_taken_whole(far), op.logical_not(now.is_second_half))
        piece = self._piece(here, far, is_whole)

        onward = _choose(now.is_second_half, here, far)
        is_finished = _both(op.equal(onward.kind, _END), op.logical_or(is_whole, now.is_second_half))
        is_quiet = op.seam(op.absolute(piece), _NEGLIGIBLE * whole.rtol * now.size)
        following = _State(
            is_running=op.logical_not(is_finished),
            kind=onward.kind,
            position=onward.position,
            is_second_half=op.logical_not(op.logical_or(is_whole, now.is_second_half)),
            kind_before=now.kind,
            position_before=now.position,
            size=now.size + where(op.equal(piece, piece), op.absolute(piece), 0),
            quiet_turns=where(is_quiet, now.quiet_turns + 1, 0),
            turns=now.turns + 1,
        )
        first = _State(ONE, constant(_START), steering(whole.lower), *[ZERO] * 6)
        return march_total(now, first, [steering(part) for part in following], piece, whole.settings.rtol)


def _swapped(whole: Interval, condition: Node) -> Interval:
    return whole._replace(
        lower=where(condition, whole.upper, whole.lower), upper=where(condition, whole.lower, whole.upper)
    )


def integral_in_pieces(whole: Interval, breaks: Breaks) -> Node:
    """At least one bound is finite."""
    if whole.lower.op == "const":
        is_backwards = ONE if math.isinf(whole.lower.attr) else ZERO
    else:
        is_backwards = op.equal(op.absolute(whole.lower), math.inf)
    return where(is_backwards, -1, 1) * _March(_swapped(whole, is_backwards), breaks).total()
