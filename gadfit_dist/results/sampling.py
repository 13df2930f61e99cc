"""Draw from the posterior: the likelihood times the priors, within the bounds."""

from __future__ import annotations

import math
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Floats
from ..bars import bar
from ..errors import InputError, optional_module, warn
from ..passes.prepared_problem import PreparedProblem
from ..passes.session import Session
from ..problem.dataset_table import examples_of
from ..problem.losses import ROBUST
from ..solvers.settings import Settings
from .chains import WARM_UP, Chain, ChainJob, energy_on, run_chain
from .posterior import Posterior
from .posterior_density import no_posterior, whiten
from .report import listing
from .samples import samples_by_name
from .spreading import run_jobs
from .summary import Summary, Value

if TYPE_CHECKING:
    from distributed import Client

_FEWEST_PER_CHAIN = 8  # draws: R-hat compares the halves of the chains
_MOST_VALUES = 3000  # each gradient is multiplied by a dense matrix of this side
_LARGEST_R_HAT = 1.05
_FEWEST_EFFECTIVE = 50  # draws: with fewer, a standard error is off by 10%, and R-hat itself is not reliable
_MOST_DIVERGENT = 0.02  # of the draws
CHAINS = 4


def _weight_of_data(result: Summary) -> float | None:
    """What turns the data's cost into -2 log likelihood. None if that depends on a noise that is not known."""
    if result.loss in ROBUST:
        return result._density.cost_factor
    if result.absolute_sigma:
        return 1.0
    if result.loss == "poisson" or result._curves.has_noise:
        return 1 / result._uncertainty.variance
    return None


def _require_posterior(result: Summary, problem: PreparedProblem) -> None:
    slots = problem.free_slots
    if not 0 < len(slots) <= _MOST_VALUES:
        raise InputError(f"Sampling takes from 1 to {_MOST_VALUES} free values, and this fit has {len(slots)}.")
    if not result._uncertainty.variance > 0:
        raise InputError("The residuals leave no estimate of the noise, so there is no posterior. Give sigma.")
    is_traded = (result._uncertainty.undetermined & ~result._uncertainty.dead)[slots]  # a dead value will be probed
    is_endless = is_traded & np.isinf(problem.upper[slots] - problem.lower[slots])
    if is_endless.any():
        raise no_posterior(listing([problem.layout.label(slot) for slot in np.sort(slots[is_endless])]))


def _run_chains(
    result: Summary, problem: PreparedProblem, count: int, length: int, seed: int, client: Client | None
) -> list[Chain]:
    """Workers take whole chains. But lazy data stays where it is, and then they share each gradient."""
    values, weight = result._curves.values, _weight_of_data(result)
    is_lazy = any(dataset.is_lazy for dataset in examples_of(problem.datasets))
    session = Session(problem, Settings(), client if is_lazy else None)
    try:
        energy = energy_on(session, values, weight)
        coordinates = whiten(energy, values[problem.free_slots])
        if client is not None and not is_lazy:
            job = ChainJob(problem.for_workers(), values, weight, coordinates, length, seed)
            return run_jobs(job, count, client, "chains")
        with bar(count * (WARM_UP + length), "sampling", "draws") as progress:
            return [run_chain(energy, coordinates, length, [seed, number], progress.update) for number in range(count)]
    finally:
        session.close()


def _diagnose(draws: Floats, chains: int) -> tuple[Value, Value]:
    """Vehtari and others' effective size and R-hat, by ranks. The chains take turns along the first axis."""
    statistics = optional_module("arviz_stats.base", "sample").array_stats
    by_chain = draws.reshape(len(draws) // chains, chains, -1)
    is_varying = np.ptp(by_chain, axis=(0, 1)) != 0
    ess = np.full(len(is_varying), float(len(draws)))
    r_hat = np.ones(len(is_varying))
    if is_varying.any():
        ess[is_varying] = statistics.ess(by_chain[..., is_varying], chain_axis=1, draw_axis=0)
        r_hat[is_varying] = statistics.rhat(by_chain[..., is_varying], chain_axis=1, draw_axis=0)
    return ess.reshape(draws.shape[1:])[()], r_hat.reshape(draws.shape[1:])[()]


def _doubts(posterior: Posterior, result: Summary, draws: int) -> list[str]:
    doubts = []
    unmixed = [
        name
        for name in posterior.values
        if not np.all((posterior.r_hat[name] <= _LARGEST_R_HAT) & (posterior.ess[name] >= _FEWEST_EFFECTIVE))
        and np.any(posterior.stderr[name])
    ]
    if unmixed:
        r_hat = max(np.max(posterior.r_hat[name]) for name in unmixed)
        ess = min(np.min(posterior.ess[name]) for name in unmixed)
        doubts.append(
            f"The chains have not mixed for {listing(unmixed)}: R-hat is up to {r_hat:.3g}, and the draws are worth "
            f"as few as {ess:.0f}. Take more draws. If that does not help, the posterior may have several peaks or "
            "no end: give bounds or priors."
        )
    if posterior.divergences > _MOST_DIVERGENT * draws:
        doubts.append(
            f"{posterior.divergences} of {draws} draws diverged, so a narrow or curved part of the posterior may be "
            "missing. Give bounds where the model is not defined, or fit parameters that are less entangled."
        )
    if not result.converged:
        doubts.append("The fit had not converged, so the chains may have started away from the highest peak.")
    return doubts


def check_request(draws: int, seed: int, chains: int = CHAINS) -> None:
    """All that can be refused before any work."""
    if not (isinstance(chains, Integral) and chains >= 2):
        raise InputError(f"chains must be a whole number, at least 2, so that they can be compared; not {chains!r}.")
    if not (isinstance(draws, Integral) and draws >= _FEWEST_PER_CHAIN * chains):
        raise InputError(f"draws must be a whole number, at least {_FEWEST_PER_CHAIN * chains}; not {draws!r}.")
    if not (isinstance(seed, Integral) and seed >= 0):
        raise InputError(f"seed must be a whole number that is not negative, not {seed!r}.")
    for module in ("mici", "arviz_stats.base"):
        optional_module(module, "sample")


def sample(result: Summary, draws: int, seed: int, client: Client | None, chains: int) -> Posterior:
    check_request(draws, seed, chains)
    problem = result._checked_problem()
    _require_posterior(result, problem)
    runs = _run_chains(result, problem, chains, math.ceil(draws / chains), seed, client)
    in_turns = np.stack([run.draws for run in runs], axis=1).reshape(-1, len(problem.free_slots))
    vectors = np.tile(result._curves.values, (len(in_turns), 1))
    vectors[:, problem.free_slots] = in_turns
    named = samples_by_name(problem, vectors)
    posterior = Posterior({}, {}, {}, sum(run.divergences for run in runs))
    for name, values in named.items():
        posterior.values[name] = values[:draws]
        posterior.ess[name], posterior.r_hat[name] = _diagnose(values, chains)
    posterior.warnings = _doubts(posterior, result, draws)
    if posterior.warnings:
        warn(" ".join(posterior.warnings))
    return posterior
