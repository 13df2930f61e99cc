"""What chunks give back from a pass."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..arrays import Floats, Indices
from ..linalg.dense import triangle_of
from ..problem.losses import COST, SIGNAL

Part = TypeVar("Part")

# The columns that follow those of the loss, in the order of the fused kernel's outputs.
EXPOSURE = -3
VALUE_SHORTFALL = -2
_SLOPE_SHORTFALL = -1


class Totals(NamedTuple):
    cost: float
    signal: float
    exposure: float
    value_shortfall: float


class Sums(NamedTuple):
    """Sums over points. The table has a row for each segment or dataset, and so has each property."""

    table: Floats

    @property
    def of_loss(self) -> Floats:
        """(sums, rows), in the order that `problem.losses` names."""
        return self.table[:, :EXPOSURE].T

    @property
    def cost(self) -> Floats:
        return self.table[:, COST]

    @property
    def signal(self) -> Floats:
        return self.table[:, SIGNAL]

    @property
    def exposure(self) -> Floats:
        """Like the signal, but with the size of the integrals behind each point in the place of its y."""
        return self.table[:, EXPOSURE]

    @property
    def value_shortfall(self) -> Floats:
        """Positive where an integral missed its tolerance."""
        return self.table[:, VALUE_SHORTFALL]

    @property
    def slope_shortfall(self) -> Floats:
        """Positive where the derivative of an integral missed its tolerance."""
        return self.table[:, _SLOPE_SHORTFALL]


def totals_of(sums: Sequence[Sums]) -> Totals:
    """Over all chunks. Their tables may differ in width, since a prior has its own loss."""
    if len(sums) == 1 and len(sums[0].table) == 1:  # a small fit, in which NumPy's calls would count
        row = sums[0].table[0].tolist()
        return Totals(row[COST], row[SIGNAL], row[EXPOSURE], row[VALUE_SHORTFALL])
    return Totals(
        cost=float(np.concatenate([part.cost for part in sums]).sum()),
        signal=float(np.concatenate([part.signal for part in sums]).sum()),
        exposure=float(np.concatenate([part.exposure for part in sums]).sum()),
        value_shortfall=float(np.concatenate([part.value_shortfall for part in sums]).sum()),
    )


class DenseBlock(NamedTuple):
    """A chunk's share of [J r]^T [J r], or of its root, but for the matrix of the common columns."""

    own_rows: Floats  # (segments, own columns, all columns and the residual)
    sums: Sums


class Products(NamedTuple):
    """Entries of J^T J above the diagonal."""

    rows: Indices
    columns: Indices
    entries: Floats


class SparseBlock(NamedTuple):
    """A chunk's share of the normal equations, over the columns of `Chunk.slots`."""

    gradient: Floats  # J^T r
    squares: Floats  # the diagonal of J^T J
    products: Products
    sums: Sums


Block = DenseBlock | SparseBlock


@dataclass(slots=True)
class Answer(Generic[Part]):
    """From a run of chunks: their parts in order, and for each program the matrix of its common columns."""

    parts: list[Part]
    common: dict[int, Floats] = field(default_factory=dict)
    is_root: bool = False  # the matrices are triangular roots, which are stacked and not added

    def merged(self, later: Answer[Part]) -> Answer[Part]:
        common = dict(self.common)
        for program, matrix in later.common.items():
            if program not in common:
                common[program] = matrix
            elif self.is_root:
                common[program] = triangle_of(np.concatenate([common[program], matrix]))
            else:
                common[program] = common[program] + matrix
        return Answer(self.parts + later.parts, common, self.is_root)
