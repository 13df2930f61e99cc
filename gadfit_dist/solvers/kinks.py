"""Minima on a kink of the cost, such as where the corner of a hinge meets a data point.

There the gradient jumps, so no step of the linear model succeeds. The point is a minimum if some weighted mean of
the gradients around it is zero. If none is, the shortest mean points the way along the kink (Wolfe's method of
aggregated subgradients). Lengths of gradients g are g^T (J^T J)^-1 g, so they are gains, and free of units.

It works on several independent parts of a problem at once. A problem with shared parameters is one part.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats, Indices, sum_by_index
from .escapes import HARMLESS
from .iterate import Iterate
from .local_model import LocalModel
from .objective import Point
from .stopping import NEGLIGIBLE

_MOST_GRADIENTS = 30  # one kink needs one more gradient; where several cross, the mean converges linearly
_PROBE = 1e-3  # standard errors: across the kink at which the search has stalled, but hardly across another
_LONGEST_PROBE = 0.3  # the same for each parameter alone, in case they are strongly correlated
_SPENT = 1e-7  # variances left to gain along the kink, at which the values have all the digits that matter
_HALVINGS = 10  # of a step along the kink; with them it is as short as the probe
_STEEPEST = 4  # a continuous cost rises by 2 slope per unit step at most; twice that, and it has jumped
_LEAST_JUMP = 1e-2  # standard deviations by which a column's slope changes at a kink that it takes part in


class Kinks(NamedTuple):
    lower: Point | None  # a lower point, if there is a way down for any part
    is_minimum: Flags  # for each part
    columns: Flags  # the parameters whose slopes jump


def follow_kink(here: Iterate) -> Kinks:
    """For the problem as a whole."""
    one_part = np.zeros(len(here.state.x), dtype=np.int64)
    return KinkSearch(here, here.model, one_part, lambda point: np.array([point.cost]), here.variance).run()


class KinkSearch:
    def __init__(
        self, here: Iterate, model: LocalModel, part: Indices, costs_of: Callable[[Point], Floats], variance: float
    ) -> None:
        """`part` has the number of each column's part. Only the columns that the model does not hold count."""
        self._here = here
        self._model = model
        self._part = np.maximum(part, 0)
        self._costs_of = costs_of
        self._costs = costs_of(model.point)
        self._variance = variance

    def _sums(self, terms: Floats) -> Floats:
        return sum_by_index(self._part, terms, len(self._costs))

    def _evaluate(self, step: Floats) -> Point:
        return self._here.evaluate(self._here.box.clip(self._model.point.x + step))

    def _probe_fractions(self, step: Floats, gains: Floats) -> Floats:
        deviation = math.sqrt(self._variance)
        lengths = np.sqrt(self._sums((self._model.system.norms * step) ** 2))
        fractions = np.minimum(_PROBE * deviation / np.sqrt(gains), _LONGEST_PROBE * deviation / lengths)
        return np.fmin(fractions, 1)

    def run(self) -> Kinks:
        model = self._model
        part = self._part
        noise = self._here.noise(HARMLESS)
        mean = model.gradient
        way_down = np.zeros(len(mean))
        has_jumped = np.zeros(len(mean), dtype=bool)
        is_open = self._sums(model.free.astype(float)) > 0
        is_examined = is_open.copy()

        for _ in range(_MOST_GRADIENTS):
            step = -model.newton.solve(mean)
            gains = abs(self._sums(mean * step))
            is_open &= gains > _SPENT * self._variance
            if not is_open.any():
                break
            fractions = np.where(is_open, self._probe_fractions(step, gains), 0)
            beyond = self._evaluate(fractions[part] * step)
            # Take off the smooth change of the gradient, J^T J (fraction step) = -fraction mean.
            gradient = np.where(model.free, beyond.system.gradient + fractions[part] * mean, 0)
            slopes = self._sums(gradient * step)
            rises = self._costs_of(beyond) - self._costs

            descends = is_open & (rises < 0) & (slopes < -gains / 2)
            way_down = np.where(descends[part], step, way_down)
            is_continuous = rises <= _STEEPEST * fractions * np.maximum(abs(slopes), gains) + noise
            is_open &= is_continuous & ~descends

            # The shortest mean of the old mean and this gradient.
            change = np.where(is_open[part], gradient - mean, 0)
            weights = self._sums(change * step) / self._sums(change * model.newton.solve(change))
            mean = mean + np.clip(np.nan_to_num(weights), 0, 1)[part] * change
            has_jumped |= abs(change) > _LEAST_JUMP * math.sqrt(self._variance) * model.system.norms

        lower, has_moved = self._descend(way_down)
        is_minimum = is_examined & (gains <= NEGLIGIBLE**2 * self._variance) & ~has_moved
        return Kinks(lower, is_minimum, has_jumped)

    def _descend(self, way_down: Floats) -> tuple[Point | None, Flags]:
        """Halve each part's step until it lowers that part's cost. Also which parts have moved."""
        least = max(_SPENT * self._variance / 2, self._model.cost_noise() / len(self._costs))
        is_waiting = self._sums(abs(way_down)) > 0
        fractions = is_waiting.astype(float)
        for _ in range(_HALVINGS):
            if not is_waiting.any():
                break
            costs = self._costs_of(self._evaluate(fractions[self._part] * way_down))
            is_waiting &= ~(costs < self._costs - least)
            fractions[is_waiting] /= 2
        fractions[is_waiting] = 0
        if fractions.any():
            point = self._evaluate(fractions[self._part] * way_down)
            if point.is_usable:
                return point, fractions > 0
        return None, np.zeros_like(is_waiting)
