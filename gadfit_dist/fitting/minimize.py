"""`gd.minimize`."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial, update_wrapper
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ..ad.differences import is_out_of_range
from ..arrays import Flags, Floats
from ..duals.dual import Function, Value
from ..engines.choice import DERIVATIVES
from ..engines.for_vectors import VectorCandidates, solve_audited
from ..engines.model import Call
from ..engines.vectors import VectorFunction
from ..errors import InputError, ModelError, require_choice, warn
from ..problem.layout import Layout
from ..problem.matching import match_arguments
from ..problem.parameters import Derived, Local, Param
from ..results.report import with_error
from ..solvers.scalar import METHODS, ScalarSearch
from .least_squares import MOST_PRINTED, MOST_WITH_ERRORS, marked_unknown
from .vector_inputs import Bounds, pairs_as_sides, start_and_bounds


@dataclass(eq=False)
class MinimizeResult:
    """`x` is all values in a row. `values` and `stderr` are by name if the parameters were given so."""

    x: Floats
    fun: float
    status: str
    message: str
    iterations: int
    evaluations: int
    engine: str
    at_bounds: list[str]
    _layout: Layout = field(repr=False)
    _is_named: bool = field(repr=False)
    _slopes: VectorFunction = field(repr=False)
    _errordef: float = field(repr=False)

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    def hessian(self) -> Floats:
        matrix = self._slopes.jacobian(self.x)
        return (matrix + matrix.T) / 2

    @cached_property
    def _inverse(self) -> tuple[Floats, Flags]:
        """Over the directions of positive curvature; and who takes part in any other."""
        free = self._layout.is_free
        matrix = np.nan_to_num(self.hessian()[np.ix_(free, free)], posinf=0, neginf=0)
        scale = np.sqrt(np.where(matrix.diagonal() == 0, 1, abs(matrix.diagonal())))
        curvatures, axes = np.linalg.eigh(matrix / scale / scale[:, None])
        is_firm = curvatures > self._slopes.slope_accuracy
        root = axes[:, is_firm] / np.sqrt(curvatures[is_firm]) / scale[:, None]
        inverse = np.zeros((len(free), len(free)))
        unknown = np.zeros(len(free), dtype=bool)
        inverse[np.ix_(free, free)] = root @ root.T
        unknown[free] = (axes[:, ~is_firm] ** 2).sum(axis=1) > self._slopes.slope_accuracy
        return inverse, unknown

    @property
    def undetermined(self) -> list[str]:
        _, is_unknown = self._inverse
        return [self._layout.label(int(slot)) for slot in np.flatnonzero(is_unknown)]

    def covariance(self) -> Floats:
        """2 errordef H^-1, over `x`."""
        inverse, is_unknown = self._inverse
        return marked_unknown(2 * self._errordef * inverse, np.flatnonzero(is_unknown).tolist())

    def _shaped(self, vector: Floats) -> Value:
        return self._layout.by_name(vector) if self._is_named else vector.copy()

    @property
    def values(self) -> Value:
        return self._shaped(self.x)

    @property
    def stderr(self) -> Value:
        return self._shaped(np.sqrt(self.covariance().diagonal()))

    def __str__(self) -> str:
        lines = [self.message if self.converged else f"NOT CONVERGED. {self.message}"]
        lines.append(f"f = {self.fun:.10g}, after {self.iterations} iterations")
        errors = np.sqrt(self.covariance().diagonal()) if len(self.x) <= MOST_WITH_ERRORS else np.zeros(len(self.x))
        for slot in range(min(len(self.x), MOST_PRINTED)):
            label = self._layout.label(slot)
            text = " +/- ".join(filter(None, with_error(self.x[slot], errors[slot])))
            remark = "  on a bound" if label in self.at_bounds else ""
            lines.append(f"  {label} = {text}{remark}")
        return "\n".join(lines)


def _by_name(call: Call, layout: Layout, fun: Function, x: Value) -> Value:
    values = {s.name: x[s.span].reshape(s.shape) if s.shape else x[s.offset] for s in layout.slots.values()}
    return Call(fun, call.positional, call.keywords)(values)


def _named(fun: Function, params: Mapping[str, Value]) -> tuple[Layout, Function]:
    for name, spec in params.items():
        if isinstance(spec, Local | Derived) or (isinstance(spec, Param) and spec.prior is not None):
            raise InputError(
                f"For gd.minimize, parameter {name!r} must be a number or a gd.Param; write anything else into "
                "the function."
            )
    layout = Layout({name: spec if isinstance(spec, Param) else Param(spec) for name, spec in params.items()}, [None])
    if layout.lacks_start.any():
        raise InputError(f"For gd.minimize, {layout.label(int(layout.lacks_start.argmax()))} needs a start value.")
    call = match_arguments(fun, list(params), "The function", takes_x=False)
    if unused := [name for name in params if name not in call.names]:
        raise InputError(f"The function has no parameter {unused[0]!r}: remove it, or add it to the arguments.")
    # As an argument of a partial, `fun` is found by the engines, which run copies of it.
    return layout, update_wrapper(partial(_by_name, call, layout, fun), fun, updated=())


def _require_finite_start(function: VectorFunction, x: Floats) -> None:
    first = function.value(x)
    if len(first) != 1:
        raise InputError(f"The function must return one number, not {len(first)}. For residuals, use gd.least_squares.")
    if math.isfinite(first[0]):
        return
    with np.errstate(all="ignore"), suppress(ArithmeticError):
        try:
            function.plain(x)  # if an integral or an ODE has failed, this raises its error
        except ValueError as error:
            if not is_out_of_range(error):
                raise
    raise ModelError(f"The function is {first[0]} at the start values. Try others.")


def minimize(
    fun: Function,
    x0: ArrayLike | Mapping[str, ArrayLike | Param],
    *,
    method: Literal["newton", "bfgs", "lbfgs", "cg", "gd"] = "bfgs",
    bounds: Bounds = None,
    max_iter: int = 100_000,
    errordef: float = 0.5,
    derivatives: Literal["exact", "central", "forward"] = "exact",
    callback: Callable[[Floats, float], object] | None = None,
) -> MinimizeResult:
    """Minimise a scalar function, such as a negative log likelihood, with exact derivatives.

    Parameters
    ----------
    fun : callable
        `fun(x)` of a vector, or `fun(name, ...)` of named parameters, in plain NumPy.
    x0 : array or dict
        The start: a vector, or a number or a `gd.Param` for each name.
    method : {"newton", "bfgs", "lbfgs", "cg", "gd"}
        Newton's method in a trust region, the two quasi-Newton methods, conjugate gradients, or gradient descent.
    bounds : list of (min, max) or scipy.optimize.Bounds, optional
        For a vector. Named parameters carry their own.
    max_iter : int
        The most iterations.
    errordef : float
        How much one standard error raises `fun`: 0.5 for a negative log likelihood, 1 for chi2.
    derivatives : {"exact", "central", "forward"}
        The last two are finite differences.
    callback : callable, optional
        `callback(x, value)` runs after each iteration.

    Returns
    -------
    MinimizeResult
        With `x`, `fun`, `values`, `stderr`, `covariance()`, `hessian()` and the verdict.

    Examples
    --------
    >>> draws = np.array([1.0, 2.0, 6.0])
    >>> result = gd.minimize(lambda mean: np.sum(draws / mean + np.log(mean)), {"mean": gd.Param(1, min=0.01)})
    >>> round(result.values["mean"], 6), round(result.stderr["mean"], 3)
    (3.0, 1.732)
    """
    require_choice("method", method, METHODS)
    require_choice("derivatives", derivatives, DERIVATIVES)
    if isinstance(x0, Mapping):
        if bounds is not None:
            raise InputError("Named parameters carry their own bounds: gd.Param(value, min=, max=).")
        layout, fun = _named(fun, x0)
    else:
        layout = Layout({"x": Param(*start_and_bounds(x0, pairs_as_sides(bounds, np.size(x0))))}, [None])
    lower = np.where(layout.is_free, layout.lower, layout.start)
    upper = np.where(layout.is_free, layout.upper, layout.start)

    def solve(function: VectorFunction) -> MinimizeResult:
        x = layout.start
        _require_finite_start(function, x)
        iterations = evaluations = 0
        for phase in sorted(set(layout.phase[layout.is_free].tolist())) or [1]:
            is_held = layout.phase > phase
            box = np.where(is_held, x, lower), np.where(is_held, x, upper)
            search = ScalarSearch(function, function.gradient, x, *box, layout.label)
            verdict = search.run(method, max_iter - iterations, callback)
            x = search.x
            iterations += search.iterations
            evaluations += search.evaluations
        on_bounds = np.flatnonzero(layout.is_free & ((x == lower) | (x == upper)))
        return MinimizeResult(
            x=x,
            fun=search.fun,
            status=verdict.status,
            message=verdict.message,
            iterations=iterations,
            evaluations=evaluations,
            engine=function.engine,
            at_bounds=[layout.label(int(slot)) for slot in on_bounds],
            _layout=layout,
            _is_named=isinstance(x0, Mapping),
            _slopes=function.gradient,
            _errordef=errordef,
        )

    result = solve_audited(VectorCandidates(fun, layout.start, lower, upper), derivatives, solve, is_scalar=True)
    if not result.converged:
        warn(result.message)
    return result
