"""`gd.read` and `gd.read_many`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ..archive import FilePath
from ..arrays import Indices
from ..errors import InputError, warn
from ..problem.dataset import Dataset
from ..signatures import lists_options
from .opening import FileOptions, Purpose, Reading, open_tables
from .selections import CurveColumns, Maker, as_list, curve_name, is_column, is_list, with_own_x
from .table import Column, Table, name_key

Columns = Column | Sequence[Column]
Constants = Columns | Mapping[str, Column]

_FILE_HELP = """\
table : int or str, optional
    One of a file's several tables, by position from 0 or by a word of its title. "all" joins them.
transpose : bool, optional
    Take the table's rows for its columns.
header : bool, optional
    Whether a first row of numbers names the columns, as the axis over a matrix does.
delimiter, decimal : str, optional
    The separator of cells and the decimal mark, where the file leaves them open.
encoding : str, optional
    For names in a code page other than Windows-1252.
skip : int
    Lines to pass over at the top.
sheet : int or str, optional
    Of a workbook with numbers on several.
missing : {"error", "nan"}
    What an empty cell within a curve is.
"""
_lists_file_options = lists_options(FileOptions, _FILE_HELP, Reading)


@dataclass
class _Request:
    """The columns as the user gave them."""

    x: Columns | None
    y: Columns | None
    imag: Columns | None
    sigma: Any
    sigma_x: Any
    label: Column | None = None
    constants: Constants = ()

    @property
    def constant_columns(self) -> dict[str, Column]:
        if isinstance(self.constants, Mapping):
            return dict(self.constants)
        if not all(isinstance(column, str) for column in as_list(self.constants)):
            raise InputError("A constant by position needs a name, as in constants={'dose': 3}.")
        return {str(column): column for column in as_list(self.constants)}

    @property
    def given_errors(self) -> dict[str, Any]:
        """sigma and sigma_x, where they are not columns."""
        errors = {"sigma": self.sigma, "sigma_x": self.sigma_x}
        return {role: each for role, each in errors.items() if each is not None and not _error_columns(each)}

    @property
    def names(self) -> list[str]:
        columns = [*as_list(self.x), *as_list(self.y), *as_list(self.imag), *as_list(self.label)]
        columns += [*_error_columns(self.sigma), *_error_columns(self.sigma_x), *self.constant_columns.values()]
        return [column for column in columns if isinstance(column, str)]

    def maker(
        self, table: Table, selections: Sequence[CurveColumns], path: FilePath, extra: Sequence[int] = ()
    ) -> Maker:
        """Reads what these curves need."""
        columns = dict.fromkeys(column for each in selections for column in (*each.x, each.y, *each.beside_y))
        content = table.read([*columns, *extra], None if self.label is None else table.find(self.label))
        return Maker(table, content, str(path), not is_list(self.x), self.given_errors)


def _error_columns(sigma: object) -> list[Column]:
    columns = as_list(sigma)
    return columns if all(map(is_column, columns)) else []


def _find(table: Table, column: Any) -> int | None:
    return None if column is None else table.find(column)


@_lists_file_options
def read(
    path: FilePath,
    x: Columns | None = 0,
    y: Column = 1,
    sigma: Column | ArrayLike | None = None,
    *,
    sigma_x: Column | ArrayLike | None = None,
    imag: Column | None = None,
    name: str | None = None,
    lazy: bool = False,
    **options: Unpack[FileOptions],
) -> Dataset:
    """One dataset from a file: a text table, which may be compressed; .xlsx, Parquet, .npy, .npz, .mat or HDF5.

    Parameters
    ----------
    path : path
        The file. Its kind is told by its content.
    x : int, str, list or None
        A column, by position from 0 or by name; an array's path in HDF5. A list gives several variables, and None
        the row number. Durations such as 0:15:00 become seconds.
    y : int or str
        The column of measured values.
    sigma : int, str or float, optional
        A column (a whole number or a name), a constant (a float), or "sqrt_y", "y" or "inverse_y".
    sigma_x : int, str or float, optional
        The errors of x: a column or a constant.
    imag : int or str, optional
        The column of the imaginary part, which makes y complex.
    name : str, optional
        Of the dataset; by default, of the file.
    lazy : bool
        Leave the numbers of a .npy, Parquet or HDF5 file for those who compute to read.
    **options

    Examples
    --------
    >>> _ = open("decay.csv", "w").write("Time (s);Signal\\n0;9,5\\n1;5,75\\n2;3,5\\n")
    >>> gd.read("decay.csv", x="time", y="signal", sigma=0.1).y
    array([9.5 , 5.75, 3.5 ])
    """
    request = _Request(x, y, imag, sigma, sigma_x)
    purpose = Purpose(request.names, expects_pauses=len(as_list(x)) > 1, lazy=lazy)
    (table,) = open_tables(Path(path), Reading.from_options(options), purpose)
    table.prepare()
    is_y_alone = x is None and y == 1 and table.width == 1
    selection = CurveColumns(
        x=tuple(map(table.find, as_list(x))),
        y=0 if is_y_alone else table.find(y),
        imag=_find(table, imag),
        sigma=_find(table, sigma if is_column(sigma) else None),
        sigma_x=_find(table, sigma_x if is_column(sigma_x) else None),
    )
    request.sigma = np.asarray(sigma) if is_list(sigma) else sigma  # here a list holds values, not columns
    maker = request.maker(table, [selection], path)
    return maker.dataset(selection, Path(path).name if name is None else name, maker.rows(selection, is_wide=False))


def _selections(table: Table, request: _Request, taken: Sequence[int]) -> list[CurveColumns]:
    """`taken` are the columns of the label and the constants."""
    is_long = request.label is not None
    if is_long and request.x == 0 and 0 in (*taken, table.index_column):
        xs = [column for column in range(table.width) if column not in (*taken, table.index_column)][:1]
    else:
        xs = [table.find(column) for column in as_list(request.x)]
    asked = {"imag": as_list(request.imag), "sigma": _error_columns(request.sigma)}
    asked["sigma_x"] = _error_columns(request.sigma_x)
    beside = {role: [found for each in columns for found in table.find_all(each)] for role, columns in asked.items()}
    if request.y is None:
        used = {*xs, *taken, *(column for columns in beside.values() for column in columns)}
        ys = [column for column in table.data_columns() if column not in used]
        ys = ys[:1] if is_long else ys
    else:
        ys = [found for column in as_list(request.y) for found in table.find_all(column)]
    for role, columns in beside.items():
        if not ys or len(columns) not in (0, 1, len(ys)) or (is_long and len(ys) > 1):
            role = role if columns else "sigma"
            raise InputError(
                f"{table.place}: {len(ys)} column(s) of y and {len(beside[role])} of {role} do not make datasets. "
                f"Give y=, and one {role} for each."
            )
    selections = []
    for number, y in enumerate(ys):
        own = {role: columns[number % len(columns)] for role, columns in beside.items() if columns}
        selections.append(CurveColumns(tuple(xs), y, **own))
    if is_long or request.x != 0:
        return selections
    return with_own_x(table, selections, keeps_all=request.y is not None)


def _rows_by_label(labels: Sequence[str]) -> Iterator[tuple[str, Indices]]:
    """In order of first appearance."""
    distinct, first, group = np.unique(np.array(labels, dtype=str), return_index=True, return_inverse=True)
    members = np.split(np.argsort(group, kind="stable"), np.bincount(group).cumsum()[:-1])
    for number in np.argsort(first):
        yield str(distinct[number]), members[number]


def _warn_of_like_labels(labels: Iterable[str], place: str) -> None:
    first_spelling: dict[str, str] = {}
    for label in labels:
        other = first_spelling.setdefault(name_key(label).rstrip("."), label)
        if other != label:
            warn(f"{place}: the labels {other!r} and {label!r} make two datasets. Is one of them a slip?")
            return


def _datasets(table: Table, request: _Request, path: FilePath) -> list[Dataset]:
    table.prepare()
    constants = {name: table.find(column) for name, column in request.constant_columns.items()}
    taken = [*constants.values(), *(table.find(column) for column in as_list(request.label))]
    selections = _selections(table, request, taken)
    maker = request.maker(table, selections, path, list(constants.values()))
    if request.label is None:
        shared = maker.constants(constants, None, Path(path).name)
        return [
            maker.dataset(each, curve_name(table, each), maker.rows(each, is_wide=True), shared) for each in selections
        ]
    (selection,) = selections
    by_label = dict(_rows_by_label(maker.labels))
    _warn_of_like_labels(by_label, table.place)
    measured = maker.rows(selection, is_wide=False)
    is_measured = np.ones(len(maker.labels), dtype=bool)
    if measured is not None:
        is_measured = np.isin(np.arange(len(is_measured)), measured)
    return [
        maker.dataset(selection, label, rows[is_measured[rows]], maker.constants(constants, rows, label))
        for label, rows in by_label.items()
        if is_measured[rows].any()
    ]


@_lists_file_options
def read_many(
    path: FilePath,
    x: Columns | None = 0,
    y: Columns | None = None,
    sigma: Columns | float | None = None,
    *,
    sigma_x: Columns | float | None = None,
    imag: Columns | None = None,
    label: Column | None = None,
    constants: Constants = (),
    lazy: bool = False,
    **options: Unpack[FileOptions],
) -> list[Dataset]:
    """Many datasets from one file: one for each column of a wide table, or for each label of a long one.

    A file with several tables gives those of each. In a wide table, an empty cell is a point that was not measured,
    and curves that stand side by side with an x of their own each get that.

    Parameters
    ----------
    path, x
        As for `gd.read`.
    y : int, str or list, optional
        By default all other columns of numbers; in a long table, the first of them. A matrix gives each of its curves.
    sigma, sigma_x, imag : optional
        As for `gd.read`, or a list with a column for each y.
    label : int or str, optional
        The column of a long table that says which curve a row belongs to. The default x and y do not count it.
    constants : list or dict, optional
        Columns that hold one number for each curve, such as a dose; a dictionary gives them other names. They are
        in `dataset.constants`, and a model with an argument of such a name is given the number.
    lazy : bool
        As for `gd.read`, for a wide table.
    **options

    Examples
    --------
    >>> _ = open("plasma.csv", "w").write("subject,t,c,dose\\nA,1,4.5,50\\nA,2,3.5,50\\nB,1,9.0,100\\nB,2,7.0,100\\n")
    >>> [(each.name, each.constants) for each in gd.read_many("plasma.csv", label="subject", constants=["dose"])]
    [('A', {'dose': 50.0}), ('B', {'dose': 100.0})]
    """
    request = _Request(x, y, imag, sigma, sigma_x, label, constants)
    if lazy and (label is not None or request.constant_columns):
        raise InputError("A table with labels or constants is sorted into curves here, so it cannot be read lazily.")
    expects_pauses = label is not None or len(as_list(x)) > 1
    purpose = Purpose(request.names, label is None, takes_one=False, expects_pauses=expects_pauses, lazy=lazy)
    tables = open_tables(Path(path), Reading.from_options(options), purpose)
    datasets = []
    for table in tables:
        found = _datasets(table, request, path)
        for dataset in found if len(tables) > 1 else ():
            is_only = len(found) == 1 and label is None
            dataset.name = table.which if is_only else f"{table.which}: {dataset.name}"
        datasets += found
    return datasets
