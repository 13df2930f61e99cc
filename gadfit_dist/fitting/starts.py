"""The points from which a fit starts: the user's, and further ones that are named or drawn."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..errors import InputError, did_you_mean
from ..passes.prepared_problem import PreparedProblem

_MANY_DECADES = 100  # the ratio of a range's ends, above which it is drawn from on a log scale
_SPREAD = 10  # the factor either way by which a start that has no two bounds is varied

Starts = int | Sequence[Mapping[str, ArrayLike]]
Draw = Callable[[int, Floats, Floats, Floats, int], Floats]  # (count, first, lower, upper, seed) -> a row for each


def vector_by_name(problem: PreparedProblem, values: Mapping[str, ArrayLike], default: Floats, what: str) -> Floats:
    """A vector over the free columns, from values given as `result.values` holds them."""
    vector = default.copy()
    known = problem.layout.slots
    for name, value in values.items():
        if name not in known:
            raise InputError(f"{what} names {name!r}, which is not a parameter.{did_you_mean(name, known)}")
        places = known[name].of()
        try:
            vector[places] = np.broadcast_to(value, np.shape(known[name].pick(vector))).reshape(places.shape)
        except (TypeError, ValueError):
            raise InputError(f"{what} gives {value!r} for {name!r}, which does not have its shape.") from None
    return vector[problem.free_slots]


def _even_points(count: int, dimensions: int, seed: int) -> Floats:
    """In the unit cube. Sobol's points fill it evenly; by their ranks, each axis also has one in each of its parts."""
    from scipy.stats import qmc

    generator = np.random.default_rng(seed)
    if dimensions > qmc.Sobol.MAXDIM:
        return np.asarray(qmc.LatinHypercube(dimensions, seed=generator).random(count))
    points = qmc.Sobol(dimensions, seed=generator).random_base2((count - 1).bit_length())[:count]
    ranks = points.argsort(axis=0).argsort(axis=0)
    return np.asarray((ranks + generator.random(ranks.shape)) / count)


def _range_to_draw_from(first: float, lower: float, upper: float) -> tuple[float, float, bool]:
    """Its ends, and whether it is on a log scale."""
    if upper <= 0:
        near, far, is_log = _range_to_draw_from(-first, -upper, -lower)
        return -near, -far, is_log
    if np.isfinite(upper - lower):
        if lower == 0 and 0 < _MANY_DECADES * first < upper:  # the start tells how small a value may be
            return first / _SPREAD, upper, True
        return lower, upper, lower > 0 and upper > _MANY_DECADES * lower
    if first == 0:  # which has no size to go by
        return max(lower, -1), min(upper, 1), False
    low, high = sorted([first / _SPREAD, first * _SPREAD])
    return max(low, lower), min(high, upper), True


def draw_evenly(count: int, first: Floats, lower: Floats, upper: Floats, seed: int) -> Floats:
    points = _even_points(count, len(first), seed)
    for column, declared in enumerate(zip(first.tolist(), lower.tolist(), upper.tolist(), strict=True)):
        low, high, is_log = _range_to_draw_from(*declared)
        parts = points[:, column]
        points[:, column] = low * (high / low) ** parts if is_log else low + (high - low) * parts
    return points


@np.errstate(all="ignore")
def draw_as_version_1(count: int, first: Floats, lower: Floats, upper: Floats, seed: int) -> Floats:
    """The Latin hypercube that a checkpoint of version 1 was working through."""
    generator = np.random.default_rng(seed)
    strata = generator.permuted(np.tile(np.arange(count), (len(first), 1)), axis=1).T
    parts = (strata + generator.random(strata.shape)) / count
    is_log = (lower > 0) & (upper > _MANY_DECADES * lower)
    boxed = np.where(is_log, lower * (upper / lower) ** parts, lower + (upper - lower) * parts)
    return np.asarray(np.where(np.isfinite(upper - lower), boxed, first * _SPREAD ** (2 * parts - 1)))


def start_points(problem: PreparedProblem, starts: Starts, seed: int, draw: Draw = draw_evenly) -> list[Floats]:
    """The user's start, then those given or drawn."""
    first = problem.start[problem.free_slots]
    if isinstance(starts, Integral) and starts == 1:
        return [first]
    lower = problem.lower[problem.free_slots]
    upper = problem.upper[problem.free_slots]
    if isinstance(starts, Integral):
        if starts < 1:
            raise InputError(f"starts must be at least 1, not {starts}.")
        others = list(draw(int(starts) - 1, first, lower, upper, seed)) if len(first) else []
    elif isinstance(starts, Sequence) and all(isinstance(start, Mapping) for start in starts):
        others = [vector_by_name(problem, start, problem.start, "A start") for start in starts]
    else:
        raise InputError("starts must be a whole number, or a list of dictionaries of further start values.")
    return [first, *(np.clip(start, lower, upper) for start in others)]
