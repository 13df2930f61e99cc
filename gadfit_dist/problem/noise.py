"""Noise as a parameter: the user's function for the standard deviation, joined to the model whose value it takes.

Together they are one more model of x and the parameters, which gets an engine like any other.
"""

from __future__ import annotations

import inspect
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Indices
from ..engines.model import Call, Model, Signature, Value
from ..errors import InputError
from ..tracing.rebinding import Equivalents
from ..tracing.tracer import is_complex
from .dataset import Dataset
from .dataset_table import examples_of, subset_of
from .groups import Group
from .inputs import ModelFunction
from .matching import match_arguments

FROM_THE_DATA = ("x", "sigma")  # a noise function may take these, unless they are parameters


class SavedNoise(NamedTuple):
    """From a saved result: a function of x that has the model in it already."""

    function: ModelFunction
    takes_sigma: bool


Noises = ModelFunction | Sequence[ModelFunction | SavedNoise]  # one for all datasets, or one for each


@dataclass(frozen=True)
class NoiseCall(Call):
    """If it `takes_sigma`, the datasets' own sigma comes as one more row of x."""

    model: Call | None  # None if the function is a saved one
    from_the_data: tuple[str, ...]
    variables: int | None  # of the model
    is_complex: bool

    @property
    def takes_sigma(self) -> bool:
        return "sigma" in self.from_the_data

    @property
    def own_names(self) -> tuple[str, ...]:
        """The parameters that the noise function itself takes."""
        names = self.positional + self.keywords
        return names if self.model is None else tuple(name for name in names if name not in self.from_the_data)

    @property
    def names(self) -> tuple[str, ...]:
        return self.own_names if self.model is None else self.model.names + self.own_names

    def __call__(self, values: Mapping[str, Value], *leading: Value) -> Value:
        if self.model is None:
            return super().__call__(values, *leading)
        (x,) = leading
        offered = {"x": x}
        if self.takes_sigma:
            offered = {"x": x[0] if self.variables is None else x[: self.variables], "sigma": x[self.variables or 1]}
        value = self.model(values, 1 * offered["x"])  # a copy, since a model may change its x in place
        deviation = super().__call__({**values, **{name: offered[name] for name in self.from_the_data}}, value)
        if deviation is None:
            raise InputError("The noise function returns None. Is a return missing?")
        if is_complex(deviation) and not self.is_complex:
            raise InputError("The noise function returns complex numbers, but the data is real.")
        if self.is_complex and not is_complex(deviation):
            deviation = deviation * (1 + 1j)  # it holds for both parts
        return deviation + np.zeros_like(offered["x"] if self.variables is None else offered["x"][0])

    def rebound(self, equivalents: Equivalents) -> NoiseCall:
        model = None if self.model is None else self.model.rebound(equivalents)
        return replace(self, function=equivalents.rebind(self.function), model=model)

    def signature(self, of_model: Signature) -> Signature:
        return replace(of_model, variables=(self.variables or 1) + 1) if self.takes_sigma else of_model


def with_sigma_row(rows: Sequence[Floats], sigma: Floats | float, variables: int | None) -> list[Floats]:
    """The rows of a model's x, and sigma. The row that marks imaginary parts stays last."""
    count = variables or 1
    return [*rows[:count], np.broadcast_to(sigma, rows[0].shape).copy(), *rows[count:]]


def inputs_for(model: Model, rows: list[Floats], dataset: Dataset) -> list[Floats]:
    """To try an engine on: these rows of a dataset's x, and a typical sigma if the model is a noise that takes it."""
    if not (isinstance(model.call, NoiseCall) and model.call.takes_sigma):
        return rows
    sigma = float(np.median(dataset.sigma)) if isinstance(dataset.sigma, float | np.ndarray) else 1.0
    return with_sigma_row(rows, sigma, dataset.variables)


def _noise_call(
    function: ModelFunction | SavedNoise, model: Call, example: Dataset, names: Collection[str]
) -> NoiseCall:
    if isinstance(function, SavedNoise):
        call = match_arguments(function.function, names, "The noise function")
        taken: tuple[str, ...] = ("sigma",) if function.takes_sigma else ()
        return NoiseCall(call.function, call.positional, call.keywords, None, taken, example.variables, False)
    if not callable(function):
        raise InputError(f"noise must be a function such as `lambda value, level: level`, not {function!r}.")
    arguments = list(inspect.signature(function).parameters)
    if not arguments or arguments[0] in set(names) - {"value"}:
        raise InputError(
            "The noise function takes the model's value first, and then parameters: `lambda value, level: level`."
        )
    taken = tuple(name for name in FROM_THE_DATA if name in arguments[1:] and name not in names)
    if example.sigma is None:
        taken = tuple(name for name in taken if name != "sigma")
    call = match_arguments(function, [*names, *taken], "The noise function")
    return NoiseCall(function, call.positional, call.keywords, model, taken, example.variables, example.is_complex)


def _check_datasets(call: NoiseCall, datasets: Sequence[Dataset], numbers: Indices) -> None:
    for number, dataset in zip(numbers, examples_of(datasets), strict=False):
        label = dataset.label(number)
        if dataset.is_correlated:
            raise InputError(f"noise= is for independent points, but {label} has a covariance matrix.")
        if dataset.sigma_x is not None:
            raise InputError(
                f"noise= cannot be fitted together with the sigma_x of {label}: with a true x fitted for each point, "
                "the most likely noise is far too small. Give sigma, or leave sigma_x out."
            )
        if dataset.sigma is not None and not call.takes_sigma:
            raise InputError(
                f"noise= gives the whole standard deviation, but {label} has a sigma too. Leave that out, or build on "
                "it with an argument `sigma` that is no parameter: `lambda value, sigma, more: np.hypot(sigma, more)`."
            )
        if call.takes_sigma and (dataset.sigma is None or np.iscomplexobj(dataset.sigma)):
            raise InputError(f"The noise function takes sigma, so {label} needs one, and a real one.")


def _by_function(noise: Noises, numbers: Indices) -> list[tuple[ModelFunction | SavedNoise, Indices]]:
    if not isinstance(noise, Sequence) or isinstance(noise, str):
        return [(noise, numbers)]
    identities = np.array([id(noise[number]) for number in numbers])
    shares = [numbers[identities == identity] for identity in dict.fromkeys(identities.tolist())]
    return [(noise[share[0]], share) for share in shares]


def group_noises(
    noise: Noises, groups: Sequence[Group], datasets: Sequence[Dataset], names: Collection[str]
) -> tuple[list[Group], list[NoiseCall]]:
    """The groups, split where their datasets have different noise functions, and the noise of each."""
    if isinstance(noise, list | tuple) and len(noise) != len(datasets):
        raise InputError(f"Give one noise function, or one for each of the {len(datasets)} datasets.")
    parts = []
    calls = []
    for model, numbers in groups:
        for function, share in _by_function(noise, numbers):
            call = _noise_call(function, model, datasets[share[0]], names)
            _check_datasets(call, subset_of(datasets, share), share)
            parts.append(Group(model, share))
            calls.append(call)
    return parts, calls
