"""Figures of how a fit went, and of its parameters."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..arrays import Floats
from .figures import BLUE, chi2_per_point, new_figure, plain
from .map_panels import coordinate_of_datasets
from .report import main_names
from .summary import Summary
from .tables import is_local

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_SERIES = 11
_MOST_ERROR_BARS = 300
_MOST_ANNOTATED = 12  # parameters, for their correlations to be written into the cells
_MOST_ELEMENTS = 8  # of a local array, for each to be a series along the datasets
_DARK = 0.6  # a correlation whose cell needs white text


def _whole_ticks(axes: Axes) -> None:
    from matplotlib.ticker import MaxNLocator

    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))


def convergence_figure(result: Summary) -> Figure:
    figure = new_figure(9, 2.8)
    steps = [entry.iteration for entry in result.history]
    for axes, field in zip(figure.subplots(1, 2), ("chi2", "damping"), strict=True):
        values = np.array([getattr(entry, field) for entry in result.history])
        axes.plot(steps, values, "o-", ms=3, color=BLUE)
        positive = values[values > 0]
        if len(positive) == len(values):
            axes.set_yscale("log")
        elif len(positive):
            axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(positive.min())))
        axes.set(xlabel="iteration", ylabel=field)
        _whole_ticks(axes)
    return figure


def correlation_figure(result: Summary) -> Figure | None:
    """None if there is nothing to correlate."""
    names = main_names(result)
    labels = [plain(result._layout.label(slot)) for slot in result._free_slots(names)] if names else []
    if len(labels) < 2 or result.linear_solver == "scalapack":
        return None
    matrix = result.correlation(names)
    side = 2.6 + 0.32 * len(labels)
    figure = new_figure(side + 1, side)
    axes = figure.subplots()
    figure.colorbar(axes.imshow(matrix, vmin=-1, vmax=1, cmap="RdBu_r"), shrink=0.8)
    axes.set_xticks(range(len(labels)), labels, rotation=60, ha="right", fontsize=9)
    axes.set_yticks(range(len(labels)), labels, fontsize=9)
    if len(labels) <= _MOST_ANNOTATED:
        for (row, column), value in np.ndenumerate(matrix):
            colour = "white" if abs(value) > _DARK else "black"
            axes.text(column, row, f"{value:.2f}", ha="center", va="center", fontsize=7, color=colour)
    return figure


class _Series(NamedTuple):
    name: str
    values: Floats
    errors: Floats
    is_along_datasets: bool


def _series(result: Summary, coordinate: str) -> list[_Series]:
    series = []
    for name, value in result.values.items():
        values = np.asarray(value)
        errors = np.asarray(result.stderr[name])
        if values.size < 2 or plain(name) == coordinate:
            continue
        if not is_local(result, name) or len(values) == 1 or values[0].size > _MOST_ELEMENTS:
            series.append(_Series(name, values.ravel(), errors.ravel(), False))
            continue
        for element in np.ndindex(values.shape[1:]):
            label = f"{name}{list(element)}" if element else name
            series.append(_Series(label, values[:, *element], errors[:, *element], True))
    series = series[:_MOST_SERIES]
    if len(result.datasets) > 1:
        series.append(_Series("chi2 per point", chi2_per_point(result), np.zeros(len(result.datasets)), True))
    return series


def series_figure(result: Summary) -> Figure | None:
    """Local and array-valued parameters, and chi2, along the datasets or their index. None if there are none."""
    coordinate, label = coordinate_of_datasets(result)
    series = _series(result, label)
    if not series:
        return None
    columns = min(3, len(series))
    rows = math.ceil(len(series) / columns)
    figure = new_figure(4.2 * columns, 2.8 * rows)
    for place, each in enumerate(series, start=1):
        axes = figure.add_subplot(rows, columns, place)
        x = coordinate if each.is_along_datasets else np.arange(len(each.values))
        is_few = len(x) <= _MOST_ERROR_BARS
        bars = np.where(np.isfinite(each.errors), each.errors, 0) if is_few else None
        axes.errorbar(x, each.values, bars, fmt="o", ms=4 if is_few else 1, color=BLUE, elinewidth=0.8)
        axes.set(xlabel=label if each.is_along_datasets else "index", ylabel=plain(each.name))
        if (x == np.round(x)).all():
            _whole_ticks(axes)
    return figure
