"""Dense systems, as J^T J for Cholesky's method or as a triangular root of it for QR and SVD.

Every test of size is relative to the length of a column, so the units of the parameters do not matter.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from ..arrays import EPSILON, Flags, Floats, Indices
from .covariance import Covariance
from .lapack_routines import lapack
from .system import CLEAR_PIVOT, GRAM_RANK_TOLERANCE, ROOT_RANK_TOLERANCE, Border, Factor

_LARGEST_KEPT_MASK = 64  # rows; for a small matrix, making its mask takes longer than using it
_LAPACK_BLOCK = 32  # columns that its blocked routines work on at once, and need room for
_UNPIVOTED_MARGIN = 1e3  # without pivoting, a pivot this far above the tolerance may still hide a dependence


@cache
def _upper_mask(size: int) -> Flags:
    return np.triu(np.ones((size, size), dtype=bool))


def _diagonal_of(matrix: Floats) -> Floats:
    """A view that can be written to, of a matrix in C's order."""
    return matrix.ravel()[:: matrix.shape[1] + 1]


def upper(matrix: Floats) -> Floats:
    return np.triu(matrix) if len(matrix) > _LARGEST_KEPT_MASK else np.where(_upper_mask(len(matrix)), matrix, 0.0)


def triangle_of(rows: Floats) -> Floats:
    """The square triangular R with R^T R = rows^T rows."""
    size = rows.shape[1]
    if len(rows) < size:
        rows = np.vstack([rows, np.zeros((size - len(rows), size))])
    return upper(lapack().dgeqrf(rows, lwork=_LAPACK_BLOCK * size)[0][:size])


class TriangularFactor(Factor):
    """R^T R is the matrix of the columns `kept`, in that order; None means all, as they stand."""

    def __init__(
        self, triangle: Floats, kept: Indices | None, size: int, smallest_pivot: float, dropped: Indices | None = None
    ) -> None:
        self._triangle = triangle
        self._kept = kept
        self._size = size
        self.smallest_pivot = smallest_pivot
        self.dropped = np.zeros(size, dtype=bool)
        if dropped is not None:
            self.dropped[dropped] = True

    def spread(self, solution: Floats) -> Floats:
        if self._kept is None:
            return solution
        full = np.zeros(self._size)
        full[self._kept] = solution
        return full

    def solve(self, right: Floats) -> Floats:
        if not len(self._triangle):
            return np.zeros(self._size)
        return self.spread(lapack().dpotrs(self._triangle, right if self._kept is None else right[self._kept])[0])

    def _inverse(self) -> Floats:
        root: Floats = lapack().dtrtri(upper(self._triangle))[0] if len(self._triangle) else self._triangle
        if self._kept is None:
            return root @ root.T
        inverse = np.zeros((self._size, self._size))
        inverse[np.ix_(self._kept, self._kept)] = root @ root.T
        return inverse

    def covariance(self) -> Covariance:
        return Covariance.of_matrix(self._inverse())

    def variances(self) -> Floats:
        return self._inverse().diagonal().copy()


def _nothing_free(size: int) -> Factor:
    factor = TriangularFactor(np.empty((0, 0)), np.arange(0), size, 1.0)
    factor.step = np.zeros(size)
    return factor


def _modified_cholesky(matrix: Floats) -> Floats:
    """Gill, Murray and Wright's factor of a matrix of unit scale, plus the small diagonal that makes it definite."""
    matrix = np.triu(matrix)
    bound = max(float(np.abs(matrix).max()), EPSILON)
    for j in range(len(matrix)):
        row = matrix[j, j:] - matrix[:j, j] @ matrix[:j, j:]
        pivot = np.sqrt(max(abs(row[0]), np.max(row[1:] ** 2, initial=0.0) / bound, GRAM_RANK_TOLERANCE**2))
        matrix[j, j:] = row / pivot
        matrix[j, j] = pivot
    return matrix


class GramSystem(Border):
    """The upper triangle of [J r]^T [J r]. What lies below it is ignored."""

    def __init__(self, augmented: Floats, method: str = "cholesky", tolerance: float = 0.0) -> None:
        self._method = method
        self._tolerance = max(tolerance, GRAM_RANK_TOLERANCE)
        self._matrix = augmented[:-1, :-1]
        self.gradient = augmented[:-1, -1].copy()
        self.norms = np.sqrt(self._matrix.diagonal())
        self._full: Floats | None = None

    def matrix(self) -> Floats:
        if self._full is None:
            size = len(self._matrix)
            is_upper = _upper_mask(size) if size <= _LARGEST_KEPT_MASK else ~np.tri(size, k=-1, dtype=bool)
            self._full = np.where(is_upper, self._matrix, self._matrix.T)
        return self._full

    def times(self, vector: Floats) -> Floats:
        product: Floats = self.matrix().dot(vector)
        return product

    def factor_corner(
        self, damping: Floats | None, held: Flags | None, reveal: bool, rows: Floats | None, norms: Floats
    ) -> Factor:
        matrix = self._matrix
        gradient = self.gradient
        size = len(norms)
        if rows is not None:  # Schur's complement
            eliminated = rows.T @ rows
            matrix = matrix - eliminated[:-1, :-1]
            gradient = gradient - eliminated[:-1, -1]
        if damping is not None:
            norms = np.hypot(norms, damping)
            matrix = matrix.copy()
            _diagonal_of(matrix)[:] += damping * damping
        kept = None
        if held is not None:
            kept = np.flatnonzero(~held)
            matrix = matrix[np.ix_(kept, kept)]
            norms = norms[kept]
        if not len(norms):
            return _nothing_free(size)
        triangle, step, failed = lapack().dposv(matrix, -gradient if kept is None else -gradient[kept])
        pivot = 0.0 if failed else min((triangle.diagonal() / norms).tolist())
        if pivot > (CLEAR_PIVOT if reveal else self._tolerance):
            factor = TriangularFactor(triangle, kept, size, pivot)
            factor.step = factor.spread(step)
            return factor
        columns = np.arange(size) if kept is None else kept
        factor = self._singular(matrix / norms / norms[:, None], norms, columns, reveal)
        factor.step = factor.solve(-gradient)
        return factor

    def _singular(self, unit: Floats, norms: Floats, columns: Indices, reveal: bool) -> TriangularFactor:
        """For a matrix with its columns scaled to length 1: make it definite, or drop the dependent columns."""
        size = len(self.gradient)
        if self._method == "modified_cholesky" and not reveal:
            return TriangularFactor(_modified_cholesky(unit) * norms, columns, size, 0.0)
        triangle, order, rank, _ = lapack().dpstrf(unit, tol=self._tolerance**2)
        if not unit.diagonal().max() > self._tolerance**2:  # LAPACK takes the first pivot without a test
            rank = 0
        first, rest = np.split(order - 1, [rank])  # it counts from 1
        pivot = 0.0 if len(rest) else float(triangle[-1, -1])
        return TriangularFactor(triangle[:rank, :rank] * norms[first], columns[first], size, pivot, columns[rest])


class SingularValueFactor(Factor):
    """The solution of least length, in units of the columns' lengths, among the directions that are determined."""

    def __init__(self, triangle: Floats, norms: Floats, columns: Indices, size: int, tolerance: float) -> None:
        left, values, right = np.linalg.svd(triangle[:-1, :-1] / norms)
        kept = values > tolerance
        self._root = np.zeros((size, np.count_nonzero(kept)))
        self._root[columns] = right[kept].T / values[kept] / norms[:, None]
        self.step = -self._root @ (triangle[:-1, -1] @ left[:, kept])
        self.dropped = np.zeros(size, dtype=bool)
        self.smallest_pivot = float(values[-1])

    def solve(self, right: Floats) -> Floats:
        return self._root @ (right @ self._root)


class RootSystem(Border):
    """R with R^T R = [J r]^T [J r]. The condition number is never squared."""

    def __init__(self, augmented: Floats, method: str = "qr", tolerance: float = ROOT_RANK_TOLERANCE) -> None:
        self._augmented = augmented
        self._method = method
        self._tolerance = tolerance
        self._root = augmented[:, :-1]
        self.gradient = augmented[:, -1].dot(self._root)
        self.norms = np.sqrt(np.add.reduce(self._root * self._root))

    def times(self, vector: Floats) -> Floats:
        return (self._root @ vector) @ self._root

    def square(self, vector: Floats) -> float:
        image = self._root.dot(vector)
        return float(image.dot(image))

    def matrix(self) -> Floats:
        return self._root.T @ self._root

    def factor_corner(
        self, damping: Floats | None, held: Flags | None, reveal: bool, rows: Floats | None, norms: Floats
    ) -> Factor:
        size = len(norms)
        stack = [self._augmented] if rows is None else [self._augmented, rows]
        if damping is not None:
            damping_rows = np.zeros((size, size + 1))
            _diagonal_of(damping_rows)[:] = damping
            # Where the damping dwarfs a column, Householder's method is accurate only with the large rows first.
            stack.insert(0, damping_rows)
            norms = np.hypot(norms, damping)
        triangle = np.concatenate(stack) if len(stack) > 1 else stack[0]
        columns = np.arange(size)
        if held is not None:
            columns = np.flatnonzero(~held)
            triangle = triangle[:, np.append(columns, size)]
            norms = norms[columns]
        if not len(norms):
            return _nothing_free(size)
        if len(stack) > 1 or held is not None:
            triangle = triangle_of(triangle)

        if self._method == "svd" and not reveal:
            return SingularValueFactor(triangle, norms, columns, size, self._tolerance)
        root = triangle[:-1, :-1]
        pivot = float(np.minimum.reduce(abs(root.diagonal() / norms)))
        if reveal or not pivot > _UNPIVOTED_MARGIN * self._tolerance:
            return self._pivoted(triangle, norms, columns)
        factor = TriangularFactor(root, None if held is None else columns, size, pivot)
        factor.step = factor.spread(-lapack().dtrtrs(root, triangle[:-1, -1])[0])
        return factor

    def _pivoted(self, triangle: Floats, norms: Floats, columns: Indices) -> Factor:
        """QR with the longest column first, which leaves the dependent ones for last."""
        size = len(self.gradient)
        packed, order, reflections, *_ = lapack().dgeqp3(triangle[:-1, :-1] / norms)
        right = lapack().dormqr("L", "T", packed, reflections, triangle[:-1, -1:], lwork=2 * _LAPACK_BLOCK)[0][:, 0]
        pivots = abs(packed.diagonal())
        rank = np.count_nonzero(pivots > self._tolerance)
        first, rest = np.split(order - 1, [rank])  # LAPACK counts from 1
        root = packed[:rank, :rank] * norms[first]
        factor = TriangularFactor(root, columns[first], size, float(pivots[-1]), columns[rest])
        factor.step = factor.spread(-lapack().dtrtrs(root, right[:rank])[0]) if rank else np.zeros(size)
        return factor
