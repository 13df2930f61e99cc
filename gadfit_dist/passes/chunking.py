"""Cut a model's datasets into chunks. The cuts depend on the data and the model, never on who computes them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from ..arrays import Floats, Indices
from ..errors import InputError
from ..kernels.machine import TILE
from ..problem.dataset import Dataset
from ..problem.dataset_table import DatasetTable, examples_of, names_of, pieces_of, real_points_of
from .chunk import Chunk, Program
from .chunk_data import Columns, Piece, columns_of

_CHUNK_SECONDS = 1e-3  # at least: long enough to hide the cost of a call from Python
_SPARING_CHUNK_SECONDS = 3e-3  # the same where most passes are cheaper than the count says, and their calls dearer
_CALL_SECONDS = 5e-5  # of Python for each chunk in a pass
_MOST_CHUNKS = 4096
_FEWEST_CHUNKS = 8  # that a large fit may have, however large their answers are
_LARGEST_CHUNK = 2**17  # points; bounds the memory of the passes that hold a chunk's Jacobian
_MOST_ANSWER_WORDS = 2**24  # in the shared blocks of all chunks together
_LARGEST_LAZY_CHUNK = 2**20
_LAZY_CHUNK_SECONDS = 2e-2  # each chunk of lazy data opens a file or runs a Dask graph
_LONGEST_TABLE_RUN = 2**14  # points; each thread builds its own pieces, so it should get many points for each
_FEWEST_WITH_TABLES = 5  # chunks that their gain may leave, since the tables may not converge
_TABLE_CHUNKS = 16  # at least, unless they would be too brief


def _least_size_for_tables(lengths: Indices) -> float:
    """Datasets stay whole if there are several, since each may have a table of its own."""
    longest = TILE * math.ceil(lengths.max() / TILE) if len(lengths) > 2 else 0
    return float(min(max(lengths.sum() / _TABLE_CHUNKS, longest), _LONGEST_TABLE_RUN))


def _chunk_seconds(program: Program, points: int, is_lazy: bool) -> float:
    """A pass loses a call on each chunk, and about one chunk in waiting for the last. The root balances the two."""
    least = _SPARING_CHUNK_SECONDS if program.effort.spares else _CHUNK_SECONDS
    if is_lazy:
        least = _LAZY_CHUNK_SECONDS
    return max(least, math.sqrt(_CALL_SECONDS * points * program.seconds_per_point))


def _chunk_size(program: Program, lengths: Indices, is_lazy: bool) -> int:
    total = int(lengths.sum())
    most = max(_FEWEST_CHUNKS, min(_MOST_CHUNKS, _MOST_ANSWER_WORDS // (len(program.common_active) + 1) ** 2))
    size = max(_chunk_seconds(program, total, is_lazy) / program.seconds_per_point, total / most)
    if any(program.effort.tables):
        direct_size = _CHUNK_SECONDS / program.direct_seconds_per_point
        size = min(size, max(direct_size, total / _FEWEST_WITH_TABLES + min(TILE, total / 40)))
    if program.effort.tables.over_points:
        size = max(size, _least_size_for_tables(lengths))
    size = min(size, _LARGEST_LAZY_CHUNK if is_lazy else _LARGEST_CHUNK)
    return max(1, int(size)) if size < 2 * TILE else int(size) // TILE * TILE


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


def _cuts(starts: Indices, size: int, may_split: bool) -> list[int]:
    """About every `size` points. A cut moves back to the start of a dataset that is short or may not be split."""
    total = int(starts[-1])
    if total <= size:
        return [0, total]
    wanted = np.arange(size, total, size)
    within = np.searchsorted(starts, wanted, side="right") - 1
    is_long = starts[within + 1] - starts[within] > size
    cuts = np.where(is_long & may_split, wanted, starts[within])
    ends = starts[within + 1][is_long & (not may_split)]  # a long dataset that stays whole is a chunk by itself
    return sorted({0, total, *cuts.tolist(), *ends.tolist()})


def make_chunks(
    program: Program, datasets: Sequence[Dataset], numbers: Indices, own: Indices, common: Indices
) -> list[Chunk]:
    """The datasets are real. `numbers` and `own` have an entry for each."""
    lengths = real_points_of(datasets)
    starts = np.concatenate([[0], lengths.cumsum()])
    is_lazy = any(dataset.is_lazy for dataset in examples_of(datasets))
    size = _chunk_size(program, lengths, is_lazy)
    joined = None
    # Short datasets have to be copied. One large array gets huge pages, and fills far faster than many small ones.
    if isinstance(datasets, DatasetTable) or (not is_lazy and lengths.max() <= size):
        joined = columns_of(pieces_of(datasets), program.has_sigma_row)
    names = names_of(datasets)
    may_split = program.engine.splits_datasets and not program.is_correlated
    chunks = []
    for low, high in itertools.pairwise(_cuts(starts, size, may_split)):
        first = int(starts.searchsorted(low, side="right")) - 1
        stop = int(starts.searchsorted(high))
        members = slice(first, stop)
        edges = np.minimum(np.maximum(starts[first : stop + 1], low), high)  # clip() takes far longer
        first_rows = edges[:-1] - starts[members]
        stop_rows = edges[1:] - starts[members]
        data: Columns | list[Piece]
        if joined is not None:
            data = joined.rows(low, high)
        elif is_lazy:
            data = list(map(Piece, datasets[members], first_rows.tolist(), stop_rows.tolist()))
        else:
            data = _columns(list(datasets[members]), int(first_rows[0]), int(stop_rows[-1]), program.has_sigma_row)
        whiteners = list(map(_whitener, datasets[members], numbers[members])) if program.is_correlated else []
        chunks.append(
            Chunk(
                program,
                data,
                edges - low,
                own[members],
                common,
                numbers[members],
                first_rows,
                names[members],
                whiteners,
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
