"""Move a singularity at a bound of an integral to zero.

Doubles are dense only near zero: at a bound of 1, `(1 - t) ** -0.7` holds 1e-5 of its integral closer to the bound
than any double. And if the bound moves, Leibniz's rule gives infinity minus infinity. Written in the distance from
the bound, with the vanishing difference computed from that distance, the integral has neither problem.
"""

from __future__ import annotations

import numpy as np

from ..ad.graph import ONE, ZERO, Node, apply, constant, rebuild, substitute
from ..ad.operations import OPERATIONS
from ..ad.scopes import split_scope


def _cancelling_rebuild(node: Node, args: tuple[Node, ...]) -> Node:
    """Algebra that ignores NaN and rounding, good only for asking whether something vanishes."""
    if node.op in OPERATIONS and all(arg.op == "const" for arg in args):
        with np.errstate(all="ignore"):
            return constant(OPERATIONS[node.op].value(*(arg.attr for arg in args)) + 0.0)
    if node.op in ("sub", "div") and args[0] is args[1]:
        return ZERO if node.op == "sub" else ONE
    if node.op == "pow" and args[1] is constant(2):
        return _cancelling_rebuild(node.args[0] * node.args[0], (args[0], args[0]))
    if node.op == "mul" and args[0].op == args[1].op == "neg":
        return args[0].args[0] * args[1].args[0]
    return rebuild(node, args)


def _squares_as_products(node: Node, depth: int = 0) -> Node:
    if depth > 4 or node.op not in ("add", "sub", "mul", "div", "neg", "pow"):
        return node
    return _cancelling_rebuild(node, tuple(_squares_as_products(arg, depth + 1) for arg in node.args))


def vanishing_differences(integrand: Node, variable: Node, end: Node) -> list[Node]:
    """The differences that are zero at this bound and stand under a root, a power, a logarithm or a division."""
    if end.op == "const" and (end.attr == 0 or not np.isfinite(end.attr)):
        return []
    exposed: set[Node] = set()
    found = []
    for node in reversed(split_scope([integrand], [variable])[0]):
        is_polynomial = node.op == "pow" and node.args[1].op == "const" and node.args[1].attr in range(64)
        if node.op in ("sqrt", "cbrt", "log", "log2", "log10", "pow") and not is_polynomial:
            exposed.add(node.args[0])
        elif node.op == "div":
            exposed.add(node.args[1])
        if node in exposed and node.op in ("mul", "div", "neg", "abs", "pow"):
            exposed.update(node.args)
        elif node in exposed and node.op in ("add", "sub"):
            (at_end,) = substitute([_squares_as_products(node)], {variable: end}, _cancelling_rebuild)
            if at_end is ZERO:
                found.append(node)
    return found


def measured_from(integrand: Node, variable: Node, end: Node, offset: Node) -> Node:
    """The integrand at `end + offset`, its vanishing differences free of cancellation."""

    def at(node: Node, position: Node) -> Node:
        return substitute([node], {variable: position})[0]

    def change(node: Node) -> Node:
        """node(end + offset) - node(end)."""
        if node is variable or variable.attr not in node.free:
            return offset if node is variable else ZERO
        if node.op in ("add", "sub", "neg"):
            return apply(node.op, *map(change, node.args))
        if node.op == "mul" or (node.op == "pow" and node.args[1] is constant(2)):
            a, b = node.args if node.op == "mul" else (node.args[0], node.args[0])
            return apply("mulz", change(a), at(b, end + offset)) + apply("mulz", at(a, end), change(b))
        if node.op == "div":
            a, b = node.args
            return (change(a) - apply("mulz", at(node, end), change(b))) / at(b, end + offset)
        if node.op == "pow" and variable.attr not in node.args[1].free:
            growth = apply("log1p", change(node.args[0]) / at(node.args[0], end))
            return at(node, end) * apply("expm1", node.args[1] * growth)
        return at(node, end + offset) - at(node, end)

    exact = {node: change(node) for node in vanishing_differences(integrand, variable, end)}
    return substitute([integrand], {variable: end + offset, **exact})[0]
