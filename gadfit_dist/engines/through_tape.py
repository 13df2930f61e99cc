"""Integrals, ODEs, roots and loops on duals: each call is traced, and its kernel runs once for the whole array.

The duals that the trace meets, as arguments or in closures, become inputs of the tape. The kernel gives the
derivatives with respect to those, and the chain rule does the rest.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import lru_cache, wraps
from typing import NamedTuple, ParamSpec, TypeVar, cast

import numpy as np

from ..ad.graph import ONE, Node
from ..ad.modes import reverse
from ..duals.dual import Dual, Value, aligned, as_constant, refuse, split, value_of, varies
from ..duals.elementwise import times
from ..duals.run import DualRun, current_run, paused
from ..equations.ode_solver import take_failure
from ..errors import InputError, OdeError
from ..integrals.shortfall import shortfall
from ..tracing.branches import Scope, Untraceable
from ..tracing.recording import is_tracing
from ..tracing.tracer import Tracer, as_tracer, is_complex
from .numeric import lift_constants, run_compiled
from .plain import TRACING_ERRORS, accept, trace_over_arrays
from .traits import accuracy_of, traits_of

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
IsInput = Callable[[Value], bool]

_MOST_SOURCES = 64  # each is one more derivative to compile


class _Traced(NamedTuple):
    """The first axis of `parts` runs over the results; a complex one is two."""

    parts: Tracer
    scope: Scope
    is_tuple: bool
    is_complex: bool


def _trace(call: Callable[[], Value], is_input: IsInput) -> _Traced:
    kinds: dict[str, bool] = {}

    def parts() -> Tracer:
        result = call()
        kinds.update(is_tuple=isinstance(result, tuple), is_complex=is_complex(result))
        if kinds["is_complex"]:
            return as_tracer([np.real(result), np.imag(result)])
        return as_tracer(list(result) if kinds["is_tuple"] else [result])

    tracer, scope = trace_over_arrays(parts, is_input)
    if tracer.axis not in (None, -1):
        raise Untraceable("the result has its points on an inner axis")
    return _Traced(tracer, scope, **kinds)


@lru_cache(maxsize=1024)
def _with_derivatives(outputs: tuple[Node, ...], sources: tuple[Node, ...]) -> list[Node]:
    """For each output: itself, its shortfall, and its derivative with respect to each source."""
    return [node for output in outputs for node in (output, shortfall(output), *reverse({output: ONE}, sources))]


def _note(run: DualRun, outputs: list[Node], scope: Scope) -> None:
    traits = traits_of(outputs, scope)
    findings = run.findings
    findings.accuracy = max(findings.accuracy, accuracy_of(outputs)[0])
    findings.has_stand_ins |= traits.has_stand_ins
    findings.nesting = max(findings.nesting, traits.nesting)
    findings.reference_accuracy = max(findings.reference_accuracy, traits.accuracy)


def _evaluate(traced: _Traced, run: DualRun) -> Value:
    inputs = traced.scope.arrays()
    sources = {node: split(source)[1] for node, source in inputs.items() if varies(source)}
    if len(sources) > _MOST_SOURCES:
        refuse("an integrand or an equation reads a long table that depends on the parameters", "sum over a grid")
    grid = traced.parts.grid()
    # Without its constants, such as the x of one turn of a loop, the graph is one that was differentiated before.
    outputs, constants = lift_constants(list(grid.flat), "closed over")
    nodes = _with_derivatives(tuple(outputs), tuple(sources))
    _note(run, outputs, traced.scope)
    take_failure()
    with paused():
        rows = run_compiled(nodes, {node: value_of(value) for node, value in inputs.items()} | constants)
    if failure := take_failure():
        raise OdeError(failure)

    of_results = grid.shape if traced.parts.axis is None else grid.shape[:-1]
    of_points = np.broadcast_shapes(*map(np.shape, inputs.values()))
    rows = np.broadcast_to(aligned(rows, len(of_points)), (len(rows), *of_points))
    value, missed, *partials = np.moveaxis(rows.reshape(*of_results, -1, *of_points), len(of_results), 0)
    value = accept(value.copy(), missed)
    if not sources:
        return as_constant(value)
    slopes: Value = 0.0
    for partial, of_source in zip(partials, sources.values(), strict=True):
        slopes = slopes + times(partial, aligned(of_source, value.ndim))
    return Dual(value, slopes)


def call_through_tape(call: Callable[[], Value], run: DualRun, is_input: IsInput | None = None) -> Value:
    """Arrays are first taken as one value per result; and failing that (one is indexed, say) as tables."""
    try:
        traced = _trace(call, is_input or (lambda array: True))
    except TRACING_ERRORS as error:
        if is_input is not None or isinstance(error, InputError):
            raise
        traced = _trace(call, lambda array: False)
    parts = _evaluate(traced, run)
    if traced.is_complex:
        return parts[0] + 1j * parts[1]
    return tuple(parts) if traced.is_tuple else parts[0]


def takes_duals(points: str | None = None) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Let a function that can be traced run on duals. If only one argument has a value per result, name it."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @wraps(function, updated=())
        def on_any(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            run = current_run()
            if run is None or is_tracing():
                return function(*args, **kwargs)
            is_input = None
            if points is not None:
                wanted = inspect.signature(function).bind(*args, **kwargs).arguments[points]
                is_input = lambda array: array is wanted  # noqa: E731
            return cast(Result, call_through_tape(lambda: function(*args, **kwargs), run, is_input))

        return on_any

    return decorate
