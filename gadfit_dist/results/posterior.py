"""What `result.sample` returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from ..archive import FilePath
from ..arrays import Floats
from ..errors import InputError, did_you_mean
from .corner_plot import corner_figure
from .levels import ONE_SIGMA
from .report import listing, printable, with_error
from .samples import central_interval, deviations
from .summary import Value

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PRINTED = 12  # values of one parameter


def _labelled(name: str, draws: Floats) -> list[tuple[str, Floats]]:
    """The draws of each of a parameter's values."""
    return [(f"{name}{list(index)}" if index else name, draws[:, *index]) for index in np.ndindex(draws.shape[1:])]


@dataclass(repr=False)
class Posterior:
    """Draws from the posterior, from `result.sample`. `print` gives a table of them.

    Attributes
    ----------
    values : dict
        For each name its draws, along the first axis.
    stderr : dict
        For each name the standard deviation of its draws.
    ess, r_hat : dict
        For each name, the number of independent draws that they are worth, and how far the chains disagree, which is
        1 once they have mixed. A fixed value has all draws, and 1.
    divergences : int
        The draws whose path broke off, where the posterior bends too sharply or the model fails.
    warnings : list of str
        Why not to trust the draws, if there is a reason.
    """

    values: dict[str, Floats]
    ess: dict[str, Value]
    r_hat: dict[str, Value]
    divergences: int
    warnings: list[str] = field(default_factory=list)

    @property
    def stderr(self) -> dict[str, Value]:
        return deviations(self.values)

    def interval(self, name: str, level: float = ONE_SIGMA) -> tuple[Value, Value]:
        """The central credible interval.

        Parameters
        ----------
        name : str
            The parameter, which may be a derived one.
        level : float
            The share of the draws that it holds. By default it is that of one standard error.
        """
        return central_interval(self.values, name, level)

    def __repr__(self) -> str:
        return f"<Posterior: {len(next(iter(self.values.values()))):,} draws of {listing(list(self.values))}>"

    def __str__(self) -> str:
        rows = [("posterior", "median", "std. dev.", "2.5%", "97.5%", "ESS", "R-hat")]
        for name, draws in self.values.items():
            varying = [
                (label, column, ess, r_hat)
                for (label, column), ess, r_hat in zip(
                    _labelled(name, draws), np.ravel(self.ess[name]), np.ravel(self.r_hat[name]), strict=True
                )
                if np.ptp(column)
            ]
            for label, column, ess, r_hat in varying[:_MOST_PRINTED]:
                error = float(column.std(ddof=1))
                low, median, high = (with_error(value, error)[0] for value in np.quantile(column, [0.025, 0.5, 0.975]))
                rows.append((label, median, f"{error:#.3g}", low, high, f"{ess:.0f}", f"{r_hat:.3f}"))
            if len(varying) > _MOST_PRINTED:
                rows.append((f"{name}: {len(varying) - _MOST_PRINTED:,} more", "", "", "", "", "", ""))
        first, *others = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = ["  ".join(["", label.ljust(first), *map(str.rjust, cells, others)]).rstrip() for label, *cells in rows]
        return "\n".join(map(printable, [*lines, *(f"Warning: {text}" for text in self.warnings)]))

    def columns(self, names: Sequence[str] | str | None = None) -> list[tuple[str, Floats]]:
        """The label and the draws of each single value.

        Parameters
        ----------
        names : str or sequence of str, optional
            Only those of these parameters. By default all, the shared ones first.
        """
        if names is None:
            names = sorted(self.values, key=lambda name: self.values[name].size)
        columns = []
        for name in [names] if isinstance(names, str) else names:
            if name not in self.values:
                raise InputError(f"{name!r} is not a parameter.{did_you_mean(name, self.values)}")
            columns += _labelled(name, self.values[name])
        return columns

    def plot(self, path: FilePath | None = None, names: Sequence[str] | str | None = None) -> Figure:
        """A corner plot: a histogram of each value, and for each pair the contours that hold 68% and 95%.

        Parameters
        ----------
        path : path, optional
            Where to save it.
        names : str or sequence of str, optional
            The parameters to show. By default the first eight values, the shared ones first.
        """
        figure = corner_figure(self.columns(names), bool(self.warnings), names is not None, managed=path is None)
        if path is not None:
            figure.savefig(path, dpi=110)
        return figure
