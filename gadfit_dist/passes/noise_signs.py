"""Parameters that a noise takes only as their square, as a jitter that adds in quadrature does.

Their best value is often zero. There the slope vanishes, and a solver would step across it for ever. Since their sign
means nothing, a bound at zero loses nothing, and it ends the search.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..arrays import Flags, Floats
from ..engines.base import Engine
from ..kernels.kernel import NEVER, Segments

_NUDGE = 0.01  # of each other parameter of the noise, lest a start of zero hide what it does
_SECONDS = 0.01  # as guessed, for one evaluation of the noise, which may hold its model's integrals
_FEWEST_POINTS = 8


def _affordable(engine: Engine, rows: Sequence[Floats]) -> Sequence[Floats]:
    points = max(int(_SECONDS / engine.seconds_per_point), _FEWEST_POINTS)
    if len(rows[0]) <= points or not engine.splits_datasets:
        return rows
    picked = np.linspace(0, len(rows[0]) - 1, points).astype(np.int64)
    return [row[picked] for row in rows]


def symmetric_uniforms(engine: Engine, rows: Sequence[Floats], uniforms: Floats, candidates: Flags) -> Flags:
    """Those candidates that have an effect, and the same one with either sign."""
    rows = _affordable(engine, rows)
    segments = Segments.single(rows, len(rows[0]), len(uniforms))
    nudged = np.where(candidates & (uniforms == 0), _NUDGE, uniforms)

    def noise_with(index: int, factor: float) -> Floats:
        values = nudged.copy()
        values[index] *= factor
        return engine.values(segments, values, NEVER)[0]

    is_symmetric = np.zeros(len(uniforms), dtype=bool)
    for index in np.flatnonzero(candidates).tolist():
        noise = noise_with(index, 1)
        is_symmetric[index] = np.array_equal(noise, noise_with(index, -1)) and (noise != noise_with(index, 2)).any()
    return is_symmetric
