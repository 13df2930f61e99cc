"""Calls from compiled code to glibc's vector functions, and to the C loops inside NumPy's and SciPy's ufuncs."""

from __future__ import annotations

import ctypes
from collections.abc import Sequence
from functools import cache

import numpy as np

from .ir import DOUBLE, INTEGER, POINTER, Function, Value
from .machine import Target, libmvec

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
        output[i] = f.emit(
            f"call {args[0].type} {f.pointer_to(address).name}({', '.join(map(str, args))})", DOUBLE, lanes
        )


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


@cache
def ufunc_loop(ufunc: np.ufunc, types: str) -> tuple[int, int]:
    """The address of a ufunc's inner loop for these types, and of the data that it expects."""
    head = _UfuncHead.from_address(id(ufunc) + object.__basicsize__)
    if (head.nin, head.nout, head.ntypes) != (ufunc.nin, ufunc.nout, ufunc.ntypes):
        raise RuntimeError(f"This NumPy ({np.__version__}) lays out its ufuncs in a way that is not known here.")
    index = ufunc.types.index(types)
    return head.functions[index], (head.data[index] or 0) if head.data else 0


def call_loop(f: Function, loop: tuple[int, int], rows: Sequence[Value], count: Value, itemsize: int = 8) -> None:
    """Run an inner loop over rows: its inputs, then its outputs."""
    frame = f.allocate(f"[{2 * len(rows) + 1} x i64]")
    frame[0] = count
    for index, row in enumerate(rows):
        frame[1 + index] = row
        frame[1 + len(rows) + index] = f.constant(itemsize, INTEGER)
    f.call(loop[0], frame + 1, frame, frame + (1 + len(rows)), f.constant(loop[1], POINTER))


def call_ufunc(f: Function, ufunc: np.ufunc, rows: Sequence[Value], count: Value) -> None:
    call_loop(f, ufunc_loop(ufunc, "d" * ufunc.nin + "->d"), rows, count)
