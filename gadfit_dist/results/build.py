"""From a solver that has ended to a result."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Flags, Floats
from ..execution.threads import peak_memory
from ..linalg.covariance import Covariance
from ..linalg.rank import condition_number
from ..passes.answers import Sums
from ..passes.fit_objective import FitObjective
from ..passes.fitted_noise import datasets_without_noise, is_of_noise
from ..passes.pointwise import (
    Values,
    WeightedResiduals,
    data_chunks,
    derived_chunks,
    model_slopes,
    shaped_derived,
    sums_by_dataset,
    values_by_name,
)
from ..passes.prepared_problem import PreparedProblem
from ..passes.session import Session
from ..problem.dataset_table import examples_of
from ..problem.losses import CHI2, COST, ROBUST
from ..problem.robust import RobustSums, variance_from_scatter, variance_from_sigma
from ..solvers.objective import Point
from ..solvers.standard_errors import Errors, find_errors
from ..solvers.state import Verdict
from ..solvers.trust_region import TrustRegion
from .curves import Curves, joined_residuals, may_change
from .remarks import add_remarks
from .report import listing
from .result import FitResult
from .uncertainty import Uncertainty, find_trade_off, local_errors


def _over_slots(problem: PreparedProblem, columns: NDArray[Any]) -> NDArray[Any]:
    """From a vector over the Jacobian's columns to one over the parameters' values, with zeros for the fixed."""
    vector = np.zeros(problem.places.parameters, dtype=columns.dtype)
    vector[problem.free_slots] = columns
    return vector


def _labels(problem: PreparedProblem, columns: Flags) -> list[str]:
    return problem.layout.labels(problem.free_slots[columns]) if columns.any() else []


def _at_bounds(problem: PreparedProblem, solver: TrustRegion) -> list[str]:
    if solver.box.is_open:
        return []
    return _labels(problem, solver.box.touches(solver.state.x) | solver.box.pressing(solver.model.point))


def _is_noise_known(problem: PreparedProblem) -> bool:
    if problem.loss == "poisson" or problem.noises:
        return True
    return all(dataset.sigma is not None for dataset in examples_of(problem.datasets))


def _variance(
    problem: PreparedProblem, sums: Sums, chi2: float, dof: int, threshold: float, is_absolute: bool
) -> float:
    """The factor from the inverse of the normal matrix to the covariance."""
    if problem.loss in ROBUST and is_absolute:
        return variance_from_sigma(RobustSums.of(sums.of_loss), problem.points, problem.loss, threshold)
    if problem.loss in ROBUST:
        return variance_from_scatter(RobustSums.of(sums.of_loss), problem.points, dof)
    if is_absolute:
        return 1.0
    return chi2 / dof if dof > 0 else math.nan


def _curves(session: Session, values: Floats, chi2_per_dataset: Floats) -> Curves:
    """A function that is called may give other values later, so its values at the data are taken now."""
    problem = session.problem
    curves = Curves(problem.datasets, values, chi2_per_dataset, lambda: problem, has_noise=bool(problem.noises))
    if not any(may_change(problem, term) for term in problem.data_terms):
        return curves
    if any(dataset.is_lazy for dataset in examples_of(problem.datasets)):
        return curves
    chunks, order = data_chunks(problem)
    parts = session.executor.run(Values(values)).parts[: len(chunks)]
    curves.stored = np.concatenate([part.value for part in parts])[order]
    if problem.noises or problem.has_sigma_x:
        curves.stored_residuals = joined_residuals(problem, session.executor.run(WeightedResiduals(values)).parts)
    return curves


def _chi2(problem: PreparedProblem, point: Point, sums: Sums) -> float:
    """That of the data and the priors."""
    if problem.noises:
        parts = zip(problem.chunks, point.details, strict=True)
        return sum(float(part.cost.sum()) for chunk, part in parts if not is_of_noise(chunk))
    if problem.loss in ROBUST:
        return point.cost + float(sums.of_loss[CHI2].sum() - sums.cost.sum())
    return point.cost


def _checked_verdict(problem: PreparedProblem, point: Point, verdict: Verdict) -> Verdict:
    """Where the model can go through a point, the likelihood grows without end as that point's noise falls."""
    numbers = datasets_without_noise(problem.chunks, point.details) if problem.noises else []
    if not numbers or verdict.status == "stopped":
        return verdict
    return Verdict(
        "runaway",
        f"The likelihood has no maximum: the noise of {listing([problem.datasets[n].label(n) for n in numbers])} fell "
        "to zero, where the model goes through the points. Give the noise a lower bound, or share it between datasets.",
    )


def _uncertainty(session: Session, curves: Curves, errors: Errors, variance: float) -> Uncertainty:
    problem = session.problem
    uncertainty = Uncertainty(
        slots=problem.free_slots,
        compute=errors.factor.covariance,
        variance=variance,
        undetermined=_over_slots(problem, errors.undetermined),
        dead=_over_slots(problem, errors.system.norms == 0),
        estimate_condition=partial(condition_number, errors.system, errors.factor),
        trade_off=find_trade_off(problem, errors),
    )

    def computed_here() -> Covariance:
        return local_errors(curves.checked_problem(), curves.values).factor.covariance()

    if session.direct_form == "spread":  # the factor stays on the workers, which the fit is about to free
        uncertainty.compute = computed_here
        uncertainty.estimate_condition = math.nan
    return uncertainty


def _stderr(problem: PreparedProblem, values: Floats, errors: Errors, uncertainty: Uncertainty) -> dict[str, Any]:
    """Of all parameters, the derived ones too."""
    variances = np.where(errors.undetermined, 0, errors.variances) * uncertainty.variance
    variances[errors.undetermined] = np.inf  # also where the data fits exactly, and the factor is zero
    named = problem.layout.by_name(_over_slots(problem, np.sqrt(variances)))
    for name, (term, shape, is_local) in problem.derived_terms.items():
        slopes = model_slopes(derived_chunks(problem, term, shape), values)
        named[name] = shaped_derived(np.sqrt(uncertainty.of_rows(slopes)), shape, is_local)
    return {name: named[name] for name in problem.names}


def build_result(
    session: Session,
    solver: TrustRegion,
    verdict: Verdict,
    absolute_sigma: bool | None,
    outcomes: Sequence[Sequence[Any]],
) -> FitResult:
    """`outcomes` are the cost and the status that each start reached."""
    problem, state, model = session.problem, solver.state, solver.model
    objective = solver.objective
    assert isinstance(objective, FitObjective)
    values = objective.values_at(state.x)
    threshold = float(values[problem.places.threshold])
    if model.system.is_matrix_free:
        objective = session.objective(threshold, direct=True)
    errors = find_errors(objective, model)

    sums = sums_by_dataset(problem, model.point.details)
    verdict = _checked_verdict(problem, model.point, verdict)
    offset = objective.cost_offset(model.point)
    chi2_per_dataset = sums.of_loss[CHI2 if problem.loss in ROBUST else COST]
    chi2 = _chi2(problem, model.point, sums)
    points = problem.points + problem.prior_points
    dof = points - errors.rank
    is_absolute = _is_noise_known(problem) if absolute_sigma is None else bool(absolute_sigma)

    curves = _curves(session, values, chi2_per_dataset)
    uncertainty = _uncertainty(session, curves, errors, _variance(problem, sums, chi2, dof, threshold, is_absolute))
    result = FitResult(
        values=values_by_name(problem, values),
        stderr=_stderr(problem, values, errors, uncertainty),
        chi2=chi2,
        cost=model.point.cost - offset,
        dof=dof,
        points=points,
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
        loss_scale=threshold,
        absolute_sigma=is_absolute,
        chi2_per_dataset=chi2_per_dataset.copy(),
        undetermined=_labels(problem, errors.undetermined),
        at_bounds=_at_bounds(problem, solver),
        omitted=problem.omitted,
        history=[step._replace(chi2=step.chi2 - offset) for step in state.history] if offset else state.history,
        starts=[(reached - offset, status) for reached, status in outcomes],
        workers=session.executor.loads,
        peak_memory=peak_memory(),
        datasets=problem.datasets,
        _layout=problem.layout,
        _uncertainty=uncertainty,
        _curves=curves,
        _scale=_over_slots(problem, model.scale),
        _derived_locals=[name for name, derived in problem.derived_terms.items() if derived.is_local],
    )
    add_remarks(result, problem, sums, was_scaling_chosen=absolute_sigma is not None)
    return result
