"""NumPy's broadcasting, for arrays with an axis of points and with long axes."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..ad.graph import Node
from ..ad.operations import lookup
from ..sums import constant_arrays
from . import points
from .branches import couples_points, outermost_scope, refuse
from .node_arrays import (
    NodeArray,
    Selection,
    cells_of,
    count_nodes,
    expanded,
    for_one_point,
    index_of,
    reindexed,
)


def _length(array: NodeArray, axis: int) -> int:
    return array.shape[axis] if array.ndim >= -axis else 1


def at_index(array: NodeArray, axis: int, index: Node) -> NodeArray:
    """With one cell along an axis: the element at this index."""
    if axis in array.lengths:
        lengths = {other: length for other, length in array.lengths.items() if other != axis}
        cells = cells_of(reindexed(array.flat(), {index_of(axis): index}), array.cells.shape)
        return NodeArray(cells, array.axis, lengths, array.selection)

    def element(line: Sequence[Node]) -> Node:
        if all(node is line[0] for node in line):
            return line[0]
        if all(node.op == "const" for node in line):
            return constant_arrays.element([node.attr for node in line], index)
        return lookup(index, *line)

    lines = np.moveaxis(array.cells, axis, -1)
    nodes = [element(line) for line in lines.reshape(-1, lines.shape[-1]).tolist()]
    return array.with_cells(np.expand_dims(cells_of(nodes, lines.shape[:-1]), axis))


def has_value_per_point(array: NodeArray, axis: int) -> bool:
    known = points.known_points()
    return known is not None and array.axis is None and _length(array, axis) == known.count


def as_points(array: NodeArray, axis: int) -> NodeArray:
    """An array that has as many elements along this axis as the dataset has points, as a value per point."""
    scope = outermost_scope()
    assert scope is not None
    scope.has_array_per_point = True
    picked = at_index(array, axis, points.position())
    return NodeArray(picked.cells, axis, picked.lengths, picked.selection)


def _with_one_axis_of_points(arrays: Sequence[NodeArray]) -> Sequence[NodeArray]:
    axes = {array.axis for array in arrays if array.axis is not None}
    if not axes:
        return arrays
    if len(axes) > 1:
        couples_points("combining x with itself along two axes")
    axis = axes.pop()
    in_the_way = [array for array in arrays if _length(array, axis) != 1]
    if not in_the_way:
        return arrays
    if all(has_value_per_point(array, axis) and not array.selection for array in in_the_way):
        return [as_points(array, axis) if array in in_the_way else array for array in arrays]
    if axis != -1:
        couples_points("an array with a value for each point")
    # No array of points broadcasts so. The function is written for one point at a time.
    return [for_one_point(array) for array in arrays]


def _can_roll(array: NodeArray) -> bool:
    nodes = array.flat()
    return all(node.op == "const" for node in nodes) or all(node is nodes[0] for node in nodes)


def _with_common_long_axes(arrays: Sequence[NodeArray]) -> Sequence[NodeArray]:
    for axis, length in {axis: length for array in arrays for axis, length in array.lengths.items()}.items():
        if any(_length(array, axis) not in (1, length) for array in arrays):
            shapes = " ".join(str(array.shape) for array in arrays)
            raise ValueError(f"operands could not be broadcast together with shapes {shapes}")
        explicit = [array for array in arrays if axis not in array.lengths and _length(array, axis) == length]
        if all(map(_can_roll, explicit)):
            arrays = [_rolled(array, axis) if array in explicit else array for array in arrays]
        else:  # an array of parameters, say: each element has a derivative of its own
            arrays = [expanded(array, [axis]) for array in arrays]
    return arrays


def _rolled(array: NodeArray, axis: int) -> NodeArray:
    cells = at_index(array, axis, index_of(axis)).cells
    return NodeArray(cells, array.axis, {**array.lengths, axis: array.shape[axis]}, array.selection)


def common_selection(arrays: Sequence[NodeArray]) -> Selection | None:
    selections = {array.selection for array in arrays if array.selection}
    if len(selections) > 1:
        couples_points("combining elements that different masks have picked")
    selection = selections.pop() if selections else None
    if selection and not selection.is_of_points and any(array.ndim and not array.selection for array in arrays):
        refuse("elements picked by a computed mask are combined with another array", "use np.where")
    return selection


def broadcast(arrays: Sequence[NodeArray]) -> list[NodeArray]:
    """The arrays with the same axes and as many cells. They may share their cells with those given."""
    selection = common_selection(arrays)
    arrays = _with_common_long_axes(_with_one_axis_of_points(arrays))
    axis = next((array.axis for array in arrays if array.axis is not None), None)
    lengths = {axis: length for array in arrays for axis, length in array.lengths.items()}
    shape = np.broadcast_shapes(*(array.cells.shape for array in arrays))
    cells = [array.cells if array.cells.shape == shape else np.broadcast_to(array.cells, shape) for array in arrays]
    return [NodeArray(each, axis, lengths, selection) for each in cells]


def map_nodes(function: Callable[..., Node], arrays: Sequence[NodeArray]) -> NodeArray:
    """Apply a function of nodes element by element. The result has cells of its own."""
    nodes = []
    axis = None
    for array in arrays:
        node = array.single
        if node is None or array.selection:
            break
        nodes.append(node)
        axis = axis or array.axis
    else:  # numbers and values per point: the bulk of every trace
        return NodeArray(function(*nodes), axis)
    arrays = broadcast(arrays)
    count_nodes(arrays[0].cells.size)
    cells = np.empty_like(arrays[0].cells)
    np.frompyfunc(function, len(arrays), 1)(*(array.cells for array in arrays), out=cells)
    return arrays[0].with_cells(cells)


def stacked(arrays: Sequence[NodeArray]) -> NodeArray:
    """The arrays along a new first axis. Numbers are repeated to match the others."""
    singles = [array.single for array in arrays]
    if all(node is not None and array.axis is None for node, array in zip(singles, arrays, strict=True)):
        return NodeArray(
            cells_of([node for node in singles if node], [len(arrays)]), None, {}, common_selection(arrays)
        )
    arrays = broadcast(arrays)
    arrays[0].require_axes()
    return arrays[0].with_cells(np.stack([array.cells for array in arrays]))
