"""`array[key]`, for arrays of nodes. A traced part of a key is an `Index` or a `Mask`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn, TypeGuard

import numpy as np
from numpy.typing import NDArray

from ..ad import operations as op
from ..ad.graph import NAN, Node, constant, is_binder, postorder, where
from ..sums import constant_arrays
from . import points
from .branches import couples_points, refuse
from .broadcasting import as_points, at_index, has_value_per_point, map_nodes, stacked
from .node_arrays import (
    Cells,
    NodeArray,
    Selection,
    cells_of,
    expanded,
    for_one_point,
    from_constants,
    index_of,
    reindexed,
    transposed,
)

Key = Sequence[Any]
ALL = slice(None)


class Index(NamedTuple):
    array: NodeArray


class Mask(NamedTuple):
    array: NodeArray


class Nonzero:
    """What `np.where(mask)[0]` gives. Its length is not known, so it can only stand for the mask as an index."""

    def __init__(self, mask: NodeArray) -> None:
        self.mask = Mask(mask)

    def refuse(self, *args: object, **kwargs: object) -> NoReturn:
        refuse("the positions at which a condition holds are used as numbers", "index by the condition itself")

    __len__ = __iter__ = __getitem__ = __array__ = __bool__ = __eq__ = refuse


def is_whole(part: object) -> bool:
    return isinstance(part, slice) and part == ALL


def is_integer(part: object) -> TypeGuard[int]:
    return isinstance(part, int | np.integer) and not isinstance(part, bool)


def is_basic(key: Key) -> bool:
    """Whether NumPy gives a view."""
    return all(part is None or part is Ellipsis or isinstance(part, slice) or is_integer(part) for part in key)


def gives_view(key: Key) -> bool:
    """The same, for a key that may hold a traced number."""
    return is_basic([part for part in key if not (isinstance(part, Index) and part.array.ndim == 0)])


def _axes_taken(part: object) -> int:
    if part is None or part is Ellipsis or isinstance(part, bool | np.bool_):
        return 0
    if isinstance(part, Mask):
        return part.array.ndim
    return part.ndim if isinstance(part, np.ndarray) and part.dtype == bool else 1


def _places(key: Key, ndim: int) -> dict[int, int]:
    """For each axis that the key names, the place in it of the part that does so."""
    taken = [_axes_taken(part) for part in key]
    if sum(taken) > ndim:
        raise IndexError(f"too many indices for an array with {ndim} axes")
    places = {}
    axis = -ndim
    for place, part in enumerate(key):
        places.update(dict.fromkeys(range(axis, axis + taken[place]), place))
        axis += ndim - sum(taken) if part is Ellipsis else taken[place]
    return places


def _replaced(key: Key, place: int, part: object) -> Key:
    return (*key[:place], part, *key[place + 1 :])


def _pick(cells: Cells, key: Key) -> Cells:
    """`cells[key]`, as an array even if it is one element."""
    has_ellipsis = any(part is Ellipsis for part in key)
    return np.asarray(cells[tuple(key) if has_ellipsis else (*key, ...)])


def _axis_after(cells: Cells, axis: int, key: Key, picked: Cells) -> int:
    """Where an axis of one cell goes: index a stand-in that has two, and see which axis of the result differs."""
    shape = list(cells.shape)
    shape[axis] = 2
    moved = _pick(np.broadcast_to(False, shape), key).shape
    return next(place for place in range(-len(moved), 0) if moved[place] != picked.shape[place])


def _positions(part: object, length: int, key: Key) -> range | NDArray[np.intp] | None:
    """What a part of a key picks along a long axis, if that can stay a long axis."""
    picked: range | NDArray[np.intp] = range(0)
    if isinstance(part, slice):
        picked = range(length)[part]
    elif isinstance(part, np.ndarray) and part.ndim == 1:
        if sum(isinstance(other, np.ndarray) or is_integer(other) for other in key) == 1:
            picked = np.arange(length)[part]
    return picked if len(picked) > 1 else None


def plain_item(array: NodeArray, key: Key) -> NodeArray:
    """For a key that leaves the axis of points whole."""
    if array.axis is None and not array.lengths:
        return array.with_cells(_pick(array.cells, key))
    places = _places(key, array.ndim)
    key_of_cells = key
    remaining = {}  # the positions picked along each long axis that remains
    indices: dict[Node, Node] = {}
    for axis, length in array.lengths.items():
        part = key[places[axis]] if axis in places else ALL
        if is_integer(part):
            indices[index_of(axis)] = constant(range(length)[part])
        elif (positions := _positions(part, length, key)) is not None:
            remaining[axis] = positions
        else:
            return plain_item(expanded(array, [axis]), key)
        if axis in places:
            key_of_cells = _replaced(key_of_cells, places[axis], ALL if axis in remaining else 0)
    cells = _pick(array.cells, key_of_cells)
    lengths = {}
    for axis, positions in remaining.items():
        moved = _axis_after(array.cells, axis, key_of_cells, cells)
        lengths[moved] = len(positions)
        if isinstance(positions, range):
            indices[index_of(axis)] = index_of(moved) * positions.step + positions.start
        else:
            indices[index_of(axis)] = constant_arrays.element(positions, index_of(moved))
    axis_of_points = None if array.axis is None else _axis_after(array.cells, array.axis, key_of_cells, cells)
    if array.lengths:
        cells = cells_of(reindexed(cells.ravel().tolist(), indices), cells.shape)
    return NodeArray(cells, axis_of_points, lengths, array.selection)


class _PointsPart(NamedTuple):
    """What a key does to the axis of points."""

    part: object
    rest: Key  # the key with that axis left whole


def part_for_points(array: NodeArray, key: Key) -> _PointsPart:
    place = _places(key, array.ndim).get(array.axis) if array.axis is not None else None
    if place is None or is_whole(key[place]):
        return _PointsPart(None, key)
    part, rest = key[place], _replaced(key, place, ALL)
    if isinstance(part, np.ndarray) and part.dtype == bool and part.ndim == 1:
        mask = from_constants(part, roll=True)
        part = Mask(as_points(mask, -1)) if has_value_per_point(mask, -1) else part
    # NumPy moves the axis of a mask to the front if a slice stands between it and an integer.
    may_move = isinstance(part, Mask) and array.ndim > 2 and any(map(is_integer, rest))
    if not is_basic(rest) or may_move:
        couples_points("this way of indexing x")
    return _PointsPart(part, rest)


def mask_of_points(part: object) -> Node | None:
    return part.array.single if isinstance(part, Mask) and part.array.axis else None


def turn_of(part: object) -> int | None:
    return points.turn_of_index(part.array.single) if isinstance(part, Index) and not part.array.axis else None


def with_points_of_key(array: NodeArray, key: Key) -> NodeArray:
    """An array that has a value for each point, but was not made from x, may be indexed as x is."""
    for axis, place in _places(key, array.ndim).items():
        is_for_points = mask_of_points(key[place]) or turn_of(key[place]) is not None
        if is_for_points and has_value_per_point(array, axis):
            return as_points(array, axis)
    return array


def selection_by(array: NodeArray, mask: NodeArray) -> Selection:
    if mask.selection != array.selection and mask.selection:
        couples_points("indexing by a mask of other elements")
    before = array.selection.mask if array.selection else ()
    return Selection((*before, *mask.flat()), mask.single is not None)


def is_mask_of_all(array: NodeArray, key: Key) -> bool:
    """Whether the key is a traced mask with the array's own shape."""
    if len(key) != 1 or not isinstance(key[0], Mask):
        return False
    mask = key[0].array
    return (mask.shape, mask.axis) == (array.shape, array.axis) or 0 in (array.ndim, mask.ndim)


def has_traced_part(key: Key) -> bool:
    return any(isinstance(part, Index | Mask) for part in key)


def item(array: NodeArray, key: Key) -> NodeArray:
    if has_traced_part(key):
        array = with_points_of_key(array, key)
    if is_mask_of_all(array, key):
        picked = array.copy()
        picked.selection = selection_by(array, key[0].array)
        return picked
    array.require_axes()
    part, rest = part_for_points(array, key)
    if part is None:
        return _at_traced_index(array, key) if has_traced_part(key) else plain_item(array, key)
    whole = plain_item(array, rest).copy()
    if isinstance(part, Mask) and mask_of_points(part):
        whole.selection = selection_by(array, part.array)
        return whole
    if (turn := turn_of(part)) is not None and not array.selection:
        return at_turn(whole, turn)
    if is_integer(part) and part in (0, -1) and points.is_alone():
        return for_one_point(whole)
    if isinstance(part, int | np.integer) and not array.selection and points.is_of_x_alone(whole.flat()):
        return for_one_point(whole.with_flat([points.at_position(node, int(part)) for node in whole.flat()]))
    return couples_points("indexing x")


def at_turn(array: NodeArray, turn: int) -> NodeArray:
    """The element that one turn of a loop over the points sees."""
    return for_one_point(array.with_flat(points.at_turn(array.flat(), turn)))


def _at_traced_index(array: NodeArray, key: Key) -> NodeArray:
    """`table[index]` or `table[index, column]`. An index outside the table gives NaN."""
    if not isinstance(key[0], Index) or not is_basic(key[1:]) or array.axis is not None:
        refuse("this way of indexing by a computed value", "use np.where or np.interp")
    table = plain_item(array, (ALL, *key[1:]))
    if table.ndim > 1:
        columns = [_at_traced_index(table, (key[0], column)) for column in range(table.shape[1])]
        return _first_axis_moved(stacked(columns), key[0].array.ndim)
    length = table.shape[0]
    # A loop or an integral in the element might bind the very variable that the index depends on.
    if any(is_binder(node) and node.op != "constants" for node in postorder(table.flat())):
        table = expanded(table)

    def element(index: Node) -> Node:
        index = where(op.less(index, 0), index + length, index)
        found = at_index(table, -1, index).flat()[0] if table.lengths else op.lookup(index, *table.flat())
        return where(op.logical_and(op.less(-1, index), op.less(index, length)), found, NAN)

    return map_nodes(element, [key[0].array])


def _first_axis_moved(array: NodeArray, place: int) -> NodeArray:
    order = list(range(1, array.ndim))
    order.insert(place, 0)
    return transposed(array, order)
