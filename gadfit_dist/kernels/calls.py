"""How a map calls what is not plain arithmetic: functions, integrals and loops."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from ..ad.evaluate import integrands_of
from ..ad.graph import Node, bodies, bound_variables, make, outer_operands
from ..ad.integrals import quadrature_of
from ..ad.operations import OPERATIONS
from . import elementary, foreign
from .adaptive import Job
from .inline import as_number
from .intervals import IntervalWriter
from .ir import FLAG, INTEGER, Value
from .machine import STRIDE, TILE
from .maps import CALLS, MapWriter
from .squares import SquareWriter


def _function(writer: MapWriter, node: Node, count: Value) -> None:
    target, function = writer.unit.target, OPERATIONS[node.op].value
    inputs, output = [writer.row(arg) for arg in node.args], writer.result_row(node)
    if address := foreign.vector_function(node.op, len(inputs), target):
        foreign.call_vector_function(writer.f, address, target.lanes, inputs, output, count)
    else:
        assert isinstance(function, np.ufunc)
        foreign.call_ufunc(writer.f, function, [*inputs, output], count)


def _exp_or_log(writer: MapWriter, node: Node, count: Value) -> None:
    routine = (elementary.exp_routine if node.op == "exp" else elementary.log_routine)(writer.unit.target)
    writer.f.call(routine.address, writer.row(node.args[0]), writer.result_row(node), count)


def _sin_and_cos(writer: MapWriter, node: Node, count: Value) -> None:
    rows = [writer.row(node.args[0]), *(writer.result_row(make(op, node.args)) for op in ("sin", "cos"))]
    writer.f.call(elementary.sincos_routine(writer.unit.target).address, *rows, count)


def _faddeeva(writer: MapWriter, node: Node, count: Value) -> None:
    f, pairs = writer.f, writer.memory + writer.unit.reserve(2 * TILE)
    with f.range(0, count) as i:
        for part, arg in enumerate(node.args):
            pairs[2 * i + part] = as_number(writer.at(arg, i))
    foreign.call_loop(f, foreign.ufunc_loop(special.wofz, "D->D"), [pairs, pairs], count, itemsize=16)
    rows = [writer.result_row(make(op, node.args)) for op in ("wofz_real", "wofz_imag")]
    with f.range(0, count) as i:
        for part, row in enumerate(rows):
            row[i] = pairs[2 * i + part]


def _search(writer: MapWriter, node: Node, count: Value) -> None:
    routine, knots = elementary.search_routine(writer.unit.target), node.args[1:]
    writer.f.call(routine.address, writer.row(node.args[0]), writer.result_row(node), count, writer.table(knots), len(knots))


def _integrals(writer: MapWriter, domain: Node, count: Value) -> None:
    """One adaptive integration for each value of the row; the lanes of its vectors are its nodes."""
    f, unit, members = writer.f, writer.unit, writer.plan.members[domain]
    integrands, controlled = integrands_of(domain, members)
    captured, settings = writer.plan.captured[domain], quadrature_of(domain)
    integrand = MapWriter(unit, captured, bound_variables(domain), integrands).write()
    driver = IntervalWriter if domain.op == "interval" else SquareWriter
    job = Job(settings, len(integrands), controlled, len(outer_operands(domain)), len(captured))
    block, header = writer.memory + unit.reserve(job.words), f.table(job.header())
    rows = [writer.result_row(member) for member in members]
    with f.range(0, count) as i:
        for index, operand in enumerate([*outer_operands(domain), *captured]):
            block[job.operands + index] = as_number(writer.at(operand, i))
        routine = driver.routine(settings.rule, unit.target)
        f.call(routine.address, f.pointer_to(integrand), header, block, writer.memory, writer.cancel)
        for member, row in zip(members, rows, strict=True):
            is_shortfall = member.op == "shortfall"
            row[i] = block[job.shortfalls + member.attr if is_shortfall else job.results + integrands.index(member.args[1])]


def _loop(writer: MapWriter, binder: Node, count: Value) -> None:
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


CALLS.update(
    other=_function,
    exp=_exp_or_log,
    log=_exp_or_log,
    sin=_sin_and_cos,
    cos=_sin_and_cos,
    wofz_real=_faddeeva,
    wofz_imag=_faddeeva,
    search=_search,
    interval=_integrals,
    square=_integrals,
    loop=_loop,
)
