"""The whole state of a fit in a file, from which the same call goes on to the same bits."""

from __future__ import annotations

import dataclasses
import hashlib
import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..archive import FilePath, read_archive, write_archive
from ..errors import InputError, warn
from ..execution.job_folder import job_folder, mark_saved, short_digest
from ..execution.job_log import say
from ..passes.prepared_problem import PreparedProblem
from ..problem.dataset_table import DatasetTable, pieces_of, single_sigmas_of
from ..problem.sources import Source
from ..solvers.settings import Settings
from ..solvers.state import Iteration, State, Verdict
from .stages import Finished, Progress

VERSION = 2

_fit_numbers = itertools.count(1)


def _data_digest(problem: PreparedProblem) -> str:
    digest = hashlib.sha256()
    if isinstance(problem.datasets, DatasetTable):
        digest.update(problem.datasets.starts.tobytes() + np.asarray(single_sigmas_of(problem.datasets)).tobytes())
    for dataset in pieces_of(problem.datasets):
        errors_in_x = [] if dataset.sigma_x is None else [dataset.sigma_x]  # so that older digests stay the same
        for column in (*dataset.x_rows, dataset.y, dataset.sigma, *errors_in_x):
            digest.update(f"|{len(dataset)}|".encode())
            if isinstance(column, np.ndarray):
                digest.update(np.ascontiguousarray(column).data)
            else:
                digest.update((column.identity() if isinstance(column, Source) else repr(column)).encode())
    return digest.hexdigest()


def _parameters_digest(problem: PreparedProblem) -> str:
    layout = problem.layout
    digest = hashlib.sha256(repr([(s.name, s.shape, s.count) for s in layout.slots.values()]).encode())
    groups = [slots.group_of for slots in layout.slots.values() if slots.group_of is not None]
    priors = np.nan_to_num([layout.prior_mean, layout.prior_deviation])
    for array in (layout.start, layout.lower, layout.upper, layout.is_free, layout.phase, priors, *groups):
        digest.update(np.ascontiguousarray(array, dtype=np.float64).data)
    return digest.hexdigest()


def _pack_state(state: State, problem: PreparedProblem) -> dict[str, Any]:
    return {**vars(state), "history": np.array(state.history), "slots": problem.free_slots}


def _unpack_state(saved: dict[str, Any], problem: PreparedProblem) -> State:
    """The vectors are stored with the slot of each entry, so the order of the columns is no part of the format."""
    order = np.argsort(problem.column_of[saved.pop("slots")])
    history = Iteration.from_table(saved.pop("history"))
    fields: dict[str, Any] = {name: v[order] if isinstance(v, np.ndarray) else v for name, v in saved.items()}
    return State(**fields, history=history)


def _identity(problem: PreparedProblem, settings: Settings, options: Mapping[str, object]) -> dict[str, object]:
    """Of the solver's settings only those that were changed, so that a later release may add some."""
    defaults = Settings()
    changed = {
        field.name: repr(getattr(settings, field.name))
        for field in dataclasses.fields(settings)
        if field.name != "max_iter" and repr(getattr(settings, field.name)) != repr(getattr(defaults, field.name))
    }
    return {
        "data": _data_digest(problem),
        "parameters": _parameters_digest(problem),
        "options": {**changed, **{name: repr(value) for name, value in options.items()}},
    }


def _path_in_job(identity: Mapping[str, object]) -> Path:
    """A script that runs again makes the same fits in the same order. One that was edited gets other files."""
    folder = job_folder()
    assert folder is not None
    number = next(_fit_numbers)
    if (unmarked := folder / f"fit-{number}.npz").exists():  # of a job that release 0.1 started
        return unmarked
    path = folder / f"fit-{number}-{short_digest(identity)}.npz"
    if not path.exists() and any(folder.glob(f"fit-{number}-*.npz")):
        say("The job's checkpoint is from a fit with other data, parameters or options. This fit starts over.")
    return path


class Checkpoint:
    """A model is known by its values, not by its code: by its cost at the start and at the saved point."""

    def __init__(
        self, path: FilePath | None, problem: PreparedProblem, settings: Settings, options: Mapping[str, object]
    ) -> None:
        """Without a path, it lies in the folder of the job that this runs in."""
        self._problem = problem
        self._identity = _identity(problem, settings, options)
        self._is_the_jobs = path is None
        self._is_failing = False
        self.path = _path_in_job(self._identity) if path is None else Path(path)
        if path is not None and not self.path.parent.is_dir():
            raise InputError(f"Cannot write the checkpoint {self.path}: the folder {self.path.parent} does not exist.")

    def refuse(self, what: str) -> None:
        """A file that the user named is never overwritten by another fit. The job's own just gives way."""
        if not self._is_the_jobs:
            raise InputError(
                f"The checkpoint {self.path} is from a fit with {what}. Remove it, or choose another path."
            )
        say(f"The job's checkpoint is from a fit with {what}. This fit starts over.")

    def save(self, progress: Progress, state: State) -> None:
        """A disk that is full or gone costs only the checkpoint. The last whole one stays."""
        best = None
        if progress.best is not None:
            best = {**progress.best._asdict(), "state": _pack_state(progress.best.state, self._problem)}
        content = {
            "identity": self._identity,
            "progress": {**vars(progress), "best": best},
            "state": _pack_state(state, self._problem),
        }
        try:
            self.path.parent.mkdir(mode=0o700, exist_ok=True)
            write_archive(self.path, "checkpoint", VERSION, content)
        except OSError as error:
            if not self._is_failing:
                self._is_failing = True
                warn(
                    f"The checkpoint {self.path} cannot be written: {error.strerror or error}. The fit goes on and "
                    "tries again after each iteration. The last checkpoint, if there is one, is kept."
                )
            return
        if self._is_failing:
            self._is_failing = False
            say(f"The checkpoint {self.path} is being written again.")
        mark_saved()

    def load(self) -> tuple[Progress, State] | None:
        if not self.path.exists():
            return None
        saved = read_archive(self.path, "checkpoint", VERSION)
        for what, value in self._identity.items():
            if saved["identity"][what] != value:
                self.refuse(f"other {what}")
                return None
        progress = Progress(**saved["progress"])  # what version 1 lacks, here and in the states, has its default
        if saved["version"] == 1:
            progress.has_version_1_starts = True
        if best := saved["progress"]["best"]:
            progress.best = Finished(
                _unpack_state(best["state"], self._problem), Verdict(*best["verdict"]), best["cost"]
            )
        return progress, _unpack_state(saved["state"], self._problem)
