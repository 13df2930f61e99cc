"""The result of `gd.fit`. Its methods import what only they need, so that a plain fit starts sooner."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np

from ..archive import FilePath
from ..errors import InputError
from ..passes.session import Session
from ..problem.inputs import Models
from ..problem.noise import Noises
from ..solvers.settings import Settings
from . import report, tables
from .levels import ONE_SIGMA
from .posterior import Posterior
from .profile import Profile
from .sampling import CHAINS, sample
from .summary import Summary

if TYPE_CHECKING:
    from distributed import Client
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from .bootstrap import Bootstrap
    from .precise import PreciseFit


class FitResult(Summary):
    """What `gd.fit` returns: values and errors by name, how the fit went, and whatever is large on request.

    Attributes
    ----------
    values, stderr : dict
        For each name a float if it is shared, and an array over the datasets if it is local. The error is 0 for a
        fixed value, and infinite for one that the data does not determine.
    chi2, dof, reduced_chi2, aic, bic : float
        How well the model fits. `chi2_per_dataset` has each dataset's share.
    converged : bool
        If it is False, `status` and `message` say why.
    warnings, notes : list of str
        What else to know of this fit. docs/api.md lists all fields.

    Examples
    --------
    >>> result = gd.fit(lambda x, a: a * x, gd.Dataset([1, 2, 3], [2.1, 3.9, 6.0], 0.1), {"a": 1})
    >>> round(result.values["a"], 2), round(result.stderr["a"], 3)
    (1.99, 0.027)
    """

    def __str__(self) -> str:
        return report.text_report(self)

    def __repr__(self) -> str:
        return f"<FitResult: {self.status}, chi2 = {self.chi2:.8g}, dof = {self.dof}>"

    def _repr_html_(self) -> str:
        from . import html

        return html.fragment(self)

    def _free_slot(self, name: str, index: int | tuple[int, ...] | None) -> int:
        self._free_slots(name)  # refuses an unknown name
        slots = np.asarray(self._layout.slots[name].pick(np.arange(len(self._layout.start))))
        if index is None and slots.size > 1:
            raise InputError(f"{name!r} has {slots.size} values: say which, with index=.")
        try:
            slot = int(slots.item() if index is None else slots[index].item())
        except (IndexError, ValueError):
            raise InputError(f"index={index!r} is not one value of {name!r}, which has shape {slots.shape}.") from None
        if not self._layout.is_free[slot]:
            raise InputError(f"{self._layout.label(slot)} is fixed, so it has no interval.")
        return slot

    def profile(
        self,
        name: str,
        index: int | tuple[int, ...] | None = None,
        level: float = ONE_SIGMA,
        client: Client | None = None,
    ) -> tuple[float, float]:
        """The profile-likelihood interval: where the cost, minimised over all other values, has risen enough.

        Parameters
        ----------
        name : str
            The parameter.
        index : int or tuple, optional
            Which of its values, as in `values[name][index]`, if it has several.
        level : float
            The probability that the interval is to hold. By default it is that of one standard error.
        client : dask.distributed.Client, optional
            Runs the fits on its workers.

        Returns
        -------
        low, high : float
            An end is the parameter's bound, or infinite, if the cost does not rise enough before that.

        Examples
        --------
        >>> result = gd.fit(lambda x, a: a * x, gd.Dataset([1, 2, 3], [2.1, 3.9, 6.0], 0.1), {"a": 1})
        >>> [round(end, 3) for end in result.profile("a")]
        [1.966, 2.02]
        """
        slot = self._free_slot(name, index)
        quantile = self._quantile(level)
        rise = quantile**2 * self._uncertainty.variance
        if not rise > 0:
            raise InputError("The residuals leave no estimate of the noise, so there is no interval. Give sigma.")
        errors = np.asarray(self.stderr[name])
        error = float(errors.item() if index is None else errors[index].item())
        values = self._curves.values
        guess = quantile * error if 0 < error < math.inf else abs(values[slot]) or 1.0
        session = Session(self._checked_problem(), Settings(), client)
        try:
            return Profile(session, values, session.problem.column_of[slot], rise).interval(guess)
        finally:
            session.close()

    def bootstrap(
        self,
        samples: int = 200,
        method: Literal["residuals", "pairs", "parametric"] = "residuals",
        seed: int = 0,
        client: Client | None = None,
    ) -> Bootstrap:
        """Fit simulated repeats of the data.

        Parameters
        ----------
        samples : int
            How many.
        method : str
            "residuals" redraws the fit's own residuals, "pairs" redraws whole points, and "parametric" adds Gaussian
            noise to the fit. Counts are redrawn from the fitted Poisson means, unless by pairs.
        seed : int
            The same seed gives the same samples, wherever they are fitted.
        client : dask.distributed.Client, optional
            Spreads the fits over its workers.

        Returns
        -------
        Bootstrap
            With `samples[name]`, `stderr[name]` and `interval(name, level)`.

        Examples
        --------
        >>> result = gd.fit(lambda x, a: a * x, gd.Dataset([1, 2, 3], [2.1, 3.9, 6.0], 0.1), {"a": 1})
        >>> result.bootstrap(20, "parametric").samples["a"].shape
        (20,)
        """
        from .bootstrap import bootstrap

        return bootstrap(self, samples, method, seed, client)

    def sample(self, draws: int = 4000, seed: int = 0, client: Client | None = None, chains: int = CHAINS) -> Posterior:
        """Draw from the posterior: the likelihood times the priors, within the bounds. It needs the extra `sample`.

        A parameter without a prior has a flat one. Chains that have not mixed give a `FitWarning`.

        Parameters
        ----------
        draws : int
            How many, from all chains together. Most are as good as independent.
        seed : int
            The same seed gives the same draws, wherever the chains run.
        client : dask.distributed.Client, optional
            Runs the chains side by side on its workers.
        chains : int
            How many. With a client, more chains use more workers.

        Returns
        -------
        Posterior
            With `values[name]`, `stderr[name]`, `interval(name, level)`, `ess[name]`, `r_hat[name]` and `plot()`.

        Examples
        --------
        >>> result = gd.fit(lambda x, a: a * x, gd.Dataset([1, 2, 3], [2.1, 3.9, 6.0], 0.1), {"a": 1})
        >>> posterior = result.sample(600, chains=2)
        >>> posterior.values["a"].shape, round(float(posterior.stderr["a"]), 2)
        ((600,), 0.03)
        """
        return sample(self, draws, seed, client, chains)

    def refine(self, digits: int = 34) -> PreciseFit:
        """Carry the fit on in more than double precision, integrals included. This is slow, and needs mpmath.

        Parameters
        ----------
        digits : int
            From 16 to 300; 34 is quadruple precision.

        Examples
        --------
        >>> result = gd.fit(lambda x, a: a * x, gd.Dataset([1, 2, 3], [2, 4, 7]), {"a": 1})
        >>> print(result.refine(20).values["a"])  # doctest: +ELLIPSIS
        2.2142857142857...
        """
        from .precise import refine

        return refine(self._checked_problem(), self._curves.values, digits, self.absolute_sigma, self.chi2)

    def plot(
        self,
        path: FilePath | None = None,
        datasets: Sequence[int | str] | None = None,
        logx: bool | None = None,
        logy: bool = False,
        *,
        start: bool | None = None,
        xlabel: str | None = None,
        ylabel: str | None = None,
    ) -> Figure:
        """A Matplotlib figure of data, fit, band and residuals; or maps of them, where the data spans a plane.

        Parameters
        ----------
        path : path, optional
            Where to save it.
        datasets : sequence, optional
            Which to show, by position or name. By default all; of many, those that fit worst.
        logx, logy : bool
            For logarithmic axes. By default x is one if its values spread evenly over decades.
        start : bool, optional
            Also draw the model at the start values. By default, only if the fit has not converged.
        xlabel, ylabel : str, optional
            For x and for the measured values, in place of the names of the file's columns.

        Examples
        --------
        >>> result = gd.fit(lambda x, a: a * x, gd.Dataset([1, 2, 3], [2, 4, 7]), {"a": 1})
        >>> figure = result.plot("fit.png")  # doctest: +SKIP
        """
        from . import plots

        figure = plots.fit_figure(self, datasets, logx, logy, path is None, start, xlabel, ylabel)
        if path is not None:
            figure.savefig(path, dpi=130)
        return figure

    def to_frame(self) -> DataFrame:
        """A pandas table with a row for each value: name, dataset, index, value, stderr, state."""
        return tables.parameter_frame(self)

    def to_html(self, logx: bool | None = None, logy: bool = False) -> str:
        """A self-contained page that reports the fit.

        Parameters
        ----------
        logx, logy : bool
            For logarithmic axes in its plots.
        """
        from . import html

        return html.page(self, logx, logy)

    def save(self, path: FilePath) -> None:
        """Write the result to one file, all at once, for `gd.load`.

        Parameters
        ----------
        path : path
            An earlier file there is replaced only once the new one is whole.
        """
        from . import storage

        storage.save(self, path)


def load(path: FilePath, model: Models | None = None, noise: Noises | None = None) -> FitResult:
    """A saved result.

    Parameters
    ----------
    path : path
        A file from `result.save` or from the command's `--output`.
    model : callable or sequence, optional
        A compiled model is saved with its result. Any other has to be given again before the result can predict.
    noise : callable or sequence, optional
        The same for the noise function, if the fit had one.

    Examples
    --------
    >>> import tempfile
    >>> result = gd.fit(lambda x, a: a * x, gd.Dataset([1, 2, 3], [2, 4, 6]), {"a": 1})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result.save(folder + "/fit.npz")
    ...     round(float(gd.load(folder + "/fit.npz").predict(10)), 6)
    20.0
    """
    from .loading import load_fields

    return FitResult(**load_fields(path, model, noise))
