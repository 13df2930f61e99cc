"""Record a function as a graph."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from .. import constructs  # noqa: F401  (they enter their rules in the tables)
from ..ad.evaluate import DOUBLES, Numbers, Values, extend
from ..ad.graph import NAN, Node, placeholder, postorder
from ..errors import ModelError
from . import (  # noqa: F401  (likewise)
    array_functions,
    builtin_equivalents,
    complex_functions,
    math_equivalents,
    points,
    small_matrices,
    special_equivalents,
)
from .branches import (
    NeedsTracedConstants,
    NeedsUnrolling,
    Scope,
    couples_points,
    explore,
    new_variables,
    outermost_scope,
    refusal,
    refuse,
)
from .broadcasting import as_points, has_value_per_point
from .node_arrays import COST_OF_COMPUTED_ENTRY, index_of, refuse_as_too_large, reindexed
from .tracer import Tracer, as_tracer, choose, real_nodes, turns_as_points


def is_tracing() -> bool:
    return outermost_scope() is not None


def _merge(condition: Node, chosen: Tracer, otherwise: Tracer) -> Tracer:
    if chosen.ndim and otherwise.ndim and chosen.array.shape != otherwise.array.shape:
        refuse("the shape of a result depends on a condition", "return the same shape on every branch")
    return choose(Tracer(condition), chosen, otherwise)


def _with_points(result: Tracer, scope: Scope) -> Tracer:
    """A model's result may stand for all points without having been made from x."""
    if result.array.selection:
        couples_points("returning the elements that a mask has picked")
    if result.axis is None and result.ndim == 1:
        if scope.has_looped and len(result) == len(points.TURNS):
            return turns_as_points(result)
        if has_value_per_point(result.array, -1):
            return result.map_parts(lambda part: as_points(part, -1))
    return result


@functools.lru_cache(maxsize=64)
def _cost_to_compile(nodes: tuple[Node, ...]) -> int:
    """In operations."""
    operations = [node for node in postorder(nodes) if node.args]
    entries = {entry for node in operations if node.op == "lookup" for entry in node.args[1:] if entry.args}
    return len(operations) + COST_OF_COMPUTED_ENTRY * len(entries)


def _trace_whole(function: Callable[[], object], scope: Scope) -> Tracer:
    try:
        result = explore(lambda: _with_points(as_tracer(function()), scope), _merge, Tracer(NAN), scope)
    except ModelError:
        if scope.may_be_real:  # then a complaint about a complex result may be unfounded
            raise refusal("np.emath gives real or complex values, as they happen to be", "take .real") from None
        raise
    has_points = result.axis is not None
    if points.has_assumptions(has_points, scope):
        with scope.entered():
            result = result.map_parts(lambda part: part.with_flat(points.finished(part.flat(), has_points, scope)))
    if scope.most_nodes < math.inf and _cost_to_compile(tuple(result.array.flat())) > scope.most_nodes:
        refuse_as_too_large()
    return result


def _with_retries(attempt: Callable[[], Tracer], scope: Scope) -> Tracer:
    """The first attempt is the quickest to trace and to run. Some refusals call for another."""
    try:
        return attempt()
    except NeedsUnrolling:
        if not scope.rolls:
            raise
        scope.rolls = False
    except NeedsTracedConstants:
        if scope.traces_constants or scope.array_inputs is not None:
            raise
        scope.traces_constants = True
    scope.start_again()
    return _with_retries(attempt, scope)


def trace(function: Callable[[], object], scope: Scope | None = None) -> Tracer:
    """What the function returns, over all of its branches. It may run several times."""
    scope = scope or Scope()
    if is_tracing():
        return explore(lambda: as_tracer(function()).copy(), _merge, Tracer(NAN), scope)
    return _with_retries(lambda: _trace_whole(function, scope), scope)


def trace_vector(function: Callable[[], object], scope: Scope) -> Tracer:
    """The same, but a result that is one long axis stays one node. Its index becomes an input, of `scope.arrays()`."""
    result = trace(function, scope)
    with scope.entered():
        if result.ndim == 1 and result.array.lengths:
            index, positions = placeholder("index"), np.arange(len(result), dtype=np.float64)
            scope.array_inputs = {id(positions): (index, positions)}
            (node,) = reindexed(real_nodes(result).flat(), {index_of(-1): index})
            return Tracer(node, -1)
        return Tracer(result.grid(), result.axis)  # within the scope, so that unrolling counts against its limit


def trace_body(function: Callable[[Sequence[Node]], object], count: int) -> tuple[list[Node], Tracer]:
    """Trace the body of a binder on `count` new variables. Returns those, and the result."""
    variables = new_variables(count)
    return variables, trace(lambda: function(variables), Scope(variables))


class Following(Scope):
    """A trace that takes only the branches that the given values take."""

    def __init__(self, values: Values, numbers: Numbers = DOUBLES) -> None:
        super().__init__()
        self.values = values
        self.numbers = numbers
        self.rolls = isinstance(numbers.constant(0), float)  # not every number type comes in arrays

    def choose(self, condition: Node) -> bool:
        extend(self.values, [condition], self.numbers)
        outcome = np.asarray(self.numbers.is_true(self.values[condition]))
        if outcome.any() != outcome.all():
            self.give_up()
        return bool(outcome.all())

    def trace(self, function: Callable[[], object]) -> Tracer:
        def attempt() -> Tracer:
            self.outcomes = {}
            with self.entered():
                return _with_points(as_tracer(function()), self)

        return _with_retries(attempt, self)
