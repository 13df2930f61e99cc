"""Write an integrand in the distance from a place at which something in it vanishes.

Doubles are dense only near zero: at a bound of 1, `(1 - t) ** -0.7` holds 1e-5 of its integral closer to the bound
than any double. And if the place moves, Leibniz's rule gives infinity minus infinity. Written in the distance from
the place, with whatever vanishes there computed from that distance, the integral has neither problem.
"""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence

import numpy as np

from ..ad import operations as op
from ..ad.evaluate import Values, evaluate
from ..ad.features import ROOTS_AND_LOGARITHMS, gaps_of, varying_nodes
from ..ad.graph import ZERO, Node, apply, is_member, postorder, rebuild, substitute, where
from ..ad.zeros import base_of_square, is_signed_zero, slope, value_at, varies
from .zero_search import magnitude

_ROUNDING = 64 * sys.float_info.epsilon  # of a place that a few operations have computed
_DEEPEST = 16
_PROBES = 24
_SINGULAR_AT_ZERO = ROOTS_AND_LOGARITHMS | {"k0", "k0e", "y0", "exp1", "expi"}
_ZERO_IF_AN_ARGUMENT_IS = frozenset({"mul", "mulz", "neg", "abs", "sqrt", "cbrt", "hypot", "min", "max"})


def _singular_argument(node: Node, variable: Node) -> Node | None:
    if node.op == "pow":
        exponent = node.args[1]
        is_whole = exponent.op == "const" and exponent.attr % 1 == 0
        return node.args[0] if not is_whole and varies(node.args[0], variable) else None
    return node.args[0] if node.op in _SINGULAR_AT_ZERO else None


def has_singular_operation(integrand: Node, variable: Node) -> bool:
    return any(_singular_argument(node, variable) for node in varying_nodes([integrand], variable))


def singular_factors(integrand: Node, variable: Node) -> dict[Node, bool]:
    """What stands under a root, a power or a logarithm, as far as it is not a product.

    With each: whether it may pass through zero inside the range, as it may in a square, without making a NaN.
    """
    factors: dict[Node, bool] = {}
    exposed: dict[Node, bool] = {}

    def expose(node: Node, may_cross: bool) -> None:
        exposed[node] = exposed.get(node, False) or may_cross

    for node in reversed(varying_nodes([integrand], variable)):
        if (argument := _singular_argument(node, variable)) is not None:
            expose(argument, node.op == "cbrt")
        if node not in exposed:
            continue
        is_even_power = node.op == "pow" and node.args[1].op == "const" and node.args[1].attr % 2 == 0
        may_cross = exposed[node] or is_even_power or node.op == "hypot" or base_of_square(node) is not None
        if node.op in _ZERO_IF_AN_ARGUMENT_IS:
            for argument in node.args:
                expose(argument, may_cross)
        elif node.op == "pow":
            expose(node.args[0], may_cross)
        elif node.op == "div":
            expose(node.args[0], may_cross)
            expose(node.args[1], may_cross)
        elif node.op == "where":
            expose(node.args[1], False)
            expose(node.args[2], False)
        else:
            factors[node] = may_cross
    return factors


def _random_leaves(nodes: Sequence[Node]) -> Values:
    """For the inputs, the outer variables and the results of constructs: mostly near 1, where most models hold."""
    generator = np.random.default_rng(0)
    decades = np.resize([0.3, 0.3, 3.0], _PROBES)
    signs = np.resize([1, 1, 1, 1, 1, -1], _PROBES)

    def is_leaf(node: Node) -> bool:
        return is_member(node) or node.op in ("input", "var", "custom")

    leaves = [node for node in postorder(nodes, lambda node: () if is_leaf(node) else node.args) if is_leaf(node)]
    return {leaf: generator.permuted(signs) * 10 ** (decades * generator.uniform(-1, 1, _PROBES)) for leaf in leaves}


def is_zero_at(node: Node, variable: Node, place: Node, scale: Node = ZERO) -> Node:
    """Whether it vanishes there, but for the rounding of its terms and of the place."""
    uncertainty = (op.absolute(place) + scale) * op.absolute(value_at(slope(node, variable), variable, place))
    noise = _ROUNDING * (value_at(magnitude(node), variable, place) + uncertainty)
    size = op.absolute(value_at(node, variable, place))
    return op.logical_or(op.equal(size, 0), op.logical_and(op.seam(size, noise), op.seam(noise, np.inf)))


def vanishes_by_form(node: Node, variable: Node, place: Node) -> bool:
    """Whether it is zero there for a whole range of parameters, and not by chance: tried on random ones."""
    if place.op == "const" and not np.isfinite(place.attr):
        return False
    if any(is_member(each) for each in varying_nodes([node], variable)):
        return False
    question = is_zero_at(node, variable, place)
    return bool(np.any(evaluate([question], _random_leaves([question]))[0]))


def change(node: Node, variable: Node, place: Node, depth: int = 0) -> Node | None:
    """node(place + variable) - node(place), free of cancellation; None if there is no such form."""
    if node is variable:
        return variable
    if not varies(node, variable) or is_signed_zero(node):
        return ZERO
    if depth > _DEEPEST or is_member(node):
        return None
    changes = []
    for argument in node.args:
        if (step := change(argument, variable, place, depth + 1)) is None:
            return None
        changes.append(step)
    before = [value_at(argument, variable, place) for argument in node.args]
    after = [value_at(argument, variable, place + variable) for argument in node.args]
    return _change_of_operation(node, changes, before, after)


def _change_of_operation(node: Node, changes: list[Node], before: list[Node], after: list[Node]) -> Node | None:
    step, old, new = changes[0], before[0], after[0]
    if node.op in ("add", "sub", "neg"):
        return apply(node.op, *changes)
    if base_of_square(node) is not None:
        return step * (old + new)
    if node.op in ("mul", "mulz"):
        return op.mulz(step, after[1]) + op.mulz(old, changes[1])
    if node.op == "div":
        return (step - op.mulz(old / before[1], changes[1])) / after[1]
    if node.op == "pow" and changes[1] is ZERO:
        growth = op.expm1(before[1] * op.log1p(step / old))
        return where(op.seam(0, old * new), old ** before[1] * growth, new ** before[1] - old ** before[1])
    if node.op == "abs":
        return where(op.seam(0, old * new), op.sign(old) * step, op.absolute(new) - op.absolute(old))
    if node.op == "sqrt":
        return step / (op.sqrt(old) + op.sqrt(new))
    if node.op in ("exp", "expm1"):
        return op.exp(old) * op.expm1(step)
    if node.op in ("log", "log1p"):
        return op.log1p(step / (old if node.op == "log" else 1 + old))
    middle = old + 0.5 * step
    if node.op in ("sin", "cos"):
        return 2 * op.sin(0.5 * step) * (op.cos(middle) if node.op == "sin" else -op.sin(middle))
    if node.op in ("sinh", "cosh"):
        return 2 * op.sinh(0.5 * step) * (op.cosh(middle) if node.op == "sinh" else op.sinh(middle))
    return None


def anchored(integrand: Node, variable: Node, place: Node, vanishing: Mapping[Node, Node], is_origin: Node) -> Node:
    """The integrand at `place + variable`. `vanishing` has a condition for each part that may be zero at the place.

    `is_origin` says that the place is the constant 0. How the integrand would change if that moved is then not asked,
    since it need not be integrable.
    """
    exact = {node: change(node, variable, place) for node in vanishing}

    def measured(part: Node, direct: Node) -> Node:
        step = exact.get(part)
        return direct if step is None else where(vanishing[part], step, direct)

    def build(node: Node, args: tuple[Node, ...]) -> Node:
        if node.op in ("lt", "le") and exact.get(gap := gaps_of(node)[0]) is not None:
            return apply(node.op, measured(gap, args[0] - args[1]), 0)
        return measured(node, rebuild(node, args))

    return substitute([integrand], {variable: where(is_origin, variable, place + variable)}, build)[0]
