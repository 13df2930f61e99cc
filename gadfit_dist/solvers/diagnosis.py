"""Tell a minimum from a plateau, a parameter running off, or a search that has merely stalled.

Where the Jacobian cannot tell, because a column or a direction of it has vanished, the cost itself is probed.
"""

from __future__ import annotations

import math
from enum import Enum
from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats
from ..linalg.rank import undetermined_columns
from . import verdicts
from .escapes import HARMLESS, MOST_PROBED, dead_columns, find_switched_off, subsets
from .iterate import Iterate
from .objective import Point
from .state import Verdict
from .stopping import NEGLIGIBLE

_RUNAWAY_GROWTH = 100.0  # times its start; an ordinary bad start is off by less
_STILL_MOVING = 0.01  # of its value: a step this long, with nothing to gain, shows that the value means nothing
LONG_STEP = 0.1  # of a parameter's reach: the linear model that asks for this much, in vain, has lost a direction
_STATIONARY = 1e-4  # the cosine between the residuals and every column, at a singular minimum
_FADED = 0.1  # standard deviations by which the residuals change, at most, if a parameter that has faded doubles

_FACTORS = (0.5, 2.0, 0.1, 10.0, 1e-2, 1e2, 1e-4, 1e4, 1e-8, 1e8, 0.0, -1.0)  # for a parameter without a slope
_DISTANCES = (1e-3, 1e-2, 1e-1, 0.5)  # of a parameter's reach, along a direction without curvature
_WAY_BACK = 8  # points between a lost parameter and its start, at which a lower cost is looked for
_ADJUSTMENTS = 3  # steps with which the other parameters follow a probe
_ADJUSTMENT_DAMPING = 1e-5  # keeps those steps out of the directions that are lost
_CLEAR_EFFECT = 10  # times the noise, for a probe to have changed the cost
_CLEAR_TREND = 100  # the same, where the other parameters have adjusted only roughly


class Finding(NamedTuple):
    verdict: Verdict
    suspects: Flags | None = None  # the parameters that have run off or lost their effect


class Trend(Enum):
    RISES = "rises"
    FALLS = "falls"
    LEVEL = "level"


class Diagnosis:
    def __init__(self, here: Iterate) -> None:
        self._here = here
        self._objective = here.objective
        self._box = here.box
        self._state = here.state
        self._model = here.model
        self._x = here.state.x
        self._cost = here.model.point.cost

    def of_stationary_point(self, reason: str) -> Finding:
        return self._objection() or Finding(verdicts.converged(reason))

    def _objection(self) -> Finding | None:
        """What speaks against calling a stationary point a minimum."""
        lost = self._state.lost
        if lost is None:
            lost = np.zeros(len(self._x), dtype=bool)
        elif (misfits := lost & ~self._objective.fits_well(self._model.point, lost)).any():
            return self._gone(misfits)

        running = self._running_off() & ~lost
        if running.any():
            return Finding(verdicts.runaway(self._objective.name(running)), running)
        if self._model.held is None:
            return None
        dead = dead_columns(self._here) & ~lost
        return self._plateau_among(dead) if dead.any() else None

    def _has_grown(self) -> Flags:
        origin = abs(self._state.origin)
        has_grown: Flags = (origin > 0) & (abs(self._x) > _RUNAWAY_GROWTH * origin)
        return has_grown if self._box.is_open else has_grown & ~self._box.touches(self._x)

    def _running_off(self) -> Flags:
        grown = self._has_grown()
        if not grown.any():
            return grown
        model = self._model
        doubtful: Flags = abs(model.newton.step) > _STILL_MOVING * abs(self._x)
        if self._state.was_determined:
            factor = model.system.factor(None, model.held, reveal=True)
            doubtful |= undetermined_columns(model.system, factor, self._objective.slope_accuracy)
        return grown & doubtful

    def _gone(self, columns: Flags) -> Finding:
        """They have run off if any has grown, and else are on a plateau."""
        describe = verdicts.runaway if (columns & self._has_grown()).any() else verdicts.plateau
        return Finding(describe(self._objective.name(columns)), columns)

    def _plateau_among(self, dead: Flags) -> Finding | None:
        """A parameter that matters nowhere is merely undetermined; one that matters elsewhere is on a plateau."""
        name = self._objective.name
        is_all_dead = dead.sum() == (self._box.lower < self._box.upper).sum()
        if is_all_dead and self._cost > 0 and self._x.any():
            return Finding(verdicts.plateau(name(dead)))
        off = find_switched_off(self._here)
        if off is not None and (columns := off.columns & dead).any():
            return Finding(verdicts.switched_off(name(columns), name(off.on_bound)), columns)
        for subset in subsets(dead & (self._x != 0) & ~self._box.touches(self._x)):
            if self._matters_elsewhere(subset):
                return Finding(verdicts.plateau(name(subset)), dead)
        return None

    def _matters_elsewhere(self, subset: Flags) -> bool:
        noise = self._here.noise(HARMLESS)
        others = [self._x * factor for factor in _FACTORS]
        others += [np.full(len(self._x), landmark) for landmark in self._objective.landmarks()]
        for values in others:
            cost = self._here.evaluate(self._box.clip(np.where(subset, values, self._x))).cost
            if abs(cost - self._cost) > _CLEAR_EFFECT * noise:
                return True
        return False

    def of_stall(self) -> Finding:
        """No step lowers the cost, though the linear model says that one should.

        That happens at a true minimum where the Jacobian is singular and the curvature lies in the residuals.
        """
        model = self._model
        step = model.newton.step
        change = abs(step) / self._here.reach(self._x)
        outward = self._has_grown() & (change > 1) & (step * self._x > 0)
        if outward.any():
            return self._gone(outward)

        leader = np.arange(len(step)) == np.argmax(change)
        if LONG_STEP < change.max() < math.inf:
            direction = step / change.max()
            trends = {self._trend(direction, leader), self._trend(-direction, leader)}
            is_stationary = np.max(abs(model.gradient) / model.scale) <= _STATIONARY * math.sqrt(self._cost)
            if trends == {Trend.RISES} and is_stationary:
                return self.of_stationary_point("the cost rises on all sides of a singular minimum")
            if Trend.LEVEL in trends:
                return self._gone(leader)
        return Finding(verdicts.stalled(self._objective.name(leader)), leader)

    def _trend(self, direction: Floats, leader: Flags) -> Trend:
        margin = _CLEAR_TREND * self._here.noise(HARMLESS / _CLEAR_TREND)
        for distance in _DISTANCES:
            cost = self._adjusted(self._x + distance * direction, leader).cost
            if cost > self._cost + margin:
                return Trend.RISES
            if not cost >= self._cost - margin:
                return Trend.FALLS
        return Trend.LEVEL

    def _adjusted(self, x: Floats, leader: Flags) -> Point:
        """The point x after the other parameters have adjusted, so that a curved valley is followed."""
        here = self._here
        point = here.evaluate(self._box.clip(x))
        for _ in range(_ADJUSTMENTS):
            if not (point.cost > self._cost + here.noise(HARMLESS / _CLEAR_TREND) and point.has_finite_slopes):
                break
            held = leader | (point.system.norms == 0) | self._box.touches(point.x)
            step = point.system.factor(_ADJUSTMENT_DAMPING * self._model.scale, held).step
            adjusted = here.evaluate(self._box.clip(point.x + step))
            if not adjusted.cost < point.cost:
                break
            point = adjusted
        return point

    def resolve(self, finding: Finding) -> bool:
        """Let the search go on, if the fit is good in spite of the suspects: from a lower point, or without them.

        The data then merely fails to determine them. That goes for the parameters of a few datasets among many,
        and for one that has moved to where it no longer matters, such as a rate that is faster than the sampling.
        """
        if finding.suspects is None:
            return False
        suspects = finding.suspects if self._state.lost is None else finding.suspects & ~self._state.lost
        local = self._among_sound_blocks(suspects)
        if finding.verdict.status == "stalled":
            local[:] = False  # the blocks have had steps of their own, which did not find these lost
        faded = self._faded(suspects & ~local)
        if not (local | faded).any():
            return False
        excused = self._objective.fits_well(self._model.point, local | faded)
        if not excused.any():
            return False
        lower = self._lower_on_the_way_back(excused & faded)
        if lower is not None:
            self._here.jump_to(lower)
            return True
        state = self._state
        state.lost = excused if state.lost is None else state.lost | excused
        state.set_aside = excused if state.set_aside is None else state.set_aside | excused
        self._here.restart(self._model.point)
        return True

    def _among_sound_blocks(self, suspects: Flags) -> Flags:
        structure = self._objective.structure
        own = suspects & (structure.block_of_column >= 0)
        is_every_block = len(np.unique(structure.block_of_column[own])) == structure.blocks
        return np.zeros_like(own) if is_every_block else own

    def _faded(self, suspects: Flags) -> Flags:
        """The suspects that no longer matter, if the search has taken them there and other parameters still do."""
        effects = self._own_effects(suspects) * self._here.reach(self._x)
        has_effect = effects**2 > _FADED**2 * self._here.variance + self._model.cost_noise()
        faded = suspects & ~has_effect
        has_moved = (faded & (self._x != self._state.origin)).any()
        is_switched_off = faded.any() and find_switched_off(self._here) is not None
        others_matter = (self._model.free & ~suspects).any()
        return faded if has_moved and others_matter and not is_switched_off else np.zeros_like(faded)

    def _own_effects(self, suspects: Flags) -> Floats:
        """The lengths of their columns; for the first few, less what the other parameters could make up for."""
        system = self._model.system
        effects = system.norms.copy()
        numbers = np.flatnonzero(suspects & (effects > 0))[:MOST_PROBED]
        if len(numbers):
            others = self._model.holding(suspects).newton
            for number in numbers:
                move = (np.arange(len(effects)) == number).astype(float)
                effects[number] = math.sqrt(abs(system.square(move - others.solve(system.times(move)))))
        return effects

    def _lower_on_the_way_back(self, columns: Flags) -> Point | None:
        """A step may have leapt over the minimum. Sizes go back by equal ratios, and others by equal distances."""
        origin = self._state.origin
        goal = self._cost - NEGLIGIBLE * self._here.variance - self._here.noise(HARMLESS)
        for subset in subsets(columns & (self._x != origin)):
            for part in np.arange(_WAY_BACK) / _WAY_BACK:
                by_ratio = origin * (self._x / origin) ** part
                values = np.where(origin * self._x > 0, by_ratio, origin + part * (self._x - origin))
                point = self._adjusted(np.where(subset, values, self._x), subset)
                if point.cost < goal and point.has_finite_slopes:
                    return point
        return None
