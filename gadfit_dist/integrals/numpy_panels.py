"""The panels of the NumPy quadrature: how they are first laid out, measured and halved.

Many integrals advance together. Every array has the panels along its first axis, and then the shape of the integrals.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .kronrod import KRONROD_GAIN, Rule
from .ladders import FIRST_RUNG, LOST_FLANK, RUNG_RATIO, RUNGS
from .slow_ends import DEEPEST, TERM_RATIO, TERMS, remainder

Array = Any  # of doubles, long doubles or mpmath's numbers
Integrands = Callable[[Array], Array]

_END_RATIO = 8  # between the cuts of a singular end, in u; the extrapolation's terms end at such cuts
_BESIDE_MIDDLE = 2.0**-20  # of a panel
_YOUNGEST_SINGULAR_END = 0.25  # an end is halved this far before it is cut by ratio


class Range(NamedTuple):
    lower: Array
    upper: Array
    points: Sequence[Array] = ()
    features: Sequence[tuple[Array, Array]] = ()  # place and width


class Panels(NamedTuple):
    """A panel is a range of u within (0, 1). Half of a stretch is t = origin + span u^2, from its end to its middle,
    which removes an inverse square root there. A tail is t = origin + span / u^2. An empty panel has no span."""

    low: Array
    high: Array
    origin: Array
    span: Array
    is_tail: Array

    @property
    def is_at_dense_end(self) -> Array:
        """At zero or at infinity, which doubles can approach as closely as needed."""
        return (self.low == 0) & (self.span != 0) & ((self.origin == 0) | self.is_tail)

    @property
    def is_deep_end(self) -> Array:
        return self.is_at_dense_end & (self.high <= DEEPEST**2)


class PanelSums(NamedTuple):
    """Each has the integrands along its second axis."""

    value: Array
    error: Array
    size: Array  # a bound on the integral of |f|


def _finite_hull(edges: Sequence[Array]) -> Array:
    stacked = np.array(np.broadcast_arrays(*edges))
    is_finite = abs(stacked) < np.inf
    return np.where(is_finite, stacked, -np.inf).max(axis=0) - np.where(is_finite, stacked, np.inf).min(axis=0)


def _edges(span: Range) -> list[Array]:
    """A cut that some of the integrals do not need coincides with their lower end."""
    low, high = np.minimum(span.lower, span.upper), np.maximum(span.lower, span.upper)
    edges = [low, high]

    def add(cut: Array, is_needed: Array = True) -> None:
        is_inside = is_needed & (low < cut) & (cut < high)
        if np.any(is_inside):
            edges.append(np.where(is_inside, cut, low))

    for point in span.points:
        add(point)
    longest = (high - low) / 2
    for rung in range(RUNGS if span.features else 0):
        for place, width in span.features:
            reach = width * (FIRST_RUNG * RUNG_RATIO**rung)
            is_needed = (reach > 0) & (reach < longest)
            if not np.any(is_needed):
                continue
            for side in (-1, 1) if rung else (-1, 0, 1):
                add(place + side * reach, is_needed)
        longest = _finite_hull(edges)
    add(0 * np.sign(low), ~np.asarray(_finite_hull(edges) >= 0))
    return edges


def first_panels(span: Range, shape: tuple[int, ...], zero: Array) -> Panels:
    """Two for each stretch. `zero` is of the number type."""
    cuts = _edges(span)
    edges = np.sort(np.array([np.broadcast_to(cut + zero, shape) for cut in cuts]), axis=0)
    end = np.concatenate([edges[:-1], edges[1:]])
    far = np.concatenate([edges[1:], edges[:-1]])
    inwards = np.where(far > end, 1, -1)
    is_tail = (abs(end) == np.inf) & (end != far)
    origin = np.where(is_tail, far, end)
    hull = _finite_hull(cuts)
    scale = np.where(hull > 0, hull, np.maximum(1, abs(origin)))
    length = np.where(abs(far) == np.inf, inwards * scale, (far - end) / 2)
    length = np.where(is_tail, -inwards * scale, length)
    zeros = np.zeros(end.shape) + zero
    return Panels(zeros, zeros + 1, origin, np.where(end == far, zeros, length), np.asarray(is_tail, dtype=bool))


def measure(integrands: Integrands, panels: Panels, rule: Rule) -> PanelSums:
    low, high, origin, span, is_tail = panels
    u = (low + high) / 2 + (high - low) / 2 * rule.nodes.reshape(-1, *[1] * low.ndim)
    # Never at an edge of a stretch, nor at its very middle, where a jump or a pole often is.
    ends = [np.where(low == 0, u[0], low), np.where(high == 1, 1 - _BESIDE_MIDDLE * (1 - low), high)]
    u = np.concatenate([u, np.array(ends)])
    raised = np.where(is_tail, 1 / (u * u), u * u)
    t = origin + span * raised
    values = integrands(t.reshape(-1, *t.shape[2:]))
    values = values.reshape(len(values), *t.shape[:2], *values.shape[2:])
    samples = np.where(span == 0, 0, values * (abs(span) * raised / u * (high - low)))
    samples = np.moveaxis(samples, 1, -1).swapaxes(0, 1)  # panels, integrands, the shape, nodes
    samples, at_ends = samples[..., :-2], abs(samples[..., -2:])
    # Far more at an end than at the node beside it: the flank of a narrow peak may hide in the gap.
    is_hiding = (abs(samples[..., [0, -1]]) < LOST_FLANK * at_ends) & (at_ends < np.inf)
    hidden = np.where(is_hiding, at_ends, 0).sum(axis=-1) * (1 - rule.nodes[-1])
    value, difference = samples @ rule.weights, abs(samples @ rule.differences)
    variation = abs(samples - value[..., None] / 2) @ rule.weights
    ratio = np.minimum(1, KRONROD_GAIN * difference / np.where(variation == 0, 1, variation))
    return PanelSums(value, variation * ratio**1.5 + hidden, abs(value) + variation)


def bad_nodes(integrands: Integrands, panels: Panels, sums: PanelSums, rule: Rule) -> Array:
    """For each integral, a node at which its first integrand is not finite; NaN if it has none."""
    first_bad = np.argmin(np.asarray(abs(sums.value[:, 0]) < np.inf, dtype=bool), axis=0)[None]
    low, high, origin, span, is_tail = (np.take_along_axis(column, first_bad, axis=0) for column in panels)
    u = (low + high) / 2 + (high - low) / 2 * rule.nodes.reshape(-1, *[1] * (low.ndim - 1))
    t = origin + span * np.where(is_tail, 1 / (u * u), u * u)
    is_finite = np.asarray(abs(integrands(t)[0]) < np.inf, dtype=bool)
    return np.where(is_finite.all(axis=0), np.nan, np.take_along_axis(t, is_finite.argmin(axis=0)[None], axis=0)[0])


def is_too_narrow(panels: Panels, epsilon: Array) -> Array:
    """Whether the nodes of its halves would run into each other or into the end of the range."""
    low, high, origin, span, is_tail = panels
    first_gap = abs(span) * (high - low) * np.where(low == 0, 4e-6 * high, 1e-2 * low)  # in t, for the 21-point rule
    is_crowded = high - low < 1e3 * epsilon * high
    return is_crowded | panels.is_deep_end | (~is_tail & (first_gap < epsilon * abs(origin)))


def halves(panels: Panels) -> tuple[Panels, Panels]:
    is_singular = panels.is_at_dense_end & (panels.high <= _YOUNGEST_SINGULAR_END)
    cut = np.where(is_singular, panels.high / _END_RATIO, (panels.low + panels.high) / 2)
    return panels._replace(high=cut), panels._replace(low=cut)


def extrapolate_deep_ends(panels: Panels, sums: PanelSums) -> None:
    """Replace the sums of each deep end by what follows from the panels that lead up to it."""
    is_deep = np.asarray(panels.is_deep_end, dtype=bool)
    for index in np.flatnonzero(is_deep.reshape(len(is_deep), -1).any(axis=1)):
        is_same_end = (panels.origin == panels.origin[index]) & (panels.span == panels.span[index])
        is_same_end &= panels.is_tail == panels.is_tail[index]
        distance = (panels.low + panels.high) / 2 / panels.high[index]
        terms = []
        for power in reversed(range(TERMS)):
            is_in_term = (
                is_same_end & (distance > TERM_RATIO ** (2 * power)) & (distance < TERM_RATIO ** (2 * power + 2))
            )
            terms.append(np.where(is_in_term[:, None], sums.value, 0).sum(axis=0))
        value, error = remainder([np.asarray(term, dtype=np.longdouble) for term in terms], np.where)
        if sums.value.dtype == object:  # mpmath's numbers refuse to divide by zero, and take no long doubles
            value, error = value.astype(float), error.astype(float) + np.finfo(float).eps * abs(value.astype(float))
        for column, new in zip(sums, (value, error, abs(value)), strict=True):
            column[index] = np.where(is_deep[index], new, column[index])
