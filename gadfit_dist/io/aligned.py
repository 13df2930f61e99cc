"""Empty cells in columns that are aligned by spaces. Only its place in the line tells a number's column there."""

from __future__ import annotations

import re
from collections.abc import Sequence

from .lines import Lines, Run

_CELL = re.compile(r"\S+")
_ABSENT = "--"


def _edges(text: str, at_right: bool) -> list[int]:
    return [match.end() if at_right else match.start() for match in _CELL.finditer(text)]


def _filled(lines: Lines, run: Run, whole: Run, at_right: bool) -> list[str] | None:
    """The lines of a run with a mark in each empty cell, if they are aligned with the last two of the `whole` rows."""
    earlier, last = lines.texts[whole.stop - 2 : whole.stop]
    columns = _edges(last, at_right)
    if "  " not in last.strip() or columns != _edges(earlier, at_right):
        return None
    filled = []
    for text in lines.texts[run.start : run.stop]:
        cells = dict(zip(_edges(text, at_right), text.split(), strict=True))
        may_be_cut = not at_right and run.length == 1 and columns[-1] not in cells
        if may_be_cut or not set(cells) <= set(columns):
            return None
        filled.append(" ".join(cells.get(edge, _ABSENT) for edge in columns))
    return filled


def fill_empty_cells(lines: Lines, runs: Sequence[Run]) -> bool:
    """Rewrite short rows of numbers that are aligned with the whole ones above them. True if there were any."""
    changed = False
    whole = None
    for run in runs:
        if not run.form.numbers or run.form.words:
            whole = None
        elif whole is None or run.form.cells >= whole.form.cells:
            whole = run if run.length > 1 else None
        elif filled := _filled(lines, run, whole, at_right=True) or _filled(lines, run, whole, at_right=False):
            lines.texts[run.start : run.stop] = filled
            changed = True
    return changed
