"""A dual: a number or an array, real or complex, with its derivatives along several directions.

`slopes[j]` has the shape of `value`. A constant array is a dual too, without slopes, so that varying values can be
written into it. No two duals share slopes unless one is a view of the other. A long array holds `SparseSlopes` until
`slopes` is first read.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np

from ..ad.graph import placeholder
from ..tracing.branches import Untraceable, outermost_scope
from ..tracing.tracer import Tracer, as_tracer, complex_from
from .run import current_run, place_of_caller
from .sparse_slopes import SparseSlopes

Value = Any  # whatever NumPy takes or gives: a number, an array, a dual, a list of them
Function = Callable[..., Value]


class Dispatch:
    """Where NumPy's calls on duals go. The modules that hold the rules fill it in."""

    by_ufunc: Mapping[np.ufunc, Function]
    ufunc_method: Function
    function: Callable[[Function, Sequence[Value], dict[str, Value]], Value]


def refuse(reason: str, remedy: str = "") -> NoReturn:
    raise Untraceable(reason, remedy, place_of_caller())


def _operator(ufunc: np.ufunc) -> Function:
    return lambda self, other: Dispatch.by_ufunc[ufunc](self, other)


def _reflected(ufunc: np.ufunc) -> Function:
    return lambda self, other: Dispatch.by_ufunc[ufunc](other, self)


def _unary(ufunc: np.ufunc) -> Function:
    return lambda self: Dispatch.by_ufunc[ufunc](self)


def _in_place(ufunc: np.ufunc) -> Function:
    def update(self: Dual, other: Value) -> Value:
        result = Dispatch.by_ufunc[ufunc](self, other)
        run = current_run()
        stands_for_number = not self.value.ndim or (run is not None and run.in_step is not None)
        if stands_for_number or not isinstance(result, Dual):
            return result
        self[...] = result
        return self

    return update


def _whole(rounding: Callable[..., Value]) -> Function:
    """Rounding to a whole number has no slope, so nothing is lost with the plain result."""
    return lambda self, *digits: rounding(self.value[()], *digits)


def _is_basic(key: tuple[Value, ...]) -> bool:
    return all(part is None or part is Ellipsis or isinstance(part, int | np.integer | slice) for part in key)


def _directions_last(slopes: Value) -> Value:
    """Arrays as indices may move their axes to the front, so the directions wait at the back."""
    return slopes.transpose(*range(1, slopes.ndim), 0)


def _slopes_at(slopes: Value, key: tuple[Value, ...]) -> Value:
    if _is_basic(key):
        return slopes[(slice(None), *key)]
    picked = _directions_last(slopes)[(*key, slice(None))]
    return np.ascontiguousarray(picked.transpose(-1, *range(picked.ndim - 1)))


class Dual:
    __slots__ = ("_base", "_slopes", "_view", "value")
    _view: Function  # from the slopes of the base to its own
    __array_priority__ = 500
    __pandas_priority__ = 5000  # above a DataFrame's, so that `column * dual` is left to us
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, value: Value, slopes: Value = None) -> None:
        self.value = value
        self._slopes = slopes
        self._base: Dual | None = None

    def held_slopes(self) -> Value:
        """Dense or sparse; None for a constant. A view of a constant gains them when its base is written to."""
        if self._slopes is None and self._base is not None and self._base.slopes is not None:
            self._slopes = self._view(self._base.slopes)
        return self._slopes

    @property
    def slopes(self) -> Value:
        if type(self.held_slopes()) is SparseSlopes:
            self._slopes = self._slopes.dense(self.value)
        return self._slopes

    def writable_slopes(self, directions: int) -> Value:
        if self.slopes is None and self._base is not None:
            self._base.writable_slopes(directions)
        elif self.slopes is None:
            self._slopes = np.zeros((directions, *self.shape), dtype=self.dtype)
        return self.slopes

    def _rearranged(self, value: Value, of_slopes: Function) -> Value:
        """The same elements in another order or selection: a view where NumPy gives one, and else a copy."""
        is_view = isinstance(value, np.ndarray) and np.may_share_memory(value, self.value)
        if self.slopes is not None:
            slopes = of_slopes(self._slopes)
            return Dual(value, slopes if is_view else slopes.copy())
        result = as_constant(value)
        if is_view and isinstance(result, Dual):
            result._base = self
            result._view = of_slopes
        return result

    def __getitem__(self, key: Value) -> Value:
        if type(key) is int and self.value.ndim == 1:  # the bulk of any loop
            slopes = self.slopes
            return self.value[key] if slopes is None else Dual(self.value[key], slopes[:, key].copy())
        if type(key) is slice and self.slopes is not None:
            return Dual(self.value[key], self._slopes[:, key])
        if isinstance(key, Tracer):
            return self.as_traced(as_table=True)[key]
        parts = key if isinstance(key, tuple) else (key,)
        return self._rearranged(self.value[key], lambda slopes: _slopes_at(slopes, parts))

    def __setitem__(self, key: Value, source: Value) -> None:
        value, slopes = split(source)
        self.value[key] = value
        if slopes is None and self.slopes is None:
            return
        parts = key if isinstance(key, tuple) else (key,)
        if type(key) is int and slopes is not None and slopes.ndim == self.value.ndim:  # the bulk of any loop
            self.writable_slopes(len(slopes))[:, key] = slopes
        elif slopes is None:
            _directions_last(self.slopes)[(*parts, slice(None))] = 0
        else:
            _directions_last(self.writable_slopes(len(slopes)))[(*parts, slice(None))] = _directions_last(slopes)

    def reshape(self, *shape: Value, order: str = "C") -> Value:
        value = self.value.reshape(*shape, order=order)
        return self._rearranged(value, lambda slopes: slopes.reshape(len(slopes), *value.shape, order=order))

    def transpose(self, *axes: Value) -> Value:
        value = self.value.transpose(*axes)
        given = axes[0] if len(axes) == 1 else axes
        order = np.arange(self.ndim)[::-1] if given is None or not np.size(given) else np.ravel(given) % self.ndim
        return self._rearranged(value, lambda slopes: slopes.transpose(0, *(order + 1)))

    def ravel(self, order: str = "C") -> Value:
        return self.reshape(-1, order=order)

    def flatten(self, order: str = "C") -> Value:
        return self.copy().ravel(order)

    def copy(self, order: str = "C") -> Dual:
        return Dual(self.value.copy(), None if self.held_slopes() is None else self._slopes.copy())

    def astype(self, dtype: Value, copy: bool = True) -> Value:
        value = self.value.astype(dtype)
        if value.dtype.kind == "O":
            return self.copy()
        if self.slopes is None or value.dtype.kind not in "fc":
            return as_constant(value)
        if value.dtype not in (np.float64, np.complex128):
            refuse(f"a value is converted to {value.dtype}", "stay in float64")
        return Dual(value, (self._slopes if value.dtype.kind == "c" else self._slopes.real).astype(dtype))

    def item(self, *index: Value) -> Value:
        return self.ravel()[index[0] if index else 0] if len(index) < 2 else self[index]

    def tolist(self) -> Value:
        return [part.tolist() for part in self] if self.ndim else self

    def fill(self, value: Value) -> None:
        self[...] = value

    def sort(self, axis: int = -1) -> None:
        self[...] = np.sort(self, axis)

    def __copy__(self) -> Dual:
        return self.copy()

    def __deepcopy__(self, memo: object) -> Dual:
        return self.copy()

    @property
    def T(self) -> Value:
        return self.transpose()

    @property
    def real(self) -> Value:
        return self._rearranged(self.value.real, np.real)

    @real.setter
    def real(self, source: Value) -> None:
        self.real[...] = source

    @property
    def imag(self) -> Value:
        return self._rearranged(self.value.imag, np.imag) if self.dtype.kind == "c" else as_constant(self.value.imag)

    @imag.setter
    def imag(self, source: Value) -> None:
        self.imag[...] = source

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape  # type: ignore[no-any-return]

    @property
    def ndim(self) -> int:
        return self.value.ndim  # type: ignore[no-any-return]

    @property
    def size(self) -> int:
        return self.value.size  # type: ignore[no-any-return]

    @property
    def dtype(self) -> np.dtype[np.generic]:
        return self.value.dtype  # type: ignore[no-any-return]

    def __getattr__(self, name: str) -> Value:
        """x.sum() is np.sum(x); and NumPy's loops over objects call np.exp(x) as x.exp()."""
        function = None if name.startswith("_") else getattr(np, name, None)
        if isinstance(function, np.ufunc) or (callable(function) and hasattr(np.ndarray, name)):
            return lambda *args, **kwargs: function(self, *args, **kwargs)
        if not name.startswith("_") and hasattr(self.value, name):
            refuse(f"an array's .{name} is used")
        raise AttributeError(f"an array has no attribute {name!r}")

    def __len__(self) -> int:
        return len(self.value)

    def __iter__(self) -> Iterator[Value]:
        return (self[index] for index in range(len(self)))

    def __divmod__(self, other: Value) -> tuple[Value, Value]:
        return self // other, self % other

    def __rdivmod__(self, other: Value) -> tuple[Value, Value]:
        return other // self, other % self

    def __bool__(self) -> bool:
        return bool(self != 0)

    def _plain(self) -> Value:
        if self.slopes is not None:
            refuse(
                "a value that depends on the parameters is handed to code that takes only plain numbers",
                "use the functions of NumPy and SciPy, or make that code a gd.operation",
            )
        return self.value

    def __float__(self) -> float:
        return float(self._plain())

    def __complex__(self) -> complex:
        return complex(self._plain())

    def __array__(self, dtype: Value = None, copy: bool | None = None) -> Value:
        """Of one that varies, an array of scalar duals, on which NumPy's own loops work."""
        if self.slopes is None or (dtype is not None and np.dtype(dtype).kind != "O"):
            return np.array(self._plain(), dtype=dtype, copy=copy or None)
        scalars = np.empty(self.shape, dtype=object)
        for index in np.ndindex(self.shape):
            scalars[index] = self[index]
        return scalars

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Value, **options: Value) -> Value:
        if method != "__call__" or options:
            return Dispatch.ufunc_method(ufunc, method, *inputs, **options)
        return Dispatch.by_ufunc[ufunc](*inputs)

    def __array_function__(self, function: Function, _: object, args: Sequence[Value], kwargs: Value) -> Value:
        return Dispatch.function(function, args, kwargs)

    def as_traced(self, as_table: bool = False) -> Tracer:
        """Inside an integrand or the like, which is traced: an input of its tape. See `engines.constructs`."""
        scope = outermost_scope()
        if scope is None or scope.array_inputs is None:
            refuse("a value was kept and used after its run had ended")
        if self.dtype.kind == "c":
            return complex_from(as_tracer(self.real, as_table), as_tracer(self.imag, as_table))
        if self.ndim and (as_table or not scope.is_input(self)):
            if self.slopes is None:
                return as_tracer(self.value, as_table=True)
            elements = [self[index].as_traced().nodes for index in np.ndindex(self.shape)]
            return Tracer(np.array(elements, dtype=object).reshape(self.shape))
        fresh = placeholder("array", len(scope.array_inputs))
        node, _ = scope.array_inputs.setdefault(id(self), (fresh, self))
        return Tracer(node, -1 if self.ndim else None)

    def __repr__(self) -> str:
        return repr(self.value)

    def __format__(self, spec: str) -> str:
        return format(self.value, spec)

    __int__ = _whole(int)
    __round__ = _whole(round)
    __floor__ = _whole(math.floor)
    __ceil__ = _whole(math.ceil)
    __trunc__ = _whole(int)

    __add__, __radd__, __iadd__ = _operator(np.add), _reflected(np.add), _in_place(np.add)
    __sub__, __rsub__, __isub__ = _operator(np.subtract), _reflected(np.subtract), _in_place(np.subtract)
    __mul__, __rmul__, __imul__ = _operator(np.multiply), _reflected(np.multiply), _in_place(np.multiply)
    __truediv__, __rtruediv__, __itruediv__ = _operator(np.divide), _reflected(np.divide), _in_place(np.divide)
    __pow__, __rpow__, __ipow__ = _operator(np.power), _reflected(np.power), _in_place(np.power)
    __mod__, __rmod__, __imod__ = _operator(np.remainder), _reflected(np.remainder), _in_place(np.remainder)
    __floordiv__, __rfloordiv__ = _operator(np.floor_divide), _reflected(np.floor_divide)
    __ifloordiv__ = _in_place(np.floor_divide)
    __matmul__, __rmatmul__ = _operator(np.matmul), _reflected(np.matmul)
    __lt__, __le__ = _operator(np.less), _operator(np.less_equal)
    __gt__, __ge__ = _operator(np.greater), _operator(np.greater_equal)
    __eq__, __ne__ = _operator(np.equal), _operator(np.not_equal)
    __neg__, __pos__, __abs__ = _unary(np.negative), _unary(np.positive), _unary(np.absolute)


def as_constant(value: Value) -> Value:
    """Arrays of doubles become duals without slopes, also in a tuple or list of results. All else stays as it is."""
    if type(value) is np.ndarray and value.ndim and value.dtype.char in "dD":
        return Dual(value)
    if type(value) in (tuple, list):
        return type(value)(map(as_constant, value))
    return value


def varies(value: Value) -> bool:
    return type(value) is Dual and value.held_slopes() is not None


def split(operand: Value) -> tuple[Value, Value]:
    """The value and the slopes (or None) of a number, an array, a dual, or any nesting of them."""
    if type(operand) is Dual:
        return operand.value, operand.slopes
    if isinstance(operand, np.ndarray) and operand.dtype.kind == "O":
        return split(operand.tolist())
    if not isinstance(operand, list | tuple):
        is_of_pandas = hasattr(type(operand), "to_numpy")
        return (operand.to_numpy() if is_of_pandas else operand), None
    parts = [split(item) for item in operand]
    value = np.array([part for part, _ in parts])
    directions = max((len(slopes) for _, slopes in parts if slopes is not None), default=0)
    if not directions:
        return value, None
    stacked = np.zeros((directions, *value.shape), dtype=value.dtype)
    for index, (_, slopes) in enumerate(parts):
        if slopes is not None:
            stacked[:, index] = slopes
    return value, stacked


def join(value: Value, slopes: Value) -> Value:
    return as_constant(value) if slopes is None else Dual(value, slopes)


def held(operand: Value) -> tuple[Value, Value]:
    """As `split`, but sparse slopes stay so."""
    return (operand.value, operand.held_slopes()) if type(operand) is Dual else split(operand)


def gathered(operand: Value) -> Value:
    """A nesting of duals as one."""
    return operand if type(operand) is Dual else join(*split(operand))


def value_of(operand: Value) -> Value:
    return held(operand)[0]


def aligned(slopes: Value, ndim: int) -> Value:
    """Slopes, ready to broadcast against those of a value with this many axes."""
    missing = ndim + 1 - slopes.ndim
    return slopes[(slice(None),) + (None,) * missing] if missing > 0 else slopes
