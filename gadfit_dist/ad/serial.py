"""A tape as JSON, and a loaded tape as a function."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ..errors import InputError
from .graph import Binding, Node, is_binder, is_member, postorder
from .operations import OPERATIONS
from .tape import Tape

_BINDERS = {
    "interval": ("integral",),
    "square": ("integral",),
    "loop": ("state",),
    "ode": ("ode_state",),
    "root": ("solution",),
}


def is_portable(tape: Tape) -> bool:
    """False if it holds an operation of the user's own, which is code."""
    return all(node.op != "custom" for node in postorder(tape.outputs))


def to_json(tape: Tape) -> dict[str, Any]:
    listing, outputs = tape.instructions()
    return {
        "instructions": [[op, args, attr.hex() if op == "const" else attr] for op, args, attr in listing],
        "outputs": outputs,
    }


def _attribute(op: str, attr: Any) -> Any:
    if op in _BINDERS:
        return Binding(int(attr[0]), int(attr[1]), tuple(attr[2]))
    return float.fromhex(attr) if op == "const" else tuple(attr) if isinstance(attr, list) else attr


def _is_sound(node: Node) -> bool:
    """Compiled code trusts its tape, so a file's is checked for whatever could make that read out of bounds."""
    if is_binder(node):
        variables, outer, options = node.attr
        bodies = len(node.args) - variables - outer
        expected = {
            "interval": (1, max(outer, 2), 1),
            "square": (2, 0, 1),
            "loop": (variables, variables, variables + 1),
        }
        expected |= {"root": (1, 1, 1), "ode": (variables, 2 * variables, variables - 1)}
        is_quadrature = node.op in ("interval", "square")
        return (
            (variables, outer, bodies) == expected.get(node.op, (variables, outer, bodies))
            and all(arg.op == "var" for arg in node.args[:variables])
            and all(type(option) in (int, float, str) for option in options)
            and (not is_quadrature or (len(options) == 4 and type(options[3]) is int and 1 <= options[3] <= 10**6))
        )
    if is_member(node):
        return node.op in _BINDERS[node.args[0].op] and (
            node.attr is None or node.attr in range(node.args[0].attr.variables)
        )
    if node.op in ("lookup", "search"):
        return len(node.args) >= 2
    if node.op in OPERATIONS:
        return len(node.args) == getattr(OPERATIONS[node.op].value, "nin", len(node.args))
    return node.op in ("const", "input", "var") and not node.args


def from_json(document: dict[str, Any]) -> Tape:
    listing: Sequence[Any] = [(op, tuple(args), _attribute(op, attr)) for op, args, attr in document["instructions"]]
    tape = Tape.from_instructions(listing, document["outputs"])
    for node in postorder(tape.outputs):
        if not _is_sound(node):
            raise InputError(f"The saved model has an operation {node.op!r} that is unknown or malformed.")
    return tape
