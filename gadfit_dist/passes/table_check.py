"""Compare a model's values from tables at the integrals' own tolerances with direct integrals, chunk by chunk.

It needs neither y nor sigma. So it serves a result's curves, and the fits whose points the spot check cannot weigh.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Floats, Indices, evenly_spread
from ..engines.economy import Economy
from ..kernels.kernel import Cancel, Segments
from .answers import Answer
from .chunk import Chunk, Request

CHECK_STRIDE = 32  # one point in so many is computed without the tables over the points
_WITHOUT_TABLES = 2  # points of a chunk


def _checks(chunk: Chunk, economy: Economy) -> list[tuple[int, Economy]]:
    """How many points are computed again, and with which tables."""
    tables = chunk.program.effort.tables
    checks = []
    if tables.over_points:
        checks.append((max(chunk.points // CHECK_STRIDE, 1), economy.without_tables(keep_inner=True)))
    if tables.inner:
        checks.append((min(_WITHOUT_TABLES, chunk.points), economy.without_tables()))
    return checks


def _spread_points(segments: Segments, count: int) -> Indices:
    """Evenly over the points, with each segment in the order of x."""
    ranks = evenly_spread(count, segments.points)
    return ranks if segments.order is None else segments.order[ranks]


def _checked_model(chunk: Chunk, values: Floats, economy: Economy | None, cancel: Cancel) -> Floats | None:
    program = chunk.program
    segments = chunk.engine_segments(values)
    model, shortfall = program.engine.values(segments, values, cancel)
    if (shortfall > 0).any() or not np.isfinite(model).all():
        return None
    if economy is None:
        return model
    typical = np.median(abs(model))  # where terms cancel, direct integrals are no more exact than this allows
    for count, with_fewer_tables in _checks(chunk, economy):
        points = _spread_points(segments, count)
        direct, _ = program.with_economy(with_fewer_tables).engine.values(segments.take(points), values, cancel)
        if not (abs(model[points] - direct) <= program.engine.accuracy * (abs(direct) + typical)).all():
            return None
    return model


class CheckedValues(Request[Floats | None]):
    """None for a chunk whose values are in any doubt."""

    def answer(self, chunk: Chunk, cancel: Cancel) -> Answer[Floats | None]:
        return Answer([_checked_model(chunk, self.values, self.economy_for(chunk), cancel)])


class TablesHold(Request[bool]):
    """The verdict alone, for the programs that have an economy."""

    def answer(self, chunk: Chunk, cancel: Cancel) -> Answer[bool]:
        economy = self.economy_for(chunk)
        return Answer([economy is None or _checked_model(chunk, self.values, economy, cancel) is not None])
