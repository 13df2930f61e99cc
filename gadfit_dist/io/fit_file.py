"""A whole fit as plain settings: from a TOML fit file, or from the command's flags. docs/command.md has the keys."""

from __future__ import annotations

import glob
import importlib.util
import inspect
import re
import sys
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import models
from ..errors import InputError, did_you_mean
from ..problem.dataset import Dataset
from ..problem.formula import Formula
from ..problem.parameters import Derived, Local, Param
from .datasets import read, read_many
from .opening import FILE_OPTIONS
from .text import decode, read_bytes

VERSION = 1
LARGEST_FIT_FILE = 2**22  # bytes

_NUMBER, _TEXT, _COLUMN = (int, float), (str,), (int, str)
_TOP = {
    "version": (int,),
    "model": _TEXT,
    "data": (list, dict),
    "parameters": (dict,),
    "options": (dict,),
    "output": (dict,),
}
_DATA = {
    "files": (str, list),
    "x": (*_COLUMN, list),
    "y": (*_COLUMN, list),
    "sigma": (*_COLUMN, float, list),
    "x_range": (list,),
    "wide": (bool,),
    "label": _COLUMN,
    "lazy": (bool,),
    "model": _TEXT,
    "constants": (dict,),
    **dict.fromkeys(FILE_OPTIONS, _TEXT),
    "skip": (int,),
    "sheet": _COLUMN,
}
_VALUES = (*_NUMBER, list)
_PARAMETER = {
    "value": _VALUES,
    "min": _VALUES,
    "max": _VALUES,
    "fixed": (bool, list),
    "local": (bool,),
    "groups": (list,),
    "prior": (list,),
    "phase": (int,),
    "expression": _TEXT,
}
OUTPUT = {
    "directory": _TEXT,
    "overwrite": (bool,),
    "grid": _TEXT,
    "points": (int,),
    "grid_range": (list,),
    "separate": (bool,),
    "logy": (bool,),
}
_KIND_NAMES = {
    int: "a whole number",
    float: "a number",
    str: "text",
    bool: "true or false",
    list: "a list",
    dict: "a table",
}


class FitSetup(NamedTuple):
    models: list[Any]
    datasets: list[Dataset]
    params: dict[str, Any]


def load_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(decode(read_bytes(path, LARGEST_FIT_FILE), str(path)))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
    except RecursionError:
        raise InputError(f"{path} is nested too deeply.") from None


def check_keys(table: Any, known: Mapping[str, tuple[type, ...]], where: str) -> None:
    if not isinstance(table, dict):
        raise InputError(f"{where} must be a table of keys and values, not {table!r}.")
    for key, value in table.items():
        if key not in known:
            raise InputError(
                f"{where} has an unknown key "
                f"{key!r}.{did_you_mean(key, known) or ' It takes ' + ', '.join(known) + '.'}"
            )
        if type(value) not in known[key]:
            raise InputError(
                f"In {where}, {key} must be {' or '.join(_KIND_NAMES[kind] for kind in known[key])}, not {value!r}."
            )


def load_fit_file(path: Path) -> dict[str, Any]:
    settings = load_toml(path)
    if type(version := settings.get("version", VERSION)) is int and version > VERSION:
        raise InputError(
            f"{path} has format version {version}; this release reads up to {VERSION}. Upgrade gadfit-dist."
        )
    option_names = ("method", "loss", "linear_solver", "max_iter", "checkpoint")
    for key in settings:
        if key in (*option_names, *_DATA) and key not in _TOP:
            raise InputError(f"In {path}, {key} belongs under {'[options]' if key in option_names else '[[data]]'}.")
    check_keys(settings, _TOP, str(path))
    check_keys(settings.get("output", {}), OUTPUT, "[output]")
    data = settings.get("data", [])
    return {**settings, "data": [data] if isinstance(data, dict) else data}


def as_range(pair: Any, what: str) -> tuple[float, float]:
    if len(pair) != 2 or not all(type(end) in _NUMBER for end in pair) or not pair[0] < pair[1]:
        raise InputError(f"{what} must be a lower and a higher number, not {pair!r}.")
    return float(pair[0]), float(pair[1])


def _paths(patterns: Any, folder: Path) -> list[Path]:
    """Matches come in natural order: run2 before run10."""
    paths = []
    for pattern in [patterns] if isinstance(patterns, str) else map(str, patterns):
        matches = [pattern] if (folder / pattern).exists() else glob.glob(pattern, root_dir=folder, recursive=True)
        if not matches:
            raise InputError(f"No file matches {str(folder / pattern)!r}.")
        matches.sort(
            key=lambda name: [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", name))]
        )
        paths += [folder / match for match in matches]
    return paths


def _within(dataset: Dataset, low: float, high: float) -> Dataset:
    x = dataset.in_memory().x_rows[0]
    if not (rows := ~((x < low) | (x > high))).any():
        raise InputError(f"No point of {dataset.label(0)} has x between {low:g} and {high:g}.")
    return dataset.select(rows)


def _datasets(entry: dict[str, Any], folder: Path) -> list[Dataset]:
    check_keys(entry, _DATA, "[[data]]")
    if "files" not in entry:
        raise InputError("Each [[data]] needs files.")
    options = {key: entry[key] for key in ("x", "y", "sigma", "label", "lazy", *FILE_OPTIONS) if key in entry}
    is_many = entry.get("wide") or "label" in entry or isinstance(entry.get("y"), list)
    paths, datasets = _paths(entry["files"], folder), []
    are_distinct = len({path.name for path in paths}) == len(paths)
    for path in paths:
        title = path.name if are_distinct else str(path)
        found = read_many(path, **options) if is_many else [read(path, **options, name=title)]
        for dataset in found if is_many and len(paths) > 1 else ():
            dataset.name = f"{title}: {dataset.name}"
        datasets += found
    return (
        [_within(d, *as_range(entry["x_range"], "The x range")) for d in datasets] if "x_range" in entry else datasets
    )


def _function_in_file(path: Path, name: str) -> Any:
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
    functions = [key for key, value in vars(module).items() if callable(value)]
    if name not in functions:
        raise InputError(f"{path} has no function {name!r}.{did_you_mean(name, functions)}")
    return getattr(module, name)


def _model(text: str, entry: Mapping[str, Any], declared: Collection[str], folder: Path) -> Any:
    if match := re.fullmatch(r"(.+\.py):(\w+)", text.strip()):
        return _function_in_file(folder / match[1], match[2])
    if text.strip().endswith(".py"):
        raise InputError(f"Name the function too: {text.strip()}:function.")
    if built_in := models.by_name(text):
        return built_in
    names, columns = Formula(text).names, entry.get("x", 0)
    if re.fullmatch(r"\s*\w+\s*", text) and names and names[0] not in (*declared, "x"):
        raise InputError(
            "There is no built-in model "
            f"{text!r}.{did_you_mean(text, models.NAMES) or ' There are ' + ', '.join(models.NAMES) + '.'}"
        )
    # A variable goes by its column's name if the formula uses that, else by x, or by x0, x1, ... if there are several.
    listed = columns if isinstance(columns, list) else [columns]
    by_case = {name.casefold(): name for name in names if name not in declared}
    generic = ["x"] if len(listed) == 1 else [f"x{index}" for index in range(len(listed))]
    return Formula(
        text, tuple(by_case.get(str(column).casefold(), name) for column, name in zip(listed, generic, strict=True))
    )


def _parameter(name: str, entry: Any, guesses: list[float] | None) -> Any:
    entry = entry if isinstance(entry, dict) else {"expression" if isinstance(entry, str) else "value": entry}
    check_keys(entry, _PARAMETER, f"parameter {name!r}")
    if "expression" in entry:
        if len(entry) > 1:
            raise InputError(f"Parameter {name!r} has an expression, so it can have nothing else.")
        return Derived(entry["expression"])
    is_local = entry.get("local", "groups" in entry)
    fields = {key: value for key, value in entry.items() if key != "local" and (is_local or key != "groups")}
    if "value" not in fields:
        if guesses is None:
            raise InputError(f"Parameter {name!r} needs a start value, such as --param {name}=1.")
        guess = guesses if is_local and "groups" not in entry else np.median(guesses)
        fields["value"] = np.clip(guess, fields.get("min", -np.inf), fields.get("max", np.inf))
    return (Local if is_local else Param)(**fields)


def _constants(entries: list[dict[str, Any]], counts: list[int]) -> dict[str, Local]:
    constants = {}
    for name in dict.fromkeys(name for entry in entries for name in entry.get("constants", {})):
        values = []
        for entry, count in zip(entries, counts, strict=True):
            given = entry.get("constants", {}).get(name)
            each = given if isinstance(given, list) else [given] * count
            if len(each) != count or not all(type(value) in _NUMBER for value in each):
                raise InputError(
                    f"The constant {name!r} needs a number, or one for each of the {count} dataset(s) of "
                    f"{entry['files']!r}; not {given!r}."
                )
            values += each
        constants[name] = Local(values, fixed=True)
    return constants


def set_up(settings: Mapping[str, Any], folder: Path) -> FitSetup:
    """Paths are relative to the folder. A built-in model guesses the start values that are not given."""
    entries, declared = settings.get("data", []), settings.get("parameters", {})
    if not entries:
        raise InputError("There is no data to fit: name some files.")
    groups = [_datasets(entry, folder) for entry in entries]
    constants = _constants(entries, [len(group) for group in groups])
    if twice := set(constants) & set(declared):
        raise InputError(f"{sorted(twice)[0]!r} is both a constant and a parameter.")
    functions: list[Any] = []
    made: dict[str, Any] = {}
    for entry, group in zip(entries, groups, strict=True):
        if not (text := entry.get("model", settings.get("model"))):
            raise InputError("There is no model. Give a formula, a built-in name or file.py:function (--model).")
        if (key := repr((text, entry.get("x")))) not in made:
            made[key] = _model(text, entry, [*declared, *constants], folder)
        functions += [made[key]] * len(group)
    datasets = [dataset for group in groups for dataset in group]
    needs_guess = {
        name for f in made.values() if isinstance(f, models.Shape) for name in list(inspect.signature(f).parameters)[1:]
    }
    needs_guess -= {
        *constants,
        *(n for n, e in declared.items() if not isinstance(e, dict) or {"value", "expression"} & set(e)),
    }
    starts = [
        f.guess(d.in_memory().x, d.in_memory().y) if needs_guess and isinstance(f, models.Shape) else {}
        for f, d in zip(functions, datasets, strict=True)
    ]
    fallback = {name: value for start in starts for name, value in start.items()}  # for datasets of other models
    guesses = {name: [start.get(name, value) for start in starts] for name, value in fallback.items()}
    names = dict.fromkeys([*(name for name in guesses if name in needs_guess or name in declared), *declared])
    params = {name: _parameter(name, declared.get(name, {}), guesses.get(name)) for name in names}
    return FitSetup(functions, datasets, {**params, **constants})
