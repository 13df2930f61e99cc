"""From a model's values and slopes on a chunk to residuals and rows of the Jacobian, on arrays.

The compiled engine's fused kernel does the same without storing them; this serves all other cases.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..arrays import Floats
from ..engines.base import Rows
from ..kernels.kernel import Cancel
from ..problem.losses import LOSSES, Weighed
from .answers import Sums
from .chunk import Chunk

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Linearised(NamedTuple):
    jacobian: csr_array  # (points, the chunk's slots)
    rows: Rows
    weighed: Weighed


@np.errstate(all="ignore")
def scaled(slopes: Floats, scale: Floats | float) -> Floats:
    """A point of weight zero has a row of zeros, whatever its slopes are."""
    return np.where(scale == 0, 0, slopes * scale)


def whitened(chunk: Chunk, rows: Floats) -> Floats:
    """L^-1 times each row, where L L^T is the covariance of the points."""
    if not chunk.program.is_correlated:
        return rows
    from scipy.linalg import solve_triangular

    parts = np.split(rows, chunk.offsets[1:-1], axis=-1)
    solved = [
        solve_triangular(root, part.T, lower=True, check_finite=False).T
        for root, part in zip(chunk.whiteners, parts, strict=True)
    ]
    return np.concatenate(solved, axis=-1)


@np.errstate(all="ignore")
def weigh(chunk: Chunk, model: Floats, values: Floats) -> Weighed:
    sigma = chunk.sigma(values)
    loss = LOSSES[chunk.program.loss]
    return loss(whitened(chunk, model), whitened(chunk, chunk.columns.y), sigma, values[chunk.threshold_slot])


@np.errstate(all="ignore")
def weighed_rows(chunk: Chunk, values: Floats, cancel: Cancel) -> tuple[Rows, Weighed]:
    if chunk.program.weighing:
        return chunk.program.weighing.rows(chunk, values, cancel)
    rows = chunk.program.engine.rows(chunk.model_segments, values, cancel)
    return rows, weigh(chunk, rows.value, values)


@np.errstate(all="ignore")
def sums_by_segment(chunk: Chunk, rows: Rows, weighed: Weighed) -> Sums:
    exposed = np.zeros(chunk.points)
    if rows.exposure is not None:
        exposed = scaled(whitened(chunk, rows.exposure), weighed.scale) ** 2
    terms = np.array([*weighed.sums, exposed, *rows.shortfalls])
    return Sums(np.add.reduceat(terms, chunk.offsets[:-1], axis=1).T)


def _sparse_jacobian(chunk: Chunk, rows: Rows, scale: Floats | float) -> csr_array:
    from scipy.sparse import csr_array

    program = chunk.program
    width = len(program.own_active)
    first_own = np.repeat(np.arange(len(chunk.datasets)) * width, np.diff(chunk.offsets))
    first_common = len(chunk.datasets) * width
    columns = [first_own + index for index in range(width)]
    columns += [np.full(chunk.points, first_common + index) for index in program.common_active]
    slopes = whitened(chunk, rows.slopes)
    if rows.sparse_uniforms is not None and rows.sparse_slopes is not None:
        columns += list(rows.sparse_uniforms + (first_common - program.own_uniforms))
        slopes = np.concatenate([slopes, rows.sparse_slopes])
    entries = scaled(slopes, scale).T.ravel()
    indices = np.array(columns, dtype=np.int64).T.ravel()
    row_starts = np.arange(chunk.points + 1) * len(columns)
    matrix = csr_array((entries, indices, row_starts), (chunk.points, len(chunk.slots)))
    matrix.sum_duplicates()
    return matrix


def linearise(chunk: Chunk, values: Floats, cancel: Cancel, weighted: bool = True) -> Linearised:
    """The chunk's rows of the Jacobian, and what they were made from."""
    rows, weighed = weighed_rows(chunk, values, cancel)
    return Linearised(_sparse_jacobian(chunk, rows, weighed.scale if weighted else 1.0), rows, weighed)
