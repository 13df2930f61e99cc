"""What `fit` and `show` print and write."""

from __future__ import annotations

import io
import json
import os
import re
import shlex
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..archive import replacing
from ..errors import InputError, optional_module, require_choice, warn
from ..io.fit_file import Keys, as_range
from ..problem.dataset_table import examples_of
from ..problem.origin import column_choices
from ..results import diagnostic_plots, html, plots, tables
from ..results.corner_plot import corner_figure
from ..results.posterior import Posterior
from ..results.result import FitResult
from .arguments import CONVERGED, NOT_CONVERGED

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_GRID_POINTS = 10**6
RESULT_FILE = "result.npz"
_OUR_FILES = re.compile(
    r"(result\.npz|report\.html|(parameters|fitted|draws|curves(-\d+)?)\.csv"
    r"|(fit|convergence|correlations|parameters|corner)\.png)"
)
_JSON_FIELDS = """converged status message chi2 dof reduced_chi2 aic bic values stderr undetermined at_bounds warnings
    notes omitted iterations engine method loss chi2_per_dataset""".split()  # noqa: SIM905


def _as_json(value: object) -> object:
    """JSON has no NaN or infinity, so those become null."""
    if isinstance(value, dict):
        return {key: _as_json(item) for key, item in value.items()}
    if isinstance(value, float | np.ndarray):
        return np.where(np.isfinite(value), value, np.array(None)).tolist()
    return value


def _posterior_fields(posterior: Posterior) -> dict[str, object]:
    return {
        "median": {name: np.median(draws, axis=0) for name, draws in posterior.values.items()},
        "stderr": posterior.stderr,
        "interval": {name: np.array(posterior.interval(name)) for name in posterior.values},
        "ess": posterior.ess,
        "r_hat": posterior.r_hat,
        "warnings": posterior.warnings,
    }


def _draws_csv(posterior: Posterior) -> str:
    labels, columns = zip(*posterior.columns(), strict=True)
    return tables.csv_text(labels, np.column_stack(columns).tolist())


def announce(result: FitResult, as_json: bool, posterior: Posterior | None = None) -> int:
    """Print the result, and return the exit code that it stands for."""
    fields = {name: getattr(result, name) for name in _JSON_FIELDS}
    fields["datasets"] = [dataset.name for dataset in result.datasets]
    fields["columns"] = column_choices([dataset.origin for dataset in result.datasets])
    if as_json and not any(dataset.is_lazy for dataset in examples_of(result.datasets)):  # it would read them all
        fields["log_likelihood"] = result.log_likelihood
    text = str(result)
    if posterior is not None:
        fields["posterior"] = _posterior_fields(posterior)
        text += f"\n\n{posterior}"
    if as_json:
        text = json.dumps(_as_json(fields), allow_nan=False)
    encoding = sys.stdout.encoding or "utf-8"
    # One write, or mpirun may put another rank's output before the line's end.
    sys.stdout.write((text + "\n").encode(encoding, "backslashreplace").decode(encoding))
    return CONVERGED if result.converged else NOT_CONVERGED


@dataclass
class Folder:
    """Making one checks all that can be checked before the fit, so that no fit is lost to a slip here."""

    directory: str
    overwrite: bool = False
    grid: str | None = None  # linear for the curves, while the plots follow the data
    points: int = 200
    grid_range: tuple[float, float] | None = None
    separate: bool = False
    logy: bool = False
    plot_start: bool | None = None

    def __post_init__(self) -> None:
        self.path = Path(self.directory)
        require_choice("grid", self.grid or "linear", ("linear", "log"))
        if not 2 <= self.points <= _MOST_GRID_POINTS:
            raise InputError(f"The grid needs from 2 to {_MOST_GRID_POINTS} points, not {self.points}.")
        if self.grid_range is not None:
            self.grid_range = as_range(self.grid_range, "The grid's range")
            if not np.isfinite(self.grid_range).all():
                raise InputError("The grid's range needs both ends.")
            tables.grid(self.grid_range[0], self.grid_range[1], 2, self.grid == "log")
        self._check_writable()
        earlier = self._earlier_files()
        if earlier and not self.overwrite:
            raise InputError(
                f"{earlier[0]} exists. Choose another folder, or replace the earlier run with --overwrite."
            )

    def _check_writable(self) -> None:
        """By trying, since permissions do not tell of quotas and read-only mounts. Nothing is left behind."""
        nearest = next(part for part in (self.path, *self.path.parents) if os.path.lexists(part))
        if not nearest.is_dir():
            raise InputError(f"{self.path} cannot be a folder, since a file is in the way.")
        try:
            with tempfile.TemporaryDirectory(dir=nearest, prefix=".gadfit-dist-") as trial:
                inner = Path(trial, *(part for part in self.path.relative_to(nearest).parts if part != ".."))
                inner.mkdir(parents=True, exist_ok=True)
                (inner / RESULT_FILE).write_bytes(b"trial")
        except OSError as error:
            raise InputError(f"The folder {self.path} cannot be written: {error.strerror}.") from None

    def _earlier_files(self) -> list[Path]:
        return sorted(path for path in self.path.glob("*") if _OUR_FILES.fullmatch(path.name))

    def _tables(self, result: FitResult) -> Iterator[tuple[str, Callable[[], str]]]:
        numbers = range(len(result.datasets))
        yield "parameters.csv", lambda: tables.parameter_csv(result)
        yield "fitted.csv", lambda: tables.fitted_csv(result, numbers)
        if any(dataset.variables for dataset in result.datasets):
            return  # there is no one grid for several variables
        files = {f"curves-{n}.csv": [n] for n in numbers} if self.separate else {"curves.csv": list(numbers)}
        for name, some in files.items():
            yield (name, partial(tables.curve_csv, result, some, self.points, self.grid == "log", self.grid_range))

    def _pictures(
        self, result: FitResult, posterior: Posterior | None
    ) -> Iterator[tuple[str, Callable[[], bytes | str | None]]]:
        def png(figure: Figure | None) -> bytes | None:
            if figure is None:
                return None
            data = io.BytesIO()
            figure.savefig(data, format="png", dpi=130)
            return data.getvalue()

        optional_module("matplotlib", "plot")
        logx = None if self.grid is None else self.grid == "log"
        yield "report.html", lambda: html.page(result, logx, self.logy)
        yield "fit.png", lambda: png(plots.fit_figure(result, None, logx, self.logy, start=self.plot_start))
        yield "parameters.png", lambda: png(diagnostic_plots.series_figure(result))
        yield "correlations.png", lambda: png(diagnostic_plots.correlation_figure(result))
        yield "convergence.png", lambda: png(diagnostic_plots.convergence_figure(result))
        if posterior is not None:
            yield "corner.png", lambda: png(corner_figure(posterior.columns(), bool(posterior.warnings)))

    def _write_file(self, name: str, make: Callable[[], bytes | str | None]) -> bool:
        try:
            content = make()
        except InputError as error:
            warn(f"{name} is not written. {error}")
            return False
        if content is None:
            return False
        with replacing(self.path / name) as file:
            file.write(content.encode() if isinstance(content, str) else content)
        return True

    def _write_all(self, result: FitResult, posterior: Posterior | None) -> None:
        """The result comes first, since all else can be made again from it. An earlier run's other files go."""
        self.path.mkdir(parents=True, exist_ok=True)
        stale = set(self._earlier_files() if self.overwrite else ()) - {self.path / RESULT_FILE}
        result.save(self.path / RESULT_FILE)
        files: list[tuple[str, Callable[[], bytes | str | None]]] = list(self._tables(result))
        if posterior is not None:
            files.append(("draws.csv", partial(_draws_csv, posterior)))
        try:
            files += self._pictures(result, posterior)
        except ImportError as error:
            warn(
                f"The plots and the report are not written. {error} Then run: gadfit-dist show DIR --output DIR "
                "--overwrite"
            )
        for name, make in files:
            if self._write_file(name, make):
                stale.discard(self.path / name)
        for path in stale:
            path.unlink()

    def write(self, result: FitResult, posterior: Posterior | None = None) -> None:
        """If the folder fails after all, the result is saved elsewhere, and the error says where."""
        try:
            self._write_all(result, posterior)
        except OSError as error:
            raise InputError(f"Writing to {self.path} failed: {error.strerror or error}. {_rescue(result)}") from error


def _rescue(result: FitResult) -> str:
    """A node's temporary folder comes last, since it may be gone when its job ends."""
    for place in (os.getcwd, lambda: os.path.expanduser("~"), tempfile.gettempdir):
        path = None
        try:
            handle, path = tempfile.mkstemp(".npz", "gadfit-dist-result-", place())
            os.close(handle)
            result.save(path)
        except OSError:
            if path:
                Path(path).unlink(missing_ok=True)
            continue
        command = f"gadfit-dist show {shlex.quote(path)} --output DIR"
        return f"The result is saved as {path}; for the other files, run: {command}"
    return "Nor could the result be saved in the working, the home or the temporary folder."


def folder_for(output: Keys) -> Folder | None:
    return Folder(**output) if "directory" in output else None


def conclude(result: FitResult, posterior: Posterior | None, as_json: bool, folder: Folder | None) -> int:
    """Print and write, and return the exit code. The files are written even if nothing reads what is printed."""
    try:
        return announce(result, as_json, posterior)
    finally:
        if folder:
            folder.write(result, posterior)
