"""The interpreted engine: each pass runs the function on arrays that carry their derivatives, a dataset at a time."""

from __future__ import annotations

from collections.abc import Sequence
from enum import Enum, auto
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..duals.dual import Dual, Value, as_constant, gathered, split, value_of
from ..duals.run import DualRun, Findings
from ..kernels.kernel import Cancel, Segments
from ..tracing.branches import Untraceable
from .base import per_segment
from .equivalents import FOR_DUALS
from .finite_difference import FiniteDifferenceEngine, means_undefined, wrong_shape
from .forward import accuracies_from, change_of_slope, differentiate
from .model import Model

_SECONDS_PER_POINT = 1e-6
_LARGEST_KEPT = 2**20  # numbers
_SECONDS_PER_CALL = 1e-4  # of a function on one point


class Manner(Enum):
    """How the function is called."""

    WHOLE = auto()  # on the whole of x
    LOCKSTEP = auto()  # it is written for one point, but runs on all that take the same path through its branches
    POINTS = auto()  # on each point alone


class _Computed(NamedTuple):
    uniforms: bytes
    rows: Sequence[Floats]
    result: Floats


class InterpretedEngine(FiniteDifferenceEngine):
    """It keeps the differences of the last engine for a branch, met late in a fit, that it cannot follow."""

    name = "interpreted"
    _last: _Computed | None = None  # the first pass repeats the trial, and the audit repeats the last pass
    _has_own_values = True  # from kernels, or for many points at once; else the function itself is the quickest

    def __init__(self, model: Model, free: tuple[int, ...], lower: Floats, upper: Floats, manner: Manner) -> None:
        super().__init__(model, free, "central", lower, upper)
        self._manner = manner
        self.splits_datasets = manner is not Manner.WHOLE
        self.seconds_per_point = _SECONDS_PER_CALL if manner is Manner.POINTS else _SECONDS_PER_POINT

    def __getstate__(self) -> dict[str, object]:
        """Each process makes its own copy of the function."""
        return {name: value for name, value in vars(self).items() if name not in ("_copy", "_last")}

    @cached_property
    def _copy(self) -> Model:
        return self._model.rebound(FOR_DUALS)

    def _on_all(self, x: Floats, uniforms: Dual, run: DualRun) -> Value:
        result = gathered(self._copy.at(Dual(x), uniforms))
        shape = np.shape(value_of(result))
        if shape == x.shape[-1:]:
            return result
        if shape:
            raise wrong_shape(self._model, shape, x.shape[-1])
        if self._manner is Manner.WHOLE:
            raise Untraceable("it returns one number for all points")
        return result + np.zeros(x.shape[-1])

    def _in_lockstep(self, x: Floats, uniforms: Dual, run: DualRun) -> Value:
        result = Dual(np.empty(x.shape[-1], dtype=complex if self._model.signature.is_complex else float))
        remaining = np.arange(x.shape[-1])
        while len(remaining):
            run.in_step = np.ones(len(remaining), dtype=bool)
            on_this_path = self._on_all(x[..., remaining], uniforms, run)
            result[remaining[run.in_step]] = on_this_path[run.in_step]
            remaining = remaining[~run.in_step]
        return result

    def _on_each(self, x: Floats, uniforms: Dual, run: DualRun) -> Value:
        points = [self._copy.at(as_constant(point.copy()), uniforms) for point in x.T]
        return gathered(points).reshape(len(points))

    def _real(self, rows: Sequence[Floats], uniforms: Dual, run: DualRun) -> Value:
        call = self._on_all
        if self._manner is Manner.LOCKSTEP:
            call = self._in_lockstep
        elif self._manner is Manner.POINTS:
            call = self._on_each
        value, slopes = split(call(self._model.x_from(rows), uniforms, run))
        kind = complex if self._model.signature.is_complex else float
        value = np.ascontiguousarray(value, dtype=kind).view(float)
        return Dual(value, None if slopes is None else np.ascontiguousarray(slopes, dtype=kind).view(float))

    def _run(
        self, rows: Sequence[Floats], uniforms: Floats, bounds: tuple[Floats, Floats] | None, findings: Findings
    ) -> Floats:
        """The value, then the slopes if there are bounds."""
        columns = np.array(self.active if bounds else (), dtype=np.int64)
        function = partial(self._real, rows)
        try:
            value, slopes = differentiate(
                function, uniforms, columns, bounds or (uniforms, uniforms), findings, len(rows[0])
            )
        except (ArithmeticError, ValueError) as error:
            if not means_undefined(error):
                raise
            return np.full((1 + len(columns), len(rows[0])), np.nan)
        result = np.concatenate([value[None], slopes])
        if bounds and result.size <= _LARGEST_KEPT:
            self._last = _Computed(uniforms.tobytes(), rows, result)
        return result

    def try_on(self, rows: Sequence[Floats], uniforms: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Findings]:
        """Run it once, to see that it can be and how exact it is. Returns the value, and what was found."""
        findings = Findings()
        value = self._run(rows, uniforms, (lower, upper), findings)[0]
        self.accuracy, self.slope_accuracy = accuracies_from(findings)
        self._has_own_values = findings.accuracy > 0 or findings.has_stand_ins or self._manner is not Manner.WHOLE
        if findings.opaque_calls:
            self.name = FiniteDifferenceEngine.name
        return value, findings

    def _value(self, rows: Sequence[Floats], uniforms: Floats) -> Floats:
        if not self._has_own_values:
            return super()._value(rows, uniforms)
        try:
            return np.asarray(self._run(rows, uniforms, None, Findings())[0])
        except Untraceable:
            return super()._value(rows, uniforms)

    def _value_and_slopes(self, rows: Sequence[Floats], uniforms: Floats, lower: Floats, upper: Floats) -> Floats:
        last = self._last
        if last and last.uniforms == uniforms.tobytes() and all(map(np.array_equal, last.rows, rows)):
            return last.result
        try:
            return self._run(rows, uniforms, (lower, upper), Findings())
        except Untraceable:
            return super()._value_and_slopes(rows, uniforms, lower, upper)

    def curvature(self, segments: Segments, values: Floats, direction: Floats, cancel: Cancel) -> Floats:
        def compute(segment: int, rows: Sequence[Floats]) -> Floats:
            at, along, lower, upper = (
                segments.uniforms(vector, segment) for vector in (values, direction, self._lower, self._upper)
            )

            def slope(uniforms: Floats) -> Floats:
                return along[list(self.active)] @ self._value_and_slopes(rows, uniforms, lower, upper)[1:]

            return change_of_slope(slope, at, along)

        return per_segment(segments, cancel, compute)
