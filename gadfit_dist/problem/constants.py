"""Numbers that come with each dataset, such as a dose, as fixed parameters of the models that name them."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Mapping, Sequence

from ..errors import InputError
from .dataset import Dataset
from .dataset_table import examples_of
from .formula import Formula
from .inputs import Declaration
from .parameters import Derived, Local


def _argument_names(functions: Iterable[object]) -> set[str]:
    names: set[str] = set()
    for function in {id(each): each for each in functions}.values():
        if isinstance(function, str):
            names.update(Formula(function).names)
        elif callable(function):
            names.update(inspect.signature(function).parameters)
    return names


def constant_parameters(
    users: Sequence[object], datasets: Sequence[Dataset], declared: Mapping[str, Declaration]
) -> dict[str, Local]:
    """A parameter that the user declares takes precedence. Each of the `users` is a function, or a list of them."""
    origins = [dataset.origin for dataset in examples_of(datasets)]
    offered = dict.fromkeys(name for origin in filter(None, origins) for name in origin.constants)
    if not offered:
        return {}
    models: list[object] = []
    for user in users:
        models += user if isinstance(user, Sequence) and not isinstance(user, str) else [user]
    wanted = _argument_names([*models, *(spec.expression for spec in declared.values() if isinstance(spec, Derived))])
    parameters = {}
    for name in offered:
        if name in declared or name not in wanted:
            continue
        for index, dataset in enumerate(datasets):
            if name not in dataset.constants:
                raise InputError(
                    f"Other datasets come with the constant {name!r}, but {dataset.label(index)} does not."
                )
        parameters[name] = Local([dataset.constants[name] for dataset in datasets], fixed=True)
    return parameters
