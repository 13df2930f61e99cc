"""How dear a model's points are in a fit, and so whether it spares any work, and with which tables.

The integrands' nodes are counted, not timed, so the chunks that follow still depend on the data and the model alone.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from ..arrays import Floats
from ..engines.compiled import CompiledEngine
from ..engines.economy import NO_TABLES
from ..execution.threads import interruptibly
from ..kernels.kernel import NEVER, Cancel
from .chunk import Effort, Program
from .probes import Place, Probes

# Where in the data the counted points lie: in an order that covers it evenly, however early the count stops.
_PLACES = [Place(fraction, fraction) for fraction in (1 / 2, 15 / 16, 1 / 16, 3 / 4, 1 / 4)]
LONG_CURVE = 0.2  # seconds of direct integrals: about what it takes to compile a kernel with tables
_BUDGET = 0.01  # seconds, as counted. The driver does this alone, while the workers wait
_NEVER_COUNTED = 1.0  # seconds of a point, as guessed: it gets a chunk of its own in any case
_COUNTED_RTOL = 1e-5  # about that of a fit's later passes
_BRIEF_PASS = 3e-4  # seconds: six such passes take as long as the set-up of the savings and their check
_LONG_PASS = 3e-3  # seconds: from here on, tables pay even at the integrals' own tolerances
_TABLE_NODES = 150  # that a table over the points usually has
_MOST_GAIN = 100  # that is counted on, since a table may not converge
_INNER_GAIN = 4  # of a table within an integral


def _counted_seconds(program: Program, probes: Probes, values: Floats, cancel: Cancel) -> float:
    """Of a point, on average."""
    engine = program.engine
    assert isinstance(engine, CompiledEngine)
    nodes = probes.run(program, _COUNTED_RTOL, values, cancel).nodes
    return engine.seconds_per_point * max(nodes / len(probes.own), 1) / engine.guessed_nodes


def _within_budget(program: Program, probes: Probes, values: Floats, cancel: Cancel) -> float:
    first = _counted_seconds(program, probes.part(slice(1)), values, cancel)
    others = min(len(_PLACES) - 1, int(_BUDGET / first))
    if not others:
        return first
    later = _counted_seconds(program, probes.part(slice(1, 1 + others)), values, cancel)
    return (first + others * later) / (1 + others)


def _sparing(engine: CompiledEngine, points: int, allows_tables: bool) -> Effort:
    tables = engine.savings.tables_for(points) if allows_tables else NO_TABLES
    gain = min(max(points / _TABLE_NODES, 1), _MOST_GAIN) if tables.over_points else 1
    return Effort(engine.savings.has_integrals or any(tables), tables, gain=gain * (_INNER_GAIN if tables.inner else 1))


def _tables_alone(engine: CompiledEngine, points: int) -> Effort:
    """Their check is of evenly spread points only, so they are not for the user's own operations, which hide lines."""
    effort = _sparing(engine, points, allows_tables=True)
    return effort if any(effort.tables) and engine.savings.has_integrals and engine.releases_gil else Effort()


def effort_of_a_curve(program: Program, points: int) -> Effort:
    """A single pass, for which counting the nodes would not pay."""
    engine = program.engine
    if not isinstance(engine, CompiledEngine) or not engine.splits_datasets:
        return Effort()
    return _tables_alone(engine, points) if points * engine.seconds_per_point >= LONG_CURVE else Effort()


def effort_of(
    program: Program, points: int, probes_at: Callable[[Sequence[Place]], Probes], values: Floats, allows_tables: bool
) -> Effort:
    engine = program.engine
    if not isinstance(engine, CompiledEngine) or not engine.splits_datasets:
        return Effort()

    def effort_at(seconds_per_point: float) -> Effort:
        if program.weighing:  # the estimates of a loose tolerance's error take sigma and x as given
            is_long = allows_tables and points * seconds_per_point >= _LONG_PASS
            return _tables_alone(engine, points) if is_long else Effort()
        return _sparing(engine, points, allows_tables) if points * seconds_per_point >= _BRIEF_PASS else Effort()

    effort = effort_at(engine.seconds_per_point)
    if not engine.savings.has_integrals or engine.seconds_per_point > _NEVER_COUNTED:
        return effort
    probes = probes_at(_PLACES)
    program = replace(program, effort=effort)
    if points * engine.seconds_per_point < _BRIEF_PASS:
        seconds = _counted_seconds(program, probes, values, NEVER)
    else:
        seconds = interruptibly(lambda cancel: _within_budget(program, probes, values, cancel))
    # A power of two, so that a node more or less on another processor seldom changes it.
    dearness = 2.0 ** round(math.log2(seconds / engine.seconds_per_point))
    if not effort.spares:
        effort = effort_at(dearness * engine.seconds_per_point)
    return effort._replace(dearness=dearness)
