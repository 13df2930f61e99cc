"""The lines of a text file, and the form of each: which of its cells are numbers, and which are words."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from .dialect import MISSING, WHITESPACE, Dialect, is_blank, is_comment
from .durations import seconds

_LINES_AT_ONCE = 50_000
_DIGITS_AS_ONE = bytes.maketrans(b"0123456789", b"1" * 10)


class Form(NamedTuple):
    cells: int = 0  # up to the last that is not empty; none in a comment or a blank line
    fields: int = 0  # with the empty ones at the end
    numbers: frozenset[int] = frozenset()
    words: frozenset[int] = frozenset()  # the cells that are neither numbers nor missing
    is_comment: bool = False

    @property
    def is_row(self) -> bool:
        return self.cells > 0

    @property
    def leads_with_word(self) -> bool:
        return bool(self.words) and all(min(self.words) < column for column in self.numbers)


class Run(NamedTuple):
    """Consecutive lines of one form, from index `start` to before `stop`."""

    start: int
    stop: int
    form: Form

    @property
    def length(self) -> int:
        return self.stop - self.start


def rows_of(runs: Iterable[Run]) -> Iterator[int]:
    """The indices of the lines that are neither comments nor blank."""
    for run in runs:
        if run.form.is_row:
            yield from range(run.start, run.stop)


def row_count(runs: Iterable[Run]) -> int:
    return sum(run.length for run in runs if run.form.is_row)


def _outlines(lines: Sequence[str], dialect: Dialect) -> list[bytes]:
    """Each line with a 1 for every number. Lines with one outline have one form, so few need a closer look."""
    codes = np.frombuffer(("\n" + "\n".join(lines)).encode(errors="replace").translate(_DIGITS_AS_ONE), np.uint8)
    later = codes[1:]
    is_repeat = (later == codes[:-1]) & ((later == ord("1")) | (later == ord(" ")))
    text: bytes = later[~is_repeat].tobytes()
    fraction = [] if dialect.decimal == dialect.delimiter else [f"1{dialect.decimal}1".encode()]
    for part in (b"-1", b"+1", *fraction, b"1e1", b"1E1"):
        text = text.replace(part, b"1")
    return text.split(b"\n")


class Lines:
    def __init__(self, texts: list[str], dialect: Dialect, place: str) -> None:
        self.texts = texts
        self.dialect = dialect
        self.place = place
        self.is_delimited = dialect.delimiter != WHITESPACE  # then a cell can be empty

    def error(self, index: int, cause: str) -> InputError:
        return InputError(f"{self.place}, line {index + 1}: {cause}")

    def cells(self, index: int) -> list[str]:
        return self.dialect.cells(self.texts[index])

    def cell(self, index: int, column: int) -> str:
        cells = self.cells(index)
        return cells[column] if column < len(cells) else ""

    def values(self, index: int) -> dict[int, float]:
        """The numbers and durations of a line, by column."""
        values = {}
        for column, cell in enumerate(self.cells(index)):
            value = self.dialect.number(cell)
            if value is None:
                value = seconds(cell)
            if value is not None:
                values[column] = value
        return values

    def form(self, index: int) -> Form:
        text = self.texts[index]
        if is_comment(text):
            return Form(is_comment=True)
        if is_blank(text):
            return Form()
        fields = self.dialect.fields(text)
        filled = [column for column, cell in enumerate(fields) if cell]
        numbers = frozenset(column for column in filled if self.dialect.is_number(fields[column]))
        words = frozenset(c for c in filled if c not in numbers and fields[c].casefold() not in MISSING)
        return Form(max(filled, default=-1) + 1, len(fields), numbers, words)

    def runs(self, skip: int) -> list[Run]:
        """All lines from `skip` on."""
        runs: list[Run] = []
        forms: dict[bytes, Form] = {}
        for first in range(skip, len(self.texts), _LINES_AT_ONCE):
            start = first
            for outline, same in itertools.groupby(_outlines(self.texts[first : first + _LINES_AT_ONCE], self.dialect)):
                stop = start + len(list(same))
                if outline not in forms:
                    forms[outline] = self.form(start)
                if runs and runs[-1].form == forms[outline]:
                    start = runs.pop().start
                runs.append(Run(start, stop, forms[outline]))
                start = stop
        return runs
