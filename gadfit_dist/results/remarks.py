"""The warnings and notes that a result comes with."""

from __future__ import annotations

import math

import numpy as np

from ..passes.answers import Sums
from ..passes.prepared_problem import PreparedProblem
from ..problem.dataset_table import examples_of, real_points_of
from ..problem.losses import ROBUST
from ..problem.robust import MOST_OUTLIERS, RobustSums, outlier_share
from .report import counted, listing
from .summary import Summary

_SIGNIFICANT = 5  # standard deviations, by which a statistic must be off before it is remarked on
_MOST_NAMED = 20  # datasets that a user is asked to look at
_NOTICEABLE = 1.1  # a reduced chi2 below this would change the errors by under 5%


def _labels(result: Summary, numbers: list[int]) -> str:
    return listing([result.datasets[number].label(number) for number in numbers])


def _is_high(chi2: float, dof: int) -> bool:
    return chi2 > dof + _SIGNIFICANT * math.sqrt(2 * dof)


def _high_chi2_note(result: Summary) -> str | None:
    """Name the datasets that cause a high chi2, if the rest fit."""
    points = real_points_of(result.datasets)
    # By Wilson and Hilferty, the cube root of chi2 is Gaussian even for a few points, where chi2 itself is skewed.
    spread = np.sqrt(2 / (9 * points))
    scores = (np.cbrt(result.chi2_per_dataset / points) - 1 + spread**2) / spread
    order = np.argsort(-scores, kind="stable")
    culprits = order[scores[order] > _SIGNIFICANT]
    rest_chi2 = result.chi2 - float(result.chi2_per_dataset[culprits].sum())
    rest_dof = max(1, round(result.dof * (1 - points[culprits].sum() / result.points)))
    is_rest_off = _is_high(rest_chi2, rest_dof) and rest_chi2 > _NOTICEABLE * rest_dof
    if 0 < len(culprits) < len(points) and not is_rest_off:
        return (
            f"chi2 is high because of {_labels(result, culprits.tolist())}, where the model or sigma is off. The "
            "other datasets fit. The errors take sigma as given."
        )
    if result.reduced_chi2 < _NOTICEABLE:
        return None
    worst = f", most in {_labels(result, culprits.tolist())}" if 0 < len(culprits) < len(points) else ""
    return (
        f"chi2 is well above the degrees of freedom{worst}, so the model or sigma is off. The errors take sigma as "
        f"given; absolute_sigma=False would enlarge them {math.sqrt(result.reduced_chi2):.3g} times."
    )


def _note_on_given_sigma(result: Summary, problem: PreparedProblem, sums: Sums) -> str | None:
    if problem.loss not in ROBUST:
        return _high_chi2_note(result) if result.dof > 0 and _is_high(result.chi2, result.dof) else None
    if outlier_share(RobustSums.of(sums.of_loss), problem.points, problem.loss, result.loss_scale) <= MOST_OUTLIERS:
        return None
    return (
        f"Over {MOST_OUTLIERS:.0%} of the points count as outliers, so the model or sigma may be off. The errors "
        "take sigma as given; absolute_sigma=False would take them from the scatter."
    )


def _warning_on_missing_sigma(problem: PreparedProblem) -> str | None:
    if any(dataset.sigma is not None for dataset in examples_of(problem.datasets)):
        return "Only some datasets have a sigma; the others count as sigma = 1, and all errors are scaled."
    if problem.prior_points:
        return "The data has no sigma, so against the priors it counts as sigma = 1. Give sigma."
    return None


def _datasets_concerned(result: Summary, problem: PreparedProblem) -> str:
    """A sentence that names the datasets with undetermined values of their own, if only some have any."""
    is_concerned = np.zeros(len(result.datasets), dtype=bool)
    for name, slots in problem.layout.slots.items():
        if slots.is_local:
            is_concerned |= np.isinf(result.stderr[name]).reshape(len(is_concerned), -1).any(axis=1)
    if is_concerned.all() or not is_concerned.any():
        return ""
    labels = [result.datasets[number].label(number) for number in np.flatnonzero(is_concerned).tolist()]
    return f" Look at {listing(labels, _MOST_NAMED)}."


def _unneeded_noise(result: Summary, problem: PreparedProblem) -> dict[str, None]:
    """The labels, in order, of the noise's own values that ended at zero and have no slope there."""
    if not problem.noises:
        return {}
    is_unneeded = result._uncertainty.dead & (result._curves.values[: problem.places.parameters] == 0)
    for term in problem.data_terms:
        is_unneeded[term.places_of(problem.is_among(term, term.model.call))] = False
    return dict.fromkeys(map(problem.layout.label, np.flatnonzero(is_unneeded).tolist()))


def add_remarks(result: Summary, problem: PreparedProblem, sums: Sums, was_scaling_chosen: bool) -> None:
    """`was_scaling_chosen` says that the user gave `absolute_sigma`."""
    unneeded = _unneeded_noise(result, problem)
    undetermined = [label for label in result.undetermined if label not in unneeded]
    if unneeded:
        result.notes.append(
            f"The noise has no need of {listing(list(unneeded))}. At zero there is no standard error; result.profile "
            "gives an upper limit."
        )
    if undetermined and result.converged:
        result.warnings.append(
            f"The data does not determine {listing(undetermined)}: other values fit as well. Fix or remove "
            f"some of them, or add a prior.{_datasets_concerned(result, problem)}"
        )
    if sums.slope_shortfall.any():
        rough = _labels(result, np.flatnonzero(sums.slope_shortfall).tolist())
        result.warnings.append(
            f"The derivatives of an integral missed their tolerance in {rough}, so the minimum and the errors "
            "may be off. Name its singular points in points=, or allow a larger rtol."
        )
    if result.at_bounds:
        result.notes.append(f"On a bound: {listing(result.at_bounds)}. The errors ignore bounds; see result.profile.")
    if problem.omitted:
        result.notes.append(f"{counted(problem.omitted, 'row')} with NaN or infinity omitted.")
    if problem.has_sigma_x and any(d.sigma is None and d.sigma_x is not None for d in examples_of(result.datasets)):
        result.notes.append("There is a sigma_x but no sigma, so against the errors in x, y counts as sigma = 1.")
    if result.absolute_sigma:
        if note := _note_on_given_sigma(result, problem, sums):
            result.notes.append(note)
    elif problem.loss == "linear" and not was_scaling_chosen:
        if warning := _warning_on_missing_sigma(problem):
            result.warnings.append(warning)
