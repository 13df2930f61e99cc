"""What a callback sees of an iteration, and what is logged of it."""

from __future__ import annotations

import logging
import sys
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..bars import bar
from ..errors import InputError, require_choice
from ..solvers.state import Iteration

logger = logging.getLogger("gadfit_dist")

_RATIOS = ("cos_phi", "grad_chi2", "cos_steps", "acceleration_ratio", "gain_ratio")
ITEMS = ("chi2", "shared", "local", "delta1", "delta2", *_RATIOS, "timing", "workloads", "memory")
_LEVELS = ((), ("chi2",), ("chi2", "shared", "timing"), ITEMS)


@dataclass(frozen=True)
class FitState:
    """A fit after one iteration. It also has the fields of an entry of `result.history`."""

    record: Iteration
    seconds: float
    _vectors: tuple[Floats, Floats, Floats]
    _by_name: Callable[[Floats, bool], object]  # of a vector, and whether that is a position or a step

    def __getattr__(self, name: str) -> Any:
        if name not in Iteration._fields:
            raise AttributeError(name)
        return getattr(self.record, name)

    @property
    def values(self) -> Any:
        """By name for `gd.fit`, and as a vector for `gd.least_squares`."""
        position, _, _ = self._vectors
        return self._by_name(position, True)

    x = values

    @property
    def delta1(self) -> Any:
        """The step's velocity."""
        _, velocity, _ = self._vectors
        return self._by_name(velocity, False)

    @property
    def delta2(self) -> Any:
        """The step's acceleration, half of which is added to it."""
        _, _, acceleration = self._vectors
        return self._by_name(acceleration, False)


class Log:
    """Lines go to the logger "gadfit_dist": at INFO if `verbose` asks for them, and chi2 otherwise at DEBUG."""

    def __init__(self, verbose: int | Collection[str], local_names: Collection[str] = ()) -> None:
        if isinstance(verbose, int) and not 0 <= verbose < len(_LEVELS):
            raise InputError(f"verbose must be 0, 1, 2, 3 or a list of items, not {verbose}.")
        self.items: Collection[str]
        if isinstance(verbose, int):
            self.items = _LEVELS[verbose]
        else:
            self.items = [verbose] if isinstance(verbose, str) else verbose
        for item in self.items:
            require_choice("An item of verbose", item, ITEMS)
        self._local_names = local_names

    @property
    def is_on(self) -> bool:
        return bool(self.items) or logger.isEnabledFor(logging.DEBUG)

    def line(self, text: str) -> None:
        if not self.items:
            logger.debug("%s", text)
            return
        record = logger.makeRecord(logger.name, logging.INFO, __file__, 0, "%s", (text,), None)
        # `verbose` is the user's explicit wish, so it holds whatever the logger's level, and without any set-up.
        handler = logger if logger.hasHandlers() else logging.StreamHandler(sys.stderr)
        handler.handle(record)

    def _vector(self, title: str, values: Mapping[str, ArrayLike] | Floats, wanted: Callable[[str], bool]) -> None:
        by_name = values if isinstance(values, Mapping) else {"x": values}
        for name, value in by_name.items():
            if wanted(name):
                self.line(f"  {title}{name} = {np.array2string(np.asarray(value), precision=7, threshold=12)}")

    def iteration(self, state: FitState) -> None:
        ratios = "".join(f", {name} {getattr(state, name):.3g}" for name in _RATIOS if name in self.items)
        self.line(
            f"iteration {state.iteration}: chi2 {state.chi2:.10g}, damping {state.damping:.3g}{ratios}, "
            f"{state.seconds:.2f} s"
        )

        def is_shown(name: str) -> bool:
            return ("local" if name in self._local_names else "shared") in self.items

        def is_step_shown(name: str) -> bool:
            return name not in self._local_names or is_shown(name)

        self._vector("", state.values, is_shown)
        for item in ("delta1", "delta2"):
            if item in self.items:
                self._vector(f"{item} of ", getattr(state, item), is_step_shown)


class FitBar:
    """Counts a fit's starts if it has several, and else its iterations, unless a log or a callback tells of those."""

    def __init__(self, starts: int, has_other_output: bool) -> None:
        self._counts_starts = starts > 1
        self._ended = 0
        self._bar = bar(starts, "starts", "starts") if self._counts_starts else bar(None, "fitting", "iterations")
        if has_other_output and not self._counts_starts:
            self._bar.close()

    def iteration(self, state: FitState, ended_starts: int) -> None:
        count = ended_starts - self._ended if self._counts_starts else 1
        self._ended = ended_starts
        self._bar.update(count, f"chi2 {state.record.chi2:.8g}")

    def start_ended(self, ended_starts: int) -> None:
        self._bar.update(ended_starts - self._ended)
        self._ended = ended_starts

    def close(self) -> None:
        self._bar.close()
