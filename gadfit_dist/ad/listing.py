"""A tape as text."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from .features import is_steering
from .graph import Node, bodies, bound_variables, is_binder, is_member, outer_operands, postorder


def _name_of_leaf(node: Node) -> str:
    if node.op == "const":
        return repr(node.attr)
    if node.op == "input":
        return "{}{}".format(*node.attr)
    if node.op == "var":
        return "t{}_{}".format(*node.attr)
    return "_" if is_steering(node) else node.op


def listing(outputs: Sequence[Node]) -> str:
    """One line for each operation, indented by the depth of the binder that it is in, then their count.

    What only steers a method, such as the places at which an integral is first cut, is shown as _.
    """
    names: dict[Node, str] = {}
    lines: list[str] = []
    counts = Counter[str]()

    def joined(nodes: Sequence[Node]) -> str:
        return ", ".join(names[node] for node in nodes)

    for node in postorder(outputs, lambda node: () if is_steering(node) else node.args):
        if not node.args or is_steering(node):
            names[node] = _name_of_leaf(node)
            continue
        names[node] = f"v{len(lines)}"
        name = str(node.attr) if node.op == "custom" else node.op
        if is_binder(node):
            text = f"{name}({joined(outer_operands(node))}; {joined(bound_variables(node))} -> {joined(bodies(node))})"
        else:
            which = f"[{node.attr}]" if is_member(node) and node.attr is not None else ""
            text = f"{name}({joined(node.args)}){which}"
            counts[name] += 1
        depth = len({level for level, _ in node.free})
        lines.append("  " * depth + f"{names[node]} = {text}")
    kinds = ", ".join(f"{count} {name}" for name, count in counts.most_common())
    summary = f"{counts.total()} operations" + (f": {kinds}" if kinds else "")
    return "\n".join([*lines, f"return {joined(outputs)}", summary])
