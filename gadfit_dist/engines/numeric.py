"""Run a traced expression on plain numbers, compiled."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from ..ad.evaluate import evaluate
from ..ad.graph import Node, placeholder, postorder, rebuild, rewrite
from ..arrays import Floats
from ..equations.staged import Staged, is_compilable
from ..execution.threads import interruptibly
from ..kernels.kernel import Segments
from ..kernels.machine import Target, current_target


def lift_constants(outputs: Sequence[Node], name: str) -> tuple[list[Node], dict[Node, float]]:
    """Make inputs of the constants, so that a closure is not compiled anew for each value that it closes over."""
    nodes = postorder(outputs)
    kept = {node.args[1] for node in nodes if node.op == "pow" and node.args[1].op == "const"}
    kept = {node for node in kept if 2 * node.attr % 1 == 0}
    kept.update(entry for node in nodes if node.op in ("lookup", "search") for entry in node.args[1:])
    lifted = [node for node in nodes if node.op == "const" and node not in kept and node.attr not in (0, 1)]
    names = {node: placeholder(name, index) for index, node in enumerate(lifted)}
    outputs = rewrite(outputs, lambda node, args: names.get(node) or rebuild(node, args))
    return outputs, {name: node.attr for node, name in names.items()}


class _Program(NamedTuple):
    kernel: Staged | None  # None if it cannot be compiled
    numbers: list[Node]  # the inputs of either kind that it reads
    arrays: list[Node]
    constants: list[float]  # the uniforms that follow the numbers
    runs_python: bool  # which sees Ctrl-C by itself


@lru_cache(maxsize=64)
def _program(outputs: tuple[Node, ...], inputs: tuple[Node, ...], are_arrays: tuple[bool, ...], _: Target) -> _Program:
    """Kept for each target, since a loop asks for the same one at every turn."""
    present = set(postorder(outputs))
    arrays = [node for node in compress(inputs, are_arrays) if node in present]
    numbers = [node for node in inputs if node in present and node not in arrays]
    if not is_compilable(outputs):
        return _Program(None, numbers, arrays, [], runs_python=True)
    lifted, constants = lift_constants(outputs, "constant")
    kernel = Staged([*numbers, *constants], arrays, lifted)
    runs_python = any(node.op in ("ode", "custom") for node in present)
    return _Program(kernel, numbers, arrays, list(constants.values()), runs_python)


def run_compiled(outputs: Sequence[Node], inputs: Mapping[Node, Any]) -> Floats:
    """The outputs along the first axis, then the shape that the inputs broadcast to."""
    are_arrays = tuple(np.ndim(value) > 0 for value in inputs.values())
    program = _program(tuple(outputs), tuple(inputs), are_arrays, current_target())
    inputs = {node: np.asarray(inputs[node], dtype=np.float64) for node in (*program.numbers, *program.arrays)}
    shape = np.broadcast_shapes(*(inputs[node].shape for node in program.arrays))
    if 0 in shape:
        return np.empty((len(outputs), *shape))
    if program.kernel is None:
        return np.array([np.broadcast_to(value, shape) for value in evaluate(outputs, inputs)])
    values = np.array([*(inputs[node] for node in program.numbers), *program.constants], dtype=np.float64)
    rows = [np.broadcast_to(inputs[node], shape).ravel() for node in program.arrays]
    run = partial(program.kernel.evaluate, Segments.single(rows, math.prod(shape), len(values)), values)
    result: Floats = run() if program.runs_python else interruptibly(run)
    return result.reshape(len(outputs), *shape)


def _are_same(values: Any, expected: Any) -> bool:
    """Nearly always to the bit, which is ten times quicker to see."""
    return bool(np.equal(values, expected).all()) or np.allclose(values, expected, rtol=1e-12, atol=0, equal_nan=True)


def call_on_nodes(function: Callable[[Any], Any], inside: Any) -> tuple[Callable[[Any], Any], tuple[int, ...]]:
    """How to call an untraced integrand on an array of nodes, and the shape of its value at the position `inside`."""
    try:
        expected = np.asarray(function(inside))
    except (TypeError, ValueError):  # it takes numbers only
        function(np.ravel(inside)[0])
        return np.vectorize(function, [float]), np.shape(inside)
    shape = np.broadcast_shapes(expected.shape, np.shape(inside))

    def one_by_one(nodes: Any) -> Any:
        return np.array([np.broadcast_to(function(node), shape) for node in nodes])

    # Five equal positions must give five equal values: else it sums over its argument, or takes no arrays.
    try:
        values = function(np.broadcast_to(inside, (5, *shape)))
        works = np.shape(values) == (5, *shape) and _are_same(values, expected)
    except (TypeError, ValueError, IndexError):
        works = False
    return function if works else one_by_one, shape
