"""The likelihood of the data at the fitted values. docs/uncertainties.md gives it for each kind of fit."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from ..problem.dataset import Dataset
from ..problem.dataset_table import DatasetTable, pieces_of, real_points_of
from ..problem.layout import Layout
from .scatter import log_determinant

LOG_TWO_PI = math.log(2 * math.pi)


def gaussian(chi2: float, points: int, is_absolute: bool) -> float:
    """Of the weighted residuals. If their variance is not known, the most likely one is taken: chi2 / points."""
    if is_absolute:
        return -(chi2 + points * LOG_TWO_PI) / 2
    if chi2 <= 0:
        return math.inf
    return -points * (math.log(chi2 / points) + 1 + LOG_TWO_PI) / 2


def log_sigmas(datasets: Sequence[Dataset]) -> float:
    """By how much the logarithm of the weighted residuals' density exceeds that of the data's."""
    total = 0.0
    if isinstance(datasets, DatasetTable) and datasets.sigmas is not None:
        return float((real_points_of(datasets) * np.log(datasets.sigmas)).sum())
    for dataset in map(Dataset.in_memory, pieces_of(datasets)):
        total += log_determinant(dataset.sigma, dataset.y)
        if dataset.sigma_x is not None:  # each x that has an error is a measurement too
            total += float(np.log(math.sqrt(2 * math.pi) * dataset.sigma_x[dataset.sigma_x > 0]).sum())
    return total


def of_counts(deviance: float, datasets: Sequence[Dataset]) -> float:
    """The deviance is measured from the model that goes through every point."""
    total = -deviance / 2
    for dataset in map(Dataset.in_memory, pieces_of(datasets)):
        counts = dataset.y
        total += float((special.xlogy(counts, counts) - counts - special.gammaln(counts + 1)).sum())
    return total


def log_prior_scales(layout: Layout, is_normalised: bool) -> float:
    """As `log_sigmas`, for the priors. Unless their density `is_normalised` already, its constant is included."""
    deviations = layout.prior_deviation[layout.is_free & np.isfinite(layout.prior_deviation)]
    return float(np.log(deviations).sum()) + (0 if is_normalised else len(deviations) * LOG_TWO_PI / 2)
