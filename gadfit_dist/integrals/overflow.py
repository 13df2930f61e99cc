"""Products and quotients of exponentials, rewritten so that they overflow only where their value does.

Far out, exp(t) / (exp(t) - 1)^2 is infinity over infinity. Here each factor is held as mantissa * exp(exponent), so
that exponents cancel before anything is raised. The value is the same wherever NumPy's is finite.
"""

from __future__ import annotations

from typing import NamedTuple

from ..ad import operations as op
from ..ad.features import gaps_of, steering, varying_nodes
from ..ad.graph import ONE, ZERO, Node, apply, rebuild, substitute, where
from ..ad.zeros import places_where, varies

_ONE_SIDED = 20.0  # from here on, sinh, cosh and expm1 are one exponential, to the last bit
_DEEPEST = 8
_SCALED_BESSEL = {"i0": "i0e", "i1": "i1e"}


class _Scaled(NamedTuple):
    mantissa: Node
    exponent: Node = ZERO


def _sum(first: _Scaled, second: _Scaled) -> _Scaled:
    common = steering(op.maximum(first.exponent, second.exponent))  # any value would give the same sum
    terms = [op.mulz(part.mantissa, op.exp(part.exponent - common)) for part in (first, second)]
    return _Scaled(terms[0] + terms[1], common)


def _of_function(name: str, argument: Node, node: Node) -> _Scaled | None:
    if name == "exp":
        return _Scaled(ONE, argument)
    if name == "expm1":
        is_large = op.seam(2 * _ONE_SIDED, argument)
        return _Scaled(where(is_large, 1, node), where(is_large, argument, 0))
    if name in ("sinh", "cosh"):
        size = where(op.seam(argument, 0), -argument, argument)
        is_large = op.seam(_ONE_SIDED, size)
        half = where(op.seam(argument, 0), -0.5, 0.5) if name == "sinh" else 0.5
        return _Scaled(where(is_large, half, node), where(is_large, size, 0))
    if name in _SCALED_BESSEL and _SCALED_BESSEL[name] in op.OPERATIONS:
        return _Scaled(apply(_SCALED_BESSEL[name], argument), where(op.seam(argument, 0), -argument, argument))
    return None


def _exact_near_zero(node: Node, depth: int = 0) -> Node:
    """With expm1 for each factor exp(s) - 1, which would round to zero long before s does."""
    if node.op == "sub" and node.args[0].op == "exp" and node.args[1] is ONE:
        return op.expm1(node.args[0].args[0])
    if node.op == "sub" and node.args[1].op == "exp" and node.args[0] is ONE:
        return -op.expm1(node.args[1].args[0])
    if node.op in ("mul", "neg") and depth < _DEEPEST:
        return rebuild(node, tuple(_exact_near_zero(factor, depth + 1) for factor in node.args))
    return node


class _Rewriter:
    def __init__(self, variable: Node) -> None:
        self._variable = variable
        self._known: dict[Node, _Scaled] = {}
        self._is_plain: dict[Node, bool] = {}

    def _is_plain_argument(self, argument: Node) -> bool:
        """Phases of complex waves are not: they stay small, and each sum of them would cost two more exponentials."""
        if argument not in self._is_plain:
            has_closed_form = places_where(argument, self._variable, ONE) is not None
            nodes = varying_nodes([argument], self._variable)
            self._is_plain[argument] = has_closed_form or not any(map(gaps_of, nodes))
        return self._is_plain[argument]

    def _scaled(self, node: Node, depth: int = 0) -> _Scaled:
        if node in self._known:
            return self._known[node]
        if not varies(node, self._variable) or not node.args or depth > _DEEPEST:
            return _Scaled(node)
        if (scaled := _of_function(node.op, node.args[0], node)) is not None:
            return scaled if self._is_plain_argument(node.args[0]) else _Scaled(node)
        if node.op not in ("neg", "add", "sub", "mul", "mulz", "div", "pow", "where"):
            return _Scaled(node)
        parts = [self._scaled(argument, depth + 1) for argument in node.args]
        if all(part.exponent is ZERO for part in parts):
            return _Scaled(node)
        return self._combined(node, parts)

    def _combined(self, node: Node, parts: list[_Scaled]) -> _Scaled:
        first, last = parts[0], parts[-1]
        if node.op == "neg":
            return _Scaled(-first.mantissa, first.exponent)
        if node.op in ("add", "sub"):
            return _sum(first, last if node.op == "add" else _Scaled(-last.mantissa, last.exponent))
        if node.op in ("mul", "mulz"):
            return _Scaled(apply(node.op, first.mantissa, last.mantissa), first.exponent + last.exponent)
        if node.op == "div":
            return _Scaled(first.mantissa / last.mantissa, first.exponent - last.exponent)
        if node.op == "where":
            condition, chosen = node.args[0], parts[1]
            return _Scaled(
                where(condition, chosen.mantissa, last.mantissa), where(condition, chosen.exponent, last.exponent)
            )
        power = node.args[1]
        if varies(power, self._variable):
            return _Scaled(node)
        return _Scaled(ONE if first.mantissa is ONE else first.mantissa**power, first.exponent * power)

    def _may_be_zero_or_infinite(self, node: Node) -> bool:
        """A mask may be zero where an exponential overflows, and a high power infinite where that is zero."""
        return any(
            gaps_of(each) or (each.op == "pow" and each.args[1].op != "const")
            for each in varying_nodes([node], self._variable)
        )

    def build(self, old: Node, args: tuple[Node, ...]) -> Node:
        if old.op in ("div", "log"):
            args = (*args[:-1], _exact_near_zero(args[-1]))
        elif old.op == "pow":
            args = (_exact_near_zero(args[0]), args[1])
        node = rebuild(old, args)
        if node.op not in ("mul", "mulz", "div") or not all(varies(arg, self._variable) for arg in node.args):
            return node
        parts = [self._scaled(argument) for argument in node.args]
        plain = [part.mantissa for part in parts if part.exponent is ZERO]
        if not plain and node.args[0] is not node.args[1]:
            scaled = self._combined(node, parts)
            result = op.mulz(scaled.mantissa, op.exp(scaled.exponent))
            self._known[result] = scaled
            return result
        if len(plain) == 1 and node.op == "mul" and self._may_be_zero_or_infinite(plain[0]):
            return op.mulz(*node.args)
        return node


def without_overflow(integrand: Node, variable: Node) -> Node:
    return substitute([integrand], {variable: variable}, _Rewriter(variable).build)[0]
