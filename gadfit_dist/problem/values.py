"""The vector of values: every number that a pass needs besides the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Indices
from .dataset import Dataset
from .dataset_table import single_sigmas_of


@dataclass(frozen=True)
class Places:
    """In order, the vector holds the parameters, each dataset's sigma, the number 1, and the loss's threshold."""

    parameters: int  # how many values the parameters have, free and fixed
    datasets: int

    def sigma_of(self, datasets: Indices) -> Indices:
        """A dataset's sigma if that is one number for all its points; else the place holds 1."""
        return self.parameters + datasets

    @property
    def one(self) -> int:
        """Stands in for the sigma of a term that has no dataset."""
        return self.parameters + self.datasets

    @property
    def threshold(self) -> int:
        """The residual, in standard deviations, beyond which a robust loss flattens."""
        return self.one + 1

    @property
    def size(self) -> int:
        return self.threshold + 1


def all_values(parameters: Floats, datasets: Sequence[Dataset], loss: str, threshold: float = 1.0) -> Floats:
    """The vector that `Places` describes."""
    places = Places(len(parameters), len(datasets))
    values = np.ones(places.size)
    values[: places.parameters] = parameters
    if loss != "poisson":  # counts carry their own variance
        values[places.parameters : places.one] = single_sigmas_of(datasets)
    values[places.threshold] = threshold
    return values
