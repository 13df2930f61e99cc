"""Run a subcommand, and turn what goes wrong into one message and an exit code."""

from __future__ import annotations

import importlib
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from typing import Any

from ..errors import ClusterError, FitWarning, InputError
from .arguments import BAD_INPUT, CLUSTER_FAILED, INTERRUPTED, parse


def _show_warning(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
    if issubclass(category, FitWarning):
        print(f"warning: {message}", file=sys.stderr)


def _describe(error: Exception) -> tuple[str, int] | None:
    """None for a fault of our own, whose traceback is wanted."""
    notes = " ".join(getattr(error, "__notes__", ()))
    if isinstance(error, ClusterError):
        return str(error), CLUSTER_FAILED
    if isinstance(error, InputError | ImportError):
        return str(error), BAD_INPUT
    if "Raised by the model" in notes:
        last = traceback.extract_tb(error.__traceback__)[-1]
        return f"{type(error).__name__}: {error} ({last.filename}, line {last.lineno}). {notes}", BAD_INPUT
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
        return 141
    except Exception as error:
        if (described := _describe(error)) is None:
            traceback.print_exc()
            return 70  # not Python's own 1, which here means "not converged"
        print(f"gadfit-dist: error: {described[0]}", file=sys.stderr)
        return described[1]
    return code
