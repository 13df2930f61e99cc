"""Generated programs against NumPy itself. No audit stands between: the tape is evaluated and compiled directly."""

import numpy as np
import pytest

from gadfit_dist.ad.evaluate import evaluate
from gadfit_dist.ad.graph import placeholder
from gadfit_dist.equations.staged import Staged
from gadfit_dist.kernels.kernel import Segments
from gadfit_dist.tracing.branches import Points, Scope, Untraceable
from gadfit_dist.tracing.rebinding import FOR_TRACERS
from gadfit_dist.tracing.recording import trace
from gadfit_dist.tracing.tracer import Tracer, as_tracer
from tests.tracing.programs import KINDS, PARAMETERS, X, function_of, on_numpy, random_program

ROW = placeholder("x")
UNIFORMS = {placeholder(name): value for name, value in PARAMETERS.items()}


def traced(lines, name):
    def call():
        variables = FOR_TRACERS.rebind(function_of(lines))(Tracer(ROW, -1), *map(Tracer, UNIFORMS))
        return as_tracer(variables[name])[None]  # so that it is not taken for a model's value at each point

    return trace(call, Scope(points=Points([ROW], len(X))))[0]


def is_traced(lines):
    try:
        traced(lines, "v0")
    except Untraceable:
        return False
    return True


def interpreted(nodes):
    return np.array([np.broadcast_to(value, len(X)) for value in evaluate(nodes, {ROW: X, **UNIFORMS})])


def compiled(nodes):
    segments = Segments.single([X], len(X), len(UNIFORMS))
    return Staged(list(UNIFORMS), [ROW], nodes).evaluate(segments, np.array(list(UNIFORMS.values())))


def values_of(tracer, run):
    grid = tracer.grid()
    values = run(list(grid.flat)).reshape(*grid.shape, len(X))
    if tracer.axis is None:
        np.testing.assert_array_equal(values, np.broadcast_to(values[..., :1], values.shape), "the points are hidden")
        return values[..., 0]
    return np.swapaxes(values, tracer.axis - 1, -1)[..., 0]


def check(lines, run):
    """How many of the program's variables are traced. Each of those must be what NumPy has."""
    count = 0
    for name, expected in on_numpy(lines).items():
        try:
            tracer = traced(lines, name)
        except Untraceable:
            continue
        count += 1
        expected, message = np.asarray(expected), "\n".join([name, *lines])
        assert tracer.dtype == expected.dtype, message
        for part in (np.real, np.imag) if expected.dtype == complex else (np.real,):
            found, wanted = values_of(part(tracer), run), part(expected) * 1.0
            assert found.shape == wanted.shape, message
            np.testing.assert_allclose(
                found, wanted, rtol=1e-11, atol=1e-11 * abs(expected * 1.0).max(), err_msg=message
            )
    return count


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_a_program_means_what_it_means_to_numpy(kind, seed):
    lines = random_program(kind, seed, is_traced)
    assert check(lines, interpreted) >= 6


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_so_does_its_machine_code(kind):
    for seed in (100, 101):
        assert check(random_program(kind, seed, is_traced), compiled) >= 6
