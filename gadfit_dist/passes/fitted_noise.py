"""The Gaussian likelihood of points whose standard deviation s is fitted along with their model m.

With z = (m - y) / s, a point's cost is z^2 + log s^2, and half its gradient is

    z dm / s  +  (1 - z^2) ds / s.

So each point gives two rows: the usual one in a chunk of the model, and one for the second term in a chunk of
the noise.

The curvature of that term in log s is 2 z^2 as observed, and 2 as expected. Its row takes their mean, 1 + z^2. That is
exact for a plain level at its best, and keeps every step from a poor start between s = 0 and twice the present s.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats
from ..engines.base import Engine, Rows
from ..engines.compiled import CompiledEngine
from ..engines.economy import Economy
from ..kernels.kernel import Cancel, Segments
from ..problem.losses import LOSSES, Weighed
from ..problem.noise import with_sigma_row
from .answers import Sums
from .chunk import Chunk, Residuals, Weighing

_OFFSET, _VANISHED = 2, 3  # the sums that a chunk of the noise adds to the cost and the signal
_NEAR_THE_LEAST = 10  # times the least noise: one that ends below this was on its way to zero
_LEAST_NOISE = 1e-12  # of y. Below it, rounding would pass for noise, and a likelihood without a maximum would end
_LEAST_NOISE_OF_ZERO = 1e-100  # for a y of 0, which has no rounding


def _sparing(engine: Engine, economy: Economy | None) -> Engine:
    return engine.with_economy(economy) if economy and isinstance(engine, CompiledEngine) else engine


@dataclass(frozen=True)
class _ModelAndNoise(Weighing):
    """The two engines take the same uniforms."""

    model: Engine
    noise: Engine
    variables: int | None
    takes_sigma: bool
    programs: tuple[int, int]  # the numbers of the model's and of the noise's

    def with_economies(self, economies: Mapping[int, Economy]) -> Weighing:
        of_model, of_noise = (economies.get(number) for number in self.programs)
        return replace(self, model=_sparing(self.model, of_model), noise=_sparing(self.noise, of_noise))

    def _noise_segments(self, chunk: Chunk, values: Floats) -> Segments:
        if not self.takes_sigma:
            return chunk.model_segments
        rows = with_sigma_row(chunk.columns.x, chunk.sigma(values), self.variables)
        return chunk.model_segments.with_inputs(rows)

    def _deviations(self, chunk: Chunk, values: Floats, cancel: Cancel) -> Floats:
        deviations, _ = self.noise.values(self._noise_segments(chunk, values), values, cancel)
        return deviations

    def residuals(self, chunk: Chunk, values: Floats, cancel: Cancel) -> Residuals:
        model, _ = self.model.values(chunk.model_segments, values, cancel)
        deviations = self._deviations(chunk, values, cancel)
        return Residuals((chunk.columns.y - model) / deviations, deviations)


class ByFittedNoise(_ModelAndNoise):
    """For a chunk of the model."""

    def rows(self, chunk: Chunk, values: Floats, cancel: Cancel) -> tuple[Rows, Weighed]:
        rows = self.model.rows(chunk.model_segments, values, cancel)
        return rows, LOSSES["linear"](rows.value, chunk.columns.y, self._deviations(chunk, values, cancel), 1.0)


class OfFittedNoise(_ModelAndNoise):
    """For a chunk of the noise.

    The solver needs a cost that is not negative. So s counts from the least noise that y can have.
    """

    def segments(self, chunk: Chunk, values: Floats) -> Segments:
        return self._noise_segments(chunk, values)

    def rows(self, chunk: Chunk, values: Floats, cancel: Cancel) -> tuple[Rows, Weighed]:
        rows = self.noise.rows(self.segments(chunk, values), values, cancel)
        model, _ = self.model.values(chunk.model_segments, values, cancel)
        y = chunk.columns.y
        deviation = rows.value
        square = ((model - y) / deviation) ** 2
        root = np.sqrt(1 + square)
        least = np.where(y == 0, _LEAST_NOISE_OF_ZERO, _LEAST_NOISE * abs(y))
        cost = np.where(deviation >= least, 2 * (np.log(deviation) - np.log(least)), np.nan)
        offset = -2 * np.log(least) - math.log(2 * math.pi)
        has_vanished = deviation < _NEAR_THE_LEAST * least
        return rows, Weighed((1 - square) / root, root / deviation, [cost, np.zeros(len(y)), offset, has_vanished])


def is_of_noise(chunk: Chunk) -> bool:
    return isinstance(chunk.program.weighing, OfFittedNoise)


def offset_of(chunks: Sequence[Chunk], sums: Sequence[Sums]) -> float:
    parts = zip(chunks, sums, strict=True)
    return sum(float(part.of_loss[_OFFSET].sum()) for chunk, part in parts if is_of_noise(chunk))


def datasets_without_noise(chunks: Sequence[Chunk], sums: Sequence[Sums]) -> list[int]:
    """Those in which the noise of some point has fallen to nothing."""
    numbers: set[int] = set()
    for chunk, part in zip(chunks, sums, strict=True):
        if is_of_noise(chunk):
            numbers.update(chunk.datasets[part.of_loss[_VANISHED] > 0].tolist())
    return sorted(numbers)
