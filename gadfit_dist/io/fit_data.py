"""The datasets that a fit file or the command names, and warnings of what may not be meant."""

from __future__ import annotations

import glob
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..bars import counted
from ..errors import InputError, warn
from ..problem.dataset import Dataset
from ..problem.origin import Origin, is_named
from .datasets import read, read_many
from .fit_file import DATA, Keys, as_range, check_keys
from .opening import FILE_OPTIONS
from .table import name_key

ROW_NUMBER = "none"  # as the column of x
_READER_KEYS = ("x", "y", "sigma", "sigma_x", "imag", "label", "lazy", *FILE_OPTIONS)
_FILES_SHOWN = 6


class DataEntry(NamedTuple):
    """One [[data]], and what it gave."""

    keys: Keys
    paths: list[Path]
    datasets: list[Dataset]


def _natural(name: object) -> list[int | str]:
    """A key that sorts run2 before run10."""
    parts = re.split(r"([0-9]+)", str(name))
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


def _paths(patterns: str | Sequence[object], folder: Path) -> list[Path]:
    """In the order given; the matches of one pattern, in natural order."""
    paths = []
    for pattern in [patterns] if isinstance(patterns, str) else map(str, patterns):
        path = folder / pattern
        if path.exists():
            paths.append(path)
            continue
        matches = glob.glob(pattern, root_dir=folder, recursive=True)
        if not matches:
            raise InputError(f"No file matches {str(path)!r}.")
        paths += [folder / match for match in sorted(matches, key=_natural)]
    return paths


def _within(dataset: Dataset, low: float, high: float) -> Dataset:
    x = dataset.in_memory().x_rows[0]
    is_outside = (x < low) | (x > high)  # a NaN stays, for nan_policy to deal with
    if is_outside.all():
        raise InputError(f"No point of {dataset.label(0)} has x between {low:g} and {high:g}.")
    return dataset.select(~is_outside)


def _reader_options(keys: Keys) -> tuple[Keys, bool]:
    """The arguments for the reader, and whether that is `read_many`."""
    options = {key: keys[key] for key in _READER_KEYS if key in keys}
    if keys.get("x") == ROW_NUMBER:
        options["x"] = None
    has_many_columns = bool(keys.get("wide")) or "label" in keys or isinstance(keys.get("y"), list)
    columns = {name: column for name, column in keys.get("constants", {}).items() if isinstance(column, str)}
    if columns:
        options["constants"] = columns
    is_many = has_many_columns or bool(keys.get("each_table")) or bool(columns)
    if is_many and not has_many_columns:
        options.setdefault("y", 1)
    if not is_many:
        for key in ("sigma", "sigma_x", "imag"):
            if isinstance(keys.get(key), list) and not all(isinstance(each, float) for each in keys[key]):
                raise InputError(f"{key} lists several columns, but there is one y.")
    return options, is_many


def read_entry(keys: Keys, folder: Path) -> DataEntry:
    check_keys(keys, DATA, "[[data]]")
    if "files" not in keys:
        raise InputError("Each [[data]] needs files.")
    options, is_many = _reader_options(keys)
    paths = _paths(keys["files"], folder)
    are_distinct = len({path.name for path in paths}) == len(paths)
    by_file = []
    for path in counted(paths, "reading", "files"):
        title = path.name if are_distinct else str(path)
        found = read_many(path, **options) if is_many else [read(path, **options, name=title)]
        if is_many and len(paths) > 1:
            for dataset in found:
                dataset.name = f"{title}: {dataset.name}"
        by_file.append(found)
    _warn_of_other_headers([found[0] for found in by_file], compares_y=not keys.get("wide"))
    datasets = [dataset for found in by_file for dataset in found]
    _warn_if_sigma_is_y(datasets, keys.get("sigma"))
    if "x_range" in keys:
        low, high = as_range(keys["x_range"], "The x range")
        datasets = [_within(dataset, low, high) for dataset in datasets]
    return DataEntry(keys, paths, datasets)


def _warn_of_other_headers(firsts: Sequence[Dataset], compares_y: bool) -> None:
    """Columns taken by position may be others in another file, and those taken by name may have other units."""
    by_columns: dict[tuple[str, ...], Origin] = {}
    for origin in filter(None, (dataset.origin for dataset in firsts)):
        names = (*origin.x, origin.y if compares_y else "", origin.imag, origin.sigma, origin.sigma_x)
        if any(map(is_named, names)):
            by_columns.setdefault(names, origin)
    distinct = list({tuple(map(name_key, names)): origin for names, origin in by_columns.items()}.values())
    if len(distinct) > 1:
        first, other = distinct[:2]
        warn(
            f"The headers differ between the files: {first.file} has {first.describe_columns()}, but {other.file} has "
            f"{other.describe_columns()}. Check that these are the columns, and the units, that you mean."
        )


def _warn_if_sigma_is_y(datasets: Sequence[Dataset], given: object) -> None:
    for dataset in datasets:
        origin = dataset.origin
        if origin and origin.sigma == origin.y and (dataset.is_lazy or np.array_equal(dataset.sigma, dataset.y)):
            constant = f"{given}.0" if isinstance(given, int) else "1.0"
            warn(
                f"sigma is the y column ({origin.y}) of {origin.file}. A whole number is a column, counted from 0. "
                f"For a constant, write it with a decimal point: {constant}."
            )
            return


def warn_of_order(entry: DataEntry, listed: Mapping[str, Sequence[object]]) -> None:
    """A shell sorts run10 before run2. `listed` has the values that were given dataset by dataset."""
    if not listed or entry.paths == sorted(entry.paths, key=_natural):
        return
    name, values = next(iter(listed.items()))
    texts = [f"{value:g}" if isinstance(value, float) else str(value) for value in values]
    pairs = [f"{dataset.name} has {name}={text}" for dataset, text in zip(entry.datasets, texts, strict=False)]
    more = ", ..." if len(pairs) > _FILES_SHOWN else ""
    warn(
        f"The files are taken in the order given, which is not their natural order: {', '.join(pairs[:_FILES_SHOWN])}"
        f"{more}. If the shell sorted them, put the pattern in quotes."
    )
