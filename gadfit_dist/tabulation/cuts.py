"""Where a table's pieces must end: at its jumps and kinks, and on any line so narrow that it could lie between nodes.

A piece has a node at each end. So one that ends on a line sees it, and is halved until the line is resolved.

An integral changes abruptly only where two things in its range meet: a peak passes a bound, say, or a narrow response
passes a narrow line. Its node lists those things, since its panels start from them.

A sum may have a line in each of its terms, which are too many to cut at. Its pieces are kept short enough to see any.
So are those of a curve with a line whose place has no closed form.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..ad import operations as op
from ..ad.features import Feature, Features, is_steering, knots, smooth_features, switches, varying_nodes
from ..ad.graph import NAN, ZERO, Node, bound_variables, constant, is_member, postorder, where
from ..ad.zeros import places_where, slope, value_at, varies
from ..integrals.combs import Comb
from ..integrals.integral import Interval, is_infinite
from .dear_parts import integrals_of

_MOST_CUTS = 64  # each lookup goes through all of them
_MOST_MARKS = 16  # of one integral: every pair of them is solved for
_NARROW = 1 / 30  # of a piece's width: its first nodes are then up to three of the line's widths apart
_EVERYWHERE = constant(-math.inf), constant(math.inf)


def _exceptional_values(node: Node) -> list[Node]:
    """Expressions that make a node act otherwise where they are exactly zero, which no node of a piece would see."""
    if node.op in ("eq", "ne"):
        return [node.args[0] - node.args[1]]
    if node.op in ("and", "or", "not", "where"):
        conditions = node.args[:1] if node.op == "where" else node.args
        return [condition for condition in conditions if condition.op not in op.TRUTH_VALUED]
    return []


def _sums_in(values: Sequence[Node], variable: Node) -> list[Node]:
    return [node for node in varying_nodes(values, variable) if node.op == "total"]


def _with_terms(values: Sequence[Node], variable: Node) -> list[Node]:
    terms = [total.args[1] for total in _sums_in(values, variable)]
    return [*values, *_with_terms(terms, variable)] if terms else list(values)


def _own_switches(values: Sequence[Node], variable: Node) -> list[Node] | None:
    """Those that no integral smooths. None if a jump cannot be placed: two could hide a box between the nodes."""
    found = [(switch.places, switch.is_jump) for switch in switches(values, variable)]
    for node in varying_nodes(values, variable):
        if node.op == "lookup" and node.args[0].op != "search" and varies(node.args[0], variable):
            return None
        found += [(places_where(gap, variable), True) for gap in _exceptional_values(node)]
    if any(places is None and is_jump for places, is_jump in found):
        return None
    return [*(place for places, _ in found for place in places or ()), *knots(values, variable)]


def _as_written(place: Node, variable: Node) -> Node:
    """Quadrature may measure its variable from an origin of its own, and in a unit of its own."""

    def is_machinery(node: Node) -> bool:
        return is_steering(node) or (node.op == "var" and node is not variable)

    while is_steering(place) or (place.op in ("sub", "div") and is_machinery(place.args[1])):
        place = place.args[0]
    return place


def _marks(member: Node, variable: Node) -> dict[Node, Node]:
    """The places in an integral's range at which something happens, and their widths: 0 for a bound or a jump."""
    binder = member.args[0]
    marks: dict[Node, Node] = {}
    sharp: list[Node] = []
    for interval in map(Interval.of, integrals_of(binder)):
        marks |= {_as_written(place, variable): _as_written(width, variable) for place, width in interval.features}
        sharp += interval.points
        if binder.op == "interval":
            sharp += [interval.lower, interval.upper]
    if binder.op == "march":  # it chooses among its bounds and jumps by their numbers
        choices = [node for node in postorder(member.args[1:]) if node.op == "where" and node.args[0].op == "eq"]
        own = [node for node in choices if not node.args[0].free <= variable.free]
        sharp += [place for node in own for place in node.args[1:]]
    marks |= {_as_written(place, variable): ZERO for place in sharp}
    usable = [place for place in marks if place.free | marks[place].free <= variable.free and not is_infinite(place)]
    return {place: marks[place] for place in usable[:_MOST_MARKS]}


def _meetings(marks: dict[Node, Node], variable: Node) -> Iterator[Feature]:
    for first, second in itertools.combinations(marks, 2):
        distance = first - second
        for place in places_where(distance, variable) or ():
            if marks[first] is ZERO and marks[second] is ZERO:
                yield Feature(place, ZERO)
            else:
                width = (marks[first] + marks[second]) / op.absolute(slope(distance, variable))
                yield Feature(place, value_at(width, variable, place))


def _narrowest_line(total: Node, variable: Node) -> Node | None:
    """The width of the narrowest in any term that its octave would not resolve. None if a term may hide one."""
    binder, term = total.args
    (index,), (length,) = bound_variables(binder), binder.attr.options
    features = Features(variable, _EVERYWHERE)
    for node in varying_nodes([term], variable):
        if varies(node, index) and node.op != "sum":
            features.read(node)
    if features.hidden or not features.is_complete or (least := _narrowest_in_sums([term], variable)) is None:
        return None
    for place, width in features.placed:
        is_narrow = op.logical_and(op.less(0, width), op.less(width, _NARROW * op.absolute(place)))
        least = where(op.logical_and(is_narrow, op.less(width, least)), width, least)
    return Comb(index, length, ZERO, least).least_width() if varies(least, index) else least


def _narrowest_in_sums(values: Sequence[Node], variable: Node) -> Node | None:
    """In the terms of the sums among the values."""
    least = constant(math.inf)
    for total in _sums_in(values, variable):
        if (width := _narrowest_line(total, variable)) is None:
            return None
        least = op.minimum(least, width)
    return least


class Cutting(NamedTuple):
    cuts: list[Node]  # each is NaN while it is not needed
    widest: Node  # of a piece


def _short_enough(widest: Node, line: Node) -> Node:
    """A line of width 0 or NaN tells nothing."""
    is_limit = op.logical_and(op.less(0, line), op.logical_not(op.less(widest, line / _NARROW)))
    return where(is_limit, line / _NARROW, widest)


def find_cutting(values: Sequence[Node], variable: Node, widest: Node, probes: Sequence[Node] = ()) -> Cutting | None:
    """`widest` may be NaN, for no limit. `probes` are some values of the variable. None if no table is safe."""
    cuts = _own_switches(_with_terms(values, variable), variable)
    if cuts is None or len(set(cuts)) > _MOST_CUTS or any(cut.free for cut in cuts):  # one for each term of a sum
        return None
    if _sums_in(values, variable):
        if (line := _narrowest_in_sums(values, variable)) is None:
            return None
        widest = _short_enough(widest, line)
    found = smooth_features(values, variable, _EVERYWHERE)
    for hidden in found.hidden if probes else ():
        # A line without wings has an exponent that is steep everywhere, so a few places tell its width.
        widths = [value_at(hidden.width, variable, probe) for probe in probes]
        widest = _short_enough(widest, functools.reduce(op.maximum, widths))
    features = found.placed
    if is_member(values[0]):
        features += _meetings(_marks(values[0], variable), variable)
    for place, width in features:
        octave = op.absolute(place)
        piece = where(op.less(widest, octave), widest, octave)
        cuts.append(place if width is ZERO else where(op.less(width, _NARROW * piece), place, NAN))
    return Cutting(list(dict.fromkeys(cuts))[:_MOST_CUTS], widest)
