"""Linear algebra on duals. All of it works on stacks of matrices, and the directions are one more axis of the stack."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arrays import EPSILON
from .dual import Dual, Function, Value, aligned, gathered, split, value_of, varies
from .linear import linear_in
from .rules import rule_for

_DEGENERATE = 100 * EPSILON  # of the largest eigenvalue: a smaller gap is rounding


class Eigensystem(NamedTuple):
    eigenvalues: Value
    eigenvectors: Value


def _adjoint(matrices: Value) -> Value:
    return np.conj(np.swapaxes(matrices, -1, -2))


def _diagonal(matrices: Value) -> Value:
    return np.diagonal(matrices, axis1=-2, axis2=-1).copy()


def _only_hints(options: dict[str, Value]) -> bool:
    """Whether SciPy's options leave the result as it is."""
    return all(name.startswith("overwrite") or name in ("check_finite", "driver") for name in options)


@rule_for("numpy.linalg.solve", "scipy.linalg.solve")
def _solve(_: Function, a: Value, b: Value, assume_a: str | None = None, **options: Value) -> Value:
    """A x = b gives A dx = db - dA x."""
    if not _only_hints(options) or assume_a not in (None, "gen", "general"):
        return NotImplemented
    right = gathered(b)
    is_vector = np.ndim(right) == 1
    if is_vector:
        right = right[:, None]
    matrix = value_of(a)
    x = np.linalg.solve(matrix, value_of(right))
    defect = right - gathered(a) @ x
    solution = Dual(x, np.linalg.solve(matrix, aligned(defect.slopes, x.ndim)))
    return solution[..., 0] if is_vector else solution


@rule_for("scipy.linalg.solve_banded")
def _solve_banded(function: Function, l_and_u: tuple[int, int], ab: Value, b: Value, **hints: Value) -> Value:
    """As for a full matrix. Row r of `ab` holds the entry (j + r - u, j) in its column j."""
    bands = value_of(ab)
    x = function(l_and_u, bands, value_of(b))
    defect = Dual(np.zeros_like(x)) + gathered(b)
    for row, band in enumerate(gathered(ab)):
        shift = row - l_and_u[1]
        columns = slice(max(-shift, 0), len(x) - max(shift, 0))
        defect[columns.start + shift : columns.stop + shift] -= (band[columns] * x[columns].T).T
    return Dual(x, np.array([function(l_and_u, bands, slopes, check_finite=False) for slopes in defect.slopes]))


@rule_for("scipy.linalg.solve_triangular")
def _solve_triangular(function: Function, a: Value, b: Value, *args: Value, **options: Value) -> Value:
    if not varies(gathered(a)):
        return linear_in(1)(function, a, b, *args, **options)
    triangle = np.tril if options.pop("lower", False) else np.triu
    return NotImplemented if args else _solve(function, triangle(gathered(a)), b, **options)


def _lower_and_upper(packed: Value) -> tuple[Value, Value]:
    return np.tril(packed, -1) + np.eye(len(packed)), np.triu(packed)


def _order_of_rows(pivots: Value) -> Value:
    order = np.arange(len(pivots))
    for row, other in enumerate(pivots):
        order[[row, other]] = order[[other, row]]
    return order


@rule_for("scipy.linalg.lu_factor")
def _lu_factor(function: Function, a: Value, **hints: Value) -> Value:
    """P A = L U gives L^-1 P dA U^-1 = L^-1 dL + dU U^-1, of which one lies below the diagonal and one does not."""
    matrix, slopes = split(a)
    if matrix.shape != (len(matrix),) * 2:
        return NotImplemented
    packed, pivots = function(matrix)
    lower, upper = _lower_and_upper(packed)
    both = np.linalg.solve(lower, slopes[:, _order_of_rows(pivots)]) @ np.linalg.inv(upper)
    return Dual(packed, lower @ np.tril(both, -1) + np.triu(both) @ upper), pivots


@rule_for("scipy.linalg.lu_solve")
def _lu_solve(function: Function, lu_and_piv: Value, b: Value, *args: Value, **options: Value) -> Value:
    packed, pivots = lu_and_piv
    if not varies(packed):
        return linear_in(1)(function, lu_and_piv, b, *args, **options)
    lower, upper = _lower_and_upper(packed)
    return NotImplemented if args else _solve(function, lower @ upper, gathered(b)[_order_of_rows(pivots)], **options)


@rule_for("scipy.linalg.cholesky", "scipy.linalg.cho_factor")
def _scipys_cholesky(function: Function, a: Value, lower: bool = False, **hints: Value) -> Value:
    root = _cholesky(np.linalg.cholesky, a, upper=not lower)
    return (root, lower) if function.__name__ == "cho_factor" else root


@rule_for("scipy.linalg.cho_solve")
def _cho_solve(function: Function, c_and_lower: Value, b: Value, **hints: Value) -> Value:
    packed, is_lower = c_and_lower
    if not varies(packed):
        return linear_in(1)(function, c_and_lower, b, **hints)
    root = np.tril(packed) if is_lower else _adjoint(np.triu(packed))
    return _solve(function, root @ _adjoint(root), b)


@rule_for("scipy.linalg.null_space")
def _null_space(function: Function, A: Value, rcond: float | None = None) -> Value:
    """A n = 0 gives A dn = -dA n. Only one real vector is determined well enough to have a derivative."""
    matrix, slopes = split(A)
    basis = function(matrix, rcond)
    if basis.shape[1] != 1 or np.iscomplexobj(basis):
        return NotImplemented
    left, sizes, right = np.linalg.svd(matrix)
    rank = len(basis) - 1
    inverse = (right[:rank].T / sizes[:rank]) @ left[:, :rank].T
    return Dual(basis, -inverse @ slopes @ basis)


@rule_for("numpy.linalg.inv", "scipy.linalg.inv")
def _inverse(function: Function, a: Value, **options: Value) -> Value:
    matrix, slopes = split(a)
    inverse = function(matrix, **options)
    return Dual(inverse, -inverse @ slopes @ inverse)


@rule_for("numpy.linalg.det", "scipy.linalg.det")
def _determinant(function: Function, a: Value, **options: Value) -> Value:
    """The determinant is linear in each row. Unlike Jacobi's formula, this holds for a singular matrix too."""
    matrix, slopes = split(a)
    total = 0
    for row in range(matrix.shape[-1]):
        changed = np.broadcast_to(matrix, slopes.shape).copy()
        changed[..., row, :] = slopes[..., row, :]
        total += np.linalg.det(changed)
    return Dual(np.asarray(function(matrix, **options))[()], total)


@rule_for("numpy.linalg.slogdet")
def _log_determinant(function: Function, a: Value) -> Value:
    matrix, slopes = split(a)
    result = function(matrix)
    change = _diagonal(np.linalg.solve(matrix, slopes)).sum(axis=-1)
    sign = Dual(result.sign, 1j * result.sign * change.imag) if np.iscomplexobj(matrix) else result.sign
    return result._make([sign, Dual(result.logabsdet, change.real.copy())])


@rule_for("numpy.linalg.matrix_power")
def _matrix_power(function: Function, a: Value, n: int) -> Value:
    if n == 0:
        return function(value_of(a), 0)
    square = gathered(a).copy() if n > 0 else np.linalg.inv(gathered(a))
    product = None
    remaining = abs(n)
    while remaining:
        remaining, is_odd = divmod(remaining, 2)
        if is_odd:
            product = square if product is None else product @ square
        if remaining:
            square = square @ square
    return product


@rule_for("scipy.linalg.expm")
def _exponential(function: Function, a: Value) -> Value:
    """exp([[A, E], [0, A]]) has the derivative of exp at A along E as its upper right block."""
    matrix, slopes = split(a)
    size = matrix.shape[-1]
    # E is scaled to the size 1, since its units are arbitrary and would set the number of squarings.
    scale = abs(slopes).max(axis=(-2, -1), keepdims=True)
    is_moving = scale.reshape(len(slopes), -1).any(axis=1)
    scale = np.where(scale == 0, 1, scale)[is_moving]
    blocks = np.zeros((len(scale), *matrix.shape[:-2], 2 * size, 2 * size), dtype=slopes.dtype)
    blocks[..., :size, :size] = matrix
    blocks[..., size:, size:] = matrix
    blocks[..., :size, size:] = slopes[is_moving] / scale
    result = np.zeros_like(slopes)
    if is_moving.any():
        result[is_moving] = function(blocks)[..., :size, size:] * scale
    return Dual(function(matrix), result)


def _mixing(eigenvalues: Value, coupling: Value) -> Value:
    """First-order perturbation theory: how much of vector i enters vector j. Equal eigenvalues do not mix."""
    gaps = eigenvalues[..., None, :] - eigenvalues[..., :, None]
    is_apart = abs(gaps) > _DEGENERATE * abs(eigenvalues).max(axis=-1)[..., None, None]
    return np.where(is_apart, coupling / gaps, 0)


def _from_triangle(slopes: Value, is_lower: bool) -> Value:
    """The Hermitian matrices that LAPACK sees, which reads one triangle."""
    strict = np.tril(slopes, -1) if is_lower else np.triu(slopes, 1)
    return strict + _adjoint(strict) + slopes.real * np.eye(slopes.shape[-1])


@rule_for("numpy.linalg.eigh", "numpy.linalg.eigvalsh", "scipy.linalg.eigh", "scipy.linalg.eigvalsh")
def _hermitian_eigen(function: Function, a: Value, *args: Value, **options: Value) -> Value:
    is_lower = options.pop("lower", True) and options.pop("UPLO", "L") == "L"
    only_values = options.pop("eigvals_only", function.__name__ == "eigvalsh")
    if len(args) == 1 and function.__module__.startswith("scipy") and _only_hints(options):
        levels, vectors = _with_metric(gathered(a), gathered(args[0]), is_lower)
        return levels if only_values else Eigensystem(levels, vectors)
    if args or not _only_hints(options):
        return NotImplemented
    matrix, slopes = split(a)
    eigenvalues, vectors = np.linalg.eigh(matrix, "L" if is_lower else "U")
    if not only_values and function is not np.linalg.eigh:
        eigenvalues, vectors = function(matrix, lower=is_lower, **options)  # whose vectors may have other signs
    coupling = _adjoint(vectors) @ _from_triangle(slopes, is_lower) @ vectors
    levels = Dual(eigenvalues, _diagonal(coupling.real))
    return levels if only_values else Eigensystem(levels, Dual(vectors, vectors @ _mixing(eigenvalues, coupling)))


def _with_metric(a: Value, b: Value, is_lower: bool) -> Eigensystem:
    """A v = w B v, as for masses on springs. The vectors keep v^H B v = 1."""
    from scipy import linalg

    eigenvalues, vectors = linalg.eigh(value_of(a), value_of(b), lower=is_lower)
    of_a, of_b = (
        _adjoint(vectors) @ _from_triangle(part.slopes, is_lower) @ vectors if varies(part) else 0 * vectors
        for part in (a, b)
    )
    coupling = of_a - of_b * eigenvalues
    mixing = _mixing(eigenvalues, coupling) - of_b * np.eye(len(vectors)) / 2
    return Eigensystem(Dual(eigenvalues, _diagonal(coupling.real)), Dual(vectors, vectors @ mixing))


@rule_for("scipy.linalg.eigh_tridiagonal", "scipy.linalg.eigvalsh_tridiagonal")
def _tridiagonal_eigen(function: Function, d: Value, e: Value, **options: Value) -> Value:
    from scipy import linalg

    only_values = options.pop("eigvals_only", function.__name__ == "eigvalsh_tridiagonal")
    if not only_values and options.get("select", "a") != "a":
        return NotImplemented  # each vector turns towards all others
    diagonal, of_diagonal = split(d)
    beside, of_beside = split(e)
    eigenvalues, vectors = linalg.eigh_tridiagonal(diagonal, beside, **options)
    directions = len(of_beside if of_diagonal is None else of_diagonal)
    pushed = np.zeros((directions, *vectors.shape))  # dA V
    if of_diagonal is not None:
        pushed += of_diagonal[..., None] * vectors
    if of_beside is not None:
        pushed[:, 1:] += of_beside[..., None] * vectors[:-1]
        pushed[:, :-1] += of_beside[..., None] * vectors[1:]
    levels = Dual(eigenvalues, np.sum(vectors * pushed, axis=1))
    return levels if only_values else (levels, Dual(vectors, vectors @ _mixing(eigenvalues, vectors.T @ pushed)))


@rule_for("numpy.linalg.eig", "numpy.linalg.eigvals", "scipy.linalg.eig", "scipy.linalg.eigvals")
def _general_eigen(function: Function, a: Value, *args: Value, **options: Value) -> Value:
    if args or not _only_hints(options):
        return NotImplemented
    matrix, slopes = split(a)
    only_values = function.__name__ == "eigvals"
    eigenvalues, vectors = np.linalg.eig(matrix) if only_values else function(matrix)
    if only_values and function is not np.linalg.eigvals:
        eigenvalues = eigenvalues + 0j  # SciPy's are always complex
    coupling = np.linalg.solve(vectors, slopes @ vectors)
    levels = Dual(eigenvalues, _diagonal(coupling).astype(eigenvalues.dtype))
    if only_values:
        return levels
    turning = vectors @ _mixing(eigenvalues if np.iscomplexobj(vectors) else eigenvalues.real, coupling)
    # LAPACK keeps each vector at the length 1, and its largest component real.
    turning -= vectors * np.sum(np.conj(vectors) * turning, axis=-2, keepdims=True).real
    if np.iscomplexobj(vectors):
        largest = np.argmax(np.where(vectors.imag == 0, abs(vectors), 0), axis=-2, keepdims=True)
        phase = np.take_along_axis(turning, largest[None], -2) / np.take_along_axis(vectors, largest, -2)
        turning -= 1j * vectors * phase.imag
    return Eigensystem(levels, Dual(vectors, turning))


@rule_for("numpy.linalg.cholesky")
def _cholesky(function: Function, a: Value, *, upper: bool = False) -> Value:
    """A = L L^H gives L^-1 dA L^-H = X + X^H, with X = L^-1 dL lower triangular."""
    if upper:
        return _adjoint(_cholesky(function, _adjoint(gathered(a))))
    matrix, slopes = split(a)
    root = function(matrix)
    inverse = np.linalg.inv(root)
    both = inverse @ _from_triangle(slopes, is_lower=True) @ _adjoint(inverse)
    return Dual(root, root @ (np.tril(both) - both * np.eye(len(root.T)) / 2))


@rule_for("numpy.linalg.pinv", "scipy.linalg.pinv")
def _pseudoinverse(function: Function, a: Value, *args: Value, **options: Value) -> Value:
    """Golub and Pereyra's derivative, which holds while the rank stays the same."""
    matrix, slopes = split(a)
    inverse = function(matrix, *args, **options)
    turned = _adjoint(slopes)
    outside_range = turned - turned @ matrix @ inverse
    in_null_space = turned - inverse @ (matrix @ turned)
    change = inverse @ _adjoint(inverse) @ outside_range + in_null_space @ _adjoint(inverse) @ inverse
    return Dual(inverse, change - inverse @ slopes @ inverse)


@rule_for("numpy.linalg.lstsq", "scipy.linalg.lstsq")
def _least_squares(function: Function, a: Value, b: Value, *args: Value, **options: Value) -> Value:
    matrix, right = gathered(a), gathered(b)
    _, squares, rank, singular_values = function(value_of(matrix), value_of(right), *args, **options)
    cutoff = singular_values[rank - 1] / singular_values[0] * (1 - 1e-9) if rank else 1.0  # keeps the same rank
    solution = np.linalg.pinv(matrix, cutoff) @ right
    if np.size(squares):
        squares = np.reshape(np.sum(abs(matrix @ solution - right) ** 2, axis=0), np.shape(squares))
    return solution, squares, rank, np.linalg.svdvals(matrix) if varies(matrix) else singular_values


@rule_for("scipy.optimize.nnls")
def _nonnegative_least_squares(function: Function, A: Value, b: Value, **options: Value) -> Value:
    """The unknowns that are zero stay so, and the others solve a plain problem."""
    matrix, right = gathered(A), gathered(b)
    plain, _ = function(value_of(matrix), value_of(right), **options)
    solution = Dual(np.zeros(len(plain)))
    if plain.any():
        solution[plain > 0] = np.linalg.pinv(matrix[:, plain > 0]) @ right
    return solution, np.linalg.norm(matrix @ solution - right)


@rule_for("numpy.linalg.svdvals", "scipy.linalg.svdvals")
def _singular_values(_: Function, a: Value, **options: Value) -> Value:
    matrix, slopes = split(a)
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    return Dual(values, _diagonal((_adjoint(left) @ slopes @ _adjoint(right)).real))


@rule_for("numpy.linalg.svd", "scipy.linalg.svd")
def _svd(function: Function, a: Value, *args: Value, compute_uv: bool = True, **options: Value) -> Value:
    return NotImplemented if compute_uv else _singular_values(function, a)


@rule_for("numpy.roots")
def _roots(function: Function, p: Value) -> Value:
    """P(r) = 0 gives P'(r) dr = -dP(r)."""
    coefficients, slopes = split(p)
    roots = function(coefficients)
    return Dual(roots, -(slopes @ np.vander(roots, len(coefficients)).T) / np.polyval(np.polyder(coefficients), roots))


@rule_for("numpy.polyfit")
def _polyfit(function: Function, x: Value, y: Value, deg: int, **options: Value) -> Value:
    if options.get("cov") or options.get("full"):
        return NotImplemented
    return linear_in(1)(function, x, y, deg, **options)


@rule_for("numpy.linalg.norm", "scipy.linalg.norm")
def _norm(_: Function, x: Value, ord: Value = None, axis: Value = None, keepdims: bool = False) -> Value:
    sizes = abs(gathered(x))
    is_vector = sizes.ndim == 1 or isinstance(axis, int)
    if ord in (None, "fro"):
        return np.sqrt(np.sum(sizes * sizes, axis, keepdims=keepdims))
    if not is_vector or ord == 0:
        return NotImplemented
    if abs(ord) == np.inf:
        return (np.max if ord > 0 else np.min)(sizes, axis, keepdims=keepdims)
    return np.sum(sizes**ord, axis, keepdims=keepdims) ** (1 / ord)
