"""The fitted model: at the data, at other x, and its derivatives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import InputError, did_you_mean
from ..passes.chunk import Chunk
from ..passes.pointwise import chunks_at, data_chunks, fitted_values, model_slopes, model_values
from ..passes.problem import Problem
from ..problem.dataset import Dataset, as_numbers
from ..problem.losses import LOSSES


@dataclass
class Curves:
    datasets: Sequence[Dataset]
    values: Floats  # as a problem lays them out
    make_problem: Callable[[], Problem]
    stored: Floats | None = None  # the model at the data, as saved
    saved_models: Any = None  # as they stand in the file that this was loaded from

    @cached_property
    def problem(self) -> Problem:
        return self.make_problem()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "problem": self.problem, "make_problem": None}

    def number(self, dataset: int | str) -> int:
        """Of a dataset given by its position or its name."""
        if isinstance(dataset, Integral) and -len(self.datasets) <= int(dataset) < len(self.datasets):
            return int(dataset) % len(self.datasets)
        names = [each.name for each in self.datasets]
        if isinstance(dataset, str) and names.count(dataset) == 1:
            return names.index(dataset)
        hint = did_you_mean(str(dataset), [name for name in names if name and name != dataset])
        raise InputError(
            f"dataset={dataset!r} is not the position or the unique name of one of the {len(names)} datasets.{hint}"
        )

    @cached_property
    def _starts(self) -> Any:
        return np.cumsum([0, *(len(dataset) << dataset.is_complex for dataset in self.datasets)])

    def all_fitted(self) -> Floats:
        if self.stored is None:
            self.stored = fitted_values(self.problem, self.values)
        return self.stored

    def fitted(self, number: int) -> Any:
        values = self.all_fitted()[self._starts[number] : self._starts[number + 1]].copy()
        return values.view(np.complex128) if self.datasets[number].is_complex else values

    def residuals(self, number: int, loss: str, weighted: bool) -> Any:
        dataset, model = self.datasets[number].in_memory(), self.fitted(number)
        difference, sigma = dataset.y - model, dataset.sigma
        if weighted and loss == "poisson":
            with np.errstate(all="ignore"):
                return np.sign(difference) * np.sqrt(np.maximum(LOSSES[loss](model, dataset.y, 1, 1).sums[0], 0))
        if not weighted or sigma is None:
            return difference
        if dataset.is_correlated:
            return np.linalg.solve(np.linalg.cholesky(sigma), difference)
        return (
            difference.real / sigma.real + 1j * (difference.imag / sigma.imag)
            if np.iscomplexobj(sigma)
            else difference / sigma
        )

    def jacobian(self) -> Any:
        """Sparse, with a column for each of the values."""
        chunks, order = data_chunks(self.problem)
        return model_slopes(chunks, self.values, weighted=True)[order]

    def _chunks(self, x: Any, number: int) -> tuple[list[Chunk], tuple[int, ...]]:
        variables = self.datasets[number].variables
        if variables is not None and isinstance(x, list | tuple):
            x = np.broadcast_arrays(*x)
        x = as_numbers(x, "x")
        if variables is not None and (x.ndim == 0 or len(x) != variables):
            raise InputError(
                f"This dataset has {variables} independent variables, so x needs shape ({variables}, n), not {x.shape}."
            )
        shape = x.shape if variables is None else x.shape[1:]
        return chunks_at(
            self.problem, number, x.reshape(-1 if variables is None else (variables, -1))
        ) if x.size else [], shape

    def _shaped(self, values: Floats, number: int, shape: tuple[int, ...]) -> Any:
        return (values.view(np.complex128) if self.datasets[number].is_complex else values).reshape(shape)[()]

    def predict(self, x: Any, number: int) -> Any:
        chunks, shape = self._chunks(x, number)
        return self._shaped(model_values(chunks, self.values) if chunks else np.empty(0), number, shape)

    def through_slopes(self, x: Any, number: int, function: Callable[[Any], Floats]) -> Any:
        """A function of the model's sparse derivatives at x, shaped like the model."""
        chunks, shape = self._chunks(x, number)
        return self._shaped(function(model_slopes(chunks, self.values)) if chunks else np.empty(0), number, shape)
