"""Products of vectors and matrices, and linear algebra on small ones, also one for each point."""

from __future__ import annotations

import functools
import operator
import string
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from . import points
from .branches import couples_points, outermost_scope, refuse
from .dispatch import FUNCTION_RULES, implements
from .dtypes import BOOL
from .node_arrays import Plain, count_nodes, expanded, for_one_point
from .reductions import reduce, total
from .shapes import ALL, diagonal, move_axis, transpose
from .tracer import Tracer, as_tracer, call_ufunc, choose, stack


def _contract(product: Tracer, axis: int | tuple[int, ...]) -> Tracer:
    return reduce(np.logical_or if product.dtype is BOOL else np.add, product, axis)


def _as_one_point(tracer: Tracer) -> Tracer:
    return tracer.map_parts(for_one_point) if tracer.axis == -1 else tracer


@implements(np.ufunc.outer)
def _outer(ufunc: np.ufunc, a: object, b: object) -> Tracer:
    second = as_tracer(b)
    return call_ufunc(ufunc, as_tracer(a)[(..., *[None] * second.ndim)], second)


def _has_points_in_rows(a: Plain) -> bool:
    """Whether it is a plain matrix that the trace takes as an input, with a row for each point."""
    scope = outermost_scope()
    return a.ndim == 2 and scope is not None and scope.array_inputs is not None and scope.is_input(a)


@implements(np.matmul)
def matmul(a: ArrayLike, b: ArrayLike) -> Tracer:
    if isinstance(a, np.ndarray) and _has_points_in_rows(a):
        terms: list[Tracer] = [entry * column for column, entry in zip(a.T, as_tracer(b, as_table=True), strict=True)]
        return sum(terms[1:], terms[0])
    left, right = as_tracer(a), as_tracer(b)
    if left.ndim == 0 or right.ndim == 0:
        return left * right
    right_inner = -1 if right.ndim == 1 else -2
    lengths = left.array.shape[-1], right.array.shape[right_inner]
    over_points = left.axis == -1, right.axis == right_inner
    if any(over_points):
        known = points.known_points()
        is_over_x = all(over_points) or (known is not None and known.count in lengths)
        if left.ndim == right.ndim == 1 and (is_over_x or known is None):
            return _contract(left * right, 0)
        has_bare_x = any(tracer.ndim == 1 and tracer.axis is not None for tracer in (left, right))
        if is_over_x or has_bare_x or -1 not in (left.axis, right.axis):
            couples_points("a matrix product over x")
        return matmul(_as_one_point(left), _as_one_point(right))  # it cannot be meant for an array of points
    if lengths[0] != lengths[1]:
        raise ValueError(f"matmul: the inner dimensions differ: {lengths[0]} and {lengths[1]}")
    if right.ndim == 1:
        return _contract(left * right, -1)
    if left.ndim == 1:
        return _contract(left[:, None] * right, -2)
    return _contract(left[..., None] * right[..., None, :, :], -2)


def _spell_out(subscripts: str, operands: Sequence[Tracer]) -> tuple[list[str], str]:
    """The letters of each operand and of the result, with letters in place of each ellipsis."""
    given, arrow, result = subscripts.replace(" ", "").partition("->")
    spare = "".join(letter for letter in string.ascii_letters if letter not in subscripts)
    terms = []
    widest = 0
    for term, operand in zip(given.split(","), operands, strict=True):
        width = operand.ndim - len(term.replace("...", "")) if "..." in term else 0
        widest = max(widest, width)
        terms.append(term.replace("...", spare[len(spare) - width :]))
    if not arrow:
        result = "..." + "".join(sorted(letter for letter in given if letter.isalpha() and given.count(letter) == 1))
    return terms, result.replace("...", spare[len(spare) - widest :])


@implements(np.einsum)
def _einsum(subscripts: object, *arrays: object, optimize: object = False) -> Tracer:
    if not isinstance(subscripts, str):
        refuse("np.einsum is called with lists of axes", "give it a string")
    operands = [as_tracer(array) for array in arrays]
    terms, result = _spell_out(subscripts, operands)
    letters = list(dict.fromkeys(result + "".join(terms)))
    factors = []
    for term, operand in zip(terms, operands, strict=True):
        if len(term) != operand.ndim:
            raise ValueError(f"einsum: the subscripts {term!r} do not fit an array with {operand.ndim} axes")
        for letter in dict.fromkeys(term):
            while term.count(letter) > 1:
                first = term.index(letter)
                operand = diagonal(operand, 0, first, term.index(letter, first + 1))
                term = term.replace(letter, "", 2) + letter
        ordered = transpose(operand, [term.index(letter) for letter in letters if letter in term])
        factors.append(ordered[tuple(ALL if letter in term else None for letter in letters)])
    product = functools.reduce(operator.mul, factors)
    summed = tuple(range(len(result), len(letters)))
    return _contract(product, summed) if summed else product


@implements(np.tensordot)
def _tensordot(a: object, b: object, axes: int | Sequence[int | Sequence[int]] = 2) -> Tracer:
    left, right = as_tracer(a), as_tracer(b)
    pairs = (range(-axes, 0), range(axes)) if isinstance(axes, int) else map(np.atleast_1d, axes)
    own = list(string.ascii_lowercase[: left.ndim])
    other = list(string.ascii_uppercase[: right.ndim])
    for first, second in zip(*pairs, strict=True):
        other[second] = own[first]
    kept = [letter for letter in own + other if (own + other).count(letter) == 1]
    return _einsum(f"{''.join(own)},{''.join(other)}->{''.join(kept)}", left, right)


@implements(np.dot)
def _dot(a: ArrayLike, b: ArrayLike) -> Tracer:
    return matmul(a, b) if np.ndim(b) <= 2 or np.ndim(a) == 0 else _tensordot(a, b, (-1, -2))


@implements(np.inner)
def _inner(a: ArrayLike, b: ArrayLike) -> Tracer:
    return matmul(a, b) if min(np.ndim(a), np.ndim(b)) == 0 or np.ndim(b) == 1 else _tensordot(a, b, (-1, -1))


@implements(np.cross)
def _cross(a: object, b: object, *, axis: int = -1) -> Tracer:
    u, v = (move_axis(_as_one_point(as_tracer(w)) if axis == -1 else w, axis, 0) for w in (a, b))
    if u.has_points_first or v.has_points_first or len(u) != 3 or len(v) != 3:
        refuse("np.cross is given vectors that do not have three elements")
    return move_axis(stack([u[i - 2] * v[i - 1] - u[i - 1] * v[i - 2] for i in range(3)]), 0, axis)


def _square(a: object) -> Tracer:
    """A matrix, or one for each position along the first axes, with a node for each element."""
    matrix = _as_one_point(as_tracer(a, as_table=True))
    if matrix.axis == -2:
        couples_points("linear algebra over x")
    shape = matrix.array.shape
    if len(shape) < 2 or shape[-1] != shape[-2]:
        raise np.linalg.LinAlgError("Last 2 dimensions of the array must be square")
    count_nodes(shape[-1] ** 3)
    return matrix.map_parts(lambda part: expanded(part, [-1, -2])) * 1.0


def _size(element: Tracer) -> Tracer:
    return abs(element.real) + abs(element.imag) if len(element.parts) == 2 else abs(element)


def _eliminate(rows: list[list[Tracer]]) -> Tracer:
    """Gaussian elimination in place, each row swapped up whenever it has the larger pivot. Returns the swaps' sign."""
    sign = as_tracer(1.0)
    for k in range(len(rows)):
        for i in range(k + 1, len(rows)):
            is_larger = _size(rows[i][k]) > _size(rows[k][k])
            pairs = list(zip(rows[k][k:], rows[i][k:], strict=True))
            rows[k][k:] = [choose(is_larger, lower, upper) for upper, lower in pairs]
            rows[i][k:] = [choose(is_larger, upper, lower) for upper, lower in pairs]
            sign = choose(is_larger, -sign, sign)
        for i in range(k + 1, len(rows)):
            factor = choose(rows[k][k] == 0, 0.0, rows[i][k] / rows[k][k])
            for j in range(k + 1, len(rows[i])):
                rows[i][j] = rows[i][j] - factor * rows[k][j]
    return sign


def _elements(matrix: Tracer) -> list[list[Tracer]]:
    rows, columns = matrix.array.shape[-2:]
    return [[matrix[..., i, j] for j in range(columns)] for i in range(rows)]


@implements(np.linalg.solve)
def _solve(a: object, b: object) -> Tracer:
    matrix, right = _square(a), as_tracer(b, as_table=True)
    if right.axis == -1 and right.ndim == 2 and matrix.ndim == 2:  # a column for each point
        return move_axis(_solve(matrix, transpose(right)[..., None])[..., 0], 0, 1)
    right = _as_one_point(right)
    if right.axis == -2:
        couples_points("linear algebra over x")
    columns = right[:, None] if right.ndim == 1 else right
    size = matrix.array.shape[-1]
    rows = [own + given for own, given in zip(_elements(matrix), _elements(columns), strict=True)]
    _eliminate(rows)
    for k in reversed(range(size)):
        for j in range(size, len(rows[k])):
            for i in range(k + 1, size):
                rows[k][j] = rows[k][j] - rows[k][i] * rows[i][j]
            rows[k][j] = rows[k][j] / rows[k][k]
    solution = move_axis(stack([stack(row[size:]) for row in rows]), (0, 1), (-2, -1))
    return solution[..., 0] if right.ndim == 1 else solution


def _identity(matrix: Tracer) -> Tracer:
    return as_tracer(np.eye(matrix.array.shape[-1]), as_table=True)


@implements(np.linalg.inv)
def _inverse(a: object) -> Tracer:
    matrix = _square(a)
    return _solve(matrix, _identity(matrix))


@implements(np.linalg.det)
def _determinant(a: object) -> Tracer:
    rows = _elements(_square(a))
    if len(rows) == 2:  # this form has the right derivative at a singular matrix too
        return rows[0][0] * rows[1][1] - rows[0][1] * rows[1][0]
    sign = _eliminate(rows)
    return functools.reduce(operator.mul, [row[k] for k, row in enumerate(rows)], sign)


@implements(np.linalg.matrix_power)
def _matrix_power(a: object, n: int) -> Tracer:
    exponent = operator.index(n)
    matrix = _square(a) if exponent >= 0 else _inverse(a)
    if exponent == 0:
        return _identity(matrix) + np.zeros_like(matrix)
    result = matrix
    for bit in f"{abs(exponent):b}"[1:]:
        result = matmul(result, result)
        if bit == "1":
            result = matmul(result, matrix)
    return result


FUNCTION_RULES[np.outer] = lambda a, b: _outer(np.multiply, as_tracer(a).reshape(-1), as_tracer(b).reshape(-1))
FUNCTION_RULES[np.vdot] = lambda a, b: matmul(np.conjugate(as_tracer(a).reshape(-1)), as_tracer(b).reshape(-1))
FUNCTION_RULES[np.vecdot] = lambda a, b: _contract(np.conjugate(a) * as_tracer(b), -1)
FUNCTION_RULES[np.trace] = lambda a, offset=0, axis1=0, axis2=1: total(diagonal(a, offset, axis1, axis2), -1)
FUNCTION_RULES[np.linalg.multi_dot] = lambda arrays: functools.reduce(matmul, arrays)
