"""A compiled graph, and how Python runs it over segments of points."""

from __future__ import annotations

import ctypes
import math
import struct
import threading
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np

from ..ad.graph import ZERO, Node, placeholder, postorder
from ..arrays import Floats, Indices
from . import calls  # noqa: F401  (enters its rules in the table of calls)
from .accumulate import BLOCK_COLUMNS, gram_routine, root_routine
from .callbacks import pending, raise_pending
from .lowering import lower
from .machine import LINE, NODE_COUNT, STRIDE, Routine, Target, compiler_lock, current_target
from .maps import PREFERS_SORTED_POINTS, MapWriter, Unit
from .sweep import Addresses, SweepSizes, sweep_routine

_pack_sweep = struct.Struct(f"{len(Addresses._fields) + len(SweepSizes._fields)}q").pack
_FOLDS = {"gram": gram_routine, "root": root_routine}
_WORD = 8  # bytes
_word_at = ctypes.c_size_t.from_address


def _address(array: Floats | Indices) -> int:
    """NumPy's C API fixes it as the first word after the object's header. `array.ctypes` takes ten times as long."""
    return _word_at(id(array) + object.__basicsize__).value


def _aligned_zeros(words: int) -> Floats:
    """Memory that starts at a cache line."""
    memory = np.zeros(words + LINE)
    skipped = -(_address(memory) // _WORD) % LINE
    return memory[skipped : skipped + words]


class _CancelWords(ctypes.Structure):
    _fields_ = (("flag", ctypes.c_int64), ("most_nodes", ctypes.c_double))


class Cancel:
    """A flag that running kernels watch. Their results are void once it is set.

    Under `evaluate_and_count`, the quadrature sets it by itself when the count passes `most_nodes`.
    """

    def __init__(self, most_nodes: float = math.inf) -> None:
        self._words = _CancelWords(0, most_nodes)
        self.address = ctypes.addressof(self._words)

    def set(self) -> None:
        self._words.flag = 1

    def is_set(self) -> bool:
        return bool(self._words.flag)


NEVER = Cancel()


class Segments:
    """Points, in runs that share their uniforms.

    The uniforms of run i are `values[own[i]]` and then `values[common]`, for a vector of values given later.
    """

    def __init__(self, inputs: Sequence[Floats], offsets: Indices, own: Indices, common: Indices) -> None:
        self.inputs = [np.ascontiguousarray(row, dtype=np.float64) for row in inputs]
        self.offsets = np.ascontiguousarray(offsets, dtype=np.int64)
        self.own = np.ascontiguousarray(own, dtype=np.int64)
        self.common = np.ascontiguousarray(common, dtype=np.int64)
        self.count = len(offsets) - 1
        self.points = int(offsets[-1])
        if any(row.shape != (self.points,) for row in self.inputs):
            raise ValueError("each input needs one value per point")
        self._table = np.array([_address(row) for row in self.inputs], dtype=np.int64)
        self.addresses = [_address(array) for array in (self._table, self.offsets, self.own, self.common)]

    @classmethod
    def single(cls, inputs: Sequence[Floats], points: int, uniforms: int) -> Segments:
        return cls(inputs, np.array([0, points]), np.empty((1, 0), dtype=np.int64), np.arange(uniforms))

    def with_inputs(self, inputs: Sequence[Floats]) -> Segments:
        return Segments(inputs, self.offsets, self.own, self.common)

    def take(self, points: Indices) -> Segments:
        """These points alone, which are given segment by segment."""
        offsets = np.searchsorted(np.sort(points), self.offsets)
        has_points = np.diff(offsets) > 0
        return Segments([row[points] for row in self.inputs], np.unique(offsets), self.own[has_points], self.common)

    @cached_property
    def order(self) -> Indices | None:
        """What sorts each segment by its first input. None if they are sorted already."""
        if not self.inputs:
            return None
        first = self.inputs[0]
        falls = np.flatnonzero(first[1:] < first[:-1]) + 1
        if len(falls) < self.count and set(falls.tolist()) <= set(self.offsets.tolist()):
            return None
        lengths = self.offsets[1:] - self.offsets[:-1]
        if (lengths == lengths[0]).all():  # several times faster
            return (first.reshape(self.count, -1).argsort(axis=1) + self.offsets[:-1, None]).ravel()
        return np.lexsort((first, np.repeat(np.arange(self.count), lengths)))

    @cached_property
    def _sorted(self) -> Segments:
        return self.with_inputs([row[self.order] for row in self.inputs])

    def ascending(self) -> Segments:
        """With each segment in the order of its first input, in which neighbours are most alike."""
        return self if self.order is None else self._sorted

    def uniforms(self, values: Floats, segment: int) -> Floats:
        return np.concatenate([values[self.own[segment]], values[self.common]])

    def __reduce__(self) -> tuple[object, ...]:
        return Segments, (self.inputs, self.offsets, self.own, self.common)


class Folded(NamedTuple):
    """Upper triangles of J^T J or of its root, with the residual as the last column."""

    own: Floats  # (segments, own columns, all columns): the top rows of each segment's matrix
    common: Floats  # the rest, over all segments together
    sums: Floats  # (segments, further outputs)


class _Workspace(NamedTuple):
    """One thread's memory for a kernel."""

    memory: Floats
    address: int


class Kernel:
    """Its uniforms are a segment's own, the common ones, and then any `settings`, which each call gives directly."""

    def __init__(
        self, uniforms: Sequence[Node], inputs: Sequence[Node], outputs: Sequence[Node], target: Target
    ) -> None:
        unit = Unit(target)
        computed = list(outputs)
        while computed and computed[-1] is ZERO:  # their rows of the tile stay as they are made
            computed.pop()
        self._computed_count = len(computed)
        with compiler_lock:
            function = MapWriter(unit, uniforms, inputs, lower(computed, {*uniforms, *inputs})).write()
            self._map = Routine(function, target, "kernel")
        self._sorts_points = any(node.op in PREFERS_SORTED_POINTS for node in postorder(outputs))
        self._target = target
        self._uniform_count, self._input_count, self._output_count = len(uniforms), len(inputs), len(outputs)
        self._uniforms = unit.reserve(len(uniforms))
        self._input_tile = unit.reserve(len(inputs) * STRIDE)
        self._output_tile = unit.reserve((len(outputs) + BLOCK_COLUMNS - 1) * STRIDE)  # a fold reads whole blocks
        self._words = unit.words
        self._kept = unit.kept
        self._per_thread = threading.local()

    def _workspace(self) -> _Workspace:
        workspace: _Workspace | None = getattr(self._per_thread, "workspace", None)
        if workspace is None:
            memory = _aligned_zeros(self._words)
            workspace = self._per_thread.workspace = _Workspace(memory, _address(memory))
        return workspace

    def _run(
        self,
        segments: Segments,
        values: Floats,
        settings: Sequence[float],
        cancel: Cancel,
        result: Floats,
        fold: int = 0,
        columns: int = 0,
        own: int = 0,
    ) -> None:
        own_uniforms, common_uniforms = segments.own.shape[1], len(segments.common)
        given = own_uniforms + common_uniforms + len(settings)
        if given != self._uniform_count or len(segments.inputs) != self._input_count:
            raise ValueError("the segments do not fit the kernel")
        memory, start = self._workspace()
        if settings:
            end = self._uniforms + self._uniform_count
            memory[end - len(settings) : end] = settings
        values = np.ascontiguousarray(values, dtype=np.float64)
        inputs, offsets, own_index, common_index = segments.addresses
        addresses = Addresses(
            map=self._map.address,
            fold=fold,
            memory=start,
            cancel=cancel.address,
            inputs=inputs,
            input_tile=start + _WORD * self._input_tile,
            output_tile=start + _WORD * self._output_tile,
            offsets=offsets,
            values=_address(values),
            own_index=own_index,
            common_index=common_index,
            uniforms=start + _WORD * self._uniforms,
            result=_address(result),
        )
        counts = SweepSizes(
            inputs=self._input_count,
            outputs=self._output_count,
            computed=max(self._computed_count, columns),
            segments=segments.count,
            own_uniforms=own_uniforms,
            common_uniforms=common_uniforms,
            columns=columns,
            own_columns=own,
        )
        sweep_routine(self._target, fold != 0).call(_pack_sweep(*addresses, *counts))
        if pending.error is not None:
            raise_pending()

    def evaluate(
        self, segments: Segments, values: Floats, cancel: Cancel = NEVER, settings: Sequence[float] = ()
    ) -> Floats:
        """Every output at every point."""
        result = np.empty((self._output_count, segments.points))
        is_reordered = self._sorts_points and segments.order is not None
        self._run(segments.ascending() if is_reordered else segments, values, settings, cancel, result)
        if is_reordered:
            result[:, segments.order] = result.copy()
        return result

    def evaluate_and_count(
        self, segments: Segments, values: Floats, cancel: Cancel = NEVER, settings: Sequence[float] = ()
    ) -> tuple[Floats, float]:
        """The outputs, and at how many places integrands were computed for them, over all levels of nesting."""
        memory = self._workspace().memory
        memory[NODE_COUNT] = 0
        outputs = self.evaluate(segments, values, cancel, settings)
        return outputs, float(memory[NODE_COUNT])

    def fold(
        self,
        segments: Segments,
        values: Floats,
        form: str,
        columns: int,
        own: int,
        cancel: Cancel = NEVER,
        settings: Sequence[float] = (),
    ) -> Folded:
        """The first `columns` outputs as a "gram" matrix or its "root"; the others summed."""
        stride = math.ceil(columns / BLOCK_COLUMNS) * BLOCK_COLUMNS
        top = own * columns
        sums = self._output_count - columns
        result = np.zeros(stride * stride + segments.count * (top + sums))
        if self._sorts_points:
            segments = segments.ascending()
        self._run(segments, values, settings, cancel, result, _FOLDS[form](self._target).address, columns, own)
        common = result[: stride * stride].reshape(stride, stride)[own:columns, own:columns]
        # The segments are the last axis in memory, as the blocks are in a block-arrow system.
        records = result[stride * stride :].reshape(-1, segments.count).T
        return Folded(records[:, :top].reshape(segments.count, own, columns), common, records[:, top:])


class BoundCall(NamedTuple):
    call: Callable[[], None]
    uniforms: Floats  # which it reads
    outputs: Floats  # which it writes


class FlatKernel:
    """A function from one vector of numbers to another, with the least overhead per call."""

    def __init__(self, uniforms: Sequence[Node], outputs: Sequence[Node]) -> None:
        unit = Unit(current_target())
        with compiler_lock:
            function = MapWriter(unit, uniforms, (), lower(outputs, set(uniforms)), is_flat=True).write()
            self._map = Routine(function, unit.target, "flat-kernel")
        self._uniform_count, self._output_count = len(uniforms), len(outputs)
        self.address = self._map.address  # for machine code that calls the map itself, with memory of its own
        self.memory_words = unit.words
        self._kept = unit.kept
        self._per_thread = threading.local()

    def bind(self) -> BoundCall:
        """A call for this thread, with its vectors."""
        bound: BoundCall | None = getattr(self._per_thread, "bound", None)
        if bound is None:
            uniforms, outputs = np.zeros(self._uniform_count), np.zeros(self._output_count)
            memory = self._per_thread.memory = _aligned_zeros(self.memory_words)
            no_inputs, one_point = 0, 1
            arguments = _address(uniforms), no_inputs, _address(outputs), one_point, _address(memory), NEVER.address
            call = partial(self._map.call, *map(ctypes.c_void_p, arguments))

            def call_and_raise() -> None:
                call()
                raise_pending()

            bound = self._per_thread.bound = BoundCall(call_and_raise if self._kept else call, uniforms, outputs)
        return bound

    def __call__(self, values: Floats) -> Floats:
        call, uniforms, outputs = self.bind()
        uniforms[:] = values
        call()
        return outputs.copy()


@lru_cache(maxsize=256)
def _cached(uniforms: tuple[Node, ...], inputs: tuple[Node, ...], outputs: tuple[Node, ...], target: Target) -> Kernel:
    return Kernel(uniforms, inputs, outputs, target)


def kernel_for(uniforms: Sequence[Node], inputs: Sequence[Node], outputs: Sequence[Node]) -> Kernel:
    with compiler_lock:
        return _cached(tuple(uniforms), tuple(inputs), tuple(outputs), current_target())


@lru_cache(maxsize=64)
def _row_names(count: int) -> list[Node]:
    return [placeholder("row", index) for index in range(count)]


def fold_rows(rows: Sequence[Floats], offsets: Indices, form: str, columns: int, own: int) -> Folded:
    """`Kernel.fold` for outputs that were computed some other way."""
    names = _row_names(len(rows))
    nothing = np.empty((len(offsets) - 1, 0), dtype=np.int64)
    segments = Segments(rows, offsets, nothing, nothing.ravel())
    return kernel_for((), names, names).fold(segments, np.empty(0), form, columns, own)
