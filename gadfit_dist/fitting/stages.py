"""A fit as a sequence of minimisations: from each start, phase by phase."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats
from ..errors import InputError, did_you_mean
from ..passes.problem import Problem
from ..solvers.state import State, Verdict


class Stage(NamedTuple):
    start: int
    phase: float  # parameters of later phases are held
    rescales: bool = False  # the threshold of a robust loss is estimated anew before it


class Finished(NamedTuple):
    state: State
    verdict: Verdict
    cost: float


@dataclass
class Progress:
    stage: int = 0
    threshold: float = 1.0
    first_cost: float = np.nan  # at the user's start values
    best: Finished | None = None
    outcomes: list[list[Any]] = field(default_factory=list)  # the cost and status reached from each start

    def consider(self, finished: Finished) -> None:
        """The lowest cost wins, even if it is no minimum: then none that was found is the global one."""
        self.outcomes.append([finished.cost, finished.verdict.status])
        best = self.best
        is_tie = best is not None and abs(finished.cost - best.cost) <= 1e-7 * best.cost
        if best is None or (
            finished.verdict.converged > best.verdict.converged if is_tie else finished.cost < best.cost
        ):
            self.best = finished


def plan_stages(phases: Floats, starts: int, rescalings: int) -> list[Stage]:
    """The threshold is settled from the first start, so that the costs of all can be compared."""
    distinct = sorted(set(phases.tolist())) or [1.0]
    stages = [Stage(start, phase) for start in range(starts) for phase in distinct]
    stages[len(distinct) : len(distinct)] = [Stage(0, distinct[-1], True)] * rescalings
    return stages


def vector_by_name(problem: Problem, values: Mapping[str, Any], default: Floats, what: str) -> Floats:
    """A vector over the free columns, from values given as `result.values` holds them."""
    vector, known = default.copy(), problem.layout.slots
    for name, value in values.items():
        if name not in known:
            raise InputError(f"{what} names {name!r}, which is not a parameter.{did_you_mean(name, known)}")
        try:
            vector[known[name].of()] = np.broadcast_to(value, np.shape(known[name].pick(vector))).reshape(
                known[name].of().shape
            )
        except (TypeError, ValueError):
            raise InputError(f"{what} gives {value!r} for {name!r}, which does not have its shape.") from None
    return vector[problem.free_slots]


def start_points(problem: Problem, starts: int | Sequence[Mapping[str, Any]], seed: int) -> list[Floats]:
    """The user's start, then those given or drawn.

    Draws are a Latin hypercube: over the bounds where there are two (by the logarithm if they span decades), and
    else up to a factor of ten either way.
    """
    first, lower, upper = (vector[problem.free_slots] for vector in (problem.start, problem.lower, problem.upper))
    if not isinstance(starts, Integral):
        if not isinstance(starts, Sequence) or not all(isinstance(start, Mapping) for start in starts):
            raise InputError("starts must be a whole number, or a list of dictionaries of further start values.")
        return [
            first,
            *(np.clip(vector_by_name(problem, start, problem.start, "A start"), lower, upper) for start in starts),
        ]
    count = int(starts) - 1
    if count < 0:
        raise InputError(f"starts must be at least 1, not {starts}.")
    if not count:
        return [first]
    generator = np.random.default_rng(seed)
    strata = generator.permuted(np.tile(np.arange(count), (len(first), 1)), axis=1).T
    unit = (strata + generator.random(strata.shape)) / count
    with np.errstate(all="ignore"):
        boxed = np.where(
            (lower > 0) & (upper > 100 * lower), lower * (upper / lower) ** unit, lower + (upper - lower) * unit
        )
        drawn = np.where(np.isfinite(upper - lower), boxed, first * 10 ** (2 * unit - 1))
    return [first, *np.clip(drawn, lower, upper)]
