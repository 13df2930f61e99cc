"""Functions of one vector, with their derivatives: what `least_squares` and `minimize` work on."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..ad.differences import SLOPE_ACCURACY, VALUE_ACCURACY, difference_columns, second_directional_derivative
from ..arrays import Flags, Floats
from ..duals.dual import Value
from ..duals.run import Findings
from ..errors import InputError
from ..tracing.branches import Untraceable
from .finite_difference import means_undefined
from .forward import accuracies_from, change_of_slope, differentiate
from .traits import ROUNDING

OfVector = Callable[[Value], Value]  # the user's function
Map = Callable[[Floats], Floats]

_FIRST_HESSIAN_STEP = 1e-4  # of the parameter
_MOST_HESSIAN_TRIES = 8
_LARGEST_GRADIENT_BEND = 1e-2  # the relative error of its central difference is about the square of this
_RISE_OVER_NOISE = 10  # a step must be long enough to raise the function by this many times its inaccuracy
_HESSIAN_ACCURACIES = (1e-6, 1e-3)


def as_real_values(result: object) -> Floats:
    value = np.asarray(result)
    if value.dtype.kind not in "biuf":
        raise InputError(f"The function must return real numbers, not {value.dtype}. Split complex ones into parts.")
    return value.astype(np.float64).ravel()


class VectorFunction(ABC):
    """Its value is flat. Where it cannot be evaluated, that is NaN."""

    engine: str
    accuracy = ROUNDING
    slope_accuracy = 1e-11

    def __init__(self, function: OfVector, lower: Floats, upper: Floats) -> None:
        self.function = function
        self.lower = lower
        self.upper = upper

    def plain(self, x: Floats) -> Floats:
        return as_real_values(self.function(x.copy()))

    def _or_nan(self, function: Map, x: Floats) -> Floats:
        try:
            with np.errstate(all="ignore"):
                return function(x)
        except (ArithmeticError, ValueError) as error:
            if not means_undefined(error):
                raise
            return np.array([np.nan])

    def plain_or_nan(self, x: Floats) -> Floats:
        return self._or_nan(self.plain, x)

    def value(self, x: Floats) -> Floats:
        return self.plain_or_nan(x)

    @abstractmethod
    def jacobian(self, x: Floats) -> Floats: ...

    def products(self, x: Floats) -> tuple[Map, Map]:
        """v -> J v and u -> J^T u."""
        matrix = self.jacobian(x)
        return lambda v: matrix @ v, lambda u: u @ matrix

    def second(self, x: Floats, direction: Floats) -> Floats:
        return second_directional_derivative(self.value, x, direction)

    @cached_property
    def gradient(self) -> VectorFunction:
        """Of a function with one value."""
        return GradientWithDifferences(self, lambda x: self.jacobian(x)[0])


class GradientWithDifferences(VectorFunction):
    """A gradient whose own derivatives are differences. Its noise calls for far longer steps than a function's."""

    def __init__(self, original: VectorFunction, gradient: Map) -> None:
        super().__init__(gradient, original.lower, original.upper)
        self.engine = original.engine
        self.accuracy = original.accuracy
        self._original = original
        finest, coarsest = _HESSIAN_ACCURACIES
        is_exact = original.engine != Differenced.engine
        self.slope_accuracy = min(max(100 * original.accuracy, finest), coarsest) if is_exact else coarsest

    def _row(self, x: Floats, index: int, center: Floats, least_rise: float) -> Floats:
        step = _FIRST_HESSIAN_STEP * (abs(x[index]) or 1.0)
        row = np.full(len(x), np.nan)
        has_grown = has_shrunk = False
        for _ in range(_MOST_HESSIAN_TRIES):
            ahead, behind = x.copy(), x.copy()
            ahead[index] = min(x[index] + step, self.upper[index])
            behind[index] = max(x[index] - step, self.lower[index])
            span = ahead[index] - behind[index]
            if not span:
                return row if has_shrunk else np.zeros(len(x))
            before, after = (np.broadcast_to(self.value(point), x.shape) for point in (behind, ahead))
            change = abs(after[index] - before[index])
            # How far the gradient at x is from the straight line between the ends.
            fraction = (x[index] - behind[index]) / span
            bend = abs(before[index] + fraction * (after[index] - before[index]) - center[index])
            is_straight = bend <= _LARGEST_GRADIENT_BEND * change
            is_felt = not change * step < least_rise
            if has_grown and is_felt and not is_straight:
                break
            row = (after - before) / span
            if not is_felt and not has_shrunk:
                step *= 10
                has_grown = True
            elif is_felt and not is_straight:
                step /= 10
                has_shrunk = True
            else:
                break
        return row

    def jacobian(self, x: Floats) -> Floats:
        center = np.broadcast_to(self.value(x), x.shape)
        least_rise = _RISE_OVER_NOISE * self.accuracy * abs(self._original.value(x)[0])
        return np.array([self._row(x, index, center, least_rise) for index in range(len(x))])


class Differenced(VectorFunction):
    engine = "finite-difference"
    accuracy = VALUE_ACCURACY

    def __init__(self, function: OfVector, lower: Floats, upper: Floats, scheme: str) -> None:
        super().__init__(function, lower, upper)
        self._scheme = scheme
        self.slope_accuracy = SLOPE_ACCURACY[scheme]

    def jacobian(self, x: Floats) -> Floats:
        return difference_columns(self.value, x, self.value(x), self.lower, self.upper, self._scheme).T


class Interpreted(Differenced):
    """On duals. It keeps the differences for a branch, met late in a search, that it cannot follow."""

    engine = "interpreted"

    def __init__(self, function: OfVector, lower: Floats, upper: Floats, copy: OfVector) -> None:
        """`copy` is the function with the names that duals need."""
        super().__init__(function, lower, upper, "central")
        self._copy = copy

    def _run(self, x: Floats, is_free: Flags, findings: Findings) -> tuple[Floats, Floats]:
        columns = np.flatnonzero(is_free)
        bounds = self.lower, self.upper
        value, slopes = differentiate(lambda vector, _: self._copy(vector), x, columns, bounds, findings)
        matrix = np.zeros((value.size, len(x)))
        value = as_real_values(value)
        matrix[:, columns] = slopes.reshape(len(columns), value.size).T
        return value, matrix

    def try_on(self, x: Floats) -> Findings:
        """Run it once, to see that it can be and how exact it is."""
        findings = Findings()
        self._or_nan(lambda at: self._run(at, self.lower < self.upper, findings)[0], x)
        self.accuracy, self.slope_accuracy = accuracies_from(findings)
        if findings.opaque_calls:
            self.engine = Differenced.engine
        return findings

    def value(self, x: Floats) -> Floats:
        try:
            return self._or_nan(lambda at: self._run(at, np.zeros(len(x), dtype=bool), Findings())[0], x)
        except Untraceable:
            return super().value(x)

    def jacobian(self, x: Floats) -> Floats:
        try:
            matrix = self._or_nan(lambda at: self._run(at, self.lower < self.upper, Findings())[1], x)
        except Untraceable:
            return super().jacobian(x)
        return matrix if matrix.ndim == 2 else np.full((len(self.value(x)), len(x)), np.nan)

    def second(self, x: Floats, direction: Floats) -> Floats:
        return change_of_slope(lambda at: self.jacobian(at) @ direction, x, direction)
