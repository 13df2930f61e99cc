"""Where each parameter's values stand: in the vector of all values, and among the columns of the Jacobian."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Flags, Floats, Indices
from ..errors import InputError
from ..linalg.structure import Structure
from .parameters import Local, Param

_FEW_GROUPS = 32  # up to this many, the groups of a parameter are cheapest as shared columns
_WIDEST_BLOCK = 48
_STAND_IN = 1.0  # for a start that was not given: not zero, so that the parameters it multiplies have an effect


@dataclass(frozen=True)
class Slots:
    """The values of one parameter: `count` of them, each of `shape`, from `offset` on."""

    name: str
    offset: int
    shape: tuple[int, ...]
    count: int = 1
    group_of: Indices | None = None  # for each dataset, which of them it uses; None if shared

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_local(self) -> bool:
        return self.group_of is not None

    @property
    def span(self) -> slice:
        return slice(self.offset, self.offset + self.count * self.size)

    def of(self, datasets: Any = slice(None)) -> Indices:
        """The positions of its values: (size,) if shared, else (datasets, size)."""
        first = self.offset if self.group_of is None else self.offset + self.size * self.group_of[datasets, None]
        return first + np.arange(self.size)

    def pick(self, vector: Any) -> Any:
        """Its entries as users see them: a number or an array if shared, an array over datasets if local."""
        if self.group_of is None:
            return vector[self.span].reshape(self.shape).copy() if self.shape else vector.item(self.offset)
        return vector[self.of()].reshape(-1, *self.shape)


def _numbers(name: str, what: str, value: Any) -> Floats:
    try:
        if value is None or isinstance(value, str) or np.iscomplexobj(value):
            raise TypeError
        return np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"The {what} of parameter {name!r} must be real numbers, not {value!r}.") from None


def _fields(spec: Param | Local) -> dict[str, Any]:
    mean, deviation = (math.nan, math.nan) if spec.prior is None else spec.prior
    lower, upper = -math.inf if spec.min is None else spec.min, math.inf if spec.max is None else spec.max
    names = "value", "min", "max", "fixed", "phase", "prior mean", "prior deviation"
    value = _STAND_IN if spec.value is None else spec.value
    if spec.value is None and isinstance(spec, Param) and (shape := np.shape(lower) or np.shape(upper)):
        value = np.full(shape, _STAND_IN)
    return dict(zip(names, (value, lower, upper, spec.fixed, spec.phase, mean, deviation), strict=True))


def _shared_fields(name: str, spec: Param) -> tuple[tuple[int, ...], Floats]:
    fields = _fields(spec)
    if all(type(value) in (float, int, bool) for value in fields.values()):
        return (), np.array(list(fields.values()), dtype=np.float64)[:, None]
    arrays = {what: _numbers(name, what, value) for what, value in fields.items()}
    shape = arrays["value"].shape
    for what, array in arrays.items():
        if array.shape not in ((), shape):
            raise InputError(f"Parameter {name!r} has a value of shape {shape}, but a {what} of shape {array.shape}.")
    return shape, np.array([np.broadcast_to(array, shape).ravel() for array in arrays.values()])


def _local_fields(name: str, spec: Local, datasets: int) -> tuple[tuple[int, ...], Indices, Floats]:
    group_of = np.arange(datasets)
    if spec.groups is not None:
        if isinstance(spec.groups, str) or len(spec.groups) != datasets:
            raise InputError(f"The groups of parameter {name!r} must be one label for each of the {datasets} datasets.")
        numbering: dict[Any, int] = {}
        group_of = np.array([numbering.setdefault(label, len(numbering)) for label in spec.groups])
    groups = int(group_of.max()) + 1
    arrays = {what: _numbers(name, what, value) for what, value in _fields(spec).items()}
    shape, rows = arrays["value"].shape[1:], []
    for what, array in arrays.items():
        if array.ndim and len(array) == datasets > groups:
            per_group = array[np.unique(group_of, return_index=True)[1]]
            if not np.array_equal(per_group[group_of], array, equal_nan=True):
                raise InputError(f"The {what} of parameter {name!r} differs between datasets of one group.")
            array = per_group
        if array.ndim and (len(array) != groups or array.shape[1:] not in ((), shape)):
            wanted = f"{datasets} datasets" + (f" in {groups} groups" if spec.groups is not None else "")
            raise InputError(
                f"The {what} of local parameter {name!r} has {len(array)} entries, but there are {wanted}. "
                "Give one for all, or one for each."
            )
        rows.append(
            np.broadcast_to(array.reshape(array.shape + (1,) * (1 + len(shape) - array.ndim)), (groups, *shape)).ravel()
        )
    return shape, group_of, np.array(rows)


class Layout:
    """The values of all parameters, free and fixed, in one vector, in the order in which they were declared."""

    def __init__(self, specs: Mapping[str, Param | Local], dataset_names: Sequence[str | None]) -> None:
        self.dataset_names = dataset_names
        self.slots: dict[str, Slots] = {}
        tables, offset = [np.empty((7, 0))], 0
        for name, spec in specs.items():
            if spec.prior is not None and not (isinstance(spec.prior, tuple | list) and len(spec.prior) == 2):
                raise InputError(f"The prior of parameter {name!r} must be a pair (mean, standard deviation).")
            if isinstance(spec, Local):
                shape, group_of, table = _local_fields(name, spec, len(dataset_names))
                self.slots[name] = Slots(name, offset, shape, int(group_of.max()) + 1, group_of)
            else:
                shape, table = _shared_fields(name, spec)
                self.slots[name] = Slots(name, offset, shape)
            if not table.size:
                raise InputError(f"Parameter {name!r} is an empty array.")
            tables.append(table)
            offset += table.shape[1]
        self.start, self.lower, self.upper, fixed, self.phase, self.prior_mean, self.prior_deviation = np.hstack(tables)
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
        lower, upper = self.lower[span], self.upper[span]
        inside = np.minimum(np.maximum(_STAND_IN, lower), upper)
        self.start[span] = np.where(inside == 0, np.maximum(lower / 2, -_STAND_IN), inside)  # 0 is the upper bound
        self.lacks_start[span] = True

    def _check(self) -> None:
        is_good = np.isfinite(self.start) & (self.lower <= self.start) & (self.start <= self.upper)
        if not is_good.all():
            slot = int(np.argmin(is_good))
            start, lower, upper = self.start[slot], self.lower[slot], self.upper[slot]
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
        slots = self.owner(slot)
        group, element = divmod(int(slot) - slots.offset, slots.size)
        index = [int(i) for i in np.unravel_index(element, slots.shape)] if slots.shape else []
        if slots.group_of is not None:
            index.insert(0, group if slots.count == len(slots.group_of) else int(np.argmax(slots.group_of == group)))
        return f"{slots.name}{index}" if index else slots.name

    def by_name(self, vector: Any) -> dict[str, Any]:
        return {name: slots.pick(vector) for name, slots in self.slots.items()}

    def _blocks(self) -> tuple[Indices, list[Slots]]:
        """The block of each dataset, and the parameters that are eliminated block by block.

        A parameter with many small groups joins the datasets of each group into one block.
        """
        datasets = len(self.dataset_names)
        local = [s for s in self.slots.values() if s.group_of is not None and self.is_free[s.span].any()]
        block_of, interior = np.arange(datasets), [s for s in local if s.count == datasets]
        for slots in sorted((s for s in local if _FEW_GROUPS < s.count < datasets), key=lambda s: -s.count):
            from scipy.sparse import coo_array, csgraph

            links = coo_array(
                (np.ones(datasets), (block_of, datasets + np.asarray(slots.group_of))), shape=(2 * datasets,) * 2
            )
            joined = np.unique(csgraph.connected_components(links, directed=False)[1][block_of], return_inverse=True)[1]
            if np.bincount(joined).max() * sum(s.size for s in [*interior, slots]) <= _WIDEST_BLOCK:
                block_of, interior = joined, [*interior, slots]
        return block_of, interior

    def arrange(self, dense: bool = False) -> tuple[Indices, Structure, Indices]:
        """The slot of each column of the Jacobian, the block-arrow structure, and each dataset's block."""
        datasets = len(self.dataset_names)
        block_of, interior = self._blocks() if datasets > 1 and not dense else (np.zeros(datasets, dtype=np.int64), [])
        if not interior:
            free = np.flatnonzero(self.is_free)
            return free, Structure(len(free)), block_of
        block = np.full(len(self.start), -1)
        for slots in interior:
            block[slots.of()] = block_of[:, None]
        border, inner = (np.flatnonzero(self.is_free & (block < 0)), np.flatnonzero(self.is_free & (block >= 0)))
        inner = inner[np.argsort(block[inner], kind="stable")]
        widths = np.bincount(block[inner], minlength=block_of.max() + 1)
        is_used = np.arange(widths.max())[:, None] < widths
        grid = np.zeros(is_used.shape, dtype=np.int64)
        grid.T[is_used.T] = inner
        return np.concatenate([border, grid[is_used]]), Structure(len(border), is_used), block_of
