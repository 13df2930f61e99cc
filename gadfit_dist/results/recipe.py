"""What was fitted, beyond the data and the parameters: the model's text, the options and the versions."""

from __future__ import annotations

import ast
import functools
import inspect
import os
import sys
import textwrap
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from types import CodeType, FunctionType
from typing import Any, NamedTuple

import numpy as np

from .. import __version__
from ..problem.formula import Formula

_LIBRARIES = ("numpy", "scipy", "llvmlite", "distributed")
_MOST_MODELS = 50
_MOST_HELPERS = 30
_LONGEST_OPTION = 2000  # characters


class ModelText(NamedTuple):
    name: str  # a formula, or a function's name with its arguments
    source: str  # of the function, and of those in its file that it calls; empty if there is none


def _global_names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _global_names(constant)


def _with_helpers(function: FunctionType) -> list[FunctionType]:
    found = [function]
    for each in found:
        named = [each.__globals__.get(name) for name in _global_names(each.__code__)]
        for helper in named:
            is_own = isinstance(helper, FunctionType) and helper.__globals__ is function.__globals__
            if is_own and helper not in found and len(found) < _MOST_HELPERS:
                found.append(helper)  # type: ignore[arg-type]
    return found


def _constant_lines(functions: Sequence[FunctionType]) -> list[str]:
    """The plain numbers that they take from their module or their closure."""
    constants: dict[str, object] = {}
    for function in functions:
        named = {name: function.__globals__.get(name) for name in _global_names(function.__code__)}
        named |= inspect.getclosurevars(function).nonlocals
        constants |= {name: value for name, value in named.items() if isinstance(value, int | float | complex)}
    return [f"{name} = {value}" for name, value in constants.items()]


def _text_of(function: FunctionType) -> str:
    """A lambda is cut out of its statement, unless another one on its line takes the same arguments."""
    code = function.__code__
    if code.co_name == "<lambda>":
        file = "".join(inspect.findsource(function)[0])
        arguments = list(code.co_varnames[: code.co_argcount])
        lambdas = [node for node in ast.walk(ast.parse(file)) if isinstance(node, ast.Lambda)]
        on_its_line = [node for node in lambdas if node.lineno == code.co_firstlineno]
        alike = [node for node in on_its_line if [each.arg for each in node.args.args] == arguments]
        if len(alike) == 1:
            return ast.get_source_segment(file, alike[0]) or ""
    return textwrap.dedent(inspect.getsource(function)).strip()


def _source(function: object, fitted_at: float) -> str:
    if not isinstance(function, FunctionType):
        return ""
    path = function.__code__.co_filename
    if os.path.isfile(path) and os.path.getmtime(path) > fitted_at:
        return f"# {path} was changed after the fit, so its text is left out."
    functions = _with_helpers(function)
    try:
        texts = [_text_of(function), *(textwrap.dedent(inspect.getsource(each)).strip() for each in functions[1:])]
        constants = _constant_lines(functions)
    except (OSError, ValueError, SyntaxError):  # typed at a prompt, or made by exec
        return ""
    return "\n\n".join(filter(None, [*dict.fromkeys(texts), "\n".join(constants)]))


def describe_model(model: Callable[..., Any], fitted_at: float) -> ModelText:
    if isinstance(model, Formula):
        return ModelText(model.__name__, "")
    inner: Any = model
    while isinstance(inner, functools.partial):
        inner = inner.func
    name = getattr(inner, "__name__", type(inner).__name__)
    inner = inspect.unwrap(inner)
    if inspect.ismethod(inner):
        inner = inner.__func__
    elif not isinstance(inner, FunctionType) and not type(inner).__module__.startswith("gadfit_dist"):
        inner = type(inner).__call__
    arguments = ", ".join(inspect.signature(model).parameters)
    source = _source(inner, fitted_at)
    if isinstance(model, functools.partial):
        source += f"\n\n# with {_short(model.args)} and {_short(model.keywords)}"
    return ModelText(f"{name.strip('<>')}({arguments})", source.strip())


def _short(value: object) -> str:
    with np.printoptions(threshold=20, legacy="1.25"):
        return repr(value)[:_LONGEST_OPTION]


def _describe_option(value: object, fitted_at: float) -> str:
    if isinstance(value, os.PathLike):
        return repr(os.fspath(value))
    if callable(value):
        name, source = describe_model(value, fitted_at)
        return " ".join((source or name).split())[:_LONGEST_OPTION]
    return "a Dask client" if hasattr(value, "scheduler_info") else _short(value)


def _versions() -> dict[str, str]:
    loaded = {name: sys.modules[name].__version__ for name in _LIBRARIES if name in sys.modules}
    return {"gadfit-dist": __version__, "Python": sys.version.split()[0], **loaded}


@dataclass
class Recipe:
    """All as text. Options that are absent had the defaults of that version."""

    models: list[ModelText] = field(default_factory=list)
    options: dict[str, str] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)

    @classmethod
    def from_saved(cls, saved: Mapping[str, Any]) -> Recipe:
        models = [ModelText(str(name), str(source)) for name, source in saved["models"]]
        options = {str(name): str(text) for name, text in dict(saved["options"]).items()}
        return cls(models, options, {str(name): str(text) for name, text in dict(saved["versions"]).items()})


class PendingRecipe:
    """Reading a function's source takes longer than a small fit, so it waits until someone looks."""

    def __init__(self, models: Sequence[Callable[..., Any]], options: Mapping[str, object]) -> None:
        self._models = models
        self._options = options
        self._fitted_at = time.time()

    def written(self) -> Recipe:
        distinct = list({id(model): model for model in self._models}.values())[:_MOST_MODELS]
        given = {name: value for name, value in self._options.items() if value is not None and name != "callback"}
        return Recipe(
            list(dict.fromkeys(describe_model(model, self._fitted_at) for model in distinct)),
            {name: _describe_option(value, self._fitted_at) for name, value in given.items()},
            _versions(),
        )

    def __reduce__(self) -> tuple[object, ...]:
        """A client cannot be pickled, and a model's file may not be where the copy goes."""
        recipe = self.written()
        return Recipe, (recipe.models, recipe.options, recipe.versions)
