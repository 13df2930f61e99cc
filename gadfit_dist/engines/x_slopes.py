"""A model's derivatives with respect to x, for a model whose value at each point depends on that point's x alone."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..arrays import Floats
from ..kernels.kernel import Cancel, Segments
from .base import Engine
from .compiled import CompiledEngine

# Of the scale. The error of a central difference is its square, and the rounding of the values is divided by it.
_STEP = 1e-3


def _differenced(engine: Engine, segments: Segments, row: int, step: Floats, values: Floats, cancel: Cancel) -> Floats:
    """Central where the model is defined on both sides, and else one-sided."""
    x = segments.inputs[row]

    def model_at(moved: Floats) -> Floats:
        inputs = list(segments.inputs)
        inputs[row] = moved
        return engine.values(segments.with_inputs(inputs), values, cancel)[0]

    high, low = x + step, x - step
    above, below = model_at(high), model_at(low)
    if not np.isfinite(above - below).all():
        high = np.where(np.isfinite(above), high, x)
        low = np.where(np.isfinite(below), low, x)
        above, below = model_at(high), model_at(low)
    return np.where(high > low, (above - below) / (high - low), 0.0)


def has_exact_x_slopes(engine: Engine) -> bool:
    return isinstance(engine, CompiledEngine) and engine.splits_datasets


def value_and_x_slopes(
    engine: Engine,
    segments: Segments,
    varied: Sequence[int],
    scales: Floats,
    values: Floats,
    cancel: Cancel,
) -> tuple[Floats, Floats]:
    """The slopes have a row for each of the `varied` rows of x. So have the `scales`, over which x matters."""
    if isinstance(engine, CompiledEngine) and has_exact_x_slopes(engine):
        outputs = engine.x_slopes(segments, varied, values, cancel)
        return outputs[0], outputs[1:]
    value, _ = engine.values(segments, values, cancel)
    slopes = [
        _differenced(engine, segments, row, _STEP * scale, values, cancel)
        for row, scale in zip(varied, scales, strict=True)
    ]
    return value, np.array(slopes)
