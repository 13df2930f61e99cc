"""A sum over the turns of a loop whose state has no derivative: the node, its derivative, its evaluation and its code.

A "march" binds the state. Its outer operands are the first state, and its bodies the next. The first part of the
state says whether the march goes on. Each "march_total" member sums a body of its own over the turns, so that a value
and all its derivatives take one march together.
"""

from __future__ import annotations

from collections.abc import Container, Sequence
from typing import Any

import numpy as np

from ..ad.evaluate import BINDER_RULES, Numbers, Values, body_function
from ..ad.graph import ONE, Node, bind, bodies, bound_variables, make, outer_operands
from ..ad.modes import MEMBER_RULES, Partial, reverse
from ..ad.scopes import captures
from ..kernels.inline import as_number
from ..kernels.ir import FLAG, INTEGER, Value
from ..kernels.machine import STRIDE
from ..kernels.maps import CALLS, MapWriter


def march_total(
    state: Sequence[Node], first: Sequence[Node], following: Sequence[Node], summand: Node, rtol: float
) -> Node:
    """`rtol` is the accuracy wanted of the total."""
    return make("march_total", (bind("march", state, first, following, rtol), summand))


def _partials(node: Node, active: Container[Node]) -> list[Partial]:
    binder, summand = node.args
    captured = captures([summand], bound_variables(binder))
    sources = [source for source in captured if source in active]
    slopes = reverse({summand: ONE}, sources, set(captured))
    return [(source, make("march_total", (binder, slope))) for source, slope in zip(sources, slopes, strict=True)]


def _evaluate(
    binder: Node, members: Sequence[Node], outer: Sequence[Any], captured: Values, numbers: Numbers
) -> list[Any]:
    turn = body_function(binder, [*bodies(binder), *(member.args[1] for member in members)], captured, numbers)
    state = list(outer)
    zero = numbers.constant(0)
    totals = [zero] * len(members)
    while np.any(is_running := numbers.is_true(state[0])):
        results = turn(*state)
        state, summands = results[: len(state)], results[len(state) :]
        state[0] = np.where(is_running, state[0], zero)
        totals = [total + np.where(is_running, term, zero) for total, term in zip(totals, summands, strict=True)]
    return totals


def _write(writer: MapWriter, binder: Node, count: Value) -> None:
    """All values of the row go round together, until the last of them has ended."""
    f, unit, lanes = writer.f, writer.unit, writer.unit.target.lanes
    members, captured = writer.plan.members[binder], writer.plan.captured[binder]
    variables = bound_variables(binder)
    uniform = [node for node in captured if not writer.is_varying(node)]
    varying = [node for node in captured if writer.is_varying(node)]
    outputs = [*bodies(binder), *(member.args[1] for member in members)]
    turn = MapWriter(unit, uniform, [*variables, *varying], outputs).write()
    uniforms = writer.table(tuple(uniform)) if uniform else writer.memory
    state = writer.memory + unit.reserve((len(variables) + len(varying)) * STRIDE)
    results = writer.memory + unit.reserve(len(outputs) * STRIDE)
    totals = [writer.result_row(member) for member in members]
    with f.range(0, count, lanes) as i:
        for index, node in enumerate([*outer_operands(binder), *varying]):
            state[index * STRIDE + i] = as_number(writer.at(node, i, lanes))
        state[i] = (f.vector(range(lanes), INTEGER) + i < count).select((state + i).load(lanes), 0.0)
        for total in totals:
            total[i] = f.constant(0, lanes=lanes)
    with f.loop() as leave_if:
        f.call(turn, uniforms, state, results, count, writer.memory, writer.cancel)
        goes_on = f.variable(0, FLAG)
        with f.range(0, count, lanes) as i:
            is_running = (state + i).load(lanes).differs(0)
            for index, total in enumerate(totals, start=len(variables)):
                total[i] = (total + i).load(lanes) + is_running.select((results + index * STRIDE + i).load(lanes), 0.0)
            with f.range(STRIDE, len(variables) * STRIDE, STRIDE) as row:
                state[row + i] = (results + row + i).load(lanes)
            keeps_running = is_running & (results + i).load(lanes).differs(0)
            state[i] = as_number(keeps_running)
            goes_on.set(goes_on.get() | keeps_running.any())
        leave_if(~goes_on.get() | writer.cancel.load(element=INTEGER, volatile=True).differs(0))


MEMBER_RULES["march_total"] = _partials
BINDER_RULES["march"] = _evaluate
CALLS["march"] = _write
