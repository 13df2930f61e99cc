"""The points that a plot shows of a dataset. Lazy data is read block by block, and only its bins are kept."""

from __future__ import annotations

import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, sum_by_index
from ..passes.pointwise import WeightedResiduals, ask_here
from ..problem.dataset import Dataset
from ..problem.dataset_table import examples_of
from ..problem.sources import Source
from .summary import Summary

_BLOCK = 2**18  # rows that are in memory at once
_BINS = 2000  # more than a panel has pixels
_SAMPLE = 40_000  # points: to place the bins' edges by, or to draw a map of
_SEED = 874_219_563  # not one that made the data, or the sample would follow its values

Column = Source | Floats


class Shown(NamedTuple):
    """Of a bin: the means of x, y and the fit. Its weighted residual is in units of the error of that mean."""

    dataset: Dataset  # in memory
    fit: NDArray[Any]
    residuals: NDArray[Any]
    is_weighted: bool
    note: str = ""  # how it was reduced


# A figure asks several times for one dataset, and each answer costs a pass over its file.
_kept: dict[int, dict[int, Shown]] = {}  # by the id of the result, for as long as that lives


def _read(column: Column, start: int, stop: int) -> Floats:
    return np.asarray(column.read(start, stop) if isinstance(column, Source) else column[start:stop], dtype=float)


def _spans(count: int, block: int) -> Iterator[tuple[int, int]]:
    return ((start, min(start + block, count)) for start in range(0, count, block))


def _sigma_x(dataset: Dataset, start: int, stop: int) -> Floats | None:
    if isinstance(dataset.sigma_x, Source):
        return _read(dataset.sigma_x, start, stop)
    return None if dataset.sigma_x is None else dataset.sigma_x[..., start:stop]


def _weighed_anew(result: Summary, number: int, block: Dataset) -> Floats:
    problem = result._curves.problem
    term, row = problem.term_of(number)
    chunks = problem.chunks_of(term, 0, [block], "linear", [row], problem.weighing_of(term, [block]))
    values = result._curves.values
    return np.concatenate([part.weighted for part in ask_here(chunks, WeightedResiduals(values))])


def _blocks(result: Summary, number: int) -> Iterator[tuple[Floats, Floats, Floats, Floats]]:
    """x (a row for each variable), y, the fit and the residuals. A model that may couple points gets all at once."""
    dataset = result.datasets[number]
    term, _ = result._curves.problem.term_of(number)
    for start, stop in _spans(len(dataset), _BLOCK if term.choice.engine.splits_datasets else len(dataset)):
        x = np.array([_read(row, start, stop) for row in dataset.x_rows])
        y = _read(dataset.y, start, stop)
        x_as_taken = x[0] if dataset.variables is None else x
        fit = result.predict(x_as_taken, number)
        if result.loss == "poisson":  # Pearson's residuals, since those of the deviance do not average to zero
            sigma: Floats | float = np.sqrt(np.where(fit > 0, fit, 1))
        elif isinstance(dataset.sigma, Source | np.ndarray):
            sigma = _read(dataset.sigma, start, stop)
        else:
            sigma = dataset.sigma or 1.0
        if result._curves.has_noise or dataset.sigma_x is not None:
            yield (
                x,
                y,
                fit,
                _weighed_anew(result, number, Dataset(x_as_taken, y, sigma, sigma_x=_sigma_x(dataset, start, stop))),
            )
        else:
            yield x, y, fit, (y - fit) / sigma


def _is_weighted(result: Summary, number: int) -> bool:
    dataset = result.datasets[number]
    return (
        result.loss == "poisson" or result._curves.has_noise or not (dataset.sigma is None and dataset.sigma_x is None)
    )


def _sample_rows(count: int, share: float, generator: np.random.Generator) -> NDArray[np.bool_]:
    """At random, since every n-th point of a grid may be just one of its lines."""
    return generator.random(count) < share


def _with_labels(dataset: Dataset, x: Floats, y: Floats) -> Dataset:
    small = Dataset(x[0] if dataset.variables is None else x, y, name=dataset.name)
    small.origin = dataset.origin
    return small


def _sampled(result: Summary, number: int) -> Shown:
    dataset = result.datasets[number]
    generator = np.random.default_rng(_SEED)
    parts = []
    for block in _blocks(result, number):
        rows = _sample_rows(block[0].shape[1], _SAMPLE / len(dataset), generator)
        parts.append([column[..., rows] for column in block])
    x, y, fit, residuals = (np.concatenate(column, axis=-1) for column in zip(*parts, strict=True))
    if len(y) == len(dataset):
        return Shown(dataset.in_memory(), fit, residuals, _is_weighted(result, number))
    note = f"{len(y):,} of {len(dataset):,} points"
    return Shown(_with_labels(dataset, x, y), fit, residuals, _is_weighted(result, number), note)


def _bin_edges(dataset: Dataset) -> Floats:
    """Each bin gets about as many points, which suits any spacing of x."""
    generator = np.random.default_rng(_SEED)
    sample = []
    for start, stop in _spans(len(dataset), _BLOCK):
        rows = _sample_rows(stop - start, _SAMPLE / len(dataset), generator)
        sample.append(_read(dataset.x_rows[0], start, stop)[rows])
    return np.unique(np.quantile(np.concatenate(sample), np.arange(1, _BINS) / _BINS, method="nearest"))


def _binned(result: Summary, number: int) -> Shown:
    dataset = result.datasets[number]
    edges = _bin_edges(dataset)
    size = len(edges) + 1
    counts = np.zeros(size)
    sums = np.zeros((4, size))
    for (x,), *others in _blocks(result, number):
        bins = np.searchsorted(edges, x, side="right")
        counts += np.bincount(bins, minlength=size)
        sums += [sum_by_index(bins, column, size) for column in (x, *others)]
    is_filled = counts > 0
    x, y, fit, residuals = sums[:, is_filled] / counts[is_filled]
    is_weighted = _is_weighted(result, number)
    if is_weighted:
        residuals *= np.sqrt(counts[is_filled])
    note = f"{len(dataset):,} points in {len(y):,} bins"
    return Shown(_with_labels(dataset, x[None], y), fit, residuals, is_weighted, note)


def shown_points(result: Summary, number: int) -> Shown:
    dataset = result.datasets[number]
    is_any_lazy = any(each.is_lazy for each in examples_of(result.datasets))
    if not is_any_lazy or dataset.is_complex or dataset.is_correlated:
        residuals = result.residuals(number)
        is_weighted = dataset.sigma is not None or not np.array_equal(residuals, result.residuals(number, False))
        return Shown(dataset, result.predict(dataset=number), residuals, is_weighted)
    if id(result) not in _kept:
        _kept[id(result)] = {}
        weakref.finalize(result, _kept.pop, id(result))
    kept = _kept[id(result)]
    if number not in kept:
        is_long_curve = len(dataset) > _SAMPLE and len(dataset.x_rows) == 1
        kept[number] = _binned(result, number) if is_long_curve else _sampled(result, number)
    return kept[number]
