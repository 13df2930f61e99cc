"""The derivative of an ODE's solution, as a larger ODE. So it can be differentiated again.

For each active operand p, the state grows by s = dy/dp. Between events, s' = f_y s + f_p.

An event happens when a gap g(t, y, p) is zero, so its time moves by tau = -(g_y s + g_p) / (g_t + g_y f). The state
leaves it as R(t, y, p). With f and f+ the rates before and after it,

    s+ = R_y s + R_p + (R_t + R_y f - f+) tau.
"""

from __future__ import annotations

from collections.abc import Container
from dataclasses import replace
from functools import lru_cache

from ..ad import operations as op
from ..ad.graph import ONE, ZERO, Node, is_member, postorder, substitute, where
from ..ad.modes import MEMBER_RULES, Active, Partial, forward
from ..ad.scopes import captures
from .ode import Nodes, Ode
from .switches import hold_switches, rates_at, sides_crossed
from .trajectory import nudge


class _Events:
    """How the events of one ODE change its sensitivities."""

    def __init__(self, ode: Ode, known: Container[Node]) -> None:
        self._ode = ode
        self._known = known
        self._sides = list(map(sides_crossed, ode.switches, ode.modes, ode.next_modes))
        in_next_modes = dict(zip(ode.modes, ode.next_modes, strict=True))
        rates_after = substitute(ode.rates, {**in_next_modes, **dict(zip(ode.states, ode.resets, strict=True))})
        # An event is found just after it happened, where the old branch may be NaN: sqrt(y) as a tank runs dry.
        rates_before = [
            where(op.not_equal(rate, rate), other, rate)
            for rate, other in zip(ode.rates, substitute(ode.rates, in_next_modes), strict=True)
        ]
        along_solution = {ode.clock: ONE, **dict(zip(ode.states, rates_before, strict=True))}
        self._gap_speeds = self._gap_changes(along_solution)
        reset_speeds = forward(ode.resets, along_solution, known)
        self._rate_jumps = [before - after for before, after in zip(reset_speeds, rates_after, strict=True)]

    def _gap_changes(self, tangents: dict[Node, Node]) -> list[Node]:
        # Each side on its own: their difference could be simplified past an operand, as t - (-p) is to t + p.
        lefts = forward([left for left, _ in self._sides], tangents, self._known)
        rights = forward([right for _, right in self._sides], tangents, self._known)
        return [left - right for left, right in zip(lefts, rights, strict=True)]

    def resets(self, tangents: dict[Node, Node]) -> list[Node]:
        """s+, for the tangents of the states and of one operand."""
        ode = self._ode
        gap_shifts = self._gap_changes(tangents)
        delay = ZERO
        # The first mode that changes is the cause of the event. Any later ones follow from it.
        for index in reversed(range(len(ode.modes))):
            own_delay = -op.mulz(gap_shifts[index], 1 / self._gap_speeds[index])
            delay = where(op.not_equal(ode.modes[index], ode.next_modes[index]), own_delay, delay)
        direct = forward(ode.resets, tangents, self._known)
        return [change + op.mulz(jump, delay) for change, jump in zip(direct, self._rate_jumps, strict=True)]


def _operands(ode: Ode) -> list[Node]:
    """What the solution depends on, the time aside. Points and tolerances only guide the solver."""
    return list(dict.fromkeys([ode.start, *ode.first, *captures(ode.bodies, ode.variables)]))


@lru_cache(maxsize=64)
def _extended(ode: Ode, operands: Nodes, sources: Nodes, fixed: Nodes) -> Ode:
    """With the sensitivities to each source. The operands are functions of the sources and the fixed nodes."""
    known = {*ode.variables, *operands}
    events = _Events(ode, known)
    # A switch that flips at the very start is an event, so the first rates are those from just before it.
    first_rates = rates_at(ode, ode.start, ode.first, ode.start - nudge(op.absolute(ode.start)))
    whole = ode
    for source in sources:
        moves = dict(zip(operands, forward(operands, {source: ONE}, {*sources, *fixed}), strict=True))
        sensitivities = whole.new_variables(len(ode.states))
        tangents = {operand: move for operand, move in moves.items() if move is not ZERO}
        tangents.update(zip(ode.states, sensitivities, strict=True))
        first = [
            moves[value] - op.mulz(rate, moves[ode.start]) for value, rate in zip(ode.first, first_rates, strict=True)
        ]
        size = where(op.equal(source, 0), 1, op.absolute(source))
        whole = replace(
            whole,
            states=(*whole.states, *sensitivities),
            first=(*whole.first, *first),
            tolerances=(*whole.tolerances, *(tolerance / size for tolerance in ode.tolerances)),
            rates=(*whole.rates, *forward(ode.rates, tangents, known)),
            resets=(*whole.resets, *events.resets(tangents)),
        )
    return whole


@lru_cache(maxsize=64)
def _prepared(ode: Ode) -> tuple[Ode, Nodes]:
    """With all jumps held, and its operands.

    The rates of sensitivities jump where those of the states have a kink, which matters to second derivatives.
    """
    held = hold_switches(ode)
    return held, tuple(dict.fromkeys([*_operands(ode), *_operands(held)]))


def _fewest_sources(operands: Nodes, active: Active) -> Nodes:
    """The active operands, or the parameters behind them if those are fewer, as with many doses at `lag + 24 * i`."""
    direct = [operand for operand in operands if operand in active]

    def is_origin(node: Node) -> bool:
        return node in active.sources or is_member(node)

    def children(node: Node) -> list[Node]:
        return [] if is_origin(node) else [arg for arg in node.args if arg in active]

    behind = [node for node in postorder(direct, children) if is_origin(node)]
    return tuple(behind if len(behind) < len(direct) else direct)


def _ode_partials(node: Node, active: Active) -> list[Partial]:
    ode = Ode.of(node.args[0])
    held, operands = _prepared(replace(ode, time=ZERO))  # one system serves every state at every time
    sources = _fewest_sources(operands, active)
    on_the_way = postorder(operands, lambda each: each.args if each in active and each not in sources else ())
    fixed = tuple(each for each in on_the_way if each not in active)
    states = replace(_extended(held, operands, sources, fixed), time=ode.time).solution()
    count = len(ode.states)
    partials = list(zip(sources, states[count + node.attr :: count], strict=True))
    if ode.time in active:
        partials.append((ode.time, rates_at(ode, ode.time, ode.solution(), ode.time)[node.attr]))
    return partials


MEMBER_RULES["ode_state"] = _ode_partials
