"""Names for the array types used throughout, even samples, and sums whose bits do not depend on who forms them."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Flags = NDArray[np.bool_]

EPSILON = float(np.finfo(np.float64).eps)
_LONGEST_FOR_BLAS = 8192  # OpenBLAS shares a product of over 10,000 terms among its threads


def dot(a: Floats, b: Floats) -> float:
    """Of two vectors, on the calling thread.

    The threads of BLAS gain microseconds here. They then spin on the cores that a pass needs, keep the caller
    waiting for milliseconds if a core is busy, and give other bits on another number of cores.
    """
    return float(a.dot(b) if len(a) <= _LONGEST_FOR_BLAS else np.einsum("i,i", a, b))


def norm(vector: Floats) -> float:
    return math.sqrt(dot(vector, vector))


def evenly_spread(count: int, among: int) -> Indices:
    """The middles of so many equal shares of the positions."""
    return ((np.arange(count) + 0.5) * among / count).astype(np.int64)


def sum_by_index(indices: Any, terms: Floats, size: int) -> Floats:
    """The terms add up in the order given, so the sums have the same bits wherever they are formed."""
    return np.asarray(np.bincount(indices, terms, size), dtype=float)
