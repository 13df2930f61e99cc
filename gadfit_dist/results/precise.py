"""Carry a small fit on in more than double precision, with mpmath, through the same tapes."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..ad.graph import ONE, Node
from ..ad.modes import reverse
from ..ad.numbers import Mpmath
from ..arrays import Floats, Indices
from ..engines.base import input_nodes
from ..engines.paths import Paths
from ..errors import InputError, IntegrationError, ModelError, optional_module, warn
from ..integrals.shortfall import shortfall
from ..passes.pointwise import Misfit, ask_here
from ..passes.prepared_problem import PreparedProblem, Term
from ..problem.dataset import Dataset
from .freshness import ADVICE, is_same_chi2

Precise = Any  # one of mpmath's numbers, or a NumPy array of them

_SAME_CHI2 = 1e-3  # of its root; the fit had only the digits of its integrals
_FEWEST_DIGITS, _MOST_DIGITS = 16, 300
_MOST_ITERATIONS = 300
_GUARD_DIGITS = 3  # carried beyond those asked for
_LOST_IN_INTEGRALS = 2  # digits
_LOST_IN_VALUES = 4
_FIRST_DAMPING = 1e-8  # the start is so near that a step rarely fails
_DAMPING_RATIO = 10


@dataclass
class PreciseFit:
    """What `result.refine` returns. Its `values`, `stderr` and `chi2` are mpmath's numbers."""

    values: dict[str, Precise]
    stderr: dict[str, Precise]
    chi2: Precise
    converged: bool
    iterations: int


class _Linearised(NamedTuple):
    residuals: Precise  # weighted
    jacobian: Precise  # over the columns of the values that move

    @property
    def chi2(self) -> Precise:
        return self.residuals @ self.residuals


def _outputs(sources: list[Node], value: Node) -> list[Node]:
    return [value, shortfall(value), *reverse({value: ONE}, sources)]


class _Rows:
    """The problem's residuals and Jacobian, in mpmath's numbers."""

    def __init__(self, problem: PreparedProblem, numbers: Mpmath, moving: Indices) -> None:
        self._problem = problem
        self._numbers = numbers
        self._moving = moving
        self._column_of = np.full(problem.places.size, -1)
        self._column_of[moving] = np.arange(len(moving))
        self._paths = [Paths(term.model) for term in problem.terms]
        self.convert = np.frompyfunc(numbers.constant, 1, 1)

    def _of_dataset(self, term: Term, paths: Paths, row: int, dataset: Dataset, values: Precise) -> _Linearised:
        real = dataset.in_memory().as_real()
        x, y = real.x, real.y
        if dataset.precise and not (dataset.is_lazy or dataset.is_complex):
            x, y = dataset.precise
        sigma = self.convert(1.0 if real.sigma is None else real.sigma)
        _, uniforms = input_nodes(term.model.signature)
        places = term.uniform_places(row)
        varied = np.flatnonzero(self._column_of[places] >= 0)
        model, missed, *slopes = paths.evaluate(
            list(np.atleast_2d(self.convert(x))),
            dict(zip(uniforms, values[places], strict=True)),
            partial(_outputs, [uniforms[index] for index in varied]),
            self._numbers,
        )
        if (missed > 0).any():
            label = dataset.label(term.numbers[row])
            raise IntegrationError(f"An integral does not reach this precision in {label}. Ask for fewer digits.")
        jacobian = np.zeros((len(y), len(self._moving)), dtype=object)
        for column, slope in zip(self._column_of[places[varied]], slopes, strict=True):
            jacobian[:, column] = slope / sigma
        return _Linearised((model - self.convert(y)) / sigma, jacobian)

    def at(self, values: Precise) -> _Linearised:
        parts = []
        for term, paths in zip(self._problem.terms, self._paths, strict=True):
            datasets = term.prior_data or [self._problem.datasets[number] for number in term.numbers]
            parts += [self._of_dataset(term, paths, row, dataset, values) for row, dataset in enumerate(datasets)]
        return _Linearised(*map(np.concatenate, zip(*parts, strict=True)))


def _inverse(jacobian: Precise, damping: Precise) -> Precise:
    """Of the damped normal matrix. With twice the digits, forming that loses nothing."""
    mp = optional_module("mpmath", "precision").mp
    with mp.workdps(2 * mp.dps):
        normal = jacobian.T @ jacobian
        try:
            inverse_norms = np.array([1 / mp.sqrt(entry) for entry in normal.diagonal()])
            scale = np.outer(inverse_norms, inverse_norms)
            unit = mp.matrix((normal * scale + damping * np.eye(len(normal))).tolist())
            return np.array(mp.inverse(unit).tolist()) * scale
        except ZeroDivisionError:
            raise InputError(
                "The data does not determine all parameters, at any precision. Fix or remove some."
            ) from None


def _check_request(problem: PreparedProblem, digits: int) -> None:
    is_correlated = any(dataset.is_correlated for dataset in problem.datasets)
    if problem.engine == "finite-difference" or problem.loss != "linear" or is_correlated:
        raise InputError("More than double precision needs a traced model, loss='linear' and uncorrelated errors.")
    if problem.noises or problem.has_sigma_x:
        raise InputError("More than double precision is not available with noise= or sigma_x.")
    if not _FEWEST_DIGITS <= digits <= _MOST_DIGITS:
        raise InputError(f"digits must be between {_FEWEST_DIGITS} and {_MOST_DIGITS}, not {digits}.")


def _require_same_model(problem: PreparedProblem, values: Floats, chi2: float, fitted_chi2: float) -> None:
    """More digits take the function itself, and not the tape that was made of it for the fit."""
    signal = sum(part.signal for part in ask_here(problem.chunks, Misfit(values)))
    accuracy = max(term.choice.engine.accuracy for term in problem.terms)
    if not is_same_chi2(chi2, fitted_chi2, signal, accuracy, _SAME_CHI2):
        raise ModelError(f"The model is no longer the one that was fitted. {ADVICE}")


def refine(problem: PreparedProblem, start: Floats, digits: int, is_absolute: bool, fitted_chi2: float) -> PreciseFit:
    """Levenberg-Marquardt from a double-precision result. Parameters that are on a bound stay there."""
    mp = optional_module("mpmath", "precision").mp
    _check_request(problem, digits)
    moving = np.flatnonzero((start > problem.lower) & (start < problem.upper))
    with mp.workdps(digits + _GUARD_DIGITS):
        rows = _Rows(problem, Mpmath(rtol=10.0 ** (_LOST_IN_INTEGRALS - digits)), moving)
        tolerance = mp.mpf(10) ** (_LOST_IN_VALUES - digits)
        values = rows.convert(start)
        here = rows.at(values)
        _require_same_model(problem, start, float(here.chi2), fitted_chi2)
        damping = mp.zero
        iterations = 0
        while True:
            covariance = _inverse(here.jacobian, 0)
            gradient = here.residuals @ here.jacobian
            sizes = abs(values[moving]) + [mp.sqrt(abs(entry) * here.chi2) for entry in covariance.diagonal()]
            converged = bool((abs(covariance @ gradient) <= tolerance * sizes).all())
            if converged or iterations == _MOST_ITERATIONS:
                break
            iterations += 1
            trial = values.copy()
            trial[moving] -= (_inverse(here.jacobian, damping) if damping else covariance) @ gradient
            is_inside = ((trial >= problem.lower) & (trial <= problem.upper))[moving].all()
            there = rows.at(trial) if is_inside else None
            # Near the minimum chi2 changes by less than its rounding, so a slight rise is no failure.
            if there is not None and there.chi2 <= here.chi2 * (1 + mp.sqrt(tolerance)):
                values, here = trial, there
                damping /= _DAMPING_RATIO
            else:
                damping = max(_DAMPING_RATIO * damping, mp.mpf(_FIRST_DAMPING))
        if not converged:
            warn(f"The fit did not converge to {digits} digits in {_MOST_ITERATIONS} iterations.")
        dof = len(here.residuals) - len(problem.free_slots)
        variance = mp.one
        if not is_absolute:
            variance = here.chi2 / dof if dof > 0 else mp.nan
        errors = rows.convert(np.zeros(len(start)))
        errors[moving] = [mp.sqrt(entry * variance) for entry in covariance.diagonal()]
        layout = problem.layout
        return PreciseFit(layout.by_name(values), layout.by_name(errors), here.chi2, converged, iterations)
