"""`array[key]` and `array[key] = value`, for arrays of nodes. A traced part of a key is an `Index` or a `Mask`."""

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
from .broadcasting import as_points, at_index, broadcast, has_value_per_point, map_nodes, stacked
from .node_arrays import (
    Cells,
    NodeArray,
    Selection,
    cells_of,
    count_nodes,
    expanded,
    for_one_point,
    from_constants,
    index_of,
    reindexed,
    transposed,
    without_axes,
)

Key = Sequence[Any]
_ALL = slice(None)
_MOST_EXCEPTIONS = 4  # each is tested at every position, so an array that is filled in one by one is unrolled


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


def _is_whole(part: object) -> bool:
    return isinstance(part, slice) and part == _ALL


def _is_integer(part: object) -> TypeGuard[int]:
    return isinstance(part, int | np.integer) and not isinstance(part, bool)


def is_basic(key: Key) -> bool:
    """Whether NumPy gives a view."""
    return all(part is None or part is Ellipsis or isinstance(part, slice) or _is_integer(part) for part in key)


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
        if sum(isinstance(other, np.ndarray) or _is_integer(other) for other in key) == 1:
            picked = np.arange(length)[part]
    return picked if len(picked) > 1 else None


def _plain_item(array: NodeArray, key: Key) -> NodeArray:
    """For a key that leaves the axis of points whole."""
    if array.axis is None and not array.lengths:
        return array.with_cells(_pick(array.cells, key))
    places = _places(key, array.ndim)
    key_of_cells = key
    remaining = {}  # the positions picked along each long axis that remains
    indices: dict[Node, Node] = {}
    for axis, length in array.lengths.items():
        part = key[places[axis]] if axis in places else _ALL
        if _is_integer(part):
            indices[index_of(axis)] = constant(range(length)[part])
        elif (positions := _positions(part, length, key)) is not None:
            remaining[axis] = positions
        else:
            return _plain_item(expanded(array, [axis]), key)
        if axis in places:
            key_of_cells = _replaced(key_of_cells, places[axis], _ALL if axis in remaining else 0)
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


def _part_for_points(array: NodeArray, key: Key) -> _PointsPart:
    place = _places(key, array.ndim).get(array.axis) if array.axis is not None else None
    if place is None or _is_whole(key[place]):
        return _PointsPart(None, key)
    part, rest = key[place], _replaced(key, place, _ALL)
    if isinstance(part, np.ndarray) and part.dtype == bool and part.ndim == 1:
        mask = from_constants(part, roll=True)
        part = Mask(as_points(mask, -1)) if has_value_per_point(mask, -1) else part
    # NumPy moves the axis of a mask to the front if a slice stands between it and an integer.
    may_move = isinstance(part, Mask) and array.ndim > 2 and any(map(_is_integer, rest))
    if not is_basic(rest) or may_move:
        couples_points("this way of indexing x")
    return _PointsPart(part, rest)


def _mask_of_points(part: object) -> Node | None:
    return part.array.single if isinstance(part, Mask) and part.array.axis else None


def _turn(part: object) -> int | None:
    return points.turn_of_index(part.array.single) if isinstance(part, Index) and not part.array.axis else None


def _with_points_of_key(array: NodeArray, key: Key) -> NodeArray:
    """An array that has a value for each point, but was not made from x, may be indexed as x is."""
    for axis, place in _places(key, array.ndim).items():
        is_for_points = _mask_of_points(key[place]) or _turn(key[place]) is not None
        if is_for_points and has_value_per_point(array, axis):
            return as_points(array, axis)
    return array


def _selection(array: NodeArray, mask: NodeArray) -> Selection:
    if mask.selection != array.selection and mask.selection:
        couples_points("indexing by a mask of other elements")
    before = array.selection.mask if array.selection else ()
    return Selection((*before, *mask.flat()), mask.single is not None)


def _is_mask_of_all(array: NodeArray, key: Key) -> bool:
    """Whether the key is a traced mask with the array's own shape."""
    if len(key) != 1 or not isinstance(key[0], Mask):
        return False
    mask = key[0].array
    return (mask.shape, mask.axis) == (array.shape, array.axis) or 0 in (array.ndim, mask.ndim)


def _has_traced_part(key: Key) -> bool:
    return any(isinstance(part, Index | Mask) for part in key)


def item(array: NodeArray, key: Key) -> NodeArray:
    if _has_traced_part(key):
        array = _with_points_of_key(array, key)
    if _is_mask_of_all(array, key):
        picked = array.copy()
        picked.selection = _selection(array, key[0].array)
        return picked
    array.require_axes()
    part, rest = _part_for_points(array, key)
    if part is None:
        return _at_traced_index(array, key) if _has_traced_part(key) else _plain_item(array, key)
    whole = _plain_item(array, rest).copy()
    if isinstance(part, Mask) and _mask_of_points(part):
        whole.selection = _selection(array, part.array)
        return whole
    if (turn := _turn(part)) is not None and not array.selection:
        return at_turn(whole, turn)
    if _is_integer(part) and part in (0, -1) and points.is_alone():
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
    table = _plain_item(array, (_ALL, *key[1:]))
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


def fitted(value: NodeArray, target: NodeArray) -> NodeArray:
    """The value, broadcast to the axes of what it is assigned to."""
    if target.axis is None and value.axis is not None and not has_value_per_point(target, value.axis):
        value = for_one_point(value)  # no array of points fits there, so the function is written for one point
    extra = range(-value.ndim, -target.ndim)
    if extra and all(value.shape[axis] == 1 and axis != value.axis for axis in extra):
        value = without_axes(value, extra)
    result = broadcast([value, target])[0]
    is_now_per_point = target.axis is None and result.axis is not None
    if result.ndim != target.ndim or (result.shape != target.shape and not is_now_per_point):
        refuse(f"an array of shape {value.shape} is assigned to one of shape {target.shape}")
    if target.axis is not None and result.axis is None:
        couples_points("assigning an array of another length to x")
    return result.copy()


def _chosen(mask: NodeArray, value: NodeArray, target: NodeArray) -> NodeArray:
    """The target after `target[mask] = value`."""
    if value.selection not in (None, _selection(target, mask)):
        couples_points("assigning elements that another mask has picked")
    is_picked_alike = value.selection is not None or mask.single is not None
    if value.ndim and not is_picked_alike:
        refuse("an array is assigned through a computed mask", "use np.where")
    plain = [NodeArray(array.cells, array.axis, array.lengths) for array in (mask, value, target)]
    if mask.ndim and mask.single is not None and target.axis is not None:
        plain[0] = NodeArray(plain[0].cells.reshape([1] * -target.axis), target.axis)
        plain[1] = fitted(plain[1], plain[2])
    chosen = map_nodes(where, plain)
    chosen.selection = target.selection
    return chosen


def _is_one_more_exception(array: NodeArray, key: Key, value: NodeArray) -> bool:
    """Whether a long axis can stay one after a number is stored in it, as for the end weights of a rule."""
    if not (array.ndim == len(array.lengths) == len(key) == 1 and _is_integer(key[0]) and value.ndim == 0):
        return False
    node = array.flat()[0]
    for _ in range(_MOST_EXCEPTIONS):
        if node.op != "where":
            return True
        node = node.args[2]
    return False


def assigned(array: NodeArray, key: Key, value: NodeArray) -> NodeArray:
    """The array after `array[key] = value`. Where it can be, that is the same array, changed in place."""
    if _has_traced_part(key):
        array = _with_points_of_key(array, key)
    if _is_mask_of_all(array, key):
        return _chosen(key[0].array, value, array)
    array.require_axes()
    part, key = _part_for_points(array, key)
    if _has_traced_part(key):
        refuse("assigning at a computed index", "use np.where")
    if part is None and all(part is Ellipsis or _is_whole(part) for part in key):
        return _same_selection(fitted(value, array), array)
    if _is_one_more_exception(array, key, value):
        (length,) = array.shape
        is_there = op.equal(index_of(-1), range(length)[key[0]])
        return array.with_flat([where(is_there, value.flat()[0], array.flat()[0])])
    array = expanded(array)
    target = _plain_item(array, key)
    if isinstance(part, Mask) and _mask_of_points(part):
        value = _chosen(part.array, value, target)
    elif (turn := _turn(part)) is not None and target.axis is not None and value.axis is None:
        per_point = _plain_item(fitted(value, for_one_point(target)), (..., None, *[_ALL] * (-target.axis - 1)))
        value = _chosen(NodeArray(op.equal(points.TURN, turn), -1), per_point, target)
    elif part is not None:
        couples_points("assigning to some points by position")
    value = expanded(_same_selection(fitted(value, target), target))
    if value.axis != target.axis:
        refuse("values per point are assigned to a part of a plain array", "make that array with len(x) or from x")
    count_nodes(1)
    array.cells[tuple(key)] = value.cells if value.ndim else value.single
    return array


def _same_selection(value: NodeArray, target: NodeArray) -> NodeArray:
    if value.selection != target.selection:
        couples_points("assigning elements that a mask has picked to other places")
    return value
