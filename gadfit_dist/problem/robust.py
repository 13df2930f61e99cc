"""The statistics of a robust loss: the variance of its estimates, and the likelihood that it stands for.

With psi(r) half the slope of a point's cost, Huber's covariance of the estimates is

    mean(psi^2) / mean(psi')^2  (J^T J)^-1.

The solver's rows are reweighted, which has scaled J^T J by the mean weight.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from ..arrays import Floats
from .losses import CURVATURE, INFLUENCE, ROBUST, WEIGHT

MAD_TO_DEVIATION = 1.4826  # a Gaussian's standard deviation, over its median absolute value
MOST_OUTLIERS = 0.25  # a larger share of the points is no outliers, but a sigma that is too small
_FAR = 1e6  # thresholds: where an outlier is taken to lie
_GAUSSIAN_REACH = 9.0  # standard deviations, beyond which a Gaussian has no weight left
_NODES = 48  # of Gauss's rule on each piece of a mean over Gaussian noise
_CAUCHY_SHARPNESS = 2.0  # gives Cauchy's own density; at 1 and below, there is none
_SHARPNESS_RANGE = (-25.0, 60.0)  # of its logarithm: thresholds from 1e-5 to 1e13 times the noise


class RobustSums(NamedTuple):
    """Over all points."""

    weight: float
    influence: float  # psi^2
    curvature: float  # psi'

    @classmethod
    def of(cls, by_dataset: Floats) -> RobustSums:
        return cls(*by_dataset[[WEIGHT, INFLUENCE, CURVATURE]].sum(axis=1).tolist())

    @property
    def flattening(self) -> float:
        """The cost's own curvature, over that of the reweighted rows."""
        return self.curvature / self.weight


def variance_from_scatter(sums: RobustSums, points: int, dof: int) -> float:
    """What turns the inverse of the reweighted normal matrix into the covariance, by the residuals alone."""
    if dof <= 0 or sums.curvature <= 0:
        return math.nan
    return sums.weight * sums.influence / sums.curvature**2 * points / dof


@lru_cache(maxsize=32)
def _gaussian_means(loss: str, threshold: float) -> tuple[float, float]:
    """The means of psi^2 and psi' over a standard Gaussian, on pieces that double in length from the threshold."""
    edges = [0.0, min(threshold, _GAUSSIAN_REACH)]
    while edges[-1] < _GAUSSIAN_REACH:
        edges.append(2 * edges[-1])
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    halves = np.diff(edges)[:, None] / 2
    r = np.array(edges[:-1])[:, None] + halves * (nodes + 1)
    probability = halves * weights * np.exp(-r * r / 2) * math.sqrt(2 / math.pi)
    shape = ROBUST[loss]((r / threshold) ** 2)
    return float(np.sum(probability * (shape.weight * r) ** 2)), float(np.sum(probability * shape.curvature))


def outlier_share(sums: RobustSums, points: int, loss: str, threshold: float) -> float:
    """An outlier adds no curvature, so their share is that of the curvature that Gaussian noise would have given."""
    _, expected = _gaussian_means(loss, threshold)
    return max(0.0, 1 - sums.curvature / points / expected)


def variance_from_sigma(sums: RobustSums, points: int, loss: str, threshold: float) -> float:
    """The same factor, for points that scatter by their sigma but for some outliers."""
    influence, curvature = _gaussian_means(loss, threshold)
    share = min(outlier_share(sums, points, loss, threshold), MOST_OUTLIERS)
    outliers_pull = float(ROBUST[loss](np.float64(_FAR**2)).weight) * _FAR * threshold
    mean_influence = (1 - share) * influence + share * outliers_pull**2
    mean_curvature = (1 - share) * curvature
    return sums.weight / points * mean_influence / mean_curvature**2


def _log_area(loss: str, sharpness: float) -> float:
    """The logarithm of the integral of exp(-sharpness rho(u^2) / 2) over all u."""
    if loss == "cauchy":
        return float(special.betaln(0.5, (sharpness - 1) / 2))
    if loss == "soft_l1":
        return math.log(2 * special.k1e(sharpness))
    core = math.sqrt(2 * math.pi / sharpness) * math.erf(math.sqrt(sharpness / 2))
    return math.log(core + 2 * math.exp(-sharpness / 2) / sharpness)


class Density(NamedTuple):
    """The density of weighted residuals for which the fit is the most likely: exp(-sharpness rho / 2), normalised."""

    loss: str
    threshold: float
    sharpness: float

    @classmethod
    def from_sigma(cls, loss: str, threshold: float) -> Density:
        """Its core is the Gaussian of sigma, wherever the tails then fall fast enough."""
        least = _CAUCHY_SHARPNESS if loss == "cauchy" else 0.0
        return cls(loss, threshold, max(threshold**2, least))

    @classmethod
    def from_scatter(cls, loss: str, threshold: float, cost: float, points: int) -> Density:
        """Its sharpness is the most likely, as the variance is for least squares without sigma."""
        from scipy.optimize import minimize_scalar

        def density(logarithm: float) -> Density:
            least = 1.0 if loss == "cauchy" else 0.0
            return cls(loss, threshold, least + math.exp(logarithm))

        found = minimize_scalar(
            lambda logarithm: -density(logarithm).log_likelihood(cost, points),
            bounds=_SHARPNESS_RANGE,
            options={"xatol": 1e-8},
        )
        return density(found.x)

    @property
    def cost_factor(self) -> float:
        """Turns the cost into -2 log likelihood, but for a constant."""
        return self.sharpness / self.threshold**2

    def log_likelihood(self, cost: float, points: int) -> float:
        log_area = _log_area(self.loss, self.sharpness) + math.log(self.threshold)
        return -self.cost_factor * cost / 2 - points * log_area
