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
LAST_PANELS, LAST_EDGES = 1, 2  # how many the last integral ended with
REST = 3  # for the caller: how many more groups it will not try abreast
UNIFORMS = LINE  # what the integrands capture, as far as it is the same for all nodes of a call

# The words of the outcome. Like all that follow the uniforms, each has a lane for each integral.
VALUE_SHORTFALL, SLOPE_SHORTFALL = 0, 1
VALUE_SIZE = 2  # of the integrand that drives the subdivision


def slope_tolerance(rtol: float) -> float:
    """A derivative's error is not scaled panel by panel, as the value's is, so its tolerance is scaled back."""
    slack = DERIVATIVE_SLACK * rtol
    return float(max(slack, slack ** (2 / 3) / 200))


class Counts(NamedTuple):
    integrands: int
    controlled: int  # the first so many integrands are held to a tolerance
    points: int
    features: int
    spread: int  # captured values that the integrands take as rows, after that of the nodes
    most_panels: int
    is_opaque: int


class Offsets(NamedTuple):
    operands: int  # the node's outer operands, then the values to spread
    last_operands: int  # with the uniforms
    outcome: int
    results: int
    inverse_tolerances: int
    edges: int
    last_edges: int
    rows: int  # of dt / du at the nodes, of the nodes, of each value to spread, and of each integrand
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
    uniforms: int
    spread: int
    width: int = 1

    @property
    def _most_edges(self) -> int:
        return 5 + self.points + self.settings.features * (1 + 2 * RUNGS)

    @cached_property
    def counts(self) -> Counts:
        """Integrals that are hard abreast are soon given up. Their caller then takes each by itself."""
        settings = self.settings
        is_alone = self.width == 1
        most_panels = settings.max_panels + 2 * self._most_edges
        return Counts(
            self.integrands,
            self.controlled,
            self.points,
            settings.features,
            self.spread,
            most_panels if is_alone else min(most_panels, MOST_WARM_PANELS),
            settings.is_opaque and is_alone,
        )

    @cached_property
    def offsets(self) -> Offsets:
        width = self.width
        capacity = max(self.counts.most_panels, self._most_edges) + MOST_PIECES
        first = UNIFORMS + _whole_lines(self.uniforms)
        operands = (FIXED_OPERANDS + self.points + 2 * self.settings.features + self.spread) * width
        sizes = {
            "operands": operands,
            "last_operands": first - UNIFORMS + operands,
            "outcome": (VALUE_SIZE + 1) * width,
            "results": self.integrands * width,
            "inverse_tolerances": self.integrands * width,
            "edges": self._most_edges * width,
            "last_edges": self._most_edges * width,
            "rows": (2 + self.spread + self.integrands) * STRIDE,
            "spare": PLACE_WORDS * MOST_WARM_PANELS * width,
            "queue": capacity,
            "panels": capacity * (HEAD_WORDS + SUM_WORDS * self.integrands) * width,
            "end": 0,
        }
        starts = {}
        position = first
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
