"""What `fit` and `show` print and write."""

from __future__ import annotations

import io
import json
import re
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..archive import replacing
from ..errors import InputError, optional_module, require_choice, warn
from ..io.fit_file import as_range
from ..results import plots, tables
from ..results.result import FitResult
from .arguments import CONVERGED, NOT_CONVERGED

RESULT_FILE = "result.npz"
_OUR_FILES = re.compile(
    r"(result\.npz|report\.html|(parameters|fitted|curves(-\d+)?)\.csv|(fit|convergence|correlations|parameters)\.png)"
)
_JSON_FIELDS = """converged status message chi2 dof reduced_chi2 aic bic values stderr undetermined at_bounds warnings
    notes omitted iterations engine method loss chi2_per_dataset""".split()  # noqa: SIM905


def _as_json(value: Any) -> Any:
    """JSON has no NaN or infinity, so those become null."""
    if isinstance(value, dict):
        return {key: _as_json(item) for key, item in value.items()}
    if isinstance(value, float | np.ndarray):
        return np.where(np.isfinite(value), value, np.array(None)).tolist()
    return value


def announce(result: FitResult, as_json: bool) -> int:
    """Print the result, and return the exit code that it stands for."""
    fields = {name: getattr(result, name) for name in _JSON_FIELDS} | {"datasets": [d.name for d in result.datasets]}
    text = json.dumps(_as_json(fields), allow_nan=False) if as_json else str(result)
    encoding = sys.stdout.encoding or "utf-8"
    # One write, or mpirun may put another rank's output before the line's end.
    sys.stdout.write((text + "\n").encode(encoding, "backslashreplace").decode(encoding))
    return CONVERGED if result.converged else NOT_CONVERGED


@dataclass
class Folder:
    """Making one checks all that can be checked before the fit, so that no fit is lost to a slip here."""

    directory: str
    overwrite: bool = False
    grid: str = "linear"
    points: int = 200
    grid_range: Any = None
    separate: bool = False
    logy: bool = False

    def __post_init__(self) -> None:
        self.path = Path(self.directory)
        require_choice("grid", self.grid, ("linear", "log"))
        if not 2 <= self.points <= 10**6:
            raise InputError(f"The grid needs from 2 to 1000000 points, not {self.points}.")
        if self.grid_range is not None:
            self.grid_range = as_range(self.grid_range, "The grid's range")
            if not np.isfinite(self.grid_range).all():
                raise InputError("The grid's range needs both ends.")
            tables.grid(self.grid_range[0], self.grid_range[1], 2, self.grid == "log")
        if not next(part for part in (self.path, *self.path.parents) if part.exists()).is_dir():
            raise InputError(f"{self.path} cannot be a folder, since a file is in the way.")
        if (earlier := self._earlier_files()) and not self.overwrite:
            raise InputError(
                f"{earlier[0]} exists. Choose another folder, or replace the earlier run with --overwrite."
            )

    def _earlier_files(self) -> list[Path]:
        return sorted(path for path in self.path.glob("*") if _OUR_FILES.fullmatch(path.name))

    def _tables(self, result: FitResult) -> Iterator[tuple[str, Callable[[], str]]]:
        numbers = range(len(result.datasets))
        yield "parameters.csv", lambda: tables.parameter_csv(result)
        yield "fitted.csv", lambda: tables.fitted_csv(result, numbers)
        if any(dataset.variables or dataset.is_complex for dataset in result.datasets):
            return  # there is no one grid for several variables
        for name, some in (
            [(f"curves-{n}.csv", [n]) for n in numbers] if self.separate else [("curves.csv", list(numbers))]
        ):
            yield (name, partial(tables.curve_csv, result, some, self.points, self.grid == "log", self.grid_range))

    def _pictures(self, result: FitResult) -> Iterator[tuple[str, Callable[[], bytes | str | None]]]:
        def png(figure: Any) -> bytes | None:
            if figure is None:
                return None
            figure.savefig(data := io.BytesIO(), format="png", dpi=130)
            return data.getvalue()

        optional_module("matplotlib", "plot")
        yield "report.html", lambda: result.to_html(self.grid == "log", self.logy)
        yield "fit.png", lambda: png(plots.fit_figure(result, None, self.grid == "log", self.logy))
        yield "parameters.png", lambda: png(plots.series_figure(result))
        yield "correlations.png", lambda: png(plots.correlation_figure(result))
        yield "convergence.png", lambda: png(plots.convergence_figure(result))

    def write(self, result: FitResult) -> None:
        """The result comes first, since all else can be made again from it. An earlier run's other files go."""
        self.path.mkdir(parents=True, exist_ok=True)
        stale = set(self._earlier_files() if self.overwrite else ()) - {self.path / RESULT_FILE}
        result.save(self.path / RESULT_FILE)
        try:
            for source in (self._tables, self._pictures):
                for name, make in source(result):
                    try:
                        content = make()
                    except InputError as error:
                        warn(f"{name} is not written. {error}")
                        continue
                    if content is not None:
                        with replacing(self.path / name) as file:
                            file.write(content.encode() if isinstance(content, str) else content)
                        stale.discard(self.path / name)
        except ImportError as error:
            warn(
                f"The plots and the report are not written. {error} Then run: gadfit-dist show DIR --output DIR "
                "--overwrite"
            )
        for path in stale:
            path.unlink()


def folder_for(output: dict[str, Any]) -> Folder | None:
    return Folder(**output) if "directory" in output else None
