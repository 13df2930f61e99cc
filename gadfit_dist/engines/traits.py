"""How exact a tape's values and derivatives are."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from ..ad.graph import Node, bound_variables, postorder
from ..arrays import EPSILON
from ..integrals.integral import DOMAINS, quadrature_of
from ..tracing.branches import Scope

ROUNDING = 4 * EPSILON  # the accuracy of a closed form
_TIGHTEST_INTEGRAL = 1e-14
_ODE_GROWTH = 100  # an ODE's errors add up over its steps
_SLOPE_ACCURACIES = (1e-11, 1e-6)
_WITH_ABSOLUTE_TOLERANCE = 1e-5  # a guess at what an integral's atol is, as a fraction of the model


class Traits(NamedTuple):
    """What the audit must know of an engine's results."""

    accuracy: float = ROUNDING  # to which they should agree with the function's own, relative
    nesting: int = 0  # the most integrals within each other
    has_stand_ins: bool = False  # for SciPy's solvers
    may_search: bool = False  # by a loop that ends on a test, whose result moves in small jumps


def accuracy_of(outputs: Sequence[Node]) -> tuple[float, float]:
    """The relative accuracy of the values, and that below which columns of the Jacobian count as dependent."""
    nodes = postorder(outputs)
    tolerances = [max(quadrature_of(node).rtol, _TIGHTEST_INTEGRAL) for node in nodes if node.op in DOMAINS]
    tolerances += [_ODE_GROWTH * node.attr.options[0] for node in nodes if node.op == "ode"]
    accuracy = max(tolerances, default=ROUNDING)
    finest, coarsest = _SLOPE_ACCURACIES
    return accuracy, min(max(accuracy, finest), coarsest)


@lru_cache(maxsize=256)
def _traits_of_graph(outputs: tuple[Node, ...]) -> Traits:
    accuracy = accuracy_of(outputs)[0]
    levels: set[tuple[int, int]] = set()
    for node in postorder(outputs):
        if node.op in DOMAINS:
            levels.update(variable.attr for variable in bound_variables(node))
            if quadrature_of(node).atol:
                accuracy = max(accuracy, _WITH_ABSOLUTE_TOLERANCE)
    return Traits(accuracy, len(levels))


def traits_of(outputs: Sequence[Node], scope: Scope) -> Traits:
    """The function itself is no better than the SciPy solvers in it, for which ours stood in during the trace."""
    own = _traits_of_graph(tuple(outputs))
    return Traits(max(own.accuracy, scope.reference_accuracy), own.nesting, scope.reference_accuracy > 0)
