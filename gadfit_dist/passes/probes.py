"""A few points of a model's data, at which the driver itself runs the fit's kernel with direct integrals."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Indices
from ..kernels.kernel import Cancel, Segments
from ..problem.problem import Binding
from .answers import VALUE_SHORTFALL
from .chunk import Program


class Place(NamedTuple):
    """As fractions, below 1."""

    dataset: float
    row: float


class Probed(NamedTuple):
    nodes: float  # of the integrands, for all the points
    is_usable: bool  # whether the model is finite at all of them, and its integrals meet their tolerance


class Probes(NamedTuple):
    """A point at each of some places, and the slots of its uniforms in the order of the fused kernel."""

    x: Floats  # (rows, places)
    own: Indices  # (places, slots)
    common: Indices

    def part(self, which: slice) -> Probes:
        return Probes(self.x[:, which], self.own[which], self.common)

    def run(self, program: Program, rtol: float, values: Floats, cancel: Cancel) -> Probed:
        """It is the kernel that the fit runs, so nothing else is compiled."""
        engine = program.direct_engine(rtol)
        offsets, ones = np.arange(len(self.own) + 1), np.ones(len(self.own))
        if program.is_fused:
            inputs = [*self.x, ones, ones] if program.has_sigma_row else [*self.x, ones]
            segments = Segments(inputs, offsets, self.own, self.common)
            outputs, nodes = program.fused(engine).evaluate_and_count(segments, values, cancel)
            output, shortfall = outputs[len(engine.active)], outputs[VALUE_SHORTFALL]
        else:
            segments = Segments(list(self.x), offsets, self.own[:, 1:], self.common[:-1])
            outputs, nodes = engine.rows_kernel().evaluate_and_count(segments, values, cancel)
            output, shortfall = outputs[:2]
        return Probed(nodes, bool(np.isfinite(output).all() and not (shortfall > 0).any()))


def probes_at(binding: Binding, places: Sequence[Place], x_of: Callable[[int], list[Floats] | None]) -> Probes:
    """`x_of` gives rows of x of the dataset with a number, if they can be had."""
    rows = [int(place.dataset * len(binding.numbers)) for place in places]
    samples = {row: x_of(int(binding.numbers[row])) for row in set(rows)}
    x = np.ones((binding.model.signature.rows, len(places)))
    for index, (row, place) in enumerate(zip(rows, places, strict=True)):
        for variable, values in enumerate(samples[row] or ()):
            x[variable, index] = values[int(place.row * len(values))]
    return Probes(x, binding.own[rows], binding.common)
