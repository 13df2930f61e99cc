"""A model in another number type, such as mpmath's: a tape for each path that some point takes through it.

A path is traced once, at the first point that takes it. It then serves every point that meets its conditions.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from ..ad.differences import is_out_of_range
from ..ad.evaluate import Numbers, Values, evaluate, extend
from ..ad.graph import NAN, ONE, Node
from ..errors import InputError
from ..tracing.branches import Untraceable
from ..tracing.recording import Following
from .base import input_nodes, on_tracers, single_node
from .model import Model

Objects = NDArray[np.object_]

_MOST_KEPT_PATHS = 2000


class _Fork:
    """A condition, and what follows on each outcome: another fork, the model's value, or nothing known yet."""

    def __init__(self, condition: Node) -> None:
        self.condition = condition
        self.following: dict[bool, _Fork | Node] = {}


class Paths:
    def __init__(self, model: Model) -> None:
        self._call = on_tracers(model)
        self._x = input_nodes(model.signature)[0]
        self._root = _Fork(ONE)
        self._paths = 0

    def _learn(self, root: _Fork, inputs: Values, numbers: Numbers) -> None:
        scope = Following(inputs, numbers)
        try:
            value = single_node(scope.trace(self._call))
        except Untraceable as error:
            raise InputError(f"More than double precision needs a model that can be traced, but {error}.") from error
        except (ArithmeticError, ValueError) as error:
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
        self, rows: Sequence[Objects], uniforms: Values, outputs: Callable[[Node], list[Node]], numbers: Numbers
    ) -> Objects:
        """`outputs(value of a path)` at each point."""
        if self._paths > _MOST_KEPT_PATHS:
            self._root = _Fork(ONE)
            self._paths = 0
        root = self._root
        result = np.empty((len(outputs(ONE)), len(rows[0])), dtype=rows[0].dtype)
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
