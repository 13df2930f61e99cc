"""From a solver that has ended to a result."""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy as np

from ..arrays import Flags, Floats
from ..execution.threads import peak_memory
from ..linalg.rank import condition_number
from ..passes.answers import Sums
from ..passes.fit_objective import FitObjective
from ..passes.pointwise import derived_chunks, model_slopes, shaped_derived, sums_by_dataset, values_by_name
from ..passes.problem import Problem
from ..passes.session import Session
from ..problem.losses import CHI2, COST, ROBUST, robust_variance_factor
from ..solvers.standard_errors import find_errors
from ..solvers.state import Verdict
from ..solvers.trust_region import TrustRegion
from .curves import Curves
from .report import listing
from .result import FitResult
from .uncertainty import Uncertainty, local_covariance


def _add_derived_errors(result: FitResult, problem: Problem, values: Floats) -> None:
    for name, (term, shape, is_local) in problem.derived_terms.items():
        variances = result._uncertainty.of_rows(model_slopes(derived_chunks(problem, term, shape), values))
        result.stderr[name] = shaped_derived(np.sqrt(variances), shape, is_local)
    result.stderr = {name: result.stderr[name] for name in problem.names}


def _remarks(result: FitResult, problem: Problem, sums: Sums, absolute_sigma: bool | None) -> None:
    if result.undetermined and result.converged:
        result.warnings.append(
            f"The data does not determine {listing(result.undetermined)}: other values fit as well. Fix or remove "
            "some of them, or add a prior."
        )
    if sums.slope_shortfall.any():
        rough = [problem.datasets[index].label(index) for index in np.flatnonzero(sums.slope_shortfall).tolist()]
        result.warnings.append(
            f"The derivatives of an integral missed their tolerance in {listing(rough)}, so the minimum and the errors "
            "may be off. Name its singular points in points=, or allow a larger rtol."
        )
    if result.at_bounds:
        result.notes.append(f"On a bound: {listing(result.at_bounds)}. The errors ignore bounds; see result.profile.")
    if problem.omitted:
        result.notes.append(f"{problem.omitted} row{'s' * (problem.omitted > 1)} with NaN or infinity omitted.")
    if absolute_sigma is None and not result.absolute_sigma and problem.loss == "linear":
        if any(dataset.sigma is not None for dataset in problem.datasets):
            result.warnings.append(
                "Only some datasets have a sigma; the others count as sigma = 1, and all errors are scaled."
            )
        elif problem.prior_points:
            result.warnings.append("The data has no sigma, so against the priors it counts as sigma = 1. Give sigma.")
    elif result.absolute_sigma and result.dof > 0 and result.chi2 > result.dof + 5 * math.sqrt(2 * result.dof):
        result.notes.append(
            "chi2 is well above the degrees of freedom, so the model or sigma is off. The errors take sigma as given; "
            f"absolute_sigma=False would enlarge them {math.sqrt(result.reduced_chi2):.3g} times."
        )


def build_result(
    session: Session, solver: TrustRegion, verdict: Verdict, absolute_sigma: bool | None, outcomes: list[Any]
) -> FitResult:
    problem, layout, state, model = session.problem, session.problem.layout, solver.state, solver.model
    objective = solver.objective
    assert isinstance(objective, FitObjective)
    values = objective.values_at(state.x)
    errors = find_errors(
        session.objective(values[-1], direct=True) if model.system.is_matrix_free else objective, model
    )
    sums = sums_by_dataset(problem, model.point.details)
    dof = problem.points + problem.prior_points - errors.rank
    is_robust, chi2 = problem.loss in ROBUST, model.point.cost
    is_absolute = absolute_sigma
    if is_absolute is None:
        is_absolute = problem.loss == "poisson" or (
            not is_robust and all(d.sigma is not None for d in problem.datasets)
        )
    variance = 1.0 if is_absolute else chi2 / dof if dof > 0 else math.nan
    if is_robust:
        chi2 += float(sums.of_loss[CHI2].sum() - sums.cost.sum())
        variance = 1.0 if is_absolute else robust_variance_factor(sums.of_loss.sum(axis=1), problem.points, dof)

    def over_slots(columns: Any, dtype: type = float) -> Any:
        vector: Any = np.zeros(len(layout.start), dtype=dtype)
        vector[problem.free_slots] = columns
        return vector

    def labels(flags: Flags) -> list[str]:
        return [layout.label(slot) for slot in np.sort(problem.free_slots[flags])] if flags.any() else []

    is_spread = session.direct_form == "spread"
    covariance = (lambda: local_covariance(problem, values)) if is_spread else errors.factor.covariance
    undetermined, is_dead = over_slots(errors.undetermined, bool), over_slots(errors.system.norms == 0, bool)
    condition = math.nan if is_spread else cache(lambda: condition_number(errors.system, errors.factor))
    stderr = np.sqrt(
        np.where(errors.undetermined, np.inf, np.where(errors.undetermined, 0, errors.variances) * variance)
    )
    result = FitResult(
        values=values_by_name(problem, values),
        stderr=layout.by_name(over_slots(stderr)),
        chi2=chi2,
        cost=model.point.cost,
        dof=dof,
        points=problem.points + problem.prior_points,
        status=verdict.status,
        message=verdict.message,
        iterations=state.iteration,
        evaluations={
            "chi2": state.evaluations,
            "jacobian": state.jacobians,
            "curvature": state.curvatures,
            "passes": session.passes,
        },
        engine=problem.engine,
        method=session.settings.method,
        linear_solver=session.linear_solver,
        loss=problem.loss,
        loss_scale=float(values[-1]),
        absolute_sigma=bool(is_absolute),
        chi2_per_dataset=sums.of_loss[CHI2 if is_robust else COST],
        undetermined=labels(errors.undetermined),
        at_bounds=[] if solver.box.is_open else labels(solver.box.touches(state.x) | solver.box.pressing(model.point)),
        omitted=problem.omitted,
        history=state.history,
        starts=[(cost, status) for cost, status in outcomes],
        workers=session.executor.loads,
        peak_memory=peak_memory(),
        datasets=problem.datasets,
        _layout=layout,
        _uncertainty=Uncertainty(problem.free_slots, covariance, variance, undetermined, is_dead, condition),
        _curves=Curves(problem.datasets, values, lambda: problem),
        _scale=over_slots(model.scale),
        _derived_locals=[name for name, (_, _, is_local) in problem.derived_terms.items() if is_local],
    )
    if problem.derived_terms:
        _add_derived_errors(result, problem, values)
    _remarks(result, problem, sums, absolute_sigma)
    return result
