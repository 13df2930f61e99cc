"""The folder in which a submitted job keeps its checkpoints, its keys and its workers' logs until it has succeeded."""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
from collections.abc import Sequence
from pathlib import Path

CHECKPOINTS_VARIABLE = "GADFIT_DIST_CHECKPOINTS"  # names the folder to the job's processes
SAVED_MARK = "saved"  # a file that tells the job's script that a checkpoint has just been written
_DIGEST_LENGTH = 12


def short_digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:_DIGEST_LENGTH]


def folder_name(job_name: str, command: Sequence[str]) -> str:
    """The same for each submission of one command, whatever resources it asks for."""
    return f".gadfit-dist-checkpoints-{short_digest([job_name, *command])}"


def job_folder() -> Path | None:
    """None outside a submitted job."""
    folder = os.environ.get(CHECKPOINTS_VARIABLE)
    return Path(folder) if folder else None


def mark_saved() -> None:
    if folder := job_folder():
        with contextlib.suppress(OSError):  # the job is then not requeued, and its log says to submit it again
            (folder / SAVED_MARK).touch()
