"""The result of `gd.fit`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..archive import FilePath
from ..errors import InputError
from ..passes.pointwise import values_by_name
from ..passes.session import Session
from ..solvers.settings import Settings
from . import html, plots, report, storage, tables
from .intervals import ONE_SIGMA, Bootstrap, bootstrap, profile_interval
from .precise import PreciseFit, refine
from .summary import Summary


class FitResult(Summary):
    """Values and errors by name, how the fit went, and whatever is large on request. See docs/api.md."""

    def __str__(self) -> str:
        return report.text_report(self)

    def __repr__(self) -> str:
        return f"<FitResult: {self.status}, chi2 = {self.chi2:.8g}, dof = {self.dof}>"

    def _repr_html_(self) -> str:
        return html.fragment(self)

    def profile(
        self, name: str, index: int | tuple[int, ...] | None = None, level: float = ONE_SIGMA, client: Any = None
    ) -> tuple[float, float]:
        """The profile-likelihood interval of `values[name]`, or of `values[name][index]`.

        An end is the parameter's bound, or infinite, if chi2 does not rise enough before that.
        """
        self._free_slots(name)
        slots = np.asarray(self._layout.slots[name].pick(np.arange(len(self._layout.start))))
        if index is None and slots.size > 1:
            raise InputError(f"{name!r} has {slots.size} values: say which, with index=.")
        slot = int(slots.item() if index is None else slots[index])
        if not self._layout.is_free[slot]:
            raise InputError(f"{self._layout.label(slot)} is fixed, so it has no interval.")
        value, error = (
            self._curves.values[slot],
            float(np.asarray(self.stderr[name])[() if index is None else index].item()),
        )
        rise = self._quantile(level) ** 2 * self._uncertainty.variance
        if not rise > 0:
            raise InputError("The residuals leave no estimate of the noise, so there is no interval. Give sigma.")
        guess = self._quantile(level) * error if 0 < error < math.inf else abs(value) or 1.0
        session = Session(self._curves.problem, Settings(), client)
        try:
            return profile_interval(
                session, self._curves.values, session.problem.column_of[slot], self.cost, rise, guess
            )
        finally:
            session.close()

    def bootstrap(self, samples: int = 200, method: str = "residuals", seed: int = 0, client: Any = None) -> Bootstrap:
        """Fit simulated repeats of the data: with its own "residuals" or "pairs" redrawn, or with "parametric" noise.

        Counts are redrawn from the fitted Poisson means. With a Dask `client`, the fits are spread over its workers.
        """
        if self.dof <= 0:
            raise InputError("A bootstrap needs more points than free parameters.")
        widening, deviation = math.sqrt(self.points / self.dof), math.sqrt(self._uncertainty.variance)
        by_name = partial(values_by_name, self._curves.problem)
        return bootstrap(self._curves, widening, deviation, samples, method, seed, client, by_name)

    def refine(self, digits: int = 34) -> PreciseFit:
        """Carry the fit on with this many digits, integrals included; 34 is quadruple precision. Slow."""
        return refine(self._curves.problem, self._curves.values, digits, self.absolute_sigma)

    def plot(
        self,
        path: FilePath | None = None,
        datasets: Sequence[int | str] | None = None,
        logx: bool = False,
        logy: bool = False,
    ) -> Any:
        """A Matplotlib figure of data, fit, band and residuals, also saved if `path` is given.

        Of more than 12 datasets, it shows those that fit worst, unless `datasets` says which.
        """
        figure = plots.fit_figure(self, datasets, logx, logy, managed=path is None)
        if path is not None:
            figure.savefig(path, dpi=130)
        return figure

    def to_frame(self) -> Any:
        """A pandas table with a row for each value: name, dataset, index, value, stderr, state."""
        return tables.parameter_frame(self)

    def to_html(self, logx: bool = False, logy: bool = False) -> str:
        """A self-contained page that reports the fit."""
        return html.page(self, logx, logy)

    def save(self, path: FilePath) -> None:
        """Write the result to one file, all at once, for `gd.load`."""
        storage.save(self, path)


def load(path: FilePath, model: Any = None) -> FitResult:
    """A saved result. It predicts from the saved tape; a model that was not compiled has to be given again."""
    return FitResult(**storage.load_fields(path, model))
