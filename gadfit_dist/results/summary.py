"""The numbers of a fit, and what follows from them without fitting again."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats, Indices
from ..errors import InputError, ModelError, did_you_mean
from ..execution.protocol import WorkerLoad
from ..passes.pointwise import values_by_name
from ..passes.prepared_problem import PreparedProblem
from ..problem.dataset import Dataset
from ..problem.layout import Layout
from ..problem.losses import ROBUST
from ..problem.robust import MAD_TO_DEVIATION, Density
from ..solvers.state import Iteration
from . import likelihood
from .curves import CurveAt, Curves
from .freshness import ADVICE, SAME_CHI2, calls_users_code
from .levels import ONE_SIGMA, quantile
from .recipe import PendingRecipe, Recipe
from .scatter import Curve, as_real, each_part
from .uncertainty import Uncertainty

Value = Any  # of a parameter: a float if it is shared, and an array if it is local or was given as one


class NormalEquations(NamedTuple):
    """(jtj + damping dtd) step = right, as they stand at the end, over `free_names`. Priors are not included."""

    jtj: Floats
    dtd: Floats
    left: Floats
    right: Floats


@dataclass(eq=False, repr=False, kw_only=True)
class Summary:
    values: dict[str, Value]
    stderr: dict[str, Value]  # 0 if fixed, infinite if undetermined
    chi2: float  # the sum of squared weighted residuals; for counts, the deviance
    cost: float  # what was minimised: chi2, unless the loss is robust; -2 log likelihood if the noise is fitted
    dof: int
    points: int
    status: str
    message: str
    iterations: int
    evaluations: dict[str, int]
    engine: str
    method: str
    linear_solver: str
    loss: str
    loss_scale: float
    absolute_sigma: bool
    chi2_per_dataset: Floats
    undetermined: list[str]
    at_bounds: list[str]
    omitted: int
    history: list[Iteration]
    starts: list[tuple[float, str]]  # the cost and status reached from each
    workers: dict[str, WorkerLoad]
    peak_memory: int  # of the driver, in bytes
    datasets: Sequence[Dataset]
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    timings: dict[str, float] = field(default_factory=dict)
    _layout: Layout
    _uncertainty: Uncertainty
    _curves: Curves
    _scale: Floats
    _derived_locals: list[str]
    _recipe: Recipe | PendingRecipe = field(default_factory=Recipe)

    @property
    def recipe(self) -> Recipe:
        """What was fitted: the `models`' names and sources, the `options` that were given, and `versions`."""
        if isinstance(self._recipe, PendingRecipe):
            self._recipe = self._recipe.written()
        return self._recipe

    @property
    def converged(self) -> bool:
        """Whether the fit ended at a minimum."""
        return self.status == "converged"

    @property
    def reduced_chi2(self) -> float:
        """chi2 over the degrees of freedom."""
        return self.chi2 / self.dof if self.dof > 0 else math.nan

    @property
    def _density(self) -> Density:
        """Of the weighted residuals under a robust loss."""
        if self.absolute_sigma:
            return Density.from_sigma(self.loss, self.loss_scale)
        return Density.from_scatter(self.loss, self.loss_scale, self.cost, self.points)

    @property
    def log_likelihood(self) -> float:
        """Of the data at the fitted values, with all its constants. Priors count as further measurements."""
        if self._curves.has_noise:
            return -self.cost / 2 - likelihood.log_prior_scales(self._layout, is_normalised=False)
        if self.loss == "poisson":
            of_data = likelihood.of_counts(self.cost, self.datasets)
        elif self.loss in ROBUST:
            of_data = self._density.log_likelihood(self.cost, self.points) - likelihood.log_sigmas(self.datasets)
        else:
            of_data = likelihood.gaussian(self.chi2, self.points, self.absolute_sigma)
            of_data -= likelihood.log_sigmas(self.datasets)
        return of_data - likelihood.log_prior_scales(self._layout, is_normalised=self.loss != "poisson")

    @property
    def _deviance(self) -> float:
        """-2 log likelihood, but for terms that depend on the data alone."""
        if self.loss in ROBUST:
            return -2 * self._density.log_likelihood(self.cost, self.points)
        if self.absolute_sigma or self.loss == "poisson" or self._curves.has_noise:
            return self.cost
        return self.points * math.log(self.chi2 / self.points) if self.chi2 > 0 else -math.inf

    @property
    def _scatter(self) -> float:
        """The standard deviation of a weighted residual; under a robust loss, of one that is no outlier."""
        if self.absolute_sigma:
            return 1.0
        if self.loss not in ROBUST or self.dof <= 0:
            return math.sqrt(self._uncertainty.variance)
        sizes = np.concatenate([abs(as_real(self.residuals(number))) for number in range(len(self.datasets))])
        return MAD_TO_DEVIATION * float(np.median(sizes)) * math.sqrt(self.points / self.dof)

    def _checked_problem(self) -> PreparedProblem:
        """The problem, once its models and derived parameters are known to be those that were fitted."""
        problem = self._curves.checked_problem()
        for name, derived in problem.derived_terms.items():
            if calls_users_code(derived.term):
                now = values_by_name(problem, self._curves.values)[name]
                if not np.allclose(now, self.values[name], rtol=SAME_CHI2, atol=0, equal_nan=True):
                    raise ModelError(f"The derived parameter {name!r} is no longer what it was in the fit. {ADVICE}")
        return problem

    @property
    def aic(self) -> float:
        """Akaike's information criterion. Of two models of the same data and noise, prefer that with the lower."""
        return self._deviance + 2 * (self.points - self.dof)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, which asks more of each further parameter than `aic` does."""
        return self._deviance + math.log(self.points) * (self.points - self.dof)

    @property
    def condition(self) -> float:
        """An estimate of the Jacobian's condition number, with its columns scaled to unit length."""
        return self._uncertainty.condition

    def _free_slots(self, names: Sequence[str] | str | None = None) -> Indices:
        layout = self._layout
        if names is None:
            return np.flatnonzero(layout.is_free)
        slots = []
        for name in [names] if isinstance(names, str) else names:
            if name not in layout.slots:
                raise InputError(f"{name!r} is not a fitted parameter.{did_you_mean(name, layout.slots)}")
            span = layout.slots[name].span
            slots.append(span.start + np.flatnonzero(layout.is_free[span]))
        return np.concatenate(slots)

    @property
    def free_names(self) -> list[str]:
        """The free values in the order of `covariance` and `jacobian`: as declared, a local one dataset by dataset."""
        return [self._layout.label(slot) for slot in self._free_slots()]

    def covariance(self, names: Sequence[str] | str | None = None) -> Floats:
        """The covariance matrix, in the order of `free_names`.

        Parameters
        ----------
        names : str or sequence of str, optional
            Only the values of these parameters. With thousands of datasets, name those that you need.
        """
        return self._uncertainty.matrix(self._free_slots(names))

    def correlation(self, names: Sequence[str] | str | None = None) -> Floats:
        """The correlation matrix.

        Parameters
        ----------
        names : str or sequence of str, optional
            As for `covariance`.
        """
        matrix = self.covariance(names)
        deviations = np.sqrt(matrix.diagonal())
        with np.errstate(all="ignore"):
            return np.asarray(matrix / deviations / deviations[:, None])

    def predict(self, x: ArrayLike | None = None, dataset: int | str = 0) -> Curve:
        """The fitted model.

        Parameters
        ----------
        x : array, optional
            Where; by default at the dataset's own x.
        dataset : int or str
            Whose model and local values to take, by position or name.
        """
        number = self._curves.number(dataset)
        if x is None:
            return self._curves.fitted(number)
        curve = self._curves.at(x, number)
        return curve.shaped(curve.model())

    def residuals(self, dataset: int | str | None = None, weighted: bool = True) -> Curve:
        """(y - model) / sigma. For counts, the signed roots of the deviance; with `sigma_x`, the signed distances.

        Parameters
        ----------
        dataset : int or str, optional
            By position or name; by default all, end to end.
        weighted : bool
            False gives y - model.
        """
        numbers = range(len(self.datasets)) if dataset is None else [self._curves.number(dataset)]
        return np.concatenate([self._curves.residuals(number, self.loss, weighted) for number in numbers])

    def jacobian(self, sparse: bool = False) -> Any:
        """d model / d value / sigma: a row for each point (two if it is complex), a column for each of `free_names`.

        Parameters
        ----------
        sparse : bool
            True gives a `scipy.sparse.csr_array`.
        """
        matrix = self._curves.jacobian()[:, self._free_slots()]
        return matrix if sparse else matrix.toarray()

    def normal_equations(self) -> NormalEquations:
        """The matrices of the last step, as `jtj`, `dtd`, `left` and `right`."""
        if self.loss != "linear" or self._curves.has_noise:
            raise InputError("The normal equations are given only for loss='linear', without noise=.")
        jacobian = self.jacobian(sparse=True)
        residuals = np.concatenate([as_real(self.residuals(number)) for number in range(len(self.datasets))])
        jtj = (jacobian.T @ jacobian).toarray()
        dtd = np.diag(self._scale[self._free_slots()] ** 2)
        return NormalEquations(jtj, dtd, jtj + self.history[-1].damping * dtd, residuals @ jacobian)

    def _quantile(self, level: float) -> float:
        return quantile(level, None if self.absolute_sigma else self.dof)

    def _new_noise(self, number: int, curve: CurveAt, model: Curve, sigma: ArrayLike | None) -> Floats:
        """The standard deviation of a new measurement, for each real point."""
        has_noise = self._curves.has_noise
        has_sigma = self.datasets[number].sigma is not None  # then a noise function builds on it
        if has_noise and not has_sigma and sigma is None:
            return self._scatter * self._curves.noise_at(curve, number, None)
        if self.loss == "poisson":
            return np.asarray(self._scatter * np.sqrt(np.ravel(model)))
        if sigma is None:
            sigma = self.datasets[number].sigma
            if isinstance(sigma, np.ndarray) and sigma.ndim == 1 and (sigma == sigma[0]).all():
                sigma = sigma[0]
            if not isinstance(sigma, float | complex | None):
                raise InputError("This dataset's sigma differs from point to point: give sigma= for the new points.")
        given = np.asarray(1.0 if sigma is None else sigma)
        try:
            given = np.broadcast_to(given, np.shape(model))
        except ValueError:
            raise InputError(f"sigma has shape {given.shape}, but there are {np.size(model)} new points.") from None
        if has_noise and has_sigma:
            return self._scatter * self._curves.noise_at(curve, number, given.ravel())
        return self._scatter * each_part(given.ravel(), np.ravel(model))

    def band(
        self,
        x: ArrayLike,
        dataset: int | str = 0,
        level: float = ONE_SIGMA,
        prediction: bool = False,
        sigma: ArrayLike | None = None,
    ) -> tuple[Curve, Curve]:
        """The band that holds the true curve at each x. It is infinite where the data does not determine the curve.

        Parameters
        ----------
        x : array
            Where.
        dataset : int or str
            By position or name.
        level : float
            The probability that it is to hold. By default it is that of one standard error.
        prediction : bool
            True makes it hold a new measurement instead.
        sigma : float or array, optional
            That of the new measurements. It must be given if the dataset's varies.

        Returns
        -------
        lower, upper : array
        """
        number = self._curves.number(dataset)
        curve = self._curves.at(x, number)
        model = curve.model()
        variance = curve.through_slopes(lambda rows: self._uncertainty.of_rows(rows, is_model=True))
        if prediction:
            variance = variance + self._new_noise(number, curve, curve.shaped(model), sigma) ** 2
        width = self._quantile(level) * np.sqrt(variance)
        return curve.shaped(model - width), curve.shaped(model + width)
