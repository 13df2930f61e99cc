"""gadfit-dist doctor"""

from __future__ import annotations

import argparse
import importlib.metadata
import platform
import shutil
import subprocess
import sys

from .. import __version__
from ..calculus.integration import integrate
from ..execution.threads import allowed_cores
from ..kernels.machine import available_targets, current_target, libmvec
from ..linalg.scalapack_library import INSTALL

_PACKAGES = {
    "required": "numpy scipy llvmlite dask distributed tqdm",
    "[plot]": "matplotlib",
    "[tables]": "pandas pyarrow openpyxl h5py",
    "[ode]": "scikit-sundae",
    "[precision]": "mpmath",
    "[dashboard]": "bokeh",
    "[jobs]": "dask-jobqueue cryptography",
    "[mpi]": "dask-mpi mpi4py scalapack4py",
}
_BATCH_COMMANDS = {"sbatch": "slurm", "pbsnodes": "pbs", "bsub": "lsf", "qconf": "sge"}
_LARGEST_ERROR = 1e-10  # of the test integral: its default tolerance
_NO_START = "import mpi4py; mpi4py.rc.initialize = False; from mpi4py import MPI; "


def _version(package: str) -> str:
    try:
        return f"{package} {importlib.metadata.version(package)}"
    except importlib.metadata.PackageNotFoundError:
        return f"{package} is missing"


def _probe(code: str) -> str:
    """In a process of its own, since a broken MPI can take down whoever loads it."""
    try:
        done = subprocess.run(
            [sys.executable, "-c", _NO_START + code], capture_output=True, text=True, timeout=60, check=False
        )
    except subprocess.TimeoutExpired:
        return ""
    return "" if done.returncode else done.stdout.strip()


def run(arguments: argparse.Namespace) -> int:
    target = current_target()
    error = abs(integrate(lambda t: t**0.5, 0, 1) * 1.5 - 1)
    works = error < _LARGEST_ERROR
    batch_systems = [name for command, name in _BATCH_COMMANDS.items() if shutil.which(command)]
    mpi = _probe("print(MPI.Get_library_version().split(',')[0].splitlines()[0])")
    scalapack = mpi and _probe(
        "from gadfit_dist.linalg.scalapack_library import library; print(library().blacs._name or 'found')"
    )
    uses_libmvec = libmvec() is not None and bool(target.libmvec_isa)
    rows = {
        "gadfit-dist": (
            f"{__version__}, Python {platform.python_version()}, {platform.machine()}, {allowed_cores()} cores"
        ),
        "SIMD path": f"{target.name} (this processor runs {', '.join(available_targets())})",
        "compiler": "works" if works else f"WRONG: a test integral is off by {error:.2g}",
        "libmvec": "in use" if uses_libmvec else "not in use; NumPy's and SciPy's own loops stand in",
        "MPI": f"{mpi}; mpirun: {shutil.which('mpirun') or 'not on the PATH'}" if mpi else "not available",
        "ScaLAPACK": scalapack or f"not available. {INSTALL}",
        "batch system": ", ".join(batch_systems) or "none found",
        **{extra: ", ".join(map(_version, packages.split())) for extra, packages in _PACKAGES.items()},
    }
    print("\n".join(f"{name:<14}{text}" for name, text in rows.items()))
    return 0 if works else 1
