"""From the probability that an interval is to hold to a number of standard errors."""

from __future__ import annotations

import math

from scipy import special

from ..errors import InputError

ONE_SIGMA = math.erf(math.sqrt(0.5))


def tails(level: float) -> tuple[float, float]:
    """The probabilities below the two ends of a central interval."""
    if not 0 < level < 1:
        raise InputError(f"level is a probability, such as 0.95, so it cannot be {level}.")
    return 0.5 - level / 2, 0.5 + level / 2


def quantile(level: float, dof: int | None) -> float:
    """How many standard errors hold this probability: by Student's t if the variance was estimated."""
    _, upper = tails(level)
    return float(special.ndtri(upper) if dof is None else special.stdtrit(dof, upper))
