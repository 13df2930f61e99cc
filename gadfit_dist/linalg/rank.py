"""Which parameters a system does not determine, and how well conditioned it is."""

from __future__ import annotations

import numpy as np

from ..arrays import Flags, Floats
from .system import Factor, System


def _generic_vector(size: int) -> Floats:
    """A fixed vector that is orthogonal to nothing in particular."""
    return 1 + np.arange(1, size + 1) * 0.6180339887498949 % 1


def undetermined_columns(system: System, factor: Factor, tolerance: float) -> Flags:
    """The zero columns, the dropped ones, and all that take part in a dependence with one of those."""
    is_dead = system.norms == 0
    if not factor.dropped.any():
        return np.asarray(is_dead)
    null = np.where(factor.dropped, _generic_vector(len(is_dead)) / np.where(is_dead, 1, system.norms), 0)
    for _ in range(2):
        null -= factor.solve(system.times(null))
    return np.asarray(is_dead | factor.dropped | (abs(null) * system.norms > max(1e-6, 30 * tolerance)))


def condition_number(system: System, factor: Factor) -> float:
    """An estimate for J with its columns scaled to unit length, by power iteration on J^T J and on its inverse."""
    if factor.dropped.any() or not system.norms.all():
        return np.inf
    norms, product = system.norms, 1.0
    for apply in (lambda v: system.times(v / norms) / norms, lambda v: factor.solve(v * norms) * norms):
        vector, growth = np.cos(7 * _generic_vector(len(norms))), 1.0
        for _ in range(20):
            vector = apply(vector / np.linalg.norm(vector))  # type: ignore[no-untyped-call]
            growth = float(np.linalg.norm(vector))
        product *= growth
    return float(np.sqrt(product))
