"""Python's operators and an array's methods, in terms of NumPy's functions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .branches import refuse

Operator = Callable[["Arithmetic", object], Any]

# Methods that mean the same as NumPy's function of that name.
_METHODS = frozenset(
    {"all", "any", "argmax", "argmin", "argsort", "clip", "conj", "conjugate", "cumprod", "cumsum", "diagonal", "dot"}
    | {"max", "mean", "min", "nonzero", "prod", "ravel", "repeat", "round", "searchsorted", "squeeze", "std", "sum"}
    | {"swapaxes", "take", "trace", "var"}
)


def _operators(ufunc: np.ufunc) -> tuple[Operator, Operator, Operator]:
    """`a + b`, its reflection, and `a += b`."""

    def plain(self: Arithmetic, other: object) -> Any:
        return self.call(ufunc, self, other)

    def reflected(self: Arithmetic, other: object) -> Any:
        return self.call(ufunc, other, self)

    def in_place(self: Arithmetic, other: object) -> Any:
        return self.update(self.call(ufunc, self, other))

    return plain, reflected, in_place


def _unary(ufunc: np.ufunc) -> Callable[[Arithmetic], Any]:
    return lambda self: self.call(ufunc, self)


class Arithmetic:
    """All that follows from `call`, `update` and NumPy's protocols."""

    __slots__ = ()
    __array_priority__ = 1000
    __hash__ = None  # type: ignore[assignment]

    def call(self, ufunc: np.ufunc, *operands: object) -> Any:
        raise NotImplementedError

    def update(self, result: Any) -> Any:
        raise NotImplementedError

    __add__, __radd__, __iadd__ = _operators(np.add)
    __sub__, __rsub__, __isub__ = _operators(np.subtract)
    __mul__, __rmul__, __imul__ = _operators(np.multiply)
    __truediv__, __rtruediv__, __itruediv__ = _operators(np.divide)
    __floordiv__, __rfloordiv__, __ifloordiv__ = _operators(np.floor_divide)
    __mod__, __rmod__, __imod__ = _operators(np.remainder)
    __pow__, __rpow__, __ipow__ = _operators(np.power)
    __matmul__, __rmatmul__, __imatmul__ = _operators(np.matmul)
    __and__, __rand__, __iand__ = _operators(np.bitwise_and)
    __or__, __ror__, __ior__ = _operators(np.bitwise_or)
    __xor__, __rxor__, __ixor__ = _operators(np.bitwise_xor)
    __lshift__, __rlshift__, __ilshift__ = _operators(np.left_shift)
    __rshift__, __rrshift__, __irshift__ = _operators(np.right_shift)
    __divmod__, __rdivmod__, _ = _operators(np.divmod)
    __lt__, __gt__, _ = _operators(np.less)
    __le__, __ge__, _ = _operators(np.less_equal)
    __eq__ = _operators(np.equal)[0]  # type: ignore[assignment]
    __ne__ = _operators(np.not_equal)[0]  # type: ignore[assignment]
    __neg__ = _unary(np.negative)
    __pos__ = _unary(np.positive)
    __abs__ = _unary(np.absolute)
    __invert__ = _unary(np.invert)
    del _

    def __round__(self: Any, digits: int | None = None) -> Any:
        return np.rint(self * 1.0).astype(int) if digits is None else np.round(self, digits)

    def reshape(self: Any, *shape: Any, order: Any = "C") -> Any:
        return np.reshape(self, shape[0] if len(shape) == 1 else shape, order=order)

    def transpose(self: Any, *axes: Any) -> Any:
        return np.transpose(self, axes[0] if len(axes) == 1 else axes or None)

    def flatten(self: Any, order: Any = "C") -> Any:
        return np.ravel(self, order).copy()

    def fill(self: Any, value: object) -> None:
        self[...] = value

    def item(self: Any) -> Any:
        return self[(0,) * self.ndim]

    @property
    def T(self: Any) -> Any:
        return np.transpose(self)

    @property
    def mT(self: Any) -> Any:
        return np.swapaxes(self, -1, -2)

    def __getattr__(self, name: str) -> Any:
        """x.sum() is np.sum(x); and NumPy's loops over objects call np.exp(x) as x.exp()."""
        if not name.startswith("_"):
            if name in _METHODS or isinstance(vars(np).get(name), np.ufunc):
                return lambda *args, **kwargs: getattr(np, name)(self, *args, **kwargs)
            if hasattr(np.ndarray, name):
                refuse(f"an array's .{name} is not traced")
        raise AttributeError(f"a traced value has no attribute {name!r}")

    def __repr__(self) -> str:
        return "<traced value>"

    def __format__(self, spec: str) -> str:
        return repr(self)
