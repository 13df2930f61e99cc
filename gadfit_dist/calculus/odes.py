"""`gd.odeint`."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..ad.graph import ZERO, Node, placeholder, variable
from ..arrays import Floats
from ..engines.numeric import run_compiled
from ..engines.plain import TRACING_ERRORS, trace_over_arrays
from ..engines.through_tape import takes_duals
from ..equations.cvode import library
from ..equations.ode import METHODS, Ode, OdeOptions
from ..equations.ode_solver import solve, take_failure
from ..equations.right_side import RightSide
from ..equations.switches import hold_switches, with_impulses
from ..errors import InputError, OdeError, require_choice
from ..tracing.branches import refuse
from ..tracing.recording import is_tracing, trace_body
from ..tracing.tracer import Tracer, as_tracer, elementwise

Number = Any  # plain or traced
Numbers = Any  # one, or a sequence or array of them
Rates = Callable[[Number, Numbers], Numbers]
_DEFAULT_ATOL = 1e-3  # times rtol, times the size of the state


@takes_duals(points="t")
def odeint(
    rhs: Rates,
    y0: Numbers,
    t: Numbers,
    t0: Number = 0,
    *,
    method: str = "bdf",
    rtol: float = 1e-9,
    atol: float | Sequence[float] | Floats | None = None,
    max_steps: int = 10_000,
    points: Iterable[Number] = (),
    max_step: Number | None = None,
    impulses: Iterable[tuple[Number, Numbers]] = (),
) -> Numbers:
    """The solution of dy/dt = rhs(t, y) with y(t0) = y0.

    Jumps, kinks and pulses of `rhs` are read from its expression, and no step crosses them. Derivatives take account
    of those that move with a parameter or depend on the state.

    Parameters
    ----------
    rhs : callable
        `rhs(t, y)` returns the rate of each state.
    y0 : sequence of numbers, or one number
        The states at `t0`.
    t : number or array
        The times, in any order and on either side of `t0`.
    t0 : number
        The time of `y0`.
    method : {"bdf", "adams"}
        "bdf" suits stiff problems, and "adams" takes fewer steps on others.
    rtol : float
        The relative error allowed in each step.
    atol : float or one float for each state, optional
        The absolute error allowed. By default it is rtol / 1000 of each state's own size.
    max_steps : int
        The most steps between two times.
    points : sequence of numbers
        Further times that no step may cross.
    max_step : number, optional
        The longest step.
    impulses : sequence of (time, change)
        At each `time`, the sequence `change` is added to the states. The result at that very time includes it.

    Returns
    -------
    array
        Its entry i is state i at the times `t`.

    Raises
    ------
    OdeError
        If the solver cannot reach a time. In a fit, that rejects the trial step.

    Examples
    --------
    >>> gd.odeint(lambda t, y: [-np.log(2) * y[0]], [8.0], [1, 2, 3], impulses=[(2, [10])])[0].round(6)
    array([ 4., 12.,  6.])
    """
    require_choice("method", str(method).lower(), METHODS)
    if not (0 < rtol < 1 and max_steps >= 1 and (atol is None or np.all(np.asarray(atol) > 0))):
        raise InputError(
            f"gd.odeint needs 0 < rtol < 1, atol > 0 and max_steps >= 1, not {rtol}, {atol} and {max_steps}."
        )
    if isinstance(max_step, int | float) and not max_step > 0:
        raise InputError(f"gd.odeint needs max_step > 0, not {max_step}.")
    library()  # so that a missing SUNDIALS is reported here
    first = _as_list(y0)
    if not first:
        raise InputError("gd.odeint needs at least one initial value.")
    options = OdeOptions(
        float(rtol), int(max_steps), METHODS[method.lower()], size=len(first), scales_tolerances=int(atol is None)
    )
    problem = _Problem(
        rhs=rhs,
        start=t0,
        max_step=math.inf if max_step is None else max_step,
        points=_as_list(points),
        first=first,
        tolerances=_tolerances(_DEFAULT_ATOL * rtol if atol is None else atol, len(first)),
        impulses=[_impulse(impulse, len(first)) for impulse in impulses],
        options=options,
    )
    if is_tracing():
        return problem.traced(t)
    take_failure()
    states = problem.solved(np.asarray(t, dtype=np.float64))
    if failure := take_failure():
        raise OdeError(failure)
    return states


def _as_list(values: Numbers) -> list[Number]:
    is_sequence = np.ndim(values) > 0 if hasattr(values, "ndim") else isinstance(values, Iterable)
    return list(values) if is_sequence else [values]


def _tolerances(atol: float | Sequence[float] | Floats, size: int) -> list[float]:
    if np.ndim(atol) and np.size(atol) != size:
        raise InputError(f"gd.odeint has {size} initial values, but {np.size(atol)} values of atol.")
    return [float(value) for value in np.broadcast_to(atol, size)]


def _impulse(impulse: Numbers, size: int) -> tuple[Number, list[Number]]:
    pair = _as_list(impulse)
    if len(pair) != 2:
        raise InputError("Each of the impulses of gd.odeint is a pair (time, change), as in impulses=[(24, [5.0])].")
    time, change = pair[0], _as_list(pair[1])
    if len(change) != size:
        raise InputError(f"gd.odeint has {size} initial values, but an impulse changes {len(change)}.")
    if isinstance(time, float) and math.isnan(time):
        raise InputError("The time of an impulse of gd.odeint is NaN.")
    return time, change


@dataclass
class _Problem:
    """The checked arguments."""

    rhs: Rates
    start: Number
    max_step: Number
    points: list[Number]
    first: list[Number]
    tolerances: list[float]
    impulses: list[tuple[Number, list[Number]]]
    options: OdeOptions

    def _check_rates(self, count: int) -> None:
        if count != len(self.first):
            raise InputError(
                f"gd.odeint has {len(self.first)} initial values, but its right-hand side returns {count} rates."
            )

    def _ode(self, variables: Sequence[Node], rates: Sequence[Node], node_of: Callable[[Number], Node]) -> Ode:
        operands = [ZERO, node_of(self.start), *map(node_of, self.first), *map(node_of, self.tolerances)]
        ode = Ode.smooth(variables, operands, rates, self.options)
        ode = replace(ode, max_step=node_of(self.max_step), points=tuple(map(node_of, self.points)))
        impulses = [(node_of(time), list(map(node_of, change))) for time, change in self.impulses]
        return hold_switches(with_impulses(ode, impulses))

    def traced(self, t: Numbers) -> Tracer:
        def call_rhs(variables: Sequence[Node]) -> Numbers:
            clock, *states = variables
            return self.rhs(Tracer(clock), Tracer(np.array(states, dtype=object)))

        variables, rates = trace_body(call_rhs, 1 + len(self.first))
        self._check_rates(rates.grid().size)
        operands = [Tracer(ZERO, rates.axis and -1)]

        def node_of(value: Number) -> Node:
            operands.append(as_tracer(value))
            node = operands[-1].nodes
            if not isinstance(node, Node):
                refuse("an initial value, point or impulse of gd.odeint is an array", "give one number for each")
            return node

        ode = self._ode(variables, list(rates.grid().flat), node_of)
        # If any operand has a value for each point, the result has too.
        times = elementwise(lambda time, _: time, t, next((each for each in operands if each.axis), 0))
        solutions = np.array([replace(ode, time=time).solution() for time in times.grid().flat], dtype=object)
        return Tracer(solutions.T.reshape(len(self.first), *times.grid().shape), times.axis)

    def solved(self, t: Floats) -> Floats:
        try:
            result, scope = trace_over_arrays(lambda: self.traced(t), lambda array: array is t)
        except TRACING_ERRORS:
            states = self._solved_without_tracing(t.ravel())
        else:
            states = run_compiled(list(result.grid().flat), scope.arrays())
        return states.reshape(len(self.first), *t.shape)

    def _solved_without_tracing(self, times: Floats) -> Floats:
        """The solver calls `rhs` as it is, and knows of no jumps but the points and impulses."""

        def plain_rates(time: float, states: Floats) -> Floats:
            rates = np.ravel(self.rhs(time, states))
            self._check_rates(len(rates))
            return rates

        numbers: dict[Node, float] = {}

        def node_of(value: Number) -> Node:
            node = placeholder("number", len(numbers))
            numbers[node] = float(value)
            return node

        variables = [variable(0, index) for index in range(1 + len(self.first))]
        ode = self._ode(variables, [ZERO] * len(self.first), node_of)
        right_side = RightSide(ode, list(numbers), plain_rates)
        operands = np.array([numbers[node] for node in (*ode.conditions, *numbers)])
        return solve(right_side, times, operands).T
