"""The three engines, and their audit, for `gd.grad` and its kin.

Each of those gives the Jacobian of some function at some point. The first engine is the tape, which is evaluated
and not compiled; it may take a shorter way than through the whole Jacobian.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..ad.evaluate import DOUBLES, extend
from ..ad.graph import Node
from ..ad.numbers import numbers_of
from ..arrays import Floats
from ..duals.dual import Function, Value, gathered
from ..duals.run import current_run
from ..errors import EngineWarning, InputError, warn
from ..integrals.evaluation import SKETCH
from ..integrals.plain_calls import is_sketching
from ..integrals.shortfall import shortfall
from ..tracing.branches import Untraceable
from ..tracing.rebinding import FOR_TRACERS
from ..tracing.recording import is_tracing
from .audit import find_mismatch
from .choice import COMPILED, DIFFERENCED, INTERPRETED, Candidates, Choice, Rejection, choose_engine
from .equivalents import FOR_DUALS
from .finite_difference import NOT_FOR_ARRAYS
from .for_vectors import VectorSubject, rejection_for
from .forward import opaque_call_from, traits_from
from .plain import (
    TRACING_ERRORS,
    accept,
    evaluate_followed,
    follow,
    interpret,
    require_finite_integrals,
    trace_over_arrays,
)
from .through_tape import call_through_tape
from .traced_derivatives import not_scalar, traced_jacobian, traced_jvp, traced_second, traced_vjp
from .traits import Traits, traits_of
from .vectors import Differenced, Interpreted, VectorFunction, as_real_values

Through = Callable[[Function, Value], Value]  # calls the user's function, or a copy of it, at a point


def cannot_differentiate(refusal: Untraceable) -> InputError:
    remedy = refusal.remedy or "write it with NumPy, or make that part a gd.operation"
    return InputError(
        f"The function cannot be differentiated, because {refusal.reason} (at {refusal.place}): {remedy}."
    )


@dataclass
class JacobianCandidates(Candidates[Floats]):
    """The Jacobian of `z -> through(function, z)` at `at`, with the shape of the value and then that of `at`."""

    function: Function
    through: Through
    at: Floats
    by_tape: Callable[[], tuple[Floats, Traits]]
    refusal: Untraceable | None = None  # of the tape

    def __post_init__(self) -> None:
        self._bounds = np.outer([-np.inf, np.inf], np.ones(self.at.size))

    def _shaped(self, engine: VectorFunction) -> Floats:
        shape = np.shape(self.call_plainly()) + self.at.shape
        return np.asarray(engine.jacobian(self.at.ravel()).reshape(shape)[()])

    def compiled(self) -> Choice[Floats]:
        try:
            jacobian, traits = self.by_tape()
        except Untraceable as error:
            self.refusal = error
            raise
        return Choice(jacobian, COMPILED, traits)

    def interpreted(self) -> Choice[Floats]:
        lower, upper = self._bounds
        copy = FOR_DUALS.rebind(self.function)
        engine = Interpreted(
            self._on_vector, lower, upper, lambda vector: self.through(copy, self._as_argument(vector))
        )
        findings = engine.try_on(self.at.ravel())
        opaque_call = opaque_call_from(findings)
        return Choice(self._shaped(engine), INTERPRETED, traits_from(findings), opaque_call=opaque_call)

    def _as_argument(self, vector: Value) -> Value:
        return vector.reshape(self.at.shape)[()]

    def _on_vector(self, vector: Floats) -> Floats:
        return as_real_values(self.through(self.function, self._as_argument(vector)))

    def differenced(self, scheme: str) -> Choice[Floats]:
        lower, upper = self._bounds
        return Choice(self._shaped(Differenced(self._on_vector, lower, upper, scheme)), DIFFERENCED)

    def call_plainly(self) -> Value:
        return self.through(self.function, self.at.copy()[()])

    def audit(self, choice: Choice[Floats]) -> Rejection | None:
        if not choice.needs_audit or not np.size(choice.engine):
            return None
        x = self.at.ravel()
        subject = VectorSubject(self._on_vector, None, lambda _: choice.engine, x, self._bounds, choice.traits)
        try:
            mismatch = find_mismatch(subject)
        except (*NOT_FOR_ARRAYS, ArithmeticError):  # written for one number, or not defined in plain Python here
            return None
        return None if mismatch is None else rejection_for(choice.way, mismatch)


def _audited(candidates: JacobianCandidates) -> Value:
    """Differences are no answer to a function that cannot be followed, since the user has asked for exact derivatives.
    They are to an engine that fails its audit."""
    choice = choose_engine(candidates)
    if not choice.needs_audit and choice.cause is not None:
        raise cannot_differentiate(candidates.refusal or choice.cause)
    while rejection := candidates.audit(choice):
        if candidates.refusal is not None:  # the function has hidden from the duals what it did to the tape
            raise cannot_differentiate(candidates.refusal)
        choice = choose_engine(candidates, rejection=rejection)
    if choice.setback:
        warn(f"The derivative of {choice.setback}", EngineWarning)
    return choice.engine[()]


def _on_tape(traced: Function, args: Sequence[Value]) -> tuple[Value, Traits]:
    nodes, scope = follow(traced, args)
    return np.asarray(evaluate_followed(nodes, scope)), traits_of(list(nodes.flat), scope)


def _is_on_doubles(args: Sequence[Value]) -> bool:
    if is_tracing() or current_run() is not None or is_sketching():
        return False
    return numbers_of(args) is DOUBLES and all(np.asarray(arg).dtype.kind in "biuf" for arg in args)


def _on_tape_alone(traced: Function, args: Sequence[Value]) -> Value:
    """Within another function, which is audited as a whole; or in numbers that only the tape computes with."""
    if is_tracing():
        return traced(*args)
    if (run := current_run()) is not None:
        return call_through_tape(lambda: traced(*args), run)
    try:
        return interpret(traced, args)
    except Untraceable as error:
        raise cannot_differentiate(error) from error


def _at_each_element(traced: Function, x: Floats) -> tuple[Floats, Traits] | None:
    """The derivative at each element of an array, if the function works element by element."""
    try:
        result, scope = trace_over_arrays(lambda: traced(x))
    except TRACING_ERRORS:
        return None  # it is traced again as a function of a vector, which raises any error of its own
    if not isinstance(result.nodes, Node) or result.axis is None or scope.has_reduced:
        return None
    outputs = [result.nodes, shortfall(result.nodes)]
    known = {node: np.asarray(array, dtype=np.float64) for node, array in scope.arrays().items()}
    extend(known, outputs, SKETCH if is_sketching() else DOUBLES)
    slopes, missed, _ = np.broadcast_arrays(*(known[node] for node in outputs), x)
    require_finite_integrals(slopes, known)
    return accept(slopes.copy(), missed), traits_of(outputs[:1], scope)


def _as_gradient(jacobian: Value, x: Floats) -> Value:
    """Only the tape can tell beforehand that a function works element by element. Else its Jacobian shows it."""
    values = np.size(jacobian) // (x.size or 1)
    if values <= 1 or x.size <= 1:
        return jacobian
    square = jacobian.reshape(values, x.size)
    if values != x.size or np.count_nonzero(square) != np.count_nonzero(square.diagonal()):
        raise not_scalar(values)
    return square.diagonal().reshape(x.shape).copy()


def jacobian_at(f: Function, call: Through, x: Value, mode: str, is_gradient: bool) -> Value:
    """`call(f, x)` is the function of the one argument."""
    copy = FOR_TRACERS.rebind(f)

    def traced(at: Value) -> Value:
        return traced_jacobian(partial(call, copy), at, mode, needs_scalar=is_gradient)

    is_plain = not is_tracing() and current_run() is None
    if is_gradient and is_plain and np.ndim(x) and numbers_of([x]) is DOUBLES:
        points = np.asarray(x, dtype=np.float64)
        if (found := _at_each_element(traced, points)) is not None:
            if is_sketching():
                return found[0]
            # Those slopes are the derivative with respect to a shift of all elements.
            return _audited(
                JacobianCandidates(f, lambda g, shift: call(g, points + shift), np.zeros(()), lambda: found)
            )
    if not _is_on_doubles([x]):
        return _on_tape_alone(traced, [x])
    at = np.asarray(x, dtype=np.float64)
    jacobian = _audited(JacobianCandidates(f, call, at, lambda: _on_tape(traced, [at])))
    return _as_gradient(jacobian, at) if is_gradient else jacobian


class DerivativeProduct(NamedTuple):
    """A derivative that takes a vector: on the tape, and as the Jacobian of another function at another point."""

    traced: Function
    function: Callable[
        [Function, Floats, Floats, Value], Value
    ]  # of the user's function, x, the vector, and that point
    is_at_x: bool  # that point is x, and else the number 0


def _slope_along(g: Function, x: Floats, v: Floats, t: Value) -> Value:
    return product_at(JVP, g, lambda h, y: h(y), x + t * v, v)


JVP = DerivativeProduct(traced_jvp, lambda g, x, v, t: g(x + t * v), is_at_x=False)
VJP = DerivativeProduct(traced_vjp, lambda g, x, u, y: np.sum(u * gathered(g(y))), is_at_x=True)
SECOND_ALONG = DerivativeProduct(traced_second, _slope_along, is_at_x=False)


def product_at(product: DerivativeProduct, f: Function, call: Through, x: Value, vector: Value) -> Value:
    traced = partial(product.traced, partial(call, FOR_TRACERS.rebind(f)))
    if not _is_on_doubles([x, vector]):
        return _on_tape_alone(traced, [x, vector])
    at = np.asarray(x, dtype=np.float64)
    along = np.asarray(vector, dtype=np.float64)

    def through(g: Function, point: Value) -> Value:
        return product.function(partial(call, g), at, along, point)

    point = at if product.is_at_x else np.zeros(())
    return _audited(JacobianCandidates(f, through, point, lambda: _on_tape(traced, [at, along])))
