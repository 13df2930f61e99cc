"""The next zero of a gap that has no closed form, as a loop in the graph.

The search steps along the variable. A step is taken only if the gap's values and slopes at its ends show that the gap
is monotone on it, or too far from zero to get there. Steps grow while they are taken, and close in on a change of
sign. What can still be missed is a bump that neither the ends nor the gap's own features reveal.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from typing import NamedTuple

from ..ad import operations as op
from ..ad.features import smooth_features, steering
from ..ad.graph import NAN, ZERO, Node, where
from ..ad.zeros import slope, value_at
from ..equations.loop import loop

_EPSILON = sys.float_info.epsilon
# None of these is a simple fraction, so that the steps do not fall in with a period.
_FIRST_STEP = 0.0618  # of the range
_GROWTH = 1.93
_SHRINKING = 0.41
_LEAST_SHRINKING, _MOST_SHRINKING = 0.99, 0.01  # towards a change of sign, by the secant
_MARGIN = 1e-13  # the search keeps this far from both ends, which may be zeros themselves
_FARTHEST = 1e25  # in first steps, where the range is infinite
_MOST_STEPS = 20_000


class _Search(NamedTuple):
    position: Node
    step: Node  # its length
    value: Node  # of the gap, at the position
    rate: Node  # its slope, in the direction of the search
    side: Node  # the sign that the gap has had; 0 until it has had one


SEARCH_VARIABLES = len(_Search._fields)


def magnitude(gap: Node) -> Node:
    """The size of the terms whose rounding is the gap's noise."""
    if gap.op in ("add", "sub"):
        return op.absolute(gap.args[0]) + op.absolute(gap.args[1])
    return op.absolute(gap)


def _longest_step(gap: Node, variable: Node, ends: tuple[Node, Node], position: Node) -> Node:
    """Steps slow down as they come to a feature, and so land on it."""
    longest = op.absolute(ends[1] - position)
    for place, width in smooth_features([gap], variable, ends).placed:
        allowed = 0.5 * op.absolute(position - place) + width
        longest = where(op.logical_and(op.seam(0, width), op.seam(allowed, longest)), allowed, longest)
    return longest


def _is_nan(node: Node) -> Node:
    return op.not_equal(node, node)


def _is_resolved(now: _Search, trial: _Search, noise: Node) -> Node:
    """Whether the gap can have no zero between two positions that their signs do not show."""
    change = trial.value - now.value
    bend = op.absolute(now.rate * trial.step - change) + op.absolute(trial.rate * trial.step - change)
    room = op.maximum(0.5 * op.absolute(change), op.minimum(op.absolute(now.value), op.absolute(trial.value)))
    is_undefined = op.logical_and(_is_nan(now.value), _is_nan(trial.value))
    is_saturated = op.equal(now.value, trial.value) * op.equal(op.absolute(now.value), math.inf)
    return op.logical_or(op.seam(bend, room + noise + sys.float_info.min), op.logical_or(is_undefined, is_saturated))


def next_zero(gap: Node, variable: Node, start: Node, limit: Node, spare: Sequence[Node]) -> Node:
    """The first zero after `start` on the way to `limit`, or NaN. `spare` are SEARCH_VARIABLES unused variables."""
    direction = op.sign(limit - start)
    rate = slope(gap, variable) * direction
    length = op.absolute(limit - start)
    scale = where(op.seam(length, math.inf), length, where(op.equal(start, 0), 1, op.absolute(start)))
    first_step = _FIRST_STEP * scale
    limit = where(op.seam(length, math.inf), limit, start + direction * _FARTHEST * first_step)

    def at(position: Node, step: Node, side: Node) -> _Search:
        value = value_at(gap, variable, position)
        side = where(op.equal(side, 0), where(_is_nan(value), 0, op.sign(value)), side)
        return _Search(position, step, value, value_at(rate, variable, position), side)

    now = _Search(*spare)
    step = op.minimum(now.step, _longest_step(gap, variable, (start, limit), now.position))
    trial = at(now.position + direction * step, step, now.side)
    has_crossed = op.seam(trial.value * now.side, 0)
    noise = 16 * _EPSILON * value_at(magnitude(gap), variable, trial.position)
    is_resolved = _is_resolved(now, trial, noise)
    is_taken = op.logical_and(is_resolved, op.logical_not(has_crossed))

    newton = -trial.value / trial.rate
    longer = where(op.logical_and(op.seam(0, newton), op.seam(newton, _GROWTH * step)), newton, _GROWTH * step)
    secant = op.minimum(op.maximum(now.value / (now.value - trial.value), _MOST_SHRINKING), _LEAST_SHRINKING)
    shorter = step * where(op.logical_and(is_resolved, op.equal(secant, secant)), secant, _SHRINKING)
    taken, refused = trial._replace(step=longer), now._replace(step=shorter)
    following = [where(is_taken, new, old) for new, old in zip(taken, refused, strict=True)]

    def margin(end: Node) -> Node:
        return _MARGIN * (op.absolute(end) + first_step)

    def has_room(search: _Search) -> Node:
        return op.seam(margin(limit), direction * (limit - search.position))

    def resolution(search: _Search) -> Node:
        return _EPSILON * (2 * op.absolute(search.position) + 1e-3 * first_step)

    first = at(start + direction * margin(start), first_step, ZERO)
    goes_on = op.logical_and(has_room(now), op.seam(resolution(now), now.step))
    last = _Search(*loop(spare, first, goes_on, following, _MOST_STEPS))
    return steering(where(has_room(last), last.position, NAN))
