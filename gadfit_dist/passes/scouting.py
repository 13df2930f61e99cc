"""Try a bold step at a few points before a whole pass is spent on it.

A step may put a pole into a nested integral, or leave the range in which its integrand is defined. No table converges
there, and each level may run to its limit of panels, so that the pass takes hours only to be rejected.

Refusing a step is safe: the solver takes a shorter one, and one that is short enough is not bold. The work is counted,
not timed, so the fit stays the same on any machine.
"""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from ..arrays import Floats, Indices
from ..engines.compiled import CompiledEngine
from ..execution.threads import interruptibly
from ..kernels.kernel import Cancel
from .chunk import Program
from .prepared_problem import PreparedProblem, Term
from .probes import Place, Probes

_PLACES = [Place(dataset, row) for dataset in (0, 0.25, 0.5, 0.75, 0.999) for row in (0.02, 0.5, 0.98)]
_BOLD = 3  # a step is bold if it changes a parameter by this factor, or its sign
_RTOL = 1e-2  # about that of the passes which follow such steps
_TOO_DEAR = 30  # times the nodes that a point had at the start, at a tighter tolerance


class Scout:
    """For one model with nested integrals."""

    def __init__(self, problem: PreparedProblem, term: Term, program: Program) -> None:
        engine = program.engine
        assert isinstance(engine, CompiledEngine)
        self._problem = problem
        self._term = term
        self._program = program
        self._most_nodes = _TOO_DEAR * engine.guessed_nodes * program.effort.dearness
        self._is_integrated = engine.integrated_uniforms

    @cached_property
    def _probes(self) -> list[Probes]:
        """Each by itself, so that the first to fail ends the search."""
        probes = self._problem.probes(self._term, _PLACES)
        return [probes.part(slice(index, index + 1)) for index in range(len(_PLACES))]

    @cached_property
    def _watched_slots(self) -> Indices:
        return self._term.places_of(self._is_integrated)

    def _can_be_computed(self, probe: Probes, values: Floats) -> bool:
        limited = Cancel(most_nodes=self._most_nodes)
        probed = interruptibly(partial(probe.run, self._program, _RTOL, values), limited)
        return probed.is_usable and not limited.is_set()

    @np.errstate(all="ignore")
    def _is_bold(self, here: Floats, there: Floats) -> bool:
        before, after = here[self._watched_slots], there[self._watched_slots]
        ratios = after / before
        is_mild = (before == after) | ((ratios > 1 / _BOLD) & (ratios < _BOLD))
        return not is_mild.all()

    def warns_against(self, here: Floats, there: Floats) -> bool:
        if not self._is_bold(here, there):
            return False
        for probe in self._probes:
            if not self._can_be_computed(probe, there) and self._can_be_computed(probe, here):
                return True
        return False


def scouts_for(problem: PreparedProblem) -> list[Scout]:
    """A model that calls the user's own code has none: what that code raises is for a pass to report."""
    programs = {chunk.program.number: chunk.program for chunk in problem.chunks}
    scouts = []
    for number, term in enumerate(problem.data_terms):
        engine = term.choice.engine
        is_plain = isinstance(engine, CompiledEngine) and engine.splits_datasets and engine.releases_gil
        if is_plain and term.choice.traits.nesting > 1 and number in programs:
            scouts.append(Scout(problem, term, programs[number]))
    return scouts
