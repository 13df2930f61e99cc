"""Match a user's function to the declared parameters."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Mapping
from types import FunctionType
from weakref import WeakKeyDictionary

from ..engines.model import Call
from ..errors import InputError, did_you_mean

_signatures: WeakKeyDictionary[FunctionType, tuple[object, list[inspect.Parameter]]] = WeakKeyDictionary()


def _arguments_of(function: Callable[..., object]) -> list[inspect.Parameter]:
    """Reading a signature costs a small fit as much as a pass, so that of a plain function is kept."""
    if type(function) is not FunctionType or vars(function):
        return list(inspect.signature(function).parameters.values())
    version = function.__code__, len(function.__defaults__ or ()), tuple(function.__kwdefaults__ or ())
    known_version, arguments = _signatures.get(function, (None, []))
    if known_version != version:
        arguments = list(inspect.signature(function).parameters.values())
        _signatures[function] = version, arguments
    return arguments


def match_arguments(function: object, declared: Collection[str], what: str, takes_x: bool = True) -> Call:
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
    positional: list[str] = []
    keywords: list[str] = []
    missing = []
    for argument in arguments:
        if argument.kind == argument.VAR_POSITIONAL:
            # *args takes all others, so those before it must go by position too.
            positional += keywords + rest
            keywords = []
            rest = []
        elif argument.kind == argument.VAR_KEYWORD:
            keywords += rest
        elif argument.name not in declared:
            if argument.default is argument.empty:
                missing.append(argument.name)
        elif argument.kind == argument.POSITIONAL_ONLY:
            positional.append(argument.name)
        else:
            keywords.append(argument.name)
    if missing:
        raise InputError(f"{what} needs {_describe_missing(missing, [name for name in declared if name not in named])}")
    return Call(function, tuple(positional), tuple(keywords))


def _describe_missing(missing: list[str], unused: list[str]) -> str:
    if len(missing) == 1:
        hint = did_you_mean(missing[0], unused).replace("Did you mean", "Is it misspelt as")
        return f"the parameter {missing[0]!r}: give it a start value.{hint}"
    hints = [did_you_mean(name, unused).replace("Did you mean", f"Is {name!r} misspelt as") for name in missing]
    return f"the parameters {', '.join(map(repr, missing))}: give them start values.{''.join(hints)}"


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
