"""The numbers of one table in lines of text, and which of its rows are points of a curve."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..arrays import Flags, Floats, Indices
from ..bars import bar
from ..errors import InputError
from . import durations
from .dialect import MISSING
from .lines import Lines, Run, row_count, rows_of
from .table import Content
from .table_edges import Block
from .text_cells import EMPTY, MARKED, is_exactly, parse_plain
from .text_columns import TextColumns

_BLOCK = 20_000  # lines that go to NumPy's parser at once
MOST_PREAMBLE = 20  # rows above the data that a message may advise to skip
_LEAVE_OUT = "Correct the line, or start it with # to leave it out."


class TextTable(TextColumns):
    def __init__(self, lines: Lines, block: Block, missing: str, is_wide: bool) -> None:
        super().__init__(lines, block, is_wide)
        self._missing = missing

    @cached_property
    def _indices(self) -> Indices:
        """The line of each row."""
        return np.concatenate([np.arange(run.start, run.stop) for run in self._runs])

    def line_of(self, row: int) -> str:
        return f"line {self._indices[row] + 1}"

    def _fault(self, index: int, cause: str) -> InputError:
        """With the number for skip=, if the line stands above the first stretch of whole rows."""
        start = self._block.body().start
        is_named_row = bool(self.headers) and self._lines.form(index).fields == self._block.core.fields
        if (
            index < start
            and not is_named_row
            and row_count(run for run in self._runs if run.start < start) <= MOST_PREAMBLE
        ):
            skip = self._block.skip_to_body()
            cause += f" If the table begins in line {start + 1}, read it with skip={skip} (--skip)."
        return self._lines.error(index, cause)

    @cached_property
    def _ragged_from(self) -> int:
        """The line from which the rows are short because the columns on the right have ended."""
        fields = min(self._usual_fields, self._cell_count)
        tail = list(itertools.takewhile(lambda run: run.form.fields < fields, reversed(self._runs)))
        if self._lines.is_delimited and tail and tail[-1].length > 1:
            return tail[-1].start
        return self._block.stop

    def _check_width(self, run: Run, columns: Sequence[int]) -> None:
        form = run.form
        is_short = form.fields < min(self._usual_fields, self._cell_count) and run.start < self._ragged_from
        if self._lines.is_delimited and form.numbers:
            is_gap_allowed = self._missing == "nan" and max(columns) >= form.cells
            is_short = is_short and not (self._is_wide or is_gap_allowed)
        elif not self._lines.is_delimited:
            is_short = form.cells < self._cell_count
        if is_short or form.cells > self._cell_count:
            advice = _LEAVE_OUT
            if self._lines.is_delimited and form.numbers and is_short and max(columns) >= form.cells:
                advice += " With missing='nan' (--omit-nan), the cells that it lacks count as empty."
            text = self._lines.texts[run.start].strip()[:60]
            raise self._fault(
                run.start, f"{text!r} has {form.cells} cell(s), where the table has {self._cell_count}. {advice}"
            )

    def _number(self, index: int, cell: str, column: int) -> float:
        value = self._lines.dialect.number(cell)
        if value is not None:
            return value
        if cell.casefold() in MISSING:
            return MARKED if cell else EMPTY
        name = self.name(column - self._margin)
        if column not in self._block.core.numbers:
            value = durations.seconds(cell, self.column_title(column - self._margin))
            if value is not None:
                return value
            if durations.is_ambiguous(cell):
                raise self._fault(
                    index,
                    f"{cell!r} in {name!r} may be hours and minutes, or minutes and seconds. Put (hh:mm) or (mm:ss) "
                    "in the column's name.",
                )
        raise self._fault(index, f"{cell[:40]!r} in {name!r} is not a number. {_LEAVE_OUT}")

    def _parse(self, indices: Sequence[int], columns: Sequence[int], label: int | None) -> tuple[Floats, list[str]]:
        try:
            return parse_plain([self._lines.texts[i] for i in indices], self._lines.dialect, columns, label)
        except ValueError:
            pass  # some line is not plain, so each cell gets a closer look
        numbers = np.empty((len(indices), len(columns)))
        labels = []
        for row, index in enumerate(indices):
            cells = self._lines.cells(index)
            cells += [""] * (self._cell_count - len(cells))
            numbers[row] = [self._number(index, cells[column], column) for column in columns]
            if label is not None:
                labels.append(cells[label])
        return numbers, labels

    def read(self, columns: Sequence[int], label: int | None = None) -> Content:
        cells = [column + self._margin for column in columns]
        for run in self._runs:
            self._check_width(run, cells)
        numbers = np.empty((len(cells), self.length))
        labels: list[str] = []
        with bar(self.length, f"reading {self.place}", "rows") as progress:
            for start in range(0, self.length, _BLOCK):
                indices = self._indices[start : start + _BLOCK].tolist()
                part, names = self._parse(indices, cells, None if label is None else label + self._margin)
                numbers[:, start : start + _BLOCK] = part.T
                labels += names
                progress.update(len(indices))
        if label is not None and not all(labels):
            raise self._fault(self._indices[labels.index("")], f"there is no label in {self.name(label)!r}.")
        for cell, values in zip(cells, numbers, strict=True):
            if cell in self._block.core.words and label is None:
                self._check_midnight(values)
        return Content(dict(zip(columns, numbers, strict=True)), labels)

    def _check_midnight(self, seconds: Floats) -> None:
        """A time of day falls back to zero, which a duration does not."""
        falls = np.flatnonzero((np.diff(seconds) < -durations.DAY / 2) & (seconds[:-1] < durations.DAY))
        if len(falls):
            raise self._lines.error(
                self._indices[falls[0] + 1], "the time of day passes midnight here. Give the time since the start."
            )

    def measured_rows(self, content: Content, y: int, others: Sequence[int], is_wide: bool) -> Indices | None:
        """A curve begins and ends with its own columns, whatever those beside it do."""
        columns = [y, *others]
        values = np.array([content.columns[column] for column in columns])
        if not math.isnan(values.min()):
            return None
        is_empty = is_exactly(values, EMPTY)
        is_absent = is_empty | is_exactly(values, MARKED)
        is_void = np.logical_and.reduce(is_absent)
        is_point = ~_at_edges(is_void, least=1)
        if is_wide:
            is_point &= ~is_empty[0] & ~_at_edges(is_absent[0], least=1)
        elif self._missing == "nan":
            is_point &= ~is_void | (not others)  # y alone keeps its place in the count of rows
        else:
            is_point &= ~_at_edges(is_absent[0] & self._has_numbers_beside(columns), least=2)
        if not is_point.any():
            advice = "" if others or is_wide else " Name another column."
            raise InputError(f"{self.place} has no values in {self.name(y)!r}.{advice}")
        faults = np.argwhere((is_absent & is_point).T)
        if len(faults) and self._missing == "error":
            row, which = faults[0]
            advice = "Correct the line, or read it with missing='nan' and fit with nan_policy='omit' (--omit-nan)."
            if is_absent[which].all():
                advice = "The column is empty: name another. For the row number as x, give x=None (--x none)."
            elif is_wide and which and _at_edges(is_absent[which], least=2)[row]:
                advice = "If the curves side by side each have their own x, read each with its x= and y=."
            raise self._fault(self._indices[row], f"there is no value in {self.name(columns[which])!r}. {advice}")
        return np.flatnonzero(is_point)

    def _has_numbers_beside(self, columns: Sequence[int]) -> Flags:
        own = {column + self._margin for column in columns}
        flags = [bool(run.form.numbers - own) for run in self._runs]
        return np.repeat(flags, [run.length for run in self._runs])

    def transposed_lines(self) -> list[str]:
        """Its rows as columns, separated by tabs, with its first row of names as the first column."""
        for run in self._runs:
            self._check_width(run, [0])
        rows = [self._lines.cells(index)[self._margin :] for index in rows_of(self._runs)]
        nearest = self._name_rows[max(self._name_rows)][self._margin :] if self._name_rows else None
        if nearest:
            rows.insert(0, nearest)
        return ["\t".join(cells) for cells in itertools.zip_longest(*rows, fillvalue="")]


def _at_edges(flags: Flags, least: int) -> Flags:
    """Those of the flags that are in a stretch of at least `least` at the start or at the end."""
    leading = np.logical_and.accumulate(flags)
    trailing = np.logical_and.accumulate(flags[::-1])[::-1]
    return np.asarray((leading & (leading.sum() >= least)) | (trailing & (trailing.sum() >= least)))
