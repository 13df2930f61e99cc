"""The numbers that a chunk holds: its columns, joined from datasets in memory or read from lazy ones."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from ..problem.dataset import Dataset, check_finite, check_not_negative, check_positive
from ..problem.dataset_table import examples_of
from ..problem.inputs import check_counts
from ..problem.sources import Source


class Columns(NamedTuple):
    """Points, end to end. There is a `sigma` only where it differs from point to point."""

    x: list[Floats]
    y: Floats
    sigma: Floats | None
    sigma_x: Floats | None = None  # a row for each of x

    def rows(self, start: int, stop: int) -> Columns:
        sigma = None if self.sigma is None else self.sigma[start:stop]
        sigma_x = None if self.sigma_x is None else self.sigma_x[:, start:stop]
        return Columns([row[start:stop] for row in self.x], self.y[start:stop], sigma, sigma_x)

    def kernel_inputs(self) -> list[Floats]:
        if self.sigma is None:
            return [*self.x, self.y]
        return [*self.x, self.y, self.sigma]


class Piece(NamedTuple):
    """Rows of a dataset that is read only where the chunk is computed."""

    dataset: Dataset
    start: int
    stop: int


def _joined(arrays: Sequence[Floats]) -> Floats:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis=-1)


def _sigma_of_each_point(dataset: Dataset) -> Floats:
    if isinstance(dataset.sigma, np.ndarray):
        return dataset.sigma
    return np.full(len(dataset), dataset.sigma or 1.0)


def _sigma_x_of(dataset: Dataset, start: int, stop: int, label: str = "") -> Floats:
    """With a row for each variable, of zeros if x is exact."""
    if dataset.sigma_x is None:
        return np.zeros((dataset.variables or 1, stop - start))
    if not isinstance(dataset.sigma_x, Source):
        return np.atleast_2d(dataset.sigma_x[..., start:stop])
    return _read_column(dataset.sigma_x, Piece(dataset, start, stop), label)[None]


def columns_of(datasets: Sequence[Dataset], has_sigma_row: bool) -> Columns:
    """Of datasets in memory. A single one is not copied."""
    x = _joined([dataset.x for dataset in datasets])
    y = _joined([dataset.y for dataset in datasets])
    sigma = _joined([_sigma_of_each_point(dataset) for dataset in datasets]) if has_sigma_row else None
    sigma_x = None
    if any(dataset.sigma_x is not None for dataset in examples_of(datasets)):
        sigma_x = _joined([_sigma_x_of(dataset, 0, len(dataset)) for dataset in datasets])
    return Columns(list(np.atleast_2d(x)), y, sigma, sigma_x)


def _read_column(column: Source | Floats, piece: Piece, label: str) -> Floats:
    part = column.read(piece.start, piece.stop) if isinstance(column, Source) else column[piece.start : piece.stop]
    if np.iscomplexobj(part) or len(part) != piece.stop - piece.start:
        raise InputError(f"A column of {label} is complex, or has changed its length.")
    return np.asarray(part, dtype=np.float64)


def _read_piece(piece: Piece, label: str, needs_counts: bool) -> tuple[list[Floats], Floats, Floats]:
    dataset = piece.dataset
    x = [_read_column(row, piece, label) for row in dataset.x_rows]
    y = _read_column(dataset.y, piece, label)
    if isinstance(dataset.sigma, Source | np.ndarray):
        sigma = _read_column(dataset.sigma, piece, label)
    else:
        sigma = np.full(len(y), dataset.sigma or 1.0)
    check_finite({"x": np.array(x), "y": y, "sigma": sigma}, label, piece.start, can_omit=False)
    check_positive(sigma, None, label, piece.start)
    if needs_counts:
        check_counts(y, label, piece.start)
    return x, y, sigma


def _read_sigma_x(piece: Piece, label: str) -> Floats:
    sigma_x = _sigma_x_of(*piece, label)
    check_finite({"sigma_x": sigma_x}, label, piece.start, can_omit=False)
    check_not_negative(sigma_x, label, piece.start)
    return sigma_x


def read_pieces(pieces: Sequence[Piece], labels: Sequence[str], has_sigma_row: bool, needs_counts: bool) -> Columns:
    """Read lazy data, and check it as data in memory is checked when the fit is set up."""
    read = [_read_piece(piece, label, needs_counts) for piece, label in zip(pieces, labels, strict=True)]
    xs, ys, sigmas = zip(*read, strict=True)
    x = [np.concatenate(parts) for parts in zip(*xs, strict=True)]
    sigma_x = None
    if any(piece.dataset.sigma_x is not None for piece in pieces):
        sigma_x = _joined(list(map(_read_sigma_x, pieces, labels)))
    return Columns(x, np.concatenate(ys), np.concatenate(sigmas) if has_sigma_row else None, sigma_x)
