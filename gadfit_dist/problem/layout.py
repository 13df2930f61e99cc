"""Where each parameter's values stand: in the vector of all values, and among the columns of the Jacobian."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Flags, Floats, Indices
from ..errors import InputError
from ..linalg.structure import Structure
from .parameter_fields import FIELDS, STAND_IN, local_table, shared_table
from .parameters import Local, Param

_FEW_GROUPS = 32  # up to this many, the groups of a parameter are cheapest as shared columns
_WIDEST_BLOCK = 48  # values: all blocks are padded to the widest, and cost the cube of that


@dataclass
class Slots:
    """The values of one parameter: `count` of them, each of `shape`, from `offset` on."""

    name: str
    offset: int
    shape: tuple[int, ...]
    count: int = 1
    group_of: Indices | None = None  # for each dataset, which of them it uses; None if shared

    def __post_init__(self) -> None:
        self.size = math.prod(self.shape)
        self.is_local = self.group_of is not None
        self.span = slice(self.offset, self.offset + self.count * self.size)

    def of(self, datasets: Indices | list[int] | slice = slice(None)) -> Indices:
        """The positions of its values: (size,) if shared, else (datasets, size)."""
        of_first = np.arange(self.offset, self.offset + self.size)
        return of_first if self.group_of is None else of_first + self.size * self.group_of[datasets, None]

    def label(self, slot: int) -> str:
        group, element = divmod(slot - self.offset, self.size)
        index = [int(i) for i in np.unravel_index(element, self.shape)] if self.shape else []
        if self.group_of is not None:
            index.insert(0, group if self.count == len(self.group_of) else int(np.argmax(self.group_of == group)))
        return f"{self.name}{index}" if index else self.name

    def pick(self, vector: NDArray[Any]) -> Any:
        """Its entries as users see them: a number or an array if shared, an array over datasets if local."""
        if self.group_of is None:
            return vector[self.span].reshape(self.shape).copy() if self.shape else vector.item(self.offset)
        return vector[self.of()].reshape(-1, *self.shape)


class Layout:
    """The values of all parameters, free and fixed, in one vector, in the order in which they were declared."""

    def __init__(self, specs: Mapping[str, Param | Local], dataset_names: Sequence[str | None]) -> None:
        self.dataset_names = dataset_names
        self.slots: dict[str, Slots] = {}
        tables = [np.empty((len(FIELDS), 0))]
        offset = 0
        for name, spec in specs.items():
            table = local_table(name, spec, len(dataset_names)) if isinstance(spec, Local) else shared_table(name, spec)
            if not table.rows.size:
                raise InputError(f"Parameter {name!r} is an empty array.")
            count = 1 if table.group_of is None else int(table.group_of.max()) + 1
            self.slots[name] = Slots(name, offset, table.shape, count, table.group_of)
            tables.append(table.rows)
            offset = self.slots[name].span.stop
        fields = np.concatenate(tables, axis=1)
        self.start, self.lower, self.upper, fixed, self.phase, self.prior_mean, self.prior_deviation = fields
        self.is_free: Flags = (fixed == 0) & (self.lower < self.upper)
        self.with_priors = [name for name, spec in specs.items() if spec.prior is not None]
        self.lacks_start = np.zeros(len(self.start), dtype=bool)
        for name, spec in specs.items():
            if spec.value is None:
                self._stand_in_for_start(self.slots[name], fixed)
        self._check()

    def _stand_in_for_start(self, slots: Slots, fixed: Floats) -> None:
        """Any value within the bounds will do, since the fit begins by solving for it."""
        span = slots.span
        if fixed[span].any():
            raise InputError(f"Parameter {slots.name!r} is fixed, so it needs a value.")
        if (self.phase[span] > self.phase[self.is_free].min(initial=np.inf)).any():
            raise InputError(f"Parameter {slots.name!r} needs a start value, at which to wait for its phase.")
        lower = self.lower[span]
        upper = self.upper[span]
        inside = np.minimum(np.maximum(STAND_IN, lower), upper)
        self.start[span] = np.where(inside == 0, np.maximum(lower / 2, -STAND_IN), inside)  # 0 is the upper bound
        self.lacks_start[span] = True

    def _check(self) -> None:
        is_good = np.isfinite(self.start) & (self.lower <= self.start) & (self.start <= self.upper)
        if not is_good.all():
            slot = int(np.argmin(is_good))
            start = self.start[slot]
            lower = self.lower[slot]
            upper = self.upper[slot]
            if not np.isfinite(start):
                raise InputError(f"Parameter {self.label(slot)} starts at {start}. Give it a finite start.")
            if not lower <= upper:
                raise InputError(
                    f"Parameter {self.label(slot)} has min={lower:g} and max={upper:g}; min must be the smaller."
                )
            raise InputError(
                f"Parameter {self.label(slot)} starts at {start:g}, outside its bounds [{lower:g}, {upper:g}]."
            )
        for name in self.with_priors:
            span = self.slots[name].span
            if not (np.isfinite(self.prior_mean[span]) & (self.prior_deviation[span] > 0)).all():
                raise InputError(
                    f"The prior of parameter {name!r} needs a finite mean and a positive standard deviation."
                )

    def owner(self, slot: int) -> Slots:
        return next(slots for slots in self.slots.values() if slot < slots.span.stop)

    def label(self, slot: int) -> str:
        """As in "tau", "knots[3]", "amplitude[0]"; a local value goes by the first dataset that uses it."""
        return self.owner(slot).label(int(slot))

    def labels(self, chosen: Indices) -> list[str]:
        """Of many values, in the order in which they were declared."""
        chosen = np.sort(chosen)
        labels: list[str] = []
        for slots in self.slots.values():
            first, stop = chosen.searchsorted([slots.span.start, slots.span.stop])
            labels += map(slots.label, chosen[first:stop].tolist())
        return labels

    def by_name(self, vector: NDArray[Any]) -> dict[str, Any]:
        return {name: slots.pick(vector) for name, slots in self.slots.items()}

    def _joined(self, block_of: Indices, slots: Slots) -> Indices:
        """The blocks, if those that share a value of this parameter become one."""
        from scipy.sparse import coo_array, csgraph

        datasets = len(block_of)
        # A graph whose first nodes are the blocks and whose others are the groups. Each dataset links one of each.
        ends = block_of, datasets + np.asarray(slots.group_of)
        links = coo_array((np.ones(datasets), ends), shape=(2 * datasets, 2 * datasets))
        _, component_of = csgraph.connected_components(links, directed=False)
        _, joined = np.unique(component_of[block_of], return_inverse=True)
        return joined

    def _blocks(self) -> tuple[Indices, list[Slots]]:
        """The block of each dataset, and the parameters that are eliminated block by block.

        A parameter with many small groups joins the datasets of each group into one block.
        """
        datasets = len(self.dataset_names)
        local = [slots for slots in self.slots.values() if slots.is_local and self.is_free[slots.span].any()]
        block_of = np.arange(datasets)
        interior = [slots for slots in local if slots.count == datasets]
        grouped = [slots for slots in local if _FEW_GROUPS < slots.count < datasets]
        for slots in sorted(grouped, key=lambda slots: -slots.count):
            joined = self._joined(block_of, slots)
            if np.bincount(joined).max() * sum(each.size for each in [*interior, slots]) <= _WIDEST_BLOCK:
                block_of = joined
                interior.append(slots)
        return block_of, interior

    def arrange(self, dense: bool = False) -> tuple[Indices, Structure, Indices]:
        """The slot of each column of the Jacobian, the block-arrow structure, and each dataset's block."""
        datasets = len(self.dataset_names)
        block_of = np.zeros(datasets, dtype=np.int64)
        interior: list[Slots] = []
        if datasets > 1 and not dense:
            block_of, interior = self._blocks()
        if not interior:
            free = np.flatnonzero(self.is_free)
            return free, Structure(len(free)), block_of
        block = np.full(len(self.start), -1)  # of each value; those of the border have none
        for slots in interior:
            block[slots.of()] = block_of[:, None]
        border = np.flatnonzero(self.is_free & (block < 0))
        inner = np.flatnonzero(self.is_free & (block >= 0))
        inner = inner[np.argsort(block[inner], kind="stable")]
        # After the border come the first values of all blocks, then their second values, and so on.
        widths = np.bincount(block[inner], minlength=block_of.max() + 1)
        is_used = np.arange(widths.max())[:, None] < widths
        grid = np.zeros(is_used.shape, dtype=np.int64)
        grid.T[is_used.T] = inner
        return np.concatenate([border, grid[is_used]]), Structure(len(border), is_used), block_of
