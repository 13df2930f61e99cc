"""The one loop that every method runs in."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arrays import Floats
from ..linalg.system import POOR_PIVOT
from . import blocks, projection, stopping, verdicts
from .bounds import Box
from .diagnosis import Diagnosis, Finding
from .escapes import leave_bound, leave_saddle
from .iterate import Iterate
from .kinks import follow_kink
from .local_model import LocalModel
from .objective import Objective
from .settings import Settings
from .state import State, Verdict
from .step_search import Failure, StepSearch

_LARGEST_EARLY_SHARPENING = 500  # parameters; beyond that, QR is so much dearer that it waits for the end
_MOST_ESCAPES = 8  # each costs dozens of passes, and a fit that needs more is going round in circles
_NOISE_PER_JUMP = 4  # one jump of the cost is a sample of its noise, and others will be larger


class TrustRegion:
    """A minimisation from `start`, or from where a saved state stands. `box` narrows the objective's bounds.

    With `linear`, those parameters are solved for where that helps.
    """

    def __init__(
        self,
        objective: Objective,
        start: Floats | State,
        settings: Settings,
        box: Box | None = None,
        scale_floor: Floats | None = None,
        linear: projection.LinearParameters | None = None,
    ) -> None:
        self.objective = objective
        self.settings = settings
        self.box = box or Box(objective.lower, objective.upper)
        self.verdict: Verdict | None = None
        with np.errstate(all="ignore"):
            self._here = Iterate(objective, start, settings, self.box, scale_floor)
        self.state = self._here.state
        self._linear = linear
        self._is_at_start = not isinstance(start, State)
        self._search = StepSearch(self._here)
        self._has_requested_tests = stopping.has_requested_tests(settings)

    @property
    def model(self) -> LocalModel:
        return self._here.model

    def continue_counts(self, earlier: State) -> None:
        """Count and record this minimisation as the sequel of another."""
        state = self.state
        state.iteration = earlier.iteration
        state.origin = np.where(earlier.origin == 0, state.origin, earlier.origin)
        state.evaluations += earlier.evaluations
        state.jacobians += earlier.jacobians
        state.curvatures = earlier.curvatures
        state.history = list(earlier.history)

    def run(self) -> Verdict:
        while self.verdict is None:
            self.iterate()
        return self.verdict

    @np.errstate(all="ignore")
    def iterate(self) -> bool:
        """Take one step. False if there is a verdict instead."""
        before = self.state.iteration
        while self.verdict is None and self.state.iteration == before:
            self._advance()
            if self.verdict is not None and not self._is_confirmed(has_failed=not self.verdict.converged):
                self.verdict = None
                self._here.compute_again()
        return self.state.iteration > before

    def settle(self) -> None:
        """Make the point at which it stands exact enough to be a result, without a further step."""
        with np.errstate(all="ignore"):
            while not self._is_confirmed(has_failed=False):
                self._here.compute_again()

    def _is_confirmed(self, has_failed: bool) -> bool:
        model = self.model

        def pivot() -> float:
            if has_failed or not model.system.norms.all():
                return 0.0
            return 1.0 if model.system.is_matrix_free else model.newton.smallest_pivot

        return self.objective.confirm(model.point, pivot)

    def _advance(self) -> None:
        """Do the next thing: take a step, give a verdict, or change what keeps the search from either."""
        self._sharpen_early()
        model = self.model
        self.objective.aim(model.point.cost, 0.0 if model.system.is_matrix_free else model.gain)
        if reason := self._reason_to_stop():
            self._conclude_success(reason)
            return
        if self._is_out_of_iterations():
            return
        if self._solve_linear_parameters():
            return
        if blocks.are_holding_each_other_up(self._here) and blocks.step_separately(self._here):
            return
        if self._search.take_shortcut():
            return
        if failure := self._search.take_step():
            self._conclude_failure(failure)

    def _reason_to_stop(self) -> str | None:
        reason = stopping.at_minimum(self.model, self.state, self.objective)
        if not reason and self._has_requested_tests:
            return stopping.requested_test(self.model, self.state, self.objective, self.settings)
        return reason

    def _is_out_of_iterations(self) -> bool:
        if self.state.iteration >= self.settings.max_iter:
            self.verdict = verdicts.out_of_iterations(self.settings.max_iter)
        return self.verdict is not None

    def _solve_linear_parameters(self) -> bool:
        if self._linear is None:
            return False
        if self._is_at_start:
            self._is_at_start = False
            return projection.improve_start(self._here, self._linear)
        return projection.take_over_slow_fit(self._here, self._linear)

    def _conclude_success(self, reason: str) -> None:
        self._here.stop_projecting()
        if self._sharpen_for_verdict(has_stalled=False):
            return
        if blocks.await_another_look(self._here, self._linear):
            if not (self.state.set_aside is not None and self._is_out_of_iterations()):
                blocks.step_separately(self._here)
            return
        self._diagnose(lambda diagnosis: diagnosis.of_stationary_point(reason))

    def _conclude_failure(self, failure: Failure) -> None:
        """No step was found."""
        model = self.model
        if stopping.within_noise(model, self.state, self.objective) or stopping.has_vanished(model, self.state):
            self._conclude_success("the minimum is found to within the numerical noise of the model")
        elif self._here.stop_projecting():
            return
        elif failure.is_cut_short:
            self.verdict = verdicts.out_of_increases(self.settings.max_increases)
        elif self._learn_noise(failure.jump) or self._separate_stalled_blocks():
            return
        elif failure.unusable is not None:
            self.verdict = verdicts.blocked(self.objective.explain(failure.unusable))
        elif not self._sharpen_for_verdict(has_stalled=True):
            self._diagnose(Diagnosis.of_stall)

    def _learn_noise(self, jump: float) -> bool:
        """Take a jump of the cost for noise, if the model's tolerances allow for one of that size, and try again."""
        known = max(self.state.noise, self.model.cost_noise())
        if not known < jump <= self.model.cost_noise(self.objective.accuracy):
            return False
        self.state.noise = _NOISE_PER_JUMP * jump
        self._here.restart(self.model.point)
        return True

    def _separate_stalled_blocks(self) -> bool:
        if not blocks.can_step_separately(self._here):
            return False
        blocks.step_separately(self._here)
        return True

    def _diagnose(self, examine: Callable[[Diagnosis], Finding]) -> None:
        """Give the verdict, unless there is a way on from here."""
        may_go_on = self.state.escapes < _MOST_ESCAPES
        if may_go_on and self._escape():
            return
        diagnosis = Diagnosis(self._here)
        finding = examine(diagnosis)
        if may_go_on and diagnosis.resolve(finding):
            self.state.escapes += 1
            return
        if finding.verdict.status != "stalled":
            self.verdict = finding.verdict
            return
        kink = follow_kink(self._here)
        if kink.lower is not None:
            self._here.jump_to(kink.lower)
        elif kink.is_minimum.all():
            self.verdict = diagnosis.of_stationary_point("the minimum lies on a kink of chi2").verdict
        else:
            self.verdict = finding.verdict

    def _escape(self) -> bool:
        if self.model.held is None:
            return False
        point = leave_saddle(self._here) or leave_bound(self._here)
        if point is None:
            return False
        if not self._is_out_of_iterations():
            self.state.escapes += 1
            self._here.jump_to(point)
        return True

    def _sharpen_early(self) -> None:
        """Leave J^T J for its root as soon as the conditioning calls for it, where that is cheap."""
        if self.settings.linear_solver != "auto" or len(self.state.x) > _LARGEST_EARLY_SHARPENING:
            return
        if not self.model.system.is_matrix_free and self.model.newton.smallest_pivot < POOR_PIVOT:
            if form := self.objective.sharper_form:
                self._here.change_form(form)

    def _sharpen_for_verdict(self, has_stalled: bool) -> bool:
        """A verdict never rests on a poor solve. True if the search goes on with a better one."""
        form = self.objective.sharper_form
        if form is None:
            return False
        if not (self.model.newton.smallest_pivot < POOR_PIVOT or (has_stalled and self.model.system.is_matrix_free)):
            return False
        self._here.change_form(form)
        self._here.restart(self.model.point)
        return True
