"""The root of a function as a node: its derivative, its evaluation and its code.

A "root" binds the unknown. Its outer operand is the solution, found somehow, and its body is the function that
vanishes there. Its one member, "solution", has that operand's value, but a derivative of its own.
"""

from __future__ import annotations

from collections.abc import Container

from ..ad.evaluate import BINDER_RULES
from ..ad.graph import ONE, Node, bind, bodies, bound_variables, make, outer_operands, substitute
from ..ad.modes import MEMBER_RULES, Partial, reverse
from ..ad.operations import mulz
from ..ad.scopes import captures
from ..ad.serial import SAVED_FORMS, SavedForm
from ..kernels.lowering import LOWERINGS


def root(function: Node, variable: Node, solution: Node) -> Node:
    return make("solution", (bind("root", [variable], [solution], [function]),), 0)


def _root_partials(node: Node, active: Container[Node]) -> list[Partial]:
    """The implicit function theorem: dx/dp = -f_p / f_x. It is in terms of the node, so it holds to every order."""
    binder = node.args[0]
    (variable,) = bound_variables(binder)
    (function,) = bodies(binder)
    captured = captures([function], [variable])
    sources = [source for source in captured if source in active]
    slopes = reverse({function: ONE}, [variable, *sources], {variable, *captured})
    in_unknown, *in_sources = substitute(slopes, {variable: node})
    return [(source, -mulz(slope, 1 / in_unknown)) for source, slope in zip(sources, in_sources, strict=True)]


def _is_sound(binder: Node) -> bool:
    return len(bound_variables(binder)) == len(outer_operands(binder)) == len(bodies(binder)) == 1


MEMBER_RULES["solution"] = _root_partials
BINDER_RULES["root"] = lambda binder, members, outer, captured, numbers: list(outer)
LOWERINGS["solution"] = lambda binder: outer_operands(binder)[0]
SAVED_FORMS["root"] = SavedForm(("solution",), _is_sound)
