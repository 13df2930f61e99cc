"""`gd.read` and `gd.read_many`."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from ..archive import FilePath
from ..errors import InputError, did_you_mean, require_choice
from ..problem.dataset import SIGMA_RULES, Dataset
from .binary_tables import NpyTable, ParquetTable, workbook_lines
from .table import Column, Table
from .text import checked_path, read_lines
from .text_table import TextTable

FILE_OPTIONS = ("delimiter", "decimal", "encoding", "skip", "sheet", "missing")


def _open(path: FilePath, lazy: bool, is_wide: bool, options: dict[str, Any]) -> Table:
    """The kind of a file is told by its first bytes, not by its name."""
    for name in options:
        if name not in FILE_OPTIONS:
            raise InputError(f"There is no option {name!r} for reading a file.{did_you_mean(name, FILE_OPTIONS)}")
    require_choice("missing", options.get("missing", "error"), ("error", "nan"))
    if not (isinstance(skip := options.get("skip", 0), Integral) and int(skip) >= 0):
        raise InputError(f"skip is a number of lines, so it cannot be {skip!r}.")
    path = checked_path(Path(path))
    with path.open("rb") as file:
        magic = file.read(8)
    if magic.startswith((b"\x93NUMPY", b"PAR1")):
        return (ParquetTable if magic.startswith(b"PAR1") else NpyTable)(path, lazy)
    if lazy:
        raise InputError(f"Only .npy and Parquet files can be left for the workers to read, and {path} is neither.")
    if magic.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(
            f"{path} is "
            + ("compressed. Unpack it." if magic[0] == 0x1F else "an old .xls workbook. Save it as .xlsx or CSV.")
        )
    encoding, sheet = options.pop("encoding", None), options.pop("sheet", None)
    if magic.startswith(b"PK\x03\x04"):
        return TextTable(*workbook_lines(path, sheet), **{**options, "delimiter": "\t"}, is_wide=is_wide)
    return TextTable(read_lines(path, encoding), str(path), **options, is_wide=is_wide)


def _is_column(sigma: Any) -> bool:
    return isinstance(sigma, Integral) or (isinstance(sigma, str) and sigma not in SIGMA_RULES)


def _as_list(columns: Column | Sequence[Column]) -> list[Column]:
    return list(columns) if isinstance(columns, list | tuple | range) else [columns]  # type: ignore[list-item]


def _dataset(table: Table, x: list[Any], is_flat: bool, y: Any, sigma: Any, name: str, rows: Any = None) -> Dataset:
    """`rows` are those of the table that it takes, so that an error can name the line."""
    if rows is not None:
        x, y, sigma = ([row[rows] for row in x], y[rows], sigma[rows] if isinstance(sigma, np.ndarray) else sigma)
    try:
        return Dataset(x[0] if is_flat else x, y, sigma, name)
    except InputError as error:
        checked = y if isinstance(sigma, str) else sigma
        if not isinstance(checked, np.ndarray) or not (checked <= 0).any():
            raise InputError(f"{table.place}: {error}") from None
        row = int(np.argmax(checked <= 0))
        raise InputError(f"{table.place}, {table.line_of(row if rows is None else rows[row])}: {error}") from None


def read(
    path: FilePath,
    x: Column | Sequence[Column] = 0,
    y: Column = 1,
    sigma: Any = None,
    *,
    name: str | None = None,
    lazy: bool = False,
    **options: Any,
) -> Dataset:
    """A dataset from a text table, or an .xlsx, .npy or Parquet file.

    Columns go by position from 0 or by name, and `x` may be a list of them. `sigma` is a column (a whole number or a
    name), a constant (a float), or "sqrt_y", "y" or "inverse_y". With `lazy`, only those who compute read the numbers.
    The options `delimiter`, `decimal`, `encoding`, `skip`, `sheet` and `missing` settle what a file leaves open.
    """
    table = _open(path, lazy, False, options)
    xs = _as_list(x)
    columns, _ = table.read([table.find(column) for column in (*xs, y, *[sigma] * _is_column(sigma))])
    sigma = columns[-1] if _is_column(sigma) else sigma
    return _dataset(
        table, columns[: len(xs)], xs[0] is x, columns[len(xs)], sigma, Path(path).name if name is None else name
    )


def read_many(
    path: FilePath,
    x: Column | Sequence[Column] = 0,
    y: Column | Sequence[Column] | None = None,
    sigma: Any = None,
    *,
    label: Column | None = None,
    **options: Any,
) -> list[Dataset]:
    """Many datasets from one file, with the options of `read`.

    From a long table, one for each value in the column `label`, in order of first appearance; positions of x and y
    then do not count that column if they are left at their defaults. From a wide table, one for each column in `y`,
    by default all others; `sigma` may then list a column for each, and an empty cell is a point that was not measured.
    """
    table = _open(path, False, label is None, options)
    labels_at = None if label is None else table.find(label)
    others = [column for column in range(table.width) if column != labels_at]
    is_flat = not isinstance(x, list | tuple)
    xs = [others[0]] if label is not None and x == 0 and others else [table.find(column) for column in _as_list(x)]
    sigmas = [table.find(column) for column in _as_list(sigma) if _is_column(column)]
    rest = [column for column in others if column not in (*xs, *sigmas) and table.is_numeric(column)]
    ys = (rest if label is None else rest[:1]) if y is None else [table.find(column) for column in _as_list(y)]
    if not ys or len(sigmas) not in (0, 1, len(ys)) or (label is not None and len(ys) > 1):
        raise InputError(
            f"{table.place}: {len(ys)} column(s) of y and {len(sigmas)} of sigma do not make datasets. Give y=, "
            "and one sigma for each."
        )
    columns, labels = table.read([*xs, *ys, *sigmas], labels_at)
    x_rows, y_rows = columns[: len(xs)], columns[len(xs) : len(xs) + len(ys)]
    errors = (columns[len(xs) + len(ys) :] or [sigma]) * len(ys)
    if label is None:
        names = [table.name(column) for column in ys]
        measured = [np.flatnonzero(~table.is_blank(column, row)) for column, row in zip(ys, y_rows, strict=True)]
        return [_dataset(table, x_rows, is_flat, *each) for each in zip(y_rows, errors, names, measured, strict=False)]
    distinct, first, group = np.unique(np.array(labels, dtype=str), return_index=True, return_inverse=True)
    members = np.split(np.argsort(group, kind="stable"), np.bincount(group).cumsum()[:-1])
    return [
        _dataset(table, x_rows, is_flat, y_rows[0], errors[0], str(distinct[i]), members[i]) for i in np.argsort(first)
    ]
