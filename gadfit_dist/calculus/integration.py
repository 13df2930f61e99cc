"""`gd.integrate` and `gd.integrate2d`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..ad import integrals
from ..ad.branches import Scope, Untraceable
from ..ad.evaluate import DOUBLES, SKETCH, Numbers
from ..ad.graph import Node
from ..ad.integrals import Quadrature
from ..ad.quadrature import RULES
from ..ad.shortfall import shortfall
from ..ad.tracer import Tracer, as_tracer, elementwise
from ..ad.tracing import is_tracing, trace, trace_body
from ..errors import InputError, IntegrationError
from .numeric import call_on_nodes, is_sketching, run_compiled

ADVICE = (
    "Check that it converges; name its peaks, jumps and singular points in points=; or allow it a larger rtol, "
    "atol or max_panels."
)


def _settings(rtol: float, atol: float, rule: int, max_panels: int) -> Quadrature:
    if rule not in RULES:
        raise InputError(f"rule must be one of {', '.join(map(str, RULES))}, not {rule!r}.")
    if not (0 <= float(rtol) < 1 and 0 <= float(atol) < math.inf):
        raise InputError(f"An integral needs 0 <= rtol < 1 and a finite atol >= 0, not rtol={rtol}, atol={atol}.")
    if not 1 <= max_panels <= 10**6:
        raise InputError(f"max_panels must be between 1 and 1000000, not {max_panels}.")
    return Quadrature(float(rtol), float(atol), int(rule), int(max_panels))


def integrate(
    f: Callable[[Any], Any],
    lower: Any,
    upper: Any,
    rtol: float = 1e-10,
    atol: float = 0,
    rule: int = 15,
    points: Sequence[Any] = (),
    *,
    max_panels: int = 2000,
) -> Any:
    """The integral of `f` from `lower` to `upper`, by adaptive Gauss-Kronrod quadrature.

    The bounds may be infinite, and they and `points` (peaks, jumps, singular points) may depend on x, parameters
    and outer variables. Outside a fit it takes numbers and arrays, and raises `IntegrationError` if the estimated
    error stays above `max(atol, rtol * |integral|)`.
    """
    settings, bounds = _settings(rtol, atol, rule, max_panels), [lower, upper, *points]

    def traced() -> Tracer:
        (variable,), body = trace_body(lambda variables: f(Tracer(variables[0])), 1)
        return elementwise(lambda g, a, b, *p: integrals.integral(g, variable, a, b, p, settings), body, *bounds)

    return _dispatch(traced, lambda numbers: _untraced(f, bounds, settings, numbers))


def integrate2d(
    f: Callable[[Any, Any], Any],
    first: tuple[Any, Any],
    second: tuple[Any, Any],
    rtol: float = 1e-10,
    atol: float = 0,
    rule: int = 15,
    *,
    max_panels: int = 2000,
) -> Any:
    """The integral of `f(s, t)` over s in the range `first` and t in `second`, by a product rule on rectangles.

    A bound of `second` may be a function of s. For smooth integrands this needs fewer nodes than two nested
    `integrate`; for singular or discontinuous ones, nest.
    """
    settings = _settings(rtol, atol, rule, max_panels)

    def second_at(s: Any) -> list[Any]:
        return [bound(s) if callable(bound) else bound for bound in second]

    def mapped(unit: Node, bounds: Sequence[Any]) -> list[Tracer]:
        return [elementwise(lambda a, b, i=i: integrals.from_unit_interval(unit, a, b)[i], *bounds) for i in (0, 1)]

    def on_square(variables: Sequence[Node]) -> Any:
        s, ds = mapped(variables[0], first)
        t, dt = mapped(variables[1], second_at(s))
        return f(s, t) * (ds * dt)

    def traced() -> Tracer:
        variables, body = trace_body(on_square, 2)
        return elementwise(lambda g: integrals.integral_over_square(g, variables, settings), body)

    def untraced(numbers: Numbers) -> tuple[Any, Any]:
        def inner(s: Any) -> Any:
            return _accept(*_untraced(lambda t: f(s, t), second_at(s), settings, numbers))

        return _untraced(inner, first, settings, numbers)

    return _dispatch(traced, untraced)


def _dispatch(traced: Callable[[], Tracer], untraced: Callable[[Numbers], tuple[Any, Any]]) -> Any:
    if is_tracing():
        return traced()
    if is_sketching():
        return _accept(*untraced(SKETCH))
    # Plain arrays are first taken as one value per integral, which compiles one kernel for them all; and failing
    # that (the integrand sums over one, say) as constants.
    for array_inputs in ({}, None):
        scope = Scope()
        scope.array_inputs = array_inputs
        try:
            result = trace(traced, scope)
        except (Untraceable, TypeError, ValueError, AttributeError, IndexError):
            continue  # if the fault is the integrand's own, the untraced call raises it again
        if array_inputs is None or isinstance(result.nodes, Node):
            nodes = np.array(as_tracer(result).nodes, dtype=object)
            outputs = [*nodes.flat, *(shortfall(node) for node in nodes.flat)]
            values = run_compiled(outputs, dict((array_inputs or {}).values()))
            if scope.can_raise and np.isnan(values).any():
                break
            return _accept(*values.reshape(2, *nodes.shape, *values.shape[1:]))
    return _accept(*untraced(DOUBLES))


def _untraced(f: Callable[[Any], Any], bounds: Sequence[Any], settings: Quadrature, numbers: Numbers) -> tuple[Any, Any]:
    bounds = [np.asarray(bound, dtype=np.float64) for bound in bounds]
    lower, upper = bounds[:2]
    with np.errstate(all="ignore"):
        inside = np.where(np.isfinite(lower), lower + 0.382, np.where(np.isfinite(upper), upper - 0.382, 0.382))
        inside = np.where(np.isfinite(upper - lower), lower + 0.382 * (upper - lower), inside)
        call, shape = call_on_nodes(f, inside[()])
        shape = np.broadcast_shapes(shape, *map(np.shape, bounds))
        estimate = numbers.integrate(lambda t: call(t)[None], shape, bounds, settings, 1)
    return estimate.values[0], estimate.shortfalls[0]


def _accept(values: Any, shortfalls: Any) -> Any:
    missed = np.argwhere(np.atleast_1d(shortfalls > 0))
    if len(missed):
        index = tuple(missed[0].tolist())[: np.ndim(values)]
        place = f" at index {index[0] if len(index) == 1 else index}" if index else ""
        raise IntegrationError(
            f"The integral{place} missed its tolerance: it is {values[index]:.10g}, with an estimated error of "
            f"{shortfalls[index]:.2g}. {ADVICE}"
        )
    return values[()]
