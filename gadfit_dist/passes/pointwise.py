"""A model's values and derivatives point by point, computed in this process, on request."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Floats
from ..calculus.plain import ADVICE
from ..errors import IntegrationError
from ..execution.threads import ThreadExecutor
from ..problem.dataset import Dataset
from .chunk import Chunk, Request
from .problem import Problem, Term


def _contents(chunks: Sequence[Chunk], kind: str, values: Floats) -> list[Any]:
    return [part.content for part in ThreadExecutor(chunks).run(Request(kind, values)).parts]


def model_values(chunks: Sequence[Chunk], values: Floats) -> Floats:
    """At the chunks' points, end to end."""
    contents = _contents(chunks, "values", values)
    for chunk, (_, missed) in zip(chunks, contents, strict=True):
        if (missed > 0).any():
            point = int(np.argmax(missed > 0))
            label = chunk.label(int(np.searchsorted(chunk.offsets, point, side="right")) - 1)
            x = ", ".join(f"{value:.8g}" for value in chunk.x_at(point))
            raise IntegrationError(f"An integral missed its tolerance for {label} at x = {x}. {ADVICE}")
    return np.concatenate([value for value, _ in contents])


def model_slopes(chunks: Sequence[Chunk], values: Floats, weighted: bool = False) -> Any:
    """A sparse matrix with a row for each of the chunks' points and a column for each of the values."""
    from scipy.sparse import csr_array, vstack

    matrices = _contents(chunks, "jacobian" if weighted else "slopes", values)
    return vstack(
        [
            csr_array((matrix.data, chunk.slots[matrix.indices], matrix.indptr), (chunk.points, len(values)))
            for chunk, matrix in zip(chunks, matrices, strict=True)
        ],
        format="csr",
    )


def chunks_at(problem: Problem, number: int, x: Floats) -> list[Chunk]:
    """One dataset's model at other x."""
    term, row = problem.term_of(number)
    dataset = problem.datasets[number]
    stand_in = Dataset(x, np.zeros(x.shape[-1], dtype=complex if dataset.is_complex else float), name=dataset.name)
    return problem.chunks_of(term, 0, [stand_in], "linear", [row])


def derived_chunks(problem: Problem, term: Term, shape: tuple[int, ...]) -> list[Chunk]:
    """Every element of a derived parameter, dataset by dataset."""
    size = math.prod(shape)
    return problem.chunks_of(term, 0, [Dataset(np.arange(size), np.zeros(size))] * len(term.numbers), "linear")


def shaped_derived(entries: Floats, shape: tuple[int, ...], is_local: bool) -> Any:
    return entries.reshape(-1, *shape) if is_local else entries.reshape(shape) if shape else float(entries[0])


def values_by_name(problem: Problem, values: Floats) -> dict[str, Any]:
    """All parameters, the derived ones too."""
    named = problem.layout.by_name(values)
    for name, (term, shape, is_local) in problem.derived_terms.items():
        named[name] = shaped_derived(model_values(derived_chunks(problem, term, shape), values), shape, is_local)
    return {name: named[name] for name in problem.names}


def data_chunks(problem: Problem) -> tuple[list[Chunk], Any]:
    """The chunks of the data, and the permutation that puts their points in the order of the datasets."""
    chunks = [chunk for chunk in problem.chunks if chunk.program.number < len(problem.data_terms)]
    if len(problem.data_terms) == 1:
        return chunks, slice(None)
    owners = np.concatenate([np.repeat(chunk.datasets, np.diff(chunk.offsets)) for chunk in chunks])
    return chunks, np.argsort(owners, kind="stable")


def fitted_values(problem: Problem, values: Floats) -> Floats:
    """The model at every point of the data, a complex one as two."""
    chunks, order = data_chunks(problem)
    return np.asarray(model_values(chunks, values)[order])
