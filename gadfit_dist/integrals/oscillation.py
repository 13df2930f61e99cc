"""Integrals to infinity of waves whose amplitude dies slowly.

A wave times a smooth amplitude integrates to almost nothing, so it can be faded out: under the window
erfc((t - centre) / width) / 2, what is lost is about exp(-(frequency width / 2)^2). Some 25 periods give all digits.
A part that does not oscillate, as the mean of sin^2, is faded in instead, and integrated to infinity as usual. This is
linear in the integrand, so derivatives are faded alike, also where their own amplitude does not die at all.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from ..ad import operations as op
from ..ad.features import Feature, steering, varying_nodes
from ..ad.graph import ONE, ZERO, Node, where
from ..ad.zeros import as_quadratic, places_where, value_at, varies
from .integral import Interval

WINDOW_DEPTH = 36.0  # exp(-this) is what the window loses, in double precision
_TRIGONOMETRIC = frozenset({"sin", "cos"})
_BESSEL = frozenset({"j0", "j1", "y0", "y1"})
_HIGHEST_DEGREE = 6
_MOST_PRODUCTS = 64
_SMOOTH = 40.0  # a feature of more radians than this is an amplitude like any other
_FAR, _FARTHER = 1e6, 1e12  # in windows: where the amplitude is tried, to see that it dies

# Operations that make no waves of their own.
_CALM = frozenset(
    {
        *op.TRUTH_VALUED,
        *("var", "add", "sub", "mul", "mulz", "div", "neg", "pow", "where", "lookup", "search", "stop"),
        *("abs", "sign", "copysign", "min", "max", "sqrt", "cbrt", "hypot", "exp", "exp2", "expm1", "expit"),
        *("log", "log2", "log10", "log1p", "logaddexp", "sinh", "cosh", "tanh", "arctan", "arctan2", "arcsinh"),
        *("erf", "erfc", "erfcx", "dawsn", "i0", "i1", "k0", "k1", "i0e", "i1e", "k0e", "k1e", "exp1"),
    }
)

Waves = tuple[Node, ...]  # a product of sines, cosines and Bessel functions
Expansion = dict[Waves, Node]  # the amplitude of each product


class _Expander:
    """Writes an integrand as a sum of amplitudes times products of waves."""

    def __init__(self, variable: Node, nodes: Sequence[Node]) -> None:
        self._variable = variable
        self._rank = {node: index for index, node in enumerate(nodes)}
        self._known: dict[Node, Expansion | None] = {}
        self._wavy: set[Node] = set()
        for node in nodes:
            if is_wave(node, variable) or not self._wavy.isdisjoint(node.args):
                self._wavy.add(node)

    def _sum(self, first: Expansion, second: Expansion) -> Expansion:
        return {waves: first.get(waves, ZERO) + second.get(waves, ZERO) for waves in {**first, **second}}

    def _product(self, first: Expansion, second: Expansion) -> Expansion:
        total: Expansion = {}
        for (waves, amplitude), (other_waves, other) in itertools.product(first.items(), second.items()):
            joined = tuple(sorted(waves + other_waves, key=self._rank.__getitem__))
            total[joined] = total.get(joined, ZERO) + amplitude * other
        return total

    def expand(self, node: Node) -> Expansion | None:
        if node not in self._wavy:
            return {(): node}
        if node not in self._known:
            found = self._expand_operation(node)
            is_short = found is not None and len(found) <= _MOST_PRODUCTS and max(map(len, found)) <= _HIGHEST_DEGREE
            self._known[node] = found if is_short else None
        return self._known[node]

    def _expand_operation(self, node: Node) -> Expansion | None:
        if is_wave(node, self._variable):
            return {(node,): ONE}
        parts = []
        for argument in node.args:
            if (part := self.expand(argument)) is None:
                return None
            parts.append(part)
        first, last, plain = parts[0], parts[-1], node.args[-1]
        if node.op == "neg":
            return {waves: -amplitude for waves, amplitude in first.items()}
        if node.op in ("add", "sub"):
            return self._sum(first, last if node.op == "add" else self._product(last, {(): -ONE}))
        if node.op in ("mul", "mulz"):
            return self._product(first, last)
        if node.op == "div" and plain not in self._wavy:
            return {waves: amplitude / plain for waves, amplitude in first.items()}
        if node.op == "pow" and plain.op == "const" and plain.attr in range(1, _HIGHEST_DEGREE + 1):
            power = first
            for _ in range(int(plain.attr) - 1):
                power = self._product(power, first)
            return power
        if node.op == "where" and node.args[0] not in self._wavy:
            chosen = parts[1]
            return {w: where(node.args[0], chosen.get(w, ZERO), last.get(w, ZERO)) for w in {**chosen, **last}}
        return None


def is_wave(node: Node, variable: Node) -> bool:
    if node.op not in _TRIGONOMETRIC | _BESSEL or not varies(node, variable):
        return False
    phase = as_quadratic(node.args[0], variable)
    return phase is not None and phase.c2 is ZERO


def _mean_of_bessel_product(names: Sequence[str], x: Node) -> Node | None:
    """From the asymptotic series of J^2 + Y^2 (Abramowitz and Stegun, 9.2.28), which does not oscillate."""

    def series(order: int) -> list[float]:
        terms = [1.0]
        for k in range(1, 8):
            terms.append(terms[-1] * (2 * k - 1) / (2 * k) * (4 * order**2 - (2 * k - 1) ** 2) / 4)
        return terms

    inverse = 1 / (x * x)
    if names[0] == names[1]:
        return op.horner(inverse, series(int(names[0][1]))) / (op.PI * op.absolute(x))
    if sorted(names) == ["j0", "j1"]:  # J0 J1 is -(J0^2)' / 2
        terms = [(2 * k + 1) * term for k, term in enumerate(series(0))]
        return op.horner(inverse, terms) / (2 * op.PI * x * op.absolute(x))
    return None


def _mean_at_one_phase(waves: Sequence[Node]) -> Node | None:
    """The part of a product of waves with one argument that does not oscillate."""
    names = [wave.op for wave in waves]
    if len(waves) % 2:
        return ZERO
    if _TRIGONOMETRIC.issuperset(names):
        sines, cosines = names.count("sin"), names.count("cos")
        if sines % 2:
            return ZERO
        odd_factors = math.prod(range(sines - 1, 0, -2)) * math.prod(range(cosines - 1, 0, -2))
        return op.ratio(odd_factors, math.prod(range(len(waves), 0, -2)))
    if len(waves) == 2 and _BESSEL.issuperset(names):
        return _mean_of_bessel_product(names, waves[0].args[0])
    return None


def _frequencies(waves: Waves, variable: Node) -> list[Node]:
    """Those in a product, but for that of its mean: the sums and differences of its waves' own."""
    degrees = Counter(wave.args[0] for wave in waves)
    rates = []
    for phase in degrees:
        line = as_quadratic(phase, variable)
        assert line is not None  # it is a wave's
        rates.append(line.c1)
    harmonics = itertools.product(*(range(-degree, degree + 1, 2) for degree in degrees.values()))
    return [
        op.absolute(sum((count * rate for count, rate in zip(counts, rates, strict=True) if count), ZERO))
        for counts in harmonics
        if counts > tuple(-count for count in counts)
    ]


class _Spectrum(NamedTuple):
    mean: Node
    envelope: Node  # of all that oscillates
    lowest_frequency: Node
    bessel_phases: list[Node]


def _spectrum(expansion: Expansion, variable: Node) -> _Spectrum | None:
    mean, envelope = expansion.get((), ZERO), ZERO
    frequencies: dict[Node, None] = {}
    bessel_phases: dict[Node, None] = {}
    for waves, amplitude in expansion.items():
        if not waves:
            continue
        steady, size = amplitude, op.absolute(amplitude)
        for phase in dict.fromkeys(wave.args[0] for wave in waves):
            factor = _mean_at_one_phase([wave for wave in waves if wave.args[0] is phase])
            if factor is None:
                return None
            steady = op.mulz(steady, factor)
        for wave in waves:
            if wave.op in _BESSEL:
                size = size / op.sqrt(op.absolute(wave.args[0]))
                bessel_phases[wave.args[0]] = None
        mean, envelope = mean + steady, envelope + size
        frequencies.update(dict.fromkeys(_frequencies(waves, variable)))
    if not frequencies or len(frequencies) > _MOST_PRODUCTS:
        return None
    lowest, *others = frequencies
    for frequency in others:
        lowest = op.minimum(lowest, frequency)
    return _Spectrum(mean, envelope, lowest, list(bessel_phases))


def _later(first: Node, second: Node) -> Node:
    """The second counts only if it is finite."""
    return where(op.logical_and(op.seam(first, second), op.seam(second, math.inf)), second, first)


def faded(whole: Interval, places: Sequence[Node], features: Sequence[Feature], is_weighted: bool) -> Interval | None:
    """The same integral with its waves faded out; None if it has none, or others than the graph shows.

    The lower bound is finite and the upper one infinite. `places` are the integrand's jumps and kinks. `is_weighted`
    is the user's word that whatever the graph does not show is a smooth amplitude.
    """
    variable, integrand = whole.variable, whole.integrand
    nodes = varying_nodes([integrand], variable)
    if not any(is_wave(node, variable) for node in nodes):
        return None
    if not is_weighted and not all(node.op in _CALM or is_wave(node, variable) for node in nodes):
        return None
    expansion = _Expander(variable, nodes).expand(integrand)
    spectrum = None if expansion is None else _spectrum(expansion, variable)
    if spectrum is None:
        return None

    # All of this is along the way to infinity, whichever sign that has.
    direction = math.copysign(1, whole.upper.attr)
    last_event = direction * whole.lower
    for place in [*places, *whole.points]:
        last_event = _later(last_event, direction * place)
    for phase in spectrum.bessel_phases:  # their means hold only far from the origin
        for place in places_where(phase, variable) or ():
            last_event = _later(last_event, direction * place)
    for place, width in features:
        is_sharp = op.seam(width * spectrum.lowest_frequency, _SMOOTH)
        last_event = where(is_sharp, _later(last_event, direction * place), last_event)

    half_length = steering(op.sqrt(WINDOW_DEPTH - 14 * op.log(op.MARGIN)))  # in widths; longer for finer numbers
    width = 2 * half_length / spectrum.lowest_frequency
    centre = last_event + (half_length + 1) * width
    far, farther = (
        value_at(spectrum.envelope, variable, direction * (centre + distance * width)) for distance in (_FAR, _FARTHER)
    )
    dies_out = op.logical_or(op.equal(farther, 0), op.seam(farther, 0.5 * far))
    is_faded = op.logical_and(dies_out, op.seam(width, math.inf))  # if not, it is left to converge or to fail as it is
    end = steering(direction * where(is_faded, centre + half_length * width, math.inf))
    steepness = steering(where(is_faded, direction / width, 0))
    depth = steepness * variable - steering(where(is_faded, centre / width, 2 * half_length))
    blended = op.mulz(0.5 * op.erfc(depth), integrand) + op.mulz(0.5 * op.erfc(-depth), spectrum.mean)
    if spectrum.mean is not ZERO:
        end = whole.upper
    return whole._replace(integrand=where(op.seam(depth, -half_length), integrand, blended), upper=end)
