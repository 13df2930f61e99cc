"""Figures of a fit."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import InputError, optional_module
from .report import main_names, printable
from .summary import Summary
from .tables import grid, is_local

MOST_PANELS = 12
_MOST_MARKERS = 4000
_DATA, _FIT, _SECOND = "#44566c", "#d1495b", "#1769aa"


def _figure(width: float, height: float, managed: bool = False) -> Any:
    """A managed figure belongs to pyplot, which shows it; any other is freed with its last reference."""
    make = (
        optional_module("matplotlib.pyplot", "plot").figure
        if managed
        else optional_module("matplotlib.figure", "plot").Figure
    )
    return make(figsize=(width, height), layout="constrained")


def _plain(text: str) -> str:
    """A name as it is, not as mathematics between dollar signs."""
    return printable(text if len(text) <= 44 else "..." + text[-41:]).replace("$", r"\$")


def chi2_per_point(result: Summary) -> Any:
    return result.chi2_per_dataset / [len(dataset) << dataset.is_complex for dataset in result.datasets]


def worst_first(result: Summary) -> list[int]:
    return [int(number) for number in np.argsort(-chi2_per_point(result), kind="stable")]


def _curve(result: Summary, number: int, logx: bool) -> tuple[Any, Any, Any]:
    """Where to draw the fit, its values and its 95% band. A grid suits only a model of one x, point by point."""
    x = result.datasets[number].in_memory().x
    if x.ndim == 1 and result.engine != "finite-difference":
        at = grid((x[x > 0] if logx else x).min(), x.max(), min(max(300, len(x)), 3000), logx)
        order: Any = slice(None)
    else:
        at, order = x, np.argsort(np.atleast_2d(x)[0])[:: -(-x.shape[-1] // _MOST_MARKERS)]
    try:
        band = None if result.linear_solver == "scalapack" else np.array(result.band(at, number, 0.95))[:, order]
        return np.atleast_2d(at)[0][order], result.predict(at, number)[order], band
    except InputError:  # a loaded result without its model still has the fit at the data
        order = np.argsort(np.atleast_2d(x)[0])
        return np.atleast_2d(x)[0][order], result.predict(dataset=number)[order], None


def _draw_dataset(result: Summary, number: int, top: Any, bottom: Any, logx: bool, logy: bool) -> None:
    dataset = result.datasets[number].in_memory()
    shown = slice(None, None, -(-len(dataset) // _MOST_MARKERS))
    x, residuals, sigma = dataset.x_rows[0][shown], result.residuals(number)[shown], dataset.sigma
    if logx and not (x > 0).any():
        raise InputError(f"A logarithmic x axis needs x > 0, and {dataset.label(number)} has none.")
    sigma = np.sqrt(sigma.diagonal()) if dataset.is_correlated else sigma
    at, curve, band = _curve(result, number, logx)
    size = 3 if len(x) < 400 else 1.5
    is_surface = len(np.unique(x)) < len(x) / 2 and dataset.variables is not None
    for part, colour in ((np.real, _DATA), (np.imag, _SECOND))[: 1 + dataset.is_complex]:
        bars = (
            None
            if sigma is None or len(x) > 400
            else np.broadcast_to(part(sigma) if np.iscomplexobj(sigma) else sigma, len(dataset))[shown]
        )
        top.errorbar(
            x, part(dataset.y[shown]), bars, fmt="o", ms=size, color=colour, elinewidth=0.6, alpha=0.75, label="data"
        )
        top.plot(at, part(curve), "x" if is_surface else "-", color=_FIT, lw=1.4, ms=4, zorder=3, label="fit")
        if band is not None and not is_surface and np.isfinite(band).all():
            top.fill_between(at, *part(band), color=_FIT, alpha=0.25, lw=0, label="95% band")
        bottom.plot(x, part(residuals), "o", ms=size, color=colour, alpha=0.75)
    bottom.axhline(0, color=_FIT, lw=0.8)
    title = _plain(dataset.name or f"dataset {number}")
    top.set_title(f"{title}  ($\\chi^2$/n = {chi2_per_point(result)[number]:.3g})", fontsize=10)
    top.set(xscale="log" if logx else "linear", yscale="log" if logy else "linear", ylabel="y")
    top.tick_params(which="both", labelbottom=False)
    bottom.set(
        xlabel="x", ylabel="residual" if dataset.sigma is None and result.loss != "poisson" else "residual / $\\sigma$"
    )


def fit_figure(
    result: Summary, datasets: Sequence[int | str] | None, logx: bool, logy: bool, managed: bool = False
) -> Any:
    count = len(result.datasets)
    if datasets is not None:
        numbers = [result._curves.number(dataset) for dataset in datasets]
    else:
        numbers = list(range(count)) if count <= MOST_PANELS else worst_first(result)[:MOST_PANELS]
    if not numbers:
        raise InputError("There is no dataset to plot.")
    columns = 2 if len(numbers) == 4 else min(3, len(numbers))
    rows = math.ceil(len(numbers) / columns)
    figure = _figure(1.6 + 4 * columns, 0.5 + 3.7 * rows, managed)
    cells = figure.add_gridspec(2 * rows, columns, height_ratios=[3, 1] * rows)
    for place, number in enumerate(numbers):
        row, column = divmod(place, columns)
        top = figure.add_subplot(cells[2 * row, column])
        _draw_dataset(result, number, top, figure.add_subplot(cells[2 * row + 1, column], sharex=top), logx, logy)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.axes[0].legend(dict(zip(labels, handles, strict=True)).values(), dict.fromkeys(labels), fontsize=8)
    headings = ["NOT CONVERGED"] * (not result.converged)
    headings += [f"The {len(numbers)} worst fits of {count:,}"] * (datasets is None and len(numbers) < count)
    if headings:
        figure.suptitle(". ".join(headings))
    return figure


def convergence_figure(result: Summary) -> Any:
    figure = _figure(9, 2.8)
    steps = [entry.iteration for entry in result.history]
    for axes, field in zip(figure.subplots(1, 2), ("chi2", "damping"), strict=True):
        values = np.array([getattr(entry, field) for entry in result.history])
        axes.plot(steps, values, "o-", ms=3, color=_SECOND)
        if (values > 0).any():
            axes.set_yscale("log") if values.all() else axes.set_yscale(
                "symlog", linthresh=10 ** np.floor(np.log10(values[values > 0].min()))
            )
        axes.set(xlabel="iteration", ylabel=field)
        axes.xaxis.get_major_locator().set_params(integer=True)
    return figure


def correlation_figure(result: Summary) -> Any:
    """None if there is nothing to correlate."""
    names = main_names(result)
    labels = [_plain(result._layout.label(slot)) for slot in result._free_slots(names)] if names else []
    if len(labels) < 2 or result.linear_solver == "scalapack":
        return None
    matrix, side = result.correlation(names), 2.6 + 0.32 * len(labels)
    figure = _figure(side + 1, side)
    axes = figure.subplots()
    figure.colorbar(axes.imshow(matrix, vmin=-1, vmax=1, cmap="RdBu_r"), shrink=0.8)
    axes.set_xticks(range(len(labels)), labels, rotation=60, ha="right", fontsize=9)
    axes.set_yticks(range(len(labels)), labels, fontsize=9)
    for (i, j), value in np.ndenumerate(matrix) if len(labels) <= 12 else ():
        axes.text(
            j, i, f"{value:.2f}", ha="center", va="center", fontsize=7, color="white" if abs(value) > 0.6 else "black"
        )
    return figure


def series_figure(result: Summary) -> Any:
    """Local and array-valued parameters, and chi2, along the datasets or their index. None if there are none."""
    series = [
        (
            name,
            np.ravel(value),
            np.ravel(result.stderr[name]),
            "dataset" if is_local(result, name) and np.ndim(value) == 1 else "index",
        )
        for name, value in result.values.items()
        if np.size(value) > 1
    ][: MOST_PANELS - 1]
    if len(result.datasets) > 1:
        series.append(("chi2 per point", chi2_per_point(result), np.zeros(len(result.datasets)), "dataset"))
    if not series:
        return None
    columns = min(3, len(series))
    figure = _figure(4.2 * columns, 2.8 * math.ceil(len(series) / columns))
    for place, (name, values, errors, along) in enumerate(series, start=1):
        axes, is_few = (figure.add_subplot(math.ceil(len(series) / columns), columns, place), len(values) <= 300)
        bars = np.where(np.isfinite(errors), errors, 0) if is_few else None
        axes.errorbar(range(len(values)), values, bars, fmt="o", ms=4 if is_few else 1, color=_SECOND, elinewidth=0.8)
        axes.set(xlabel=along, ylabel=_plain(name))
        axes.xaxis.get_major_locator().set_params(integer=True)
    return figure
