"""Panels that show one dataset as a curve: data, fit and band over the residuals; and the Nyquist plot."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats
from ..engines.compiled import CompiledEngine
from ..errors import InputError
from ..passes.pointwise import chunks_at
from ..passes.tabulated_curves import curve_values
from ..problem.dataset import Dataset
from ..problem.origin import is_named
from ..sums.over_points import needs_whole_datasets
from .binning import shown_points
from .figures import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    RED,
    every_nth,
    plain,
    residual_label,
    suits_log_axis,
    title,
    x_label,
    y_label,
)
from .summary import Summary
from .tables import grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Curve = NDArray[Any]  # real or complex

_MOST_MARKERS = 4000
_MOST_ERROR_BARS = 400
_GRID_POINTS = (300, 3000)  # the fewest and the most
_BAND_LEVEL = 0.95


class Style(NamedTuple):
    logx: bool | None  # None leaves it to the data
    logy: bool
    start: bool  # also draw the model at the start values
    xlabel: str | None = None  # in place of the names of the columns
    ylabel: str | None = None


class _Part(NamedTuple):
    of: Callable[[Curve], Floats]
    suffix: str
    data_colour: str
    fit_colour: str


_REAL = (_Part(np.real, "", GREY, RED),)
_COMPLEX = (_Part(np.real, ", real part", GREY, RED), _Part(np.imag, ", imaginary part", BLUE, ORANGE))


class Drawn(NamedTuple):
    """The model, in the order in which it is drawn."""

    x: Floats
    fit: Curve
    band: Curve | None  # its lower and its upper edge
    start: Curve | None


def at_start(result: Summary, number: int, x: Floats) -> Curve:
    """A dataset's model with the start values. A parameter that was given none keeps its fitted value."""
    values = result._curves.values.copy()
    given = np.flatnonzero(~result._layout.lacks_start)
    values[given] = result._layout.start[given]
    model = curve_values(chunks_at(result._curves.checked_problem(number), number, x), values).model
    return model.view(np.complex128) if result.datasets[number].is_complex else model


def _goes_point_by_point(result: Summary, number: int) -> bool:
    if result.engine != "compiled":
        return False
    engine = result._curves.problem.term_of(number)[0].choice.engine
    return isinstance(engine, CompiledEngine) and not needs_whole_datasets(engine.tape.outputs)


def drawn_model(result: Summary, number: int, dataset: Dataset, logx: bool, start: bool) -> Drawn:
    """A grid suits only a model of one x that goes point by point."""
    own = dataset.x_rows[0]
    own_order = np.argsort(own, kind="stable")[every_nth(len(own), _MOST_MARKERS)]
    at = dataset.x
    order = own_order
    try:
        if dataset.variables is None and _goes_point_by_point(result, number):
            low = own[own > 0].min() if logx else own.min()
            at = grid(low, own.max(), int(np.clip(len(own), *_GRID_POINTS)), logx)
            order = np.arange(len(at))
        fit = result.predict(at, number)[order]
        band = None if result.linear_solver == "scalapack" else np.array(result.band(at, number, _BAND_LEVEL))[:, order]
        return Drawn(np.atleast_2d(at)[0][order], fit, band, at_start(result, number, at)[order] if start else None)
    except InputError:  # a loaded result without its model, or a model that has values only at the data's own x
        fit = shown_points(result, number).fit[own_order]
    try:
        first = at_start(result, number, dataset.x)[own_order] if start else None
    except InputError:
        first = None
    return Drawn(own[own_order], fit, None, first)


def _error_bars(dataset: Dataset, part: _Part) -> Floats | None:
    if dataset.sigma is None or len(dataset) > _MOST_ERROR_BARS:
        return None
    sigma = np.sqrt(dataset.sigma.diagonal()) if dataset.is_correlated else dataset.sigma
    return np.broadcast_to(part.of(sigma) if np.iscomplexobj(sigma) else sigma, len(dataset))


def _x_bars(dataset: Dataset) -> Floats | None:
    if dataset.sigma_x is None or len(dataset) > _MOST_ERROR_BARS:
        return None
    bars: Floats = np.atleast_2d(dataset.sigma_x)[0]
    return bars


def _marker_size(dataset: Dataset) -> float:
    return 3 if len(dataset) <= _MOST_ERROR_BARS else 1.5


def is_log_x(result: Summary, number: int, style: Style) -> bool:
    x = shown_points(result, number).dataset.x_rows[0]
    if style.logx and not (x > 0).any():
        raise InputError(f"A logarithmic x axis needs x > 0, and {result.datasets[number].label(number)} has none.")
    return suits_log_axis(x) if style.logx is None else style.logx


def draw_curve(result: Summary, number: int, top: Axes, bottom: Axes, style: Style, joins: bool = True) -> Drawn:
    """Unless `joins`, the fit is no curve over the first row of x, and is shown by markers."""
    points = shown_points(result, number)
    dataset = points.dataset
    logx = is_log_x(result, number, style)
    model = drawn_model(result, number, dataset, logx, style.start)
    shown = every_nth(len(dataset), _MOST_MARKERS)
    x = dataset.x_rows[0][shown]
    residuals = points.residuals[shown]
    size = _marker_size(dataset)
    for part in _COMPLEX if dataset.is_complex else _REAL:
        y = part.of(dataset.y[shown])
        bars = _error_bars(dataset, part)
        colour = part.data_colour
        top.errorbar(
            x,
            y,
            bars,
            _x_bars(dataset),
            fmt="o",
            ms=size,
            color=colour,
            elinewidth=0.6,
            alpha=0.75,
            label=f"data{part.suffix}",
        )
        line = "-" if joins else "x"
        top.plot(model.x, part.of(model.fit), line, color=part.fit_colour, ms=4, zorder=3, label=f"fit{part.suffix}")
        if joins and model.band is not None and np.isfinite(model.band).all():
            low, high = part.of(model.band)
            label = None if part.suffix else f"{_BAND_LEVEL:.0%} band"
            top.fill_between(model.x, low, high, color=part.fit_colour, alpha=0.25, lw=0, label=label)
        if model.start is not None:
            dashes = "--" if part.of is np.real else ":"
            line = dashes if joins else "+"
            top.plot(model.x, part.of(model.start), line, color=GREEN, zorder=4, label=f"start{part.suffix}")
        bottom.plot(x, part.of(residuals), "o", ms=size, color=colour, alpha=0.75)
    bottom.axhline(0, color=RED, lw=0.8)
    top.set_title(title(result, number), fontsize=10)
    top.set(xscale="log" if logx else "linear", yscale="log" if style.logy else "linear")
    own_label = _complex_label(dataset) if dataset.is_complex else y_label(dataset)
    top.set_ylabel(style.ylabel or own_label)
    if style.logy and (dataset.y.real > 0).any() and not dataset.is_complex:
        # A model's tail may fall hundreds of decades below the data.
        top.set_ylim(bottom=max(top.get_ylim()[0], dataset.y[dataset.y > 0].min() / 3))
    top.tick_params(which="both", labelbottom=False)
    bottom.set(xlabel=style.xlabel or x_label(dataset), ylabel=residual_label(result, number))
    return model


def _part_labels(dataset: Dataset) -> tuple[str, str]:
    origin = dataset.origin
    if origin and is_named(origin.y) and is_named(origin.imag):
        return plain(origin.y), plain(origin.imag)
    return "Re y", "Im y"


def _complex_label(dataset: Dataset) -> str:
    return ", ".join(_part_labels(dataset))


def draw_nyquist(result: Summary, number: int, axes: Axes, model: Drawn) -> None:
    """The complex plane, undistorted. Data below the real axis, as an impedance is, is turned up by convention."""
    dataset = result.datasets[number].in_memory()
    y = dataset.y[every_nth(len(dataset), _MOST_MARKERS)]
    is_turned = -y.imag.min() > 2 * y.imag.max()
    sign = -1 if is_turned else 1
    axes.plot(y.real, sign * y.imag, "o", ms=_marker_size(dataset), color=GREY, alpha=0.75, label="data")
    axes.plot(model.fit.real, sign * model.fit.imag, color=RED, label="fit")
    if model.start is not None:
        axes.plot(model.start.real, sign * model.start.imag, "--", color=GREEN, label="start")
    real, imag = _part_labels(dataset)
    axes.set(xlabel=real, ylabel=f"\N{MINUS SIGN}{imag}" if is_turned else imag)
    axes.set_aspect("equal", adjustable="datalim")
    axes.set_title("Nyquist plot", fontsize=10)
