"""The operations that are a few instructions each, on scalars and vectors alike."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import partial

from .ir import FLAG, Value


def as_number(value: Value) -> Value:
    return value.select(1.0, 0.0) if value.element == FLAG else value


def as_flag(value: Value) -> Value:
    return value if value.element == FLAG else value.differs(0)


def _intrinsic(name: str, *args: Value) -> Value:
    return args[0].function.intrinsic(name, *args)


def _strong_zero_product(a: Value, b: Value) -> Value:
    if a.element == FLAG:
        return a.select(as_number(b), 0.0)
    if b.element == FLAG:
        return b.select(a, 0.0)
    return (a.differs(0) & b.differs(0)).select(a * b, 0.0)


_ON_NUMBERS: dict[str, Callable[..., Value]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "abs": abs,
    "lt": operator.lt,
    "seam": operator.lt,
    "le": operator.le,
    "eq": Value.equals,
    "ne": Value.differs,
    "min": lambda a, b: a.differs(a).select(a, a.min(b)),
    "max": lambda a, b: a.differs(a).select(a, a.max(b)),
    "sign": lambda a: (a > 0).select(1.0, (a < 0).select(-1.0, abs(a))),
    **{name: partial(_intrinsic, name) for name in ("sqrt", "floor", "ceil", "trunc", "rint", "copysign")},
}
_ON_EITHER: dict[str, Callable[..., Value]] = {
    "mulz": _strong_zero_product,
    "and": lambda a, b: as_flag(a) & as_flag(b),
    "or": lambda a, b: as_flag(a) | as_flag(b),
    "not": lambda a: ~as_flag(a),
    "where": lambda condition, a, b: as_flag(condition).select(as_number(a), as_number(b)),
}
INLINE = frozenset({*_ON_NUMBERS, *_ON_EITHER})


def emit_inline(op: str, args: list[Value]) -> Value:
    if op in _ON_EITHER:
        return _ON_EITHER[op](*args)
    return _ON_NUMBERS[op](*map(as_number, args))
