"""A fit's inputs, checked and made ready for passes."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..arrays import Floats, Indices
from ..engines.selection import Choice, Setting, choose_engine
from ..errors import EngineWarning, InputError, did_you_mean, require_choice, warn
from ..problem.dataset import Dataset, check_finite
from ..problem.formula import Formula
from ..problem.layout import Layout
from ..problem.losses import LOSSES
from ..problem.model import Call, Model, Signature, match_arguments, resolve
from ..problem.parameters import Derived, Local, Param
from .assembly import Assembler
from .chunk import Chunk, Program, check_counts
from .chunking import make_chunks

ENGINES = ("compiled", "interpreted", "finite-difference")
Fetch = Callable[[Callable[[], Any]], Any]  # runs a function where the data may be read


@dataclass
class Term:
    """One model and the datasets that it describes; or one prior, as a model of the parameter itself."""

    model: Model
    choice: Choice
    numbers: Indices  # of the datasets whose parameters it uses
    own: Indices  # into the values: (datasets, 1 + own uniforms), with sigma first
    common: Indices  # the loss's threshold last
    prior_data: list[Dataset] = field(default_factory=list)


def as_datasets(data: Any) -> list[Dataset]:
    datasets = [data] if isinstance(data, Dataset) else list(data) if hasattr(data, "__iter__") else [data]
    for index, dataset in enumerate(datasets):
        if not isinstance(dataset, Dataset):
            raise InputError(
                f"Item {index} of the data is a {type(dataset).__name__}. Wrap each curve as gd.Dataset(x, y)."
            )
    if not datasets:
        raise InputError("There are no datasets to fit.")
    return datasets


def _finite(datasets: list[Dataset], nan_policy: str) -> tuple[list[Dataset], int]:
    """The datasets without the rows that are not finite, and how many those were."""
    require_choice("nan_policy", nan_policy, ("raise", "omit"))
    omitted = 0
    for index in [index for index, dataset in enumerate(datasets) if not dataset.is_finite]:
        dataset = datasets[index]
        if nan_policy == "raise":
            check_finite({"x": dataset.x, "y": dataset.y, "sigma": dataset.sigma}, dataset.label(index))
        rows = dataset.finite_rows()
        if not rows.any():
            raise InputError(f"No row of {dataset.label(index)} is finite. Leave it out of the fit.")
        datasets[index], omitted = dataset.select(rows), omitted + int(np.count_nonzero(~rows))
    return datasets, omitted


def element_of(x: Any, /, **parameter: Any) -> Any:
    """The model of a prior, and of a derived parameter: element x of its one parameter."""
    (value,) = parameter.values()
    return value.ravel()[x.astype(int)] if np.ndim(value) else value + 0 * x


class Problem:
    """`values` is all parameters' values, then the sigma of each dataset that has just one, 1, and the threshold."""

    def __init__(
        self,
        model: Any,
        data: Any,
        params: Mapping[str, Any],
        loss: str = "linear",
        derivatives: str = "exact",
        nan_policy: str = "raise",
        dense: bool = False,
        allow_sparse: bool = True,
        fetch: Fetch = lambda read: read(),
    ) -> None:
        require_choice("loss", loss, LOSSES)
        require_choice("derivatives", derivatives, ("exact", "central", "forward"))
        if not isinstance(params, Mapping) or not all(isinstance(name, str) for name in params):
            raise InputError("The parameters must be a dictionary from names to start values, such as {'tau': 4.0}.")
        self.loss, self._derivatives, self._allow_sparse, self._fetch = loss, derivatives, allow_sparse, fetch
        self.datasets, self.omitted = _finite(as_datasets(data), nan_policy)
        self.names = list(params)
        specs = {
            n: s if isinstance(s, Param | Local) else Param(s) for n, s in params.items() if not isinstance(s, Derived)
        }
        self.layout = Layout(specs, [dataset.name for dataset in self.datasets])
        self._derived = {n: self._derived_call(n, s) for n, s in params.items() if isinstance(s, Derived)}
        groups = self._group(model)
        self._fix_unused(groups)
        self._set_values()
        self.terms = [self._term(call, self.datasets[numbers[0]], numbers) for call, numbers in groups]
        self.terms += [self._prior(name) for name in self.layout.with_priors]
        self.derived_terms = {name: self._derived_term(name) for name in self._derived}
        self.arrange(dense)
        self._check_data()
        if setbacks := list(dict.fromkeys(term.choice.setback for term in self.terms if term.choice.setback)):
            warn("The model " + "\nThe model ".join(setbacks[:3]), EngineWarning)

    def arrange(self, dense: bool) -> None:
        self.is_dense = dense
        self.free_slots, self.structure, self.block_of = self.layout.arrange(dense)
        self.column_of = np.full(len(self.start), -1)
        self.column_of[self.free_slots] = np.arange(len(self.free_slots))

    def _derived_call(self, name: str, spec: Derived) -> Call:
        function = Formula(spec.expression) if isinstance(spec.expression, str) else spec.expression
        return match_arguments(function, self.names, f"The derived parameter {name!r}", takes_x=False)

    def _group(self, model: Any) -> list[tuple[Call, Indices]]:
        models = [model] * len(self.datasets) if callable(model) or not isinstance(model, Sequence) else model
        if isinstance(model, str) or len(models) != len(self.datasets):
            raise InputError(f"Give one model function, or one for each of the {len(self.datasets)} datasets.")
        members: dict[tuple[int, Any], list[int]] = {}
        kinds = [dataset.kind for dataset in self.datasets]
        if models is not model and kinds.count(kinds[0]) == len(kinds):
            return [(match_arguments(model, self.names, "The model"), np.arange(len(kinds)))]
        for index, key in enumerate(zip(map(id, models), kinds, strict=True)):
            members.setdefault(key, []).append(index)
        groups = []
        for numbers in members.values():
            what = "The model" if callable(model) else f"The model of {self.datasets[numbers[0]].label(numbers[0])}"
            groups.append((match_arguments(models[numbers[0]], self.names, what), np.array(numbers)))
        return groups

    def _fix_unused(self, groups: Sequence[tuple[Call, Indices]]) -> None:
        """A local value is free only where its dataset's model uses it; a parameter that nothing uses is a slip."""
        layout = self.layout
        is_used, used = np.zeros(len(layout.start), dtype=bool), set()
        for call, numbers in groups:
            for name in resolve(call, self._derived)[0]:
                is_used[layout.slots[name].of(numbers)] = True
                used.add(name)
        for name in layout.slots:
            feeds_derived = any(name in call.names for call in self._derived.values())
            if name not in used and not (feeds_derived and not layout.is_free[layout.slots[name].span].any()):
                known = {
                    n
                    for call, _ in groups
                    for n in getattr(getattr(call.function, "__code__", None), "co_varnames", ())
                }
                raise InputError(
                    f"No model has a parameter {name!r}: remove it, or add it to the model's arguments."
                    + did_you_mean(name, sorted(known - set(self.names)))
                )
        layout.is_free &= is_used

    @staticmethod
    def all_values(parameters: Floats, datasets: Sequence[Dataset], loss: str) -> Floats:
        sigmas = [d.sigma if type(d.sigma) is float and loss != "poisson" else 1.0 for d in datasets]
        return np.concatenate([parameters, sigmas, [1.0, 1.0]])

    def _set_values(self) -> None:
        layout = self.layout
        self.start = self.all_values(layout.start, self.datasets, self.loss)
        self.lower, self.upper = self.start.copy(), self.start.copy()
        for vector, bounds in ((self.lower, layout.lower), (self.upper, layout.upper)):
            np.copyto(vector[: len(bounds)], bounds, where=layout.is_free)

    def _term(self, call: Call, dataset: Dataset, numbers: Indices, is_data: bool = True) -> Term:
        layout = self.layout
        basic, derived = resolve(call, self._derived)
        slots = [s for s in layout.slots.values() if s.name in basic]
        is_one = len(self.datasets) == 1
        own_slots = [] if is_one else [s for s in slots if s.group_of is not None]
        common_slots = slots if is_one else [s for s in slots if s.group_of is None]
        sigma = len(layout.start) + numbers if is_data else np.full(len(numbers), len(self.start) - 2)
        own = np.concatenate([sigma[:, None], *(s.of(numbers) for s in own_slots)], axis=1)
        common = np.array([*(i for s in common_slots for i in range(s.offset, s.offset + s.size)), len(self.start) - 1])
        variables, is_complex, is_correlated = dataset.kind
        model = Model(
            call,
            tuple(derived),
            Signature(variables, is_complex, tuple((s.name, s.shape) for s in own_slots + common_slots)),
        )
        is_free = np.concatenate([layout.is_free[own[:, 1:]].any(axis=0), layout.is_free[common[:-1]]])

        def rows() -> list[Floats]:
            sample = self._fetch(partial(dataset.sample_x, 16)) if dataset.is_lazy else dataset.as_real().x_rows
            return sample or [np.ones(2)] * model.signature.rows

        uniforms = self.start[np.concatenate([own[0, 1:], common[:-1]])]
        free, allow_sparse = tuple(np.flatnonzero(is_free).tolist()), self._allow_sparse and not is_correlated
        setting = Setting(model, free, own.shape[1] - 1, allow_sparse, rows, uniforms, self.lower, self.upper)
        try:
            choice = choose_engine(setting, self._derivatives if is_data else "exact")
        except Exception as error:
            if is_data and not isinstance(error, InputError):
                error.add_note(f"Raised by the model for {dataset.label(numbers[0])}, at the start values.")
            raise
        return Term(model, choice, numbers, own, common)

    def _prior(self, name: str) -> Term:
        layout, slots = self.layout, self.layout.slots[name]
        numbers = (
            np.zeros(1, dtype=np.int64) if slots.group_of is None else np.unique(slots.group_of, return_index=True)[1]
        )
        data, used = [], []
        for number, positions in zip(numbers, np.atleast_2d(slots.of(numbers)), strict=True):
            elements = np.flatnonzero(layout.is_free[positions] & np.isfinite(layout.prior_deviation[positions]))
            if len(elements):
                at = positions[elements]
                data.append(
                    Dataset(elements, layout.prior_mean[at], layout.prior_deviation[at], f"the prior of {name}")
                )
                used.append(number)
        call, stand_in = Call(element_of, (), (name,)), Dataset([0], [0])
        term = self._term(call, stand_in, np.array(used) if used else numbers[:1], is_data=False)
        term.prior_data = data
        term.numbers = term.numbers[: len(data)]
        return term

    def _derived_term(self, name: str) -> tuple[Term, tuple[int, ...], bool]:
        """How to compute a derived parameter, its shape, and whether it is local."""
        call, layout = Call(element_of, (), (name,)), self.layout
        basic, derived = resolve(call, self._derived)
        values = {
            n: self.start[np.atleast_2d(layout.slots[n].of([0]))[0]].reshape(layout.slots[n].shape)[()] for n in basic
        }
        with np.errstate(all="ignore"):
            for other, formula in derived:
                values[other] = formula(values)
        is_local = any(layout.slots[n].group_of is not None for n in basic)
        numbers = np.arange(len(self.datasets) if is_local else 1)
        return self._term(call, Dataset([0], [0]), numbers, is_data=False), np.shape(values[name]), is_local

    def _check_data(self) -> None:
        self.points = sum([len(dataset.y) << dataset.kind[1] for dataset in self.datasets])
        self.prior_points = sum(len(dataset) for term in self.terms for dataset in term.prior_data)
        if self.points + self.prior_points < self.structure.size:
            raise InputError(
                f"There are fewer points ({self.points}) than free parameters ({self.structure.size}). "
                "Fix or share some parameters, or add data."
            )
        if self.loss == "poisson":
            for index, dataset in enumerate(self.datasets):
                if not dataset.is_lazy:
                    check_counts(dataset.y, dataset.label(index))

    @property
    def engine(self) -> str:
        return max((term.choice.engine.name for term in self.terms), key=ENGINES.index)

    def chunks_of(
        self, term: Term, number: int, datasets: Sequence[Dataset], loss: str, rows: Any = slice(None)
    ) -> list[Chunk]:
        """The chunks of a term for these datasets, which stand for its `rows`."""
        is_correlated = datasets[0].kind[2] and loss != "poisson"
        has_sigma_row = (
            loss != "poisson" and not is_correlated and bool({type(d.sigma) for d in datasets} - {float, type(None)})
        )
        program = Program(number, term.choice.engine, loss, term.own.shape[1] - 1, has_sigma_row, is_correlated)
        real = [dataset.as_real() for dataset in datasets] if datasets[0].kind[1] else datasets
        return make_chunks(program, real, term.numbers[rows], term.own[rows], term.common)

    @cached_property
    def data_terms(self) -> list[Term]:
        return self.terms[: len(self.terms) - len(self.layout.with_priors)]

    @cached_property
    def chunks(self) -> list[Chunk]:
        """Those of the data, then those of the priors."""
        chunks = []
        for number, term in enumerate(self.terms):
            if number < len(self.data_terms):
                chunks += self.chunks_of(term, number, [self.datasets[i] for i in term.numbers.tolist()], self.loss)
            elif term.prior_data:
                chunks += self.chunks_of(term, number, term.prior_data, "linear")
        return chunks

    @cached_property
    def assembler(self) -> Assembler:
        return Assembler(self.chunks, self.structure, self.column_of, self.block_of)

    def term_of(self, dataset: int) -> tuple[Term, int]:
        """A dataset's term, and its row in that."""
        return next((t, int(rows[0])) for t in self.data_terms if len(rows := np.flatnonzero(t.numbers == dataset)))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("chunks", "assembler", "_fetch")}

    def with_datasets(self, datasets: list[Dataset]) -> Problem:
        """The same problem for other data of the same kind."""
        other = copy.copy(self)
        other.datasets = datasets
        return other

    def redraw_priors(self, generator: np.random.Generator) -> None:
        """A prior counts as a measurement, so a simulated repeat of the experiment repeats it too."""
        self.terms = [
            replace(
                term,
                prior_data=[Dataset(d.x, generator.normal(d.y, d.sigma), d.sigma, d.name) for d in term.prior_data],
            )
            for term in self.terms
        ]
