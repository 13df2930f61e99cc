"""The audit of a fit: which of its points are compared with the user's function, and what follows a mismatch.

The sample is chosen by counts alone, so that the same fit is audited the same way on any machine and at any load.
"""

from __future__ import annotations

import math
import random
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from itertools import accumulate

import numpy as np

from ..arrays import Floats
from ..engines.audit import Linearisation, Subject, find_mismatch
from ..engines.base import SegmentFailure
from ..engines.choice import Rejection, failed_stand_ins
from ..engines.compiled import CompiledEngine
from ..engines.finite_difference import call_on_array, call_plain, means_undefined
from ..engines.for_models import spread_points
from ..errors import ModelError
from ..integrals.plain_calls import numpy_quadrature
from ..kernels.kernel import NEVER, Segments
from ..problem.dataset import Dataset
from ..problem.noise import inputs_for
from ..problem.sources import Source
from ..tracing.stand_ins import WITH_TIGHT_TOLERANCES
from .chunk import Program
from .prepared_problem import PreparedProblem, Term

# Costs are in the engines' guessed seconds, which are counts of operations and not measurements.
_SHARE = 0.05  # of the fit, for the audit
_PASSES = 6  # that a quick fit takes
_LEAST_BUDGET = 1e-4
_NUMPY_SLOWDOWN = 10  # of two plain calls and the comparison against one pass, for each point
_QUADRATURE_SLOWDOWN = 300  # the same with integrals
_DATASET_COSTS = (2e-5, 5e-4, 1e-2, 2e-1)  # of the calls for one more dataset, by how many integrals are nested
_USUAL_DATASETS = 3  # the worst-fitting, the first and the last
_MOST_DATASETS = 8
_FEWEST_POINTS = (8, 4, 1)  # of a dataset: with no integral, with one level of them, with more
# The fixed rules' nodes for each integral, by how many are nested. For more than two, such a rule is no cheaper.
_FIXED_NODES = {1: (2048,), 2: (100, 240)}
# An error estimate is so cautious that the first of these is usually good to eight digits.
_ADAPTIVE_QUADRATURES = (
    partial(numpy_quadrature, rtol=1e-3, is_hasty=True, most_nodes=3e6),
    partial(numpy_quadrature, rtol=1e-6, most_nodes=3e6),
    partial(numpy_quadrature, rtol=1e-8, reads_graph=True, most_nodes=1e7),
)
_MOST_FIXED_NODES = 3e5
_QUADRATURE_ACCURACY = 1e-8
_MOST_POINTS = 4096
_MOST_SINGLE_CALLS = 16  # of a function that takes one point at a time
_LONG_FIT = 10.0  # a fit that is guessed to cost this much is audited at its start as well
_NO_THRESHOLD = 1e100  # of a robust loss, which then leaves all residuals as they are
_SEED = 0


def _program_of(problem: PreparedProblem, term: Term) -> Program | None:
    """None for a derived parameter, which is in no pass."""
    return next((chunk.program for chunk in problem.chunks if chunk.program.engine is term.choice.engine), None)


def _terms_called(problem: PreparedProblem, term: Term) -> list[Term]:
    """A noise function is called after its model, even if its tape has no use for the model's value."""
    return [term, *(of_data for of_data in problem.data_terms if problem.noise_of(of_data) is term)]


def _quadratures(nesting: int) -> list[Callable[[], AbstractContextManager[None]]]:
    """The NumPy quadratures, from the cheapest. Each is tried only if the one before disagrees or fails."""
    if not nesting:
        return [numpy_quadrature]  # for integrals that the function hides from the engine
    hasty, *_ = _ADAPTIVE_QUADRATURES
    fixed = [partial(hasty, fixed_nodes=nodes, most_nodes=_MOST_FIXED_NODES) for nodes in _FIXED_NODES.get(nesting, ())]
    return [*fixed, *_ADAPTIVE_QUADRATURES]


class _TakesOnePoint(Exception):
    """The function needs a call for each point, so the sample must be smaller."""


class _Sample(Subject):
    """Some points of some datasets of one term."""

    def __init__(
        self,
        problem: PreparedProblem,
        term: Term,
        rows: list[int],
        x: list[list[Floats]],
        values: Floats,
        takes_arrays: bool = False,
    ) -> None:
        self._takes_arrays = takes_arrays
        self._places = places = np.array([term.uniform_places(row) for row in rows])
        self._own = term.own.take(rows, axis=0)
        self._values = values
        self._term = term
        self.parameters = values[places]
        self.shared_from = term.own_uniforms.shape[1]
        self.lower = problem.lower[places]
        self.upper = problem.upper[places]
        self.offsets = np.array([0, *accumulate(len(rows_of_x[0]) for rows_of_x in x)])
        self.traits = term.choice.traits
        nesting = self.traits.nesting
        if nesting:
            self.traits = self.traits._replace(accuracy=max(self.traits.accuracy, _QUADRATURE_ACCURACY))
        self._quadratures = _quadratures(max(each.choice.traits.nesting for each in _terms_called(problem, term)))
        self._model = term.model
        self._x = x
        self.inputs = x[0] if len(x) == 1 else [np.concatenate(row) for row in zip(*x, strict=True)]
        self._program = _program_of(problem, term)

    def _nudged(self, rows: list[Floats], nudge: float) -> list[Floats]:
        """By a fraction of x, or of its range if it is far from zero."""
        own = self._model.signature.variables or 1
        return [row + nudge * np.minimum(abs(row), np.ptp(row)) for row in rows[:own]] + rows[own:]

    def plain(self, parameters: Floats, nudge: float = 0.0) -> Floats:
        call = call_on_array if self._takes_arrays else call_plain
        parts = []
        for rows, uniforms in zip(self._x, parameters, strict=True):
            with self._quadratures[0]():
                part = call(self._model, self._nudged(rows, nudge) if nudge else rows, uniforms)
            if part is None:
                raise _TakesOnePoint
            parts.append(part)
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def surer_way(self) -> Callable[[], None] | None:
        """A quadrature that sees only values may miss a narrow peak, which the engine has found in the graph. And
        SciPy's `solve_ivp` may be off by many per cent at its usual tolerance."""
        if len(self._quadratures) > 1:
            return self._next_quadrature
        return self._tighten_scipy if self.traits.has_stand_ins and self._model is self._term.model else None

    def _tighten_scipy(self) -> None:
        self._model = self._model.rebound(WITH_TIGHT_TOLERANCES)

    def _next_quadrature(self) -> None:
        del self._quadratures[0]

    def _all_values(self, parameters: Floats) -> Floats:
        """The fit's vector of values with these parameters, sigma 1, and a loss that bends no residual."""
        values = self._values.copy()
        values[self._places] = parameters
        values[self._own[:, 0]] = 1.0
        values[self._term.common[-1]] = _NO_THRESHOLD
        return values

    def _through_loss(self, program: Program, values: Floats, expected: Floats) -> tuple[Floats, Floats]:
        """From the very kernel that the fit ran, which has the loss in it. Its data are the function's own values."""
        y = np.where(np.isfinite(expected), expected, 1.0)
        inputs = [*self.inputs, y, np.ones(len(y))] if program.has_sigma_row else [*self.inputs, y]
        kernel = program.fused(program.direct_engine(self.traits.accuracy))
        outputs = kernel.evaluate(Segments(inputs, self.offsets, self._own, self._term.common), values)
        count = len(program.engine.active)
        slopes, residual = outputs[:count], outputs[count]
        if program.loss != "poisson":
            return y + residual, slopes
        # There the kernel gives r = (m - y) / sqrt(m), and zero where no counts are expected.
        root = (residual + np.sqrt(residual * residual + 4 * y)) / 2
        return np.where(y > 0, root * root, y), np.where(y > 0, slopes * root, np.nan)

    def linearised(self, parameters: Floats, expected: Floats) -> Linearisation:
        engine = self._term.choice.engine
        values = self._all_values(parameters)
        columns = np.array(engine.active, dtype=np.int64)[:, None]
        program = self._program
        if isinstance(engine, CompiledEngine) and program and not (program.is_correlated or engine.is_sparse):
            return Linearisation(*self._through_loss(program, values, expected), columns)
        segments = Segments(self.inputs, self.offsets, self._own[:, 1:], self._term.common_uniforms)
        rows = engine.rows(segments, values, NEVER)
        if rows.sparse_uniforms is None or rows.sparse_slopes is None:
            return Linearisation(rows.value, rows.slopes, columns)
        all_columns = np.vstack([np.broadcast_to(columns, rows.slopes.shape), rows.sparse_uniforms])
        return Linearisation(rows.value, np.vstack([rows.slopes, rows.sparse_slopes]), all_columns)


def _fit_cost(problem: PreparedProblem, term: Term) -> float:
    share_of_points = problem.points * len(term.numbers) / len(problem.datasets)
    return _PASSES * share_of_points * (_program_of(problem, term) or term.choice.engine).seconds_per_point


def _sample_size(problem: PreparedProblem, term: Term) -> tuple[int, int]:
    """How many datasets, and how many points of each."""
    engine = term.choice.engine
    nesting = term.choice.traits.nesting
    budget = max(_SHARE * _fit_cost(problem, term), _LEAST_BUDGET) / 2  # half for the calls, half for the points
    point_cost = engine.seconds_per_point * (_QUADRATURE_SLOWDOWN if nesting else _NUMPY_SLOWDOWN)
    fewest = _FEWEST_POINTS[min(nesting, len(_FEWEST_POINTS) - 1)]
    if not engine.splits_datasets:
        fewest = problem.points // len(problem.datasets)
    dataset_cost = _DATASET_COSTS[min(nesting, len(_DATASET_COSTS) - 1)] + fewest * point_cost
    least = _USUAL_DATASETS if dataset_cost <= _LEAST_BUDGET else 1
    datasets = min(max(int(budget / dataset_cost), least), _MOST_DATASETS, len(term.numbers))
    return datasets, min(max(int(budget / point_cost / datasets), fewest), _MOST_POINTS)


def _chosen_rows(term: Term, count: int, misfit: Floats | None) -> list[int]:
    """Rows of the term: its worst-fitting dataset, its first, its last, and then some at random."""
    total = len(term.numbers)
    if count == total:
        return list(range(total))
    worst = 0 if misfit is None else int(np.argmax(misfit[term.numbers]))
    rows = dict.fromkeys([worst, 0, total - 1])
    if len(rows) < count:
        rows.update(dict.fromkeys(random.Random(_SEED).sample(range(total), count)))
    return list(rows)[:count]


def _read_lazily(datasets: Sequence[Dataset], counts: Sequence[int]) -> list[list[Floats]]:
    """Half of the rows from each end, since every run of rows costs a read."""
    samples = []
    for dataset, count in zip(datasets, counts, strict=True):
        length = len(dataset)
        runs = [(0, length)] if count >= length else [(0, count - count // 2), (length - count // 2, length)]
        rows = []
        for row in dataset.x_rows:
            parts = [row.read(a, b) if isinstance(row, Source) else row[a:b] for a, b in runs if a < b]
            rows.append(np.concatenate(parts, dtype=np.float64))
        samples.append(rows)
    return samples


def _thinned(term: Term, rows: list[Floats], count: int) -> list[Floats]:
    if len(rows[0]) <= count or not term.choice.engine.splits_datasets:
        return rows
    picked = spread_points(term.model, len(rows[0]), count)
    return [row[picked] for row in rows]


def _sample_x(problem: PreparedProblem, term: Term, rows: list[int], points: int) -> list[list[Floats]]:
    datasets = [problem.datasets[number] for number in term.numbers.take(rows).tolist()]
    lazy = [dataset for dataset in datasets if dataset.is_lazy]
    counts = [points if term.choice.engine.splits_datasets else len(dataset) for dataset in lazy]
    fetched = iter(problem.fetch(partial(_read_lazily, lazy, counts)) if lazy else ())
    samples = [next(fetched) if d.is_lazy else _thinned(term, d.as_real().x_rows, points) for d in datasets]
    return [inputs_for(term.model, rows, dataset) for rows, dataset in zip(samples, datasets, strict=True)]


def _verdict(sample: _Sample, term: Term, labels: Sequence[str]) -> Rejection | None:
    try:
        mismatch = find_mismatch(sample)
    except SegmentFailure as failure:
        raise failure.__cause__ or failure from None
    except (ArithmeticError, ValueError) as error:
        if not means_undefined(error):
            raise
        return None  # Python's arithmetic has refused what NumPy's calls NaN or infinity
    if mismatch is None:
        return None
    segment = int(np.searchsorted(sample.offsets, mismatch.point, side="right")) - 1
    x = ", ".join(f"{row[mismatch.point]:.8g}" for row in sample.inputs[: term.model.signature.variables or 1])
    blames_integrals = sample.traits.nesting > 0 and not (mismatch.is_in_slopes or sample.traits.has_stand_ins)
    return Rejection(term.choice.way, mismatch.describe(f"x = {x} {labels[segment]}"), blames_integrals)


def _audit_data(problem: PreparedProblem, term: Term, values: Floats, misfit: Floats | None) -> Rejection | None:
    sizes = [_sample_size(problem, each) for each in _terms_called(problem, term)]
    count, points = min(sizes, key=math.prod)
    rows = _chosen_rows(term, count, misfit)
    x = _sample_x(problem, term, rows, points)
    labels = [f"in {problem.datasets[number].label(number)}" for number in term.numbers.take(rows).tolist()]
    try:
        return _verdict(_Sample(problem, term, rows, x, values, takes_arrays=True), term, labels)
    except _TakesOnePoint:
        x = [_thinned(term, rows_of_x, _MOST_SINGLE_CALLS) for rows_of_x in x]
    return _verdict(_Sample(problem, term, rows, x, values), term, labels)


def _audit_derived(problem: PreparedProblem, name: str, values: Floats) -> Rejection | None:
    term, shape, _ = problem.derived_terms[name]
    rows = _chosen_rows(term, min(len(term.numbers), _USUAL_DATASETS), None)
    elements = _thinned(term, [np.arange(math.prod(shape), dtype=np.float64)], _MOST_POINTS)
    sample = _Sample(problem, term, rows, [elements] * len(rows), values)
    return _verdict(sample, term, [f"(the element of the derived parameter {name!r})"] * len(rows))


def is_long_fit(problem: PreparedProblem) -> bool:
    return sum(_fit_cost(problem, term) for term in problem.data_terms) >= _LONG_FIT


def replace_faulty_engines(
    problem: PreparedProblem, values: Floats, misfit: Floats | None = None, error: ModelError | None = None
) -> bool:
    """Audit each term at these values, and give any that fails its next engine. Returns whether one did.

    `misfit` is the chi2 of each dataset, where that is known. `error` is what a pass has raised at these values.
    """
    has_replaced = False
    for number, term in enumerate(problem.data_terms + problem.noise_terms):
        rejection = failed_stand_ins(term.choice, error) if error else None
        if term.choice.needs_audit and (rejection := rejection or _audit_data(problem, term, values, misfit)):
            problem.replace_engine(number, rejection)
            has_replaced = True
    for name, (term, _, _) in problem.derived_terms.items():
        if term.choice.needs_audit and (rejection := _audit_derived(problem, name, values)):
            problem.replace_derived_engine(name, rejection)
            has_replaced = True
    return has_replaced
