"""An ODE as a node.

An "ode" binds the time, the states and the modes. Each "ode_state" member is one state at the time asked for.

A *switch* is a part of the rates that jumps, such as `t < 24`. The rates do not contain it, but a variable, its
*mode*, which the solver holds constant from one *event* to the next. So the rates are smooth within every step. An
event is a moment at which a switch ceases to equal its mode. There the mode takes its new value, and the states are
*reset*: that is how impulses are added, and how sensitivities learn that an event moves with a parameter.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice
from math import inf
from typing import NamedTuple

from ..ad.graph import Node, bind, bodies, bound_variables, constant, make, outer_operands, variable
from ..ad.serial import SAVED_FORMS, SavedForm

Nodes = tuple[Node, ...]
METHODS = {"bdf": "BDF", "adams": "Adams"}  # the argument of `gd.odeint`, and the name in a tape


class OdeOptions(NamedTuple):
    rtol: float
    max_steps: int
    method: str
    size: int  # of the user's system; the states after these are its sensitivities
    switch_count: int = 0
    point_count: int = 0
    scales_tolerances: int = 0  # if 1, each tolerance is relative to the size of its state, which the solver finds


_OPTIONS_IN_FORMAT_1 = 3  # its ODEs have no modes, resets, points or longest step


@dataclass(frozen=True)
class Ode:
    """The parts of an "ode" node, by name."""

    # The variables.
    clock: Node
    states: Nodes
    modes: Nodes
    next_modes: Nodes  # in the resets only: the modes after the event
    # The outer operands.
    time: Node
    start: Node
    max_step: Node
    points: Nodes
    first: Nodes
    tolerances: Nodes
    # The bodies.
    rates: Nodes
    resets: Nodes
    switches: Nodes  # each may use the modes of those before it
    options: OdeOptions

    @classmethod
    def smooth(
        cls, variables: Sequence[Node], operands: Sequence[Node], rates: Sequence[Node], options: OdeOptions
    ) -> Ode:
        """One without events. The operands are the time, the start, the first states and the tolerances."""
        clock, *states = variables
        time, start, *rest = operands
        return cls(
            clock=clock,
            states=tuple(states),
            modes=(),
            next_modes=(),
            time=time,
            start=start,
            max_step=constant(inf),
            points=(),
            first=tuple(rest[: len(states)]),
            tolerances=tuple(rest[len(states) :]),
            rates=tuple(rates),
            resets=tuple(states),
            switches=(),
            options=options,
        )

    @classmethod
    def of(cls, binder: Node) -> Ode:
        if is_of_format_1(binder):
            rtol, max_steps, method = binder.attr.options
            options = OdeOptions(rtol, max_steps, method, size=len(bodies(binder)))
            return cls.smooth(bound_variables(binder), outer_operands(binder), bodies(binder), options)
        options = OdeOptions(*binder.attr.options)
        state_count = binder.attr.variables - 1 - 2 * options.switch_count
        parts = iter(binder.args)
        return cls(
            clock=next(parts),
            states=tuple(islice(parts, state_count)),
            modes=tuple(islice(parts, options.switch_count)),
            next_modes=tuple(islice(parts, options.switch_count)),
            time=next(parts),
            start=next(parts),
            max_step=next(parts),
            points=tuple(islice(parts, options.point_count)),
            first=tuple(islice(parts, state_count)),
            tolerances=tuple(islice(parts, state_count)),
            rates=tuple(islice(parts, state_count)),
            resets=tuple(islice(parts, state_count)),
            switches=tuple(parts),
            options=options,
        )

    @property
    def variables(self) -> Nodes:
        return (self.clock, *self.states, *self.modes, *self.next_modes)

    @property
    def conditions(self) -> Nodes:
        """The outer operands that a solution depends on, whatever the time asked for."""
        return (self.start, self.max_step, *self.points, *self.first, *self.tolerances)

    @property
    def bodies(self) -> Nodes:
        return (*self.rates, *self.resets, *self.switches)

    def solution(self) -> list[Node]:
        """Each state at `time`."""
        options = self.options._replace(switch_count=len(self.switches), point_count=len(self.points))
        binder = bind("ode", self.variables, [self.time, *self.conditions], self.bodies, *options)
        return [make("ode_state", (binder,), index) for index in range(len(self.states))]

    def new_variables(self, count: int) -> Nodes:
        level, last = max(node.attr for node in self.variables)
        return tuple(variable(level, last + 1 + index) for index in range(count))

    def with_switch(self, switch: Node) -> Ode:
        mode, next_mode = self.new_variables(2)
        return replace(
            self,
            modes=(*self.modes, mode),
            next_modes=(*self.next_modes, next_mode),
            switches=(*self.switches, switch),
        )

    def is_part_of(self, other: Ode) -> bool:
        """Whether solving the other solves this too, at any time."""
        count = len(self.states)
        return self == replace(
            other,
            time=self.time,
            states=other.states[:count],
            first=other.first[:count],
            tolerances=other.tolerances[:count],
            rates=other.rates[:count],
            resets=other.resets[:count],
        )


def is_of_format_1(binder: Node) -> bool:
    """Whether it comes from a result that was saved in the first format, in which switches are left in the rates."""
    return len(binder.attr.options) == _OPTIONS_IN_FORMAT_1


def _is_sound(binder: Node) -> bool:
    if is_of_format_1(binder):
        variables = len(bound_variables(binder))
        return variables > 1 and len(outer_operands(binder)) == 2 * variables and len(bodies(binder)) == variables - 1
    if len(binder.attr.options) != len(OdeOptions._fields):
        return False
    options = OdeOptions(*binder.attr.options)
    counts = options.size, options.switch_count, options.point_count
    if not all(type(count) is int and count >= 0 for count in counts):
        return False
    states = binder.attr.variables - 1 - 2 * options.switch_count
    return (
        0 < options.size <= states
        and states % options.size == 0
        and binder.attr.outer == 3 + options.point_count + 2 * states
        and len(bodies(binder)) == 2 * states + options.switch_count
    )


SAVED_FORMS["ode"] = SavedForm(("ode_state",), _is_sound)
