"""The figure of a fit: which datasets it shows, and with which kind of panel."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from ..errors import InputError
from . import map_panels
from .curve_panels import Style, draw_curve, draw_nyquist
from .figures import new_figure, worst_first
from .summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.gridspec import SubplotSpec

MOST_PANELS = 12
_MOST_WIDE_ROWS = 6  # a row of maps, or of a complex curve, takes the room of several panels
_BELOW_MAPS = 3  # curves
_PANEL_WIDTH = 4.3  # inches
_PANEL_HEIGHT = 3.7


class _Group(NamedTuple):
    """Panels that stand side by side."""

    width: int
    draw: Callable[[Figure, Sequence[SubplotSpec]], None]


def _curve(
    result: Summary, number: int, style: Style, joins: bool, figure: Figure, cells: Sequence[SubplotSpec]
) -> None:
    stack = cells[0].subgridspec(2, 1, height_ratios=[3, 1], hspace=0)
    top = figure.add_subplot(stack[0])
    model = draw_curve(result, number, top, figure.add_subplot(stack[1], sharex=top), style, joins)
    if len(cells) > 1:
        draw_nyquist(result, number, figure.add_subplot(cells[1]), model)


def _maps(plane: map_panels.Plane, style: Style, imaginary: bool, figure: Figure, cells: Sequence[SubplotSpec]) -> None:
    map_panels.draw_maps(plane, [figure.add_subplot(cell) for cell in cells], style, imaginary)


def _map_groups(plane: map_panels.Plane, style: Style, is_complex: bool) -> list[_Group]:
    parts = (False, True) if is_complex else (False,)
    return [_Group(len(plane.layers), partial(_maps, plane, style, imaginary)) for imaginary in parts]


def _groups_of(result: Summary, number: int, style: Style) -> list[_Group]:
    is_complex = result.datasets[number].is_complex
    rows = map_panels.spanning_rows(result, number)
    if len(rows) == 1:
        return _map_groups(map_panels.plane_of_dataset(result, number, rows[0], style), style, is_complex)
    return [_Group(2 if is_complex and not rows else 1, partial(_curve, result, number, style, not rows))]


def _overview(result: Summary, style: Style) -> tuple[list[_Group], str]:
    """All datasets, or the worst of them; and a heading that says which."""
    count = len(result.datasets)
    first = _groups_of(result, 0, style)
    is_wide = first[0].width > 1
    most = _MOST_WIDE_ROWS // len(first) if is_wide else MOST_PANELS
    if count <= most:
        return [*first, *(group for number in range(1, count) for group in _groups_of(result, number, style))], ""
    groups = []
    heading = f"The {most} worst fits of {count:,}"
    if map_panels.share_a_grid(result.datasets):
        groups = _map_groups(map_panels.plane_of_curves(result, style), style, result.datasets[0].is_complex)
        most = 1 if is_wide else _BELOW_MAPS
        heading = "All curves, and below them the worst fit" + "s" * (most > 1)
    for number in worst_first(result)[:most]:
        groups += _groups_of(result, number, style)
    return groups, heading


def _column_count(groups: Sequence[_Group]) -> int:
    widest = max(group.width for group in groups)
    if widest == 2:
        return 2 if len(groups) < 3 else 4
    if widest > 2:
        return widest
    return 2 if len(groups) == 4 else min(3, len(groups))


def _add_legend(panels: Sequence[Axes]) -> None:
    """One for each kind of curve, on the first panel that has it."""
    seen = set()
    for axes in panels:
        labels = tuple(axes.get_legend_handles_labels()[1])
        if labels and labels not in seen:
            seen.add(labels)
            entries = sorted(zip(*axes.get_legend_handles_labels(), strict=True), key=lambda entry: entry[1][0] != "d")
            axes.legend(*zip(*entries, strict=True), fontsize=8)  # the data first


def fit_figure(
    result: Summary,
    datasets: Sequence[int | str] | None,
    logx: bool | None,
    logy: bool,
    managed: bool = False,
    start: bool | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
) -> Figure:
    """By default, the start values are drawn if the fit has not converged."""
    style = Style(logx, logy, not result.converged if start is None else start, xlabel, ylabel)
    heading = ""
    if datasets is None:
        groups, heading = _overview(result, style)
    else:
        groups = [group for each in datasets for group in _groups_of(result, result._curves.number(each), style)]
    if not groups:
        raise InputError("There is no dataset to plot.")

    columns = _column_count(groups)
    places = []
    filled = 0
    for group in groups:
        if filled % columns + group.width > columns:
            filled += columns - filled % columns  # it begins the next row
        places.append(filled)
        filled += group.width
    rows = math.ceil(filled / columns)
    figure = new_figure(1.3 + _PANEL_WIDTH * columns, 0.5 + _PANEL_HEIGHT * rows, managed)
    cells = figure.add_gridspec(rows, columns)
    for group, place in zip(groups, places, strict=True):
        group.draw(figure, [cells[place + offset] for offset in range(group.width)])
    _add_legend(figure.axes)
    headings = ["" if result.converged else "NOT CONVERGED", heading]
    if any(headings):
        figure.suptitle(". ".join(filter(None, headings)))
    return figure
