"""Whether a table's first row of numbers is data, or names its columns, as the wavelengths over a matrix do."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from ..arrays import Floats
from .headers import name_rows
from .lines import Lines, row_count, rows_of
from .table import has_name
from .table_edges import Block

AXIS_OR_DATA = (
    "this first row is in order and unlike those below, like the axis over a matrix. Say header=True (--header) if it "
    "names the columns, or header=False (--no-header) if it is data."
)

_ROWS_COMPARED = 10
_FAR = 5  # times the range of the rows below, for a value to stand out from its column
_APART = 3  # times their usual step, for a value not to follow on from them
_MOST = 0.8  # of the columns
_EVEN = 0.02  # relative: how much the steps of an evenly spaced axis may differ, by rounding
_STEEP = 0.9  # the most that a row keeps of the one before, in a steep decay
_ALIKE = 0.3  # relative: how much the factors by which its columns fall may differ
_LONG = 10  # values that are hardly in order by chance


def _is_ordered(values: Floats) -> bool:
    steps = np.diff(values)
    return bool((steps > 0).all() or (steps < 0).all())


def _is_even(values: Floats) -> bool:
    steps = np.diff(values)
    return bool(np.ptp(steps) <= _EVEN * abs(steps).max())


def _is_far(matrix: Floats) -> bool:
    """The first row stands out from the range of the others, in most columns."""
    return bool(np.mean(abs(matrix[0] - matrix[1]) > _FAR * np.ptp(matrix[1:], axis=0)) >= _MOST)


def _is_start_of_decay(first: Floats, below: Floats) -> bool:
    """Steep curves stand out in their first row too. But they all fall by one factor, and go on falling."""
    if not (abs(first) > abs(below[0])).all() or abs(below[1]).sum() > _STEEP * abs(below[0]).sum():
        return False
    factors = below[0] / first
    return bool(np.ptp(factors) <= _ALIKE * abs(factors).max())


def looks_like_axis(matrix: Floats, is_wide: bool) -> bool:
    """Whether the first of a table's first rows, without its corner, is in order and unlike the others."""
    corner = matrix[0, 0]
    first = matrix[0, 1:]
    below = matrix[1:, 1:]
    least = 2 if is_wide and corner == 0 else 3  # any two numbers are in order
    if len(first) < least or len(below) < 2 or not _is_ordered(first):
        return False
    below = below[np.isfinite(below).all(axis=1)]
    if len(below) < 2:
        return False
    if _is_start_of_decay(first, below):
        return False
    if _is_far(np.vstack([first, below])):
        return True
    if len(first) >= _LONG and not any(map(_is_ordered, below)):
        return True
    jumps = abs(first - below[0])
    usual_steps = np.median(abs(np.diff(below, axis=0)), axis=0)
    is_apart = np.mean(jumps > _APART * usual_steps) > 0.5 and not (jumps <= _APART * abs(below[1] - below[0])).all()
    return len(first) > 2 and _is_even(first) and not _is_even(below[0]) and bool(is_apart)


def _is_unlike_data(lines: Lines, block: Block, is_wide: bool, has_names: bool) -> bool:
    """The first row has a name or nothing for its corner, or lacks one, and the rest of it can be names."""
    first, second = itertools.islice(rows_of(block.runs), 2)
    below = lines.values(second)
    if not below:
        return False
    key = min(below)
    own = lines.values(first)
    cells = lines.cells(first)
    has_no_corner = len(cells) == len(lines.cells(second)) - 1 and len(own) == len(cells)
    if has_no_corner and not has_names:
        return len(own) >= (2 if is_wide else 3) and _is_ordered(np.array(list(own.values())))
    if not math.isnan(own.get(key, math.nan)):
        return False
    rest = [value for column, value in own.items() if column > key]
    corner = lines.cell(first, key)
    if is_wide:
        return bool(corner) or len(rest) >= len(below) - 1
    is_name = not corner[:1].isdigit() and len(rest) == len(below) - 1
    if not is_name or len(rest) < 2 or not _is_ordered(np.array(rest)):
        return False
    if has_names:  # then it is more likely a damaged row
        return len(rest) > 2 and _is_far(_first_rows(lines, block, sorted(below)[1:]))
    is_from_pandas = not corner and rest == list(range(len(rest)))
    return len(rest) > 2 or is_from_pandas


def _first_rows(lines: Lines, block: Block, columns: Sequence[int], count: int = _ROWS_COMPARED) -> Floats:
    rows = [lines.values(index) for index in itertools.islice(rows_of(block.runs), count)]
    return np.array([[row.get(column, math.nan) for column in columns] for row in rows])


def drop_axis_rows(
    lines: Lines, block: Block, is_wide: bool, asked: Sequence[str], header: bool | None, trusts_numbers: bool = False
) -> None:
    """Move the block's top below the rows that are names. `asked` are the names that the user gave for columns.

    A row of nothing but numbers that looks like an axis is an error, unless `header` or `trusts_numbers` settles it.
    """
    if row_count(block.runs) < 2 or header is False:
        return
    cells = lines.cells(block.first)
    is_like_the_rest = block.runs[0].form == block.core and not block.core.words and "nan" not in map(str.lower, cells)
    may_be_axis = len(block.core.numbers) > (2 if is_wide else 3) and not trusts_numbers
    may_be_asked = any(has_name(cells, name) for name in asked)
    if is_like_the_rest and not (header or may_be_asked or may_be_axis):
        return
    above = name_rows(lines, block, block.core.cells).values()
    unknown = [name for name in asked if not any(has_name(row, name) for row in above)]
    if (header and not above) or (unknown and all(has_name(cells, name) for name in unknown)):
        block.drop_first_row()
        return
    has_names = any(all(row) for row in above)
    while not is_like_the_rest and row_count(block.runs) > 1 and _is_unlike_data(lines, block, is_wide, has_names):
        block.drop_first_row()
        has_names = True
    if may_be_axis and row_count(block.runs) > 1 and _begins_with_axis(lines, block, is_wide, has_names):
        if not header:
            raise lines.error(block.first, AXIS_OR_DATA)
        block.drop_first_row()


def _begins_with_axis(lines: Lines, block: Block, is_wide: bool, has_names: bool) -> bool:
    columns = sorted(block.core.numbers)
    if not _is_ordered(_first_rows(lines, block, columns[1:], count=1)[0]):
        return False
    matrix = _first_rows(lines, block, columns)
    if has_names:  # then an axis is less likely, and only the plainest counts
        return (
            len(columns) > 3 and _is_even(matrix[0, 1:]) and looks_like_axis(matrix, is_wide) and _is_far(matrix[:, 1:])
        )
    return looks_like_axis(matrix, is_wide)
