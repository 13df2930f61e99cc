"""`gd.compile`."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps

import numpy as np

from ..duals.dual import Value
from ..duals.run import current_run
from ..engines.equivalents import FOR_DUALS
from ..engines.for_compile import CompiledCall
from ..forking import LockPerProcess
from ..tracing.rebinding import FOR_TRACERS
from ..tracing.recording import is_tracing


def compile(f: Callable[..., Value]) -> Callable[..., Value]:
    """A function as machine code, for calling many times.

    It is traced once for each set of argument shapes, so whatever it closes over keeps the value that it had then.
    That first call is audited: if the code does not give what `f` gives, an `EngineWarning` says so and `f` runs.

    Parameters
    ----------
    f : callable
        A function of real numbers and arrays, given by position. `gd.compile(gd.grad(f))` is a compiled gradient.

    Returns
    -------
    callable
        It takes the arguments of `f`, and raises `IntegrationError` where an integral fails.

    Examples
    --------
    >>> slope = gd.compile(gd.grad(lambda x: x * np.exp(x)))
    >>> float(slope(0.0))
    1.0
    """
    built: dict[tuple[tuple[int, ...], ...], CompiledCall] = {}
    lock = LockPerProcess()

    @wraps(f)
    def compiled(*args: Value) -> Value:
        if is_tracing():
            return FOR_TRACERS.rebind(f)(*args)
        if current_run() is not None:
            return FOR_DUALS.rebind(f)(*args)
        arrays = [np.asarray(arg, dtype=np.float64) for arg in args]
        shapes = tuple([array.shape for array in arrays])
        if shapes not in built:
            with lock.here():
                built[shapes] = CompiledCall(f, arrays)
        if len(arrays) == 1:
            return built[shapes](arrays[0].ravel())
        return built[shapes](np.concatenate([array.ravel() for array in arrays]))

    return compiled
