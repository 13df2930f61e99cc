"""Find the first point at which a model cannot be used."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np

from ..arrays import Flags, Floats
from ..equations.ode_solver import take_failure
from ..kernels.kernel import Cancel
from ..problem.losses import COST
from .answers import Answer
from .chunk import Chunk, Request
from .fitted_noise import is_of_noise
from .weighing import linearise

FaultKind = Literal["value", "integral", "loss", "slope", "noise"]

# A value that is not finite spoils its noise, which spoils its loss, and any of them its slopes.
_LIKELIEST_FIRST = {"value": 0, "integral": 0, "noise": 1, "loss": 2, "slope": 3}


class Fault(NamedTuple):
    dataset: int
    row: int
    x: tuple[float, ...]
    what: FaultKind
    value: float  # of the model; for an integral, its error
    slot: int = -1  # of the parameter whose slope is not finite
    detail: str = ""  # why an ODE could not be solved


def _fault_at(chunk: Chunk, point: int, what: FaultKind, value: float, slot: int = -1) -> Fault:
    segment = chunk.segment_of(point)
    row = int(chunk.first_rows[segment] + point - chunk.offsets[segment])
    return Fault(int(chunk.datasets[segment]), row, chunk.x_at(point), what, float(value), slot, take_failure())


class FirstFault(Request[Fault | None]):
    """Where the model, the loss or a slope is not finite, or an integral misses its tolerance."""

    def answer(self, chunk: Chunk, cancel: Cancel) -> Answer[Fault | None]:
        return Answer([self._find(chunk, cancel)])

    @np.errstate(all="ignore")
    def _find(self, chunk: Chunk, cancel: Cancel) -> Fault | None:
        take_failure()  # forget that of an earlier pass
        jacobian, rows, weighed = linearise(chunk, self.values, cancel)
        value_shortfall, _ = rows.shortfalls
        if is_of_noise(chunk) and not np.isfinite(weighed.sums[COST]).all():
            point = int(np.argmin(np.isfinite(weighed.sums[COST])))
            return _fault_at(chunk, point, "noise", rows.value[point])
        checks: tuple[tuple[FaultKind, Flags, Floats], ...] = (
            ("value", ~np.isfinite(rows.value), rows.value),
            ("integral", value_shortfall > 0, value_shortfall),
            ("loss", ~np.isfinite(weighed.sums[COST]), rows.value),
        )
        for what, is_bad, shown in checks:
            if is_bad.any():
                point = int(is_bad.argmax())
                return _fault_at(chunk, point, what, shown[point])
        entries = jacobian.tocoo()
        overflows = ~np.isfinite(entries.data * entries.data)
        if not overflows.any():
            return None
        entry = overflows.argmax()
        point = int(entries.row[entry])
        return _fault_at(chunk, point, "slope", rows.value[point], int(chunk.slots[entries.col[entry]]))


def first_of(faults: Iterable[Fault | None]) -> Fault | None:
    found = [fault for fault in faults if fault is not None]
    return min(found, key=lambda fault: (_LIKELIEST_FIRST[fault.what], fault.dataset), default=None)
