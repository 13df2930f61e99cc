"""Record a function as a graph."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .. import constructs  # noqa: F401  (whatever is traced may hold one)
from ..ad.evaluate import DOUBLES, Numbers, Values, extend
from ..ad.graph import Node
from . import array_functions, complex_tracer  # noqa: F401  (they enter their rules in the tables)
from .branches import Scope, explore, new_variables, outermost_scope
from .tracer import Tracer, as_tracer


def is_tracing() -> bool:
    return outermost_scope() is not None


def trace(function: Callable[[], Any], scope: Scope | None = None) -> Tracer:
    """What the function returns, over all of its branches. It may run several times."""
    axes: list[int | None] = []

    def run() -> Any:
        result = as_tracer(function())
        axes.append(result.axis)
        return result.nodes

    nodes = explore(run, scope or Scope())
    return Tracer(nodes, next((axis for axis in axes if axis), None))


def trace_body(function: Callable[[Sequence[Node]], Any], count: int) -> tuple[list[Node], Tracer]:
    """Trace the body of a binder on `count` new variables. Returns those, and the result."""
    variables = new_variables(count)
    return variables, trace(lambda: function(variables), Scope(variables))


class Following(Scope):
    """A trace that takes only the branches that the given values take."""

    def __init__(self, values: Values, numbers: Numbers = DOUBLES) -> None:
        super().__init__()
        self.values, self.numbers = values, numbers

    def choose(self, condition: Node) -> bool:
        extend(self.values, [condition], self.numbers)
        outcome = np.asarray(self.numbers.is_true(self.values[condition]))
        if outcome.any() != outcome.all():
            self.give_up()
        return bool(outcome.all())

    def trace(self, function: Callable[[], Any]) -> Tracer:
        with self.entered():
            return as_tracer(function())
