"""`gd.check_derivatives`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..ad.differences import UNBOUNDED, partial_derivative
from ..arrays import Floats
from ..duals.dual import Function, Value
from ..engines.audit import unaudited
from .derivatives import jacobian

_LEAST_EFFECT = 1e-4  # on the function, of doubling a parameter


class DerivativeCheck(NamedTuple):
    """True if the two agree. `error` is the largest difference, relative to the largest entry of its column."""

    exact: Floats
    differenced: Floats
    error: float
    ok: bool

    def __bool__(self) -> bool:
        return self.ok


def check_derivatives(f: Function, x: Value, rtol: float = 1e-5) -> DerivativeCheck:
    """Compare the Jacobian from the tape with central differences: a test of an operation's derivative rule.

    Parameters
    ----------
    f : callable
        A function of one number or array.
    x : number or array
        Where to compare.
    rtol : float
        The largest difference that passes, relative to the largest entry of its column.

    Returns
    -------
    DerivativeCheck
        True if they agree. It holds both Jacobians, as `exact` and `differenced`, and the `error`.

    Examples
    --------
    >>> bool(gd.check_derivatives(gd.operation(np.sin, np.sin), 1.0))
    False
    """
    x = np.asarray(x, dtype=np.float64)
    with unaudited():
        exact = np.asarray(jacobian(f)(x), dtype=np.float64)

    def flat(vector: Floats) -> Floats:
        return np.asarray(f(vector.reshape(x.shape)[()]), dtype=np.float64).ravel()

    with np.errstate(all="ignore"):
        value = flat(x.ravel())
        columns = np.array(
            [partial_derivative(flat, x.flatten(), value, i, UNBOUNDED, "central") for i in range(x.size)]
        ).T
        # A derivative of zero comes out of differences as rounding noise, which is small against this.
        floor = _LEAST_EFFECT * abs(value).max() / np.where(x == 0, 1, abs(x)).ravel()
        size = np.maximum(np.maximum(abs(columns).max(axis=0), floor), np.finfo(float).tiny)
        error = float(np.max(abs(exact.reshape(columns.shape) - columns) / size))
    return DerivativeCheck(exact, columns.reshape(exact.shape), error, error <= rtol)
