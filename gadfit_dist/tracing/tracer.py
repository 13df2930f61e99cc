"""The object that a function is called with in place of numbers and arrays, to record what it does.

It behaves as NumPy's array does, with its dtype, its views and its signs of zero, or else refuses.
"""

from __future__ import annotations

import functools
import math
import operator
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..ad.graph import ZERO, Node, constant, where
from . import dtypes, indexing, points
from .assignment import assigned
from .branches import NeedsTracedConstants, couples_points, decide, refuse
from .broadcasting import broadcast, map_nodes, stacked
from .composites import truth
from .dispatch import (
    BLIND_TO_COMPLEX,
    COMPLEX_RULES,
    FUNCTION_RULES,
    Rule,
    call_rule,
    map_nested,
    name_of,
    refuse_for_points,
    refuse_to_store,
)
from .dtypes import BOOL, COMPLEX, FLOAT, INTEGER, DType
from .node_arrays import Cells, NodeArray, Plain, expanded
from .operators import Arithmetic
from .plain_values import Convertible, exact_constant, nodes_for
from .rebinding import is_in_copy
from .views import Storage

_PYTHON_NUMBERS: dict[type, DType] = {float: FLOAT, np.float64: FLOAT, int: INTEGER, bool: BOOL}


class Tracer(Arithmetic, Convertible):
    """A traced number or array. `Tracer(node)` is a float, and `Tracer(node, -1)` a float for each point."""

    __slots__ = ()

    def __init__(self, nodes: Node | Cells, axis: int | None = None) -> None:
        Storage.__init__(self, (NodeArray(nodes, axis),))
        self.dtype = FLOAT

    @property
    def array(self) -> NodeArray:
        """The real part. The imaginary one has the same axes."""
        return self.parts[0]

    @property
    def axis(self) -> int | None:
        """That of the points, counted from the end."""
        return self.parts[0].axis

    def grid(self) -> Cells:
        """A node for each element, with one cell for the axis of points. Long axes are unrolled."""
        return expanded(real_nodes(self)).cells

    @property
    def nodes(self) -> Any:
        """The node of a number or of a value per point; else the grid."""
        return real_nodes(self).single or self.grid()

    @property
    def ndim(self) -> int:
        return self.array.ndim

    @property
    def shape(self) -> tuple[int | Tracer, ...]:
        """The number of points is itself traced."""
        if self.array.selection:
            couples_points("counting the elements that a mask has picked")
        shape: list[int | Tracer] = list(self.array.shape)
        if self.axis is not None:
            shape[self.axis] = from_parts([NodeArray(points.count())], INTEGER)
        return tuple(shape)

    @property
    def size(self) -> int | Tracer:
        return functools.reduce(operator.mul, self.shape) if self.ndim else 1

    @property
    def has_points_first(self) -> bool:
        return self.axis == -self.ndim

    def __len__(self) -> int:
        if self.ndim == 0:
            raise TypeError("len() of a single number")
        if self.has_points_first:
            refuse("the number of points is asked for", "use x.size, np.zeros_like(x) or np.ones_like(x)")
        self.array.require_axes()
        return self.array.shape[0]

    def __iter__(self) -> Iterator[Tracer]:
        if not self.has_points_first:
            return (self[index] for index in range(len(self)))
        if not is_in_copy(sys._getframe(1)):  # there `enumerate` and `zip` would take two points for all
            couples_points("looping over x")
        return (self.at_turn(turn) for turn in points.turns())

    def at_turn(self, turn: int) -> Tracer:
        """What one turn of a loop over the points sees."""
        if self.array.selection:
            couples_points("looping over the points that a mask has picked")
        return self.view_as(lambda part: indexing.at_turn(part, turn))

    def item(self) -> Tracer:
        return self[(0,) * self.ndim]

    def tolist(self) -> object:
        return [item.tolist() for item in self] if self.ndim else self

    def map_parts(self, function: Callable[[NodeArray], NodeArray]) -> Tracer:
        """A new array, from the same rearrangement of the real and the imaginary part."""
        return from_parts([function(part).copy() for part in self.parts], self.dtype)

    def view_as(self, function: Callable[[NodeArray], NodeArray], is_detached: bool = False) -> Tracer:
        """The same, where NumPy gives a view."""
        self.own()
        view = from_parts([function(part) for part in self.parts], self.dtype)
        if not view.ndim:
            return view.copy()
        self.adopt(view, is_detached)
        return view

    def __getitem__(self, key: object) -> Tracer:
        parts = _as_key(key)
        if type(key) is int and self.ndim == 1 and not (self.axis or self.array.lengths or self.array.selection):
            return from_parts([NodeArray(part.cells[key]) for part in self.parts], self.dtype)
        if indexing.gives_view(parts):
            return self.view_as(lambda part: indexing.item(part, parts))
        return self.map_parts(lambda part: indexing.item(part, parts))

    def __setitem__(self, key: object, value: object) -> None:
        parts = _as_key(key)
        new = as_tracer(value)
        if new.dtype is COMPLEX and self.dtype is not COMPLEX:
            refuse("a complex value is stored in a real array", "make that array complex")
        new = new.astype(self.dtype)
        del value  # a view of this array that only the call holds is then gone
        is_shared = self.prepare_to_write()
        written = [assigned(old, parts, part) for old, part in zip(self.parts, new.parts, strict=True)]
        self.replace(written if is_shared else from_parts(written, self.dtype).parts, is_shared)

    def call(self, ufunc: np.ufunc, *operands: object) -> Tracer:
        return call_ufunc(ufunc, *operands)

    def update(self, result: Tracer) -> Tracer:
        """`+=` changes an array for all who hold it, but only rebinds a number."""
        is_for_one_point = self.array.single is not None and (result.axis is None or result.dtype > self.dtype)
        if self.ndim == 0 or is_for_one_point:  # NumPy would refuse this for an array of points
            return result
        if result.dtype > self.dtype:
            refuse(f"an array of {self.dtype} is changed in place by values of {result.dtype}")
        self[...] = result
        return self

    def copy(self, order: str = "C") -> Tracer:
        return self.map_parts(lambda part: part)

    __copy__ = copy

    def __deepcopy__(self, memo: object) -> Tracer:
        return self.copy()

    def astype(self, dtype: DTypeLike, copy: bool = True) -> Tracer:
        new = dtypes.required(dtype)
        if new is self.dtype:
            return self.copy() if copy else self
        if new is COMPLEX:
            return complex_from(self, 0.0)
        if self.dtype is COMPLEX:
            return as_tracer(self != 0) if new is BOOL else self.real.astype(new)
        return from_parts([map_nodes(dtypes.conversion(self.dtype, new), self.parts)], new)

    def _part(self, place: int) -> Tracer:
        if not self.ndim:
            return from_parts([self.parts[place].copy()], FLOAT)
        self.own()
        part = self.parts[place]
        view = from_parts([part.with_cells(part.cells)], FLOAT)
        self.adopt(view)
        return view

    @property
    def real(self) -> Tracer:
        return self._part(0) if self.dtype is COMPLEX else self

    @real.setter
    def real(self, value: object) -> None:
        self.real[...] = value

    @property
    def imag(self) -> Tracer:
        return self._part(1) if self.dtype is COMPLEX else elementwise(lambda _: ZERO, self, dtype=self.dtype)

    @imag.setter
    def imag(self, value: object) -> None:
        self.imag[...] = value

    def __bool__(self) -> bool:
        if self.array.selection or math.prod(self.array.shape) != 1:
            refuse("an array is used as a condition", "use np.where")
        condition = self.astype(BOOL) if self.dtype is COMPLEX else self
        return decide(truth(condition.array.flat()[0]))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Plain:
        """An array of scalar tracers, on which NumPy's own loops work. It is no view, so it cannot be written to."""
        if self.axis is not None or self.array.selection:
            remedy = "call NumPy's functions on x itself"
            refuse("x is turned into a plain array by code that cannot be traced", remedy, NeedsTracedConstants)
        result = self.known()
        if result is None:
            if (dtype is not None and np.dtype(dtype) != object) or (self.dtype is BOOL and self.ndim):
                remedy = "call NumPy's functions on it directly"
                refuse("a traced value is turned into a plain array", remedy, NeedsTracedConstants)
            result = _scalars(self)
        result.flags.writeable = bool(copy)
        return result

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: object, out: Any = None, **options: Any) -> object:
        mask = options.pop("where", True) if out and method == "__call__" else True
        if method != "__call__":
            result = call_rule(f"{ufunc.__name__}.{method}", getattr(np.ufunc, method), (ufunc, *inputs), options)
        elif not options:
            result = call_ufunc(ufunc, *inputs)
        elif list(options) == ["dtype"]:
            result = call_ufunc(ufunc, *(as_tracer(value).astype(options["dtype"]) for value in inputs))
        else:
            refuse(f"{ufunc.__name__} is called with {', '.join(options)}")
        if out is None:
            return result
        if len(out) != 1 or not isinstance(out[0], Tracer):
            refuse_to_store()
        out[0][...] = result if mask is True else choose(mask, result, out[0])
        return out[0]

    def __array_function__(
        self, function: Rule, types: object, args: Sequence[object], kwargs: Mapping[str, object]
    ) -> object:
        if function in FUNCTION_RULES:
            return call_rule(name_of(function), function, args, kwargs)
        return call_on_scalars(function, args, kwargs)


def from_parts(parts: Sequence[NodeArray], dtype: DType) -> Tracer:
    if len(parts) == 2 and parts[0].layout != parts[1].layout:
        parts = [part.copy() for part in broadcast(parts)]
    tracer = Tracer.__new__(Tracer)
    Storage.__init__(tracer, parts)
    tracer.dtype = dtype
    return tracer


def real_nodes(tracer: Tracer) -> NodeArray:
    if tracer.dtype is COMPLEX:
        refuse("a complex value stands where only a real one can", "take its real and imaginary part separately")
    return tracer.parts[0]


def complex_from(real: object, imag: object) -> Tracer:
    return from_parts([real_nodes(as_tracer(part)).copy() for part in (real, imag)], COMPLEX)


def _as_key(key: object) -> list[object]:
    parts: list[object] = []
    for part in key if isinstance(key, tuple) else (key,):
        if isinstance(part, indexing.Nonzero):
            part = part.mask
        elif isinstance(part, list | range | tuple):
            part = as_tracer(part) if holds_tracer(part) else np.asarray(part, dtype=None if part else np.intp)
        if isinstance(part, Tracer):
            if (value := part.known()) is not None:
                part = value if value.ndim else int(value)
            else:
                part = indexing.Mask(part.array) if part.dtype is BOOL else indexing.Index(real_nodes(part))
        parts.append(part)
    return parts


def as_tracer(value: Any, as_table: bool = False) -> Tracer:
    """A tracer for a number, an array, or any nesting of these and tracers."""
    kind = type(value)
    if kind is Tracer:
        return cast(Tracer, value)
    if kind in _PYTHON_NUMBERS:
        return from_parts((NodeArray(constant(value)),), _PYTHON_NUMBERS[kind])
    if hasattr(kind, "as_traced"):  # the interpreted engine's arrays
        return as_tracer(value.as_traced(as_table))
    if isinstance(value, list | tuple) and not all(isinstance(item, float | int) for item in value):
        return stack([as_tracer(item, as_table) for item in value])
    if isinstance(value, indexing.Nonzero):
        value.refuse()
    if isinstance(value, np.matrix | np.ma.MaskedArray):
        refuse(f"a {kind.__name__} meets a traced value", "use a plain array")
    array = np.asarray(value)
    if array.dtype == object:
        if array.ndim == 0 and not isinstance(array.item(), Tracer):
            return Tracer(exact_constant(array.item()))
        return as_tracer(array.tolist(), as_table)
    dtype = dtypes.of_constants(array.dtype)
    if dtype is COMPLEX:
        return from_parts([nodes_for(part, part, as_table) for part in (array.real, array.imag)], COMPLEX)
    return from_parts([nodes_for(value, array, as_table)], dtype)


def with_common_dtype(values: Sequence[object]) -> list[Tracer]:
    tracers = [as_tracer(value) for value in values]
    dtype = max(tracer.dtype for tracer in tracers)
    return [tracer.astype(dtype, copy=False) for tracer in tracers]


def stack(items: Sequence[Tracer]) -> Tracer:
    """A list as an array. That of the two results of a loop over the points has a value for each point."""
    items = with_common_dtype(items)
    result = from_parts([stacked(parts) for parts in zip(*(item.parts for item in items), strict=True)], items[0].dtype)
    if len(items) == len(points.TURNS) and result.axis is None:
        if points.is_from_a_loop([node for part in result.parts for node in part.flat()]):
            return turns_as_points(result)
    return result


def turns_as_points(pair: Tracer) -> Tracer:
    either = choose(Tracer(points.TURN), pair[1], pair[0])[None]
    return either.map_parts(lambda part: NodeArray(part.cells, -part.ndim, part.lengths, part.selection))


def elementwise(function: Callable[..., Node], *values: object, dtype: DType = FLOAT) -> Tracer:
    """Apply a function of real nodes with NumPy's broadcasting."""
    return from_parts((map_nodes(function, [real_nodes(as_tracer(value)) for value in values]),), dtype)


def choose(condition: object, chosen: object, otherwise: object) -> Tracer:
    """`np.where`."""
    mask = as_tracer(condition).astype(BOOL, copy=False).array
    first, second = with_common_dtype([chosen, otherwise])
    return from_parts(
        [map_nodes(where, [mask, *pair]) for pair in zip(first.parts, second.parts, strict=True)], first.dtype
    )


def _on_single_floats(ufunc: np.ufunc, values: Sequence[object]) -> Tracer | None:
    """A short cut for the bulk of every trace: floats that are numbers, or values per point."""
    nodes = []
    axis = None
    for value in values:
        if type(value) is Tracer and value.dtype is FLOAT:
            array = value.parts[0]
            node = array.single
            if node is None or array.selection:
                return None
            axis = axis or array.axis
        elif type(value) is float or type(value) is int:
            node = constant(value)
        else:
            return None
        nodes.append(node)
    return Tracer(dtypes.COMMONEST[ufunc](*nodes), axis)


def call_ufunc(ufunc: np.ufunc, *values: object) -> Tracer:
    if ufunc in FUNCTION_RULES:
        return cast(Tracer, FUNCTION_RULES[ufunc](*values))
    if ufunc in dtypes.COMMONEST and (result := _on_single_floats(ufunc, values)) is not None:
        return result
    operands = [as_tracer(value) for value in values]
    given = tuple([operand.dtype for operand in operands])
    dtype = dtypes.of_result(ufunc, given)
    if dtype is COMPLEX or any(len(operand.parts) == 2 for operand in operands):
        if ufunc in COMPLEX_RULES:
            return cast(Tracer, COMPLEX_RULES[ufunc](*operands))
        return _without_rule(ufunc, operands, f"{ufunc.__name__} of complex values", "write it with exp, log and sqrt")
    if formula := dtypes.formula(ufunc, dtype):
        return from_parts((map_nodes(formula, [operand.parts[0] for operand in operands]),), dtype)
    return _without_rule(ufunc, operands, ufunc.__name__, "write it in terms of other functions, or as a gd.operation")


def _without_rule(ufunc: np.ufunc, operands: Sequence[Tracer], what: str, remedy: str) -> Tracer:
    known = [value for operand in operands if (value := operand.known()) is not None]
    if len(known) < len(operands) or ufunc.nout > 1:
        refuse(f"{what} has no derivative rule", remedy)
    return as_tracer(ufunc(*known))


def _scalars(tracer: Tracer) -> NDArray[np.object_]:
    columns = zip(*(expanded(part).flat() for part in tracer.parts), strict=True)
    scalars = [from_parts([NodeArray(node) for node in column], tracer.dtype) for column in columns]
    return np.fromiter(scalars, dtype=object, count=len(scalars)).reshape(tracer.array.shape)


def call_on_scalars(function: Rule, args: Sequence[object], kwargs: Mapping[str, object]) -> object:
    """For a function without a rule: where no points are involved, NumPy's own code runs on scalar tracers."""
    name = name_of(function)
    given: list[tuple[Tracer, Plain]] = []

    def plain(value: object) -> object:
        if not isinstance(value, Tracer):
            return value
        if value.axis is not None:
            refuse_for_points(function, value.array.single is not None)
        value.own()
        given.append((value, np.asarray(value)))
        if given[-1][1].dtype == object and value.dtype is COMPLEX and function not in BLIND_TO_COMPLEX:
            refuse(f"{name} has no rule for complex values")
        return given[-1][1]

    def traced(value: object) -> object:
        if not isinstance(value, np.ndarray):
            return value
        bases = [tracer for tracer, array in given if np.may_share_memory(array, value)]
        if value.dtype != object and not bases:
            return value
        result = as_tracer(value)
        for base in bases[:1]:
            base.adopt(result, is_detached=True)
        return result

    plain_args = [map_nested(plain, value) for value in args]
    plain_kwargs = {key: map_nested(plain, value) for key, value in kwargs.items()}
    try:
        result = function(*plain_args, **plain_kwargs)
    except (TypeError, ValueError, AttributeError) as error:  # NumPy's ways of saying that it wants plain numbers
        refuse(f"{name} has no rule for traced values ({str(error).splitlines()[0][:80]})")
    return map_nested(traced, result)


def is_complex(value: object) -> bool:
    return isinstance(value, complex) or getattr(getattr(value, "dtype", None), "kind", "") == "c"


def holds_tracer(values: object) -> bool:
    if isinstance(values, np.ndarray):
        return values.dtype == object and any(map(holds_tracer, values.flat))
    if isinstance(values, list | tuple):
        return any(map(holds_tracer, values))
    return isinstance(values, Tracer)
