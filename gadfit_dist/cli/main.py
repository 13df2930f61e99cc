"""Run a subcommand, and turn what goes wrong into one message and an exit code."""

from __future__ import annotations

import errno
import importlib
import os
import re
import sys
import traceback
import warnings
from collections.abc import Sequence

from ..errors import ClusterError, FitWarning, InputError
from .arguments import BAD_INPUT, CLUSTER_FAILED, INTERRUPTED, parse

_OUR_FAULT = 70  # not Python's own 1, which here means "not converged"
_BROKEN_PIPE = 141  # as a shell reports a death by SIGPIPE
_MODEL_MODULE = "gadfit_dist_model_"  # begins the name under which a user's file is loaded
_LESS_MEMORY = (
    "Fit fewer points (--x-range) or parameters, leave the data in a Parquet, .npy or HDF5 file (--lazy), or use a "
    "cluster (--scheduler)."
)


def _show_warning(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
    if issubclass(category, FitWarning):
        print(f"warning: {message}", file=sys.stderr)


def _describe(error: Exception) -> tuple[str, int] | None:
    """None for a fault of our own, whose traceback is wanted."""
    notes = " ".join(getattr(error, "__notes__", ()))
    if isinstance(error, ClusterError):
        return str(error), CLUSTER_FAILED
    if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
        detail = f" ({error})" if str(error) else ""
        return f"This machine has run out of memory{detail}. {_LESS_MEMORY}", BAD_INPUT
    if isinstance(error, InputError | ImportError):
        hint = " --imag names the column of y's imaginary part." if "or give complex y" in str(error) else ""
        return f"{error}{hint}", BAD_INPUT
    frames = list(traceback.walk_tb(error.__traceback__))
    users = [(frame, line) for frame, line in frames if frame.f_globals.get("__name__", "").startswith(_MODEL_MODULE)]
    if "Raised by the model" in notes or frames[-1] in users:
        frame, line = (users or frames)[-1]
        hint = " In Python, a power is written **, not ^." if re.search(r"xor|\^", str(error)) else ""
        place = f"{frame.f_code.co_filename}, line {line}"
        return f"{type(error).__name__}: {error} ({place}).{hint} {notes}".rstrip(), BAD_INPUT
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}." if error.filename else str(error), BAD_INPUT
    return None


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parse(sys.argv[1:] if argv is None else argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", FitWarning)
            warnings.showwarning = _show_warning
            code: int = importlib.import_module(f".{arguments.command}", __package__).run(arguments)
        sys.stdout.flush()
    except KeyboardInterrupt:
        print("\ngadfit-dist: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:  # the reader, such as `head`, has what it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except Exception as error:
        described = _describe(error)
        if described is None:
            traceback.print_exc()
            return _OUR_FAULT
        message, code = described
        print(f"gadfit-dist: error: {message}", file=sys.stderr)
    return code
