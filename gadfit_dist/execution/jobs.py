"""What a batch job asks for."""

from __future__ import annotations

import dataclasses
import json
import math
import re
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ..errors import InputError, did_you_mean, require_choice

SCHEDULERS = ("slurm", "pbs", "torque", "lsf", "sge")
# Directives have no quoting that all schedulers agree on, so only plain words go into them.
_WORD = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.@,:+/-]{0,99}")
_MEGABYTES = {"K": 2**-10, "M": 1, "G": 2**10, "T": 2**20}
_SECONDS = {"m": 60, "min": 60, "h": 3600, "d": 86400}


def _megabytes(memory: str) -> int:
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?([KMGT])(?:I?B)?", memory.upper())
    if not match:
        raise InputError(f"The memory must be like 500MB or 4GB, not {memory!r}.")
    return math.ceil(float(match[1]) * _MEGABYTES[match[2]])


def _seconds(walltime: str) -> int:
    if match := re.fullmatch(r"(\d+(?:\.\d+)?) ?(m|min|h|d)", walltime):
        return round(float(match[1]) * _SECONDS[match[2]])
    if match := re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]\d):([0-5]\d)", walltime):
        days, hours, minutes, seconds = (int(part or 0) for part in match.groups())
        return ((days * 24 + hours) * 60 + minutes) * 60 + seconds
    raise InputError(f"The walltime must be like 02:30:00, 1-12:00:00, 90m or 2h, not {walltime!r}.")


def _check_type(key: str, value: object, default: object) -> None:
    is_right = type(value) is type(default)
    if isinstance(value, list):
        is_right = is_right and all(isinstance(item, str) for item in value)
    if not is_right:
        raise InputError(f"The job setting {key} must be like {json.dumps(default)}, not {value!r}.")


@dataclass(frozen=True)
class Job:
    """`cores`, `memory` and `walltime` are each worker's, and the driver's too unless it has its own.

    `directives`, `setup` and `launcher` are the operator's own shell text.
    """

    scheduler: str = ""
    workers: int = 2
    cores: int = 1
    memory: str = "4GB"
    walltime: str = "01:00:00"
    driver_memory: str = ""
    driver_walltime: str = ""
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
            _check_type(key, value, defaults[key])
        job = cls(**settings)
        require_choice("The scheduler (--scheduler, or in the site file)", job.scheduler, SCHEDULERS)
        for key in ("queue", "account", "name", "interface", "parallel_environment"):
            if (value := getattr(job, key)) and not _WORD.fullmatch(value):
                raise InputError(f"The {key} {value!r} may hold only letters, digits and _ . @ , : + / -.")
        if min(job.workers, job.cores, job.megabytes, job.seconds, job.main.megabytes, job.main.seconds) < 1:
            raise InputError("workers, cores, memory and walltime must all be positive.")
        return job

    @property
    def megabytes(self) -> int:
        return _megabytes(self.memory)

    @property
    def megabytes_per_core(self) -> int:
        return math.ceil(self.megabytes / self.cores)

    @property
    def seconds(self) -> int:
        return _seconds(self.walltime)

    @property
    def ranks(self) -> int:
        """Of the job that is submitted: under MPI Dask's scheduler, the driver and the workers; else the driver."""
        return self.workers + 2 if self.mpi else 1

    @property
    def main(self) -> Job:
        """With the cores, memory and wall time of a rank of the job that is submitted. Under MPI all are alike."""
        if self.mpi:
            return self
        memory = self.driver_memory or self.memory
        return dataclasses.replace(self, cores=1, memory=memory, walltime=self.driver_walltime or self.walltime)


def quoted(text: str) -> str:
    """One shell word on one line: some schedulers read directives from any line of a script."""
    if text.isprintable():
        return shlex.quote(text)
    octets = text.encode(errors="surrogateescape")
    escaped = (chr(octet) if bytes([octet]).isalnum() else f"\\x{octet:02x}" for octet in octets)
    return f"$'{''.join(escaped)}'"
