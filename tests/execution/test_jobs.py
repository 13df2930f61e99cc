import json
import os
import re
import shutil
import subprocess
import sys
import tempfile

import numpy as np
import pytest

import gadfit_dist as gd
from gadfit_dist.cli.main import main
from gadfit_dist.execution.batch_systems import BATCH_SYSTEMS
from gadfit_dist.execution.jobs import Job
from gadfit_dist.execution.worker_jobs import worker_job_options
from tests.execution.test_scalapack import MPI_ENVIRONMENT, require_mpi
from tests.support import IS_ROOT, ROOT, assert_same_bits, blurred_decay, decays, python, require, wait_until

pytestmark = pytest.mark.slow

RESOURCES = [
    "--workers",
    "3",
    "--cores",
    "4",
    "--memory",
    "8GB",
    "--walltime",
    "1-02:30:00",
    "--queue",
    "long",
    "--account",
    "p-17",
]
DIRECTIVES = {
    "slurm": [
        "#SBATCH --ntasks=5",
        "--cpus-per-task=4",
        "--mem-per-cpu=2048M",
        "--time=26:30:00",
        "--partition=long",
        "--account=p-17",
        "--requeue",
    ],
    "pbs": ["#PBS -l select=5:ncpus=4:mpiprocs=1:mem=8192mb", "-l walltime=26:30:00", "-q long", "-A p-17", "-r y"],
    "torque": ["#PBS -l nodes=5:ppn=4,mem=40960mb", "-l walltime=26:30:00", "-q long", "-A p-17", "-r y"],
    "lsf": ["#BSUB -n 20", "rusage[mem=2048MB/task]", "-W 26:30\n", "-q long", "-P p-17", "#BSUB -r"],
    "sge": ["#$ -pe mpi 20", "h_rt=26:30:00,h_vmem=2048M", "-q long", "-A p-17", "-r y"],
}


def submit(*arguments, **options):
    return python("-m", "gadfit_dist", "submit", *arguments, **options)


@pytest.mark.parametrize("scheduler", DIRECTIVES)
def test_the_job_script_of_each_scheduler(scheduler, tmp_path, capsys):
    import dask_jobqueue

    (tmp_path / "fit.py").touch()
    main(["submit", str(tmp_path / "fit.py"), "--scheduler", scheduler, *RESOURCES, "--mpi", "--dry-run"])
    script = capsys.readouterr().out
    assert all(directive in script for directive in DIRECTIVES[scheduler]) and "mpirun -np 5" in script
    subprocess.run(["bash", "-n"], input=script, text=True, check=True)
    job = Job.from_settings({"scheduler": scheduler, "cores": 4, "queue": "long", "account": "p-17", "interface": "lo"})
    worker_script = (
        getattr(dask_jobqueue, BATCH_SYSTEMS[scheduler].jobqueue_class)
        .job_cls("tls://127.0.0.1:1", name="w", **worker_job_options(job))
        .job_script()
    )
    assert all(word in worker_script for word in ("long", "p-17", "--nthreads 4", "--lifetime 3480s"))
    if scheduler in ("pbs", "torque", "sge"):
        assert all(" -V\n" in text and " -A p-17\n" in text and " -P " not in text for text in (script, worker_script))


def test_users_text_stays_text(tmp_path):
    folder = tmp_path / "a b'$(touch hacked)\n#SBATCH --partition=x"
    folder.mkdir()
    (folder / "my `fit`.py").write_text("import sys, json; print(json.dumps(sys.argv[1:]))")
    words = ["$(touch hacked)", "; touch hacked", "x\n#$ -q other", "\"'\\", "é\t*", "--workers"]
    script = submit("my `fit`.py", "--scheduler", "sge", "--dry-run", "--", *words, cwd=folder).stdout
    assert not re.search(r"^#(SBATCH|\$ -q)", script, re.MULTILINE)
    assert (
        json.loads(
            subprocess.run(["bash"], input=script, text=True, capture_output=True, cwd=tmp_path, check=True).stdout
        )
        == words
    )
    assert not list(tmp_path.rglob("hacked"))
    refused = submit("my `fit`.py", "--scheduler", "slurm", "--queue", "a\nrm -r x", "--dry-run", cwd=folder)
    assert (refused.returncode, refused.stdout) == (2, "") and "may hold only" in refused.stderr


def test_flags_override_the_site_file(tmp_path):
    (tmp_path / "fit.py").touch()
    script = submit(
        tmp_path / "fit.py",
        "--queue",
        "short",
        "--dry-run",
        env={**os.environ, "GADFIT_DIST_SITE": str(ROOT / "cluster" / "site.toml")},
    ).stdout
    assert "--partition=short" in script and "--time=04:00:00" in script and "--ntasks=1" in script
    (tmp_path / "site.toml").write_text('scheduler = "slurm"\nwaltime = "1h"')
    assert "Did you mean 'walltime'" in submit("fit.py", "--site", "site.toml", cwd=tmp_path).stderr


def test_an_mpi_job_without_tls_and_with_dasks_own_logging(tmp_path):
    require_mpi()
    (tmp_path / "fit.py").write_text("import gadfit_dist as gd; print(gd.connect().scheduler.address)")
    script = submit("fit.py", *SMALL, "--mpi", "--no-tls", "--dry-run", cwd=tmp_path).stdout
    environment = {**os.environ, **MPI_ENVIRONMENT, "DASK_LOGGING__DISTRIBUTED": "info"}
    done = subprocess.run(
        ["bash"], input=script, text=True, capture_output=True, env=environment, timeout=240, check=True
    )
    assert done.stdout.startswith("tcp://127.0.0.1:") and "distributed.worker - INFO" in done.stderr


def test_connect_outside_any_job():
    with gd.connect() as client:
        assert client.dashboard_link.startswith("http://127.0.0.1:")
        assert_same_bits(gd.fit(blurred_decay, *decays(), client=client), gd.fit(blurred_decay, *decays()))


@pytest.fixture(scope="module")
def slurm():
    """The environment in which Slurm's commands reach our own one-node cluster."""
    path = os.environ["PATH"] + ":/usr/sbin"
    require(
        IS_ROOT and all(shutil.which(name, path=path) for name in ("slurmctld", "slurmd", "sbatch", "munged")),
        "root, and Debian's slurmctld, slurmd, slurm-client and munge",
    )
    with tempfile.TemporaryDirectory() as home:
        try:
            subprocess.run([ROOT / "cluster" / "local-slurm.sh", "start", home], check=True, stdout=subprocess.DEVNULL)
            yield {**os.environ, **MPI_ENVIRONMENT, "SLURM_CONF": f"{home}/slurm.conf"}
        finally:
            subprocess.run([ROOT / "cluster" / "local-slurm.sh", "stop", home], check=True)


def ask(slurm, *command):
    return subprocess.run(command, env=slurm, capture_output=True, text=True, check=True).stdout


def final_state(slurm, job):
    wait_until(lambda: not ask(slurm, "squeue", "--noheader"), 180)
    return re.search(r"JobState=(\w+)", ask(slurm, "scontrol", "show", "job", job))[1]


SCRIPT = """
import os, time
import gadfit_dist as gd
from tests.support import blurred_decay, decays

client = gd.connect(interface="lo")

def note(state):
    print("iteration", state.iteration)
    if state.iteration == 2 and os.path.exists("hold"):
        time.sleep(600)

gd.fit(blurred_decay, *decays(4, 1500), client=client, callback=note).save("result.npz")
"""
SMALL = [
    "--scheduler",
    "slurm",
    "--workers",
    "2",
    "--memory",
    "1GB",
    "--walltime",
    "10m",
    "--queue",
    "debug",
    "--interface",
    "lo",
]


def test_elastic_workers_and_a_requeued_job_on_slurm(slurm, tmp_path):
    folder = tmp_path / "my runs $HOME"
    folder.mkdir()
    (folder / "fit.py").write_text(SCRIPT)
    (folder / "hold").touch()
    job = submit("fit.py", *SMALL, cwd=folder, env=slurm).stdout.split()[-1]
    log = folder / f"fit-{job}.log"
    wait_until(lambda: log.exists() and "iteration 2" in log.read_text(), 120)
    assert ask(slurm, "squeue", "--noheader", "--format=%j").split().count("fit-worker") == 2
    (folder / "hold").unlink()
    ask(slurm, "scontrol", "requeue", job)
    assert final_state(slurm, job) == "COMPLETED", log.read_text()
    result = gd.load(folder / "result.npz")
    assert re.findall(r"iteration (\d+)", log.read_text()) == [str(n + 1) for n in range(result.iterations)]
    assert_same_bits(result, gd.fit(blurred_decay, *decays(4, 1500)))
    assert all(name.startswith("tls://127.0.0.1") for name in result.workers) and "ssh -N -L" in log.read_text()
    assert not list(folder.glob(".gadfit-dist-checkpoints-*"))
    assert sorted(os.listdir(folder)) == [log.name, "fit.py", "result.npz"]
    assert all(said in log.read_text() for said in ("Workers joined", "Iteration 2: chi2", "Resuming from the check"))


def test_a_fit_file_with_scalapack_in_one_allocation(slurm, tmp_path):
    require_mpi()
    data, _ = decays()
    for index, dataset in enumerate(data):
        np.savetxt(tmp_path / f"run{index}.txt", np.array([dataset.x, dataset.y]).T)
    text = (
        'model = "a*exp(-x/tau)+b"\n[[data]]\nfiles = "run*.txt"\n[parameters]\ntau = 10\na = '
        "{value = 50, local = true}\nb = 1\n"
    )
    (tmp_path / "fit.toml").write_text(text + '[options]\nlinear_solver = "scalapack"\n')
    job = submit("fit.toml", *SMALL, "--mpi", "--", "--json", "--quiet", cwd=tmp_path, env=slurm).stdout.split()[-1]
    state, log = final_state(slurm, job), (tmp_path / f"fit-{job}.log").read_text()
    assert state == "COMPLETED" and "distributed.worker - INFO" not in log, log
    assert "Iteration" not in log  # --quiet
    (printed,) = [json.loads(line) for line in log.splitlines() if line.startswith("{")]
    expected = gd.fit(
        lambda x, a, tau, b: a * np.exp(-x / tau) + b,
        [gd.Dataset(d.x, d.y) for d in data],
        {"a": gd.Local(50), "tau": 10, "b": 1},
    )
    assert printed["values"]["tau"] == pytest.approx(expected.values["tau"], rel=1e-7)


def test_the_operators_job_script(slurm, tmp_path):
    require_mpi()
    (tmp_path / "fit.py").write_text(SCRIPT)
    job = ask(
        {**slurm, "PYTHON": sys.executable},
        "sbatch",
        "--parsable",
        "--ntasks=3",
        f"--chdir={tmp_path}",
        ROOT / "cluster" / "mpi-job.sbatch",
        "fit.py",
    ).strip()
    assert final_state(slurm, job) == "COMPLETED"
    assert gd.load(tmp_path / "result.npz").converged
