"""From the settings of a fit file, or of the command, to the arguments of `gd.fit`."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..models import Shape
from ..problem.dataset import Dataset
from ..problem.inputs import Declaration, ModelFunction, Models
from ..problem.parameters import Derived, Local, Param
from .fit_data import DataEntry, read_entry, warn_of_order
from .fit_file import NUMBER, PARAMETER, Keys, check_keys, parameter_keys
from .fit_models import make_model, make_noise, require_parameters


class FitSetup(NamedTuple):
    model: Models
    datasets: list[Dataset]
    params: dict[str, Declaration]
    noise: Models | None = None


def _is_local(keys: Keys) -> bool:
    return bool(keys.get("local", "groups" in keys))


def _parameter(name: str, keys: Keys, guesses: list[float] | None) -> Declaration:
    """`guesses` has a start value for each dataset."""
    if "expression" in keys:
        if len(keys) > 1:
            raise InputError(f"Parameter {name!r} has an expression, so it can have nothing else.")
        return Derived(keys["expression"])
    is_local = _is_local(keys)
    fields = {key: value for key, value in keys.items() if key != "local" and (is_local or key != "groups")}
    if "value" not in fields and guesses is not None:  # with neither, the fit asks for one unless it is linear
        guess = guesses if is_local and "groups" not in keys else np.median(guesses)
        fields["value"] = np.clip(guess, fields.get("min", -np.inf), fields.get("max", np.inf))
    return Local(**fields) if is_local else Param(**fields)


def _constant_values(name: str, entry: DataEntry) -> list[float]:
    given = entry.keys.get("constants", {}).get(name)
    count = len(entry.datasets)
    if isinstance(given, str):  # a column
        return [dataset.constants[name] for dataset in entry.datasets]
    values = given if isinstance(given, list) else [given] * count
    if len(values) != count or not all(type(value) in NUMBER for value in values):
        raise InputError(
            f"The constant {name!r} needs a column, a number, or one for each of the {count} dataset(s) of "
            f"{entry.keys['files']!r}; not {given!r}."
        )
    return values


def _constants(entries: Sequence[DataEntry]) -> dict[str, Declaration]:
    names = dict.fromkeys(name for entry in entries for name in entry.keys.get("constants", {}))
    return {
        name: Local([value for entry in entries for value in _constant_values(name, entry)], fixed=True)
        for name in names
    }


def _warn_of_order(entries: Sequence[DataEntry], declared: Mapping[str, Keys]) -> None:
    """Where values are listed file by file, the order of the files matters."""
    first = 0
    for entry in entries:
        own = slice(first, first + len(entry.datasets))
        first = own.stop
        listed = {name: given for name, given in entry.keys.get("constants", {}).items() if isinstance(given, list)}
        for name, keys in declared.items():
            lists = [given for key, given in keys.items() if isinstance(given, list) and key != "prior"]
            if lists and _is_local(keys):
                listed[name] = lists[0][own]
        warn_of_order(entry, listed)


def _models(
    entries: Sequence[DataEntry], default: str | None, names: Collection[str], folder: Path
) -> list[ModelFunction]:
    """One for each entry. Entries with the same text share one, and so share a kernel."""
    made: dict[str, ModelFunction] = {}
    models = []
    for entry in entries:
        text = entry.keys.get("model", default)
        if not text:
            raise InputError("There is no model. Give a formula, a built-in name or file.py:function (--model).")
        columns = entry.keys.get("x", 0)
        key = repr((text, columns))
        if key not in made:
            made[key] = make_model(text, columns, names, folder)
        models.append(made[key])
    return models


def _noise(entries: Sequence[DataEntry], default: str | None, names: Collection[str], folder: Path) -> Models | None:
    texts: list[str] = [entry.keys.get("noise", default or "") for entry in entries]
    if not any(texts):
        return None
    if not all(texts):
        raise InputError('Only some of the data has a noise. Give all one: noise = "sigma" keeps a known sigma.')
    made = {text: make_noise(text, names, folder) for text in dict.fromkeys(texts)}
    if len(made) == 1:
        return made[texts[0]]
    return [made[text] for text, entry in zip(texts, entries, strict=True) for _ in entry.datasets]


def _guesses(
    models: Sequence[ModelFunction], datasets: Sequence[Dataset], settled: Collection[str]
) -> dict[str, list[float]]:
    """What built-in models guess for each dataset, for their parameters that are not `settled`."""
    starts = []
    for model, dataset in zip(models, datasets, strict=True):
        is_needed = isinstance(model, Shape) and not set(model.names) <= set(settled)
        starts.append(model.guess(dataset.in_memory()) if isinstance(model, Shape) and is_needed else {})
    fallback = {name: value for start in starts for name, value in start.items()}  # for datasets of other models
    return {name: [start.get(name, value) for start in starts] for name, value in fallback.items()}


def set_up(settings: Keys, folder: Path) -> FitSetup:
    """Paths are relative to the folder. A built-in model guesses the start values that are not given."""
    if not settings.get("data"):
        raise InputError("There is no data to fit: name some files.")
    declared = {name: parameter_keys(entry) for name, entry in settings.get("parameters", {}).items()}
    for name, keys in declared.items():
        check_keys(keys, PARAMETER, f"parameter {name!r}")
    entries = [read_entry(keys, folder) for keys in settings["data"]]
    datasets = [dataset for entry in entries for dataset in entry.datasets]
    constants = _constants(entries)
    if twice := set(constants) & set(declared):
        raise InputError(f"{min(twice)!r} is both a constant and a parameter.")

    by_entry = _models(entries, settings.get("model"), [*declared, *constants], folder)
    models = [model for model, entry in zip(by_entry, entries, strict=True) for _ in entry.datasets]
    settled = [*constants, *(name for name, keys in declared.items() if "value" in keys or "expression" in keys)]
    guesses = _guesses(models, datasets, settled)
    names = dict.fromkeys([*(name for name in guesses if name not in constants), *declared])
    for model, entry in zip(by_entry, entries, strict=True):
        require_parameters(model, [*names, *constants], entry)
    params = {name: _parameter(name, declared.get(name, {}), guesses.get(name)) for name in names}
    _warn_of_order(entries, declared)
    is_one_model = all(model is by_entry[0] for model in by_entry)
    noise = _noise(entries, settings.get("noise"), [*names, *constants], folder)
    return FitSetup(by_entry[0] if is_one_model else models, datasets, params | constants, noise)
