"""The one loop that every method runs in."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..arrays import Flags, Floats
from ..errors import ModelError
from ..linalg.system import Factor
from . import stopping
from .bounds import Box
from .damping import RULES, Outcome
from .diagnosis import Diagnosis
from .extrapolation import extrapolate
from .local_model import LocalModel
from .objective import Objective, Point
from .settings import Settings
from .state import Iteration, State, Verdict
from .steps import WITHIN_RADIUS, Step, damped

_POOR_PIVOT = 1e-4  # J^T J has then lost half of its digits
_LARGEST_EARLY_SHARPENING = 500  # parameters; beyond that, QR is so much dearer that it waits for the end
_COLLAPSE = 1e-5
_MOST_ESCAPES = 8


def _same(first: Flags | None, second: Flags | None) -> bool:
    return first is second or np.array_equal(np.asarray(first), np.asarray(second))


class TrustRegion:
    def __init__(
        self,
        objective: Objective,
        start: Floats | State,
        settings: Settings,
        box: Box | None = None,
        scale_floor: Floats | None = None,
    ) -> None:
        self.objective, self.settings, self._floor = objective, settings, scale_floor
        self.box = box or Box(objective.lower, objective.upper)
        self.verdict: Verdict | None = None
        self._no_change = zeros = np.zeros(len(objective.lower))
        self._has_requested_tests = stopping.has_requested_tests(settings)
        with np.errstate(all="ignore"):
            if isinstance(start, State):
                self.state, objective.form = start, start.form
                self.model = self._model_at(objective.at(start.x))
            else:
                self.state = State(start, start, zeros, zeros, zeros, zeros, objective.form)
                self._begin(self._usable_start(start))

    def continue_counts(self, earlier: State) -> None:
        """Count and record this minimisation as the sequel of another."""
        state = self.state
        state.iteration, state.origin = (earlier.iteration, np.where(earlier.origin == 0, state.origin, earlier.origin))
        state.evaluations += earlier.evaluations
        state.jacobians += earlier.jacobians
        state.curvatures, state.history = earlier.curvatures, list(earlier.history)

    def _evaluate(self, x: Floats) -> Point:
        self.state.evaluations += 1
        return self.objective.at(x)

    def _usable_start(self, x: Floats) -> Point:
        point = self._evaluate(x)
        if point.cost == point.cost and not point.has_finite_slopes:
            # A slope may be infinite just at zero or on a bound, as that of a square root is.
            inwards = np.where(x == self.box.upper, -1, 1) * np.minimum(
                self.box.upper - self.box.lower, np.where(x == 0, 1, abs(x))
            )
            is_singular = ~np.isfinite(point.system.norms) & ((x == 0) | self.box.touches(x))
            point = self._evaluate(x + np.where(is_singular, 1e-6 * inwards, 0))
        if not (point.cost == point.cost and point.has_finite_slopes):
            error = self.objective.explain(x)
            raise type(error)(f"At the start values: {error}")
        return point

    def _begin(self, point: Point) -> None:
        state = self.state
        self._move_to(self._model_at(point))
        state.last_newton = self._no_change
        state.radius = (
            max(self.model.length(point.x), math.sqrt(point.cost))
            if self.settings.damping == "trust_region"
            else math.nan
        )
        if self.settings.damping != "trust_region":
            state.damping = self.settings.initial_damping * float(
                np.max(point.system.norms / self.model.scale, initial=0) ** 2 or 1
            )
        if not state.history:
            state.history.append(Iteration(0, point.cost, state.damping, state.radius, state.evaluations))

    def _scale_for(self, norms: Floats) -> Floats:
        scaling = self.settings.scaling
        scale = (
            np.maximum(self.state.scale, norms)
            if scaling == "more"
            else norms
            if scaling == "marquardt"
            else np.ones_like(norms)
        )
        return scale if self._floor is None else np.maximum(scale, self._floor)

    def _model_at(self, point: Point) -> LocalModel:
        norms, held = point.system.norms, None
        scale = self._scale_for(norms)
        if not (self.box.is_open and np.count_nonzero(norms) == len(norms)):
            held = (norms == 0) | self.box.pressing(point)
            scale, held = np.where(scale == 0, 1, scale), held if held.any() else None
        return LocalModel(point, scale, held)

    def _move_to(self, model: LocalModel) -> None:
        state, point = self.state, model.point
        self.model, state.x = model, point.x
        state.scale = model.scale if model.held is None else self._scale_for(point.system.norms)
        state.lowest_cost = min(state.lowest_cost, point.cost)
        state.jacobians += 1
        if np.count_nonzero(state.origin) < len(state.origin):
            state.origin = np.where(state.origin == 0, point.x, state.origin)

    def _sharpen(self, is_final: bool, has_stalled: bool = False) -> bool:
        """Leave J^T J for its root, if the conditioning calls for it. A verdict never rests on a poor solve."""
        form, is_matrix_free = self.objective.sharper_form, self.model.system.is_matrix_free
        is_early = self.settings.linear_solver == "auto" and len(self.state.x) <= _LARGEST_EARLY_SHARPENING
        if form is None or not (is_final or (is_early and not is_matrix_free)):
            return False
        if not (self.model.newton.smallest_pivot < _POOR_PIVOT or (has_stalled and is_matrix_free)):
            return False
        self.state.form = self.objective.form = form
        self.model = self._model_at(self._evaluate(self.state.x))
        return True

    def _propose(self, model: LocalModel) -> Step:
        if self.settings.damping == "trust_region":
            return WITHIN_RADIUS[self.settings.method](model, self.state.radius, self.state.damping)
        return damped(model, self.state.damping)

    def _accelerate(self, velocity: Floats, factor: Factor, x: Floats) -> tuple[Floats, Floats, float]:
        """Bend the step along the geodesic: (J^T J + damping D^2) a = -J^T r_vv, and x + v + a / 2."""
        self.state.curvatures += 1
        acceleration = factor.solve(-self.objective.curvature(self.model.point, velocity))
        ratio = self.model.length(acceleration) / self.model.length(velocity)
        return (
            (self.box.clip(x + acceleration / 2), acceleration, ratio) if math.isfinite(ratio) else (x, 0 * x, math.nan)
        )

    def _trial_at(self, x: Floats) -> Point:
        """If a slope is infinite on a bound, as that of a square root is, the point just inside it will do."""
        trial = self._evaluate(x)
        if self.box.is_open or not trial.cost < self.model.point.cost or trial.has_finite_slopes:
            return trial
        inside = np.nextafter(x + 1e-40 * (self.state.x - x), self.state.x)
        return self._evaluate(np.where(self.box.touches(x) & ~np.isfinite(trial.system.norms), inside, x))

    def _evaporates(self, trial: Point) -> bool:
        """Whether the step leaps to where a parameter has lost its effect, from where no slope leads back."""
        here = self.model.point
        collapsed = trial.system.norms * math.sqrt(here.cost) < here.system.norms * (_COLLAPSE * math.sqrt(trial.cost))
        return bool(np.count_nonzero(collapsed)) and not self.box.touches(trial.x)[trial.x != here.x].any()

    def _judge(self, trial: Point, predicted: float, cosine: float) -> tuple[LocalModel | None, float]:
        """The model at the trial point if that is accepted, and the gain ratio."""
        model, settings = self.model, self.settings
        decrease, noise = model.point.cost - trial.cost, model.cost_noise(self.objective.accuracy)
        ratio = decrease / predicted
        is_blurred = predicted <= noise and decrease >= -noise
        # Transtrum and Sethna's bold step: uphill is allowed the more, the straighter the path.
        is_bold = (
            settings.uphill
            and cosine > 0
            and (1 - min(cosine, 1)) ** settings.uphill * trial.cost < self.state.lowest_cost
        )
        if not (ratio > 1e-4 or is_blurred or (is_bold and predicted > noise and ratio > -10)):
            return None, ratio
        if not trial.has_finite_slopes or self._evaporates(trial):
            return None, math.nan
        following = self._model_at(trial)
        if is_blurred and not (ratio >= 0.25 and decrease > model.cost_noise()):
            # The cost cannot resolve so small a step, but the gradient still can.
            return (following, 1.0) if following.gain < 0.98 * model.gain else (None, 0.0)
        return following, ratio

    def _shortcut(self) -> bool:
        """Whether an extrapolated step was found and accepted."""
        model, state = self.model, self.state
        if model.system.is_matrix_free or not (found := extrapolate(model, state)):
            return False
        (velocity, rate), x = found, state.x + found[0]
        if not self.box.is_open and (self.box.clip(x) != x).any():
            return False
        following, ratio = self._judge(self._evaluate(x), -float(model.gradient.dot(velocity)), math.nan)
        if following is None:
            return False
        state.rate, cosine = max(state.rate, rate), self._cosine(velocity, model.length(velocity))
        self._record(following, Step(velocity, is_full=True), self._no_change, (ratio, cosine, math.nan))
        return True

    def _cosine(self, velocity: Floats, length: float) -> float:
        """Between this step and the last."""
        scale = self.model.scale
        last = scale * self.state.velocity
        lengths = length * math.sqrt(last.dot(last))
        return float(last.dot(scale * velocity)) / lengths if lengths else math.nan

    def _search(self) -> Floats | bool:
        """Try ever more careful steps. True once one is accepted; else False, or a point that could not be used."""
        model, state, settings = self.model, self.state, self.settings
        unusable: Floats | bool = False
        for increases in range(300 if settings.max_increases is None else settings.max_increases + 1):
            step, x = self.box.feasible_step(model, self._propose)
            is_exact = step.is_full and step.factor is not None and step.factor.smallest_pivot > _POOR_PIVOT
            is_newton = is_exact and step.factor is model.newton
            predicted, length = model.gain if is_newton else model.reduction(step.velocity), model.length(step.velocity)
            if not length > 0 or not np.count_nonzero(x != state.x):
                break
            state.damping = step.damping
            cosine = self._cosine(step.velocity, length)
            acceleration, bend = self._no_change, math.nan
            if predicted > 0 and settings.method == "geodesic" and step.factor is not None:
                x, acceleration, bend = self._accelerate(step.velocity, step.factor, x)
            following, ratio = None, 0.0
            if predicted > 0 and not bend > settings.acceleration_limit:
                trial = self._trial_at(x)
                following, ratio = self._judge(trial, predicted, cosine)
                unusable = x if trial.cost != trial.cost else unusable if predicted <= model.cost_noise() else False
            RULES[settings.damping](
                state, Outcome(following is not None, ratio, length, step.is_full, cosine), settings
            )
            if following is not None:
                self._record(following, step, acceleration, (ratio, cosine, bend))
                return True
            if 0 < predicted <= model.cost_noise(self.objective.accuracy):
                if stopping.within_noise(model, self.objective, 1e-3) or (
                    predicted <= model.cost_noise() and increases > 2
                ):
                    break
        else:
            if settings.max_increases is not None and not stopping.within_noise(model, self.objective):
                advice = "Allow more, or start with a larger initial_damping."
                self.verdict = Verdict(
                    "stalled", f"No step was found within max_increases={settings.max_increases}. {advice}"
                )
        return unusable

    def _record(
        self, following: LocalModel, step: Step, acceleration: Floats, ratios: tuple[float, float, float]
    ) -> None:
        state, model = self.state, self.model
        if not model.system.is_matrix_free:
            state.last_gain = model.gain
            is_plain = step.is_full and self.settings.damping == "trust_region" and _same(model.held, following.held)
            state.last_newton, state.rate = (model.newton.step, state.rate) if is_plain else (self._no_change, 0.0)
        if model.system.is_matrix_free:  # which cannot tell, so that a later loss of rank is taken for a warning sign
            state.was_determined = True
        elif not state.was_determined:
            state.was_determined = model.newton.smallest_pivot > 1e2 * self.objective.slope_accuracy and bool(
                model.system.norms.all()
            )
        state.last_cost, state.velocity, state.acceleration = model.point.cost, step.velocity, acceleration
        state.iteration += 1
        slopes = (math.sqrt(state.last_gain / model.point.cost), 2 * math.sqrt(model.gradient.dot(model.gradient)))
        self._move_to(following)
        state.history.append(
            Iteration(
                state.iteration, following.point.cost, step.damping, state.radius, state.evaluations, *ratios, *slopes
            )
        )

    def _conclude(self, decide: Callable[[Diagnosis], Verdict]) -> None:
        """Set the verdict, unless a sharper look or a nudge off a saddle lets the search go on."""
        if self._sharpen(is_final=True, has_stalled=decide is Diagnosis.stall):
            self._begin(self.model.point)
            return
        diagnosis = Diagnosis(self.objective, self.box, self.state, self.model, self._evaluate)
        if self.state.escapes < _MOST_ESCAPES and (x := diagnosis.escape()) is not None:
            self.state.escapes += 1
            self._begin(self._evaluate(x))
        else:
            self.verdict = decide(diagnosis)

    def _succeed(self, reason: str) -> None:
        self._conclude(lambda diagnosis: diagnosis.objection() or Verdict("converged", f"Converged: {reason}."))

    def _blocked(self, x: Floats) -> Verdict:
        error: ModelError = self.objective.explain(x)
        return Verdict("blocked", f"Every step downhill leads to where the model cannot be used. {error}")

    def iterate(self) -> bool:
        """Take one step. False if there is a verdict instead."""
        state = self.state
        with np.errstate(all="ignore"):
            while self.verdict is None:
                self._sharpen(is_final=False)
                reason = stopping.at_minimum(self.model, state, self.objective)
                if not reason and self._has_requested_tests:
                    reason = stopping.requested_test(self.model, state, self.objective, self.settings)
                if reason:
                    self._succeed(reason)
                elif state.iteration >= self.settings.max_iter:
                    self.verdict = Verdict(
                        "max_iter",
                        f"No convergence within max_iter={self.settings.max_iter} iterations. Allow more, start "
                        "nearer to the minimum, or try method='geodesic' if the parameters are strongly correlated.",
                    )
                elif (outcome := self._shortcut() or self._search()) is True:
                    return True
                elif self.verdict is not None:
                    break
                elif stopping.within_noise(self.model, self.objective) or stopping.has_vanished(self.model, state):
                    self._succeed("the minimum is found to within the numerical noise of the model")
                elif outcome is not False:
                    self.verdict = self._blocked(outcome)
                else:
                    self._conclude(Diagnosis.stall)
        return False

    def run(self) -> Verdict:
        while self.verdict is None:
            self.iterate()
        return self.verdict
