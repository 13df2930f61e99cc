"""Whether a model's value at a point depends on which other points there are, as a convolution's does on its grid."""

from __future__ import annotations

import numpy as np

from .summary import Summary

SAME_VALUES = 1e-5  # of the largest: an ODE's steps depend on the points, so its values do by its tolerance


def are_points_apart(result: Summary, number: int) -> bool:
    """Whether a dataset's model gives some of its points the same values without the others."""
    term, _ = result._curves.problem.term_of(number)
    if term.choice.engine.splits_datasets:
        return True
    dataset = result.datasets[number].in_memory()
    fitted = result.predict(dataset=number)
    order = np.arange(len(dataset))
    middle = len(dataset) // 2
    for rows in (order[1::2], order[:middle], order[middle:]):
        try:
            alone = result.predict(dataset.x[..., rows], number)
        except (ValueError, IndexError):  # it holds an array as long as the dataset
            return False
        if not np.allclose(alone, fitted[rows], rtol=0, atol=SAME_VALUES * abs(fitted).max()):
            return False
    return True
