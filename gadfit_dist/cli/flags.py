"""From the flags of `fit` to the settings that a fit file holds."""

from __future__ import annotations

import argparse
import json
import math
import re
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..io.fit_file import OUTPUT, load_fit_file


def _number(text: str, what: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"In {what}, {text!r} is not a number.") from None


def parse_range(text: str, what: str) -> list[float]:
    ends = text.split(":" if ":" in text else ",")
    if len(ends) != 2:
        raise InputError(f"{what} takes LOW:HIGH, not {text!r}.")
    return [
        _number(end, what) if end.strip() else default for end, default in zip(ends, (-math.inf, math.inf), strict=True)
    ]


def _column(text: str) -> int | str:
    return int(text) if re.fullmatch(r"-?[0-9]+", text.strip()) else text


def _columns(text: str) -> Any:
    return [_column(part) for part in text.split(",")] if "," in text else _column(text)


def _pairs(items: list[str], flag: str, needs_value: bool = True) -> list[tuple[str, str]]:
    pairs = [(name.strip(), value) for name, _, value in (item.partition("=") for item in items)]
    for item, (name, value) in zip(items, pairs, strict=True):
        if not name.isidentifier() or (needs_value and not value):
            raise InputError(f"{flag} takes NAME=VALUE, not {item!r}.")
    return pairs


def _parameters(arguments: argparse.Namespace, given: dict[str, Any]) -> dict[str, Any]:
    table = {
        n: dict(e) if isinstance(e, dict) else {"expression" if isinstance(e, str) else "value": e}
        for n, e in given.items()
    }
    starts = [
        (flag, *pair)
        for flag in ("param", "local", "fix")
        for pair in _pairs(getattr(arguments, flag), f"--{flag}", False)
    ]
    declared = [name for flag, name, _ in starts if flag != "fix"]
    for flag, name, text in starts:
        if declared.count(name) > 1:
            raise InputError(f"Parameter {name!r} is given twice.")
        entry = table.setdefault(name, {})
        values = [_number(part, f"--{flag} {name}") for part in text.split(",")] if text else []
        if len(values) > 1 and flag == "param":
            raise InputError(
                f"--param {name} takes one number, with a decimal point. For one per dataset, use --local."
            )
        entry.update({"value": values if len(values) > 1 else values[0]} if values else {})
        entry.update(
            {"fixed": True, **({"local": True} if len(values) > 1 else {})}
            if flag == "fix"
            else {"local": flag == "local"}
        )
    for name, text in _pairs(arguments.bounds, "--bounds"):
        table.setdefault(name, {}).update(zip(("min", "max"), parse_range(text, f"--bounds {name}"), strict=True))
    return table | {name: {"expression": text} for name, text in _pairs(arguments.derived, "--derived")}


def _data(arguments: argparse.Namespace) -> dict[str, Any]:
    entry = {key: getattr(arguments, key) for key in ("wide", "delimiter", "decimal", "encoding", "skip")}
    entry |= {key: _columns(text) for key in ("x", "y", "sigma") if (text := getattr(arguments, key)) is not None}
    entry |= {key: _column(text) for key in ("label", "sheet") if (text := getattr(arguments, key)) is not None}
    if re.fullmatch(r"[+-]?([0-9]*\.[0-9]*|[0-9]+(?=[eE]))([eE][+-]?[0-9]+)?", arguments.sigma or ""):
        entry["sigma"] = _number(arguments.sigma, "--sigma")
    if arguments.x_range:
        entry["x_range"] = parse_range(arguments.x_range, "--x-range")
    if arguments.delimiter in ("\\t", "tab"):
        entry["delimiter"] = "\t"
    return {key: value for key, value in entry.items() if value is not None}


def _options(arguments: argparse.Namespace) -> dict[str, Any]:
    options = {
        key: value
        for key in ("method", "loss", "linear_solver", "max_iter", "threads", "tables")
        if (value := getattr(arguments, key)) is not None
    }
    for name, text in _pairs(arguments.option, "--option"):
        try:
            options[name] = json.loads(text.lower() if text in ("True", "False") else text)
        except (ValueError, RecursionError):
            options[name] = text
    options |= {"checkpoint": str(Path(arguments.checkpoint).resolve())} if arguments.checkpoint else {}
    return options | ({"nan_policy": "omit"} if arguments.omit_nan else {})


def output_settings(arguments: argparse.Namespace) -> dict[str, Any]:
    output = {key: value for key in OUTPUT if (value := getattr(arguments, key)) is not None}
    return output | (
        {"grid_range": parse_range(output["grid_range"], "--grid-range")} if "grid_range" in output else {}
    )


def fit_settings(arguments: argparse.Namespace) -> tuple[dict[str, Any], Path]:
    """The settings, in which flags override a fit file; and the folder that their paths start from."""
    settings: dict[str, Any] = {"data": [{"files": arguments.files}]}
    folder = Path()
    if any(name.lower().endswith(".toml") for name in arguments.files):
        if len(arguments.files) > 1:
            raise InputError("A fit file names its own data, so give it alone.")
        settings, folder = load_fit_file(Path(arguments.files[0])), Path(arguments.files[0]).parent
    output, options = settings.get("output", {}), settings.get("options", {}) | _options(arguments)
    output |= {"directory": str(folder / output["directory"])} if "directory" in output else {}
    options |= {"checkpoint": folder / str(options["checkpoint"])} if "checkpoint" in options else {}
    data = ({"missing": "nan"} if options.get("nan_policy") == "omit" else {}) | _data(arguments)
    settings |= {"model": arguments.model} if arguments.model else {}
    settings["data"] = [entry | data if isinstance(entry, dict) else entry for entry in settings["data"]]
    parameters = _parameters(arguments, settings.get("parameters", {}))
    return settings | {
        "parameters": parameters,
        "options": options,
        "output": output | output_settings(arguments),
    }, folder
