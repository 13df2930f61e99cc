"""`gd.connect`: one call that gives a script its Dask client, however the script was started."""

from __future__ import annotations

import atexit
import dataclasses
import getpass
import json
import logging
import os
import signal
import socket
import sys
import threading
import time
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from ..errors import ClusterError, InputError, optional_module
from . import dashboard
from .job_folder import job_folder
from .job_log import JOB_VARIABLE, note_joined_job, say
from .jobs import Job
from .keys import Keys
from .launch import is_launched, launched_ranks, load_mpi
from .roster import POLL_SECONDS, worker_queues
from .threads import allowed_cores
from .worker_jobs import WORKER_PAGES, WorkerJobs, worker_job_options

if TYPE_CHECKING:
    from distributed import Client

_DASHBOARD = "127.0.0.1:8787"  # or any free port if that is taken
_LOGGING_SETTINGS = ("logging", "logging-file-config", "distributed.logging", "distributed.logging-file-config")
_RANKS_WITHOUT_WORK = 2  # Dask's scheduler, and the script
_RANKS_SECONDS = 300  # for the workers' ranks, which are already running, to join
_SIGNAL_EXIT = 128  # plus the signal's number, as a shell reports it


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _check_ranks(size: int) -> None:
    launched = launched_ranks()
    if launched is not None and launched > size:
        raise ClusterError(
            f"{launched} ranks were started, but MPI sees {size}: the launcher does not go with the MPI that mpi4py "
            "loads. Use that MPI's own mpirun, or the --mpi= of srun that it was built for."
        )
    if size <= _RANKS_WITHOUT_WORK:
        raise ClusterError(
            f"MPI has {size} rank(s), but needs one for the scheduler, one for the script and one per worker."
        )


def _over_mpi(job: Job) -> Client:
    """Rank 0 becomes the scheduler and those from 2 on the workers; only rank 1 returns."""
    import dask
    from distributed import Client

    if JOB_VARIABLE in os.environ and _is_main_thread() and signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL:
        signal.signal(signal.SIGUSR1, signal.SIG_IGN)  # SGE's warning is for the job's script, but mpirun passes it on
    comm = load_mpi().COMM_WORLD
    _check_ranks(comm.size)
    if not any(dask.config.get(key, None) for key in _LOGGING_SETTINGS):
        logging.getLogger("distributed").setLevel(logging.WARNING)  # all ranks share one log with the fit's report
    if job.tls:
        optional_module("cryptography", "jobs")
        dask.config.set(comm.bcast(Keys.new() if comm.rank == 0 else None).as_settings())
    optional_module("dask_mpi", "mpi").initialize(
        interface=job.interface or None,
        nthreads=job.cores,
        protocol="tls" if job.tls else "tcp",
        memory_limit=0,
        dashboard_address=_DASHBOARD,
        worker_options={"dashboard_address": WORKER_PAGES},
    )
    client = Client()
    atexit.register(client.close)  # before dask-mpi stops the scheduler, to which it would try to reconnect
    workers = comm.size - _RANKS_WITHOUT_WORK
    say(f"Waiting for the {workers} workers' ranks to join.")
    try:
        client.wait_for_workers(workers, timeout=_RANKS_SECONDS)
    except TimeoutError as error:
        raise ClusterError(
            f"Only {len(client.nthreads())} of {workers} ranks have joined {client.scheduler.address} in "
            f"{_RANKS_SECONDS} s. Name the network between the nodes with --interface."
        ) from error
    return client


def _over_jobs(job: Job) -> Client:
    """Dask's scheduler runs in this process, and each worker in a job of its own."""
    from distributed import Client, Scheduler, SpecCluster

    keys = Keys.new() if job.tls else None
    security = keys.as_security() if keys else None
    options = {
        "protocol": "tls://" if keys else "tcp://",
        "security": security,
        "interface": job.interface or None,
        "dashboard_address": _DASHBOARD,
    }
    cluster = SpecCluster(scheduler={"cls": Scheduler, "options": options}, security=security, silence_logs="error")
    atexit.register(cluster.close)
    if _is_main_thread():  # so that the workers' jobs are cancelled too
        signal.signal(signal.SIGTERM, lambda number, _: sys.exit(_SIGNAL_EXIT + number))

    def connected() -> set[str]:
        return {worker.name for worker in list(cluster.scheduler.workers.values())}

    say(f"Waiting for the first of {job.workers} workers, for as long as the queue takes.")
    folder = job_folder() or Path(".gadfit-dist-workers").resolve()
    jobs = WorkerJobs(job, worker_job_options(job), folder, cluster.scheduler_address, keys, connected)
    atexit.register(jobs.close)
    while not connected() and jobs.is_one_coming():
        time.sleep(POLL_SECONDS)
    client = Client(cluster)
    atexit.register(client.close)
    worker_queues[client] = jobs.is_one_coming
    return client


def _in_job(interface: str) -> Client:
    note_joined_job()
    settings = json.loads(os.environ.get(JOB_VARIABLE, "{}"))
    job = Job(**settings)
    job = dataclasses.replace(job, interface=interface or job.interface)
    return _over_jobs(job) if settings and not job.mpi else _over_mpi(job)


def _join(address: str) -> Client:
    from distributed import Client, Security

    if address.startswith("tls://") and Security().get_connection_args("client")["ssl_context"] is None:
        raise ClusterError(
            f"{address} is encrypted, and Dask's configuration names no keys. Set distributed.comm.tls.ca-file, "
            ".client.cert and .client.key there, or make a Client(address, security=...) yourself. The cluster of a "
            "submitted job has keys of its own, and cannot be joined from outside."
        )
    try:
        return Client(address)
    except (OSError, ValueError) as error:
        raise ClusterError(f"There is no Dask scheduler to join at {address}: {error}") from error


def _on_this_machine(workers: int | None) -> Client:
    from distributed import Client

    count = workers or 1
    return Client(
        n_workers=count,
        threads_per_worker=max(1, allowed_cores() // count),
        processes=workers is not None,
        dashboard_address=_DASHBOARD,
        worker_dashboard_address=WORKER_PAGES,
        host="127.0.0.1",
        protocol="tcp://",
    )


def _announce(client: Client, is_remote: bool) -> None:
    if not dashboard.install(client):
        return
    if not is_remote:
        print(f"Dashboard: {dashboard.address(client)}", file=sys.stderr, flush=True)
        return
    port = urlsplit(client.dashboard_link).port
    host = client.run_on_scheduler(socket.gethostname)
    print(
        f"Scheduler: {client.scheduler.address}\n"
        f"Dashboard: http://127.0.0.1:{port}/{dashboard.ROUTE}, after this on your own machine (add -J LOGIN_NODE "
        "if needed):\n"
        f"  ssh -N -L {port}:127.0.0.1:{port} {getpass.getuser()}@{host}",
        file=sys.stderr,
        flush=True,
    )


def connect(address: str | None = None, *, workers: int | None = None, interface: str = "") -> Client:
    """A Dask client for `gd.fit(..., client=)`, however the script was started. It prints the dashboard's address.

    Under `gadfit-dist submit`, `mpirun` or `srun`, it starts the cluster of that job. Call it before loading data:
    under MPI every rank runs the script up to here, and only one goes on.

    Parameters
    ----------
    address : str, optional
        A running Dask scheduler to join.
    workers : int, optional
        Outside a job, the number of processes to start on this machine; the script then needs
        `if __name__ == "__main__":`. By default there is one worker, inside this process.
    interface : str
        In a job, the network between the nodes, such as "ib0".

    Returns
    -------
    distributed.Client

    Raises
    ------
    ClusterError
        If there is no scheduler to join, or if the job's workers are refused or die at their start.

    Examples
    --------
    >>> with gd.connect() as client:
    ...     result = gd.fit(lambda x, a: a * x, gd.Dataset([1, 2, 3], [2, 4, 6], 0.1), {"a": 1}, client=client)
    >>> round(result.values["a"], 6)
    2.0
    """
    if workers is not None and not (isinstance(workers, Integral) and workers >= 1):
        raise InputError(f"workers must be a whole number, at least 1, not {workers!r}.")
    is_remote = address is None and is_launched()
    if is_remote:
        client = _in_job(interface)
    elif address is not None:
        client = _join(str(address))
    else:
        client = _on_this_machine(workers)
    _announce(client, is_remote)
    return client
