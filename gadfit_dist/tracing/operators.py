"""Python's operators and an array's methods, in terms of NumPy's functions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol, Self, TypeVar, cast

import numpy as np

from .branches import refuse

Traced = TypeVar("Traced", bound="Arithmetic")

# Methods that mean the same as NumPy's function of that name.
_METHODS = frozenset(
    {"all", "any", "argmax", "argmin", "argsort", "clip", "conj", "conjugate", "cumprod", "cumsum", "diagonal", "dot"}
    | {"max", "mean", "min", "nonzero", "prod", "ravel", "repeat", "round", "searchsorted", "squeeze", "std", "sum"}
    | {"swapaxes", "take", "trace", "var"}
)


class _Method(Protocol):
    def __get__(self, instance: Traced, owner: type) -> Callable[..., Traced]: ...


def _operator(ufunc: np.ufunc) -> _Method:
    return cast(_Method, lambda self, *others: self.call(ufunc, self, *others))


def _operators(ufunc: np.ufunc) -> tuple[_Method, _Method, _Method]:
    """`a + b`, its reflection, and `a += b`."""

    def reflected(self: Arithmetic, other: object) -> Arithmetic:
        return self.call(ufunc, other, self)

    def in_place(self: Arithmetic, other: object) -> Arithmetic:
        return self.update(self.call(ufunc, self, other))

    return _operator(ufunc), cast(_Method, reflected), cast(_Method, in_place)


class Arithmetic:
    """All that follows from `call`, `update` and NumPy's protocols."""

    __slots__ = ()
    __array_priority__ = 1000
    __pandas_priority__ = 5000  # above a DataFrame's, so that `column * tracer` is left to us
    __hash__ = None  # type: ignore[assignment]

    def call(self, ufunc: np.ufunc, *operands: object) -> Self:
        raise NotImplementedError

    def update(self, result: Self) -> Self:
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
    __divmod__ = _operator(np.divmod)
    __lt__ = _operator(np.less)
    __le__ = _operator(np.less_equal)
    __gt__ = _operator(np.greater)
    __ge__ = _operator(np.greater_equal)
    __eq__ = _operator(np.equal)  # type: ignore[assignment]
    __ne__ = _operator(np.not_equal)  # type: ignore[assignment]
    __neg__ = _operator(np.negative)
    __pos__ = _operator(np.positive)
    __abs__ = _operator(np.absolute)
    __invert__ = _operator(np.invert)

    def _numpy(self, name: str, *args: object, **kwargs: object) -> Self:
        return cast(Self, getattr(np, name)(self, *args, **kwargs))

    def __round__(self, digits: int | None = None) -> Self:
        return self._numpy("round")._numpy("astype", int) if digits is None else self._numpy("round", digits)

    def reshape(self, *shape: object, order: str = "C") -> Self:
        return self._numpy("reshape", shape[0] if len(shape) == 1 else shape, order=order)

    def transpose(self, *axes: object) -> Self:
        if not axes:
            return self.T
        return self._numpy("transpose", axes[0] if len(axes) == 1 else axes)

    def flatten(self, order: str = "C") -> Self:
        return self._numpy("ravel", order)._numpy("copy")

    def fill(self, value: object) -> None:
        self._numpy("copyto", value)

    @property
    def T(self) -> Self:
        return self._numpy("transpose")

    @property
    def mT(self) -> Self:
        return self._numpy("swapaxes", -1, -2)

    def __getattr__(self, name: str) -> Any:
        """x.sum() is np.sum(x); and NumPy's loops over objects call np.exp(x) as x.exp()."""
        if not name.startswith("_"):
            if name in _METHODS or isinstance(vars(np).get(name), np.ufunc):
                return lambda *args, **kwargs: self._numpy(name, *args, **kwargs)
            if hasattr(np.ndarray, name):
                refuse(f"an array's .{name} is not traced")
        raise AttributeError(f"a traced value has no attribute {name!r}")

    def __repr__(self) -> str:
        return "<traced value>"

    def __format__(self, spec: str) -> str:
        return repr(self)
