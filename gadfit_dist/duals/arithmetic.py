"""The slopes of Python's arithmetic, written out. It is most of any loop, and through the table it takes twice as long.

Each rule takes the operands, their slopes and the result. One of the slopes may be None, for a constant.
"""

from __future__ import annotations

import operator
from collections.abc import Callable

import numpy as np

from .sparse_slopes import Numbers

_ONE = np.float64(1)  # which may be divided by zero


def _of_sum(a: Numbers, of_a: Numbers, b: Numbers, of_b: Numbers, result: Numbers) -> Numbers:
    if of_a is None:
        return of_b.copy()
    return of_a.copy() if of_b is None else of_a + of_b


def _of_difference(a: Numbers, of_a: Numbers, b: Numbers, of_b: Numbers, result: Numbers) -> Numbers:
    if of_a is None:
        return -of_b
    return of_a.copy() if of_b is None else of_a - of_b


def _of_product(a: Numbers, of_a: Numbers, b: Numbers, of_b: Numbers, result: Numbers) -> Numbers:
    if of_a is None:
        return of_b * a
    return of_a * b if of_b is None else of_a * b + of_b * a


def _of_quotient(a: Numbers, of_a: Numbers, b: Numbers, of_b: Numbers, result: Numbers) -> Numbers:
    if of_a is None:
        return of_b * (-result / b)
    numerator = of_a if of_b is None else of_a - of_b * result
    return numerator * (_ONE / b)


def _of_power(a: Numbers, of_a: Numbers, b: Numbers, of_b: Numbers, result: Numbers) -> Numbers:
    if of_b is None:
        return of_a * (b * a ** (b - 1))
    through_exponent = of_b * (result * np.log(a))
    return through_exponent if of_a is None else of_a * (b * a ** (b - 1)) + through_exponent


# On single numbers, Python's operator is ten times as fast as the ufunc.
ARITHMETIC: dict[np.ufunc, tuple[Callable[..., Numbers], Callable[..., Numbers]]] = {
    np.add: (operator.add, _of_sum),
    np.subtract: (operator.sub, _of_difference),
    np.multiply: (operator.mul, _of_product),
    np.divide: (operator.truediv, _of_quotient),
    np.power: (operator.pow, _of_power),
}
