"""Where the tables of a text file begin and end.

Titles, settings and footers lie outside them. Inside a table, and at its edges, any row that may have been meant as
data belongs to it, so that a damaged one is reported and never dropped.
"""

from __future__ import annotations

import itertools
import math
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from ..errors import InputError
from .aligned import fill_empty_cells
from .gaps import Gap, Sides, judge
from .lines import Form, Lines, Run, row_count, rows_of

_SUMMARY = re.compile(
    r"(grand )?(totals?|sums?|summe|gesamt|mean|average|avg|mittel\w*|median|std\w*|min\w*|max\w*|count|end\b.*|"
    r"n)|.*[:=]",
    re.IGNORECASE,
)
_TOTAL = re.compile(r"((grand )?totals?|sums?|summe|gesamt|mean|average):?", re.IGNORECASE)
_STARTS_AS_NUMBER = re.compile(r"[+-]?[.,]?\d")
_KEYS_LOOKED_AT = 200
_WEIGHT_OF_SETTINGS = (
    0.02  # against data, in choosing a file's main form: a long header must not outweigh a short curve
)
_MOST_SETTINGS = 20  # rows with several numbers each. More of them, under names, are a table


@dataclass
class Block:
    """The lines of one table."""

    runs: list[Run]
    core: Form  # of most of its rows
    top: int = 0  # where its heading may begin: after the table before it
    follows_pause: bool = False  # see Gap.PAUSE

    @property
    def first(self) -> int:
        return self.runs[0].start

    @property
    def stop(self) -> int:
        return self.runs[-1].stop

    def body(self) -> Run:
        """The first stretch of whole rows."""
        whole = [
            run for run in self.runs if self.core.numbers <= run.form.numbers and run.form.cells >= self.core.cells
        ]
        longest = max(whole or self.runs, key=lambda run: run.length)
        return next((run for run in whole if run.length > 2), longest)

    def skip_to_body(self) -> int:
        """The lines to pass over, so that the body is the first of the table, and keeps its names."""
        start = self.body().start
        above = [run.stop for run in self.runs if run.stop <= start and (run.form.numbers or run is self.runs[0])]
        return max(above, default=self.top)

    def drop_first_row(self) -> None:
        first = self.runs.pop(0)
        if first.length > 1:
            self.runs.insert(0, first._replace(start=first.start + 1))
        while not self.runs[0].form.is_row:
            self.runs.pop(0)


def _are_settings(lines: Lines, runs: Sequence[Run]) -> bool:
    """Rows such as "Gain, 4": each begins with another name."""
    if not all(run.form.leads_with_word for run in runs if run.form.is_row):
        return False
    keys = []
    for index in itertools.islice(rows_of(runs), _KEYS_LOOKED_AT):
        cells = [cell for cell in lines.cells(index) if cell]
        if _STARTS_AS_NUMBER.match(cells[0]):  # a date, or a time
            return False
        keys.append(tuple(itertools.takewhile(lambda cell: not lines.dialect.is_number(cell), cells)))
    return len(set(keys)) > len(keys) / 2


def _main_form(lines: Lines, runs: Sequence[Run]) -> Form | None:
    """Many rows count for a form, and many numbers in a row count more."""
    by_form = defaultdict(list)
    for run in runs:
        if run.form.numbers:
            by_form[run.form].append(run)

    def weight(form: Form) -> tuple[float, int]:
        rows = row_count(by_form[form])
        size = rows * len(form.numbers) ** 2 if rows > 1 else len(form.numbers) / (1 + len(form.numbers))
        return size * (_WEIGHT_OF_SETTINGS if _are_settings(lines, by_form[form]) else 1), form.cells

    return max(by_form, key=weight, default=None)


def is_whole(form: Form, core: Form, is_delimited: bool) -> bool:
    return core.numbers <= form.numbers and (is_delimited or form.cells == core.cells)


class _Finder:
    """Finds the tables whose rows have the form `core`, among some runs. Spans are ranges of indices of runs."""

    def __init__(self, lines: Lines, runs: Sequence[Run], core: Form) -> None:
        self._lines = lines
        self._runs = runs
        self._core = core

    def _is_whole(self, form: Form) -> bool:
        return is_whole(form, self._core, self._lines.is_delimited)

    def _is_member(self, run: Run) -> bool:
        """A whole row, or one with empty cells."""
        form = run.form
        if not form.numbers and form.words and form.words <= self._core.words:  # nothing but its date or time
            return bool(_STARTS_AS_NUMBER.match(self._lines.cell(run.start, min(form.words))))
        has_columns = self._lines.is_delimited or form.cells == self._core.cells
        has_gaps = has_columns and bool(form.numbers) and not form.words & self._core.numbers
        return has_gaps or self._is_whole(form)

    def _of(self, span: range) -> Sequence[Run]:
        return self._runs[span.start : span.stop]

    def _passages(self) -> list[list[range]]:
        """Spans of members, grouped where only comments and blank lines come between them."""
        passages: list[list[range]] = [[]]
        for index, run in enumerate(self._runs):
            spans = passages[-1]
            if not self._is_member(run):
                if run.form.is_row and spans:
                    passages.append([])
            elif spans and spans[-1].stop == index:
                spans[-1] = range(spans[-1].start, index + 1)
            else:
                spans.append(range(index, index + 1))
        return [spans for spans in passages if spans]

    def _data_spans(self) -> list[range]:
        """The members, but for those that a header or a footer happens to hold."""
        passages = self._passages()
        contents = [self._runs[spans[0].start : spans[-1].stop] for spans in passages]
        main = max(contents, key=lambda runs: row_count(run for run in runs if run.form == self._core))
        kept = []
        for spans, runs in zip(passages, contents, strict=True):
            if runs is main or not self._is_incidental(runs, main):
                kept += spans
        return kept

    def _is_incidental(self, runs: Sequence[Run], main: Sequence[Run]) -> bool:
        if not any(self._is_whole(run.form) for run in runs):
            return True
        if row_count(runs) == 1 and runs[0].form.cells != self._core.cells:
            return True
        if not _are_settings(self._lines, runs):
            return False
        if not self._core.leads_with_word:
            return True
        # The table's own rows begin with a label, so only the row of names below these shows them to be a header.
        between = [run.form for run in self._runs if runs[-1].stop <= run.start < main[0].start]
        has_names = any(len(form.words) >= self._core.cells for form in between)
        return has_names and row_count(runs) <= _MOST_SETTINGS and not _are_settings(self._lines, main)

    def _is_damaged(self, run: Run, index: int, is_set_apart: bool) -> bool:
        """Whether a line next to the data, which does not fit it, may have been meant as data."""
        form = run.form
        core = self._core
        if is_set_apart and run.length > 1 and len(form.numbers) > 1:
            return False  # another table
        if _SUMMARY.fullmatch(next(cell for cell in self._lines.cells(index) if cell)):
            return False
        key, *others = sorted(core.numbers)
        if key in form.numbers:
            if is_set_apart and form.cells != core.cells and form.leads_with_word:
                return False
            is_sentence = len(form.numbers) == 1 and bool(form.words) and (is_set_apart or form.cells != core.cells)
            return not is_sentence
        if is_set_apart:
            return False
        lead = self._lines.cell(index, key)
        if _STARTS_AS_NUMBER.match(lead) and not re.search(r"[A-Za-z]{3}", lead):
            return True
        return form.cells == core.cells and bool(form.numbers) and set(others) <= form.numbers

    def _widened(self, edge: int, outwards: range) -> int:
        """The outermost run that belongs to a table whose last known one, that way, is `edge`."""
        for position in outwards:
            run = self._runs[position]
            if not run.form.is_row:
                continue
            nearest = run.start if position > edge else run.stop - 1
            if not self._is_damaged(run, nearest, is_set_apart=abs(position - edge) > 1):
                break
            edge = position
        return edge

    def _check_opening(self, spans: Sequence[range]) -> None:
        """Lone rows between comments, above the data, may be settings that the comments name."""
        lone = list(itertools.takewhile(lambda span: row_count(self._of(span)) == 1, spans))
        if not lone or len(lone) == len(spans):
            return
        data = self._of(spans[len(lone)])
        gap = self._runs[lone[-1].stop : spans[len(lone)].start]
        if any(run.form.is_row for run in gap) or not any(run.form.is_comment for run in gap):
            return
        before = self._runs[lone[0].start : lone[-1].stop]
        is_named = len(lone) > 1 or any(run.form.is_comment for run in self._runs[: lone[0].start][-1:])
        if is_named and not Sides(self._lines, before, data).goes_on(largest_jump=math.inf):
            raise self._lines.error(
                before[0].start,
                f"this row stands alone between comments, like a setting, and the table seems to begin in line "
                f"{data[0].start + 1}. If so, read it with skip={gap[0].start} (--skip); else remove the comment.",
            )

    def blocks(self) -> list[tuple[range, bool]]:
        """The span of each table, and whether it follows a pause."""
        spans = self._data_spans()
        self._check_opening(spans)
        tables = [spans[0]]
        pauses = [False]
        heading = range(self._runs[0].start, self._runs[spans[0].start].start)
        before = list(self._of(spans[0]))
        for span in spans[1:]:
            gap = self._runs[tables[-1].stop : span.start]
            verdict = judge(self._lines, heading, before, gap, self._of(span))
            if verdict is Gap.WITHIN:
                tables[-1] = range(tables[-1].start, span.stop)
                before += self._of(span)
            else:
                tables.append(span)
                pauses.append(verdict is Gap.PAUSE)
                heading = range(gap[0].start, gap[-1].stop)
                before = list(self._of(span))
        for number, span in enumerate(tables):
            above = tables[number - 1].stop if number else 0
            below = tables[number + 1].start if number + 1 < len(tables) else len(self._runs)
            first = self._widened(span.start, range(span.start - 1, above - 1, -1))
            last = self._widened(span.stop - 1, range(span.stop, below))
            tables[number] = range(first, last + 1)
        return list(zip(tables, pauses, strict=True))


def _rival_form(lines: Lines, runs: Sequence[Run]) -> Form | None:
    """The form of a further table: at least two rows on end, of at least two numbers, that are not settings."""
    rows: Counter[Form] = Counter()
    for run in runs:
        if run.length > 1 and len(run.form.numbers) > max(1, len(run.form.words) - 1):
            if run.length > _MOST_SETTINGS or not _are_settings(lines, [run]):
                rows[run.form] += run.length
    return max(rows, key=lambda form: rows[form], default=None)


def _drop_total(lines: Lines, block: Block) -> None:
    """Where rows begin with a label or a time, a last row of totals has the form of data."""
    last = block.runs[-1]
    if not last.form.leads_with_word or row_count(block.runs) < 3:
        return
    column = min(last.form.words)
    label = lines.cell(last.stop - 1, column)
    if _TOTAL.fullmatch(label) and all(
        lines.cell(i, column) != label for i in rows_of(block.runs) if i < last.stop - 1
    ):
        block.runs[-1] = last._replace(stop=last.stop - 1)
        while not (block.runs[-1].form.is_row and block.runs[-1].length):
            block.runs.pop()


def find_blocks(lines: Lines, skip: int) -> list[Block]:
    runs = lines.runs(skip)
    if not lines.is_delimited and fill_empty_cells(lines, runs):
        runs = lines.runs(skip)
    main = _main_form(lines, runs)
    if main is None:
        raise InputError(f"{lines.place} has no rows of numbers.")
    blocks = []
    pending = [(runs, main)]
    while pending:
        runs, core = pending.pop()
        found = _Finder(lines, runs, core).blocks()
        for span, follows_pause in found:
            own = runs[span.start : span.stop]
            own_core = core if len(found) == 1 else _main_form(lines, own) or core
            blocks.append(Block(own, own_core, follows_pause=follows_pause))
        starts = [0, *(span.stop for span, _ in found)]
        stops = [*(span.start for span, _ in found), len(runs)]
        for start, stop in zip(starts, stops, strict=True):
            if rival := _rival_form(lines, runs[start:stop]):
                pending.append((runs[start:stop], rival))
    blocks.sort(key=lambda block: block.first)
    for block in blocks:
        _drop_total(lines, block)
    blocks[0].top = skip
    for earlier, later in itertools.pairwise(blocks):
        later.top = earlier.stop
    return blocks


def joined(blocks: Sequence[Block]) -> Block:
    """Tables with the same columns as one, without the lines between them."""
    return Block([run for block in blocks for run in block.runs], blocks[0].core, blocks[0].top)
