"""Sums over an index, as loops: the node, its derivative, its evaluation and its code.

A "sum" binds an index that runs from 0 to below its option, the length. Each "total" member sums one body over it.

An index that is not bound yet has level -1. Binding renames it to a lower level than any inside the summand, so
that nested sums cannot mistake each other's index. The scopes of integrals and loops count up from 0.
"""

from __future__ import annotations

import math
from collections.abc import Container, Sequence
from typing import Any

import numpy as np

from ..ad.evaluate import BINDER_RULES, Numbers, Values, body_function
from ..ad.graph import ONE, ZERO, Node, bind, bound_variables, make, postorder, substitute, variable
from ..ad.modes import MEMBER_RULES, Partial, reverse
from ..ad.scopes import captures, schedule
from ..ad.serial import SAVED_FORMS, SavedForm
from ..kernels.inline import as_number
from ..kernels.ir import INTEGER, Value
from ..kernels.machine import STRIDE, TILE
from ..kernels.maps import CALLS, MapWriter

FREE_LEVEL = -1
_TERMS_AT_ONCE = 2**15  # NumPy evaluates this many together, which keeps its temporaries in the cache


def nesting(terms: Sequence[Node], index: Node) -> int:
    """How deeply the loops that depend on this index are nested in the terms."""
    nodes = postorder(terms, lambda node: node.args if index.attr in node.free else ())
    return FREE_LEVEL - min((node.attr[0] for node in nodes if node.op == "var"), default=FREE_LEVEL)


def level_for(terms: Sequence[Node], index: Node) -> int:
    """That of the variable which binds this index."""
    return FREE_LEVEL - 1 - max(nesting(terms, index), 0)


def totals(terms: Sequence[Node], index: Node, length: int) -> list[Node]:
    """The sum of each term over the index. They share one loop."""
    bound = variable(level_for(terms, index))
    renamed = dict(zip(terms, substitute(terms, {index: bound}), strict=True))
    bodies = [body for body in renamed.values() if bound.attr in body.free]
    binder = bind("sum", [bound], [], bodies, length)
    return [make("total", (binder, renamed[term])) if index.attr in term.free else term * length for term in terms]


def _partials(node: Node, active: Container[Node]) -> list[Partial]:
    binder, body = node.args
    captured = captures([body], bound_variables(binder))
    sources = [source for source in captured if source in active]
    slopes = reverse({body: ONE}, sources, set(captured))
    return [
        (source, ZERO if slope is ZERO else make("total", (binder, slope)))
        for source, slope in zip(sources, slopes, strict=True)
    ]


def _evaluate(
    binder: Node, members: Sequence[Node], outer: Sequence[Any], captured: Values, numbers: Numbers
) -> list[Any]:
    (length,) = binder.attr.options
    shape = np.broadcast_shapes(*map(np.shape, captured.values()))
    function = body_function(binder, [member.args[1] for member in members], captured, numbers)
    step = max(1, _TERMS_AT_ONCE // max(1, math.prod(shape)))
    sums = [numbers.constant(0)] * len(members)
    for start in range(0, length, step):
        indices = np.arange(start, min(start + step, length), dtype=np.float64) + numbers.constant(0)
        terms = function(indices.reshape(-1, *[1] * len(shape)))
        for place, term in enumerate(terms):
            sums[place] = sums[place] + np.broadcast_to(term, (len(indices), *shape)).sum(axis=0)
    return sums


def _same_for_all_points(writer: MapWriter, binder: Node, terms: Sequence[Node]) -> list[Node]:
    """The largest parts of the terms that vary with the index but not from point to point, such as weights."""
    (index,) = bound_variables(binder)
    captured = writer.plan.captured[binder]
    by_point = {node for node in captured if writer.is_varying(node)}
    if not by_point:
        return [index]
    known = {index, *captured}
    plan = schedule(terms, known)
    needed = list(terms)
    for node in plan.order:
        if node not in known and not by_point.isdisjoint(plan.needs(node)):
            by_point.add(node)
            needed += plan.needs(node)
    shared = [node for node in dict.fromkeys(needed) if node not in by_point and index.attr in node.free]
    return shared or [index]


def _sum_of_row(writer: MapWriter, row: Value, filled: Value) -> Value:
    f, lanes = writer.f, writer.unit.target.lanes
    partial = f.variable(0.0, lanes=lanes)
    whole = filled & -lanes
    with f.range(0, whole, lanes) as k:
        partial.add((row + k).load(lanes))
    is_filled = f.vector(range(lanes), INTEGER) + whole < filled
    return (partial.get() + is_filled.select((row + whole).load(lanes), 0.0)).sum()


def _write(writer: MapWriter, binder: Node, count: Value) -> None:
    """The lanes of the vectors are indices. For each tile of them, what all points share is computed once."""
    f, unit, lanes = writer.f, writer.unit, writer.unit.target.lanes
    (length,) = binder.attr.options
    members, captured = writer.plan.members[binder], writer.plan.captured[binder]
    terms = [member.args[1] for member in members]
    shared = _same_for_all_points(writer, binder, terms)
    shared_map = MapWriter(unit, captured, bound_variables(binder), shared).write()
    terms_map = MapWriter(unit, captured, shared, terms).write()

    uniforms = writer.memory + unit.reserve(len(captured))
    indices = writer.memory + unit.reserve(STRIDE)
    shared_rows = writer.memory + unit.reserve(len(shared) * STRIDE)
    term_rows = writer.memory + unit.reserve(len(terms) * STRIDE)
    sums = writer.memory + unit.reserve(len(terms) * STRIDE)

    for place, node in enumerate(captured):
        if not writer.is_varying(node):
            uniforms[place] = as_number(writer.scalar(node))
    with f.range(0, len(terms)) as term, f.range(0, count, lanes) as i:
        sums[term * STRIDE + i] = f.constant(0, lanes=lanes)
    with f.range(0, length, TILE) as start:
        f.return_if(writer.cancel.load(element=INTEGER, volatile=True).differs(0))
        filled = (length - start).min(TILE)
        with f.range(0, TILE, lanes) as k:
            indices[k] = (f.vector(range(lanes)) + (start + k).to_double()).min(length - 1)
        f.call(shared_map, uniforms, indices, shared_rows, filled, writer.memory, writer.cancel)
        with f.range(0, count) as i:
            for place, node in enumerate(captured):
                if writer.is_varying(node):
                    uniforms[place] = as_number(writer.at(node, i))
            f.call(terms_map, uniforms, shared_rows, term_rows, filled, writer.memory, writer.cancel)
            with f.range(0, len(terms)) as term:
                place_of_sum = sums + term * STRIDE + i
                place_of_sum[0] = place_of_sum[0] + _sum_of_row(writer, term_rows + term * STRIDE, filled)
    rows = [writer.result_row(member) for member in members]
    with f.range(0, count, lanes) as i:
        for place, row in enumerate(rows):
            row[i] = (sums + place * STRIDE + i).load(lanes)


def _is_sound(binder: Node) -> bool:
    variables, outer, options = binder.attr
    return (variables, outer, len(options)) == (1, 0, 1) and type(options[0]) is int and 0 < options[0] < 2**53


MEMBER_RULES["total"] = _partials
BINDER_RULES["sum"] = _evaluate
CALLS["sum"] = _write
SAVED_FORMS["sum"] = SavedForm(("total",), _is_sound)
