"""A problem and an executor together, as the objective that a solver minimises."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from ..ad.differences import is_out_of_range
from ..arrays import Flags, Floats, Indices, sum_by_index
from ..engines.finite_difference import call_plain, means_undefined
from ..engines.plain import ADVICE
from ..errors import IntegrationError, ModelError, OdeError
from ..linalg.matrix_free import MatrixFreeSystem
from ..linalg.structure import Structure
from ..linalg.system import Border, System
from ..solvers.objective import Objective, Point
from .accuracy import EXACT, AccuracyControl, Tolerances
from .answers import Answer, Part, Sums, totals_of
from .chunk import Request, RunPass
from .faults import Fault, FirstFault, first_of
from .fitted_noise import offset_of
from .goodness import Goodness
from .pointwise import sums_by_dataset
from .prepared_problem import PreparedProblem
from .requests import Curvature, Gradient, NormalBlock, OwnEquations, Product
from .scouting import Scout, scouts_for

CornerMaker = Callable[[Floats, Floats, Floats], Border]  # (values, gradient, norms) -> a corner on the workers

_LARGEST_DENSE_CORNER = 5000  # shared parameters; a larger matrix is not formed in place of matrix-free products
_LARGEST_SHARED_ARRAY = 100  # elements; a larger array is a sampled curve, whose elements are not read one by one
_LANDMARKS = np.linspace(0.1, 0.9, 5)  # quantiles of x


class FitPoint(Point):
    tolerances: Tolerances  # at which it was computed


class FitObjective(Objective):
    def __init__(
        self,
        problem: PreparedProblem,
        run_pass: RunPass,
        values: Floats,
        form: str,
        method: str,
        corners: CornerMaker | None = None,
        control: AccuracyControl | None = None,
    ) -> None:
        """`values` supplies those that are not free."""
        self.problem = problem
        self.form = form
        self._run_pass = run_pass
        self._control = control
        self._tolerances = EXACT
        self._is_at_start = False
        self._values = values
        self._method = method
        self._corners = corners
        self.lower, self.upper = problem.lower[problem.free_slots], problem.upper[problem.free_slots]
        self.dof = problem.points + problem.prior_points - problem.structure.size
        self.accuracy = self._own_accuracy = max(term.choice.engine.accuracy for term in problem.terms)
        self.slope_accuracy = max(term.choice.engine.slope_accuracy for term in problem.terms)

    def _pass(self, request: Request[Part]) -> Answer[Part]:
        if not self._control:
            return self._run_pass(request)
        request.economies = self._control.economies(self._tolerances)
        try:
            return self._run_pass(request)
        except Exception:
            if not self._control.blames_tables():
                raise
        return self._pass(request)

    def aim(self, cost: float, gain: float) -> None:
        if self._control:
            before = self._tolerances
            self._is_at_start = math.isinf(cost)
            self._tolerances = self._control.tolerances(cost, gain)
            # The steps are compared with a point that was computed at the tolerances before.
            self.accuracy = max(self._own_accuracy, *map(self._control.expected_error, (before, self._tolerances)))

    def _tighten_for(self, cost: float) -> bool:
        """The tolerances of a start are set blindly. Whether its cost has shown them to be too loose."""
        assert self._control
        if not self._control.drowns(self._tolerances, cost):
            return False
        tighter = self._control.tolerances(cost, cost)
        if tighter.default >= self._tolerances.default:
            return False
        self._tolerances = tighter
        return True

    def confirm(self, point: Point, pivot: Callable[[], float]) -> bool:
        if not self._control:
            return True
        assert isinstance(point, FitPoint)
        return self._control.confirm(self._run_pass, self.values_at(point.x), point.tolerances, point.cost, pivot())

    @cached_property
    def _scouts(self) -> list[Scout]:
        return scouts_for(self.problem)

    def warns_against(self, here: Floats, there: Floats) -> bool:
        return any(scout.warns_against(self.values_at(here), self.values_at(there)) for scout in self._scouts)

    @cached_property
    def is_shared(self) -> Flags:
        layout = self.problem.layout
        flags = np.zeros(len(layout.start), dtype=bool)
        for slots in layout.slots.values():
            flags[slots.span] = slots.count == 1 and slots.size <= _LARGEST_SHARED_ARRAY
        return flags[self.problem.free_slots]

    @property
    def wants_digits(self) -> bool:
        return not (self._control and self._control.is_loosened(self._tolerances))

    def variance(self, cost: float) -> float:
        return 1.0 if self.problem.noises else super().variance(cost)

    def cost_offset(self, point: Point) -> float:
        """With a fitted noise, the constant by which the solver's cost exceeds -2 log likelihood."""
        return offset_of(self.problem.chunks, point.details) if self.problem.noises else 0.0

    def label(self, column: int) -> str:
        return self.problem.layout.label(self.problem.free_slots[column])

    @property
    def structure(self) -> Structure:
        return self.problem.structure

    @cached_property
    def _block_of_segment(self) -> Indices:
        datasets: Indices = np.concatenate([chunk.datasets for chunk in self.problem.chunks])
        return self.problem.block_of[datasets]

    def block_costs(self, point: Point) -> Floats:
        costs = np.concatenate([np.where(sums.value_shortfall > 0, np.nan, sums.cost) for sums in point.details])
        return sum_by_index(self._block_of_segment, costs, self.structure.blocks)

    def fits_well(self, point: Point, columns: Flags) -> Flags:
        sums = sums_by_dataset(self.problem, point.details)
        return Goodness(self.problem, self.values_at(point.x), sums).of_columns(columns)

    def landmarks(self) -> Floats:
        first = self.problem.datasets[0]
        return np.zeros(0) if first.is_lazy else np.quantile(first.x_rows[0], _LANDMARKS)

    def values_at(self, x: Floats) -> Floats:
        values = self._values.copy()
        values[self.problem.free_slots] = x
        return values

    def _over_values(self, direction: Floats) -> Floats:
        vector = np.zeros(len(self._values))
        vector[self.problem.free_slots] = direction
        return vector

    def _product(self, values: Floats, direction: Floats) -> Floats:
        return self.problem.assembler.vector(self._pass(Product(values, self._over_values(direction))).parts)

    def _linearise(self, values: Floats) -> tuple[list[Sums], Callable[[], System]]:
        """One pass. Its system is put together only if the solver asks for it, which it does not for a failed step."""
        assembler, accuracy = self.problem.assembler, self.slope_accuracy
        if self.form in ("gram", "root"):
            blocks = self._pass(NormalBlock(values, self.form))
            assemble = assembler.gram if self.form == "gram" else assembler.root
            return [part.sums for part in blocks.parts], partial(assemble, blocks, self._method, accuracy)
        if self.form == "spread" and self._corners:
            own = self._pass(OwnEquations(values))
            make_corner = partial(self._corners, values)
            return [part.sums for part in own.parts], partial(assembler.spread, own, make_corner, accuracy)
        gradients = self._pass(Gradient(values))

        def matrix_free() -> System:
            return MatrixFreeSystem(*assembler.gradient_and_norms(gradients), partial(self._product, values))

        return [part.sums for part in gradients.parts], matrix_free

    def at(self, x: Floats) -> Point:
        """The point's `details` are each chunk's `Sums`."""
        values = self.values_at(x)
        sums, make_system = self._linearise(values)
        cost, signal, exposure, value_shortfall = totals_of(sums)
        if value_shortfall > 0 or not math.isfinite(cost):
            cost = np.nan
            if any(term.choice.can_raise for term in self.problem.terms):
                self._let_model_raise(self._first_fault(values), values, is_expected=means_undefined)
        elif self._control:
            self._control.note(signal, exposure)
            if self._is_at_start and self._tighten_for(cost):
                return self.at(x)
        point = FitPoint(x, cost, signal, make_system, sums)
        point.tolerances = self._tolerances
        return point

    def curvature(self, point: Point, direction: Floats) -> Floats:
        request = Curvature(self.values_at(point.x), self._over_values(direction))
        return self.problem.assembler.vector(self._pass(request).parts)

    @property
    def sharper_form(self) -> str | None:
        if self.form == "gradient" and self._corners:
            return "spread"
        if self.form == "gradient" and self.problem.structure.border <= _LARGEST_DENSE_CORNER:
            return "gram"
        if self.form == "gram" and not self.problem.assembler.has_sparse:
            return "root"
        return None

    def _first_fault(self, values: Floats) -> Fault | None:
        return first_of(self._pass(FirstFault(values)).parts)

    def _let_model_raise(
        self, fault: Fault | None, values: Floats, is_expected: Callable[[Exception], bool] = is_out_of_range
    ) -> None:
        """Call the function itself where the engine gave NaN, in case that stands for an exception."""
        if fault is None or fault.what != "value" or fault.detail:
            return
        term, row = self.problem.term_of(fault.dataset)
        dataset = self.problem.datasets[fault.dataset]
        is_whole = not (term.choice.engine.splits_datasets or dataset.is_lazy)
        rows = dataset.as_real().x_rows if is_whole else list(np.array([fault.x, fault.x]).T)
        try:
            with np.errstate(all="ignore"):
                call_plain(term.model, rows, values[np.concatenate([term.own[row, 1:], term.common[:-1]])])
        except Exception as error:
            if not is_expected(error):
                error.add_note(f"Raised by the model for {dataset.label(fault.dataset)}.")
                raise

    def explain(self, x: Floats) -> ModelError:
        values = self.values_at(x)
        fault = self._first_fault(values)
        if fault is None:
            return ModelError("The sum of squares overflows. Start nearer to the data, or use other units.")
        dataset = self.problem.datasets[fault.dataset]
        row = fault.row // 2 if dataset.is_complex else fault.row  # a complex point is fitted as two real ones
        place = f"{dataset.label(fault.dataset)}, row {row} (x = "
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
        if fault.what == "noise":
            return ModelError(
                f"The noise is {fault.value:.6g} in {place}. It must be finite, and above the rounding of y. Try other "
                "start values, bounds, or a floor. If the model can go through some points, their noise falls to zero."
            )
        if fault.what == "loss":
            why = "Poisson counts need a positive model" if self.problem.loss == "poisson" else "Its square overflows"
            return ModelError(f"The model is {fault.value:.6g} in {place}. {why}: try other start values, or bounds.")
        try:  # the function itself knows more, such as the node at which an integrand is not finite
            self._let_model_raise(fault, values)
        except (IntegrationError, OdeError) as error:
            if self.problem.term_of(fault.dataset)[0].choice.engine.splits_datasets:
                return type(error)(f"In {place}: {error}")
            return type(error)(
                f"In {dataset.label(fault.dataset)}: {error} Its x are "
                f"{np.array2string(np.squeeze(fault.x if dataset.is_lazy else dataset.x_rows), threshold=8)}."
            )
        return ModelError(
            f"The model is not finite ({fault.value}) in {place}. Try other start values, or bounds that keep it "
            "defined."
        )
