"""Where a table's pieces must end: at its jumps and kinks, and on any line so narrow that it could lie between nodes.

A piece has a node at each end. So one that ends on a line sees it, and is halved until the line is resolved.

An integral changes abruptly only where two things in its range meet: a peak passes a bound, say, or a narrow response
passes a narrow line. So the integrand is *followed* along each bound, peak and jump, which leaves a function of the
table's variable alone; and the features of those functions are the table's.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from ..ad import operations as op
from ..ad.features import knots, smooth_features, switches, varying_nodes
from ..ad.graph import NAN, Node, bodies, bound_variables, constant, outer_operands, where
from ..ad.zeros import places_where, value_at, varies

_MOST_CUTS = 64  # each lookup goes through all of them
_MOST_FOLLOWED = 24  # nesting multiplies them; the outer integrals come first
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


def _followed(domain: Node) -> list[Node]:
    """The integrand at each finite bound, and at each of its own peaks, edges and jumps."""
    (position,), (integrand,) = bound_variables(domain), bodies(domain)
    lower, upper = outer_operands(domain)[:2]
    places = [bound for bound in (lower, upper) if bound not in _EVERYWHERE]
    places += [feature.place for feature in smooth_features([integrand], position, (lower, upper)).placed]
    places += [place for switch in switches([integrand], position) for place in switch.places or ()]
    return [value_at(integrand, position, place) for place in dict.fromkeys(places)]


def _all_followed(values: Sequence[Node], variable: Node) -> list[Node]:
    followed: list[Node] = []
    latest = list(values)
    while latest and len(followed) < _MOST_FOLLOWED:
        domains = [node for node in varying_nodes(latest, variable) if node.op == "interval"]
        latest = [function for domain in domains for function in _followed(domain)][: _MOST_FOLLOWED - len(followed)]
        followed += latest
    return followed


def find_cuts(values: Sequence[Node], variable: Node, widest: Node) -> list[Node] | None:
    """Each is NaN while it is not needed. None if the values are not safe to interpolate."""
    necessary = _own_switches(values, variable)
    if necessary is None or len(set(necessary)) > _MOST_CUTS:
        return None
    followed = _all_followed(values, variable)
    lines = []
    for place, width in smooth_features([*values, *followed], variable, _EVERYWHERE).placed:
        octave = op.absolute(place)
        piece = where(op.less(widest, octave), widest, octave)
        lines.append(where(op.less(width, _NARROW * piece), place, NAN))
    kinks = [place for switch in switches(followed, variable) for place in switch.places or ()]
    return list(dict.fromkeys([*necessary, *lines, *kinks]))[:_MOST_CUTS]
