"""Sums over long arrays of data, as in a likelihood, without a node for each element.

A "batch" binds one variable for each of the arrays that it holds. Its members, "total", sum a body over them.
"""

from __future__ import annotations

from collections.abc import Container, Mapping, Sequence
from typing import Any

import numpy as np

from ..ad.evaluate import BINDER_RULES, Numbers, Values, body_function
from ..ad.graph import ONE, Node, bind, bound_variables, make, postorder, rebuild, rewrite, variable
from ..ad.modes import MEMBER_RULES, Partial, reverse
from ..ad.scopes import captures
from ..kernels.inline import as_number
from ..kernels.ir import INTEGER, Value
from ..kernels.machine import STRIDE, TILE
from ..kernels.maps import CALLS, MapWriter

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


def _totals(
    batch: Node, members: Sequence[Node], outer: Sequence[Any], captured: Values, numbers: Numbers
) -> list[Any]:
    rows, ndim = batch.attr.options[0].rows, max(map(np.ndim, captured.values()), default=0)
    columns = rows.reshape(*rows.shape, *[1] * ndim)
    summands = body_function(batch, [member.args[1] for member in members], captured, numbers)(*columns)
    return [np.broadcast_arrays(summand, columns[0])[0].sum(axis=0) for summand in summands]


def _write_totals(writer: MapWriter, batch: Node, count: Value) -> None:
    f, unit, members, captured = (writer.f, writer.unit, writer.plan.members[batch], writer.plan.captured[batch])
    data, lanes = batch.attr.options[0].rows, unit.target.lanes
    size = data.shape[1]
    unit.kept.append(padded := np.pad(data, [(0, 0), (0, -size % TILE)], mode="edge"))
    body = MapWriter(unit, captured, bound_variables(batch), [member.args[1] for member in members]).write()
    sizes = len(captured), len(data) * STRIDE, len(members) * STRIDE, len(members) * lanes
    uniforms, inputs, outputs, sums = (writer.memory + unit.reserve(words) for words in sizes)
    rows = [writer.result_row(member) for member in members]
    with f.range(0, count) as i:
        for index, node in enumerate(captured):
            uniforms[index] = as_number(writer.at(node, i))
        with f.range(0, len(members)) as member:
            sums[member * lanes] = f.constant(0, lanes=lanes)
        with f.range(0, size, TILE) as start:
            with f.range(0, len(data)) as row, f.range(0, TILE, lanes) as k:
                inputs[row * STRIDE + k] = (
                    f.pointer_to(padded.ctypes.data) + (row * padded.shape[1] + start + k)
                ).load(lanes)
            filled = (size - start).min(TILE)
            f.call(body, uniforms, inputs, outputs, filled, writer.memory, writer.cancel)
            with f.range(0, len(members)) as member:
                partial = f.variable(0.0, lanes=lanes)
                with f.range(0, filled, lanes) as k:
                    partial.add(
                        (f.vector(range(lanes), INTEGER) + k < filled).select(
                            (outputs + member * STRIDE + k).load(lanes), 0.0
                        )
                    )
                sums[member * lanes] = (sums + member * lanes).load(lanes) + partial.get()
        for index, result in enumerate(rows):
            result[i] = (sums + index * lanes).load(lanes).sum()


MEMBER_RULES["total"] = _total_partials
BINDER_RULES["batch"] = _totals
CALLS["batch"] = _write_totals
