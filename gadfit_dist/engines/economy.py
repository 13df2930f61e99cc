"""Kernels that spare integrals during a fit: by tables, and by tolerances that are given when they run."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..ad import operations as op
from ..ad.graph import ONE, Node, placeholder, postorder
from ..ad.modes import reverse
from ..arrays import Floats
from ..integrals.budget import loosened, with_budgets
from ..integrals.integral import DOMAINS, quadrature_of
from ..integrals.shortfall import exposure
from ..kernels.kernel import NEVER, Cancel, Folded, Kernel, Segments, kernel_for
from ..tabulation.coverage import Coverage, coverage_placeholders, guess_coverage
from ..tabulation.sites import Site
from ..tabulation.tabulator import Switches, Tabulator, usable_sites

_DEFAULT_RTOL, _GIVEN_RTOL = placeholder("default rtol"), placeholder("given rtol")
_SWITCHES = Switches(*map(placeholder, Switches._fields))
_FEWEST_POINTS, _FEWEST_OUTER_INTEGRALS = 64, 16  # below these, a table cannot pay for its pieces and its check
_FEWEST_FOR_CLOSED_FORMS = 500  # points: a sum or a special function is cheaper than an integral, and is held tighter


class Tables(NamedTuple):
    """Which kinds a model has."""

    over_points: bool
    inner: bool


NO_TABLES = Tables(False, False)


@dataclass(frozen=True)
class Economy:
    """What one pass of one model may spare."""

    default_rtol: float  # the least tolerance of the integrals for which the user gave none
    given_rtol: float  # the same for the others; 0 holds them to what was given
    switches: Switches[float]
    coverage: Coverage[float] | None  # None if the kernel is to have no tables

    @cached_property
    def settings(self) -> list[float]:
        """In the order of the last uniforms of `Savings.kernel`."""
        tolerances = [self.default_rtol, self.given_rtol]
        return tolerances if self.coverage is None else [*tolerances, *self.switches, *self.coverage.numbers()]

    def without_tables(self, keep_inner: bool = False) -> Economy:
        """For the same kernel."""
        inner = self.switches.inner if keep_inner else 0.0
        return replace(self, switches=self.switches._replace(over_points=0.0, inner=inner))


def _is_default(domain: Node) -> bool:
    return bool(quadrature_of(domain).has_default_rtol)


def _least_rtol(domain: Node) -> Node:
    return _DEFAULT_RTOL if _is_default(domain) else _GIVEN_RTOL


def _rtol_of(domain: Node) -> Node:
    return op.maximum(quadrature_of(domain).rtol, _least_rtol(domain))


class Savings:
    """What a model could spare. `x` are its rows, and `own` its uniforms that differ between datasets."""

    def __init__(self, value: Node, x: Sequence[Node], own: Sequence[Node]) -> None:
        self.x = x
        self._value = value
        self._own = frozenset(own)
        domains = [node for node in postorder([value]) if node.op in DOMAINS]
        self.has_integrals = bool(domains)
        self.least_default_rtol = min((quadrature_of(d).rtol for d in domains if _is_default(d)), default=math.inf)
        self.least_given_rtol = min((quadrature_of(d).rtol for d in domains if not _is_default(d)), default=math.inf)

    @cached_property
    def _sites(self) -> list[Site]:
        return usable_sites([self._value], self.x, self._value)

    @cached_property
    def exposure(self) -> Node:
        """As in `integrals.shortfall`, but also to the sums and special functions that have a table over the points."""
        in_value = set(postorder([self._value]))
        sites = [site for site in self._sites if not (site.integrals or site.is_inner)]
        parts = [column for site in sites for column in site.columns if column in in_value and not column.free]
        total = exposure(self._value)
        for part, weight in zip(parts, reverse({self._value: ONE}, parts), strict=True):
            total = total + op.absolute(op.mulz(weight, part))
        return total

    def tables_for(self, points: int) -> Tables:
        def pays(site: Site) -> bool:
            if site.is_inner:
                return points >= _FEWEST_OUTER_INTEGRALS
            return points >= (_FEWEST_POINTS if site.integrals else _FEWEST_FOR_CLOSED_FORMS)

        paying = [site for site in self._sites if pays(site)]
        return Tables(any(not site.is_inner for site in paying), any(site.is_inner for site in paying))

    @cached_property
    def _any_coverage(self) -> Coverage[float]:
        one_point = np.ones(1, dtype=np.int64)
        return guess_coverage(len(self.x), one_point, one_point)

    def direct(self, least_rtol: float, tables: Tables) -> Economy:
        """For the kernel that a fit with these tables runs, to compute every integral directly."""
        coverage = self._any_coverage if any(tables) else None
        return Economy(least_rtol, least_rtol, Switches(0.0, 0.0, 0.0), coverage)

    def kernel(
        self, uniforms: Sequence[Node], inputs: Sequence[Node], outputs: Sequence[Node], has_tables: bool
    ) -> Kernel:
        settings = [_DEFAULT_RTOL, _GIVEN_RTOL]
        if has_tables:
            coverage = coverage_placeholders(len(self.x))
            settings += [*_SWITCHES, *coverage.numbers()]
            outputs = Tabulator(self.x, self._own, self._value, coverage, _SWITCHES, _rtol_of).with_tables(outputs)
        return kernel_for([*uniforms, *settings], inputs, with_budgets(loosened(outputs, _least_rtol)))


class KernelWithEconomy(NamedTuple):
    """Has the methods of a `Kernel`."""

    kernel: Kernel
    economy: Economy

    def evaluate(self, segments: Segments, values: Floats, cancel: Cancel = NEVER) -> Floats:
        return self.kernel.evaluate(segments, values, cancel, self.economy.settings)

    def evaluate_and_count(self, segments: Segments, values: Floats, cancel: Cancel = NEVER) -> tuple[Floats, float]:
        return self.kernel.evaluate_and_count(segments, values, cancel, self.economy.settings)

    def fold(
        self, segments: Segments, values: Floats, form: str, columns: int, own: int, cancel: Cancel = NEVER
    ) -> Folded:
        return self.kernel.fold(segments, values, form, columns, own, cancel, self.economy.settings)
