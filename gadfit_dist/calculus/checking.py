"""`gd.check_derivatives`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats
from .derivatives import jacobian
from .differences import partial_derivative


class DerivativeCheck(NamedTuple):
    """True if the two agree. `error` is the largest difference, relative to the largest entry of its column."""

    exact: Floats
    differenced: Floats
    error: float
    ok: bool

    def __bool__(self) -> bool:
        return self.ok


def check_derivatives(f: Callable[[Any], Any], x: Any, rtol: float = 1e-5) -> DerivativeCheck:
    """Compare the Jacobian from the tape with central differences: a test of an operation's derivative rule."""
    x = np.asarray(x, dtype=np.float64)
    exact = np.asarray(jacobian(f)(x), dtype=np.float64)

    def flat(vector: Floats) -> Floats:
        return np.asarray(f(vector.reshape(x.shape)[()]), dtype=np.float64).ravel()

    with np.errstate(all="ignore"):
        value = flat(x.ravel())
        columns = np.array(
            [partial_derivative(flat, x.flatten(), value, i, (-np.inf, np.inf), "central") for i in range(x.size)]
        ).T
        # A derivative of zero comes out of differences as rounding noise, which is small against this.
        floor = 1e-4 * abs(value).max() / np.where(x == 0, 1, abs(x)).ravel()
        size = np.maximum(np.maximum(abs(columns).max(axis=0), floor), np.finfo(float).tiny)
        error = float(np.max(abs(exact.reshape(columns.shape) - columns) / size))
    return DerivativeCheck(exact, columns.reshape(exact.shape), error, error <= rtol)
