"""The interpreted engine: a tape for each path that some point takes through the model.

A path is traced once, at the first point that takes it. It then serves every point that meets its conditions, in
this pass and in later ones, and NumPy evaluates it for all of them together.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from ..ad.evaluate import DOUBLES, Numbers, Values, evaluate, extend
from ..ad.graph import NAN, ONE, Node, placeholder
from ..ad.modes import forward, reverse
from ..arrays import Floats
from ..calculus.differences import is_out_of_range
from ..integrals.shortfall import DERIVATIVES, VALUE, shortfall
from ..kernels.kernel import Cancel, Segments
from ..problem.model import Model
from ..tracing.recording import Following
from .base import Engine, Rows, call_on_tracers, input_nodes, per_segment, single_node

_MOST_KEPT_PATHS = 2000


class _Fork:
    """A condition, and what follows on each outcome: another fork, the model's value, or nothing known yet."""

    def __init__(self, condition: Node) -> None:
        self.condition = condition
        self.following: dict[bool, _Fork | Node] = {}


@lru_cache(maxsize=_MOST_KEPT_PATHS)
def _row_outputs(value: Node, sources: tuple[Node, ...]) -> list[Node]:
    return [value, shortfall(value, VALUE), shortfall(value, DERIVATIVES), *reverse({value: ONE}, sources)]


class InterpretedEngine(Engine):
    name = "interpreted"
    seconds_per_point = 1e-6
    accuracy = 1e-10  # a loop that ends on a test has usually stopped short of its limit

    def __init__(self, model: Model, free: tuple[int, ...]) -> None:
        self._model, self.active = model, free
        self._x, self._uniforms = input_nodes(model.signature)
        self._root, self._paths = _Fork(ONE), 0

    def __reduce__(self) -> tuple[Any, ...]:
        return InterpretedEngine, (self._model, self.active)

    def _learn(self, root: _Fork, inputs: Values, numbers: Numbers) -> None:
        scope = Following(inputs, numbers)
        try:
            value = single_node(scope.trace(lambda: call_on_tracers(self._model)))
        except Exception as error:
            if not is_out_of_range(error):
                raise
            value = NAN
        fork, outcome = root, True
        for condition, next_outcome in scope.outcomes.items():
            following = fork.following.setdefault(outcome, _Fork(condition))
            if not isinstance(following, _Fork) or following.condition is not condition:
                raise RuntimeError("The model does not do the same each time that it is called with the same values.")
            fork, outcome = following, next_outcome
        fork.following[outcome] = value
        self._paths += 1

    def evaluate(
        self, rows: Sequence[Any], uniforms: Values, outputs: Callable[[Node], list[Node]], numbers: Numbers = DOUBLES
    ) -> Any:
        """`outputs(value of a path)` at each point."""
        if self._paths > _MOST_KEPT_PATHS:
            self._root, self._paths = _Fork(ONE), 0
        root, result = self._root, np.empty((len(outputs(ONE)), len(rows[0])), dtype=rows[0].dtype)
        # Conditions are evaluated at all points and kept, since a long loop's build on each other.
        known: Values = {**uniforms, **dict(zip(self._x, rows, strict=True))}
        pending = [(root, True, np.arange(len(rows[0])))]
        while pending:
            fork, outcome, points = pending.pop()
            if outcome not in fork.following:
                self._learn(root, {**uniforms, **{x: known[x][points[0]] for x in self._x}}, numbers)
                if outcome not in fork.following:
                    raise RuntimeError(
                        "A condition in the model gives one result for an array and another for a number."
                    )
            following = fork.following[outcome]
            if isinstance(following, _Fork):
                extend(known, [following.condition], numbers)
                is_true = np.broadcast_to(numbers.is_true(known[following.condition]), len(rows[0]))[points]
                pending += [(following, side, points[is_true == side]) for side in (True, False) if side in is_true]
            else:
                inputs = {**uniforms, **{x: known[x][points] for x in self._x}}
                for row, values in zip(result, evaluate(outputs(following), inputs, numbers), strict=True):
                    row[points] = values
        return result

    def _over(
        self, segments: Segments, vectors: dict[str, Floats], outputs: Callable[[Node], list[Node]], cancel: Cancel
    ) -> Floats:
        def compute(segment: int, rows: Sequence[Floats]) -> Any:
            uniforms = {
                placeholder(name, index): value
                for name, vector in vectors.items()
                for index, value in enumerate(segments.uniforms(vector, segment))
            }
            return self.evaluate(rows, uniforms, outputs)

        return per_segment(segments, cancel, compute)

    def values(self, segments: Segments, values: Floats, cancel: Cancel) -> tuple[Floats, Floats]:
        value, missed = self._over(segments, {"p": values}, lambda node: [node, shortfall(node)], cancel)
        return value, missed

    def rows(self, segments: Segments, values: Floats, cancel: Cancel) -> Rows:
        sources = tuple(self._uniforms[index] for index in self.active)
        result = self._over(segments, {"p": values}, lambda node: _row_outputs(node, sources), cancel)
        return Rows(result[0], result[3:], result[1:3])

    def curvature(self, segments: Segments, values: Floats, direction: Floats, cancel: Cancel) -> Floats:
        tangents = {self._uniforms[index]: placeholder("v", index) for index in self.active}
        vectors = {"p": values, "v": direction}
        return np.asarray(
            self._over(segments, vectors, lambda node: forward(forward([node], tangents), tangents), cancel)[0]
        )
