"""A chunk: some points of one model, and the answers that it gives to a pass's requests."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Indices, sum_by_index
from ..engines.base import Engine, Rows, SegmentFailure
from ..engines.compiled import CompiledEngine
from ..equations.ode_solver import take_failure
from ..equations.staged import Staged
from ..errors import InputError
from ..kernels.kernel import Cancel, Segments, fold_rows
from ..linalg.dense import triangle_of
from ..problem.dataset import Dataset, check_finite, check_positive
from ..problem.losses import LOSSES, Weighed
from ..problem.sources import Source


class Request(NamedTuple):
    """`kind` is one of:

    - "gram", "root": [J r]^T [J r], or a triangular root of it, and the sums of the loss;
    - "spread": the same as "gram", without the products of two shared columns;
    - "gradient": J^T r, the columns' squared lengths, and the sums;
    - "product", "curvature": J^T J vector; J^T (the second derivative of r along the vector);
    - "fault": the first point at which the model is not finite or an integral misses its tolerance;
    - "values": the model and its shortfall;
    - "slopes", "jacobian": the rows of the model's derivatives; the same, weighted.
    """

    kind: str
    values: Floats
    vector: Floats | None = None


class Part(NamedTuple):
    """One chunk's share of an answer. `sums` has a row per segment: those of the loss, then two of shortfalls."""

    content: Any
    sums: Any = None


class Answer(NamedTuple):
    """From a run of chunks: their parts in order, and for each program the matrix of its shared columns."""

    parts: list[Part]
    common: dict[int, Floats]
    is_root: bool = False

    def merged(self, later: Answer) -> Answer:
        common = dict(self.common)
        for program, matrix in later.common.items():
            if program in common:
                first = common[program]
                matrix = triangle_of(np.concatenate([first, matrix])) if self.is_root else first + matrix
            common[program] = matrix
        return Answer(self.parts + later.parts, common, self.is_root)


class Fault(NamedTuple):
    dataset: int
    row: int
    x: tuple[float, ...]
    what: str  # "value", "integral", "loss" or "slope"
    value: float  # of the model; for an integral, its error
    slot: int = -1  # of the parameter whose slope is not finite
    detail: str = ""  # why an ODE could not be solved


@dataclass(frozen=True)
class Program:
    """What the chunks of one model have in common."""

    number: int
    engine: Engine
    loss: str
    own_uniforms: int  # how many of the model's uniforms differ between datasets
    has_sigma_row: bool
    is_correlated: bool

    @cached_property
    def own_active(self) -> list[int]:
        return [index for index in self.engine.active if index < self.own_uniforms]

    @cached_property
    def common_active(self) -> list[int]:
        return [index - self.own_uniforms for index in self.engine.active if index >= self.own_uniforms]


class Piece(NamedTuple):
    """Rows of a dataset that is read only where the chunk is computed."""

    dataset: Dataset
    start: int
    stop: int


def columns_of(datasets: Sequence[Dataset], has_sigma_row: bool) -> list[Any]:
    """The rows of x, then y, then perhaps sigma, of datasets laid end to end."""

    def join(arrays: list[Any]) -> Any:
        return arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis=-1)

    x = join([dataset.x for dataset in datasets])
    columns = [*(x if x.ndim == 2 else [x]), join([dataset.y for dataset in datasets])]
    if has_sigma_row:
        columns.append(
            join([d.sigma if isinstance(d.sigma, np.ndarray) else np.full(len(d), d.sigma or 1.0) for d in datasets])
        )
    return columns


@np.errstate(all="ignore")
def _scaled(slopes: Floats, scale: Any) -> Floats:
    return np.where(scale == 0, 0, slopes * scale)


@dataclass(eq=False)
class Chunk:
    """`own` and `common` index the vector of values: a row of sigma and the model's own uniforms for each segment,
    and the model's common uniforms and the loss's threshold."""

    program: Program
    data: list[Floats] | list[Piece]
    offsets: Indices
    own: Indices
    common: Indices
    datasets: Indices
    first_rows: Indices
    names: Sequence[str | None]
    whiteners: Sequence[Floats] = ()  # the Cholesky factor of each segment's covariance

    def __reduce__(self) -> tuple[Any, ...]:
        return Chunk, tuple(getattr(self, name) for name in self.__dataclass_fields__)

    @cached_property
    def points(self) -> int:
        return int(self.offsets[-1])

    @property
    def estimated_seconds(self) -> float:
        return self.points * self.program.engine.seconds_per_point

    @property
    def releases_gil(self) -> bool:
        return self.program.engine.releases_gil

    def label(self, segment: int) -> str:
        name = self.names[segment]
        return f"dataset {self.datasets[segment] if name is None else repr(name)}"

    def x_at(self, point: int) -> tuple[float, ...]:
        return tuple(float(row[point]) for row in self._model_segments.inputs)

    def _read(self, segment: int, piece: Piece) -> list[Floats]:
        def read(column: Any) -> Floats:
            part = (
                column.read(piece.start, piece.stop) if isinstance(column, Source) else column[piece.start : piece.stop]
            )
            if np.iscomplexobj(part) or len(part) != piece.stop - piece.start:
                raise InputError(f"A column of {self.label(segment)} is complex, or has changed its length.")
            return np.asarray(part, dtype=np.float64)

        dataset = piece.dataset
        x, y = [read(row) for row in dataset.x_rows], read(dataset.y)
        is_column = isinstance(dataset.sigma, Source | np.ndarray)
        sigma = read(dataset.sigma) if is_column else np.full(len(y), dataset.sigma or 1.0)
        check_finite({"x": np.array(x), "y": y, "sigma": sigma}, self.label(segment), piece.start, can_omit=False)
        check_positive(sigma, None, self.label(segment), piece.start)
        if self.program.loss == "poisson":
            check_counts(y, self.label(segment), piece.start)
        return [*x, y, *[sigma] * self.program.has_sigma_row]

    @cached_property
    def _segments(self) -> Segments:
        data: Any = self.data
        if isinstance(data[0], Piece):
            data = [np.concatenate(parts) for parts in zip(*map(self._read, range(len(data)), data), strict=True)]
        return Segments(data, self.offsets, self.own, self.common)

    @cached_property
    def _model_segments(self) -> Segments:
        x = self._segments.inputs[: -1 - self.program.has_sigma_row]
        return Segments(x, self.offsets, self.own[:, 1:], self.common[:-1])

    @cached_property
    def slots(self) -> Indices:
        """The value that each column of `jacobian` belongs to."""
        return np.concatenate([self.own[:, 1:][:, self.program.own_active].ravel(), self.common[:-1]])

    def _whitened(self, rows: Floats) -> Floats:
        if not self.program.is_correlated:
            return rows
        from scipy.linalg import solve_triangular

        parts = zip(self.whiteners, np.split(rows, self.offsets[1:-1], axis=-1), strict=True)
        return np.concatenate(
            [solve_triangular(root, part.T, lower=True, check_finite=False).T for root, part in parts], axis=-1
        )

    @np.errstate(all="ignore")
    def _weigh(self, model: Floats, values: Floats) -> Weighed:
        inputs = self._segments.inputs
        y = inputs[-1 - self.program.has_sigma_row]
        sigma = inputs[-1] if self.program.has_sigma_row else np.repeat(values[self.own[:, 0]], np.diff(self.offsets))
        return LOSSES[self.program.loss](self._whitened(model), self._whitened(y), sigma, values[self.common[-1]])

    @np.errstate(all="ignore")
    def _sums(self, rows: Rows, weighed: Weighed) -> Floats:
        return np.add.reduceat(np.array([*weighed.sums, *rows.shortfalls]), self.offsets[:-1], axis=1).T

    def _sparse(self, rows: Rows, scale: Any) -> Any:
        from scipy.sparse import csr_array

        program, width = self.program, len(self.program.own_active)
        first_own = np.repeat(np.arange(len(self.datasets)) * width, np.diff(self.offsets))
        first_common = len(self.datasets) * width
        columns = [first_own + index for index in range(width)]
        columns += [np.full(self.points, first_common + index) for index in program.common_active]
        slopes = self._whitened(rows.slopes)
        if rows.sparse_uniforms is not None and rows.sparse_slopes is not None:
            columns += list(rows.sparse_uniforms + (first_common - program.own_uniforms))
            slopes = np.concatenate([slopes, rows.sparse_slopes])
        entries = _scaled(slopes, scale).T.ravel()
        indices = np.array(columns, dtype=np.int64).T.ravel()
        matrix = csr_array(
            (entries, indices, np.arange(self.points + 1) * len(columns)), (self.points, len(self.slots))
        )
        matrix.sum_duplicates()
        return matrix

    def linearised(self, values: Floats, cancel: Cancel, weighted: bool = True) -> tuple[Any, Rows, Weighed]:
        """The chunk's rows of the Jacobian, as a sparse matrix over `slots`, and what they were made from."""
        rows = self.program.engine.rows(self._model_segments, values, cancel)
        weighed = self._weigh(rows.value, values)
        return self._sparse(rows, weighed.scale if weighted else 1.0), rows, weighed

    @cached_property
    def _fused(self) -> Staged:
        assert isinstance(self.program.engine, CompiledEngine)
        return self.program.engine.fused(self.program.loss, self.program.has_sigma_row)

    def _normal_equations(self, request: Request, cancel: Cancel) -> Answer:
        program, engine, own = self.program, self.program.engine, len(self.program.own_active)
        if engine.is_sparse or request.kind == "spread":
            return self._sparse_normal_equations(request, cancel)
        if isinstance(engine, CompiledEngine) and not program.is_correlated:
            folded = self._fused.fold(self._segments, request.values, request.kind, len(engine.active) + 1, own, cancel)
            sums = folded.sums
        else:
            rows = engine.rows(self._model_segments, request.values, cancel)
            weighed = self._weigh(rows.value, request.values)
            columns = [*_scaled(self._whitened(rows.slopes), weighed.scale), weighed.residual]
            folded, sums = (
                fold_rows(columns, self.offsets, request.kind, len(columns), own),
                self._sums(rows, weighed),
            )
        return Answer([Part(folded.own, sums)], {program.number: folded.common}, request.kind == "root")

    @np.errstate(all="ignore")
    def _sparse_normal_equations(self, request: Request, cancel: Cancel) -> Answer:
        jacobian, rows, weighed = self.linearised(request.values, cancel)
        own_columns = len(self.slots) - len(self.common) + 1
        left = jacobian[:, :own_columns] if request.kind == "spread" else jacobian
        products = (left.T @ jacobian).tocoo()
        above = products.row < products.col
        content = (
            *self._gradient_of(jacobian, weighed),
            products.row[above],
            products.col[above],
            products.data[above],
        )
        return Answer([Part(content, self._sums(rows, weighed))], {})

    @staticmethod
    def _gradient_of(jacobian: Any, weighed: Weighed) -> tuple[Floats, Floats]:
        return weighed.residual @ jacobian, sum_by_index(jacobian.indices, jacobian.data**2, jacobian.shape[1])

    @np.errstate(all="ignore")
    def _projection(self, request: Request, cancel: Cancel) -> Answer:
        jacobian, rows, weighed = self.linearised(request.values, cancel)
        if request.vector is None:
            return Answer([Part(self._gradient_of(jacobian, weighed), self._sums(rows, weighed))], {})
        if request.kind == "product":
            image = jacobian @ request.vector[self.slots]
        else:
            second = self.program.engine.curvature(self._model_segments, request.values, request.vector, cancel)
            image = self._whitened(second) * weighed.scale
        return Answer([Part(image @ jacobian)], {})

    @np.errstate(all="ignore")
    def _fault(self, request: Request, cancel: Cancel) -> Answer:
        take_failure()
        jacobian, rows, weighed = self.linearised(request.values, cancel)
        entries = jacobian.tocoo()
        bad_slopes = np.flatnonzero(~np.isfinite(entries.data * entries.data))
        for what, points in (
            ("value", np.flatnonzero(~np.isfinite(rows.value))),
            ("integral", np.flatnonzero(rows.shortfalls[0] > 0)),
            ("loss", np.flatnonzero(~np.isfinite(weighed.sums[0]))),
            ("slope", entries.row[bad_slopes]),
        ):
            if len(points):
                point = points[0]
                segment = np.searchsorted(self.offsets, point, side="right") - 1
                fault = Fault(
                    int(self.datasets[segment]),
                    int(self.first_rows[segment] + point - self.offsets[segment]),
                    self.x_at(point),
                    what,
                    float(rows.shortfalls[0, point] if what == "integral" else rows.value[point]),
                    int(self.slots[entries.col[bad_slopes[0]]]) if what == "slope" else -1,
                    take_failure(),
                )
                return Answer([Part(fault)], {})
        return Answer([Part(None)], {})

    def _pointwise(self, request: Request, cancel: Cancel) -> Answer:
        if request.kind == "values":
            return Answer([Part(self.program.engine.values(self._model_segments, request.values, cancel))], {})
        return Answer([Part(self.linearised(request.values, cancel, request.kind == "jacobian")[0])], {})

    def load(self) -> None:
        _ = self._segments

    def compute(self, request: Request, cancel: Cancel) -> Answer:
        """A model's own exception comes out as it was raised, with a note that names the dataset."""
        try:
            return _ANSWERS[request.kind](self, request, cancel)
        except SegmentFailure as failure:
            error = failure.__cause__
            assert error is not None
            error.add_note(f"Raised by the model for {self.label(failure.segment)}.")
        except Exception as other:
            last = f" to {self.label(-1)}" if len(self.datasets) > 1 else ""
            other.add_note(f"Raised while computing {self.label(0)}{last}.")
            raise
        raise error


_ANSWERS: dict[str, Callable[[Chunk, Request, Cancel], Answer]] = {
    **dict.fromkeys(("gram", "root", "spread"), Chunk._normal_equations),
    **dict.fromkeys(("gradient", "product", "curvature"), Chunk._projection),
    **dict.fromkeys(("values", "slopes", "jacobian"), Chunk._pointwise),
    "fault": Chunk._fault,
}


def check_counts(y: Floats, label: str, first_row: int = 0) -> None:
    if np.iscomplexobj(y) or (y < 0).any():
        row = int(np.argmax(y.real < 0))
        raise InputError(f"loss='poisson' needs counts, but in {label} y is {y[row]:g} in row {first_row + row}.")
