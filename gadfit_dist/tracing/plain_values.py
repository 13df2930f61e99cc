"""Between plain numbers and nodes."""

from __future__ import annotations

from decimal import Decimal
from fractions import Fraction
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..ad.evaluate import evaluate
from ..ad.graph import Node, constant, placeholder, postorder
from .branches import NeedsTracedConstants, outermost_scope, refuse
from .dtypes import COMPLEX, DType
from .node_arrays import NodeArray, Plain, cells_of, from_constants, index_of, rolls
from .views import Storage


def exact_constant(number: Any) -> Node:
    """A number finer than a double, as a sum of doubles, which is rounded only when the tape is evaluated."""
    if not (isinstance(number, Real | Decimal) or hasattr(number, "_mpf_")):
        refuse(f"a value of type {type(number).__name__} meets a traced value", "use plain floats")
    if isinstance(number, Decimal | Fraction):
        numerator, denominator = number.as_integer_ratio()
        return constant(numerator) / denominator
    doubles = [float(number)]
    while np.isfinite(doubles[-1]):
        number = number - doubles[-1]
        if not float(number):
            break
        doubles.append(float(number))
    smallest_first = [constant(double) for double in reversed(doubles)]
    return sum(smallest_first[1:], smallest_first[0])


def nodes_for(value: ArrayLike, array: Plain, as_table: bool) -> NodeArray:
    """For a real array, which is `value` as NumPy sees it. A table is always explicit constants."""
    scope = outermost_scope()
    if array.ndim and not as_table and scope and scope.array_inputs is not None and scope.is_input(value):
        fresh = placeholder("array", len(scope.array_inputs))
        return NodeArray(scope.array_inputs.setdefault(id(value), (fresh, value))[0], -1)
    if array.dtype.itemsize > np.dtype(np.float64).itemsize:
        return NodeArray(cells_of([exact_constant(number) for number in array.flat], array.shape))
    return from_constants(array, roll=rolls() and not as_table)


def known_values(array: NodeArray) -> NDArray[np.float64] | None:
    """The values of an array that is made of constants alone."""
    indices = {
        index_of(axis): np.arange(length).reshape(-1, *[1] * (-axis - 1)) for axis, length in array.lengths.items()
    }
    nodes = array.flat()
    if array.axis is not None or array.selection:
        return None
    if any(node.free - {index.attr for index in indices} for node in nodes):
        return None
    if any(node.op == "input" for node in postorder(nodes)):
        return None
    values = np.empty(array.shape)
    inputs = {index: positions * 1.0 for index, positions in indices.items()}
    for cell, value in zip(np.ndindex(array.cells.shape), evaluate(nodes, inputs), strict=True):
        place = [
            slice(None) if axis in array.lengths else slice(at, at + 1) for axis, at in enumerate(cell, -len(cell))
        ]
        values[tuple(place)] = value
    return values


class Convertible(Storage):
    """A traced value can become a plain one only if it depends on nothing."""

    __slots__ = ("dtype",)
    dtype: DType

    def known(self) -> Plain | None:
        """Its value, if it is made of constants alone, such as `np.zeros(3)` before anything traced is stored in it."""
        parts = [values for part in self.parts if (values := known_values(part)) is not None]
        if len(parts) < len(self.parts):
            return None
        return np.stack(parts, axis=-1).view(COMPLEX)[..., 0] if len(parts) == 2 else parts[0].astype(self.dtype)

    def _number(self) -> Plain:
        value = self.known()
        if value is None:
            refuse(
                "a traced value is turned into a plain number (by float, int, math or compiled code)",
                "use the functions of NumPy and scipy.special, and gd.integrate for integrals",
                NeedsTracedConstants,  # or it is stored in a plain array, or indexes one: NumPy does not say
            )
        return value

    def __float__(self) -> float:
        return float(self._number())

    def __int__(self) -> int:
        return int(self._number())

    def __index__(self) -> int:
        return self._number().__index__()

    def __complex__(self) -> complex:
        return complex(self._number())
