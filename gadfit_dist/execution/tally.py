"""The account of one pass on a cluster: which chunks have been answered, lost or copied."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Generic

import numpy as np

from ..errors import ClusterError
from .protocol import Merged
from .reduction import Span

_MOST_LOSSES = 8  # workers that go while they have one chunk, before the chunk is taken to be the cause


class Tally(Generic[Merged]):
    def __init__(self, chunks: int) -> None:
        self.spans: list[Span[Merged]] = []
        self.is_done = np.zeros(chunks, dtype=bool)
        self._losses = np.zeros(chunks, dtype=int)

    def add(self, spans: Iterable[Span[Merged]]) -> None:
        """A chunk may be answered twice. Two subtrees are nested or apart, so the larger one is kept."""
        for span in spans:
            is_done = self.is_done[span.start : span.stop]
            if is_done.all():
                continue
            if is_done.any():
                self.spans = [other for other in self.spans if not span.start <= other.start < span.stop]
            self.spans.append(span)
            is_done[:] = True

    def note_loss(self, chunks: Iterable[int]) -> None:
        self._losses[[chunk for chunk in chunks if not self.is_done[chunk]]] += 1
        if self._losses.max() >= _MOST_LOSSES:
            raise ClusterError(
                f"The same chunk was lost with {_MOST_LOSSES} workers in a row. The model may crash them, or "
                "they run out of memory or wall time: see their logs."
            )
