"""A vector of residuals, as the objective that a solver minimises."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Flags, Floats
from ..engines.vectors import Map, OfVector, VectorFunction, as_real_values
from ..errors import InputError, ModelError
from ..linalg.dense import GramSystem, RootSystem, triangle_of
from ..linalg.matrix_free import MatrixFreeSystem
from ..linalg.system import System
from ..solvers.linear_probe import probe_linear, probe_strides
from ..solvers.objective import Objective, Point
from ..solvers.projection import Linear, LinearParameters
from ..solvers.settings import Settings
from ..solvers.whiteness import look_like_noise

Jacobian = Callable[[Floats], object]  # gives an array or a sparse matrix
WithVector = Callable[[Floats, Floats], ArrayLike]  # of x and a vector

_NORM_PROBES = 8


class Supplied(VectorFunction):
    """Derivatives that the user wrote: the Jacobian, or its two products, or all three."""

    engine = "supplied"

    def __init__(
        self,
        function: OfVector,
        lower: Floats,
        upper: Floats,
        jac: Jacobian | None,
        products: tuple[WithVector, WithVector] | None,
    ) -> None:
        super().__init__(function, lower, upper)
        self._jac = jac
        self._products = products

    def jacobian(self, x: Floats) -> Floats:
        if self._jac is None:
            ahead, _ = self.products(x)
            return np.array([ahead(unit) for unit in np.eye(len(x))], dtype=np.float64).T
        matrix = self._jac(x.copy())
        return np.atleast_2d(np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix, dtype=np.float64))

    def products(self, x: Floats) -> tuple[Map, Map]:
        if self._products is None:
            return super().products(x)
        jvp, vjp = self._products
        return lambda v: np.ravel(jvp(x, v)), lambda u: np.ravel(vjp(x, u))


@dataclass(frozen=True)
class CurveResiduals:
    """What is known of residuals that are a model less some data, so that its linear parameters can be solved for."""

    plain: OfVector  # the weighted residuals, before any robust loss
    signal: float  # the sum of squares of the weighted data

    def linear_parameters(self, start: Floats, function: VectorFunction) -> LinearParameters:
        def plain_or_nan(x: Floats) -> Floats:
            try:
                return as_real_values(self.plain(x))
            except (ModelError, ArithmeticError, ValueError):  # a linear model is defined wherever its start is
                return np.array(np.nan)

        @cache
        def find() -> Linear:
            strides = probe_strides(start, function.lower, function.upper)
            one_by_one = np.arange(len(start))[:, None]
            is_linear = probe_linear(plain_or_nan, start, strides, one_by_one, function.accuracy)
            return Linear(is_linear, amplitudes=is_linear)

        return LinearParameters(find)


class VectorObjective(Objective):
    signal = 0.0  # as a `Point` has it; zero if it is not known

    def __init__(self, function: VectorFunction, roots: Floats, second: WithVector | None, settings: Settings) -> None:
        """`roots` are the square roots of the weights, one for each residual."""
        self._function = function
        self._count = len(roots)
        self._roots = roots
        self._second = second or function.second
        self._method = settings.linear_solver
        self.lower = function.lower
        self.upper = function.upper
        self.weighted_count = int(np.count_nonzero(roots))
        self.dof = self.weighted_count - int(np.count_nonzero(self.lower < self.upper))
        self.accuracy = function.accuracy
        self.slope_accuracy = function.slope_accuracy
        self.direct_form = "root" if settings.linear_solver in ("qr", "svd") else "gram"
        self.form = "gradient" if settings.method == "cg" else self.direct_form

    @cached_property
    def is_shared(self) -> Flags:
        return np.ones(len(self.lower), dtype=bool)

    def label(self, column: int) -> str:
        return f"x[{column}]"

    def fits_well(self, point: Point, columns: Flags) -> Flags:
        return columns & look_like_noise([point.details])

    def jacobian(self, x: Floats) -> Floats:
        matrix = self._function.jacobian(x)
        if matrix.shape != (self._count, len(x)):
            raise InputError(
                f"The Jacobian has shape {matrix.shape}, but must be (residuals, parameters) = {(self._count, len(x))}."
            )
        return np.asarray(np.where(self.lower < self.upper, matrix, 0) * self._roots[:, None])

    def _matrix_free(self, x: Floats, residuals: Floats) -> System:
        ahead, back = self._function.products(x)
        # For random signs z, the mean square of J^T z is the columns' squared lengths, in whatever units they have.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_NORM_PROBES, self._count)) * self._roots
        gradient = back(residuals * self._roots)
        norms = np.sqrt(np.mean([back(row) ** 2 for row in signs], axis=0))
        norms = np.maximum(norms, abs(gradient) / (np.linalg.norm(residuals) or 1))
        return MatrixFreeSystem(gradient, norms, lambda vector: back(ahead(vector) * self._roots**2))

    def _linearise(self, x: Floats, residuals: Floats, form: str) -> System:
        if form == "gradient":
            return self._matrix_free(x, residuals)
        rows = np.column_stack([self.jacobian(x), residuals])
        if form == "root":
            return RootSystem(triangle_of(rows), self._method, self.slope_accuracy)
        return GramSystem(rows.T @ rows, self._method, self.slope_accuracy)

    def at(self, x: Floats) -> Point:
        values = self._function.value(x)
        form = self.form
        if len(values) != self._count and np.isfinite(values).all():
            raise InputError(f"The function returned {self._count} residuals at the start, and now {len(values)}.")
        residuals = values * self._roots if len(values) == self._count else np.full(self._count, np.nan)
        cost = float(residuals @ residuals)
        return Point(
            x,
            cost if math.isfinite(cost) else math.nan,
            self.signal,
            lambda: self._linearise(x, residuals, form),
            residuals,
        )

    def curvature(self, point: Point, direction: Floats) -> Floats:
        return self._function.products(point.x)[1](np.ravel(self._second(point.x, direction)) * self._roots**2)

    def explain(self, x: Floats) -> ModelError:
        try:
            with np.errstate(all="ignore"):
                bad = np.flatnonzero(~np.isfinite(self._function.plain(x) ** 2))
        except ModelError as error:
            return error
        except (ArithmeticError, ValueError) as error:
            return ModelError(f"The function raises {error!r}. Try another x0, or bounds.")
        what = f"Residual {bad[0]}" if len(bad) else "The Jacobian"
        return ModelError(f"{what} is not finite. Try another x0, or bounds that keep the function defined.")
