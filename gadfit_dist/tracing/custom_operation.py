"""Operations that users define."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..ad.graph import Node, make
from ..errors import InputError
from .branches import isolated
from .recording import trace
from .tracer import Tracer, elementwise, holds_tracer


class CustomOperation:
    """A function of numbers that tapes treat as one operation."""

    def __init__(self, value: Callable[..., Any], derivative: Callable[..., Any], name: str | None = None) -> None:
        self.function, self._derivative = value, derivative
        self.name = self.__name__ = name or str(getattr(value, "__name__", "operation"))
        self._identity = uuid.uuid4().int  # a copy on a worker is the same operation

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CustomOperation) and other._identity == self._identity

    def __repr__(self) -> str:
        return self.name

    def value(self, *args: Any) -> Any:
        """On arrays, whether or not the user's function takes them."""
        arrays = np.broadcast_arrays(*args)
        if arrays[0].ndim:
            try:
                result = np.asarray(self.function(*arrays))
                if result.shape == arrays[0].shape:
                    return result
            except (TypeError, ValueError):
                pass
        results = [self.function(*each) for each in zip(*(array.flat for array in arrays), strict=True)]
        return np.array(results).reshape(arrays[0].shape)[()]

    def partials(self, _: Node, *args: Node) -> Sequence[Node]:
        depth = max((level for arg in args for level, _ in arg.free), default=0)
        with isolated(depth):
            slopes = list(trace(lambda: self._derivative(*map(Tracer, args))).grid().flat)
        if len(slopes) != len(args):
            raise InputError(
                f"The derivative of {self.name} must return one value for each of its {len(args)} arguments."
            )
        return slopes

    def __call__(self, *args: Any) -> Any:
        if holds_tracer(args):
            return elementwise(lambda *nodes: make("custom", nodes, self), *args)
        return self.value(*args)


def operation(value: Callable[..., Any], derivative: Callable[..., Any], name: str | None = None) -> CustomOperation:
    """Make a function that cannot be traced, such as one in C, usable in compiled models and in derivatives.

    `derivative` takes the same arguments and returns the derivative, or one for each argument. It is traced, so it
    must use NumPy and other operations, this one included; higher derivatives then follow by themselves.
    """
    if not (callable(value) and callable(derivative)):
        raise InputError("gd.operation takes two functions: the value, and its derivative.")
    return CustomOperation(value, derivative, name)
