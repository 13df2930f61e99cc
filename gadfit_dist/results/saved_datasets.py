"""The datasets in a saved result."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from ..problem.dataset import Dataset, RuleColumn
from ..problem.origin import Origin
from ..problem.sources import AbsentColumn, HdfColumn, NpyColumn, ParquetColumn, RowNumbers, Source

_FILE_COLUMNS: dict[str, Any] = {"npy": NpyColumn, "parquet": ParquetColumn, "hdf5": HdfColumn, "rows": RowNumbers}


def _pack_column(column: Any) -> Any:
    if isinstance(column, RuleColumn):
        return column.rule
    for kind, cls in _FILE_COLUMNS.items():
        if isinstance(column, cls):
            return {"source": kind, **dataclasses.asdict(column)}
    return {"source": "absent", "length": len(column)} if isinstance(column, Source) else column


def pack_datasets(datasets: Any) -> dict[str, Any]:
    """Arrays go end to end into one, since ten thousand members would be slow; a span stands for each."""
    pool, size = [np.empty(0)], 0

    def pack(column: Any) -> Any:
        nonlocal size
        if not isinstance(column, np.ndarray):
            return _pack_column(column)
        pool.append(np.ascontiguousarray(column).ravel().view(np.float64))
        size += len(pool[-1])
        return {"start": size - len(pool[-1]), "shape": column.shape, "complex": column.dtype.kind == "c"}

    entries = [
        {
            "name": d.name,
            "x": [pack(row) for row in d.x] if isinstance(d.x, list) else pack(d.x),
            "y": pack(d.y),
            "sigma": pack(d.sigma),
            "origin": d.origin and vars(d.origin),
            "sigma_x": pack(d.sigma_x),
        }
        for d in datasets
    ]
    return {"entries": entries, "numbers": np.concatenate(pool)}


def unpack_datasets(saved: dict[str, Any]) -> list[Dataset]:
    def unpack(column: Any) -> Any:
        if not isinstance(column, dict):
            return [unpack(row) for row in column] if isinstance(column, list) else column
        if "source" in column:
            kind = column.pop("source")
            return AbsentColumn(**column) if kind == "absent" else _FILE_COLUMNS[kind](**column)
        words = saved["numbers"][column["start"] :][: int(np.prod(column["shape"])) << column["complex"]]
        return (words.view(np.complex128) if column["complex"] else words).reshape(column["shape"])

    datasets = []
    for entry in saved["entries"]:
        x, y, sigma = (unpack(entry[role]) for role in ("x", "y", "sigma"))
        dataset = Dataset(x, y, sigma, entry["name"], unpack(entry.get("sigma_x")))
        if entry.get("origin"):  # version 1 has none
            dataset.origin = Origin.from_saved(entry["origin"], len(dataset.x_rows))
        datasets.append(dataset)
    return datasets
