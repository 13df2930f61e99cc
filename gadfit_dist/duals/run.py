"""One call of a function on duals, and what is learnt during it."""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from ..arrays import Flags, Floats


@dataclass
class Findings:
    """What limits the derivatives of a function, gathered over its runs."""

    accuracy: float = 0.0  # of its integrals and ODEs, relative
    reference_accuracy: float = 0.0  # to which it should agree with the plain function
    has_differenced_ufunc: bool = False
    opaque_calls: dict[str, str] = field(default_factory=dict)  # name -> file and line; each was differenced alone
    has_stand_ins: bool = False  # for SciPy's solvers
    nesting: int = 0  # the most integrals within each other


@dataclass
class DualRun:
    """Each direction of the slopes belongs to one parameter, whose value and bounds guide any differences."""

    origin: Floats
    lower: Floats
    upper: Floats
    findings: Findings
    # Zero times an infinite slope is zero. Seeing to that is slow, so it is done only in a second run, if NaN came up.
    is_careful: bool = False
    # Set for a function written for one point, which runs on many in lockstep: those still on the first one's path.
    in_step: Flags | None = None

    @contextmanager
    def entered(self) -> Iterator[None]:
        before = _local.run
        _local.run = self
        try:
            with np.errstate(all="ignore"):
                yield
        finally:
            _local.run = before


class _Local(threading.local):
    run: DualRun | None = None


_local = _Local()


def current_run() -> DualRun | None:
    return _local.run


@contextmanager
def paused() -> Iterator[None]:
    """For calls on plain numbers in the middle of a run."""
    before = _local.run
    _local.run = None
    try:
        yield
    finally:
        _local.run = before


def place_of_caller() -> str:
    """The file and line of the user's code that is being run."""
    frame = sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ("gadfit_dist", "numpy", "scipy"):
        frame = frame.f_back
    return f"{frame.f_code.co_filename}:{frame.f_lineno}"


class Condition(np.ndarray):
    """A comparison in lockstep. `if` follows the first point, and those that disagree are left for a later run."""

    def __bool__(self) -> bool:
        run = _local.run
        outcomes = np.asarray(self, dtype=bool)
        if run is None or run.in_step is None or outcomes.shape != run.in_step.shape:
            return bool(outcomes)
        run.in_step &= outcomes == outcomes[0]
        return bool(outcomes[0])
