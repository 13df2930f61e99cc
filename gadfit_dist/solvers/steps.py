"""The ways of choosing a step from the linear model."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, dot, norm
from ..linalg.matrix_free import conjugate_gradients, reach
from ..linalg.system import Factor
from .local_model import LocalModel

_RADIUS_SLACK = 0.1  # a step within this part of the radius will do; as in MINPACK
_MOST_FACTORISATIONS = 30  # in the search for the damping, which takes two or three unless rounding interferes
_USABLE_PIVOT = 1e-6  # the undamped factor then gives a slope from which Newton's method can start
_LEAP_DOWN = 1e-3  # of the upper bound on the damping, where nothing better is known
_FAR_AWAY = 1e150  # a length beyond any radius, whose square does not overflow
_LEAST_NEWTON_SHARE = 0.2  # of the Gauss-Newton step that the double dogleg heads for; Dennis and Mei's value
_PARALLEL = 1e-10  # the sine below which two directions span no plane
_TINY_DAMPING = 1e-300  # in place of zero, so that a direction without curvature is not divided by it
_PLANE_ITERATIONS = 50  # of Newton's method in two dimensions, which costs nothing
_PLANE_SLACK = 1e-6  # of the radius
_CG_TOLERANCE = 1e-9  # of the gradient: enough for the step to count as Gauss and Newton's
_INSIDE = 0.99  # of the squared radius: conjugate gradients that end below it were not stopped by it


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
    if model.length(model.newton.step) <= (1 + _RADIUS_SLACK) * radius:
        return damped(model, 0.0)
    steepest = model.gradient / model.scale
    low = 0.0
    high = norm(steepest) / radius
    damping = guess
    if not 0 < guess < high:
        damping = 0.0 if model.newton.smallest_pivot > _USABLE_PIVOT else _LEAP_DOWN * high
    for _ in range(_MOST_FACTORISATIONS):
        step = damped(model, damping)
        length = model.length(step.velocity)
        if abs(length - radius) <= _RADIUS_SLACK * radius or step.factor is None or not length:
            break
        if length <= radius:
            high = damping
        else:
            low = damping
        pulled = model.scale * (model.scale * step.velocity / length)
        slope = dot(pulled, step.factor.solve(pulled))
        damping += (length / radius - 1) / slope if slope > 0 else math.inf
        if not low < damping < high:
            damping = max(_LEAP_DOWN * high, math.sqrt(low) * math.sqrt(high))
    return step


def _cauchy_point(model: LocalModel) -> Floats:
    """The minimum of the model along the steepest descent in the scaled norm."""
    direction = -model.gradient / model.scale / model.scale
    direction /= model.length(direction)
    curvature = model.system.square(direction)
    return direction * (-dot(model.gradient, direction) / curvature if curvature > 0 else _FAR_AWAY)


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
    fraction = 1.0
    if is_double:
        cauchy_share = min(1.0, -dot(model.gradient, cauchy) / model.gain)
        fraction = _LEAST_NEWTON_SHARE + (1 - _LEAST_NEWTON_SHARE) * cauchy_share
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
    if len(triangle) < 2 or not abs(triangle[1, 1]) > _PARALLEL * abs(triangle[0, 1]):
        return _dogleg(model, radius, is_double=False)
    basis = plane.T / model.scale * model.free
    curvatures, axes = np.linalg.eigh([basis @ model.system.times(vector) for vector in basis])
    curvatures = np.maximum(curvatures, 0)
    slopes = axes.T @ (basis @ model.gradient)
    # This damping is still too little, so Newton's method converges from it.
    damping = max(float(np.max(abs(slopes) / radius - curvatures)), _TINY_DAMPING)
    for _ in range(_PLANE_ITERATIONS):
        step = -slopes / (curvatures + damping)
        length = math.hypot(*step)
        if length <= (1 + _PLANE_SLACK) * radius:
            break
        damping += (length / radius - 1) / float(np.sum((step / length) ** 2 / (curvatures + damping)))
    return Step(axes @ step @ basis)


def _steihaug_toint(model: LocalModel, radius: float) -> Step:
    inverse = model.free / model.scale
    scaled = conjugate_gradients(
        lambda v: model.system.times(v * inverse) * inverse, -model.gradient * inverse, _CG_TOLERANCE, radius
    )
    return Step(scaled * inverse, is_full=dot(scaled, scaled) < _INSIDE * radius**2)


WITHIN_RADIUS: dict[str, Callable[[LocalModel, float, float], Step]] = {
    "lm": damped_to_radius,
    "geodesic": damped_to_radius,
    "dogleg": lambda model, radius, _: _dogleg(model, radius, is_double=False),
    "double_dogleg": lambda model, radius, _: _dogleg(model, radius, is_double=True),
    "subspace": lambda model, radius, _: _subspace(model, radius),
    "cg": lambda model, radius, _: _steihaug_toint(model, radius),
}
