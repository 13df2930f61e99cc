"""What a batch job asks for, and its script for Slurm, PBS, LSF or SGE."""

from __future__ import annotations

import dataclasses
import json
import math
import re
import shlex
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..errors import InputError, did_you_mean, require_choice
from .job_folder import CHECKPOINTS_VARIABLE
from .job_log import JOB_VARIABLE

SUBMIT_COMMANDS = {"slurm": "sbatch", "pbs": "qsub", "lsf": "bsub", "sge": "qsub"}
_JOB_IDS = {"slurm": "SLURM_JOB_ID", "pbs": "PBS_JOBID", "lsf": "LSB_JOBID", "sge": "JOB_ID"}
_MARKS = {"slurm": "#SBATCH", "pbs": "#PBS", "lsf": "#BSUB", "sge": "#$"}
# Directives have no quoting that all schedulers agree on, so only plain words go into them.
_WORD = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.@,:+/-]{0,99}")
_UNITS = {"K": 2**-10, "M": 1, "G": 2**10, "T": 2**20}


@dataclass(frozen=True)
class Job:
    """`cores` and `memory` are per worker. `directives`, `setup` and `launcher` are the operator's own shell text."""

    scheduler: str = ""
    workers: int = 2
    cores: int = 1
    memory: str = "4GB"
    walltime: str = "01:00:00"
    queue: str = ""
    account: str = ""
    name: str = "gadfit"
    mpi: bool = False
    interface: str = ""
    tls: bool = True
    launcher: str = "mpirun -np {ranks} --bind-to none"
    parallel_environment: str = ""
    directives: list[str] = field(default_factory=list)
    setup: list[str] = field(default_factory=list)

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Job:
        defaults = dataclasses.asdict(cls())
        for key, value in settings.items():
            if key not in defaults:
                raise InputError(f"There is no job setting {key!r}.{did_you_mean(key, defaults)}")
            if type(value) is not type(defaults[key]) or (
                isinstance(value, list) and not all(type(v) is str for v in value)
            ):
                raise InputError(
                    f"The job setting {key} must be like {json.dumps(defaults[key] or type(defaults[key])())}, "
                    f"not {value!r}."
                )
        job = cls(**settings)
        require_choice("The scheduler (--scheduler, or in the site file)", job.scheduler, SUBMIT_COMMANDS)
        for key in ("queue", "account", "name", "interface", "parallel_environment"):
            if (value := getattr(job, key)) and not _WORD.fullmatch(value):
                raise InputError(f"The {key} {value!r} may hold only letters, digits and _ . @ , : + / -.")
        if min(job.workers, job.cores, job.megabytes, job.seconds) < 1:
            raise InputError("workers, cores, memory and walltime must all be positive.")
        return job

    @property
    def megabytes(self) -> int:
        match = re.fullmatch(r"(\d+(?:\.\d+)?) ?([KMGT])(?:I?B)?", self.memory.upper())
        if not match:
            raise InputError(f"The memory must be like 500MB or 4GB, not {self.memory!r}.")
        return math.ceil(float(match[1]) * _UNITS[match[2]])

    @property
    def seconds(self) -> int:
        if match := re.fullmatch(r"(\d+(?:\.\d+)?) ?(m|min|h|d)", self.walltime):
            return round(float(match[1]) * {"m": 60, "h": 3600, "d": 86400}[match[2][0]])
        if match := re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]\d):([0-5]\d)", self.walltime):
            return sum(int(part or 0) * unit for part, unit in zip(match.groups(), (86400, 3600, 60, 1), strict=True))
        raise InputError(f"The walltime must be like 02:30:00, 1-12:00:00, 90m or 2h, not {self.walltime!r}.")

    def clock(self, with_seconds: bool = True) -> str:
        if not with_seconds:
            return "{:02d}:{:02d}".format(*divmod(-(-self.seconds // 60), 60))
        return f"{self.seconds // 3600:02d}:{self.seconds // 60 % 60:02d}:{self.seconds % 60:02d}"

    @property
    def ranks(self) -> int:
        """Of the job itself: under MPI the scheduler, the driver and the workers; else the driver alone."""
        return self.workers + 2 if self.mpi else 1


def quoted(text: str) -> str:
    """One shell word on one line: some schedulers read directives from any line of a script."""
    if text.isprintable():
        return shlex.quote(text)
    escaped = (chr(b) if chr(b).isalnum() and b < 128 else f"\\x{b:02x}" for b in text.encode(errors="surrogateescape"))
    return f"$'{''.join(escaped)}'"


def _directives(job: Job) -> list[str]:
    cores, memory = job.cores if job.mpi else 1, job.megabytes
    slots, per_core = job.ranks * cores, math.ceil(memory / cores)
    common, queue, account = {
        "slurm": (
            [f"--job-name={job.name}", f"--output={job.name.replace('/', '_')}-%j.log", "--open-mode=append",
             "--requeue",
             f"--ntasks={job.ranks}", f"--cpus-per-task={cores}", f"--mem-per-cpu={per_core}M",
             f"--time={job.clock()}"],
            "--partition=", "--account=",
        ),
        "pbs": (
            [f"-N {job.name}", "-j oe", "-r y", f"-l select={job.ranks}:ncpus={cores}:mpiprocs=1:mem={memory}mb",
             f"-l walltime={job.clock()}"],
            "-q ", "-A ",
        ),
        "lsf": (
            [f"-J {job.name}", f"-o {job.name.replace('/', '_')}-%J.log", "-r", f"-n {slots}",
             f'-R "rusage[mem={per_core}MB]"',
             f"-W {job.clock(with_seconds=False)}"],
            "-q ", "-P ",
        ),
        "sge": (
            [f"-N {job.name}", "-S /bin/bash", "-cwd", "-j y", "-r y", f"-l h_rt={job.clock()},h_vmem={per_core}M",
             *[f"-pe {job.parallel_environment or 'mpi'} {slots}"] * job.mpi],
            "-q ", "-A ",
        ),
    }[job.scheduler]  # fmt: skip
    optional = [flag + value for flag, value in ((queue, job.queue), (account, job.account)) if value]
    return [f"{_MARKS[job.scheduler]} {line}" for line in (*common, *optional, *job.directives)]


def job_script(job: Job, arguments: Sequence[str], folder: str) -> str:
    """A script that runs Python with these arguments in that folder. Its checkpoints go once it has succeeded."""
    launcher = job.launcher.replace("{ranks}", str(job.ranks)) + " " if job.mpi else ""
    lines = [
        "#!/bin/bash",
        *_directives(job),
        "",
        *job.setup,
        "set -e",
        f"cd {quoted(folder)}",
        f"export {JOB_VARIABLE}={quoted(json.dumps(dataclasses.asdict(job)))}",
        f'export {CHECKPOINTS_VARIABLE}="$PWD/.gadfit-dist-checkpoints-${{{_JOB_IDS[job.scheduler]}:-$$}}"',
        f"export PYTHONUNBUFFERED=1 OMP_NUM_THREADS={job.cores if job.mpi else 1}",
        launcher + " ".join(map(quoted, [sys.executable, *arguments])),
        f'rm -rf -- "${CHECKPOINTS_VARIABLE}"',
    ]
    return "\n".join(lines) + "\n"
