"""A fit's parameters and curves as tables."""

from __future__ import annotations

import csv
import io
import itertools
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..arrays import Floats
from ..errors import InputError, optional_module
from .coupling import are_points_apart
from .summary import Summary

if TYPE_CHECKING:
    from pandas import DataFrame


class Entry(NamedTuple):
    name: str
    dataset: int | None
    element: tuple[int, ...]
    value: float
    stderr: float
    state: str  # "free", "fixed", "derived", "on a bound" or "undetermined"

    @property
    def label(self) -> str:
        index = list(self.element) if self.dataset is None else [self.dataset, *self.element]
        return f"{self.name}{index}" if index else self.name


def is_local(result: Summary, name: str) -> bool:
    slots = result._layout.slots.get(name)
    return name in result._derived_locals if slots is None else slots.is_local


def _state(result: Summary, slot: int, at_bounds: Collection[str]) -> str:
    if not result._layout.is_free[slot]:
        return "fixed"
    if result._uncertainty.undetermined[slot]:
        return "undetermined"
    return "on a bound" if at_bounds and result._layout.label(slot) in at_bounds else "free"


def entries(result: Summary, name: str, most: int | None = None) -> Iterator[Entry]:
    layout = result._layout
    values = np.asarray(result.values[name])
    errors = np.asarray(result.stderr[name])
    slots = np.asarray(layout.slots[name].pick(np.arange(len(layout.start)))) if name in layout.slots else None
    at_bounds = set(result.at_bounds)
    has_datasets = is_local(result, name)
    for index in itertools.islice(np.ndindex(values.shape), most):
        state = "derived" if slots is None else _state(result, int(slots[index]), at_bounds)
        dataset = index[0] if has_datasets else None
        element = index[1:] if has_datasets else index
        yield Entry(name, dataset, element, float(values[index]), float(errors[index]), state)


_HEADER = ("name", "dataset", "dataset_name", "index", "value", "stderr", "state")


def _parameter_rows(result: Summary) -> Iterator[tuple[object, ...]]:
    for name in result.values:
        for entry in entries(result, name):
            dataset = None if entry.dataset is None else result.datasets[entry.dataset].name
            yield (
                name,
                entry.dataset,
                dataset,
                " ".join(map(str, entry.element)),
                entry.value,
                entry.stderr,
                entry.state,
            )


def parameter_frame(result: Summary) -> DataFrame:
    frame = optional_module("pandas", "tables").DataFrame(_parameter_rows(result), columns=_HEADER)
    return frame.astype({"dataset": "Int64"})


def _as_text(cell: object) -> object:
    """A spreadsheet takes a cell that starts with one of these for a formula, unless an apostrophe comes first."""
    if isinstance(cell, str) and (cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r"))):
        return "'" + cell
    return cell


def csv_text(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows([_as_text(cell) for cell in row] for row in itertools.chain([header], rows))
    return text.getvalue()


def parameter_csv(result: Summary) -> str:
    return csv_text(_HEADER, _parameter_rows(result))


def grid(low: float, high: float, points: int, log: bool) -> Floats:
    if log and not low > 0:
        raise InputError(
            f"A logarithmic grid needs x > 0, but it would start at {low:g}. Give a range that starts higher."
        )
    return np.geomspace(low, high, points) if log else np.linspace(low, high, points)


def _curve_on_grid(result: Summary, number: int, x: Floats) -> Floats:
    """A model that couples its points is another curve on another grid, so the fitted one is interpolated."""
    if are_points_apart(result, number):
        return result.predict(x, number)
    own = result.datasets[number].in_memory().x
    order = np.argsort(own, kind="stable")
    return np.asarray(np.interp(x, own[order], result.predict(dataset=number)[order], left=np.nan, right=np.nan))


def curve_csv(result: Summary, numbers: Sequence[int], points: int, log: bool, span: tuple[float, float] | None) -> str:
    """The fitted curves of some datasets, side by side on one grid."""
    if span is None:
        xs = [result.datasets[number].in_memory().x for number in numbers]
        span = min(float(x.min()) for x in xs), max(float(x.max()) for x in xs)
    x = grid(*span, points, log)
    header = ["x"]
    columns = [x]
    for number in numbers:
        dataset = result.datasets[number]
        header += _titles([dataset.name or f"dataset {number}"], dataset.is_complex, " ")
        columns += _real_columns([_curve_on_grid(result, number, x)], dataset.is_complex)
    return csv_text(header, np.array(columns).T.tolist())


def _titles(names: Sequence[str], is_complex: bool, separator: str) -> list[str]:
    if not is_complex:
        return list(names)
    return [f"{name}{separator}{part}" for name in names for part in ("real", "imag")]


def _real_columns(columns: Sequence[Floats], is_complex: bool) -> list[Floats]:
    """A spreadsheet reads no complex number, so each becomes two columns."""
    if not is_complex:
        return list(columns)
    return [part for column in columns for part in (column.real, column.imag)]


def fitted_csv(result: Summary, numbers: Sequence[int]) -> str:
    """The data, the fit and the weighted residuals at the data's own x."""
    width = max(len(result.datasets[number].x_rows) for number in numbers)
    is_complex = any(result.datasets[number].is_complex for number in numbers)

    def rows() -> Iterator[list[object]]:
        for number in numbers:
            dataset = result.datasets[number].in_memory()
            padding = [None] * (width - len(dataset.x_rows))
            values = _real_columns([dataset.y, result.predict(dataset=number), result.residuals(number)], is_complex)
            for x, rest in zip(np.transpose(dataset.x_rows).tolist(), np.transpose(values).tolist(), strict=True):
                yield [dataset.name or number, *x, *padding, *rest]

    x_titles = ["x"] if width == 1 else [f"x{row}" for row in range(width)]
    return csv_text(["dataset", *x_titles, *_titles(["y", "fit", "residual"], is_complex, "_")], rows())
