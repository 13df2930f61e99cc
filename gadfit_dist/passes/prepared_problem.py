"""A problem made ready for passes: each model has an engine, and the data is cut into chunks."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Indices
from ..engines.base import Engine
from ..engines.choice import DERIVATIVES, ENGINES, INTERPRETED, Choice, FailedAudit, Rejection, choose_engine
from ..engines.compiled import CompiledEngine
from ..engines.for_models import ModelCandidates
from ..engines.model import Call
from ..errors import EngineWarning, InputError, ModelError, require_choice, warn
from ..problem.dataset import Dataset
from ..problem.dataset_table import examples_of, real_datasets, real_points_of, subset_of
from ..problem.inputs import Data, Models, Parameters
from ..problem.noise import Noises, inputs_for
from ..problem.priors import element_of, redrawn
from ..problem.problem import Binding, Problem
from .assembly import Assembler
from .chunk import Chunk, Effort, Program, Weighing
from .chunking import make_chunks
from .effort import effort_of, effort_of_a_curve
from .fitted_noise import ByFittedNoise, OfFittedNoise
from .noise_signs import symmetric_uniforms
from .orthogonal import Orthogonal
from .probes import Place, Probes, probes_at

Fetch = Callable[[Callable[[], Any]], Any]  # runs a function where the data may be read

_LAZY_SAMPLE = 16  # rows of a lazy dataset that are fetched, to count the work of a point
_LAZY_TRIAL = 2**17  # the same, to try a model that does not compile
_SETBACKS_SHOWN = 3
_AFTER_OMITTING = (
    "Its x lacks the rows that nan_policy='omit' has dropped. If the model holds an array with a value for each point, "
    "pass that as a further row of x."
)
_ELEMENTS = Dataset([0], [0])  # the kind of data of a prior or a derived parameter: x is an element's index


@dataclass
class Term(Binding):
    """One model and the datasets that it describes; or one prior, as a model of the parameter itself."""

    choice: Choice[Engine]
    prior_data: list[Dataset] = field(default_factory=list)


def _left_behind(*_: object) -> None:
    raise ModelError("The model is not finite, and its function is not at hand to say why.")


_LEFT_BEHIND = Call(_left_behind, (), ())


def _without_function(term: Term) -> Term:
    if not isinstance(term.choice.engine, CompiledEngine):
        return term
    model = replace(term.model, call=_LEFT_BEHIND, derived=())
    return replace(term, model=model, choice=replace(term.choice, can_raise=False))


class DerivedTerm(NamedTuple):
    """How to compute a derived parameter."""

    term: Term
    shape: tuple[int, ...]
    is_local: bool


class PreparedProblem(Problem):
    """`terms` are those of the data, then those of their noise if that is fitted, then those of the priors."""

    def __init__(
        self,
        model: Models,
        data: Data,
        params: Parameters,
        loss: str = "linear",
        derivatives: str = "exact",
        nan_policy: str = "raise",
        dense: bool = False,
        allow_sparse: bool = True,
        fetch: Fetch = lambda read: read(),
        tables: bool = True,
        noise: Noises | None = None,
    ) -> None:
        require_choice("derivatives", derivatives, DERIVATIVES)
        if not isinstance(tables, bool | np.bool_):
            raise InputError(f"tables must be True or False, not {tables!r}.")
        super().__init__(model, data, params, loss, nan_policy, dense, noise)
        self._derivatives = derivatives
        self._allow_sparse = allow_sparse
        self.fetch = fetch
        self._allows_tables = tables
        self._has_warned = False
        self._efforts: dict[tuple[int, Engine, bool], Effort] = {}  # by term; copies for other data keep them
        self.terms = [self._data_term(number) for number in range(len(self.groups))]
        self.terms += [self._noise_term(number) for number in range(len(self.noises))]
        if self.noises:
            self._bound_squared_parameters()
        self.terms += [self._prior_term(name) for name in self.priors]
        self.derived_terms = {name: self._derived_term(name) for name in self.derived}
        self.check_data()
        self.warn_of_slow_engines()

    def _data_term(self, number: int) -> Term:
        call, numbers = self.groups[number]
        first = self.datasets[numbers[0]]
        binding = self.bind(self.noises[number] if self.noises else call, first, numbers, is_data=True)
        if self.noises:  # a model and its noise take the same uniforms, so that a chunk of either can evaluate both
            binding.model = replace(binding.model, call=call)
        try:
            return self._with_engine(binding, first, self._derivatives)
        except Exception as error:
            if not isinstance(error, InputError):
                error.add_note(f"Raised by the model for {first.label(numbers[0])}, at the start values.")
                if self.omitted:
                    error.add_note(_AFTER_OMITTING)
            raise

    def _noise_term(self, number: int) -> Term:
        noise, of_data = self.noises[number], self.terms[number]
        model = replace(of_data.model, call=noise, signature=noise.signature(of_data.model.signature))
        binding = Binding(model, of_data.numbers, of_data.own, of_data.common)
        first = self.datasets[binding.numbers[0]]
        try:
            term = self._with_engine(binding, first, self._derivatives)
        except Exception as error:
            error.add_note(f"Raised by the noise function for {first.label(binding.numbers[0])}, at the start values.")
            raise
        if isinstance(term.choice.engine, CompiledEngine):  # a plain level needs none of the model's parameters
            term.choice.engine = term.choice.engine.without_unread_uniforms()
        return term

    def _bound_squared_parameters(self) -> None:
        is_squared = np.zeros(self.places.size, dtype=bool)
        has_sign = np.zeros(self.places.size, dtype=bool)
        has_sign[: self.places.parameters] = np.isfinite(self.layout.prior_deviation)
        for of_data, noise in zip(self.data_terms, self.noise_terms, strict=True):
            first = self.datasets[noise.numbers[0]]
            places = noise.uniform_places(0)
            candidates = ~self.is_among(noise, of_data.model.call) & (self.lower[places] < 0)
            is_symmetric = np.zeros_like(candidates)
            may_sample = noise.choice.engine.splits_datasets or not first.is_lazy
            if may_sample and candidates.any() and (x := self._sample_of(first)):
                rows = inputs_for(noise.model, x, first)
                is_symmetric = symmetric_uniforms(noise.choice.engine, rows, self.start[places], candidates)
            is_squared[noise.places_of(is_symmetric)] = True
            has_sign[noise.places_of(~is_symmetric)] = True
        self.lower[is_squared & ~has_sign & (self.start >= 0) & (self.lower < 0)] = 0

    def _sample_of(self, dataset: Dataset, most_lazy_rows: int = _LAZY_SAMPLE) -> list[Floats] | None:
        """Rows of x: all if they are in memory. None if they are lazy and gone, as a saved result's may be."""
        if not dataset.is_lazy:
            return dataset.as_real().x_rows
        sample: list[Floats] | None = self.fetch(partial(dataset.sample_x, most_lazy_rows))
        return sample

    def probes(self, term: Term, places: Sequence[Place]) -> Probes:
        return probes_at(term, places, lambda number: self._sample_of(self.datasets[number]))

    def _effort(self, program: Program, term: Term, datasets: Sequence[Dataset]) -> Effort:
        key = program.number, program.engine, program.weighing is None
        if key not in self._efforts:
            points = int(real_points_of(datasets).sum())
            probes = partial(self.probes, term)
            try:
                self._efforts[key] = effort_of(program, points, probes, self.start, self._allows_tables)
            except Exception as error:
                error.add_note(f"Raised by the model for {datasets[0].label(term.numbers[0])}, at the start values.")
                raise
        return self._efforts[key]

    def _element_term(self, name: str, numbers: Indices) -> Term:
        binding = self.bind(Call(element_of, (), (name,)), _ELEMENTS, numbers, is_data=False)
        return self._with_engine(binding, _ELEMENTS, "exact")

    def _prior_term(self, name: str) -> Term:
        priors, numbers = self.priors[name]
        # Where all the parameter's values are fixed there are no priors, but an engine needs a dataset to be tried on.
        term = self._element_term(name, numbers if priors else np.arange(1))
        return replace(term, numbers=numbers, prior_data=priors)

    def _derived_term(self, name: str) -> DerivedTerm:
        shape, is_local = self.derived_form(name)
        numbers = np.arange(len(self.datasets) if is_local else 1)
        return DerivedTerm(self._element_term(name, numbers), shape, is_local)

    def _with_engine(
        self, binding: Binding, example: Dataset, derivatives: str, rejection: Rejection | None = None
    ) -> Term:
        def read_x() -> list[Floats]:
            rows = self._sample_of(example, _LAZY_TRIAL)
            return inputs_for(binding.model, rows, example) if rows else [np.ones(2)] * binding.model.signature.rows

        is_free = self.layout.is_free
        varies = np.concatenate([is_free[binding.own_uniforms].any(axis=0), is_free[binding.common_uniforms]])
        if self.noises:  # a model is bound to the parameters of its noise too
            varies &= self.is_among(binding, binding.model.call)
        free = np.flatnonzero(varies)
        candidates = ModelCandidates(
            model=binding.model,
            free=tuple(free.tolist()),
            own=binding.own_uniforms.shape[1],
            allow_sparse=self._allow_sparse and not example.is_correlated,
            common_length=None if example is _ELEMENTS else self._common_length(binding),
            read_x=read_x,
            places=binding.uniform_places(0),
            start=self.start,
            lower=self.lower,
            upper=self.upper,
        )
        choice = choose_engine(candidates, derivatives, rejection)
        return Term(binding.model, binding.numbers, binding.own, binding.common, choice)

    def _common_length(self, binding: Binding) -> int | None:
        lengths = real_points_of(subset_of(self.datasets, binding.numbers))
        return int(lengths[0]) // binding.model.signature.repeats if (lengths == lengths[0]).all() else None

    def replace_engine(self, number: int, rejection: Rejection) -> None:
        """Give a term of the data the next engine after one that has failed its audit."""
        term = self.terms[number]
        self.terms[number] = self._with_engine(term, self.datasets[term.numbers[0]], self._derivatives, rejection)
        for name in ("chunks", "assembler"):
            vars(self).pop(name, None)

    @property
    def has_stand_ins(self) -> bool:
        return any(term.choice.traits.has_stand_ins for term in self.data_terms)

    def drop_stand_ins(self) -> None:
        """Let SciPy's own solvers run, to carry on a saved fit that was made with them."""
        rejection = Rejection(
            INTERPRETED, "the values of the saved fit, which ran SciPy's own solver", remedy="fit afresh"
        )
        for number, term in enumerate(self.data_terms):
            if term.choice.traits.has_stand_ins:
                self.replace_engine(number, rejection)

    def replace_derived_engine(self, name: str, rejection: Rejection) -> None:
        derived = self.derived_terms[name]
        self.derived_terms[name] = derived._replace(term=self._with_engine(derived.term, _ELEMENTS, "exact", rejection))

    def warn_of_slow_engines(self) -> None:
        """Once for a fit: when it is set up, or else at its end, if an audit has changed an engine."""
        choices = [term.choice for term in self.terms]
        audited = (derived.term.choice for derived in self.derived_terms.values())
        choices += [choice for choice in audited if isinstance(choice.cause, FailedAudit)]
        setbacks = list(dict.fromkeys(choice.setback for choice in choices if choice.setback))
        if setbacks and not self._has_warned:
            self._has_warned = True
            warn("\n".join(f"The model {setback}" for setback in setbacks[:_SETBACKS_SHOWN]), EngineWarning)

    @property
    def engine(self) -> str:
        """The slowest that any term uses."""
        return max((term.choice.engine.name for term in self.terms), key=ENGINES.index)

    @property
    def data_terms(self) -> list[Term]:
        return self.terms[: len(self.groups)]

    @property
    def noise_terms(self) -> list[Term]:
        """One for each term of the data, or none."""
        return self.terms[len(self.groups) : len(self.groups) + len(self.noises)]

    def noise_of(self, term: Term) -> Term | None:
        pairs = zip(self.data_terms, self.noise_terms, strict=False)
        return next((noise for of_data, noise in pairs if of_data is term), None)

    def weighing_of(self, term: Term, datasets: Sequence[Dataset]) -> Weighing | None:
        """For a term of the data or of its noise."""
        for number, (of_data, noise) in enumerate(zip(self.data_terms, self.noise_terms, strict=False)):
            if term is of_data or term is noise:
                kind = ByFittedNoise if term is of_data else OfFittedNoise
                variables = of_data.model.signature.variables
                takes_sigma = noise.model.signature.variables != variables
                programs = number, len(self.groups) + number
                return kind(of_data.choice.engine, noise.choice.engine, variables, takes_sigma, programs)
        if self.has_sigma_x and any(dataset.sigma_x is not None for dataset in datasets):
            return Orthogonal()
        return None

    def term_of(self, dataset: int) -> tuple[Term, int]:
        """A dataset's term, and its row in that."""
        for term in self.data_terms:
            rows = np.flatnonzero(term.numbers == dataset)
            if len(rows):
                return term, int(rows[0])
        raise IndexError(f"There is no dataset {dataset}.")

    def chunks_of(
        self,
        term: Term,
        number: int,
        datasets: Sequence[Dataset],
        loss: str,
        rows: slice | list[int] = slice(None),
        weighing: Weighing | None = None,
        is_fitted: bool = False,
        is_curve: bool = False,
    ) -> list[Chunk]:
        """The chunks of a term for these datasets, which stand for its `rows`.

        Only those that are fitted, or that give the fitted curve, may spare integrals.
        """
        uses_sigma = loss != "poisson"
        is_correlated = uses_sigma and datasets[0].is_correlated
        has_sigma_arrays = bool({type(dataset.sigma) for dataset in examples_of(datasets)} - {float, type(None)})
        has_sigma_row = uses_sigma and has_sigma_arrays and not is_correlated
        own = term.own_uniforms.shape[1]
        program = Program(number, term.choice.engine, loss, own, has_sigma_row, is_correlated, weighing)
        if is_fitted:
            program = replace(program, effort=self._effort(program, term, datasets))
        elif is_curve and self._allows_tables:
            program = replace(program, effort=effort_of_a_curve(program, int(real_points_of(datasets).sum())))
        if datasets[0].is_complex:
            datasets = real_datasets(datasets)
        return make_chunks(program, datasets, term.numbers[rows], term.own[rows], term.common)

    def chunks_of_dataset(self, number: int) -> list[Chunk]:
        """One dataset alone, weighed as in the fit."""
        term, row = self.term_of(number)
        datasets = [self.datasets[number]]
        return self.chunks_of(term, 0, datasets, self.loss, [row], self.weighing_of(term, datasets))

    @cached_property
    def chunks(self) -> list[Chunk]:
        """In the order of the terms."""
        chunks = []
        for number, term in enumerate(self.terms):
            if not len(term.numbers):
                continue
            if number < len(self.groups) + len(self.noises):
                datasets = subset_of(self.datasets, term.numbers)
                weighing = self.weighing_of(term, datasets)
                chunks += self.chunks_of(term, number, datasets, self.loss, weighing=weighing, is_fitted=True)
            else:
                chunks += self.chunks_of(term, number, term.prior_data, "linear")
        return chunks

    @cached_property
    def assembler(self) -> Assembler:
        return Assembler(self.chunks, self.structure, self.column_of, self.block_of)

    def __getstate__(self) -> dict[str, object]:
        """A copy cuts its own chunks, and has no client to fetch through."""
        return {name: value for name, value in vars(self).items() if name not in ("chunks", "assembler", "fetch")}

    def with_datasets(self, datasets: Sequence[Dataset | None]) -> PreparedProblem:
        """The same problem for other data of the same kind. A dataset that is None takes no part."""
        other = copy.copy(self)
        other.datasets = [old if new is None else new for old, new in zip(self.datasets, datasets, strict=True)]
        is_kept = np.array([dataset is not None for dataset in datasets])
        other.terms = list(self.terms)
        for number, term in enumerate(self.data_terms + self.noise_terms):
            rows = is_kept[term.numbers]
            other.terms[number] = replace(term, numbers=term.numbers[rows], own=term.own[rows])
        return other

    def as_least_squares(self, datasets: Sequence[Dataset]) -> PreparedProblem:
        """The same models for other data, with neither a loss nor a fitted noise."""
        other = self.with_datasets(datasets)
        other.terms = other.data_terms + other.terms[len(self.groups) + len(self.noises) :]
        other.noises = []
        other.loss = "linear"
        return other

    def for_workers(self) -> PreparedProblem:
        """A copy that can be fitted where the user's modules are missing: a compiled model is just its tape."""
        other = copy.copy(self)
        other.terms = [_without_function(term) for term in self.terms]
        other.groups = [group._replace(call=_LEFT_BEHIND) for group in self.groups]
        other.noises = [replace(noise, function=_left_behind, model=None) for noise in self.noises]
        other.declarations = {}
        other.derived = {}
        other.derived_terms = {}
        return other

    def redraw_priors(self, generator: np.random.Generator) -> None:
        self.terms = [
            replace(term, prior_data=[redrawn(prior, generator) for prior in term.prior_data]) for term in self.terms
        ]
