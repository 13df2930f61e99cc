"""A tape as JSON, and a loaded tape as a function."""

from __future__ import annotations

from base64 import b64decode, b64encode
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ..errors import InputError
from .graph import Node, Scoping, bound_variables, is_binder, is_member, make, postorder, rewrite
from .operations import OPERATIONS
from .tape import Tape


class SavedForm(NamedTuple):
    """What a binder in a file must look like."""

    members: tuple[str, ...]
    is_sound: Callable[[Node], bool]  # whether it has the operands, bodies and options that its code relies on
    upgrade: Callable[[Node], Node] | None = None  # from a member as an earlier format saved it, to today's nodes


SAVED_FORMS: dict[str, SavedForm] = {}  # each construct that can be saved enters its own


def is_portable(tape: Tape) -> bool:
    """False if it holds an operation of the user's own, which is code."""
    return all(node.op != "custom" for node in postorder(tape.outputs))


def to_json(tape: Tape) -> dict[str, Any]:
    listing, outputs = tape.instructions()
    return {"instructions": [[op, args, _saved(op, attr)] for op, args, attr in listing], "outputs": outputs}


def _saved(op: str, attr: Any) -> object:
    if op in SAVED_FORMS:
        options = [{"base64": b64encode(each).decode()} if type(each) is bytes else each for each in attr.options]
        return [attr.variables, attr.outer, options]
    return attr.hex() if op == "const" else attr


def _attribute(op: str, attr: Any) -> Any:
    if op in SAVED_FORMS:
        variables, outer, options = attr
        options = [b64decode(each["base64"]) if type(each) is dict else each for each in options]
        return Scoping(int(variables), int(outer), tuple(options))
    if op == "const":
        return float.fromhex(attr)
    return tuple(attr) if isinstance(attr, list) else attr


def _is_sound(node: Node) -> bool:
    """Compiled code trusts its tape, so a file's is checked for whatever could make that read out of bounds."""
    if is_binder(node):
        has_variables = all(arg.op == "var" for arg in bound_variables(node))
        has_plain_options = all(type(option) in (int, float, str, bytes) for option in node.attr.options)
        return has_variables and has_plain_options and SAVED_FORMS[node.op].is_sound(node)
    if is_member(node):
        binder = node.args[0]
        reads_a_variable = node.attr is None or node.attr in range(binder.attr.variables)
        return node.op in SAVED_FORMS[binder.op].members and reads_a_variable
    if node.op in ("lookup", "search"):
        return len(node.args) >= 2
    if node.op in OPERATIONS:
        operation = OPERATIONS[node.op]
        if operation.library_call:
            return len(node.args) == operation.library_call.arity
        return len(node.args) == getattr(operation.value, "nin", len(node.args))
    return node.op in ("const", "input", "var") and not node.args


def from_json(document: dict[str, Any]) -> Tape:
    listing: Sequence[Any] = [(op, tuple(args), _attribute(op, attr)) for op, args, attr in document["instructions"]]
    tape = Tape.from_instructions(listing, document["outputs"])
    for node in postorder(tape.outputs):
        if not _is_sound(node):
            raise InputError(f"The saved model has an operation {node.op!r} that is unknown or malformed.")
    return Tape(tuple(rewrite(tape.outputs, _upgraded)))


def _upgraded(saved: Node, args: tuple[Node, ...]) -> Node:
    node = make(saved.op, args, saved.attr)
    upgrade = SAVED_FORMS[args[0].op].upgrade if is_member(node) else None
    return upgrade(node) if upgrade else node
