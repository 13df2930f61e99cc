"""A fit's parameters and curves as tables."""

from __future__ import annotations

import csv
import io
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats
from ..errors import InputError, optional_module
from .summary import Summary


class Entry(NamedTuple):
    name: str
    dataset: int | None
    element: tuple[int, ...]
    value: float
    stderr: float
    state: str  # "free", "fixed", "derived", "on a bound" or "undetermined"

    @property
    def label(self) -> str:
        index = [*([] if self.dataset is None else [self.dataset]), *self.element]
        return f"{self.name}{index}" if index else self.name


def is_local(result: Summary, name: str) -> bool:
    slots = result._layout.slots.get(name)
    return name in result._derived_locals if slots is None else slots.group_of is not None


def entries(result: Summary, name: str, most: int | None = None) -> Iterator[Entry]:
    layout, values, errors = result._layout, np.asarray(result.values[name]), np.asarray(result.stderr[name])
    slots = np.asarray(layout.slots[name].pick(np.arange(len(layout.start)))) if name in layout.slots else None
    at_bounds, local = set(result.at_bounds), is_local(result, name)
    for index in itertools.islice(np.ndindex(values.shape), most):
        if slots is None or not layout.is_free[slots[index]]:
            state = "derived" if slots is None else "fixed"
        elif result._uncertainty.undetermined[slots[index]]:
            state = "undetermined"
        else:
            state = "on a bound" if at_bounds and layout.label(int(slots[index])) in at_bounds else "free"
        yield Entry(name, index[0] if local else None, index[local:], float(values[index]), float(errors[index]), state)


_HEADER = ("name", "dataset", "dataset_name", "index", "value", "stderr", "state")


def _parameter_rows(result: Summary) -> Iterator[tuple[Any, ...]]:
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


def parameter_frame(result: Summary) -> Any:
    frame = optional_module("pandas", "tables").DataFrame(_parameter_rows(result), columns=_HEADER)
    return frame.astype({"dataset": "Int64"})


def _as_text(cell: Any) -> Any:
    """A spreadsheet takes a cell that starts with one of these for a formula, unless an apostrophe comes first."""
    return (
        "'" + cell if isinstance(cell, str) and (cell.lstrip()[:1] in set("=+-@") or cell[:1] in set("\t\r")) else cell
    )


def csv_text(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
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


def curve_csv(result: Summary, numbers: Sequence[int], points: int, log: bool, span: tuple[float, float] | None) -> str:
    """The fitted curves of some datasets, side by side on one grid."""
    if span is None:
        xs = [result.datasets[number].in_memory().x for number in numbers]
        span = min(float(x.min()) for x in xs), max(float(x.max()) for x in xs)
    x = grid(*span, points, log)
    names = [result.datasets[number].name or f"dataset {number}" for number in numbers]
    return csv_text(["x", *names], np.array([x, *(result.predict(x, number) for number in numbers)]).T.tolist())


def fitted_csv(result: Summary, numbers: Sequence[int]) -> str:
    """The data, the fit and the weighted residuals at the data's own x."""
    width = max(len(result.datasets[number].x_rows) for number in numbers)

    def rows() -> Iterator[list[Any]]:
        for number in numbers:
            dataset = result.datasets[number].in_memory()
            columns = [*dataset.x_rows, dataset.y, result.predict(dataset=number), result.residuals(number)]
            for *x, y, fit, residual in zip(*(column.tolist() for column in columns), strict=True):
                yield [dataset.name or number, *x, *[None] * (width - len(x)), y, fit, residual]

    return csv_text(
        ["dataset", *(["x"] if width == 1 else [f"x{i}" for i in range(width)]), "y", "fit", "residual"], rows()
    )
