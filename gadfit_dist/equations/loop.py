"""Loops of unknown length: the node, its derivative, its evaluation and its code.

A "loop" binds the state. Its outer operands are the first state; its bodies are the condition, then the next state.
Each "state" member is one component of the last state, or NaN if the loop did not end within its limit.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Sequence
from typing import Any

import numpy as np

from ..ad.evaluate import BINDER_RULES, DOUBLES, Numbers, Values, body_function
from ..ad.graph import ONE, ZERO, Node, bind, bodies, bound_variables, make, outer_operands, variable
from ..ad.modes import MEMBER_RULES, Partial, forward
from ..ad.scopes import captures
from ..ad.serial import SAVED_FORMS, SavedForm
from ..kernels.inline import as_number
from ..kernels.ir import FLAG, INTEGER, Value
from ..kernels.machine import STRIDE
from ..kernels.maps import CALLS, MapWriter

Number = Any  # of any number type, or an array of such


def loop(
    variables: Sequence[Node], first: Sequence[Node], condition: Node, following: Sequence[Node], limit: int
) -> list[Node]:
    binder = bind("loop", variables, first, [condition, *following], limit)
    return [make("state", (binder,), index) for index in range(len(variables))]


def spare_variables(binder: Node, count: int) -> list[Node]:
    """Variables with which to extend a loop's state."""
    level, last = bound_variables(binder)[-1].attr
    return [variable(level, last + 1 + index) for index in range(count)]


def extended(binder: Node, variables: Sequence[Node], first: Sequence[Node], following: Sequence[Node]) -> list[Node]:
    """The last values of further state carried through the same loop."""
    condition, *own = bodies(binder)
    states = loop(
        [*bound_variables(binder), *variables],
        [*outer_operands(binder), *first],
        condition,
        [*own, *following],
        *binder.attr.options,
    )
    return states[len(own) :]


def _state_partials(node: Node, active: Container[Node]) -> list[Partial]:
    """Carry a tangent of the state for each active operand, so that no history has to be stored."""
    binder = node.args[0]
    variables, first, following = bound_variables(binder), outer_operands(binder), bodies(binder)[1:]
    captured = captures(following, variables)
    sources = [source for source in dict.fromkeys([*first, *captured]) if source in active]
    size = len(variables)
    tangents = spare_variables(binder, size * len(sources))
    first_tangents: list[Node] = []
    next_tangents: list[Node] = []
    for index, source in enumerate(sources):
        seeds = {source: ONE, **dict(zip(variables, tangents[index * size :], strict=False))}
        first_tangents += [ONE if start is source else ZERO for start in first]
        next_tangents += forward(following, seeds, {*captured, *variables})
    last = extended(binder, tangents, first_tangents, next_tangents)
    return list(zip(sources, last[node.attr :: size], strict=True))


def run_loop(
    step: Callable[..., Sequence[Number]], state: Sequence[Number], limit: int, numbers: Numbers = DOUBLES
) -> list[Number]:
    """Iterate `step(*state) -> (condition, *next state)` for each element until its condition is false."""
    running: Number = True
    for _ in range(limit + 1):
        condition, *following = step(*state)
        running = running & numbers.is_true(condition)
        if not np.any(running):
            break
        state = [np.where(running, new, old)[()] for new, old in zip(following, state, strict=True)]
    return [np.where(running, np.nan, value)[()] for value in state]


def _states(
    binder: Node, members: Sequence[Node], outer: Sequence[Number], captured: Values, numbers: Numbers
) -> list[Number]:
    last = run_loop(body_function(binder, bodies(binder), captured, numbers), outer, binder.attr.options[0], numbers)
    return [last[member.attr] for member in members]


def _write_loop(writer: MapWriter, binder: Node, count: Value) -> None:
    """All values of the row go round together, and each keeps its state once its condition is false."""
    f, unit, lanes = writer.f, writer.unit, writer.unit.target.lanes
    variables, captured = bound_variables(binder), writer.plan.captured[binder]
    uniform = [node for node in captured if not writer.is_varying(node)]
    varying = [node for node in captured if writer.is_varying(node)]
    body = MapWriter(unit, uniform, [*variables, *varying], bodies(binder)).write()
    uniforms = writer.table(tuple(uniform)) if uniform else writer.memory
    state = writer.memory + unit.reserve((len(variables) + len(varying)) * STRIDE)
    stepped = writer.memory + unit.reserve((1 + len(variables)) * STRIDE)
    running = writer.spare_row()
    with f.range(0, count, lanes) as i:
        running[i] = as_number(f.vector(range(lanes), INTEGER) + i < count)
        for index, node in enumerate([*outer_operands(binder), *varying]):
            state[index * STRIDE + i] = as_number(writer.at(node, i, lanes))
    turns = f.variable(0, INTEGER)
    with f.loop() as leave_if:
        f.call(body, uniforms, state, stepped, count, writer.memory, writer.cancel)
        any_running = f.variable(0, FLAG)
        with f.range(0, count, lanes) as i:
            goes_on = (running + i).load(lanes).differs(0) & (stepped + i).load(lanes).differs(0)
            running[i] = as_number(goes_on)
            any_running.set(any_running.get() | goes_on.any())
            for index in range(len(variables)):
                old, new = state + index * STRIDE + i, stepped + (index + 1) * STRIDE + i
                old[0] = goes_on.select(new.load(lanes), old.load(lanes))
        turns.add(1)
        is_cancelled = writer.cancel.load(element=INTEGER, volatile=True).differs(0)
        leave_if(~any_running.get() | (turns.get() > binder.attr.options[0]) | is_cancelled)
    rows = {member.attr: writer.result_row(member) for member in writer.plan.members[binder]}
    with f.range(0, count, lanes) as i:
        unfinished = (running + i).load(lanes).differs(0)
        for index, row in rows.items():
            row[i] = unfinished.select(math.nan, (state + index * STRIDE + i).load(lanes))


def _is_sound(binder: Node) -> bool:
    size = len(bound_variables(binder))
    return len(outer_operands(binder)) == size and len(bodies(binder)) == size + 1


MEMBER_RULES["state"] = _state_partials
BINDER_RULES["loop"] = _states
CALLS["loop"] = _write_loop
SAVED_FORMS["loop"] = SavedForm(("state",), _is_sound)
