"""How Slurm, PBS Pro, Torque, LSF and SGE differ: their directives, their commands and their warnings."""

from __future__ import annotations

import getpass
import math
import re
import shutil
import subprocess
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path

from ..errors import ClusterError
from .jobs import Job

_COMMAND_SECONDS = 120  # the longest that a scheduler's command may take to answer
_USUAL_WARNING = 60  # seconds: time to end the workers and to requeue
_WARNING_SHARE = 10  # a long job is warned this fraction of its time ahead, since its iterations are long too


class Refused(ClusterError):
    """A job that the batch system did not take."""


def clock(seconds: int) -> str:
    return f"{seconds // 3600:02d}:{seconds // 60 % 60:02d}:{seconds % 60:02d}"


def _run(command: Sequence[str], text: str = "", folder: Path | None = None) -> subprocess.CompletedProcess[str]:
    """A command that is missing or does not answer counts as one that failed."""
    try:
        return subprocess.run(
            command, input=text, cwd=folder, capture_output=True, text=True, errors="replace", timeout=_COMMAND_SECONDS
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return subprocess.CompletedProcess(command, 1, "", str(error))


class BatchSystem(ABC):
    mark: str  # that starts a directive
    submit_command = "qsub"
    cancel_command = "qdel"
    id_pattern: str  # finds the job's id in what `submit_command` prints
    jobqueue_class: str  # of dask-jobqueue, which writes the workers' scripts
    listing: tuple[str, ...]  # prints a line for each job, which starts with its id
    state_column: int
    end_states: tuple[str, ...] = ()  # of jobs that are still listed, but will not run
    warning_signal = ""  # that comes before the wall time; without one, the script watches the clock
    longest_warning = 600  # seconds
    requeue: str  # shell text
    slots = ""  # shell text that prints "host slots" lines, where mpirun would take each slot for a whole rank
    exports: tuple[str, ...] = ()

    @abstractmethod
    def directives(self, job: Job) -> list[str]:
        """For `job.ranks` ranks, each with the job's cores and memory."""

    @abstractmethod
    def log_directives(self, path: str) -> list[str]:
        """Both output streams go to this file."""

    @abstractmethod
    def worker_options(self, job: Job) -> tuple[dict[str, object], list[str]]:
        """What dask-jobqueue needs to know, and the directives that it does not write."""

    def warning_seconds(self, job: Job) -> int:
        """How long before its wall time the job is told to save and requeue."""
        usual = min(_USUAL_WARNING, job.seconds // 2)
        return min(max(usual, job.seconds // _WARNING_SHARE), self.longest_warning)

    def submit(self, script: str, folder: Path | None = None) -> str:
        """Gives what the scheduler printed."""
        if not shutil.which(self.submit_command):
            raise Refused(f"{self.submit_command} is not on the PATH.")
        done = _run([self.submit_command], script, folder)
        if done.returncode:
            raise Refused(f"The scheduler refused the job: {done.stderr.strip() or done.stdout.strip()}")
        return done.stdout

    def id_in(self, printed: str) -> str:
        match = re.search(self.id_pattern, printed, re.MULTILINE)
        if not match:
            raise Refused(f"{self.submit_command} did not name the new job, but printed {printed.strip()!r}.")
        return match[1]

    def cancel(self, ids: Sequence[str]) -> None:
        if ids:
            _run([self.cancel_command, *ids])

    def states(self) -> dict[str, str] | None:
        """Of the user's jobs, by id, in the scheduler's own words. None if it does not answer."""
        done = _run([word.format(user=getpass.getuser()) for word in self.listing])
        if done.returncode and "No unfinished job" not in done.stderr:  # for LSF, an empty list is an error
            return None
        rows = [line.split() for line in done.stdout.splitlines()]
        return {row[0].split(".")[0]: row[self.state_column] for row in rows if len(row) > self.state_column}

    def why_ended(self, job_id: str) -> str:
        """What the scheduler knows of a job that ended without a log."""
        return ""


def _named(flags: dict[str, str]) -> list[str]:
    return [flag + value for flag, value in flags.items() if value]


def _log_stem(job: Job) -> str:
    return job.name.replace("/", "_")


class Slurm(BatchSystem):
    mark = "#SBATCH"
    submit_command = "sbatch"
    cancel_command = "scancel"
    id_pattern = r"job (\d+)"
    jobqueue_class = "SLURMCluster"
    listing = ("squeue", "--all", "--noheader", "--user={user}", "--format=%i %T(%r)")
    state_column = 1
    warning_signal = "USR1"
    requeue = 'scontrol requeue "$SLURM_JOB_ID"'
    exports = ('SRUN_CPUS_PER_TASK="${SLURM_CPUS_PER_TASK:-1}"',)  # since 22.05, srun does not inherit it

    def directives(self, job: Job) -> list[str]:
        return [
            f"--job-name={job.name}",
            *self.log_directives(f"{_log_stem(job)}-%j.log"),
            "--open-mode=append",
            "--requeue",
            f"--signal=B:{self.warning_signal}@{self.warning_seconds(job)}",
            f"--ntasks={job.ranks}",
            f"--cpus-per-task={job.cores}",
            f"--mem-per-cpu={job.megabytes_per_core}M",
            f"--time={clock(job.seconds)}",
            *_named({"--partition=": job.queue, "--account=": job.account}),
        ]

    def log_directives(self, path: str) -> list[str]:
        return [f"--output={path}"]

    def worker_options(self, job: Job) -> tuple[dict[str, object], list[str]]:
        return {"account": job.account or None, "job_mem": f"{job.megabytes}M"}, []  # else whole gigabytes


class PbsPro(BatchSystem):
    mark = "#PBS"
    id_pattern = r"^(\d+)"
    jobqueue_class = "PBSCluster"
    listing = ("qstat",)
    state_column = 4
    end_states = ("C", "F")
    requeue = 'qrerun "$PBS_JOBID"'

    def resources(self, job: Job, ranks: int) -> str:
        return f"select={ranks}:ncpus={job.cores}:mpiprocs=1:mem={job.megabytes}mb"

    def directives(self, job: Job) -> list[str]:
        return [
            f"-N {job.name}",
            "-S /bin/bash",
            "-V",
            "-j oe",
            "-r y",
            f"-l {self.resources(job, job.ranks)}",
            f"-l walltime={clock(job.seconds)}",
            *_named({"-q ": job.queue, "-A ": job.account}),
        ]

    def log_directives(self, path: str) -> list[str]:
        return [f"-o {path}", "-j oe"]

    def worker_options(self, job: Job) -> tuple[dict[str, object], list[str]]:
        return {"account": job.account or None, "resource_spec": self.resources(job, 1)}, ["-S /bin/bash", "-V"]


class Torque(PbsPro):
    slots = """awk '{ print $1, 1 }' "$PBS_NODEFILE\""""

    def resources(self, job: Job, ranks: int) -> str:
        """`mem` is of the whole job. `pmem` would be per core, but also the limit of a process with many threads."""
        return f"nodes={ranks}:ppn={job.cores},mem={ranks * job.megabytes}mb"


class Lsf(BatchSystem):
    mark = "#BSUB"
    submit_command = "bsub"
    cancel_command = "bkill"
    id_pattern = r"Job <(\d+)>"
    jobqueue_class = "LSFCluster"
    listing = ("bjobs", "-u", "{user}")
    state_column = 2
    end_states = ("DONE", "EXIT")
    warning_signal = "URG"
    requeue = 'brequeue "$LSB_JOBID"'
    slots = 'echo "$LSB_MCPU_HOSTS" | xargs -n 2'

    @staticmethod
    def _memory(job: Job) -> str:
        """Without /task, the site's settings decide whether this is for a task, a host or the job."""
        return f'-R "rusage[mem={job.megabytes_per_core}MB/task]"'

    @staticmethod
    def _hours_and_minutes(job: Job) -> str:
        hours, minutes = divmod(math.ceil(job.seconds / 60), 60)
        return f"{hours:02d}:{minutes:02d}"

    def directives(self, job: Job) -> list[str]:
        together = [f'-R "span[block={job.cores}]"'] if job.cores > 1 else []  # a rank's cores are on one host
        return [
            f"-J {job.name}",
            *self.log_directives(f"{_log_stem(job)}-%J.log"),
            "-r",
            f"-wa {self.warning_signal}",
            f"-wt {math.ceil(self.warning_seconds(job) / 60)}",
            f"-n {job.ranks * job.cores}",
            *together,
            self._memory(job),
            f"-W {self._hours_and_minutes(job)}",
            *_named({"-q ": job.queue, "-P ": job.account}),
        ]

    def log_directives(self, path: str) -> list[str]:
        return [f"-o {path}"]

    def worker_options(self, job: Job) -> tuple[dict[str, object], list[str]]:
        return {"project": job.account or None, "walltime": self._hours_and_minutes(job)}, [self._memory(job)]


class Sge(BatchSystem):
    mark = "#$"
    id_pattern = r"Your job (\d+)"
    jobqueue_class = "SGECluster"
    listing = ("qstat", "-u", "{user}")
    state_column = 4
    end_states = ("Eqw",)
    warning_signal = "USR1"  # at the soft limit s_rt
    longest_warning = 60  # after that signal SGE waits for the queue's `notify` time, which is a minute by default
    requeue = "exit 99"
    slots = 'cat "$PE_HOSTFILE"'

    def directives(self, job: Job) -> list[str]:
        parallel = [f"-pe {job.parallel_environment or 'mpi'} {job.ranks * job.cores}"] if job.mpi else []
        return [
            f"-N {job.name}",
            *self.log_directives(f"{_log_stem(job)}-$JOB_ID.log"),
            "-S /bin/bash",
            "-V",
            "-cwd",
            "-r y",
            f"-l h_rt={clock(job.seconds)},h_vmem={job.megabytes_per_core}M",
            f"-l s_rt={clock(job.seconds - self.warning_seconds(job))}",
            *parallel,
            *_named({"-q ": job.queue, "-A ": job.account}),
        ]

    def log_directives(self, path: str) -> list[str]:
        return [f"-o {path}", "-j y"]

    def worker_options(self, job: Job) -> tuple[dict[str, object], list[str]]:
        """dask-jobqueue knows only -P, which names a project that the site must have defined."""
        parallel = [f"-pe {job.parallel_environment or 'smp'} {job.cores}"] if job.cores > 1 else []
        directives = ["-S /bin/bash", "-V", *parallel, *_named({"-A ": job.account})]
        return {"resource_spec": f"h_vmem={job.megabytes_per_core}M"}, directives

    def why_ended(self, job_id: str) -> str:
        lines = _run(["qstat", "-j", job_id]).stdout.splitlines()
        return "\n".join(" ".join(line.split()) for line in lines if line.startswith("error reason"))


BATCH_SYSTEMS: dict[str, BatchSystem] = {
    "slurm": Slurm(),
    "pbs": PbsPro(),
    "torque": Torque(),
    "lsf": Lsf(),
    "sge": Sge(),
}
