"""Machine code kept on disk: compiling it would be most of a short script's first fit."""

from __future__ import annotations

import contextlib
import hashlib
import os
import re
import time
from collections.abc import Callable
from pathlib import Path

CACHE_VARIABLE = "GADFIT_DIST_CACHE"
SIZE_LIMIT = 32 * 2**20  # bytes; a model takes 10 to 100 kB

_DISK_BLOCK = 4096  # the least that a file takes
_PRUNINGS_PER_LIMIT = 8  # listing the folder is slow, so a process does it again only after writing this fraction
_OTHERS_MAY_WRITE = 0o022
_OUR_NAME = re.compile(r"[0-9a-f]{64}")
_room_left: dict[Path, int] = {}  # bytes that this process may write to a folder before it looks at its size again


def _folder() -> Path | None:
    """None if the cache is off, cannot be made, or could be written by someone else, whose code would then run."""
    chosen = os.environ.get(CACHE_VARIABLE)
    if chosen == "" or os.name != "posix":
        return None
    try:
        folder = Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "gadfit-dist"))
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    is_private = status.st_uid == os.getuid() and not status.st_mode & _OTHERS_MAY_WRITE
    return folder if is_private else None


def _sealed(name: str, code: bytes) -> bytes:
    """A file starts with a digest of its name and code, so one that is damaged or half written is never run."""
    return hashlib.sha256(name.encode() + code).digest() + code


def _read(path: Path) -> bytes | None:
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    code = stored[hashlib.sha256().digest_size :]
    if stored != _sealed(path.name, code):
        return None
    with contextlib.suppress(OSError):  # many file systems do not note a read by themselves
        os.utime(path, ns=(time.time_ns(), path.stat().st_mtime_ns))
    return code


def _prune(folder: Path, room: int) -> None:
    """Delete the code that has gone unused for longest, until `room` more bytes fit. Other files are left alone."""
    files = [(entry.stat(), entry.path) for entry in os.scandir(folder) if _OUR_NAME.fullmatch(entry.name)]
    files.sort(key=lambda file: file[0].st_atime_ns, reverse=True)
    size = room
    for status, path in files:
        size += max(status.st_size, _DISK_BLOCK)
        if size > SIZE_LIMIT:
            Path(path).unlink(missing_ok=True)


def _write(path: Path, code: bytes) -> None:
    folder, content = path.parent, _sealed(path.name, code)
    size, room = max(len(content), _DISK_BLOCK), SIZE_LIMIT // _PRUNINGS_PER_LIMIT
    if size > room:
        return
    if size > _room_left.get(folder, 0):
        _prune(folder, room)
        _room_left[folder] = room
    _room_left[folder] -= size
    path.write_bytes(content)


def kept(recipe: str, make: Callable[[], bytes]) -> bytes:
    """The code from disk, or else made and stored. `recipe` is all that it depends on."""
    folder = _folder()
    if folder is None:
        return make()
    path = folder / hashlib.sha256(recipe.encode()).hexdigest()
    code = _read(path)
    if code is None:
        code = make()
        with contextlib.suppress(OSError):  # a full disk only costs the next process some time
            _write(path, code)
    return code
