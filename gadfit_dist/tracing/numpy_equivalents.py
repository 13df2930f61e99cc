"""What stands in for those of NumPy's functions that do not ask their arguments (see `rebinding`).

While tracing, a new array such as `np.zeros(n)` is a tracer, so that traced values can be stored in it.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from . import dtypes
from .array_functions import filled, unset
from .branches import outermost_scope, refuse
from .broadcasting import broadcast
from .grids import linspace, positions
from .node_arrays import NodeArray, count_nodes, expanded
from .rebinding import FOR_TRACERS, Rebind
from .shapes import as_array, is_count, zeros_with_shape
from .tracer import Tracer, as_tracer, from_parts, holds_tracer, stack


def _can_be_traced(dtype: DTypeLike | None) -> bool:
    """Whether a new array of this dtype should be a tracer."""
    return outermost_scope() is not None and (dtype is None or dtypes.traced(dtype) is not None)


def _conversion(original: Callable[..., object], copies: bool) -> Callable[..., object]:
    def convert(a: object, dtype: DTypeLike | None = None, *args: object, **options: Any) -> object:
        if not holds_tracer(a):
            return original(a, dtype, *args, **options)
        tracer = as_array(a)
        is_kept = dtype is None or np.dtype(dtype) == object
        tracer = tracer.astype(tracer.dtype if is_kept else dtype, copy=bool(options.get("copy", copies)))
        missing = options.get("ndmin", 0) - tracer.ndim
        return tracer[(None,) * missing] if missing > 0 else tracer

    return convert


def _new_array(original: Callable[..., object], value: Callable[[DTypeLike], float]) -> Callable[..., object]:
    def create(shape: object, dtype: DTypeLike | None = None, *args: object, **options: object) -> object:
        if args or options or not _can_be_traced(dtype):
            return original(shape, dtype, *args, **options)
        return filled(zeros_with_shape(shape), value(np.dtype(dtype)), np.dtype(dtype))

    return create


def _like(original: Callable[..., Any]) -> Callable[..., object]:
    def create(a: object, *args: object, **options: object) -> object:
        if isinstance(a, np.ndarray) and a.dtype != object and _can_be_traced(a.dtype):
            scope = outermost_scope()
            is_input = scope is not None and scope.array_inputs is not None
            a = as_tracer(a) if is_input else filled(zeros_with_shape(a.shape), 0, a.dtype)
        return original(as_tracer(a) if holds_tracer(a) else a, *args, **options)

    return create


def _as_new_tracer(original: Callable[..., Any]) -> Callable[..., object]:
    def create(*args: object, **options: object) -> object:
        array = original(*args, **options)
        return as_tracer(array, as_table=True) if _can_be_traced(array.dtype) and array.size <= 1024 else array

    return create


for _name in ("asarray", "asanyarray", "ascontiguousarray", "asarray_chkfinite"):
    FOR_TRACERS.add("numpy", _name, _conversion(getattr(np, _name), copies=False))
FOR_TRACERS.add("numpy", "array", _conversion(np.array, copies=True))
FOR_TRACERS.add("numpy", "zeros", _new_array(np.zeros, lambda dtype: 0))
FOR_TRACERS.add("numpy", "ones", _new_array(np.ones, lambda dtype: 1))
FOR_TRACERS.add("numpy", "empty", _new_array(np.empty, unset))
for _name in ("zeros_like", "ones_like", "empty_like", "full_like"):
    FOR_TRACERS.add("numpy", _name, _like(getattr(np, _name)))
for _name in ("eye", "identity"):
    FOR_TRACERS.add("numpy", _name, _as_new_tracer(getattr(np, _name)))


@FOR_TRACERS.replaces("numpy", "full")
def _full(shape: Any, fill_value: Any, dtype: DTypeLike | None = None) -> object:
    if not _can_be_traced(dtype):
        return np.full(shape, fill_value, dtype)
    value = as_tracer(fill_value)
    return filled(zeros_with_shape(shape), value, value.dtype if dtype is None else dtype)


@FOR_TRACERS.replaces("numpy", "arange")
def _arange(*args: Any, **options: Any) -> object:
    bounds = args[1:] if len(args) == 2 and type(args[0]) is int and args[0] == 0 else args
    if len(bounds) == 1 and is_count(bounds[0]):
        return positions(bounds[0]).astype(options.get("dtype") or int)
    return np.arange(*(as_plain_number(arg) for arg in args), **options)


def as_plain_number(value: object) -> object:
    if not isinstance(value, Tracer):
        return value
    known = value.known()
    return refuse("the length of an array or a loop depends on x or a parameter") if known is None else known[()]


@FOR_TRACERS.replaces("numpy", "linspace")
def _linspace(start: Any, stop: Any, num: Any = 50, *args: Any, **options: Any) -> object:
    return (linspace if is_count(num) else np.linspace)(start, stop, num, *args, **options)  # type: ignore[operator]


@FOR_TRACERS.replaces("numpy", "fromiter")
def _from_iterator(iter: Iterable[object], dtype: DTypeLike, count: Any = -1) -> object:
    items = list(iter)
    if holds_tracer(items) or is_count(count):
        return as_array(items).astype(dtype)
    return np.fromiter(items, dtype, count)


@FOR_TRACERS.replaces("numpy", "isscalar")
def _is_scalar(element: object) -> bool:
    return element.ndim == 0 if isinstance(element, Tracer) else np.isscalar(element)


@FOR_TRACERS.replaces("numpy", "iterable")
def _is_iterable(y: object) -> bool:
    return y.ndim > 0 if isinstance(y, Tracer) else np.iterable(y)


def _with_lists_as_arrays(function: Callable[..., object]) -> Callable[..., object]:
    """NumPy does not look for tracers inside a list: `np.sum([a * x, b * x], axis=0)`."""

    def call(*args: object, **kwargs: object) -> object:
        arrays = [as_array(arg) if isinstance(arg, list | tuple) and holds_tracer(arg) else arg for arg in args]
        return function(*arrays, **kwargs)

    return call


for _name in ("sum", "prod", "mean", "average", "max", "amax", "min", "amin", "any", "all", "dot", "transpose"):
    FOR_TRACERS.add("numpy", _name, _with_lists_as_arrays(getattr(np, _name)))
for _name in ("polyval", "interp", "einsum", "outer", "inner", "cumsum", "real", "imag", "trapezoid", "diag"):
    FOR_TRACERS.add("numpy", _name, _with_lists_as_arrays(getattr(np, _name)))
for _name in ("norm", "solve", "inv", "det", "matrix_power"):
    FOR_TRACERS.add("numpy.linalg", _name, _with_lists_as_arrays(getattr(np.linalg, _name)))


def _each_element(function: Callable[..., object], operands: list[Tracer]) -> object:
    """The function is called for each cell, as for numbers. So all points share one call."""
    like = expanded(broadcast([operand.array for operand in operands])[0])
    by_operand = [[expanded(broadcast([part, like])[0]).flat() for part in operand.parts] for operand in operands]
    results = []
    for cell in range(like.cells.size):
        count_nodes(len(operands))
        numbers = [
            from_parts([NodeArray(nodes[cell]) for nodes in parts], operand.dtype)
            for operand, parts in zip(operands, by_operand, strict=True)
        ]
        results.append(function(*(number if (known := number.known()) is None else known[()] for number in numbers)))

    def gathered(values: Iterable[object]) -> Tracer:
        tracers = stack([as_tracer(value) for value in values])
        if tracers.ndim != 1:
            refuse("a function under np.vectorize returns an array")
        return tracers.map_parts(lambda part: like.with_flat(expanded(part).flat()))

    if isinstance(results[0], tuple):
        return tuple(gathered(column) for column in zip(*results, strict=True))
    return gathered(results)


def _vectorized(original: np.vectorize, rebind: Rebind) -> object:
    if original.signature is not None or not callable(original.pyfunc):
        return original
    function = rebind(original.pyfunc)

    def call(*args: object, **kwargs: object) -> object:
        if outermost_scope() is None:
            return original(*args, **kwargs)
        given: dict[Any, object] = {**dict(enumerate(args)), **kwargs}
        looped = [key for key in given if key not in original.excluded and not _is_opaque(given[key])]

        def on_numbers(*numbers: object) -> object:
            values = {**given, **dict(zip(looped, numbers, strict=True))}
            return function(*(values[place] for place in range(len(args))), **{name: values[name] for name in kwargs})

        return _each_element(on_numbers, [as_tracer(given[key]) for key in looped]) if looped else on_numbers()

    return call


def _is_opaque(value: object) -> bool:
    return value is None or isinstance(value, str | dict) or callable(value)


FOR_TRACERS.add_for_instances("numpy", "vectorize", _vectorized)


@FOR_TRACERS.replaces("numpy", "vectorize")
def _vectorize(pyfunc: Any = None, *args: Any, **options: Any) -> object:
    if pyfunc is None:  # as a decorator with options
        return functools.partial(_vectorize, **options)
    return _vectorized(np.vectorize(pyfunc, *args, **options), FOR_TRACERS.rebind)
