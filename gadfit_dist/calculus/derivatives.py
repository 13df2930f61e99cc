"""Derivatives of functions. They are functions themselves, so they nest, and work inside a fit's model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..ad.evaluate import DOUBLES, evaluate
from ..ad.graph import ONE, ZERO, Node, apply, substitute
from ..ad.listing import listing
from ..ad.modes import forward, reverse
from ..ad.numbers import numbers_of
from ..errors import InputError, require_choice
from ..integrals.evaluation import SKETCH
from ..integrals.plain_calls import is_sketching
from ..integrals.shortfall import shortfall
from ..tracing.branches import Alias, Untraceable, new_variables
from ..tracing.recording import is_tracing
from ..tracing.tracer import Tracer, as_tracer, elementwise, holds_tracer
from .plain import TRACING_ERRORS, accept, follow, interpret, trace_over_arrays

Function = Callable[..., Any]
MODES = ("auto", "forward", "reverse")


class _Linearisation:
    """A function traced on variables of its own. Each level of nesting has others, so levels cannot be confused."""

    def __init__(self, function: Function, at: Any) -> None:
        self.at = as_tracer(at)
        grid = self.at.grid()
        self.variables = new_variables(grid.size)
        self._meaning = dict(zip(self.variables, grid.flat, strict=True))
        with Alias(self._meaning).entered():
            self.value = as_tracer(
                function(Tracer(np.array(self.variables, dtype=object).reshape(grid.shape), self.at.axis))
            )
        self.outputs: list[Node] = list(self.value.grid().flat)
        self.axis = -1 if self.at.axis or self.value.axis else None

    def finish(self, nodes: Sequence[Node], *like: Tracer) -> Tracer:
        """The nodes at the point itself, with the shapes of `like` one after the other, and then the points."""
        if any(tracer.axis not in (None, -1) for tracer in like):
            raise InputError("To be differentiated, an array must have the points of x along its last axis.")
        shape = [length for tracer in like for length in tracer.grid().shape[: tracer.axis]] + [1] * bool(self.axis)
        return Tracer(np.array(substitute(nodes, self._meaning), dtype=object).reshape(shape), self.axis)

    def matching(self, vector: Any, like: Tracer, what: str) -> list[Node]:
        tracer = as_tracer(vector)
        shape, given = like.grid().shape[: like.axis], tracer.grid().shape[: tracer.axis]
        if given != shape:
            raise InputError(f"The vector has shape {given}, but {what} has shape {shape}.")
        self.axis = self.axis or tracer.axis
        return list(tracer.grid().flat)


def _jacobian(function: Function, at: Any, mode: str, needs_scalar: bool = False) -> Tracer:
    line = _Linearisation(function, at)
    if needs_scalar and len(line.outputs) > 1 and len(line.variables) > 1:
        raise InputError(f"grad needs a function with one value, and this has {len(line.outputs)}. Use gd.jacobian.")
    # One sweep for each input, or one for each output: whichever are fewer.
    if mode == "forward" or (mode == "auto" and len(line.variables) < len(line.outputs)):
        known = set(line.variables)
        rows: Any = zip(*(forward(line.outputs, {variable: ONE}, known) for variable in line.variables), strict=True)
    else:
        rows = (reverse({output: ONE}, line.variables) for output in line.outputs)
    return line.finish([node for row in rows for node in row], line.value, line.at)


def _jvp(function: Function, at: Any, vector: Any) -> Tracer:
    line = _Linearisation(function, at)
    tangents = dict(zip(line.variables, line.matching(vector, line.at, "the argument"), strict=True))
    return line.finish(forward(line.outputs, tangents), line.value)


def _vjp(function: Function, at: Any, vector: Any) -> Tracer:
    line = _Linearisation(function, at)
    seeds: dict[Node, Node] = {}
    for output, weight in zip(line.outputs, line.matching(vector, line.value, "the function's value"), strict=True):
        seeds[output] = seeds.get(output, ZERO) + weight
    return line.finish(reverse(seeds, line.variables), line.at)


def _on_numbers(traced: Function, args: Sequence[Any]) -> Any:
    if is_tracing():
        return traced(*args)
    try:
        return interpret(traced, args)
    except Untraceable as error:
        remedy = error.remedy or "write it with NumPy, or make that part a gd.operation"
        raise InputError(
            f"The function cannot be differentiated, because {error.reason} (at {error.place}): {remedy}."
        ) from error


def _pointwise(traced: Function, x: Any) -> Any:
    """The derivative at each element of an array, if the function works element by element; else None."""
    try:
        result, scope = trace_over_arrays(lambda: traced(x))
    except TRACING_ERRORS:
        return None
    if not isinstance(result.nodes, Node) or result.axis is None or scope.has_reduced:
        return None
    inputs = {node: np.asarray(array, dtype=np.float64) for node, array in scope.arrays().items()}
    values = evaluate([result.nodes, shortfall(result.nodes)], inputs, SKETCH if is_sketching() else DOUBLES)
    return accept(*np.array(np.broadcast_arrays(*values, x))[:2])


def _of_argument(f: Function, argnum: int | Sequence[int], rule: Function, is_pointwise: bool = False) -> Function:
    def derivative(*args: Any, **kwargs: Any) -> Any:
        if isinstance(argnum, Sequence):
            return tuple(_of_argument(f, each, rule, is_pointwise)(*args, **kwargs) for each in argnum)
        if not 0 <= argnum < len(args):
            raise InputError(f"argnum is {argnum}, but the function was given {len(args)} positional argument(s).")

        def traced(at: Any) -> Any:
            return rule(lambda x: f(*args[:argnum], x, *args[argnum + 1 :], **kwargs), at)

        x = args[argnum]
        may_be_points = is_pointwise and not is_tracing() and np.ndim(x) and numbers_of([x]) is DOUBLES
        slopes = _pointwise(traced, np.asarray(x, dtype=np.float64)) if may_be_points else None
        return _on_numbers(traced, [x]) if slopes is None else slopes

    return derivative


def grad(f: Function, argnum: int | Sequence[int] = 0, mode: str = "auto") -> Function:
    """The gradient of a scalar function with respect to one argument, or (as a tuple) to several.

    Of a function that works on an array element by element, such as a line shape, it is the slope at each element.
    """
    require_choice("mode", mode, MODES)
    return _of_argument(f, argnum, lambda g, at: _jacobian(g, at, mode, needs_scalar=True), is_pointwise=True)


def jacobian(f: Function, argnum: int | Sequence[int] = 0, mode: str = "auto") -> Function:
    """All derivatives, in an array with the shape of the value and then that of the argument."""
    require_choice("mode", mode, MODES)
    return _of_argument(f, argnum, lambda g, at: _jacobian(g, at, mode))


def hessian(f: Function, argnum: int = 0) -> Function:
    """All second derivatives."""
    return jacobian(jacobian(f, argnum), argnum, "forward")


def _along(f: Function, rule: Function) -> Function:
    return lambda x, v, *args, **kwargs: _on_numbers(lambda x, v: rule(lambda y: f(y, *args, **kwargs), x, v), [x, v])


def jvp(f: Function) -> Function:
    """`jvp(f)(x, v)` is the Jacobian at x times v: the derivative along v, in one forward sweep."""
    return _along(f, _jvp)


def vjp(f: Function) -> Function:
    """`vjp(f)(x, u)` is u times the Jacobian at x, in one reverse sweep."""
    return _along(f, _vjp)


def hvp(f: Function) -> Function:
    """`hvp(f)(x, v)` is the Hessian at x times v, without forming the Hessian."""
    return jvp(jacobian(f))


def fvv(f: Function) -> Function:
    """`fvv(f)(x, v)` is the second derivative at x along v."""
    return _along(f, lambda g, x, v: _jvp(lambda y: _jvp(g, y, v), x, v))


def stop_gradient(x: Any) -> Any:
    """x, as a constant to every derivative."""
    return elementwise(lambda node: apply("stop", node), x) if holds_tracer([x]) else x


def show_tape(f: Function, *args: Any) -> str:
    """The tape of `f(*args)` as text, with the count of its operations on the last line."""
    return listing(list(follow(f, args)[0].flat))
