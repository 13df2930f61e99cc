"""A chunk: some points of one model. It is the unit of work that a thread or a worker takes."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Generic, NamedTuple, Protocol, Self

import numpy as np

from .. import constructs  # noqa: F401  (a worker meets integrals and ODEs in chunks, without having traced them)
from ..arrays import Floats, Indices
from ..engines.base import Engine, Rows, SegmentFailure
from ..engines.compiled import CompiledEngine
from ..engines.economy import NO_TABLES, Economy, KernelWithEconomy, Tables
from ..equations.staged import Staged
from ..kernels.kernel import Cancel, Segments
from ..problem.losses import LOSSES, Weighed
from .answers import Answer, Part
from .chunk_data import Columns, Piece, read_pieces

_VECTOR_FIELDS = ("values", "direction")  # of requests. A worker is sent only the entries that its chunks read
_LOOKUP_SECONDS = 3e-8  # of a point that reads a table
_DEAR_POINT_SECONDS = 2e-6


class Weighing(ABC):
    """How the points of a chunk count, where that takes more than their sigma and the loss."""

    def segments(self, chunk: Chunk, values: Floats) -> Segments:
        """The inputs of the chunk's engine."""
        return chunk.model_segments

    def with_economies(self, economies: Mapping[int, Economy]) -> Weighing:
        """For one pass, if it runs engines besides the chunk's."""
        return self

    @abstractmethod
    def rows(self, chunk: Chunk, values: Floats, cancel: Cancel) -> tuple[Rows, Weighed]: ...

    @abstractmethod
    def residuals(self, chunk: Chunk, values: Floats, cancel: Cancel) -> Residuals: ...


class Residuals(NamedTuple):
    weighted: Floats  # with the sign of y - model
    sigma: Floats  # the change of the model that changes a residual by one


class Effort(NamedTuple):
    """What passes spend on a model. By default they compute everything directly."""

    spares: bool = False  # whether they have an economy
    tables: Tables = NO_TABLES
    dearness: float = 1.0  # the counted work of a direct point over the engine's guess
    gain: float = 1.0  # that is expected of the tables


@dataclass(frozen=True)
class Program:
    """What the chunks of one model have in common."""

    number: int
    engine: Engine
    loss: str
    own_uniforms: int  # how many of the model's uniforms differ between datasets
    has_sigma_row: bool
    is_correlated: bool
    weighing: Weighing | None = None
    effort: Effort = field(default_factory=Effort)

    @property
    def direct_seconds_per_point(self) -> float:
        return self.engine.seconds_per_point * self.effort.dearness

    @property
    def seconds_per_point(self) -> float:
        if not any(self.effort.tables):
            return self.direct_seconds_per_point
        return self.direct_seconds_per_point / self.effort.gain + _LOOKUP_SECONDS

    @property
    def is_fused(self) -> bool:
        """Whether a pass runs the kernel of the model and the loss together."""
        is_plain = not (self.is_correlated or self.weighing or self.engine.is_sparse)
        return is_plain and isinstance(self.engine, CompiledEngine)

    @property
    def keeps_outputs(self) -> bool:
        """The spot check of tables needs every residual. Those of dear points are kept, to save it a pass."""
        return any(self.effort.tables) and self.seconds_per_point > _DEAR_POINT_SECONDS

    def with_economy(self, economy: Economy) -> Program:
        assert isinstance(self.engine, CompiledEngine)
        return replace(self, engine=self.engine.with_economy(economy))

    def direct_engine(self, least_rtol: float) -> CompiledEngine:
        """One that runs the very kernels of a fit's passes, but reads no table."""
        engine = self.engine
        assert isinstance(engine, CompiledEngine)
        if not self.effort.spares:
            return engine
        return engine.with_economy(engine.savings.direct(least_rtol, self.effort.tables))

    def fused(self, engine: CompiledEngine) -> Staged | KernelWithEconomy:
        """The kernel of the model and this loss together, from the program's engine or a thriftier twin of it."""
        return engine.fused(LOSSES[self.loss], self.loss == "poisson", self.has_sigma_row)

    @cached_property
    def own_active(self) -> list[int]:
        """The own uniforms that have a dense row of slopes."""
        return [index for index in self.engine.active if index < self.own_uniforms]

    @cached_property
    def common_active(self) -> list[int]:
        """The same for the common uniforms, counted from the first of those."""
        return [index - self.own_uniforms for index in self.engine.active if index >= self.own_uniforms]


@dataclass
class Request(ABC, Generic[Part]):
    """What a pass asks of every chunk, at these values. Each kind is a subclass that names its part of the answer."""

    values: Floats
    economies: dict[int, Economy] | None = field(default=None, kw_only=True)  # by program; None for direct integrals

    @property
    def name(self) -> str:
        """Of the pass's tasks on Dask's dashboard."""
        return type(self).__name__.lower()

    def economy_for(self, chunk: Chunk) -> Economy | None:
        return self.economies.get(chunk.program.number) if self.economies else None

    def with_vectors(self, change: Callable[[Floats], Floats]) -> Self:
        """A copy in which each field that is a vector over the values has been changed."""
        changed = copy.copy(self)
        for name in _VECTOR_FIELDS:
            if getattr(self, name, None) is not None:
                setattr(changed, name, change(getattr(self, name)))
        return changed

    @abstractmethod
    def answer(self, chunk: Chunk, cancel: Cancel) -> Answer[Part]: ...


class RunPass(Protocol):
    def __call__(self, request: Request[Part]) -> Answer[Part]: ...


@dataclass(eq=False)
class Chunk:
    """Its points lie in segments, one for each dataset that it touches.

    `own` and `common` index the vector of values, in the order of the fused kernel's uniforms. The properties below
    name their parts.
    """

    program: Program
    data: Columns | list[Piece]
    offsets: Indices  # where each segment starts, and where the last one ends
    own: Indices  # (segments, sigma and the model's own uniforms)
    common: Indices  # the model's common uniforms and the loss's threshold
    datasets: Indices  # the number of each segment's dataset
    first_rows: Indices  # the row of that dataset at which the segment starts
    names: Sequence[str | None]
    whiteners: Sequence[Floats] = ()  # the Cholesky factor of each segment's covariance

    def __reduce__(self) -> tuple[type[Chunk], tuple[object, ...]]:
        """Without what is cached, such as lazy data that has been read."""
        return Chunk, tuple(getattr(self, each.name) for each in fields(self))

    @property
    def sigma_slots(self) -> Indices:
        return self.own[:, 0]

    @property
    def own_slots(self) -> Indices:
        return self.own[:, 1:]

    @property
    def common_slots(self) -> Indices:
        return self.common[:-1]

    @property
    def threshold_slot(self) -> int:
        return int(self.common[-1])

    @cached_property
    def slots(self) -> Indices:
        """The value that each column of the chunk's Jacobian belongs to: the own ones by segment, then the common."""
        return np.concatenate([self.own_slots[:, self.program.own_active].ravel(), self.common_slots])

    def slots_read(self) -> Indices:
        return np.concatenate([self.own.ravel(), self.common])

    @cached_property
    def points(self) -> int:
        return int(self.offsets[-1])

    @property
    def estimated_seconds(self) -> float:
        return self.points * self.program.seconds_per_point

    @property
    def releases_gil(self) -> bool:
        return self.program.engine.releases_gil

    @property
    def has_steady_cost(self) -> bool:
        return self.program.engine.has_steady_cost and self.program.weighing is None

    def label(self, segment: int) -> str:
        name = self.names[segment]
        return f"dataset {self.datasets[segment] if name is None else repr(name)}"

    def segment_of(self, point: int) -> int:
        return int(np.searchsorted(self.offsets, point, side="right")) - 1

    def x_at(self, point: int) -> tuple[float, ...]:
        return tuple(float(row[point]) for row in self.columns.x)

    @cached_property
    def columns(self) -> Columns:
        if isinstance(self.data, Columns):
            return self.data
        labels = [self.label(segment) for segment in range(len(self.data))]
        return read_pieces(self.data, labels, self.program.has_sigma_row, needs_counts=self.program.loss == "poisson")

    def sigma(self, values: Floats) -> Floats:
        """Of each point."""
        if self.columns.sigma is not None:
            return self.columns.sigma
        return np.repeat(values[self.sigma_slots], np.diff(self.offsets))

    @cached_property
    def fused_segments(self) -> Segments:
        """For the kernel of the model and the loss together."""
        return Segments(self.columns.kernel_inputs(), self.offsets, self.own, self.common)

    @cached_property
    def model_segments(self) -> Segments:
        """For the model alone."""
        return Segments(self.columns.x, self.offsets, self.own_slots, self.common_slots)

    def engine_segments(self, values: Floats) -> Segments:
        """The same, unless the engine is that of a noise which takes sigma."""
        return self.program.weighing.segments(self, values) if self.program.weighing else self.model_segments

    @cached_property
    def fused_kernel(self) -> Staged | KernelWithEconomy | None:
        """The model and the loss in one kernel, where there can be one."""
        program = self.program
        if not isinstance(program.engine, CompiledEngine) or program.is_correlated or program.weighing:
            return None
        return program.fused(program.engine)

    @cached_property
    def _latest(self) -> dict[tuple[bytes, tuple[float, ...]], Floats]:
        return {}

    def fused_outputs(self, values: Floats, cancel: Cancel) -> Floats:
        """At the points in ascending order, for a chunk with an economy. They are kept if the points are dear."""
        kernel = self.fused_kernel
        assert isinstance(kernel, KernelWithEconomy)
        key = values[self.slots_read()].tobytes(), tuple(kernel.economy.settings)
        outputs = self._latest.get(key)
        if outputs is None:
            outputs = kernel.evaluate(self.fused_segments.ascending(), values, cancel)
            self._latest.clear()
            if self.program.keeps_outputs and not cancel.is_set():
                self._latest[key] = outputs
        return outputs

    def _with_economies(self, economies: Mapping[int, Economy]) -> Chunk:
        """A twin for one pass. It shares what is kept from pass to pass: the sorted points and the latest outputs."""
        program = self.program
        if program.number in economies:
            program = program.with_economy(economies[program.number])
        if program.weighing:
            program = replace(program, weighing=program.weighing.with_economies(economies))
        if program is self.program:
            return self
        twin = object.__new__(Chunk)
        shared = {name: getattr(self, name) for name in ("fused_segments", "model_segments", "_latest")}
        vars(twin).update(vars(self), **shared)
        vars(twin).pop("fused_kernel", None)
        twin.program = program
        return twin

    def load(self) -> None:
        _ = self.columns

    def compute(self, request: Request[Part], cancel: Cancel) -> Answer[Part]:
        """A model's own exception comes out as it was raised, with a note that names the dataset."""
        try:
            return request.answer(self._with_economies(request.economies) if request.economies else self, cancel)
        except SegmentFailure as failure:
            error = failure.__cause__
            assert error is not None
            error.add_note(f"Raised by the model for {self.label(failure.segment)}.")
        except Exception as other:
            last = f" to {self.label(-1)}" if len(self.datasets) > 1 else ""
            other.add_note(f"Raised while computing {self.label(0)}{last}.")
            raise
        raise error  # outside the handler, so that its traceback does not show our wrapper
