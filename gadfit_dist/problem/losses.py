"""Losses. Each is plain NumPy, so it is traced into the kernel or run on arrays alike.

A loss turns a point's model value into a row of a least-squares problem whose gradient is half that of the cost.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# The sums over a dataset that every loss gives, in this order; robust ones add the four after.
COST, SIGNAL, CHI2, WEIGHT, INFLUENCE, CURVATURE = range(6)


class Weighed(NamedTuple):
    residual: Any
    scale: Any  # from the model's derivatives to the Jacobian's row
    sums: list[Any]


def _linear(model: Any, y: Any, sigma: Any, _: Any) -> Weighed:
    scale = 1 / sigma
    residual, signal = (model - y) * scale, y * scale
    return Weighed(residual, scale, [residual * residual, signal * signal])


def _poisson(model: Any, y: Any, _: Any, __: Any) -> Weighed:
    """The cost is the deviance, -2 log of the likelihood ratio; the rows give Fisher's information."""
    excess = (model - y) / y
    near = y * (excess - np.where(excess < -0.5, np.log(model / y), np.log1p(excess)))
    deviance = 2 * np.where(y > 0, near, np.where(model < 0, np.nan, model))
    scale = np.where(model > 0, 1 / np.sqrt(model), 0.0)
    return Weighed((model - y) * scale, scale, [deviance, y])


def _robust(rho: Callable[[Any], tuple[Any, Any, Any]]) -> Callable[[Any, Any, Any, Any], Weighed]:
    """Reweighted least squares for the cost c^2 rho(z), z = (r / c)^2. `rho` gives rho, rho' and rho' + 2 z rho''."""

    def weigh(model: Any, y: Any, sigma: Any, threshold: Any) -> Weighed:
        residual, scale, (square, signal) = _linear(model, y, sigma, threshold)
        cost, weight, curvature = rho(square / (threshold * threshold))
        root = np.sqrt(weight)
        sums = [threshold * threshold * cost, signal * weight, square, weight, weight * weight * square, curvature]
        return Weighed(residual * root, scale * root, sums)

    return weigh


def _huber(z: Any) -> tuple[Any, Any, Any]:
    is_far = z > 1
    return (np.where(is_far, 2 * np.sqrt(z) - 1, z), np.where(is_far, 1 / np.sqrt(z), 1.0), np.where(is_far, 0.0, 1.0))


def _cauchy(z: Any) -> tuple[Any, Any, Any]:
    weight = 1 / (1 + z)
    return np.log1p(z), weight, (1 - z) * weight * weight


def _soft_l1(z: Any) -> tuple[Any, Any, Any]:
    root = np.sqrt(1 + z)
    return 2 * z / (root + 1), 1 / root, 1 / (root * root * root)


LOSSES = {
    "linear": _linear,
    "huber": _robust(_huber),
    "cauchy": _robust(_cauchy),
    "soft_l1": _robust(_soft_l1),
    "poisson": _poisson,
}
ROBUST = ("huber", "cauchy", "soft_l1")


def robust_variance_factor(sums: Any, points: int, dof: int) -> float:
    """What turns the inverse of the reweighted normal matrix into Huber's covariance of an M-estimate.

    That is mean(psi^2) / mean(psi')^2 (J^T J)^-1, and reweighting has scaled J^T J by the mean weight.
    """
    return float(sums[WEIGHT] * sums[INFLUENCE] / sums[CURVATURE] ** 2 * points / dof) if dof > 0 else np.nan
