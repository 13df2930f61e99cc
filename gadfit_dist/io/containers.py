"""Files of named arrays: .npy, .npz, MATLAB, HDF5 and NeXus. Each becomes a list of arrays with their paths."""

from __future__ import annotations

import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError, optional_module
from ..problem.sources import HdfColumn, NpyColumn, Source, in_seconds
from .text import LARGEST_FILE

# Picks a column from an array: an index for each axis, with None for that of the points; then a field's name, if any.
Part = tuple[int | str | None, ...]

_DEEPEST_GROUP = 50


@dataclass
class Array:
    path: str  # within the file, as in "entry/data/counts"
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[Part], NDArray[Any]]
    source: Callable[[Part], Source] | None = None  # for workers to read, if the kind of file allows it
    unit: str = ""

    @property
    def group(self) -> str:
        return self.path.rpartition("/")[0]

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def long_axes(self) -> list[int]:
        """MATLAB has no flat arrays, so an axis of length 1 does not count."""
        return [axis for axis, length in enumerate(self.shape) if length > 1]


@dataclass
class Container:
    arrays: list[Array]
    plots: dict[str, list[str]] = field(default_factory=dict)  # by group, the paths that NeXus marks as x, y and sigma


def _pick(values: NDArray[Any], part: Part) -> NDArray[Any]:
    picked = values[tuple(slice(None) if each is None else each for each in part if not isinstance(each, str))]
    return in_seconds(np.array(picked[part[-1]] if isinstance(part[-1], str) else picked))


def _in_memory(path: str, values: NDArray[Any]) -> Array:
    return Array(path, values.shape, values.dtype, partial(_pick, values))


def open_npy(path: Path) -> Container:
    try:
        values = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, OSError, EOFError) as error:
        raise InputError(f"{path} is not a .npy file of numbers, or it is damaged ({error}).") from error

    def source(part: Part) -> Source:
        if part[0] is not None or len(part) > 2:
            raise InputError(f"{path} can be read lazily only if it has a row for each point.")
        return NpyColumn(str(path.resolve()), part[-1], len(values))

    array = _in_memory("", values)
    array.source = source
    return Container([array])


def open_npz(path: Path) -> Container:
    arrays = []
    try:
        with np.load(path, allow_pickle=False) as archive:
            size = sum(member.file_size for member in archive.zip.infolist())
            if size > LARGEST_FILE:
                raise InputError(f"{path} unpacks to {size:,} bytes; the limit is {LARGEST_FILE:,}. Use .npy or HDF5.")
            if "document" in archive and archive["document"].tobytes().startswith(b'{"format": "gadfit-dist'):
                raise InputError(f"{path} is a saved result or a checkpoint, not data. Open a result with gd.load.")
            for name in archive:
                try:
                    arrays.append(_in_memory(name, archive[name]))
                except ValueError as error:
                    if "allow_pickle" not in str(error):  # Python objects are passed over, never unpickled
                        raise InputError(f"{path} is damaged ({error}).") from error
    except (OSError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is not a .npz file, or it is damaged ({error}).") from error
    return Container(arrays)


def _matlab_arrays(path: str, value: object) -> Iterator[Array]:
    """A structure or a cell array is a group."""
    members: Mapping[Any, object] = {}
    if isinstance(value, dict):
        members = value
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object and value.ndim):
        members = dict(enumerate(value))
    elif isinstance(value, np.ndarray):
        yield _in_memory(path, value)
    for name, member in members.items():
        if not str(name).startswith("__"):
            yield from _matlab_arrays(f"{path}/{name}".lstrip("/"), member)


def open_mat(path: Path) -> Container:
    from scipy.io import loadmat

    try:
        variables = loadmat(path, appendmat=False, simplify_cells=True)
    except Exception as error:  # SciPy's parser raises many kinds
        raise InputError(f"{path} is not a MATLAB file, or it is damaged ({error}).") from error
    return Container(list(_matlab_arrays("", variables)))


def _texts(attribute: object) -> list[str]:
    """An HDF5 attribute may hold bytes or text, alone or in an array."""
    items: list[object] = [] if attribute is None else list(np.array(attribute, dtype=object).flat)
    return [item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in items]


def _nexus_plot(group: Any, arrays: Mapping[str, Any]) -> list[str]:
    """The names of x, y and sigma that a group declares, in today's way or the older one. Empty if it does not."""
    signals = _texts(group.attrs.get("signal"))
    signals += [name for name, array in arrays.items() if _texts(array.attrs.get("signal")) == ["1"]]
    if not signals or signals[0] not in arrays:
        return []
    signal = signals[0]
    attributes = arrays[signal].attrs
    declared = _texts(group.attrs.get("axes", group.attrs.get(f"{signal}_axes", attributes.get("axes"))))
    axes = [name for text in declared for name in text.replace(":", ",").split(",") if name in arrays]
    errors = [*_texts(attributes.get("uncertainties")), f"{signal}_errors", "errors"]
    return [axes[-1], signal, *[name for name in errors if name in arrays][:1]] if axes else []


def _hdf_array(file: Path, path: str, stored: Any) -> Array:
    shape = stored.shape
    # MATLAB writes its axes in the opposite order.
    order = slice(None, None, -1) if "MATLAB_class" in stored.attrs else slice(None)

    def source(part: Part) -> Source:
        part = part[order]
        return HdfColumn(str(file.resolve()), path, part, shape[part.index(None)])

    def read(part: Part) -> NDArray[Any]:
        column = source(part)
        if 8 * len(column) > LARGEST_FILE:
            raise InputError(f"{file}: {path} has {len(column):,} values, too many to hold here. Say lazy=True.")
        try:
            return column.read(0, len(column))
        except OSError as error:
            raise InputError(f"{file}: {path} is damaged, or needs a filter that h5py lacks ({error}).") from error

    unit = "".join(_texts(stored.attrs.get("units", stored.attrs.get("unit"))))
    return Array(path, shape[order], stored.dtype, read, source, unit)


def open_hdf5(path: Path) -> Container:
    h5py = optional_module("h5py", "tables")
    container = Container([])

    def visit(group: Any, prefix: str, ancestors: tuple[object, ...]) -> None:
        """Links are followed, since NeXus gathers its plots by them; but not round a circle."""
        members = {name: group.get(name) for name in group if not name.startswith("#")}
        arrays = {name: each for name, each in members.items() if isinstance(each, h5py.Dataset) and each.shape}
        container.arrays += [_hdf_array(path, prefix + name, array) for name, array in arrays.items()]
        if plot := _nexus_plot(group, arrays):
            container.plots[prefix.rstrip("/")] = [prefix + name for name in plot]
        for name, member in members.items():
            if isinstance(member, h5py.Group) and member not in ancestors and len(ancestors) < _DEEPEST_GROUP:
                visit(member, f"{prefix}{name}/", (*ancestors, member))

    try:
        with h5py.File(path, "r") as file:
            visit(file, "", (file["/"],))
    except (OSError, RuntimeError, KeyError) as error:
        raise InputError(f"{path} is not an HDF5 file, or it is damaged ({error}).") from error
    return container
