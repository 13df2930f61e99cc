"""An ODE's right-hand side as machine code: its rates, their Jacobian, and what its events need."""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ..ad.graph import ONE, ZERO, Node, placeholder, postorder, rebuild, rewrite
from ..ad.modes import reverse
from ..ad.scopes import captures
from ..arrays import Floats
from ..kernels.callbacks import pending
from ..kernels.kernel import FlatKernel
from ..kernels.machine import Target, compiler_lock, current_target
from .cvode import Band
from .ode import Ode, is_of_format_1
from .switches import hold_switches, stopping_places, varies_with

# (inputs, unused, outputs, 1, memory, cancel flag). A call keeps the GIL, since it is brief.
MapCall = ctypes.PYFUNCTYPE(None, *[ctypes.c_void_p] * 6)
_PythonMap = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 6)
PlainRates = Callable[[float, Floats], Floats]


class Map:
    """A compiled function of the inputs. One without outputs is never called, and so not compiled."""

    def __init__(self, inputs: Sequence[Node], outputs: Sequence[Node]) -> None:
        self.size = len(outputs)
        self._kernel = FlatKernel(inputs, outputs) if outputs else None
        self.address = self._kernel.address if self._kernel else 0
        self.memory_words = self._kernel.memory_words if self._kernel else 0
        self.call = MapCall(self.address)


class RightSide:
    """The inputs of its maps are the ODE's variables, and then the operands that its bodies capture."""

    def __init__(self, ode: Ode, captured: Sequence[Node], plain_rates: PlainRates | None = None) -> None:
        """`plain_rates`, a Python function, takes the place of the ODE's own rates."""
        self.options = ode.options
        self.state_count = len(ode.states)
        self.mode_count = len(ode.modes)
        self.point_count = len(ode.points)
        inputs = [*ode.variables, *captured]
        self.input_count = len(inputs)
        self.switches = Map(inputs, ode.switches)
        self.is_timed = np.array([not varies_with(switch, ode.states) for switch in ode.switches], dtype=bool)
        self.resets = Map(inputs, () if ode.resets == ode.states else ode.resets)
        self.places = Map(inputs, stopping_places(ode))
        if plain_rates is None:
            self.rates = Map(inputs, ode.rates)
            self._compile_jacobian(ode, inputs)
        else:
            self.rates = self.slopes = Map(inputs, ())
            self._wrap(plain_rates)
        # Python code may give other values the next time.
        self.is_pure = plain_rates is None and all(node.op != "custom" for node in postorder(ode.bodies))
        self.maps = self.rates, self.slopes, self.switches, self.resets, self.places

    def _compile_jacobian(self, ode: Ode, inputs: Sequence[Node]) -> None:
        """Only the blocks on the diagonal, which all equal that of the user's system.

        The blocks below say how sensitivities depend on the states. Newton's iteration converges without them, since
        the matrix is triangular, and the cost of a step then grows only linearly with the number of parameters.
        """
        size = ode.options.size
        slopes = {
            (row, column): slope
            for row, rate in enumerate(ode.rates[:size])
            for column, slope in enumerate(reverse({rate: ONE}, ode.states[:size], set(inputs)))
            if slope is not ZERO
        }
        self.slopes = Map(inputs, list(slopes.values()))
        distances = [0, *(column - row for row, column in slopes)]
        self.band = Band(self.state_count, upper=max(distances), lower=-min(distances))
        entries = [
            (index, self.band.offset(corner + row, corner + column))
            for corner in range(0, self.state_count, size)
            for index, (row, column) in enumerate(slopes)
        ]
        self.entries = np.array(entries, dtype=np.int64)

    def _wrap(self, plain_rates: PlainRates) -> None:
        count = self.state_count

        def rates(inputs: int, _: int, outputs: int, *unused: int) -> None:
            time_and_states = np.ctypeslib.as_array((ctypes.c_double * (1 + count)).from_address(inputs))
            result = np.ctypeslib.as_array((ctypes.c_double * count).from_address(outputs))
            result[:] = np.nan
            try:
                if pending.error is None:
                    result[:] = plain_rates(float(time_and_states[0]), time_and_states[1:].copy())
            except BaseException as error:  # it cannot pass through machine code, and is raised after that returns
                pending.error = error

        self._callback = _PythonMap(rates)
        self.rates = Map((), ())
        self.rates.size = count
        self.rates.address = ctypes.cast(self._callback, ctypes.c_void_p).value or 0
        self.rates.call = MapCall(self.rates.address)
        self.band = Band(count, upper=count - 1, lower=count - 1)
        self.entries = np.empty(0, dtype=np.int64)


@lru_cache(maxsize=64)
def _compiled(ode: Ode, operand_count: int, target: Target) -> RightSide:
    return RightSide(ode, [placeholder("operand", index) for index in range(operand_count)])


def right_side_of(binder: Node) -> tuple[RightSide, list[Node]]:
    """With the operands that it captures. ODEs that differ only in those and in their conditions get the same one."""
    ode = Ode.of(binder)
    with compiler_lock:
        return _right_side(replace(ode, time=ZERO), is_of_format_1(binder), current_target())


@lru_cache(maxsize=64)
def _right_side(ode: Ode, has_switches_in_rates: bool, target: Target) -> tuple[RightSide, list[Node]]:
    captured = captures(ode.bodies, ode.variables)
    names = {node: placeholder("operand", index) for index, node in enumerate(captured)}

    def renamed(nodes: Sequence[Node]) -> tuple[Node, ...]:
        return tuple(rewrite(nodes, lambda node, args: names.get(node) or rebuild(node, args)))

    bare = replace(
        ode,
        start=ZERO,
        max_step=ZERO,
        points=(ZERO,) * len(ode.points),
        first=(),
        tolerances=(),
        rates=renamed(ode.rates),
        resets=renamed(ode.resets),
        switches=renamed(ode.switches),
    )
    return _compiled(hold_switches(bare) if has_switches_in_rates else bare, len(captured), target), captured
