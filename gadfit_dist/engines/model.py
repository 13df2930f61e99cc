"""A user's function, called with the parameters that it names."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import ModelError
from ..tracing.rebinding import Equivalents
from ..tracing.tracer import is_complex
from .setbacks import function_name

Value = Any  # a number, an array, a tracer or a dual


@dataclass(frozen=True)
class Call:
    """A function, and the names of the parameters that it takes by position and by keyword."""

    function: Callable[..., Value]
    positional: tuple[str, ...]
    keywords: tuple[str, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return self.positional + self.keywords

    def __call__(self, values: Mapping[str, Value], *leading: Value) -> Value:
        keywords = {name: values[name] for name in self.keywords}
        return self.function(*leading, *[values[name] for name in self.positional], **keywords)

    def rebound(self, equivalents: Equivalents) -> Call:
        return Call(equivalents.rebind(self.function), self.positional, self.keywords)


@dataclass(frozen=True)
class Signature:
    """The inputs of a model. Its parameters' values, flattened in this order, are its *uniforms*."""

    variables: int | None  # k, if x has shape (k, n)
    is_complex: bool  # then each point is two, and one more row of x is 1 for the imaginary part
    parameters: tuple[tuple[str, tuple[int, ...]], ...]

    @property
    def rows(self) -> int:
        return (self.variables or 1) + self.is_complex

    @property
    def uniforms(self) -> int:
        return sum(math.prod(shape) for _, shape in self.parameters)

    @property
    def repeats(self) -> int:
        """How many real points each point of the data is."""
        return 2 if self.is_complex else 1


@dataclass(frozen=True)
class Model:
    call: Call
    derived: tuple[tuple[str, Call], ...]  # each after those that it needs
    signature: Signature

    def rebound(self, equivalents: Equivalents) -> Model:
        """A copy in which the names of some library functions lead to our equivalents."""
        derived = tuple([(name, call.rebound(equivalents)) for name, call in self.derived])
        return Model(self.call.rebound(equivalents), derived, self.signature)

    def x_from(self, rows: Sequence[Value]) -> Value:
        """x as the function takes it. Arrays are copied, since a model may change its x in place."""
        own = rows[: self.signature.variables or 1]
        if isinstance(rows[0], np.ndarray):
            own = [row[:: self.signature.repeats].copy() for row in own]
        return own[0] if self.signature.variables is None else np.stack(own)

    def at(self, x: Value, uniforms: Value) -> Value:
        """What the function returns, which may be complex."""
        values = {}
        start = 0
        for name, shape in self.signature.parameters:
            size = math.prod(shape)
            values[name] = uniforms[start : start + size].reshape(shape).copy() if shape else uniforms[start]
            start += size
        for name, call in self.derived:
            values[name] = call(values)
        result = self.call(values, x)
        if result is None:
            raise ModelError(f"The model {function_name(self.call.function)} returns None. Is a return missing?")
        if is_complex(result) and not self.signature.is_complex:
            raise ModelError("The model is complex but the data is real. Return its .real or abs(), or give complex y.")
        return result

    def __call__(self, rows: Sequence[Value], uniforms: Value) -> Value:
        """The real value for rows of x that are arrays, numbers or tracers."""
        result = self.at(self.x_from(rows), uniforms)
        if not self.signature.is_complex:
            return result
        if isinstance(rows[0], np.ndarray):
            points = len(rows[0]) // 2
            return np.ascontiguousarray(np.broadcast_to(result, points), dtype=np.complex128).view(np.float64)
        return np.where(rows[-1] > 0, np.imag(result), np.real(result))
