"""Whether a launcher such as mpirun or srun started this process, and MPI itself if so."""

from __future__ import annotations

import importlib
import os
from types import ModuleType

from ..errors import ClusterError, optional_module
from .job_log import JOB_VARIABLE

_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE")


def launched_ranks() -> int | None:
    """How many MPI ranks were started with this one. None if a launcher started it, but did not say."""
    for name in _SIZE_VARIABLES:
        if name in os.environ:
            return int(os.environ[name])
    if "PMIX_RANK" not in os.environ:
        return 1
    tasks = os.environ.get("SLURM_STEP_NUM_TASKS")  # PMIx itself keeps the size out of the environment
    return int(tasks) if tasks else None


def is_launched() -> bool:
    """Whether a batch job or MPI's launcher has set up a cluster for this process to join."""
    if JOB_VARIABLE in os.environ:
        return True
    return (launched_ranks() or load_mpi().COMM_WORLD.size) > 1


def load_mpi() -> ModuleType:
    """mpi4py's module MPI. mpi4py does not bring the MPI library, so either may be what is missing."""
    try:
        return importlib.import_module("mpi4py.MPI")
    except (ImportError, RuntimeError) as error:
        optional_module("mpi4py", "mpi")
        raise ClusterError(
            f"mpi4py is installed, but cannot load the MPI library libmpi ({str(error).splitlines()[0]}). Load your "
            "site's MPI module, in a job through the site file's `setup`; or install one (on Debian: openmpi-bin)."
        ) from error
