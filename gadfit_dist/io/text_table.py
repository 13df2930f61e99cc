"""One table in lines of text: its columns, their numbers, and which rows are points of a curve."""

from __future__ import annotations

import itertools
import math
import re
from collections import Counter
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..arrays import Flags, Floats, Indices
from ..bars import bar
from ..errors import InputError
from . import durations, headers
from .blocks import Block, is_whole
from .dialect import MISSING, is_comment
from .lines import Lines, Run, row_count, rows_of
from .table import Column, Content, Table
from .text_cells import EMPTY, MARKED, is_exactly, parse_plain

_BLOCK = 20_000  # lines that go to NumPy's parser at once
MOST_PREAMBLE = 20  # rows above the data that a message may advise to skip
_INDEX_NAMES = ("", "Unnamed: 0", "...1")  # what pandas and R's readr leave over row numbers
_INDEX_SAMPLE = 50
_LEAVE_OUT = "Correct the line, or start it with # to leave it out."


class TextTable(Table):
    """Columns are counted from `_margin`: those to the left of it are empty and have no name."""

    def __init__(self, lines: Lines, block: Block, missing: str, is_wide: bool) -> None:
        """In a wide table, a row may end after any cell."""
        self.place = lines.place
        self._lines = lines
        self._block = block
        self._missing = missing
        self._is_wide = is_wide
        self._runs = [run for run in block.runs if run.form.is_row]
        self.length = row_count(self._runs)
        self._above = headers.line_above(lines, block)
        self._cell_count = self._count_cells()
        self._name_rows = headers.name_rows(lines, block, self._cell_count) or self._names_but_for_first()
        self._margin = self._count_margin()
        self.width = self._cell_count - self._margin
        self.headers = [names[self._margin :] for names in self._name_rows.values()]
        self._check_commas()
        if self._has_index():
            self.index_column = 0

    def inherit_names(self, earlier: TextTable) -> None:
        """A file may name its columns only once, or have a mere remark where the names stood the first time."""
        is_named = any(not headers.is_remark(self._lines, index, self._cell_count) for index in self._name_rows)
        shares_a_name = any(set(own) & set(other) for own in self.headers for other in earlier.headers)
        if earlier.width == self.width and earlier.headers and not is_named and not shares_a_name:
            self._name_rows = earlier._name_rows
            self.headers = earlier.headers

    @cached_property
    def _usual_fields(self) -> int:
        rows: Counter[int] = Counter()
        for run in self._runs:
            rows[run.form.fields] += run.length
        return rows.most_common(1)[0][0]

    def _count_cells(self) -> int:
        """The widest rows may be the fewer ones: then names, separators or a run of them at the top vouch for them."""
        core = self._block.core
        widest = max(run.form.cells for run in self._runs)
        if not self._lines.is_delimited or widest == core.cells:
            return core.cells
        if self._is_wide:
            return widest
        names = 0 if self._above is None else self._lines.form(self._above).cells
        top = self._runs[0]
        vouched = max(self._usual_fields, names, top.form.cells if top.length > 1 else 0)
        return max(core.cells, *(run.form.cells for run in self._runs if run.form.cells <= vouched), 0)

    def _names_but_for_first(self) -> dict[int, list[str]]:
        """R writes no name over its row names, and a matrix may have nothing in the corner between its axes."""
        if self._above is None:
            return {}
        form = self._lines.form(self._above)
        if form.cells == self._cell_count - 1 > 1:
            is_axis = len(form.numbers) == form.cells
            if is_axis or (len(form.words) == form.cells and self._has_row_names()):
                return {self._above: ["", *self._lines.cells(self._above)]}
        return {}

    def _sample(self, column: int) -> list[str]:
        return [self._lines.cell(index, column) for index in itertools.islice(rows_of(self._runs), _INDEX_SAMPLE)]

    def _rises(self, column: int) -> bool:
        values = [self._lines.dialect.number(cell) for cell in self._sample(column)]
        return all(a is not None and b is not None and a < b for a, b in itertools.pairwise(values))

    def _has_row_names(self) -> bool:
        """Else the line above is a title, or the last column has no name."""
        if self._lines.texts[self._block.first].lstrip().startswith('"'):
            return True
        cells = self._sample(0)
        if not all(map(str.isdigit, cells)):
            return False
        return self._rises(1) or (self._lines.is_delimited and cells[0] in ("0", "1"))

    def _count_margin(self) -> int:
        forms = [run.form for run in self._runs]
        margin = min(min(form.numbers | form.words, default=self._cell_count) for form in forms)
        if margin == 0:
            return 0
        # Rows that skip= has passed over count too, so that it never renumbers the columns.
        for index in range(self._block.first - 1, -1, -1):
            form = self._lines.form(index)
            if not is_whole(form, self._block.core, self._lines.is_delimited):
                break
            margin = min(margin, *form.numbers, *form.words)
        if self._name_rows:
            index, names = next(iter(self._name_rows.items()))
            if not is_comment(self._lines.texts[index]) and all(names[margin:]):
                margin = min(margin, next(column for column, name in enumerate(names) if name))
        return margin

    def _check_commas(self) -> None:
        """x,y over 1,5,2,25 is two columns with decimal commas."""
        if self._lines.dialect.delimiter != "," or self._above is None or self._name_rows:
            return
        form = self._lines.form(self._above)
        if not 1 < form.cells <= form.fields < self._cell_count <= 2 * form.cells:
            return
        is_title = any(" " in name and not re.search(r"[(\[]", name) for name in self._lines.cells(self._above))
        if not is_title and "." not in self._lines.texts[self._block.first]:
            raise self._lines.error(
                self._block.first,
                f"there are {self._cell_count} cells but {form.cells} names. Commas cannot be both the separator "
                "and the decimal mark: save the file with semicolons or tabs.",
            )

    def _has_index(self) -> bool:
        """Whether the first column holds the row numbers that a data frame was saved with."""
        if not self.headers or self.width < 3:
            return False
        first, *others = self.headers[0]
        if first not in (*_INDEX_NAMES, "index", "level_0") or not all(map(str.isdigit, self._sample(self._margin))):
            return False
        if first not in _INDEX_NAMES:
            return self._rises(self._margin + 1)  # else the index may well be x, such as a channel's number
        if first == "" and any(names[0] for names in self.headers[1:2]):
            return False  # it is named in the next row
        is_matrix = all(map(self._lines.dialect.is_number, others)) and others != list(map(str, range(len(others))))
        return not is_matrix

    def find(self, column: Column) -> int:
        if self.index_column is not None and column == "index":
            return self.index_column
        found = super().find(column)
        if found == self.index_column and not isinstance(column, str):
            what = "is named as an index" if self.headers[0][0] not in _INDEX_NAMES else "has no name"
            raise self._lines.error(
                self._block.first,
                f"the first column {what} and looks like row numbers. Give the columns by name, such as "
                f"x={self.name(1)!r}, or by position from 1. If it is x after all, say x='index'.",
            )
        return found

    @property
    def has_names(self) -> bool:
        return bool(self.headers)

    def has(self, name: str) -> bool:
        return super().has(name) or (name == "index" and self.index_column is not None)

    @cached_property
    def _title_lines(self) -> list[str]:
        names = [index for index in self._name_rows if not self._lines.form(index).numbers]
        return headers.title_lines(self._lines, self._block, names)

    @cached_property
    def title(self) -> str:  # type: ignore[override]
        return headers.title_of(self._lines, self._title_lines)

    def is_called(self, name: str) -> bool:
        pattern = re.compile(rf"(?<!\w){re.escape(name)}(?!\w)", re.IGNORECASE)
        return any(map(pattern.search, self._title_lines))

    def describe(self) -> str:
        return f"{super().describe()}, from line {self._block.first + 1}"

    def column_title(self, column: int) -> str:
        return headers.column_title(self._names_and_units, column)

    @cached_property
    def _names_and_units(self) -> Sequence[Sequence[str]]:
        rows = zip(self._name_rows, self.headers, strict=True)
        plain = [names for index, names in rows if not headers.is_remark(self._lines, index, self._cell_count)]
        words = [names for names in plain if not any(map(self._lines.dialect.is_number, names))]
        if len(words) > 2:  # settings, among which no unit can be told
            return words[:1]
        return words or self.headers[:1]

    def is_numeric(self, column: int) -> bool:
        return any(column + self._margin in run.form.numbers for run in self._runs)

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
