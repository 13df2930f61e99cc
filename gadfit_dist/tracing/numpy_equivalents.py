"""What stands in for those of NumPy's functions that do not ask their arguments (see `rebinding`).

While tracing, a new array such as `np.zeros(n)` is a tracer, so that traced values can be stored in it.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from . import dtypes
from .array_functions import filled, unset
from .branches import outermost_scope, refuse
from .broadcasting import broadcast
from .dispatch import Rule, call_rule
from .grids import positions
from .joining import tile
from .node_arrays import NodeArray, Plain, count_nodes, expanded
from .rebinding import FOR_TRACERS, Rebind
from .shapes import Shape, as_array, is_count, zeros_with_shape
from .tracer import Tracer, as_tracer, from_parts, holds_tracer, stack

_LARGEST_TRACED_MATRIX = 1024  # elements; a larger one is no matrix to fill in by hand, and is cheaper as a table


def _can_be_traced(dtype: DTypeLike | None) -> bool:
    """Whether a new array of this dtype should be a tracer."""
    return outermost_scope() is not None and (dtype is None or dtypes.traced(dtype) is not None)


def _traced_if_wanted(array: object) -> object:
    """A plain array that the function names or makes: as a tracer, if an earlier attempt has asked for that."""
    scope = outermost_scope()
    is_wanted = scope is not None and scope.traces_constants
    if is_wanted and type(array) is np.ndarray and array.ndim and dtypes.traced(array.dtype) is not None:
        return as_tracer(array)
    return array


FOR_TRACERS.add_for_instances("numpy", "ndarray", lambda array, rebind: _traced_if_wanted(array))


def _conversion(original: Callable[..., object], copies: bool) -> Callable[..., object]:
    def convert(a: object, dtype: DTypeLike | None = None, *args: object, ndmin: int = 0, **options: object) -> object:
        if not holds_tracer(a):
            return _traced_if_wanted(original(a, dtype, *args, **options, **({"ndmin": ndmin} if ndmin else {})))
        tracer = as_array(a)
        if dtype is None or np.dtype(dtype) == object:
            dtype = tracer.dtype
        tracer = tracer.astype(dtype, copy=bool(options.get("copy", copies)))
        missing = ndmin - tracer.ndim
        return tracer[(None,) * missing] if missing > 0 else tracer

    return convert


def _new_array(original: Callable[..., object], value: Callable[[DTypeLike], float]) -> Callable[..., object]:
    def create(shape: Shape, dtype: DTypeLike | None = None, *args: object, **options: object) -> object:
        if args or options or not _can_be_traced(dtype):
            return original(shape, dtype, *args, **options)
        return filled(zeros_with_shape(shape), value(np.dtype(dtype)), np.dtype(dtype))

    return create


def _like(original: Callable[..., object]) -> Callable[..., object]:
    def create(a: object, *args: object, **options: object) -> object:
        if isinstance(a, np.ndarray) and a.dtype != object and _can_be_traced(a.dtype):
            scope = outermost_scope()
            is_input = scope is not None and scope.array_inputs is not None
            a = as_tracer(a) if is_input else filled(zeros_with_shape(a.shape), 0, a.dtype)
        return original(as_tracer(a) if holds_tracer(a) else a, *args, **options)

    return create


def _as_new_tracer(original: Callable[..., Plain]) -> Callable[..., object]:
    def create(*args: object, **options: object) -> object:
        array = original(*args, **options)
        return (
            as_tracer(array, as_table=True)
            if _can_be_traced(array.dtype) and array.size <= _LARGEST_TRACED_MATRIX
            else array
        )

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


def _stands_in_for(name: str) -> Callable[[Rule], Rule]:
    """Register a rule that returns None where NumPy's own function will do."""

    def register(rule: Rule) -> Rule:
        def either(*args: object, **kwargs: object) -> object:
            result = rule(*args, **kwargs) if outermost_scope() else None
            return _traced_if_wanted(getattr(np, name)(*args, **kwargs) if result is None else result)

        FOR_TRACERS.add("numpy", name, either)
        return rule

    return register


@_stands_in_for("full")
def _full(shape: Shape, fill_value: object, dtype: DTypeLike | None = None, **layout: object) -> Tracer | None:
    if not _can_be_traced(dtype) or isinstance(fill_value, str | None):
        return None
    value = as_tracer(fill_value)
    return filled(zeros_with_shape(shape), value, value.dtype if dtype is None else dtype)


def plain_bounds(bounds: Sequence[object]) -> list[Any]:
    """Those of `range` or `np.arange`."""
    values = [bound.known() if isinstance(bound, Tracer) else bound for bound in bounds]
    if any(value is None and bound is not None for value, bound in zip(values, bounds, strict=True)):
        refuse("the length of an array or a loop depends on x or a parameter", "use a fixed length")
    return values


def count_of_points(bounds: Sequence[object]) -> Tracer | None:
    """The upper bound, if the bounds are `len(x)` or `0, len(x)`."""
    starts_at_zero = len(bounds) == 1 or (len(bounds) == 2 and type(bounds[0]) is int and bounds[0] == 0)
    return as_tracer(bounds[-1]) if starts_at_zero and is_count(bounds[-1]) else None


@_stands_in_for("arange")
def _arange(*bounds: object, dtype: DTypeLike | None = None, **options: object) -> object:
    if (count := count_of_points(bounds)) is not None:
        return positions(count).astype(int if dtype is None else dtype)
    return np.arange(*plain_bounds(bounds), dtype=dtype) if holds_tracer(bounds) and not options else None


@_stands_in_for("linspace")
def _linspace(start: object, stop: object, num: object = 50, *args: object, **options: object) -> object:
    return call_rule("np.linspace", np.linspace, (start, stop, num, *args), options) if is_count(num) else None


@_stands_in_for("tile")
def _tile(A: object, reps: Shape) -> Tracer | None:
    return tile(A, reps) if holds_tracer([reps]) else None


@FOR_TRACERS.replaces("numpy", "fromiter")
def _from_iterator(iter: Iterable[object], dtype: DTypeLike, count: int | Tracer = -1) -> object:
    limit = count if isinstance(count, int) and count >= 0 else None
    items = list(itertools.islice(iter, limit))
    if holds_tracer(items) or isinstance(count, Tracer):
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
        given: dict[int | str, object] = dict([*enumerate(args), *kwargs.items()])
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
def _vectorize(pyfunc: Rule | None = None, *args: Any, **options: Any) -> object:
    if pyfunc is None:  # as a decorator with options
        return functools.partial(_vectorize, **options)
    return _vectorized(np.vectorize(pyfunc, *args, **options), FOR_TRACERS.rebind)


FOR_TRACERS.add("numpy", "frompyfunc", lambda func, nin, nout: _vectorize(func))
