"""Workers' speeds, from noisy timings. A speed is changed only on evidence, since each change moves data."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Mapping
from statistics import fmean, median

# A change is sought in the median of this many passes: a large one shows in few, and a small one in many.
_WINDOWS = (3, 15)
_NOISE_MEMORY = 7  # passes
_CROWD = 8  # workers; among so many, one is always unlucky, so none is judged by its first pass alone
_DEVIATION_PER_MEAN_SIZE = math.sqrt(math.pi / 2)  # of a Gaussian; also its median's error over its mean's


class SpeedEvidence:
    """All speeds here are logarithms, so that noise is relative."""

    def __init__(self) -> None:
        self._histories: dict[str, deque[float]] = {}
        self._noises: deque[float] = deque(maxlen=_NOISE_MEMORY)

    def _noise(self, seen: Mapping[str, float]) -> float:
        """The standard deviation of one measurement, from how the speeds change between passes."""
        changes = [abs(speed - self._histories[name][-1]) for name, speed in seen.items() if name in self._histories]
        if changes:
            self._noises.append(_DEVIATION_PER_MEAN_SIZE * fmean(changes) / math.sqrt(2))
        return median(self._noises) if self._noises else 0.0

    def revised(self, seen: Mapping[str, float], believed: Mapping[str, float]) -> dict[str, float]:
        """Take in one pass. Gives the speeds that differ from those believed by more than chance would have it."""
        # The largest of n Gaussian errors is about sqrt(2 ln n) deviations. One more keeps false alarms rare.
        chance = self._noise(seen) * (math.sqrt(2 * math.log(len(seen))) + 1)
        revised = {}
        for name, speed in seen.items():
            history = self._histories.setdefault(name, deque(maxlen=max(_WINDOWS)))
            history.append(speed)
            if len(history) == 1 and len(seen) >= _CROWD:
                continue
            for window in _WINDOWS:
                recent = list(history)[-window:]
                # Of two measurements, the belief picks the nearer: one alone is no lasting change.
                estimate = median([*recent, believed[name]] if len(recent) == 2 else recent)
                if abs(estimate - believed[name]) > chance * _DEVIATION_PER_MEAN_SIZE / math.sqrt(len(recent)):
                    revised[name] = estimate
                    self._histories[name] = deque(recent, maxlen=max(_WINDOWS))  # older ones tell of another speed
                    break
        return revised
