"""What every kind of file is to the reader: columns, with names where it has any."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

from ..errors import InputError, did_you_mean

Column = int | str
_UNIT = re.compile(r"\s*(\(.*\)|\[.*\]|/.*)$")


def _key(name: str) -> str:
    return " ".join(name.casefold().split())


class Table(ABC):
    place: str  # the file, for messages
    width: int
    headers: Sequence[Sequence[str]] = ()  # rows that may name the columns, the likeliest first

    @abstractmethod
    def read(self, columns: Sequence[int], label: int | None = None) -> tuple[list[Any], Any]:
        """These columns as numbers, and that one as text."""

    @abstractmethod
    def is_numeric(self, column: int) -> bool: ...

    def require_numeric(self, columns: Sequence[int]) -> None:
        for column in columns:
            if not self.is_numeric(column):
                raise InputError(f"{self.place}: {self.name(column)!r} does not hold numbers.")

    def is_blank(self, column: int, values: Any) -> Any:
        """Which of a column's values were not there at all. A binary file has only NaN to say so."""
        return values != values

    def line_of(self, row: int) -> str:
        return f"row {row}"

    def name(self, column: int) -> str:
        return self.headers[0][column] if self.headers and self.headers[0][column] else f"column {column}"

    def find(self, column: Column) -> int:
        """By position from 0, or by name: exactly, else in any letter case, else without its unit."""
        if isinstance(column, Integral) and not isinstance(column, bool):
            if not -self.width <= int(column) < self.width:
                raise InputError(
                    f"{self.place} has {self.width} column(s), counted from 0, so there is no column {column}."
                )
            return int(column) % self.width
        if not isinstance(column, str):
            raise InputError(f"A column is given by its position or its name, not by {column!r}.")
        comparisons: list[tuple[Callable[[str], str], str]] = [
            (str.strip, column.strip()),
            (_key, _key(column)),
            (lambda name: _key(_UNIT.sub("", name)), _key(column)),
        ]
        for simplified, wanted in comparisons:
            for header in self.headers:
                found = [index for index, name in enumerate(header) if simplified(name) == wanted]
                if len(found) > 1:
                    raise InputError(
                        f"{self.place} has several columns named {column!r}: give the position, one of {found}."
                    )
                if found:
                    return found[0]
        if not self.headers:
            raise InputError(
                f"{self.place} has no row that names its {self.width} columns, so give {column!r} by position."
            )
        names = list(self.headers[0])
        listed = ", ".join(map(repr, names[:12])) + ", ..." * (len(names) > 12)
        raise InputError(
            f"{self.place} has no column {column!r}; its columns are {listed}.{did_you_mean(column, names)}"
        )
