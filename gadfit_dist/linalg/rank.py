"""Which parameters a system does not determine, and how well conditioned it is."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arrays import Flags, Floats, norm
from .system import Factor, System

_GOLDEN_RATIO = 0.6180339887498949  # its multiples fill the unit interval more evenly than any other's
_LEAST_SHARE = 1e-6  # of a dependence, for a column to take part in it; below this is the rounding of J^T J
_ERROR_MARGIN = 30  # the same, in units of the slopes' own errors
_POWER_ITERATIONS = 20  # enough for a condition number's first digit
_NULL_ITERATIONS = 3  # a null direction outgrows the others by many orders of magnitude in each


def _generic_vector(size: int) -> Floats:
    """A fixed vector that is orthogonal to nothing in particular."""
    return 1 + np.arange(1, size + 1) * _GOLDEN_RATIO % 1


def _dominant(apply: Callable[[Floats], Floats], size: int, iterations: int) -> tuple[float, Floats]:
    """The largest eigenvalue of a symmetric map and its vector, by power iteration."""
    vector = np.cos(7 * _generic_vector(size))  # of both signs
    for _ in range(iterations):
        vector = apply(vector / norm(vector))
    return norm(vector), vector


def _weakest_direction(system: System, factor: Factor, iterations: int) -> tuple[float, Floats]:
    """The inverse square of J's smallest singular value and its direction, with the columns scaled to length 1."""
    norms = system.norms
    return _dominant(lambda vector: factor.solve(vector * norms) * norms, len(norms), iterations)


def without_hidden_dependences(system: System, factor: Factor, tolerance: float) -> Factor:
    """A factorisation that also drops a column for each singular value below the tolerance.

    Pivots miss a dependence among many columns: the last of n has a pivot of sqrt(n) times the singular value.
    """
    dropped = factor.dropped.copy()
    for _ in range(len(dropped)):
        growth, direction = _weakest_direction(system, factor, _NULL_ITERATIONS)
        if not growth * tolerance**2 > 1:
            break
        dropped[np.argmax(abs(direction))] = True
        factor = system.factor(None, dropped | (system.norms == 0), reveal=True)
        dropped |= factor.dropped
    factor.dropped = dropped
    return factor


def undetermined_columns(system: System, factor: Factor, tolerance: float) -> Flags:
    """The zero columns, the dropped ones, and all that take part in a dependence with one of those."""
    is_dead: Flags = system.norms == 0
    if not factor.dropped.any():
        return is_dead
    # Move the dropped parameters, and let the others undo the effect; twice, to clean up the rounding.
    null = np.where(factor.dropped, _generic_vector(len(is_dead)) / np.where(is_dead, 1, system.norms), 0)
    for _ in range(2):
        null -= factor.solve(system.times(null))
    takes_part: Flags = abs(null) * system.norms > max(_LEAST_SHARE, _ERROR_MARGIN * tolerance)
    return is_dead | factor.dropped | takes_part


def condition_number(system: System, factor: Factor) -> float:
    """An estimate for J with its columns scaled to unit length, by power iteration on J^T J and on its inverse."""
    if factor.dropped.any() or not system.norms.all():
        return np.inf
    norms = system.norms
    largest, _ = _dominant(lambda vector: system.times(vector / norms) / norms, len(norms), _POWER_ITERATIONS)
    inverse_smallest, _ = _weakest_direction(system, factor, _POWER_ITERATIONS)
    return float(np.sqrt(largest * inverse_smallest))
