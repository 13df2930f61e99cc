"""Where things happen in an expression of one variable, as its graph tells. Integrals and ODEs both read this.

A *switch* is a jump or a kink, at the zeros of its *gap*. A *feature* is a smooth peak, edge or decay, with a place
and a width. Widths need only be right within a factor of a few: whoever uses them goes on adaptively from there.
"""

from __future__ import annotations

from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple
from weakref import WeakKeyDictionary

from . import operations as op
from .graph import NAN, ONE, ZERO, Node, is_binder, is_member, make, postorder, where
from .scopes import dependencies
from .zeros import (
    Quadratic,
    as_quadratic,
    base_of_square,
    is_signed_zero,
    places_where,
    slope,
    value_at,
    varies,
    without_zero_terms,
)

MOST_KNOTS = 1000  # each adds a cut to the code
_LARGEST_SEARCHED = 16  # operations in an argument whose peaks are searched for; the search differentiates it twice
_MOST_TERMS = 64
_STEERING = "steering"

ROOTS_AND_LOGARITHMS = frozenset({"sqrt", "cbrt", "log", "log2", "log10"})
_EXPONENTIALS = frozenset({"exp", "expm1", "exp2"})
_STEPS_AND_BELLS = frozenset({"tanh", "cosh", "erf", "erfc", "expit", "arctan"})
_NEVER_NEGATIVE = frozenset({"pow", "abs", "exp", "sqrt", "hypot"})
# These have no scale of their own, or are dealt with as switches.
_FEATURELESS = frozenset(
    {
        *op.TRUTH_VALUED,
        *("add", "sub", "mul", "mulz", "neg", "where", "lookup", "search", "sin", "cos", "tan", "var"),
        *("abs", "sign", "copysign", "min", "max", "floor", "ceil", "trunc", "rint", "mod", "fmod", "floordiv"),
        *("arcsin", "arccos", "arctanh", "arctan2"),
    }
)


class Switch(NamedTuple):
    node: Node
    gap: Node
    places: list[Node] | None  # the zeros of the gap; None if they have no closed form
    is_jump: bool


class Feature(NamedTuple):
    """It is absent wherever its place or width is not finite, or its width is zero."""

    place: Node
    width: Node


class HiddenFeature(NamedTuple):
    """One at each zero of a gap that has no closed form. The width is a function of the variable."""

    gap: Node
    width: Node


class Outline(NamedTuple):
    """How the result of a construct depends on outer variables, without the machinery that computes it."""

    operands: Sequence[Node]  # what it is made from
    hints: Sequence[Node]  # operations inside it, with its own variable set to where they matter


OUTLINES: WeakKeyDictionary[Node, Outline] = WeakKeyDictionary()


def varying_nodes(outputs: Sequence[Node], variable: Node) -> list[Node]:
    """What depends on the variable, in order. The insides of binders are left out, and so is what only steers them."""

    def children(node: Node) -> Sequence[Node]:
        if not varies(node, variable) or is_steering(node) or node.op == "seam":
            return ()
        return OUTLINES[node].operands if node in OUTLINES else dependencies(node)

    return [node for node in postorder(outputs, children) if varies(node, variable)]


def hints(outputs: Sequence[Node], variable: Node) -> list[Node]:
    outlines = [OUTLINES[node] for node in varying_nodes(outputs, variable) if node in OUTLINES]
    return [hint for outline in outlines for hint in outline.hints if varies(hint, variable)]


def is_steering(node: Node) -> bool:
    return bool(node.attr == _STEERING)


def steering(node: Node) -> Node:
    """Mark a value that tells a method how to go about its work. It has no derivative, and no features."""
    if node.op == "const" or is_steering(node):
        return node
    return make("stop", (node,), _STEERING)


def _signs_of(node: Node) -> list[Node]:
    """What changes sign where the node does. A zero does so with the factors that it was made from."""
    if not is_signed_zero(node):
        return [node]
    return [gap for argument in node.args for gap in _signs_of(argument)]


def gaps_of(node: Node) -> list[Node]:
    if node.op in ("lt", "le", "min", "max"):
        return [node.args[0] - node.args[1]]
    if node.op in ("abs", "sign"):
        return [node.args[0]]
    if node.op == "arctan2":  # its cut is where its first argument changes sign
        return _signs_of(node.args[0])
    if node.op == "copysign":
        return [] if is_signed_zero(node) else [node.args[0], *_signs_of(node.args[1])]
    if node.op in ("floor", "ceil", "trunc"):
        return [op.sin(op.PI * node.args[0])]
    if node.op == "rint":
        return [op.cos(op.PI * node.args[0])]
    if node.op in ("mod", "fmod", "floordiv"):
        return [op.sin(op.PI * node.args[0] / node.args[1])]
    return []


def switches(outputs: Sequence[Node], variable: Node) -> list[Switch]:
    """The jumps and kinks, each after those within its own gap. Tables have `knots` instead."""
    return [
        Switch(node, gap, places_where(gap, variable), node.op not in ("abs", "min", "max"))
        for node in varying_nodes(outputs, variable)
        for gap in gaps_of(node)
        if varies(gap, variable)
    ]


def knots(outputs: Sequence[Node], variable: Node, but_for: Container[Node] = ()) -> list[Node]:
    """Mild kinks: where a table passes from one entry to the next, or a switch enters an inner integral's range."""
    places: list[Node] = []
    for node in hints(outputs, variable):
        for gap in gaps_of(node):
            places += places_where(gap, variable) or []
    for node in varying_nodes(outputs, variable):
        if node.op == "search" and len(node.args) <= MOST_KNOTS and node not in but_for:
            for knot in node.args[1:]:
                places += places_where(node.args[0] - knot, variable) or []
    return list(dict.fromkeys(places))


def _terms(node: Node, variable: Node, factor: Node = ONE) -> Iterator[tuple[Node, Node]]:
    """The node as a sum of (constant factor, term)."""
    node = without_zero_terms(node)
    if not varies(node, variable) or not node.args:
        yield factor, node
        return
    first, last = node.args[0], node.args[-1]
    if node.op in ("add", "sub"):
        yield from _terms(first, variable, factor)
        yield from _terms(last, variable, factor if node.op == "add" else -factor)
    elif node.op == "neg":
        yield from _terms(first, variable, -factor)
    elif node.op in ("mul", "mulz") and not varies(first, variable):
        yield from _terms(last, variable, factor * first)
    elif node.op in ("mul", "mulz", "div") and not varies(last, variable):
        yield from _terms(first, variable, factor / last if node.op == "div" else factor * last)
    else:
        yield factor, node


@dataclass
class Features:
    """The smooth features of some expressions, between `ends`."""

    variable: Node
    ends: tuple[Node, Node]
    placed: list[Feature] = field(default_factory=list)
    hidden: list[HiddenFeature] = field(default_factory=list)
    is_complete: bool = True  # False if something may be happening that the graph does not show

    def read(self, node: Node) -> None:
        """Add what one operation makes of its arguments."""
        if node.op in _FEATURELESS or node.op == "stop" or is_member(node) or not node.args:
            return
        if is_binder(node) or node.op == "custom":
            self.is_complete = False
        if is_binder(node):
            return
        if node.op in _EXPONENTIALS:
            self._read_exponent(node.args[0])
        elif node.op == "pow" and varies(node.args[1], self.variable):
            self._read_exponent(node.args[1] * op.log(node.args[0]))
        elif node.op == "pow":
            self._read_base(node.args[0], node.args[1])
        elif node.op in ROOTS_AND_LOGARITHMS or node.op == "div":
            self._read_base(node.args[-1], ONE)
        elif node.op == "hypot":
            self._read_base(node.args[0] * node.args[0] + node.args[1] * node.args[1], ONE)
        else:
            for argument in node.args:
                self._read_argument(argument, node.op in _STEPS_AND_BELLS)

    def _at(self, node: Node, place: Node) -> Node:
        return value_at(node, self.variable, place)

    def _is_small(self, node: Node) -> bool:
        nodes = varying_nodes([node], self.variable)
        return len(nodes) <= _LARGEST_SEARCHED and not any(is_binder(each) or gaps_of(each) for each in nodes)

    def _few_terms(self, node: Node) -> list[tuple[Node, Node]]:
        terms = []
        for term in _terms(node, self.variable):
            terms.append(term)
            if len(terms) > _MOST_TERMS:
                return [(ONE, node)]
        return terms

    def _add_crossings(self, node: Node, size: Node) -> bool:
        """Where |node| reaches this size, as wide as it takes to change by that much. False without a closed form."""
        is_one_signed = node.op in _NEVER_NEGATIVE or base_of_square(node) is not None
        places: list[Node] = []
        for level in [size] if is_one_signed else [size, -size]:
            found = places_where(node, self.variable, level)
            if found is None:
                return False
            places += found
        rate = slope(node, self.variable)
        self.placed += [Feature(place, op.absolute(size / self._at(rate, place))) for place in places]
        return True

    def _read_argument(self, argument: Node, is_step_or_bell: bool) -> None:
        """Most functions do what they do where their argument is of order one."""
        line = as_quadratic(argument, self.variable)
        if line is not None and line.c2 is ZERO:
            self.placed += [Feature(place, op.absolute(1 / line.c1)) for place in line.zeros()]
        elif self._add_crossings(argument, ONE):
            return
        elif is_step_or_bell and self._is_small(argument):
            self.hidden.append(HiddenFeature(argument, op.absolute(1 / slope(argument, self.variable))))
        elif is_step_or_bell:
            self.is_complete = False

    def _read_exponent(self, exponent: Node) -> None:
        """exp peaks where its argument does, and falls by e wherever that has fallen by 1."""
        polynomial = Quadratic(ZERO)
        logarithms: list[tuple[Node, Quadratic]] = []
        has_closed_form = True
        for factor, term in self._few_terms(exponent):
            part = as_quadratic(term, self.variable)
            inner = as_quadratic(term.args[0], self.variable) if term.op == "log" else None
            if part is not None:
                polynomial = polynomial.plus(part.scaled(factor))
            elif inner is not None and inner.c2 is ZERO:
                logarithms.append((factor, inner))
            elif not self._add_crossings(term, op.absolute(1 / factor)):
                has_closed_form = False
        self._add_peak_and_decays(polynomial)
        for power, line in logarithms:
            self._add_peak_with_power(polynomial, power, line)
        if has_closed_form and len(logarithms) <= 1:
            return
        if not self._is_small(exponent):
            self.is_complete = False
            return
        rate = slope(exponent, self.variable)
        bend = slope(rate, self.variable)
        self.hidden.append(HiddenFeature(rate, 1 / (op.absolute(rate) + op.sqrt(op.absolute(bend)))))

    def _add_peak_and_decays(self, exponent: Quadratic) -> None:
        if exponent.c2 is not ZERO:
            self.placed.append(Feature(exponent.vertex, op.absolute(2 * exponent.c2) ** -0.5))
        elif exponent.c1 is ZERO:
            return
        for end, other in (self.ends, self.ends[::-1]):
            if end.op != "const" or abs(end.attr) < float("inf"):
                rate = exponent.c1 + op.mulz(2 * exponent.c2, end)
                falls_inwards = op.seam(rate * (other - end), 0)
                self.placed.append(Feature(end, where(falls_inwards, op.absolute(1 / rate), NAN)))

    def _add_peak_with_power(self, polynomial: Quadratic, power: Node, line: Quadratic) -> None:
        """The peak of line^power exp(polynomial), as in the gamma distribution."""
        rate = Quadratic(polynomial.c1, op.mulz(2, polynomial.c2))
        numerator = rate.times(line)
        assert numerator is not None  # both are linear
        for place in numerator.plus(Quadratic(power * line.c1)).zeros():
            relative_slope = line.c1 / (line.c0 + line.c1 * place)
            bend = rate.c1 - power * relative_slope * relative_slope
            self.placed.append(Feature(place, op.absolute(bend) ** -0.5))

    def _read_base(self, base: Node, power: Node) -> None:
        """A denominator, or what stands under a power, a root or a logarithm, matters where it is nearly zero."""
        is_mild_polynomial = power.op == "const" and power.attr in range(2, 9)
        is_zero_at_end = base is self.variable and ZERO in self.ends
        if not varies(base, self.variable) or is_zero_at_end or is_mild_polynomial:
            return
        polynomial = as_quadratic(base, self.variable)
        if polynomial is not None:
            self._read_polynomial_base(base, polynomial, power)
            return
        terms = self._few_terms(base)
        if len(terms) == 1:
            self._read_factors(terms[0][1], power)
            return
        varying = [(factor, term) for factor, term in terms if varies(term, self.variable)]
        for factor, term in varying:
            if (root := base_of_square(term)) is not None:
                self._read_square_in(base, factor, root)
            elif len(varying) == 1:  # a knee, where this term overtakes the rest
                rest = sum((scale * other for scale, other in terms if other is not term), ZERO)
                self._add_crossings(term, op.absolute(rest / factor))

    def _read_factors(self, product: Node, power: Node) -> None:
        if product.op in ("mul", "mulz"):
            for factor in dict.fromkeys(product.args):
                self._read_base(factor, power)
        elif product.op in ("div", "abs", "pow"):
            self._read_base(product.args[0], power)
        elif product.op in ("sin", "cos") and power is not ONE:  # a high power of it is a comb of narrow peaks
            self.is_complete = False

    def _read_polynomial_base(self, base: Node, polynomial: Quadratic, power: Node) -> None:
        if polynomial.c2 is not ZERO:
            vertex, sharpness = polynomial.vertex, op.maximum(op.absolute(power), 1)
            width = op.sqrt(op.absolute(self._at(base, vertex) / (polynomial.c2 * sharpness)))
            self.placed.append(Feature(vertex, width))
        low, high = op.minimum(*self.ends), op.maximum(*self.ends)
        for zero in polynomial.zeros():  # one just outside the range makes a peak at its end
            nearest = op.minimum(op.maximum(zero, low), high)
            self.placed.append(Feature(nearest, op.absolute(zero - nearest)))

    def _read_square_in(self, base: Node, factor: Node, root: Node) -> None:
        """A resonance: base = factor root^2 + the rest."""
        width = op.sqrt(op.absolute(base / factor)) / op.absolute(slope(root, self.variable))
        places = places_where(root, self.variable)
        if places is not None:
            self.placed += [Feature(place, self._at(width, place)) for place in places]
        elif self._is_small(base):
            self.hidden.append(HiddenFeature(root, width))


def smooth_features(outputs: Sequence[Node], variable: Node, ends: tuple[Node, Node]) -> Features:
    """The peaks, edges and decays of some expressions, for a variable that runs between these ends."""
    features = Features(variable, ends)
    for node in varying_nodes(outputs, variable):
        features.read(node)
    hinted = Features(variable, ends)  # of these, only what has a closed form is worth the trouble
    for node in hints(outputs, variable):
        hinted.read(node)
    features.placed += hinted.placed
    features.placed = list(dict.fromkeys(features.placed))
    features.hidden = list(dict.fromkeys(features.hidden))
    return features
