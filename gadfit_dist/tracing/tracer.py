"""The objects that a function is called with in place of numbers and arrays, to record what it does.

A tracer holds an array of nodes. The data's x stands for any number of points, so its axis of points has the
placeholder length 1, and whatever would mix points or ask how many there are is refused.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from fractions import Fraction
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from ..ad.graph import Node, constant, placeholder, where
from ..ad.operations import TRUTH_VALUED, lookup
from .branches import decide, outermost_scope, refuse
from .composites import formula_for, truth

_LARGEST_TABLE_PER_POINT = 2000
ARRAY_FUNCTIONS: dict[Any, Callable[..., Any]] = {}  # NumPy's function -> ours; filled by `array_functions`


def couples_points(what: str) -> NoReturn:
    refuse(
        f"{what} couples the points of a dataset",
        "compute each point from its own x alone; pass anything else as a further row of x or a fixed gd.Local",
    )


def _binary(ufunc: np.ufunc, reflected: bool = False) -> Callable[[Any, Any], Any]:
    if reflected:
        return lambda self, other: call_ufunc(ufunc, other, self)
    return lambda self, other: call_ufunc(ufunc, self, other)


def _method(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda self, *args, **kwargs: function(self, *args, **kwargs)


class Arithmetic:
    """Python's operators, as ufuncs."""

    __slots__ = ()
    __array_priority__ = 1000

    __add__, __radd__ = _binary(np.add), _binary(np.add, True)
    __sub__, __rsub__ = _binary(np.subtract), _binary(np.subtract, True)
    __mul__, __rmul__ = _binary(np.multiply), _binary(np.multiply, True)
    __truediv__, __rtruediv__ = _binary(np.divide), _binary(np.divide, True)
    __floordiv__, __rfloordiv__ = _binary(np.floor_divide), _binary(np.floor_divide, True)
    __mod__, __rmod__ = _binary(np.remainder), _binary(np.remainder, True)
    __pow__, __rpow__ = _binary(np.power), _binary(np.power, True)
    __and__, __rand__ = _binary(np.logical_and), _binary(np.logical_and, True)
    __or__, __ror__ = _binary(np.logical_or), _binary(np.logical_or, True)
    __xor__, __rxor__ = _binary(np.logical_xor), _binary(np.logical_xor, True)
    __lt__, __le__ = _binary(np.less), _binary(np.less_equal)
    __gt__, __ge__ = _binary(np.greater), _binary(np.greater_equal)
    __eq__, __ne__ = _binary(np.equal), _binary(np.not_equal)
    __neg__, __pos__, __abs__ = _method(np.negative), _method(np.positive), _method(np.absolute)
    __invert__, __matmul__ = _method(np.logical_not), _method(np.matmul)


class Tracer(Arithmetic):
    """`nodes` is one node or an array of them. `axis` is the axis of points, counted from the end, if there is one.

    One node with axis -1 is a value per point, the common case.
    """

    __slots__ = ("axis", "nodes")
    dtype = np.dtype(np.float64)

    def __init__(self, nodes: Any, axis: int | None = None) -> None:
        if isinstance(nodes, np.ndarray) and nodes.ndim == (0 if axis is None else 1):
            nodes = nodes.item()
        self.nodes, self.axis = nodes, axis

    def grid(self) -> Any:
        """The nodes as an array, with the axis of points."""
        if isinstance(self.nodes, Node):
            return np.array(self.nodes if self.axis is None else [self.nodes], dtype=object)
        return self.nodes

    @property
    def ndim(self) -> int:
        return int(self.grid().ndim)

    @property
    def shape(self) -> tuple[int, ...]:
        if self.axis is not None:
            refuse("the number of points is asked for", "use np.zeros_like(x) or np.ones_like(x), or plain numbers")
        return tuple(self.grid().shape)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def __len__(self) -> int:
        if self.ndim == 0:
            raise TypeError("len() of a single number")
        return len(self.grid()) if self.axis != -self.ndim else self.shape[0]

    def __iter__(self) -> Iterator[Tracer]:
        if self.axis == -self.ndim:
            couples_points("looping over x")
        return (self[index] for index in range(len(self)))

    def __getitem__(self, key: Any) -> Tracer:
        if isinstance(key, Tracer):
            return self._at_traced_index(key)
        grid = self.grid()
        if self.axis is None:
            return Tracer(grid[key])
        # Index a stand-in that has three points, to see where they go and whether they stay whole.
        marks = np.arange(3).reshape(-1, *[1] * (-1 - self.axis)) + np.zeros(grid.shape, dtype=int)
        parts = key if isinstance(key, tuple) else (key,)
        axes = [part for part in parts if part is not None and part is not Ellipsis]
        if len(axes) < grid.ndim:
            cut = next((i for i, part in enumerate(p for p in parts if p is not None) if part is Ellipsis), len(axes))
            axes[cut:cut] = [slice(None)] * (grid.ndim - len(axes))
        if not (isinstance(axes[self.axis], slice) and axes[self.axis] == slice(None)):
            couples_points("indexing x")
        moved, picked = marks[key], grid[key]
        return Tracer(picked, next(i for i in range(-moved.ndim, 0) if moved.shape[i] != picked.shape[i]))

    def _at_traced_index(self, key: Tracer) -> Tracer:
        if isinstance(key.nodes, Node) and key.nodes.op in TRUTH_VALUED:
            if self.axis == key.axis == -1 and isinstance(self.nodes, Node):
                return self.copy()  # x[mask]: all points are computed, and assigning through the mask selects
        elif self.axis is None and self.ndim == 1:
            count = len(self.nodes)

            def entry(index: Node) -> Node:
                index = where(formula(np.less)(index, 0), index + count, index)
                inside = formula(np.logical_and)(formula(np.less)(-1, index), formula(np.less)(index, count))
                return where(inside, lookup(index, *self.nodes), np.nan)

            return elementwise(entry, key)
        return refuse("this way of indexing by a computed value", "use np.where or np.interp")

    def __setitem__(self, key: Any, value: Any) -> None:
        value = as_tracer(value)
        if isinstance(key, Tracer) and isinstance(key.nodes, Node) and key.nodes.op in TRUTH_VALUED:
            self.become(elementwise(where, key, value, self))
        elif self.axis is None and value.axis is None and self.ndim:
            self.nodes[key] = value.nodes
        elif key is Ellipsis or (isinstance(key, slice) and key == slice(None)):
            self.become(elementwise(lambda new, _: new, value, self))
        else:
            couples_points("assigning to some points by position")

    def become(self, other: Tracer) -> Tracer:
        self.nodes, self.axis = other.nodes, other.axis
        return self

    def copy(self) -> Tracer:
        return Tracer(self.nodes if isinstance(self.nodes, Node) else self.nodes.copy(), self.axis)

    def astype(self, dtype: Any, copy: bool = True) -> Tracer:
        kind = np.dtype(dtype)
        if kind.kind == "b":
            return elementwise(truth, self)
        if kind.kind in "iu":
            return elementwise(formula(np.trunc), self)
        if kind != np.float64:
            refuse(f"a value is converted to {kind}", "stay in float64")
        # A truth value turned into a number adds as one.
        return elementwise(lambda node: where(node, 1, 0) if node.op in TRUTH_VALUED else node, self)

    def __bool__(self) -> bool:
        if not isinstance(self.nodes, Node):
            raise ValueError("the truth value of an array is ambiguous")
        return decide(truth(self.nodes))

    def __float__(self) -> float:
        refuse(
            "a traced value is turned into a plain number (by float, int, math or compiled code)",
            "use the functions of NumPy and scipy.special, and gd.integrate for integrals",
        )

    __int__ = __index__ = __complex__ = __float__
    __hash__ = None  # type: ignore[assignment]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        """An array of scalar tracers, on which NumPy's own loops work. The axis of points is left implicit."""
        if dtype is not None and np.dtype(dtype) != object:
            refuse("a traced value is turned into a plain array", "drop np.asarray(..., float): x is float64 already")
        if self.axis not in (None, -1):
            refuse("a traced array is turned into a plain array")
        nodes = self.grid() if self.axis is None else self.grid()[..., 0]
        scalars = np.empty(nodes.shape, dtype=object)
        for index in np.ndindex(nodes.shape):
            scalars[index] = Tracer(nodes[index], self.axis)
        return scalars

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = None, **options: Any) -> Any:
        if method == "__call__" and not options:
            result = ARRAY_FUNCTIONS[ufunc](*inputs) if ufunc in ARRAY_FUNCTIONS else call_ufunc(ufunc, *inputs)
        elif method in ARRAY_FUNCTIONS:
            result = ARRAY_FUNCTIONS[method](ufunc, *inputs, **options)
        elif method == "__call__" and list(options) == ["where"] and out is not None:
            result = elementwise(where, options["where"], call_ufunc(ufunc, *inputs), out[0])
        else:
            refuse(f"{ufunc.__name__}.{method} with options {sorted(options)}")
        if out is None:
            return result
        if not isinstance(out[0], Tracer):
            refuse("a traced value is stored in a plain array", "write y = y + ..., or start from np.zeros_like(x)")
        return out[0].become(result)

    def __array_function__(self, function: Any, types: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        return ARRAY_FUNCTIONS.get(function, ARRAY_FUNCTIONS["other"](function))(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        """x.sum() is np.sum(x); and NumPy's loops over objects call np.exp(x) as x.exp()."""
        function = None if name.startswith("_") else getattr(np, name, None)
        if not callable(function):
            raise AttributeError(f"a traced value has no attribute {name!r}")
        return function(self) if name in ("real", "imag") else lambda *args, **kwargs: function(self, *args, **kwargs)

    def reshape(self, *shape: Any) -> Any:
        return np.reshape(self, shape[0] if len(shape) == 1 else shape)

    @property
    def T(self) -> Tracer:
        return Tracer(self.grid().T, None if self.axis is None else -1 - (self.ndim + self.axis))

    def __repr__(self) -> str:
        return "<traced value>"

    def __format__(self, spec: str) -> str:
        return repr(self)

    def _update(self, result: Any) -> Any:
        """`+=` changes an array for all who hold it, but only rebinds a number."""
        return self.become(result) if self.ndim and type(result) is Tracer else result

    def __iadd__(self, other: Any) -> Any:
        return self._update(self + other)

    def __isub__(self, other: Any) -> Any:
        return self._update(self - other)

    def __imul__(self, other: Any) -> Any:
        return self._update(self * other)

    def __itruediv__(self, other: Any) -> Any:
        return self._update(self / other)

    def __rmatmul__(self, other: Any) -> Any:
        return np.matmul(as_tracer(other), self)


_constants = np.frompyfunc(constant, 1, 1)


def _exact_constant(number: Any) -> Node:
    """A number finer than a double, as a sum of doubles, which is rounded only when the tape is evaluated."""
    if not (isinstance(number, Real | Decimal) or hasattr(number, "_mpf_")):
        refuse(f"a value of type {type(number).__name__} meets a traced value", "use plain floats")
    if isinstance(number, Decimal | Fraction):
        return constant(number.as_integer_ratio()[0]) / number.as_integer_ratio()[1]
    parts = [float(number)]
    while np.isfinite(parts[-1]) and (rest := float(number := number - parts[-1])):
        parts.append(rest)
    return sum(map(constant, parts[-2::-1]), constant(parts[-1]))


def as_tracer(value: Any, as_table: bool = False) -> Tracer:
    """A tracer for a number, an array, or any nesting of these and tracers."""
    if type(value) is Tracer:
        return value
    if isinstance(value, float | int):
        return Tracer(constant(value))
    if isinstance(value, list | tuple) and not all(isinstance(item, float | int) for item in value):
        return _stack([as_tracer(item, as_table) for item in value])
    array = np.asarray(value)
    if array.dtype == object:
        if array.ndim == 0 and not isinstance(array.item(), Tracer):
            return Tracer(_exact_constant(array.item()))
        return as_tracer(array.tolist(), as_table)
    if array.dtype.kind not in "biuf":
        refuse(f"values of type {array.dtype} are not traced")
    scope = outermost_scope()
    if array.ndim and not as_table and scope and scope.array_inputs is not None and scope.is_input(value):
        fresh = placeholder("array", len(scope.array_inputs))
        return Tracer(scope.array_inputs.setdefault(id(value), (fresh, value))[0], -1)
    return Tracer(np.frompyfunc(_exact_constant, 1, 1)(array) if array.dtype.itemsize > 8 else _constants(array))


def _stack(items: Sequence[Tracer]) -> Tracer:
    axis = _common_axis(items)
    return Tracer(np.stack(np.broadcast_arrays(*(item.grid() for item in items))), axis)


def _common_axis(operands: Sequence[Tracer]) -> int | None:
    axes = {operand.axis for operand in operands} - {None}
    if len(axes) > 1:
        couples_points("combining x with itself along two axes")
    return axes.pop() if axes else None


def elementwise(function: Callable[..., Node], *values: Any) -> Tracer:
    """Apply a function of nodes with NumPy's broadcasting."""
    arrays = [value for value in values if isinstance(value, np.ndarray) and value.size > _LARGEST_TABLE_PER_POINT]
    scope = outermost_scope() if arrays else None
    if scope and scope.array_inputs is None and any(getattr(value, "axis", None) for value in values):
        couples_points("an array with a value for each point")
    operands = [as_tracer(value) for value in values]
    if all(type(operand.nodes) is Node for operand in operands):
        axis = -1 if any(operand.axis for operand in operands) else None
        return Tracer(function(*[operand.nodes for operand in operands]), axis)
    common = _common_axis(operands)
    grids = [operand.grid() for operand in operands]
    if common is not None and any(grid.ndim >= -common and grid.shape[common] != 1 for grid in grids):
        # No array of points broadcasts so. The function is written for one point at a time: x is a number.
        if common != -1:
            couples_points("an array with a value for each point")
        grids = [grid if operand.axis else grid[..., None] for grid, operand in zip(grids, operands, strict=True)]
    return Tracer(np.frompyfunc(function, len(grids), 1)(*grids), common)


def formula(ufunc: np.ufunc) -> Callable[..., Node]:
    return formula_for(ufunc) or refuse(
        f"{ufunc.__name__} has no derivative rule", "write it in terms of other functions, or as a gd.integrate"
    )


def is_complex(value: Any) -> bool:
    return isinstance(value, complex) or getattr(getattr(value, "dtype", None), "kind", "") == "c"


def holds_tracer(values: Any) -> bool:
    if isinstance(values, list | tuple) or (isinstance(values, np.ndarray) and values.dtype == object):
        return any(map(holds_tracer, values.flat if isinstance(values, np.ndarray) else values))
    return isinstance(values, Arithmetic)


def call_ufunc(ufunc: np.ufunc, *values: Any) -> Any:
    nodes, axis = [], None
    for value in values:
        if type(value) is Tracer:
            if type(value.nodes) is Node:
                nodes.append(value.nodes)
                axis = axis or value.axis
        elif type(value) in (float, int):
            nodes.append(constant(value))
        elif is_complex(value):
            return ARRAY_FUNCTIONS["complex"](ufunc, *values)
    if len(nodes) == len(values):  # no arrays: the bulk of every trace
        return Tracer(formula(ufunc)(*nodes), axis)
    return elementwise(formula(ufunc), *values)
