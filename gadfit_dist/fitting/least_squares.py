"""`gd.least_squares`: the same solver, for any vector of residuals."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..engines.choice import DERIVATIVES
from ..engines.for_vectors import VectorCandidates, solve_audited
from ..engines.vectors import OfVector, VectorFunction
from ..errors import InputError, require_choice, warn
from ..linalg.rank import condition_number
from ..problem.dataset import as_numbers
from ..results.report import listing, with_error
from ..solvers.settings import Settings
from ..solvers.standard_errors import Errors, find_errors
from ..solvers.state import Iteration, Verdict
from ..solvers.trust_region import TrustRegion
from .options import SOLVER_HELP, SolverOptions, lists_options
from .progress import FitState, Log
from .residuals import CurveResiduals, Jacobian, Supplied, VectorObjective, WithVector
from .vector_inputs import Bounds, start_and_bounds

MOST_WITH_ERRORS = 500  # parameters; for more, printing a result does not form their covariance
MOST_PRINTED = 20
_OWN_OPTIONS = ("weights", "bounds", "jac", "jvp", "vjp", "fvv", "derivatives", "absolute_sigma", "callback", "verbose")


def marked_unknown(covariance: Floats, unknown: list[int]) -> Floats:
    """A parameter that is not determined has an infinite variance, and no covariance with any other."""
    covariance[unknown] = np.nan
    covariance[:, unknown] = np.nan
    covariance[unknown, unknown] = np.inf
    return covariance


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
    _objective: VectorObjective = field(repr=False)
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
        if self._is_absolute:
            return 1.0
        dof = self._objective.weighted_count - self._errors.rank
        return self.chi2 / dof if dof > 0 else math.nan

    @property
    def undetermined(self) -> list[int]:
        return np.flatnonzero(self._errors.undetermined & (self._objective.lower < self._objective.upper)).tolist()

    def covariance(self) -> Floats:
        return marked_unknown(self._errors.factor.covariance().border * self._variance, self.undetermined)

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
        errors = self.stderr if len(self.x) <= MOST_WITH_ERRORS else np.zeros(len(self.x))
        lines += [
            f"  x[{i}] = " + " +/- ".join(filter(None, with_error(self.x[i], errors[i])))
            for i in range(min(len(self.x), MOST_PRINTED))
        ]
        if self.at_bounds:
            lines.append(f"On a bound: {listing([f'x[{i}]' for i in self.at_bounds])}")
        return "\n".join(lines)


def _roots_of_weights(weights: ArrayLike | None, count: int) -> Floats:
    given = np.ones(count) if weights is None else np.ravel(as_numbers(weights, "weights"))
    if not count or given.size not in (1, count) or not (np.isfinite(given) & (given >= 0)).all():
        raise InputError(
            f"There are {count} residuals. There must be some, and one weight for each, finite and not negative."
        )
    return np.sqrt(given) * np.ones(count)


def _iterate(solver: TrustRegion, log: Log, callback: Callable[[FitState], object] | None, started: float) -> Verdict:
    state = solver.state
    while solver.iterate():
        vectors = state.x, state.velocity, state.acceleration
        now = FitState(state.history[-1], time.perf_counter() - started, vectors, lambda vector, _: vector.copy())
        if log.is_on:
            log.iteration(now)
        if callback and callback(now) is True:
            solver.verdict = Verdict("stopped", "Stopped before convergence, because the callback returned True.")
    return solver.run()


@lists_options(SolverOptions, SOLVER_HELP, Settings)
def least_squares(
    fun: OfVector,
    x0: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    bounds: Bounds = None,
    jac: Jacobian | None = None,
    jvp: WithVector | None = None,
    vjp: WithVector | None = None,
    fvv: WithVector | None = None,
    derivatives: Literal["exact", "central", "forward"] = "exact",
    absolute_sigma: bool | None = None,
    callback: Callable[[FitState], object] | None = None,
    verbose: int | Collection[str] = 0,
    **options: Unpack[SolverOptions],
) -> LeastSquaresResult:
    """Minimise chi2 = sum(weights * fun(x) ** 2), with the methods of `gd.fit`.

    Parameters
    ----------
    fun : callable
        `fun(x)` gives the residuals, in plain NumPy.
    x0 : array
        The start.
    weights : number or array, optional
        1 / variance of each residual.
    bounds : (lower, upper) or scipy.optimize.Bounds, optional
        Each side is a number, or one for each parameter.
    jac : callable, optional
        `jac(x)` gives the Jacobian, in place of the derivatives that are found from `fun`.
    jvp, vjp : callable, optional
        The products `jvp(x, v)` = J v and `vjp(x, u)` = J^T u, which are all that method="cg" needs.
    fvv : callable, optional
        `fvv(x, v)` gives the second derivative along v, for method="geodesic".
    derivatives : {"exact", "central", "forward"}
        The last two are finite differences.
    absolute_sigma : bool, optional
        Whether the errors take the weights as they are. By default they do if weights are given.
    callback : callable, optional
        `callback(state)` runs after each iteration, and stops the search by returning True.
    verbose : int or list of str
        What to print of each iteration, as for `gd.fit`.
    **options

    Returns
    -------
    LeastSquaresResult
        With `x`, `stderr`, `covariance()`, `chi2` and the verdict.

    Examples
    --------
    >>> gd.least_squares(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [-1.2, 1.0]).x.round(6)
    array([1., 1.])
    """
    return solve_least_squares(
        fun,
        x0,
        weights=weights,
        bounds=bounds,
        jac=jac,
        jvp=jvp,
        vjp=vjp,
        fvv=fvv,
        derivatives=derivatives,
        absolute_sigma=absolute_sigma,
        callback=callback,
        verbose=verbose,
        options=options,
    )


def solve_least_squares(
    fun: OfVector,
    x0: ArrayLike,
    *,
    options: Mapping[str, object],
    curve: CurveResiduals | None = None,
    weights: ArrayLike | None = None,
    bounds: Bounds = None,
    jac: Jacobian | None = None,
    jvp: WithVector | None = None,
    vjp: WithVector | None = None,
    fvv: WithVector | None = None,
    derivatives: str = "exact",
    absolute_sigma: bool | None = None,
    callback: Callable[[FitState], object] | None = None,
    verbose: int | Collection[str] = 0,
) -> LeastSquaresResult:
    """`least_squares`. For the residuals of a `curve`, it solves for linear parameters as `gd.fit` does."""
    started = time.perf_counter()
    log = Log(verbose)
    settings = Settings.from_options(options, _OWN_OPTIONS)
    require_choice("derivatives", derivatives, DERIVATIVES)
    if settings.linear_solver == "scalapack":
        raise InputError(
            "linear_solver='scalapack' spreads the chunks of gd.fit over a cluster; least_squares runs in one process."
        )
    if (jvp is None) != (vjp is None):
        raise InputError("Give both jvp and vjp, or neither.")
    x, lower, upper = start_and_bounds(x0, bounds)
    floor = None if settings.scale_floor is None else np.sqrt(np.broadcast_to(settings.scale_floor, x.shape))

    def solve(function: VectorFunction) -> LeastSquaresResult:
        objective = VectorObjective(function, _roots_of_weights(weights, len(function.value(x))), fvv, settings)
        linear = None
        if curve is not None:
            objective.signal = curve.signal
            linear = curve.linear_parameters(x, function)
        solver = TrustRegion(objective, x, settings, scale_floor=floor, linear=linear)
        verdict = _iterate(solver, log, callback, started)
        state = solver.state
        return LeastSquaresResult(
            x=state.x,
            chi2=solver.model.point.cost,
            dof=objective.dof,
            residuals=solver.model.point.details,
            status=verdict.status,
            message=verdict.message,
            iterations=state.iteration,
            evaluations={"chi2": state.evaluations, "jacobian": state.jacobians, "curvature": state.curvatures},
            engine=function.engine,
            history=state.history,
            at_bounds=np.flatnonzero(solver.box.touches(state.x) & (lower < upper)).tolist(),
            _solver=solver,
            _objective=objective,
            _is_absolute=weights is not None if absolute_sigma is None else absolute_sigma,
        )

    if jac or jvp:
        result = solve(Supplied(fun, lower, upper, jac, (jvp, vjp) if jvp and vjp else None))
    else:
        result = solve_audited(VectorCandidates(fun, x, lower, upper), derivatives, solve)
    if result.status not in ("converged", "stopped"):
        warn(result.message)
    return result
