"""An integral of plain numbers: compiled and checked where its integrand can be traced, and else called as it is."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..ad.evaluate import DOUBLES, Numbers, evaluate
from ..ad.features import knots
from ..ad.graph import Node, placeholder, postorder
from ..ad.zeros import value_at
from ..arrays import Floats
from ..engines.numeric import call_on_nodes, run_compiled
from ..engines.plain import TRACING_ERRORS, accept, trace_over_arrays
from ..errors import EngineWarning, IntegrationError, warn
from ..integrals import planning
from ..integrals.evaluation import SKETCH, integrate_in
from ..integrals.fixed_rule import fixed_integral
from ..integrals.integral import Quadrature, quadrature_of, stated_interval
from ..integrals.numpy_driver import Estimate
from ..integrals.numpy_panels import Range
from ..integrals.oscillation import WINDOW_DEPTH
from ..integrals.plain_calls import Way, current_way
from ..integrals.shortfall import shortfall
from ..tracing.branches import Scope
from ..tracing.recording import trace_body
from ..tracing.tracer import Tracer, as_tracer, elementwise

_PROBES = 8  # positions at which a single integral's compiled integrand is compared with the function
_GOLDEN = 0.3819660112501051  # fractions in such steps never repeat, and are never simple
_AGREEMENT = 1e-6
_MOST_PANELS_IN_HASTE = 16
_MOST_PANELS_OF_A_CHECK = 300  # a check that needs more says that it cannot tell


class Traced(NamedTuple):
    result: Tracer
    variable: Node
    integrand: Tracer
    bounds: tuple[Tracer, Tracer]


class StatedIntegral(NamedTuple):
    """A call of `gd.integrate`."""

    f: Callable[[Any], Any]
    lower: Any
    upper: Any
    points: tuple[Any, ...]
    settings: Quadrature
    frequency: Any = None  # of the wave that the user named as a weight
    cuts: tuple[Any, ...] = ()  # jumps that the graph shows, for an integrand that has none

    def traced(self) -> Traced:
        (variable,), integrand = trace_body(lambda variables: self.f(Tracer(variables[0])), 1)

        def integral(body: Node, lower: Node, upper: Node, *points: Node) -> Node:
            return planning.integral(body, variable, lower, upper, points, self.settings, self.frequency is not None)

        result = elementwise(integral, integrand, self.lower, self.upper, *self.points)
        return Traced(result, variable, integrand, (as_tracer(self.lower), as_tracer(self.upper)))


def _trace(stated: StatedIntegral) -> tuple[Traced, Scope] | None:
    """Plain arrays are first taken as one value per integral, which compiles one kernel for them all; and failing
    that (the integrand indexes one, say) as constants."""
    for over_arrays in (True, False):
        runs: list[Traced] = []

        def run(runs: list[Traced] = runs) -> Tracer:
            runs.append(stated.traced())
            return runs[-1].result

        try:
            result, scope = trace_over_arrays(run, (lambda _: True) if over_arrays else (lambda _: False))
        except TRACING_ERRORS:
            continue  # if the fault is the integrand's own, the untraced call raises it again
        if isinstance(result.nodes, Node) or not scope.arrays():
            return runs[-1]._replace(result=result), scope
    return None


def _positions(stated: StatedIntegral, fractions: Any) -> Floats:
    """Somewhere inside the range."""
    lower, upper = np.asarray(stated.lower, dtype=float), np.asarray(stated.upper, dtype=float)
    with np.errstate(all="ignore"):
        from_lower = lower + np.sign(upper - lower) * fractions
        from_upper = np.where(np.isfinite(upper), upper + np.sign(lower) * fractions, fractions)
        on_infinite = np.where(np.isfinite(lower), from_lower, from_upper)
        return np.asarray(np.where(np.isfinite(upper - lower), lower + (upper - lower) * fractions, on_infinite))


def _agrees(stated: StatedIntegral, positions: Floats, compiled: Floats, rtol: float) -> bool:
    """Whether the kernel's integrand is the user's. One that cannot be called on these numbers passes."""
    try:
        with np.errstate(all="ignore"):
            call, _ = call_on_nodes(stated.f, positions[0][()])
            plain = np.broadcast_to(np.asarray(call(positions), dtype=float), compiled.shape)
    except (TypeError, ValueError, ArithmeticError):
        return True
    is_finite = np.isfinite(plain) & np.isfinite(compiled)
    size = abs(plain[is_finite])
    allowed = max(_AGREEMENT, 100 * rtol) * (size + 1e-3 * size.max(initial=0))
    return bool((abs(plain[is_finite] - compiled[is_finite]) <= allowed + np.finfo(float).tiny).all())


def _compiled(stated: StatedIntegral, traced: Traced, scope: Scope) -> tuple[Floats, Floats] | None:
    """The values and their shortfalls; None if the compiled integrand is not the function's."""
    nodes = np.array(traced.result.nodes, dtype=object)
    outputs, inputs = [*nodes.flat, *map(shortfall, nodes.flat)], scope.arrays()
    if nodes.ndim or not isinstance(traced.integrand.nodes, Node):
        values = run_compiled(outputs, inputs)
        values = values.reshape(2, *nodes.shape, *values.shape[1:])
        return values[0], values[1]

    present = set(postorder(outputs))
    shape = np.broadcast_shapes(*(np.shape(array) for node, array in inputs.items() if node in present))
    probes = (1, *shape) if shape else (_PROBES,)
    positions = _positions(stated, (1 + np.arange(math.prod(probes)).reshape(probes)) * _GOLDEN % 1)
    position = placeholder("position")
    probed = value_at(traced.integrand.nodes, traced.variable, position)
    values, shortfalls, integrand = run_compiled([*outputs, probed], {**inputs, position: positions})
    if values.shape != positions.shape:  # nothing in the integrand depends on its variable
        return values.reshape(shape), shortfalls.reshape(shape)
    inner = [quadrature_of(node).rtol for node in postorder([probed]) if node.op == "interval"]
    if values.size and not _agrees(stated, positions, integrand, max(inner, default=0)):
        return None
    return values[0], shortfalls[0]


def _range_from_graph(stated: StatedIntegral, traced: Traced, scope: Scope) -> Range | None:
    """With a cut at each place and feature that the graph shows; None if some have no closed form."""
    body, (lower, upper) = traced.integrand.nodes, (bound.nodes for bound in traced.bounds)
    if not all(isinstance(node, Node) for node in (body, lower, upper)):
        return None
    reading = planning.read(stated_interval(body, traced.variable, lower, upper, stated.settings))
    breaks = reading.breaks
    if breaks.searched or breaks.combs or reading.features.hidden or any(table.is_long for table in breaks.tables):
        return None
    inputs = {node: np.asarray(array, dtype=float) for node, array in scope.arrays().items()}
    points = evaluate([*breaks.places, *dict.fromkeys([*reading.points, *knots([body], traced.variable)])], inputs)
    features = [evaluate(feature, inputs) for feature in (*reading.features.placed, *reading.shared)]
    plain = _plain_range(stated)
    return plain._replace(points=[*plain.points, *points], features=[(place, width) for place, width in features])


def _plain_range(stated: StatedIntegral) -> Range:
    lower, upper, *points = (
        np.asarray(place, dtype=float) for place in (stated.lower, stated.upper, *stated.points, *stated.cuts)
    )
    return Range(lower, upper, points)


def _call_directly(stated: StatedIntegral, span: Range, numbers: Numbers) -> Estimate:
    way = current_way()

    def integrands(t: Floats) -> Floats:
        way.budget.spend(t.size)
        return np.asarray(call(t)[None])

    with np.errstate(all="ignore"):
        inside = np.broadcast_arrays(_positions(stated, _GOLDEN), *span.points)[0]
        call, shape = call_on_nodes(stated.f, inside[()])
        return integrate_in(numbers, integrands, shape, span, stated.settings._replace(is_opaque=int(not way.is_hasty)))


def _faded_directly(stated: StatedIntegral, span: Range, periods: float) -> Estimate:
    """As `integrals.oscillation` does in the graph, with the window this many periods out."""
    frequency = abs(np.asarray(stated.frequency, dtype=float))
    half_length = math.sqrt(WINDOW_DEPTH)
    with np.errstate(all="ignore"):
        width = 2 * half_length / frequency
        finite = [np.where(np.isfinite(place), abs(place), 0) for place in (span.lower, span.upper, *span.points)]
        centre = np.maximum.reduce(np.broadcast_arrays(*finite)) + 2 * np.pi * periods / frequency + half_length * width
        lower, upper = (
            np.clip(bound, -centre - half_length * width, centre + half_length * width) for bound in span[:2]
        )

    def faded(t: Any) -> Any:
        return stated.f(t) * np.where(frequency > 0, special.erfc((abs(t) - centre) / width) / 2, 1)

    features = [*span.features, (np.clip(0, np.minimum(lower, upper), np.maximum(lower, upper)), 1 / 8)]
    return _call_directly(
        stated._replace(f=faded, lower=lower, upper=upper), Range(lower, upper, span.points, features), DOUBLES
    )


def _directly(stated: StatedIntegral, span: Range, numbers: Numbers = DOUBLES) -> Any:
    is_infinite = np.isinf(span.lower).any() or np.isinf(span.upper).any()
    if stated.frequency is None or not is_infinite or numbers is SKETCH:
        estimate = _call_directly(stated, span, numbers)
        values, missed = estimate.values[0], estimate.shortfalls[0]
    else:  # the amplitude is smooth from where two windows agree
        near, estimate = (_faded_directly(stated, span, periods) for periods in (2, 50))
        values, gap = estimate.values[0], abs(estimate.values[0] - near.values[0])
        missed = estimate.shortfalls[0] + np.where(gap > near.tolerance + estimate.tolerance, gap, 0)
    if current_way().is_hasty:
        return values[()]
    if numbers is not SKETCH and not np.isfinite(values).all():
        raise _not_finite(values, estimate.bad_nodes)
    return accept(values, missed)


def _not_finite(values: Floats, bad_nodes: Any) -> IntegrationError:
    index = tuple(np.argwhere(~np.isfinite(np.atleast_1d(values)))[0].tolist())[: np.ndim(values)]
    which = f" at index {index[0] if len(index) == 1 else index}" if index else ""
    node = np.broadcast_to(bad_nodes, np.shape(values))[index]
    if np.isnan(node):
        return IntegrationError(
            f"The integral{which} is not finite ({values[index]}). Check its bounds and its integrand."
        )
    return IntegrationError(
        f"The integrand{which} is not finite at t = {node:.10g}. Keep the bounds to where it is defined, or give it a "
        "value there with np.where."
    )


def _by_fixed_rule(stated: StatedIntegral, way: Way) -> Floats | None:
    if stated.frequency is not None or stated.points or stated.cuts:
        return None
    span = _plain_range(stated)
    with np.errstate(all="ignore"):
        call, shape = call_on_nodes(stated.f, _positions(stated, _GOLDEN)[()])
        if call is not stated.f:  # it takes one node at a time
            return None
        way.budget.spend(way.fixed_nodes * math.prod(shape))
        return fixed_integral(call, span.lower, span.upper, shape, way.fixed_nodes)


def _as_a_check(stated: StatedIntegral, way: Way) -> Any:
    if way.fixed_nodes and (values := _by_fixed_rule(stated, way)) is not None:
        return values[()]
    settings = stated.settings
    most_panels = _MOST_PANELS_IN_HASTE if way.is_hasty else _MOST_PANELS_OF_A_CHECK
    stated = stated._replace(
        settings=settings._replace(
            rtol=max(settings.rtol, way.least_rtol), max_panels=min(settings.max_panels, most_panels)
        )
    )
    span: Range | None = _plain_range(stated)
    if way.reads_graph and (found := _trace(stated)):
        span = _range_from_graph(stated, *found)
    if span is None:
        raise IntegrationError("The integrand has places with no closed form, which the NumPy quadrature may miss.")
    return _directly(stated, span)


def of_numbers(stated: StatedIntegral) -> Any:
    way = current_way()
    if way.is_sketched:
        return _directly(stated, _plain_range(stated), SKETCH)
    if way.uses_numpy:
        return _as_a_check(stated, way)
    found = _trace(stated)
    if found is None:
        return _directly(stated, _plain_range(stated))
    outcome = _compiled(stated, *found)
    if outcome is None:
        warn(
            "An integrand gives other values when it is traced than when it is called, so it is integrated by the "
            "slower NumPy quadrature. It must not keep state, draw random numbers or test types.",
            EngineWarning,
        )
        return _directly(stated, _plain_range(stated))
    values, shortfalls = outcome
    if np.isfinite(values).all():
        return accept(values, shortfalls)
    # The function itself raises its own error, or shows at which node it is not finite.
    span = _range_from_graph(stated, *found) or _plain_range(stated)
    raise _not_finite(values, _call_directly(stated, span, DOUBLES).bad_nodes)
