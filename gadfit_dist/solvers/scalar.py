"""Minimise a scalar function: SciPy's methods do the descending, in rounds; bounds and the verdict are ours.

Before each round, the parameters that press against a bound are set aside and the others are scaled by the
curvature, so that their units do not matter. After each, the Hessian says whether this is a minimum. A step is
short if it is so beside the way that the search has come, never beside the value, which depends on the origin.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import EPSILON, Flags, Floats
from ..engines.vectors import VectorFunction
from ..linalg.matrix_free import conjugate_gradients
from .bounds import Box
from .local_model import ROUNDING
from .scalar_descent import METHODS, Descent, ScalarFunction, finite
from .state import Verdict

__all__ = ["LARGEST_DENSE_HESSIAN", "METHODS", "ScalarSearch"]

LARGEST_DENSE_HESSIAN = 1500  # parameters; beyond that, its eigenvalues cost more than the descent
_MOST_ROUNDS = 200  # and two more for each parameter, which may meet a bound and leave it
_NEWTON_TOLERANCE = 1e-8  # of conjugate gradients, where there is no matrix
_NOISE_PER_ACCURACY = 32  # a function's terms are each as accurate as its engine, and there are many

# Newton's step, as a part of the way that the search has come.
_SETTLED = 1e-9
_SETTLED_IF_STUCK = 1e-6  # enough when no method gets any further
_STILL_MOVING = 1e-4  # with nothing left to gain, a step this long may be creeping towards a limit

# What is left to gain.
_UNRESOLVED = 1e-14  # of the value: its rounding
_SPENT = 1e-22  # of the decrease so far, for a minimum of zero: the square of eleven digits
_STUCK_NOISE_MARGIN = 1e3  # times the noise, since a line search gives up well above it

_PROBES = [sign * 10.0**-power for power in range(15) for sign in (1, -1)]  # of the parameters' sizes, off a saddle
_PLATEAU_PROBE = 1e-3  # the same, from which the doublings start
_DOUBLINGS = 60  # of a step; with these, one that is mere rounding of the parameters grows as large as they are
_QUARTERINGS = 40  # of a step down the gradient; with these, one as large as the parameters is far below rounding
_INFINITE = 1e100  # times the start: a parameter has run off, and would soon overflow
_SUSPECTS = 5  # parameters that are tried, to name the one that runs off
_ALONE = 100  # steps that each of them goes on by itself

Callback = Callable[[Floats, float], object]


class Newton(NamedTuple):
    """The quadratic model at a point, with the curvatures taken as positive."""

    scale: Floats  # of the free parameters
    step: Floats
    doubtful: Floats | None  # a direction of no or negative curvature, as long as the parameters are large


class ScalarSearch:
    def __init__(
        self,
        function: VectorFunction,
        slopes: VectorFunction,
        x: Floats,
        lower: Floats,
        upper: Floats,
        label: Callable[[int], str],
    ) -> None:
        self._function = function
        self._slopes = slopes
        self._box = Box(lower, upper)
        self._label = label
        self.iterations = 0
        self.evaluations = 0
        self.x = self._start = x
        self.fun = self._first = self._value(x)

    def _value(self, x: Floats) -> float:
        self.evaluations += 1
        value = float(self._function.value(x)[0])
        return math.inf if math.isnan(value) else value

    def _gradient(self, x: Floats) -> Floats:
        return self._slopes.value(x) * np.ones(len(x))

    def _noise(self) -> float:
        return _NOISE_PER_ACCURACY * self._function.accuracy * abs(self.fun)

    def _try(self, x: Floats, slack: float = 0.0) -> bool:
        """Move there if it is lower."""
        x = self._box.clip(x)
        if not np.isfinite(x).all():
            return False
        value = self._value(x)
        if not value < self.fun + slack:
            return False
        self.x = x
        self.fun = value
        return True

    @np.errstate(all="ignore")
    def run(self, method: str, max_iter: int, callback: Callback | None = None) -> Verdict:
        is_stuck = False
        for _ in range(_MOST_ROUNDS + 2 * len(self.x)):
            before = self.fun
            if self.fun == -math.inf or abs(self.x).max() > _INFINITE * max(abs(self._start).max(), 1):
                return self._runaway(self.x)
            gradient = self._gradient(self.x)
            if not np.isfinite(gradient).all():
                break
            free = self._free(gradient)
            if not free.any():
                return Verdict("converged", "Converged: every parameter is on a bound.")

            newton = self._newton(gradient, free)
            if self._is_stationary(gradient, newton.step, is_stuck):
                if self._leave_saddle(newton):
                    is_stuck = False
                    continue
                return self._judge_stationary_point(gradient, newton)
            if newton.doubtful is not None and newton.step.any() and not self._rises_along(newton.step):
                return self._runaway(newton.step)
            if is_stuck:
                break
            if self.iterations >= max_iter:
                return Verdict(
                    "max_iter",
                    f"No convergence within max_iter={max_iter} iterations. Allow more, or try method='newton'.",
                )

            self._descend(method, free, newton.scale, max_iter - self.iterations, callback)
            if self.fun == before:  # the line search gave up: at a bound, or on a scale that was far off
                self._step_down_gradient(gradient, free, newton.scale)
            is_stuck = not self.fun < before - EPSILON * abs(before)
        return Verdict(
            "stalled",
            "The search stalled away from a minimum. Check the function for kinks, jumps or noise, or try other "
            "start values.",
        )

    def _free(self, gradient: Floats) -> Flags:
        box = self._box
        presses = ((self.x == box.lower) & (gradient > 0)) | ((self.x == box.upper) & (gradient < 0))
        return np.asarray(~presses & (box.lower < box.upper))

    def _newton(self, gradient: Floats, free: Flags) -> Newton:
        if len(free) > LARGEST_DENSE_HESSIAN:
            return self._newton_from_products(gradient, free)
        matrix = finite(self._slopes.jacobian(self.x)[np.ix_(free, free)])
        size = np.where(self.x == 0, 1, abs(self.x))[free]
        scale = np.sqrt(np.where(matrix.diagonal() == 0, abs(gradient[free]) / size, abs(matrix.diagonal())))
        scale = np.where(scale == 0, 1 / size, scale)
        curvatures, axes = np.linalg.eigh((matrix + matrix.T) / 2 / scale / scale[:, None])
        floor = self._slopes.slope_accuracy
        step = np.zeros(len(free))
        step[free] = -axes @ (axes.T @ (gradient[free] / scale) / np.maximum(abs(curvatures), floor)) / scale
        if curvatures[0] > floor:
            return Newton(scale, step, None)
        doubtful = np.zeros(len(free))
        doubtful[free] = axes[:, 0] / scale
        return Newton(scale, step, doubtful / np.max(abs(doubtful[free]) / size))

    def _newton_from_products(self, gradient: Floats, free: Flags) -> Newton:
        times, _ = self._slopes.products(self.x)
        downhill = -gradient * free
        step = conjugate_gradients(lambda vector: times(vector * free) * free, downhill, _NEWTON_TOLERANCE)
        has_no_curvature = downhill.any() and not step.any()
        return Newton(np.ones(free.sum()), step, downhill if has_no_curvature else None)

    def _is_step_below(self, fraction: float, step: Floats) -> bool:
        return bool((abs(step) <= fraction * self._way_come() + ROUNDING * abs(self.x)).all())

    def _way_come(self) -> Floats:
        """No more than the value, since a start that was far off is no reason to want fewer digits."""
        return np.minimum(abs(self.x - self._start), abs(self.x))

    def _is_stationary(self, gradient: Floats, step: Floats, is_stuck: bool) -> bool:
        gain = abs(float(gradient @ step)) / 2
        if self._is_step_below(_SETTLED, step):
            return True
        if gain <= min(self._noise(), _UNRESOLVED * abs(self.fun)) + _SPENT * (self._first - self.fun):
            return True
        if not is_stuck:
            return False
        # A parameter far from its origin can be set only roughly, which the others may have to pay for.
        coarseness = float(abs(gradient) @ (ROUNDING * abs(self.x)))
        return gain <= _STUCK_NOISE_MARGIN * self._noise() + coarseness or self._is_step_below(_SETTLED_IF_STUCK, step)

    def _leave_saddle(self, newton: Newton) -> bool:
        if newton.doubtful is None:
            return False
        return any(self._try(self.x + probe * newton.doubtful, -self._noise()) for probe in _PROBES)

    def _judge_stationary_point(self, gradient: Floats, newton: Newton) -> Verdict:
        if newton.doubtful is not None and self.fun == self._first and not gradient.any():
            if not self._slopes.jacobian(self.x).any():
                probe = _PLATEAU_PROBE * newton.doubtful
                if not (self._rises_along(probe) and self._rises_along(-probe)):
                    return Verdict(
                        "plateau", "The start is on a plateau, where the function has no slope. Try other start values."
                    )
        is_moving = abs(newton.step) > _STILL_MOVING * abs(self.x - self._start) + ROUNDING * abs(self.x)
        if is_moving.any() and not self._rises_along(newton.step):
            return self._runaway(newton.step)
        self._try(self.x + newton.step, self._noise())
        return Verdict("converged", "Converged: the gradient vanishes and no direction leads further down.")

    def _rises_along(self, step: Floats) -> bool:
        """Whether the function turns up again beyond the step, or only creeps towards a limit."""
        for doubling in range(1, _DOUBLINGS):
            x = self.x + 2.0**doubling * step
            if not self._box.contains(x) or self._value(x) > self.fun + self._noise():
                return True
        return False

    def _runaway(self, step: Floats) -> Verdict:
        suspects = np.argsort(-abs(step) / np.where(self._start == 0, 1, abs(self._start)))[:_SUSPECTS].tolist()
        culprit = suspects[0]
        for suspect in suspects:  # some are only dragged along, and would raise the function if they went on alone
            alone = self.x.copy()
            alone[suspect] += _ALONE * step[suspect]
            if not self._value(alone) > self.fun:
                culprit = suspect
                break
        return Verdict(
            "runaway",
            f"No minimum was found: the function keeps falling as {self._label(culprit)} runs off. "
            "Give bounds, or other start values.",
        )

    def _descend(self, method: str, free: Flags, scale: Floats, steps: int, callback: Callback | None) -> None:
        def on_step(x: Floats) -> None:
            self.iterations += 1
            if callback:
                callback(x, self._value(x))

        function = ScalarFunction(self._value, self._gradient, self._slopes.jacobian)
        self._try(Descent(function, self._box, self.x, free, scale).descend(method, steps, on_step))

    def _step_down_gradient(self, gradient: Floats, free: Flags, scale: Floats) -> None:
        step = np.zeros(len(free))
        step[free] = -gradient[free] / scale**2
        for quartering in range(_QUARTERINGS):
            if self._try(self.x + step / 4**quartering):
                return
