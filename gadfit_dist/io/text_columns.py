"""The columns of one table in lines of text: how many there are, what they are called, and which is an index."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from functools import cached_property

from . import headers
from .dialect import is_comment
from .lines import Lines, row_count, rows_of
from .table import Column, Table
from .table_edges import Block, is_whole

_INDEX_NAMES = ("", "Unnamed: 0", "...1")  # what pandas and R's readr leave over row numbers
_INDEX_SAMPLE = 50


class TextColumns(Table):
    """Columns are counted from `_margin`: those to the left of it are empty and have no name."""

    def __init__(self, lines: Lines, block: Block, is_wide: bool) -> None:
        """In a wide table, a row may end after any cell."""
        self.place = lines.place
        self._lines = lines
        self._block = block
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

    def inherit_names(self, earlier: TextColumns) -> None:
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
