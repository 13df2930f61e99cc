"""From the flags of `fit` to the settings that a fit file holds."""

from __future__ import annotations

import json
import math
import re
from argparse import Namespace
from collections.abc import Iterable, Sequence
from pathlib import Path

from ..errors import InputError
from ..io.fit_file import OUTPUT, Keys, load_fit_file, parameter_keys

_AS_GIVEN = ("wide", "each_table", "transpose", "header", "lazy", "delimiter", "decimal", "encoding", "skip")
_SOLVER_FLAGS = ("method", "loss", "linear_solver", "max_iter", "threads", "tables")
_FRACTION = re.compile(r"[+-]?([0-9]*\.[0-9]*|[0-9]+(?=[eE]))([eE][+-]?[0-9]+)?")  # a whole number is a column


def _given(arguments: Namespace, names: Iterable[str]) -> Keys:
    values = {name: getattr(arguments, name) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def _number(text: str, what: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"In {what}, {text!r} is not a number.") from None


def parse_range(text: str, what: str) -> list[float]:
    ends = text.split(":" if ":" in text else ",")
    if len(ends) != 2:
        raise InputError(f"{what} takes LOW:HIGH, not {text!r}.")
    low, high = ends
    return [_number(low, what) if low.strip() else -math.inf, _number(high, what) if high.strip() else math.inf]


def _column(text: str) -> int | str:
    return int(text) if re.fullmatch(r"-?[0-9]+", text.strip()) else text


def _columns(text: str) -> int | str | list[int | str]:
    return [_column(part) for part in text.split(",")] if "," in text else _column(text)


def _pairs(items: Sequence[str], flag: str, needs_value: bool = True) -> list[tuple[str, str]]:
    pairs = []
    for item in items:
        name, _, value = item.partition("=")
        if not name.strip().isidentifier() or (needs_value and not value):
            raise InputError(f"{flag} takes NAME=VALUE, not {item!r}.")
        pairs.append((name.strip(), value))
    return pairs


def _start(text: str, what: str) -> Keys:
    if not text:
        return {}
    values = [_number(part, what) for part in text.split(",")]
    return {"value": values if len(values) > 1 else values[0]}


def _parameters(arguments: Namespace, in_file: Keys) -> Keys:
    table = {name: parameter_keys(entry) for name, entry in in_file.items()}
    declared = set()
    for flag in ("param", "local"):
        for name, text in _pairs(getattr(arguments, flag), f"--{flag}", needs_value=False):
            if name in declared:
                raise InputError(f"Parameter {name!r} is given twice.")
            declared.add(name)
            start = _start(text, f"--{flag} {name}")
            if flag == "param" and "," in text:
                raise InputError(
                    f"--param {name} takes one number, with a decimal point. For one per dataset, use --local."
                )
            table.setdefault(name, {}).update(start, local=flag == "local")
    for name, text in _pairs(arguments.fix, "--fix", needs_value=False):
        table.setdefault(name, {}).update(_start(text, f"--fix {name}"), fixed=True)
        if "," in text:
            table[name]["local"] = True
    for name, text in _pairs(arguments.bounds, "--bounds"):
        low, high = parse_range(text, f"--bounds {name}")
        table.setdefault(name, {}).update(min=low, max=high)
    for name, text in _pairs(arguments.derived, "--derived"):
        table[name] = {"expression": text}
    return table


def _data(arguments: Namespace) -> Keys:
    keys = _given(arguments, _AS_GIVEN)
    for key, text in _given(arguments, ("x", "y", "imag")).items():
        keys[key] = _columns(text)
    for key, text in _given(arguments, ("sigma", "sigma_x")).items():
        keys[key] = _number(text, f"--{key}") if _FRACTION.fullmatch(text) else _columns(text)
    for key, text in _given(arguments, ("label", "sheet", "table")).items():
        keys[key] = _column(text)
    if arguments.x_range:
        keys["x_range"] = parse_range(arguments.x_range, "--x-range")
    if arguments.delimiter in ("\\t", "tab"):
        keys["delimiter"] = "\t"
    return keys


def _with_flags(entry: object, arguments: Namespace, omits_nan: bool) -> object:
    if not isinstance(entry, dict):
        return entry  # reading it will say what is wrong
    keys = entry | _data(arguments)
    if omits_nan:
        keys["missing"] = "nan"
    columns = {name: text or name for name, text in _pairs(arguments.constant, "--constant", needs_value=False)}
    if columns and isinstance(keys.setdefault("constants", {}), dict):
        keys["constants"] = keys["constants"] | columns
    return keys


def _options(arguments: Namespace) -> Keys:
    options = _given(arguments, _SOLVER_FLAGS)
    for name, text in _pairs(arguments.option, "--option"):
        try:
            options[name] = json.loads(text.lower() if text in ("True", "False") else text)
        except (ValueError, RecursionError):
            options[name] = text
    if arguments.checkpoint:
        options["checkpoint"] = str(Path(arguments.checkpoint).resolve())
    if arguments.omit_nan:
        options["nan_policy"] = "omit"
    return options


def output_settings(arguments: Namespace) -> Keys:
    output = _given(arguments, OUTPUT)
    if "grid_range" in output:
        output["grid_range"] = parse_range(output["grid_range"], "--grid-range")
    return output


def fit_settings(arguments: Namespace) -> tuple[Keys, Path]:
    """The settings, in which flags override a fit file; and the folder that their paths start from."""
    settings: Keys = {"data": [{"files": arguments.files}]}
    folder = Path()
    if any(name.lower().endswith(".toml") for name in arguments.files):
        if len(arguments.files) > 1:
            raise InputError("A fit file names its own data, so give it alone.")
        path = Path(arguments.files[0])
        settings = load_fit_file(path)
        folder = path.parent

    output = settings.get("output", {})
    if "directory" in output:
        output["directory"] = str(folder / output["directory"])
    settings["output"] = output | output_settings(arguments)

    options = settings.get("options", {}) | _options(arguments)
    if "checkpoint" in options:
        options["checkpoint"] = folder / str(options["checkpoint"])
    if "noise" in options:  # it is an option of gd.fit, so people will look for it there
        settings["noise"] = str(options.pop("noise"))
    settings["options"] = options

    omits_nan = options.get("nan_policy") == "omit"
    settings["data"] = [_with_flags(entry, arguments, omits_nan) for entry in settings["data"]]
    settings["parameters"] = _parameters(arguments, settings.get("parameters", {}))
    if arguments.model:
        settings["model"] = arguments.model
    settings |= _given(arguments, ("noise", "sample"))
    return settings, folder
