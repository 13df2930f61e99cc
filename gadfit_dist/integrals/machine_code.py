"""How a kernel calls the compiled quadrature: on several integrals abreast where that pays, and else on each alone."""

from __future__ import annotations

from collections.abc import Sequence

from ..ad.graph import Node, bound_variables, is_member, outer_operands
from ..ad.scopes import split_scope
from ..kernels.inline import as_number
from ..kernels.ir import INTEGER, Function, Value
from ..kernels.machine import CALL_NUMBER
from ..kernels.maps import CALLS, PREFERS_SORTED_POINTS, MapWriter
from .driver.job import LAST_CALL, REST, SLOPE_SHORTFALL, UNIFORMS, VALUE_SHORTFALL, VALUE_SIZE, IntegralJob
from .driver.refinement import driver_routine
from .driver.words import Words
from .integral import VALUE, Interval, integrands_of

_WIDTHS = {15: 8, 21: 4, 31: 4}  # by the rule: one panel of so many integrals fills a tile
_MOST_POINTS = 16  # break points; each integral abreast gets a cut for those of the others
_MOST_OPERATIONS = 400  # in the integrands: beyond this, the panels that are shared in vain cost more than is spared
_REST_AFTER_FAILURE = 16  # groups


def _width_for(writer: MapWriter, domain: Node, integrands: Sequence[Node]) -> int:
    """Choosing panels is most of the cost only where the integrands are plain arithmetic."""
    interval = Interval.of(domain)
    inside, _ = split_scope(integrands, [interval.variable])
    if not writer.is_varying(domain) or len(interval.points) > _MOST_POINTS or len(inside) > _MOST_OPERATIONS:
        return 1
    if any(is_member(node) or node.op == "custom" for node in inside):
        return 1
    entries = [entry for node in inside if node.op in ("lookup", "search") for entry in node.args[1:]]
    if any(map(writer.is_varying, entries)):  # such a table is read quickly only by one integral at a time
        return 1
    return _WIDTHS.get(interval.settings.rule, 1)


class _Driver:
    """The driver of one width for one domain, with its memory."""

    def __init__(self, writer: MapWriter, job: IntegralJob, integrand_map: Function) -> None:
        self._writer, self._job, self._map = writer, job, integrand_map
        self.block = writer.memory + writer.unit.reserve(job.offsets.end)
        self.outcome = Words(self.block + job.offsets.outcome, job.width)
        self.results = Words(self.block + job.offsets.results, job.width)

    def call(self, uniforms: Sequence[Value], operands: Sequence[Value]) -> None:
        writer, job, f = self._writer, self._job, self._writer.f
        for index, uniform in enumerate(uniforms):
            self.block[UNIFORMS + index] = uniform
        words = Words(self.block + job.offsets.operands, job.width)
        for index, operand in enumerate(operands):
            words[index] = operand
        routine = driver_routine(job.settings.rule, job.width, writer.unit.target)
        header = f.table(job.header())
        f.call(routine.address, f.pointer_to(self._map), header, self.block, writer.memory, writer.cancel)


class _IntegralWriter:
    def __init__(self, writer: MapWriter, domain: Node) -> None:
        self._writer = writer
        self._interval = interval = Interval.of(domain)
        members, captured = writer.plan.members[domain], writer.plan.captured[domain]
        self._integrands, self._controlled = integrands, controlled = integrands_of(domain, members)
        self.width = _width_for(writer, domain, integrands)
        spread = [node for node in captured if self.width > 1 and writer.is_varying(node)]
        uniforms = [node for node in captured if node not in spread]
        integrand_map = MapWriter(writer.unit, uniforms, [*bound_variables(domain), *spread], integrands).write()
        counts = len(integrands), controlled, len(interval.points), len(uniforms), len(spread)
        self._drivers = {
            width: _Driver(writer, IntegralJob(interval.settings, *counts, width), integrand_map)
            for width in {1, self.width}
        }
        self._uniforms = uniforms
        self._operands = [*outer_operands(domain), *spread]
        self._rows = {member: writer.result_row(member) for member in members}

    def _at(self, node: Node, index: Value, lanes: int = 1) -> Value:
        return as_number(self._writer.at(node, index, lanes))

    def _store_results(self, driver: _Driver, index: Value) -> None:
        for member, row in self._rows.items():
            if member.op == "shortfall":
                row[index] = driver.outcome[VALUE_SHORTFALL if member.attr == VALUE else SLOPE_SHORTFALL]
            else:
                row[index] = driver.results[self._integrands.index(member.args[1])]

    def alone(self, index: Value) -> None:
        uniforms = [self._at(uniform, index) for uniform in self._uniforms]
        self._drivers[1].call(uniforms, [self._at(operand, index) for operand in self._operands])
        self._store_results(self._drivers[1], index)

    def _in_step(self, first: Value, count: Value) -> tuple[Value, Value]:
        """Which integrals of a group can go abreast, and the index of the first of them, if there is one."""
        f, width, bounds = self._writer.f, self.width, (self._interval.lower, self._interval.upper)
        indices = f.vector(range(width), INTEGER) + first
        lower, upper = (self._at(bound, first, width) for bound in bounds)
        is_in_step = (indices < count) & ((lower < upper) | (upper < lower))
        leader = is_in_step.select(indices, first + (width - 1)).fold(Value.min)
        for own, bound in zip((lower, upper), bounds, strict=True):
            leading = self._at(bound, leader)
            is_in_step = is_in_step & (own.equals(leading) | (own.is_finite() & leading.is_finite()))
        return is_in_step, leader

    def _have_succeeded(self, driver: _Driver) -> Value:
        outcome = driver.outcome
        have_succeeded = (outcome[VALUE_SHORTFALL] + outcome[SLOPE_SHORTFALL]).equals(0)
        for index in range(self._controlled):
            have_succeeded = have_succeeded & driver.results[index].is_finite()
        if self._interval.settings.is_opaque:  # only an integral alone is searched for what its nodes have missed
            have_succeeded = have_succeeded & (outcome[VALUE_SIZE] > 0)
        return have_succeeded

    def abreast(self, first: Value, count: Value) -> Value:
        """Try the group that starts here. Returns a row that has 1 for each of its integrals that is done."""
        writer, f, width, driver = self._writer, self._writer.f, self.width, self._drivers[self.width]
        done, block = writer.spare_row(), driver.block
        done[first] = f.constant(0, lanes=width)
        is_in_step, leader = self._in_step(first, count)
        rest = block[LAST_CALL].equals(writer.memory[CALL_NUMBER]).select(block[REST], 0.0)
        block[REST] = rest - 1
        with f.when((rest <= 0) & (is_in_step.to_double().sum() >= width / 2)):
            own_or_leaders = [
                is_in_step.select(self._at(operand, first, width), self._at(operand, leader))
                for operand in self._operands
            ]
            driver.call([self._at(uniform, leader) for uniform in self._uniforms], own_or_leaders)
            self._store_results(driver, first)
            have_succeeded = self._have_succeeded(driver)
            done[first] = (is_in_step & have_succeeded).to_double()
            block[REST] = (have_succeeded.to_double().sum() <= width / 2).select(float(_REST_AFTER_FAILURE), 0.0)
        return done


def _write_integrals(writer: MapWriter, domain: Node, count: Value) -> None:
    """One adaptive integration for each value of the row."""
    f, integrals = writer.f, _IntegralWriter(writer, domain)
    if integrals.width == 1:
        with f.range(0, count) as index:
            integrals.alone(index)
        return
    with f.range(0, count, integrals.width) as first:
        done = integrals.abreast(first, count)
        with f.range(first, (first + integrals.width).min(count)) as index, f.when(done[index].equals(0)):
            integrals.alone(index)


CALLS["interval"] = _write_integrals
PREFERS_SORTED_POINTS.add("interval")  # each integral starts from the panels of the one before
