"""Tell a text table's dialect from lines all over it."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cache
from typing import NamedTuple

from ..errors import InputError
from .dialect import DELIMITERS, OTHER_MARK, WHITESPACE, Dialect, is_comment

_GLANCED_LINES = 16
_FIRST_LINES = 50
_SPREAD_LINES = 150
_LONGEST_SAMPLE = 5000  # characters of a line
_NEARLY_AS_GOOD = 0.9  # of the best score: one damaged row must not turn the choice of a delimiter
_ONE_COLUMN = 0.25  # the weight of a reading as a single column, since 1,5 is more often two numbers than one
_DIGIT = re.compile(r"\d")
_STARTS_AS_DATA = re.compile(r"[\s;,|]*[+-]?[.,]?\d")


class _Score(NamedTuple):
    digits: float  # that a dialect reads as numbers, in rows of the most common width
    width: int


def _score(dialect: Dialect, lines: Sequence[str]) -> _Score:
    digits: Counter[int] = Counter()
    for cells in map(dialect.cells, lines):
        numbers = "".join(filter(dialect.is_number, cells))
        digits[len(cells)] += len(_DIGIT.findall(numbers))
    width = max(digits, key=lambda count: digits[count])
    return _Score(digits[width] * (1 if width > 1 else _ONE_COLUMN), width)


def _best_scoring(candidates: Sequence[Dialect], sample: Sequence[str]) -> tuple[Dialect, int]:
    scores = {candidate: _score(candidate, sample) for candidate in candidates}
    best = max(score.digits for score in scores.values())
    delimiter = next(each.delimiter for each in candidates if scores[each].digits >= _NEARLY_AS_GOOD * best)
    dialect = max((each for each in candidates if each.delimiter == delimiter), key=lambda each: scores[each].digits)
    return dialect, scores[dialect].width


@cache
def _plain_row(dialect: Dialect) -> re.Pattern[str]:
    """Two or more cells, which are empty or hold a number in its simplest form."""
    mark = re.escape(dialect.decimal)
    number = rf"[+-]?+(?:\d++(?:{mark}\d*+)?+|{mark}\d++)(?:[eE][+-]?+\d++)?+"
    if dialect.delimiter == WHITESPACE:
        return re.compile(rf" *+{number}(?: ++{number})++ *+")
    cell = rf" *+(?:{number})?+ *+"
    return re.compile(rf"{cell}(?:{re.escape(dialect.delimiter)}{cell})++")


def _plain(candidates: Sequence[Dialect], sample: Sequence[str], has_commas: bool) -> Dialect | None:
    """Most files are plain, with a decimal mark beyond doubt. This settles them far sooner than scoring does."""
    rows = list(filter(_STARTS_AS_DATA.match, sample))
    if len(rows) <= len(sample) / 2:
        return None
    for dialect in candidates:
        if dialect.delimiter != dialect.decimal and all(map(_plain_row(dialect).fullmatch, rows)):
            other = Dialect(dialect.delimiter, OTHER_MARK[dialect.decimal])
            is_decisive = (cell and not other.is_number(cell) for row in rows for cell in dialect.cells(row))
            is_usual = (
                dialect.decimal == "."
                and dialect.delimiter not in ";\t"
                and (dialect.delimiter == "," or not has_commas)
            )
            return dialect if is_usual or any(is_decisive) else None
    return None


def _require_clear_decimal(dialect: Dialect, width: int, sample: dict[int, str], place: str) -> None:
    """1,234 may be a fraction or a thousand. Only the company that it keeps can tell."""
    other = Dialect(dialect.delimiter, OTHER_MARK[dialect.decimal])
    doubtful = None
    has_short_whole = set()
    for index, line in sample.items():
        cells = dialect.cells(line)
        for column, cell in enumerate(cells if len(cells) == width else ()):
            own = dialect.number(cell)
            if own is None or math.isnan(own):
                continue
            alternative = other.number(cell)
            if alternative is None:
                return
            if re.fullmatch(r"[+-]?[1-9]\d{0,2}", cell):
                has_short_whole.add(column)
            elif own != alternative and doubtful is None:
                doubtful = index, column, cell
    if doubtful is None:
        return
    index, column, cell = doubtful
    # A point is a decimal mark, and with semicolons so is a comma, unless short whole numbers stand in the same column.
    is_usual = dialect.decimal in cell and (dialect.decimal == "." or dialect.delimiter == ";")
    may_be_grouped = dialect.delimiter == ";" or (dialect.delimiter == "\t" and cell.endswith("0"))  # by a spreadsheet
    if not is_usual or (dialect.decimal == "." and may_be_grouped and column in has_short_whole):
        raise InputError(
            f"{place}, line {index + 1}: {cell!r} may be a fraction or a number of thousands. Say which mark is the "
            "decimal one: decimal=',' or decimal='.' (--decimal)."
        )


def _candidates(text: str, delimiter: str | None, decimal: str | None) -> list[Dialect]:
    """The likelier first."""
    present = [each for each in DELIMITERS if each == WHITESPACE or each in text]
    candidates = []
    for each in [delimiter] if delimiter else present:
        marks = ",." if each == ";" and "," in text else ".,"
        candidates += [Dialect(each, mark) for mark in decimal or marks]
    return candidates


def _sample(lines: Sequence[str], indices: Iterable[int]) -> dict[int, str]:
    return {i: lines[i][:_LONGEST_SAMPLE] for i in indices if _DIGIT.search(lines[i]) and not is_comment(lines[i])}


def detect(lines: Sequence[str], place: str, delimiter: str | None, decimal: str | None, skip: int) -> Dialect:
    if decimal not in (None, ".", ",") or (delimiter is not None and len(delimiter) != 1):
        raise InputError(f"decimal must be '.' or ',', and delimiter one character; not {decimal!r} and {delimiter!r}.")
    indices = range(skip, len(lines))
    glance = list(_sample(lines, indices[:: 1 + len(indices) // _GLANCED_LINES]).values())
    has_commas = any("," in line for line in lines[skip:])
    if dialect := _plain(_candidates("\n".join(glance), delimiter, decimal), glance, has_commas):
        return dialect

    sample = _sample(lines, sorted({*indices[:_FIRST_LINES], *indices[:: max(1, len(indices) // _SPREAD_LINES)]}))
    if not sample:
        raise InputError(f"{place} has no rows of numbers.")
    texts = list(sample.values())
    dialect, width = _best_scoring(_candidates("\n".join(texts), delimiter, decimal), texts)
    marks = {".", ","} - {dialect.delimiter} | {dialect.decimal}
    if not decimal and any(mark in text for text in texts for mark in marks):
        _require_clear_decimal(dialect, width, sample, place)
    return dialect
