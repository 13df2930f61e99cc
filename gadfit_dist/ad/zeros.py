"""Where an expression of one variable takes a value, in closed form.

The outer operations are undone one by one, until the variable or a polynomial of the second degree is left. A place
is a node like any other: it moves with the parameters, and it is NaN where the value is never taken.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from . import operations as op
from .graph import NAN, ONE, ZERO, Node, apply, constant, substitute, where
from .modes import forward
from .scopes import captures

_DEEPEST = 24  # operations from the top of an expression to its variable; what lies deeper is left to a search
_MOST_PLACES = 8
_DEEPEST_ZERO = 5


def varies(node: Node, variable: Node) -> bool:
    return variable.attr in node.free


def value_at(node: Node, variable: Node, place: Node) -> Node:
    return substitute([node], {variable: place})[0]


def slope(node: Node, variable: Node) -> Node:
    """d node / d variable."""
    return forward([node], {variable: ONE}, {variable, *captures([node], [variable])})[0]


def is_signed_zero(node: Node, depth: int = 0) -> bool:
    """Whether it is +0 or -0 wherever it is finite, as many terms of complex arithmetic are."""
    if node.op == "const":
        return bool(node.attr == 0)
    if depth > _DEEPEST_ZERO or node.op not in ("add", "sub", "neg", "mul", "div", "copysign"):
        return False
    if node.op in ("add", "sub"):
        return all(is_signed_zero(argument, depth + 1) for argument in node.args)
    factors = node.args if node.op == "mul" else node.args[:1]
    return any(is_signed_zero(factor, depth + 1) for factor in factors)


def without_zero_terms(node: Node) -> Node:
    """The same value but for the sign of a zero, with the outermost such terms left out."""
    while node.op in ("add", "sub"):
        first, second = node.args
        if is_signed_zero(second):
            node = first
        elif is_signed_zero(first):
            return without_zero_terms(second) if node.op == "add" else -without_zero_terms(second)
        else:
            break
    return ZERO if is_signed_zero(node) else node


def base_of_square(node: Node) -> Node | None:
    is_product = node.op == "mul" and node.args[0] is node.args[1]
    is_power = node.op == "pow" and node.args[1] is constant(2)
    return node.args[0] if is_product or is_power else None


class Quadratic(NamedTuple):
    """c0 + c1 t + c2 t^2."""

    c0: Node
    c1: Node = ZERO
    c2: Node = ZERO

    @property
    def vertex(self) -> Node:
        return -0.5 * self.c1 / self.c2

    def plus(self, other: Quadratic) -> Quadratic:
        return Quadratic(self.c0 + other.c0, self.c1 + other.c1, self.c2 + other.c2)

    def scaled(self, factor: Node) -> Quadratic:
        return Quadratic(*(_product(coefficient, factor) for coefficient in self))

    def times(self, other: Quadratic) -> Quadratic | None:
        if other.c1 is ZERO and other.c2 is ZERO:
            return self.scaled(other.c0)
        if self.c1 is ZERO and self.c2 is ZERO:
            return other.scaled(self.c0)
        if self.c2 is not ZERO or other.c2 is not ZERO:
            return None
        middle = _product(self.c0, other.c1) + _product(self.c1, other.c0)
        return Quadratic(_product(self.c0, other.c0), middle, self.c1 * other.c1)

    def zeros(self) -> list[Node]:
        if self.c2 is ZERO:
            return [] if self.c1 is ZERO else [-self.c0 / self.c1]
        if self.c1 is ZERO:
            root = op.sqrt(-self.c0 / self.c2)
            return [-root, root]
        # The form that does not cancel, and that still holds the linear zero where c2 happens to vanish.
        q = -0.5 * (self.c1 + op.copysign(op.sqrt(self.c1 * self.c1 - 4 * self.c2 * self.c0), self.c1))
        return [q / self.c2, self.c0 / q]


def _product(a: Node, b: Node) -> Node:
    return ZERO if a is ZERO or b is ZERO else a * b


def as_quadratic(node: Node, variable: Node, depth: int = 0) -> Quadratic | None:
    """The node as a polynomial in the variable, if it is one of at most the second degree."""
    node = without_zero_terms(node)
    if node is variable:
        return Quadratic(ZERO, ONE)
    if not varies(node, variable):
        return Quadratic(node)
    base = base_of_square(node)
    if depth > _DEEPEST or (base is None and node.op not in ("add", "sub", "neg", "mul", "mulz", "div")):
        return None
    first = as_quadratic(node.args[0], variable, depth + 1)
    if first is None:
        return None
    if base is not None:
        return first.times(first)
    if node.op == "neg":
        return first.scaled(-ONE)
    if node.op == "div":
        divisor = node.args[1]
        if varies(divisor, variable):
            return None
        return Quadratic(*(ZERO if coefficient is ZERO else coefficient / divisor for coefficient in first))
    second = as_quadratic(node.args[1], variable, depth + 1)
    if second is None:
        return None
    if node.op in ("add", "sub"):
        return first.plus(second if node.op == "add" else second.scaled(-ONE))
    return first.times(second)


def _if_not_negative(value: Node) -> Node:
    return where(op.seam(value, 0), NAN, value)


def _either_sign(size: Node) -> list[Node]:
    return [ZERO] if size is ZERO else [-size, size]


def _bases_of_power(level: Node, exponent: Node) -> list[Node]:
    is_constant = exponent.op == "const"
    if level is ZERO:
        return [] if is_constant and exponent.attr < 0 else [ZERO]
    if exponent is constant(2):
        return _either_sign(op.sqrt(level))
    size = op.absolute(level) ** (1 / exponent)
    if is_constant and exponent.attr % 2 == 1:
        return [op.copysign(size, level)]
    size = where(op.seam(level, 0), NAN, size)
    return _either_sign(size) if is_constant and exponent.attr % 2 == 0 else [size]


def _logarithm(level: Node) -> list[Node]:
    if level is ZERO or level is ONE:
        return [] if level is ZERO else [ZERO]
    return [op.log(level)]


# For a function of one argument: the arguments at which it has a given value.
_INVERSES: dict[str, Callable[[Node], list[Node]]] = {
    "neg": lambda level: [-level],
    "abs": lambda level: _either_sign(_if_not_negative(level) if level is not ZERO else ZERO),
    "sqrt": lambda level: [_product(_if_not_negative(level), level)],
    "cbrt": lambda level: [level * level * level],
    "exp": _logarithm,
    "expm1": lambda level: [ZERO if level is ZERO else op.log1p(level)],
    "log": lambda level: [ONE if level is ZERO else op.exp(level)],
    "log1p": lambda level: [op.expm1(level)],
    "log2": lambda level: [apply("exp2", level)],
    "log10": lambda level: [constant(10) ** level],
    "sinh": lambda level: [apply("arcsinh", level)],
    "tanh": lambda level: [apply("arctanh", level)],
    "expit": lambda level: [apply("logit", level)],
    "stop": lambda level: [level],
}


def _undo_with_fixed_second(name: str, level: Node, second: Node) -> list[Node] | None:
    """The values of a at which `name(a, second)` has this level."""
    if name == "add":
        return [level - second]
    if name == "sub":
        return [level + second]
    if name in ("mul", "mulz"):
        return [ZERO if level is ZERO else level / second]
    if name == "div":
        return [_product(level, second)]
    if name == "pow":
        return _bases_of_power(level, second)
    if name == "hypot":
        return _either_sign(op.sqrt(_if_not_negative(level) * level - second * second))
    return None


def _undo_with_fixed_first(name: str, level: Node, first: Node) -> list[Node] | None:
    """The values of b at which `name(first, b)` has this level."""
    if name == "sub":
        return [first - level]
    if name == "div":
        return [] if level is ZERO else [first / level]
    if name == "pow":
        return [logarithm / op.log(first) for logarithm in _logarithm(level)]
    return _undo_with_fixed_second(name, level, first)


def _undo(node: Node, variable: Node, level: Node) -> list[tuple[Node, Node]] | None:
    """Simpler equations, as (expression, level), whose solutions are those of node = level."""
    if (base := base_of_square(node)) is not None:
        return [(base, value) for value in _bases_of_power(level, constant(2))]
    if node.op in _INVERSES:
        return [(node.args[0], value) for value in _INVERSES[node.op](level)]
    if len(node.args) != 2:
        return None
    first, second = node.args
    if not varies(second, variable):
        values = _undo_with_fixed_second(node.op, level, second)
        return None if values is None else [(first, value) for value in values]
    if not varies(first, variable):
        values = _undo_with_fixed_first(node.op, level, first)
        return None if values is None else [(second, value) for value in values]
    if level is ZERO and node.op in ("mul", "mulz"):
        return [(first, ZERO), (second, ZERO)]
    if level is ZERO and node.op == "div":
        return [(first, ZERO)]
    return None


def places_where(node: Node, variable: Node, level: Node = ZERO, depth: int = 0) -> list[Node] | None:
    """All values of the variable at which the node has this level; None if they have no closed form."""
    node = without_zero_terms(node)
    if node is variable:
        return [level]
    if not varies(node, variable):
        return []
    if depth > _DEEPEST:
        return None
    equations = _undo(node, variable, level)
    if equations is None:
        polynomial = as_quadratic(node, variable)
        return None if polynomial is None else polynomial.plus(Quadratic(-level)).zeros()
    places: list[Node] = []
    for expression, value in equations:
        found = places_where(expression, variable, value, depth + 1)
        if found is None or len(places) + len(found) > _MOST_PLACES:
            return None
        places += found
    return list(dict.fromkeys(places))
