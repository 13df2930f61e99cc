"""Adaptive Gauss-Kronrod quadrature in NumPy, for integrands that are not compiled.

Many integrals advance together, each on panels of its own, so that the integrand is called on whole arrays.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .integral import DERIVATIVE_SLACK, ROUNDING_FLOOR
from .kronrod import Rule
from .ladders import BLIND_PANELS, WORTH_SPLITTING
from .numpy_panels import (
    Array,
    Integrands,
    Panels,
    PanelSums,
    Range,
    bad_nodes,
    extrapolate_deep_ends,
    first_panels,
    halves,
    is_too_narrow,
    measure,
)


class Estimate(NamedTuple):
    values: Array  # one row per integrand
    shortfalls: tuple[Array, Array]  # the error where the value, and where a derivative, missed its tolerance
    tolerance: Array = 0.0  # of the value
    bad_nodes: Array = np.nan  # a position at which the integrand is not finite, where the value is not


class Demands(NamedTuple):
    rtol: Array
    atol: Array
    max_panels: int
    controlled: int  # the first integrand drives the subdivision; the others of so many are its derivatives
    is_opaque: bool
    rule: Rule
    epsilon: Array


def _tolerances(totals: PanelSums, demands: Demands) -> Array:
    # A value that may be rough by some part of its size may have derivatives that are as rough.
    roughness = np.minimum(1, demands.atol / np.where(totals.size[0] == 0, np.inf, totals.size[0]))
    tolerances = np.maximum(demands.rtol * DERIVATIVE_SLACK, roughness) * totals.size
    tolerances[0] = np.maximum(demands.atol, demands.rtol * abs(totals.value[0]))
    return np.maximum(tolerances, ROUNDING_FLOOR * demands.epsilon * totals.size)


def _with_large_errors(sums: PanelSums, tolerances: Array, is_unmet: Array, counts: Array) -> Array:
    """The panels to split for the first integrand that has not met its tolerance."""
    first = is_unmet.argmax(axis=0)[None]
    errors = np.take_along_axis(sums.error, first[None], axis=1)[:, 0]
    worst = errors.max(axis=0)
    fair_share = np.take_along_axis(tolerances, first, axis=0)[0] / np.maximum(counts, 1)
    return is_unmet.any(axis=0) & (errors >= np.minimum(worst, np.maximum(fair_share, WORTH_SPLITTING * worst)))


def _lagging(panels: Panels) -> Array:
    """The panels at zero or at infinity that are coarser than their mirror image, which has found a finer scale."""
    at_end = panels.is_at_dense_end & (panels.origin == 0)
    finest_near, finest_far = (
        np.where(at_end & kind, panels.high, 1).min(axis=0) for kind in (~panels.is_tail, panels.is_tail)
    )
    return at_end & (panels.high > 2 * np.where(panels.is_tail, finest_far, finest_near))


def _to_search(panels: Panels, span: Range, size: Array, counts: Array) -> Array:
    """The panels to split in search of an opaque integrand: evenly at first, then through all scales."""
    wanted = (size == 0) & ((counts < BLIND_PANELS) | panels.is_at_dense_end)
    is_whole_line = (abs(span.lower) == np.inf) & (span.lower == -span.upper)
    if np.any(is_whole_line) and not (span.points or span.features):
        wanted = wanted | (is_whole_line & _lagging(panels))
    return wanted


def _split(
    integrands: Integrands, panels: Panels, sums: PanelSums, wanted: Array, rule: Rule
) -> tuple[Panels, PanelSums]:
    """Each wanted panel becomes its first half, and its second is appended. Where fewer are wanted, that is empty."""
    chosen = np.argsort(~wanted, axis=0, kind="stable")[: wanted.sum(axis=0).max()]
    is_split = np.take_along_axis(wanted, chosen, axis=0)
    parents = Panels(*(np.take_along_axis(column, chosen, axis=0) for column in panels))
    first, second = halves(parents)
    second = second._replace(span=np.where(is_split, second.span, 0))
    both = Panels(*(np.concatenate(pair) for pair in zip(first, second, strict=True)))
    measured = measure(integrands, both, rule)

    np.put_along_axis(panels.high, chosen, np.where(is_split, first.high, parents.high), axis=0)
    for column, new in zip(sums, measured, strict=True):
        old = np.take_along_axis(column, chosen[:, None], axis=0)
        np.put_along_axis(column, chosen[:, None], np.where(is_split[:, None], new[: len(chosen)], old), axis=0)
    return (
        Panels(*(np.concatenate(pair) for pair in zip(panels, second, strict=True))),
        PanelSums(*(np.concatenate([column, new[len(chosen) :]]) for column, new in zip(sums, measured, strict=True))),
    )


def integrate_arrays(integrands: Integrands, shape: tuple[int, ...], span: Range, demands: Demands) -> Estimate:
    """One integral for each element of `shape`.

    `integrands` maps positions of shape (nodes, *shape) to values of shape (count, nodes, *shape).
    """
    panels = first_panels(span, shape, 0 * demands.rule.nodes[0])
    sums = measure(integrands, panels, demands.rule)
    most = np.full(shape, demands.max_panels + len(panels.low))
    while True:
        extrapolate_deep_ends(panels, sums)
        totals = PanelSums(*(column[:, : demands.controlled].sum(axis=0) for column in sums))
        tolerances = _tolerances(totals, demands)
        is_unmet = np.asarray(totals.error > tolerances, dtype=bool)
        counts = (panels.span != 0).sum(axis=0)
        wanted = _with_large_errors(sums, tolerances, is_unmet, counts)
        if demands.is_opaque:
            wanted = wanted | _to_search(panels, span, totals.size[0], counts)
        is_only_for_slopes = is_unmet.any(axis=0) & ~is_unmet[0]  # a derivative that is all noise never converges
        most = np.where(is_only_for_slopes, np.minimum(most, 4 * counts + BLIND_PANELS), most)
        wanted = np.asarray(wanted & (panels.span != 0) & ~is_too_narrow(panels, demands.epsilon), dtype=bool)
        wanted &= counts + wanted.cumsum(axis=0) <= most
        if not wanted.any():
            break
        panels, sums = _split(integrands, panels, sums, wanted, demands.rule)
    relative = np.where(is_unmet, totals.error / np.where(totals.size == 0, 1, totals.size), 0)
    shortfalls = np.where(is_unmet[0], totals.error[0], 0), relative[1:].sum(axis=0) * totals.size[0]
    direction = np.where(span.upper < span.lower, -1, np.where(span.upper >= span.lower, 1, np.nan))
    values = sums.value.sum(axis=0) * direction
    if np.all(abs(values[0]) < np.inf):
        return Estimate(values, shortfalls, tolerances[0])
    return Estimate(values, shortfalls, tolerances[0], bad_nodes(integrands, panels, sums, demands.rule))
