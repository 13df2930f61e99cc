"""How much dearer a model's points are than its graph suggests, from the integrand nodes that a few of them take.

The nodes are counted, not timed, so the chunks that follow still depend on the data and the model alone.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..arrays import Floats, Indices
from ..engines.base import Engine
from ..engines.compiled import CompiledEngine
from ..execution.threads import interruptibly
from ..kernels.kernel import Cancel, Segments
from .chunking import has_smallest_chunks

# Where in the data the points lie: in an order that covers it evenly, however early the count stops.
_PLACES = (1 / 2, 15 / 16, 1 / 16, 3 / 4, 1 / 4)
_BUDGET = 0.05  # seconds, as counted. The driver does this alone, while the workers wait

PointAt = Callable[[float], tuple[Sequence[float], Indices]]  # a share of the data -> x, and its uniforms' places


def _counted_seconds(engine: CompiledEngine, point_at: PointAt, values: Floats, cancel: Cancel) -> float:
    seconds: list[float] = []
    for place in _PLACES:
        x, uniforms = point_at(place)
        segments = Segments.single([np.array([value]) for value in x], 1, len(uniforms))
        seconds.append(engine.counted_seconds(segments, values[uniforms], cancel))
        if sum(seconds) > _BUDGET:
            break
    return sum(seconds) / len(seconds)


def dearness(engine: Engine, points: int, point_at: PointAt, values: Floats) -> float:
    """A power of two, so that a node more or less on another processor seldom changes it.

    It is never below 1: start values may be cheaper than those to come, and chunks that are too small cost little.
    """
    if not (isinstance(engine, CompiledEngine) and engine.reports_shortfalls and engine.splits_datasets):
        return 1.0
    if has_smallest_chunks(engine.seconds_per_point, points):
        return 1.0
    ratio = interruptibly(partial(_counted_seconds, engine, point_at, values)) / engine.seconds_per_point
    return float(2 ** math.floor(math.log2(max(ratio, 1.0))))
