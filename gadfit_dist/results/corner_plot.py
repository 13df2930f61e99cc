"""The corner plot of a posterior."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Floats
from ..errors import InputError, optional_module
from .figures import BLUE, RED, new_figure, plain
from .levels import ONE_SIGMA, tails

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_USUAL_PLOT = 8  # values, unless they were named
_LARGEST_PLOT = 25
_PANEL = 1.9  # inches
_MARGIN = 1.1  # inches, for the labels


def corner_figure(
    columns: Sequence[tuple[str, Floats]], is_in_doubt: bool, are_named: bool = False, managed: bool = False
) -> Figure:
    """`columns` are the label and the draws of each value."""
    corner = optional_module("corner", "sample")
    varying = [(label, draws) for label, draws in columns if np.ptp(draws)]
    if not are_named:
        varying = varying[:_USUAL_PLOT]
    if not 0 < len(varying) <= _LARGEST_PLOT:
        raise InputError(f"A corner plot takes from 1 to {_LARGEST_PLOT} free values, not {len(varying)}.")
    side = _MARGIN + _PANEL * max(len(varying), 2)
    figure = new_figure(side, side, managed)
    figure.set_layout_engine(None)  # the library places the panels itself
    low, high = tails(ONE_SIGMA)
    corner.corner(
        np.column_stack([draws for _, draws in varying]),
        labels=[plain(label) for label, _ in varying],
        quantiles=[low, 0.5, high],
        levels=[ONE_SIGMA, 0.95],
        smooth=1.0,
        color=BLUE,
        labelpad=0.1 if len(varying) > 1 else -0.1,
        fig=figure,
        quiet=True,
    )
    figure.subplots_adjust(left=_MARGIN / side, bottom=_MARGIN / side)
    if is_in_doubt:
        figure.suptitle("THE DRAWS ARE IN DOUBT", color=RED)
    return figure
