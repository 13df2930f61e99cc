"""Rewrite operations into cheaper ones with the same values, just before compiling."""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Sequence

from ..ad import operations as op
from ..ad.graph import NAN, ONE, Node, postorder, rebuild, rewrite, where

_LARGEST_MULTIPLIED_POWER = 32

# What takes the place of a construct's node in compiled code, given its lowered arguments.
LOWERINGS: dict[str, Callable[..., Node]] = {}


def _whole_power(base: Node, exponent: int) -> Node:
    if exponent <= 1:
        return base if exponent else ONE
    half = _whole_power(base, exponent // 2)
    return half * half * base if exponent % 2 else half * half


def _is_multiplied(exponent: Node) -> bool:
    return exponent.op == "const" and abs(exponent.attr) <= _LARGEST_MULTIPLIED_POWER and 2 * exponent.attr % 1 == 0


def _power(base: Node, exponent: Node) -> Node:
    if _is_multiplied(exponent):
        size = abs(exponent.attr)
        power = _whole_power(base, int(size)) * (op.sqrt(base) if size % 1 else ONE)
        return power if exponent.attr >= 0 else 1 / power
    magnitude = op.exp(op.mulz(exponent, op.log(op.absolute(base))))
    half = 0.5 * exponent
    parity = where(op.equal(op.floor(half), half), 1, where(op.equal(op.floor(exponent), exponent), -1, NAN))
    return where(op.less(base, 0), magnitude * parity, magnitude)


def lower(outputs: Sequence[Node], given: Container[Node] = ()) -> list[Node]:
    """A power and both of its derivatives share one logarithm and one exponential.

    The kernel finds the nodes that it is `given` by their identity, so they stay as they are, whatever they hold.
    """
    computed = [node for node in postorder(outputs, leaves=given) if node not in given]
    powers = {node.args for node in computed if node.op == "pow" and not _is_multiplied(node.args[1])}
    slopes = {(a, b - 1): b for a, b in powers if (a, b - 1) in powers}
    bases = {base for base, _ in powers}
    lowered: dict[Node, Node] = {}

    def rule(node: Node, args: tuple[Node, ...]) -> Node:
        if node in given:
            return node
        if node.op == "pow" and node.args in slopes:  # a^(b - 1) = a^b / a, but for a = 0 or infinity
            a, b = args[0], lowered.get(slopes[node.args], slopes[node.args])
            at_zero = where(op.less(1, b), 0, where(op.equal(b, 1), 1, math.inf))
            return where(op.equal(a, 0), at_zero, where(op.equal(a, math.inf), 1 / at_zero, _power(a, b) / a))
        if node.op == "pow":
            return _power(*args)
        if node.op == "log" and node.args[0] in bases:
            return where(op.less(args[0], 0), NAN, op.log(op.absolute(args[0])))
        if node.op == "stop":
            return args[0]
        if node.op in LOWERINGS:
            return LOWERINGS[node.op](*args)
        if node.op == "expit":
            return 1 / (1 + op.exp(-args[0]))
        return rebuild(node, args)

    return rewrite(outputs, lambda node, args: lowered.setdefault(node, rule(node, args)))
