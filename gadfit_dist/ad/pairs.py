"""Complex numbers as pairs of nodes, so that one derivative rule serves a function's real and complex forms."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from . import operations as op
from .graph import ONE, ZERO, Node

Scalar = Any  # a float, a node or a pair


@dataclass(frozen=True)
class Pair:
    """A node does not know pairs, so the pair must stand on the left of an operator with one."""

    real: Node
    imag: Node

    def __iter__(self) -> Iterator[Node]:
        return iter((self.real, self.imag))

    def __add__(self, other: Scalar) -> Pair:
        other = as_pair(other)
        return Pair(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: Scalar) -> Pair:
        return self + -as_pair(other)

    def __rsub__(self, other: Scalar) -> Pair:
        return -self + as_pair(other)

    def __neg__(self) -> Pair:
        return Pair(-self.real, -self.imag)

    def __mul__(self, other: Scalar) -> Pair:
        if not isinstance(other, Pair):
            return Pair(self.real * other, self.imag * other)
        (a, b), (c, d) = self, other
        return Pair(a * c - b * d, a * d + b * c)

    def __truediv__(self, other: Scalar) -> Pair:
        if not isinstance(other, Pair):
            return Pair(self.real / other, self.imag / other)
        size = op.hypot(*other)  # its square might overflow
        return self * Pair(other.real / size, -other.imag / size) / size

    def __rtruediv__(self, other: Scalar) -> Pair:
        return as_pair(other) / self

    __radd__ = __add__
    __rmul__ = __mul__


IMAGINARY_UNIT = Pair(ZERO, ONE)


def as_pair(value: Scalar) -> Pair:
    return value if isinstance(value, Pair) else Pair(ZERO + value, ZERO)


def exp(z: Scalar) -> Scalar:
    return Pair(op.cos(z.imag), op.sin(z.imag)) * op.exp(z.real) if isinstance(z, Pair) else op.exp(z)


def log(z: Scalar) -> Scalar:
    return Pair(op.log(op.hypot(*z)), op.arctan2(z.imag, z.real)) if isinstance(z, Pair) else op.log(z)


def sin(z: Scalar) -> Scalar:
    if not isinstance(z, Pair):
        return op.sin(z)
    return Pair(op.sin(z.real) * op.cosh(z.imag), op.cos(z.real) * op.sinh(z.imag))


def cos(z: Scalar) -> Scalar:
    if not isinstance(z, Pair):
        return op.cos(z)
    return Pair(op.cos(z.real) * op.cosh(z.imag), -op.sin(z.real) * op.sinh(z.imag))
