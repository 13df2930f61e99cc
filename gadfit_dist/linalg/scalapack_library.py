"""Find a ScaLAPACK that goes with the MPI that is running."""

from __future__ import annotations

import ctypes
import ctypes.util
import os
from functools import cache
from typing import TYPE_CHECKING

from ..errors import ClusterError

if TYPE_CHECKING:
    from scalapack4py import ScaLAPACK4py

INSTALL = (
    "Install MPI and ScaLAPACK (on Debian: openmpi-bin and libscalapack-openmpi2.2) and gadfit-dist's extra [mpi]; "
    "SCALAPACK_LIB_PATH names a library in an unusual place."
)


def _mpi_entry(loaded: ctypes.CDLL) -> int | None:
    """The address of MPI_Init in the MPI that a library was linked with."""
    entry = getattr(loaded, "MPI_Init", None)
    return None if entry is None else ctypes.cast(entry, ctypes.c_void_p).value


def _load(mpi_name: str) -> ctypes.CDLL:
    """Debian names each build after its MPI. That one is preferred, unless the user has chosen."""
    from scalapack4py.library_loader import load_scalapack

    is_chosen = os.environ.get("SCALAPACK_LIB_PATH") or os.environ.get("MKLROOT")
    flavour = "openmpi" if "Open MPI" in mpi_name else "mpich"
    if not is_chosen and (name := ctypes.util.find_library(f"scalapack-{flavour}")):
        return ctypes.CDLL(name)
    loaded: ctypes.CDLL = load_scalapack()
    return loaded


@cache
def library() -> ScaLAPACK4py:
    try:
        from mpi4py import MPI
        from scalapack4py import ScaLAPACK4py

        mpi_name = MPI.Get_library_version().split(",")[0].splitlines()[0]
        running = _mpi_entry(ctypes.CDLL(MPI.__file__)) or _mpi_entry(ctypes.CDLL(None))
        loaded = _load(mpi_name)
    except (ImportError, OSError, RuntimeError) as error:
        reason = str(error).splitlines()[0].removesuffix(" Either:")
        raise ClusterError(f"ScaLAPACK is not available ({reason}). {INSTALL}") from error
    linked = _mpi_entry(loaded)
    if running and linked and linked != running:  # its first call would crash the process
        raise ClusterError(
            f"The ScaLAPACK {loaded._name} was built for another MPI than the one that is running, {mpi_name}. "
            "Point SCALAPACK_LIB_PATH at a build for that MPI."
        )
    return ScaLAPACK4py(loaded)
