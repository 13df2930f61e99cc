"""Functions of plain numbers that are computed by tracing: the entry from outside any trace."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..ad.evaluate import DOUBLES, extend
from ..ad.graph import Node, placeholder
from ..ad.numbers import numbers_of
from ..errors import InputError, IntegrationError
from ..integrals.evaluation import SKETCH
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


def accept(values: Any, shortfalls: Any) -> Any:
    """The values, unless an integral behind them missed its tolerance."""
    values, shortfalls = np.asarray(values), np.asarray(shortfalls)
    missed = np.argwhere(np.atleast_1d(shortfalls > 0))
    if len(missed):
        index = tuple(missed[0].tolist())[: values.ndim]
        place = f" at index {index[0] if len(index) == 1 else index}" if index else ""
        raise IntegrationError(
            f"The integral{place} missed its tolerance: it is {float(values[index]):.10g}, with an estimated error of "
            f"{float(shortfalls[index]):.2g}. {ADVICE}"
        )
    return values[()]


def placeholders(name: str, shape: tuple[int, ...]) -> Any:
    return np.array([placeholder(name, index) for index in range(int(np.prod(shape)))], dtype=object).reshape(shape)


def trace_over_arrays(
    function: Callable[[], Any], is_input: Callable[[Any], bool] = lambda array: True
) -> tuple[Tracer, Scope]:
    """Trace with plain arrays taken as one value per point, so that the tape does not grow with their length."""
    scope = Scope()
    scope.array_inputs, scope.is_input = {}, is_input
    return trace(function, scope), scope


def follow(function: Callable[..., Any], args: Sequence[Any]) -> tuple[Any, Following]:
    """Trace a function of these numbers and arrays along the branches that they take. Returns its nodes."""
    numbers = numbers_of(args)
    scope, tracers = Following({}, SKETCH if numbers is DOUBLES and is_sketching() else numbers), []
    for position, arg in enumerate(args):
        array = np.asarray(arg)
        if array.dtype.kind not in "biufO":
            raise InputError(f"Derivatives are taken with respect to real numbers and arrays of them, not {arg!r}.")
        nodes = placeholders("xyzuvw"[position], array.shape)
        scope.values.update(zip(nodes.flat, map(numbers.constant, array.flat), strict=True))
        tracers.append(Tracer(nodes))
    return scope.trace(lambda: function(*tracers)).grid(), scope


def interpret(function: Callable[..., Any], args: Sequence[Any]) -> Any:
    """`function(*args)` through its tape, in the arguments' number type, with any control flow."""
    nodes, scope = follow(function, args)
    outputs: list[Node] = list(nodes.flat)
    missed = [shortfall(node) for node in outputs]
    extend(scope.values, [*outputs, *missed], scope.numbers)
    values, shortfalls = (
        np.array([np.asarray(scope.values[node])[()] for node in row]).reshape(nodes.shape) for row in (outputs, missed)
    )
    return accept(values, shortfalls)
