"""The model that a fit file or the command names: a formula, built-in models, or a function in a file."""

from __future__ import annotations

import importlib.util
import inspect
import re
import sys
from collections.abc import Collection, Sequence
from pathlib import Path

from .. import models
from ..errors import InputError, did_you_mean
from ..problem.formula import Formula
from ..problem.inputs import ModelFunction
from ..problem.noise import FROM_THE_DATA
from .fit_data import DataEntry
from .table import without_unit

_USUAL_VARIABLES = ("t", "q", "w", "f", "T", "E", "X", "time", "omega", "Q", "r", "z", "V", "B", "H", "c")
_IMAGINARY = "The imaginary unit is written 1j."
_LIKELY_MEANINGS = {"e": "For e^z, write exp(z).", "Pi": "The constant is pi.", "PI": "The constant is pi."}


def _function_in_file(path: Path, name: str) -> ModelFunction:
    """The module is not registered, so that workers are sent its functions whole."""
    spec = importlib.util.spec_from_file_location(f"gadfit_dist_model_{path.stem}", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise InputError(f"There is no model file {path}.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.append(str(path.parent.resolve()))
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        raise InputError(f"{path} fails as it is loaded: {type(error).__name__}: {error}") from error
    finally:
        del sys.modules[spec.name]
    functions: dict[str, ModelFunction] = {key: value for key, value in vars(module).items() if callable(value)}
    if name not in functions:
        raise InputError(f"{path} has no function {name!r}.{did_you_mean(name, functions)}")
    return functions[name]


def _variables(columns: object, undeclared: Sequence[str]) -> tuple[str, ...]:
    """Each goes by its column's name if the formula uses that; else by x, or by x0, x1, ... if there are several."""
    listed = columns if isinstance(columns, list) else [columns]
    generic = ["x"] if len(listed) == 1 else [f"x{index}" for index in range(len(listed))]
    by_case = {name.casefold(): name for name in undeclared}
    names = [without_unit(str(column)).casefold() for column in listed]
    return tuple(by_case.get(name, otherwise) for name, otherwise in zip(names, generic, strict=True))


def make_model(text: str, columns_of_x: object, declared: Collection[str], folder: Path) -> ModelFunction:
    text = text.strip()
    if match := re.fullmatch(r"(.+\.py):(\w+)", text):
        return _function_in_file(folder / match[1], match[2])
    if text.endswith(".py"):
        raise InputError(f"Name the function too: {text}:function.")
    if built_in := models.by_name(text):
        return built_in
    undeclared = [name for name in Formula(text).names if name not in declared]
    variables = _variables(columns_of_x, undeclared)
    if undeclared == [text] and text not in variables:
        hint = did_you_mean(text, models.NAMES) or f" There are {', '.join(models.NAMES)}."
        raise InputError(f"There is no built-in model {text!r}.{hint}")
    return Formula(text, variables)


def make_noise(text: str, declared: Collection[str], folder: Path) -> ModelFunction:
    """A formula calls the model's value `value`."""
    if match := re.fullmatch(r"(.+\.py):(\w+)", text.strip()):
        return _function_in_file(folder / match[1], match[2])
    formula = Formula(text, ("value",))
    if missing := [name for name in formula.parameters if name not in (*declared, *FROM_THE_DATA)]:
        flags = " ".join(f"--param {name}=1" for name in missing)
        raise InputError(
            f"The noise needs {', '.join(map(repr, missing))}: give start values, such as {flags}. In its formula, "
            "the model is `value`."
        )
    return formula


def _require_variable(formula: Formula, missing: Sequence[str], entry: DataEntry) -> None:
    """A formula without x, and with a name that has no value, has most likely called its variable that."""
    if set(formula.variables) & set(formula.names):
        return
    if len(formula.variables) > 1:
        raise InputError(
            f"The formula has no variable. With several columns of x, they are {', '.join(formula.variables)}."
        )
    origin = entry.datasets[0].origin
    column = without_unit(origin.x[0]) if origin else ""
    in_file = [name for name in missing if name.casefold() == column.casefold()]
    likeliest = [*in_file, *(name for name in _USUAL_VARIABLES if name in missing), *missing][0]
    other_way = f", or name its column with --x {column}" if in_file else ""
    others = [name for name in missing if name != likeliest]
    also = f" There is also no start value for {', '.join(map(repr, others))}." if others else ""
    raise InputError(f"The formula has no x. If {likeliest!r} is its variable, write x in its place{other_way}.{also}")


def require_parameters(model: ModelFunction, given: Collection[str], entry: DataEntry) -> None:
    """Name all that are missing at once, in the command's own terms."""
    arguments = list(inspect.signature(model).parameters.values())[1:]
    named = [each for each in arguments if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    missing = [each.name for each in named if each.name not in given and each.default is each.empty]
    if not missing:
        return
    hints = []
    if isinstance(model, Formula):
        _require_variable(model, missing, entry)
        meanings = _LIKELY_MEANINGS | dict.fromkeys("ijI" if entry.datasets[0].is_complex else "j", _IMAGINARY)
        hints += [meanings[name] for name in missing if name in meanings]
    unused = [name for name in given if name not in {each.name for each in named}]
    for name in missing:
        if hint := did_you_mean(name, unused):
            hints.append(hint.replace(" Did you mean", f"Is {name!r} misspelt as"))
    noun = "the parameter" if len(missing) == 1 else "the parameters"
    flags = " ".join(f"--param {name}=1" for name in missing)
    raise InputError(
        " ".join(
            [f"The model needs {noun} {', '.join(map(repr, missing))}: give start values, such as {flags}.", *hints]
        )
    )
