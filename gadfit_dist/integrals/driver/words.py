"""Memory whose words have a lane for each of the integrals abreast."""

from __future__ import annotations

from ...kernels.ir import POINTER, Operand, Value
from .panels import HEAD_WORDS, NEXT, SHARED_WORDS, SUM_WORDS


class Words:
    def __init__(self, address: Value, width: int) -> None:
        self.address = address
        self.width = width

    def __add__(self, words: Value | int) -> Words:
        return Words(self.address + words * self.width, self.width)

    def __getitem__(self, word: Value | int) -> Value:
        return (self + word).address.load(self.width)

    def __setitem__(self, word: Value | int, value: Operand) -> None:
        value = value if isinstance(value, Value) else self.address.function.constant(value)
        (self + word).address[0] = value.splat(self.width)


class Panel(Words):
    """The words that the integrals share are read as single numbers, so that code can branch on them."""

    def __getitem__(self, word: Value | int) -> Value:
        return (self + word).address.load(1 if word in SHARED_WORDS else self.width)

    def sums(self, integrand: Value | int) -> Words:
        return self + (HEAD_WORDS + SUM_WORDS * integrand)

    def following(self) -> Panel:
        return Panel((self + NEXT).address.load(element=POINTER), self.width)

    def precede(self, address: Value) -> None:
        (self + NEXT).address[0] = address
