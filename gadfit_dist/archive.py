"""The container of saved results and checkpoints: a NumPy .npz file with one JSON document among its arrays."""

from __future__ import annotations

import json
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from .errors import InputError

_DOCUMENT = "document"
FilePath = str | os.PathLike[str]


@contextmanager
def replacing(path: FilePath) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` all at once when it is complete, and not at all if it is not."""
    path = Path(path)
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        if error.errno is None or error.filename not in (None, str(partial)):
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None  # a failed write does not name its file
    finally:
        partial.unlink(missing_ok=True)


def write_archive(path: FilePath, kind: str, version: int, content: Mapping[str, object]) -> None:
    """Arrays anywhere in the content are stored as members, and {"$array": member} stands for them."""
    arrays: dict[str, Any] = {}

    def encode(value: object) -> object:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray):
            raise TypeError(f"a {type(value).__name__} cannot be saved")
        name = f"array{len(arrays)}"
        arrays[name] = value
        return {"$array": name}

    document = json.dumps({"format": f"gadfit-dist {kind}", "version": version, **content}, default=encode)
    with replacing(path) as file:
        np.savez(file, allow_pickle=False, **arrays, **{_DOCUMENT: np.frombuffer(document.encode(), dtype=np.uint8)})


def read_archive(path: FilePath, kind: str, newest: int) -> dict[str, Any]:
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            content: dict[str, Any] = json.loads(
                archive[_DOCUMENT].tobytes(), object_hook=lambda d: archive[d["$array"]] if list(d) == ["$array"] else d
            )
        found = content["format"]
        version = int(content["version"])
    except FileNotFoundError:
        raise
    except (
        OSError,
        ValueError,
        KeyError,
        TypeError,
        EOFError,
        RecursionError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(f"{path} is not a gadfit-dist {kind}, or it is damaged ({error}).") from error
    if found != f"gadfit-dist {kind}":
        raise InputError(f"{path} is a {found}, not a {kind}.")
    if version > newest:
        raise InputError(
            f"{path} has format version {version}; this release reads up to {newest}. Upgrade gadfit-dist."
        )
    return content
