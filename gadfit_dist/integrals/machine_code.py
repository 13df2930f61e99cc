"""How a kernel calls the compiled quadrature."""

from __future__ import annotations

from ..ad.graph import Node, bound_variables, outer_operands
from ..kernels.inline import as_number
from ..kernels.ir import Value
from ..kernels.maps import CALLS, PREFERS_SORTED_POINTS, MapWriter
from .adaptive import Job
from .integral import DOMAINS, integrands_of, quadrature_of
from .interval_writer import IntervalWriter
from .square_writer import SquareWriter


def _write_integrals(writer: MapWriter, domain: Node, count: Value) -> None:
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


CALLS.update(dict.fromkeys(DOMAINS, _write_integrals))
PREFERS_SORTED_POINTS.add("interval")  # each integral starts from the panels of the one before
