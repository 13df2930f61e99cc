"""Roots and minima on duals. SciPy finds the place on plain numbers, and Newton's steps from there give its slopes.

So it is the place that the function itself finds, and a call in a loop costs no tracing of the search.
"""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy

import numpy as np

from ..ad.differences import difference_columns
from ..arrays import EPSILON, Floats
from ..duals.dual import Dual, Function, Value, as_constant, gathered, value_of
from ..duals.run import current_run
from ..tracing.recording import is_tracing
from ..tracing.tracer import is_complex

# Of the root. A longer step shows that the search has ended on a jump, or has not converged.
_LONGEST_LAST_STEP = 1e-7
_LONGEST_LAST_STEP_AT_ZERO = 1e-14  # of the start


def is_on_duals() -> bool:
    """In lockstep a number stands for many points, which SciPy's searches cannot take."""
    run = current_run()
    return run is not None and run.in_step is None and not is_tracing()


def note_search(accuracy: float) -> None:
    """The function's own result is only this accurate."""
    run = current_run()
    assert run is not None
    run.findings.has_stand_ins = True
    run.findings.reference_accuracy = max(run.findings.reference_accuracy, accuracy)


def without_slopes(argument: Value) -> Value:
    """What SciPy's own code can take: duals become their values, and so do the results of a callback."""
    if type(argument) in (list, tuple):
        return type(argument)(map(without_slopes, argument))
    if callable(argument):
        return lambda *args: without_slopes(argument(*(as_constant(copy(arg)) for arg in args)))
    return value_of(argument)


def _values_of(f: Function) -> Function:
    return lambda x: np.ravel(value_of(f(Dual(x.copy()))))


def _with_slopes(f: Function, found: Floats, start: Value, bounds: Sequence[float] = (-np.inf, np.inf)) -> Value:
    """The root of f that is next to `found`, or NaN. Both f and its argument are vectors.

    On duals, the step x - f(x) / f' is the implicit function theorem. f' is a difference, good to about 1e-10, and
    each step multiplies the error of the value and of the slopes by that. So two leave none.
    """
    values = _values_of(f)
    lower, upper = (np.full(len(found), bound) for bound in bounds)
    jacobian = difference_columns(values, found, values(found), lower, upper, "central").T
    x = Dual(found)
    try:
        inverse = np.linalg.inv(jacobian)
    except np.linalg.LinAlgError:
        return x * np.nan
    for _ in range(2):
        step = inverse @ np.ravel(gathered(f(x.copy())))
        x = x - step
    allowed = _LONGEST_LAST_STEP * abs(found).max() + _LONGEST_LAST_STEP_AT_ZERO * np.max(np.abs(start))
    return x if abs(value_of(step)).max() <= allowed else x * np.nan


def root_between(f: Function, lower: Value, upper: Value) -> Value:
    """Of a function of one number."""
    from scipy import optimize

    ends = sorted(float(value_of(end)) for end in (lower, upper))
    finest = EPSILON**2 * (ends[1] - ends[0])
    found = optimize.brentq(lambda x: value_of(f(np.float64(x))), *ends, xtol=finest, disp=False)
    return _with_slopes(lambda x: f(x[0]), np.array([found]), ends, ends)[0]


def root_near(f: Function, guess: Value) -> Value:
    """Of a function from vectors to vectors."""
    from scipy import optimize

    start = np.ravel(value_of(guess)) * 1.0
    found, *_ = optimize.fsolve(_values_of(f), start, full_output=True)  # in full, so that it does not warn
    return _with_slopes(f, found, start)


def root_from(f: Function, guess: Value) -> Value:
    """Of a function of one number, real or complex."""
    if not is_complex(guess):
        return root_near(lambda x: f(x[0]), guess)[0]

    def parts(x: Value) -> Value:
        value = f(x[0] + 1j * x[1])
        return [value.real, value.imag]

    real, imag = root_near(parts, [guess.real, guess.imag])
    return real + 1j * imag
