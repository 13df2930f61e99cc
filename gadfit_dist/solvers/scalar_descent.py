"""One round of descent on a scalar function, in scaled variables. SciPy has all the methods but the plainest."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Flags, Floats
from .bounds import Box

METHODS = {"newton": "trust-exact", "bfgs": "BFGS", "lbfgs": "L-BFGS-B", "cg": "CG", "gd": "gd"}

_ROUND_GAIN = 1e-7  # of the gradient, after which the scaling is renewed
_ARMIJO = 1e-4  # the part of the predicted decrease that a step must achieve
_MEMORY = 10  # recent values; a step need only get below the highest, which lets it cross a narrow valley
_EVALUATIONS_PER_STEP = 50  # so that L-BFGS-B is stopped by its steps, as the others are


class ScalarFunction(NamedTuple):
    value: Callable[[Floats], float]
    gradient: Callable[[Floats], Floats]
    hessian: Callable[[Floats], Floats]


def finite(array: Floats) -> Floats:
    return np.nan_to_num(array, nan=0, posinf=0, neginf=0)


class Descent:
    """Its variables are z, with x = start + z / scale. Beyond a bound the function is that on the bound."""

    def __init__(self, function: ScalarFunction, box: Box, start: Floats, free: Flags, scale: Floats) -> None:
        self._function = function
        self._box = box
        self._start = start
        self._free = free
        # With these units the first gradient has length 1, and so has the step that the diagonal suggests.
        size = float(np.linalg.norm(finite(function.gradient(start))[free] / scale)) or 1.0
        self._unit = size**2
        self._scale = scale / size

    def _unclipped(self, z: Floats) -> Floats:
        x = self._start.copy()
        x[self._free] += z / self._scale
        return x

    def _point(self, z: Floats) -> Floats:
        return self._box.clip(self._unclipped(z))

    def _is_inside(self, z: Floats) -> Flags:
        return np.asarray((self._point(z) == self._unclipped(z))[self._free])

    def _value(self, z: Floats) -> float:
        return self._function.value(self._point(z)) / self._unit

    def _gradient(self, z: Floats) -> Floats:
        gradient = finite(self._function.gradient(self._point(z)))[self._free]
        return gradient * self._is_inside(z) / self._scale / self._unit

    def _hessian(self, z: Floats) -> Floats:
        matrix = finite(self._function.hessian(self._point(z))[np.ix_(self._free, self._free)])
        return (matrix + matrix.T) / 2 / self._scale / self._scale[:, None] / self._unit

    def descend(self, method: str, steps: int, on_step: Callable[[Floats], None]) -> Floats:
        """The point reached. The round ends when a step crosses a bound."""

        def after_step(z: Floats) -> None:
            on_step(self._point(z))
            if not self._is_inside(z).all():
                raise StopIteration

        if method == "gd":
            return self._point(self._gradient_descent(steps, after_step))

        from scipy.optimize import minimize

        options = {"maxiter": steps, "gtol": _ROUND_GAIN}
        if method == "lbfgs":
            options |= {"ftol": 0, "maxfun": _EVALUATIONS_PER_STEP * steps}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of lost precision, which the verdict deals with
            found = minimize(
                self._value,
                np.zeros(len(self._scale)),
                jac=self._gradient,
                hess=self._hessian if method == "newton" else None,
                method=METHODS[method],
                callback=after_step,
                options=options,
            )
        return self._point(found.x)

    def _gradient_descent(self, steps: int, after_step: Callable[[Floats], None]) -> Floats:
        """Steps down the gradient with Barzilai and Borwein's length, halved until they lead low enough."""
        z = best = np.zeros(len(self._scale))
        gradient = self._gradient(z)
        recent = [self._value(z)]
        lowest = recent[0]
        length = 1.0
        for _ in range(steps):
            value = self._value(z - length * gradient)
            while not value <= max(recent) - _ARMIJO * length * (gradient @ gradient):
                length /= 2
                if (z - length * gradient == z).all():
                    return best
                value = self._value(z - length * gradient)
            move = -length * gradient
            z = z + move
            recent = [*recent, value][-_MEMORY:]
            if value <= lowest:
                best = z
                lowest = value

            previous = gradient
            gradient = self._gradient(z)
            curvature = float(move @ (gradient - previous))
            length = float(move @ move) / curvature if curvature > 0 else 2 * length
            try:
                after_step(z)
            except StopIteration:
                break
            if abs(gradient).max() <= _ROUND_GAIN:
                break
        return best
