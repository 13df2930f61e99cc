"""The state and the modes of one solve, and what an event does to them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats
from ..kernels.kernel import NEVER
from .right_side import Map, RightSide

_ALIGNMENT = 64  # bytes, of a map's memory


def _differ(a: Floats, b: Floats) -> NDArray[np.bool_]:
    return np.asarray((a != b) & ~(np.isnan(a) & np.isnan(b)))


class OdeWorkspace:
    """It holds the memory that the maps of a right-hand side work on, whether Python or CVODE calls them."""

    def __init__(self, right_side: RightSide) -> None:
        self._right_side = right_side
        self.state = np.zeros(right_side.state_count)
        self._inputs = np.zeros(right_side.input_count)
        sizes = [1, right_side.state_count, right_side.mode_count, right_side.mode_count]
        self._time, self._input_state, self._modes, self.next_modes, self._captured = np.split(
            self._inputs, np.cumsum(sizes)
        )
        self._outputs = np.zeros(max(each.size for each in right_side.maps))
        self._memory = np.zeros(max(each.memory_words for each in right_side.maps) + _ALIGNMENT // 8)
        self.inputs_address = self._inputs.ctypes.data
        self.outputs_address = self._outputs.ctypes.data
        self.memory_address = -(-self._memory.ctypes.data // _ALIGNMENT) * _ALIGNMENT

    def begin(self, time: float, first: Sequence[float], captured: Sequence[float]) -> None:
        """With each mode as its switch gives it at this time."""
        self.state[:] = first
        self._captured[:] = captured
        self._memory[:] = 0
        self._modes[:] = 0
        for _ in range(len(self._modes)):  # each round settles at least one more
            switches = self.evaluate(self._right_side.switches, time)
            if not _differ(switches, self._modes).any():
                break
            self._modes[:] = switches

    def evaluate(self, function: Map, time: float, state: Floats | None = None) -> Floats:
        """In the present modes, and by default at the present state."""
        if function.size:
            self._time[0] = time
            self._input_state[:] = self.state if state is None else state
            function.call(self.inputs_address, 0, self.outputs_address, 1, self.memory_address, NEVER.address)
        return self._outputs[: function.size].copy()

    def is_timed_event_due(self, time: float) -> bool:
        """Whether a switch that depends on no state differs from its mode."""
        switches = self.evaluate(self._right_side.switches, time)
        return bool((_differ(switches, self._modes) & self._right_side.is_timed).any())

    def take_events(self, time: float) -> None:
        """Bring the modes into line with the switches, one event at a time."""
        for _ in range(2 * len(self._modes)):
            switches = self.evaluate(self._right_side.switches, time)
            due = np.flatnonzero(_differ(switches, self._modes))
            if not len(due):
                break
            self._take_event(time, switches, cause=due[0])

    def _take_event(self, time: float, switches: Floats, cause: int) -> None:
        """Flip one mode, and those whose switches change because of that."""
        right_side = self._right_side
        before = self._modes.copy()
        self.next_modes[:] = before
        self.next_modes[cause] = switches[cause]
        state = self.state
        for _ in range(len(before)):
            if right_side.resets.size:
                self._modes[:] = before
                state = self.evaluate(right_side.resets, time)
            self._modes[:] = self.next_modes
            after = self.evaluate(right_side.switches, time, state)
            follows = _differ(after, switches)
            if not follows.any():
                break
            self.next_modes[follows] = after[follows]
            switches = after
        self.state[:] = state
