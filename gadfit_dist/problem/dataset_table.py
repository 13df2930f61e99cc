"""Many curves in one array, and the questions that a fit asks of all its datasets at once.

A million `Dataset` objects take gigabytes, and each loop over them seconds. So code that concerns all datasets goes
through the functions at the end of this file, which answer for a table without making its rows.
"""

from __future__ import annotations

import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import overload

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Flags, Floats, Indices
from ..errors import InputError
from .dataset import SIGMA_RULES, Dataset, as_numbers, check_positive


@dataclass(frozen=True, eq=False, repr=False)
class DatasetTable(Sequence[Dataset]):
    """Datasets of one kind, laid end to end. Each is made when it is asked for, and shares the table's memory."""

    whole: Dataset  # all points
    starts: Indices  # of each dataset, and the end of the last
    sigmas: Floats | None  # of each dataset, if that is one number for all its points
    names: Sequence[str | None]

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __repr__(self) -> str:
        return f"<{len(self)} datasets of {len(self.whole)} points in all>"

    @overload
    def __getitem__(self, index: int) -> Dataset: ...

    @overload
    def __getitem__(self, index: slice) -> Sequence[Dataset]: ...

    def __getitem__(self, index: int | slice) -> Dataset | Sequence[Dataset]:
        if isinstance(index, slice):
            return self._part(range(len(self))[index])
        number = range(len(self))[operator.index(index)]
        dataset = self.whole.view(self.starts[number], self.starts[number + 1])
        dataset.name = self.names[number]
        if self.sigmas is not None:
            dataset.sigma = float(self.sigmas[number])
        if not self.whole.is_finite:
            dataset.is_finite = bool(dataset.finite_rows().all())
        return dataset

    def _part(self, numbers: range) -> Sequence[Dataset]:
        if numbers.step != 1 or not numbers:
            return [self[number] for number in numbers]
        first, stop = numbers.start, numbers.stop
        return DatasetTable(
            self.whole.view(self.starts[first], self.starts[stop]),
            self.starts[first : stop + 1] - self.starts[first],
            None if self.sigmas is None else self.sigmas[first:stop],
            self.names[first:stop],
        )

    def first_with(self, is_marked: Flags) -> int | None:
        """The number of the first dataset that has one of these points."""
        if not is_marked.any():
            return None
        return int(np.searchsorted(self.starts, is_marked.argmax(), side="right")) - 1

    def with_points(self, is_kept: Flags) -> DatasetTable:
        earlier = np.concatenate([[0], np.cumsum(is_kept)])
        return replace(self, whole=self.whole.select(is_kept), starts=earlier[self.starts])

    def as_real(self) -> DatasetTable:
        return replace(self, whole=self.whole.as_real(), starts=2 * self.starts) if self.whole.is_complex else self


class DatasetList(list[Dataset]):
    """A fit's own list of datasets, which does not change. So it answers each question about all of them once."""

    @cached_property
    def examples(self) -> Sequence[Dataset]:
        if any([each.origin for each in self]):  # noqa: C419  (a generator takes twice as long)
            return list(self)  # each origin is a case of its own
        # A list for each trait: a tuple for each dataset would take longer, and set off the garbage collector.
        traits: list[list[object]] = [
            [each.kind for each in self],
            [each.is_lazy for each in self],
            [type(each.sigma) for each in self],
            [type(each.sigma_x) for each in self],
        ]
        if all(trait.count(trait[0]) == len(self) for trait in traits):
            return self[:1]
        cases = list(zip(*traits, strict=True))
        return [self[cases.index(case)] for case in dict.fromkeys(cases)]

    @cached_property
    def names(self) -> list[str | None]:
        return [dataset.name for dataset in self]

    @cached_property
    def real_points(self) -> Indices:
        if any(dataset.is_complex for dataset in self.examples):
            return np.array([dataset.real_points for dataset in self], dtype=np.int64)
        return np.array([len(dataset.y) for dataset in self], dtype=np.int64)


def _spread(values: Floats, shape: tuple[int, ...], what: str, allowed: str) -> Floats:
    try:
        return np.broadcast_to(values, shape)
    except ValueError:
        raise InputError(f"In gd.datasets, {what} has shape {values.shape} and y {shape[-2:]}. {allowed}") from None


def _all_x(x: ArrayLike, curves: int, points: int) -> Floats:
    numbers = as_numbers(x, "In gd.datasets, x")
    allowed = (
        f"Give ({points},) for all curves, or ({curves}, {points}); for k variables, (k, 1, {points}) or "
        f"(k, {curves}, {points}). If the curves are the columns of y, pass y.T."
    )
    if numbers.ndim not in (1, 2, 3) or numbers.shape[-1] != points:
        raise InputError(f"In gd.datasets, x has shape {numbers.shape} and y {(curves, points)}. {allowed}")
    variables = numbers.shape[:-2]
    return _spread(numbers, (*variables, curves, points), "x", allowed).reshape(*variables, curves * points)


def _check_rows_positive(values: Floats, rule: str | None, names: Sequence[str | None]) -> None:
    """So that the error names the curve and its own row."""
    is_bad = (values <= 0).any(axis=1)
    if is_bad.any():
        number = int(is_bad.argmax())
        label = f"dataset {number if names[number] is None else repr(names[number])}"
        check_positive(values[number].squeeze(), rule, label)


def _all_sigma(
    sigma: ArrayLike | None, y: Floats, names: Sequence[str | None]
) -> tuple[Floats | str | None, Floats | None]:
    """That of each point, or else that of each curve."""
    if isinstance(sigma, str) and sigma in SIGMA_RULES:
        _check_rows_positive(abs(y) if np.iscomplexobj(y) else y, sigma, names)
    if sigma is None or isinstance(sigma, str):
        return sigma, None
    curves, points = y.shape
    numbers = as_numbers(sigma, "In gd.datasets, sigma", allow_complex=np.iscomplexobj(y))
    allowed = f"Give a number, ({points},) for all curves, ({curves}, 1) for one each, or ({curves}, {points})."
    everywhere = _spread(numbers, y.shape, "sigma", allowed)
    is_by_curve = numbers.shape[-1:] in ((), (1,)) and np.isrealobj(numbers) and np.isfinite(numbers).all()
    if is_by_curve:
        _check_rows_positive(everywhere[:, :1], None, names)
        return None, everywhere[:, 0].copy()
    for part in (everywhere.real, everywhere.imag) if np.iscomplexobj(numbers) else (everywhere,):
        _check_rows_positive(part, None, names)
    return everywhere.reshape(-1), None


def datasets(
    x: ArrayLike, y: ArrayLike, sigma: ArrayLike | None = None, names: Iterable[object] | None = None
) -> Sequence[Dataset]:
    """One dataset for each row of the matrix `y`, with no Python object for a row until it is asked for.

    Parameters
    ----------
    x : array
        Of shape (n,) if all curves share it, or else like `y`. For k variables, (k, 1, n) or (k, curves, n).
    y : array
        Of shape (curves, n), real or complex. Pad shorter curves with NaN, and fit with `nan_policy="omit"`.
    sigma : number, array or str, optional
        The standard deviation: one number, (n,) for all curves, (curves, 1) for one each, an array like `y`, or a
        rule as for `Dataset`.
    names : sequence, optional
        One for each curve.

    Returns
    -------
    sequence of Dataset
        For `gd.fit`, with the same result as a list of them.

    Examples
    --------
    >>> x = np.linspace(0, 10, 20)
    >>> data = gd.datasets(x, np.outer([1, 2, 3], np.exp(-x / 4)), sigma=0.1)
    >>> result = gd.fit(lambda x, height, tau: height * np.exp(-x / tau), data, {"height": gd.Local(1), "tau": 3})
    >>> len(data), result.values["height"].round(4)
    (3, array([1., 2., 3.]))
    """
    if any(hasattr(array, "__dask_graph__") for array in (x, y, sigma)):
        raise InputError("gd.datasets needs its arrays in memory. Compute them, or make a Dataset of each lazy curve.")
    matrix = as_numbers(y, "In gd.datasets, y", allow_complex=True)
    if matrix.ndim != 2 or not matrix.size:
        raise InputError(f"In gd.datasets, y has shape {matrix.shape}. It must be a matrix with a curve in each row.")
    curves, points = matrix.shape
    labels: list[str | None] = [None] * curves if names is None else list(map(str, names))
    if isinstance(names, str) or len(labels) != curves:
        raise InputError(f"In gd.datasets, names must be a list with a name for each of the {curves} rows of y.")
    all_x = _all_x(x, curves, points)
    by_point, by_curve = _all_sigma(sigma, matrix, labels)
    whole = Dataset(all_x, matrix.reshape(-1), by_point)
    return DatasetTable(whole, np.arange(curves + 1) * points, by_curve, labels)


def examples_of(data: Sequence[Dataset]) -> Sequence[Dataset]:
    """Enough to tell whether any or all are lazy, complex or correlated, or have a sigma, a sigma_x or an origin."""
    if isinstance(data, DatasetTable):
        return [data[0]]
    return data.examples if isinstance(data, DatasetList) else data


def pieces_of(data: Sequence[Dataset]) -> Sequence[Dataset]:
    """Datasets that hold the same x and y in the same order, in as few pieces as there are at hand."""
    return [data.whole] if isinstance(data, DatasetTable) else data


def names_of(data: Sequence[Dataset]) -> Sequence[str | None]:
    return data.names if isinstance(data, DatasetTable | DatasetList) else [dataset.name for dataset in data]


def real_points_of(data: Sequence[Dataset]) -> Indices:
    """Of each. A complex point counts as two."""
    if isinstance(data, DatasetTable):
        return np.diff(data.starts) * (2 if data.whole.is_complex else 1)
    if isinstance(data, DatasetList):
        return data.real_points
    return np.array([dataset.real_points for dataset in data], dtype=np.int64)


def single_sigmas_of(data: Sequence[Dataset]) -> Floats | list[float]:
    """Each one's sigma where that is one number, and else 1."""
    if isinstance(data, DatasetTable):
        return np.ones(len(data)) if data.sigmas is None else data.sigmas
    return [dataset.sigma if type(dataset.sigma) is float else 1.0 for dataset in data]


def real_datasets(data: Sequence[Dataset]) -> Sequence[Dataset]:
    return data.as_real() if isinstance(data, DatasetTable) else [dataset.as_real() for dataset in data]


def subset_of(data: Sequence[Dataset], numbers: Indices) -> Sequence[Dataset]:
    """`numbers` ascend."""
    return data if len(numbers) == len(data) else [data[number] for number in numbers.tolist()]
