"""Calls from compiled code to glibc's vector functions, and to the C loops inside NumPy's and SciPy's ufuncs."""

from __future__ import annotations

import ctypes
from collections.abc import Sequence

import numpy as np

from .callbacks import InnerLoop, python_loop
from .ir import DOUBLE, INTEGER, Function, Value
from .machine import Target, compiled_once, libmvec

_LIBMVEC_NAMES = {
    **{name: name for name in ("tan", "sinh", "cosh", "tanh", "exp2", "expm1", "log2", "log10", "log1p")},
    **{name: name for name in ("cbrt", "hypot", "erf", "erfc")},
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2")},
}


def vector_function(op: str, arity: int, target: Target) -> int | None:
    """The address of libmvec's version of an operation, if there is one."""
    if not target.libmvec_isa or op not in _LIBMVEC_NAMES:
        return None
    symbol = f"_ZGV{target.libmvec_isa}N{target.lanes}{'v' * arity}_{_LIBMVEC_NAMES[op]}"
    function = getattr(libmvec(), symbol, None)
    return None if function is None else ctypes.cast(function, ctypes.c_void_p).value


def call_vector_function(
    f: Function, address: int, lanes: int, inputs: Sequence[Value], output: Value, count: Value
) -> None:
    with f.range(0, count, lanes, nonempty=True) as i:
        args = [(row + i).load(lanes) for row in inputs]
        function, arguments = f.pointer_to(address), ", ".join(map(str, args))
        output[i] = f.emit(f"call {args[0].type} {function.name}({arguments})", DOUBLE, lanes)


class _UfuncHead(ctypes.Structure):
    """The start of PyUFuncObject after the object's header, which NumPy's C API fixes."""

    _fields_ = (
        ("nin", ctypes.c_int),
        ("nout", ctypes.c_int),
        ("nargs", ctypes.c_int),
        ("identity", ctypes.c_int),
        ("functions", ctypes.POINTER(ctypes.c_void_p)),
        ("data", ctypes.POINTER(ctypes.c_void_p)),
        ("ntypes", ctypes.c_int),
    )


def _loop_in_struct(ufunc: np.ufunc, types: str) -> InnerLoop | None:
    """The one place that reads NumPy's struct. None unless its counts are where they are expected."""
    if type(ufunc).__basicsize__ < object.__basicsize__ + ctypes.sizeof(_UfuncHead):
        return None
    head = _UfuncHead.from_address(id(ufunc) + object.__basicsize__)
    if (head.nin, head.nout, head.nargs, head.ntypes) != (ufunc.nin, ufunc.nout, ufunc.nargs, ufunc.ntypes):
        return None
    if types not in ufunc.types or not head.functions:  # loops registered in NumPy's newer way are not listed here
        return None
    index = ufunc.types.index(types)
    address = head.functions[index]
    data = head.data[index] if head.data else None
    return InnerLoop(address, data or 0, ufunc) if address else None


@compiled_once
def ufunc_loop(ufunc: np.ufunc, types: str) -> InnerLoop:
    """A ufunc's inner loop for types such as "dd->d"; failing that, a slower one that calls it through Python."""
    return _loop_in_struct(ufunc, types) or python_loop(ufunc, ufunc.nin, types[-1])


def own_loop(ufunc: np.ufunc, types: str) -> InnerLoop | None:
    """A ufunc's inner loop for any types, such as "dD->DD", if it can be found."""
    return _loop_in_struct(ufunc, types)


def call_loop(f: Function, loop: InnerLoop, rows: Sequence[Value], count: Value, steps: Sequence[int] = ()) -> None:
    """Run an inner loop over rows: its inputs, then its outputs. `steps` are in bytes, and by default a double's."""
    length = f.allocate("i64")
    addresses = f.allocate(f"[{len(rows)} x ptr]")
    strides = f.allocate(f"[{len(rows)} x i64]")
    length[0] = count
    for index, row in enumerate(rows):
        addresses[index] = row
        strides[index] = f.constant(steps[index] if steps else 8, INTEGER)
    f.call(loop.address, addresses, length, strides, f.pointer_to(loop.data))


def call_ufunc(f: Function, ufunc: np.ufunc, rows: Sequence[Value], count: Value) -> None:
    call_loop(f, ufunc_loop(ufunc, "d" * ufunc.nin + "->d"), rows, count)
