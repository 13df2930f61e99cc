"""Whether residuals look like noise, when nobody has said how large the noise is."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..arrays import Floats

_LEAST_POINTS = 8  # with fewer, a trend cannot be told from chance
_LARGEST_TREND = 2.0  # the mean square over that of the noise: a trend as large as the noise itself


def look_like_noise(curves: Sequence[Floats]) -> bool:
    """Von Neumann's test. Neighbours share their trend, so half their mean squared difference is the noise's."""
    differences = np.concatenate([np.diff(curve) for curve in curves])
    if len(differences) + 1 < _LEAST_POINTS:
        return False
    return bool(np.mean(np.concatenate(curves) ** 2) <= _LARGEST_TREND * np.mean(differences**2) / 2)
