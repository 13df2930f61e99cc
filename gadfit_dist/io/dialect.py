"""How a text table separates its cells and writes its numbers."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

from ..errors import InputError

WHITESPACE = " "
DELIMITERS = ("\t", ";", ",", "|", WHITESPACE)  # the first wins a tie
MISSING = frozenset({"", "-", "--", "?", ".", "na", "n/a", "#n/a", "null", "none", "<na>"})

_COMMENT = re.compile(r'\s*"?(#(?!N/A|DIV/0|VALUE!|REF!|NUM!|NAME\?|NULL!|#+[,;\t])|%|!|//)')
_TRAILING_COMMENT = re.compile(r"\s+[#!](?!N/A|DIV/0|VALUE!|REF!|NUM!|NAME\?|NULL!|#)[^\"\t;,]*$")
_WORDS = re.compile(r'"[^"]*"|\S+')
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)", re.IGNORECASE)
_BARE_EXPONENT = re.compile(r"(?<=\d)(?=[+-]\d{3}$)")  # Fortran drops the letter when it needs three digits
_AS_PYTHON = {".": str.maketrans("dDqQ", "eeee", ", '"), ",": str.maketrans("dDqQ,", "eeee.", ". '")}


@cache
def _number_pattern(decimal: str) -> re.Pattern[str]:
    mark, other = re.escape(decimal), "," if decimal == "." else r"\."
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?P<group>{other}| |')[0-9]{{3}}(?:(?P=group)[0-9]{{3}})*)"
    return re.compile(
        rf"[+-]?(?:(?:{whole}(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:[eEdDqQ][+-]?[0-9]+)?|[0-9]?{mark}[0-9]+[+-][0-9]{{3}})"
    )


def without_comment_mark(line: str) -> str:
    return line.lstrip().lstrip("#%!/")


def is_skipped(line: str) -> bool:
    """A comment, or a row with nothing in it."""
    return bool(_COMMENT.match(line)) or not line.strip(' \t;,|"\f')


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    decimal: str

    def cells(self, line: str) -> list[str]:
        """Without the empty ones at the end."""
        if "#" in line or "!" in line:
            line = _TRAILING_COMMENT.sub("", line)
        if self.delimiter == WHITESPACE:
            cells = [word.strip('"') for word in _WORDS.findall(line)] if '"' in line else line.split()
        elif '"' in line:
            try:
                cells = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))
            except csv.Error:
                cells = [line]
        else:
            cells = line.split(self.delimiter)
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def number(self, cell: str) -> float | None:
        if _number_pattern(self.decimal).fullmatch(cell):
            return float(_BARE_EXPONENT.sub("e", cell.translate(_AS_PYTHON[self.decimal])))
        return float(cell) if _NOT_FINITE.fullmatch(cell) else None


def _score(dialect: Dialect, lines: Sequence[str]) -> tuple[float, int]:
    """The digits that it reads as numbers in rows of the most common width, and that width."""
    digits: Counter[int] = Counter()
    for cells in map(dialect.cells, lines):
        digits[len(cells)] += sum(sum(map(str.isdigit, cell)) for cell in cells if dialect.number(cell) is not None)
    width = max(digits, key=lambda count: digits[count])
    return digits[width] * (1 if width > 1 else 0.25), width


def _require_clear_decimal(dialect: Dialect, numbered: Sequence[tuple[int, str]], place: str) -> None:
    """1,234 may be a fraction or a thousand. Only the company that it keeps can tell."""
    other = Dialect(dialect.delimiter, "," if dialect.decimal == "." else ".")
    doubtful, has_whole = None, set()
    for number, line in numbered:
        for column, cell in enumerate(dialect.cells(line)):
            own, alternative = dialect.number(cell), other.number(cell)
            if own is not None and alternative is None:
                return
            if own is not None and cell.lstrip("+-").isdigit() and len(cell.lstrip("+-")) <= 3:
                has_whole.add(column)
            elif own is not None and own == own and own != alternative:
                doubtful = doubtful or (number, column, cell)
    if doubtful is None:
        return
    number, column, cell = doubtful
    # A point is a decimal mark, and with semicolons so is a comma, unless short whole numbers stand in the same column.
    is_usual = dialect.decimal in cell and (dialect.decimal == "." or dialect.delimiter == ";")
    if not is_usual or (dialect.delimiter == ";" and dialect.decimal == "." and column in has_whole):
        raise InputError(
            f"{place}, line {number}: {cell!r} may be a fraction or a number of thousands. Say which mark is the "
            "decimal one: decimal=',' or decimal='.' (--decimal)."
        )


def detect(lines: Sequence[str], place: str, delimiter: str | None, decimal: str | None, skip: int) -> Dialect:
    """From lines all over the file."""
    if decimal not in (None, ".", ",") or (delimiter is not None and len(delimiter) != 1):
        raise InputError(f"decimal must be '.' or ',', and delimiter one character; not {decimal!r} and {delimiter!r}.")
    stride = max(1, (len(lines) - skip) // 150)
    indices = sorted({*range(skip, min(skip + 50, len(lines))), *range(skip, len(lines), stride)})
    numbered = [(i + 1, lines[i][:5000]) for i in indices if not is_skipped(lines[i]) and re.search(r"\d", lines[i])]
    if not numbered:
        raise InputError(f"{place} has no rows of numbers.")
    sample = [line for _, line in numbered]
    delimiters = (
        [delimiter] if delimiter else [d for d in DELIMITERS if d == WHITESPACE or any(d in line for line in sample)]
    )
    candidates = [
        Dialect(d, mark) for d in delimiters for mark in ([decimal] if decimal else ",." if d == ";" else ".,")
    ]
    scores = [_score(candidate, sample) for candidate in candidates]
    best = max(digits for digits, _ in scores)
    # One damaged row must not turn the choice, so a delimiter that reads nearly as much keeps its place in the order.
    delimiter = next(c.delimiter for c, (digits, _) in zip(candidates, scores, strict=True) if digits >= 0.9 * best)
    marks = [(score, c) for c, score in zip(candidates, scores, strict=True) if c.delimiter == delimiter]
    (_, width), dialect = max(marks, key=lambda pair: pair[0][0])
    if delimiter == ";" and not decimal and not any("," in line for line in sample) and marks[0][0] == marks[1][0]:
        dialect = Dialect(";", ".")
    if not decimal:
        _require_clear_decimal(dialect, [(n, line) for n, line in numbered if len(dialect.cells(line)) == width], place)
    return dialect
