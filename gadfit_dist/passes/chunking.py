"""Cut a model's datasets into chunks. The cuts depend on the data and the model, never on who computes them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Floats, Indices
from ..engines.compiled import CompiledEngine
from ..errors import InputError
from ..kernels.machine import TILE
from ..problem.dataset import Dataset
from .chunk import Chunk, Program
from .chunk_data import Columns, Piece, columns_of

_CHUNK_SECONDS = 1e-3  # long enough to hide the cost of a call from Python, short enough to balance
_MOST_CHUNKS = 4096
_LARGEST_CHUNK = 2**17  # points; bounds the memory of the passes that hold a chunk's Jacobian
_MOST_ANSWER_WORDS = 2**24  # in the shared blocks of all chunks together
_LAZY_CHUNK_SECONDS = 2e-2  # each chunk of lazy data opens a file or runs a Dask graph
_TABLE_GAIN = 4  # a point is taken to be this much cheaper with tables; not more, since they may not converge
_LONGEST_TABLE_RUN = 2**14  # points; each thread builds its own pieces, so it should get many points for each
_TABLE_CHUNKS = 16  # at least, unless they would be too brief


def _least_size_for_tables(lengths: Indices) -> float:
    """Datasets stay whole if there are several, since each may have a table of its own."""
    longest = TILE * math.ceil(lengths.max() / TILE) if len(lengths) > 2 else 0
    return float(min(max(lengths.sum() / _TABLE_CHUNKS, longest), _LONGEST_TABLE_RUN))


def _chunk_size(program: Program, lengths: Indices, is_lazy: bool) -> int:
    total = int(lengths.sum())
    engine = program.engine
    most = max(8, min(_MOST_CHUNKS, _MOST_ANSWER_WORDS // (len(program.common_active) + 1) ** 2))
    seconds = _LAZY_CHUNK_SECONDS if is_lazy else _CHUNK_SECONDS
    if any(program.tables):
        seconds *= _TABLE_GAIN
    size = max(seconds / engine.seconds_per_point, total / most)
    if program.tables.over_points:
        size = max(size, _least_size_for_tables(lengths))
    size = min(size, 8 * _LARGEST_CHUNK if is_lazy else _LARGEST_CHUNK)
    return max(1, int(size)) if size < 256 else int(size) // 128 * 128


def _whitener(dataset: Dataset, index: int) -> Floats:
    matrix = dataset.sigma
    try:
        if not np.allclose(matrix, matrix.T, rtol=1e-8, atol=1e-12 * matrix.diagonal().min()):
            raise np.linalg.LinAlgError
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise InputError(
            f"The covariance matrix of {dataset.label(index)} must be symmetric and positive definite."
        ) from None


def make_chunks(
    program: Program, datasets: Sequence[Dataset], numbers: Indices, own: Indices, common: Indices
) -> list[Chunk]:
    """`numbers` and `own` have an entry for each of the datasets."""
    lengths = np.array([len(dataset.y) for dataset in datasets])
    starts = np.concatenate([[0], lengths.cumsum()])
    total, is_lazy = int(starts[-1]), True in {dataset.is_lazy for dataset in datasets}
    if isinstance(program.engine, CompiledEngine):
        program = replace(program, tables=program.engine.savings.tables_for(total))
    size = _chunk_size(program, lengths, is_lazy)
    cuts = [0, total]
    if total > size:
        wanted = np.arange(size, total, size)
        within = np.searchsorted(starts, wanted, side="right") - 1
        stays_whole = (lengths[within] <= size) | program.is_correlated | (not program.engine.splits_datasets)
        ends = starts[within[stays_whole] + 1]
        cuts = np.unique(
            np.concatenate(
                [cuts, np.where(stays_whole, starts[within], wanted), ends[lengths[within[stays_whole]] > size]]
            )
        ).tolist()
    # Short datasets have to be copied. One large array gets huge pages, and fills far faster than many small ones.
    joined = columns_of(datasets, program.has_sigma_row) if not is_lazy and lengths.max() <= size else None
    chunks = []
    for low, high in itertools.pairwise(cuts):
        first, stop = int(starts.searchsorted(low, side="right")) - 1, int(starts.searchsorted(high))
        edges = starts[first : stop + 1].copy()
        edges[0], edges[-1] = low, high
        first_rows, members = edges[:-1] - starts[first:stop], datasets[first:stop]
        data: Columns | list[Piece]
        if is_lazy:
            data = [Piece(d, int(a), int(a + n)) for d, a, n in zip(members, first_rows, np.diff(edges), strict=True)]
        elif joined is not None:
            data = joined.rows(low, high)
        else:
            data = _columns(list(members), int(first_rows[0]), high - int(starts[stop - 1]), program.has_sigma_row)
        whiteners = list(map(_whitener, members, numbers[first:stop])) if program.is_correlated else []
        names = [dataset.name for dataset in members]
        chunks.append(
            Chunk(
                program, data, edges - low, own[first:stop], common, numbers[first:stop], first_rows, names, whiteners
            )
        )
    return chunks


def _columns(members: list[Dataset], start: int, stop: int, has_sigma_row: bool) -> Columns:
    """From row `start` of the first dataset to row `stop` of the last. A large dataset is not copied."""
    if stop < len(members[-1]):
        members[-1] = members[-1].view(0, stop)
    if start:
        members[0] = members[0].view(start, len(members[0]))
    return columns_of(members, has_sigma_row)
