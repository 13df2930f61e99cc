"""Tables made of arrays: the columns of a matrix, or the arrays that stand side by side in a group."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import InputError, did_you_mean
from .axis_rows import AXIS_OR_DATA, looks_like_axis
from .containers import Array, Container, Part
from .table import Column, Content, Table, Values, listed, positions_of

_ROWS_COMPARED = 10
_COLUMNS_COMPARED = 50
_ORDERS = (("x", "y", "sigma"), ("arr_0", "arr_1", "arr_2"))  # names that say what positions 0, 1 and 2 mean


class ArrayOptions(NamedTuple):
    lazy: bool
    transpose: bool | None
    header: bool | None
    is_wide: bool


class _Column(NamedTuple):
    name: str
    array: Array
    part: Part

    @property
    def length(self) -> int:
        return self.array.shape[self.part.index(None)]


def _part(array: Array, along: int, index: int = 0) -> Part:
    """The line that runs along one axis, at `index` on the other long one."""
    across = [axis for axis in array.long_axes if axis != along]
    positions = [index if axis in across else 0 for axis in range(len(array.shape))]
    return (*positions[:along], None, *positions[along + 1 :])


def _flat(array: Array) -> _Column:
    return _Column(array.name, array, _part(array, array.long_axes[0]))


def _number_as_name(value: float) -> str:
    return f"{value:.10g}"


class _ArrayTable(Table):
    def __init__(self, place: str, title: str, options: ArrayOptions) -> None:
        self.place = place
        self.title = title
        self._options = options
        self._columns: list[_Column] = []
        self._first_row = 0

    def _add(self, columns: Sequence[_Column]) -> list[int]:
        self._columns += columns
        self.width = len(self._columns)
        return list(range(self.width - len(columns), self.width))

    def is_numeric(self, column: int) -> bool:
        _, array, part = self._columns[column]
        dtype = array.dtype[part[-1]] if isinstance(part[-1], str) else array.dtype
        return dtype.kind in "biufcm"

    def _values(self, column: int) -> Values:
        _, array, part = self._columns[column]
        if not self._options.lazy:
            return array.read(part)[self._first_row :]
        if array.source is None or self._first_row:
            raise InputError(f"{self.place} cannot be left for the workers to read; plain .npy, Parquet and HDF5 can.")
        return array.source(part)

    def read(self, columns: Sequence[int], label: int | None = None) -> Content:
        self.require_numeric(columns)
        lengths = {self._columns[c].length: self.name(c) for c in (*columns, label) if c is not None}
        if len(lengths) > 1:
            sizes = " and ".join(f"{name!r} has {length:,}" for length, name in lengths.items())
            hint = " If the longer holds the edges of bins, take their centres." * (max(lengths) - min(lengths) == 1)
            raise InputError(f"{self.place}: {sizes} values, so they are not columns of one table.{hint}")
        labels = []
        if label is not None:
            _, array, part = self._columns[label]
            values = array.read(part)[self._first_row :].tolist()
            labels = [each.decode(errors="replace") if isinstance(each, bytes) else str(each) for each in values]
        return Content({column: self._values(column) for column in columns}, labels)


class MatrixTable(_ArrayTable):
    """One array: a matrix, a list of records, or (in a .npy file) a single column."""

    def __init__(self, place: str, array: Array, options: ArrayOptions) -> None:
        super().__init__(f"{place}, {array.path!r}" if array.path else place, array.path, options)
        axes = array.long_axes
        if array.dtype.names:
            self._add([_Column(name, array, (*_flat(array).part, name)) for name in array.dtype.names])
            self.headers = [array.dtype.names]
        else:
            along = axes[-1] if options.transpose else axes[0]
            count = int(np.prod(array.shape)) // array.shape[along]
            self._add([_Column("", array, _part(array, along, index)) for index in range(count)])
        self.length = self._columns[0].length

    def prepare(self) -> None:
        if self.headers or not self.is_numeric(0):
            return
        if self._options.transpose is None and self.length <= 3 and self.width > 4 * self.length:
            raise InputError(
                f"{self.place} has shape {self._columns[0].array.shape}. It must have a row for each point and a "
                "column for each quantity; if it is the other way round, say transpose=True (--transpose)."
            )
        if self._has_axis_row():
            first = [array.read(part)[0] for _, array, part in self._columns]
            self.headers = [["", *map(_number_as_name, first[1:])]]
            self._first_row = 1
            self.length -= 1

    def _has_axis_row(self) -> bool:
        if self._options.header is not None or self._options.lazy or self._columns[0].array.dtype.kind == "c":
            return bool(self._options.header)
        _, array, part = self._columns[0]
        if self.width < 3 or self.length < 3:
            return False
        across = next(axis for axis in array.long_axes if part[axis] is not None)
        rows = [array.read(_part(array, across, row)) for row in range(min(self.length, _ROWS_COMPARED))]
        matrix = np.array(rows, dtype=float)[:, :_COLUMNS_COMPARED]
        if np.isnan(matrix[0, 0]) and np.isfinite(matrix[0, 1:]).all():
            return True
        if looks_like_axis(matrix, self._options.is_wide):
            raise InputError(f"{self.place}, row 0: {AXIS_OR_DATA}")
        return False


class GroupTable(_ArrayTable):
    """The flat arrays of a group, by name. A path names an array anywhere in the file, and a matrix all its columns."""

    def __init__(self, place: str, container: Container, group: str, options: ArrayOptions) -> None:
        super().__init__(place, group or "/", options)
        self._everything = container.arrays
        self._members = [a for a in container.arrays if a.group == group and a.long_axes and not a.dtype.names]
        self._found: dict[str, list[int]] = {}
        self._order = container.plots.get(group) or self._order_by_names()
        self.is_main = group in container.plots
        self.width = 0
        self.length = max((max(array.shape) for array in self._members), default=0)

    def _order_by_names(self) -> list[str]:
        paths = {array.name.casefold(): array.path for array in self._members}
        for names in _ORDERS:
            if names[0] in paths and names[1] in paths:
                return [paths[name] for name in names if name in paths]
        return []

    def _matches(self, name: str) -> list[Array]:
        if "/" not in name:
            return [self._members[i] for i in positions_of([[array.name for array in self._members]], name)]
        exact = [array for array in self._everything if array.path == name.strip("/")]
        return exact or [array for array in self._everything if array.path.endswith("/" + name.strip("/"))]

    def has(self, name: str) -> bool:
        return bool(self._matches(name))

    def describe(self) -> str:
        shapes = [f"{array.name} {'x'.join(map(str, array.shape))}" for array in self._members]
        return f"{self.title!r}, with the arrays {listed(shapes)}"

    def name(self, column: int) -> str:
        return self._columns[column].name

    def column_title(self, column: int) -> str:
        name, array, _ = self._columns[column]
        return f"{name} ({array.unit})" if array.unit and len(array.long_axes) == 1 else name

    def _array(self, column: Column) -> Array:
        if not isinstance(column, str):
            if column not in range(len(self._order)):
                raise InputError(
                    f"{self.place} holds {self.describe()}. Arrays have no order, so name them, as in x='time'."
                )
            column = "/" + self._order[column]
        matches = self._matches(column)
        if len(matches) != 1:
            paths = [array.path for array in matches or self._everything]
            what = "several arrays named" if matches else "no array"
            raise InputError(f"{self.place} has {what} {column!r}; see {listed(paths)}.{did_you_mean(column, paths)}")
        return matches[0]

    def find(self, column: Column) -> int:
        found = self.find_all(column)
        if len(found) > 1:
            array = self._array(column)
            raise InputError(
                f"{self.place}: {array.path!r} has shape {array.shape}, so it is not one column. As y, read_many "
                f"(--wide) takes each of its curves; table={array.path!r} reads it as a table."
            )
        return found[0]

    def find_all(self, column: Column) -> list[int]:
        array = self._array(column)
        if array.path not in self._found:
            if len(array.long_axes) not in (1, 2) or array.dtype.names:
                raise InputError(
                    f"{self.place}: {array.path!r} has shape {array.shape} and type {array.dtype}, which is no column "
                    "and no matrix. Records are read with table=."
                )
            self._found[array.path] = self._add([_flat(array)] if len(array.long_axes) == 1 else self._curves(array))
        return self._found[array.path]

    def _curves(self, matrix: Array) -> list[_Column]:
        """They run along the axis that is as long as x, which was found first. The other axis names them."""
        axes = matrix.long_axes
        fitting = [axis for axis in axes if self._columns and matrix.shape[axis] == self._columns[0].length]
        if len(fitting) == 1:
            along = fitting[0]
        elif self._options.transpose is not None:
            along = axes[-1] if self._options.transpose else axes[0]
        elif len(fitting) == 2 and not self.is_main:
            raise InputError(
                f"{self.place}: {matrix.path!r} is square. Say transpose=False if its columns are the curves, or "
                "transpose=True if its rows are."
            )
        else:
            along = axes[-1] if self.is_main else axes[0]  # x is NeXus's last axis
        count = int(np.prod(matrix.shape)) // matrix.shape[along]
        taken = [column.array for column in self._columns]
        others = [a for a in self._members if len(a.long_axes) == 1 and max(a.shape) == count and a not in taken]
        names = [f"{matrix.name}[{index}]" for index in range(count)]
        if len(others) == 1 and others[0].dtype.kind in "iuf":
            names = list(map(_number_as_name, others[0].read(_flat(others[0]).part)))
        return [_Column(name, matrix, _part(matrix, along, index)) for index, name in enumerate(names)]

    def data_columns(self) -> list[int]:
        if self._order:
            return self.find_all(1)
        length = self._columns[0].length if self._columns else self.length
        fitting = [a for a in self._members if length in a.shape and len(a.long_axes) <= 2]
        return [column for array in fitting for column in self.find_all("/" + array.path) if self.is_numeric(column)]


def array_tables(place: str, container: Container, options: ArrayOptions, asked: Sequence[str]) -> list[Table]:
    """`asked` are the names that the user gave for columns. A path among them settles which group is meant."""
    arrays = [array for array in container.arrays if array.long_axes]
    if [array.path for array in arrays] == [""]:  # a .npy file
        if len(arrays[0].long_axes) > 2:
            raise InputError(f"{place} has shape {arrays[0].shape}. It must have a row for each point.")
        return [MatrixTable(place, arrays[0], options)]
    for path in (name for name in asked if "/" in name):
        owners = [array.group for array in arrays if f"/{array.path}".endswith("/" + path.strip("/"))]
        if owners:
            return [GroupTable(place, container, owners[0], options)]
    flat = [array for array in arrays if len(array.long_axes) == 1 and not array.dtype.names]
    groups = dict.fromkeys(array.group for array in flat if array.dtype.kind in "biufcm")
    tables: list[Table] = [GroupTable(place, container, group, options) for group in groups]
    for array in arrays:
        is_matrix = len(array.long_axes) == 2 and array.dtype.kind in "biufc"
        if is_matrix or (array.dtype.names and len(array.long_axes) == 1):
            tables.append(MatrixTable(place, array, options))
    if not tables:
        raise InputError(f"{place} holds no array of numbers with one or two axes.")
    return tables
