"""A graph as plain data, to send to a worker, save in a file or print."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from .graph import Node, make, postorder

Instruction = tuple[str, tuple[int, ...], Any]  # operation, positions of its arguments, attribute


@dataclass(frozen=True)
class Tape:
    """Some output nodes, with everything that they depend on."""

    outputs: tuple[Node, ...] = field(repr=False)

    def instructions(self) -> tuple[list[Instruction], list[int]]:
        """The nodes in order, and the positions of the outputs. Equal tapes give equal lists."""
        position = {node: index for index, node in enumerate(postorder(self.outputs))}
        listing = [(node.op, tuple([position[arg] for arg in node.args]), node.attr) for node in position]
        return listing, [position[node] for node in self.outputs]

    @classmethod
    def from_instructions(cls, listing: Sequence[Instruction], outputs: Sequence[int]) -> Tape:
        nodes: list[Node] = []
        for op, args, attr in listing:
            nodes.append(make(op, tuple([nodes[index] for index in args]), attr))
        return cls(tuple(nodes[index] for index in outputs))

    def __reduce__(self) -> tuple[Any, ...]:
        return Tape.from_instructions, self.instructions()
