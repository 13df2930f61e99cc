"""The finite-difference engine: the user's function itself, on whole datasets."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..arrays import Floats
from ..calculus.differences import (
    SLOPE_ACCURACY,
    VALUE_ACCURACY,
    is_out_of_range,
    partial_derivative,
    second_directional_derivative,
)
from ..calculus.setbacks import function_name
from ..errors import IntegrationError, ModelError, OdeError
from ..kernels.kernel import Cancel, Segments
from ..problem.model import Model
from .base import Engine, Rows, per_segment


def call_on_array(model: Model, rows: Sequence[Floats], uniforms: Floats) -> Floats | None:
    """The model at all points in one call; None if it is written for one point at a time."""
    try:
        result = np.asarray(model(rows, uniforms), dtype=np.float64)
    except (TypeError, ValueError, IndexError) as error:
        if isinstance(error, ModelError) or is_out_of_range(error):
            raise
        try:
            call_on_points(model, [row[:1] for row in rows], uniforms)
        except Exception:
            raise error from None
        return None
    if result.ndim and result.shape != rows[0].shape:
        raise ModelError(
            f"The model {function_name(model.call.function)} returns shape {result.shape} for {len(rows[0])} points. "
            "It must return one value per point."
        )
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

    def __init__(self, model: Model, free: tuple[int, ...], scheme: str, lower: Floats, upper: Floats) -> None:
        """The bounds are those of the vector of all values."""
        self._model, self.active, self._scheme, self._lower, self._upper = model, free, scheme, lower, upper
        self.slope_accuracy = SLOPE_ACCURACY[scheme]

    def _value(self, rows: Sequence[Floats], uniforms: Floats) -> Floats:
        try:
            return call_plain(self._model, rows, uniforms)
        except Exception as error:
            if isinstance(error, IntegrationError | OdeError) or is_out_of_range(error):
                return np.full(len(rows[0]), np.nan)
            raise

    def values(self, segments: Segments, values: Floats, cancel: Cancel) -> tuple[Floats, Floats]:
        value = per_segment(segments, cancel, lambda i, rows: self._value(rows, segments.uniforms(values, i)))
        return value, np.zeros_like(value)

    def rows(self, segments: Segments, values: Floats, cancel: Cancel) -> Rows:
        def compute(segment: int, rows: Sequence[Floats]) -> Floats:
            uniforms, lower, upper = (segments.uniforms(v, segment) for v in (values, self._lower, self._upper))
            function = partial(self._value, rows)
            result = np.zeros((1 + len(self.active), len(rows[0])))
            result[0] = function(uniforms)
            for row, i in enumerate(self.active if np.isfinite(result[0]).all() else (), start=1):
                if lower[i] < upper[i]:
                    result[row] = partial_derivative(
                        function, uniforms, result[0], i, (lower[i], upper[i]), self._scheme
                    )
            return result

        result = per_segment(segments, cancel, compute)
        return Rows(result[0], result[1:], np.zeros((2, segments.points)))

    def curvature(self, segments: Segments, values: Floats, direction: Floats, cancel: Cancel) -> Floats:
        def compute(segment: int, rows: Sequence[Floats]) -> Floats:
            at, along = segments.uniforms(values, segment), segments.uniforms(direction, segment)
            return second_directional_derivative(partial(self._value, rows), at, along)

        return per_segment(segments, cancel, compute)
