"""A tape as text."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from .graph import Node, bodies, bound_variables, is_binder, is_member, outer_operands, postorder


def listing(outputs: Sequence[Node]) -> str:
    """One line for each operation, indented by the depth of the binder that it is in, then their count."""
    names: dict[Node, str] = {}
    lines: list[str] = []
    counts = Counter[str]()

    def joined(nodes: Sequence[Node]) -> str:
        return ", ".join(names[node] for node in nodes)

    for node in postorder(outputs):
        if not node.args:
            leaves = {"const": "{!r}", "input": "{0[0]}{0[1]}", "var": "t{0[0]}_{0[1]}"}
            names[node] = leaves.get(node.op, node.op).format(node.attr)
            continue
        names[node], name = f"v{len(lines)}", str(node.attr) if node.op == "custom" else node.op
        if is_binder(node):
            text = f"{name}({joined(outer_operands(node))}; {joined(bound_variables(node))} -> {joined(bodies(node))})"
        else:
            text = f"{name}({joined(node.args)})" + (
                f"[{node.attr}]" if is_member(node) and node.attr is not None else ""
            )
            counts[name] += 1
        lines.append("  " * len({level for level, _ in node.free}) + f"{names[node]} = {text}")
    kinds = ", ".join(f"{count} {name}" for name, count in counts.most_common())
    return "\n".join(
        [*lines, f"return {joined(outputs)}", f"{counts.total()} operations" + (f": {kinds}" if kinds else "")]
    )
