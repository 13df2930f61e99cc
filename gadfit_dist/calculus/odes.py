"""`gd.odeint`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..ad.graph import Node
from ..equations.ode_solver import march, take_failure
from ..equations.solutions import Ode
from ..errors import InputError, OdeError, optional_module, require_choice
from ..tracing.branches import refuse
from ..tracing.recording import is_tracing, trace_body
from ..tracing.tracer import Tracer, as_tracer, elementwise
from .numeric import run_compiled
from .plain import TRACING_ERRORS, trace_over_arrays

_METHODS = {"bdf": "BDF", "adams": "Adams"}
_SMALLEST_ATOL = 1e-20


def odeint(
    rhs: Callable[[Any, Any], Any],
    y0: Any,
    t: Any,
    t0: Any = 0,
    *,
    method: str = "bdf",
    rtol: float = 1e-9,
    atol: Any = None,
    max_steps: int = 10_000,
) -> Any:
    """The solution of dy/dt = `rhs(t, y)` with y(t0) = y0. `odeint(...)[i]` is state i at the times `t`.

    The times may be in any order. `method` is "bdf" for stiff problems or "adams" for others. `atol` is one number
    or one per state; by default it is rtol / 1000 of the largest initial value. `max_steps` limits the steps between
    two times. A solve that fails raises `OdeError`; in a fit, it rejects the trial step.
    """
    require_choice("method", str(method).lower(), _METHODS)
    if not (0 < rtol < 1 and max_steps >= 1 and (atol is None or np.all(np.asarray(atol) > 0))):
        raise InputError(
            f"gd.odeint needs 0 < rtol < 1, atol > 0 and max_steps >= 1, not {rtol}, {atol} and {max_steps}."
        )
    optional_module("sksundae", "ode")
    options = float(rtol), int(max_steps), _METHODS[method.lower()]
    first = list(y0) if isinstance(y0, list | tuple) or np.ndim(y0) else [y0]
    if np.ndim(atol) and len(atol) != len(first):
        raise InputError(f"gd.odeint has {len(first)} initial values, but {len(atol)} values of atol.")

    def tolerances() -> list[Any]:
        if atol is not None:
            return np.broadcast_to(atol, len(first)).tolist()  # type: ignore[no-any-return]
        largest = np.max(as_tracer([abs(value) for value in first]), axis=0) if is_tracing() else np.max(np.abs(first))
        return [np.where(largest > 0, 1e-3 * rtol * largest, _SMALLEST_ATOL)] * len(first)

    def check(count: int) -> None:
        if count != len(first):
            raise InputError(
                f"gd.odeint has {len(first)} initial values, but its right-hand side returns {count} rates."
            )

    def traced() -> Any:
        (clock, *states), rates = trace_body(
            lambda v: rhs(Tracer(v[0]), Tracer(np.array(v[1:], dtype=object))), 1 + len(first)
        )
        check(rates.grid().size)
        operands = [as_tracer(value) for value in (t0, *first, *tolerances())]
        if not all(isinstance(operand.nodes, Node) for operand in operands):
            refuse("an initial value of gd.odeint is an array", "give one number for each state")
        start, *rest = (operand.nodes for operand in operands)
        ode = Ode(clock, states, clock, start, rest[: len(first)], rest[len(first) :], list(rates.grid().flat), options)
        times = elementwise(lambda time, *_: time, t, *operands, Tracer(clock, rates.axis and -1))
        solutions = np.array([ode._replace(time=time).solution() for time in times.grid().flat], dtype=object)
        return Tracer(solutions.T.reshape(len(first), *times.grid().shape), times.axis)

    if is_tracing():
        return traced()
    t = np.asarray(t, dtype=np.float64)
    take_failure()
    try:
        result, scope = trace_over_arrays(traced, lambda array: array is t)
        states = run_compiled(list(result.grid().flat), scope.arrays()).reshape(len(first), *t.shape)
    except TRACING_ERRORS:  # a right-hand side that cannot be traced is called as it is

        def rates(time: float, y: Any, out: Any) -> None:
            values = np.ravel(rhs(time, y.copy()))
            check(len(values))
            out[:] = values

        rates(float(t0), np.array(first, dtype=float), np.empty(len(first)))
        states = march(
            rates,
            None,
            t.ravel(),
            float(t0),
            np.array(first, dtype=float),
            np.array(tolerances(), dtype=float),
            options,
        )
        states = states.reshape(len(first), *t.shape)
    if failure := take_failure():
        raise OdeError(failure)
    return states
