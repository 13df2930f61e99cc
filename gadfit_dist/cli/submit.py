"""gadfit-dist submit"""

from __future__ import annotations

import argparse
import dataclasses
import os
import re
import shutil
import subprocess
from pathlib import Path

from ..errors import ClusterError, InputError, optional_module
from ..execution.jobs import SUBMIT_COMMANDS, Job, job_script
from ..io.fit_file import load_fit_file, load_toml

SITE_VARIABLE = "GADFIT_DIST_SITE"


def run(arguments: argparse.Namespace) -> int:
    script, site = Path(arguments.script), arguments.site or os.environ.get(SITE_VARIABLE)
    if not script.is_file():
        raise InputError(f"There is no script or fit file {script}.")
    flags = {f.name: value for f in dataclasses.fields(Job) if (value := getattr(arguments, f.name, None)) is not None}
    name = re.sub(r"[^A-Za-z0-9_.-]+", "_", script.stem)[:40]
    job = Job.from_settings(
        {"name": name if name[0].isalpha() else f"fit{name}"} | (load_toml(Path(site)) if site else {}) | flags
    )
    command = [str(script.resolve()), *arguments.passed_on]
    if script.suffix.lower() == ".toml":
        load_fit_file(script)  # a slip should show now, not after a wait in the queue
        command = ["-m", "gadfit_dist", "fit", *command]
    text = job_script(job, command, os.getcwd())
    if arguments.dry_run:
        print(text, end="")
        return 0
    optional_module(*(("dask_mpi", "mpi") if job.mpi else ("dask_jobqueue", "jobs")))
    if not (program := shutil.which(SUBMIT_COMMANDS[job.scheduler])):
        raise ClusterError(
            f"{SUBMIT_COMMANDS[job.scheduler]} is not on the PATH. Run this on the cluster's login node, or use "
            "--dry-run."
        )
    done = subprocess.run([program], input=text, capture_output=True, text=True, check=False)
    if done.returncode:
        raise ClusterError(f"The scheduler refused the job: {done.stderr.strip() or done.stdout.strip()}")
    print(done.stdout, end="")
    return 0
