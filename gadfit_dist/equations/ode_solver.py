"""Solve an ODE node with SUNDIALS' CVODE, on compiled rates and their compiled Jacobian."""

from __future__ import annotations

import contextlib
import io
import os
import threading
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from ..ad.evaluate import BINDER_RULES, Numbers, Values
from ..ad.graph import ONE, ZERO, Node
from ..ad.modes import reverse
from ..ad.scopes import captures
from ..arrays import Floats
from ..errors import InputError, optional_module
from ..kernels.kernel import FlatKernel
from .solutions import Ode

_record = threading.local()
_solving = threading.RLock()  # the binding prints its errors, and silencing that concerns the whole process


def take_failure() -> str:
    """Why the first solve in this thread failed since this was last asked; empty if none did."""
    failure, _record.failure = getattr(_record, "failure", ""), ""
    return failure


def march(
    rates: Any,
    jacobian: Any,
    times: Floats,
    start: float,
    first: Floats,
    tolerances: Floats,
    options: tuple[float, int, str],
) -> Floats:
    """(states, times); NaN beyond a failure. The times may be in any order, repeat, and lie on both sides of the
    start."""
    rtol, max_steps, method = options
    distinct, position = np.unique(times, return_inverse=True)
    states = np.full((len(distinct), len(first)), np.nan)
    is_start = abs(distinct - start) <= 1e-15 * abs(start)  # closer than the solver can step
    states[is_start] = first
    is_due = np.isfinite(distinct) & ~is_start & np.isfinite([start, *first, *tolerances]).all()
    sides = np.flatnonzero(is_due & (distinct > start)), np.flatnonzero(is_due & (distinct < start))[::-1]
    # SUNDIALS warns of tiny steps on the process's standard output, though a rejected trial step is no news.
    os.environ.setdefault("SUNLOGGER_WARNING_FILENAME", os.devnull)
    cvode = optional_module("sksundae.cvode", "ode").CVODE
    with _solving, contextlib.redirect_stdout(io.StringIO()):
        for side in filter(len, sides):
            solver = cvode(rates, method=method, rtol=rtol, atol=tolerances, jacfn=jacobian, max_num_steps=max_steps)
            solver.init_step(start, np.array(first))
            for index in side:
                step = solver.step(distinct[index])
                if not step.success:
                    why = f"The ODE solver stopped at t = {step.t:.8g}, short of {distinct[index]:.8g}: {step.message}"
                    _record.failure = getattr(_record, "failure", "") or why
                    break
                states[index] = step.y
    return np.asarray(states[position].T)


class OdeSolver:
    def __init__(self, variables: tuple[Node, ...], rates: tuple[Node, ...], options: tuple[float, int, str]) -> None:
        self.captured = captures(rates, variables)
        known, self._options = {*variables, *self.captured}, options
        slopes = np.array([reverse({rate: ONE}, variables[1:], known) for rate in rates])
        self._places = np.nonzero(np.frompyfunc(lambda slope: slope is not ZERO, 1, 1)(slopes))
        self._rates = FlatKernel([*variables, *self.captured], rates)
        self._slopes = FlatKernel([*variables, *self.captured], list(slopes[self._places]))

    def solve(self, times: Floats, start: float, first: Floats, tolerances: Floats, captured: Floats) -> Floats:
        size = len(first)
        (run_rates, rate_in, rate_out), (run_slopes, slope_in, slope_out) = (self._rates.bind(), self._slopes.bind())
        rate_in[1 + size :] = slope_in[1 + size :] = captured
        state_in = rate_in[1 : 1 + size]

        def rates(t: float, y: Floats, out: Floats) -> None:
            rate_in[0], state_in[:] = t, y
            run_rates()
            out[:] = rate_out

        def jacobian(t: float, y: Floats, _: Floats, out: Floats) -> None:
            slope_in[0], slope_in[1 : 1 + size] = t, y
            run_slopes()
            out[self._places] = slope_out

        return march(rates, jacobian, times, start, first, tolerances, self._options)


_solver = lru_cache(maxsize=64)(OdeSolver)


def solver_for(ode: Ode) -> OdeSolver:
    return _solver((ode.clock, *ode.states), tuple(ode.rates), ode.options)


def _evaluate(
    binder: Node, members: Sequence[Node], outer: Sequence[Any], captured: Values, numbers: Numbers
) -> list[Any]:
    """One solve for each distinct set of operands, whatever the number of times."""
    if not isinstance(numbers.constant(0), float):
        raise InputError("gd.odeint works in double precision only.")
    ode = Ode.of(binder)
    solver, size = solver_for(ode), len(ode.states)
    times, *operands = np.broadcast_arrays(*outer, *(captured[node] for node in solver.captured))
    cases, case_of = np.unique(np.reshape(operands, (len(operands), -1)), axis=1, return_inverse=True)
    states = np.empty((size, times.size))
    for index, case in enumerate(cases.T):
        points = np.ravel(case_of) == index
        states[:, points] = solver.solve(times.ravel()[points], case[0], *np.split(case[1:], [size, 2 * size]))
    return [states[member.attr].reshape(times.shape)[()] for member in members]


BINDER_RULES["ode"] = _evaluate
