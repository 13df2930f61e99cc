"""What travels between the driver and the workers in a pass."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Indices
from ..errors import InputError
from .protocol import Mergeable, Question
from .reduction import Span


def pack(value: object) -> bytes:
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps(value, protocol=5))
    except Exception as error:
        raise InputError(
            f"The model cannot be sent to the workers: {error}. It runs as Python there, so it must not hold a lock, "
            "an open file, a connection or a pointer. Make such things inside the function, or fit without client=."
        ) from error


class Excerpt(NamedTuple):
    """Some entries of a vector, as runs of neighbours. It spares a worker the values of other workers' datasets."""

    starts: Indices
    lengths: Indices
    size: int  # of the whole vector

    @classmethod
    def of(cls, index_arrays: Iterable[Indices], size: int) -> Excerpt:
        is_used = np.zeros(size, dtype=bool)
        for indices in index_arrays:
            is_used[indices] = True
        edges = np.flatnonzero(np.diff(is_used, prepend=False, append=False))
        return cls(edges[::2].copy(), edges[1::2] - edges[::2], size)

    def indices(self) -> Indices:
        earlier = np.cumsum(self.lengths) - self.lengths
        indices: Indices = np.arange(self.lengths.sum()) + np.repeat(self.starts - earlier, self.lengths)
        return indices

    def cut(self, vector: Floats) -> Floats:
        return vector[self.indices()]

    def restore(self, entries: Floats) -> Floats:
        """The other entries are NaN, so that reading one by mistake cannot pass unnoticed."""
        vector = np.full(self.size, np.nan)
        vector[self.indices()] = entries
        return vector


class Order(NamedTuple):
    """One worker's share of a pass. `chunks` is all that it owns; those in `wanted` are to be computed."""

    fit: str
    worker: str
    chunks: Sequence[int]
    wanted: Sequence[int]
    excerpt: Excerpt  # what they read of the request's vectors
    pass_number: int


class Message(NamedTuple):
    """For one worker, or for a team, whose leader's order is the first."""

    orders: list[Order]
    request: Question[Mergeable]  # its vectors hold only the excerpt
    excerpt: Excerpt

    @classmethod
    def of(cls, orders: list[Order], request: Question[Mergeable]) -> Message:
        excerpt = orders[0].excerpt
        if len(orders) > 1:
            excerpt = Excerpt.of((order.excerpt.indices() for order in orders), excerpt.size)
        return cls(orders, request.with_vectors(excerpt.cut), excerpt)

    def whole_request(self) -> Question[Mergeable]:
        return self.request.with_vectors(self.excerpt.restore)


class Timing(NamedTuple):
    chunks: Indices
    seconds: Floats  # of each chunk
    elapsed: float  # for all, which is less than their sum on several threads
    peak_memory: int


class Reply(NamedTuple):
    spans: list[Span[Any]]
    timings: dict[str, Timing]  # a worker that has lost its holding is missing here

    @classmethod
    def lost(cls) -> Reply:
        return cls([], {})
