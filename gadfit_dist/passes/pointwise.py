"""A model's values and derivatives point by point, computed in this process, on request."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..arrays import Floats, Indices, dot, sum_by_index
from ..engines.economy import Economy
from ..engines.plain import ADVICE
from ..errors import IntegrationError
from ..execution.threads import ThreadExecutor
from ..kernels.kernel import Cancel
from ..problem.dataset import Dataset
from ..problem.losses import CHI2, COST, ROBUST, SIGNAL
from .answers import Answer, Part, Sums
from .chunk import Chunk, Request, Residuals
from .prepared_problem import PreparedProblem, Term
from .weighing import linearise, weigh, whitened

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class ModelValues(NamedTuple):
    value: Floats
    shortfall: Floats  # positive where an integral missed its tolerance


class Values(Request[ModelValues]):
    def answer(self, chunk: Chunk, cancel: Cancel) -> Answer[ModelValues]:
        return Answer(
            [ModelValues(*chunk.program.engine.values(chunk.engine_segments(self.values), self.values, cancel))]
        )


@dataclass
class Slopes(Request["csr_array"]):
    """The model's derivatives over the chunk's slots. Weighted, they are the rows of the Jacobian."""

    weighted: bool

    def answer(self, chunk: Chunk, cancel: Cancel) -> Answer[csr_array]:
        return Answer([linearise(chunk, self.values, cancel, self.weighted).jacobian])


class WeightedResiduals(Request[Residuals]):
    """Of a chunk that has a `Weighing`, or else of one with independent Gaussian points."""

    @np.errstate(all="ignore")
    def answer(self, chunk: Chunk, cancel: Cancel) -> Answer[Residuals]:
        if chunk.program.weighing:
            return Answer([chunk.program.weighing.residuals(chunk, self.values, cancel)])
        model, _ = chunk.program.engine.values(chunk.model_segments, self.values, cancel)
        sigma = chunk.sigma(self.values)
        return Answer([Residuals(whitened(chunk, chunk.columns.y - model) / sigma, sigma)])


class ChunkMisfit(NamedTuple):
    chi2: float
    signal: float


class Misfit(Request[ChunkMisfit]):
    """chi2 alone, which needs no derivatives."""

    def answer(self, chunk: Chunk, cancel: Cancel) -> Answer[ChunkMisfit]:
        if chunk.program.weighing:
            (part,) = WeightedResiduals(self.values).answer(chunk, cancel).parts
            signal = chunk.columns.y / part.sigma
            return Answer([ChunkMisfit(dot(part.weighted, part.weighted), dot(signal, signal))])
        model, _ = chunk.program.engine.values(chunk.model_segments, self.values, cancel)
        sums = weigh(chunk, model, self.values).sums
        squares = sums[CHI2 if chunk.program.loss in ROBUST else COST]
        return Answer([ChunkMisfit(float(np.sum(squares)), float(np.sum(sums[SIGNAL])))])


def ask_here(chunks: Sequence[Chunk], request: Request[Part]) -> list[Part]:
    """Each chunk's part of the answer, computed on the threads of this process."""
    answer: Answer[Part] = ThreadExecutor(chunks).run(request)
    return answer.parts


def model_values(chunks: Sequence[Chunk], values: Floats, economies: dict[int, Economy] | None = None) -> Floats:
    """At the chunks' points, end to end."""
    parts = ask_here(chunks, Values(values, economies=economies))
    for chunk, part in zip(chunks, parts, strict=True):
        if (part.shortfall > 0).any():
            point = int(np.argmax(part.shortfall > 0))
            label = chunk.label(chunk.segment_of(point))
            x = ", ".join(f"{value:.8g}" for value in chunk.x_at(point))
            raise IntegrationError(f"An integral missed its tolerance for {label} at x = {x}. {ADVICE}")
    return np.concatenate([part.value for part in parts])


def model_slopes(
    chunks: Sequence[Chunk], values: Floats, weighted: bool = False, economies: dict[int, Economy] | None = None
) -> csr_array:
    """A sparse matrix with a row for each of the chunks' points and a column for each of the values."""
    from scipy.sparse import csr_array, vstack

    matrices = ask_here(chunks, Slopes(values, weighted, economies=economies))
    return vstack(
        [
            csr_array((matrix.data, chunk.slots[matrix.indices], matrix.indptr), (chunk.points, len(values)))
            for chunk, matrix in zip(chunks, matrices, strict=True)
        ],
        format="csr",
    )


def chunks_at(problem: PreparedProblem, number: int, x: Floats) -> list[Chunk]:
    """One dataset's model at other x."""
    term, row = problem.term_of(number)
    dataset = problem.datasets[number]
    stand_in = Dataset(x, np.zeros(x.shape[-1], dtype=complex if dataset.is_complex else float), name=dataset.name)
    return problem.chunks_of(term, 0, [stand_in], "linear", [row], is_curve=True)


def derived_chunks(problem: PreparedProblem, term: Term, shape: tuple[int, ...]) -> list[Chunk]:
    """Every element of a derived parameter, dataset by dataset."""
    size = math.prod(shape)
    return problem.chunks_of(term, 0, [Dataset(np.arange(size), np.zeros(size))] * len(term.numbers), "linear")


def shaped_derived(entries: Floats, shape: tuple[int, ...], is_local: bool) -> Any:
    if is_local:
        return entries.reshape(-1, *shape)
    return entries.reshape(shape) if shape else float(entries[0])


def values_by_name(problem: PreparedProblem, values: Floats) -> dict[str, Any]:
    """All parameters, the derived ones too."""
    named = problem.layout.by_name(values)
    for name, (term, shape, is_local) in problem.derived_terms.items():
        named[name] = shaped_derived(model_values(derived_chunks(problem, term, shape), values), shape, is_local)
    return {name: named[name] for name in problem.names}


def data_chunks(problem: PreparedProblem) -> tuple[list[Chunk], Indices | slice]:
    """The chunks of the data, and the permutation that puts their points in the order of the datasets."""
    chunks = [chunk for chunk in problem.chunks if chunk.program.number < len(problem.data_terms)]
    if len(problem.data_terms) == 1:
        return chunks, slice(None)
    owners = np.concatenate([np.repeat(chunk.datasets, np.diff(chunk.offsets)) for chunk in chunks])
    return chunks, np.argsort(owners, kind="stable")


def fitted_values(problem: PreparedProblem, values: Floats, economies: dict[int, Economy]) -> Floats:
    """The model at every point of the data, a complex one as two."""
    chunks, order = data_chunks(problem)
    return np.asarray(model_values(chunks, values, economies)[order])


def sums_by_dataset(problem: PreparedProblem, sums: Sequence[Sums]) -> Sums:
    """From the sums of each chunk, a table with a row for each dataset. The priors are left out."""
    chunks = [chunk for chunk in problem.chunks if chunk.program.number < len(problem.data_terms)]
    if len(chunks) == len(problem.datasets) == 1:
        return sums[0]
    numbers = np.concatenate([chunk.datasets for chunk in chunks])
    table = np.concatenate([part.table for part in sums[: len(chunks)]])
    return Sums(np.array([sum_by_index(numbers, column, len(problem.datasets)) for column in table.T]).T)
