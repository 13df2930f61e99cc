"""A user's function, called with the parameters that it names."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from types import FunctionType
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ..calculus.setbacks import function_name
from ..errors import InputError, ModelError, did_you_mean
from ..tracing.tracer import is_complex as is_complex_value

_signatures: WeakKeyDictionary[Any, tuple[Any, list[inspect.Parameter]]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Call:
    """A function, and the names of the parameters that it takes by position and by keyword."""

    function: Callable[..., Any]
    positional: tuple[str, ...]
    keywords: tuple[str, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return self.positional + self.keywords

    def __call__(self, values: Mapping[str, Any], *leading: Any) -> Any:
        keywords = {name: values[name] for name in self.keywords}
        return self.function(*leading, *[values[name] for name in self.positional], **keywords)


def _arguments_of(function: Callable[..., Any]) -> list[inspect.Parameter]:
    """Reading a signature costs a small fit as much as a pass, so that of a plain function is kept."""
    if type(function) is not FunctionType or vars(function):
        return list(inspect.signature(function).parameters.values())
    version = function.__code__, len(function.__defaults__ or ()), tuple(function.__kwdefaults__ or ())
    if _signatures.get(function, (None,))[0] != version:
        _signatures[function] = version, list(inspect.signature(function).parameters.values())
    return _signatures[function][1]


def match_arguments(function: Any, declared: Collection[str], what: str, takes_x: bool = True) -> Call:
    """Match a function's arguments to the declared parameters. Those with defaults may be left undeclared."""
    if not callable(function):
        raise InputError(f"{what} must be a function, not {function!r}.")
    arguments = _arguments_of(function)
    if takes_x and (not arguments or arguments[0].kind in (arguments[0].KEYWORD_ONLY, arguments[0].VAR_KEYWORD)):
        raise InputError(f"{what} must take x as its first argument.")
    if takes_x and arguments[0].kind != arguments[0].VAR_POSITIONAL:
        arguments = arguments[1:]
    named = [argument.name for argument in arguments]
    rest = [name for name in declared if name not in named]
    positional, keywords = list[str](), list[str]()
    for argument in arguments:
        if argument.kind == argument.VAR_POSITIONAL:
            positional, keywords, rest = [*positional, *keywords, *rest], [], []
        elif argument.kind == argument.VAR_KEYWORD:
            keywords += rest
        elif argument.name in declared:
            (positional if argument.kind == argument.POSITIONAL_ONLY else keywords).append(argument.name)
        elif argument.default is argument.empty:
            hint = did_you_mean(argument.name, rest).replace("Did you mean", "Is it misspelt as")
            raise InputError(f"{what} needs the parameter {argument.name!r}: give it a start value.{hint}")
    return Call(function, tuple(positional), tuple(keywords))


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


@dataclass(frozen=True)
class Model:
    call: Call
    derived: tuple[tuple[str, Call], ...]  # each after those that it needs
    signature: Signature

    def __call__(self, rows: Sequence[Any], uniforms: Any) -> Any:
        """The real value for rows of x that are arrays, numbers or tracers."""
        values, start = {}, 0
        for name, shape in self.signature.parameters:
            size = math.prod(shape)
            values[name] = uniforms[start : start + size].reshape(shape).copy() if shape else uniforms[start]
            start += size
        for name, call in self.derived:
            values[name] = call(values)
        is_array, is_complex = isinstance(rows[0], np.ndarray), self.signature.is_complex
        own = rows[: self.signature.variables or 1]
        if is_array:  # copies, since a model may change its x in place
            own = [np.array(row[::2] if is_complex else row) for row in own]
        x = own[0] if self.signature.variables is None else np.stack(own)
        result = self.call(values, x)
        if result is None:
            raise ModelError(f"The model {function_name(self.call.function)} returns None. Is a return missing?")
        if not is_complex:
            if is_complex_value(result):
                raise ModelError(
                    "The model is complex but the data is real. Return its .real or abs(), or give complex y."
                )
            return result
        if is_array:
            return np.ascontiguousarray(np.broadcast_to(result, own[0].shape), dtype=np.complex128).view(np.float64)
        return np.where(rows[-1] > 0, np.imag(result), np.real(result))


def resolve(call: Call, derived: Mapping[str, Call]) -> tuple[list[str], list[tuple[str, Call]]]:
    """The declared parameters that a call needs in the end, and the derived ones on the way there."""
    basic: dict[str, None] = {}
    between: dict[str, Call] = {}

    def visit(name: str, path: tuple[str, ...]) -> None:
        if name in path:
            raise InputError(f"The derived parameters {' -> '.join((*path, name))} are defined by each other.")
        if name not in derived:
            basic[name] = None
        elif name not in between:
            for needed in derived[name].names:
                visit(needed, (*path, name))
            between[name] = derived[name]

    for name in call.names:
        visit(name, ())
    return list(basic), list(between.items())
