"""A dataset's sigma, in each of its forms, applied to residuals and to noise."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats

Curve = NDArray[Any]  # real or complex
Sigma = Curve | float | None  # for all points or for each, or their covariance matrix


def as_real(curve: Curve) -> Floats:
    """A complex point as two real ones."""
    return np.ascontiguousarray(curve).view(np.float64)


def each_part(sigma: Curve | float, like: Curve) -> Floats:
    """The deviation of each real point of a flat curve. A real sigma holds for both parts of a complex point."""
    everywhere = np.broadcast_to(sigma, like.shape)
    if np.iscomplexobj(like) and not np.iscomplexobj(sigma):
        everywhere = everywhere * (1 + 1j)
    return as_real(everywhere.astype(like.dtype))


def standardised(difference: Curve, sigma: Sigma) -> Curve:
    """In units of the noise, and uncorrelated."""
    if sigma is None:
        return difference
    if np.ndim(sigma) == 2:
        return np.linalg.solve(np.linalg.cholesky(sigma), difference)
    return (as_real(difference) / each_part(sigma, difference)).view(difference.dtype)


def unstandardised(noise: Curve, sigma: Sigma) -> Curve:
    """The inverse of `standardised`."""
    if sigma is None:
        return noise
    if np.ndim(sigma) == 2:
        return np.asarray(np.linalg.cholesky(sigma) @ noise)
    return (as_real(noise) * each_part(sigma, noise)).view(noise.dtype)


def log_determinant(sigma: Sigma, y: Curve) -> float:
    """The sum of log sigma over the real points."""
    if sigma is None:
        return 0.0
    if np.ndim(sigma) == 2:
        return float(np.linalg.slogdet(sigma).logabsdet / 2)
    return float(np.log(each_part(sigma, y)).sum())
