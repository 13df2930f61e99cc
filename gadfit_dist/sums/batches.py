"""Sums over long arrays of data, as in a likelihood, without a node for each element.

A "batch" binds one variable for each of the arrays that it holds. Its members, "total", sum a body over them.
"""

from __future__ import annotations

from collections.abc import Container, Mapping
from typing import Any

import numpy as np

from ..ad.graph import ONE, Node, bind, bound_variables, make, postorder, rebuild, rewrite, variable
from ..ad.modes import MEMBER_RULES, Partial, reverse
from ..ad.scopes import captures

_LEVEL = -1  # no scope has it


class Columns:
    """A private copy of arrays of one length, as the rows of a matrix. Known by its identity."""

    def __init__(self, arrays: list[Any]) -> None:
        self.rows = np.array(np.broadcast_arrays(*arrays), dtype=np.float64).reshape(len(arrays), -1)


def arrays_in(node: Node, arrays: Mapping[Node, Any]) -> list[Node]:
    return [leaf for leaf in postorder([node]) if leaf in arrays]


def total(summand: Node, arrays: Mapping[Node, Any]) -> Node:
    """The sum of an expression over the elements of the array inputs in it."""
    names = {leaf: variable(_LEVEL, index) for index, leaf in enumerate(arrays_in(summand, arrays))}
    (body,) = rewrite([summand], lambda node, args: names.get(node) or rebuild(node, args))
    return make(
        "total", (bind("batch", list(names.values()), [], [body], Columns([arrays[leaf] for leaf in names])), body)
    )


def _total_partials(node: Node, active: Container[Node]) -> list[Partial]:
    batch, body = node.args
    captured = captures([body], bound_variables(batch))
    sources = [source for source in captured if source in active]
    slopes = reverse({body: ONE}, sources, set(captured))
    return [(source, make("total", (batch, slope))) for source, slope in zip(sources, slopes, strict=True)]


MEMBER_RULES["total"] = _total_partials
