"""The jumps of an integrand that are not placed."""

from __future__ import annotations

from collections.abc import Sequence

from ..ad.features import switches, varying_nodes
from ..ad.graph import Node, is_member


def hidden_jumps(integrand: Node, variables: Sequence[Node]) -> list[Node]:
    """Those that an inner integral or loop decides. If one moves, derivatives miss a term."""
    variable = variables[0]
    return [
        switch.node
        for switch in switches([integrand], variable)
        if switch.is_jump and any(map(is_member, varying_nodes([switch.gap], variable)))
    ]
