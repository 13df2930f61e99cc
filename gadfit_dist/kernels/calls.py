"""How a map calls what is not plain arithmetic: functions, integrals and loops."""

from __future__ import annotations

import ctypes
import math

import numpy as np
from scipy import special

from ..ad.evaluate import integrands_of
from ..ad.graph import Node, bodies, bound_variables, make, outer_operands
from ..ad.operations import OPERATIONS
from ..integrals.adaptive import Job
from ..integrals.integral import quadrature_of
from ..integrals.interval_writer import IntervalWriter
from ..integrals.square_writer import SquareWriter
from . import elementary, foreign
from .callbacks import python_loop
from .inline import as_number
from .ir import FLAG, INTEGER, Value
from .machine import STRIDE, TILE
from .maps import CALLS, MapWriter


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
    writer.f.call(
        routine.address, writer.row(node.args[0]), writer.result_row(node), count, writer.table(knots), len(knots)
    )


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
            row[i] = block[
                job.shortfalls + member.attr if is_shortfall else job.results + integrands.index(member.args[1])
            ]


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


def _custom(writer: MapWriter, node: Node, count: Value) -> None:
    rows, function = [*(writer.row(arg) for arg in node.args), writer.result_row(node)], node.attr.function
    writer.unit.kept.append(function)
    if isinstance(function, np.ufunc) and "d" * len(node.args) + "->d" in function.types:
        foreign.call_ufunc(writer.f, function, rows, count)
    else:
        writer.unit.kept.append(loop := python_loop(node.attr, len(node.args)))
        foreign.call_loop(writer.f, (ctypes.cast(loop, ctypes.c_void_p).value or 0, 0), rows, count)


def _totals(writer: MapWriter, batch: Node, count: Value) -> None:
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


CALLS.update(
    custom=_custom,
    batch=_totals,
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
