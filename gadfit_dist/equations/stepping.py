"""The machine code around CVODE, which serves every ODE: its three callbacks, and the loop over its steps.

Each takes the address of one `Frame`. A *map* in it is a compiled function from the inputs (the time, the states, the
modes and so on) to a vector of outputs.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from typing import NamedTuple

from ..arrays import EPSILON
from ..kernels.ir import DOUBLE, FLAG, INTEGER, POINTER, STATUS, Function, Module, Operand, Value
from ..kernels.machine import Routine, Target, compiled_once
from .cvode import ONE_STEP, ROOT_FOUND, STEP_TAKEN

# A step's record: where it ends, and how far that was rounded up; the work done up to there; its order; and the
# states' derivatives up to that order.
END, ROUNDING, WORK, ORDER, DERIVATIVES = range(5)

_RETRY_WITH_SHORTER_STEP = 1  # what a callback tells CVODE

_ADDRESSES = (
    # SUNDIALS' functions and objects.
    *("take_step", "set_shortest_step", "get_order", "get_derivative", "get_data", "set_data", "get_matrix_data"),
    *("integrator", "state_vector", "spare_vector"),
    # The maps, and what they work on.
    *("rates", "slopes", "switches", "inputs", "outputs", "saved_modes", "memory", "cancel"),
    "entries",  # for each entry of the Jacobian: which output of `slopes` it is, and where in the matrix it goes
    "records",
    # The request: ascending positions, room for the states there, and for the largest size of each on the way.
    *("positions", "found", "peaks"),
)
_COUNTS = (
    *("state_count", "mode_count", "entry_count"),
    *("record_length", "record_count", "record_limit"),
    *("position_count", "found_count", "peak_count"),
    "cursor",  # the first record that the request has not passed
    "is_over_budget",  # whether that record lies more than `max_steps` beyond the last position found
    "free_steps",  # how many more steps do not count as work
    "flag",  # CVODE's, from the last step
    "is_not_finite",  # whether the last rates were not
)
_NUMBERS = (
    "direction",  # 1 or -1. Ends and positions are times multiplied by it, so that they always ascend
    # CVODE's clock runs from the last restart, so that its steps are not rounded like a large time.
    *("origin", "elapsed"),
    *("work", "work_at_last_found", "max_steps"),
)
_ELEMENTS = dict.fromkeys(_ADDRESSES, POINTER) | dict.fromkeys(_COUNTS, INTEGER) | dict.fromkeys(_NUMBERS, DOUBLE)


class Frame(ctypes.Structure):
    """What Python and the machine code both know of one solve."""

    _fields_ = [(name, ctypes.c_double if kind == DOUBLE else ctypes.c_int64) for name, kind in _ELEMENTS.items()]


class _Writer:
    """Writes code that works on a frame."""

    def __init__(self, f: Function, frame: Value) -> None:
        self.f = f
        self._frame = frame

    def address_of(self, name: str) -> Value:
        return self._frame + list(_ELEMENTS).index(name)

    def __getitem__(self, name: str) -> Value:
        return self.address_of(name).load(element=_ELEMENTS[name])

    def __setitem__(self, name: str, value: Operand) -> None:
        self.address_of(name)[0] = self.f.coerce(value, _ELEMENTS[name])

    def call(self, name: str, result: str, *args: Value) -> Value:
        return self.f.emit(f"call {result} {self[name].name}({', '.join(map(str, args))})", result)

    def copy(self, source: Value, destination: Value, count: Value) -> None:
        with self.f.range(0, count) as i:
            destination[i] = source[i]

    @property
    def modes(self) -> Value:
        return self["inputs"] + 1 + self["state_count"]

    def set_inputs(self, elapsed: Value, states: Value) -> None:
        self["inputs"][0] = self["origin"] + elapsed
        self.copy(self.call("get_data", POINTER, states), self["inputs"] + 1, self["state_count"])

    def run(self, name: str, outputs: Value) -> None:
        self.f.call(self[name], self["inputs"], self.f.constant(0, POINTER), outputs, 1, self["memory"], self["cancel"])

    def all_finite(self, values: Value) -> Value:
        is_finite = self.f.variable(1, FLAG)
        with self.f.range(0, self["state_count"]) as i:
            is_finite.set(is_finite.get() & values[i].is_finite())
        return is_finite.get()


def _rates_callback() -> Function:
    f = Module().function(DOUBLE, POINTER, POINTER, POINTER)
    elapsed, states, rate_vector, frame = f.parameters
    status, solve = f.returns_status(), _Writer(f, frame)
    rates = solve.call("get_data", POINTER, rate_vector)
    solve.set_inputs(elapsed, states)
    solve.run("rates", rates)
    solve["is_not_finite"] = 0
    f.return_if(solve.all_finite(rates))
    with f.when(solve["mode_count"] > 0):
        # A trial point beyond an event may lie where the held branch is not defined. Then the other must serve.
        solve.copy(solve.modes, solve["saved_modes"], solve["mode_count"])
        solve.run("switches", solve["outputs"])
        solve.copy(solve["outputs"], solve.modes, solve["mode_count"])
        solve.run("rates", rates)
        solve.copy(solve["saved_modes"], solve.modes, solve["mode_count"])
        f.return_if(solve.all_finite(rates))
    solve["is_not_finite"] = 1
    status.set(_RETRY_WITH_SHORTER_STEP)
    return f


def _jacobian_callback() -> Function:
    f = Module().function(DOUBLE, POINTER, POINTER, POINTER, POINTER, POINTER, POINTER, POINTER)
    elapsed, states, _, matrix, frame, *_ = f.parameters
    f.returns_status()
    solve = _Writer(f, frame)
    solve.set_inputs(elapsed, states)
    solve.run("slopes", solve["outputs"])
    data = solve.call("get_matrix_data", POINTER, matrix)
    with f.range(0, solve["entry_count"]) as i:
        entry = solve["entries"] + 2 * i
        slope = solve["outputs"][entry[0].bits()]
        # The Jacobian only speeds up the iteration, which can do without the slope of sqrt(y) at 0.
        data[entry[1].bits()] = slope.is_finite().select(slope, 0.0)
    return f


def _root_callback() -> Function:
    """1 while every switch equals its mode, and else -1. CVODE finds where that changes by bisection."""
    f = Module().function(DOUBLE, POINTER, POINTER, POINTER)
    elapsed, states, result, frame = f.parameters
    f.returns_status()
    solve = _Writer(f, frame)
    solve.set_inputs(elapsed, states)
    solve.run("switches", solve["outputs"])
    result[0] = 1.0
    with f.range(0, solve["mode_count"]) as i:
        switch, mode = solve["outputs"][i], solve.modes[i]
        are_both_nan = switch.differs(switch) & mode.differs(mode)
        with f.when(switch.differs(mode) & ~are_both_nan):
            result[0] = -1.0
    return f


def _take_step(solve: _Writer, leave_if: Callable[[Value], None]) -> None:
    f, integrator, spare = solve.f, solve["integrator"], solve["spare_vector"]
    solve.call("set_shortest_step", STATUS, integrator, EPSILON * abs(solve["elapsed"]))
    # Taking one step, CVODE reads only the direction from this. So its steps do not depend on the request.
    ahead = solve["elapsed"] + solve["direction"] * (abs(solve["elapsed"]) + 1)
    arguments = integrator, ahead, solve["state_vector"], solve.address_of("elapsed"), f.constant(ONE_STEP, STATUS)
    solve["flag"] = solve.call("take_step", STATUS, *arguments).cast("sext", INTEGER)
    leave_if(solve["flag"] < 0)
    solve["free_steps"] = solve["free_steps"] - 1
    solve["work"] = solve["work"] + (solve["free_steps"] < 0).to_double()
    order_slot = f.allocate(STATUS)
    solve.call("get_order", STATUS, integrator, order_slot)
    order = order_slot.load(element=STATUS).cast("sext", INTEGER)
    record = solve["records"] + solve["record_count"] * solve["record_length"]
    time = solve["origin"] + solve["elapsed"]
    record[END] = solve["direction"] * time
    record[ROUNDING] = (time - solve["origin"]) - solve["elapsed"]
    record[WORK] = solve["work"]
    record[ORDER] = order.to_double()
    with f.range(0, order + 1) as k:
        f.call(solve["set_data"], record + DERIVATIVES + k * solve["state_count"], spare)
        solve.call("get_derivative", STATUS, integrator, solve["elapsed"], k.cast("trunc", STATUS), spare)
    solve["record_count"] = solve["record_count"] + 1
    leave_if(solve["flag"].equals(ROOT_FOUND))  # before the step is read, since it may be taken back


def _interpolate(solve: _Writer, record: Value, position: Value, states: Value) -> None:
    """Taylor's polynomial about the end of the step."""
    f, count = solve.f, solve["state_count"]
    order = record[ORDER].to_integer()
    offset = solve["direction"] * (position - record[END]) + record[ROUNDING]
    solve.copy(record + DERIVATIVES + order * count, states, count)
    with f.range(0, order) as done:
        k = order - done
        factor = offset / k.to_double()
        with f.range(0, count) as i:
            states[i] = record[DERIVATIVES + (k - 1) * count + i] + factor * states[i]


def _raise_peaks(solve: _Writer, states: Value) -> None:
    with solve.f.range(0, solve["peak_count"]) as i:
        solve["peaks"][i] = abs(states[i]).max(solve["peaks"][i])


def _read_records(solve: _Writer) -> None:
    """Find the states at all positions that the records cover. Returns from the function once the request is over."""
    f = solve.f
    with f.loop() as leave_if:
        f.return_if(solve["found_count"] >= solve["position_count"])
        leave_if(solve["cursor"] >= solve["record_count"])
        record = solve["records"] + solve["cursor"] * solve["record_length"]
        is_over_budget = record[WORK] - solve["work_at_last_found"] > solve["max_steps"]
        solve["is_over_budget"] = is_over_budget.to_integer()
        f.return_if(is_over_budget)
        position = solve["positions"][solve["found_count"]]
        # The time of an event belongs to what comes later in time, in whichever direction we go.
        is_covered = (position < record[END]) | (position.equals(record[END]) & (solve["direction"] < 0))
        with f.when(is_covered):
            states = solve["found"] + solve["found_count"] * solve["state_count"]
            _interpolate(solve, record, position, states)
            _raise_peaks(solve, states)
            solve["found_count"] = solve["found_count"] + 1
            solve["work_at_last_found"] = record[WORK]
        with f.when(~is_covered):
            _raise_peaks(solve, record + DERIVATIVES)
            solve["cursor"] = solve["cursor"] + 1


def _advance() -> Function:
    """Answer the request, taking steps as needed, until an event, a failure or the limit on the records."""
    f = Module().function(POINTER)
    solve = _Writer(f, f.parameters[0])
    with f.loop() as leave_if:
        _read_records(solve)
        leave_if(solve["flag"].differs(STEP_TAKEN) | (solve["record_count"] >= solve["record_limit"]))
        _take_step(solve, leave_if)
    return f


class Stepping(NamedTuple):
    rates: Routine
    jacobian: Routine
    root: Routine
    advance: Routine


@compiled_once
def stepping_routines(target: Target) -> Stepping:
    return Stepping(
        rates=Routine(_rates_callback(), target, "ode-rates"),
        jacobian=Routine(_jacobian_callback(), target, "ode-jacobian"),
        root=Routine(_root_callback(), target, "ode-root"),
        advance=Routine(_advance(), target, "ode-advance"),
    )
