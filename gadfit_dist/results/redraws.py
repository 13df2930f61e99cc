"""The three ways in which a bootstrap simulates a repeat of the data."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from ..problem.dataset import Dataset
from .coupling import are_points_apart
from .scatter import Curve, as_real, unstandardised
from .summary import Summary

_ENOUGH_SPARE_POINTS = 10  # degrees of freedom, from which a dataset's own residuals show its noise to about 20%
_FULL_LEVERAGE = 1 - 1e-6  # the fit goes through such a point, whose residual then says nothing
_NEEDED = 0.5  # a dataset that takes up this many parameters cannot be left out of a fit
_FEWEST_SPARE_PAIRS = 4  # with fewer, most redraws of a dataset hold too few different points to fit


def _leverages(result: Summary) -> list[Floats]:
    """Of the real points of each dataset. Their sum is the number of parameters that the dataset takes up."""
    leverages = result._uncertainty.leverages(result._curves.jacobian())
    return [leverages[result._curves.span(number)] for number in range(len(result.datasets))]


class Redraw(ABC):
    @abstractmethod
    def __call__(self, generator: np.random.Generator) -> Sequence[Dataset | None]:
        """None stands for a dataset of which no point was drawn."""


class _AroundTheFit(Redraw):
    def __init__(self, result: Summary) -> None:
        self._datasets = list(result.datasets)
        self._fitted = [result.predict(dataset=number) for number in range(len(result.datasets))]
        self._sigmas = [result._curves.sigma(number) for number in range(len(result.datasets))]

    @abstractmethod
    def _noise(self, number: int, generator: np.random.Generator) -> Curve:
        """In units of sigma."""

    def _dataset(self, number: int, generator: np.random.Generator) -> Dataset:
        dataset = self._datasets[number]
        y = self._fitted[number] + unstandardised(self._noise(number, generator), self._sigmas[number])
        x = dataset.x
        if dataset.sigma_x is not None:  # the measured x stand for the true ones
            x = x + dataset.sigma_x * np.reshape([self._noise(number, generator) for _ in dataset.x_rows], x.shape)
        return Dataset(x, y, dataset.sigma, dataset.name, dataset.sigma_x)

    def __call__(self, generator: np.random.Generator) -> list[Dataset]:
        return [self._dataset(number, generator) for number in range(len(self._datasets))]


class Parametric(_AroundTheFit):
    """Gaussian noise."""

    def __init__(self, result: Summary) -> None:
        super().__init__(result)
        self._deviation = result._scatter

    def _noise(self, number: int, generator: np.random.Generator) -> Curve:
        real = self._deviation * generator.standard_normal(self._datasets[number].real_points)
        return real.view(self._fitted[number].dtype)


def _centred(residuals: Curve) -> Curve:
    """With a mean of zero, and the mean square that they had."""
    centred = residuals - residuals.mean()
    if not centred.any():  # all alike: either sign is as likely
        return np.concatenate([residuals, -residuals])
    return np.asarray(centred * (np.linalg.norm(residuals) / np.linalg.norm(centred)))


class ResidualRedraw(_AroundTheFit):
    """A residual of leverage h has only 1 - h of the noise's variance, so it is widened by that.

    A long dataset draws from its own residuals, and a short one from those of all datasets.
    """

    def __init__(self, result: Summary) -> None:
        super().__init__(result)
        self._own: dict[int, Curve] = {}
        everyones = []
        for number, leverages in enumerate(_leverages(result)):
            residuals = result.residuals(number)
            is_telling = leverages < _FULL_LEVERAGE
            widened = as_real(residuals) / np.sqrt(np.where(is_telling, 1 - leverages, 1))
            everyones.append(widened[is_telling])
            # The two parts of a complex point stay together, since their noise may be correlated.
            are_parts_telling = is_telling.reshape(len(residuals), -1).all(axis=1)
            if len(leverages) - leverages.sum() >= _ENOUGH_SPARE_POINTS and are_parts_telling.any():
                self._own[number] = _centred(widened.view(residuals.dtype)[are_parts_telling])
        pool = np.concatenate(everyones)
        if not len(pool):
            raise InputError("The fit goes through every point, so there are no residuals. Use method='parametric'.")
        self._pool = _centred(pool)

    def _noise(self, number: int, generator: np.random.Generator) -> Curve:
        dataset = self._datasets[number]
        if number in self._own:
            return generator.choice(self._own[number], len(dataset))
        return generator.choice(self._pool, dataset.real_points).view(self._fitted[number].dtype)


class PoissonRedraw(Redraw):
    """Poisson counts about the fitted means."""

    def __init__(self, result: Summary) -> None:
        self._datasets = list(result.datasets)
        self._means = [result.predict(dataset=number) for number in range(len(result.datasets))]

    def __call__(self, generator: np.random.Generator) -> list[Dataset]:
        return [
            Dataset(dataset.x, generator.poisson(mean), name=dataset.name)
            for dataset, mean in zip(self._datasets, self._means, strict=True)
        ]


class Pairs(Redraw):
    """Whole points. A dataset that the fit needs keeps its size; the points of all others are drawn as one lot."""

    def __init__(self, result: Summary) -> None:
        self._datasets = list(result.datasets)
        for term in result._curves.problem.data_terms:
            if not are_points_apart(result, int(term.numbers[0])):
                raise InputError("method='pairs' needs a model that takes each point alone. Use method='residuals'.")
        taken = [float(leverages.sum()) for leverages in _leverages(result)]
        self._sizes = np.array([len(dataset) for dataset in self._datasets])
        self._is_pooled = np.array(taken) < _NEEDED
        for number, dataset in enumerate(self._datasets if len(self._datasets) > 1 else ()):
            if not self._is_pooled[number] and round(dataset.real_points - taken[number]) < _FEWEST_SPARE_PAIRS:
                raise InputError(
                    f"method='pairs' needs more points in {dataset.label(number)}, which has few beyond those that "
                    "its parameters take up. Use method='residuals'."
                )

    def __call__(self, generator: np.random.Generator) -> list[Dataset | None]:
        sizes = self._sizes.copy()
        if self._is_pooled.any():
            pooled = sizes[self._is_pooled]
            sizes[self._is_pooled] = generator.multinomial(pooled.sum(), pooled / pooled.sum())
        return [
            dataset.select(np.sort(generator.integers(len(dataset), size=size))) if size else None
            for dataset, size in zip(self._datasets, sizes, strict=True)
        ]
