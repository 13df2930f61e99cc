"""The whole state of a fit in a file, from which the same call goes on to the same bits."""

from __future__ import annotations

import dataclasses
import hashlib
import itertools
import os
from pathlib import Path
from typing import Any

import numpy as np

from ..archive import FilePath, read_archive, write_archive
from ..errors import InputError
from ..execution.jobs import CHECKPOINTS_VARIABLE
from ..passes.problem import Problem
from ..problem.sources import Source
from ..solvers.settings import Settings
from ..solvers.state import Iteration, State, Verdict
from .stages import Finished, Progress

VERSION = 1

_fit_numbers = itertools.count(1)


def job_checkpoint(is_distributed: bool) -> Path | None:
    """In a submitted job, each fit on the cluster has one. A requeued script makes the same fits in the same order."""
    if not (is_distributed and (folder := os.environ.get(CHECKPOINTS_VARIABLE))):
        return None
    Path(folder).mkdir(exist_ok=True)
    return Path(folder, f"fit-{next(_fit_numbers)}.npz")


def _data_digest(problem: Problem) -> str:
    digest = hashlib.sha256()
    for dataset in problem.datasets:
        for column in (*dataset.x_rows, dataset.y, dataset.sigma):
            digest.update(f"|{len(dataset)}|".encode())
            if isinstance(column, np.ndarray):
                digest.update(np.ascontiguousarray(column).data)
            else:
                digest.update((column.identity() if isinstance(column, Source) else repr(column)).encode())
    return digest.hexdigest()


def _parameters_digest(problem: Problem) -> str:
    layout = problem.layout
    digest = hashlib.sha256(repr([(s.name, s.shape, s.count) for s in layout.slots.values()]).encode())
    groups = [slots.group_of for slots in layout.slots.values() if slots.group_of is not None]
    priors = np.nan_to_num([layout.prior_mean, layout.prior_deviation])
    for array in (layout.start, layout.lower, layout.upper, layout.is_free, layout.phase, priors, *groups):
        digest.update(np.ascontiguousarray(array, dtype=np.float64).data)
    return digest.hexdigest()


def _pack_state(state: State, problem: Problem) -> dict[str, Any]:
    return {**vars(state), "history": np.array(state.history), "slots": problem.free_slots}


def _unpack_state(saved: dict[str, Any], problem: Problem) -> State:
    """The vectors are stored with the slot of each entry, so the order of the columns is no part of the format."""
    order = np.argsort(problem.column_of[saved.pop("slots")])
    history = Iteration.from_table(saved.pop("history"))
    fields: dict[str, Any] = {name: v[order] if isinstance(v, np.ndarray) else v for name, v in saved.items()}
    return State(**fields, history=history)


class Checkpoint:
    """A model is known by its values, not by its code: by its cost at the start and at the saved point."""

    def __init__(self, path: FilePath, problem: Problem, settings: Settings, options: dict[str, Any]) -> None:
        self.path, self._problem = Path(path), problem
        if not self.path.parent.is_dir():
            raise InputError(f"Cannot write the checkpoint {self.path}: the folder {self.path.parent} does not exist.")
        defaults = Settings()
        changed = {
            field.name: repr(getattr(settings, field.name))
            for field in dataclasses.fields(settings)
            if field.name != "max_iter" and repr(getattr(settings, field.name)) != repr(getattr(defaults, field.name))
        }
        self._identity = {
            "data": _data_digest(problem),
            "parameters": _parameters_digest(problem),
            "options": {**changed, **{name: repr(value) for name, value in options.items()}},
        }

    def refusal(self, what: str) -> InputError:
        return InputError(f"The checkpoint {self.path} is from a fit with {what}. Remove it, or choose another path.")

    def save(self, progress: Progress, state: State) -> None:
        best: Any = progress.best
        if best is not None:
            best = {"state": _pack_state(best.state, self._problem), "verdict": best.verdict, "cost": best.cost}
        content = {**vars(progress), "best": best}
        write_archive(
            self.path,
            "checkpoint",
            VERSION,
            {"identity": self._identity, "progress": content, "state": _pack_state(state, self._problem)},
        )

    def load(self) -> tuple[Progress, State] | None:
        if not self.path.exists():
            return None
        saved = read_archive(self.path, "checkpoint", VERSION)
        for what, value in self._identity.items():
            if saved["identity"][what] != value:
                raise self.refusal(f"other {what}")
        progress = Progress(**saved["progress"])
        if best := saved["progress"]["best"]:
            progress.best = Finished(
                _unpack_state(best["state"], self._problem), Verdict(*best["verdict"]), best["cost"]
            )
        return progress, _unpack_state(saved["state"], self._problem)
