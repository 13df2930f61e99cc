"""Priors as data: a Gaussian prior is one more measurement, whose model is the parameter itself."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arrays import Indices
from .dataset import Dataset
from .layout import Layout


def element_of(x: Any, /, **parameter: Any) -> Any:
    """The model of a prior, and of a derived parameter: element x of its one parameter."""
    (value,) = parameter.values()
    if np.ndim(value):
        return value.ravel()[x.astype(int)]
    return value + 0 * x


def prior_datasets(layout: Layout, name: str) -> tuple[list[Dataset], Indices]:
    """The prior of each free value of a parameter, and for each the first of the fit's datasets that uses the value."""
    slots = layout.slots[name]
    first_users = np.zeros(1, dtype=np.int64)
    if slots.group_of is not None:
        _, first_users = np.unique(slots.group_of, return_index=True)
    datasets = []
    numbers = []
    for number, positions in zip(first_users, np.atleast_2d(slots.of(first_users)), strict=True):
        elements = np.flatnonzero(layout.is_free[positions] & np.isfinite(layout.prior_deviation[positions]))
        if len(elements):
            at = positions[elements]
            datasets.append(
                Dataset(elements, layout.prior_mean[at], layout.prior_deviation[at], f"the prior of {name}")
            )
            numbers.append(number)
    return datasets, np.array(numbers, dtype=np.int64)


def redrawn(prior: Dataset, generator: np.random.Generator) -> Dataset:
    """A prior counts as a measurement, so a simulated repeat of the experiment repeats it too."""
    return Dataset(prior.x, generator.normal(prior.y, prior.sigma), prior.sigma, prior.name)
