"""The three engines, and their audit, for a function of one vector."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, TypeVar

import numpy as np

from ..ad.graph import postorder
from ..arrays import Floats
from ..equations.staged import is_compilable
from ..errors import EngineWarning, ModelError, warn
from ..tracing.branches import Scope, Untraceable, size_limit
from ..tracing.rebinding import FOR_TRACERS
from ..tracing.recording import trace_vector
from ..tracing.tracer import Tracer
from .audit import Linearisation, Mismatch, Subject, find_mismatch
from .choice import (
    COMPILED,
    DIFFERENCED,
    INTERPRETED,
    Candidates,
    Choice,
    Rejection,
    as_cause,
    choose_engine,
    failed_stand_ins,
)
from .compiled_vectors import Compiled
from .equivalents import FOR_DUALS
from .forward import opaque_call_from, traits_from
from .plain import TRACING_ERRORS, placeholders, trace_over_arrays
from .traits import Traits, traits_of
from .vectors import Differenced, Interpreted, Map, OfVector, VectorFunction

_SHORTEST_BATCH = 32  # shorter arrays are cheap as constants
_LARGEST_AUDITED_JACOBIAN = 10**6  # entries; a larger one is audited through its product with one vector
_LINE = 1e-2  # the length of that vector, as a fraction of each parameter


class VectorSubject(Subject):
    """`engine` gives the values, and `slopes`, if the derivatives are to be audited too, the Jacobian."""

    def __init__(
        self, function: Map, engine: Map | None, slopes: Map | None, x: Floats, bounds: Floats, traits: Traits
    ) -> None:
        self._function = function
        self._engine = engine
        self._slopes = slopes
        self.has_slopes = slopes is not None
        self.parameters = x[None]
        self.lower, self.upper = bounds[:, None]
        self.traits = traits

    def plain(self, parameters: Floats, nudge: float = 0.0) -> Floats:
        return self._function(parameters[0].copy())

    def values(self, parameters: Floats, expected: Floats) -> Floats:
        """Without an engine for the values, only the derivatives are in question."""
        value = (self._engine or self._function)(parameters[0].copy())
        if value.shape == expected.shape:
            return value
        return np.full(expected.shape, np.nan)

    def linearised(self, parameters: Floats, expected: Floats) -> Linearisation:
        self.offsets = np.array([0, len(expected)])
        value = self.values(parameters, expected) if self._engine else expected
        slopes = np.zeros((0, len(value)))
        if self._slopes and np.isfinite(value).any():
            slopes = np.reshape(self._slopes(parameters[0]), (len(value), -1)).T
        return Linearisation(value, slopes, np.arange(len(slopes))[:, None])


def rejection_for(way: str, mismatch: Mismatch) -> Rejection:
    return Rejection(way, mismatch.describe(f"index {mismatch.point}"))


@dataclass
class VectorCandidates(Candidates[VectorFunction]):
    function: OfVector
    x: Floats  # the start
    lower: Floats
    upper: Floats

    @cached_property
    def _start_value(self) -> Floats:
        return self.differenced("central").engine.plain_or_nan(self.x)

    def _traced(self, over_arrays: bool) -> Choice[VectorFunction]:
        copy = FOR_TRACERS.rebind(self.function)

        def call() -> object:
            return copy(Tracer(placeholders("x", self.x.shape)))

        def is_per_point(array: Floats) -> bool:
            return np.size(array) >= _SHORTEST_BATCH and np.shape(array) != self.x.shape

        scope = Scope()
        scope.most_nodes = size_limit(self.x.size)
        result, scope = trace_over_arrays(call, is_per_point) if over_arrays else (trace_vector(call, scope), scope)
        outputs = list(result.grid().flat)
        present = set(postorder(outputs))
        arrays = {node: np.array(array, dtype=np.float64) for node, array in scope.arrays().items() if node in present}
        if not is_compilable(outputs, list(arrays)):
            raise Untraceable("an ODE is inside an integral or a loop", "solve it outside")
        engine = Compiled(self.function, self.lower, self.upper, outputs, arrays, scope.can_raise)
        choice: Choice[VectorFunction] = Choice(engine, COMPILED, traits_of(outputs, scope))
        # Whether the arrays were rightly taken for points shows only in the values.
        if mismatch := find_mismatch(self._subject(choice, self.x, None)):
            raise as_cause(rejection_for(COMPILED, mismatch))
        return choice

    def compiled(self) -> Choice[VectorFunction]:
        self.call_plainly()  # a function that is simply wrong raises its own error here
        try:
            return self._traced(over_arrays=True)
        except TRACING_ERRORS:
            return self._traced(over_arrays=False)

    def interpreted(self) -> Choice[VectorFunction]:
        engine = Interpreted(self.function, self.lower, self.upper, FOR_DUALS.rebind(self.function))
        findings = engine.try_on(self.x)
        return Choice(engine, INTERPRETED, traits_from(findings), opaque_call=opaque_call_from(findings))

    def differenced(self, scheme: str) -> Choice[VectorFunction]:
        return Choice(Differenced(self.function, self.lower, self.upper, scheme), DIFFERENCED)

    def call_plainly(self) -> Floats:
        return self._start_value

    def _subject(self, choice: Choice[VectorFunction], x: Floats, slopes: Map | None) -> Subject:
        engine = choice.engine
        bounds = np.array([self.lower, self.upper])
        subject = VectorSubject(engine.plain_or_nan, engine.value, slopes, x, bounds, choice.traits)
        subject.typical_size = float(np.max(abs(self._start_value), where=np.isfinite(self._start_value), initial=0))
        return subject

    def _subject_on_a_line(self, choice: Choice[VectorFunction], x: Floats) -> Subject:
        engine = choice.engine
        direction = _LINE * np.where(x == 0, 1, abs(x)) * np.cos(np.arange(len(x)))
        direction[(x - abs(direction) < self.lower) | (x + abs(direction) > self.upper)] = 0
        return VectorSubject(
            lambda t: engine.plain_or_nan(x + t * direction),
            lambda t: engine.value(x + t * direction),
            lambda t: engine.products(x + t * direction)[0](direction),
            np.zeros(1),
            np.array([[-1.0], [1.0]]),
            choice.traits,
        )

    def audit(self, choice: Choice[VectorFunction], x: Floats, is_scalar: bool) -> Rejection | None:
        if not choice.needs_audit:
            return None
        if is_scalar:
            subject = self._subject(choice, x, choice.engine.gradient.value)
        elif self._start_value.size * len(x) <= _LARGEST_AUDITED_JACOBIAN:
            subject = self._subject(choice, x, choice.engine.jacobian)
        else:
            subject = self._subject_on_a_line(choice, x)
        mismatch = find_mismatch(subject)
        return None if mismatch is None else rejection_for(choice.way, mismatch)


class Solved(Protocol):
    @property
    def x(self) -> Floats: ...


Outcome = TypeVar("Outcome", bound=Solved)


def solve_audited(
    candidates: VectorCandidates, derivatives: str, solve: Callable[[VectorFunction], Outcome], is_scalar: bool = False
) -> Outcome:
    """`solve` on the best engine, and again on the next one for as long as the audit rejects its result."""
    choice = first = choose_engine(candidates, derivatives)
    if choice.setback:
        warn(f"The function {choice.setback}", EngineWarning)
    try:
        outcome = solve(choice.engine)
    except ModelError as error:
        if (rejection := failed_stand_ins(choice, error)) is None:
            raise
        choice = choose_engine(candidates, derivatives, rejection)
        outcome = solve(choice.engine)
    while rejection := candidates.audit(choice, outcome.x, is_scalar):
        choice = choose_engine(candidates, derivatives, rejection)
        outcome = solve(choice.engine)
    if choice is not first and not first.setback:
        warn(f"The function {choice.setback}", EngineWarning)
    return outcome
