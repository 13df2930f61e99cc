"""A function of one vector as machine code."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..ad.graph import ONE, ZERO, Node
from ..ad.modes import forward, reverse
from ..arrays import Floats
from ..equations.staged import Staged, has_stage
from ..integrals.shortfall import shortfall
from ..kernels.kernel import FlatKernel, Segments
from .plain import placeholders
from .traits import ROUNDING, accuracy_of
from .vectors import GradientWithDifferences, Map, OfVector, VectorFunction


def uniform_runner(uniforms: Sequence[Node], outputs: Sequence[Node]) -> Map:
    """The outputs as a function of the uniforms, where there are no points."""
    if not has_stage(outputs):
        return FlatKernel(uniforms, outputs)
    kernel = Staged(uniforms, (), outputs)
    segments = Segments.single((), 1, len(uniforms))
    return lambda values: kernel.evaluate(segments, values)[:, 0]


class Compiled(VectorFunction):
    """Either one node for each value, or one node over arrays that hold a value per point."""

    engine = "compiled"

    def __init__(
        self,
        function: OfVector,
        lower: Floats,
        upper: Floats,
        outputs: list[Node],
        arrays: dict[Node, Floats],
        can_raise: bool = False,
    ) -> None:
        super().__init__(function, lower, upper)
        self._x = list(placeholders("x", lower.shape))
        self._v = list(placeholders("v", lower.shape))
        self._outputs = outputs
        self._arrays = arrays
        self._can_raise = can_raise
        self.accuracy, self.slope_accuracy = accuracy_of(outputs)
        shortfalls = dict.fromkeys(map(shortfall, outputs)) if self.accuracy > ROUNDING else {}
        self._shortfalls = [node for node in shortfalls if node is not ZERO]

    def _runner(self, uniforms: Sequence[Node], outputs: Sequence[Node]) -> Map:
        if not self._arrays:
            return uniform_runner(uniforms, outputs)
        rows = [row.ravel() for row in np.broadcast_arrays(*self._arrays.values())]
        kernel = Staged(uniforms, list(self._arrays), outputs)
        segments = Segments.single(rows, len(rows[0]), len(uniforms))
        return lambda values: kernel.evaluate(segments, values)

    @cached_property
    def _value(self) -> Map:
        return self._runner(self._x, [*self._outputs, *self._shortfalls])

    def value(self, x: Floats) -> Floats:
        results = self._value(x)
        if self._can_raise and np.isnan(results).any():
            self.plain_or_nan(x)
        value = results[: len(self._outputs)].ravel()
        has_missed = (results[len(self._outputs) :] > 0).any()
        return np.full_like(value, np.nan) if has_missed else value

    def _tangents(self, outputs: Sequence[Node]) -> list[Node]:
        return forward(outputs, dict(zip(self._x, self._v, strict=True)))

    @cached_property
    def _jacobian(self) -> Map:
        if len(self._outputs) == 1:
            run = self._runner(self._x, reverse({self._outputs[0]: ONE}, self._x))
            return lambda x: np.atleast_2d(run(x).T)
        # The lanes of the vectors are directions, so the code is no longer than for one of them.
        kernel = Staged(self._x, self._v, self._tangents(self._outputs))
        directions = Segments.single(list(np.eye(len(self._x))), len(self._x), len(self._x))
        return lambda x: kernel.evaluate(directions, x)

    def jacobian(self, x: Floats) -> Floats:
        return self._jacobian(x)

    @cached_property
    def _products(self) -> tuple[Map, Map]:
        weights = list(placeholders("u", (len(self._outputs),)))
        seeds: dict[Node, Node] = {}
        for output, weight in zip(self._outputs, weights, strict=True):
            seeds[output] = seeds.get(output, ZERO) + weight
        ahead = self._runner([*self._x, *self._v], self._tangents(self._outputs))
        back = self._runner([*self._x, *weights], reverse(seeds, self._x))
        return ahead, back

    def products(self, x: Floats) -> tuple[Map, Map]:
        if self._arrays:
            return super().products(x)
        ahead, back = self._products
        return lambda v: ahead(np.concatenate([x, v])), lambda u: back(np.concatenate([x, u]))

    @cached_property
    def _second(self) -> Map:
        return self._runner([*self._x, *self._v], self._tangents(self._tangents(self._outputs)))

    def second(self, x: Floats, direction: Floats) -> Floats:
        return self._second(np.concatenate([x, direction])).ravel()

    @cached_property
    def gradient(self) -> VectorFunction:
        exact = Compiled(self.function, self.lower, self.upper, reverse({self._outputs[0]: ONE}, self._x), {})
        # Second derivatives through an ODE need a system that grows with the square of the parameters.
        return GradientWithDifferences(self, exact.value) if has_stage(self._outputs) else exact
