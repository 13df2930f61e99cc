"""The posterior as a sampler wants it: minus its logarithm, over coordinates without bounds and of about unit size."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ..arrays import EPSILON, Floats, Indices
from ..errors import InputError
from ..passes.fit_objective import FitObjective
from ..solvers.objective import Point

_NEAR_A_BOUND = 5  # standard deviations: further off, the fold hardly bends
_UNIFORM_CURVATURE = 12  # one over the variance of a value that is spread evenly over a unit range
_STEEP_RISE = 2.0  # of the energy over one standard deviation, where a Gaussian's is 1/2
_WIDEST = 1e30  # the first probe of a value without a slope
_PROBE_RATIO = 2.0
_MOST_PROBES = 200  # down to 1e-30
_MOST_NEWTON_STEPS = 30
_MOST_HALVINGS = 20
_NEAR_THE_PEAK = 1e-2  # of the energy: the chains only have to start near it


def no_posterior(names: str) -> InputError:
    return InputError(
        f"The data does not determine {names}, so there is no posterior to draw from. Give each a prior or both "
        "bounds, or fix it."
    )


class Energy:
    """Minus the logarithm of the likelihood times the priors, over the Jacobian's columns.

    The data's cost counts `weight` times. If that is None, the size of the noise is unknown, and is integrated out with
    the prior 1 / sigma, which leaves cost^(-points / 2).
    """

    def __init__(self, objective: FitObjective, weight: float | None) -> None:
        problem = objective.problem
        self.objective = objective
        self._weight = weight
        deviations = problem.layout.prior_deviation[problem.free_slots]
        has_prior = np.isfinite(deviations)
        self._prior_mean = np.where(has_prior, problem.layout.prior_mean[problem.free_slots], 0)
        self._prior_curvature = np.where(has_prior, deviations, np.inf) ** -2.0
        self._missed_curvature = np.zeros(len(deviations))

    def _parts(self, point: Point) -> tuple[float, float, Floats]:
        """The energy, the weight of the data here, and the priors' gradient."""
        offsets = point.x - self._prior_mean
        prior_gradient = offsets * self._prior_curvature
        prior_cost = float(offsets @ prior_gradient)
        data_cost = point.cost - prior_cost
        if self._weight is not None:
            return (self._weight * data_cost + prior_cost) / 2, self._weight, prior_gradient
        points = self.objective.problem.points
        return (points * np.log(data_cost) + prior_cost) / 2, points / np.float64(data_cost), prior_gradient

    def at(self, x: Floats) -> tuple[float, Floats]:
        """With its gradient. It is infinite where the model cannot be used."""
        point = self.objective.at(x) if np.isfinite(x).all() else None
        if point is None or not point.is_usable:
            return math.inf, np.zeros(len(x))
        energy, weight, prior_gradient = self._parts(point)
        return energy, weight * (point.system.gradient - prior_gradient) + prior_gradient

    def curvature(self, x: Floats) -> Floats:
        """Gauss-Newton's, and what `probe` has found it to miss."""
        point = self.objective.at(x)
        _, weight, _ = self._parts(point)
        return weight * point.system.matrix() + np.diag((1 - weight) * self._prior_curvature + self._missed_curvature)

    def _rise(self, best: Floats, least: float, column: int, step: float) -> float:
        """The smaller of the rises to either side. A side on which the step would pass a bound does not count."""
        rises = []
        for value in (best[column] - step, best[column] + step):
            if self.objective.lower[column] <= value <= self.objective.upper[column]:
                x = best.copy()
                x[column] = value
                rises.append(self.at(x)[0] - least)
        return min(rises, default=math.inf)

    def probe(self, best: Floats) -> None:
        """Measure the width along each column, where it is less than the slopes say.

        A value that enters as its square has no slope at zero, and still the energy rises.
        """
        least, _ = self.at(best)
        for column, curvature in enumerate(self.curvature(best).diagonal()):
            expected = step = curvature**-0.5 if curvature > 0 else _WIDEST
            for _ in range(_MOST_PROBES):
                if self._rise(best, least, column, step) <= _STEEP_RISE:
                    break
                step /= _PROBE_RATIO
            if step < expected:
                self._missed_curvature[column] = step**-2


def _inverse_root(curvature: Floats) -> Floats:
    """R with R R^T the inverse. Directions that rounding has lost get the least curvature that it can show."""
    sizes = np.sqrt(curvature.diagonal())
    eigenvalues, vectors = np.linalg.eigh(curvature / sizes / sizes[:, None])
    return np.asarray(vectors / np.sqrt(np.maximum(eigenvalues, EPSILON)) / sizes[:, None])


class _Folded(NamedTuple):
    x: Floats
    slope: Floats  # dx / dv
    energy: float  # minus the logarithm of the slopes, but for a constant
    gradient: Floats  # of that, in v
    curvature: Floats


@dataclass
class Unbounded:
    """Coordinates u without bounds.

    x = centre + scale v, but for a soft fold at each bound that keeps x inside. Far from the bounds that is linear, so
    it does not bend a correlation as a logarithm would. For a value that is near a bound, v = u. The others follow
    those values' x as far as they are correlated with it, so that its fold does not bend the correlation either.
    """

    centre: Floats
    scale: Floats
    lower: Floats
    upper: Floats
    near: Indices
    following: Floats  # (all values, those near a bound): the change of v with their x

    @classmethod
    def around(cls, centre: Floats, lower: Floats, upper: Floats, curvature: Floats) -> Unbounded:
        curvature = curvature + np.diag(_UNIFORM_CURVATURE / (upper - lower) ** 2)
        scale = np.linalg.norm(_inverse_root(curvature), axis=1)
        is_near = np.minimum(centre - lower, upper - centre) < _NEAR_A_BOUND * scale
        near, far = np.flatnonzero(is_near), np.flatnonzero(~is_near)
        following = np.zeros((len(centre), len(near)))
        if len(near) and len(far):
            root = _inverse_root(curvature[np.ix_(far, far)])
            following[far] = -root @ (root.T @ curvature[np.ix_(far, near)]) / scale[far, None]
        return cls(centre, scale, lower, upper, near, following)

    def __post_init__(self) -> None:
        self._low = (self.lower - self.centre) / self.scale
        self._high = (self.upper - self.centre) / self.scale
        self._largest_slope = self.scale * -np.expm1(self._low - self._high)

    def _fold(self, v: Floats) -> _Folded:
        below, above = self._low - v, v - self._high
        lift, drop = np.logaddexp(0, below), np.logaddexp(0, above)
        lifting, dropping = special.expit(below), special.expit(above)
        return _Folded(
            x=np.minimum(np.maximum(self.centre + self.scale * (v + lift - drop), self.lower), self.upper),
            slope=self._largest_slope * np.exp(-lift - drop),
            energy=float((lift + drop).sum()),
            gradient=dropping - lifting,
            curvature=lifting * (1 - lifting) + dropping * (1 - dropping),
        )

    def fold(self, u: Floats) -> _Folded:
        folded = self._fold(u)
        if not len(self.near):
            return folded
        return self._fold(u + self.following @ (folded.x - self.centre)[self.near])

    def energy_at(self, energy: Energy, u: Floats) -> tuple[float, Floats]:
        """That of the density over u, and its gradient. The step from u to v is a shear, which keeps volumes."""
        folded = self.fold(u)
        value, gradient = energy.at(folded.x)
        gradient = gradient * folded.slope + folded.gradient
        gradient[self.near] += folded.slope[self.near] * (gradient @ self.following)
        return value + folded.energy, gradient

    def curvature(self, energy: Energy, u: Floats) -> Floats:
        folded = self.fold(u)
        _, gradient = self.energy_at(energy, u)
        # A value that presses on its bound is held by the bend of the fold.
        pressing = np.maximum((folded.gradient - gradient) * folded.gradient, 0)
        in_v = energy.curvature(folded.x) * np.outer(folded.slope, folded.slope) + np.diag(folded.curvature + pressing)
        shear = np.eye(len(u))
        shear[:, self.near] += self.following * folded.slope[self.near]
        return np.asarray(shear.T @ in_v @ shear)


@dataclass
class Whitened:
    """Coordinates z, with u = peak + root z, in which a Gaussian posterior is the standard one."""

    unbounded: Unbounded
    peak: Floats
    root: Floats

    def x(self, z: Floats) -> Floats:
        return self.unbounded.fold(self.peak + self.root @ z).x

    def energy_at(self, energy: Energy, z: Floats) -> tuple[float, Floats]:
        value, gradient = self.unbounded.energy_at(energy, self.peak + self.root @ z)
        return value, gradient @ self.root


@np.errstate(all="ignore")
def whiten(energy: Energy, best: Floats) -> Whitened:
    """Newton's method for the peak over u. That is the fit itself, unless a bound is near."""
    energy.probe(best)
    curvature = energy.curvature(best)
    if not curvature.diagonal().all():
        raise no_posterior(energy.objective.name(curvature.diagonal() == 0))
    unbounded = Unbounded.around(best, energy.objective.lower, energy.objective.upper, curvature)
    u = np.zeros(len(best))
    for _ in range(_MOST_HALVINGS):
        if math.isfinite(unbounded.energy_at(energy, u)[0]):
            break
        # The fold has moved a value that is near its bound to where the model cannot be used.
        unbounded = replace(unbounded, scale=unbounded.scale / 2, following=2 * unbounded.following)
    else:
        raise energy.objective.explain(unbounded.fold(u).x)
    for _ in range(_MOST_NEWTON_STEPS):
        value, gradient = unbounded.energy_at(energy, u)
        root = _inverse_root(unbounded.curvature(energy, u))
        step = -root @ (gradient @ root)
        if -gradient @ step < _NEAR_THE_PEAK:
            break
        trials = (u + step / 2**halvings for halvings in range(_MOST_HALVINGS))
        lower = next((trial for trial in trials if unbounded.energy_at(energy, trial)[0] < value), None)
        if lower is None:
            break
        u = lower
    return Whitened(unbounded, u, root)
