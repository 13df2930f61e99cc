"""`gd.minimize`."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, wraps
from typing import Any

import numpy as np

from ..arrays import Flags, Floats
from ..calculus.compiling import VectorFunction, vector_function
from ..errors import InputError, ModelError, require_choice, warn
from ..problem.layout import Layout
from ..problem.model import match_arguments
from ..problem.parameters import Derived, Local, Param
from ..results.report import with_error
from ..solvers.scalar import METHODS, ScalarSearch
from .least_squares import start_and_bounds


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
        inverse, unknown = np.zeros((len(free), len(free))), np.zeros(len(free), dtype=bool)
        inverse[np.ix_(free, free)] = root @ root.T
        unknown[free] = (axes[:, ~is_firm] ** 2).sum(axis=1) > self._slopes.slope_accuracy
        return inverse, unknown

    @property
    def undetermined(self) -> list[str]:
        return [self._layout.label(int(slot)) for slot in np.flatnonzero(self._inverse[1])]

    def covariance(self) -> Floats:
        """2 errordef H^-1, over `x`."""
        matrix, unknown = 2 * self._errordef * self._inverse[0], np.flatnonzero(self._inverse[1])
        matrix[unknown], matrix[:, unknown] = np.nan, np.nan
        matrix[unknown, unknown] = np.inf
        return matrix

    def _shaped(self, vector: Floats) -> Any:
        return self._layout.by_name(vector) if self._is_named else vector.copy()

    @property
    def values(self) -> Any:
        return self._shaped(self.x)

    @property
    def stderr(self) -> Any:
        return self._shaped(np.sqrt(self.covariance().diagonal()))

    def __str__(self) -> str:
        lines = [self.message if self.converged else f"NOT CONVERGED. {self.message}"]
        lines.append(f"f = {self.fun:.10g}, after {self.iterations} iterations")
        errors = np.sqrt(self.covariance().diagonal()) if len(self.x) <= 500 else np.zeros(len(self.x))
        for slot in range(min(len(self.x), 20)):
            label, text = (self._layout.label(slot), " +/- ".join(filter(None, with_error(self.x[slot], errors[slot]))))
            lines.append(f"  {label} = {text}" + "  on a bound" * (label in self.at_bounds))
        return "\n".join(lines)


def _named(fun: Callable[..., Any], params: Mapping[str, Any]) -> tuple[Layout, Callable[[Any], Any]]:
    for name, spec in params.items():
        if isinstance(spec, Local | Derived) or (isinstance(spec, Param) and spec.prior is not None):
            raise InputError(
                f"For gd.minimize, parameter {name!r} must be a number or a gd.Param; write anything else into "
                "the function."
            )
    layout = Layout({name: spec if isinstance(spec, Param) else Param(spec) for name, spec in params.items()}, [None])
    call = match_arguments(fun, list(params), "The function", takes_x=False)
    if unused := [name for name in params if name not in call.names]:
        raise InputError(f"The function has no parameter {unused[0]!r}: remove it, or add it to the arguments.")

    @wraps(fun)
    def of_vector(x: Any) -> Any:
        return call({s.name: x[s.span].reshape(s.shape) if s.shape else x[s.offset] for s in layout.slots.values()})

    return layout, of_vector


def _as_sides(bounds: Any, size: int) -> Any:
    """SciPy's minimize takes a (min, max) for each parameter, and its least_squares takes (lower, upper)."""
    is_pairs = (
        isinstance(bounds, list | tuple) and len(bounds) == size and all(np.shape(pair) == (2,) for pair in bounds)
    )
    if is_pairs and size == 2 and isinstance(bounds, tuple):
        raise InputError(
            "These bounds can be read two ways. Give a list [(min, max), (min, max)], one pair per parameter."
        )
    return tuple(zip(*bounds, strict=True)) if is_pairs else bounds


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    *,
    method: str = "bfgs",
    bounds: Any = None,
    max_iter: int = 100_000,
    errordef: float = 0.5,
    derivatives: str = "exact",
    callback: Callable[[Floats, float], Any] | None = None,
) -> MinimizeResult:
    """Minimise a scalar function with exact derivatives, by "newton", "bfgs", "lbfgs", "cg" or "gd".

    `x0` is a vector, with `bounds` a (min, max) for each entry; or a dictionary of numbers and `gd.Param`, which
    `fun` then takes by name. One standard error raises `fun` by `errordef`: 0.5 for -log likelihood, 1 for chi2.
    """
    require_choice("method", method, METHODS)
    require_choice("derivatives", derivatives, ("exact", "central", "forward"))
    if is_named := isinstance(x0, Mapping):
        if bounds is not None:
            raise InputError("Named parameters carry their own bounds: gd.Param(value, min=, max=).")
        layout, fun = _named(fun, x0)
    else:
        start, lower, upper = start_and_bounds(x0, _as_sides(bounds, np.size(x0)))
        layout = Layout({"x": Param(start, lower, upper)}, [None])
    x = layout.start
    lower, upper = (np.where(layout.is_free, side, x) for side in (layout.lower, layout.upper))
    function = vector_function(fun, x, derivatives, lower, upper)
    first = function.value(x)
    if len(first) != 1:
        raise InputError(f"The function must return one number, not {len(first)}. For residuals, use gd.least_squares.")
    if not math.isfinite(first[0]):
        raise ModelError(f"The function is {first[0]} at the start values. Try others.")
    slopes, iterations, evaluations = function.gradient_function(), 0, 0
    for phase in sorted(set(layout.phase[layout.is_free].tolist())) or [1]:
        is_held = layout.phase > phase
        search = ScalarSearch(
            function, slopes, x, np.where(is_held, x, lower), np.where(is_held, x, upper), layout.label
        )
        verdict = search.run(method, max_iter - iterations, callback)
        x, iterations, evaluations = (search.x, iterations + search.iterations, evaluations + search.evaluations)
    if not verdict.converged:
        warn(verdict.message)
    at_bounds = [layout.label(int(slot)) for slot in np.flatnonzero(layout.is_free & ((x == lower) | (x == upper)))]
    return MinimizeResult(
        x, search.fun, *verdict, iterations, evaluations, function.engine, at_bounds, layout, is_named, slopes, errordef
    )
