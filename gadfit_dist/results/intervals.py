"""Intervals that do not assume a parabolic chi2: by profiling the likelihood, and by the bootstrap."""

from __future__ import annotations

import math
import pickle
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ..arrays import Floats
from ..errors import InputError, ModelError, require_choice, warn
from ..execution.cluster import pack
from ..passes.problem import Problem
from ..passes.session import Session, check_client
from ..problem.dataset import Dataset
from ..solvers.bounds import Box
from ..solvers.settings import Settings
from ..solvers.trust_region import TrustRegion
from .curves import Curves

ONE_SIGMA = math.erf(math.sqrt(0.5))
BOOTSTRAPS = ("residuals", "pairs", "parametric")


def quantile(level: float, dof: int | None) -> float:
    """How many standard errors hold this probability: by Student's t if the variance was estimated."""
    if not 0 < level < 1:
        raise InputError(f"level is a probability, such as 0.95, so it cannot be {level}.")
    return float(special.ndtri(0.5 + level / 2) if dof is None else special.stdtrit(dof, 0.5 + level / 2))


def profile_interval(
    session: Session, values: Floats, column: int, cost: float, rise: float, guess: float
) -> tuple[float, float]:
    """Where the cost, minimised over all other parameters, has risen by `rise`."""
    from scipy.optimize import brentq

    objective = session.objective(values[-1])
    best, label = values[session.problem.free_slots], objective.label(column)
    solved = {float(best[column]): (best, -1.0)}
    doubts = set()

    def excess(value: float) -> float:
        """-1 at the minimum, 0 at the interval's end, and linear for a parabola."""
        if value not in solved:
            x = solved[min((v for v in solved if solved[v][1] < 1), key=lambda v: abs(v - value))][0].copy()
            lower, upper = objective.lower.copy(), objective.upper.copy()
            x[column] = lower[column] = upper[column] = value
            try:
                solver = TrustRegion(objective, x, Settings(max_iter=300), Box(lower, upper))
            except ModelError:
                return 1e3
            if solver.run().status in ("max_iter", "stalled"):
                doubts.add("some of its fits did not converge")
            if solver.model.point.cost < cost - 1e-3 * rise:
                doubts.add(f"chi2 is lower at {label} = {value:.6g}, so start the fit again from there")
            solved[value] = solver.state.x, math.sqrt(max(solver.model.point.cost - cost, 0) / rise) - 1
        return solved[value][1]

    def end(direction: int, bound: float) -> float:
        inner = float(best[column])
        for doubling in range(40):
            outer = float(best[column] + direction * 1.2 * guess * 2**doubling)
            outer = min(outer, bound) if direction > 0 else max(outer, bound)
            if excess(outer) >= 0:
                return float(brentq(excess, inner, outer, xtol=1e-5 * abs(outer - inner)))
            if outer == bound:
                return bound
            inner = outer
        return direction * math.inf

    interval = end(-1, float(objective.lower[column])), end(1, float(objective.upper[column]))
    if doubts:
        warn(f"The profile of {label} is in doubt: {sorted(doubts)[0]}.")
    return interval


@dataclass
class Bootstrap:
    """`samples[name]` has the fits that converged along its first axis."""

    samples: dict[str, Floats]
    failed: int

    @property
    def stderr(self) -> dict[str, Any]:
        return {name: values.std(axis=0, ddof=1) for name, values in self.samples.items()}

    def interval(self, name: str, level: float = ONE_SIGMA) -> tuple[Any, Any]:
        quantile(level, None)
        low, high = np.quantile(self.samples[name], [0.5 - level / 2, 0.5 + level / 2], axis=0)
        return low, high


@dataclass
class _Resampler:
    problem: Problem
    values: Floats
    fitted: list[Any]
    residuals: list[Any]  # weighted, and widened to make up for the degrees of freedom that the fit took
    deviation: float
    method: str
    seed: int

    def _dataset(self, number: int, generator: np.random.Generator) -> Dataset:
        dataset, model = self.problem.datasets[number], self.fitted[number]
        if self.method == "pairs":
            return dataset.select(np.sort(generator.integers(len(dataset), size=len(dataset))))
        if self.problem.loss == "poisson":
            return Dataset(dataset.x, generator.poisson(model), name=dataset.name)
        if self.method == "residuals":
            noise = generator.choice(self.residuals[number], len(dataset))
        else:
            noise = self.deviation * generator.standard_normal(len(dataset) << dataset.is_complex).view(model.dtype)
        sigma = 1.0 if dataset.sigma is None else dataset.sigma
        if dataset.is_correlated:
            noise = np.linalg.cholesky(sigma) @ noise
        else:
            noise = (
                noise.real * np.real(sigma) + 1j * noise.imag * np.imag(sigma)
                if np.iscomplexobj(sigma)
                else noise * sigma
            )
        return Dataset(dataset.x, model + noise, dataset.sigma, dataset.name)

    def fit(self, sample: int, threads: int | None) -> Floats | None:
        """Each sample has its own random stream, so it does not matter who draws it."""
        generator = np.random.default_rng([self.seed, sample])
        problem = self.problem.with_datasets([self._dataset(number, generator) for number in range(len(self.fitted))])
        problem.redraw_priors(generator)
        objective = Session(problem, Settings(), threads=threads).objective(self.values[-1])
        solver = TrustRegion(objective, self.values[problem.free_slots], Settings())
        return objective.values_at(solver.state.x) if solver.run().converged else None


def _fit_samples(packed: bytes, samples: Sequence[int]) -> list[Floats | None]:
    resampler = pickle.loads(packed)
    return [resampler.fit(sample, 1) for sample in samples]


def bootstrap(
    curves: Curves,
    widening: float,
    deviation: float,
    count: int,
    method: str,
    seed: int,
    client: Any,
    by_name: Callable[[Floats], dict[str, Any]],
) -> Bootstrap:
    require_choice("method", method, BOOTSTRAPS)
    problem, numbers = curves.problem, range(len(curves.datasets))
    if count < 2:
        raise InputError(f"A bootstrap needs at least 2 samples, not {count}.")
    if any(dataset.is_lazy for dataset in problem.datasets):
        raise InputError("A bootstrap needs the data in memory.")
    if method == "pairs" and (problem.engine == "finite-difference" or any(d.is_correlated for d in problem.datasets)):
        raise InputError("method='pairs' needs points that are independent of each other. Use method='residuals'.")
    residuals = [curves.residuals(number, problem.loss, True) for number in numbers]
    residuals = [(each - each.mean()) * widening for each in residuals]
    resampler = _Resampler(
        problem, curves.values, [curves.fitted(n) for n in numbers], residuals, deviation, method, seed
    )
    if client is None:
        fits = [resampler.fit(sample, None) for sample in range(count)]
    else:
        check_client(client)
        import dask

        packed = dask.delayed(pack(resampler), name=f"gadfit-problem-{uuid.uuid4().hex}")
        batches = np.array_split(np.arange(count), min(count, 4 * max(1, sum(client.nthreads().values()))))
        tasks = [
            dask.delayed(_fit_samples)(packed, b.tolist(), dask_key_name=f"gadfit-bootstrap-{uuid.uuid4().hex}")
            for b in batches
        ]
        fits = [fit for batch in client.compute(tasks, sync=True) for fit in batch]
    converged = [by_name(values) for values in fits if values is not None]
    if len(converged) < count:
        warn(
            f"{count - len(converged)} of {count} bootstrap fits did not converge and are left out, which may "
            "narrow the spread."
        )
    names = by_name(curves.values)
    return Bootstrap({name: np.array([each[name] for each in converged]) for name in names}, count - len(converged))
