"""How a kernel calls the compiled quadrature."""

from __future__ import annotations

from ..ad.graph import Node, bound_variables, outer_operands
from ..kernels.inline import as_number
from ..kernels.ir import Value
from ..kernels.maps import CALLS, PREFERS_SORTED_POINTS, MapWriter
from .driver.job import OPERANDS, SLOPE_SHORTFALL, VALUE_SHORTFALL, IntegralJob
from .driver.refinement import driver_routine
from .integral import VALUE, Interval, integrands_of


def _write_integrals(writer: MapWriter, domain: Node, count: Value) -> None:
    """One adaptive integration for each value of the row; the lanes of its vectors are its nodes."""
    f, unit = writer.f, writer.unit
    members, captured = writer.plan.members[domain], writer.plan.captured[domain]
    interval = Interval.of(domain)
    integrands, controlled = integrands_of(domain, members)
    integrand_map = MapWriter(unit, captured, bound_variables(domain), integrands).write()
    job = IntegralJob(interval.settings, len(integrands), controlled, len(interval.points), len(captured))
    block = writer.memory + unit.reserve(job.offsets.end)
    header = f.table(job.header())
    routine = driver_routine(interval.settings.rule, unit.target)

    def word_of(member: Node) -> int:
        if member.op == "shortfall":
            return VALUE_SHORTFALL if member.attr == VALUE else SLOPE_SHORTFALL
        return job.offsets.results + integrands.index(member.args[1])

    rows = [writer.result_row(member) for member in members]
    with f.range(0, count) as i:
        for index, operand in enumerate([*outer_operands(domain), *captured]):
            block[OPERANDS + index] = as_number(writer.at(operand, i))
        f.call(routine.address, f.pointer_to(integrand_map), header, block, writer.memory, writer.cancel)
        for member, row in zip(members, rows, strict=True):
            row[i] = block[word_of(member)]


CALLS["interval"] = _write_integrals
PREFERS_SORTED_POINTS.add("interval")  # each integral starts from the panels of the one before
