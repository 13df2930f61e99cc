"""From a path to the tables in that file, and to those of them that the user means."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from numbers import Integral
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypedDict

from ..errors import InputError, did_you_mean, require_choice
from . import containers, kinds, text
from .array_tables import ArrayOptions, array_tables
from .axis_rows import drop_axis_rows
from .detection import detect
from .lines import Lines
from .parquet import ParquetTable
from .table import Table
from .table_edges import Block, find_blocks, joined
from .text_table import MOST_PREAMBLE, TextTable
from .workbooks import workbook_lines

ALL_TABLES = "all"
_TABLES_LISTED = 8
_CONTAINERS = {
    "npy": containers.open_npy,
    "npz": containers.open_npz,
    "mat": containers.open_mat,
    "hdf5": containers.open_hdf5,
}


class FileOptions(TypedDict, total=False):
    """The fields of `Reading`."""

    table: int | str | None
    transpose: bool | None
    header: bool | None
    delimiter: str | None
    decimal: Literal[".", ","] | None
    encoding: str | None
    skip: int
    sheet: int | str | None
    missing: Literal["error", "nan"]


@dataclass(frozen=True)
class Reading:
    """What settles all that a file leaves open."""

    table: int | str | None = None
    transpose: bool | None = None
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    skip: int = 0
    sheet: int | str | None = None
    missing: str = "error"

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> Reading:
        for name in options:
            if name not in FILE_OPTIONS:
                raise InputError(f"There is no option {name!r} for reading a file.{did_you_mean(name, FILE_OPTIONS)}")
        reading = cls(**options)
        require_choice("missing", reading.missing, ("error", "nan"))
        if not isinstance(reading.skip, Integral) or reading.skip < 0:
            raise InputError(f"skip is a number of lines, so it cannot be {reading.skip!r}.")
        for name in ("header", "transpose"):
            if not isinstance(options.get(name), bool | None):
                raise InputError(f"{name} must be True or False, not {options[name]!r}.")
        return reading


FILE_OPTIONS = tuple(field.name for field in fields(Reading))


class Purpose(NamedTuple):
    """What the tables are opened for."""

    names: Sequence[str]  # of the columns that were asked for by name
    is_wide: bool = False  # each column is a curve
    takes_one: bool = True  # table, and not each of several
    expects_pauses: bool = False  # x begins anew within one table: it has labels, or several variables
    lazy: bool = False


def _join_pauses(blocks: Sequence[Block]) -> list[Block]:
    groups: list[list[Block]] = []
    for block in blocks:
        if block.follows_pause:
            groups[-1].append(block)
        else:
            groups.append([block])
    return [joined(group) for group in groups]


def _text_tables(texts: list[str], place: str, reading: Reading, purpose: Purpose) -> list[Table]:
    lines = Lines(texts, detect(texts, place, reading.delimiter, reading.decimal, reading.skip), place)
    blocks = find_blocks(lines, reading.skip)
    if purpose.expects_pauses and reading.table is None:
        blocks = _join_pauses(blocks)
    if reading.transpose:
        return _transposed(lines, blocks, reading, purpose)
    for block in blocks:
        drop_axis_rows(lines, block, purpose.is_wide, purpose.names, reading.header)
    tables = [TextTable(lines, block, reading.missing, purpose.is_wide) for block in blocks]
    for block, (earlier, later) in zip(blocks[1:], itertools.pairwise(tables), strict=True):
        if block.follows_pause:
            later.inherit_names(earlier)
    if reading.table == ALL_TABLES:
        headers = {tuple(table.headers[0]) for table in tables if table.headers}
        if len(headers) > 1 or len({table.width for table in tables}) > 1:
            raise InputError(f"{place} has tables with different columns, which cannot be joined:{_listing(tables)}")
        return [TextTable(lines, joined(blocks), reading.missing, purpose.is_wide)]
    return _chosen(tables, _advice(lines, blocks), reading, purpose)


def _transposed(lines: Lines, blocks: Sequence[Block], reading: Reading, purpose: Purpose) -> list[Table]:
    """Each chosen table is written out the other way round, and read afresh."""
    for block in blocks:
        drop_axis_rows(lines, block, True, (), None, trusts_numbers=True)
    upright = [TextTable(lines, block, reading.missing, is_wide=True) for block in blocks]
    afresh = Reading(header=reading.header, delimiter="\t", decimal=lines.dialect.decimal, missing=reading.missing)
    tables = []
    for table in _chosen(upright, _advice(lines, blocks), reading, purpose._replace(names=())):
        assert isinstance(table, TextTable)
        for turned in _text_tables(table.transposed_lines(), f"{lines.place}, transposed", afresh, purpose):
            turned.which = table.which
            tables.append(turned)
    return tables


class _Advice(NamedTuple):
    """The beginning and the end of the message for a file with several tables."""

    place: str
    more: str = ""


def _advice(lines: Lines, blocks: Sequence[Block]) -> _Advice:
    if len(blocks) == 1:
        return _Advice(lines.place)
    more = ""
    if all(block.core.cells == blocks[0].core.cells for block in blocks):
        more += f" If they are one curve, table={ALL_TABLES!r} joins them."
    above = sum(block.stop - block.first for block in blocks[:-1])
    if above <= MOST_PREAMBLE and above < blocks[-1].stop - blocks[-1].first:
        more += f" If only the last is data, skip={blocks[-1].skip_to_body()} (--skip) passes over the rest."
    return _Advice(f"{lines.place}, line {blocks[0].stop + 1}", more)


def _listing(tables: Sequence[Table]) -> str:
    entries = (f" table={number}: {table.describe()}." for number, table in enumerate(tables))
    rest = f" And {len(tables) - _TABLES_LISTED:,} more." if len(tables) > _TABLES_LISTED else ""
    return "".join(itertools.islice(entries, _TABLES_LISTED)) + rest


def _named(tables: Sequence[Table], which: int | str) -> Table:
    if isinstance(which, str):
        found = [table for table in tables if table.title.casefold().strip("/") == which.casefold().strip("/")]
        found = found or [table for table in tables if table.is_called(which)]
    elif isinstance(which, Integral) and not isinstance(which, bool) and -len(tables) <= which < len(tables):
        found = [tables[which]]
    else:
        found = []
    if len(found) != 1:
        count = "several tables called" if found else "no table"
        raise InputError(f"{tables[0].place} has {count} {which!r}. It has{_listing(tables)}")
    return found[0]


def _chosen(tables: Sequence[Table], advice: _Advice, reading: Reading, purpose: Purpose) -> list[Table]:
    if len(tables) > 1:
        titles = [table.title for table in tables]
        are_distinct = all(titles) and len(set(titles)) == len(titles)
        for number, table in enumerate(tables):
            table.which = table.title if are_distinct else f"table {number}"
    if reading.table is not None:
        return [_named(tables, reading.table)]
    if len(tables) == 1:
        return list(tables)
    if purpose.names:
        found = [table for table in tables if all(map(table.has, purpose.names))]
        if found:  # a later table without names of its own may have the same columns
            found = [t for t in tables if t in found or (not t.has_names and t.width == found[0].width)]
    else:
        found = [table for table in tables if table.is_main] or list(tables)
    if not found:
        names = " and ".join(map(repr, purpose.names))
        raise InputError(f"{advice.place}: none of the file's tables has {names}. It has{_listing(tables)}")
    if len(found) > 1 and purpose.takes_one:
        raise InputError(
            f"{advice.place}: the file holds {len(tables)} tables.{_listing(tables)} Choose one with table= (--table), "
            f"or take each with read_many (--each-table).{advice.more}"
        )
    return found


def open_tables(path: Path, reading: Reading, purpose: Purpose) -> list[Table]:
    """Exactly one if the purpose `takes_one`."""
    place = str(path)
    with kinds.checked_path(path).open("rb") as file:
        head = file.read(kinds.HEAD)
    kind = kinds.kind_of(head, place)
    if kind == "zip":
        kind = kinds.kind_of_zip(path)
    if kind == "parquet":
        if reading.transpose:
            raise InputError(f"{path} is a Parquet file, whose columns cannot be read as rows.")
        return _chosen([ParquetTable(path, purpose.lazy)], _Advice(place), reading, purpose)
    if kind in _CONTAINERS:
        options = ArrayOptions(purpose.lazy, reading.transpose, reading.header, purpose.is_wide)
        tables = array_tables(place, _CONTAINERS[kind](path), options, purpose.names)
        return _chosen(tables, _Advice(place), reading, purpose)
    if purpose.lazy:
        raise InputError(f"Only .npy, Parquet and HDF5 files can be left for the workers to read; {path} is none.")
    if kind == "xlsx":
        return _text_tables(*workbook_lines(path, reading.sheet), replace(reading, delimiter="\t"), purpose)
    if kind in kinds.COMPRESSIONS:
        data = kinds.unpacked(path, kind, text.LARGEST_FILE)
    else:
        data = head if len(head) < kinds.HEAD else text.read_bytes(path)
    texts = text.split_lines(text.decode(data, place, reading.encoding), place, reading.skip)
    return _text_tables(texts, place, reading, purpose)
