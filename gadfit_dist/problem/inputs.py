"""Checks of what a user hands to a fit, before any model is called."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Flags, Floats
from ..errors import InputError, require_choice
from .dataset import Dataset, check_finite
from .dataset_table import DatasetList, DatasetTable
from .parameters import Derived, Local, Param

ModelFunction = Callable[..., Any]
Models = ModelFunction | Sequence[ModelFunction]  # one for all datasets, or one for each
Data = Dataset | Iterable[Dataset]
# A dictionary literal of mixed kinds has values of type `object` to a type checker, so no narrower type would do.
Parameters = Mapping[str, object]
Declaration = Param | Local | Derived


def as_datasets(data: object) -> Sequence[Dataset]:
    if isinstance(data, DatasetTable):
        return data
    items = list(data) if isinstance(data, Iterable) else [data]
    if not all(issubclass(kind, Dataset) for kind in set(map(type, items))):
        index, item = next((index, item) for index, item in enumerate(items) if not isinstance(item, Dataset))
        raise InputError(f"Item {index} of the data is a {type(item).__name__}. Wrap each curve as gd.Dataset(x, y).")
    if not items:
        raise InputError("There are no datasets to fit.")
    return cast("list[Dataset]", items)


def as_declarations(params: Parameters) -> dict[str, Declaration]:
    """A bare number or array declares a shared parameter."""
    if not isinstance(params, Mapping) or not all(isinstance(name, str) for name in params):
        raise InputError("The parameters must be a dictionary from names to start values, such as {'tau': 4.0}.")
    return {
        name: value if isinstance(value, Declaration) else Param(cast("ArrayLike", value))
        for name, value in params.items()
    }


def _finite_rows(dataset: Dataset, index: int, nan_policy: str) -> Flags:
    if nan_policy == "raise":
        columns = {"x": dataset.x, "y": dataset.y, "sigma": dataset.sigma, "sigma_x": dataset.sigma_x}
        check_finite(columns, dataset.label(index))
    rows: Flags = dataset.finite_rows()
    if not rows.any():
        raise InputError(f"No row of {dataset.label(index)} is finite. Leave it out of the fit.")
    return rows


def _finite_table(table: DatasetTable, nan_policy: str) -> tuple[DatasetTable, int]:
    if table.whole.is_finite:
        return table, 0
    is_finite = table.whole.finite_rows()
    # These calls raise the error that a list would get: for the first bad row, or the first dataset with no good one.
    if (first := table.first_with(~is_finite)) is not None:
        _finite_rows(table[first], first, nan_policy)
    for empty in np.flatnonzero(~np.logical_or.reduceat(is_finite, table.starts[:-1])).tolist():
        _finite_rows(table[empty], empty, nan_policy)
    return table.with_points(is_finite), int(np.count_nonzero(~is_finite))


def finite_datasets(datasets: Sequence[Dataset], nan_policy: str) -> tuple[Sequence[Dataset], int]:
    """The datasets without the rows that are not finite, and how many those were."""
    require_choice("nan_policy", nan_policy, ("raise", "omit"))
    if isinstance(datasets, DatasetTable):
        return _finite_table(datasets, nan_policy)
    finite = DatasetList(datasets)
    omitted = 0
    if all([dataset.is_finite for dataset in datasets]):  # noqa: C419  (a generator takes twice as long)
        return finite, omitted
    for index, dataset in enumerate(datasets):
        if dataset.is_finite:
            continue
        rows = _finite_rows(dataset, index, nan_policy)
        finite[index] = dataset.select(rows)
        omitted += int(np.count_nonzero(~rows))
    return finite, omitted


def check_counts(y: Floats, label: str, first_row: int = 0) -> None:
    if np.iscomplexobj(y) or (y < 0).any():
        row = int(np.argmax(y.real < 0))
        raise InputError(f"loss='poisson' needs counts, but in {label} y is {y[row]:g} in row {first_row + row}.")
