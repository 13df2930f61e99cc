"""A problem and an executor together, as the objective that a solver minimises."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Flags, Floats
from ..calculus.differences import is_out_of_range
from ..calculus.plain import ADVICE
from ..engines.finite_difference import call_plain
from ..errors import IntegrationError, ModelError, OdeError
from ..linalg.matrix_free import MatrixFreeSystem
from ..linalg.system import Border, System
from ..problem.losses import COST, SIGNAL
from ..solvers.objective import Objective, Point
from .chunk import Answer, Fault, Request
from .problem import Problem

CornerMaker = Callable[[Floats, Floats, Floats], Border]  # (values, gradient, norms) -> a corner on the workers


class FitObjective(Objective):
    def __init__(
        self,
        problem: Problem,
        run_pass: Callable[[Request], Answer],
        values: Floats,
        form: str,
        method: str,
        corners: CornerMaker | None = None,
    ) -> None:
        """`values` supplies those that are not free."""
        self.problem, self._pass, self._values, self._corners = problem, run_pass, values, corners
        self.form, self._method = form, method
        self.lower, self.upper = problem.lower[problem.free_slots], problem.upper[problem.free_slots]
        self.dof = problem.points + problem.prior_points - problem.structure.size
        self.accuracy = max(term.choice.engine.accuracy for term in problem.terms)
        self.slope_accuracy = max(term.choice.engine.slope_accuracy for term in problem.terms)

    @cached_property
    def is_shared(self) -> Flags:
        layout = self.problem.layout
        flags = np.zeros(len(layout.start), dtype=bool)
        for slots in layout.slots.values():
            flags[slots.span] = slots.count == 1 and slots.size <= 100
        return flags[self.problem.free_slots]

    def label(self, column: int) -> str:
        return self.problem.layout.label(self.problem.free_slots[column])

    def values_at(self, x: Floats) -> Floats:
        values = self._values.copy()
        values[self.problem.free_slots] = x
        return values

    def _run(self, kind: str, values: Floats, direction: Floats | None = None) -> Answer:
        vector = None
        if direction is not None:
            vector = np.zeros(len(values))
            vector[self.problem.free_slots] = direction
        return self._pass(Request(kind, values, vector))

    def _vector(self, kind: str, values: Floats, direction: Floats) -> Floats:
        return self.problem.assembler.vector([part.content for part in self._run(kind, values, direction).parts])

    def _system(self, answer: Answer, form: str, values: Floats) -> System:
        assembler, corners = self.problem.assembler, self._corners
        if form == "gram":
            return assembler.gram(answer, self._method, self.slope_accuracy)
        if form == "root":
            return assembler.root(answer, self._method, self.slope_accuracy)
        if form == "spread" and corners:
            return assembler.spread(answer, lambda *vectors: corners(values, *vectors), self.slope_accuracy)
        gradient, squares = (assembler.vector([part.content[i] for part in answer.parts]) for i in (0, 1))
        return MatrixFreeSystem(gradient, np.sqrt(squares), lambda vector: self._vector("product", values, vector))

    def at(self, x: Floats) -> Point:
        """The point's `details` are each chunk's sums."""
        values, form = self.values_at(x), self.form
        answer = self._run(form, values)
        sums = [part.sums for part in answer.parts]
        if len(sums) == 1 and len(sums[0]) == 1:
            cost, signal, *_, missed, _ = sums[0][0].tolist()
        elif len(self.problem.terms) == 1:
            cost, signal, *_, missed, _ = np.concatenate([table.T for table in sums], axis=1).sum(axis=1).tolist()
        else:
            cost, signal, missed = (
                np.concatenate([table[:, [COST, SIGNAL, -2]].T for table in sums], axis=1).sum(axis=1).tolist()
            )
        if missed > 0 or not math.isfinite(cost):
            cost = np.nan
            if any(term.choice.can_raise for term in self.problem.terms):
                self._let_model_raise(self._first_fault(values), values)
        return Point(x, cost, signal, lambda: self._system(answer, form, values), sums)

    def curvature(self, point: Point, direction: Floats) -> Floats:
        return self._vector("curvature", self.values_at(point.x), direction)

    @property
    def sharper_form(self) -> str | None:
        if self.form == "gradient":
            return "spread" if self._corners else "gram" if self.problem.structure.border <= 5000 else None
        return "root" if self.form == "gram" and not self.problem.assembler.has_sparse else None

    def _first_fault(self, values: Floats) -> Fault | None:
        faults = [part.content for part in self._run("fault", values).parts if part.content]
        return min(faults, key=lambda fault: (fault.what == "slope", fault.dataset)) if faults else None

    def _let_model_raise(self, fault: Fault | None, values: Floats) -> None:
        """Call the function itself where the engine gave NaN, in case that stands for an exception."""
        if fault is None or fault.what != "value" or fault.detail:
            return
        term, row = self.problem.term_of(fault.dataset)
        dataset = self.problem.datasets[fault.dataset]
        is_whole = not (term.choice.engine.splits_datasets or dataset.is_lazy)
        rows: Any = dataset.as_real().x_rows if is_whole else np.array([fault.x, fault.x]).T
        try:
            with np.errstate(all="ignore"):
                call_plain(term.model, rows, values[np.concatenate([term.own[row, 1:], term.common[:-1]])])
        except Exception as error:
            if not is_out_of_range(error):
                error.add_note(f"Raised by the model for {dataset.label(fault.dataset)}.")
                raise

    def explain(self, x: Floats) -> ModelError:
        values = self.values_at(x)
        fault = self._first_fault(values)
        if fault is None:
            return ModelError("The sum of squares overflows. Start nearer to the data, or use other units.")
        dataset = self.problem.datasets[fault.dataset]
        place = f"{dataset.label(fault.dataset)}, row {fault.row >> dataset.is_complex} (x = "
        place += ", ".join(f"{value:.8g}" for value in fault.x[: dataset.variables or 1]) + ")"
        if fault.what == "integral":
            return IntegrationError(
                f"An integral missed its tolerance in {place}, by about {fault.value:.2g}. {ADVICE}"
            )
        if fault.detail:
            return OdeError(
                f"In {dataset.label(fault.dataset)}: {fault.detail} Try other values, or a larger max_steps."
            )
        if fault.what == "slope":
            return ModelError(
                f"The model's derivative with respect to {self.problem.layout.label(fault.slot)} is not finite in "
                f"{place}. "
                "Move that parameter away from the singularity."
            )
        if fault.what == "loss":
            why = "Poisson counts need a positive model" if self.problem.loss == "poisson" else "Its square overflows"
            return ModelError(f"The model is {fault.value:.6g} in {place}. {why}: try other start values, or bounds.")
        if self.problem.engine == "finite-difference":
            try:
                self._let_model_raise(fault, values)
            except (IntegrationError, OdeError) as error:
                return type(error)(
                    f"In {dataset.label(fault.dataset)}: {error} Its x are "
                    f"{np.array2string(np.squeeze(fault.x if dataset.is_lazy else dataset.x_rows), threshold=8)}."
                )
        return ModelError(
            f"The model is not finite ({fault.value}) in {place}. Try other start values, or bounds that keep it "
            "defined."
        )
