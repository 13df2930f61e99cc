"""Evaluate the queued panels: place their nodes, call the integrand on whole tiles, and apply the rule."""

from __future__ import annotations

from ...arrays import Floats
from ...kernels.ir import Value
from ...kernels.machine import STRIDE, TILE
from ..kronrod import KRONROD_GAIN
from ..slow_ends import DEEPEST, TERM_RATIO, TERMS, remainder
from .panels import ERROR, HIGH, LOW, ORIGIN, POWER, SIZE, SPAN, STEEPEST_POWER, STRETCH, VALUE
from .peaks import note_edges, watch_edges, watch_peak
from .words import Panel
from .workspace import Workspace


def is_deep_end(panel: Panel) -> Value:
    """Whether it lies so close to a singular end that its integral is extrapolated."""
    is_at_end = panel[LOW].equals(0) | panel[HIGH].equals(0)
    return abs(panel[POWER]).equals(STEEPEST_POWER) & (is_at_end & (panel[HIGH] - panel[LOW] <= DEEPEST)).any()


def _place_mapped_nodes(work: Workspace, panel: Panel, offset: Value) -> None:
    f, lanes, nodes = work.f, work.lanes, work.rule.nodes.tolist()
    table = f.table(work.by_node(nodes, nodes[-1]))
    power = panel[POWER]
    half = 0.5 * (panel[HIGH] - panel[LOW])
    sign = (panel[LOW] < 0).select(-1.0, 1.0)
    middle = (sign * (panel[LOW] + half)).splat(lanes)
    step = (sign * half).splat(lanes)
    origin, span = panel[ORIGIN].splat(lanes), panel[SPAN].splat(lanes)
    slope = abs(panel[SPAN] * power).splat(lanes)
    is_steepest = abs(power).splat(lanes) > 2

    def place(i: Value, raised: Value, lowered: Value) -> None:
        """`raised` is |u|^power, and `lowered` is |u|^(power - 1)."""
        work.inputs[offset + i] = f.fma(span, raised, origin)
        work.scales[offset + i] = slope * lowered

    with f.when(power < 0), f.range(0, work.padded, lanes, nonempty=True) as i:
        inverse = 1 / f.fma((table + i).load(lanes), step, middle)
        square = inverse * inverse
        raised = is_steepest.select(square * square, inverse)
        place(i, raised, raised * inverse)
    with f.when(power > 0), f.range(0, work.padded, lanes, nonempty=True) as i:
        u = f.fma((table + i).load(lanes), step, middle)
        lowered = u * is_steepest.select(u * u, 1.0)
        place(i, lowered * u, lowered)
    work.has_deep_end.set(work.has_deep_end.get() | is_deep_end(panel))


def _place_nodes(work: Workspace, panel: Panel, offset: Value) -> None:
    f, nodes = work.f, work.rule.nodes.tolist()
    with f.when(panel[POWER].equals(1)):
        half = 0.5 * (panel[HIGH] - panel[LOW])
        middle = panel[LOW] + half
        for index, vector in enumerate(work.vectors(nodes, nodes[-1])):
            work.inputs[offset + index * work.lanes] = f.fma(vector, half, middle)
    with f.when(panel[POWER].differs(1)):
        _place_mapped_nodes(work, panel, offset)


def _samples(work: Workspace, integrand: Value | int, offset: Value) -> list[Value]:
    row = work.outputs + integrand * STRIDE + offset
    return [(row + start).load(work.lanes) for start in range(0, work.padded, work.lanes)]


def _weighted_sum(work: Workspace, values: list[Value], weights: Floats) -> Value:
    """Over the nodes of a panel, for each integral."""
    factors = work.vectors(weights.tolist(), 0.0)
    total = values[0] * factors[0]
    for value, factor in zip(values[1:], factors[1:], strict=True):
        total = work.f.fma(value, factor, total)
    return total.fold(Value.__add__, work.width)


def _note_undefined(work: Workspace, offset: Value) -> None:
    """An integrand that is not finite at two nodes in a row has no removable singularity there."""
    f, first = work.f, work.first_undefined
    with f.range(0, work.integrands, nonempty=True) as integrand, f.range(1, len(work.rule.nodes)) as node:
        row = work.outputs + integrand * STRIDE + offset
        is_defined = work.at_node(row, node - 1).is_finite() | work.at_node(row, node).is_finite()
        first.set(is_defined.select(first.get(), first.get().min(integrand.to_double())))


def _sum_panel(work: Workspace, panel: Panel, offset: Value) -> None:
    f, lanes, rule = work.f, work.lanes, work.rule
    centre = len(rule.nodes) // 2
    half = 0.5 * (panel[HIGH] - panel[LOW])
    is_mapped = panel[POWER].differs(1)
    length = 2 * half * is_mapped.select(work.at_node(work.scales + offset, centre), 1.0)
    unseen = watch_peak(work, panel, offset, length) + note_edges(work, panel, offset)
    with f.when(is_mapped), f.range(0, work.integrands, nonempty=True) as integrand:
        for start in range(0, work.padded, lanes):
            place = work.outputs + integrand * STRIDE + offset + start
            place[0] = place.load(lanes) * (work.scales + offset + start).load(lanes)

    values = _samples(work, 0, offset)
    at_centre = work.at_node(work.outputs + offset, centre)
    value = half * _weighted_sum(work, values, rule.weights)
    variation = half * _weighted_sum(work, [abs(each - at_centre) for each in values], rule.weights)
    difference = abs(half * _weighted_sum(work, values, rule.differences))
    # On a panel that they do not resolve, the two rules may agree by chance, and at a fit's loose tolerances they
    # often would. So there they must also agree on the integrand times the position, which is a second chance.
    odd_difference = abs(half * _weighted_sum(work, values, rule.differences * rule.nodes))
    is_loosened = work.rtol.differs(work.stated["rtol"])
    difference = is_loosened.select(odd_difference.max(difference), difference)
    ratio = (KRONROD_GAIN * difference / variation).min(1)
    sums = panel.sums(0)
    sums[VALUE] = value
    sums[ERROR] = unseen.max(variation * ratio * f.intrinsic("sqrt", ratio))
    sums[SIZE] = abs(value) + variation

    total = f.variable(value)
    with f.range(1, work.integrands) as integrand:  # for these, the bare difference of the rules is the error
        values = _samples(work, integrand, offset)
        value = half * _weighted_sum(work, values, rule.weights)
        sums = panel.sums(integrand)
        sums[VALUE] = value
        sums[ERROR] = abs(half * _weighted_sum(work, values, rule.differences))
        sums[SIZE] = abs(value)
        total.add(value)
    with f.when(~total.get().is_finite().all()):
        _note_undefined(work, offset)


def _extrapolate(work: Workspace, end: Panel, integrand: Value) -> None:
    """Replace the sums of a deep end by what follows from the panels that lead up to it."""
    f = work.f
    depth = end[HIGH] - end[LOW]
    terms = [f.variable(0.0, lanes=work.width) for _ in range(TERMS)]  # the one nearest to the end comes last
    with f.range(0, work.count.get(), nonempty=True) as index:
        panel = work.panel(index)
        is_same_end = panel[STRETCH].bits().equals(end[STRETCH].bits())
        for field in (ORIGIN, SPAN, POWER):
            is_same_end = is_same_end & panel[field].equals(end[field])
        distance = abs(0.5 * (panel[LOW] + panel[HIGH])) / depth
        for power, term in enumerate(reversed(terms)):
            is_in_term = is_same_end & (distance > TERM_RATIO**power) & (distance < TERM_RATIO ** (power + 1))
            term.add(is_in_term.select(panel.sums(integrand)[VALUE], 0.0))
    value, error = remainder([term.get() for term in terms], Value.select)
    sums = end.sums(integrand)
    sums[VALUE], sums[ERROR], sums[SIZE] = value, error, abs(value)


def evaluate_queue(work: Workspace) -> None:
    """Fill in the sums of the queued panels, and empty the queue."""
    f, per_tile = work.f, TILE // work.padded
    with f.range(0, work.queued.get(), per_tile) as first:
        batch = (work.queued.get() - first).min(per_tile)
        with f.range(0, batch, nonempty=True) as i:
            _place_nodes(work, work.queued_panel(first + i), i * work.padded)
        work.call_integrand(batch * work.padded)
        with f.range(0, batch, nonempty=True) as i:
            _sum_panel(work, work.queued_panel(first + i), i * work.padded)
    work.queued.set(0)
    watch_edges(work)
    with f.when(work.has_deep_end.get()), f.range(0, work.count.get(), nonempty=True) as index:
        panel = work.panel(index)
        with f.when(is_deep_end(panel)), f.range(0, work.integrands, nonempty=True) as integrand:
            _extrapolate(work, panel, integrand)
