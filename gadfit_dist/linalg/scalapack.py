"""A symmetric matrix in ScaLAPACK's two-dimensional block-cyclic layout. Every rank makes every call."""

from __future__ import annotations

import ctypes
import ctypes.util
import os
from functools import cache
from typing import Any

import numpy as np

from ..arrays import Flags, Floats, Indices
from ..errors import ClusterError

INSTALL = (
    "Install MPI and ScaLAPACK (on Debian: openmpi-bin and libscalapack-openmpi2.2) and gadfit-dist's extra [mpi]; "
    "SCALAPACK_LIB_PATH names a library in an unusual place."
)
# On the unit diagonal. The ridge lets a singular matrix be factored, so that all dependent columns show at once.
_RIDGE = 2e-14
_SMALLEST_PIVOT = 3e-6


@cache
def library() -> Any:
    try:
        from mpi4py import MPI
        from scalapack4py import ScaLAPACK4py
        from scalapack4py.library_loader import load_scalapack

        try:
            return ScaLAPACK4py(load_scalapack())
        except OSError:  # Debian's run-time packages have only a versioned file, named after the MPI
            flavour = "openmpi" if "Open MPI" in MPI.Get_library_version() else "mpich"
            if "SCALAPACK_LIB_PATH" in os.environ or not (name := ctypes.util.find_library(f"scalapack-{flavour}")):
                raise
            return ScaLAPACK4py(ctypes.CDLL(name))
    except (ImportError, OSError, RuntimeError) as error:
        raise ClusterError(
            f"ScaLAPACK is not available ({str(error).splitlines()[0].removesuffix(' Either:')}). {INSTALL}"
        ) from error


def owned(size: int, block: int, count: int, position: int) -> Indices:
    """The indices that fall to one of `count` process rows or columns."""
    indices = np.arange(size)
    return np.flatnonzero(indices // block % count == position)


class Grid:
    """The ranks of a communicator as a process grid, row by row."""

    def __init__(self, comm: Any, shape: tuple[int, int], size: int, block: int) -> None:
        self.comm, self.shape, self.size, self._block, self._lib = comm, shape, size, block, library()
        # scalapack4py calls BLACS' Fortran interface, whose system context is the communicator's Fortran handle.
        self._context = self._lib.make_blacs_context(comm.py2f(), *shape)
        self.rows, self.columns = self.indices_of(comm.rank)
        self._matrix, self._vector = (
            self._lib.make_blacs_desc(self._context, size, n, block, block) for n in (size, 1)
        )
        on_diagonal = np.intersect1d(self.rows, self.columns)
        self._diagonal = (on_diagonal, (self.rows.searchsorted(on_diagonal), self.columns.searchsorted(on_diagonal)))

    def close(self) -> None:
        self._lib.close_blacs_context(self._context)
        self.comm.Free()

    def indices_of(self, rank: int) -> tuple[Indices, Indices]:
        row, column = divmod(rank, self.shape[1])
        return owned(self.size, self._block, self.shape[0], row), owned(self.size, self._block, self.shape[1], column)

    def _summed(self, size: int, indices: Any, values: Floats) -> Floats:
        vector = np.zeros(size)
        vector[indices] = values
        total = np.empty(size)
        self.comm.Allreduce(vector, total)
        return total

    def gram(self, jacobian: Any) -> Floats:
        """This rank's part of J^T J, where each rank holds some rows of J. No rank ever holds more than a part."""
        is_dense = jacobian.nnz > 0.05 * jacobian.shape[0] * jacobian.shape[1]
        jacobian = jacobian.toarray() if is_dense else jacobian.tocsc()
        own = np.empty((len(self.columns), len(self.rows)))
        for rank in range(self.comm.size):
            rows, columns = self.indices_of(rank)
            part = jacobian[:, columns].T @ jacobian[:, rows]
            self.comm.Reduce(
                np.ascontiguousarray(part if is_dense else part.toarray()),
                own if rank == self.comm.rank else None,
                root=rank,
            )
        return own.T

    def times(self, matrix: Floats, vector: Floats) -> Floats:
        return self._summed(self.size, self.rows, matrix @ vector[self.columns])

    def cholesky(
        self, matrix: Floats, damping: Floats, held: Flags, eliminated: Floats, norms: Floats
    ) -> tuple[Floats, Floats, Flags, float]:
        """The lower factor of matrix - eliminated^T eliminated + damping^2, scaled to a unit diagonal.

        Also that scale, which is zero for columns left out; those dropped as dependent; and the smallest pivot.
        """
        indices, places = self._diagonal
        dropped, smallest = np.zeros(self.size, dtype=bool), 1.0
        while True:
            inactive = held | dropped
            scale = np.where(inactive, 0, 1 / np.where(inactive, 1, np.hypot(norms, damping)))
            factor = np.array(matrix, order="F")
            factor -= (eliminated[:, self.columns].T @ eliminated[:, self.rows]).T
            factor *= scale[self.rows, None]
            factor *= scale[self.columns]
            factor[places] += np.where(inactive, 1, (damping * scale) ** 2 + _RIDGE)[indices]
            info = ctypes.c_int()
            self._lib.pdpotrf("L", self.size, factor, 1, 1, self._matrix, ctypes.byref(info))
            pivots = self._summed(self.size, indices, factor[places])
            if failed := max(self.comm.allgather(info.value)):
                pivots[failed - 1], pivots[failed:] = 0, 1
            smallest = min(smallest, float(pivots.min()))
            if not (pivots < _SMALLEST_PIVOT).any():
                return factor, scale, dropped, smallest
            dropped |= pivots < _SMALLEST_PIVOT

    def solve(self, factor: Floats, right: Floats) -> Floats:
        part = np.array(right[self.rows, None], order="F")
        self._lib.pdpotrs(
            "L", self.size, 1, factor, 1, 1, self._matrix, part, 1, 1, self._vector, ctypes.byref(ctypes.c_int())
        )
        return self._summed(self.size, self.rows, part[:, 0] * (self.comm.rank % self.shape[1] == 0))

    def variances(self, factor: Floats, combinations: Floats) -> tuple[Floats, Floats]:
        """The inverse's diagonal, and c^T inverse c for each row c."""
        inverse, one, info = np.array(factor, order="F"), ctypes.byref(ctypes.c_int(1)), ctypes.c_int()
        pointer, size = inverse.ctypes.data_as(ctypes.c_void_p), ctypes.byref(ctypes.c_int(self.size))
        self._lib.blacs.pdpotri_(
            ctypes.c_char_p(b"L"),
            size,
            pointer,
            one,
            one,
            ctypes.byref(self._matrix),
            ctypes.byref(info),
            ctypes.c_size_t(1),
        )
        if info.value:
            raise ClusterError(f"ScaLAPACK's pdpotri failed with info = {info.value}.")
        indices, places = self._diagonal
        diagonal = self._summed(self.size, indices, inverse[places])
        inverse *= np.sign(self.rows[:, None] - self.columns) + 1  # only the lower triangle is set: count it twice
        forms = ((combinations[:, self.rows] @ inverse) * combinations[:, self.columns]).sum(axis=1)
        return diagonal, self._summed(len(forms), slice(None), forms)
