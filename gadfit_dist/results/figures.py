"""What all figures share: the canvas, colours, and labels from users' names."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Floats
from ..errors import optional_module
from ..problem.dataset import Dataset
from ..problem.dataset_table import real_points_of
from ..problem.origin import is_named
from .binning import shown_points
from .report import printable
from .summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

GREY = "#44566c"
RED = "#d1495b"
BLUE = "#1769aa"
ORANGE = "#e08a00"
GREEN = "#3f8f5b"

_LONGEST_LABEL = 44  # characters
_LOG_SPAN = 300  # the least ratio of the largest x to the smallest, for a logarithmic axis


def new_figure(width: float, height: float, managed: bool = False) -> Figure:
    """A managed figure belongs to pyplot, which shows it; any other is freed with its last reference."""
    if managed:
        make = optional_module("matplotlib.pyplot", "plot").figure
    else:
        make = optional_module("matplotlib.figure", "plot").Figure
    figure: Figure = make(figsize=(width, height), layout="constrained")
    return figure


def plain(text: str) -> str:
    """A name as it is, not as mathematics between dollar signs."""
    if len(text) > _LONGEST_LABEL:
        text = "..." + text[3 - _LONGEST_LABEL :]
    return printable(text).replace("$", r"\$")


def x_label(dataset: Dataset, row: int = 0) -> str:
    if dataset.origin and is_named(dataset.origin.x[row]):
        return plain(dataset.origin.x[row])
    return "x" if dataset.variables is None else f"x{row}"


def y_label(dataset: Dataset) -> str:
    """In a wide table, a column's name is that of the curve, and does not say what was measured."""
    origin = dataset.origin
    if origin and is_named(origin.y) and not (dataset.name or "").endswith(origin.y):
        return plain(origin.y)
    return "y"


def residual_label(result: Summary, number: int) -> str:
    return r"residual / $\sigma$" if shown_points(result, number).is_weighted else "residual"


def chi2_per_point(result: Summary) -> Floats:
    return result.chi2_per_dataset / real_points_of(result.datasets)


def worst_first(result: Summary) -> list[int]:
    return [int(number) for number in np.argsort(-chi2_per_point(result), kind="stable")]


def title(result: Summary, number: int) -> str:
    dataset = result.datasets[number]
    name = plain(dataset.name or f"dataset {number}")
    heading = f"{name}  ($\\chi^2$/n = {result.chi2_per_dataset[number] / dataset.real_points:.3g})"
    note = shown_points(result, number).note
    return f"{heading}\n{note}" if note else heading


def suits_log_axis(x: Floats) -> bool:
    """It spans decades, and its middle value lies nearer to the middle of a logarithmic axis than of a linear one."""
    low = x.min()
    high = x.max()
    if not (low > 0 and high > _LOG_SPAN * low):
        return False
    middle = np.median(x)
    return bool(abs(np.log(middle / low) / np.log(high / low) - 0.5) < abs((middle - low) / (high - low) - 0.5) / 2)


def every_nth(count: int, most: int) -> slice:
    """Thins `count` items to at most `most`."""
    return slice(None, None, (count + most - 1) // most)
