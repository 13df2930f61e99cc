"""Which columns of a table make which curves, and the datasets that they give."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from ..arrays import Indices
from ..errors import InputError
from ..problem.dataset import SIGMA_RULES, Dataset
from ..problem.origin import ROW_NUMBER, Origin
from ..problem.sources import RowNumbers, Source
from .table import Column, Content, Table, Values, without_unit


def is_column(sigma: object) -> bool:
    """Else it is a constant, a rule, or an array."""
    return isinstance(sigma, Integral) or (isinstance(sigma, str) and sigma not in SIGMA_RULES)


def is_list(columns: object) -> bool:
    return isinstance(columns, list | tuple | range)


def as_list(columns: Any) -> list[Column]:
    if columns is None:
        return []
    return list(columns) if is_list(columns) else [columns]


@dataclass(frozen=True)
class CurveColumns:
    """The columns of one curve."""

    x: tuple[int, ...]  # none for the row number
    y: int
    imag: int | None = None
    sigma: int | None = None
    sigma_x: int | None = None

    @property
    def beside_y(self) -> list[int]:
        return [column for column in (*self.x, self.imag, self.sigma, self.sigma_x) if column is not None]


def with_own_x(table: Table, selections: Sequence[CurveColumns], keeps_all: bool) -> list[CurveColumns]:
    """Where curves stand side by side, each with its own x, give each y the x on its left.

    They show by x's name, or by a sample's name over x, at even intervals. Unless `keeps_all`, those columns are then
    no curves.
    """
    if not selections or len(selections[0].x) != 1:
        return list(selections)
    (first,) = selections[0].x
    for header in table.headers:
        stems = [re.sub(r"[\d\W_]+", "", without_unit(name)).casefold() for name in header]
        xs = [column for column in range(first, table.width) if stems[column] == stems[first]]
        if len(xs) == 1 and len(table.headers) > 1:
            xs = [column for column in range(first, table.width) if header[column]]
        steps = set(np.diff(xs).tolist())
        if stems[first] and len(steps) == 1 and steps != {1} and table.width - xs[-1] > 1:
            kept = [each for each in selections if keeps_all or each.y not in xs]
            return [replace(each, x=(max((x for x in xs if x < each.y), default=first),)) for each in kept]
    return list(selections)


def curve_name(table: Table, selection: CurveColumns) -> str:
    """A sample's name may stand over its x alone."""
    if table.headers and not table.headers[0][selection.y] and len(selection.x) == 1 and len(table.headers) > 1:
        return table.name(selection.x[0])
    return table.name(selection.y)


class Maker:
    """Makes datasets from the columns that were read from a table."""

    def __init__(self, table: Table, content: Content, file: str, is_flat: bool, given: dict[str, Any]) -> None:
        """`given` holds sigma and sigma_x where they are not columns."""
        self._table = table
        self._content = content
        self._file = file
        self._is_flat = is_flat
        self._given = given

    @property
    def labels(self) -> Sequence[str]:
        return self._content.labels

    def rows(self, selection: CurveColumns, is_wide: bool) -> Indices | None:
        return self._table.measured_rows(self._content, selection.y, selection.beside_y, is_wide)

    def _title(self, column: int | None) -> str:
        return "" if column is None else self._table.column_title(column) or f"column {column}"

    def _values(self, column: int, rows: Indices | None) -> Values:
        values = self._content.columns[column]
        return values if rows is None or isinstance(values, Source) else values[rows]

    def _constant(self, column: int, rows: Indices | None, name: str) -> float:
        """It may stand in all of a curve's rows, or in just some."""
        values = np.asarray(self._values(column, rows), dtype=float)
        distinct = np.unique(values[~np.isnan(values)])
        if len(distinct) != 1:
            found = f"both {distinct[0]:g} and {distinct[1]:g}" if len(distinct) else "no value"
            raise InputError(
                f"{self._table.place}: the constant {self._table.name(column)!r} has {found} for {name!r}. "
                "A column that varies within a curve can be a further x."
            )
        return float(distinct[0])

    def _row_numbers(self, y: Values, rows: Indices | None, counts_gaps: bool) -> Values:
        if isinstance(y, Source):
            return RowNumbers(len(y))
        return rows - rows[0] if rows is not None and counts_gaps else np.arange(len(y))

    def dataset(
        self, selection: CurveColumns, name: str, rows: Indices | None, constants: dict[str, float] | None = None
    ) -> Dataset:
        y = self._values(selection.y, rows)
        x = [self._values(column, rows) for column in selection.x]
        x = x or [self._row_numbers(y, rows, counts_gaps=not self._content.labels)]
        if selection.imag is not None:
            imag = self._values(selection.imag, rows)
            if isinstance(y, Source) or isinstance(imag, Source):
                raise InputError(f"{self._table.place}: complex values cannot be read lazily.")
            y = y + 1j * imag
        errors = dict(self._given)
        for role, column in (("sigma", selection.sigma), ("sigma_x", selection.sigma_x)):
            if column is not None:
                errors[role] = self._values(column, rows)
        try:
            dataset = Dataset(x[0] if self._is_flat else x, y, name=name, **errors)
        except InputError as error:
            raise InputError(f"{self._place_of_fault(y, errors.get('sigma'), rows)}: {error}") from None
        dataset.origin = Origin(
            file=self._file,
            table=self._table.which,
            x=tuple(map(self._title, selection.x)) or (ROW_NUMBER,),
            y=self._title(selection.y),
            imag=self._title(selection.imag),
            sigma=self._title(selection.sigma),
            sigma_x=self._title(selection.sigma_x),
            constants=constants or {},
        )
        return dataset

    def constants(self, columns: dict[str, int], rows: Indices | None, name: str) -> dict[str, float]:
        return {key: self._constant(column, rows, name) for key, column in columns.items()}

    def _place_of_fault(self, y: Values, sigma: object, rows: Indices | None) -> str:
        """With the line, if the fault is an uncertainty that is not positive."""
        checked = y if isinstance(sigma, str) else sigma
        if not isinstance(checked, np.ndarray) or np.iscomplexobj(checked) or not (checked <= 0).any():
            return self._table.place
        row = int(np.argmax(checked <= 0))
        return f"{self._table.place}, {self._table.line_of(row if rows is None else rows[row])}"
