"""The three engines for the model of a fit."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ..ad.tape import Tape
from ..arrays import Floats, Indices
from ..equations.staged import is_compilable
from ..errors import InputError
from ..integrals.plain_calls import sketching
from ..tracing.branches import Points, Scope, Untraceable, size_limit
from ..tracing.ingredients import ingredients_of
from ..tracing.recording import trace
from .base import Engine, input_nodes, on_tracers, single_node
from .choice import COMPILED, DIFFERENCED, INTERPRETED, Candidates, Choice
from .compiled import compiled_engine
from .finite_difference import NOT_FOR_ARRAYS, FiniteDifferenceEngine, WithoutKernels, call_on_array, call_plain
from .forward import opaque_call_from, traits_from
from .interpreted import InterpretedEngine, Manner
from .model import Model, Signature
from .setbacks import as_refusal
from .traits import traits_of

_TRIAL_POINTS = 8  # on which a function that is written for one point is tried
_SAME_VALUE = 1e-6
_MOST_RECORDINGS = 64  # that are kept, each with its graph


def spread_points(model: Model, length: int, count: int) -> Indices:
    """About `count` of a dataset's `length` real points, from end to end. A complex point keeps both of its parts."""
    repeats = model.signature.repeats
    points = length // repeats
    count = min(count, points)
    picked = np.arange(count) * (points - 1) // (count - 1) if count > 1 else np.array([points // 2])
    return (repeats * picked[:, None] + np.arange(repeats)).ravel()


@lru_cache(maxsize=256)
def _is_compilable(tape: Tape, signature: Signature) -> bool:
    return is_compilable(tape.outputs, input_nodes(signature)[0])


class _Recording(NamedTuple):
    tape: Tape
    scope: Scope  # with what the trace has noted


_recordings: dict[Hashable, _Recording | Untraceable] = {}


def _record(model: Model, common_length: int | None) -> _Recording:
    signature = model.signature
    scope = Scope(points=Points(input_nodes(signature)[0], common_length, signature.repeats))
    scope.most_nodes = size_limit(signature.uniforms, common_length or 0)
    tape = Tape((single_node(trace(on_tracers(model), scope)),))
    if not _is_compilable(tape, signature):
        raise Untraceable("an ODE is inside an integral or a loop", "solve it outside")
    return _Recording(tape, scope)


def _recording_of(model: Model, common_length: int | None) -> _Recording:
    """An earlier fit's, or its refusal, if nothing that the model can read has changed since."""
    calls = [("", model.call), *model.derived]
    ingredients = ingredients_of(*(call.function for _, call in calls))
    if ingredients is None:
        return _record(model, common_length)
    arguments = tuple([(name, call.positional, call.keywords) for name, call in calls])
    key = ingredients, arguments, model.signature, common_length
    recording = _recordings.get(key)
    if recording is None:
        if len(_recordings) >= _MOST_RECORDINGS:
            _recordings.clear()
        try:
            recording = _recordings[key] = _record(model, common_length)
        except Exception as error:
            if refusal := as_refusal(error):
                _recordings[key] = refusal.without_traceback()
            raise
    if isinstance(recording, Untraceable):
        raise recording.without_traceback()
    return recording


@dataclass
class ModelCandidates(Candidates[Engine]):
    model: Model
    free: tuple[int, ...]  # the uniforms that vary
    own: int  # the first so many uniforms differ between datasets
    allow_sparse: bool
    common_length: int | None  # of the datasets, if they all have the same
    read_x: Callable[[], Sequence[Floats]]  # the rows of one dataset
    places: Indices  # of that dataset's uniforms, in the three vectors below
    start: Floats
    lower: Floats  # equal to `upper` for what is fixed
    upper: Floats

    def __post_init__(self) -> None:
        self.function = self.model.call.function

    @cached_property
    def _x(self) -> Sequence[Floats]:
        return self.read_x()

    def compiled(self) -> Choice[Engine]:
        tape, scope = _recording_of(self.model, self.common_length)
        engine = compiled_engine(tape, self.model.signature, self.free, self.own, self.allow_sparse)
        return Choice(engine, COMPILED, traits_of(tape.outputs, scope), can_raise=scope.can_raise)

    def _tried(self, manner: Manner, rows: Sequence[Floats]) -> tuple[Choice[Engine], Floats]:
        engine = InterpretedEngine(self.model, self.free, self.lower, self.upper, manner)
        value, findings = engine.try_on(rows, *(vector[self.places] for vector in (self.start, self.lower, self.upper)))
        choice: Choice[Engine] = Choice(engine, INTERPRETED, traits_from(findings))
        choice.is_stepwise = manner is not Manner.WHOLE
        choice.opaque_call = opaque_call_from(findings)
        return choice, value

    def _stepwise(self) -> Choice[Engine]:
        """Lockstep is far faster than point by point, but a function might take its array of points for a table."""
        picked = spread_points(self.model, len(self._x[0]), _TRIAL_POINTS)
        rows = [row[picked] for row in self._x]
        by_points, expected = self._tried(Manner.POINTS, rows)
        try:
            in_lockstep, value = self._tried(Manner.LOCKSTEP, rows)
        except NOT_FOR_ARRAYS:
            return by_points
        return in_lockstep if np.allclose(value, expected, _SAME_VALUE, 0, equal_nan=True) else by_points

    def _takes_one_point(self) -> bool:
        with np.errstate(all="ignore"), sketching():
            return call_on_array(self.model, self._x, self.start[self.places]) is None

    def interpreted(self) -> Choice[Engine]:
        rows = self._x
        if len(rows[0]) == self.model.signature.repeats:  # one point passes for a number
            rows = [np.tile(row, 2) for row in rows]
            self._x = rows
        try:
            return self._tried(Manner.WHOLE, rows)[0]
        except NOT_FOR_ARRAYS as error:
            if isinstance(error, InputError) or not self._takes_one_point():
                raise
        return self._stepwise()

    def differenced(self, scheme: str) -> Choice[Engine]:
        return Choice(FiniteDifferenceEngine(self.model, self.free, scheme, self.lower, self.upper), DIFFERENCED)

    def without_kernels(self) -> Choice[Engine]:
        return Choice(WithoutKernels(self.model, self.free, "central", self.lower, self.upper), DIFFERENCED)

    def call_plainly(self) -> Floats:
        return call_plain(self.model, self._x, self.start[self.places])
