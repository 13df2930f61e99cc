"""The errors and warnings that the library raises."""

import difflib
import importlib
import sys
import warnings
from collections.abc import Collection, Iterable
from typing import Any


class InputError(ValueError):
    """Data, parameters or options that cannot be used as given. The message says what to change."""


class ModelError(InputError):
    """A model that fails, or is not finite, where it has to be evaluated."""


class IntegrationError(ModelError):
    """An integral that missed its tolerance."""


class OdeError(ModelError):
    """An ODE that could not be solved up to the times asked for."""


class FitWarning(UserWarning):
    """Something about a fit that its user should know."""


class EngineWarning(FitWarning):
    """A model that could not be compiled and runs on a slower engine."""


class ClusterError(RuntimeError):
    """A cluster that cannot do the work: no workers, a failed MPI rank, a missing library."""


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A sentence to append to a message about an unknown name, or nothing."""
    by_case = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(word.lower(), by_case, n=1)
    return f" Did you mean {by_case[close[0]]!r}?" if close else ""


def require_choice(option: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise InputError(f"{option} must be one of {listed}, not {value!r}.{did_you_mean(str(value), choices)}")


def warn(message: str, category: type[FitWarning] = FitWarning) -> None:
    """Warn at the user's line, however deep in the library this is called."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def optional_module(name: str, extra: str) -> Any:
    """Import a module that one of the package's extras installs."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"This needs {name.split('.')[0]}: install it, or gadfit-dist's extra [{extra}].") from error
