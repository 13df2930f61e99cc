"""Which inputs a graph is linear in, all at once: f = f0 + sum(input * f_input), where no f_ holds any of them."""

from __future__ import annotations

from collections.abc import Sequence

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


def linear_inputs(output: Node, inputs: Sequence[Node], preferred: Sequence[Node] = ()) -> list[Node]:
    """Of two inputs that multiply each other only one can count: one that is preferred, else the outer one.

    So of scale * (1 + contrast * f), it is the scale. Sets of inputs are the bits of an integer here.
    """
    nodes = postorder([output], _children)
    holds = {node: 1 << index for index, node in enumerate(inputs)}
    nonlinear = 0
    products = []
    for node in nodes:
        linear, others = _arguments(node)
        for other in others:
            nonlinear |= holds[other]
        bits = holds.get(node, 0)
        for argument in (*linear, *others):
            bits |= holds[argument]
        holds[node] = bits
        if node.op in _PRODUCTS and all(holds[factor] for factor in linear):
            products.append([holds[factor] for factor in linear])

    depth = {output: 0}  # the most sums between a node and the output
    for node in reversed(nodes):
        for child in _children(node):
            depth[child] = max(depth.get(child, 0), depth[node] + (node.op in _SUMS))

    chosen = []
    for node in sorted(inputs, key=lambda node: (node not in preferred, depth.get(node, 0))):
        rivals = 0
        for left, right in products:
            rivals |= (right if holds[node] & left else 0) | (left if holds[node] & right else 0)
        if not holds[node] & (nonlinear | rivals):
            chosen.append(node)
            nonlinear |= rivals
    return chosen
