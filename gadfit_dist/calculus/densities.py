"""What SciPy has only in forms that cannot be traced: logsumexp and two log densities."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..tracing.tracer import as_tracer, holds_tracer

Number = Any  # a number or an array of them, plain or traced


def logsumexp(a: Number, axis: int | None = None) -> Number:
    """log(sum(exp(a))), without overflow.

    Parameters
    ----------
    a : array or sequence
        The exponents.
    axis : int, optional
        The axis to sum over. By default, all.

    Examples
    --------
    >>> print(gd.logsumexp([1000.0, 1000.0]).round(4))
    1000.6931
    """
    reduce: Any = np.logaddexp.reduce
    return reduce(as_tracer(a) if holds_tracer([a]) else np.asarray(a) * 1.0, axis=axis)


def normal_logpdf(y: Number, mu: Number, sigma: Number) -> Number:
    """The log density of the normal distribution at each y.

    Parameters
    ----------
    y : number or array
        Where to take the density.
    mu, sigma : number or array
        The mean and the standard deviation.

    Examples
    --------
    >>> print(gd.normal_logpdf(1.0, 1.0, 2.0).round(4))
    -1.6121
    """
    return -0.5 * np.square(np.subtract(y, mu) / sigma) - np.log(sigma) - 0.5 * np.log(2 * np.pi)


def lognormal_logpdf(y: Number, mu: Number, sigma: Number) -> Number:
    """The log density at each y > 0 of the distribution whose logarithm is normal.

    Parameters
    ----------
    y : number or array
        Where to take the density.
    mu, sigma : number or array
        The mean and the standard deviation of log(y).

    Examples
    --------
    >>> print(gd.lognormal_logpdf(1.0, 0.0, 2.0).round(4))
    -1.6121
    """
    return normal_logpdf(np.log(y), mu, sigma) - np.log(y)
