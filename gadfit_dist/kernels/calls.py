"""How a map calls the functions that are not plain arithmetic."""

from __future__ import annotations

import numpy as np

from ..ad.graph import Node, make
from ..ad.operations import OPERATIONS
from . import elementary, foreign
from .bessel import bessel_routine
from .callbacks import python_loop
from .ir import Value
from .maps import CALLS, MapWriter
from .ufunc_calls import write_library_call


def _function(writer: MapWriter, node: Node, count: Value) -> None:
    target = writer.unit.target
    function = OPERATIONS[node.op].value
    if library_call := OPERATIONS[node.op].library_call:
        write_library_call(writer, node, library_call, count)
        return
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


def _j0_and_j1(writer: MapWriter, node: Node, count: Value) -> None:
    rows = [writer.row(node.args[0]), *(writer.result_row(make(op, node.args)) for op in ("j0", "j1"))]
    writer.f.call(bessel_routine(writer.unit.target).address, *rows, count)


def _search(writer: MapWriter, node: Node, count: Value) -> None:
    routine = elementary.search_routine(writer.unit.target)
    knots = node.args[1:]
    source, result = writer.row(node.args[0]), writer.result_row(node)
    writer.f.call(routine.address, source, result, count, writer.table(knots), len(knots))


def _custom(writer: MapWriter, node: Node, count: Value) -> None:
    rows = [*(writer.row(arg) for arg in node.args), writer.result_row(node)]
    function = node.attr.function
    writer.unit.kept.append(function)
    if isinstance(function, np.ufunc) and "d" * len(node.args) + "->d" in function.types:
        foreign.call_ufunc(writer.f, function, rows, count)
    else:
        loop = python_loop(node.attr.value, len(node.args))
        writer.unit.kept.append(loop)
        foreign.call_loop(writer.f, loop, rows, count)


CALLS.update(
    custom=_custom,
    other=_function,
    exp=_exp_or_log,
    log=_exp_or_log,
    sin=_sin_and_cos,
    cos=_sin_and_cos,
    j0=_j0_and_j1,
    j1=_j0_and_j1,
    search=_search,
)
