"""The rules that make the next step bolder or more careful."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from .settings import Settings
from .state import State


class Outcome(NamedTuple):
    """What became of a trial step."""

    is_accepted: bool
    ratio: float  # actual over predicted decrease; NaN if the objective could not be used there
    length: float
    is_full: bool
    cosine: float  # with the last accepted step; NaN for the first


def _trust_region(state: State, outcome: Outcome, settings: Settings) -> None:
    if not outcome.ratio >= 0.25:
        # Towards the minimum of a parabola through the two costs, as if this had been a Gauss-Newton step.
        parabola = max(0.1, min(0.5, 1 / (2 - outcome.ratio))) if outcome.ratio == outcome.ratio else 0.25
        shrink = 1 / settings.factor_down if settings.factor_down else parabola
        state.radius = shrink * min(state.radius, outcome.length)
        state.damping /= shrink
    elif outcome.ratio >= 0.75 or outcome.is_full:
        grow = settings.factor_up or 2.0
        state.radius = max(grow * outcome.length, 0.5 * state.radius)
        state.damping /= grow


def _fixed(state: State, outcome: Outcome, settings: Settings) -> None:
    state.damping *= 1 / (settings.factor_down or 10) if outcome.is_accepted else settings.factor_up or 10


def _nielsen(state: State, outcome: Outcome, settings: Settings) -> None:
    if outcome.is_accepted:
        state.damping *= max(1 / (settings.factor_down or 3), 1 - (2 * min(max(outcome.ratio, 0), 2) - 1) ** 3)
        state.growth = 2.0
    else:
        state.damping *= state.growth * (settings.factor_up or 2) / 2
        state.growth *= 2


def _umrigar(state: State, outcome: Outcome, settings: Settings) -> None:
    """Umrigar and Nightingale: the longer a run of successes or of failures, the larger the factor."""
    is_straight, is_downhill = not outcome.cosine < 0, outcome.ratio > 0
    score = 0.0 if not outcome.is_accepted else 1.0 if is_straight and is_downhill else 0.5
    memory = math.exp(-0.2)
    state.success = memory * state.success + (1 - memory) * score
    factor = max(1 - abs(2 * state.success - 1), 0.1) ** -2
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
