"""Compiled cubature over the unit square: the product of two Gauss-Kronrod rules, on rectangles."""

from __future__ import annotations

from ..kernels.ir import Value, four_sums
from ..kernels.machine import STRIDE, TILE
from .adaptive import ERROR, AdaptiveWriter

# A rectangle is (low, high) along the first variable, then along the second.
_FIRST, _SECOND = 0, 2
_ERROR_ALONG_SECOND = 3  # the part of a rectangle's error that only splitting the second variable cures


class SquareWriter(AdaptiveWriter):
    def lay_out(self) -> None:
        panel = self.new_panel()
        panel[0] = self.f.vector([0, 1, 0, 1])
        self.enqueue(panel)

    def _evaluate(self, panel: Value) -> None:
        f, lanes, nodes = self.f, self.lanes, self.rule.nodes.tolist()
        weights, differences = self.rule.weights.tolist(), self.rule.differences.tolist()
        halves = [0.5 * (panel[axis + 1] - panel[axis]) for axis in (_FIRST, _SECOND)]
        per_tile = TILE // self.padded
        with f.range(0, self.integrands) as integrand:
            self.sums(panel, integrand)[0] = f.constant(0, lanes=4)
        with f.range(0, len(nodes), per_tile) as first:
            lines = (len(nodes) - first).min(per_tile)
            with f.range(0, lines) as line:
                position = f.fma(f.table(nodes)[first + line], halves[0], panel[_FIRST] + halves[0])
                for index, vector in enumerate(self.vectors(nodes, nodes[-1])):
                    offset = line * self.padded + index * lanes
                    self.inputs[offset] = position.splat(lanes)
                    self.inputs[offset + STRIDE] = f.fma(vector, halves[1], panel[_SECOND] + halves[1])
            self.call_integrand(lines * self.padded)
            with f.range(0, lines) as line, f.range(0, self.integrands) as integrand:
                row = self.outputs + integrand * STRIDE + line * self.padded
                value = difference = size = f.constant(0, lanes=lanes)
                for index, (w, d) in enumerate(
                    zip(self.vectors(weights, 0), self.vectors(differences, 0), strict=True)
                ):
                    sample = (row + index * lanes).load(lanes)
                    value, difference, size = (
                        f.fma(sample, w, value),
                        f.fma(sample, d, difference),
                        f.fma(abs(sample), w, size),
                    )
                weight = f.table(weights)[first + line]
                factors = f.pack([weight, f.table(differences)[first + line], weight, weight])
                sums = self.sums(panel, integrand)
                sums[0] = f.fma(four_sums([value, value, size, difference]), factors, sums.load(4))
        with f.range(0, self.integrands) as integrand:
            sums = self.sums(panel, integrand)
            sums[0] = sums.load(4) * (halves[0] * halves[1])
            sums[_ERROR_ALONG_SECOND] = abs(sums[_ERROR_ALONG_SECOND])
            sums[ERROR] = abs(sums[ERROR]) + sums[_ERROR_ALONG_SECOND]

    def evaluate_queue(self) -> None:
        with self.f.range(0, self.queued.get()) as index:
            self._evaluate(self.queued_panel(index))

    def split(self, panel: Value, sums: Value, tolerance: Value) -> None:
        """In two across the direction with the larger error, or across the longer side if that says nothing."""
        f = self.f
        is_informative = (sums[ERROR] > 0) & sums[ERROR].is_finite()
        is_second_longer = panel[_SECOND + 1] - panel[_SECOND] > panel[_FIRST + 1] - panel[_FIRST]
        is_second = is_informative.select(2 * sums[_ERROR_ALONG_SECOND] > sums[ERROR], is_second_longer)
        axis = is_second.select(_SECOND, _FIRST)
        low, high = panel[axis], panel[axis + 1]
        with f.when(high - low > (2e-13 * high).max(1e-140)):
            other = self.new_panel()
            other[0] = panel.load(4)
            panel[axis + 1] = other[axis] = 0.5 * (low + high)
            self.enqueue(panel)
            self.enqueue(other)
