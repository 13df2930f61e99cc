"""A table in lines of text: where its data begins and ends, and its numbers.

Titles, headers and footers lie outside the data. Inside it, and at its edges, any row that is neither a comment nor
blank must be whole, so a damaged one is never dropped.
"""

from __future__ import annotations

import math
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from .dialect import MISSING, WHITESPACE, Dialect, detect, is_skipped, without_comment_mark
from .table import Table

_BLOCK = 20_000  # lines that go to NumPy's parser at once
_LONGEST_SEARCH = 100_000  # lines of title or of footer
_SUMMARY = re.compile(
    r"(grand )?(totals?|sums?|summe|gesamt|mean|average|avg|mittel\w*|median|std\w*|min\w*|max\w*|count|end\b.*|"
    r"n)|.*[:=]",
    re.IGNORECASE,
)
_BLANK = float(np.int64(0x7FF8_0000_0000_0001).view(np.float64))  # a NaN that no text is parsed as
_STARTS_AS_NUMBER = re.compile(r"[+-]?[.,]?\d")


class TextTable(Table):
    def __init__(
        self,
        lines: list[str],
        place: str,
        delimiter: str | None = None,
        decimal: str | None = None,
        skip: int = 0,
        missing: str = "error",
        is_wide: bool = False,
    ) -> None:
        """In a wide table, columns may end early and may be named by numbers."""
        self._lines, self.place, self._skip, self._missing, self._is_wide = (lines, place, skip, missing, is_wide)
        self._dialect: Dialect = detect(lines, place, delimiter, decimal, skip)
        self._find_shape()
        self._first = self._edge(range(skip, len(lines)), is_top=True)
        self._last = self._edge(range(len(lines) - 1, self._first - 1, -1), is_top=False)
        self.headers = self._find_headers()
        self.width = self._cell_count - self._margin

    def _fail(self, index: int, cause: str) -> InputError:
        return InputError(f"{self.place}, line {index + 1}: {cause}")

    def _rows(self, indices: range) -> Iterator[tuple[int, list[str]]]:
        return ((i, self._dialect.cells(self._lines[i])) for i in indices if not is_skipped(self._lines[i]))

    def _numeric(self, cells: Sequence[str]) -> tuple[int, ...]:
        return tuple(index for index, cell in enumerate(cells) if self._dialect.number(cell) is not None)

    def _find_shape(self) -> None:
        """The number of cells in a row, which of them are numbers, and how many at the left are always empty."""
        sample = [
            cells for _, cells in self._rows(range(self._skip, len(self._lines), max(1, len(self._lines) // 200)))
        ]
        shapes = [(len(cells), self._numeric(cells)) for cells in sample]
        counts = Counter(shape for shape in shapes if shape[1])
        if not counts:
            raise InputError(f"{self.place} has no rows of numbers.")
        self._cell_count, self._numbers = max(counts, key=lambda shape: (counts[shape] * len(shape[1]) ** 2, shape[0]))
        rows = [cells for cells, (_, numeric) in zip(sample, shapes, strict=True) if set(self._numbers) <= set(numeric)]
        self._margin = min(next(i for i, cell in enumerate(cells) if cell) for cells in rows)
        if self._dialect.delimiter != WHITESPACE or self._is_wide:
            # Empty cells at the end of a row are not counted, so the widest rows may be the fewer ones.
            widest = max(len(cells) for cells in rows)
            marks = Counter(
                self._lines[i].count(self._dialect.delimiter)
                for i, _ in self._rows(range(self._skip, len(self._lines), max(1, len(self._lines) // 200)))
            )
            if self._is_wide or marks.most_common(1)[0][0] + 1 >= widest:
                self._cell_count = widest

    def _is_data(self, cells: Sequence[str]) -> bool:
        return len(cells) <= self._cell_count and set(self._numbers) <= set(self._numeric(cells))

    def _is_damaged_data(self, cells: Sequence[str], is_set_apart: bool) -> bool:
        """Whether a row next to the data, which does not fit it, may have been meant as data."""
        numeric, key = self._numeric(cells), self._numbers[0]
        lead = cells[key] if key < len(cells) else ""
        if _SUMMARY.fullmatch(next((cell for cell in cells if cell), "")):
            return False
        if self._dialect.number(lead) is not None:
            is_sentence = len(numeric) == 1 and len(cells) > 1 and (is_set_apart or len(cells) != self._cell_count)
            return not is_sentence
        if _STARTS_AS_NUMBER.match(lead) and not re.search(r"[A-Za-z]{3}", lead) and not is_set_apart:
            return True
        return (
            not is_set_apart
            and len(cells) == self._cell_count
            and bool(numeric)
            and set(self._numbers[1:]) <= set(numeric)
        )

    def _edge(self, indices: range, is_top: bool) -> int:
        """The first line of data in this order."""
        outside: list[tuple[int, list[str]]] = []
        for edge, cells in self._rows(indices[:_LONGEST_SEARCH]):
            if self._is_data(cells):
                break
            outside.append((edge, cells))
        else:
            raise InputError(
                f"{self.place} has no rows of numbers within {_LONGEST_SEARCH:,} lines of its "
                f"{'start' if is_top else 'end'}."
            )
        if is_top and not self._is_wide:
            self._check_not_preamble(edge, outside)
        for index, cells in reversed(outside):
            is_named_by_numbers = (
                is_top
                and self._is_wide
                and self._dialect.number(cells[self._margin] if len(cells) > self._margin else "") is None
            )
            if is_named_by_numbers or not self._is_damaged_data(cells, abs(index - edge) > 1):
                break
            edge = index
        return edge

    def _check_not_preamble(self, edge: int, outside: Sequence[tuple[int, list[str]]]) -> None:
        """Rows of numbers further up, beyond a line of text, are data that would be lost."""
        numeric = [index for index, cells in outside[:-1] if len(cells) > 1 and len(self._numeric(cells)) == len(cells)]
        if len(numeric) > 1 and not self._is_damaged_data(outside[-1][1], False):
            raise self._fail(
                numeric[0],
                f"there are rows of numbers here, and a different table from line {edge + 1}. Skip lines with skip=.",
            )

    def _header_cells(self, line: str) -> list[str]:
        cells = self._dialect.cells(line)
        if self._dialect.delimiter == WHITESPACE and len(cells) != self._cell_count:  # names with spaces, or with units
            splits = (re.split(r"\s{2,}|\t", line.strip()), re.split(r"\s+(?![(\[])", line.strip()), line.split(","))
            return next(([c.strip() for c in split] for split in splits if len(split) == self._cell_count), cells)
        return (
            cells
            if len(cells) == self._cell_count or len(line.split()) != self._cell_count or len(cells) > 1
            else line.split()
        )

    def _find_headers(self) -> list[list[str]]:
        """Of the rows just above the data that have its width, the upper has the names and the lower the units."""
        plain, commented = list[list[str]](), list[list[str]]()
        above = [
            i
            for i in range(self._first - 1, max(self._skip, self._first - 12) - 1, -1)
            if self._lines[i].strip(' \t;,"')
        ]
        for index in above[:4]:
            is_comment = is_skipped(self._lines[index])
            cells = self._header_cells(without_comment_mark(self._lines[index]) if is_comment else self._lines[index])
            if not is_comment and index == above[0]:
                self._check_header(index, cells)
            is_padded = (
                self._lines[index].count(self._dialect.delimiter) + 1 >= self._cell_count
                and self._dialect.delimiter != WHITESPACE
            )
            if (
                len(cells) == self._cell_count
                or (is_padded and len(cells) > self._margin + 1)
                or (self._dialect.delimiter != WHITESPACE and len(cells) > self._cell_count)
            ):
                cells = (cells + [""] * self._cell_count)[self._margin : self._cell_count]
                (commented if is_comment else plain).append(cells)
            elif plain:
                break
        return [*plain[:2][::-1], *plain[2:], *commented]

    def _check_header(self, index: int, names: Sequence[str]) -> None:
        cells = self._dialect.cells(self._lines[self._first])
        if (
            self._dialect.delimiter == ","
            and 1 < len(names) < self._cell_count <= 2 * len(names)
            and all(" " not in n or "(" in n or "[" in n for n in names)
        ):
            if not any("." in cell for cell in cells) and self._lines[index].count(",") + 1 < self._cell_count:
                raise self._fail(
                    self._first,
                    f"there are {len(cells)} cells but {len(names)} names. Commas cannot be both the separator "
                    "and the decimal mark: save the file with semicolons or tabs.",
                )
        has_row_numbers = (
            len(names) == self._cell_count > 2 and names[0] in ("", "Unnamed: 0") and cells[0] in ("0", "1")
        )
        self.has_row_numbers = has_row_numbers and not self._margin

    has_row_numbers = False

    def find(self, column: Any) -> int:
        if self.has_row_numbers and not self._is_wide and column == 0:
            raise self._fail(
                self._first,
                "the first column has no name and looks like row numbers. Give the columns by name, or by "
                "position from 1.",
            )
        return super().find(column)

    def _quickly(self, lines: Sequence[str], columns: Sequence[int], label: int | None) -> tuple[list[Any], Any]:
        """NumPy's parser, for lines in the plain form. It raises ValueError for all others."""
        dialect, text = self._dialect, (original := "\n".join(lines))
        if dialect.decimal == ",":
            if "." in text or dialect.delimiter == "," or label is not None:
                raise ValueError
            text = text.replace(",", ".")
        if label is None and ("D" in text or "d" in text):
            text = text.replace("D", "e").replace("d", "e")
        if (
            "#" in text
            or "%" in text
            or "!" in text
            or "//" in text
            or (self._numbers[0] and '"' in text and text.count('"') % 2)
        ):
            raise ValueError
        extra = (
            0
            if dialect.delimiter == WHITESPACE
            else max(0, lines[0].count(dialect.delimiter) + 1 - self._cell_count) * ('"' not in lines[0])
        )
        kinds = [float if i in columns else object if i == label else "U1" for i in range(self._cell_count + extra)]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of blank lines
            delimiter = None if dialect.delimiter == WHITESPACE else dialect.delimiter
            dtype = np.dtype([(f"f{i}", kind) for i, kind in enumerate(kinds)])
            lines = lines if text is original else text.split("\n")
            rows = np.loadtxt(lines, dtype, comments=None, delimiter=delimiter, quotechar='"', ndmin=1)
        if any((rows[f"f{i}"] != "").any() for i in range(self._cell_count, len(kinds))):
            raise ValueError
        return [rows[f"f{i}"].copy() for i in columns], None if label is None else [
            name.strip() for name in rows[f"f{label}"]
        ]

    def _cell(self, index: int, cells: Sequence[str], column: int) -> float:
        cell = cells[column] if column < len(cells) else ""
        if (value := self._dialect.number(cell)) is not None:
            return value
        name = self.name(column - self._margin)
        if cell.casefold() not in MISSING:
            advice = " If this line is a title, skip it with skip=." if index == self._first else ""
            raise self._fail(
                index,
                f"{cell[:40]!r} in {name!r} is not a number. Correct the line, or start it with # to leave it "
                f"out.{advice}",
            )
        if self._missing == "error" and not (self._is_wide and not cell):
            raise self._fail(
                index,
                f"there is no value in {name!r}. Correct the line, or read it with missing='nan' and fit with "
                "nan_policy='omit' (--omit-nan).",
            )
        return _BLANK if not cell else math.nan

    def _carefully(self, indices: range, columns: Sequence[int], label: int | None) -> tuple[list[Any], Any]:
        rows, labels = [], []
        for index, cells in self._rows(indices):
            separators = (
                len(cells)
                if self._dialect.delimiter == WHITESPACE
                else max(len(cells), self._lines[index].count(self._dialect.delimiter) + 1)
            )
            is_short = separators < self._cell_count and not (self._is_wide and self._dialect.delimiter != WHITESPACE)
            if len(cells) > self._cell_count or is_short:
                advice = (
                    "Correct the line, or start it with # to leave it out."
                    + " If it is a title, skip it with skip=." * (index == self._first)
                )
                raise self._fail(
                    index,
                    f"{self._lines[index].strip()[:60]!r} has {len(cells)} cell(s), where the table has "
                    f"{self._cell_count}. {advice}",
                )
            rows.append([self._cell(index, cells, column) for column in columns])
            if label is not None:
                if label >= len(cells) or not cells[label]:
                    raise self._fail(index, f"there is no label in {self.name(label - self._margin)!r}.")
                labels.append(cells[label])
        return list(np.array(rows, dtype=float).reshape(-1, len(columns)).T), labels

    def read(self, columns: Sequence[int], label: int | None = None) -> tuple[list[Any], Any]:
        columns, label = (
            [column + self._margin for column in columns],
            None if label is None else label + self._margin,
        )
        blocks: list[Any] = []
        labels: list[Any] = []
        for start in range(self._first, self._last + 1, _BLOCK):
            stop = min(start + _BLOCK, self._last + 1)
            try:
                numbers, names = self._quickly(self._lines[start:stop], columns, label)
                if names is not None and not all(names):
                    raise ValueError
            except ValueError:
                numbers, names = self._carefully(range(start, stop), columns, label)
            blocks.append(numbers)
            labels += names or []
        return [np.concatenate(parts) for parts in zip(*blocks, strict=True)], labels

    def is_blank(self, column: int, values: Any) -> Any:
        return values.view(np.int64) == np.float64(_BLANK).view(np.int64)

    def line_of(self, row: int) -> str:
        lines = (i for i in range(self._first, self._last + 1) if not is_skipped(self._lines[i]))
        return f"line {next(i for count, i in enumerate(lines) if count == row) + 1}"

    def is_numeric(self, column: int) -> bool:
        sample = self._rows(range(self._first, self._last + 1, max(1, (self._last - self._first) // 200)))
        return (
            any(column + self._margin in self._numeric(cells) for _, cells in sample)
            if column + self._margin not in self._numbers
            else True
        )
