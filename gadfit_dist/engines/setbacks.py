"""Why a function is not compiled, whose doing that is, and what to tell the user."""

from __future__ import annotations

import dis
import linecache
from types import TracebackType

from ..errors import InputError
from ..tracing.branches import Untraceable

# What Python and NumPy raise when they are handed something other than they expect.
_MISFITS = (TypeError, ValueError, AttributeError, IndexError, NotImplementedError)
_OUR_PACKAGE = __name__.partition(".")[0]


class OurFault(Untraceable):
    """An error in our own code, on a function that runs on plain NumPy."""


def function_name(function: object) -> str:
    return str(getattr(function, "__name__", type(function).__name__))


def _package_of(step: TracebackType) -> str:
    return str(step.tb_frame.f_globals.get("__name__", "")).partition(".")[0]


def _steps(error: BaseException) -> list[TracebackType]:
    """Of its traceback, without NumPy's and SciPy's, which only do what their caller asked."""
    steps = []
    step = error.__traceback__
    while step is not None:
        if _package_of(step) not in ("numpy", "scipy"):
            steps.append(step)
        step = step.tb_next
    return steps


def _place(step: TracebackType) -> str:
    return f"{step.tb_frame.f_code.co_filename}:{step.tb_lineno}"


def _users_place(error: BaseException) -> str:
    """The innermost line of their own code; empty if the error did not pass through any."""
    places = [_place(step) for step in _steps(error) if _package_of(step) != _OUR_PACKAGE]
    places = [place for place in places if "site-packages" not in place] or places
    return places[-1] if places else ""


def _is_raise_statement(step: TracebackType) -> bool:
    return dis.opname[step.tb_frame.f_code.co_code[step.tb_lasti]] == "RAISE_VARARGS"


def as_refusal(error: Exception) -> Untraceable | None:
    """What an error means that came up while a function ran on tracers or duals.

    In the user's code it means that this code needs real numbers. In ours it is our fault: one that only costs speed
    if some call was not foreseen, and otherwise (None) one that must not be passed over.
    """
    if isinstance(error, Untraceable):
        error.place = error.place or _users_place(error)
        return error
    if isinstance(error, InputError | ImportError | MemoryError):
        return None
    last = _steps(error)[-1]
    place = _users_place(error)
    what = f"{type(error).__name__}: {error}"
    if _package_of(last) != _OUR_PACKAGE or (isinstance(error, _MISFITS) and _is_raise_statement(last)):
        return Untraceable(f"following its derivatives fails with {what}", "", place)
    if isinstance(error, _MISFITS):
        return OurFault(f"of a fault in gadfit-dist, not in the function ({what}, in {_place(last)})", "", place)
    return None


def _quoted(function: object, place: str) -> str:
    code = getattr(getattr(function, "__wrapped__", function), "__code__", None)
    if not place and code:
        place = f"{code.co_filename}:{code.co_firstlineno}"
    if not place:
        return ""
    file, _, number = place.rpartition(":")
    line = linecache.getline(file, int(number)).strip()
    return f" At {place}: {line}" if line else f" At {place}"


def describe_setback(function: object, refusal: Untraceable, engine: str) -> str:
    """Why a function is on this engine, with the line that caused it and the way back."""
    remedy = refusal.remedy or "give x and the parameters only to functions of NumPy and SciPy, or to a gd.operation"
    advice = "Please report it." if isinstance(refusal, OurFault) else f"To compile it, {remedy}."
    return (
        f"{function_name(function)} runs on the slower {engine} engine, because {refusal.reason}."
        f"{_quoted(function, refusal.place)}\n{advice}"
    )
