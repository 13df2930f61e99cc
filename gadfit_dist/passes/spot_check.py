"""Compare a fit's residuals, computed with tables and loose tolerances, with direct integrals at points of the data.

The check goes in rounds, each more exact than the one before and on fewer of its points. A round keeps points that are
spread evenly, those with the largest residuals (a line that a table has missed is likely to be in the data), those
that have differed most so far, and any that are far more exposed to the integrals' errors than the rest.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats, Indices, dot, evenly_spread
from ..engines.compiled import CompiledEngine
from ..engines.economy import Economy
from ..execution.threads import interruptibly
from ..kernels.kernel import Cancel, Segments
from .answers import EXPOSURE, Answer
from .chunk import Chunk, Program, Request
from .weighing import weigh

_SUSPECTS = 4  # points that a round keeps for their residual, and as many for their difference
_OUTSTANDING = 10  # times the median exposure
_OFFSET_PER_DATASET = 7  # so that short chunks do not all give their first point


class Spots(NamedTuple):
    """Some points of one model. The last axis of each array runs over them."""

    inputs: Floats  # the rows that the kernel reads
    own: Indices  # the slots of their own uniforms
    weight: Floats  # from the kernel's output to standard deviations
    output: Floats  # as the fit computed it
    residual: Floats
    exposure: Floats  # in standard deviations
    is_spread: Flags  # taken at an even stride, so that they stand for all points

    def take(self, points: Indices) -> Spots:
        return Spots(*(array[..., points] for array in self))  # type: ignore[arg-type]


def joined(parts: Sequence[Spots | None]) -> Spots:
    present = [spots for spots in parts if spots is not None]
    return Spots(*(np.concatenate(arrays, axis=-1) for arrays in zip(*present, strict=True)))


def _output(program: Program, segments: Segments, values: Floats, cancel: Cancel) -> Floats:
    """The residual from a fused kernel, or else the model: by the kernel that the fit has run, with its tables."""
    engine = program.engine
    assert isinstance(engine, CompiledEngine)
    if not program.is_fused:
        return engine.rows(segments, values, cancel).value
    outputs = program.fused(engine).evaluate(segments, values, cancel)
    return np.asarray(outputs[len(engine.active)])


def _largest(sizes: Floats, count: int) -> Indices:
    """NaN counts as largest."""
    return np.arange(len(sizes)) if len(sizes) <= count else np.argpartition(sizes, -count)[-count:]


def _segments_of(inputs: Floats, own: Indices, chunk: Chunk) -> Segments:
    """Of some points of the chunk's model, with a new segment wherever their own uniforms change."""
    is_first = np.append(True, (own[:, 1:] != own[:, :-1]).any(axis=0))
    offsets = np.append(np.flatnonzero(is_first), len(is_first))
    common = chunk.common if chunk.program.is_fused else chunk.common_slots
    return Segments(list(inputs), offsets, own[:, is_first].T, common)


def _rows_at(chunk: Chunk, segments: Segments, points: Indices) -> tuple[Floats, Indices]:
    """The inputs at these points, and the slots of their own uniforms."""
    inputs = np.array([row[points] for row in segments.inputs])
    return inputs, segments.own[np.searchsorted(chunk.offsets, points, side="right") - 1].T


def first_position(chunk: Chunk) -> int:
    """A number for its first point, such that a stride goes on from one chunk of a dataset to the next."""
    return int(chunk.first_rows[0]) + _OFFSET_PER_DATASET * int(chunk.datasets[0])


class Stride(NamedTuple):
    step: int
    start: int  # the position of one point that is picked


@dataclass
class PickSpots(Request[Spots | None]):
    """For each program in `strides`, every so many points in the order of x, and those with the largest residuals."""

    strides: dict[int, Stride]

    def answer(self, chunk: Chunk, cancel: Cancel) -> Answer[Spots | None]:
        program = chunk.program
        if program.number not in self.strides:
            return Answer([None])
        segments = chunk.fused_segments.ascending() if program.is_fused else chunk.model_segments
        stride = self.strides[program.number]
        spread = np.arange((stride.start - first_position(chunk)) % stride.step, chunk.points, stride.step)
        if segments.order is not None:
            spread = segments.order[spread]
        if any(program.effort.tables) or not program.is_fused:
            return Answer([self._with_suspects(chunk, segments, spread, cancel)])
        if not len(spread):
            return Answer([None])
        # Without a table no line can have been missed, so the other points need not be computed again.
        inputs, own = _rows_at(chunk, segments, spread)
        residual = _output(program, _segments_of(inputs, own, chunk), self.values, cancel)
        ones = np.ones(len(spread))
        return Answer([Spots(inputs, own, ones, residual, residual, exposure=ones, is_spread=ones > 0)])

    def _with_suspects(self, chunk: Chunk, segments: Segments, spread: Indices, cancel: Cancel) -> Spots:
        weight = np.ones(chunk.points)
        if chunk.program.is_fused:
            outputs = chunk.fused_outputs(self.values, cancel)
            residual = output = outputs[len(chunk.program.engine.active)]
            exposure = np.sqrt(outputs[EXPOSURE])
        else:
            rows = chunk.program.engine.rows(segments, self.values, cancel)
            assert rows.exposure is not None
            output = rows.value
            weighed = weigh(chunk, output, self.values)
            residual = weighed.residual
            weight *= weighed.scale
            if chunk.program.is_correlated:
                weight /= np.concatenate([root.diagonal() for root in chunk.whiteners])
            exposure = weight * rows.exposure
        points = np.concatenate([spread, _largest(abs(residual), _SUSPECTS), _largest(exposure, _SUSPECTS)])
        is_spread = np.arange(len(points)) < len(spread)
        inputs, own = _rows_at(chunk, segments, points)
        return Spots(inputs, own, weight[points], output[points], residual[points], exposure[points], is_spread)


class Round(NamedTuple):
    economy: Economy
    spread_points: int


def _differences(chunk: Chunk, spots: Spots, values: Floats, economy: Economy) -> Floats:
    """In standard deviations. The chunk is any of the model's."""
    program = chunk.program.with_economy(economy)
    segments = _segments_of(spots.inputs, spots.own, chunk)
    output: Floats = interruptibly(lambda cancel: _output(program, segments, values, cancel))
    return abs(output - spots.output) * spots.weight


def _narrowed(spots: Spots, differences: Floats | None, spread_points: int) -> Spots:
    spread = np.flatnonzero(spots.is_spread)
    if len(spread) > spread_points:
        spread = spread[evenly_spread(spread_points, len(spread))]
    is_spread = np.zeros(len(spots.output), dtype=bool)
    is_spread[spread] = True
    is_kept = is_spread.copy()
    is_kept[_largest(abs(spots.residual), _SUSPECTS)] = True
    exposed = _largest(spots.exposure, _SUSPECTS)
    is_kept[exposed] |= spots.exposure[exposed] > _OUTSTANDING * np.sort(spots.exposure[spread])[len(spread) // 2]
    if differences is not None:
        is_kept[_largest(differences, _SUSPECTS)] = True
    return spots._replace(is_spread=is_spread).take(np.flatnonzero(is_kept))


@np.errstate(all="ignore")
def residual_error(chunk: Chunk, spots: Spots, values: Floats, rounds: Sequence[Round], points: float) -> float:
    """An estimate of the length of the error in all `points` residuals of one model, from the last round."""
    differences = None
    for economy, spread_points in rounds:
        spots = _narrowed(spots, differences, spread_points)
        differences = _differences(chunk, spots, values, economy)
    assert differences is not None
    stands_for = np.where(spots.is_spread, points / max(int(spots.is_spread.sum()), 1), 1.0)
    return math.sqrt(dot(stands_for, differences**2))
