"""Minimise a scalar function: SciPy's methods do the descending, in rounds; bounds and the verdict are ours.

Before each round, the parameters that press against a bound are set aside and the others are scaled by the
curvature, so that their units do not matter. After each, the Hessian says whether this is a minimum.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import EPSILON, Flags, Floats
from ..calculus.compiling import VectorFunction
from ..linalg.matrix_free import conjugate_gradients
from .state import Verdict

METHODS = {"newton": "trust-exact", "bfgs": "BFGS", "lbfgs": "L-BFGS-B", "cg": "CG", "gd": "gd"}
LARGEST_DENSE_HESSIAN = 1500
_MOST_ROUNDS = 200
_ROUND_GAIN = 1e-7  # of the gradient, after which the scaling is renewed


def _gradient_descent(
    value: Callable[[Floats], float],
    slope: Callable[[Floats], Floats],
    x: Floats,
    steps: int,
    goal: float,
    after: Callable[[Floats], None],
) -> Floats:
    """Steps down the gradient, with Barzilai and Borwein's length, halved until below the last ten values."""
    gradient, length, recent = slope(x), 1.0, [value(x)]
    best = x
    for _ in range(steps):
        while not (reached := value(x - length * gradient)) <= max(recent) - 1e-4 * length * (gradient @ gradient):
            length /= 2
            if (x - length * gradient == x).all():
                return best
        move, x = -length * gradient, x - length * gradient
        change, gradient = (following := slope(x)) - gradient, following
        length = float(move @ move / (move @ change)) if move @ change > 0 else 2 * length
        best, recent = x if reached <= min(recent) else best, [*recent[-9:], reached]
        try:
            after(x)
        except StopIteration:
            return x if reached <= value(best) else best
        if abs(gradient).max() <= goal:
            break
    return best if value(best) < value(x) else x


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
        self._function, self._slopes, self._lower, self._upper, self._label = (function, slopes, lower, upper, label)
        self.x, self._start, self.iterations, self.evaluations = x, x, 0, 0
        self.fun = self._first = self._value(x)

    def _value(self, x: Floats) -> float:
        self.evaluations += 1
        value = float(self._function.value(x)[0])
        return math.inf if math.isnan(value) else value

    def _clip(self, x: Floats) -> Floats:
        return np.clip(x, self._lower, self._upper)

    def _free(self, gradient: Floats) -> Flags:
        is_held: Flags = (
            ((self.x == self._lower) & (gradient >= 0))
            | ((self.x == self._upper) & (gradient <= 0))
            | (self._lower == self._upper)
        )
        return ~is_held

    def _noise(self) -> float:
        return 32 * self._function.accuracy * abs(self.fun)

    def _descend(
        self, method: str, free: Flags, scale: Floats, steps: int, callback: Callable[[Floats, float], Any] | None
    ) -> None:
        """One round, in variables z with x = here + z / scale. Beyond a bound the function is that on the bound."""
        from scipy.optimize import minimize

        here = self.x

        def point(z: Floats) -> Floats:
            x = here.copy()
            x[free] += z / scale
            return x

        def inside(z: Floats) -> Flags:
            return np.asarray((self._clip(point(z)) == point(z))[free])

        def value(z: Floats) -> float:
            return self._value(self._clip(point(z))) / unit

        def slope(z: Floats) -> Floats:
            return (
                np.nan_to_num(self._slopes.value(self._clip(point(z))) * np.ones(len(here)), nan=0, posinf=0, neginf=0)[
                    free
                ]
                * inside(z)
                / scale
                / unit
            )

        def curvature(z: Floats) -> Floats:
            matrix = np.nan_to_num(
                self._slopes.jacobian(self._clip(point(z)))[np.ix_(free, free)], nan=0, posinf=0, neginf=0
            )
            return np.asarray((matrix + matrix.T) / 2 / scale / scale[:, None] / unit)

        def after(z: Floats) -> None:
            self.iterations += 1
            if callback:
                callback(self._clip(point(z)), value(z) * unit)
            if not inside(z).all():
                raise StopIteration

        # With these units the first gradient has length 1, and so has the step that the diagonal suggests.
        unit, start = 1.0, np.zeros(len(scale))
        size = float(np.linalg.norm(slope(start))) or 1.0
        unit, scale = size**2, scale / size
        if method == "gd":
            found = _gradient_descent(value, slope, start, steps, _ROUND_GAIN, after)
        else:
            options = {
                "maxiter": steps,
                "gtol": _ROUND_GAIN,
                **({"ftol": 0, "maxfun": 50 * steps} if method == "lbfgs" else {}),
            }
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # of lost precision, which the verdict deals with
                hess: Any = curvature if method == "newton" else None
                found = minimize(
                    value, start, jac=slope, hess=hess, method=METHODS[method], callback=after, options=options
                ).x
        self._try(point(found))

    def _try(self, x: Floats, slack: float = 0.0) -> bool:
        x = self._clip(x)
        is_lower = bool(np.isfinite(x).all()) and (value := self._value(x)) < self.fun + slack
        if is_lower:
            self.x, self.fun = x, value
        return is_lower

    def _newton_step(self, gradient: Floats, free: Flags) -> tuple[Floats, Floats, Floats | None]:
        """The scale and Newton's step, by the absolute curvatures; and a direction of none or negative curvature."""
        step, doubtful = np.zeros(len(free)), np.zeros(len(free))
        if len(free) > LARGEST_DENSE_HESSIAN:
            times = self._slopes.products(self.x)[0]
            step = conjugate_gradients(lambda v: times(v * free) * free, -gradient * free, 1e-8)
            return (np.ones(free.sum()), step, None if step.any() or not gradient[free].any() else -gradient * free)
        matrix = np.nan_to_num(self._slopes.jacobian(self.x)[np.ix_(free, free)], posinf=0, neginf=0)
        size = np.where(self.x == 0, 1, abs(self.x))[free]
        scale = np.sqrt(np.where(matrix.diagonal() == 0, abs(gradient[free]) / size, abs(matrix.diagonal())))
        scale = np.where(scale == 0, 1 / size, scale)
        curvatures, axes = np.linalg.eigh((matrix + matrix.T) / 2 / scale / scale[:, None])
        floor = self._slopes.slope_accuracy
        step[free] = -axes @ (axes.T @ (gradient[free] / scale) / np.maximum(abs(curvatures), floor)) / scale
        doubtful[free] = axes[:, 0] / scale
        doubtful /= np.max(abs(doubtful[free]) / size)
        return scale, step, doubtful if curvatures[0] <= floor else None

    def _rises_along(self, step: Floats) -> bool:
        """Whether the function turns up again beyond the step, or only creeps towards a limit."""
        for doubling in range(1, 60):
            x = self.x + 2.0**doubling * step
            if (self._clip(x) != x).any() or self._value(x) > self.fun + self._noise():
                return True
        return False

    def _judge(self, gradient: Floats, step: Floats, doubtful: Floats | None, is_stuck: bool) -> Verdict | None:
        gain, noise = abs(float(gradient @ step)) / 2, self._noise()
        is_small = bool((abs(step) <= 1e-9 * abs(self.x)).all())
        is_spent = gain <= min(noise, 1e-14 * abs(self.fun)) + 1e-22 * (self._first - self.fun)
        if not (
            is_small or is_spent or (is_stuck and (gain <= 1e3 * noise or (abs(step) <= 1e-6 * abs(self.x)).all()))
        ):
            return None
        if doubtful is not None:
            moves = [sign * 10.0**-power * doubtful for power in range(7) for sign in (1, -1)]
            if any(self._try(self.x + move, -noise) for move in moves):  # a saddle
                return None
            if self.fun == self._first and not gradient.any() and not self._slopes.jacobian(self.x).any():
                if not all(self._rises_along(sign * 1e-3 * doubtful) for sign in (1, -1)):
                    return Verdict(
                        "plateau", "The start is on a plateau, where the function has no slope. Try other start values."
                    )
        if (
            not is_small
            and (abs(step) > 1e-4 * np.maximum(abs(self.x), abs(self._start))).any()
            and not self._rises_along(step)
        ):
            return self._runaway(step)
        self._try(self.x + step, noise)
        return Verdict("converged", "Converged: the gradient vanishes and no direction leads further down.")

    def _runaway(self, step: Floats) -> Verdict:
        suspects = np.argsort(-abs(step) / np.where(self._start == 0, 1, abs(self._start)))[:5]
        # Some are only dragged along, and would raise the function if they went on alone.
        alone = (self._value(self.x + 100 * step * (np.arange(len(step)) == i)) for i in suspects)
        name = self._label(
            int(next((i for i, value in zip(suspects, alone, strict=True) if not value > self.fun), suspects[0]))
        )
        return Verdict(
            "runaway",
            f"No minimum was found: the function keeps falling as {name} runs off. Give bounds, or other start values.",
        )

    @np.errstate(all="ignore")
    def run(self, method: str, max_iter: int, callback: Callable[[Floats, float], Any] | None = None) -> Verdict:
        is_stuck = False
        for _ in range(_MOST_ROUNDS + 2 * len(self.x)):
            gradient, before = self._slopes.value(self.x) * np.ones(len(self.x)), self.fun
            if self.fun == -math.inf or abs(self.x).max() > 1e100 * max(abs(self._start).max(), 1):
                return self._runaway(self.x)
            if not np.isfinite(gradient).all():
                break
            if not (free := self._free(gradient) | ((gradient == 0) & (self._lower < self._upper))).any():
                return Verdict("converged", "Converged: every parameter is on a bound.")
            scale, step, doubtful = self._newton_step(gradient, free)
            if verdict := self._judge(gradient, step, doubtful, is_stuck):
                return verdict
            if doubtful is not None and step.any() and self.fun == before and not self._rises_along(step):
                return self._runaway(step)
            if is_stuck and self.fun == before:
                break
            if self.iterations >= max_iter:
                return Verdict(
                    "max_iter",
                    f"No convergence within max_iter={max_iter} iterations. Allow more, or try method='newton'.",
                )
            if self.fun == before:
                self._descend(method, free, scale, max_iter - self.iterations, callback)
            if self.fun == before:  # the line search gave up: at a bound, or on a scale that was far off
                descent = np.zeros(len(free))
                descent[free] = -gradient[free] / scale**2
                any(self._try(self.x + 0.25**power * descent) for power in range(40))
            is_stuck = not self.fun < before - EPSILON * abs(before)
        return Verdict(
            "stalled",
            "The search stalled away from a minimum. Check the function for kinks, jumps or noise, or try other "
            "start values.",
        )
