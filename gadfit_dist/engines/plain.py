"""Functions of plain numbers that are computed by tracing: the entry from outside any trace."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..ad.evaluate import DOUBLES, Values, extend
from ..ad.graph import Node, is_member, placeholder, postorder
from ..ad.numbers import numbers_of
from ..duals.dual import Function, Value
from ..equations.ode_solver import take_failure
from ..errors import InputError, IntegrationError, OdeError
from ..integrals.evaluation import SKETCH
from ..integrals.integral import DOMAINS
from ..integrals.plain_calls import is_sketching
from ..integrals.shortfall import shortfall
from ..tracing.branches import Scope, Untraceable
from ..tracing.recording import Following, trace
from ..tracing.tracer import Tracer

ADVICE = (
    "Check that it converges; name its peaks, jumps and singular points in points=; or allow it a larger rtol, "
    "atol or max_panels."
)
TRACING_ERRORS = (Untraceable, TypeError, ValueError, AttributeError, IndexError)


def accept(values: Value, shortfalls: Value) -> Value:
    """The values, unless an integral behind them missed its tolerance."""
    values, shortfalls = np.asarray(values), np.asarray(shortfalls)
    missed = np.argwhere(np.atleast_1d(shortfalls > 0))
    if len(missed):
        index = tuple(missed[0].tolist())[: values.ndim]
        shown = index[0] if len(index) == 1 else index
        place = f" at index {shown}" if index else ""
        raise IntegrationError(
            f"The integral{place} missed its tolerance: it is {float(values[index]):.10g}, with an estimated error of "
            f"{float(shortfalls[index]):.2g}. {ADVICE}"
        )
    return values[()]


def placeholders(name: str, shape: tuple[int, ...]) -> Value:
    return np.array([placeholder(name, index) for index in range(int(np.prod(shape)))], dtype=object).reshape(shape)


def trace_over_arrays(
    function: Callable[[], Value], is_input: Callable[[Value], bool] = lambda array: True
) -> tuple[Tracer, Scope]:
    """Trace with plain arrays taken as one value per point, so that the tape does not grow with their length."""
    scope = Scope()
    scope.array_inputs = {}
    scope.is_input = is_input
    return trace(function, scope), scope


def follow(function: Function, args: Sequence[Value]) -> tuple[Value, Following]:
    """Trace a function of these numbers and arrays along the branches that they take. Returns its nodes."""
    numbers = numbers_of(args)
    scope = Following({}, SKETCH if numbers is DOUBLES and is_sketching() else numbers)
    tracers = []
    for position, arg in enumerate(args):
        array = np.asarray(arg)
        if array.dtype.kind not in "biufO":
            raise InputError(f"Derivatives are taken with respect to real numbers and arrays of them, not {arg!r}.")
        nodes = placeholders("xyzuvw"[position], array.shape)
        scope.values.update(zip(nodes.flat, map(numbers.constant, array.flat), strict=True))
        tracers.append(Tracer(nodes))
    return scope.trace(lambda: function(*tracers)).grid(), scope


def require_finite_integrals(results: Value, known: Values) -> None:
    """NaN or infinity is a result like any other, unless it comes from an integral."""
    if np.asarray(results).dtype.kind != "f" or np.isfinite(results).all():
        return
    for node, value in known.items():
        if is_member(node) and not np.isfinite(value).all() and any(n.op in DOMAINS for n in postorder([node])):
            raise IntegrationError(f"An integral, or its derivative, is not finite. {ADVICE}")


def interpret(function: Function, args: Sequence[Value]) -> Value:
    """`function(*args)` through its tape, in the arguments' number type, with any control flow."""
    return evaluate_followed(*follow(function, args))


def evaluate_followed(nodes: Value, scope: Following) -> Value:
    outputs: list[Node] = list(nodes.flat)
    missed = [shortfall(node) for node in outputs]
    take_failure()
    extend(scope.values, [*outputs, *missed], scope.numbers)
    if failure := take_failure():
        raise OdeError(failure)

    def values_of(row: list[Node]) -> Value:
        return np.array([np.asarray(scope.values[node])[()] for node in row]).reshape(nodes.shape)

    values = values_of(outputs)
    require_finite_integrals(values, scope.values)
    return accept(values, values_of(missed))
