"""`gd.integrate` and `gd.integrate2d`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..ad.evaluate import DOUBLES, Numbers
from ..ad.graph import Node
from ..ad.numbers import numbers_of
from ..errors import InputError
from ..integrals import integral as integrals
from ..integrals.evaluation import SKETCH, integrate_in
from ..integrals.integral import Quadrature
from ..integrals.kronrod import RULES
from ..integrals.plain_calls import is_sketching, uses_numpy_quadrature
from ..integrals.shortfall import shortfall
from ..tracing.recording import is_tracing, trace_body
from ..tracing.tracer import Tracer, elementwise, is_complex
from .numeric import call_on_nodes, run_compiled
from .plain import TRACING_ERRORS, accept, interpret, trace_over_arrays


def _settings(rtol: float, atol: float, rule: int | None, max_panels: int) -> Quadrature:
    if rule is not None and rule not in RULES:
        raise InputError(f"rule must be one of {', '.join(map(str, RULES))}, not {rule!r}.")
    if not (0 <= float(rtol) < 1 and 0 <= float(atol) < math.inf):
        raise InputError(f"An integral needs 0 <= rtol < 1 and a finite atol >= 0, not rtol={rtol}, atol={atol}.")
    if not 1 <= max_panels <= 10**6:
        raise InputError(f"max_panels must be between 1 and 1000000, not {max_panels}.")
    return Quadrature(float(rtol), float(atol), int(rule or 0), int(max_panels))


def integrate(
    f: Callable[[Any], Any],
    lower: Any,
    upper: Any,
    rtol: float = 1e-10,
    atol: float = 0,
    rule: int | None = None,
    points: Sequence[Any] = (),
    *,
    max_panels: int = 2000,
) -> Any:
    """The integral of `f` from `lower` to `upper`, by adaptive Gauss-Kronrod quadrature.

    The bounds may be infinite, and they and `points` (peaks, jumps, singular points) may depend on x, parameters
    and outer variables. Outside a fit it takes numbers and arrays, and raises `IntegrationError` if the estimated
    error stays above `max(atol, rtol * |integral|)`. `rule` is the number of points per panel: 15, 21, 31, 41, 51 or
    61; by default it is chosen for the integrand.
    """
    settings, bounds = _settings(rtol, atol, rule, max_panels), [lower, upper, *points]

    def traced(g: Callable[..., Any], ends: Sequence[Any] = bounds) -> Tracer:
        (variable,), body = trace_body(lambda variables: g(Tracer(variables[0])), 1)
        return elementwise(lambda h, a, b, *p: integrals.integral(h, variable, a, b, p, settings), body, *ends)

    if not is_tracing() and numbers_of(bounds) is not DOUBLES:
        return interpret(lambda ends: traced(f, list(ends)), [np.array(bounds)])
    return _by_parts(f, lambda g: _dispatch(lambda: traced(g), lambda numbers: _untraced(g, bounds, settings, numbers)))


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
    settings = _settings(rtol, atol, rule or 15, max_panels)

    def second_at(s: Any) -> list[Any]:
        return [bound(s) if callable(bound) else bound for bound in second]

    def mapped(unit: Node, bounds: Sequence[Any]) -> list[Tracer]:
        return [elementwise(lambda a, b, i=i: integrals.from_unit_interval(unit, a, b)[i], *bounds) for i in (0, 1)]

    def on_square(g: Callable[..., Any], variables: Sequence[Node]) -> Any:
        s, ds = mapped(variables[0], first)
        t, dt = mapped(variables[1], second_at(s))
        return g(s, t) * (ds * dt)

    def traced(g: Callable[..., Any]) -> Tracer:
        variables, body = trace_body(lambda variables: on_square(g, variables), 2)
        return elementwise(lambda h: integrals.integral_over_square(h, variables, settings), body)

    def untraced(g: Callable[..., Any], numbers: Numbers) -> tuple[Any, Any]:
        def inner(s: Any) -> Any:
            return accept(*_untraced(lambda t: g(s, t), second_at(s), settings, numbers))

        return _untraced(inner, first, settings, numbers)

    return _by_parts(f, lambda g: _dispatch(lambda: traced(g), lambda numbers: untraced(g, numbers)))


def _by_parts(f: Callable[..., Any], integral: Callable[[Callable[..., Any]], Any]) -> Any:
    """The integral of the real part, and of the imaginary part if the integrand turns out to have one."""
    kinds = set()

    def real_part(*positions: Any) -> Any:
        kinds.add(is_complex(value := f(*positions)))
        return value.real if is_complex(value) else value

    real = integral(real_part)
    return real + 1j * integral(lambda *positions: np.imag(f(*positions))) if True in kinds else real


def _dispatch(traced: Callable[[], Tracer], untraced: Callable[[Numbers], tuple[Any, Any]]) -> Any:
    if is_tracing():
        return traced()
    if is_sketching():
        return accept(*untraced(SKETCH))
    if uses_numpy_quadrature():
        return accept(*untraced(DOUBLES))
    # Plain arrays are first taken as one value per integral, which compiles one kernel for them all; and failing
    # that (the integrand indexes one, say) as constants.
    for over_arrays in (True, False):
        try:
            result, scope = trace_over_arrays(traced, lambda _: over_arrays)  # noqa: B023
        except TRACING_ERRORS:
            continue  # if the fault is the integrand's own, the untraced call raises it again
        if isinstance(result.nodes, Node) or not scope.arrays():
            nodes = np.array(result.nodes, dtype=object)
            values = run_compiled([*nodes.flat, *map(shortfall, nodes.flat)], scope.arrays())
            if scope.can_raise and np.isnan(values).any():
                break
            values, shortfalls = values.reshape(2, *nodes.shape, *values.shape[1:])
            return accept(values, np.where(np.isinf(values), np.inf, shortfalls))
    return accept(*untraced(DOUBLES))


def _untraced(
    f: Callable[[Any], Any], bounds: Sequence[Any], settings: Quadrature, numbers: Numbers
) -> tuple[Any, Any]:
    bounds = [np.asarray(bound, dtype=np.float64) for bound in bounds]
    lower, upper = bounds[:2]
    with np.errstate(all="ignore"):
        inside = np.where(np.isfinite(lower), lower + 0.382, np.where(np.isfinite(upper), upper - 0.382, 0.382))
        inside = np.where(np.isfinite(upper - lower), lower + 0.382 * (upper - lower), inside)
        call, shape = call_on_nodes(f, np.broadcast_arrays(inside, *bounds)[0][()])
        estimate = integrate_in(numbers, lambda t: call(t)[None], shape, bounds, settings, 1)
    return estimate.values[0], estimate.shortfalls[0]
