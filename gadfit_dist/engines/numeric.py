"""Run a traced expression on plain numbers, compiled."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..ad.evaluate import evaluate
from ..ad.graph import Node, placeholder, postorder, rebuild, rewrite
from ..arrays import Floats
from ..equations.staged import Staged, is_compilable
from ..execution.threads import interruptibly
from ..kernels.kernel import Segments


def _lift_constants(outputs: Sequence[Node]) -> tuple[list[Node], dict[Node, float]]:
    """Make inputs of the constants, so that a closure is not compiled anew for each value that it closes over."""
    nodes = postorder(outputs)
    kept = {node.args[1] for node in nodes if node.op == "pow" and node.args[1].op == "const"}
    kept = {node for node in kept if 2 * node.attr % 1 == 0}
    kept.update(entry for node in nodes if node.op in ("lookup", "search") for entry in node.args[1:])
    lifted = [node for node in nodes if node.op == "const" and node not in kept and node.attr not in (0, 1)]
    names = {node: placeholder("constant", index) for index, node in enumerate(lifted)}
    outputs = rewrite(outputs, lambda node, args: names.get(node) or rebuild(node, args))
    return outputs, {name: node.attr for node, name in names.items()}


def run_compiled(outputs: Sequence[Node], inputs: Mapping[Node, Any]) -> Floats:
    """The outputs along the first axis, then the shape that the inputs broadcast to."""
    present = set(postorder(outputs))
    shape = np.broadcast_shapes(*(np.shape(value) for node, value in inputs.items() if node in present))
    inputs = {node: np.asarray(value, dtype=np.float64) for node, value in inputs.items() if node in present}
    if 0 in shape:
        return np.empty((len(outputs), *shape))
    if not is_compilable(outputs, [node for node, value in inputs.items() if value.ndim]):
        return np.array([np.broadcast_to(value, shape) for value in evaluate(outputs, inputs)])
    outputs, constants = _lift_constants(outputs)
    uniforms = {**{node: value for node, value in inputs.items() if np.ndim(value) == 0}, **constants}
    varying = [node for node in inputs if node not in uniforms]
    rows = [np.broadcast_to(inputs[node], shape) for node in varying]
    kernel = Staged(list(uniforms), varying, outputs)
    segments = Segments.single([row.ravel() for row in rows], int(np.prod(shape)), len(uniforms))
    values = np.array(list(uniforms.values()), dtype=np.float64)
    if any(node.op in ("ode", "custom") for node in present):  # these run Python, which sees Ctrl-C by itself
        return kernel.evaluate(segments, values).reshape(len(outputs), *shape)
    result: Floats = interruptibly(lambda cancel: kernel.evaluate(segments, values, cancel))
    return result.reshape(len(outputs), *shape)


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
        works = np.shape(values) == (5, *shape) and np.allclose(values, expected, rtol=1e-12, atol=0, equal_nan=True)
    except (TypeError, ValueError, IndexError):
        works = False
    return function if works else one_by_one, shape
