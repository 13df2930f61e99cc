"""Solutions of equations as nodes, and their derivatives.

A "root" binds the unknown. Its outer operand is the solution, found somehow, and its body is the function that
vanishes there.

An "ode" binds the time and the state. Its outer operands are the time asked for, the first time, the first state
and each state's absolute tolerance; its bodies are the rates. Each "ode_state" member is one state at that time.
"""

from __future__ import annotations

from collections.abc import Container, Sequence
from typing import NamedTuple

from ..ad import operations as op
from ..ad.evaluate import BINDER_RULES
from ..ad.graph import ONE, ZERO, Node, bind, bodies, bound_variables, make, outer_operands, substitute, where
from ..ad.modes import MEMBER_RULES, Partial, forward, reverse
from ..ad.scopes import captures
from ..ad.serial import SAVED_FORMS, SavedForm
from ..kernels.lowering import LOWERINGS
from .loop import spare_variables


def root(function: Node, variable: Node, solution: Node) -> Node:
    return make("solution", (bind("root", [variable], [solution], [function]),), 0)


def _root_partials(node: Node, active: Container[Node]) -> list[Partial]:
    """The implicit function theorem. The result is in terms of the node itself, so it holds to every order."""
    (variable,), (function,) = bound_variables(node.args[0]), bodies(node.args[0])
    captured = captures([function], [variable])
    sources = [source for source in captured if source in active]
    own, *slopes = substitute(reverse({function: ONE}, [variable, *sources], {variable, *captured}), {variable: node})
    return [(source, -op.mulz(slope, 1 / own)) for source, slope in zip(sources, slopes, strict=True)]


class Ode(NamedTuple):
    clock: Node
    states: Sequence[Node]
    time: Node
    start: Node
    first: Sequence[Node]
    tolerances: Sequence[Node]
    rates: Sequence[Node]
    options: tuple[float, int, str]  # rtol, the most steps between two times, the method

    @classmethod
    def of(cls, binder: Node) -> Ode:
        (clock, *states), (time, start, *rest) = bound_variables(binder), outer_operands(binder)
        return cls(
            clock, states, time, start, rest[: len(states)], rest[len(states) :], bodies(binder), binder.attr.options
        )

    def solution(self) -> list[Node]:
        outer = [self.time, self.start, *self.first, *self.tolerances]
        binder = bind("ode", [self.clock, *self.states], outer, self.rates, *self.options)
        return [make("ode_state", (binder,), index) for index in range(len(self.states))]

    def is_part_of(self, other: Ode) -> bool:
        """Whether solving the other solves this too, at any time."""
        own, theirs = ([*zip(o.states, o.first, o.tolerances, o.rates, strict=True)] for o in (self, other))
        return (self.clock, self.start, self.options) == (other.clock, other.start, other.options) and own == theirs[
            : len(own)
        ]


def _ode_partials(node: Node, active: Container[Node]) -> list[Partial]:
    """Forward sensitivities: for each active operand p, the state grows by s = dy/dp, with s' = f_y s + f_p."""
    ode = Ode.of(node.args[0])
    variables, size = [ode.clock, *ode.states], len(ode.states)
    captured = captures(ode.rates, variables)
    sources = [source for source in dict.fromkeys([ode.start, *ode.first, *captured]) if source in active]
    tangents = spare_variables(node.args[0], size * len(sources))
    first, tolerances, rates = list(ode.first), list(ode.tolerances), list(ode.rates)
    first_rates = substitute(ode.rates, dict(zip(variables, [ode.start, *ode.first], strict=True)))
    for index, source in enumerate(sources):
        seeds = {source: ONE, **dict(zip(ode.states, tangents[index * size :], strict=False))}
        rates += forward(ode.rates, seeds, {*captured, *variables})
        for value, rate in zip(ode.first, first_rates, strict=True):
            first.append((ONE if value is source else ZERO) - (rate if source is ode.start else ZERO))
        tolerances += [tolerance / where(op.equal(source, 0), 1, op.absolute(source)) for tolerance in ode.tolerances]
    states = ode._replace(states=[*ode.states, *tangents], first=first, tolerances=tolerances, rates=rates).solution()
    partials = list(zip(sources, states[size + node.attr :: size], strict=True))
    if ode.time in active:
        partials.append(
            (
                ode.time,
                substitute([ode.rates[node.attr]], dict(zip(variables, [ode.time, *ode.solution()], strict=True)))[0],
            )
        )
    return partials


def _is_sound_root(binder: Node) -> bool:
    return len(bound_variables(binder)) == len(outer_operands(binder)) == len(bodies(binder)) == 1


def _is_sound_ode(binder: Node) -> bool:
    variables = len(bound_variables(binder))
    return len(outer_operands(binder)) == 2 * variables and len(bodies(binder)) == variables - 1


BINDER_RULES["root"] = lambda binder, members, outer, captured, numbers: list(outer)
LOWERINGS["solution"] = lambda binder: outer_operands(binder)[0]
SAVED_FORMS["root"] = SavedForm(("solution",), _is_sound_root)
SAVED_FORMS["ode"] = SavedForm(("ode_state",), _is_sound_ode)
MEMBER_RULES.update(solution=_root_partials, ode_state=_ode_partials)
