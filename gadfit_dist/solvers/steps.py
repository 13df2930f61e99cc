"""The ways of choosing a step from the linear model."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..linalg.matrix_free import conjugate_gradients, reach
from ..linalg.system import Factor
from .local_model import LocalModel


class Step(NamedTuple):
    velocity: Floats
    damping: float = 0.0
    factor: Factor | None = None  # if the step solves the damped normal equations
    is_full: bool = False  # the Gauss-Newton step itself


def damped(model: LocalModel, damping: float) -> Step:
    """Levenberg and Marquardt's step, (J^T J + damping D^2) step = -J^T r."""
    factor = model.factor(damping)
    return Step(factor.step, damping, factor, not damping)


def damped_to_radius(model: LocalModel, radius: float, guess: float) -> Step:
    """The damped step whose length is about the radius.

    1 / length is nearly linear in the damping, so Newton's method on it needs few factorisations (More, 1978).
    """
    if model.length(model.newton.step) <= 1.1 * radius:
        return damped(model, 0.0)
    steepest = model.gradient / model.scale
    low, high = 0.0, math.sqrt(steepest.dot(steepest)) / radius
    damping = guess if 0 < guess < high else 0.0 if model.newton.smallest_pivot > 1e-6 else 1e-3 * high
    for _ in range(30):
        step = damped(model, damping)
        length = model.length(step.velocity)
        if abs(length - radius) <= 0.1 * radius or step.factor is None or not length:
            break
        low, high = (damping, high) if not length <= radius else (low, damping)
        pulled = model.scale * (model.scale * step.velocity / length)
        slope = float(pulled.dot(step.factor.solve(pulled)))
        damping += (length / radius - 1) / slope if slope > 0 else math.inf
        if not low < damping < high:
            damping = max(1e-3 * high, math.sqrt(low) * math.sqrt(high))
    return step


def _cauchy_point(model: LocalModel) -> Floats:
    """The minimum of the model along the steepest descent in the scaled norm."""
    direction = -model.gradient / model.scale / model.scale
    direction /= model.length(direction)
    curvature = model.system.square(direction)
    return direction * (-float(model.gradient @ direction) / curvature if curvature > 0 else 1e150)


def _dogleg(model: LocalModel, radius: float, is_double: bool) -> Step:
    """Along the path from here by the Cauchy point to the Gauss-Newton point.

    The double dogleg heads for a fraction of the Gauss-Newton step that gains at least what the Cauchy point does.
    """
    newton = model.newton.step
    if (length := model.length(newton)) <= radius:
        return Step(newton, is_full=True)
    cauchy = _cauchy_point(model)
    if (near := model.length(cauchy)) >= radius:
        return Step(cauchy * (radius / near))
    fraction = 0.2 + 0.8 * min(1.0, -float(model.gradient @ cauchy) / model.gain) if is_double else 1.0
    if fraction * length <= radius:
        return Step(newton * (radius / length))
    leg = fraction * newton - cauchy
    leg /= abs(model.scale * leg).max()
    return Step(cauchy + reach(model.scale * cauchy, model.scale * leg, radius) * leg)


def _subspace(model: LocalModel, radius: float) -> Step:
    """The best step of this length in the plane of the steepest descent and the Gauss-Newton step."""
    newton = model.newton.step
    if model.length(newton) <= radius:
        return Step(newton, is_full=True)
    plane, triangle = np.linalg.qr(np.array([model.gradient / model.scale, model.scale * newton]).T)
    if len(triangle) < 2 or not abs(triangle[1, 1]) > 1e-10 * abs(triangle[0, 1]):
        return _dogleg(model, radius, False)
    basis = plane.T / model.scale * (1 if model.held is None else ~model.held)
    curvatures, axes = np.linalg.eigh([basis @ model.system.times(vector) for vector in basis])
    slopes, curvatures = axes.T @ (basis @ model.gradient), np.maximum(curvatures, 0)
    damping = max(float(np.max(abs(slopes) / radius - curvatures)), 1e-300)  # still too little, so Newton converges
    for _ in range(50):
        step = -slopes / (curvatures + damping)
        length = math.hypot(*step)
        if length <= (1 + 1e-6) * radius:
            break
        damping += (length / radius - 1) / float(np.sum((step / length) ** 2 / (curvatures + damping)))
    return Step(axes @ step @ basis)


def _steihaug_toint(model: LocalModel, radius: float) -> Step:
    inverse = 1 / model.scale if model.held is None else ~model.held / model.scale
    scaled = conjugate_gradients(
        lambda v: model.system.times(v * inverse) * inverse, -model.gradient * inverse, 1e-9, radius
    )
    return Step(scaled * inverse, is_full=bool(scaled @ scaled < 0.99 * radius**2))


WITHIN_RADIUS: dict[str, Callable[[LocalModel, float, float], Step]] = {
    "lm": damped_to_radius,
    "geodesic": damped_to_radius,
    "dogleg": lambda model, radius, _: _dogleg(model, radius, False),
    "double_dogleg": lambda model, radius, _: _dogleg(model, radius, True),
    "subspace": lambda model, radius, _: _subspace(model, radius),
    "cg": lambda model, radius, _: _steihaug_toint(model, radius),
}
