"""Whether leaving out rows has changed the model at the others, as a gap in its grid does to a convolution."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..arrays import Floats
from ..passes.pointwise import chunks_at, model_values
from ..passes.prepared_problem import PreparedProblem
from ..problem.dataset import Dataset
from ..problem.dataset_table import real_points_of
from .coupling import SAME_VALUES
from .report import listing

_MOST_TRIED = 20  # datasets of one model


def _feels_the_gaps(problem: PreparedProblem, values: Floats, number: int, given: Dataset) -> bool:
    has_x = np.isfinite(given.x_rows).all(axis=0)
    is_kept = given.finite_rows()[has_x]
    if is_kept.all():
        return False
    fitted = model_values(chunks_at(problem, number, problem.datasets[number].x), values)
    try:
        on_whole_grid = model_values(chunks_at(problem, number, given.x[..., has_x]), values)
    except (ArithmeticError, IndexError, ValueError):  # the model is made for the rows that are left, and no others
        return False
    at_kept_rows = on_whole_grid.reshape(len(is_kept), -1)[is_kept].ravel()
    return bool((abs(at_kept_rows - fitted) > SAME_VALUES * abs(fitted).max()).any())


def warning_on_gaps(problem: PreparedProblem, values: Floats, given: Sequence[Dataset]) -> str | None:
    """`given` are the datasets with all their rows."""
    if not problem.omitted:
        return None
    has_lost_rows = real_points_of(given) > real_points_of(problem.datasets)
    suspects: list[int] = []
    for term in problem.data_terms:
        if not term.choice.engine.splits_datasets:
            suspects += term.numbers[has_lost_rows[term.numbers]][:_MOST_TRIED].tolist()
    labels = [given[n].label(n) for n in suspects if _feels_the_gaps(problem, values, n, given[n])]
    if not labels:
        return None
    return (
        f"The model couples the points, so the rows that were omitted from {listing(labels)} have changed its values "
        "at the others, and the fit may be wrong. To keep the grid, give those rows any finite y and a huge sigma."
    )
