"""The command's flags."""

from __future__ import annotations

import argparse
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from .. import __version__
from ..errors import did_you_mean

CONVERGED = 0
NOT_CONVERGED = 1
BAD_INPUT = 2
CLUSTER_FAILED = 3
INTERRUPTED = 130

_FIT_EXAMPLES = """examples:
  gadfit-dist fit run*.csv --model "a*exp(-x/tau)+b" --param tau=10 --local a=50 --local b=1
  gadfit-dist fit spectrum.xlsx --model "gaussian + line" --output results
  gadfit-dist fit fit.toml --workers 4 --json

exit codes: 0 converged, 1 not converged, 2 bad input, 3 the cluster failed"""


class _Parser(argparse.ArgumentParser):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        # No abbreviations: a later flag could make one ambiguous, and break a script.
        kwargs.update(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter)
        super().__init__(*args, **kwargs)

    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"gadfit-dist: error: {message} (see {self.prog} --help)\n")


def _add_output(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object in place of the report")
    add("--sample", type=int, metavar="DRAWS", help="also draw from the posterior")
    add("--output", dest="directory", metavar="DIR", help="write tables, plots, report.html and result.npz there")
    add("--overwrite", action="store_true", default=None, help="replace an earlier run's files in DIR")
    add("--grid", choices=("linear", "log"), help="of the fitted curves, and the plots' x axis")
    add("--points", type=int, metavar="N", help="on that grid (default: 200)")
    add("--grid-range", metavar="LOW:HIGH", help="of that grid (default: that of the data)")
    add("--separate", action="store_true", default=None, help="one file of curves per dataset")
    add("--plot-start", action="store_true", default=None, help="also draw the model at the start values")
    add("--logy", action="store_true", default=None, help="a logarithmic y axis in the plots")


def _add_fit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="data files, or one fit file (.toml)")
    add = parser.add_argument_group("model").add_argument
    add("--model", help='a formula in x, a built-in name such as "gaussian + line", or file.py:function')
    add("--noise", help="the standard deviation, to be fitted: a formula in `value`, or file.py:function")
    for flag, metavar, text in (
        ("--param", "NAME[=VALUE]", "a parameter shared by all datasets; a linear one needs no start"),
        ("--local", "NAME[=VALUE[,...]]", "a parameter for each dataset: one start, one each, or none if linear"),
        ("--fix", "NAME[=VALUE[,...]]", "hold a parameter; several values give each dataset a constant"),
        ("--bounds", "NAME=LOW:HIGH", "keep a parameter in a range; either end may be left out"),
        ("--derived", "NAME=FORMULA", "a parameter that follows from others"),
    ):
        add(flag, action="append", default=[], metavar=metavar, help=text)
    add = parser.add_argument_group("data (columns go by name, or by position from 0)").add_argument
    add("--x", metavar="COLUMN[,...]", help="default: 0; none for the row number")
    add("--y", metavar="COLUMN[,...]", help="default: 1; several give a dataset each")
    add("--sigma", help="a column; a constant with a decimal point; sqrt_y, y or inverse_y")
    add("--sigma-x", help="the errors of x: a column, or a constant with a decimal point")
    add("--imag", metavar="COLUMN[,...]", help="the imaginary part, which makes y complex")
    add("--x-range", metavar="LOW:HIGH", help="fit only these points; either end may be left out")
    add("--wide", action="store_true", default=None, help="a dataset for each column but x")
    add("--label", metavar="COLUMN", help="a dataset for each value in this column")
    add(
        "--constant",
        action="append",
        default=[],
        metavar="NAME[=COLUMN]",
        help="a column, by its name, that holds one number for each dataset, such as a dose",
    )
    add("--table", help="one of a file's several tables, by position or by a word of its title; all joins them")
    add("--each-table", action="store_true", default=None, help="a dataset for each of a file's tables")
    add("--transpose", action="store_true", default=None, help="take the rows for columns")
    add("--header", action=argparse.BooleanOptionalAction, help="whether a first row of numbers names the columns")
    add("--lazy", action="store_true", default=None, help="leave .npy, Parquet and HDF5 data for the workers to read")
    add("--omit-nan", action="store_true", help="drop rows with missing values, and say how many")
    add("--delimiter", metavar="CHAR", help="where it cannot be told from the file")
    add("--decimal", metavar="MARK", help=". or , where it cannot be told from the file")
    add("--encoding", help="for names in a code page other than Windows-1252")
    add("--skip", type=int, metavar="N", help="lines to pass over at the top")
    add("--sheet", help="of a workbook with several")
    add = parser.add_argument_group("solver").add_argument
    add("--method", help="lm (default), geodesic, dogleg, double_dogleg, subspace or cg")
    add("--loss", help="linear (default), poisson, huber, cauchy or soft_l1")
    add("--linear-solver", help="auto (default), cholesky, modified_cholesky, qr, svd or scalapack")
    add("--max-iter", type=int, metavar="N")
    add("--no-tables", dest="tables", action="store_false", default=None, help="compute every integral directly")
    add("--checkpoint", metavar="FILE", help="save the state after each iteration, and resume from it")
    add("--option", action="append", default=[], metavar="NAME=VALUE", help="any other option of gd.fit")
    add("--threads", type=int, metavar="N", help="default: all cores")
    add("--workers", type=int, metavar="N", help="start a local Dask cluster of N processes")
    add("--scheduler", metavar="ADDRESS", help="join a Dask cluster")
    add("--quiet", action="store_true", help="show no progress")
    _add_output(parser)


def _add_submit(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "script",
        metavar="SCRIPT",
        help="a Python script that calls gd.connect(), or a fit file; its own arguments follow --",
    )
    add("--scheduler", choices=("slurm", "pbs", "torque", "lsf", "sge"), help="pbs is PBS Pro or OpenPBS")
    add("--site", metavar="FILE", help="defaults for these flags (default: $GADFIT_DIST_SITE)")
    add("--workers", type=int, metavar="N", help="default: 2")
    add("--cores", type=int, metavar="N", help="per worker (default: 1)")
    add("--memory", metavar="SIZE", help="per worker (default: 4GB)")
    add("--walltime", metavar="TIME", help="such as 02:00:00 or 90m (default: 01:00:00)")
    add("--driver-memory", metavar="SIZE", help="of the job that runs the script (default: that of a worker)")
    add("--driver-walltime", metavar="TIME", help="of that job; workers are replaced as theirs run out")
    add("--queue", help="or partition")
    add("--account", help="or project")
    add("--name", help="of the job (default: that of the script)")
    add(
        "--mpi",
        action=argparse.BooleanOptionalAction,
        help="one allocation under MPI, as ScaLAPACK needs (default: a job per worker)",
    )
    add("--interface", help="the network between the nodes, such as ib0")
    add("--tls", action=argparse.BooleanOptionalAction, help="encrypt and authenticate Dask's traffic (default: on)")
    add("--fresh", action="store_true", help="start over, and remove the checkpoints of this command's earlier jobs")
    add("--dry-run", action="store_true", help="print the job script and submit nothing")


def _hint_at_option(flag: str) -> str | None:
    """For an option of `gd.fit` that has no flag of its own."""
    from ..fitting.options import FitOptions  # here, so that --help starts quickly

    name = flag.lstrip("-").replace("-", "_")
    return f" Write --option {name}=VALUE." if name in FitOptions.__optional_keys__ else None


def parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(prog="gadfit-dist", description="Global nonlinear least-squares fits of many curves.")
    parser.add_argument("--version", action="version", version=f"gadfit-dist {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    _add_fit(commands.add_parser("fit", help="fit a model to data files", epilog=_FIT_EXAMPLES))
    show = commands.add_parser("show", help="report a saved result")
    show.add_argument("result", metavar="RESULT", help="a saved result, or the folder that --output wrote")
    _add_output(show)
    _add_submit(commands.add_parser("submit", help="run a fit as a batch job"))
    commands.add_parser("doctor", help="say what this machine offers: SIMD, libmvec, MPI, ScaLAPACK, batch system")

    argv = list(argv)
    passed_on = []
    if argv[:1] == ["submit"] and "--" in argv:
        separator = argv.index("--")
        passed_on = argv[separator + 1 :]
        del argv[separator:]
    for index in reversed(range(1, len(argv))):  # else argparse takes "-5:5" or "-a*x" for a flag
        if argv[index - 1] in ("--x-range", "--grid-range", "--model") and re.match(r"-[^-]", argv[index]):
            argv[index - 1 : index + 1] = [f"{argv[index - 1]}={argv[index]}"]
    arguments, unknown = parser.parse_known_args(argv)
    if unknown:
        command = commands.choices[arguments.command]
        flags = [flag for action in command._actions for flag in action.option_strings]
        flag = unknown[0].partition("=")[0]
        hint = did_you_mean(flag, flags)
        if arguments.command == "fit":
            hint = _hint_at_option(flag) or hint
        command.error(f"{unknown[0]!r} is not expected here.{hint}")
    arguments.passed_on = passed_on
    return arguments
