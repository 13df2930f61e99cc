"""Calls from compiled code back to a Python function, a row at a time."""

from __future__ import annotations

import ctypes
import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

# A ufunc's inner loop takes the addresses of its rows, their length, their strides, and data of its own.
_LoopType = ctypes.CFUNCTYPE(
    None, ctypes.POINTER(ctypes.c_void_p), ctypes.POINTER(ctypes.c_int64), ctypes.c_void_p, ctypes.c_void_p
)


class InnerLoop(NamedTuple):
    """A C function with the signature of a ufunc's inner loop. This must be kept for as long as code calls it."""

    address: int
    data: int
    owner: object


class _Pending(threading.local):
    error: BaseException | None = None


pending = _Pending()  # an exception cannot pass through machine code, so it waits here for the kernel to return


def raise_pending() -> None:
    error = pending.error
    pending.error = None
    if error is not None:
        raise error


def python_loop(function: Callable[..., ArrayLike], arity: int, dtype: DTypeLike = np.float64) -> InnerLoop:
    """An inner loop that calls `function` on copies of its input rows."""
    itemsize = np.dtype(dtype).itemsize

    def loop(addresses: Sequence[int], lengths: Sequence[int], strides: int, data: int) -> None:
        row_type = ctypes.c_char * (lengths[0] * itemsize)
        rows = (memoryview(row_type.from_address(addresses[i])) for i in range(arity + 1))
        *inputs, output = (np.frombuffer(row, dtype) for row in rows)
        if pending.error is not None:
            output[:] = np.nan
            return
        try:
            with np.errstate(all="ignore"):
                output[:] = function(*(row.copy() for row in inputs))
        except BaseException as error:
            output[:] = np.nan
            pending.error = error

    callback = _LoopType(loop)
    return InnerLoop(ctypes.cast(callback, ctypes.c_void_p).value or 0, 0, callback)
