"""What SciPy has only in forms that cannot be traced: logsumexp and two log densities."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..tracing.tracer import as_tracer, holds_tracer


def logsumexp(a: Any, axis: int | None = None) -> Any:
    """log(sum(exp(a))), without overflow."""
    reduce: Any = np.logaddexp.reduce
    return reduce(as_tracer(a) if holds_tracer([a]) else np.asarray(a) * 1.0, axis=axis)


def normal_logpdf(y: Any, mu: Any, sigma: Any) -> Any:
    """The log density of the normal distribution at each y."""
    return -0.5 * np.square(np.subtract(y, mu) / sigma) - np.log(sigma) - 0.5 * np.log(2 * np.pi)


def lognormal_logpdf(y: Any, mu: Any, sigma: Any) -> Any:
    """The log density at each y > 0 of the distribution whose logarithm is normal with this mean and deviation."""
    return normal_logpdf(np.log(y), mu, sigma) - np.log(y)
