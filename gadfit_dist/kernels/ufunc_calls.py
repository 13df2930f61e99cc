"""How a map calls one of SciPy's functions with complex or whole arguments, or with several results."""

from __future__ import annotations

from collections.abc import Iterator

from ..ad.graph import Node, make
from ..ad.library_calls import LibraryCall
from ..ad.operations import OPERATIONS
from . import foreign
from .callbacks import python_loop
from .inline import as_number
from .ir import Value
from .machine import TILE
from .maps import MapWriter

_BYTES = {"d": 8, "l": 8, "D": 16}
_LARGEST_INTEGER = 2.0**31  # converting NaN or more than fits would give an undefined value


def _argument_row(writer: MapWriter, kind: str, args: Iterator[Node], count: Value) -> Value:
    """The next argument, in the layout of its type."""
    if kind == "d":
        return writer.row(next(args))
    row = writer.memory + writer.unit.reserve(2 * TILE)
    with writer.f.range(0, count) as i:
        first = as_number(writer.at(next(args), i))
        if kind == "l":
            row[i] = first.max(-_LARGEST_INTEGER).min(_LARGEST_INTEGER).to_integer()
        else:
            row[2 * i] = first
            row[2 * i + 1] = as_number(writer.at(next(args), i))
    return row


def _call_through_python(writer: MapWriter, node: Node, count: Value) -> None:
    loop = python_loop(OPERATIONS[node.op].value, len(node.args))
    writer.unit.kept.append(loop)
    foreign.call_loop(writer.f, loop, [*map(writer.row, node.args), writer.result_row(node)], count)


def write_library_call(writer: MapWriter, node: Node, call: LibraryCall, count: Value) -> None:
    """Computes the node and its siblings."""
    f, ufunc_call = writer.f, call.ufunc_call()
    sources = ufunc_call.inputs if ufunc_call else ()
    kinds = "".join(call.inputs[source] if isinstance(source, int) else "d" for source in sources)
    loop = foreign.own_loop(ufunc_call.ufunc, f"{kinds}->{call.outputs}") if ufunc_call else None
    if loop is None:
        _call_through_python(writer, node, count)
        return
    args = iter(node.args)
    arguments = [_argument_row(writer, kind, args, count) for kind in call.inputs]
    rows, steps = [], []
    for source, kind in zip(sources, kinds, strict=True):
        is_constant = not isinstance(source, int)
        rows.append(f.table([float(source)]) if is_constant else arguments[int(source)])
        steps.append(0 if is_constant else _BYTES[kind])
    results = (writer.result_row(make(sibling, node.args)) for sibling in call.siblings)
    complex_results = []
    for kind in call.outputs:
        steps.append(_BYTES[kind])
        if kind == "D":
            rows.append(writer.memory + writer.unit.reserve(2 * TILE))
            complex_results.append((rows[-1], next(results), next(results)))
        else:
            rows.append(next(results))
    foreign.call_loop(f, loop, rows, count, steps)
    for pairs, real, imag in complex_results:
        with f.range(0, count) as i:
            real[i] = pairs[2 * i]
            imag[i] = pairs[2 * i + 1]
