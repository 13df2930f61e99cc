"""The numbers of a fit, and what follows from them without fitting again."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Indices
from ..errors import InputError, did_you_mean
from ..execution.protocol import WorkerLoad
from ..problem.dataset import Dataset
from ..problem.layout import Layout
from ..solvers.state import Iteration
from .curves import Curves
from .intervals import ONE_SIGMA, quantile
from .uncertainty import Uncertainty


class NormalEquations(NamedTuple):
    """(jtj + damping dtd) step = right, as they stand at the end, over `free_names`. Priors are not included."""

    jtj: Floats
    dtd: Floats
    left: Floats
    right: Floats


@dataclass(eq=False, repr=False, kw_only=True)
class Summary:
    values: dict[str, Any]  # a float if shared, an array over datasets if local
    stderr: dict[str, Any]  # 0 if fixed, infinite if undetermined
    chi2: float  # the sum of squared weighted residuals; for counts, the deviance
    cost: float  # what was minimised: chi2, unless the loss is robust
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

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def reduced_chi2(self) -> float:
        return self.chi2 / self.dof if self.dof > 0 else math.nan

    @property
    def _deviance(self) -> float:
        """-2 log likelihood, but for terms that depend on the data alone."""
        if self.absolute_sigma or self.loss != "linear":
            return self.cost
        return self.points * math.log(self.chi2 / self.points) if self.chi2 > 0 else -math.inf

    @property
    def aic(self) -> float:
        return self._deviance + 2 * (self.points - self.dof)

    @property
    def bic(self) -> float:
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
        """Of all free values, or of those of the named parameters."""
        return self._uncertainty.matrix(self._free_slots(names))

    def correlation(self, names: Sequence[str] | str | None = None) -> Floats:
        matrix = self.covariance(names)
        deviations = np.sqrt(matrix.diagonal())
        with np.errstate(all="ignore"):
            return np.asarray(matrix / deviations / deviations[:, None])

    def predict(self, x: Any = None, dataset: int | str = 0) -> Any:
        """The fitted model of a dataset at x; by default, at its own."""
        number = self._curves.number(dataset)
        return self._curves.fitted(number) if x is None else self._curves.predict(x, number)

    def residuals(self, dataset: int | str | None = None, weighted: bool = True) -> Any:
        """(y - model) / sigma, of one dataset or of all end to end. For counts, the signed roots of the deviance."""
        numbers = range(len(self.datasets)) if dataset is None else [self._curves.number(dataset)]
        return np.concatenate([self._curves.residuals(number, self.loss, weighted) for number in numbers])

    def jacobian(self, sparse: bool = False) -> Any:
        """d model / d value / sigma: a row for each point (two if it is complex), a column for each of `free_names`."""
        matrix = self._curves.jacobian()[:, self._free_slots()]
        return matrix if sparse else matrix.toarray()

    def normal_equations(self) -> NormalEquations:
        if self.loss != "linear":
            raise InputError("The normal equations are given for loss='linear' only.")
        jacobian = self.jacobian(sparse=True)
        residuals = np.concatenate([self.residuals(number).view(np.float64) for number in range(len(self.datasets))])
        jtj, dtd = (jacobian.T @ jacobian).toarray(), np.diag(self._scale[self._free_slots()] ** 2)
        return NormalEquations(jtj, dtd, jtj + self.history[-1].damping * dtd, residuals @ jacobian)

    def _quantile(self, level: float) -> float:
        return quantile(level, None if self.absolute_sigma else self.dof)

    def band(
        self, x: Any, dataset: int | str = 0, level: float = ONE_SIGMA, prediction: bool = False, sigma: Any = None
    ) -> tuple[Any, Any]:
        """The lower and upper edge of the band that holds the true curve at each x with this probability.

        With `prediction`, it holds a new measurement instead, whose `sigma` must be given if the dataset's varies.
        """
        number, uncertainty = self._curves.number(dataset), self._uncertainty
        model = self._curves.predict(x, number)
        variance = self._curves.through_slopes(x, number, lambda rows: uncertainty.of_rows(rows, is_model=True))
        if prediction:
            sigma = (
                np.sqrt(model)
                if self.loss == "poisson"
                else self.datasets[number].sigma
                if sigma is None
                else np.asarray(sigma)[()]
            )
            if sigma is self.datasets[number].sigma and not isinstance(sigma, float | None):
                raise InputError("This dataset's sigma differs from point to point: give sigma= for the new points.")
            noise = uncertainty.variance * np.square(1.0 if sigma is None else sigma)
            variance = variance + noise * ((1 + 1j) if np.iscomplexobj(model) else 1)
        width = np.sqrt(variance.real) + 1j * np.sqrt(variance.imag) if np.iscomplexobj(model) else np.sqrt(variance)
        return model - self._quantile(level) * width, model + self._quantile(level) * width
