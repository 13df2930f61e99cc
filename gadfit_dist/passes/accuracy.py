"""How exactly a fit computes its integrals: as exactly as its next step, and in the end its data, can tell.

A relative error e in the integrals moves the residuals by at most e sqrt(exposure). That is sum((y / sigma)^2), the
signal, or more where integrals cancel. Far from the minimum the error is kept small against the step, whose length is
sqrt(gain). At the minimum it is kept small against the noise. A verdict stands only once a spot check has measured it.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..engines.base import Engine
from ..engines.compiled import CompiledEngine
from ..engines.economy import Economy
from ..tabulation.coverage import Coverage, guess_coverage, measure_coverage
from ..tabulation.tabulator import CLOSED_FORM_RTOL, Switches
from .chunk import Chunk, RunPass
from .chunk_data import Columns
from .prepared_problem import PreparedProblem
from .spot_check import PickSpots, Round, Stride, first_position, joined, residual_error
from .table_check import CHECK_STRIDE, TablesHold

# A tolerance bounds an estimate of the error. Where the integrand is smooth, the error itself is far smaller: by
# 200^1.5 in QUADPACK's model of it, and by more in the benchmarks. Where it is not, the spot check finds that out.
_PESSIMISM = 300
_ROUGH_PESSIMISM = 30  # what is left of that for a few points, or for one short dataset
_LOOSEST = 3e-2  # far from the minimum: beyond this, the first panels are enough anyway
_LOOSEST_FINAL = 4e-6  # a few points have errors near the tolerance, and the spot check may not meet those
_STEP_ERROR = 1e-3  # of the last step's length: the next is often a hundredth as long
_START_ERROR = 1e-2  # of the residuals: a start with more is computed again
_FAR = 1e-3  # of the cost: while a step gains more, it is not the last
_VALUE_ERROR = 1e-3  # standard errors, by which the final values may differ from those of exact integrals
_CHI2_ERROR = 1e-6  # the same for chi2, relative
_LARGEST_RESIDUAL = 4  # in units of the noise: an error may all lie in such a point
_STEP = 4.0  # tolerances are powers of this, so that rounding in the cost does not change them
_WEAKEST_PIVOT = 30  # tolerances: below it, the errors of the derivatives could pass for information
_TIGHTENING = 1e3  # when a tolerance has proved too loose

_CHECK_SECONDS = 3e-4  # and more, if they are guessed to take no longer than this
_MOST_CHECKED = 20_000
_CHECKED_WITHOUT_TABLES = 12  # points, besides the suspects
_CHECKED_EXACTLY = 8
_CHECKED_WHOLE = 32  # in a fit of so few points, one that a sample leaves out can spoil chi2
_CHECK_ERROR = 1e-3  # of a typical point's noise, in the rounds that only look for suspects
_CHECK_MARGIN = 100  # by which the last round is more exact than the fit

_fit_numbers = itertools.count(1)


class Tolerances(NamedTuple):
    """The least rtol of the integrals for which the user gave none, and of the others."""

    default: float
    given: float


EXACT = Tolerances(0.0, 0.0)


def _rounded_down(tolerance: float) -> float:
    return float(_STEP ** math.floor(math.log(tolerance, _STEP))) if tolerance > 0 else 0.0


def _coverage_of(chunks: Sequence[Chunk], rows: int) -> Coverage[float]:
    lengths = np.concatenate([np.diff(chunk.offsets) for chunk in chunks])
    datasets = np.concatenate([chunk.datasets for chunk in chunks])
    if not isinstance(chunks[0].data, Columns) or rows > len(chunks[0].columns.x):  # a noise may take sigma as a row
        return guess_coverage(rows, lengths, datasets)
    x = [np.concatenate([chunk.columns.x[row] for chunk in chunks]) for row in range(rows)]
    return measure_coverage(x, lengths, datasets)


class _Sparing:
    """A model whose passes have an economy, and its chunks."""

    def __init__(self, chunks: Sequence[Chunk]) -> None:
        self.chunk = chunks[0]
        engine = self.chunk.program.engine
        assert isinstance(engine, CompiledEngine)
        self.engine = engine
        self.keeps_tolerances = self.chunk.program.weighing is not None
        self.points = sum(chunk.points for chunk in chunks)
        self.tables = chunks[0].program.effort.tables
        self._coverage = _coverage_of(chunks, len(engine.savings.x)) if any(self.tables) else None
        self._fit_number = float(next(_fit_numbers))

    def check_stride(self, is_doubtful: bool) -> Stride:
        return Stride(self._check_step(is_doubtful), first_position(self.chunk))

    def _check_step(self, is_doubtful: bool) -> int:
        if self.points <= _CHECKED_WHOLE:
            return 1
        if not any(self.tables):
            return math.ceil(self.points / _CHECKED_EXACTLY)
        affordable = _CHECK_SECONDS / self.chunk.program.direct_seconds_per_point
        wanted = max(self.points / CHECK_STRIDE, affordable, _CHECKED_WITHOUT_TABLES)
        return math.ceil(self.points / min(self.points if is_doubtful else wanted, _MOST_CHECKED))

    def economy(self, tolerances: Tolerances, over_points: bool, inner: bool) -> Economy:
        switches = Switches(float(over_points and self.tables.over_points), float(inner), self._fit_number)
        return Economy(*(EXACT if self.keeps_tolerances else tolerances), switches, self._coverage)

    def is_too_exact_for_tables(self, tolerances: Tolerances) -> bool:
        """Without integrals, a fit to exact data goes on to the rounding of its model."""
        return not self.engine.savings.has_integrals and tolerances.default < CLOSED_FORM_RTOL


class AccuracyControl:
    """For all passes of one fit. What a failed check has ruled out stays ruled out."""

    def __init__(self, chunks: Sequence[Chunk], models: dict[int, _Sparing], dof: int) -> None:
        self._signal = self._exposure = 0.0  # of the latest pass
        self._chunks = chunks
        self._models = models
        self._loosened = {number: model for number, model in models.items() if not model.keeps_tolerances}
        self._dof = max(dof, 1)
        self._loosest = _LOOSEST
        self._uses_tables = any(any(model.tables) for model in models.values())
        savings = [model.engine.savings for model in self._loosened.values()]
        self._unloosened = Tolerances(
            default=min((each.least_default_rtol for each in savings), default=math.inf),
            given=min((each.least_given_rtol for each in savings), default=math.inf),
        )

    def note(self, signal: float, exposure: float) -> None:
        self._signal = signal
        self._exposure = max(signal, exposure) if math.isfinite(exposure) else signal

    def drowns(self, tolerances: Tolerances, cost: float) -> bool:
        """Whether the latest pass may have had errors that are not small against its residuals."""
        return self.expected_error(tolerances) * math.sqrt(self._exposure) > _START_ERROR * math.sqrt(cost)

    def economies(self, tolerances: Tolerances) -> dict[int, Economy]:
        """For a request, by program."""
        economies = {}
        for number, model in self._models.items():
            is_on = self._uses_tables and not model.is_too_exact_for_tables(tolerances)
            economies[number] = model.economy(tolerances, is_on, is_on)
        return economies

    def blames_tables(self) -> bool:
        """Whether an exception may be the tables' doing. If so, they are given up.

        A piece reaches beyond the data, where an operation of the user's own may refuse to be called.
        """
        calls_python = any(any(model.tables) and not model.engine.releases_gil for model in self._models.values())
        if not (self._uses_tables and calls_python):
            return False
        self._uses_tables = False
        return True

    def _allowed_error(self, cost: float, margin: float = 1.0) -> float:
        """Of the residuals, as a length. It changes chi2 by about twice that times the noise of one residual."""
        noise = math.sqrt(max(cost, 0.0) / self._dof)
        return noise * min(_VALUE_ERROR, _CHI2_ERROR * self._dof / 2 / margin)

    def _rtol_for(self, error: float) -> float:
        """That is expected to move the residuals by no more than this length."""
        return _rounded_down(min(_PESSIMISM * error / math.sqrt(self._exposure), self._loosest))

    def _final_rtol(self, cost: float) -> float:
        return min(self._rtol_for(self._allowed_error(cost)), _rounded_down(_LOOSEST_FINAL))

    def tolerances(self, cost: float, gain: float) -> Tolerances:
        """For the steps from a point of this cost, or for a start."""
        if cost == gain == math.inf:
            return Tolerances(self._loosest, self._loosest)
        if not (0 < cost < math.inf and 0 < self._exposure < math.inf):
            return EXACT
        rough = self._rtol_for(_STEP_ERROR * math.sqrt(gain)) if gain > _FAR * cost else 0.0
        return Tolerances(max(rough, self._final_rtol(cost)), rough)

    def is_loosened(self, tolerances: Tolerances) -> bool:
        """For the integrals to which the user gave no rtol."""
        return tolerances.default > self._unloosened.default

    def expected_error(self, tolerances: Tolerances) -> float:
        """Relative, from what is spared alone."""
        loosened = [rtol for rtol, least in zip(tolerances, self._unloosened, strict=True) if rtol > least]
        if self._uses_tables and tolerances.default >= CLOSED_FORM_RTOL:
            loosened.append(CLOSED_FORM_RTOL)
        return max(loosened, default=0.0) / _PESSIMISM

    def _rounds(self, model: _Sparing, tolerances: Tolerances, cost: float) -> list[Round]:
        rough = self._rtol_for(_CHECK_ERROR * math.sqrt(cost)) if cost > 0 and self._exposure > 0 else 0.0
        looking = Tolerances(rough, rough)
        exact = model.economy(Tolerances(tolerances.default / _CHECK_MARGIN, 0.0), over_points=False, inner=False)
        if model.points <= _CHECKED_WHOLE:
            return [Round(exact, _CHECKED_WHOLE)]
        rounds = []
        if self._uses_tables and model.tables.over_points:
            rounds.append(Round(model.economy(looking, over_points=False, inner=True), _MOST_CHECKED))
        if self._uses_tables and model.tables.inner:
            rounds.append(Round(model.economy(looking, over_points=False, inner=False), _CHECKED_WITHOUT_TABLES))
        return [*rounds, Round(exact, _CHECKED_EXACTLY)]

    def _measured_error(
        self, run_pass: RunPass, values: Floats, tolerances: Tolerances, cost: float, is_doubtful: bool
    ) -> float:
        if not self._loosened:
            return 0.0
        strides = {number: model.check_stride(is_doubtful) for number, model in self._loosened.items()}
        parts = run_pass(PickSpots(values, strides, economies=self.economies(tolerances))).parts
        errors = []
        for number, model in self._loosened.items():
            own = [spots for chunk, spots in zip(self._chunks, parts, strict=True) if chunk.program.number == number]
            rounds = self._rounds(model, tolerances, cost)
            errors.append(residual_error(model.chunk, joined(own), values, rounds, model.points))
        return math.hypot(*errors)

    def _tables_alone_hold(self, run_pass: RunPass, values: Floats) -> bool:
        """Of the models that keep their tolerances."""
        economies = {number: each for number, each in self.economies(EXACT).items() if number not in self._loosened}
        return not economies or all(run_pass(TablesHold(values, economies=economies)).parts)

    def confirm(self, run_pass: RunPass, values: Floats, tolerances: Tolerances, cost: float, pivot: float) -> bool:
        """As `Objective.confirm`. A pivot of 0 is how a missed line would show, so then all points are checked."""
        is_loosened = self.is_loosened(tolerances)
        if tolerances.given > self._unloosened.given:
            return False
        if is_loosened and tolerances.default > _STEP * self.tolerances(cost, 0.0).default:
            return False
        if is_loosened and pivot < _WEAKEST_PIVOT * tolerances.default:
            self._loosest = pivot / _TIGHTENING
            return False
        if not (is_loosened or self._uses_tables):
            return True
        if self._uses_tables and not self._tables_alone_hold(run_pass, values):
            self._uses_tables = False
            return False
        own_accuracy = max(model.engine.accuracy for model in self._models.values())
        allowed = self._allowed_error(cost, _LARGEST_RESIDUAL)
        allowed += 2 * own_accuracy * math.sqrt(self._signal)  # both sides have that error
        if self._measured_error(run_pass, values, tolerances, cost, is_doubtful=pivot == 0) <= allowed:
            return True
        self._loosest = tolerances.default / _TIGHTENING if is_loosened else 0.0
        if not is_loosened:  # so it is the tables that are at fault
            self._uses_tables = False
        return False


def _sparing_models(chunks: Sequence[Chunk]) -> dict[int, _Sparing]:
    chunks_of: dict[int, list[Chunk]] = {}
    for chunk in chunks:
        if chunk.program.effort.spares:
            chunks_of.setdefault(chunk.program.number, []).append(chunk)
    return {number: _Sparing(own) for number, own in chunks_of.items()}


def control_for(problem: PreparedProblem) -> AccuracyControl | None:
    """None if no model has anything to spare."""
    models = _sparing_models(problem.chunks)
    dof = problem.points + problem.prior_points - problem.structure.size
    return AccuracyControl(problem.chunks, models, dof) if models else None


def tables_alone(chunks: Sequence[Chunk]) -> dict[int, Economy]:
    """Every integral keeps its tolerance. A model that calls the user's own code is left out."""
    models = _sparing_models([chunk for chunk in chunks if chunk.releases_gil])
    return {
        number: model.economy(EXACT, over_points=True, inner=True)
        for number, model in models.items()
        if model.engine.savings.has_integrals
    }


def accuracy_of_a_fit(engine: Engine) -> float:
    """How far the values behind a result's chi2 may be from direct ones, relative."""
    is_loosened = isinstance(engine, CompiledEngine) and engine.savings.least_default_rtol < math.inf
    return max(engine.accuracy, _LOOSEST_FINAL / _ROUGH_PESSIMISM if is_loosened else 0.0)
