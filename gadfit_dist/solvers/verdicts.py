"""The ways in which a minimisation ends. Each failure says what to do about it."""

from __future__ import annotations

from ..errors import ModelError
from .state import Verdict


def converged(reason: str) -> Verdict:
    return Verdict("converged", f"Converged: {reason}.")


def out_of_iterations(limit: int) -> Verdict:
    return Verdict(
        "max_iter",
        f"No convergence within max_iter={limit} iterations. Allow more, start nearer to the minimum, or try "
        "method='geodesic' if the parameters are strongly correlated.",
    )


def out_of_increases(limit: int | None) -> Verdict:
    return Verdict(
        "stalled",
        f"No step was found within max_increases={limit}. Allow more, or start with a larger initial_damping.",
    )


def blocked(error: ModelError) -> Verdict:
    return Verdict("blocked", f"Every step downhill leads to where the model cannot be used. {error}")


def plateau(names: str) -> Verdict:
    return Verdict(
        "plateau",
        f"The fit is on a plateau: here the model does not respond to {names}. "
        "Start where the model overlaps the data; after gd.fit, result.plot(start=True) shows where it lay.",
    )


def switched_off(names: str, on_bound: str) -> Verdict:
    return Verdict(
        "plateau",
        f"The fit is on a plateau: with {on_bound} on a bound, the model does not respond to {names}. "
        "Try other start values for those, or remove that part of the model if the data does not call for it.",
    )


def runaway(names: str) -> Verdict:
    return Verdict(
        "runaway",
        f"No minimum was found: {names} ran off towards infinity. Try other start values, "
        "give bounds, or fix or remove what the data does not call for.",
    )


def stalled(names: str) -> Verdict:
    return Verdict(
        "stalled",
        f"The search stalled: no step lowers chi2, though the slope says that one should (most for {names}). "
        "Check the model for jumps or noise, tighten the tolerances of its integrals, or try other start values.",
    )
