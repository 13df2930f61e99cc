"""The iterate: the point at which a minimisation stands, its linear model, and the record of how it got there."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats, norm
from ..linalg.system import GRAM_RANK_TOLERANCE
from . import stopping
from .bounds import Box
from .local_model import LocalModel
from .objective import Objective, Point
from .settings import Settings
from .state import Iteration, State
from .steps import Step

_OFF_SINGULARITY = 1e-6  # of a parameter's size: far enough for a finite slope, near enough to be the same start
_UNDAMPED = 1e-3  # of its scale, for a projected parameter: as good as zero, and no division by it
_RANK_MARGIN = 100  # a pivot of this many times the errors of the slopes, or of J^T J, is no accident


class Ratios(NamedTuple):
    """Of one step, for the history."""

    gain_ratio: float = math.nan
    cos_steps: float = math.nan
    acceleration_ratio: float = math.nan


def _are_same(first: Flags | None, second: Flags | None) -> bool:
    if first is None or second is None:
        return first is second
    return np.array_equal(first, second)


class Iterate:
    def __init__(
        self, objective: Objective, start: Floats | State, settings: Settings, box: Box, scale_floor: Floats | None
    ) -> None:
        self.objective = objective
        self.settings = settings
        self.box = box
        self.no_change = np.zeros(len(objective.lower))
        self._scale_floor = scale_floor
        if isinstance(start, State):
            self.state = start
            objective.form = start.form
            # As for the step that led here, so that a resumed search has the same bits.
            objective.aim(start.last_cost, start.last_gain if math.isfinite(start.last_gain) else 0.0)
            self.model = self.model_at(objective.at(start.x))
            return
        objective.aim(math.inf, math.inf)
        zeros = self.no_change
        self.state = State(
            start, origin=start, scale=zeros, velocity=zeros, acceleration=zeros, last_newton=zeros, form=objective.form
        )
        point = self._usable_start(start)
        self.restart(point)
        self.state.history.append(
            Iteration(0, point.cost, self.state.damping, self.state.radius, self.state.evaluations)
        )

    def evaluate(self, x: Floats) -> Point:
        self.state.evaluations += 1
        return self.objective.at(x)

    def _usable_start(self, x: Floats) -> Point:
        point = self.evaluate(x)
        if not math.isnan(point.cost) and not point.has_finite_slopes:
            # A slope may be infinite just at zero or on a bound, as that of a square root is.
            size = np.minimum(self.box.upper - self.box.lower, np.where(x == 0, 1, abs(x)))
            inwards = np.where(x == self.box.upper, -size, size)
            is_singular = ~np.isfinite(point.system.norms) & ((x == 0) | self.box.touches(x))
            point = self.evaluate(x + np.where(is_singular, _OFF_SINGULARITY * inwards, 0))
        if not point.is_usable:
            error = self.objective.explain(x)
            raise type(error)(f"At the start values: {error}")
        return point

    @property
    def variance(self) -> float:
        return stopping.variance(self.model, self.objective)

    def noise(self, harmless: float) -> float:
        """The change of the cost that may be an error of the model, from rounding, integrals or ODEs.

        Their tolerances give only a bound, which a parameter far from its origin makes useless. So beyond
        `harmless` variances, no more noise is assumed than the search has run into.
        """
        rounding = self.model.cost_noise()
        bound = self.model.cost_noise(self.objective.accuracy)
        return max(rounding, min(bound, harmless * self.variance + self.state.noise))

    def reach(self, x: Floats) -> Floats:
        """For each parameter, a change that counts as large: how far it has come, or one that upsets the fit."""
        upsetting = math.sqrt(self.model.point.cost) / self.model.scale
        reach = np.maximum(abs(x - self.state.origin), np.minimum(abs(self.state.origin), upsetting))
        return np.where(reach == 0, 1, reach)

    def _scale_for(self, norms: Floats) -> Floats:
        if self.settings.scaling == "more":
            scale = np.maximum(self.state.scale, norms)
        elif self.settings.scaling == "marquardt":
            scale = norms
        else:
            scale = np.ones_like(norms)
        return scale if self._scale_floor is None else np.maximum(scale, self._scale_floor)

    def model_at(self, point: Point, with_all: bool = False) -> LocalModel:
        """Held are the parameters that have no effect or press against a bound; unless `with_all`, those set aside."""
        norms = point.system.norms
        scale = self._scale_for(norms)
        if self.state.projected is not None:
            scale = np.where(self.state.projected, _UNDAMPED * scale, scale)
        set_aside = None if with_all else self.state.set_aside
        if self.box.is_open and set_aside is None and np.count_nonzero(norms) == len(norms):
            return LocalModel(point, scale, None, self.state.lost)
        held = (norms == 0) | self.box.pressing(point)
        if set_aside is not None:
            held |= set_aside
        return LocalModel(point, np.where(scale == 0, 1, scale), held if held.any() else None, self.state.lost)

    def _move_to(self, model: LocalModel) -> None:
        state = self.state
        point = model.point
        self.model = model
        state.x = point.x
        # The model's scale is no length to remember for a parameter that has no effect, or that is projected.
        is_plain = model.held is None and state.projected is None
        state.scale = model.scale if is_plain else self._scale_for(point.system.norms)
        state.lowest_cost = min(state.lowest_cost, point.cost)
        state.jacobians += 1
        if np.count_nonzero(state.origin) < len(state.origin):
            state.origin = np.where(state.origin == 0, point.x, state.origin)

    def restart(self, point: Point) -> None:
        """Go to a point, and be as bold there as at a start."""
        state = self.state
        self._move_to(self.model_at(point))
        state.last_newton = self.no_change
        if self.settings.damping == "trust_region":
            state.radius = max(self.model.length(point.x), math.sqrt(point.cost))
        else:
            longest = float(np.max(point.system.norms / self.model.scale, initial=0))
            state.damping = self.settings.initial_damping * (longest**2 or 1)

    def compute_again(self) -> None:
        """Stay where it is, with an objective that has become more exact."""
        state = self.state
        self.objective.aim(self.model.point.cost, 0.0)
        point = self.evaluate(state.x)
        if not point.is_usable:
            raise self.objective.explain(state.x)
        state.lowest_cost = state.last_cost = point.cost
        state.last_gain = state.noise = 0.0
        state.history[-1] = state.history[-1]._replace(chi2=point.cost)
        self.restart(point)

    def stop_projecting(self) -> bool:
        """Go back to plain steps, which verdicts are judged by. False if it was taking those."""
        if self.state.projected is None:
            return False
        self.state.projected = None
        self.restart(self.model.point)
        return True

    def change_form(self, form: str) -> None:
        self.state.form = self.objective.form = form
        self.model = self.model_at(self.evaluate(self.state.x))

    def take_step(self, following: LocalModel, step: Step, acceleration: Floats, ratios: Ratios) -> None:
        """An iteration that a step of the linear model has led to."""
        state = self.state
        model = self.model
        if model.system.is_matrix_free:
            state.was_determined = True  # it cannot tell, so a later loss of rank is taken for a warning sign
        else:
            self._note_newton_step(following, step)
        state.last_cost = model.point.cost
        state.velocity = step.velocity
        state.acceleration = acceleration
        cos_phi = math.sqrt(state.last_gain / model.point.cost)
        grad_chi2 = 2 * norm(model.gradient)
        self._move_to(following)
        self._record(step.damping, *ratios, cos_phi, grad_chi2)

    def _note_newton_step(self, following: LocalModel, step: Step) -> None:
        state = self.state
        model = self.model
        state.last_gain = model.gain
        if step.is_full and self.settings.damping == "trust_region" and _are_same(model.held, following.held):
            state.last_newton = model.newton.step
        else:
            state.last_newton = self.no_change
            state.rate = 0.0
        if not state.was_determined:
            error = self.objective.slope_accuracy
            if self.objective.form != "root":
                error = max(error, GRAM_RANK_TOLERANCE)
            has_full_rank = model.newton.smallest_pivot > _RANK_MARGIN * error
            state.was_determined = has_full_rank and bool(model.system.norms.all())

    def jump_to(self, point: Point) -> None:
        """An iteration that something other than one step has led to."""
        state = self.state
        state.last_cost = self.model.point.cost
        state.last_gain = math.inf
        state.rate = 0.0
        state.velocity = point.x - state.x
        state.acceleration = self.no_change
        self.restart(point)
        self._record(0.0)

    def _record(self, damping: float, *ratios: float) -> None:
        state = self.state
        state.iteration += 1
        cost = self.model.point.cost
        state.history.append(Iteration(state.iteration, cost, damping, state.radius, state.evaluations, *ratios))
