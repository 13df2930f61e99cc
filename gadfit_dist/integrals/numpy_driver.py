"""Adaptive Gauss-Kronrod quadrature in NumPy, for integrands that are not compiled.

Many integrals advance together, each on panels of its own, so that the integrand is called on whole arrays.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .integral import DERIVATIVE_SLACK, Quadrature
from .kronrod import Rule, kronrod_rule

ROUNDING_FLOOR = 50  # no tolerance is tighter than this many epsilons of the integral of |f|
_BLIND_SPLITS = 64  # how long an integrand that has only been zero is searched
_LOST_FLANK = 0.03


class Estimate(NamedTuple):
    values: Any  # one row per integrand
    shortfalls: tuple[Any, Any]  # the error where the value, and where a derivative, missed its tolerance


def _first_panels(lower: Any, upper: Any, points: Sequence[Any], ndim: int) -> Any:
    """Rows (u0, u1, origin, span, is_tail), two for each stretch between break points.

    Each runs from an end of its stretch to the middle as t = origin + span u^2, which removes an inverse square
    root there, or from infinity as t = origin + span / u^2.
    """
    low, high = np.minimum(lower, upper), np.maximum(lower, upper)
    both_infinite = (low == -np.inf) & (high == np.inf)
    inner = [np.where(p == p, np.minimum(np.maximum(p, low), high), low) for p in points]
    if np.any(both_infinite):
        inner.append(np.where(both_infinite, 0 * np.sign(low), low))
    edges = np.sort(np.array(np.broadcast_arrays(low, *inner, high)), axis=0)
    edges = edges.reshape(len(edges), *[1] * (ndim + 1 - edges.ndim), *edges.shape[1:])
    end, far = np.concatenate([edges[:-1], edges[1:]]), np.concatenate([edges[1:], edges[:-1]])
    inwards = np.where(far > end, 1, -1)
    is_tail = (abs(end) == np.inf) & (end != far)
    origin = np.where(is_tail, far, end)
    reach = np.maximum(1, abs(origin))
    span = np.where(is_tail, -inwards * reach, np.where(abs(far) == np.inf, inwards * reach, (far - end) / 2))
    zero = np.zeros_like(span)
    return np.array([zero, zero + 1, origin, np.where(end == far, zero, span), zero + is_tail]).swapaxes(0, 1)


def _measure(integrands: Callable[[Any], Any], panels: Any, rule: Rule) -> Any:
    """For each panel and integrand: the integral, its error, and a bound on the integral of |f|."""
    u0, u1, origin, span, is_tail = panels.swapaxes(0, 1)
    u = (u0 + u1) / 2 + (u1 - u0) / 2 * rule.nodes.reshape(-1, *[1] * u0.ndim)
    u = np.concatenate([u, np.where(u0 == 0, u[0], u0)[None], u1[None]])
    power = np.where(is_tail == 0, u * u, 1 / (u * u))
    t = origin + span * power
    values = integrands(t.reshape(-1, *t.shape[2:]))
    values = values.reshape(len(values), *t.shape[:2], *values.shape[2:])
    scaled = np.moveaxis(np.where(span == 0, 0, values * (abs(span) * power / u * (u1 - u0))), 1, -1)
    scaled, at_edges = scaled[..., :-2], abs(scaled[..., -2:])
    # Far more at an edge than at the node beside it: the flank of a narrow peak may hide in the gap.
    is_hiding = (abs(scaled[..., [0, -1]]) < _LOST_FLANK * at_edges) & (at_edges < np.inf)
    hidden = np.where(is_hiding, at_edges, 0).sum(axis=-1) * (1 - rule.nodes[-1])
    integral, difference = scaled @ rule.weights, abs(scaled @ rule.differences)
    variation = abs(scaled - integral[..., None] / 2) @ rule.weights
    # The Kronrod rule is far better than the Gauss rule that it is compared with: QUADPACK's scaling.
    error = variation * np.minimum(1, (200 * difference / np.where(variation == 0, 1, variation)) ** 1.5)
    return np.moveaxis(np.array([integral, error + hidden, abs(integral) + variation]), 2, 0)


def _is_too_narrow(panel: Any, epsilon: Any) -> Any:
    """Whether the nodes of its halves would run into each other or into the end of the range."""
    u0, u1, origin, span, is_tail = panel
    first_gap = abs(span) * (u1 - u0) * np.where(u0 == 0, 4e-6 * u1, 1e-2 * u0)
    return (u1 - u0 < 1e3 * epsilon * u1) | (u1 < 1e-70) | ((is_tail == 0) & (first_gap < epsilon * abs(origin)))


def _lagging(panels: Any, has_mirror: Any) -> Any:
    """The panels at zero or at infinity that are coarser than their mirror image, which has found a finer scale."""
    u0, u1, origin, span, is_tail = panels.swapaxes(0, 1)
    at_end = has_mirror & (u0 == 0) & (origin == 0) & (span != 0)
    finest = [np.where(at_end & (is_tail == kind), u1, 1).min(axis=0) for kind in (0, 1)]
    return at_end & (u1 > 2 * np.where(is_tail == 0, *finest))


def integrate_arrays(
    integrands: Callable[[Any], Any],
    shape: tuple[int, ...],
    bounds: Sequence[Any],
    settings: Quadrature,
    controlled: int = 1,
    rule: Rule | None = None,
    epsilon: Any = sys.float_info.epsilon,
) -> Estimate:
    """Integrate between `bounds` (lower, upper, break points), once for each element of `shape`.

    `integrands` maps positions of shape (nodes, *shape) to values of shape (count, nodes, *shape). The first
    drives the subdivision; the rest of the first `controlled` are held to the tolerance of derivatives.
    """
    lower, upper, *points = bounds
    rule = rule or kronrod_rule(settings.rule or 21)
    first = _first_panels(lower, upper, points, len(shape)) + 0 * rule.nodes[0]  # in the rule's number type
    panels = np.array(np.broadcast_to(first, (*first.shape[:2], *shape)))
    sums = _measure(integrands, panels, rule)
    limit = settings.max_panels + len(panels)
    open_, has_mirror = np.ones(shape, dtype=bool), (abs(lower) == np.inf) & (lower == -upper) & (not points)
    while True:
        total, error, size = sums[:, :, :controlled].sum(axis=0)
        tolerance = settings.rtol * DERIVATIVE_SLACK * size
        tolerance[0] = np.maximum(settings.atol, settings.rtol * abs(total[0]))
        unmet = error > np.maximum(tolerance, ROUNDING_FLOOR * epsilon * size)
        is_blind = np.asarray(size[0] == 0) & (len(panels) < _BLIND_SPLITS)
        if not np.any(unmet[0] & open_ | is_blind):
            limit = min(limit, 4 * len(panels) + _BLIND_SPLITS)  # a derivative that is all noise never converges
        errors = np.take_along_axis(sums[:, 1], unmet.argmax(axis=0)[None, None], axis=1)[:, 0]
        widths = (panels[:, 1] - panels[:, 0]) * np.where(panels[:, 0] == 0, 1 / panels[:, 1] ** 0.9, 1)
        urgency = np.where(is_blind, widths * (panels[:, 3] != 0), errors)
        if np.any(has_mirror):
            lagging = _lagging(panels, has_mirror)
            urgency, is_blind = np.where(lagging, np.inf, urgency), is_blind | lagging.any(axis=0)
        worst = urgency.argmax(axis=0)[None, None]
        parent = np.take_along_axis(panels, worst, axis=0)[0]
        open_ &= is_blind | ~(unmet.any(axis=0) & _is_too_narrow(parent, epsilon))
        wanted = open_ & (unmet.any(axis=0) | is_blind)
        if len(panels) >= limit or not wanted.any():
            break
        # An integral that is finished keeps its sums, and gains an empty panel.
        halves = np.array([parent, parent])
        halves[0, 1] = halves[1, 0] = (parent[0] + parent[1]) / 2
        new = _measure(integrands, halves, rule)
        kept = np.take_along_axis(sums, worst[None], axis=0)
        np.put_along_axis(sums, worst[None], np.where(wanted, new[:1], kept), axis=0)
        np.put_along_axis(panels, worst, np.where(wanted, halves[:1], parent), axis=0)
        halves[1, 3] = np.where(wanted, halves[1, 3], 0)
        sums, panels = (np.concatenate([sums, np.where(wanted, new[1:], 0)]), np.concatenate([panels, halves[1:]]))
    relative = np.where(unmet, error / np.where(size == 0, 1, size), 0)
    shortfalls = np.where(unmet[0], error[0], 0), relative[1:].sum(axis=0) * size[0]
    return Estimate(sums[:, 0].sum(axis=0) * np.where(upper < lower, -1, 1), shortfalls)
