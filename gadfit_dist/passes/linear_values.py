"""Which of a problem's free values enter its models linearly. The graph tells; without one, the model is probed."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ..ad.tape import Tape
from ..arrays import Flags, Floats, Indices
from ..engines.base import input_nodes
from ..engines.compiled import CompiledEngine
from ..engines.linearity import linear_inputs
from ..engines.model import Call, Signature
from ..errors import InputError, ModelError
from ..solvers.linear_probe import probe_linear, probe_strides
from ..solvers.projection import Linear
from .pointwise import chunks_at, model_values
from .prepared_problem import PreparedProblem, Term

_LAZY_SAMPLE = 1000  # rows
_LARGEST_PROBED_ARRAY = 12  # elements that are probed one by one; a longer array is linear as a whole or not at all


def linear_columns(problem: PreparedProblem) -> Linear:
    """The free values in which all models are linear at once. Any other that has no start is an error."""
    layout = problem.layout
    is_linear = np.ones(len(problem.start), dtype=bool)
    is_amplitude = np.zeros(len(problem.start), dtype=bool)
    for term in problem.data_terms:
        is_free = np.concatenate([layout.is_free[term.own_uniforms].any(axis=0), layout.is_free[term.common_uniforms]])
        lacks_start = layout.lacks_start[term.uniform_places(0)] & is_free
        found = _from_graph(term, is_free, lacks_start)
        if found is None or (lacks_start & ~found.columns).any():
            probed = _from_probes(problem, term, is_free, lacks_start)
            found = Linear(probed, amplitudes=probed)
        is_linear[term.places_of(~found.columns)] = False
        is_amplitude[term.places_of(found.amplitudes)] = True
    for term, noise in zip(problem.noise_terms, problem.noises, strict=True):
        is_linear[term.places_of(problem.is_among(term, Call(noise.function, (), noise.own_names)))] = False
    _require_starts(problem, is_linear[: len(layout.start)])
    return Linear(is_linear[problem.free_slots], (is_linear & is_amplitude)[problem.free_slots])


def _require_starts(problem: PreparedProblem, is_linear: Flags) -> None:
    layout = problem.layout
    needs_start = layout.lacks_start & layout.is_free & ~is_linear
    if needs_start.any():
        slots = layout.owner(int(np.argmax(needs_start)))
        raise InputError(
            f"Parameter {slots.name!r} needs a start value, such as gd.{'Local' if slots.is_local else 'Param'}(1.0) "
            f"or --{'local' if slots.is_local else 'param'} {slots.name}=1. Only those that enter the model linearly, "
            "and do not multiply each other, can do without."
        )


def _from_graph(term: Term, is_free: Flags, lacks_start: Flags) -> Linear | None:
    engine = term.choice.engine
    if not isinstance(engine, CompiledEngine):
        return None
    return _read_tape(engine.tape, term.model.signature, tuple(is_free.tolist()), tuple(lacks_start.tolist()))


@lru_cache(maxsize=256)
def _read_tape(tape: Tape, signature: Signature, is_free: Sequence[bool], is_preferred: Sequence[bool]) -> Linear:
    _, uniforms = input_nodes(signature)
    free = [node for node, flag in zip(uniforms, is_free, strict=True) if flag]
    preferred = [node for node, flag in zip(uniforms, is_preferred, strict=True) if flag]
    linear = linear_inputs(tape.outputs[0], free, preferred)
    return Linear(
        columns=np.array([node in linear for node in uniforms], dtype=bool),
        amplitudes=np.array([linear.get(node, False) for node in uniforms], dtype=bool),
    )


def _candidates(term: Term, is_free: Flags, lacks_start: Flags) -> list[Indices]:
    """Sets of uniforms that are probed together, those without a start first."""
    sizes = [int(np.prod(shape)) for _, shape in term.model.signature.parameters]
    candidates = []
    for uniforms in np.split(np.arange(len(is_free)), np.cumsum(sizes)[:-1]):
        free = uniforms[is_free[uniforms]]
        candidates += [free] if len(free) > _LARGEST_PROBED_ARRAY else list(free[:, None])
    return sorted(candidates, key=lambda uniforms: not lacks_start[uniforms].any())


def _from_probes(problem: PreparedProblem, term: Term, is_free: Flags, lacks_start: Flags) -> Flags:
    """On the first dataset."""
    number = int(term.numbers[0])
    dataset = problem.datasets[number]
    if dataset.is_lazy and not lacks_start.any():
        return np.zeros_like(is_free)  # its rows may be readable only by the workers
    x = np.squeeze(dataset.sample_x(_LAZY_SAMPLE)) if dataset.is_lazy else dataset.x
    chunks = chunks_at(problem, number, x)
    places = term.uniform_places(0)
    start = problem.start[places]
    strides = probe_strides(start, problem.lower[places], problem.upper[places])

    def model_at(uniforms: Floats) -> Floats:
        values = problem.start.copy()
        values[places] = uniforms
        try:
            return model_values(chunks, values)
        except (ModelError, ArithmeticError, ValueError):  # a linear model is defined wherever its start is
            return np.array(np.nan)

    return probe_linear(model_at, start, strides, _candidates(term, is_free, lacks_start), term.choice.engine.accuracy)
