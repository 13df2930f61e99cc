"""The expression graph: immutable scalar nodes, shared wherever they are equal.

Truth values are the numbers 0 and 1. Integrals and loops are *binders*: nodes that bind variables in bodies of
their own. A *member* node reads one result of a binder. Every node knows which bound variables are free in it, so
what does not depend on a binder's variables lies outside it, and hoisting needs no pass of its own.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple
from weakref import WeakValueDictionary


class Scoping(NamedTuple):
    """A binder's attribute. Its arguments are the variables, then the outer operands, then the bodies."""

    variables: int
    outer: int
    options: tuple[Any, ...] = ()


class Node:
    """One scalar operation. Equal nodes are the same object, so `is` compares whole expressions."""

    __slots__ = ("__weakref__", "args", "attr", "free", "needs", "op")

    op: str
    args: tuple[Node, ...]
    attr: Any
    free: frozenset[tuple[int, int]]
    needs: tuple[Node, ...] | None  # cache of `scopes.dependencies`

    def __add__(self, other: Node | float) -> Node:
        return apply("add", self, other)

    def __radd__(self, other: float) -> Node:
        return apply("add", other, self)

    def __sub__(self, other: Node | float) -> Node:
        return apply("sub", self, other)

    def __rsub__(self, other: float) -> Node:
        return apply("sub", other, self)

    def __mul__(self, other: Node | float) -> Node:
        return apply("mul", self, other)

    def __rmul__(self, other: float) -> Node:
        return apply("mul", other, self)

    def __truediv__(self, other: Node | float) -> Node:
        return apply("div", self, other)

    def __rtruediv__(self, other: float) -> Node:
        return apply("div", other, self)

    def __pow__(self, other: Node | float) -> Node:
        return apply("pow", self, other)

    def __neg__(self) -> Node:
        return apply("neg", self)

    def __repr__(self) -> str:
        return f"<{self.op}{'' if self.attr is None else f' {self.attr}'}>"


_interned: WeakValueDictionary[tuple[Any, ...], Node] = WeakValueDictionary()
_CLOSED: frozenset[tuple[int, int]] = frozenset()


def make(op: str, args: tuple[Node, ...] = (), attr: Any = None) -> Node:
    """The node with exactly these parts, unsimplified."""
    key = (op, args, attr.hex() if op == "const" else attr)  # hex tells -0.0 from 0.0 and makes NaN equal itself
    node = _interned.get(key)
    if node is None:
        node = Node()
        node.op, node.args, node.attr, node.needs = op, args, attr, None
        node.free = _free_variables(node)
        node = _interned.setdefault(key, node)
    return node


def _free_variables(node: Node) -> frozenset[tuple[int, int]]:
    if node.op == "var":
        return frozenset([node.attr])
    free = _CLOSED
    for arg in node.args:
        if not free >= arg.free:
            free = free | arg.free if free else arg.free  # most nodes share a set with an argument
    if free and (is_binder(node) or is_member(node)):
        binder = node if is_binder(node) else node.args[0]
        return free - {variable.attr for variable in bound_variables(binder)}
    return free


def is_binder(node: Node) -> bool:
    return type(node.attr) is Scoping


def is_member(node: Node) -> bool:
    return bool(node.args) and type(node.args[0].attr) is Scoping


def bound_variables(binder: Node) -> tuple[Node, ...]:
    return binder.args[: binder.attr.variables]


def outer_operands(binder: Node) -> tuple[Node, ...]:
    return binder.args[binder.attr.variables : binder.attr.variables + binder.attr.outer]


def bodies(binder: Node) -> tuple[Node, ...]:
    return binder.args[binder.attr.variables + binder.attr.outer :]


def bind(op: str, variables: Sequence[Node], outer: Sequence[Node], inner: Sequence[Node], *options: Any) -> Node:
    return make(op, (*variables, *outer, *inner), Scoping(len(variables), len(outer), options))


def constant(value: float) -> Node:
    return make("const", (), float(value))


def placeholder(name: str, index: int = 0) -> Node:
    """An input of a tape."""
    return make("input", (), (name, index))


def variable(level: int, index: int = 0) -> Node:
    """A bound variable, named by how deeply its binder was nested, so that equal integrals are one node."""
    return make("var", (), (level, index))


ZERO, ONE, MINUS_ONE, NAN = constant(0), constant(1), constant(-1), constant(math.nan)

_ARITHMETIC = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "mulz": operator.mul,
    "div": operator.truediv,
}
_EXACT: dict[str, Callable[..., Any]] = {
    "neg": operator.neg,
    "abs": abs,
    "lt": operator.lt,
    "le": operator.le,
    "eq": operator.eq,
    "ne": operator.ne,
}


def apply(op: str, *operands: Node | float) -> Node:
    """The node for an operation, simplified only in ways that keep the meaning of NaN and infinity."""
    args = tuple([arg if isinstance(arg, Node) else constant(arg) for arg in operands])
    for arg in args:
        if arg.op == "const" or arg.op == "neg":
            return _fold(op, args) or _simplify(op, args) or make(op, args)
    return args[1] if op == "where" and args[1] is args[2] else make(op, args)


def _fold(op: str, args: tuple[Node, ...]) -> Node | None:
    """Fold constants only where nothing is rounded: a tape may be evaluated in more than double precision."""
    for arg in args:
        if arg.op != "const":
            return None
    values = [arg.attr for arg in args]
    if op in _EXACT:
        return constant(_EXACT[op](*values))
    if op in _ARITHMETIC and all(map(math.isfinite, values)) and not (op == "div" and values[1] == 0):
        rounded = _ARITHMETIC[op](*values)
        if math.isfinite(rounded) and Fraction(rounded) == _ARITHMETIC[op](*map(Fraction, values)):
            return constant(rounded)
    return None


def _simplify(op: str, args: tuple[Node, ...]) -> Node | None:
    a, b = args[0], args[-1]
    if op == "mulz":
        if a is ZERO or b is ZERO:
            return ZERO
        if any(arg.op == "const" and arg.attr != 0 and math.isfinite(arg.attr) for arg in args):
            return a * b
    if op in ("mul", "div", "mulz"):
        if b is ONE or b is MINUS_ONE:
            return a if b is ONE else -a
        if op == "mul" and (a is ONE or a is MINUS_ONE):
            return b if a is ONE else -b
        if a.op == "neg":  # signs move outwards, where they cancel or join a sum
            return -apply(op, a.args[0], b)
        if b.op == "neg":
            return -apply(op, a, b.args[0])
    elif op in ("add", "sub"):
        if b is ZERO:
            return a
        if a is ZERO:
            return b if op == "add" else -b
        if b.op == "neg":
            return apply("sub" if op == "add" else "add", a, b.args[0])
    elif op == "neg" and a.op == "neg":
        return a.args[0]
    elif op == "pow" and (b is ONE or b is ZERO):
        return a if b is ONE else ONE
    elif op == "where" and (a.op == "const" or args[1] is b):
        return b if a.attr == 0 else args[1]
    return None


def where(condition: Node, chosen: Node | float, otherwise: Node | float) -> Node:
    return apply("where", condition, chosen, otherwise)


def rebuild(node: Node, args: tuple[Node, ...]) -> Node:
    """The same operation on other arguments."""
    if args == node.args:
        return node
    if node.attr is None and not is_member(node):
        return apply(node.op, *args)
    return make(node.op, args, node.attr)


def postorder(
    outputs: Iterable[Node],
    children: Callable[[Node], Sequence[Node]] = operator.attrgetter("args"),
    leaves: Container[Node] = (),
) -> list[Node]:
    """Each reachable node after its children. The order depends on the structure alone, never on addresses."""
    order: list[Node] = []
    seen: set[Node] = set()
    path: list[Node] = []  # from an output down to the node whose children are being visited
    unvisited = [iter(outputs)]  # the outputs, and then the children of each node on the path
    while unvisited:
        for node in unvisited[-1]:
            if node not in seen:
                seen.add(node)
                path.append(node)
                unvisited.append(iter(() if node in leaves else children(node)))
                break
        else:
            unvisited.pop()
            if path:
                order.append(path.pop())
    return order


def rewrite(outputs: Sequence[Node], rule: Callable[[Node, tuple[Node, ...]], Node]) -> list[Node]:
    """Rebuild a whole graph from its leaves up, as `rule(old node, new arguments)`."""
    new: dict[Node, Node] = {}
    for node in postorder(outputs):
        new[node] = rule(node, tuple([new[arg] for arg in node.args]))
    return [new[node] for node in outputs]


def substitute(
    outputs: Sequence[Node],
    replacements: Mapping[Node, Node],
    build: Callable[[Node, tuple[Node, ...]], Node] = rebuild,
    memo: dict[Node, Node] | None = None,
) -> list[Node]:
    """Replace bound variables, or nodes that depend on them, wherever those variables are free."""
    names = {node.attr for node in replacements if node.op == "var"}
    new = dict(replacements) if memo is None else memo

    def affected(node: Node) -> tuple[Node, ...]:
        return () if names.isdisjoint(node.free) else node.args

    for node in postorder(outputs, affected, replacements):
        if node not in new:
            new[node] = build(node, tuple([new[arg] for arg in node.args])) if affected(node) else node
    return [new[node] for node in outputs]


def replaced(outputs: Sequence[Node], replacements: Mapping[Node, Node]) -> list[Node]:
    """Replace any nodes, inside binders too."""
    new = dict(replacements)
    for node in postorder(outputs, leaves=replacements):
        if node not in new:
            new[node] = rebuild(node, tuple([new[arg] for arg in node.args]))
    return [new[node] for node in outputs]
