"""Arrays of nodes, in which an axis need not be spelt out.

An axis is one of three kinds. Axes are counted from the end, as broadcasting counts them.

- *Explicit*: there is a cell, with its own node, for each position.
- The axis of *points*: x stands for any number of points, so there is one cell.
- *Long*: there is one cell, whose node depends on the axis's index. A sum over it is a loop.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

from ..ad.graph import ZERO, Node, constant, postorder, substitute, variable
from ..sums import constant_arrays
from ..sums.totals import FREE_LEVEL
from .branches import NeedsUnrolling, outermost_scope, refuse

Cells = NDArray[Any]  # of nodes
Plain = NDArray[Any]  # of numbers

LONGEST_UNROLLED = 12  # a shorter axis would leave most lanes of a loop's vectors empty
# Of a table: its derivative is carried to every point, and with it all that it was computed from.
COST_OF_COMPUTED_ENTRY = 30
_MOST_REWRITTEN = 50_000  # slices of slices, as in time stepping, make the expression of an element grow without end


class Selection(NamedTuple):
    """What `array[mask]` picked. All elements are still computed; assigning through the same mask then selects."""

    mask: tuple[Node, ...]
    is_of_points: bool  # else it has flattened the array, whose axes may no longer be used


class NodeArray:
    """`axis` is that of the points, if any. `lengths` has those of the long axes."""

    __slots__ = ("_nodes", "axis", "lengths", "selection")

    def __init__(
        self,
        nodes: Node | Cells,
        axis: int | None = None,
        lengths: Mapping[int, int] | None = None,
        selection: Selection | None = None,
    ) -> None:
        """A bare node is a number or, with axis -1, a value per point. That spares most operations an array."""
        self._nodes = nodes
        self.axis = axis
        self.lengths = lengths or {}
        self.selection = selection

    @property
    def single(self) -> Node | None:
        """The node of a number, or of a value per point."""
        if type(self._nodes) is Node:
            return self._nodes
        is_single = not self.lengths and self.cells.ndim == (0 if self.axis is None else 1)
        return self.cells.item() if is_single else None

    @property
    def cells(self) -> Cells:
        if isinstance(self._nodes, Node):
            cells = np.empty(() if self.axis is None else 1, dtype=object)
            cells.fill(self._nodes)
            self._nodes = cells
        return self._nodes

    @property
    def ndim(self) -> int:
        if isinstance(self._nodes, Node):
            return 0 if self.axis is None else 1
        return self._nodes.ndim

    @property
    def shape(self) -> tuple[int, ...]:
        """With 1 for the axis of points."""
        shape = self.cells.shape
        return tuple([self.lengths.get(axis, shape[axis]) for axis in range(-len(shape), 0)])

    @property
    def layout(self) -> tuple[object, ...]:
        """All but the nodes."""
        shape = () if self.single else self.cells.shape
        return shape, self.axis, self.lengths, self.selection

    def flat(self) -> list[Node]:
        return [self._nodes] if isinstance(self._nodes, Node) else self._nodes.ravel().tolist()

    def with_cells(self, cells: Node | Cells) -> NodeArray:
        return NodeArray(cells, self.axis, self.lengths, self.selection)

    def with_flat(self, nodes: Sequence[Node]) -> NodeArray:
        return self.with_cells(nodes[0] if isinstance(self._nodes, Node) else cells_of(nodes, self._nodes.shape))

    def copy(self) -> NodeArray:
        return self.with_cells(self._nodes if isinstance(self._nodes, Node) else self._nodes.copy(order="K"))

    def require_axes(self) -> None:
        if self.selection and not self.selection.is_of_points:
            refuse("elements picked by a computed mask are used as an array", "use np.where")


def cells_of(nodes: Sequence[Node], shape: Sequence[int]) -> Cells:
    return np.fromiter(nodes, dtype=object, count=len(nodes)).reshape(shape)


def index_of(axis: int) -> Node:
    """The index of a long axis. It is named by the axis, so that broadcasting lines indices up by itself."""
    return variable(FREE_LEVEL, -axis)


def rolls() -> bool:
    scope = outermost_scope()
    return scope is not None and scope.rolls


def count_nodes(count: int) -> None:
    """Stop a trace early if it is bound to be too large."""
    if scope := outermost_scope():
        scope.nodes_made += count
        if scope.nodes_made > 2 * scope.most_nodes:  # many of them are equal, or never used
            refuse_as_too_large()


def refuse_as_too_large() -> NoReturn:
    refuse("it unrolls to so many operations that it would take long to compile", "write its loops as sums over arrays")


def reindexed(nodes: Sequence[Node], indices: Mapping[Node, Node]) -> list[Node]:
    """The nodes with other expressions in place of some indices."""
    indices = {old: new for old, new in indices.items() if old is not new}
    if not indices:
        return list(nodes)
    memo = dict(indices)
    result = substitute(nodes, indices, constant_arrays.rebuild_and_read, memo)
    if scope := outermost_scope():
        scope.nodes_rewritten += len(memo)
        if scope.nodes_rewritten > _MOST_REWRITTEN:
            refuse("a long array is sliced again and again", kind=NeedsUnrolling)
    return result


def expanded(array: NodeArray, axes: Sequence[int] | None = None) -> NodeArray:
    """With these long axes, or all, made explicit."""
    for axis in [axis for axis in array.lengths if axes is None or axis in axes]:
        array = _expand_axis(array, axis)
    return array


def _expand_axis(array: NodeArray, axis: int) -> NodeArray:
    index, nodes, length = index_of(axis), array.flat(), array.lengths[axis]
    lengths = {other: size for other, size in array.lengths.items() if other != axis}
    order = postorder(nodes, lambda node: node.args if index.attr in node.free else ())
    varying = [node for node in order if index.attr in node.free and node is not index]
    count_nodes(length * sum(node.op not in ("constants", "element") for node in varying))
    elements: list[Node] = []
    for position in range(length):
        new = {index: constant(position)}
        for node in varying:
            new[node] = constant_arrays.rebuild_and_read(node, tuple([new.get(arg, arg) for arg in node.args]))
        elements += [new.get(node, node) for node in nodes]
    cells = cells_of(elements, (length, *array.cells.shape)).swapaxes(0, axis)[0]
    return NodeArray(np.ascontiguousarray(cells), array.axis, lengths, array.selection)


def from_constants(values: Plain, roll: bool) -> NodeArray:
    """With `roll`, its long axes are read from tables."""
    axes = range(-values.ndim, 0)
    lengths = {axis: values.shape[axis] for axis in axes if roll and values.shape[axis] > LONGEST_UNROLLED}
    if not lengths or not values.size:
        return NodeArray(cells_of([constant(value) for value in values.ravel().tolist()], values.shape))
    position = ZERO
    for axis, length in lengths.items():
        position = position * length + index_of(axis)
    long_last = np.moveaxis(values, list(lengths), range(-len(lengths), 0))
    rows = long_last.reshape(-1, math.prod(lengths.values()))
    nodes = [constant(row[0]) if _is_uniform(row) else constant_arrays.element(row, position) for row in rows]
    return NodeArray(cells_of(nodes, [1 if axis in lengths else values.shape[axis] for axis in axes]), None, lengths)


def _is_uniform(row: Plain) -> bool:
    return bool(row[0] == row[-1] and (row == row[0]).all() and (np.signbit(row) == np.signbit(row[0])).all())


def rearranged(array: NodeArray, cells: Cells, places: Mapping[int, int]) -> NodeArray:
    """The array of these cells, in which the axes of points and the long ones have moved to other places."""
    array.require_axes()
    lengths = {places[axis]: length for axis, length in array.lengths.items()}
    if any(places[axis] != axis for axis in array.lengths):
        indices = {index_of(axis): index_of(places[axis]) for axis in array.lengths}
        cells = cells_of(reindexed(cells.ravel().tolist(), indices), cells.shape)
    return NodeArray(cells, None if array.axis is None else places[array.axis], lengths, array.selection)


def transposed(array: NodeArray, order: Sequence[int]) -> NodeArray:
    ndim = array.ndim
    cells = array.cells.transpose(order)
    return rearranged(array, cells, {old % ndim - ndim: new - ndim for new, old in enumerate(order)})


def without_axes(array: NodeArray, axes: Sequence[int]) -> NodeArray:
    """Without some axes of one cell. If that of the points is one, the nodes still depend on the point."""
    kept = [axis for axis in range(-array.ndim, 0) if axis not in axes]
    points = array.axis if array.axis in kept else None
    lengths = {axis: length for axis, length in array.lengths.items() if axis in kept}
    places = {axis: place - len(kept) for place, axis in enumerate(kept)}
    return rearranged(
        NodeArray(array.cells, points, lengths, array.selection), array.cells.squeeze(tuple(axes)), places
    )


def for_one_point(array: NodeArray) -> NodeArray:
    """As a function written for one point at a time sees it: x is a number."""
    return array if array.axis is None else without_axes(array, [array.axis])
