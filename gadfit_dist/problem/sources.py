"""Columns that stay where they are, in a file or a Dask array, until a worker reads its own part of them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError


class Source(ABC):
    length: int

    def __len__(self) -> int:
        return self.length

    def __bool__(self) -> bool:
        return True

    @abstractmethod
    def read(self, start: int, stop: int) -> NDArray[Any]: ...

    @abstractmethod
    def identity(self) -> str:
        """Something that changes when the data does."""


def in_seconds(values: NDArray[Any]) -> NDArray[Any]:
    """Durations as numbers; all else as it is."""
    return values / np.timedelta64(1, "s") if values.dtype.kind == "m" else values


def _file_identity(source: NpyColumn | ParquetColumn | HdfColumn) -> str:
    status = Path(source.path).stat()
    return f"{source.column!r} {status.st_size} {status.st_mtime_ns}"


@dataclass
class NpyColumn(Source):
    """A column of a two-dimensional array, a field of a structured one, or (None) all of a flat one."""

    path: str
    column: int | str | None
    length: int

    def read(self, start: int, stop: int) -> NDArray[Any]:
        rows = np.load(self.path, mmap_mode="r", allow_pickle=False)[start:stop]
        if self.column is None:
            return in_seconds(np.array(rows))
        return in_seconds(np.array(rows[self.column] if rows.dtype.names else rows[:, self.column]))

    def identity(self) -> str:
        return _file_identity(self)


@dataclass
class ParquetColumn(Source):
    path: str
    column: str
    length: int

    def read(self, start: int, stop: int) -> NDArray[Any]:
        import pyarrow.parquet

        with pyarrow.parquet.ParquetFile(self.path) as file:
            ends = np.cumsum([file.metadata.row_group(index).num_rows for index in range(file.num_row_groups)])
            first, last = np.searchsorted(ends, [start, stop - 1], side="right")
            column = file.read_row_groups(range(first, last + 1), columns=[self.column], use_threads=False)[0]
        rows_before = ends[first - 1] if first else 0
        return in_seconds(column.slice(start - rows_before, stop - start).to_numpy().copy())

    def identity(self) -> str:
        return _file_identity(self)


@dataclass
class HdfColumn(Source):
    """Part of an array in an HDF5 file. In `column`, None marks the axis that the points run along."""

    path: str
    array: str
    column: Sequence[int | str | None]  # an index for each axis, and then the name of a field if it has such
    length: int

    def read(self, start: int, stop: int) -> NDArray[Any]:
        import h5py

        index = tuple(slice(start, stop) if each is None else each for each in self.column)
        with h5py.File(self.path, "r") as file:
            return np.asarray(file[self.array][index])

    def identity(self) -> str:
        return f"{self.array} {_file_identity(self)}"


@dataclass
class RowNumbers(Source):
    """The x of a lazy y that has none."""

    length: int

    def read(self, start: int, stop: int) -> NDArray[Any]:
        return np.arange(start, stop, dtype=float)

    def identity(self) -> str:
        return "row numbers"


@dataclass
class DaskColumn(Source):
    array: Any
    length: int

    def read(self, start: int, stop: int) -> NDArray[Any]:
        from distributed import futures_of

        part = self.array[start:stop]
        if not futures_of(part):
            values: NDArray[Any] = part.compute(scheduler="synchronous")
        else:  # persisted on the cluster, from where the caller's client fetches it
            values = part.compute()
        return values

    def identity(self) -> str:
        return str(self.array.name)


@dataclass
class AbsentColumn(Source):
    """What a saved result has in place of data that never passed through the driver."""

    length: int

    def read(self, start: int, stop: int) -> NDArray[Any]:
        raise InputError("This result was fitted to Dask arrays, which are not saved with it.")

    def identity(self) -> str:
        return "absent"


def as_source(values: Any) -> Source | None:
    """A source for a flat Dask array; None for data that is in memory."""
    if isinstance(values, Source):
        return values
    if not hasattr(values, "__dask_graph__"):
        return None
    if hasattr(values, "to_dask_array"):
        values = values.to_dask_array(lengths=True)
    if values.ndim != 1 or np.isnan(values.shape[0]):
        raise InputError(f"A Dask column must be flat and of known length (compute_chunk_sizes), not {values.shape}.")
    return DaskColumn(values, int(values.shape[0]))
