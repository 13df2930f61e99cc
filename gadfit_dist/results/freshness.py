"""A result must answer for the model that was fitted, though the user's function may have changed since.

A tape is a copy, and cannot change. Any other engine calls the function, which may read a global or a loop's variable.
So before such a model is used again, it has to give the chi2 that it gave in the fit.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

from ..ad import serial
from ..arrays import Floats
from ..engines.compiled import CompiledEngine
from ..passes.accuracy import accuracy_of_a_fit
from ..passes.pointwise import Misfit, ask_here
from ..passes.prepared_problem import PreparedProblem, Term

SAME_CHI2 = 1e-6  # of its root. A model that has moved by less shifts no curve or interval visibly
_ACCURACY_MARGIN = 10  # times the engine's accuracy, by which two evaluations of one model may differ

ADVICE = (
    "Its function, something that the function reads (a global, a loop's variable) or the data has changed. Restore "
    "that or fit again; functools.partial binds a value for good. The values and errors still stand."
)


def calls_users_code(term: Term) -> bool:
    engine = term.choice.engine
    if not isinstance(engine, CompiledEngine):
        return True
    return not (engine.releases_gil or serial.is_portable(engine.tape))


def is_same_chi2(now: float, before: float, signal: float, accuracy: float, tolerance: float = SAME_CHI2) -> bool:
    """`signal` is the sum of (y / sigma)^2, and `accuracy` is that of the model, relative."""
    allowed = tolerance * math.sqrt(before) + _ACCURACY_MARGIN * accuracy * math.sqrt(signal)
    return abs(math.sqrt(abs(now)) - math.sqrt(before)) <= allowed


def first_changed(
    problem: PreparedProblem, values: Floats, chi2: Floats, numbers: Iterable[int], tolerance: float = SAME_CHI2
) -> int | None:
    """The first of these datasets whose chi2 is no longer the one given."""
    for number in numbers:
        term, _ = problem.term_of(number)
        parts = ask_here(problem.chunks_of_dataset(number), Misfit(values))
        now = sum(part.chi2 for part in parts)
        signal = sum(part.signal for part in parts)
        if not is_same_chi2(now, abs(chi2[number]), signal, accuracy_of_a_fit(term.choice.engine), tolerance):
            return number
    return None
