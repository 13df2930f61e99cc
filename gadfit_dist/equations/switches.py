"""Take the jumps out of an ODE's rates, and find the times that no step may cross.

Every operation that jumps is written with three that the solver can watch: a comparison, `floor` and `search`. Once
`floor(t / 24)` is a mode m, the switch `t % 24 < 0.5` reads `t - 24 m < 0.5`. So a periodic switch is linear in time
between two events, like any other, and its next place has a closed form.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from ..ad import operations as op
from ..ad.features import Feature, Features, smooth_features, varying_nodes
from ..ad.graph import ONE, ZERO, Node, bound_variables, constant, postorder, rebuild, substitute, where
from ..ad.modes import forward
from ..ad.scopes import dependencies, split_scope
from ..ad.zeros import places_where
from ..sums.constant_arrays import rebuild_and_read
from .ode import Ode

_WATCHED = frozenset({"lt", "le", "floor", "search"})
_ALL_TIME = constant(-math.inf), constant(math.inf)
_MOST_PULSES = 1000  # in one sum; each adds three stops to the code


def varies_with(node: Node, variables: Sequence[Node]) -> bool:
    return any(variable.attr in node.free for variable in variables)


def with_impulses(ode: Ode, impulses: Sequence[tuple[Node, Sequence[Node]]]) -> Ode:
    """An impulse is the switch `time <= t`, whose flip adds the change. Going back in time takes it away again."""
    for time, changes in impulses:
        ode = ode.with_switch(op.less_equal(time, ode.clock))
        flip = ode.next_modes[-1] - ode.modes[-1]
        resets = [reset + op.mulz(flip, change) for reset, change in zip(ode.resets, changes, strict=True)]
        ode = replace(ode, resets=tuple(resets))
    return ode


def hold_switches(ode: Ode) -> Ode:
    """The same ODE, with a mode in the place of each jump of its rates and of each kink in time.

    A kink in a state, such as `maximum(y, 0)`, stays. The solver's error control resolves it, whereas a state that
    rests on it would set off an event with every rounding error.
    """
    holder = _Holder(ode)
    rates = substitute(ode.rates, {node: node for node in (ode.clock, *ode.states)}, holder.build)
    holder.watch_peaks(rates[: ode.options.size])
    return replace(holder.ode, rates=tuple(rates))


class _Holder:
    def __init__(self, ode: Ode) -> None:
        self.ode = ode
        self._moving = (ode.clock, *ode.states)
        # Behind a "stop" lies the search for a root, whose comparisons say nothing of the root.
        self._own = set(postorder(ode.rates, lambda node: () if node.op == "stop" else dependencies(node)))

    def build(self, node: Node, args: tuple[Node, ...]) -> Node:
        if node.op == "stop":
            return node
        rebuilt = rebuild(node, args)
        if node not in self._own or rebuilt.op != node.op or not varies_with(rebuilt, self._moving):
            return rebuilt
        if node.op in _WATCHED:
            return self._held(rebuilt)
        without_jump = self._without_jump(node.op, args)
        if without_jump is None and not varies_with(rebuilt, self.ode.states):
            without_jump = self._without_kink(node.op, args)
        return without_jump or rebuilt

    def _without_jump(self, name: str, args: Sequence[Node]) -> Node | None:
        match name, args:
            case "sign", [a]:
                return self._less(ZERO, a) - self._less(a, ZERO)
            case "copysign", [a, b]:
                return where(self._less(b, ZERO), -op.absolute(a), op.absolute(a))
            case "ceil", [a]:
                return -self._floor(-a)
            case "rint", [a]:
                return self._floor(a + 0.5)
            case "trunc", [a]:
                return self._trunc(a)
            case "floordiv", [a, b]:
                return self._floor(a / b)
            case "mod", [a, b]:
                return a - b * self._floor(a / b)
            case "fmod", [a, b]:
                return a - b * self._trunc(a / b)
        return None

    def _without_kink(self, name: str, args: Sequence[Node]) -> Node | None:
        match name, args:
            case "abs", [a]:
                return where(self._less(a, ZERO), -a, a)
            case "min", [a, b]:
                return where(self._less(b, a), b, a)
            case "max", [a, b]:
                return where(self._less(a, b), b, a)
        return None

    def _less(self, a: Node, b: Node) -> Node:
        return self._held(op.less(a, b))

    def _floor(self, a: Node) -> Node:
        return self._held(op.floor(a))

    def _trunc(self, a: Node) -> Node:
        whole = self._floor(a)
        return whole + op.less(whole, 0)

    def _held(self, switch: Node) -> Node:
        if not varies_with(switch, self._moving):
            return switch
        if switch not in self.ode.switches:
            self._watch_turns(switch.args[0] - switch.args[1] if switch.op in ("lt", "le") else switch.args[0])
        return self._mode_of(switch)

    def _mode_of(self, switch: Node) -> Node:
        if switch not in self.ode.switches:
            self.ode = self.ode.with_switch(switch)
        return self.ode.modes[self.ode.switches.index(switch)]

    def _watch_turns(self, gap: Node) -> None:
        """A switch that flips and flips back within one step would go unseen. So each turn of its gap is an event."""
        for variable in self._moving:
            if variable.attr in gap.free:
                (slope,) = forward([gap], {variable: ONE})
                if variable.attr in slope.free:
                    self._mode_of(op.less(slope, 0))
        self._watch_waves([gap])

    def watch_peaks(self, rates: Sequence[Node]) -> None:
        """Where the place of a pulse has no closed form, passing it is an event."""
        features = _features(rates, self.ode)
        for feature in features.hidden:
            if not varies_with(feature.gap, self.ode.states):
                self._less(feature.gap, ZERO)
        if not features.is_complete:  # such as a high power of a sine
            of_time = split_scope(rates, [self.ode.clock])[0]
            self._watch_waves([node for node in of_time if not varies_with(node, self.ode.states)])

    def _watch_waves(self, expressions: Sequence[Node]) -> None:
        """A sine turns without end, and a step might cross many periods. So each quarter period is an event."""
        for node in split_scope(expressions, self._moving)[0]:
            if node.op in ("sin", "cos"):
                self._mode_of(op.floor(node.args[0] * (2 / math.pi)))


def _features(rates: Sequence[Node], ode: Ode) -> Features:
    features = smooth_features(rates, ode.clock, _ALL_TIME)
    for node in varying_nodes(rates, ode.clock):
        if node.op == "total":
            features.placed += _pulses_of_sum(node, ode.clock)
    return features


def _pulses_of_sum(total: Node, clock: Node) -> list[Feature]:
    """A long sum is a loop in the graph, so the features of its term are written out for each index."""
    binder, term = total.args
    (index,), (length,) = bound_variables(binder), binder.attr.options
    if length > _MOST_PULSES:
        return []
    pulses = smooth_features([term], clock, _ALL_TIME).placed
    written_out = (substitute(pulse, {index: constant(k)}, rebuild_and_read) for pulse in pulses for k in range(length))
    return list(dict.fromkeys(Feature(place, width) for place, width in written_out))


def sides_crossed(switch: Node, mode: Node, next_mode: Node) -> tuple[Node, Node]:
    """The two values that are equal when a switch goes from one mode to the next."""
    if switch.op in ("lt", "le"):
        return switch.args[0], switch.args[1]
    if switch.op == "floor":
        return switch.args[0], op.maximum(mode, next_mode)
    if switch.op == "search":
        return switch.args[0], op.lookup(op.minimum(mode, next_mode), *switch.args[1:])
    return ONE, ZERO  # it was simplified to something that never flips


def stopping_places(ode: Ode) -> list[Node]:
    """The times that no step may cross while the modes stay as they are. Some lie behind, and some are NaN."""
    places: list[Node] = []
    for switch, mode in zip(ode.switches, ode.modes, strict=True):
        for left, right in dict.fromkeys(sides_crossed(switch, mode, mode + move) for move in (-1, 1)):
            places += places_where(left - right, ode.clock) or []
    # A step that ends within a pulse sees it, and the solver's error control does the rest. The flanks are for a
    # pulse that is zero in its middle.
    for place, width in _features(ode.rates[: ode.options.size], ode).placed:
        places += [place - width, place, place + width]
    return [place for place in dict.fromkeys(places) if not varies_with(place, ode.states)]


def rates_at(ode: Ode, time: Node, states: Sequence[Node], time_of_modes: Node) -> list[Node]:
    """The rates outside the ODE, with each mode as its switch gives it at `time_of_modes`."""
    known = dict(zip(ode.states, states, strict=True))
    for mode, switch in zip(ode.modes, ode.switches, strict=True):
        (known[mode],) = substitute([switch], {**known, ode.clock: time_of_modes})
    return substitute(ode.rates, {**known, ode.clock: time})
