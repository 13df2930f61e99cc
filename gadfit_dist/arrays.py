"""Names for the array types used throughout."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Flags = NDArray[np.bool_]

EPSILON = float(np.finfo(np.float64).eps)


def sum_by_index(indices: Any, terms: Floats, size: int) -> Floats:
    """The terms add up in the order given, so the sums have the same bits wherever they are formed."""
    return np.asarray(np.bincount(indices, terms, size), dtype=float)
