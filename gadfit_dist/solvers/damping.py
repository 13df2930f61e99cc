"""The rules that make the next step bolder or more careful."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from .settings import Settings
from .state import State

# The decrease over the predicted one, below which the radius shrinks and above which it grows; as in MINPACK.
POOR_RATIO = 0.25
GOOD_RATIO = 0.75
_RADIUS_UP = 2.0
_MILDEST_SHRINK = 0.5
_STRONGEST_SHRINK = 0.1  # a parabola through a wild cost would ask for no step at all
_SHRINK_IF_UNUSABLE = 0.25  # between the two, where there is no cost to go by

# The values that each rule's authors give.
_MARQUARDT_FACTOR = 10
_NIELSEN_UP = 2
_NIELSEN_DOWN = 3
_UMRIGAR_MEMORY = math.exp(-0.2)  # the score is a mean over about five steps
_UMRIGAR_LEAST_DOUBT = 0.1  # so the factor is at most 100


class Outcome(NamedTuple):
    """What became of a trial step."""

    is_accepted: bool
    ratio: float  # actual over predicted decrease; NaN if the objective could not be used there
    length: float
    is_full: bool
    cosine: float  # with the last accepted step; NaN for the first


def _shrinking_factor(ratio: float) -> float:
    """Towards the minimum of a parabola through the two costs, as if this had been a Gauss-Newton step."""
    if math.isnan(ratio):
        return _SHRINK_IF_UNUSABLE
    return max(_STRONGEST_SHRINK, min(_MILDEST_SHRINK, 1 / (2 - ratio)))


def _trust_region(state: State, outcome: Outcome, settings: Settings) -> None:
    if not outcome.ratio >= POOR_RATIO:
        shrink = 1 / settings.factor_down if settings.factor_down else _shrinking_factor(outcome.ratio)
        state.radius = shrink * min(state.radius, outcome.length)
        state.damping /= shrink
    elif outcome.ratio >= GOOD_RATIO or outcome.is_full:
        grow = settings.factor_up or _RADIUS_UP
        state.radius = max(grow * outcome.length, _MILDEST_SHRINK * state.radius)
        state.damping /= grow


def _fixed(state: State, outcome: Outcome, settings: Settings) -> None:
    if outcome.is_accepted:
        state.damping *= 1 / (settings.factor_down or _MARQUARDT_FACTOR)
    else:
        state.damping *= settings.factor_up or _MARQUARDT_FACTOR


def _nielsen(state: State, outcome: Outcome, settings: Settings) -> None:
    """The factor is a smooth function of the ratio, and doubles with each failure in a row."""
    if outcome.is_accepted:
        ratio = min(max(outcome.ratio, 0), 1)
        state.damping *= max(1 / (settings.factor_down or _NIELSEN_DOWN), 1 - (2 * ratio - 1) ** 3)
        state.growth = 2.0
    else:
        state.damping *= state.growth * (settings.factor_up or _NIELSEN_UP) / 2
        state.growth *= 2


def _umrigar(state: State, outcome: Outcome, settings: Settings) -> None:
    """Umrigar and Nightingale: the longer a run of successes or of failures, the larger the factor."""
    is_straight = not outcome.cosine < 0
    is_downhill = outcome.ratio > 0
    score = 0.0
    if outcome.is_accepted:
        score = 1.0 if is_straight and is_downhill else 0.5
    state.success = _UMRIGAR_MEMORY * state.success + (1 - _UMRIGAR_MEMORY) * score
    doubt = 1 - abs(2 * state.success - 1)
    factor = max(doubt, _UMRIGAR_LEAST_DOUBT) ** -2
    if not outcome.is_accepted:
        state.damping *= math.sqrt(factor) if is_straight else factor
    elif not is_downhill:
        state.damping *= math.sqrt(factor)
    elif is_straight:
        state.damping /= factor


RULES: dict[str, Callable[[State, Outcome, Settings], None]] = {
    "trust_region": _trust_region,
    "fixed": _fixed,
    "nielsen": _nielsen,
    "umrigar": _umrigar,
}
