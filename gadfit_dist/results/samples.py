"""Samples of all parameters by name, from a bootstrap or from the posterior."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from ..arrays import Floats
from ..errors import InputError, did_you_mean
from ..passes.pointwise import derived_chunks, model_values
from ..passes.prepared_problem import PreparedProblem
from .levels import tails
from .summary import Value


def samples_by_name(problem: PreparedProblem, vectors: Floats) -> dict[str, Floats]:
    """`vectors` has a vector of values in each row. The samples of a name lie along their first axis."""
    places = problem.layout.by_name(np.arange(problem.places.size))
    named = {name: vectors[:, place] for name, place in places.items()}
    for name, (term, shape, is_local) in problem.derived_terms.items():
        chunks = derived_chunks(problem, term, shape)
        if is_local:
            shape = (len(term.numbers), *shape)
        entries = np.empty((len(vectors), math.prod(shape)))
        for row, values in zip(entries, vectors, strict=True):
            row[:] = model_values(chunks, np.ascontiguousarray(values))
        named[name] = entries.reshape(len(vectors), *shape)
    return {name: named[name] for name in problem.names}


def deviations(samples: Mapping[str, Floats]) -> dict[str, Value]:
    """The first sample is taken off, so that a fixed value has exactly none."""
    return {name: (values - values[:1]).std(axis=0, ddof=1) for name, values in samples.items()}


def central_interval(samples: Mapping[str, Floats], name: str, level: float) -> tuple[Value, Value]:
    if name not in samples:
        raise InputError(f"{name!r} is not a parameter.{did_you_mean(name, samples)}")
    low, high = np.quantile(samples[name], tails(level), axis=0)
    return low, high
