"""The finite-difference engine: the user's function itself, on whole datasets."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..ad.differences import (
    SLOPE_ACCURACY,
    VALUE_ACCURACY,
    difference_columns,
    is_out_of_range,
    second_directional_derivative,
)
from ..arrays import Floats
from ..errors import IntegrationError, ModelError, OdeError
from ..integrals.plain_calls import numpy_quadrature
from ..kernels.kernel import Cancel, Segments
from .base import Engine, Rows, per_segment
from .model import Model
from .setbacks import function_name

# What a function that is written for one number raises on an array.
NOT_FOR_ARRAYS = (TypeError, ValueError, IndexError)
# How SciPy says that it has no result for these numbers.
_SCIPYS_REFUSALS = (
    "must not contain infs or NaNs",
    "must have different signs",
    "is NaN; solver cannot continue",
    "the interpolation range",
    "requested xi is out of bounds",
)


def means_undefined(error: BaseException) -> bool:
    """Whether this error says that the function has no value here, which rejects a trial step like NaN."""
    is_refused = isinstance(error, ValueError) and any(words in str(error) for words in _SCIPYS_REFUSALS)
    is_unsolved = isinstance(error, IntegrationError | OdeError | np.linalg.LinAlgError)
    return is_unsolved or is_refused or is_out_of_range(error)


class WrongShape(ModelError):
    """The function does not return one value per point."""


def wrong_shape(model: Model, shape: tuple[int, ...], points: int) -> ModelError:
    return WrongShape(
        f"The model {function_name(model.call.function)} returns shape {shape} for {points} points. "
        "It must return one value per point."
    )


def call_on_array(model: Model, rows: Sequence[Floats], uniforms: Floats) -> Floats | None:
    """The model at all points in one call; None if it is written for one point at a time."""
    try:
        result = np.asarray(model(rows, uniforms), dtype=np.float64)
    except NOT_FOR_ARRAYS as error:
        if isinstance(error, ModelError) or is_out_of_range(error):
            raise
        try:
            call_on_points(model, [row[:1] for row in rows], uniforms)
        except (*NOT_FOR_ARRAYS, AttributeError) as second:
            if not means_undefined(second):
                raise error from None
        return None
    if result.ndim and result.shape != rows[0].shape:
        raise wrong_shape(model, result.shape, len(rows[0]))
    return result if result.ndim else None


def call_on_points(model: Model, rows: Sequence[Floats], uniforms: Floats) -> Floats:
    return np.array([np.asarray(model(point, uniforms), dtype=np.float64).item() for point in zip(*rows, strict=True)])


def call_plain(model: Model, rows: Sequence[Floats], uniforms: Floats) -> Floats:
    result = call_on_array(model, rows, uniforms)
    return call_on_points(model, rows, uniforms) if result is None else result


class FiniteDifferenceEngine(Engine):
    name = "finite-difference"
    seconds_per_point = 1e-4
    splits_datasets = False
    accuracy = VALUE_ACCURACY
    _lengths_done: frozenset[int] = frozenset()  # of the datasets for which the function has given all values

    def __init__(self, model: Model, free: tuple[int, ...], scheme: str, lower: Floats, upper: Floats) -> None:
        """The bounds are those of the vector of all values."""
        self.active = free
        self.slope_accuracy = SLOPE_ACCURACY[scheme]
        self._model = model
        self._scheme = scheme
        self._lower = lower
        self._upper = upper

    def _value(self, rows: Sequence[Floats], uniforms: Floats) -> Floats:
        try:
            value = call_plain(self._model, rows, uniforms)
        except (ArithmeticError, ValueError) as error:
            # Where solve_ivp gives up at a trial step, it returns the times that it has reached.
            has_given_up = isinstance(error, WrongShape) and len(rows[0]) in self._lengths_done
            if not (has_given_up or means_undefined(error)):
                raise
            return np.full(len(rows[0]), np.nan)
        if len(value) not in self._lengths_done:
            self._lengths_done |= {len(value)}
        return value

    def _value_and_slopes(self, rows: Sequence[Floats], uniforms: Floats, lower: Floats, upper: Floats) -> Floats:
        """The value is the first row."""
        value = self._value(rows, uniforms)
        if not np.isfinite(value).all():
            return np.vstack([value, np.zeros((len(self.active), len(value)))])
        slopes = difference_columns(partial(self._value, rows), uniforms, value, lower, upper, self._scheme)
        return np.vstack([value, slopes[list(self.active)]])

    def values(self, segments: Segments, values: Floats, cancel: Cancel) -> tuple[Floats, Floats]:
        value = per_segment(segments, cancel, lambda i, rows: self._value(rows, segments.uniforms(values, i)))
        return value, np.zeros_like(value)

    def rows(self, segments: Segments, values: Floats, cancel: Cancel) -> Rows:
        def compute(segment: int, rows: Sequence[Floats]) -> Floats:
            vectors = (segments.uniforms(vector, segment) for vector in (values, self._lower, self._upper))
            return self._value_and_slopes(rows, *vectors)

        result = per_segment(segments, cancel, compute)
        return Rows(result[0], result[1:], np.zeros((2, segments.points)))

    def curvature(self, segments: Segments, values: Floats, direction: Floats, cancel: Cancel) -> Floats:
        def compute(segment: int, rows: Sequence[Floats]) -> Floats:
            at = segments.uniforms(values, segment)
            along = segments.uniforms(direction, segment)
            return second_directional_derivative(partial(self._value, rows), at, along)

        return per_segment(segments, cancel, compute)


class WithoutKernels(FiniteDifferenceEngine):
    """For a model whose compiled integrals have failed their audit."""

    def _value(self, rows: Sequence[Floats], uniforms: Floats) -> Floats:
        with numpy_quadrature(reads_graph=True):
            return super()._value(rows, uniforms)
