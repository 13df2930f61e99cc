"""Machine code that no model goes into, kept on disk: compiling it would be most of a short script's first fit."""

from __future__ import annotations

import contextlib
import hashlib
import os
from collections.abc import Callable
from pathlib import Path

from ..archive import replacing

CACHE_VARIABLE = "GADFIT_DIST_CACHE"


def _folder() -> Path | None:
    """None if the cache is off, cannot be made, or could be written by someone else, whose code would then run."""
    try:
        chosen = os.environ.get(CACHE_VARIABLE)
        if chosen == "" or os.name != "posix":
            return None
        folder = Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "gadfit-dist"))
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    return folder if status.st_uid == os.getuid() and not status.st_mode & 0o022 else None


def kept(recipe: str, make: Callable[[], bytes]) -> bytes:
    """`recipe` is all that the code depends on. A file starts with a digest of its name and code."""
    if (folder := _folder()) is None:
        return make()
    name = hashlib.sha256(recipe.encode()).hexdigest()

    def sealed(code: bytes) -> bytes:
        return hashlib.sha256(name.encode() + code).digest() + code

    with contextlib.suppress(OSError):
        stored = (folder / name).read_bytes()
        if stored == sealed(code := stored[hashlib.sha256().digest_size :]):
            return code
    code = make()
    with contextlib.suppress(OSError, ValueError), replacing(folder / name) as file:
        file.write(sealed(code))
    return code
