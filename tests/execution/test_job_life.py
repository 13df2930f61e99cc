"""A job's script and its workers' jobs, against stand-ins for the schedulers' commands."""

import os
import re
import signal
import subprocess
import sys

import pytest

import gadfit_dist as gd
from gadfit_dist.cli.main import main
from gadfit_dist.execution import job_log, launch, worker_jobs
from gadfit_dist.execution.batch_systems import BATCH_SYSTEMS
from gadfit_dist.execution.job_script import job_script
from gadfit_dist.execution.jobs import Job
from tests.support import decay, decays, wait_until


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Puts a shell script first on the PATH. Every command of a scheduler starts as one that fails."""
    folder = tmp_path / "commands"
    folder.mkdir()
    monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)

    def define(name, text):
        (folder / name).write_text(f"#!/bin/bash\n{text}\n")
        (folder / name).chmod(0o755)

    for system in BATCH_SYSTEMS.values():
        for name in (system.submit_command, system.cancel_command, system.listing[0]):
            define(name, "exit 1")
    return define


SAVES_UNTIL_STOPPED = """
import os, pathlib, time
while True:
    pathlib.Path(os.environ["GADFIT_DIST_CHECKPOINTS"], "saved").touch()
    print("saved", flush=True)
    time.sleep(0.05)
"""


def start(job, code, **environment):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "start_new_session": True}
    script = job_script(job, ["-Sc", code], os.getcwd())
    return subprocess.Popen(["bash", "-c", script], env={**os.environ, **environment}, **pipes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheduler", "warning", "requeued"),
    [("slurm", "USR1", "requeue 17"), ("lsf", "URG", "17"), ("pbs", None, "17"), ("sge", "USR1", None)],
)
def test_a_warned_job_saves_and_requeues(command, tmp_path, scheduler, warning, requeued):
    for name in ("scontrol", "brequeue", "qrerun"):
        command(name, 'echo "$@" >requeued')
    job = Job(scheduler, walltime="1h" if warning else "00:00:02")
    with start(job, SAVES_UNTIL_STOPPED, SLURM_JOB_ID="17", LSB_JOBID="17", PBS_JOBID="17") as process:
        process.stdout.readline()
        if warning:
            process.send_signal(getattr(signal, f"SIG{warning}"))
        assert "goes back into the queue" in process.communicate(timeout=60)[1]
    assert process.returncode == (75 if requeued else 99)
    assert requeued is None or (tmp_path / "requeued").read_text().strip() == requeued


@pytest.mark.slow
def test_a_job_that_has_saved_nothing_is_not_requeued(command, tmp_path):
    command("scontrol", "touch requeued")
    code = "import os, time\nprint(flush=True)\nwhile not os.path.exists('go'): time.sleep(0.02)\nraise SystemExit(3)"
    with start(Job("slurm"), code) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGUSR1)
        assert "no iteration has been saved" in process.stderr.readline()
        (tmp_path / "go").touch()
    assert process.returncode == 3 and sorted(os.listdir()) == ["commands", "go"]


@pytest.mark.slow
@pytest.mark.parametrize("scheduler", ["sge", "lsf", "torque"])
def test_ranks_are_placed_by_their_slots(command, tmp_path, scheduler):
    command("mpirun", 'while [ "$1" != -machinefile ]; do shift; done; cat "$2"')
    (tmp_path / "sge").write_text("a 8 q@a UNDEFINED\nb 4 q@b UNDEFINED\nc 4 q@c UNDEFINED\n")
    (tmp_path / "torque").write_text("a\n" * 8 + "b\n" * 4 + "c\n" * 4)
    slots = {"PE_HOSTFILE": "sge", "PBS_NODEFILE": "torque", "LSB_MCPU_HOSTS": "a 8 b 4 c 4 "}
    with start(Job(scheduler, workers=2, cores=4, mpi=True), "", **slots) as process:
        assert process.stdout.read().split() == ["a", "a", "b", "c"]


def test_the_driver_has_its_own_memory_and_wall_time(command, tmp_path, capsys):
    (tmp_path / "fit.py").touch()
    flags = ["submit", "fit.py", "--scheduler", "slurm", "--driver-memory", "64GB", "--driver-walltime", "2d"]
    assert main([*flags, "--dry-run"]) == 0
    script = capsys.readouterr().out
    assert all(text in script for text in ("-cpu=65536M", "--time=48:00:00", "USR1@600", "SRUN_CPUS_PER_TASK="))
    options = worker_jobs.worker_job_options(Job("slurm", driver_memory="64GB", driver_walltime="2d"))
    assert (options["memory"], options["walltime"]) == ("4096MiB", "01:00:00")
    assert main([*flags, "--mpi"]) == 2


def test_the_same_submit_resumes_and_fresh_starts_over(command, tmp_path, capsys):
    def submit(*flags):
        code = main(["submit", "fit.py", "--scheduler", "slurm", *flags])
        return code, capsys.readouterr().err, re.search(r'kept="\$PWD/(.*)"', (tmp_path / "script").read_text())[1]

    (tmp_path / "fit.py").touch()
    command("sbatch", "cat >script; echo Submitted batch job 1")
    _, said, kept = submit()
    assert not said
    (checkpoint := tmp_path / kept / "fit-1-abc.npz").parent.mkdir()
    checkpoint.touch()
    _, said, again = submit("--walltime", "9h", "--workers", "7")
    assert again == kept and "resumes" in said
    assert submit("--", "other argument")[1:] != ("", kept) and checkpoint.exists()
    command("sbatch", "echo no such queue >&2; exit 1")
    assert submit("--fresh")[0] == 3 and checkpoint.exists()
    command("sbatch", "cat >script; echo Submitted batch job 2")
    assert "Starting over" in submit("--fresh")[1] and not os.listdir(kept)


@pytest.mark.slow
def test_an_edited_script_starts_over_and_spares_the_old_checkpoint(client, tmp_path, monkeypatch, capsys):
    def run(model, seed):
        monkeypatch.setattr("gadfit_dist.fitting.checkpoint._fit_numbers", iter([1]))
        gd.fit(model, *decays(seed=seed), client=client)
        return capsys.readouterr().err

    monkeypatch.setenv("GADFIT_DIST_CHECKPOINTS", str(tmp_path))
    monkeypatch.setenv("GADFIT_DIST_JOB", "{}")
    assert "Iteration 1: chi2" in run(decay, 0)
    assert "other data" in run(decay, 1)
    assert "Resuming" in run(decay, 0)
    log = run(lambda t, amplitude, tau, background: 2 * decay(t, amplitude, tau, background), 0)
    assert "another model" in log and "Iteration 1:" in log


@pytest.fixture
def jobs(command, tmp_path, monkeypatch):
    monkeypatch.setattr(worker_jobs, "_LOOK_SECONDS", 0.01)
    monkeypatch.setattr(worker_jobs, "_FIRST_LISTING", 0.01)
    monkeypatch.setenv("GADFIT_DIST_JOB", "{}")
    made = []

    def make(job, connected=set):
        options = worker_jobs.worker_job_options(job)
        made.append(worker_jobs.WorkerJobs(job, options, tmp_path / "kept", "tcp://127.0.0.1:1", None, connected))
        return made[-1]

    yield make
    command("squeue", "")
    for each in made:
        each.close()


RUNS_AT_ONCE = """script=$(cat)
bash -c "$script" >"$(sed -n 's/^#SBATCH --output=//p' <<<"$script")" 2>&1
echo Submitted batch job $$"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sbatch", "message"),
    [
        ("echo 'Access/permission denied' >&2; exit 1", r"(?s)permission denied.*--mpi"),
        (RUNS_AT_ONCE, r"ended before its worker could join:\nno module gcc"),
        ("echo Submitted batch job $$", "left no log"),
    ],
    ids=["refused", "dies", "vanishes"],
)
def test_workers_that_cannot_start_end_the_wait_with_their_error(command, jobs, sbatch, message):
    command("sbatch", sbatch)
    command("squeue", "")
    pool = jobs(Job("slurm", setup=["echo no module gcc >&2; exit 1"]))
    with pytest.raises(gd.ClusterError, match=message):
        wait_until(lambda: not pool.is_one_coming())


@pytest.mark.slow
def test_the_log_says_what_queued_workers_wait_for(command, jobs, monkeypatch, capsys):
    command("sbatch", "echo Submitted batch job 5")
    command("squeue", "echo '5 PENDING(Resources)'")
    monkeypatch.setattr(job_log, "_FIRST_REMINDER", 0.05)
    pool = jobs(Job("slurm", workers=1))
    wait_until(lambda: "1 PENDING(Resources)" in capsys.readouterr().err)
    assert pool.is_one_coming()


@pytest.mark.parametrize(
    ("scheduler", "printed", "listing", "state"),
    [
        ("pbs", "812.head.example\n", "Job id  Name User Time Use S Queue\n812.head  w  me  0 Q long", "Q"),
        ("lsf", "Job <812> is submitted to queue <long>.\n", "JOBID USER STAT QUEUE\n812 me PEND long", "PEND"),
    ],
)
def test_ids_and_states_are_read_from_what_the_scheduler_prints(command, scheduler, printed, listing, state):
    system = BATCH_SYSTEMS[scheduler]
    assert system.states() is None
    command(system.listing[0], f"echo '{listing}'")
    assert system.states()[system.id_in(printed)] == state


@pytest.mark.parametrize(("tasks", "is_launched"), [("4", True), ("1", False)])
def test_srun_with_pmix_is_known(monkeypatch, tasks, is_launched):
    monkeypatch.setenv("PMIX_RANK", "0")
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", tasks)
    assert launch.is_launched() == is_launched


def test_a_missing_libmpi_is_not_taken_for_a_missing_mpi4py(monkeypatch):
    assert "mpi4py.MPI" not in sys.modules
    monkeypatch.setenv("MPI4PY_LIBMPI", "/no/such/libmpi.so")
    with pytest.raises(gd.ClusterError, match="mpi4py is installed, but cannot load the MPI library libmpi"):
        launch.load_mpi()


def test_a_tls_address_without_keys():
    with pytest.raises(gd.ClusterError, match="is encrypted, and Dask's configuration names no keys"):
        gd.connect("tls://127.0.0.1:1")
