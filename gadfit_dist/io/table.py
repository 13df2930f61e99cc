"""What every kind of file is to the reader: tables of columns, with names where it has any."""

from __future__ import annotations

import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Indices
from ..errors import InputError, did_you_mean
from ..problem.sources import Source

Column = int | str
Values = NDArray[Any] | Source  # a column's numbers, or where a worker finds them

_UNIT = re.compile(r"\s*(\(.*\)|\[.*\]|/.*)$")
_NAMES_LISTED = 12


class Content(NamedTuple):
    columns: dict[int, Values]
    labels: Sequence[str] = ()


def name_key(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def without_unit(name: str) -> str:
    return _UNIT.sub("", name) or name


def _as_number(name: str) -> str:
    """So that "500" finds "500.0"."""
    try:
        return repr(float(name))
    except ValueError:
        return name


# How a column's name and the name asked for are simplified before they are compared, the strictest way first.
_COMPARISONS: list[tuple[Callable[[str], str], Callable[[str], str]]] = [
    (str.strip, str.strip),
    (name_key, name_key),
    (lambda name: name_key(without_unit(name)), name_key),
    (_as_number, _as_number),
]


def positions_of(headers: Sequence[Sequence[str]], asked: str) -> list[int]:
    """The columns with this name: exactly, else in any letter case, else without its unit."""
    for of_name, of_asked in _COMPARISONS:
        wanted = of_asked(asked)
        for header in headers:
            found = [index for index, name in enumerate(header) if of_name(name) == wanted]
            if found:
                return found
    return []


def has_name(header: Sequence[str], asked: str) -> bool:
    return bool(positions_of([header], asked))


def listed(names: Sequence[str]) -> str:
    shown = ", ".join(map(repr, names[:_NAMES_LISTED]))
    return shown + ", ..." if len(names) > _NAMES_LISTED else shown


class Table(ABC):
    place: str  # the file, for messages
    width: int
    length: int
    headers: Sequence[Sequence[str]] = ()  # rows that may name the columns, the likeliest first
    title = ""  # tells it from the file's other tables
    which = ""  # its title or its number, if the file has several tables
    is_main = False  # the file itself marks it as the data
    index_column: int | None = None  # of row numbers that were saved with the data

    @abstractmethod
    def read(self, columns: Sequence[int], label: int | None = None) -> Content:
        """These columns as numbers, and that one as text."""

    @abstractmethod
    def is_numeric(self, column: int) -> bool: ...

    def prepare(self) -> None:
        """Work and checks that are due only once this table has been chosen."""
        return

    @property
    def has_names(self) -> bool:
        return True

    def data_columns(self) -> list[int]:
        """Those that may be curves."""
        return [column for column in range(self.width) if column != self.index_column and self.is_numeric(column)]

    def require_numeric(self, columns: Sequence[int]) -> None:
        for column in columns:
            if not self.is_numeric(column):
                raise InputError(f"{self.place}: {self.name(column)!r} does not hold numbers.")

    def measured_rows(self, content: Content, y: int, others: Sequence[int], is_wide: bool) -> Indices | None:
        """The rows that are points of the curve in these columns; None for all. Here a gap is a NaN."""
        values = content.columns[y]
        if is_wide and isinstance(values, np.ndarray) and np.isnan(values).any():
            return np.flatnonzero(~np.isnan(values))
        return None

    def line_of(self, row: int) -> str:
        return f"row {row}"

    def name(self, column: int) -> str:
        if self.headers and self.headers[0][column]:
            return self.headers[0][column]
        return f"column {column}"

    def column_title(self, column: int) -> str:
        """The name with its unit; empty if it has none."""
        return self.headers[0][column] if self.headers else ""

    def describe(self) -> str:
        columns = listed(self.headers[0]) if self.headers else f"{self.width} column(s)"
        title = f"{self.title!r}, " if self.title else ""
        return f"{title}{self.length:,} row(s) of {columns}"

    def is_called(self, name: str) -> bool:
        """A looser test than equality with its title."""
        return name_key(self.title).strip("/").endswith(name_key(name).strip("/"))

    def has(self, name: str) -> bool:
        return bool(positions_of(self.headers, name))

    def find_all(self, column: Column) -> list[int]:
        """A name may stand for all columns of a matrix."""
        return [self.find(column)]

    def find(self, column: Column) -> int:
        """By position from 0, or by name."""
        if isinstance(column, Integral) and not isinstance(column, bool):
            return self._at(int(column))
        if not isinstance(column, str):
            raise InputError(f"A column is given by its position or its name, not by {column!r}.")
        found = positions_of(self.headers, column)
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(f"{self.place} has several columns named {column!r}: give the position, one of {found}.")
        if not self.headers:
            raise InputError(
                f"{self.place} has no row that names its {self.width} columns, so give {column!r} by position."
            )
        names = self.headers[0]
        raise InputError(
            f"{self.place} has no column {column!r}; its columns are {listed(names)}.{did_you_mean(column, names)}"
        )

    def _at(self, position: int) -> int:
        if not -self.width <= position < self.width:
            advice = " For y alone, against the row number, give x=None, y=0 (--x none --y 0)."
            raise InputError(
                f"{self.place} has {self.width} column(s), counted from 0, so there is no column {position}."
                + (advice if self.width == 1 else "")
            )
        return position % self.width
