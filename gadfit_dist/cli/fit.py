"""gadfit-dist fit"""

from __future__ import annotations

import argparse
import contextlib
import sys
import warnings

from ..bars import bars_shown
from ..errors import FitWarning, InputError
from ..execution.connect import connect
from ..execution.launch import is_launched
from ..fitting.fitter import fit
from ..fitting.progress import FitState
from ..io.fit_file import Keys
from ..io.fit_setup import set_up
from ..problem.dataset import SIGMA_RULES
from ..results.sampling import check_request
from .flags import fit_settings
from .output import conclude, folder_for

_TOLD_ELSEWHERE = ("files", "x", "y", "imag", "sigma", "model", "noise")


def _show_progress(state: FitState) -> None:
    line = f"iteration {state.iteration}  chi2 {state.chi2:.10g}  {state.seconds:.1f} s"
    print(f"\r{line}\033[K" if sys.stderr.isatty() else line + "\n", end="", file=sys.stderr, flush=True)


def _data_options(entries: list[Keys]) -> dict[str, str]:
    """How the data was read and cut. Its files and columns are with the datasets."""
    options: dict[str, str] = {}
    for number, entry in enumerate(entries):
        prefix = f"data[{number}]." if len(entries) > 1 else ""
        options |= {prefix + key: repr(value) for key, value in entry.items() if key not in _TOLD_ELSEWHERE}
        if isinstance(entry.get("sigma"), float) or entry.get("sigma") in tuple(SIGMA_RULES):
            options[f"{prefix}sigma"] = repr(entry["sigma"])
    return options


def run(arguments: argparse.Namespace) -> int:
    if arguments.workers is not None and arguments.scheduler:
        raise InputError("Give --workers to start a cluster, or --scheduler to join one; not both.")
    settings, base = fit_settings(arguments)
    options = settings["options"]
    if taken := {"client", "callback", "model", "data", "params"} & set(options):
        raise InputError(f"{sorted(taken)[0]} cannot be set as an option of the command.")
    draws = settings.get("sample")
    if draws is not None:
        check_request(draws, options.get("seed", 0))
    with contextlib.ExitStack() as stack:
        # Under MPI only one rank returns from connect, so that comes first there; else bad input should.
        client = stack.enter_context(connect()) if is_launched() else None
        stack.enter_context(bars_shown(not arguments.quiet))
        folder = folder_for(settings["output"])
        setup = set_up(settings, base)
        if client is None and (arguments.workers is not None or arguments.scheduler):
            client = stack.enter_context(connect(arguments.scheduler, workers=arguments.workers))
        if sys.stderr.isatty() and not arguments.quiet:
            stack.callback(print, "\r\033[K", end="", file=sys.stderr, flush=True)
        stack.enter_context(warnings.catch_warnings())
        # The report says all but these two, which cannot wait for it.
        warnings.filterwarnings("ignore", r"(?!The model |The checkpoint )", FitWarning)
        if arguments.quiet:
            options["progress"] = False
        # A callback would keep several starts from running side by side. They have a bar of their own.
        shows_iterations = not (arguments.quiet or is_launched()) and options.get("starts", 1) == 1
        result = fit(
            setup.model,
            setup.datasets,
            setup.params,
            client=client,
            noise=setup.noise,
            callback=_show_progress if shows_iterations else None,
            **options,
        )
        result.recipe.options |= _data_options(settings["data"])
        posterior = None
        try:
            if draws is not None:
                posterior = result.sample(draws, options.get("seed", 0), client)
        finally:  # whatever becomes of the sampling, the fit is kept
            stack.close()
            code = conclude(result, posterior, arguments.json, folder)
    return code
