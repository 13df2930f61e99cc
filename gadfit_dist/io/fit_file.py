"""A whole fit as plain settings: from a TOML fit file, or from the command's flags. docs/command.md has the keys."""

from __future__ import annotations

import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..errors import InputError, did_you_mean
from .text import decode, read_bytes

VERSION = 2  # has every key of version 1, with the same meaning
LARGEST_FIT_FILE = 2**22  # bytes

Keys = dict[str, Any]  # a table of a fit file, which `check_keys` checks against one of those below

NUMBER = (int, float)
_TEXT = (str,)
_COLUMN = (int, str)
_OPTION_NAMES = ("method", "loss", "linear_solver", "max_iter", "checkpoint")  # that users put at the top by mistake
_TOP = {
    "version": (int,),
    "model": _TEXT,
    "noise": _TEXT,
    "sample": (int,),
    "data": (list, dict),
    "parameters": (dict,),
    "options": (dict,),
    "output": (dict,),
}
DATA = {
    "files": (str, list),
    "x": (*_COLUMN, list),
    "y": (*_COLUMN, list),
    "sigma": (*_COLUMN, float, list),
    "sigma_x": (*_COLUMN, float, list),
    "imag": (*_COLUMN, list),
    "x_range": (list,),
    "wide": (bool,),
    "label": _COLUMN,
    "lazy": (bool,),
    "model": _TEXT,
    "noise": _TEXT,
    "constants": (dict,),
    "each_table": (bool,),
    "table": _COLUMN,
    "transpose": (bool,),
    "header": (bool,),
    "delimiter": _TEXT,
    "decimal": _TEXT,
    "encoding": _TEXT,
    "missing": _TEXT,
    "skip": (int,),
    "sheet": _COLUMN,
}
_VALUES = (*NUMBER, list)
PARAMETER = {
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
    "plot_start": (bool,),
}
_KIND_NAMES = {
    int: "a whole number",
    float: "a number",
    str: "text",
    bool: "true or false",
    list: "a list",
    dict: "a table",
}


def load_toml(path: Path) -> Keys:
    try:
        return tomllib.loads(decode(read_bytes(path, LARGEST_FIT_FILE), str(path)))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
    except RecursionError:
        raise InputError(f"{path} is nested too deeply.") from None


def check_keys(table: object, known: Mapping[str, tuple[type, ...]], where: str) -> None:
    if not isinstance(table, dict):
        raise InputError(f"{where} must be a table of keys and values, not {table!r}.")
    for key, value in table.items():
        if key not in known:
            hint = did_you_mean(key, known) or f" It takes {', '.join(known)}."
            raise InputError(f"{where} has an unknown key {key!r}.{hint}")
        if type(value) not in known[key]:
            raise InputError(
                f"In {where}, {key} must be {' or '.join(_KIND_NAMES[kind] for kind in known[key])}, not {value!r}."
            )


def load_fit_file(path: Path) -> Keys:
    settings = load_toml(path)
    version = settings.get("version", VERSION)
    if type(version) is int and version > VERSION:
        raise InputError(
            f"{path} has format version {version}; this release reads up to {VERSION}. Upgrade gadfit-dist."
        )
    for key in settings:
        if key in (*_OPTION_NAMES, *DATA) and key not in _TOP:
            raise InputError(f"In {path}, {key} belongs under {'[options]' if key in _OPTION_NAMES else '[[data]]'}.")
    check_keys(settings, _TOP, str(path))
    check_keys(settings.get("output", {}), OUTPUT, "[output]")
    data = settings.get("data", [])
    return {**settings, "data": [data] if isinstance(data, dict) else data}


def as_range(pair: Sequence[float], what: str) -> tuple[float, float]:
    if len(pair) != 2 or not all(type(end) in NUMBER for end in pair) or not pair[0] < pair[1]:
        raise InputError(f"{what} must be a lower and a higher number, not {pair!r}.")
    return float(pair[0]), float(pair[1])


def parameter_keys(entry: object) -> Keys:
    """A parameter's long form. The short ones are a start value, or a formula."""
    if isinstance(entry, dict):
        return dict(entry)
    return {"expression": entry} if isinstance(entry, str) else {"value": entry}
