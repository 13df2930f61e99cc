"""The datasets in a saved result.

Their arrays go end to end into one, since ten thousand members would be slow, and a span stands for each.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from ..problem.dataset import Dataset, RuleColumn
from ..problem.dataset_table import DatasetTable, pieces_of
from ..problem.origin import Origin
from ..problem.sources import AbsentColumn, HdfColumn, NpyColumn, ParquetColumn, RowNumbers, Source
from .consistency import Document

_FILE_COLUMNS: dict[str, Any] = {"npy": NpyColumn, "parquet": ParquetColumn, "hdf5": HdfColumn, "rows": RowNumbers}


def _pack_source(source: Source) -> Document | str:
    if isinstance(source, RuleColumn):
        return source.rule
    for kind, source_class in _FILE_COLUMNS.items():
        if isinstance(source, source_class):
            return {"source": kind, **dataclasses.asdict(source)}
    return {"source": "absent", "length": len(source)}


def _unpack_source(entry: Document) -> Source:
    fields = dict(entry)
    kind = fields.pop("source")
    source: Source = AbsentColumn(**fields) if kind == "absent" else _FILE_COLUMNS[kind](**fields)
    return source


class _Pool:
    def __init__(self) -> None:
        self.arrays: list[Floats] = [np.empty(0)]
        self._size = 0

    def pack(self, column: object) -> object:
        if isinstance(column, list):
            return [self.pack(row) for row in column]
        if isinstance(column, Source):
            return _pack_source(column)
        if not isinstance(column, np.ndarray):
            return column
        span = {"start": self._size, "shape": column.shape, "complex": column.dtype.kind == "c"}
        self.arrays.append(np.ascontiguousarray(column).ravel().view(np.float64))
        self._size += len(self.arrays[-1])
        return span


def pack_datasets(datasets: Sequence[Dataset]) -> Document:
    pool = _Pool()
    entries = [
        {
            "name": dataset.name,
            "x": pool.pack(dataset.x),
            "y": pool.pack(dataset.y),
            "sigma": pool.pack(dataset.sigma),
            "origin": dataset.origin and vars(dataset.origin),
            "sigma_x": pool.pack(dataset.sigma_x),
        }
        for dataset in pieces_of(datasets)
    ]
    packed = {"entries": entries, "numbers": np.concatenate(pool.arrays)}
    if isinstance(datasets, DatasetTable):
        packed["table"] = {"starts": datasets.starts, "sigmas": datasets.sigmas, "names": list(datasets.names)}
    return packed


def _unpack_column(column: object, numbers: Floats) -> Any:
    if isinstance(column, list):
        return [_unpack_column(row, numbers) for row in column]
    if not isinstance(column, dict):
        return column
    if "source" in column:
        return _unpack_source(column)
    dtype = np.complex128 if column["complex"] else np.float64
    size = math.prod(column["shape"]) * (2 if column["complex"] else 1)
    if not 0 <= column["start"] <= len(numbers) - size:
        raise InputError("a dataset's column lies outside the saved numbers.")
    return numbers[column["start"] : column["start"] + size].view(dtype).reshape(column["shape"])


def _as_table(whole: Dataset, table: Document) -> DatasetTable:
    starts, sigmas, names = table["starts"], table["sigmas"], table["names"]
    covers_the_points = starts[0] == 0 and starts[-1] == len(whole) and (np.diff(starts) > 0).all()
    has_one_each = len(names) == len(starts) - 1 and (sigmas is None or len(sigmas) == len(names))
    if not (covers_the_points and has_one_each):
        raise InputError("its table of datasets does not match their points.")
    return DatasetTable(whole, starts, sigmas, names)


def unpack_datasets(saved: Document) -> Sequence[Dataset]:
    """Version 1 has no sigma_x, no origin and no table."""
    datasets = []
    for entry in saved["entries"]:
        x, y, sigma = (_unpack_column(entry[role], saved["numbers"]) for role in ("x", "y", "sigma"))
        dataset = Dataset(x, y, sigma, entry["name"], _unpack_column(entry.get("sigma_x"), saved["numbers"]))
        if entry.get("origin"):
            dataset.origin = Origin.from_saved(entry["origin"], len(dataset.x_rows))
        datasets.append(dataset)
    if "table" in saved:
        (whole,) = datasets
        return _as_table(whole, saved["table"])
    return datasets
