"""Linear functions act on the slopes as they do on the value."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial
from itertools import islice

import numpy as np

from .dual import Dual, Function, Value, aligned, as_constant, gathered, join, split, value_of, varies
from .rules import RULES, RULES_FOR_CONSTANTS, qualified, rule_for, varies_within
from .sparse_slopes import SHORTEST_SPARSE, SparseSlopes

Arguments = dict[int | str, Value]  # by position or keyword

_ADDING_CONSTANTS = frozenset({"initial", "where", "prepend", "append"})  # options that must not act on slopes


def _arguments(args: Sequence[Value], kwargs: dict[str, Value]) -> Arguments:
    arguments: Arguments = dict(enumerate(args))
    arguments.update(kwargs.items())
    return arguments


def _call(function: Function, arguments: Arguments) -> Value:
    args = [value for key, value in arguments.items() if isinstance(key, int)]
    return function(*args, **{key: value for key, value in arguments.items() if isinstance(key, str)})


def _duals_in(argument: Value) -> list[Dual]:
    if type(argument) in (list, tuple):
        return [dual for item in argument for dual in _duals_in(item)]
    return [argument] if type(argument) is Dual else []


def _replaced(argument: Value, pick: Function) -> Value:
    if type(argument) in (list, tuple):
        return type(argument)([_replaced(item, pick) for item in argument])
    return pick(argument) if type(argument) is Dual else argument


def _slopes_through(function: Function, plain: Arguments, varying: Arguments, result: Value, is_affine: bool) -> Value:
    """`function` of each direction's slopes of the varying arguments, with the other arguments at their values."""

    def at(pick: Function) -> Value:
        return np.asarray(_call(function, plain | {key: _replaced(value, pick) for key, value in varying.items()}))

    duals = _duals_in(list(varying.values()))
    slopes = np.zeros((len(duals[0].slopes), *np.shape(result)), dtype=np.result_type(result, float))
    # Constants that the function adds, such as the plain parts of a concatenation, are no slopes.
    offset = at(lambda dual: np.zeros_like(dual.value)) if is_affine else 0
    is_moving = np.any([dual.slopes.reshape(len(slopes), -1).any(axis=1) for dual in duals], axis=0)
    for direction in np.flatnonzero(is_moving).tolist():
        image = at(lambda dual: dual.slopes[direction])  # noqa: B023
        slopes[direction] = np.where(np.isfinite(offset), image - offset, 0) if is_affine else image
    return slopes


def _linear(keys: Iterable[int | str] | None, is_product: bool, function: Function, *args: Value, **kw: Value) -> Value:
    """For a function that is linear in these arguments (None: in all): in each alone if it is a product of them, and
    else in all together."""
    arguments = _arguments(args, kw)
    varying = {key: value for key, value in arguments.items() if _duals_in(value)}
    if keys is not None and not set(varying) <= set(keys):
        return NotImplemented
    plain = {key: _replaced(value, value_of) for key, value in arguments.items()}
    result = _call(function, plain)
    if isinstance(result, tuple | list):
        return tuple(
            _linear(keys, is_product, lambda *a, _part=part, **k: function(*a, **k)[_part], *args, **kw)
            for part in range(len(result))
        )
    if np.result_type(result).kind not in "fc":
        return result
    groups = [{key: value} for key, value in varying.items()] if is_product else [varying]
    slopes = sum(_slopes_through(function, plain, group, result, not is_product) for group in groups)
    return Dual(np.array(result)[()], slopes)


def linear_in(*keys: int | str) -> Function:
    """The rule of a function that is linear in these arguments together, but for constants that it adds."""
    return partial(_linear, keys or None, False)


def product_of(*keys: int | str) -> Function:
    """The rule of a function that is linear in each of these arguments."""
    return partial(_linear, keys or None, True)


def stacked(array: Dual) -> tuple[list[int], Value]:
    """The directions along which it may move; and its value with the slopes along those, as one array."""
    slopes = array.held_slopes()
    if type(slopes) is not SparseSlopes:
        return list(range(len(slopes))), np.concatenate([array.value[None], slopes])
    directions = sorted(slopes.rows)
    stack = np.empty((1 + len(directions), *array.shape), dtype=array.dtype)
    stack[0] = array.value
    for place, direction in enumerate(directions, 1):
        stack[place] = slopes.rows[direction]
    return directions, stack


def along_axis(position: int, default: int | None) -> Function:
    """The same along one axis, which is the argument at this position. The value and all slopes go in one call."""

    def rule(function: Function, *args: Value, **kwargs: Value) -> Value:
        array: Value = gathered(args[0]) if args else None
        axis = kwargs.get("axis", args[position] if len(args) > position else default)
        if axis is None and varies(array) and array.ndim == 1:
            axis = 0
        adds_constant = len(args) > position + 1 or not _ADDING_CONSTANTS.isdisjoint(kwargs)
        is_simple = varies(array) and isinstance(axis, int) and array.ndim and not adds_constant
        if not is_simple or Dual in map(type, [*args[1:], *kwargs.values()]):
            return linear_in()(function, *args, **kwargs)
        directions, stack = stacked(array)
        if len(args) > position:
            images = function(stack, *args[1:position], axis % array.ndim + 1, **kwargs)
        else:
            images = function(stack, *args[1:], **{**kwargs, "axis": axis % array.ndim + 1})
        if len(directions) == len(array.held_slopes()):
            return Dual(images[0], images[1:])
        slopes = SparseSlopes(len(array.held_slopes()), dict(zip(directions, images[1:], strict=True)))
        return Dual(images[0], slopes if images[0].size >= SHORTEST_SPARSE else slopes.dense(images[0]))

    return rule


_REARRANGING = """
    append array_split block broadcast_arrays broadcast_to column_stack delete diag diagflat diagonal
    dsplit dstack expand_dims flip fliplr flipud hsplit hstack matrix_transpose meshgrid moveaxis repeat resize
    rollaxis rot90 split squeeze stack swapaxes take take_along_axis tile trace tril triu unstack vsplit vstack
    atleast_2d atleast_3d ediff1d linspace polyder polyint polyadd polysub
"""
RULES.update(dict.fromkeys(qualified("numpy", _REARRANGING), linear_in()))
RULES.update(dict.fromkeys(qualified("scipy.linalg", "block_diag circulant hankel toeplitz"), linear_in()))
RULES.update(dict.fromkeys(qualified("numpy", "select choose compress extract"), linear_in(1, 2, "default")))
RULES.update(dict.fromkeys(qualified("numpy", "insert"), linear_in(0, 2, "values")))
RULES.update(dict.fromkeys(qualified("numpy", "bincount"), linear_in(1, "weights")))
RULES.update(dict.fromkeys(["numpy.gradient", "numpy.add.reduceat"], linear_in(0)))
RULES["numpy.lib.stride_tricks.sliding_window_view"] = linear_in(0)
RULES.update(dict.fromkeys(qualified("numpy", "sum mean cumsum"), along_axis(1, None)))
RULES["numpy.roll"] = along_axis(2, None)
RULES["numpy.diff"] = along_axis(2, -1)
RULES.update(dict.fromkeys(qualified("numpy", "outer inner kron tensordot einsum cross vdot polymul"), product_of()))
RULES.update(dict.fromkeys(qualified("numpy", "vecdot matvec vecmat"), product_of()))
RULES["numpy.linalg.multi_dot"] = lambda _, arrays: product_of()(lambda *each: np.linalg.multi_dot(each), *arrays)


@rule_for("numpy.concatenate")
def _concatenate(function: Function, arrays: Value, axis: int | None = 0, **options: Value) -> Value:
    if axis is None or options:
        return linear_in()(function, arrays, axis, **options)
    parts = [split(array) for array in arrays]
    value = function([part for part, _ in parts], axis)
    directions = max(len(slopes) for _, slopes in parts if slopes is not None)
    slopes = [np.zeros((directions, *np.shape(part))) if own is None else own for part, own in parts]
    return Dual(value, function(slopes, axis % value.ndim + 1, dtype=value.dtype))


@rule_for("numpy.histogram")
def _histogram(function: Function, *args: Value, **options: Value) -> Value:
    return NotImplemented if options.get("density") else linear_in("weights")(function, *args, **options)


@rule_for("numpy.pad")
def _pad(function: Function, array: Value, pad_width: Value, mode: Value = "constant", **options: Value) -> Value:
    if mode in ("maximum", "minimum", "median") or callable(mode):
        return NotImplemented
    return linear_in()(function, array, pad_width, mode, **options)


@rule_for("numpy.matmul", "numpy.dot")
def _matmul(function: Function, left: Value, right: Value) -> Value:
    a, of_a = split(left)
    b, of_b = split(right)
    if not (np.ndim(a) and np.ndim(b)) or (function is np.dot and max(a.ndim, b.ndim) > 2):
        return product_of()(function, left, right)
    value = function(a, b)
    if a.ndim <= 2 and b.ndim == 1:
        terms = [slopes @ other for slopes, other in ((of_a, b), (of_b, a.T)) if slopes is not None]
        return Dual(value, sum(terms[1:], terms[0]))
    # As stacks of matrices, with the directions as one more axis of the stack.
    ndim = max(a.ndim, b.ndim, 2)
    as_left = (..., None, slice(None)) if a.ndim == 1 else ...
    as_right = (..., None) if b.ndim == 1 else ...
    slopes = 0 if of_a is None else aligned(of_a[as_left], ndim) @ b[as_right]
    if of_b is not None:
        slopes = slopes + a[as_left] @ aligned(of_b[as_right], ndim)
    return Dual(value, np.reshape(slopes, (np.shape(slopes)[0], *value.shape)))


@rule_for("numpy.where")
def _where(_: Function, condition: Value, *choices: Value) -> Value:
    mask = value_of(condition)
    parts = [split(choice) for choice in choices]
    value = np.where(mask, *(part for part, _ in parts))
    if all(slopes is None for _, slopes in parts):
        return value
    slopes = np.where(mask, *(0 if slopes is None else aligned(slopes, value.ndim) for _, slopes in parts))
    return Dual(value[()], np.broadcast_to(slopes, (len(slopes), *value.shape)).astype(value.dtype))


def _by_method(name: str) -> Function:
    def rule(_: Function, array: Value, *args: Value, **kwargs: Value) -> Value:
        array = gathered(array)
        if type(array) is not Dual:
            return NotImplemented
        attribute = getattr(array, name)
        shape = [kwargs.pop(key) for key in ("shape", "newshape", "axes") if key in kwargs]
        return attribute(*args, *shape, **kwargs) if callable(attribute) else attribute

    return rule


for _name in ("reshape", "transpose", "ravel", "copy", "real", "imag", "astype"):
    RULES_FOR_CONSTANTS[f"numpy.{_name}"] = _by_method(_name)


@rule_for(*qualified("numpy", "squeeze expand_dims atleast_2d moveaxis swapaxes flip"), table=RULES_FOR_CONSTANTS)
def _view(function: Function, array: Value = None, *args: Value, **kwargs: Value) -> Value:
    """As in NumPy, a write through the result reaches the array."""
    if type(array) is not Dual or (function is np.atleast_2d and args):
        return NotImplemented
    if function is np.flip:
        steps = np.sign(function(np.empty((2,) * array.ndim), *args, **kwargs).strides)
        return array[tuple(slice(None, None, step) for step in steps)]
    if function in (np.moveaxis, np.swapaxes):
        numbered = np.empty(range(array.ndim))  # the length of each axis is its number
        return array.transpose(function(numbered, *args, **kwargs).shape)
    return array.reshape(function(array.value, *args, **kwargs).shape)


@rule_for(
    *qualified("numpy", "array asarray asanyarray ascontiguousarray asarray_chkfinite"), table=RULES_FOR_CONSTANTS
)
def _array(function: Function, source: Value, dtype: Value = None, *, ndmin: int = 0, **options: Value) -> Value:
    if type(source) is not Dual and not varies_within(source):
        return NotImplemented
    array = gathered(source)
    if dtype is not None and np.dtype(dtype) != array.dtype:
        array = array.astype(dtype)
    elif options.get("copy", function is np.array):
        array = array.copy()
    return array.reshape((1,) * (ndmin - array.ndim) + array.shape) if ndmin > array.ndim else array


@rule_for("numpy.fromiter", table=RULES_FOR_CONSTANTS)
def _from_iterator(_: Function, iter: Iterable[Value], dtype: Value, count: int = -1) -> Value:
    items = list(islice(iter, None if count < 0 else count))
    return gathered(items).astype(dtype) if varies_within(items) else as_constant(np.fromiter(items, dtype, count))


@rule_for("numpy.atleast_1d", table=RULES_FOR_CONSTANTS)
def _atleast_1d(_: Function, *sources: Value) -> Value:
    return _array(np.asarray, sources[0], ndmin=1) if len(sources) == 1 else NotImplemented


@rule_for("numpy.full", "numpy.full_like")
def _full(function: Function, like: Value, fill_value: Value, *args: Value, **kwargs: Value) -> Value:
    like = value_of(like) if function is np.full_like else like
    filled = as_constant(function(like, value_of(fill_value), *args, **kwargs))
    if type(filled) is not Dual:
        return fill_value if filled.dtype.kind in "fc" else filled
    filled[...] = fill_value
    return filled


def _write(function: Function, target: Value, *args: Value, **options: Value) -> Value:
    """For a function that writes its last argument into its first, or adds it."""
    if type(target) is not Dual:
        return NotImplemented
    *places, source = args
    value, slopes = split(source)
    function(target.value, *places, value, **options)
    if slopes is None and target.slopes is None:
        return None
    directions = len(target.slopes if slopes is None else slopes)
    for direction, row in enumerate(target.writable_slopes(directions)):
        function(row, *places, 0 if slopes is None else slopes[direction], **options)
    return None


RULES_FOR_CONSTANTS.update(dict.fromkeys(qualified("numpy", "copyto fill_diagonal place put putmask"), _write))
RULES["numpy.add.at"] = _write


@rule_for(
    *qualified("numpy", "shape ndim size iscomplexobj isrealobj iscomplex isreal isscalar iterable result_type"),
    *qualified("numpy", "zeros_like ones_like empty_like round around fix all any allclose isclose array_equal"),
    *qualified("numpy", "argmax argmin nanargmax nanargmin argsort argwhere nonzero flatnonzero count_nonzero"),
    *qualified("numpy", "searchsorted digitize isposinf isneginf"),
)
def _without_slopes(function: Function, *args: Value, **kwargs: Value) -> Value:
    """For results that are constant between jumps."""
    return _call(function, {key: _replaced(value, value_of) for key, value in _arguments(args, kwargs).items()})


def stop_gradient(operand: Value) -> Value:
    value = value_of(operand)
    return join(np.copy(value)[()], None)
