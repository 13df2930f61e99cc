"""What all engines give."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..ad.graph import Node, placeholder
from ..arrays import EPSILON, Floats, Indices
from ..kernels.kernel import Cancel, Segments
from ..tracing.branches import Untraceable
from ..tracing.rebinding import FOR_TRACERS
from ..tracing.tracer import Tracer
from .model import Model, Signature


class Rows(NamedTuple):
    """A model at some points."""

    value: Floats  # (points,)
    slopes: Floats  # (active uniforms, points)
    shortfalls: Floats  # (2, points): see `integrals.shortfall`
    # For a large array that each point reads at a few places: which uniforms, and the slopes. (places, points).
    sparse_uniforms: Indices | None = None
    sparse_slopes: Floats | None = None
    exposure: Floats | None = None  # (points,): see `integrals.shortfall`. The compiled engine tells it


class Engine(ABC):
    """`active` lists the uniforms that have a dense row of slopes."""

    name: str
    active: tuple[int, ...]
    seconds_per_point: float  # a guess, from which the chunks' sizes follow
    splits_datasets = True
    releases_gil = False
    has_steady_cost = False  # no values of the parameters make a point take far longer than guessed
    is_sparse = False
    accuracy = 4 * EPSILON  # of the values, relative
    slope_accuracy = 1e-11  # below this, columns of the Jacobian count as dependent

    @abstractmethod
    def values(self, segments: Segments, values: Floats, cancel: Cancel) -> tuple[Floats, Floats]:
        """The model, and its shortfall."""

    @abstractmethod
    def rows(self, segments: Segments, values: Floats, cancel: Cancel) -> Rows: ...

    @abstractmethod
    def curvature(self, segments: Segments, values: Floats, direction: Floats, cancel: Cancel) -> Floats:
        """The second derivative of the model along a direction among the values."""


@lru_cache(maxsize=64)
def input_nodes(signature: Signature) -> tuple[list[Node], list[Node]]:
    """The placeholders of the rows of x, and of the uniforms."""
    x = [placeholder("x", index) for index in range(signature.rows)]
    uniforms = [placeholder("p", index) for index in range(signature.uniforms)]
    return x, uniforms


def on_tracers(model: Model) -> Callable[[], object]:
    """A call of the model on the tracers of its inputs, to be traced."""
    x, uniforms = input_nodes(model.signature)

    def call() -> object:
        copy = model.rebound(FOR_TRACERS)  # within the trace, which may want its arrays as tracers
        return copy([Tracer(node, -1) for node in x], Tracer(np.array(uniforms, dtype=object)))

    return call


def single_node(result: Tracer) -> Node:
    if result.grid().size != 1:
        raise Untraceable(
            "it combines x with an array that has a value for each point", "pass that array as a further row of x"
        )
    node: Node = result.grid().item()
    return node


class SegmentFailure(Exception):
    """Carries a model's exception, as its cause, up to where the segment's dataset is known."""

    def __init__(self, segment: int) -> None:
        self.segment = segment


def per_segment(segments: Segments, cancel: Cancel, compute: Callable[[int, Sequence[Floats]], Floats]) -> Floats:
    """`compute(segment, its rows of x)` for each segment, side by side."""
    parts = []
    for segment, (start, stop) in enumerate(zip(segments.offsets[:-1], segments.offsets[1:], strict=True)):
        if cancel.is_set():
            raise InterruptedError("the pass was cancelled")
        try:
            with np.errstate(all="ignore"):
                parts.append(compute(segment, [row[start:stop] for row in segments.inputs]))
        except Exception as error:
            raise SegmentFailure(segment) from error
    return np.concatenate(parts, axis=-1)
