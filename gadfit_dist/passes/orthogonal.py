"""Errors in x: orthogonal distance regression, with each point's true x eliminated.

In units of the errors, a point is moved by u along x, and the model there misses y by e(u). The point's cost is the
least e^2 + |u|^2, which a small search finds anew in each pass. Its root is the point's residual. With g the slope of e
in u, that residual changes with the parameters as e does, over sqrt(1 + |g|^2). These are the rows that eliminating
the true x from the whole problem would leave, so the covariance is that problem's too.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import EPSILON, Flags, Floats, Indices
from ..engines.base import Rows
from ..engines.x_slopes import has_exact_x_slopes, value_and_x_slopes
from ..errors import InputError
from ..kernels.kernel import Cancel, Segments
from ..problem.losses import LOSSES, SIGNAL, Weighed
from .chunk import Chunk, Residuals, Weighing

_TOLERANCE = 1e-8  # of a point's distance. The gradient is off by as much, and the cost by its square
_DIFFERENCED_TOLERANCE = 1e-6  # the same where the slopes in x are differences
_NOISE_MARGIN = 4  # times the error of the model: a shorter step cannot be told from none
_MOST_TRIALS = 100  # enough to close in on a kink or on the edge of the model's range
_RETREAT = 0.25  # of a step that failed
_LONGEST_STEP = 8.0  # times the Gauss-Newton step
_STEEPEST = 1e6  # stands in for an infinite slope, such as a root has at zero
_COUPLING_MARGIN = 100  # times the model's accuracy: a larger change of a point that was not moved is no rounding


def _dot(first: Floats, second: Floats) -> Floats:
    """Point by point, over the variables."""
    return np.asarray(first[0] * second[0] if len(first) == 1 else (first * second).sum(axis=0))


@dataclass
class _Trial:
    """Some points, each moved along x. Arrays over the variables have the point as their last axis."""

    shift: Floats  # u
    miss: Floats  # e
    slope: Floats  # g
    cost: Floats
    step: Floats  # Gauss-Newton's, from here
    length: Floats  # at most that of this step in the plane of u and e

    @classmethod
    def at(cls, shift: Floats, miss: Floats, slope: Floats) -> _Trial:
        stretch = 1 + _dot(slope, slope)
        step = slope * ((_dot(slope, shift) - miss) / stretch) - shift
        length = np.sqrt(_dot(step, step) * stretch)
        return cls(shift, miss, slope, miss * miss + _dot(shift, shift), step, length)

    def take(self, points: Indices) -> _Trial:
        return _Trial(*(array.take(points, axis=-1) for array in vars(self).values()))

    def put(self, points: Indices | None, other: _Trial) -> None:
        if points is None:
            vars(self).update(vars(other))
            return
        for array, new in zip(vars(self).values(), vars(other).values(), strict=True):
            for row, new_row in zip(np.atleast_2d(array), np.atleast_2d(new), strict=True):
                row[points] = new_row


class _Search:
    """For the nearest place on the curve, from each of a chunk's points downhill."""

    def __init__(self, chunk: Chunk, values: Floats, cancel: Cancel) -> None:
        self._chunk = chunk
        self._engine = chunk.program.engine
        self._values = values
        self._cancel = cancel
        sigma_x = chunk.columns.sigma_x
        if sigma_x is None:  # it is other datasets of this model that have one
            sigma_x = np.zeros((1, chunk.points))
        self._varied = [row for row, errors in enumerate(sigma_x) if errors.any()] or [0]
        self._sigma_x = sigma_x[self._varied]
        self.sigma = chunk.sigma(values)

    def moved(self, shift: Floats, points: Indices | None = None) -> Segments:
        """Of these points alone; by default of all."""
        whole = self._chunk.model_segments
        segments = whole if points is None else whole.take(points)
        chosen = slice(None) if points is None else points
        inputs = list(segments.inputs)
        for row, errors, distance in zip(self._varied, self._sigma_x, shift, strict=True):
            inputs[row] = inputs[row] + errors[chosen] * distance
        return segments.with_inputs(inputs)

    def _trial(self, shift: Floats, points: Indices | None = None) -> _Trial:
        chosen = slice(None) if points is None else points
        sigma = self.sigma[chosen]
        sigma_x = self._sigma_x if points is None else self._sigma_x.take(points, axis=-1)
        segments = self.moved(shift, points)
        model, slopes = value_and_x_slopes(self._engine, segments, self._varied, sigma_x, self._values, self._cancel)
        slope = slopes * (sigma_x / sigma)
        if not np.isfinite(slope).all():
            slope = np.nan_to_num(slope, posinf=_STEEPEST, neginf=-_STEEPEST)
        return _Trial.at(shift, (model - self._chunk.columns.y[chosen]) / sigma, slope)

    def _trial_of_some(self, best: _Trial, shift: Floats, points: Indices | None) -> _Trial:
        if points is None or has_exact_x_slopes(self._engine):
            return self._trial(shift, points)
        everywhere = best.shift.copy()  # this engine may need whole datasets
        everywhere[:, points] = shift
        return self._trial(everywhere).take(points)

    def _require_own_x(self) -> None:
        """Move every other point, and see that the rest stay as they were."""
        chunk = self._chunk
        before, _ = self._engine.values(chunk.model_segments, self._values, self._cancel)
        allowed = _COUPLING_MARGIN * self._engine.accuracy * np.max(abs(before))
        for parity in (0, 1):
            is_moved = np.arange(chunk.points) % 2 == parity
            shift = np.broadcast_to(is_moved, self._sigma_x.shape).astype(float)
            after, _ = self._engine.values(self.moved(shift), self._values, self._cancel)
            has_changed = ~is_moved & (abs(after - before) > allowed)
            if has_changed.any():
                raise InputError(
                    f"sigma_x needs a model whose value at a point depends on that point's x alone, but in "
                    f"{chunk.label(chunk.segment_of(int(has_changed.argmax())))} it depends on other points' too. "
                    "Replace the likes of x[0] or x.max() by constants, and a convolution by gd.integrate."
                )

    def _noise(self, start: _Trial) -> Floats:
        """Of each point's e, from the errors of the model and from the rounding of x."""
        x = np.array([self._chunk.columns.x[row] for row in self._varied])
        rounding = np.where(self._sigma_x > 0, EPSILON * abs(x) / self._sigma_x, 0)
        size = abs(self._chunk.columns.y) / self.sigma + abs(start.miss)
        return _NOISE_MARGIN * (self._engine.accuracy * size + _dot(rounding, np.minimum(abs(start.slope), _STEEPEST)))

    def run(self) -> tuple[_Trial, Flags]:
        """Where the points end, and which of them a kink or an edge of the model has stopped."""
        tolerance = _TOLERANCE
        if not has_exact_x_slopes(self._engine):
            self._require_own_x()
            tolerance = _DIFFERENCED_TOLERANCE
        best = self._trial(np.zeros_like(self._sigma_x))
        noise = self._noise(best)
        self._descend(best, noise, tolerance)
        return best, best.length > np.sqrt(tolerance * best.cost) + noise

    def _descend(self, best: _Trial, noise: Floats, tolerance: float) -> None:
        """Move the points of `best`. Those that have arrived are set aside once they are the majority."""
        here = best
        points: Indices | None = None  # of `here`; at first all
        factors = np.ones(len(noise))  # of each point's next step
        for _ in range(_MOST_TRIALS):
            distance = np.sqrt(here.cost)
            is_moving = np.minimum(factors, 1) * here.length > tolerance * distance + noise
            if 2 * np.count_nonzero(is_moving) < len(is_moving):
                best.put(points, here)
                if not is_moving.any():
                    return
                kept = np.flatnonzero(is_moving)
                points = kept if points is None else points[kept]
                here, factors, noise, distance = here.take(kept), factors[kept], noise[kept], distance[kept]
            taken = factors * here.step
            trial = self._trial_of_some(best, here.shift + taken, points)
            # Gauss-Newton's step leaves out the curve's bend. The secant through the last two steps has it.
            secant = _dot(taken, taken) / _dot(taken, here.step - trial.step)
            worse = np.flatnonzero(~(trial.cost <= here.cost + 2 * noise * distance))
            retreats = _RETREAT * factors[worse]
            factors = np.where(secant > 0, np.minimum(secant, _LONGEST_STEP), 1.0)
            if len(worse):
                factors[worse] = retreats
                trial.put(worse, here.take(worse))
            here = trial
        best.put(points, here)


@dataclass(frozen=True)
class Orthogonal(Weighing):
    def _nearest(self, chunk: Chunk, values: Floats, cancel: Cancel) -> tuple[Segments, Floats, Floats]:
        """The points at their true x, their signed distances, and the sigma by which a distance follows the model."""
        search = _Search(chunk, values, cancel)
        best, is_stopped = search.run()
        distance = np.copysign(np.sqrt(best.cost), best.miss - _dot(best.slope, best.shift))
        stretch = np.sqrt(1 + _dot(best.slope, best.slope))
        if is_stopped.any():  # such a point cannot slide along the curve, so only its e changes
            distance = np.where(is_stopped, np.copysign(distance, best.miss), distance)
            stretch = np.where(is_stopped, distance / best.miss, stretch)
        return search.moved(best.shift), distance, search.sigma * stretch

    def rows(self, chunk: Chunk, values: Floats, cancel: Cancel) -> tuple[Rows, Weighed]:
        segments, distance, sigma = self._nearest(chunk, values, cancel)
        residual, scale, sums = LOSSES[chunk.program.loss](distance, 0.0, 1.0, values[chunk.threshold_slot])
        sums[SIGNAL] = (chunk.columns.y / sigma) ** 2
        return chunk.program.engine.rows(segments, values, cancel), Weighed(residual, scale / sigma, sums)

    def residuals(self, chunk: Chunk, values: Floats, cancel: Cancel) -> Residuals:
        _, distance, sigma = self._nearest(chunk, values, cancel)
        return Residuals(-distance, sigma)
