"""Tables in NumPy, Parquet and Excel files."""

from __future__ import annotations

import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, did_you_mean, optional_module
from ..problem.sources import NpyColumn, ParquetColumn
from .table import Table
from .text import LARGEST_FILE


class NpyTable(Table):
    def __init__(self, path: Path, lazy: bool) -> None:
        self.place, self._path, self._lazy = str(path), str(path.resolve()), lazy
        try:
            self._array = np.load(path, mmap_mode="r", allow_pickle=False)
            names, shape = self._array.dtype.names, self._array.shape
        except (ValueError, OSError, EOFError, AttributeError) as error:
            raise InputError(f"{path} is not a .npy file of numbers, or it is damaged ({error}).") from error
        if len(shape) != (1 if names else 2) or (not names and shape[0] <= 3 and shape[1] > 4 * shape[0]):
            raise InputError(
                f"{path} has shape {shape}. It must have a row for each point and a column for each quantity."
            )
        self._keys: Sequence[Any] = names or range(shape[1])
        self.width, self.headers = len(self._keys), [names] if names else []

    def _source(self, column: int) -> NpyColumn:
        return NpyColumn(self._path, self._keys[column], len(self._array))

    def is_numeric(self, column: int) -> bool:
        return bool((self._array.dtype[column] if self.headers else self._array.dtype).kind in "biufc")

    def read(self, columns: Sequence[int], label: int | None = None) -> tuple[list[Any], Any]:
        self.require_numeric(columns)
        labels = None if label is None else self._source(label).read(0, len(self._array)).astype(str)
        return [source if self._lazy else source.read(0, len(source)) for source in map(self._source, columns)], labels


class ParquetTable(Table):
    def __init__(self, path: Path, lazy: bool) -> None:
        self._arrow, self._parquet = (optional_module(name, "tables") for name in ("pyarrow", "pyarrow.parquet"))
        self.place, self._path, self._lazy = str(path), str(path.resolve()), lazy
        try:
            with self._parquet.ParquetFile(path) as file:
                self._fields = [field for field in file.schema_arrow if not field.name.startswith("__index_level_")]
                self._length = file.metadata.num_rows
        except (self._arrow.ArrowException, OSError) as error:
            raise InputError(f"{path} is not a Parquet file, or it is damaged ({error}).") from error
        self.width, self.headers = len(self._fields), [[field.name for field in self._fields]]

    def is_numeric(self, column: int) -> bool:
        types, kind = self._arrow.types, self._fields[column].type
        return bool(types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind))

    def read(self, columns: Sequence[int], label: int | None = None) -> tuple[list[Any], Any]:
        self.require_numeric(columns)
        sources = [ParquetColumn(self._path, self.name(column), self._length) for column in columns]
        if self._lazy:
            return sources, None
        if 8 * self._length * len(columns) > 8 * LARGEST_FILE:
            raise InputError(f"{self.place} has {self._length:,} rows, too many to hold here. Read it with lazy=True.")
        try:
            table = self._parquet.read_table(
                self._path, columns=list({self.name(c) for c in (*columns, label) if c is not None})
            )
        except (self._arrow.ArrowException, OSError) as error:
            raise InputError(f"{self.place} is damaged ({error}).") from error
        labels = None if label is None else [str(value) for value in table[self.name(label)].to_pylist()]
        return [table[self.name(column)].to_numpy().astype(float) for column in columns], labels


def _as_text(value: Any) -> str:
    """A number that Excel holds as one is written so that it reads the same with either decimal mark."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        mantissa, _, exponent = repr(value).partition("e")
        whole, _, fraction = mantissa.partition(".")
        return f"{whole}{fraction}e{int(exponent or 0) - len(fraction)}" if fraction or exponent else whole
    return "" if value is None else " ".join(str(value).replace('"', "'").split())


def workbook_lines(path: Path, sheet: int | str | None) -> tuple[list[str], str]:
    """A sheet's rows as tab-separated lines, and what to call it."""
    openpyxl = optional_module("openpyxl", "tables")
    try:
        with zipfile.ZipFile(path) as archive:
            if (size := sum(member.file_size for member in archive.infolist())) > LARGEST_FILE // 4:
                raise InputError(
                    f"{path} unpacks to {size:,} bytes; the limit is {LARGEST_FILE // 4:,}. Save it as CSV."
                )
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions
            sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
            names = [each.title for each in sheets]
            wanted = [
                s for i, s in enumerate(sheets) if sheet in (None, i) or str(sheet).casefold() == s.title.casefold()
            ]
            if not wanted:
                raise InputError(
                    f"{path} has no sheet {sheet!r}; its sheets are {names}.{did_you_mean(str(sheet), names)}"
                )
            tables = {}
            for each in wanted:
                each.reset_dimensions()  # some programs declare a million empty rows
                tables[each.title] = ["\t".join(map(_as_text, row)) for row in each.iter_rows(values_only=True)]
    except InputError:
        raise
    except Exception as error:  # the zip and XML parsers raise many kinds
        raise InputError(f"{path} is not an .xlsx workbook, or it is damaged ({error}).") from error
    filled = [
        name
        for name, lines in tables.items()
        if sum("\t" in line and line.lstrip("\t-")[:1].isdigit() for line in lines) > 1
    ]
    if len(filled) > 1:
        raise InputError(f"{path} has numbers on the sheets {filled}. Say which, with sheet= (--sheet).")
    name = filled[0] if filled else max(tables, key=lambda name: len(tables[name]))
    return tables[name], f"{path}, sheet {name!r}"
