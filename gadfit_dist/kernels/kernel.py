"""A compiled graph, and how Python runs it over segments of points."""

from __future__ import annotations

import ctypes
import struct
import threading
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from ..ad.graph import Node, placeholder, postorder
from ..arrays import Floats, Indices
from . import calls  # noqa: F401  (enters its rules in the table of calls)
from .accumulate import gram_routine, root_routine
from .callbacks import pending, raise_pending
from .lowering import lower
from .machine import STRIDE, Routine, Target, compiler_lock, current_target
from .maps import PREFERS_SORTED_POINTS, MapWriter, Unit
from .sweep import Sweep, sweep_routine

_pack_sweep = struct.Struct(f"{len(Sweep._fields)}q").pack
_FOLDS = {"gram": gram_routine, "root": root_routine}


def _address(array: Any) -> int:
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # several times faster than array.ctypes
    except (TypeError, ValueError):  # read-only, or empty
        return int(array.ctypes.data)


class Cancel:
    """A flag that running kernels watch. Their results are void once it is set."""

    def __init__(self) -> None:
        self._word = ctypes.c_int64(0)
        self.address = ctypes.addressof(self._word)

    def set(self) -> None:
        self._word.value = 1

    def is_set(self) -> bool:
        return bool(self._word.value)


NEVER = Cancel()


class Segments:
    """Points, in runs that share their uniforms.

    The uniforms of run i are `values[own[i]]` and then `values[common]`, for a vector of values given later.
    """

    def __init__(self, inputs: Sequence[Floats], offsets: Indices, own: Indices, common: Indices) -> None:
        self.inputs = [np.ascontiguousarray(row, dtype=np.float64) for row in inputs]
        self.offsets, self.own, self.common = (np.ascontiguousarray(a, dtype=np.int64) for a in (offsets, own, common))
        self.count, self.points = len(offsets) - 1, int(offsets[-1])
        if any(row.shape != (self.points,) for row in self.inputs):
            raise ValueError("each input needs one value per point")
        self._table = np.array([_address(row) for row in self.inputs], dtype=np.int64)
        self.addresses = [_address(array) for array in (self._table, self.offsets, self.own, self.common)]

    @classmethod
    def single(cls, inputs: Sequence[Floats], points: int, uniforms: int) -> Segments:
        return cls(inputs, np.array([0, points]), np.empty((1, 0), dtype=np.int64), np.arange(uniforms))

    def with_inputs(self, inputs: Sequence[Floats]) -> Segments:
        return Segments(inputs, self.offsets, self.own, self.common)

    @cached_property
    def ascending(self) -> tuple[Segments, Any]:
        """With each segment in the order of its first input, in which integrals are most alike; and that order."""
        if not self.inputs or (np.diff(self.inputs[0]) >= 0).all():
            return self, slice(None)
        order = np.lexsort((self.inputs[0], np.repeat(np.arange(self.count), np.diff(self.offsets))))
        return self.with_inputs([row[order] for row in self.inputs]), order

    def uniforms(self, values: Floats, segment: int) -> Floats:
        return np.concatenate([values[self.own[segment]], values[self.common]])

    def __reduce__(self) -> tuple[Any, ...]:
        return Segments, (self.inputs, self.offsets, self.own, self.common)


class Folded(NamedTuple):
    """Upper triangles of J^T J or of its root, with the residual as the last column."""

    own: Floats  # (segments, own columns, all columns): the top rows of each segment's matrix
    common: Floats  # the rest, over all segments together
    sums: Floats  # (segments, further outputs)


class Kernel:
    def __init__(
        self, uniforms: Sequence[Node], inputs: Sequence[Node], outputs: Sequence[Node], target: Target
    ) -> None:
        unit = Unit(target)
        with compiler_lock:
            self._map = Routine(MapWriter(unit, uniforms, inputs, lower(outputs)).write(), target)
        self._sorts_points = any(node.op in PREFERS_SORTED_POINTS for node in postorder(outputs))
        self._target, self._shape = target, (len(uniforms), len(inputs), len(outputs))
        # The Gram routine reads whole blocks of four rows.
        sizes = len(uniforms), len(inputs) * STRIDE, (len(outputs) + 3) * STRIDE
        self._offsets = [8 * unit.reserve(size) for size in sizes]
        self._words, self._kept = unit.words, unit.kept
        self._per_thread = threading.local()

    def _run(
        self,
        segments: Segments,
        values: Floats,
        cancel: Cancel,
        result: Floats,
        fold: int = 0,
        columns: int = 0,
        own: int = 0,
    ) -> None:
        own_uniforms, common_uniforms = segments.own.shape[1], len(segments.common)
        if (own_uniforms + common_uniforms, len(segments.inputs)) != self._shape[:2]:
            raise ValueError("the segments do not fit the kernel")
        local = self._per_thread
        if not hasattr(local, "start"):
            local.memory = np.zeros(self._words + 8)
            local.start = -(-_address(local.memory) // 64) * 64
        uniforms, input_tile, output_tile = self._offsets
        inputs, offsets, index, common_index = segments.addresses
        values, start = np.ascontiguousarray(values, dtype=np.float64), local.start
        # fmt: off
        words = _pack_sweep(
            self._map.address, fold, start, cancel.address, self._shape[1], inputs, start + input_tile,
            self._shape[2], start + output_tile, segments.count, offsets, _address(values), index, own_uniforms,
            start + uniforms, common_index, common_uniforms, _address(result), columns, own,
        )
        # fmt: on
        sweep_routine(self._target, fold != 0).call(words)
        if pending.error is not None:
            raise_pending()

    def evaluate(self, segments: Segments, values: Floats, cancel: Cancel = NEVER) -> Floats:
        """Every output at every point."""
        result = np.empty((self._shape[2], segments.points))
        segments, order = segments.ascending if self._sorts_points else (segments, slice(None))
        self._run(segments, values, cancel, result)
        if not isinstance(order, slice):
            result[:, order] = result.copy()
        return result

    def fold(
        self, segments: Segments, values: Floats, form: str, columns: int, own: int, cancel: Cancel = NEVER
    ) -> Folded:
        """The first `columns` outputs as a "gram" matrix or its "root"; the others summed."""
        stride, top = -(-columns // 4) * 4, own * columns
        result = np.zeros(stride * stride + segments.count * (top + self._shape[2] - columns))
        segments = segments.ascending[0] if self._sorts_points else segments
        self._run(segments, values, cancel, result, _FOLDS[form](self._target).address, columns, own)
        common = result[: stride * stride].reshape(stride, stride)[own:columns, own:columns]
        records = result[stride * stride :].reshape(segments.count, -1)
        return Folded(records[:, :top].reshape(segments.count, own, columns), common, records[:, top:])


class FlatKernel:
    """A function from one vector of numbers to another, with the least overhead per call."""

    def __init__(self, uniforms: Sequence[Node], outputs: Sequence[Node]) -> None:
        unit = Unit(current_target())
        with compiler_lock:
            self._map = Routine(MapWriter(unit, uniforms, (), lower(outputs), is_flat=True).write(), unit.target)
        self._sizes, self._kept = (len(uniforms), len(outputs), unit.words + 8), unit.kept
        self._per_thread = threading.local()

    def bind(self) -> tuple[Callable[[], None], Floats, Floats]:
        """A call for this thread, the vector that it reads, and the one that it writes."""
        if not hasattr(self._per_thread, "bound"):
            uniforms, outputs, self._per_thread.memory = buffers = [np.zeros(size) for size in self._sizes]
            first, second, memory = map(_address, buffers)
            arguments = map(ctypes.c_void_p, (first, 0, second, 1, -(-memory // 64) * 64, NEVER.address))
            call = partial(self._map.call, *arguments)

            def call_and_raise() -> None:
                call()
                raise_pending()

            self._per_thread.bound = (call_and_raise if self._kept else call, uniforms, outputs)
        return self._per_thread.bound  # type: ignore[no-any-return]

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


def fold_rows(rows: Sequence[Floats], offsets: Indices, form: str, columns: int, own: int) -> Folded:
    """`Kernel.fold` for outputs that were computed some other way."""
    names = [placeholder("row", index) for index in range(len(rows))]
    nothing = np.empty((len(offsets) - 1, 0), dtype=np.int64)
    segments = Segments(rows, offsets, nothing, nothing.ravel())
    return kernel_for((), names, names).fold(segments, np.empty(0), form, columns, own)
