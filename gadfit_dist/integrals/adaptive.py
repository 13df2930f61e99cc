"""The refinement loop of compiled quadrature, common to intervals and squares.

    integrate(integrand map, header, block, memory, cancel flag)

It works in rounds: evaluate all new panels in one go, then split every panel whose error matters. So the integrand
always gets many nodes at once, and there is no heap to keep. It is compiled once per rule, for any integrand.
"""

from __future__ import annotations

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from ..kernels.ir import FLAG, INTEGER, POINTER, Module, Value, Variable
from ..kernels.machine import CALL_NUMBER, STRIDE, Routine, Target, compiled_once
from .integral import DERIVATIVE_SLACK, Quadrature
from .kronrod import kronrod_rule
from .numpy_driver import ROUNDING_FLOOR

PANEL_HEAD = 16  # words that say where a panel is; then, for each integrand, the four below
VALUE, ERROR, SIZE = 0, 1, 2  # the integral, its error, and a bound on the integral of |f|
MOST_PIECES = 4
MOST_WARM_PANELS = 128
BLIND_PANELS = 64  # how far an integrand that has only been zero is searched, evenly


@dataclass(frozen=True)
class Job:
    """One integral in a graph, and the layout of its block of memory."""

    settings: Quadrature
    integrands: int
    controlled: int
    bounds: int
    captured: int

    # The block starts with the call of the kernel in which it was last used, the two shortfalls, the size of the
    # value, and the range and number of the last panels.
    shortfalls, size, last_range, last_count = 1, 3, 4, 6
    operands = 8

    @property
    def limit(self) -> int:
        return self.settings.max_panels + 2 * self.bounds + 2

    def offsets(self) -> list[int]:
        """Of the last operands, results, tolerances, sorted bounds, rows, spare room, queue, panels, and the end."""
        capacity = self.limit + MOST_PIECES
        sizes = [
            *[self.bounds + self.captured] * 2,
            *[self.integrands] * 2,
            self.bounds + 1,
            (3 + self.integrands) * STRIDE,
            5 * MOST_WARM_PANELS,
            capacity,
            capacity * (PANEL_HEAD + 4 * self.integrands),
        ]
        offsets = [self.operands]
        for size in sizes:
            offsets.append(offsets[-1] + -(-size // 8) * 8)
        return offsets[1:]

    @property
    def results(self) -> int:
        return self.offsets()[1]

    @property
    def words(self) -> int:
        return self.offsets()[-1]

    def header(self) -> list[float]:
        counts = self.integrands, self.controlled, self.bounds, self.captured, self.limit
        # A derivative's error is not scaled panel by panel, as the value's is, so its tolerance is scaled back.
        slack = DERIVATIVE_SLACK * self.settings.rtol
        return [
            self.settings.rtol,
            self.settings.atol,
            max(slack, slack ** (2 / 3) / 200),
            *counts,
            *self.offsets()[:-1],
        ]


class AdaptiveWriter(ABC):
    """Subclasses say how panels are first laid out, evaluated and split."""

    scale_searches = 0  # further rounds for an integrand that an even search has found to be zero

    def __init__(self, size: int, target: Target) -> None:
        self.lanes, self.rule = target.lanes, kronrod_rule(size)
        self.padded = -(-size // self.lanes) * self.lanes
        self.f = f = Module().function(*[POINTER] * 5)
        self._integrand, header, self._block, self._memory, self._cancel = f.parameters
        self._rtol, self._atol, self._slope_tolerance = header[0], header[1], header[2]
        numbers = [header[index].to_integer() for index in range(3, 16)]
        self.integrands, self.controlled, self.bound_count, self._captured, self._limit = numbers[:5]
        (
            self._last_operands,
            self._results,
            self.inverse_tolerances,
            self.edges,
            rows,
            self.spare,
            self._queue,
            self._panels,
        ) = (self._block + offset for offset in numbers[5:])
        self.bounds, self.last_range = self._block + Job.operands, self._block + Job.last_range
        self._call = self._memory[CALL_NUMBER]
        self._is_same_call = self._block[0].equals(self._call)
        self.last_count = self._is_same_call.select(self._block[Job.last_count].bits(), 0)
        self.inputs, self.scales, self.outputs = rows, rows + 2 * STRIDE, rows + 3 * STRIDE
        self.panel_words = PANEL_HEAD + 4 * self.integrands
        self.count, self.queued = f.variable(0, INTEGER), f.variable(0, INTEGER)
        self.direction, self._searches = f.variable(1.0), f.variable(0, INTEGER)

    @classmethod
    @compiled_once
    def routine(cls, size: int, target: Target) -> Routine:
        writer = cls(size, target)
        writer._write()
        return Routine(writer.f, target, is_generic=True)

    @abstractmethod
    def lay_out(self) -> None: ...

    @abstractmethod
    def evaluate_queue(self) -> None:
        """Fill in the sums of the queued panels."""

    @abstractmethod
    def split(self, panel: Value, sums: Value, tolerance: Value) -> None:
        """Replace a panel by its pieces, through `new_panel` and `enqueue`, unless it is too narrow."""

    def vectors(self, numbers: list[float], padding: float) -> list[Value]:
        """Nodes or weights of the rule, as whole vectors."""
        numbers = numbers + [padding] * (self.padded - len(numbers))
        return [self.f.vector(numbers[start : start + self.lanes]) for start in range(0, self.padded, self.lanes)]

    def panel(self, index: Value) -> Value:
        return self._panels + index * self.panel_words

    def new_panel(self) -> Value:
        self.count.add(1)
        return self.panel(self.count.get() - 1)

    def enqueue(self, panel: Value) -> None:
        self._queue[self.queued.get()] = panel
        self.queued.add(1)

    def queued_panel(self, index: Value) -> Value:
        return (self._queue + index).load(element=POINTER)

    @staticmethod
    def sums(panel: Value, integrand: Value | int) -> Value:
        return panel + (PANEL_HEAD + 4 * integrand)

    def call_integrand(self, nodes: Value) -> None:
        captured = self.bounds + self.bound_count
        self.f.call(self._integrand, captured, self.inputs, self.outputs, nodes, self._memory, self._cancel)

    def _is_cancelled(self) -> Value:
        return self._cancel.load(element=INTEGER, volatile=True).differs(0)

    def _return_if_repeated(self) -> None:
        """An integral that does not depend on the point, or on the dataset, is computed once."""
        f, changed = self.f, self.f.variable(~self._is_same_call)
        with f.range(0, self.bound_count + self._captured) as i:
            changed.set(changed.get() | self.bounds[i].bits().differs(self._last_operands[i].bits()))
            self._last_operands[i] = self.bounds[i]
        f.return_if(~changed.get())
        self._block[0] = f.constant(0, lanes=4)

    def _totals(self, integrand: Value) -> tuple[Value, Value]:
        """The sums over all panels, and the largest error of one."""
        f = self.f
        total, worst = f.variable(0.0, lanes=4), f.variable(0.0, lanes=4)
        with f.range(0, self.count.get() * self.panel_words, self.panel_words) as offset:
            sums = self.sums(self._panels + offset, integrand).load(4)
            total.add(sums)
            worst.set(sums.max(worst.get()))
        return total.get(), worst.get().lane(ERROR)

    def _judge(
        self, integrand: Value, is_first_round: Value, limit: Variable, leave_if: Callable[[Value], None]
    ) -> None:
        """Sum one integrand. If it needs more panels, queue them and leave."""
        f = self.f
        totals, worst = self._totals(integrand)
        value, error, size = (totals.lane(lane) for lane in (VALUE, ERROR, SIZE))
        self._results[integrand] = value * self.direction.get()
        drives = integrand.equals(0)
        with f.when(drives):
            self._block[Job.size] = size
        wanted = drives.select((self._rtol * abs(value)).max(self._atol), self._slope_tolerance * size)
        tolerance = wanted.max(ROUNDING_FLOOR * sys.float_info.epsilon * size)
        self.inverse_tolerances[integrand] = 1 / tolerance.max(1e-300)
        # A node may have hit a removable singularity (sin t / t) or nothing at all; the pieces' nodes lie elsewhere.
        is_retried = is_first_round & ~error.is_finite()
        is_blind = drives & size.equals(0)
        self.is_searching_scales = is_blind & (self.count.get() >= BLIND_PANELS)
        self._searches.add(self.is_searching_scales.to_integer())
        is_blind = is_blind & (self._searches.get() <= self.scale_searches)
        is_unmet = error > tolerance
        with f.when((integrand < self.controlled) & (is_unmet | is_retried | is_blind)):
            with f.when(~drives & is_unmet):  # a derivative that is all noise never converges
                limit.set(limit.get().min(4 * self.count.get() + BLIND_PANELS))
            threshold = is_retried.select(
                math.inf, (tolerance / self.count.get().to_double()).max(1e-3 * worst).min(worst)
            )
            with f.range(0, self.count.get()) as index:
                panel = self.panel(index)
                sums = self.sums(panel, integrand)
                with f.when(~(sums[ERROR] < threshold) & (self.count.get() < drives.select(self._limit, limit.get()))):
                    self.split(panel, sums, tolerance)
            leave_if(self.queued.get() > 0)
            with f.when(is_unmet):
                self._block[Job.shortfalls + (~drives).to_integer()] = drives.select(
                    error, error / size * self._block[Job.size]
                )

    def _write(self) -> None:
        f = self.f
        self._return_if_repeated()
        self.lay_out()
        is_first_round, limit = f.variable(1, FLAG), f.variable(self._limit)
        with f.loop() as finish_if:
            f.return_if(self._is_cancelled())
            self.evaluate_queue()
            self.queued.set(0)
            self._block[Job.shortfalls] = f.constant(0, lanes=2)
            with f.block() as leave_if, f.range(0, self.integrands, nonempty=True) as integrand:
                self._judge(integrand, is_first_round.get(), limit, leave_if)
            is_first_round.set(0)
            finish_if(self.queued.get().equals(0))
        is_sound = (self._block[Job.shortfalls] + self._block[Job.shortfalls + 1]).equals(0) & (
            self._results[0].is_finite() & (self._block[Job.size] > 0)
        )
        self._block[0], self._block[Job.last_count] = self._call, is_sound.select(self.count.get(), 0)
