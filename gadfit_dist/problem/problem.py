"""A problem: the data, models and parameters of a fit, checked and tied together. It knows no engine."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Flags, Floats, Indices
from ..engines.model import Call, Model, Signature
from ..errors import InputError, require_choice
from .constants import constant_parameters
from .dataset import Dataset
from .dataset_table import DatasetTable, examples_of, names_of, real_points_of
from .formula import Formula
from .groups import group_datasets, used_values
from .inputs import Data, Models, Parameters, as_datasets, as_declarations, check_counts, finite_datasets
from .layout import Layout
from .losses import LOSSES
from .matching import match_arguments, resolve
from .noise import NoiseCall, Noises, group_noises
from .parameters import Derived
from .priors import prior_datasets
from .values import Places, all_values


@dataclass
class Binding:
    """A model, and the places in the vector of values from which it takes its uniforms for each of its datasets."""

    model: Model
    numbers: Indices  # of the datasets whose parameters it uses
    own: Indices  # a row for each dataset: the place of its sigma, then those of its own uniforms
    common: Indices  # the places of the uniforms that all its datasets share, then that of the loss's threshold

    @property
    def own_uniforms(self) -> Indices:
        return self.own[:, 1:]

    @property
    def common_uniforms(self) -> Indices:
        return self.common[:-1]

    def uniform_places(self, row: int) -> Indices:
        """The place of each of the model's uniforms, for the dataset in this row."""
        return np.concatenate([self.own_uniforms[row], self.common_uniforms])

    def places_of(self, uniforms: Flags) -> Indices:
        """Of some uniforms, for all its datasets."""
        own = self.own_uniforms
        return np.append(own[:, uniforms[: own.shape[1]]], self.common_uniforms[uniforms[own.shape[1] :]])


class Problem:
    """`start`, `lower` and `upper` are vectors of values, laid out as `places` says. What is fixed has equal bounds."""

    def __init__(
        self,
        model: Models,
        data: Data,
        params: Parameters,
        loss: str = "linear",
        nan_policy: str = "raise",
        dense: bool = False,
        noise: Noises | None = None,
    ) -> None:
        require_choice("loss", loss, LOSSES)
        self.loss = loss
        self.declarations = as_declarations(params)
        self.datasets, self.omitted = finite_datasets(as_datasets(data), nan_policy)
        self.declarations |= constant_parameters([model, noise], self.datasets, self.declarations)
        self.names = list(self.declarations)

        basic = {name: spec for name, spec in self.declarations.items() if not isinstance(spec, Derived)}
        self.layout = Layout(basic, names_of(self.datasets))
        self.derived = {
            name: self._derived_call(name, spec)
            for name, spec in self.declarations.items()
            if isinstance(spec, Derived)
        }
        self.groups = group_datasets(model, self.datasets, self.names)
        self.noises: list[NoiseCall] = []  # one for each group, if the noise is fitted
        users = self.groups
        if noise is not None:
            if loss != "linear":
                raise InputError(f"noise= is for Gaussian noise, so it cannot go with loss={loss!r}.")
            self.groups, self.noises = group_noises(noise, self.groups, self.datasets, self.names)
            users = [group._replace(call=call) for group, call in zip(self.groups, self.noises, strict=True)]
        # A local value is free only where its dataset's model uses it.
        self.layout.is_free &= used_values(self.layout, users, self.derived)
        self.has_sigma_x = any(dataset.sigma_x is not None for dataset in examples_of(self.datasets))

        self.places = Places(len(self.layout.start), len(self.datasets))
        self.start = all_values(self.layout.start, self.datasets, loss)
        self.lower = self._bounds(self.layout.lower)
        self.upper = self._bounds(self.layout.upper)
        self.arrange(dense)

        self.priors = {name: prior_datasets(self.layout, name) for name in self.layout.with_priors}
        self.points = int(real_points_of(self.datasets).sum())
        self.prior_points = sum(len(prior) for priors, _ in self.priors.values() for prior in priors)

    def _derived_call(self, name: str, spec: Derived) -> Call:
        function = Formula(spec.expression) if isinstance(spec.expression, str) else spec.expression
        return match_arguments(function, self.names, f"The derived parameter {name!r}", takes_x=False)

    def _bounds(self, of_parameters: Floats) -> Floats:
        bounds = self.start.copy()
        np.copyto(bounds[: self.places.parameters], of_parameters, where=self.layout.is_free)
        return bounds

    def arrange(self, dense: bool) -> None:
        """Give each free value a column of the Jacobian: in a block-arrow structure, unless `dense`."""
        self.is_dense = dense
        self.free_slots, self.structure, self.block_of = self.layout.arrange(dense)
        self.column_of = np.full(self.places.size, -1)
        self.column_of[self.free_slots] = np.arange(len(self.free_slots))

    def values_at(self, columns: Floats) -> Floats:
        """The vector of values, with the free ones taken from a vector over the Jacobian's columns."""
        values = self.start.copy()
        values[self.free_slots] = columns
        return values

    def check_data(self) -> None:
        """Refuse data that cannot determine the parameters, or that the loss cannot weigh."""
        if self.points + self.prior_points < self.structure.size:
            raise InputError(
                f"There are fewer points ({self.points}) than free parameters ({self.structure.size}). "
                "Fix or share some parameters, or add data."
            )
        if self.loss != "poisson":
            return
        if self.has_sigma_x:
            raise InputError("sigma_x is for Gaussian noise, so it cannot go with loss='poisson'.")
        suspects: Sequence[int] = range(len(self.datasets))
        if isinstance(self.datasets, DatasetTable):
            suspects = [self.datasets.first_with(self.datasets.whole.y.real < 0) or 0]
        for index in suspects:
            dataset = self.datasets[index]
            if not dataset.is_lazy:  # a lazy one is checked where it is read
                check_counts(dataset.y, dataset.label(index))

    def bind(self, call: Call, example: Dataset, numbers: Indices, is_data: bool) -> Binding:
        """Bind a function to the parameters of the datasets `numbers`. Its x and y are of the kind of `example`."""
        needed, derived = resolve(call, self.derived)
        own_slots = []
        common_slots = []
        for slots in self.layout.slots.values():
            if slots.name not in needed:
                continue
            if slots.is_local and len(self.datasets) > 1:
                own_slots.append(slots)
            else:
                common_slots.append(slots)

        sigma = self.places.sigma_of(numbers) if is_data else np.full(len(numbers), self.places.one)
        own = np.concatenate([sigma[:, None], *(slots.of(numbers) for slots in own_slots)], axis=1)
        common = [place for slots in common_slots for place in range(slots.offset, slots.offset + slots.size)]
        shapes = tuple((slots.name, slots.shape) for slots in own_slots + common_slots)
        model = Model(call, tuple(derived), Signature(example.variables, example.is_complex, shapes))
        return Binding(model, numbers, own, np.array([*common, self.places.threshold]))

    def is_among(self, binding: Binding, call: Call) -> Flags:
        """Which of a binding's uniforms a call needs."""
        needed, _ = resolve(call, self.derived)
        flags = [name in needed for name, shape in binding.model.signature.parameters for _ in range(math.prod(shape))]
        return np.array(flags, dtype=bool)

    def derived_form(self, name: str) -> tuple[tuple[int, ...], bool]:
        """The shape of a derived parameter, and whether it differs between datasets."""
        needed, derived = resolve(self.derived[name], self.derived)
        values = {}
        for other in needed:
            slots = self.layout.slots[other]
            of_first_dataset = self.start[slots.of([0]).ravel()]
            values[other] = of_first_dataset.reshape(slots.shape) if slots.shape else of_first_dataset[0]
        with np.errstate(all="ignore"):
            for other, call in derived:
                values[other] = call(values)
            shape = np.shape(self.derived[name](values))
        return shape, any(self.layout.slots[other].is_local for other in needed)
