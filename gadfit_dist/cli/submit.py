"""gadfit-dist submit"""

from __future__ import annotations

import argparse
import dataclasses
import os
import re
import shutil
import sys
from pathlib import Path

from ..errors import ClusterError, InputError, optional_module
from ..execution.batch_systems import BATCH_SYSTEMS
from ..execution.job_folder import folder_name
from ..execution.job_script import job_script
from ..execution.jobs import Job
from ..io.fit_file import load_fit_file, load_toml

SITE_VARIABLE = "GADFIT_DIST_SITE"
_LONGEST_NAME = 40


def _name_after(script: Path) -> str:
    """Some schedulers want a letter first."""
    name = re.sub(r"[^A-Za-z0-9_.-]+", "_", script.stem)[:_LONGEST_NAME]
    return name if name[0].isalpha() else f"fit{name}"


def _job(arguments: argparse.Namespace, script: Path) -> Job:
    """Flags override the site file."""
    site = arguments.site or os.environ.get(SITE_VARIABLE)
    given = {field.name: getattr(arguments, field.name, None) for field in dataclasses.fields(Job)}
    flags = {name: value for name, value in given.items() if value is not None}
    job = Job.from_settings({"name": _name_after(script)} | (load_toml(Path(site)) if site else {}) | flags)
    if job.mpi and flags.keys() & {"driver_memory", "driver_walltime"}:
        raise InputError("With --mpi the driver is one rank of the workers' job, and has their memory and wall time.")
    return job


def run(arguments: argparse.Namespace) -> int:
    script = Path(arguments.script)
    if not script.is_file():
        raise InputError(f"There is no script or fit file {script}.")
    job = _job(arguments, script)
    command = [str(script.resolve()), *arguments.passed_on]
    if script.suffix.lower() == ".toml":
        load_fit_file(script)  # a slip should show now, not after a wait in the queue
        command = ["-m", "gadfit_dist", "fit", *command]
    text = job_script(job, command, os.getcwd())
    kept = Path(folder_name(job.name, command))
    can_resume = any(kept.glob("*.npz"))
    if arguments.dry_run:
        if can_resume:
            print(f"This script resumes from {kept}. A dry run removes nothing.", file=sys.stderr)
        print(text, end="")
        return 0
    if job.mpi:
        optional_module("dask_mpi", "mpi")
    else:
        optional_module("dask_jobqueue", "jobs")
    system = BATCH_SYSTEMS[job.scheduler]
    if not shutil.which(system.submit_command):
        raise ClusterError(
            f"{system.submit_command} is not on the PATH. Run this on the cluster's login node, or use --dry-run."
        )
    stale = list(kept.glob("*.npz")) if arguments.fresh else []
    # Set aside before the job can start, and deleted only once it is accepted: a refusal loses nothing.
    aside = [path.replace(path.with_suffix(".stale")) for path in stale]
    try:
        printed = system.submit(text)
    except ClusterError:
        for path, original in zip(aside, stale, strict=True):
            path.replace(original)
        raise
    for path in aside:
        path.unlink(missing_ok=True)
    if can_resume and arguments.fresh:
        print(f"Starting over: the checkpoints in {kept} are removed.", file=sys.stderr)
    elif can_resume:
        print(f"The job resumes from the checkpoints in {kept}. To start over, use --fresh.", file=sys.stderr)
    print(printed, end="")
    return 0
