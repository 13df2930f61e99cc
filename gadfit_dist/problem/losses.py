"""Losses. Each is plain NumPy, so it is traced into the kernel or run on arrays alike.

A loss turns a point's model value into a row of a least-squares problem whose gradient is half that of the cost.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Numbers = Any  # an array, or a tracer that stands for one

# The sums over a dataset that every loss gives, in this order; robust ones add the four after.
COST, SIGNAL, CHI2, WEIGHT, INFLUENCE, CURVATURE = range(6)


class Weighed(NamedTuple):
    residual: Numbers
    scale: Numbers  # from the model's derivatives to the Jacobian's row
    sums: list[Numbers]


class LossShape(NamedTuple):
    """A robust loss at z, the squared residual in units of the threshold."""

    rho: Numbers
    weight: Numbers  # rho'
    curvature: Numbers  # rho' + 2 z rho'': half the second derivative of the cost with respect to the residual


Loss = Callable[[Numbers, Numbers, Numbers, Numbers], Weighed]  # of the model, y, sigma and the threshold


def _linear(model: Numbers, y: Numbers, sigma: Numbers, threshold: Numbers) -> Weighed:
    scale = 1 / sigma
    residual = (model - y) * scale
    signal = y * scale
    return Weighed(residual, scale, [residual * residual, signal * signal])


def _poisson(model: Numbers, y: Numbers, sigma: Numbers, threshold: Numbers) -> Weighed:
    """The cost is the deviance, -2 log of the likelihood ratio; the rows give Fisher's information."""
    excess = (model - y) / y
    # log1p keeps the digits where the model is near y, and loses them where it is far below.
    log_ratio = np.where(excess < -0.5, np.log(model / y), np.log1p(excess))
    without_counts = np.where(model < 0, np.nan, model)
    deviance = 2 * np.where(y > 0, y * (excess - log_ratio), without_counts)
    scale = np.where(model > 0, 1 / np.sqrt(model), 0.0)
    return Weighed((model - y) * scale, scale, [deviance, y])


def _huber(z: Numbers) -> LossShape:
    is_far = z > 1
    return LossShape(
        rho=np.where(is_far, 2 * np.sqrt(z) - 1, z),
        weight=np.where(is_far, 1 / np.sqrt(z), 1.0),
        curvature=np.where(is_far, 0.0, 1.0),
    )


def _cauchy(z: Numbers) -> LossShape:
    weight = 1 / (1 + z)
    return LossShape(rho=np.log1p(z), weight=weight, curvature=(1 - z) * weight * weight)


def _soft_l1(z: Numbers) -> LossShape:
    root = np.sqrt(1 + z)
    return LossShape(rho=2 * z / (root + 1), weight=1 / root, curvature=1 / (root * root * root))


def _reweighted(shape_at: Callable[[Numbers], LossShape]) -> Loss:
    """Reweighted least squares for the cost c^2 rho((r / c)^2), where c is the threshold."""

    def weigh(model: Numbers, y: Numbers, sigma: Numbers, threshold: Numbers) -> Weighed:
        residual, scale, (square, signal) = _linear(model, y, sigma, threshold)
        rho, weight, curvature = shape_at(square / (threshold * threshold))
        root = np.sqrt(weight)
        sums = [threshold * threshold * rho, signal * weight, square, weight, weight * weight * square, curvature]
        return Weighed(residual * root, scale * root, sums)

    return weigh


ROBUST = {"huber": _huber, "cauchy": _cauchy, "soft_l1": _soft_l1}
LOSSES: dict[str, Loss] = {
    "linear": _linear,
    **{name: _reweighted(shape_at) for name, shape_at in ROBUST.items()},
    "poisson": _poisson,
}
