"""One solution of an ODE, as the polynomials of its steps.

The steps depend on the problem alone, never on the times asked for. So a trajectory can be asked again, for other
times or for later ones, and gives the same bits as a fresh one would.
"""

from __future__ import annotations

import ctypes
import math
import sys
from typing import NamedTuple, TypeVar

import numpy as np

from ..ad.graph import Node
from ..arrays import EPSILON, Floats
from ..kernels.callbacks import raise_pending
from ..kernels.kernel import NEVER, Cancel
from ..kernels.machine import current_target
from . import cvode
from .ode_workspace import OdeWorkspace
from .right_side import RightSide
from .stepping import DERIVATIVES, END, ORDER, ROUNDING, WORK, Frame, stepping_routines

Number = TypeVar("Number", float, Node)
Numbers = tuple[float, ...]

# The first step is short, since nothing is known yet of the time scale. CVODE lengthens it tenfold at each step.
_FIRST_STEP = 1e-24
_FIRST_STEP_IN_ROUNDINGS = 1e4  # of the time, if that is longer
_LEAP_IN_ROUNDINGS = 16  # over a jump that stops the steps
_STEPS_OF_A_RESTART = 200  # so many after an event are owed to it, and count as one towards `max_steps`
_FIRST_RECORDS = 512
_RECORDS_OF_AN_EVENT = 2  # it adds so many, and looks back at so many
_MOST_RECORD_BYTES = 2**25  # beyond this, the records are dropped as soon as they have been read
_STEPS_BETWEEN_CHECKS = 4096  # for Ctrl-C and a cancelled pass
# So many events in a row, each within so many roundings of the time after the last, will never end.
_ENDLESS_EVENTS = 50
_INSTANT_IN_ROUNDINGS = 1e6
_SUNDIALS_FUNCTIONS = {
    "take_step": "CVode",
    "set_shortest_step": "CVodeSetMinStep",
    "get_order": "CVodeGetLastOrder",
    "get_derivative": "CVodeGetDky",
    "get_data": "N_VGetArrayPointer",
    "set_data": "N_VSetArrayPointer",
    "get_matrix_data": "SUNBandMatrix_Data",
}


def nudge(size: Number) -> Number:
    """A few roundings of a time of this size: enough to be clearly before or after it."""
    return 2 * EPSILON * size + 1e-300


class Conditions(NamedTuple):
    """The numbers that make one problem of a right-hand side."""

    start: float
    max_step: float
    points: Numbers
    first: Numbers
    tolerances: Numbers
    captured: Numbers


class OdeFailure(NamedTuple):
    time: float
    reason: str
    may_be_tolerance: bool = False  # whether too fine an absolute tolerance could be the cause


class Sample(NamedTuple):
    states: Floats  # (times, states); NaN from a failure on
    peaks: list[float]  # the largest size of each state of the user's system on the way
    failure: OdeFailure | None


class Trajectory:
    """From the start in one direction. A *position* is a time multiplied by the direction, so positions ascend."""

    def __init__(self, right_side: RightSide) -> None:
        self.right_side = right_side
        terms = cvode.HIGHEST_ORDERS[right_side.options.method] + 1
        self.records = np.empty((_FIRST_RECORDS, DERIVATIVES + terms * right_side.state_count))
        self._workspace = OdeWorkspace(right_side)
        self._state = self._workspace.state
        self._tolerances = np.ones(right_side.state_count)
        self._peaks = np.zeros(right_side.options.size)
        self._create_integrator()

    def begin(self, conditions: Conditions, direction: int) -> None:
        """Set it to a problem. It keeps nothing of any earlier one but its memory."""
        self._conditions = conditions
        self._direction = direction
        self._failure: OdeFailure | None = None
        self._instant_events = 0
        self.is_whole = True  # no records were dropped
        self._tolerances[:] = conditions.tolerances
        self._integrator.set_tolerances(self.right_side.options.rtol)
        frame = self._frame
        frame.direction = direction
        frame.record_count = frame.work = frame.free_steps = frame.is_not_finite = 0
        # The modes are those of the moment before, so that an impulse or a switch at the very start is an event.
        self._workspace.begin(conditions.start - nudge(abs(conditions.start)), conditions.first, conditions.captured)
        self._pass(direction * conditions.start)

    def _create_integrator(self) -> None:
        right_side = self.right_side
        self._routines = routines = stepping_routines(current_target())
        self._frame = frame = Frame(
            **{field: cvode.function_address(name) for field, name in _SUNDIALS_FUNCTIONS.items()},
            rates=right_side.rates.address,
            slopes=right_side.slopes.address,
            switches=right_side.switches.address,
            inputs=self._workspace.inputs_address,
            outputs=self._workspace.outputs_address,
            saved_modes=self._workspace.next_modes.ctypes.data,  # only the resets read these, never during a step
            memory=self._workspace.memory_address,
            cancel=NEVER.address,
            entries=right_side.entries.ctypes.data,
            entry_count=len(right_side.entries),
            state_count=right_side.state_count,
            mode_count=right_side.mode_count,
            records=self.records.ctypes.data,
            record_length=self.records.shape[1],
            peaks=self._peaks.ctypes.data,
            peak_count=len(self._peaks),
            max_steps=right_side.options.max_steps,
        )
        callbacks = cvode.Callbacks(
            rates=routines.rates.address,
            jacobian=routines.jacobian.address if frame.slopes else None,
            root=routines.root.address if frame.switches else None,
            data=ctypes.addressof(frame),
        )
        self._integrator = cvode.Cvode(
            right_side.options.method, self._state, self._tolerances, right_side.band, callbacks
        )
        frame.integrator = self._integrator.memory
        frame.state_vector = self._integrator.state_vector
        frame.spare_vector = self._integrator.spare_vector

    @property
    def _time(self) -> float:
        return float(self._frame.origin + self._frame.elapsed)

    # Events.

    def _pass(self, position: float) -> None:
        """Go from just before a stopping place to just after it."""
        self._record_state(position)
        position += nudge(abs(position))
        self._workspace.take_events(self._direction * position)
        self._record_state(position)
        self._restart(position)

    def _restart(self, position: float, found_place: float = math.inf) -> None:
        direction = self._direction
        time = direction * position
        places = self._workspace.evaluate(self.right_side.places, time)
        ahead = [direction * place for place in (*places.tolist(), *self._conditions.points)]
        self._next_place = min((place for place in (*ahead, found_place) if place > position), default=math.inf)
        self._is_repeating = found_place < math.inf
        self._restarted_at = position
        frame = self._frame
        frame.origin = time
        frame.elapsed = 0
        frame.flag = cvode.STEP_TAKEN
        stop = min(self._next_place, sys.float_info.max / 4)
        stop -= nudge(abs(stop))
        if stop <= position + nudge(abs(position)):  # there is no room for a step
            frame.flag = cvode.STOP_REACHED
            return
        first_step = direction * self._first_step(time)
        self._integrator.restart(direction * (stop - position), first_step, self._conditions.max_step)

    def _first_step(self, time: float) -> float:
        step = max(_FIRST_STEP, _FIRST_STEP_IN_ROUNDINGS * EPSILON * abs(time))
        rates = self._workspace.evaluate(self.right_side.rates, time).tolist()
        # CVODE takes back a rejected step by subtracting it. After one that was huge, nothing of the state is left.
        for rate, state, atol in zip(rates, self._state.tolist(), self._conditions.tolerances, strict=True):
            if (room := abs(state) + atol / self.right_side.options.rtol) < step * abs(rate) < math.inf:
                step = room / abs(rate)
        return max(step, sys.float_info.min)

    def _repeat_last_step(self, stop: float) -> None:
        self._frame.record_count -= 1
        before = self.records[self._frame.record_count - 1]
        self._state[:] = before[DERIVATIVES : DERIVATIVES + len(self._state)]
        self._restart(float(before[END]), stop)

    def _handle_event(self) -> None:
        frame = self._frame
        frame.work += 1
        frame.free_steps = _STEPS_OF_A_RESTART
        if frame.flag == cvode.STOP_REACHED:
            self._instant_events = 0
            self._pass(self._next_place)
            return
        position = self._direction * self._time
        # If the step ran into a switch of time alone, that may mark a pulse, of which the step has missed half.
        if not self._is_repeating and self._workspace.is_timed_event_due(self._time):
            self._repeat_last_step(stop=position)
            return
        is_instant = position - self._restarted_at <= _INSTANT_IN_ROUNDINGS * max(EPSILON * abs(position), _FIRST_STEP)
        self._instant_events = self._instant_events + 1 if is_instant else 0
        if self._instant_events > _ENDLESS_EVENTS:
            self._failure = OdeFailure(
                self._time,
                "a switch that depends on the state flips back and forth without end, since the rates on both of its "
                "sides lead to it. Smooth that switch, for example with np.tanh",
            )
            return
        self._workspace.take_events(self._time)
        self._restart(position)

    def _is_at_unseen_jump(self, position: float, leap: float) -> bool:
        """Whether the steps shrank to nothing although the solution is calm up to here, unlike one at a pole."""
        if self._frame.flag != cvode.STEP_TOO_SHORT or position == self._restarted_at:
            return False
        last = self.records[self._frame.record_count - 1, DERIVATIVES:]
        states, rates, *_ = last.reshape(-1, len(self._state))
        tolerances = self._tolerances + self.right_side.options.rtol * abs(states)
        return bool((abs(rates) * leap <= tolerances).all())

    def _handle_failure(self) -> None:
        frame = self._frame
        position = self._direction * self._time
        leap = _LEAP_IN_ROUNDINGS * EPSILON * abs(position)
        if frame.is_not_finite:
            self._failure = OdeFailure(self._time, "the rates are not finite there")
        elif self._is_at_unseen_jump(position, leap):  # as in a right-hand side that cannot be traced
            frame.work += 1
            self._pass(min(position + leap, self._next_place))
        else:
            self._failure = OdeFailure(self._time, cvode.describe_failure(frame.flag), may_be_tolerance=True)

    # Steps.

    def _record_state(self, end: float) -> None:
        """A record in which the state stays as it is."""
        record = self.records[self._frame.record_count]
        record[END] = end
        record[ROUNDING] = 0
        record[WORK] = self._frame.work
        record[ORDER] = 0
        record[DERIVATIVES : DERIVATIVES + len(self._state)] = self._state
        self._frame.record_count += 1

    def _make_room(self) -> None:
        """For the records of an event. Beyond their limit, only those that an event may look back at are kept."""
        frame = self._frame
        if frame.record_count + _RECORDS_OF_AN_EVENT < len(self.records):
            return
        if 2 * self.records.nbytes <= _MOST_RECORD_BYTES:
            self.records = np.concatenate([self.records, np.empty(self.records.shape)])
            frame.records = self.records.ctypes.data
            return
        dropped = frame.record_count - _RECORDS_OF_AN_EVENT
        self.records[:_RECORDS_OF_AN_EVENT] = self.records[dropped : frame.record_count]
        frame.record_count -= dropped
        frame.cursor -= dropped
        self.is_whole = False

    def sample(self, positions: Floats, cancel: Cancel) -> Sample:
        """At ascending positions, which are contiguous in memory."""
        frame = self._frame
        states = np.empty((len(positions), len(self._state)))
        self._peaks[:] = 0
        frame.positions = positions.ctypes.data
        frame.position_count = len(positions)
        frame.found = states.ctypes.data
        frame.found_count = frame.cursor = frame.work_at_last_found = 0
        failure = self._answer(cancel)
        if frame.found_count < len(positions):
            states[frame.found_count :] = np.nan
        return Sample(states, self._peaks.tolist(), failure)

    def _answer(self, cancel: Cancel) -> OdeFailure | None:
        frame = self._frame
        while not cancel.is_set():
            frame.record_limit = min(len(self.records), frame.record_count + _STEPS_BETWEEN_CHECKS)
            self._routines.advance.call(ctypes.addressof(frame))
            raise_pending()
            if frame.found_count == frame.position_count:
                break
            if frame.is_over_budget:
                before, end = self.records[frame.cursor - 1 : frame.cursor + 1, END].tolist()
                is_creeping = end - before < _FIRST_STEP_IN_ROUNDINGS * EPSILON * abs(end)
                reason = f"it took more than max_steps = {frame.max_steps:.0f} steps"
                return OdeFailure(self._direction * end, reason, may_be_tolerance=is_creeping)
            if self._failure:
                return self._failure
            self._make_room()
            if frame.flag > 0:
                self._handle_event()
            elif frame.flag < 0:
                self._handle_failure()
        return None
