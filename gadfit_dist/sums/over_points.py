"""What a point can know of its whole dataset: its position in it, and reductions of x alone, such as `x.max()`.

A kernel sees a tile of points at a time, so these are computed beforehand by NumPy and become further inputs. They
do not depend on parameters, so once is enough. Each segment must be a whole dataset.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np

from ..ad.evaluate import evaluate
from ..ad.graph import Node, placeholder, postorder, rebuild, rewrite
from ..ad.operations import define
from ..errors import ModelError
from ..kernels.kernel import Segments


def _zero_if_as_many(count: float, expected: float) -> float:
    if count != expected:
        raise ModelError(
            f"The model holds an array with a value for each of {expected:.0f} points, but x has {count:.0f}. "
            "To use it at other x, pass that array as a further row of x."
        )
    return 0.0


expect = define("points_expected", _zero_if_as_many)
position = define("point_position", lambda row: np.arange(np.size(row), dtype=np.float64).reshape(np.shape(row)))
largest = define("points_max", lambda row: np.max(row))
smallest = define("points_min", lambda row: np.min(row))
total = define("points_sum", lambda row: np.sum(row))

_OPERATIONS = frozenset({"points_expected", "point_position", "points_max", "points_min", "points_sum"})


def needs_whole_datasets(outputs: Sequence[Node]) -> bool:
    return any(node.op in _OPERATIONS for node in postorder(outputs))


class DatasetRows:
    """Cuts these operations out of a graph, and supplies their values."""

    def __init__(self, inputs: Sequence[Node], outputs: Sequence[Node]) -> None:
        found = postorder(outputs, lambda node: () if node.op in _OPERATIONS else node.args)
        self._nodes = [node for node in found if node.op in _OPERATIONS]
        self._given = inputs
        self._extended: WeakKeyDictionary[Segments, Segments] = WeakKeyDictionary()
        names = {node: placeholder("dataset", place) for place, node in enumerate(self._nodes)}
        self.inputs = [*inputs, *names.values()]
        self.outputs = rewrite(outputs, lambda node, args: names.get(node) or rebuild(node, args)) if names else outputs

    def extend(self, segments: Segments) -> Segments:
        """The segments with a row for each of the further inputs."""
        if not self._nodes:
            return segments
        if segments not in self._extended:
            rows = np.empty((len(self._nodes), segments.points))
            for start, stop in itertools.pairwise(segments.offsets):
                if start < stop:
                    dataset = {node: row[start:stop] for node, row in zip(self._given, segments.inputs, strict=True)}
                    for row, values in zip(rows, evaluate(self._nodes, dataset), strict=True):
                        row[start:stop] = values
            self._extended[segments] = segments.with_inputs([*segments.inputs, *rows])
        return self._extended[segments]
