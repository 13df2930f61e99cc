"""One integral in a kernel, and the layout of its block of memory."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from ...kernels.machine import LINE, STRIDE
from ..integral import DERIVATIVE_SLACK, FIXED_OPERANDS, Quadrature
from ..ladders import RUNGS
from .panels import HEAD_WORDS, MOST_PIECES, PLACE_WORDS, SUM_WORDS

MOST_WARM_PANELS = 128

# The first words of a block.
LAST_CALL = 0  # the call of the kernel in which it was last used
VALUE_SHORTFALL, SLOPE_SHORTFALL = 1, 2
VALUE_SIZE = 3  # of the integrand that drives the subdivision
LAST_PANELS, LAST_EDGES = 4, 5  # how many the last integral ended with
OPERANDS = 8  # the node's outer operands, then what its integrands capture


def slope_tolerance(rtol: float) -> float:
    """A derivative's error is not scaled panel by panel, as the value's is, so its tolerance is scaled back."""
    slack = DERIVATIVE_SLACK * rtol
    return float(max(slack, slack ** (2 / 3) / 200))


class Counts(NamedTuple):
    integrands: int
    controlled: int  # the first so many integrands are held to a tolerance
    points: int
    features: int
    captured: int
    most_panels: int
    is_opaque: int


class Offsets(NamedTuple):
    last_operands: int
    results: int
    inverse_tolerances: int
    edges: int
    last_edges: int
    rows: int  # of the nodes, of dt / du at them, and of each integrand
    spare: int
    queue: int
    panels: int
    end: int


class JobTolerances(NamedTuple):
    """As the model states them. The operands may loosen them."""

    rtol: float
    atol: float
    slope_rtol: float


@dataclass(frozen=True)
class IntegralJob:
    settings: Quadrature
    integrands: int
    controlled: int
    points: int
    captured: int

    @property
    def _most_edges(self) -> int:
        return 5 + self.points + self.settings.features * (1 + 2 * RUNGS)

    @cached_property
    def counts(self) -> Counts:
        settings = self.settings
        most_panels = settings.max_panels + 2 * self._most_edges
        return Counts(
            self.integrands,
            self.controlled,
            self.points,
            settings.features,
            self.captured,
            most_panels,
            settings.is_opaque,
        )

    @cached_property
    def offsets(self) -> Offsets:
        capacity = self.counts.most_panels + MOST_PIECES
        operands = FIXED_OPERANDS + self.points + 2 * self.settings.features + self.captured
        sizes = {
            "last_operands": operands,
            "results": self.integrands,
            "inverse_tolerances": self.integrands,
            "edges": self._most_edges,
            "last_edges": self._most_edges,
            "rows": (2 + self.integrands) * STRIDE,
            "spare": PLACE_WORDS * MOST_WARM_PANELS,
            "queue": capacity,
            "panels": capacity * (HEAD_WORDS + SUM_WORDS * self.integrands),
            "end": 0,
        }
        starts = {}
        position = OPERANDS + _whole_lines(operands)
        for name, size in sizes.items():
            starts[name] = position
            position += _whole_lines(size)
        return Offsets(**starts)

    def header(self) -> list[float]:
        """What the driver is told of this job, since its code serves any."""
        rtol = self.settings.rtol
        return [*JobTolerances(rtol, self.settings.atol, slope_tolerance(rtol)), *self.counts, *self.offsets]


def _whole_lines(words: int) -> int:
    return math.ceil(words / LINE) * LINE
