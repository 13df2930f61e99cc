"""`gd.least_squares`: the same solver, for any vector of residuals."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Flags, Floats
from ..calculus.compiling import VectorFunction, vector_function
from ..errors import InputError, ModelError, require_choice, warn
from ..linalg.dense import GramSystem, RootSystem, triangle_of
from ..linalg.matrix_free import MatrixFreeSystem
from ..linalg.rank import condition_number
from ..linalg.system import System
from ..problem.dataset import as_numbers
from ..results.report import listing, with_error
from ..solvers.objective import Objective, Point
from ..solvers.settings import Settings
from ..solvers.standard_errors import Errors, find_errors
from ..solvers.state import Iteration, Verdict
from ..solvers.trust_region import TrustRegion
from .progress import FitState, Log

_NORM_PROBES = 8


def start_and_bounds(x0: Any, bounds: Any) -> tuple[Floats, Floats, Floats]:
    """`bounds` is (lower, upper), each a number or an array, as for SciPy's least_squares; or a `Bounds`."""
    x = np.atleast_1d(as_numbers(x0, "x0")).copy()
    if x.ndim != 1 or not len(x) or not np.isfinite(x).all():
        raise InputError(f"x0 must be a flat array of finite numbers, not {x0!r}.")
    sides = (-np.inf, np.inf) if bounds is None else (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    try:
        lower, upper = (np.broadcast_to(np.asarray(side, dtype=np.float64), x.shape) for side in sides)
    except (TypeError, ValueError):
        raise InputError(f"bounds must be (lower, upper), each a number or {len(x)} numbers.") from None
    lower, upper = (np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper))  # from None
    if len(outside := np.flatnonzero((x < lower) | (x > upper))):
        i = outside[0]
        raise InputError(f"x0[{i}] is {x[i]:g}, outside its bounds [{lower[i]:g}, {upper[i]:g}].")
    return x, lower, upper


class _Supplied(VectorFunction):
    """Derivatives that the user wrote."""

    engine = "supplied"

    def __init__(self, function: Any, jac: Any, jvp: Any, vjp: Any) -> None:
        super().__init__(function)
        self._jac, self._jvp, self._vjp = jac, jvp, vjp

    def jacobian(self, x: Floats) -> Floats:
        if self._jac is None:
            return np.array([np.ravel(self._jvp(x, unit)) for unit in np.eye(len(x))], dtype=np.float64).T
        matrix = self._jac(x.copy())
        return np.atleast_2d(np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix, dtype=np.float64))

    def products(self, x: Floats) -> tuple[Callable[[Floats], Floats], Callable[[Floats], Floats]]:
        if self._jvp is None:
            return super().products(x)
        return lambda v: np.ravel(self._jvp(x, v)), lambda u: np.ravel(self._vjp(x, u))

    def gradient_function(self) -> VectorFunction:
        raise NotImplementedError("only residuals come with their own derivatives")


class _Residuals(Objective):
    def __init__(
        self,
        function: VectorFunction,
        count: int,
        roots: Any,
        second: Any,
        lower: Floats,
        upper: Floats,
        settings: Settings,
    ) -> None:
        """`roots` are the square roots of the weights."""
        self._function, self._count, self._roots, self._second = (function, count, roots, second or function.second)
        self.lower, self.upper, self.dof = (
            lower,
            upper,
            int(np.count_nonzero(roots) - np.count_nonzero(lower < upper)),
        )
        self.accuracy, self.slope_accuracy, self._method = (
            function.accuracy,
            function.slope_accuracy,
            settings.linear_solver,
        )
        self.direct_form = "root" if settings.linear_solver in ("qr", "svd") else "gram"
        self.form = "gradient" if settings.method == "cg" else self.direct_form

    @cached_property
    def is_shared(self) -> Flags:
        return np.ones(len(self.lower), dtype=bool)

    def label(self, column: int) -> str:
        return f"x[{column}]"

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
        gradient, norms = (back(residuals * self._roots), np.sqrt(np.mean([back(row) ** 2 for row in signs], axis=0)))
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
        values, form = self._function.value(x), self.form
        if len(values) != self._count and np.isfinite(values).all():
            raise InputError(f"The function returned {self._count} residuals at the start, and now {len(values)}.")
        residuals = values * self._roots if len(values) == self._count else np.full(self._count, np.nan)
        cost = float(residuals @ residuals)
        return Point(
            x, cost if math.isfinite(cost) else math.nan, 0.0, lambda: self._linearise(x, residuals, form), residuals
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


@dataclass(eq=False)
class LeastSquaresResult:
    """Errors take `weights` as 1 / variance where they were given, and are scaled by the reduced chi2 where not."""

    x: Floats
    chi2: float
    dof: int
    residuals: Floats = field(repr=False)  # weighted
    status: str
    message: str
    iterations: int
    evaluations: dict[str, int]
    engine: str
    history: list[Iteration] = field(repr=False)
    at_bounds: list[int]
    _solver: TrustRegion = field(repr=False)
    _objective: _Residuals = field(repr=False)
    _is_absolute: bool = field(repr=False)

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @cached_property
    def _errors(self) -> Errors:
        if self._objective.form == "gradient":
            self._objective.form = self._objective.direct_form
        return find_errors(self._objective, self._solver.model)

    @property
    def _variance(self) -> float:
        dof = int(np.count_nonzero(self._objective._roots)) - self._errors.rank
        return 1.0 if self._is_absolute else self.chi2 / dof if dof > 0 else math.nan

    @property
    def undetermined(self) -> list[int]:
        return np.flatnonzero(self._errors.undetermined & (self._objective.lower < self._objective.upper)).tolist()

    def covariance(self) -> Floats:
        matrix, unknown = self._errors.factor.covariance().border * self._variance, self.undetermined
        matrix[unknown], matrix[:, unknown] = np.nan, np.nan
        matrix[unknown, unknown] = np.inf
        return matrix

    @property
    def stderr(self) -> Floats:
        return np.sqrt(self.covariance().diagonal())

    @property
    def condition(self) -> float:
        return condition_number(self._errors.system, self._errors.factor)

    def jacobian(self) -> Floats:
        return self._objective.jacobian(self.x)

    def __str__(self) -> str:
        lines = [self.message if self.converged else f"NOT CONVERGED. {self.message}"]
        lines.append(f"chi2 = {self.chi2:.10g} for {self.dof} degrees of freedom, after {self.iterations} iterations")
        errors = self.stderr if len(self.x) <= 500 else np.zeros(len(self.x))
        lines += [
            f"  x[{i}] = " + " +/- ".join(filter(None, with_error(self.x[i], errors[i])))
            for i in range(min(len(self.x), 20))
        ]
        if self.at_bounds:
            lines.append(f"On a bound: {listing([f'x[{i}]' for i in self.at_bounds])}")
        return "\n".join(lines)


def least_squares(
    fun: Callable[[Any], Any],
    x0: Any,
    *,
    weights: Any = None,
    bounds: Any = None,
    jac: Callable[[Floats], Any] | None = None,
    jvp: Callable[[Floats, Floats], Any] | None = None,
    vjp: Callable[[Floats, Floats], Any] | None = None,
    fvv: Callable[[Floats, Floats], Any] | None = None,
    derivatives: str = "exact",
    absolute_sigma: bool | None = None,
    callback: Callable[[FitState], Any] | None = None,
    verbose: int | Collection[str] = 0,
    **options: Any,
) -> LeastSquaresResult:
    """Minimise chi2 = sum(weights * fun(x) ** 2), with the methods and options of `gd.fit`.

    Derivatives come from tracing `fun`, unless you give `jac(x)`, or the products `jvp(x, v)` = J v and
    `vjp(x, u)` = J^T u, which are all that method="cg" needs. `fvv(x, v)` is the second derivative along v, for
    method="geodesic". `bounds` is (lower, upper).
    """
    started, log = time.perf_counter(), Log(verbose)
    settings = Settings.from_options(
        options, ("weights", "bounds", "jac", "jvp", "vjp", "fvv", "derivatives", "callback")
    )
    require_choice("derivatives", derivatives, ("exact", "central", "forward"))
    if settings.linear_solver == "scalapack":
        raise InputError(
            "linear_solver='scalapack' spreads the chunks of gd.fit over a cluster; least_squares runs in one process."
        )
    if (jvp is None) != (vjp is None):
        raise InputError("Give both jvp and vjp, or neither.")
    x, lower, upper = start_and_bounds(x0, bounds)
    function = _Supplied(fun, jac, jvp, vjp) if jac or jvp else vector_function(fun, x, derivatives, lower, upper)
    count = len(function.value(x))
    roots = np.ones(count) if weights is None else np.ravel(as_numbers(weights, "weights"))
    if not count or roots.size not in (1, count) or not (np.isfinite(roots) & (roots >= 0)).all():
        raise InputError(
            f"There are {count} residuals. There must be some, and one weight for each, finite and not negative."
        )
    objective = _Residuals(function, count, np.sqrt(roots) * np.ones(count), fvv, lower, upper, settings)
    floor = None if settings.scale_floor is None else np.sqrt(np.broadcast_to(settings.scale_floor, x.shape))
    solver = TrustRegion(objective, x, settings, scale_floor=floor)
    state = solver.state
    while solver.iterate():
        now = FitState(
            state.history[-1],
            time.perf_counter() - started,
            (state.x, state.velocity, state.acceleration),
            lambda v, _: v.copy(),
        )
        if log.is_on:
            log.iteration(now)
        if callback and callback(now) is True:
            solver.verdict = Verdict("stopped", "Stopped before convergence, because the callback returned True.")
    verdict, point = solver.run(), solver.model.point
    if verdict.status not in ("converged", "stopped"):
        warn(verdict.message)
    return LeastSquaresResult(
        state.x,
        point.cost,
        objective.dof,
        point.details,
        *verdict,
        state.iteration,
        {"chi2": state.evaluations, "jacobian": state.jacobians, "curvature": state.curvatures},
        function.engine,
        state.history,
        np.flatnonzero(solver.box.touches(state.x) & (lower < upper)).tolist(),
        solver,
        objective,
        weights is not None if absolute_sigma is None else absolute_sigma,
    )
