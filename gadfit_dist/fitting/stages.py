"""A fit as a sequence of minimisations: from each start, phase by phase."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from ..arrays import Floats
from ..solvers.state import State, Verdict

_SAME_MINIMUM = 1e-7  # relative: costs that are closer differ only by where each search stopped


class Stage(NamedTuple):
    start: int
    phase: float  # parameters of later phases are held
    rescales: bool = False  # the threshold of a robust loss is estimated anew before it


class Finished(NamedTuple):
    state: State
    verdict: Verdict
    cost: float

    def is_better_than(self, other: Finished) -> bool:
        """The lowest cost wins, even if it is no minimum: then none that was found is the global one."""
        if abs(self.cost - other.cost) <= _SAME_MINIMUM * other.cost:
            return self.verdict.converged and not other.verdict.converged
        return self.cost < other.cost


@dataclass
class Progress:
    stage: int = 0
    threshold: float = 1.0
    first_cost: float = math.nan  # at the user's start values
    best: Finished | None = None
    outcomes: list[tuple[float, str]] = field(default_factory=list)  # the cost and status reached from each start
    has_version_1_starts: bool = False  # it was resumed from such a checkpoint

    def consider(self, finished: Finished | None) -> None:
        """The end of the next start. None if the model cannot be used there."""
        if finished is None:
            self.outcomes.append((math.nan, "blocked"))
            return
        self.outcomes.append((finished.cost, finished.verdict.status))
        if self.best is None or finished.is_better_than(self.best):
            self.best = finished


def plan_stages(phases: Floats, starts: int, rescalings: int) -> list[Stage]:
    """The threshold is settled from the first start, so that the costs of all can be compared."""
    first = phases[0] if len(phases) else 1.0
    distinct = sorted({float(first), *phases[phases != first].tolist()})  # quick for few values and for many alike
    of_first = [Stage(0, phase) for phase in distinct] + [Stage(0, distinct[-1], rescales=True)] * rescalings
    return of_first + [Stage(start, phase) for start in range(1, starts) for phase in distinct]
