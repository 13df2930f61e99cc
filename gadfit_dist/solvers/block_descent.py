"""Levenberg and Marquardt's method in every block at once, with the shared parameters held.

The blocks are then independent problems. One pass tries a step in each, and each accepts or rejects its own.
Arrays here have the block as their first axis, as NumPy's stacked linear algebra wants it.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Flags, Floats
from ..linalg.arrow import ArrowSystem
from .damping import GOOD_RATIO, POOR_RATIO
from .iterate import Iterate
from .local_model import ROUNDING
from .objective import Point
from .step_search import COLLAPSE, LEAST_RATIO
from .stopping import NEGLIGIBLE

_MOST_PASSES = 100
_SETTLED = 1e-3  # standard errors from the block's minimum; the joint steps do the rest
_WINDOW = 8  # passes in which a block must gain a NEGLIGIBLE part of a variance, or be given up
_CONVERGING = 0.5  # of what it has left: a block that gains this much in those passes will arrive
_RESTLESS = 0.5  # a full step whose decrease is off by this part of the prediction converges slowly, if at all
_STUCK = 1e-2  # of the Gauss-Newton step's gain: steps that promise less than this have run into something
_RADIUS_ITERATIONS = 8  # of Newton's method for the damping, which needs to be only roughly right


class BlockDescent:
    """Each block's linear model is |triangle step + residual|^2."""

    def __init__(self, here: Iterate) -> None:
        self._here = here
        self._structure = structure = here.objective.structure
        point = here.model.point
        self.x = point.x
        self.first_costs = here.objective.block_costs(point)
        self.costs = self.first_costs.copy()
        self._triangles, self._residuals, self._norms = self._linearise(point)
        self._scales = np.maximum(self._by_block(here.model.scale, 1.0), self._norms)
        self._radii = np.sqrt(self.costs)
        self._promised = self.gains  # by each block's last trial
        self.has_given_up = np.zeros(structure.blocks, dtype=bool)
        self.is_restless = np.zeros(structure.blocks, dtype=bool)
        if here.state.set_aside is not None:
            self.is_restless = structure.blocks_with(here.state.set_aside)

    def _by_block(self, vector: Floats, padding: float = 0.0) -> Floats:
        return self._structure.interior(vector, padding).T.copy()

    def _as_vector(self, by_block: Floats) -> Floats:
        return self._structure.join(np.zeros(self._structure.border), by_block.T)

    def _linearise(self, point: Point) -> tuple[Floats, Floats, Floats]:
        system = point.system
        assert isinstance(system, ArrowSystem)
        box = self._here.box
        presses = np.where(system.gradient > 0, point.x == box.lower, point.x == box.upper)
        triangles, residuals = system.own_triangles(presses | (system.norms == 0) | (box.lower == box.upper))
        return triangles, residuals, self._by_block(system.norms)

    @property
    def variance(self) -> float:
        """Of one residual, from a typical block, so that a few that fit very badly do not blunt every test."""
        typical_cost = min(float(np.median(self.costs)), float(np.mean(self.costs)))
        return self._here.objective.variance(typical_cost * len(self.costs))

    @property
    def norms(self) -> Floats:
        """The lengths of the columns, as (places, blocks)."""
        return self._norms.T

    @property
    def gains(self) -> Floats:
        return np.asarray((self._residuals**2).sum(axis=1))

    def _is_within(self, distance: float) -> Flags:
        rounding = (ROUNDING * self._here.model.magnitude) ** 2
        return self.gains <= distance**2 * self.variance + rounding

    @property
    def is_stationary(self) -> Flags:
        return self._is_within(NEGLIGIBLE)

    @property
    def has_little_to_gain(self) -> Flags:
        return self._is_within(1)

    @property
    def is_stuck(self) -> Flags:
        return self.has_given_up & (self._promised < _STUCK * self.gains)

    def newton_steps(self) -> Floats:
        """The Gauss-Newton step of each block that has given up short of a minimum."""
        steps = np.zeros(self._residuals.shape)
        which = self.has_given_up & ~self.is_stationary
        steps[which] = self._steps(which, np.full(np.count_nonzero(which), np.inf))[0]
        return self._as_vector(steps)

    def _steps(self, which: Flags, radii: Floats) -> tuple[Floats, Flags]:
        """The best steps within the radii, and which of them are damped.

        Along the singular vectors, step = -s c / (s^2 + damping). Newton's method on 1 / length finds the damping.
        """
        scales = self._scales[which]
        left, singular, right = np.linalg.svd(self._triangles[which] / scales[:, None, :])
        pulls = -singular * np.einsum("bij,bi->bj", left, self._residuals[which])
        damping = np.maximum((abs(pulls) / radii[:, None] - singular**2).max(axis=1), 0)  # still too little
        for _ in range(_RADIUS_ITERATIONS):
            curvatures = singular**2 + damping[:, None]
            curvatures[curvatures == 0] = 1  # a held column, on which nothing pulls
            steps = pulls / curvatures
            lengths = np.linalg.norm(steps, axis=1)
            slopes = ((steps / lengths[:, None]) ** 2 / curvatures).sum(axis=1)
            damping += np.where(lengths > radii, (lengths / radii - 1) / slopes, 0)
        steps = np.einsum("bij,bi->bj", right, steps) / scales
        is_held = ~self._triangles[which].any(axis=1)
        return np.where(is_held, 0, np.nan_to_num(steps)), damping > 0

    def run(self) -> None:
        """Until each block has settled or given up."""
        earlier_costs = []
        for count in range(_MOST_PASSES):
            earlier_costs.append(self.costs.copy())
            is_unsettled = ~self._is_within(_SETTLED)
            if count >= _WINDOW:
                progress = earlier_costs[count - _WINDOW] - self.costs
                is_creeping = progress < np.minimum(NEGLIGIBLE * self.variance, _CONVERGING * self.gains)
                self.has_given_up |= is_unsettled & is_creeping
            is_active = is_unsettled & ~self.has_given_up
            if not is_active.any():
                return
            self._try_steps(is_active)

    def _try_steps(self, is_active: Flags) -> None:
        here = self._here
        steps = np.zeros(self._residuals.shape)
        is_damped = np.zeros_like(is_active)
        steps[is_active], is_damped[is_active] = self._steps(is_active, self._radii[is_active])
        lengths = np.linalg.norm(steps * self._scales, axis=1)

        trial = here.evaluate(here.box.clip(self.x + self._as_vector(steps)))
        images = np.einsum("bij,bj->bi", self._triangles, self._by_block(trial.x - self.x))
        predicted = -(images * (2 * self._residuals + images)).sum(axis=1)
        costs = here.objective.block_costs(trial)
        ratios = np.where(predicted > 0, (self.costs - costs) / predicted, np.nan)
        is_accepted = is_active & (ratios > LEAST_RATIO) & self._keeps_its_slopes(trial, costs)
        self._accept(trial, costs, is_accepted)

        is_poor = is_active & ~(is_accepted & (ratios >= POOR_RATIO))
        is_good = is_accepted & (ratios >= GOOD_RATIO)
        self._radii[is_poor] = lengths[is_poor] / 4
        self._radii[is_good] = np.maximum(self._radii, 2 * lengths)[is_good]
        self._promised[is_active] = predicted[is_active]
        self.is_restless[is_active] = (is_damped | ~(abs(ratios - 1) < _RESTLESS))[is_active]

    def _keeps_its_slopes(self, trial: Point, costs: Floats) -> Flags:
        """They are finite, and none has collapsed, unless by a step onto a bound."""
        norms = self._by_block(trial.system.norms)
        has_collapsed = norms < COLLAPSE * np.sqrt(costs / self.costs)[:, None] * self._norms
        has_reached_bound = self._here.box.touches(trial.x) & (trial.x != self.x)
        may_collapse = self._structure.blocks_with(has_reached_bound)
        return np.asarray(np.isfinite(norms).all(axis=1) & (may_collapse | ~has_collapsed.any(axis=1)))

    def _accept(self, point: Point, costs: Floats, which: Flags) -> None:
        if not which.any():
            return
        triangles, residuals, norms = self._linearise(point)
        self.x = np.where(self._structure.columns_of(which), point.x, self.x)
        self.costs[which] = costs[which]
        self._triangles[which] = triangles[which]
        self._residuals[which] = residuals[which]
        self._norms[which] = norms[which]
        self._scales = np.maximum(self._scales, self._norms)

    def move_to(self, point: Point) -> None:
        """Go on from a lower point. The blocks that it moves start afresh."""
        has_moved = self._structure.blocks_with(point.x != self.x)
        self._accept(point, self._here.objective.block_costs(point), has_moved)
        self.has_given_up &= ~has_moved
        self._radii[has_moved] = np.sqrt(self.gains[has_moved])
