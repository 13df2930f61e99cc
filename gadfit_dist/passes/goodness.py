"""Whether a model describes its data to within the noise. The solver asks when a parameter has lost its effect."""

from __future__ import annotations

import numpy as np

from ..arrays import Flags, Floats, sum_by_index
from ..problem.dataset_table import examples_of, real_points_of
from ..problem.losses import ROBUST
from ..solvers.whiteness import look_like_noise
from .answers import Sums
from .pointwise import chunks_at
from .prepared_problem import PreparedProblem
from .tabulated_curves import curve_values

_SPREADS = 5  # standard deviations of chi2 that are put down to chance, since thousands of datasets may be judged
_ROUGH_SIGMA = 1.5  # the variance may be this much larger than was said, or than that of the other datasets
_EXACT = 1e-16  # of the sum of squares of y: what is left of data without noise
_MOST_EXAMINED = 100  # datasets whose residuals are looked at, for one answer


class Goodness:
    def __init__(self, problem: PreparedProblem, values: Floats, sums: Sums) -> None:
        """`sums` has a row for each dataset."""
        self._problem = problem
        self._values = values
        self._sums = sums
        self._points = real_points_of(problem.datasets).astype(float)
        self._knows_noise = problem.loss == "poisson" or all(d.sigma is not None for d in examples_of(problem.datasets))

    def of_columns(self, columns: Flags) -> Flags:
        """A block's parameters go by that block's datasets, and shared ones by all."""
        structure = self._problem.structure
        is_good = structure.columns_of(self._of_blocks(structure.blocks_with(columns)))
        if columns[: structure.border].any():
            is_good[: structure.border] = self._of_all()
        return is_good & columns

    def _of_all(self) -> bool:
        cost = self._sums.cost.sum()
        points = self._points.sum()
        if cost <= _EXACT * self._sums.signal.sum() or (self._knows_noise and cost <= _largest_chi2(points)):
            return True
        return self._look_like_noise(np.ones(len(self._points), dtype=bool))

    def _of_blocks(self, wanted: Flags) -> Flags:
        if not wanted.any():
            return wanted
        block_of = self._problem.block_of
        costs = sum_by_index(block_of, self._sums.cost, len(wanted))
        points = sum_by_index(block_of, self._points, len(wanted))
        is_good: Flags = costs <= _EXACT * self._sums.signal.mean()
        if self._knows_noise:
            is_good |= costs <= _largest_chi2(points)
        if not wanted.all():
            typical_variance = np.median((costs / points)[~wanted])
            is_good |= costs <= typical_variance * _largest_chi2(points)
        for block in np.flatnonzero(wanted & ~is_good)[:_MOST_EXAMINED]:
            is_good[block] = self._look_like_noise(block_of == block)
        return is_good

    def _look_like_noise(self, datasets: Flags) -> bool:
        numbers = np.flatnonzero(datasets)
        numbers = numbers[:: 1 + len(numbers) // _MOST_EXAMINED].tolist()
        if any(self._problem.datasets[number].is_lazy for number in numbers):
            return False
        return look_like_noise([curve for number in numbers for curve in self._residuals(number)])

    def _residuals(self, number: int) -> list[Floats]:
        """In the order of x. The real and imaginary parts are two curves."""
        dataset = self._problem.datasets[number]
        model = curve_values(chunks_at(self._problem, number, np.asarray(dataset.x)), self._values).model
        residuals = model - dataset.as_real().y
        if self._problem.loss in ROBUST:  # a few outliers are noise-like, and would hide any trend
            limit = _SPREADS * np.median(abs(residuals))
            residuals = np.clip(residuals, -limit, limit)
        order = np.lexsort(np.atleast_2d(dataset.x)[::-1])
        return [part[order] for part in residuals.reshape(len(order), -1).T]


def _largest_chi2(points: Floats) -> Floats:
    return np.asarray(_ROUGH_SIGMA * points + _SPREADS * np.sqrt(2 * points))
