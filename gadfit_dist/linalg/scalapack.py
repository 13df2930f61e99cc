"""A symmetric matrix in ScaLAPACK's two-dimensional block-cyclic layout. Every rank makes every call.

A rank holds its part of the matrix and of one factor. All other work is done on narrow panels of columns.
"""

from __future__ import annotations

import ctypes
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..arrays import Flags, Floats, Indices
from ..errors import ClusterError
from .scalapack_library import library

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm
    from scipy.sparse import csr_array

# On the unit diagonal. The ridge lets a singular matrix be factored, so that all dependent columns show at once.
_RIDGE = 2e-14
_SMALLEST_PIVOT = 3e-6  # twenty times the pivot that the ridge alone gives
_PANELS = 16  # to a rank's part, so that a few temporary ones add little to its memory
_NARROWEST_PANEL = 32  # columns; BLAS is slow on fewer
_DENSE_SHARE = 0.05  # of a Jacobian's entries; with more, dense products are the faster


class Cholesky(NamedTuple):
    lower: Floats  # this rank's part
    scale: Floats  # gave the matrix a unit diagonal; zero for the columns left out
    dropped: Flags  # as dependent
    smallest_pivot: float


def owned(size: int, block: int, count: int, position: int) -> Indices:
    """The indices that fall to one of `count` process rows or columns."""
    indices = np.arange(size)
    return np.flatnonzero(indices // block % count == position)


def _panels(columns: int) -> Iterator[slice]:
    width = max(_NARROWEST_PANEL, columns // _PANELS)
    return (slice(start, start + width) for start in range(0, columns, width))


class Grid:
    """The ranks of a communicator as a process grid, row by row."""

    def __init__(self, comm: Intracomm, shape: tuple[int, int], size: int, block: int) -> None:
        self.comm = comm
        self.shape = shape
        self.size = size
        self._block = block
        self._lib = library()
        # scalapack4py calls BLACS' Fortran interface, whose system context is the communicator's Fortran handle.
        self._context = self._lib.make_blacs_context(comm.py2f(), *shape)
        self._matrix = self._lib.make_blacs_desc(self._context, size, size, block, block)
        self._vector = self._lib.make_blacs_desc(self._context, size, 1, block, block)
        self.rows, self.columns = self.indices_of(comm.rank)
        self._diagonal = np.intersect1d(self.rows, self.columns)  # the entries of it that this rank holds, and where
        self._diagonal_places = self.rows.searchsorted(self._diagonal), self.columns.searchsorted(self._diagonal)

    def close(self) -> None:
        self._lib.close_blacs_context(self._context)

    def indices_of(self, rank: int) -> tuple[Indices, Indices]:
        row, column = divmod(rank, self.shape[1])
        return owned(self.size, self._block, self.shape[0], row), owned(self.size, self._block, self.shape[1], column)

    def _summed(self, part: Floats) -> Floats:
        total = np.empty(len(part))
        self.comm.Allreduce(part, total)
        return total

    def _gathered(self, indices: Indices, values: Floats) -> Floats:
        """The sum of the ranks' sparse vectors."""
        vector = np.zeros(self.size)
        vector[indices] = values
        return self._summed(vector)

    def _failure(self, routine: str, info: ctypes.c_int, may_be_singular: bool = False) -> int:
        """The column, counted from 1, at which the routine found the matrix singular; else 0."""
        infos = self.comm.allgather(info.value)
        if min(infos) < 0:
            raise ClusterError(f"ScaLAPACK's {routine} refused an argument: info = {min(infos)}.")
        if max(infos) > 0 and not may_be_singular:
            raise ClusterError(f"ScaLAPACK's {routine} failed with info = {max(infos)}.")
        return int(max(infos))

    def gram(self, jacobian: csr_array) -> Floats:
        """This rank's part of J^T J, where each rank holds some rows of J."""
        is_dense = jacobian.nnz > _DENSE_SHARE * jacobian.shape[0] * jacobian.shape[1]
        by_column = jacobian.toarray() if is_dense else jacobian.tocsc()
        transposed = np.empty((len(self.columns), len(self.rows)))  # so that a panel is contiguous
        for rank in range(self.comm.size):
            rows, columns = self.indices_of(rank)
            right = by_column[:, rows] if is_dense else by_column[:, rows].tocsr()
            for panel in _panels(len(columns)):
                product = by_column[:, columns[panel]].T @ right
                term = np.ascontiguousarray(product if is_dense else product.toarray())
                self.comm.Reduce(term, transposed[panel] if rank == self.comm.rank else None, root=rank)
        return transposed.T

    def times(self, matrix: Floats, vector: Floats) -> Floats:
        return self._gathered(self.rows, matrix @ vector[self.columns])

    def cholesky(self, matrix: Floats, damping: Floats, held: Flags, eliminated: Floats, norms: Floats) -> Cholesky:
        """Of matrix - eliminated^T eliminated + damping^2. Columns with small pivots are dropped, and it is redone."""
        lower = np.empty(matrix.shape, order="F")
        eliminated_rows = eliminated[:, self.rows].T
        dropped = np.zeros(self.size, dtype=bool)
        smallest = 1.0
        while True:
            inactive = held | dropped
            scale = np.where(inactive, 0, 1 / np.where(inactive, 1, np.hypot(norms, damping)))
            for panel in _panels(len(self.columns)):
                lower[:, panel] = matrix[:, panel] - eliminated_rows @ eliminated[:, self.columns[panel]]
            lower *= scale[self.rows, None]
            lower *= scale[self.columns]
            lower[self._diagonal_places] += np.where(inactive, 1, (damping * scale) ** 2 + _RIDGE)[self._diagonal]
            info = ctypes.c_int()
            self._lib.pdpotrf("L", self.size, lower, 1, 1, self._matrix, ctypes.byref(info))
            pivots = self._gathered(self._diagonal, lower[self._diagonal_places])
            if failed := self._failure("pdpotrf", info, may_be_singular=True):
                pivots[failed - 1] = 0
                pivots[failed:] = 1  # never reached
            smallest = min(smallest, float(pivots.min()))
            is_dependent = pivots < _SMALLEST_PIVOT
            if not (is_dependent & ~dropped).any():
                return Cholesky(lower, scale, dropped, smallest)
            dropped |= is_dependent

    def solve(self, factor: Cholesky, right: Floats) -> Floats:
        part = np.array((right * factor.scale)[self.rows, None], order="F")
        info = ctypes.c_int()
        self._lib.pdpotrs(
            "L", self.size, 1, factor.lower, 1, 1, self._matrix, part, 1, 1, self._vector, ctypes.byref(info)
        )
        self._failure("pdpotrs", info)
        holds_vector = self.comm.rank % self.shape[1] == 0  # the grid's first column does
        return self._gathered(self.rows, part[:, 0] if holds_vector else np.zeros(len(part))) * factor.scale

    def _invert(self, lower: Floats) -> None:
        """In place. scalapack4py does not wrap this routine."""
        one = ctypes.byref(ctypes.c_int(1))
        size = ctypes.byref(ctypes.c_int(self.size))
        entries = lower.ctypes.data_as(ctypes.c_void_p)
        info = ctypes.c_int()
        text_length = ctypes.c_size_t(1)  # Fortran's hidden argument
        self._lib.blacs.pdpotri_(
            ctypes.c_char_p(b"L"), size, entries, one, one, ctypes.byref(self._matrix), ctypes.byref(info), text_length
        )
        self._failure("pdpotri", info)

    def variances(self, factor: Cholesky, combinations: Floats) -> tuple[Floats, Floats]:
        """The inverse's diagonal, and c^T inverse c for each row c. The inverse takes the factor's place."""
        inverse = factor.lower
        self._invert(inverse)
        diagonal = self._gathered(self._diagonal, inverse[self._diagonal_places]) * factor.scale**2
        left = combinations[:, self.rows] * factor.scale[self.rows]
        forms = np.zeros(len(combinations))
        for panel in _panels(len(self.columns)):
            columns = self.columns[panel]
            # Only the lower triangle is set. It counts twice, the diagonal once, and the rest not at all.
            counts = np.sign(self.rows[:, None] - columns) + 1
            right = combinations[:, columns] * factor.scale[columns]
            forms += (left @ (inverse[:, panel] * counts) * right).sum(axis=1)
        return diagonal, self._summed(forms)
