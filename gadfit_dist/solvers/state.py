"""All that the solver carries from one iteration to the next, as plain data, and how it ends."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from ..arrays import Flags, Floats


class Iteration(NamedTuple):
    """One accepted step. Iteration 0 is the start."""

    iteration: int
    chi2: float  # the cost that is minimised
    damping: float
    radius: float
    evaluations: int
    gain_ratio: float = math.nan  # the decrease, over that which the linear model predicted
    cos_steps: float = math.nan  # between this step and the one before
    acceleration_ratio: float = math.nan
    cos_phi: float = math.nan  # between the residuals and the range of the Jacobian, before the step
    grad_chi2: float = math.nan  # the length of the cost's gradient, before the step

    @classmethod
    def from_table(cls, table: Floats) -> list[Iteration]:
        return [
            cls(int(iteration), chi2, damping, radius, int(evaluations), *ratios)
            for iteration, chi2, damping, radius, evaluations, *ratios in table.tolist()
        ]


@dataclass
class State:
    x: Floats
    origin: Floats  # each parameter's first value that was not zero
    scale: Floats  # D
    velocity: Floats  # the last step, without its acceleration
    acceleration: Floats
    last_newton: Floats  # the Gauss-Newton step from the last point; zero if the step taken was held back
    form: str
    radius: float = math.nan
    damping: float = 0.0
    growth: float = 2.0  # Nielsen's factor for the next increase
    success: float = 0.5  # Umrigar and Nightingale's running score
    lowest_cost: float = math.inf
    last_cost: float = math.inf
    last_gain: float = math.inf
    rate: float = 0.0  # the most of the distance that plain steps would have left, where they were extrapolated
    was_determined: bool = False  # the Jacobian has had full rank at some point
    noise: float = 0.0  # of the cost, if the search has run into any beyond rounding
    set_aside: Flags | None = None  # the parameters that take no part in the joint steps
    lost: Flags | None = None  # those that have run off, or to where they no longer matter
    separated_at: int = -1  # the iteration at which the blocks last took steps of their own
    projected: Flags | None = None  # the linear parameters, while variable projection is on
    has_projected: bool = False
    escapes: int = 0
    iteration: int = 0
    evaluations: int = 0
    jacobians: int = 0
    curvatures: int = 0
    history: list[Iteration] = field(default_factory=list)


class Verdict(NamedTuple):
    """`status` is "converged", or one of "max_iter", "stopped", "plateau", "runaway", "stalled", "blocked"."""

    status: str
    message: str

    @property
    def converged(self) -> bool:
        return self.status == "converged"
