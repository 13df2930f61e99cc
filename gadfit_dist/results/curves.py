"""The fitted model: at the data, at other x, and its derivatives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats, Indices
from ..errors import InputError, ModelError, did_you_mean
from ..passes.chunk import Chunk, Residuals
from ..passes.pointwise import WeightedResiduals, ask_here, chunks_at, data_chunks, model_slopes
from ..passes.prepared_problem import PreparedProblem, Term
from ..passes.tabulated_curves import CurveValues, checked_economies, curve_values
from ..problem.dataset import Dataset, as_numbers
from ..problem.dataset_table import names_of, real_points_of
from ..problem.losses import COST, LOSSES
from .freshness import ADVICE, calls_users_code, first_changed
from .scatter import Curve, Sigma, standardised

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def may_change(problem: PreparedProblem, term: Term) -> bool:
    """Whether a model of the data, or its noise, is the user's function and not a copy of it."""
    noise = problem.noise_of(term)
    return calls_users_code(term) or (noise is not None and calls_users_code(noise))


def joined_residuals(problem: PreparedProblem, parts: Sequence[Residuals]) -> Residuals:
    """From the part of each chunk, those of the data in the order of the datasets."""
    chunks, order = data_chunks(problem)
    return Residuals(*(np.concatenate(column)[order] for column in zip(*parts[: len(chunks)], strict=True)))


@dataclass
class Curves:
    datasets: Sequence[Dataset]
    values: Floats  # as a problem lays them out
    chi2: Floats  # of each dataset, in the fit
    make_problem: Callable[[], PreparedProblem]
    stored: Floats | None = None  # the model at the data's real points
    saved_models: list[dict[str, Any]] | None = None  # as they stand in the file that this was loaded from
    is_model_given: bool = False  # to `load`, so that nothing says yet that it is the one that was fitted
    has_noise: bool = False  # as a fitted function
    stored_residuals: Residuals | None = None  # at the real points, for a fitted noise or errors in x
    saved_noises: list[dict[str, Any]] | None = None
    saved_derived: dict[str, Any] | None = None

    @cached_property
    def problem(self) -> PreparedProblem:
        """Evaluate its model only through `checked_problem`."""
        return self.make_problem()

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "problem": self.problem, "make_problem": None}

    def checked_problem(self, number: int | None = None) -> PreparedProblem:
        """The problem, once the model of this dataset, or of all, is known to be the one that was fitted."""
        problem = self.problem
        terms = problem.data_terms if number is None else [problem.term_of(number)[0]]
        for term in terms:
            if not (self.is_model_given or may_change(problem, term)):
                continue
            numbers = term.numbers.tolist() if number is None else [number]
            changed = first_changed(problem, self.values, self.chi2, self._readable(numbers))
            if changed is not None:
                label = self.datasets[changed].label(changed)
                raise ModelError(f"The model of {label} is no longer the one that was fitted. {ADVICE}")
        return problem

    def _readable(self, numbers: Sequence[int]) -> list[int]:
        """Those in memory, and one lazy dataset if this process can read it. All of them may be too much for it."""
        chosen = [number for number in numbers if not self.datasets[number].is_lazy]
        lazy = next((number for number in numbers if self.datasets[number].is_lazy), None)
        if lazy is None:
            return chosen
        try:
            self.datasets[lazy].sample_x(1)
        except (InputError, OSError):  # a saved result predicts without its data
            return chosen
        return [*chosen, lazy]

    def number(self, dataset: int | str) -> int:
        """Of a dataset given by its position or its name."""
        if isinstance(dataset, Integral) and -len(self.datasets) <= int(dataset) < len(self.datasets):
            return int(dataset) % len(self.datasets)
        names = list(names_of(self.datasets))
        if isinstance(dataset, str) and names.count(dataset) == 1:
            return names.index(dataset)
        hint = did_you_mean(str(dataset), [name for name in names if name and name != dataset])
        raise InputError(
            f"dataset={dataset!r} is not the position or the unique name of one of the {len(names)} datasets.{hint}"
        )

    @cached_property
    def _starts(self) -> Indices:
        return np.append(0, real_points_of(self.datasets).cumsum())

    def span(self, number: int) -> slice:
        """Where a dataset's real points stand among those of all."""
        return slice(self._starts[number], self._starts[number + 1])

    def _like_y(self, real: Floats, number: int) -> Curve:
        return real.view(np.complex128) if self.datasets[number].is_complex else real

    def all_fitted(self) -> Floats:
        if self.stored is None:
            chunks, order = data_chunks(self.checked_problem())
            self.stored = curve_values(chunks, self.values).model[order]
        return self.stored

    def fitted(self, number: int) -> Curve:
        return self._like_y(self.all_fitted()[self.span(number)].copy(), number)

    def all_residuals(self) -> Residuals:
        if self.stored_residuals is None:
            problem = self.checked_problem()
            chunks, _ = data_chunks(problem)
            request = WeightedResiduals(self.values, economies=checked_economies(problem.chunks, self.values))
            self.stored_residuals = joined_residuals(problem, ask_here(chunks, request))
        return self.stored_residuals

    def sigma(self, number: int) -> Sigma:
        """Of a dataset's y: the fitted noise if there is one, and else as it was given."""
        if self.has_noise:
            return self._like_y(self.all_residuals().sigma[self.span(number)].copy(), number)
        sigma: Sigma = self.datasets[number].in_memory().sigma
        return sigma

    def noise_at(self, curve: CurveAt, number: int, sigma: Floats | None) -> Floats:
        """The fitted noise at a curve's real points. `sigma` is for a noise function that takes one."""
        if not curve.chunks:
            return np.empty(0)
        term, row = self.problem.term_of(number)
        y = np.zeros(curve.x.shape[-1], dtype=complex if curve.is_complex else float)
        stand_in = [Dataset(curve.x, y, sigma)]
        chunks = self.problem.chunks_of(term, 0, stand_in, "linear", [row], self.problem.weighing_of(term, stand_in))
        return np.concatenate([part.sigma for part in ask_here(chunks, WeightedResiduals(self.values))])

    def residuals(self, number: int, loss: str, weighted: bool) -> Curve:
        if weighted and (self.has_noise or self.datasets[number].sigma_x is not None):
            return self._like_y(self.all_residuals().weighted[self.span(number)].copy(), number)
        dataset = self.datasets[number].in_memory()
        model = self.fitted(number)
        difference: Curve = dataset.y - model
        if not weighted:
            return difference
        if loss == "poisson":
            with np.errstate(all="ignore"):
                deviance = LOSSES[loss](model, dataset.y, 1, 1).sums[COST]
            return np.asarray(np.sign(difference) * np.sqrt(np.maximum(deviance, 0)))
        return standardised(difference, dataset.sigma)

    def jacobian(self) -> csr_array:
        """With a column for each of the values."""
        chunks, order = data_chunks(self.checked_problem())
        economies = checked_economies(chunks, self.values)
        return model_slopes(chunks, self.values, weighted=True, economies=economies)[order]

    def at(self, x: ArrayLike, number: int) -> CurveAt:
        variables = self.datasets[number].variables
        if variables is not None and isinstance(x, list | tuple):
            x = np.broadcast_arrays(*x)
        points = as_numbers(x, "x")
        if variables is None:
            shape = points.shape
            points = points.ravel()
        elif points.ndim and len(points) == variables:
            shape = points.shape[1:]
            points = points.reshape(variables, -1)
        else:
            raise InputError(
                f"This dataset has {variables} independent variables, so x needs shape ({variables}, n), "
                f"not {points.shape}."
            )
        chunks = chunks_at(self.checked_problem(number), number, points) if points.size else []
        return CurveAt(chunks, points, self.values, shape, self.datasets[number].is_complex)


@dataclass
class CurveAt:
    """One dataset's model at some x. Its methods give flat arrays over the real points, for `shaped`."""

    chunks: list[Chunk]
    x: Floats  # flat, or with a row for each variable
    values: Floats
    shape: tuple[int, ...]
    is_complex: bool

    @cached_property
    def _computed(self) -> CurveValues:
        return curve_values(self.chunks, self.values)

    def model(self) -> Floats:
        return self._computed.model if self.chunks else np.empty(0)

    def through_slopes(self, function: Callable[[csr_array], Floats]) -> Floats:
        if not self.chunks:
            return np.empty(0)
        return function(model_slopes(self.chunks, self.values, economies=self._computed.economies))

    def shaped(self, real: Floats) -> Curve:
        """Like x; a number for a number."""
        flat = real.view(np.complex128) if self.is_complex else real
        return flat.reshape(self.shape)[()]
