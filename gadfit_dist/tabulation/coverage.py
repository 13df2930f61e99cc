"""How a model's points lie, which decides how wide the pieces of its tables are and whether a piece pays.

It depends on the data and the chunks alone, so every thread and worker decides alike.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..ad.graph import Node, placeholder
from ..arrays import Floats, Indices

Number = TypeVar("Number")  # a value, or the placeholder by which a kernel receives it

_REPEAT_SAMPLE = 2**13  # points among which equal x are looked for
_MOST_DISTINCT = 2000  # values of x that a table has room to remember


class Sharing(NamedTuple, Generic[Number]):
    """Who uses one table: all datasets, or one."""

    points: Number
    overlap: Number  # how many segments cover a typical x. A tile shows only the points of one


class Row(NamedTuple, Generic[Number]):
    """One row of x, over all datasets."""

    low: Number
    high: Number
    repeats: Number  # how often each distinct value occurs, if that is twice or more; else 1


class Coverage(NamedTuple, Generic[Number]):
    common: Sharing[Number]
    own: Sharing[Number]
    rows: tuple[Row[Number], ...]

    def numbers(self) -> list[Number]:
        return [*self.common, *self.own, *(number for row in self.rows for number in row)]


def coverage_placeholders(rows: int) -> Coverage[Node]:
    def sharing(name: str) -> Sharing[Node]:
        return Sharing(placeholder(f"{name} points"), placeholder(f"{name} overlap"))

    def row(index: int) -> Row[Node]:
        return Row(placeholder("low", index), placeholder("high", index), placeholder("repeats", index))

    return Coverage(sharing("common"), sharing("own"), tuple(map(row, range(rows))))


def _repeats(row: Floats) -> float:
    sample = row[:: math.ceil(len(row) / _REPEAT_SAMPLE)]
    ordered = np.sort(sample)
    distinct = 1 + np.count_nonzero(ordered[1:] != ordered[:-1])
    return len(row) / float(distinct) if distinct <= min(_MOST_DISTINCT, len(sample) / 2) else 1.0


def _overlap(parts: Floats, wholes: Floats) -> float:
    """The widths of parts over those of the wholes that they were cut from."""
    whole = float(wholes.sum())
    return max(1.0, float(parts.sum()) / whole) if whole > 0 else 1.0


def measure_coverage(x: Sequence[Floats], lengths: Indices, datasets: Indices) -> Coverage[float]:
    """`x` holds the segments end to end; each has an entry in `lengths`, and its dataset's number in `datasets`."""
    starts = np.cumsum(lengths) - lengths
    first_segments = np.flatnonzero(np.diff(datasets, prepend=-1))
    rows, common_overlap, own_overlap = [], 1.0, 1.0
    for row in x:
        lows, highs = np.minimum.reduceat(row, starts), np.maximum.reduceat(row, starts)
        dataset_widths = np.maximum.reduceat(highs, first_segments) - np.minimum.reduceat(lows, first_segments)
        common_overlap = max(common_overlap, _overlap(highs - lows, highs.max() - lows.min()))
        own_overlap = max(own_overlap, _overlap(highs - lows, dataset_widths))
        rows.append(Row(float(lows.min()), float(highs.max()), _repeats(row)))
    points = float(lengths.sum())
    return Coverage(Sharing(points, common_overlap), Sharing(points / len(first_segments), own_overlap), tuple(rows))


def guess_coverage(rows: int, lengths: Indices, datasets: Indices) -> Coverage[float]:
    """For data that only the workers read: each dataset is taken to be in order, and all to cover the same x."""
    points, count = float(lengths.sum()), float(len(np.unique(datasets)))
    return Coverage(Sharing(points, count), Sharing(points / count, 1.0), (Row(math.nan, math.nan, 1.0),) * rows)
