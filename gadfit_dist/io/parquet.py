"""The table in a Parquet file."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from ..errors import InputError, optional_module
from ..problem.sources import ParquetColumn, in_seconds
from .table import Content, Table
from .text import LARGEST_FILE


class ParquetTable(Table):
    def __init__(self, path: Path, lazy: bool) -> None:
        self._arrow = optional_module("pyarrow", "tables")
        self._parquet = optional_module("pyarrow.parquet", "tables")
        self.place = str(path)
        self._path = str(path.resolve())
        self._lazy = lazy
        try:
            with self._parquet.ParquetFile(path) as file:
                self._fields = [field for field in file.schema_arrow if not field.name.startswith("__index_level_")]
                self.length = file.metadata.num_rows
        except (self._arrow.ArrowException, OSError) as error:
            raise InputError(f"{path} is not a Parquet file, or it is damaged ({error}).") from error
        self.width = len(self._fields)
        self.headers = [[field.name for field in self._fields]]

    def is_numeric(self, column: int) -> bool:
        types = self._arrow.types
        tests = (types.is_integer, types.is_floating, types.is_decimal, types.is_duration)
        return any(test(self._fields[column].type) for test in tests)

    def read(self, columns: Sequence[int], label: int | None = None) -> Content:
        self.require_numeric(columns)
        if self._lazy:
            return Content({column: ParquetColumn(self._path, self.name(column), self.length) for column in columns})
        if self.length * len(columns) > LARGEST_FILE:
            raise InputError(f"{self.place} has {self.length:,} rows, too many to hold here. Read it with lazy=True.")
        names = {self.name(column) for column in (*columns, label) if column is not None}
        try:
            table = self._parquet.read_table(self._path, columns=list(names))
        except (self._arrow.ArrowException, OSError) as error:
            raise InputError(f"{self.place} is damaged ({error}).") from error
        labels = [] if label is None else [str(value) for value in table[self.name(label)].to_pylist()]
        return Content({c: in_seconds(table[self.name(c)].to_numpy()).astype(float) for c in columns}, labels)
