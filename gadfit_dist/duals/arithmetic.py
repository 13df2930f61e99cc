"""The slopes of Python's arithmetic, written out. It is most of any loop, and through the table it takes twice as long.

Each rule takes the operands, their slopes and the result. One of the slopes may be None, for a constant.
"""

from __future__ import annotations

import operator
from functools import partial

import numpy as np

from .dual import Dispatch, Dual, Function, Value, as_constant
from .elementwise import call_ufunc, for_elementwise, with_own_slopes
from .run import current_run
from .sparse_slopes import Numbers

# Not Python's complex: with one of NumPy's floats it computes by itself, and raises an error where NumPy gives NaN.
_NUMBERS = frozenset({float, int, np.float64, np.complex128, np.int64})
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


def _arithmetic(ufunc: np.ufunc, operate: Function, slopes_of: Function) -> Function:
    """On single numbers, Python's operator is ten times as fast as the ufunc."""

    def compute(left: Value, right: Value) -> Value:
        a, of_a = (left.value, left.held_slopes()) if type(left) is Dual else (left, None)
        b, of_b = (right.value, right.held_slopes()) if type(right) is Dual else (right, None)
        run = current_run()
        if run is None or run.is_careful or not (_is_numeric(a) and _is_numeric(b)):
            return call_ufunc(ufunc, left, right)
        result = operate(a, b)
        if of_a is None and of_b is None:
            return as_constant(result)
        if type(result) is np.float64:
            return Dual(result, slopes_of(a, of_a, b, of_b, result))
        of_a, of_b = for_elementwise(result, [(a, of_a), (b, of_b)])
        return with_own_slopes(result, slopes_of(a, of_a, b, of_b, result))

    return compute


def _is_numeric(value: Value) -> bool:
    kind = type(value)
    return kind in _NUMBERS or (kind is np.ndarray and value.dtype.kind in "fci")


class _ByUfunc(dict[np.ufunc, Function]):
    def __missing__(self, ufunc: np.ufunc) -> Function:
        return partial(call_ufunc, ufunc)


Dispatch.by_ufunc = _ByUfunc(
    {
        np.add: _arithmetic(np.add, operator.add, _of_sum),
        np.subtract: _arithmetic(np.subtract, operator.sub, _of_difference),
        np.multiply: _arithmetic(np.multiply, operator.mul, _of_product),
        np.divide: _arithmetic(np.divide, operator.truediv, _of_quotient),
        np.power: _arithmetic(np.power, operator.pow, _of_power),
    }
)
