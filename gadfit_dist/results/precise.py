"""Carry a small fit on in more than double precision, with mpmath, through the same tapes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..ad.graph import ONE
from ..ad.modes import reverse
from ..ad.numbers import Mpmath
from ..arrays import Floats
from ..engines.base import input_nodes
from ..engines.paths import Paths
from ..errors import InputError, IntegrationError, ModelError, optional_module, warn
from ..integrals.shortfall import shortfall
from ..passes.pointwise import Misfit, ask_here
from ..passes.problem import Problem
from ..problem.dataset import Dataset
from .freshness import ADVICE, is_same_chi2

_SAME_CHI2 = 1e-3  # of its root; the fit had only the digits of its integrals
_MOST_ITERATIONS = 300
_GUARD_DIGITS = 3


@dataclass
class PreciseFit:
    """The numbers are mpmath's."""

    values: dict[str, Any]
    stderr: dict[str, Any]
    chi2: Any
    converged: bool
    iterations: int


class _Rows:
    def __init__(self, problem: Problem, numbers: Mpmath) -> None:
        self._problem, self._numbers = problem, numbers
        self._engines = [Paths(term.model) for term in problem.terms]
        self.convert = np.frompyfunc(numbers.constant, 1, 1)

    def _columns(self, dataset: Dataset) -> tuple[list[Any], Any, Any]:
        x, y = dataset.precise or (dataset.x, dataset.y)
        real = dataset.in_memory().as_real()
        if dataset.is_lazy or dataset.is_complex:
            x, y = real.x, real.y
        return (
            list(np.atleast_2d(self.convert(x))),
            self.convert(y),
            self.convert(1.0 if real.sigma is None else real.sigma),
        )

    def __call__(self, values: Any) -> tuple[Any, Any]:
        """The weighted residuals and their Jacobian."""
        problem, residuals, jacobians = self._problem, [], []
        for term, engine in zip(problem.terms, self._engines, strict=True):
            nodes = input_nodes(term.model.signature)[1]
            for row, dataset in enumerate(term.prior_data or [problem.datasets[number] for number in term.numbers]):
                slots, (x, y, sigma) = (np.concatenate([term.own[row, 1:], term.common[:-1]]), self._columns(dataset))
                free = np.flatnonzero(problem.column_of[slots] >= 0)
                sources = [nodes[index] for index in free]
                outputs = lambda node: [node, shortfall(node), *reverse({node: ONE}, sources)]  # noqa: B023, E731
                model, missed, *slopes = engine.evaluate(
                    x, dict(zip(nodes, values[slots], strict=True)), outputs, self._numbers
                )
                if (missed > 0).any():
                    raise IntegrationError(
                        f"An integral does not reach this precision in {dataset.label(term.numbers[row])}. Ask "
                        "for fewer digits."
                    )
                jacobians.append(np.zeros((len(y), len(problem.free_slots)), dtype=object))
                jacobians[-1][:, problem.column_of[slots[free]]] = (
                    np.array(slopes).reshape(len(free), len(y)) / sigma
                ).T
                residuals.append((model - y) / sigma)
        return np.concatenate(residuals), np.concatenate(jacobians)


def _require_same_model(problem: Problem, values: Floats, chi2: float, fitted_chi2: float) -> None:
    """More digits take the function itself, and not the tape that was made of it for the fit."""
    signal = sum(part.signal for part in ask_here(problem.chunks, Misfit(values)))
    accuracy = max(term.choice.engine.accuracy for term in problem.terms)
    if not is_same_chi2(chi2, fitted_chi2, signal, accuracy, _SAME_CHI2):
        raise ModelError(f"The model is no longer the one that was fitted. {ADVICE}")


def refine(problem: Problem, start: Floats, digits: int, is_absolute: bool, fitted_chi2: float) -> PreciseFit:
    """Levenberg-Marquardt from a double-precision result. Parameters that are on a bound stay there."""
    mp = optional_module("mpmath", "precision").mp
    if (
        problem.engine == "finite-difference"
        or problem.loss != "linear"
        or any(d.is_correlated for d in problem.datasets)
    ):
        raise InputError("More than double precision needs a traced model, loss='linear' and uncorrelated errors.")
    if problem.noises or problem.has_sigma_x:
        raise InputError("More than double precision is not available with noise= or sigma_x.")
    if not 16 <= digits <= 300:
        raise InputError(f"digits must be between 16 and 300, not {digits}.")
    slots = problem.free_slots
    lower, upper = problem.lower[slots], problem.upper[slots]
    moving = (start[slots] > lower) & (start[slots] < upper)
    with mp.workdps(digits + _GUARD_DIGITS):
        rows = _Rows(problem, Mpmath(rtol=10.0 ** (2 - digits)))
        values, damping, tolerance = rows.convert(start), mp.zero, mp.mpf(10) ** (4 - digits)
        residuals, jacobian = rows(values)
        _require_same_model(problem, start, float(residuals @ residuals), fitted_chi2)

        def inverse(damping: Any) -> Any:
            """With twice the digits, the normal equations lose nothing."""
            with mp.workdps(2 * mp.dps):
                normal = jacobian[:, moving].T @ jacobian[:, moving]
                inverse_norms = np.array([1 / mp.sqrt(entry) for entry in normal.diagonal()])
                scale = np.outer(inverse_norms, inverse_norms)
                return (
                    np.array(mp.inverse(mp.matrix((normal * scale + damping * np.eye(len(normal))).tolist())).tolist())
                    * scale
                )

        try:
            for iteration in range(_MOST_ITERATIONS):  # noqa: B007
                covariance, gradient, chi2 = (inverse(0), residuals @ jacobian[:, moving], residuals @ residuals)
                deviations = np.array([mp.sqrt(abs(entry) * chi2) for entry in covariance.diagonal()])
                if converged := bool(
                    (abs(covariance @ gradient) <= tolerance * (abs(values[slots[moving]]) + deviations)).all()
                ):
                    break
                trial = values.copy()
                trial[slots[moving]] -= (inverse(damping) if damping else covariance) @ gradient
                following = rows(trial) if ((trial[slots] >= lower) & (trial[slots] <= upper)).all() else None
                if following and following[0] @ following[0] <= chi2 * (1 + mp.sqrt(tolerance)):
                    values, (residuals, jacobian), damping = trial, following, damping / 10
                else:
                    damping = max(10 * damping, mp.mpf(10) ** -8)
        except ZeroDivisionError:
            raise InputError(
                "The data does not determine all parameters, at any precision. Fix or remove some."
            ) from None
        if not converged:
            warn(f"The fit did not converge to {digits} digits in {_MOST_ITERATIONS} iterations.")
        errors, dof = rows.convert(np.zeros(len(start))), len(residuals) - len(slots)
        variance = 1 if is_absolute else chi2 / dof if dof > 0 else mp.nan
        errors[slots[moving]] = [mp.sqrt(entry * variance) for entry in covariance.diagonal()]
    return PreciseFit(problem.layout.by_name(values), problem.layout.by_name(errors), chi2, converged, iteration)
