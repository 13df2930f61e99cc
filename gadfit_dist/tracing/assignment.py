"""`array[key] = value`, for arrays of nodes."""

from __future__ import annotations

from ..ad import operations as op
from ..ad.graph import where
from . import points
from .branches import couples_points, refuse
from .broadcasting import broadcast, has_value_per_point, map_nodes
from .indexing import (
    ALL,
    Key,
    Mask,
    has_traced_part,
    is_integer,
    is_mask_of_all,
    is_whole,
    mask_of_points,
    part_for_points,
    plain_item,
    selection_by,
    turn_of,
    with_points_of_key,
)
from .node_arrays import (
    NodeArray,
    count_nodes,
    expanded,
    for_one_point,
    index_of,
    without_axes,
)

_MOST_EXCEPTIONS = 4  # each is tested at every position, so an array that is filled in one by one is unrolled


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
    if value.selection not in (None, selection_by(target, mask)):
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
    if not (array.ndim == len(array.lengths) == len(key) == 1 and is_integer(key[0]) and value.ndim == 0):
        return False
    node = array.flat()[0]
    for _ in range(_MOST_EXCEPTIONS):
        if node.op != "where":
            return True
        node = node.args[2]
    return False


def assigned(array: NodeArray, key: Key, value: NodeArray) -> NodeArray:
    """The array after `array[key] = value`. Where it can be, that is the same array, changed in place."""
    if has_traced_part(key):
        array = with_points_of_key(array, key)
    if is_mask_of_all(array, key):
        return _chosen(key[0].array, value, array)
    array.require_axes()
    part, key = part_for_points(array, key)
    if has_traced_part(key):
        refuse("assigning at a computed index", "use np.where")
    if part is None and all(part is Ellipsis or is_whole(part) for part in key):
        return _same_selection(fitted(value, array), array)
    if _is_one_more_exception(array, key, value):
        (length,) = array.shape
        is_there = op.equal(index_of(-1), range(length)[key[0]])
        return array.with_flat([where(is_there, value.flat()[0], array.flat()[0])])
    array = expanded(array)
    target = plain_item(array, key)
    if isinstance(part, Mask) and mask_of_points(part):
        value = _chosen(part.array, value, target)
    elif (turn := turn_of(part)) is not None and target.axis is not None and value.axis is None:
        per_point = plain_item(fitted(value, for_one_point(target)), (..., None, *[ALL] * (-target.axis - 1)))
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
