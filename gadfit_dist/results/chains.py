"""Markov chains over the posterior, by Mici's No-U-Turn sampler on the fit's exact gradient."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats
from ..errors import optional_module
from ..passes.prepared_problem import PreparedProblem
from ..passes.session import Session
from ..solvers.settings import Settings
from .posterior_density import Energy, Whitened

WARM_UP = 200  # draws that tune the step and are dropped. Few, since the fit has given the place and the shape
_ACCEPTANCE = 0.85  # that the step is tuned to. Above the usual 0.8, for the folds at the bounds
_DEEPEST_TREE = 8  # a draw takes at most 2^8 gradients
_START_SPREAD = 1.5  # standard deviations: chains that start apart can show that they have not met


class Chain(NamedTuple):
    draws: Floats  # (draws, columns)
    divergences: int  # draws whose path broke off, where the posterior bends too sharply or the model fails


def energy_on(session: Session, values: Floats, weight: float | None) -> Energy:
    problem = session.problem
    objective = session.objective(values[problem.places.threshold])
    # Tables of integrals are checked at the fitted values, as in the fit, and dropped if they fail.
    objective.confirm(objective.at(values[problem.free_slots]), lambda: 1.0)
    return Energy(objective, weight)


@np.errstate(all="ignore")
def run_chain(
    energy: Energy, coordinates: Whitened, length: int, seed: list[int], on_draw: Callable[[], object] = lambda: None
) -> Chain:
    mici = optional_module("mici", "sample")
    generator = np.random.default_rng(seed)

    def gradient_and_energy(z: Floats) -> tuple[Floats, float]:
        value, gradient = coordinates.energy_at(energy, z)
        return gradient, value

    def trace(state: Any) -> dict[str, Floats]:
        on_draw()
        return {"x": coordinates.x(state.pos)}

    start = _START_SPREAD * generator.standard_normal(len(coordinates.peak))
    while not math.isfinite(coordinates.energy_at(energy, start)[0]):
        start /= 2
    system = mici.systems.EuclideanMetricSystem(
        lambda z: coordinates.energy_at(energy, z)[0], grad_neg_log_dens=gradient_and_energy
    )
    integrator = mici.integrators.LeapfrogIntegrator(system)
    sampler = mici.samplers.DynamicMultinomialHMC(system, integrator, generator, max_tree_depth=_DEEPEST_TREE)
    adapters = [mici.adapters.DualAveragingStepSizeAdapter(_ACCEPTANCE), mici.adapters.OnlineVarianceMetricAdapter()]
    _, traces, statistics = sampler.sample_chains(
        WARM_UP, length, [start], adapters=adapters, trace_funcs=[trace], trace_warm_up=True, display_progress=False
    )
    draws = np.array(traces["x"][0][WARM_UP:])
    if np.isnan(draws).any() or len(draws) < length:  # Mici ends a chain early on Ctrl-C, and says nothing
        raise KeyboardInterrupt
    return Chain(draws, int(np.count_nonzero(statistics["diverging"][0][WARM_UP:])))


@dataclass
class ChainJob:
    """A whole chain on one worker. Each has its own random stream, so it does not matter who runs it."""

    problem: PreparedProblem
    values: Floats
    weight: float | None
    coordinates: Whitened
    length: int
    seed: int

    def __call__(self, number: int, threads: int | None) -> Chain:
        energy = energy_on(Session(self.problem, Settings(), threads=threads), self.values, self.weight)
        return run_chain(energy, self.coordinates, self.length, [self.seed, number])
