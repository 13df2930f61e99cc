"""The machine code around CVODE, which serves every ODE: its three callbacks, and the loop over its steps.

Each takes the address of one `Frame`. A *map* in it is a compiled function from the inputs (the time, the states, the
modes and so on) to a vector of outputs.
"""

from __future__ import annotations

import ctypes
from typing import NamedTuple

from ..arrays import EPSILON
from ..kernels.ir import DOUBLE, FLAG, INTEGER, POINTER, STATUS, Function, Module, Operand, Value
from ..kernels.machine import Routine, Target, compiled_once
from .cvode import ONE_STEP, STEP_TAKEN

# A step's record: where it ends, the work done up to there, and then each derivative of all states at its end.
END, WORK, DERIVATIVES = 0, 1, 2

_RETRY_WITH_SHORTER_STEP = 1  # what a callback tells CVODE

_ADDRESSES = (
    # SUNDIALS' functions and objects.
    *("take_step", "set_shortest_step", "get_order", "get_derivative", "get_data", "set_data", "get_matrix_data"),
    *("integrator", "state_vector", "spare_vector"),
    # The maps, and what they work on.
    *("rates", "slopes", "switches", "inputs", "outputs", "saved_modes", "memory", "cancel"),
    "entries",  # for each entry of the Jacobian: which output of `slopes` it is, and where in the matrix it goes
    "records",
)
_COUNTS = (
    *("state_count", "mode_count", "entry_count"),
    *("record_length", "record_count", "record_limit"),
    "free_steps",  # how many more steps do not count as work
    "flag",  # CVODE's, from the last step
    "is_not_finite",  # whether the last rates were not
)
_NUMBERS = (
    "direction",  # 1 or -1. Ends and targets are times multiplied by it, so that they always ascend
    "time",
    "target",
    "work",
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

    def set_inputs(self, time: Value, states: Value) -> None:
        self["inputs"][0] = time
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
    time, states, rate_vector, frame = f.parameters
    status, solve = f.returns_status(), _Writer(f, frame)
    rates = solve.call("get_data", POINTER, rate_vector)
    solve.set_inputs(time, states)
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
    time, states, _, matrix, frame, *_ = f.parameters
    f.returns_status()
    solve = _Writer(f, frame)
    solve.set_inputs(time, states)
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
    time, states, result, frame = f.parameters
    f.returns_status()
    solve = _Writer(f, frame)
    solve.set_inputs(time, states)
    solve.run("switches", solve["outputs"])
    result[0] = 1.0
    with f.range(0, solve["mode_count"]) as i:
        switch, mode = solve["outputs"][i], solve.modes[i]
        are_both_nan = switch.differs(switch) & mode.differs(mode)
        with f.when(switch.differs(mode) & ~are_both_nan):
            result[0] = -1.0
    return f


def _advance() -> Function:
    """Take and record steps until one passes the target or ends otherwise than usual, or the records are full."""
    f = Module().function(POINTER)
    solve = _Writer(f, f.parameters[0])
    integrator, spare = solve["integrator"], solve["spare_vector"]
    order = f.allocate(STATUS)
    with f.loop() as leave_if:
        solve.call("set_shortest_step", STATUS, integrator, EPSILON * abs(solve["time"]))
        # Taking one step, CVODE reads only the direction from this. So its steps do not depend on the target.
        ahead = solve["time"] + solve["direction"] * (abs(solve["time"]) + 1)
        arguments = integrator, ahead, solve["state_vector"], solve.address_of("time"), f.constant(ONE_STEP, STATUS)
        solve["flag"] = solve.call("take_step", STATUS, *arguments).cast("sext", INTEGER)
        leave_if(solve["flag"] < 0)
        solve["free_steps"] = solve["free_steps"] - 1
        solve["work"] = solve["work"] + (solve["free_steps"] < 0).to_double()
        record = solve["records"] + solve["record_count"] * solve["record_length"]
        record[END] = solve["direction"] * solve["time"]
        record[WORK] = solve["work"]
        solve.call("get_order", STATUS, integrator, order)
        with f.range(0, order.load(element=STATUS).cast("sext", INTEGER) + 1) as k:
            f.call(solve["set_data"], record + DERIVATIVES + k * solve["state_count"], spare)
            solve.call("get_derivative", STATUS, integrator, solve["time"], k.cast("trunc", STATUS), spare)
        solve["record_count"] = solve["record_count"] + 1
        is_full = solve["record_count"] >= solve["record_limit"]
        leave_if(solve["flag"].differs(STEP_TAKEN) | (record[END] > solve["target"]) | is_full)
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
