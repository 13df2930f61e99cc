"""Compiled Gauss-Kronrod quadrature over an interval.

Ordinary panels have t = u (see `panels`). An infinite tail has power -1.
A panel at an end of the range that keeps needing splits is given power 2 or 4 about that end, which weakens or
removes a singularity there: 4 if the end is zero, and 2 elsewhere, where doubles are too sparse for more.
If an even search has found only zeros, the panels at u = 0 are cut by ratio, since the integrand may live on a very
different scale: energies in joules, frequencies in hertz.
"""

from __future__ import annotations

import functools
import math

from ..kernels.ir import INTEGER, POINTER, Value, four_sums
from ..kernels.machine import STRIDE, TILE
from .adaptive import ERROR, MOST_PIECES, AdaptiveWriter
from .panels import AGE, AT_BREAK, AT_HIGH_END, AT_LOW_END, HIGH, LOW, NEXT, ORIGIN, PEAK, PEAK_AT, POWER, SPAN, STATE
from .peaks import note_edges, watch_edges, watch_peak
from .warm_start import can_start_warm, start_warm

_FAR_FROM_TOLERANCE = 1e5  # one halving gains about this much, so a panel further off is split in four
_SCALE_RATIO = 256  # the nodes of a panel from 1 to this are at most a factor of two or three apart


class IntervalWriter(AdaptiveWriter):
    scale_searches = 5

    def start(self, panel: Value, *head: Value | float, state: Value | int) -> None:
        for field, value in enumerate(head):
            panel[field] = value
        panel[STATE], panel[PEAK] = self.f.coerce(state, INTEGER), 0.0
        panel[NEXT] = panel + self.panel_words
        self.enqueue(panel)

    def _sort_edges(self) -> Value:
        """The bounds and the break points between them, in order. Returns how many."""
        f, edges = self.f, self.edges
        lower, upper = self.bounds[0], self.bounds[1]
        low, high = lower.min(upper), lower.max(upper)
        self.direction.set((lower <= upper).select(1.0, (upper < lower).select(-1.0, math.nan)))
        edges[0], count = low, f.variable(1, INTEGER)
        with f.range(2, self.bound_count) as i, f.when((low < self.bounds[i]) & (self.bounds[i] < high)):
            place = f.variable(count.get())
            with f.loop() as leave_if:
                leave_if(edges[place.get() - 1] <= self.bounds[i])
                edges[place.get()] = edges[place.get() - 1]
                place.add(-1)
            edges[place.get()] = self.bounds[i]
            count.add(1)
        self._has_breaks = count.get() > 1
        with f.when(count.get().equals(1) & low.equals(-math.inf) & high.equals(math.inf)):
            edges[1] = 0.0
            count.add(1)
        edges[count.get()] = high
        return count.get() + 1

    def lay_out(self) -> None:
        f = self.f
        edges = self._sort_edges()
        lowest, highest = self.edges[0], self.edges[edges - 1]
        is_warm = can_start_warm(self, lowest, highest)
        with f.when(is_warm):
            start_warm(self, lowest, highest)
        self.last_range[0], self.last_range[1] = lowest, highest
        with f.range(1, is_warm.select(0, edges)) as i, f.when(self.edges[i - 1] < self.edges[i]):
            low, high = self.edges[i - 1], self.edges[i]
            has_low, has_high = low.is_finite(), high.is_finite()
            origin = has_low.select(low, high)
            span = abs(origin).max(1) * has_low.select(1.0, -1.0)
            ends = has_low.select(AT_LOW_END, 0) | has_high.select(AT_HIGH_END, 0)
            ends = ends | (has_high & self._has_breaks).select(AT_BREAK, 0)
            with f.when(~has_low):
                self.start(self.new_panel(), 0.0, 1.0, origin, span, -1.0, state=0)
            low, high = has_low.select(low, origin + span), has_high.select(high, origin + span)
            self.start(self.new_panel(), low, high, 0.0, 1.0, 1.0, state=ends)
            with f.when(~has_high):
                self.start(self.new_panel(), -1.0, 0.0, origin, span, -1.0, state=0)

    def _place_nodes(self, panel: Value, offset: Value) -> None:
        f, nodes = self.f, self.rule.nodes.tolist()
        half = 0.5 * (panel[HIGH] - panel[LOW])
        middle, power = panel[LOW] + half, panel[POWER]
        inputs, scales = self.inputs + offset, self.scales + offset
        table = f.table(nodes + nodes[-1:] * (self.padded - len(nodes)))
        with f.block() as leave_if:
            with f.when(power.equals(1)):
                for index, vector in enumerate(self.vectors(nodes, nodes[-1])):
                    inputs[index * self.lanes] = f.fma(vector, half, middle)
            leave_if(power.equals(1))
            origin, span, slope = (v.splat(self.lanes) for v in (panel[ORIGIN], panel[SPAN], abs(panel[SPAN] * power)))
            half, middle = (v.splat(self.lanes) * (middle < 0).select(-1.0, 1.0) for v in (half, middle))
            for is_tail in (True, False):
                with f.when((power < 0) ^ (not is_tail)), f.range(0, self.padded, self.lanes, nonempty=True) as i:
                    u = f.fma((table + i).load(self.lanes), half, middle)  # its absolute value
                    if is_tail:
                        raised = 1 / u
                        lowered = raised * raised
                    else:
                        lowered = u * (power.splat(self.lanes) > 2).select(u * u, 1.0)
                        raised = lowered * u
                    inputs[i], scales[i] = f.fma(span, raised, origin), slope * lowered

    def _sum_panel(self, panel: Value, offset: Value) -> None:
        f, lanes, centre = self.f, self.lanes, offset + len(self.rule.nodes) // 2
        weights, differences = (self.vectors(row.tolist(), 0.0) for row in (self.rule.weights, self.rule.differences))
        half, is_mapped = 0.5 * (panel[HIGH] - panel[LOW]), panel[POWER].differs(1)
        least_error = watch_peak(self, panel, offset, 2 * half * is_mapped.select(self.scales[centre], 1.0))
        least_error = least_error + note_edges(self, panel, offset)
        with f.when(is_mapped), f.range(0, self.integrands, nonempty=True) as integrand:
            for start in range(0, self.padded, lanes):
                place = self.outputs + integrand * STRIDE + offset + start
                place[0] = place.load(lanes) * (self.scales + offset + start).load(lanes)

        def samples(integrand: Value | int) -> list[Value]:
            return [
                (self.outputs + integrand * STRIDE + offset + start).load(lanes)
                for start in range(0, self.padded, lanes)
            ]

        def dot(values: list[Value], factors: list[Value]) -> Value:
            terms = zip(values[1:], factors[1:], strict=True)
            return functools.reduce(lambda total, term: f.fma(term[0], term[1], total), terms, values[0] * factors[0])

        values, at_centre = samples(0), self.outputs[centre]
        spread = dot([abs(value - at_centre) for value in values], weights)
        sums = four_sums([dot(values, weights), dot(values, differences), spread, spread]) * half
        value, variation = sums.lane(0), sums.lane(2)
        # The Kronrod rule is far better than the Gauss rule that it is compared with: QUADPACK's scaling.
        ratio = (200 * abs(sums.lane(1)) / variation).min(1)
        error = least_error.max(variation * ratio * f.intrinsic("sqrt", ratio))
        self.sums(panel, 0)[0] = f.pack([value, error, abs(value) + variation, variation])
        with f.range(1, self.integrands) as integrand:  # for these, the bare difference of the rules is the error
            values = samples(integrand)
            kronrod, difference = (dot(values, factors).fold(Value.__add__, 4) for factors in (weights, differences))
            pair = (kronrod.shuffle([0, 4, 2, 6], difference) + kronrod.shuffle([1, 5, 3, 7], difference)).fold(
                Value.__add__, 2
            ) * half
            self.sums(panel, integrand)[0] = pair.shuffle([0, 3, 2, 2], abs(pair))

    def evaluate_queue(self) -> None:
        f, per_tile = self.f, TILE // self.padded
        with f.range(0, self.queued.get(), per_tile) as first:
            batch = (self.queued.get() - first).min(per_tile)
            with f.range(0, batch, nonempty=True) as i:
                self._place_nodes(self.queued_panel(first + i), i * self.padded)
            self.call_integrand(batch * self.padded)
            with f.range(0, batch, nonempty=True) as i:
                self._sum_panel(self.queued_panel(first + i), i * self.padded)
        watch_edges(self)

    @staticmethod
    def _is_too_narrow(low: Value, high: Value, origin: Value, span: Value, power: Value) -> Value:
        """Whether the nodes of its pieces would run into each other, into the end, or out of the doubles."""
        is_crowded = high - low < 2e-13 * abs(low).max(abs(high))
        is_at_origin = power.equals(2) & (abs(span) * (high * high).max(low * low) < 4e-10 * abs(origin))
        return is_crowded | is_at_origin | (high - low < power.equals(1).select(1e-290, 1e-65))

    def split(self, panel: Value, sums: Value, tolerance: Value) -> None:
        f = self.f
        low, high, origin, span, power = (panel[field] for field in (LOW, HIGH, ORIGIN, SPAN, POWER))
        state, peak, peak_at = panel[STATE].bits(), panel[PEAK], panel[PEAK_AT]
        by_ratio, is_at_zero = self.is_searching_scales, low.equals(0) | high.equals(0)
        with f.when(~self._is_too_narrow(low, high, origin, span, power) & (is_at_zero | ~by_ratio)):
            in_two = sums[ERROR] < _FAR_FROM_TOLERANCE * tolerance
            pieces, step = in_two.select(2, MOST_PIECES), (high - low) * in_two.select(0.5, 1 / MOST_PIECES)
            plain, stretched = (
                f.table([0, *(_SCALE_RATIO ** (-k / root) for k in reversed(range(MOST_PIECES)))]) for root in (1, 4)
            )
            ratios = (power > 2).select(stretched, plain)

            def cut(i: Value) -> Value:
                return by_ratio.select(high * ratios[i] + low * ratios[MOST_PIECES - i], low + i.to_double() * step)

            age = (state & -AGE) + in_two.select(AGE, 2 * AGE)
            following = (panel + NEXT).load(element=POINTER)
            with f.range(0, pieces, nonempty=True) as i:
                is_first, is_last = i.equals(0), i.equals(pieces - 1)
                start, end = cut(i), is_last.select(high, cut(i + 1))
                piece = is_first.select(panel, self.panel(self.count.get()))
                self.count.add((~is_first).to_integer())
                ends = state & (is_first.select(AT_LOW_END, 0) | is_last.select(AT_HIGH_END, 0))
                at_break = state & is_last.select(AT_BREAK, 0)
                self.start(piece, start, end, origin, span, power, state=age | ends | at_break)
                piece[NEXT] = is_last.select(following, self.panel(self.count.get()))
                piece[PEAK], piece[PEAK_AT] = (((start <= peak_at) & (peak_at <= end)).select(peak, 0.0), peak_at)
                with f.when(ends.differs(0) & (state >= 2 * AGE)):
                    self._stretch_end(piece, is_first.select(start, end), is_first.select(end - start, start - end))

    def _stretch_end(self, panel: Value, origin: Value, span: Value) -> None:
        root = self.f.intrinsic("sqrt", abs((panel[PEAK_AT] - origin) / span))
        is_zero = origin.equals(0)
        with self.f.when(abs(span) > 1e-9 * abs(origin)):
            low = (span > 0).select(0.0, -1.0)
            fields = low, low + 1, origin, span, is_zero.select(4.0, 2.0), panel[STATE].bits() & AT_BREAK
            for field, value in enumerate(fields):
                panel[field] = value
            panel[PEAK_AT] = self.f.intrinsic("copysign", is_zero.select(self.f.intrinsic("sqrt", root), root), span)
