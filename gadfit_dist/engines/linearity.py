"""Which inputs a graph is linear in, all at once: f = f0 + sum(input * f_input), where no f_ holds any of them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import reduce
from operator import or_

from ..ad.graph import Node, outer_operands, postorder

_SUMS = frozenset({"add", "sub", "neg"})
_PRODUCTS = frozenset({"mul", "mulz"})
_CHOICES = frozenset({"where", "lookup"})  # the first argument picks one of the others
_TOTALS = frozenset({"integral", "total", "march_total"})  # members that add up their own body


def _arguments(node: Node) -> tuple[Sequence[Node], Sequence[Node]]:
    """Those that the node is linear in, each by itself; and the rest."""
    if node.op in _SUMS or node.op in _PRODUCTS:
        return node.args, ()
    if node.op == "div":
        return node.args[:1], node.args[1:]
    if node.op in _CHOICES:
        return node.args[1:], node.args[:1]
    if node.op in _TOTALS:
        return node.args[1:], outer_operands(node.args[0])
    return (), node.args


def _children(node: Node) -> list[Node]:
    linear, others = _arguments(node)
    return [*linear, *others]


def _union(sets: Iterable[int]) -> int:
    return reduce(or_, sets, 0)


def linear_inputs(output: Node, inputs: Sequence[Node], preferred: Sequence[Node] = ()) -> dict[Node, bool]:
    """Those, and for each whether it is an amplitude: one that multiplies something that holds another input.

    Of two inputs that multiply each other only one can count: one that is preferred, else the outer one.

    So of scale * (1 + contrast * f), it is the scale. Sets of inputs are the bits of an integer here.
    """
    nodes = postorder([output], _children)
    holds = {node: 1 << index for index, node in enumerate(inputs)}
    nonlinear = 0
    products = []
    for node in nodes:
        linear, others = _arguments(node)
        nonlinear |= _union(holds[other] for other in others)
        holds[node] = holds.get(node, 0) | _union(holds[argument] for argument in (*linear, *others))
        factors = (linear[:1], linear[1:]) if node.op in _PRODUCTS else (linear, others)
        left, right = (_union(holds[part] for part in factor) for factor in factors)
        if left and right:
            products.append((left, right))

    depth = {output: 0}  # the most sums between a node and the output
    for node in reversed(nodes):
        for child in _children(node):
            depth[child] = max(depth.get(child, 0), depth[node] + (node.op in _SUMS))

    chosen = {}
    for node in sorted(inputs, key=lambda node: (node not in preferred, depth.get(node, 0))):
        rivals = 0
        for left, right in products:
            rivals |= (right if holds[node] & left else 0) | (left if holds[node] & right else 0)
        if not holds[node] & (nonlinear | rivals):
            chosen[node] = bool(rivals)
            nonlinear |= rivals
    return chosen
