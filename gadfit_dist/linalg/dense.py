"""Dense systems, as J^T J for Cholesky's method or as a triangular root of it for QR and SVD.

Every test of size is relative to the length of a column, so the units of the parameters do not matter.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

from ..arrays import EPSILON, Flags, Floats
from .covariance import Covariance
from .system import GRAM_RANK_TOLERANCE, Border, Factor


@cache
def lapack() -> Any:
    import scipy.linalg.lapack

    return scipy.linalg.lapack


@cache
def _upper_mask(size: int) -> Flags:
    return np.triu(np.ones((size, size), dtype=bool))


def upper(matrix: Floats) -> Floats:
    return np.triu(matrix) if len(matrix) > 64 else np.where(_upper_mask(len(matrix)), matrix, 0.0)


def triangle_of(rows: Floats) -> Floats:
    """The square triangular R with R^T R = rows^T rows."""
    size = rows.shape[1]
    if len(rows) < size:
        rows = np.vstack([rows, np.zeros((size - len(rows), size))])
    return upper(lapack().dgeqrf(rows, lwork=32 * size)[0][:size])


class TriangularFactor(Factor):
    """R^T R is the matrix of the columns `kept`, in that order; None means all, as they stand."""

    def __init__(self, triangle: Floats, kept: Any, size: int, smallest_pivot: float, dropped: Any = None) -> None:
        self._triangle, self._kept, self._size, self.smallest_pivot = triangle, kept, size, smallest_pivot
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

    def covariance(self) -> Covariance:
        root = lapack().dtrtri(upper(self._triangle))[0] if len(self._triangle) else self._triangle
        if self._kept is None:
            return Covariance.of_matrix(root @ root.T)
        inverse = np.zeros((self._size, self._size))
        inverse[np.ix_(self._kept, self._kept)] = root @ root.T
        return Covariance.of_matrix(inverse)


def _nothing_free(size: int) -> Factor:
    factor = TriangularFactor(np.empty((0, 0)), np.arange(0), size, 1.0)
    factor.step = np.zeros(size)
    return factor


def _modified_cholesky(matrix: Floats) -> Floats:
    """Gill, Murray and Wright's factor of a matrix of unit scale, plus the small diagonal that makes it definite."""
    matrix, size = np.triu(matrix), len(matrix)
    bound = max(float(np.abs(matrix).max()), EPSILON)
    for j in range(size):
        row = matrix[j, j:] - matrix[:j, j] @ matrix[:j, j:]
        pivot = np.sqrt(max(abs(row[0]), np.max(row[1:] ** 2, initial=0.0) / bound, GRAM_RANK_TOLERANCE**2))
        matrix[j, j:] = row / pivot
        matrix[j, j] = pivot
    return matrix


class GramSystem(Border):
    """The upper triangle of [J r]^T [J r]. What lies below it is ignored."""

    def __init__(self, augmented: Floats, method: str = "cholesky", tolerance: float = 0.0) -> None:
        self._augmented, self._method, self._tolerance = (augmented, method, max(tolerance, GRAM_RANK_TOLERANCE))
        self._matrix, self.gradient = augmented[:-1, :-1], augmented[:-1, -1].copy()
        self.norms = np.sqrt(self._matrix.diagonal())
        self._full: Floats | None = None

    def matrix(self) -> Floats:
        if self._full is None:
            size = len(self._matrix)
            self._full = np.where(
                _upper_mask(size) if size <= 64 else ~np.tri(size, k=-1, dtype=bool), self._matrix, self._matrix.T
            )
        return self._full

    def times(self, vector: Floats) -> Floats:
        product: Floats = self.matrix().dot(vector)
        return product

    def factor_corner(
        self, damping: Floats | None, held: Flags | None, reveal: bool, rows: Any, norms: Floats
    ) -> Factor:
        matrix, gradient, size, kept = self._matrix, self.gradient, len(norms), None
        if rows is not None:
            eliminated = rows.T @ rows
            matrix, gradient = matrix - eliminated[:-1, :-1], gradient - eliminated[:-1, -1]
        if damping is not None:
            matrix, norms = matrix.copy(), np.hypot(norms, damping)
            matrix.ravel()[:: size + 1] += damping * damping
        if held is not None:
            kept = np.flatnonzero(~held)
            matrix, norms = matrix[np.ix_(kept, kept)], norms[kept]
        if not len(norms):
            return _nothing_free(size)
        triangle, failed = lapack().dpotrf(matrix, clean=False)
        pivot = 0.0 if failed else min((triangle.diagonal() / norms).tolist())
        if pivot > (1e-3 if reveal else self._tolerance):
            factor = TriangularFactor(triangle, kept, size, pivot)
        else:
            factor = self._singular(
                matrix / norms / norms[:, None], norms, np.arange(size) if kept is None else kept, reveal
            )
        factor.step = factor.solve(-gradient)
        return factor

    def _singular(self, unit: Floats, norms: Floats, columns: Any, reveal: bool) -> TriangularFactor:
        size = len(self.gradient)
        if self._method == "modified_cholesky" and not reveal:
            return TriangularFactor(_modified_cholesky(unit) * norms, columns, size, 0.0)
        triangle, order, rank, _ = lapack().dpstrf(unit, tol=self._tolerance**2)
        rank = rank if unit.diagonal().max() > self._tolerance**2 else 0
        first, rest = order[:rank] - 1, order[rank:] - 1
        pivot = 0.0 if len(rest) else float(triangle[-1, -1])
        return TriangularFactor(triangle[:rank, :rank] * norms[first], columns[first], size, pivot, columns[rest])


class SingularValueFactor(Factor):
    """The solution of least length, in units of the columns' lengths, among the directions that are determined."""

    def __init__(self, triangle: Floats, norms: Floats, columns: Any, size: int, tolerance: float) -> None:
        left, values, right = np.linalg.svd(triangle[:-1, :-1] / norms)
        kept = values > tolerance
        self._root = np.zeros((size, np.count_nonzero(kept)))
        self._root[columns] = right[kept].T / values[kept] / norms[:, None]
        self.step = -self._root @ (triangle[:-1, -1] @ left[:, kept])
        self.dropped, self.smallest_pivot = np.zeros(size, dtype=bool), float(values[-1])

    def solve(self, right: Floats) -> Floats:
        return self._root @ (right @ self._root)


class RootSystem(Border):
    """R with R^T R = [J r]^T [J r]. The condition number is never squared."""

    def __init__(self, augmented: Floats, method: str = "qr", tolerance: float = 1e-11) -> None:
        self._augmented, self._method, self._tolerance = augmented, method, tolerance
        self._root = augmented[:, :-1]
        self.gradient, self.norms = augmented[:, -1].dot(self._root), np.sqrt(np.add.reduce(self._root * self._root))

    def times(self, vector: Floats) -> Floats:
        return (self._root @ vector) @ self._root

    def square(self, vector: Floats) -> float:
        image = self._root.dot(vector)
        return float(image.dot(image))

    def matrix(self) -> Floats:
        return self._root.T @ self._root

    def factor_corner(
        self, damping: Floats | None, held: Flags | None, reveal: bool, rows: Any, norms: Floats
    ) -> Factor:
        size, stack = len(norms), [self._augmented] + ([] if rows is None else [rows])
        if damping is not None:
            # Where the damping dwarfs a column, Householder's method is accurate only with the large rows first.
            stack.insert(0, np.zeros((size, size + 1)))
            stack[0].ravel()[:: size + 2] = damping
            norms = np.hypot(norms, damping)
        triangle, columns = np.concatenate(stack) if len(stack) > 1 else stack[0], np.arange(size)
        if held is not None:
            columns = np.flatnonzero(~held)
            triangle, norms = triangle[:, np.append(columns, size)], norms[columns]
        if not len(norms):
            return _nothing_free(size)
        if len(stack) > 1 or held is not None:
            triangle = triangle_of(triangle)
        if self._method == "svd" and not reveal:
            return SingularValueFactor(triangle, norms, columns, size, self._tolerance)
        root, right, dropped = triangle[:-1, :-1], triangle[:-1, -1], None
        pivot = float(np.minimum.reduce(abs(root.diagonal() / norms)))
        if reveal or not pivot > 1e3 * self._tolerance:
            packed, order, reflections, *_ = lapack().dgeqp3(root / norms)
            right = lapack().dormqr("L", "T", packed, reflections, right[:, None], lwork=64)[0][:, 0]
            pivots = abs(packed.diagonal())
            rank, order, pivot = np.count_nonzero(pivots > self._tolerance), order - 1, float(pivots[-1])
            root, right = packed[:rank, :rank] * norms[order[:rank]], right[:rank]
            columns, dropped = columns[order[:rank]], columns[order[rank:]]
        factor = TriangularFactor(root, None if held is None and dropped is None else columns, size, pivot, dropped)
        factor.step = factor.spread(-lapack().dtrtrs(root, right)[0]) if len(root) else np.zeros(size)
        return factor
