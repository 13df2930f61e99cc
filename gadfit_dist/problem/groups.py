"""Which model describes which datasets, and which parameters those models use."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Indices
from ..engines.model import Call
from ..errors import InputError, did_you_mean
from .dataset import Dataset
from .dataset_table import examples_of
from .inputs import Models
from .layout import Layout
from .matching import match_arguments, resolve


class Group(NamedTuple):
    """Datasets of one kind with one model. They share an engine."""

    call: Call
    numbers: Indices


def group_datasets(model: Models, datasets: Sequence[Dataset], names: Collection[str]) -> list[Group]:
    """`names` are those of all declared parameters."""
    is_one_model = callable(model) or not isinstance(model, Sequence)
    models = [model] * len(datasets) if is_one_model else list(model)  # type: ignore[arg-type]
    if isinstance(model, str) or len(models) != len(datasets):
        raise InputError(f"Give one model function, or one for each of the {len(datasets)} datasets.")
    kinds = [dataset.kind for dataset in (examples_of(datasets) if is_one_model else datasets)]
    if is_one_model and kinds.count(kinds[0]) == len(kinds):  # the usual case, without a loop over many datasets
        return [Group(match_arguments(model, names, "The model"), np.arange(len(datasets)))]
    members: dict[Hashable, list[int]] = {}
    for number, (function, kind) in enumerate(zip(models, kinds, strict=True)):
        members.setdefault((id(function), kind), []).append(number)
    groups = []
    for numbers in members.values():
        first = numbers[0]
        what = "The model" if is_one_model else f"The model of {datasets[first].label(first)}"
        groups.append(Group(match_arguments(models[first], names, what), np.array(numbers)))
    return groups


def used_values(layout: Layout, groups: Sequence[Group], derived: Mapping[str, Call]) -> Flags:
    """Which of the parameters' values a model uses. A parameter that nothing uses is a slip, and an error."""
    is_used = np.zeros(len(layout.start), dtype=bool)
    for call, numbers in groups:
        needed, _ = resolve(call, derived)
        for name in needed:
            is_used[layout.slots[name].of(numbers)] = True
    if is_used.all():
        return is_used
    for name, slots in layout.slots.items():
        if is_used[slots.span].any():
            continue
        is_fixed = not layout.is_free[slots.span].any()
        if is_fixed and any(name in call.names for call in derived.values()):
            continue  # a constant that only a derived parameter needs
        undeclared = _variable_names(groups) - {*layout.slots, *derived}
        raise InputError(
            f"No model has a parameter {name!r}: remove it, or add it to the model's arguments."
            + did_you_mean(name, sorted(undeclared))
        )
    return is_used


def _variable_names(groups: Sequence[Group]) -> set[str]:
    names: set[str] = set()
    for group in groups:
        if code := getattr(group.call.function, "__code__", None):
            names.update(code.co_varnames)
    return names
