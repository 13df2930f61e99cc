"""Operations that users define."""

from __future__ import annotations

import copy
import threading
import uuid
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..ad.graph import Node, make, placeholder
from ..ad.tape import Tape
from ..errors import InputError
from .branches import Scope, Untraceable, isolated
from .rebinding import FOR_TRACERS
from .recording import trace
from .tracer import Tracer, elementwise, holds_tracer

Function = Callable[..., Any]


class _UnderWay(threading.local):
    """The operations whose derivatives this thread is tracing."""

    def __init__(self) -> None:
        self.identities: set[int] = set()


_under_way = _UnderWay()


class CustomOperation:
    """A function of numbers that tapes treat as one operation."""

    def __init__(self, value: Function, derivative: Function, name: str | None = None) -> None:
        self.function = value
        self._derivative = derivative
        self.name = self.__name__ = name or str(getattr(value, "__name__", "operation"))
        self._identity = uuid.uuid4().int  # a copy on a worker is the same operation
        self._derivative_tape: Tape | None = None

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, type(self)):
            return False
        return (other._identity, other._derivative_tape) == (self._identity, self._derivative_tape)

    def __repr__(self) -> str:
        return self.name

    def value(self, *args: ArrayLike) -> ArrayLike:
        """On arrays, whether or not the user's function takes them."""
        arrays = np.broadcast_arrays(*args)
        if arrays[0].ndim:
            try:
                result = np.asarray(self.function(*arrays))
                if result.shape == arrays[0].shape:
                    return result
            except (TypeError, ValueError):  # it takes numbers only; an error of its own is raised again below
                pass
        results = [self.function(*each) for each in zip(*(array.flat for array in arrays), strict=True)]
        return np.array(results).reshape(arrays[0].shape)[()]

    def _slopes(self, args: Sequence[Node]) -> list[Node]:
        derivative = FOR_TRACERS.rebind(self._derivative)
        scope = Scope()
        scope.rolls = False  # the arguments may hold the index of a long axis already
        with isolated(depth=max([0, *(level for arg in args for level, _ in arg.free)])):
            return list(trace(lambda: derivative(*map(Tracer, args)), scope).grid().flat)

    def partials(self, _: Node, *args: Node) -> Sequence[Node]:
        slopes = self._slopes(args)
        if len(slopes) != len(args):
            raise InputError(
                f"The derivative of {self.name} must return one value for each of its {len(args)} arguments."
            )
        return slopes

    def _as_it_is_now(self, arity: int) -> CustomOperation:
        """Kernels are kept by their graph, so an operation whose derivative has changed must be another node."""
        if self._identity in _under_way.identities:  # the derivative uses the operation itself
            return self
        _under_way.identities.add(self._identity)
        try:
            slopes = self._slopes([placeholder("argument", place) for place in range(arity)])
        except Untraceable:  # raised again if a derivative is ever needed
            return self
        finally:
            _under_way.identities.remove(self._identity)
        current = copy.copy(self)
        current._derivative_tape = Tape(tuple(slopes))
        return current

    def __call__(self, *args: ArrayLike) -> Any:
        if not holds_tracer(args):
            return self.value(*args)
        current = self._as_it_is_now(len(args))
        return elementwise(lambda *nodes: make("custom", nodes, current), *args)


def operation(value: Function, derivative: Function, name: str | None = None) -> CustomOperation:
    """Make a function that cannot be traced, such as one in C, usable in compiled models and in derivatives.

    Parameters
    ----------
    value : callable
        The function, of one or more real numbers. It is given arrays if it takes them.
    derivative : callable
        Takes the same arguments, and returns the derivative, or one for each argument. It is traced, so it must use
        NumPy and other operations, this one included. Higher derivatives then follow by themselves.
    name : str, optional
        For tapes and messages. By default, that of `value`.

    Returns
    -------
    callable
        Takes numbers, arrays and traced values.

    Examples
    --------
    >>> import math
    >>> sine = gd.operation(math.sin, np.cos)
    >>> float(gd.grad(sine)(0.0))
    1.0
    """
    if not (callable(value) and callable(derivative)):
        raise InputError("gd.operation takes two functions: the value, and its derivative.")
    return CustomOperation(value, derivative, name)
