"""`gd.connect`: one call that gives a script its Dask client, however the script was started."""

from __future__ import annotations

import atexit
import getpass
import json
import logging
import os
import shutil
import signal
import socket
import sys
import tempfile
import threading
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from ..errors import ClusterError, InputError, optional_module
from . import dashboard
from .job_log import JOB_VARIABLE
from .jobs import Job, quoted
from .threads import allowed_cores

_DASHBOARD = "127.0.0.1:8787"  # or any free port if that is taken
_WORKER_PAGES = "127.0.0.1:0"
_MPI_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")
_LOGGING_SETTINGS = ("logging", "logging-file-config", "distributed.logging", "distributed.logging-file-config")
_ROLES = ("scheduler", "worker", "client")


def is_launched() -> bool:
    """Whether a batch job or mpirun has set up a cluster for this process to join."""
    return JOB_VARIABLE in os.environ or _is_mpi_rank()


def _is_mpi_rank() -> bool:
    return any(int(os.environ.get(name, 1)) > 1 for name in _MPI_SIZE_VARIABLES)


def _new_credentials() -> tuple[str, str]:
    """A certificate and its key, for this run alone. Whoever has them can run code on the cluster."""
    from distributed import Security

    optional_module("cryptography", "jobs")
    security = Security.temporary()
    return security.tls_ca_file, security.tls_client_key


def _over_mpi(job: Job) -> Any:
    """Rank 0 becomes the scheduler and those from 2 on the workers; only rank 1 returns."""
    import dask
    from distributed import Client

    comm = optional_module("mpi4py.MPI", "mpi").COMM_WORLD
    if comm.size < 3:
        raise ClusterError(
            f"MPI has {comm.size} rank(s), but needs one for the scheduler, one for the script and one per worker."
        )
    if not any(dask.config.get(key, None) for key in _LOGGING_SETTINGS):
        logging.getLogger("distributed").setLevel(logging.WARNING)  # all ranks share one log with the fit's report
    if job.tls:
        optional_module("cryptography", "jobs")
        certificate, key = comm.bcast(_new_credentials() if comm.rank == 0 else None)
        pairs = {f"{role}.{part}": text for role in _ROLES for part, text in (("cert", certificate), ("key", key))}
        dask.config.set(
            {f"distributed.comm.tls.{name}": text for name, text in {"ca-file": certificate, **pairs}.items()}
        )
        dask.config.set({"distributed.comm.require-encryption": True})
    optional_module("dask_mpi", "mpi").initialize(
        interface=job.interface or None,
        nthreads=job.cores,
        protocol="tls" if job.tls else "tcp",
        memory_limit=0,
        dashboard_address=_DASHBOARD,
        worker_options={"dashboard_address": _WORKER_PAGES},
    )
    client = Client()
    atexit.register(client.close)  # before dask-mpi stops the scheduler, to which it would try to reconnect
    client.wait_for_workers(comm.size - 2, timeout=300)
    return client


def _security_in_files() -> Any:
    """Workers in other jobs read these, so they lie on the shared disk, in a folder that only the user can open."""
    from distributed import Security

    folder = Path(tempfile.mkdtemp(prefix=".gadfit-dist-tls-", dir=".")).resolve()
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    # Relative, since dask-jobqueue puts paths into its scripts without quotes.
    certificate, key = (f"{folder.name}/{name}.pem" for name in ("certificate", "key"))
    for path, text in zip((certificate, key), _new_credentials(), strict=True):
        Path(path).write_text(text)
    files = {f"tls_{role}_{part}": path for role in _ROLES for part, path in (("cert", certificate), ("key", key))}
    return Security(require_encryption=True, tls_ca_file=certificate, **files)


def worker_job_options(job: Job) -> dict[str, Any]:
    """For dask-jobqueue. A worker retires just before its wall time, and another job takes its place."""
    lifetime = max(job.seconds - 120, job.seconds * 3 // 4)
    options: dict[str, Any] = {
        "cores": job.cores,
        "processes": 1,
        "memory": f"{job.megabytes}MiB",
        "walltime": job.clock(with_seconds=job.scheduler != "lsf"),
        "queue": job.queue or None,
        "account" if job.scheduler in ("slurm", "pbs") else "project": job.account or None,
        "job_name": f"{job.name}-worker",
        "python": quoted(sys.executable),
        "job_script_prologue": [*job.setup, f"cd {quoted(os.getcwd())}", f"export OMP_NUM_THREADS={job.cores}"],
        "job_extra_directives": list(job.directives),
        "worker_extra_args": [
            "--lifetime",
            f"{lifetime}s",
            "--lifetime-stagger",
            f"{min(30, lifetime // 10)}s",
            "--dashboard-address",
            _WORKER_PAGES,
        ],
        "interface": job.interface or None,
    }
    if job.scheduler == "slurm":  # its default rounds up to whole gigabytes
        options["job_mem"] = f"{job.megabytes}M"
    if job.scheduler == "sge":
        options["resource_spec"] = f"h_vmem={-(-job.megabytes // job.cores)}M"
        options["job_extra_directives"] += [f"-pe {job.parallel_environment or 'smp'} {job.cores}"] * (job.cores > 1)
    return options


def _over_jobs(job: Job) -> Any:
    from distributed import Client

    cluster = getattr(optional_module("dask_jobqueue", "jobs"), f"{job.scheduler.upper()}Cluster")(
        **worker_job_options(job),
        security=_security_in_files() if job.tls else None,
        protocol="tls://" if job.tls else "tcp://",
        scheduler_options={"dashboard_address": _DASHBOARD},
    )
    atexit.register(cluster.close)
    if threading.current_thread() is threading.main_thread():  # so that the workers' jobs are cancelled too
        signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    cluster.adapt(minimum_jobs=job.workers, maximum_jobs=job.workers)
    client = Client(cluster)
    client.wait_for_workers(1)  # for as long as the queue takes
    return client


def _announce(client: Any, is_remote: bool) -> None:
    if not dashboard.install(client):
        return
    if not is_remote:
        print(f"Dashboard: {dashboard.address(client)}", file=sys.stderr, flush=True)
        return
    port, host = urlsplit(client.dashboard_link).port, client.run_on_scheduler(socket.gethostname)
    print(
        f"Scheduler: {client.scheduler.address}\n"
        f"Dashboard: http://127.0.0.1:{port}/{dashboard.ROUTE}, after this on your own machine (add -J LOGIN_NODE "
        "if needed):\n"
        f"  ssh -N -L {port}:127.0.0.1:{port} {getpass.getuser()}@{host}",
        file=sys.stderr,
        flush=True,
    )


def connect(address: str | None = None, *, workers: int | None = None, interface: str = "") -> Any:
    """A Dask client for `gd.fit(..., client=)`. It prints the dashboard's address.

    It joins the scheduler at `address` if that is given. Under `gadfit-dist submit` or `mpirun`, it starts the
    cluster of that job, whose nodes talk over the network `interface`. Otherwise it starts one on this machine: of
    `workers` processes (the script then needs `if __name__ == "__main__":`), or by default inside this process.
    """
    from distributed import Client

    if workers is not None and workers < 1:
        raise InputError(f"workers must be at least 1, not {workers}.")
    if address is not None:
        try:
            client = Client(address)
        except (OSError, ValueError) as error:
            raise ClusterError(f"There is no Dask scheduler to join at {address}: {error}") from error
    elif is_launched():
        settings = json.loads(os.environ.get(JOB_VARIABLE, "{}"))
        job = Job(**{**settings, **({"interface": interface} if interface else {})})
        client = _over_mpi(job) if job.mpi or not settings else _over_jobs(job)
    else:
        count = workers or 1
        client = Client(
            n_workers=count,
            threads_per_worker=max(1, allowed_cores() // count),
            processes=workers is not None,
            dashboard_address=_DASHBOARD,
            worker_dashboard_address=_WORKER_PAGES,
            host="127.0.0.1",
            protocol="tcp://",
        )
    _announce(client, is_remote=address is None and is_launched())
    return client
