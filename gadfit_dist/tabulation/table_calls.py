"""How a kernel calls a table."""

from __future__ import annotations

from ..ad.graph import Node, bodies, bound_variables, outer_operands
from ..kernels.inline import as_number
from ..kernels.ir import Value
from ..kernels.machine import STRIDE
from ..kernels.maps import CALLS, PREFERS_SORTED_POINTS, MapWriter
from .lookup import lookup_routine
from .pieces import TableLayout
from .tabulator import Operands, TableColumns


def _write_table(writer: MapWriter, table: Node, count: Value) -> None:
    f, unit = writer.f, writer.unit
    argument, *operands = outer_operands(table)
    captured = writer.plan.captured[table]
    columns = MapWriter(unit, captured, bound_variables(table), bodies(table)).write()
    layout = TableLayout(TableColumns(*table.attr.options), len(operands) - len(Operands._fields), len(captured))
    offsets = layout.offsets()
    block = writer.memory + unit.reserve(offsets["end"])
    for index, uniform in enumerate([*operands, *captured]):
        block[offsets["uniforms"] + index] = as_number(writer.scalar(uniform))
    header, arguments = f.table(layout.header()), writer.row(argument)
    routine = lookup_routine(unit.target)
    f.call(routine.address, f.pointer_to(columns), header, block, arguments, count, writer.memory, writer.cancel)
    rows = {member.attr: writer.result_row(member) for member in writer.plan.members[table]}
    with f.range(0, count, unit.target.lanes, nonempty=True) as i:
        for column, row in rows.items():
            row[i] = (block + (offsets["results"] + column * STRIDE) + i).load(unit.target.lanes)


CALLS["table"] = _write_table
PREFERS_SORTED_POINTS.add("table")  # a run of arguments in one piece is read together
