"""From an integral as the user wrote it to the nodes that compute it, by what its graph shows."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from ..ad import operations as op
from ..ad.features import (
    OUTLINES,
    Feature,
    Features,
    Outline,
    gaps_of,
    hints,
    knots,
    smooth_features,
    switches,
    varying_nodes,
)
from ..ad.graph import ZERO, Node, is_member
from ..ad.scopes import captures
from ..ad.zeros import as_quadratic, places_where, value_at
from .anchoring import has_singular_operation, singular_factors, vanishes_by_form
from .combs import combs_of
from .in_pieces import Breaks, integral_in_pieces
from .integral import Interval, Quadrature, is_infinite, stated_interval
from .knotted import tables_in
from .kronrod import CLOSED_RULE
from .ladders import FIRST_RUNG
from .oscillation import faded
from .smooth import smooth_integral

_MOST_SEARCHED = 12  # gaps; each adds a loop with its own copy of the gap to the code
_MOST_HINTS = 64
_JUMP_SAFETY = 8  # the error of a panel with a jump in it can be several times its estimate
_HINTING = frozenset({"exp", "expm1", "div", "pow", "tanh", "cosh", "erf", "erfc", "expit", "arctan"})


class Survey(NamedTuple):
    """All that an integrand's graph shows."""

    breaks: Breaks
    features: Features
    shared: list[Feature]  # by the terms of a long sum
    points: list[Node]  # mild kinks, at which it is enough to cut
    needs_pieces: bool
    has_unplaced_switch: bool

    @property
    def is_complete(self) -> bool:
        return self.features.is_complete and not self.has_unplaced_switch


def _holds_construct(node: Node, variable: Node) -> bool:
    return any(is_member(each) or each in OUTLINES for each in varying_nodes([node], variable))


def read(whole: Interval) -> Survey:
    integrand, variable = whole.integrand, whole.variable
    features = smooth_features([integrand], variable, (whole.lower, whole.upper))
    tables = tables_in(whole)
    marched = [table for table in tables if table.needs_march]
    points = knots([integrand], variable, but_for=[table.search for table in marched])
    points += [cut for table in tables if table.is_long and table not in marched for cut in table.sparse_cuts()]
    outermost = [place for table in marched for place in table.outermost_places()]
    factors = singular_factors(integrand, variable)
    combs = combs_of(whole)
    shared = [Feature(comb.place, comb.least_width()) for comb in combs if not comb.is_spread]
    combs = [comb for comb in combs if comb.is_spread]

    gaps: dict[Node, list[Node] | None] = {}
    for switch in switches([integrand], variable):
        is_end_of_table = not switch.is_jump and switch.places and set(switch.places) <= {*points, *outermost}
        if not is_end_of_table:
            gaps[switch.gap] = switch.places
    gaps.update({factor: places_where(factor, variable) for factor, may_cross in factors.items() if may_cross})
    vanishing = list({**factors, **gaps}) if has_singular_operation(integrand, variable) else []
    gaps.update({hidden.gap: places_where(hidden.gap, variable) for hidden in features.hidden})

    places = list(dict.fromkeys(place for found in gaps.values() for place in found or ()))
    unplaced = [gap for gap, found in gaps.items() if found is None]
    searched = [gap for gap in unplaced if not _holds_construct(gap, variable)][:_MOST_SEARCHED]
    has_singular_end = any(
        vanishes_by_form(factor, variable, bound)
        for factor in factors
        for bound in (whole.lower, whole.upper)
        if bound is not ZERO and factor is not variable
    )
    needs_pieces = bool(places or searched or combs or marched or has_singular_end)
    breaks = Breaks(places, searched, vanishing, combs, marched)
    has_unplaced_switch = len(searched) < len(unplaced) or not all(table.has_closed_form for table in tables)
    return Survey(breaks, features, shared, points, needs_pieces, has_unplaced_switch)


def _with_settings_for(whole: Interval, reading: Survey) -> Interval:
    whole = whole._replace(points=list(dict.fromkeys([*whole.points, *reading.points])))
    if reading.is_complete:
        return whole
    whole = whole._replace(settings=whole.settings._replace(is_opaque=1))
    if is_infinite(whole.lower) or is_infinite(whole.upper):  # what the graph hides is often at a scale of 1
        finite = next((bound for bound in (whole.lower, whole.upper) if not is_infinite(bound)), ZERO)
        whole = whole._replace(
            features=[*whole.features, Feature(finite, op.maximum(op.absolute(finite), 1) / FIRST_RUNG)]
        )
    if reading.has_unplaced_switch:
        rtol, atol = whole.settings.rtol / _JUMP_SAFETY, whole.settings.atol / _JUMP_SAFETY
        settings = whole.settings._replace(rule=CLOSED_RULE, rtol=rtol, atol=atol)
        whole = whole._replace(rtol=whole.rtol / _JUMP_SAFETY, atol=whole.atol / _JUMP_SAFETY, settings=settings)
    return whole


def _as_read(whole: Interval, reading: Survey) -> Node:
    whole = _with_settings_for(whole._replace(features=[*whole.features, *reading.shared]), reading)
    if reading.needs_pieces:
        return integral_in_pieces(whole, reading.breaks)
    return smooth_integral(whole._replace(features=[*reading.features.placed, *whole.features]))


def _faded_if_wavy(whole: Interval, reading: Survey, is_weighted: bool) -> Interval | None:
    is_all_placed = not (reading.breaks.searched or reading.features.hidden) and reading.is_complete
    if not (is_all_placed or is_weighted):
        return None
    places = [*reading.breaks.places, *reading.points]
    places += [place for table in reading.breaks.tables for place in table.outermost_places()]
    return faded(whole, places, [*reading.features.placed, *reading.shared], is_weighted)


def _planned(whole: Interval, is_weighted: bool) -> Node:
    reading = read(whole)
    if is_infinite(whole.lower) and is_infinite(whole.upper):
        half = whole._replace(lower=ZERO)
        if whole.lower is whole.upper:
            return ZERO
        if reading.needs_pieces or _faded_if_wavy(half, reading, is_weighted):  # these start from a finite place
            half = half._replace(atol=half.atol / 2)
            return _planned(half, is_weighted) - _planned(half._replace(upper=whole.lower), is_weighted)
    elif is_infinite(whole.lower):
        return -_planned(whole._replace(lower=whole.upper, upper=whole.lower), is_weighted)
    elif is_infinite(whole.upper) and (finite := _faded_if_wavy(whole, reading, is_weighted)):
        return _as_read(finite, read(finite))
    return _as_read(whole, reading)


def _hints_for_outer(whole: Interval) -> list[Node]:
    """The operations that make features, with the variable at the bounds and where those features are strongest."""
    variable = whole.variable
    nodes = [*varying_nodes([whole.integrand], variable), *hints([whole.integrand], variable)]
    telling = [node for node in nodes if len(node.free) > 1 or whole.lower.free or whole.upper.free]
    telling = [node for node in telling if node.op in _HINTING or gaps_of(node)]
    telling = [node for node in telling if not _holds_construct(node, variable)]
    places = [bound for bound in (whole.lower, whole.upper) if not is_infinite(bound)]
    for node in nodes:
        for argument in gaps_of(node) or (node.args if node.op in _HINTING else ()):
            polynomial = as_quadratic(argument, variable)
            if polynomial is not None and polynomial.c2 is not ZERO:
                places.append(polynomial.vertex)
    pairs = [(node, place) for node in telling for place in dict.fromkeys(places)]
    found = [value_at(node, variable, place) for node, place in pairs[:_MOST_HINTS]]
    return [hint for hint in dict.fromkeys(found) if hint.free]


@lru_cache(maxsize=256)
def _integral(whole: Interval, is_weighted: bool) -> Node:
    result = _planned(whole, is_weighted)
    if result.free:
        operands = [whole.lower, whole.upper, *captures([whole.integrand], [whole.variable])]
        OUTLINES[result] = Outline(operands, _hints_for_outer(whole))
    return result


def integral(
    integrand: Node,
    variable: Node,
    lower: Node,
    upper: Node,
    points: Sequence[Node],
    settings: Quadrature,
    is_weighted: bool = False,
) -> Node:
    """`is_weighted` says that the integrand is a wave times a smooth amplitude, whatever that amplitude hides."""
    whole = stated_interval(integrand, variable, lower, upper, settings)
    return _integral(whole._replace(points=tuple(points)), is_weighted)
