"""Ways off a point at which some parameters have no slope, though it is no minimum. They probe the cost itself."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats, sum_by_index
from .iterate import Iterate
from .objective import Point
from .stopping import NEGLIGIBLE

HARMLESS = NEGLIGIBLE**2  # variances by which a probe may differ from the cost, through noise, and count as level
MOST_PROBED = 6  # parameters that are probed one by one, at dozens of passes each
# A parameter at zero has no size to go by, so its nudges cover all likely ones, the likeliest first.
_NUDGES = [sign * 10.0**power for power in (0, -2, -4, -7, -10, -14, 2, 4, 7) for sign in (1, -1)]
_STRIDES = [sign * 2.0**power for power in range(5) for sign in (1, -1)]  # in widths, radians or the like
_RESCALINGS = (0.5, 2.0, 0.1, 10.0)


def dead_columns(here: Iterate) -> Flags:
    """The parameters that are free, but have no effect here."""
    dead: Flags = (here.model.system.norms == 0) & (here.box.lower < here.box.upper)
    return dead


def subsets(columns: Flags) -> Iterator[Flags]:
    """The first few alone, and all together: a product of two zeros moves only if both do."""
    numbers = np.flatnonzero(columns)
    for number in numbers[:MOST_PROBED]:
        yield np.arange(len(columns)) == number
    if len(numbers) > 1:
        yield columns


def leave_saddle(here: Iterate) -> Point | None:
    """A lower point, if a parameter at zero or on a bound has no slope only because it sits on a saddle."""
    x = here.state.x
    goal = here.model.point.cost - here.noise(HARMLESS)
    for subset in subsets(dead_columns(here) & ((x == 0) | here.box.touches(x))):
        ways = [np.where(x == 0, 1, abs(x)) * subset]
        if subset.sum() > 1:  # their product may have to be negative
            ways.append(ways[0].copy())
            ways[1][np.argmax(subset)] *= -1
        probes = [here.box.clip(x + nudge * way) for way in ways for nudge in _NUDGES]
        points = (here.evaluate(probe) for probe in probes if (probe != x).any())
        best = min((point for point in points if point.cost < goal), key=lambda point: point.cost, default=None)
        if best is not None and best.has_finite_slopes:
            return best
    return None


class SwitchedOff(NamedTuple):
    """Parameters that have no effect only because others, such as amplitudes, are on their bounds."""

    columns: Flags
    on_bound: Flags
    widths: Floats  # the change of each that gives its part of the model another shape


def find_switched_off(here: Iterate) -> SwitchedOff | None:
    """Move those on a bound inside it by a standard error, and see which others come to life."""
    x = here.state.x
    box = here.box
    norms = here.model.system.norms
    dead = dead_columns(here)
    on_bound = box.touches(x) & (box.lower < box.upper) & (norms > 0)
    if not (dead.any() and on_bound.any()):
        return None
    deviation = math.sqrt(here.variance)
    distance = np.where(on_bound, np.minimum(deviation / norms, (box.upper - box.lower) / 2), 0)
    inside = here.evaluate(x + np.where(x == box.upper, -distance, distance))
    columns = dead & (inside.system.norms > 0)
    if not columns.any():
        return None
    return SwitchedOff(columns, on_bound, np.where(columns, deviation / inside.system.norms, 0))


def _other_values(here: Iterate, x: Floats, widths: Floats) -> Iterator[Floats]:
    yield x
    yield from (x + stride * widths for stride in _STRIDES)
    yield from (x * factor for factor in _RESCALINGS)
    yield from (np.full(len(x), landmark) for landmark in here.objective.landmarks())


def _pulls(here: Iterate, point: Point, on_bound: Flags) -> Floats:
    """What each parameter would gain by leaving its bound."""
    gradient = point.system.gradient
    leads_inside = on_bound & np.where(point.x == here.box.upper, gradient > 0, gradient < 0)
    gains = (gradient / point.system.norms) ** 2
    return np.where(leads_inside & np.isfinite(gains), gains, 0)


def leave_bound(here: Iterate) -> Point | None:
    """A point of the same cost from which an amplitude on its bound is pulled inside.

    What it has switched off can change at no cost. The step onto the bound may have taken those parameters
    anywhere, so values near their starts are tried first.
    """
    off = find_switched_off(here)
    if off is None:
        return None
    x = here.state.x
    at_starts = here.box.clip(np.where(off.columns, here.state.origin, x))
    return _strongest_pull(here, off, at_starts) or _strongest_pull(here, off, x)


def _strongest_pull(here: Iterate, off: SwitchedOff, x: Floats) -> Point | None:
    """Change one parameter of each block at a time. Each block keeps the change that pulls hardest."""
    structure = here.objective.structure
    is_shared = structure.block_of_column < 0
    group = np.where(is_shared, structure.blocks, structure.block_of_column)  # the shared ones are the last group
    best_x = here.state.x
    best_pulls = np.full(structure.blocks + 1, HARMLESS * here.variance)

    waiting = off.columns.copy()
    for _ in range(MOST_PROBED):
        numbers = np.flatnonzero(waiting)
        probed = np.zeros_like(waiting)
        probed[numbers[np.unique(group[numbers], return_index=True)[1]]] = True  # one of each group
        waiting &= ~probed
        for values in _other_values(here, x, off.widths) if probed.any() else ():
            probe = here.box.clip(np.where(probed, values, x))
            pulls = sum_by_index(group, _pulls(here, here.evaluate(probe), off.on_bound), len(best_pulls))
            pulls = np.append(pulls[:-1] + pulls[-1], pulls.sum())  # what is shared counts for all
            is_better = pulls > best_pulls
            best_pulls[is_better] = pulls[is_better]
            best_x = np.where(is_better[group], probe, best_x)

    if (best_x == here.state.x).all():
        return None
    best = here.evaluate(best_x)
    is_level = best.cost <= here.model.point.cost + here.noise(HARMLESS)
    return best if is_level and best.has_finite_slopes else None
