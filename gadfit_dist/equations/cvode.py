"""SUNDIALS' CVODE, through its C interface.

scikit-sundae ships the library. Its own classes call Python for the rates and print their errors, so solves could
not run side by side. Here each solve has a SUNDIALS context to itself, and only machine code is called back.
"""

from __future__ import annotations

import ctypes
import weakref
from collections.abc import Callable
from ctypes import byref, c_double, c_int, c_int64, c_void_p
from functools import cache
from pathlib import Path
from typing import NamedTuple

from ..arrays import Floats
from ..errors import optional_module

# From cvode.h.
_METHOD_NUMBERS = {"Adams": 1, "BDF": 2}
HIGHEST_ORDERS = {"Adams": 12, "BDF": 5}
ONE_STEP = 2
STEP_TAKEN, STOP_REACHED, ROOT_FOUND = 0, 1, 2
STEP_TOO_SHORT = -3
_MOST_REJECTIONS = 1000  # of one step: so many that it fails only once it cannot be shortened
_FAILURES = {
    -2: "its tolerances ask for more than double precision",
    STEP_TOO_SHORT: "its steps became too short to advance the time",
    -4: "its steps did not converge, however short",
    -6: "the matrix of a step is singular",
}

# The result and the arguments of each function. Sizes go as 64 bits, which serves builds with narrower ones too.
_POINTER = c_void_p
_SIGNATURES: dict[str, tuple[type | None, ...]] = {
    "SUNContext_Create": (c_int, c_int, _POINTER),
    "SUNContext_ClearErrHandlers": (c_int, _POINTER),
    "SUNContext_Free": (c_int, _POINTER),
    "N_VMake_Serial": (_POINTER, c_int64, _POINTER, _POINTER),
    "N_VDestroy": (None, _POINTER),
    "SUNBandMatrixStorage": (_POINTER, c_int64, c_int64, c_int64, c_int64, _POINTER),
    "SUNMatDestroy": (None, _POINTER),
    "SUNLinSol_Band": (_POINTER, _POINTER, _POINTER, _POINTER),
    "SUNLinSolFree": (c_int, _POINTER),
    "CVodeCreate": (_POINTER, c_int, _POINTER),
    "CVodeFree": (None, _POINTER),
    "CVodeInit": (c_int, _POINTER, _POINTER, c_double, _POINTER),
    "CVodeReInit": (c_int, _POINTER, c_double, _POINTER),
    "CVodeRootInit": (c_int, _POINTER, c_int, _POINTER),
    "CVodeSVtolerances": (c_int, _POINTER, c_double, _POINTER),
    "CVodeSetLinearSolver": (c_int, _POINTER, _POINTER, _POINTER),
    "CVodeSetJacFn": (c_int, _POINTER, _POINTER),
    "CVodeSetJacEvalFrequency": (c_int, _POINTER, c_int64),
    "CVodeSetUserData": (c_int, _POINTER, _POINTER),
    "CVodeSetMaxHnilWarns": (c_int, _POINTER, c_int),
    "CVodeSetInitStep": (c_int, _POINTER, c_double),
    "CVodeSetMaxErrTestFails": (c_int, _POINTER, c_int),
    "CVodeSetMaxStep": (c_int, _POINTER, c_double),
    "CVodeSetStopTime": (c_int, _POINTER, c_double),
}


@cache
def library() -> ctypes.PyDLL:
    """Its calls keep the GIL: they are too brief to be worth giving it up. Steps are taken from machine code."""
    binding = Path(optional_module("sksundae._cy_cvode", "ode").__file__)
    # The binding's handle also finds the symbols of the libraries that it links to, wherever they are installed.
    sundials = ctypes.PyDLL(str(binding))
    for name, (result, *arguments) in _SIGNATURES.items():
        if not hasattr(sundials, name):
            raise ImportError(f"gd.odeint needs SUNDIALS 7, but finds no {name} through {binding}.")
        function = getattr(sundials, name)
        function.restype = result
        function.argtypes = arguments
    return sundials


@cache
def function_address(name: str) -> int:
    return ctypes.cast(getattr(library(), name), c_void_p).value or 0


def describe_failure(flag: int) -> str:
    return _FAILURES.get(flag, f"CVODE gave the error {flag}")


class Band(NamedTuple):
    """The shape of a banded Jacobian."""

    size: int
    upper: int
    lower: int

    @property
    def stored_upper(self) -> int:
        """With room for what pivoting fills in."""
        return min(self.size - 1, self.upper + self.lower)

    def offset(self, row: int, column: int) -> int:
        """Of an entry in SUNDIALS' storage, which is by columns."""
        return column * (self.stored_upper + 1 + self.lower) + self.stored_upper + row - column


class Callbacks(NamedTuple):
    """Addresses. Without a Jacobian, CVODE takes differences; without a root function it looks for no events."""

    rates: int
    jacobian: int | None
    root: int | None
    data: int


class Cvode:
    """One integrator. It works on `state` in place, and frees its memory when it is dropped."""

    def __init__(self, method: str, state: Floats, atol: Floats, band: Band, callbacks: Callbacks) -> None:
        self._sundials = sundials = library()
        self._arrays = state, atol  # SUNDIALS holds their addresses
        self._owned: list[tuple[Callable[[object], object], object]] = []
        weakref.finalize(self, _free, self._owned).atexit = False  # a thread may still be stepping at exit
        context = c_void_p()
        _check(sundials.SUNContext_Create(0, byref(context)))
        self._owned.append((sundials.SUNContext_Free, byref(context)))
        _check(sundials.SUNContext_ClearErrHandlers(context))  # they would print; the flags tell us the same

        def vector(values: Floats) -> int:
            return self._own(sundials.N_VMake_Serial(len(values), values.ctypes.data, context), sundials.N_VDestroy)

        self.state_vector = vector(state)
        self.spare_vector = vector(state)  # to be pointed at other memory
        matrix = self._own(sundials.SUNBandMatrixStorage(*band, band.stored_upper, context), sundials.SUNMatDestroy)
        solver = self._own(sundials.SUNLinSol_Band(self.state_vector, matrix, context), sundials.SUNLinSolFree)
        self._tolerances = vector(atol)
        self.memory: int = sundials.CVodeCreate(_METHOD_NUMBERS[method], context)
        self._owned.append((sundials.CVodeFree, byref(c_void_p(self.memory))))
        _check(sundials.CVodeInit(self.memory, callbacks.rates, 0.0, self.state_vector))
        _check(sundials.CVodeSetUserData(self.memory, callbacks.data))
        _check(sundials.CVodeSetLinearSolver(self.memory, solver, matrix))
        _check(sundials.CVodeSetJacFn(self.memory, callbacks.jacobian))
        # A new Jacobian with each new matrix. One that is left over from a singular start, and far too large, could
        # make every correction tiny, and so every step seem exact.
        _check(sundials.CVodeSetJacEvalFrequency(self.memory, 1))
        _check(sundials.CVodeSetMaxHnilWarns(self.memory, -1))  # these warnings go to the standard output
        _check(sundials.CVodeSetMaxErrTestFails(self.memory, _MOST_REJECTIONS))
        if callbacks.root:
            _check(sundials.CVodeRootInit(self.memory, 1, callbacks.root))

    def _own(self, address: int | None, free: Callable[[object], object]) -> int:
        if not address:
            raise MemoryError("SUNDIALS has no memory for the ODE.")
        self._owned.append((free, address))
        return address

    def set_tolerances(self, rtol: float) -> None:
        """With the absolute ones as `atol` holds them now."""
        _check(self._sundials.CVodeSVtolerances(self.memory, rtol, self._tolerances))

    def restart(self, stop: float, first_step: float, longest: float) -> None:
        """Go on from the present state as from an initial value at time 0, and take no step beyond `stop`."""
        sundials = self._sundials
        _check(sundials.CVodeReInit(self.memory, 0.0, self.state_vector))
        _check(sundials.CVodeSetInitStep(self.memory, first_step))
        _check(sundials.CVodeSetMaxStep(self.memory, longest))
        _check(sundials.CVodeSetStopTime(self.memory, stop))


def _check(flag: int) -> None:
    if flag != 0:
        raise RuntimeError(f"SUNDIALS refused to set up an ODE, with the error {flag}.")


def _free(owned: list[tuple[Callable[[object], object], object]]) -> None:
    for free, argument in reversed(owned):
        free(argument)
