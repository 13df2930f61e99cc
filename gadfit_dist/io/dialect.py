"""How a text table separates its cells and writes its numbers."""

from __future__ import annotations

import csv
import math
import re
from dataclasses import dataclass
from functools import cache

WHITESPACE = " "
DELIMITERS = ("\t", ";", ",", "|", WHITESPACE)  # the first wins a tie
OTHER_MARK = {".": ",", ",": "."}
MISSING = frozenset({"", "-", "--", "?", ".", "na", "n/a", "#n/a", "null", "none", "<na>"})

_COMMENT = re.compile(r'\s*"?(#(?!N/A|DIV/0|VALUE!|REF!|NUM!|NAME\?|NULL!|#+[,;\t])|%|!|//)')
_TRAILING_COMMENT = re.compile(r"\s+[#!](?!N/A|DIV/0|VALUE!|REF!|NUM!|NAME\?|NULL!|#)[^\"\t;,]*$")
_WORDS = re.compile(r'"[^"]*"|\S+')
# The forms with # and with brackets are those of Microsoft's C library.
_NOT_FINITE = re.compile(
    r"[+-]?(?:(?P<infinite>inf|infinity|1[.,]#INF0*)|nan(\(\w+\))?|1[.,]#(IND|[QS]NAN)0*)", re.IGNORECASE
)
_BARE_EXPONENT = re.compile(r"(?<=\d)(?=[+-]\d{3}$)")  # Fortran drops the letter when it needs three digits
_AS_PYTHON = {".": str.maketrans("dDqQ", "eeee", ", '"), ",": str.maketrans("dDqQ,", "eeee.", ". '")}


@cache
def _number_pattern(decimal: str) -> re.Pattern[str]:
    """With or without separators of thousands, which are the other mark, a space or an apostrophe."""
    mark = re.escape(decimal)
    other = re.escape(OTHER_MARK[decimal])
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?P<group>{other}| |')[0-9]{{3}}(?:(?P=group)[0-9]{{3}})*)"
    return re.compile(
        rf"[+-]?(?:(?:{whole}(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:[eEdDqQ][+-]?[0-9]+)?|[0-9]?{mark}[0-9]+[+-][0-9]{{3}})"
    )


def without_comment_mark(line: str) -> str:
    return line.lstrip().lstrip("#%!/ ")


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def is_blank(line: str) -> bool:
    return not line.strip(' \t;,|"\f')


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    decimal: str

    def fields(self, line: str) -> list[str]:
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
        return [cell.strip() for cell in cells]

    def cells(self, line: str) -> list[str]:
        """The fields, without the empty ones at the end."""
        cells = self.fields(line)
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def is_number(self, cell: str) -> bool:
        return bool(_number_pattern(self.decimal).fullmatch(cell) or _NOT_FINITE.fullmatch(cell))

    def number(self, cell: str) -> float | None:
        if _number_pattern(self.decimal).fullmatch(cell):
            return float(_BARE_EXPONENT.sub("e", cell.translate(_AS_PYTHON[self.decimal])))
        match = _NOT_FINITE.fullmatch(cell)
        if match is None:
            return None
        if match["infinite"]:
            return -math.inf if cell.startswith("-") else math.inf
        return math.nan
