"""From a parameter as the user declared it to a table: a row for each of its fields, a column for each value."""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats, Indices
from ..errors import InputError
from .parameters import Local, Param

FIELDS = ("value", "min", "max", "fixed", "phase", "prior mean", "prior deviation")
STAND_IN = 1.0  # for a start that was not given: not zero, so that the parameters it multiplies have an effect


class FieldTable(NamedTuple):
    rows: Floats  # in the order of FIELDS
    shape: tuple[int, ...]  # of the parameter, as a model sees it
    group_of: Indices | None = None  # for each dataset, if the parameter is local


def _numbers(name: str, what: str, value: ArrayLike) -> Floats:
    try:
        if value is None or isinstance(value, str) or np.iscomplexobj(value):
            raise TypeError
        return np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"The {what} of parameter {name!r} must be real numbers, not {value!r}.") from None


def _fields(name: str, spec: Param | Local) -> dict[str, ArrayLike]:
    prior = (math.nan, math.nan) if spec.prior is None else spec.prior
    if not (isinstance(prior, tuple | list) and len(prior) == 2):
        raise InputError(f"The prior of parameter {name!r} must be a pair (mean, standard deviation).")
    lower = -math.inf if spec.min is None else spec.min
    upper = math.inf if spec.max is None else spec.max
    value = spec.value
    if value is None:  # it then has the shape of its bounds
        shape = max(np.shape(lower), np.shape(upper), key=len)
        value = np.full(shape, STAND_IN) if shape else STAND_IN
    return dict(zip(FIELDS, (value, lower, upper, spec.fixed, spec.phase, *prior), strict=True))


def shared_table(name: str, spec: Param) -> FieldTable:
    fields = _fields(name, spec)
    if all(type(value) in (float, int, bool) for value in fields.values()):  # the usual case, and a quicker one
        return FieldTable(np.array(list(fields.values()), dtype=np.float64)[:, None], ())
    arrays = {what: _numbers(name, what, value) for what, value in fields.items()}
    shape = arrays["value"].shape
    for what, array in arrays.items():
        if array.shape not in ((), shape):
            raise InputError(f"Parameter {name!r} has a value of shape {shape}, but a {what} of shape {array.shape}.")
    return FieldTable(np.array([np.broadcast_to(array, shape).ravel() for array in arrays.values()]), shape)


def _group_of(name: str, spec: Local, datasets: int) -> Indices:
    """Groups are numbered in order of first appearance."""
    if spec.groups is None:
        return np.arange(datasets)
    if isinstance(spec.groups, str) or len(spec.groups) != datasets:
        raise InputError(f"The groups of parameter {name!r} must be one label for each of the {datasets} datasets.")
    numbering: dict[Hashable, int] = {}
    return np.array([numbering.setdefault(label, len(numbering)) for label in spec.groups])


def _by_group(by_dataset: Floats, group_of: Indices, what: str) -> Floats:
    _, first_members = np.unique(group_of, return_index=True)
    by_group = by_dataset[first_members]
    if not np.array_equal(by_group[group_of], by_dataset, equal_nan=True):
        raise InputError(f"{what} differs between datasets of one group.")
    return by_group


def local_table(name: str, spec: Local, datasets: int) -> FieldTable:
    group_of = _group_of(name, spec, datasets)
    groups = int(group_of.max()) + 1
    arrays = {what: _numbers(name, what, value) for what, value in _fields(name, spec).items()}
    shape = arrays["value"].shape[1:]
    rows = []
    for what, array in arrays.items():
        if array.ndim and len(array) == datasets > groups:
            array = _by_group(array, group_of, f"The {what} of parameter {name!r}")
        if array.ndim and (len(array) != groups or array.shape[1:] not in ((), shape)):
            wanted = f"{datasets} datasets" + (f" in {groups} groups" if spec.groups is not None else "")
            raise InputError(
                f"The {what} of local parameter {name!r} has {len(array)} entries, but there are {wanted}. "
                "Give one for all, or one for each."
            )
        # Its first axis is the groups', so axes are added at the end, and not in front as NumPy would.
        new_axes = (1,) * (1 + len(shape) - array.ndim)
        rows.append(np.broadcast_to(array.reshape(array.shape + new_axes), (groups, *shape)).ravel())
    return FieldTable(np.array(rows), shape, group_of)
