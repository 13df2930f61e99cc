"""The search for one step: propose, try, judge, and be more careful until one is accepted."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, dot, norm
from ..linalg.system import POOR_PIVOT, Factor
from . import stopping
from .damping import POOR_RATIO, RULES, Outcome
from .extrapolation import extrapolate
from .iterate import Iterate, Ratios
from .local_model import LocalModel
from .objective import Point
from .projection import keeping_signs, projected_trial
from .steps import WITHIN_RADIUS, Step, damped

LEAST_RATIO = 1e-4  # of the predicted decrease, for a step to be accepted; as in MINPACK
COLLAPSE = 1e-5  # a column that shrinks by this in one step, against the residuals, is as good as gone
_WORST_UPHILL_RATIO = -10  # beyond this the linear model says nothing about where an uphill step leads
_HARMLESS_RISE = 1.0  # variances that a step may lose to noise that has not been measured: one standard error
_BLURRED_PROGRESS = 0.98  # where the cost cannot judge a step, what is left to gain must fall to this part
_MOST_TRIALS = 300  # each is at most half as long as the last, so this outlasts any range of scales
_LEAST_TRIALS = 4  # before rounding is blamed for their failure
_NOT_WORTH_RETRYING = 1e-3  # standard errors from the minimum, when noise has spoilt a step
_JUST_INSIDE = 1e-40  # of a step; its square root is still below rounding
_JUMP_WITNESSES = 3  # the last trials, which are so short that a smooth cost does not change


class Judgement(NamedTuple):
    following: LocalModel | None  # the model at the trial point, if that is accepted
    ratio: float  # the decrease over the predicted one; NaN if the point cannot be used


_NOT_TRIED = Judgement(None, 0.0)


@dataclass
class Failure:
    """What a search that found no step has learnt."""

    unusable: Floats | None = None  # where the last trial that mattered went, if the objective cannot be used there
    is_cut_short: bool = False  # by max_increases
    surprises: list[float] = field(default_factory=list)  # how far each trial's cost was from the prediction

    @property
    def jump(self) -> float:
        """The change of the cost that does not go away however short the step."""
        return max(self.surprises[-_JUMP_WITNESSES:], default=0.0)


class StepSearch:
    def __init__(self, here: Iterate) -> None:
        self._here = here
        self._state = here.state
        self._settings = here.settings
        self._box = here.box

    def take_shortcut(self) -> bool:
        """Whether an extrapolated step was found and accepted."""
        here = self._here
        model = here.model
        shortcut = None if model.system.is_matrix_free else extrapolate(model, self._state)
        if shortcut is None:
            return False
        x = self._state.x + shortcut.step
        if not self._box.contains(x) or here.objective.warns_against(self._state.x, x):
            return False
        predicted = -dot(model.gradient, shortcut.step)
        following, ratio = self._judge(here.evaluate(x), predicted, math.nan)
        if following is None:
            return False
        self._state.rate = max(self._state.rate, shortcut.rate)
        ratios = Ratios(ratio, self._cosine(shortcut.step, model.length(shortcut.step)))
        here.take_step(following, Step(shortcut.step, is_full=True), here.no_change, ratios)
        return True

    def take_step(self) -> Failure | None:
        """Try ever more careful steps. None once one has been accepted."""
        model = self._here.model
        limit = self._settings.max_increases
        box = self._box if self._state.projected is None else keeping_signs(self._here)
        failure = Failure()
        for count in range(1, (_MOST_TRIALS if limit is None else limit + 1) + 1):
            step, x = box.feasible_step(model, self._propose)
            length = model.length(step.velocity)
            if not length > 0 or not np.count_nonzero(x != self._state.x):
                return failure
            predicted = self._predicted_decrease(step)
            if self._try(step, x, length, predicted, failure):
                return None
            if self._is_futile(predicted, count):
                return failure
        failure.is_cut_short = limit is not None
        return failure

    def _propose(self, model: LocalModel) -> Step:
        if self._settings.damping == "trust_region":
            return WITHIN_RADIUS[self._settings.method](model, self._state.radius, self._state.damping)
        return damped(model, self._state.damping)

    def _predicted_decrease(self, step: Step) -> float:
        model = self._here.model
        if step.is_full and step.factor is not None:
            if step.factor.smallest_pivot > POOR_PIVOT and step.factor is model.newton:
                return model.gain  # known already, and as accurate
        return model.reduction(step.velocity)

    def _try(self, step: Step, x: Floats, length: float, predicted: float, failure: Failure) -> bool:
        """Take the step if it is good, and in any case adapt the damping to how it went."""
        here = self._here
        settings = self._settings
        self._state.damping = step.damping
        cosine = self._cosine(step.velocity, length)

        acceleration = here.no_change
        bend = math.nan
        if predicted > 0 and settings.method == "geodesic" and step.factor is not None:
            acceleration, bend = self._accelerate(step.velocity, step.factor)
            x = self._box.clip(x + acceleration / 2)

        judgement = _NOT_TRIED
        if predicted > 0 and not bend > settings.acceleration_limit:
            trial = self._trial_at(x)
            if self._state.projected is not None and predicted > here.noise(_HARMLESS_RISE):
                trial = projected_trial(here, trial, predicted)
            judgement = self._judge(trial, predicted, cosine)
            if judgement.following is None:
                self._note_rejection(trial, predicted, failure)

        following, ratio = judgement
        outcome = Outcome(following is not None, ratio, length, step.is_full, cosine)
        RULES[settings.damping](self._state, outcome, settings)
        if following is not None:
            here.take_step(following, step, acceleration, Ratios(ratio, cosine, bend))
        return following is not None

    def _cosine(self, velocity: Floats, length: float) -> float:
        """Between this step and the last."""
        scale = self._here.model.scale
        last = scale * self._state.velocity
        lengths = length * norm(last)
        return dot(last, scale * velocity) / lengths if lengths else math.nan

    def _accelerate(self, velocity: Floats, factor: Factor) -> tuple[Floats, float]:
        """The acceleration along the geodesic, from (J^T J + damping D^2) a = -J^T r_vv, and |a| / |v|."""
        here = self._here
        self._state.curvatures += 1
        acceleration = factor.solve(-here.objective.curvature(here.model.point, velocity))
        bend = here.model.length(acceleration) / here.model.length(velocity)
        return (acceleration, bend) if math.isfinite(bend) else (here.no_change, math.nan)

    def _trial_at(self, x: Floats) -> Point:
        """If a slope is infinite on a bound, as that of a square root is, the point just inside it will do."""
        here = self._here
        if here.objective.warns_against(self._state.x, x):
            return Point(x, math.nan, math.nan, lambda: here.objective.at(x).system)
        trial = here.evaluate(x)
        if self._box.is_open or not trial.cost < here.model.point.cost or trial.has_finite_slopes:
            return trial
        inside = np.nextafter(x + _JUST_INSIDE * (self._state.x - x), self._state.x)
        is_singular = self._box.touches(x) & ~np.isfinite(trial.system.norms)
        return here.evaluate(np.where(is_singular, inside, x))

    def _judge(self, trial: Point, predicted: float, cosine: float) -> Judgement:
        here = self._here
        model = here.model
        decrease = model.point.cost - trial.cost
        ratio = decrease / predicted
        noise = here.noise(_HARMLESS_RISE)
        is_blurred = predicted <= noise and decrease >= -noise
        is_bold = predicted > noise and ratio > _WORST_UPHILL_RATIO and self._may_go_uphill(trial, cosine)
        if not (ratio > LEAST_RATIO or is_blurred or is_bold):
            return Judgement(None, ratio)
        if not trial.has_finite_slopes or self._evaporates(trial):
            return Judgement(None, math.nan)
        following = here.model_at(trial)
        if is_blurred and not (ratio >= POOR_RATIO and decrease > model.cost_noise()):
            # The cost cannot resolve so small a step, but the gradient still can.
            # Its change must be one that the step accounts for, and not a jump across a kink.
            progress = (1 - _BLURRED_PROGRESS) * model.gain
            has_progressed = following.gain < model.gain - progress and predicted > progress / 2
            return Judgement(following, 1.0) if has_progressed else _NOT_TRIED
        return Judgement(following, ratio)

    def _may_go_uphill(self, trial: Point, cosine: float) -> bool:
        """Transtrum and Sethna's bold step: uphill is allowed the more, the straighter the path."""
        power = self._settings.uphill
        return bool(power and cosine > 0 and (1 - min(cosine, 1)) ** power * trial.cost < self._state.lowest_cost)

    def _evaporates(self, trial: Point) -> bool:
        """Whether the step leaps to where a parameter has lost its effect, from where no slope leads back."""
        point = self._here.model.point
        least_norms = point.system.norms * (COLLAPSE * math.sqrt(trial.cost))
        has_collapsed = trial.system.norms * math.sqrt(point.cost) < least_norms
        if self._state.set_aside is not None:
            has_collapsed &= ~self._state.set_aside
        if not np.count_nonzero(has_collapsed):
            return False
        has_reached_bound = self._box.touches(trial.x) & (trial.x != point.x)  # from where a slope does lead back
        return not has_reached_bound.any()

    def _note_rejection(self, trial: Point, predicted: float, failure: Failure) -> None:
        model = self._here.model
        if math.isnan(trial.cost):
            failure.unusable = trial.x
            return
        failure.surprises.append(abs(model.point.cost - predicted - trial.cost))
        if predicted > model.cost_noise():
            failure.unusable = None  # a step that counts has failed for another reason

    def _is_futile(self, predicted: float, count: int) -> bool:
        """Whether shorter steps could tell no more than the one that has just failed."""
        here = self._here
        if not 0 < predicted <= here.noise(_HARMLESS_RISE):
            return False
        if stopping.within_noise(here.model, self._state, here.objective, _NOT_WORTH_RETRYING):
            return True
        return predicted <= here.model.cost_noise() and count >= _LEAST_TRIALS
