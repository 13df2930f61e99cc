"""Spelling out `**options` for those who look at a function while it runs: `help()`, notebooks, `inspect`."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import TypeVar

Function = TypeVar("Function", bound=Callable[..., object])


def lists_options(group: type, help_text: str, *takers: Callable[..., object]) -> Callable[[Function], Function]:
    """A decorator for a function or class that takes `**options: Unpack[group]`.

    `group` is their TypedDict. `help_text` replaces the line "**options" of the docstring. Each option's default is
    that of the first of `takers` with such an argument.
    """
    defaults: dict[str, object] = {}
    for taker in takers:
        for name, argument in inspect.signature(taker).parameters.items():
            defaults.setdefault(name, argument.default)

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        arguments = [argument for argument in signature.parameters.values() if argument.kind != argument.VAR_KEYWORD]
        for name in group.__annotations__:
            if name not in signature.parameters:
                arguments.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=defaults.get(name)))
        function.__signature__ = signature.replace(parameters=arguments)  # type: ignore[attr-defined]
        if function.__doc__:
            function.__doc__ = inspect.cleandoc(function.__doc__).replace("**options\n", help_text)
        return function

    return decorate
