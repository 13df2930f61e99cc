"""Calls from compiled code back to a user's operation, a row at a time."""

from __future__ import annotations

import ctypes
import threading
from typing import Any

import numpy as np

_Loop = ctypes.CFUNCTYPE(
    None, ctypes.POINTER(ctypes.c_void_p), ctypes.POINTER(ctypes.c_int64), ctypes.c_void_p, ctypes.c_void_p
)


class _Pending(threading.local):
    error: BaseException | None = None


pending = _Pending()  # an exception cannot pass through machine code, so it waits here for the kernel to return


def raise_pending() -> None:
    error, pending.error = pending.error, None
    if error is not None:
        raise error


def python_loop(operation: Any, arity: int) -> Any:
    """A C function with the signature of a ufunc's inner loop. It must be kept for as long as code calls it."""

    def loop(addresses: Any, counts: Any, steps: Any, data: Any) -> None:
        *inputs, output = (
            np.frombuffer((ctypes.c_double * counts[0]).from_address(addresses[i])) for i in range(arity + 1)
        )
        try:
            with np.errstate(all="ignore"):
                output[:] = np.nan if pending.error else operation.value(*(row.copy() for row in inputs))
        except BaseException as error:
            output[:], pending.error = np.nan, error

    return _Loop(loop)
