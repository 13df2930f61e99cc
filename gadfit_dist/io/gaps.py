"""Whether the rows before and after some other lines are one table or two."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from enum import Enum, auto

from .dialect import is_blank, without_comment_mark
from .lines import Lines, Run, row_count, rows_of

_LOOKED_AT = 8  # rows on each side
_LARGEST_JUMP = 3.0  # across the gap, in steps of x beside it, for x to go on smoothly
_MOST_HEADING = 500  # lines that are compared
_KEY = re.compile(r"^[\[<*$@]|[^\W\d]+")


class Gap(Enum):
    WITHIN = auto()  # one table goes on. Any text in the gap is damage, which reading the table reports
    PAUSE = auto()  # the same columns begin anew after only comments or blank lines: another curve, or another sweep
    BETWEEN = auto()  # another table begins


class Sides:
    """The first and the last rows before a gap, and the first rows after it, as numbers by column."""

    def __init__(self, lines: Lines, before: Sequence[Run], after: Sequence[Run]) -> None:
        backwards = (i for run in reversed(before) if run.form.is_row for i in reversed(range(run.start, run.stop)))
        opening = [lines.values(i) for i in itertools.islice(rows_of(before), _LOOKED_AT)]
        closing = [lines.values(i) for i in itertools.islice(backwards, _LOOKED_AT)][::-1]
        following = [lines.values(i) for i in itertools.islice(rows_of(after), _LOOKED_AT)]
        columns = sorted(set.intersection(*(set(row) for row in (*closing, *following))))
        self._opening = {column: [row.get(column) for row in opening] for column in columns}
        self._closing = {column: [row[column] for row in closing] for column in columns}
        self._following = {column: [row[column] for row in following] for column in columns}
        # x is taken to be the first column that varies.
        varying = [c for c in columns if len(set(self._closing[c])) > 1 or len(set(self._following[c])) > 1]
        self._x = varying[0] if varying else None

    def goes_on(self, largest_jump: float = _LARGEST_JUMP) -> bool:
        """x crosses the gap in the direction, and at about the pace, that it has on both sides."""
        if self._x is None:
            return False
        closing = self._closing[self._x]
        following = self._following[self._x]
        steps = [*_steps(closing[-2:]), *_steps(following[:2])]
        jump = following[0] - closing[-1]
        if not steps or not all(step * jump > 0 for step in steps):
            return False
        return abs(jump) <= largest_jump * max(map(abs, steps))

    def begins_anew(self) -> bool:
        """A column repeats its first values, or x, which ran one way, jumps back and runs that way again."""
        for column, following in self._following.items():
            shared = list(zip(self._opening[column], following, strict=False))
            is_telling = len(shared) > 2 or column == self._x
            if is_telling and len(set(shared)) > 1 and all(old == new for old, new in shared):
                return True
        if self._x is None:
            return False
        closing = self._closing[self._x]
        following = self._following[self._x]
        back = closing[-1] - following[0]
        steps = [*_steps(closing), *_steps(following)]
        return len(closing) > 2 and len(following) > 1 and all(step * back > 0 for step in steps)


def _steps(values: Sequence[float]) -> list[float]:
    return [later - earlier for earlier, later in itertools.pairwise(values)]


def _keys(lines: Lines, indices: range) -> set[str]:
    """The first word of each line, or a section's bracket. They stay when a heading recurs with other values."""
    keys = set()
    for index in indices[-_MOST_HEADING:]:
        if not is_blank(lines.texts[index]) and (word := _KEY.search(without_comment_mark(lines.texts[index]))):
            keys.add(word[0])
    return keys


def judge(lines: Lines, heading: range, before: Sequence[Run], gap: Sequence[Run], after: Sequence[Run]) -> Gap:
    """`heading` is the lines above the rows `before`."""
    text = [run for run in gap if run.form.is_row]
    if not text and row_count(after) < 2:
        return Gap.WITHIN
    sides = Sides(lines, before, after)
    repeats = len(_keys(lines, heading) & _keys(lines, range(gap[0].start, gap[-1].stop)))
    if text:
        return _judge_text(gap, text, sides.begins_anew() or repeats > 0)
    if before[-1].stop - before[0].start < 2:
        return Gap.WITHIN
    if sides.goes_on():
        return Gap.PAUSE if repeats > 1 else Gap.WITHIN  # a whole heading again, and not a remark
    if before[-1].length > 1 and all(run.form.cells != before[-1].form.cells for run in after):
        return Gap.BETWEEN
    return Gap.PAUSE if repeats or sides.begins_anew() else Gap.WITHIN


def _judge_text(gap: Sequence[Run], text: Sequence[Run], looks_new: bool) -> Gap:
    titles = [run for run in text if run.form.leads_with_word and len(run.form.numbers) <= len(run.form.words)]
    is_set_apart = len(gap) > len(text)
    has_names = any(len(run.form.words) > 1 and not run.form.numbers for run in text)
    if titles and (looks_new or has_names or is_set_apart or row_count(text) > 1):
        return Gap.BETWEEN
    if is_set_apart and row_count(text) > 1:  # rows of another width
        return Gap.BETWEEN
    return Gap.BETWEEN if looks_new and text[0].form.leads_with_word else Gap.WITHIN
