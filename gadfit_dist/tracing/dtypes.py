"""Truth values, integers and floats. In a graph all are doubles; the dtype decides which operations are recorded."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from ..ad import operations as op
from ..ad.graph import ONE, ZERO, Node, apply, constant, where
from .branches import refuse
from .composites import formula_for, truth

DType = np.dtype[np.generic]
BOOL, INTEGER, FLOAT, COMPLEX = (np.dtype(kind) for kind in (np.bool_, np.int64, np.float64, np.complex128))
_BY_KIND: dict[str, DType] = {"b": BOOL, "i": INTEGER, "u": INTEGER, "f": FLOAT, "c": COMPLEX}
_BITWISE = (np.bitwise_and, np.bitwise_or, np.bitwise_xor, np.invert)
_MINUS_ZERO = constant(-0.0)


def of_constants(dtype: DType) -> DType:
    """The dtype that a plain array has once it meets a traced value."""
    if dtype.kind not in _BY_KIND:
        refuse(f"values of type {dtype} are not traced")
    return _BY_KIND[dtype.kind]


def traced(dtype: DTypeLike) -> DType | None:
    """The dtype for a conversion, unless it would round or wrap around."""
    wanted = np.dtype(dtype)
    if wanted == np.int32:
        return INTEGER
    return _BY_KIND[wanted.kind] if wanted in _BY_KIND.values() else None


def required(dtype: DTypeLike) -> DType:
    found = traced(dtype)
    return refuse(f"a value is converted to {np.dtype(dtype)}", "stay in float64") if found is None else found


@functools.cache
def _resolved(ufunc: np.ufunc, dtypes: tuple[DType, ...]) -> DType | None:
    try:
        return ufunc.resolve_dtypes((*dtypes, *[None] * ufunc.nout))[-1]
    except TypeError:
        return None


def of_result(ufunc: np.ufunc, dtypes: tuple[DType, ...]) -> DType:
    """What NumPy gives."""
    result = _resolved(ufunc, dtypes)
    if result is None:
        if ufunc is np.bitwise_xor:
            refuse("^ is applied to floats", "write a power as **")
        if ufunc in _BITWISE and COMPLEX not in dtypes:  # the state of a loop is a float, even if it holds a truth
            return BOOL
        if ufunc in (np.subtract, np.negative, np.positive):  # Python's own truth values allow these
            return INTEGER
        refuse(f"{ufunc.__name__} does not take values of type {', '.join(map(str, dtypes))}")
    if result is FLOAT or result is BOOL:
        return result
    if result == np.int8:  # a power or a quotient of truth values
        return INTEGER
    found = traced(result)
    return refuse(f"{ufunc.__name__} gives {result} here", "convert to float first") if found is None else found


def plus_zero(node: Node) -> Node:
    """node + 0, which turns -0 into +0. The graph drops an added zero, but keeps a subtracted negative one."""
    is_done = node.op in op.TRUTH_VALUED or (node.op == "sub" and node.args[1] is _MINUS_ZERO)
    return node if is_done else node - _MINUS_ZERO


def add(a: Node, b: Node) -> Node:
    if a is ZERO or b is ZERO:
        return plus_zero(b if a is ZERO else a)
    return a + b


def subtract(a: Node, b: Node) -> Node:
    return plus_zero(-b) if a is ZERO else a - b


def _no_division_by_zero(name: str) -> Callable[[Node, Node], Node]:
    return lambda a, b: where(op.equal(b, 0), 0, apply(name, a, b))


def _lowest_bit(a: Node, b: Node) -> Node:
    if a is not ONE and b is not ONE:
        refuse("the bits of a traced integer are used", "use % and //")
    return apply("mod", b if a is ONE else a, 2)


_OF_FLOATS: dict[np.ufunc, Callable[..., Node]] = {
    np.add: add,
    np.subtract: subtract,
    np.signbit: lambda a: op.less(op.copysign(1, a), 0),
}
_OF_TRUTHS: dict[np.ufunc, Callable[..., Node]] = {
    np.add: op.logical_or,
    np.maximum: op.logical_or,
    np.multiply: op.logical_and,
    np.minimum: op.logical_and,
    np.absolute: lambda a: a,
}
_OF_INTEGERS: dict[np.ufunc, Callable[..., Node]] = {
    np.floor_divide: _no_division_by_zero("floordiv"),
    np.remainder: _no_division_by_zero("mod"),
    np.fmod: _no_division_by_zero("fmod"),
    np.power: lambda a, b: apply("rint", a**b),  # compiled powers are a rounding error off
    np.reciprocal: lambda a: op.trunc(1 / a),
    np.invert: lambda a: -1 - a,
    np.bitwise_and: _lowest_bit,
}


# With a float among their operands, these give a float.
COMMONEST: dict[np.ufunc, Callable[..., Node]] = {
    np.add: add,
    np.subtract: subtract,
    np.multiply: Node.__mul__,
    np.divide: Node.__truediv__,
    np.power: Node.__pow__,
    np.negative: Node.__neg__,
    np.exp: op.exp,
}


def _without_minus_zero(rule: Callable[..., Node]) -> Callable[..., Node]:
    return lambda *nodes: plus_zero(rule(*nodes))


def formula(ufunc: np.ufunc, result: DType = FLOAT) -> Callable[..., Node] | None:
    """How to build the node of a ufunc whose result has this dtype."""
    if result is BOOL and ufunc in _OF_TRUTHS:
        return _OF_TRUTHS[ufunc]
    rule = _OF_FLOATS.get(ufunc) or formula_for(ufunc)
    if result is not INTEGER or ufunc in (np.add, np.subtract):
        return rule
    rule = _OF_INTEGERS.get(ufunc, None if ufunc in _BITWISE else rule)
    return rule and _without_minus_zero(rule)


def conversion(old: DType, new: DType) -> Callable[[Node], Node]:
    """Between real dtypes."""
    if new is BOOL and old is not BOOL:
        return truth
    if new is INTEGER and old is FLOAT:
        return lambda node: constant(int(node.attr)) if _is_finite(node) else plus_zero(op.trunc(node))
    return lambda node: node


def _is_finite(node: Node) -> bool:
    return node.op == "const" and bool(np.isfinite(node.attr))
