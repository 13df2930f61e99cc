"""Derivatives of a function within a trace. They are graphs again, so they nest."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..ad.graph import ONE, ZERO, Node, substitute
from ..ad.modes import forward, reverse
from ..duals.dual import Function, Value
from ..errors import InputError
from ..tracing.branches import Alias, new_variables, refuse
from ..tracing.tracer import Tracer, as_tracer


def not_scalar(count: int) -> InputError:
    return InputError(f"grad needs a function with one value, and this has {count}. Use gd.jacobian.")


class _Linearisation:
    """A function traced on variables of its own. Each level of nesting has others, so levels cannot be confused."""

    def __init__(self, function: Function, at: Value) -> None:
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
            refuse("an array that is differentiated has other axes after that of the points", "transpose it")
        shape = [length for tracer in like for length in tracer.grid().shape[: tracer.axis]] + [1] * bool(self.axis)
        return Tracer(np.array(substitute(nodes, self._meaning), dtype=object).reshape(shape), self.axis)

    def matching(self, vector: Value, like: Tracer, what: str) -> list[Node]:
        tracer = as_tracer(vector)
        shape, given = like.grid().shape[: like.axis], tracer.grid().shape[: tracer.axis]
        if given != shape:
            raise InputError(f"The vector has shape {given}, but {what} has shape {shape}.")
        self.axis = self.axis or tracer.axis
        return list(tracer.grid().flat)


def traced_jacobian(function: Function, at: Value, mode: str, needs_scalar: bool = False) -> Tracer:
    line = _Linearisation(function, at)
    if needs_scalar and len(line.outputs) > 1 and len(line.variables) > 1:
        raise not_scalar(len(line.outputs))
    # One sweep for each input, or one for each output: whichever are fewer.
    if mode == "forward" or (mode == "auto" and len(line.variables) < len(line.outputs)):
        known = set(line.variables)
        rows: Value = zip(*(forward(line.outputs, {variable: ONE}, known) for variable in line.variables), strict=True)
    else:
        rows = (reverse({output: ONE}, line.variables) for output in line.outputs)
    return line.finish([node for row in rows for node in row], line.value, line.at)


def traced_jvp(function: Function, at: Value, vector: Value) -> Tracer:
    line = _Linearisation(function, at)
    tangents = dict(zip(line.variables, line.matching(vector, line.at, "the argument"), strict=True))
    return line.finish(forward(line.outputs, tangents), line.value)


def traced_vjp(function: Function, at: Value, vector: Value) -> Tracer:
    line = _Linearisation(function, at)
    seeds: dict[Node, Node] = {}
    for output, weight in zip(line.outputs, line.matching(vector, line.value, "the function's value"), strict=True):
        seeds[output] = seeds.get(output, ZERO) + weight
    return line.finish(reverse(seeds, line.variables), line.at)


def traced_second(function: Function, at: Value, vector: Value) -> Tracer:
    return traced_jvp(lambda y: traced_jvp(function, y, vector), at, vector)
