"""Maps of data, fit and residuals: for one dataset over a plane, or for many curves on one grid."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..arrays import Floats
from ..errors import InputError
from ..problem.dataset import Dataset
from ..problem.dataset_table import names_of, real_points_of
from .binning import shown_points
from .curve_panels import Curve, Style, at_start
from .figures import every_nth, plain, residual_label, suits_log_axis, title, x_label, y_label
from .summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import Collection
    from matplotlib.colors import Normalize

_MOST_CURVES = 600  # and points along one: more than a map has pixels
_MOST_COLUMNS = 1500
_MOST_COMPARED = 10_000  # curves, of a million, to tell that they share their x
_MOST_SCATTERED = 40_000
_LEAST_FILLED = 0.3  # of the cells of a grid, for points to be drawn as cells
_JUMP = 0.1  # of its range: a step of the second variable between neighbours in the first that no smooth function makes
_ZIGZAG = 3  # times its range: the ups and downs of a fit along the first variable, beyond which it is no curve
_SIGNED = 0.25  # of the largest value: data that reaches this on both sides of zero gets two colours
_RESIDUAL_SPAN = 99.5  # percent of the residuals that lie within the colour scale


class Plane(NamedTuple):
    """Points with two coordinates, and what is to be shown at them."""

    x: Floats
    y: Floats
    layers: dict[str, Curve]  # data, fit, residuals, and perhaps start
    x_label: str
    y_label: str
    value_label: str
    residual_label: str
    title: str


def _is_grid(first: Floats, second: Floats) -> bool:
    counts = len(np.unique(first)), len(np.unique(second))
    return min(counts) > 1 and len(np.unique(first + 1j * second)) > 1.5 * max(counts)


def spanning_rows(result: Summary, number: int) -> list[int]:
    """The rows of x that vary independently of the first. One that follows from it, as a resolution does, is none."""
    dataset = result.datasets[number]
    if (dataset.variables or 1) < 2:
        return []
    points = shown_points(result, number)
    first, *others = points.dataset.x_rows
    order = np.argsort(first, kind="stable")
    fit = points.fit[order]
    is_curve = abs(np.diff(fit)).sum() <= _ZIGZAG * (np.ptp(fit.real) + np.ptp(fit.imag))
    rows = []
    for row, other in enumerate(others, start=1):
        is_scattered = np.mean(abs(np.diff(other[order])) > _JUMP * np.ptp(other)) > 1 / 3
        if _is_grid(first, other) or (is_scattered and not is_curve):
            rows.append(row)
    return rows


def _start_layer(result: Summary, numbers: Sequence[int], datasets: Sequence[Dataset]) -> dict[str, Curve]:
    try:
        return {"start": np.array([at_start(result, n, each.x) for n, each in zip(numbers, datasets, strict=True)])}
    except InputError:  # a loaded result without its model
        return {}


def plane_of_dataset(result: Summary, number: int, row: int, style: Style) -> Plane:
    points = shown_points(result, number)
    dataset = points.dataset
    layers = {"data": dataset.y, "fit": points.fit, "residuals": points.residuals}
    if style.start:
        layers |= {name: values[0] for name, values in _start_layer(result, [number], [dataset]).items()}
    labels = x_label(dataset), x_label(dataset, row), y_label(dataset), residual_label(result, number)
    return Plane(dataset.x_rows[0], dataset.x_rows[row], layers, *labels, title(result, number))


def share_a_grid(datasets: Sequence[Dataset]) -> bool:
    first = datasets[0]
    if first.is_lazy or first.variables is not None or len(np.unique(first.x)) < max(2, len(first)):
        return False
    shown = datasets[every_nth(len(datasets), _MOST_COMPARED)]
    if (real_points_of(datasets) != first.real_points).any():
        return False
    return all(not each.is_lazy and each.kind == first.kind and np.array_equal(each.x, first.x) for each in shown)


def coordinate_of_datasets(result: Summary) -> tuple[Floats, str]:
    """What tells the curves apart: names that are numbers, else a fixed local parameter, else their position."""
    candidates = []
    with contextlib.suppress(ValueError):  # of a name that is no number
        candidates.append((np.array([float(name or "") for name in names_of(result.datasets)]), "name of the dataset"))
    for name, slots in result._layout.slots.items():
        if slots.is_local and not slots.shape and not result._layout.is_free[slots.span].any():
            candidates.append((np.asarray(result.values[name]), plain(name)))
    for values, label in candidates:
        if np.isfinite(values).all() and len(np.unique(values)) == len(values):
            return values, label
    return np.arange(len(result.datasets), dtype=float), "dataset"


def plane_of_curves(result: Summary, style: Style) -> Plane:
    """For datasets that `share_a_grid`."""
    coordinate, label = coordinate_of_datasets(result)
    numbers = np.argsort(coordinate)[every_nth(len(coordinate), _MOST_CURVES)].tolist()
    datasets = [result.datasets[number] for number in numbers]
    layers = {
        "data": np.array([dataset.y for dataset in datasets]),
        "fit": np.array([result.predict(dataset=number) for number in numbers]),
        "residuals": np.array([result.residuals(number) for number in numbers]),
    }
    if style.start:
        layers |= _start_layer(result, numbers, datasets)
    first = datasets[0]
    columns = every_nth(len(first), _MOST_COLUMNS)
    x = np.array([dataset.x[columns] for dataset in datasets])
    y = np.broadcast_to(coordinate[numbers, None], x.shape)
    layers = {name: values[:, columns].ravel() for name, values in layers.items()}
    count = len(result.datasets)
    heading = f"{count:,} curves" if len(numbers) == count else f"{len(numbers):,} of {count:,} curves"
    labels = x_label(first), label, y_label(first), residual_label(result, numbers[0])
    return Plane(x.ravel(), y.ravel(), layers, *labels, heading)


def _edges(centres: Floats, is_log: bool) -> Floats:
    """Of the cells around sorted points."""
    scaled = np.log(centres) if is_log else centres
    between = (scaled[1:] + scaled[:-1]) / 2
    edges = np.concatenate([[2 * scaled[0] - between[0]], between, [2 * scaled[-1] - between[-1]]])
    return np.exp(edges) if is_log else edges


def _paint(axes: Axes, plane: Plane, values: Floats, norm: Normalize, colours: str, logx: bool | None) -> Collection:
    xs, columns = np.unique(plane.x, return_inverse=True)
    ys, rows = np.unique(plane.y, return_inverse=True)
    is_log_x = suits_log_axis(xs) if logx is None else logx and bool(xs[0] > 0)
    is_log_y = suits_log_axis(ys)
    axes.set(xscale="log" if is_log_x else "linear", yscale="log" if is_log_y else "linear")
    if len(values) >= _LEAST_FILLED * len(xs) * len(ys) and min(len(xs), len(ys)) > 1:
        cells = np.full((len(ys), len(xs)), np.nan)
        cells[rows, columns] = values
        return axes.pcolormesh(
            _edges(xs, is_log_x), _edges(ys, is_log_y), cells, norm=norm, cmap=colours, rasterized=True
        )
    shown = every_nth(len(values), _MOST_SCATTERED)
    area = float(np.clip(40_000 / len(values), 2, 60))  # so that the markers about fill the panel
    axes.set_facecolor("#e4e7eb")
    return axes.scatter(plane.x[shown], plane.y[shown], area, values[shown], norm=norm, cmap=colours, linewidths=0)


def draw_maps(plane: Plane, panels: Sequence[Axes], style: Style, imaginary: bool = False) -> None:
    """A panel for each layer. Data, fit and start share their colours."""
    from matplotlib.colors import LogNorm, Normalize

    layers = {name: values.imag if imaginary else values.real for name, values in plane.layers.items()}
    data = layers["data"]
    common = Normalize(data.min(), data.max())
    colours = "viridis"
    largest = abs(data).max()
    if style.logy and (data > 0).any():
        common = LogNorm(data[data > 0].min(), data.max())
    elif min(data.max(), -data.min()) > _SIGNED * largest:
        common = Normalize(-largest, largest)
        colours = "PuOr_r"
    span = float(np.percentile(abs(layers["residuals"]), _RESIDUAL_SPAN)) or 1.0
    value_label = style.ylabel or plane.value_label
    part = ""
    if np.iscomplexobj(plane.layers["data"]):
        part = ", imaginary part" if imaginary else ", real part"
    for axes, (name, values) in zip(panels, layers.items(), strict=True):
        is_residual = name == "residuals"
        norm = Normalize(-span, span) if is_residual else common
        painted = _paint(axes, plane, values, norm, "RdBu_r" if is_residual else colours, style.logx)
        axes.figure.colorbar(painted, ax=axes, label=plane.residual_label if is_residual else value_label)
        axes.set_title(f"{plane.title}: data{part}" if name == "data" else f"{name}{part}", fontsize=10)
        axes.set(xlabel=style.xlabel or plane.x_label, ylabel=plane.y_label)
