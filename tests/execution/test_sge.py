"""Jobs on a real Grid Engine."""

import os
import re
import subprocess
import tempfile

import pytest

import gadfit_dist as gd
from tests.execution.test_jobs import ask, submit
from tests.execution.test_scalapack import MPI_ENVIRONMENT, require_mpi
from tests.support import IS_ROOT, ROOT, assert_same_bits, blurred_decay, decays, require, wait_until

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def sge():
    """The environment in which SGE's commands reach our own one-node cluster."""
    require(
        IS_ROOT
        and os.path.exists("/usr/lib/gridengine/sge_execd")
        and subprocess.run(["unshare", "--net", "--uts", "true"]).returncode == 0,
        "root with the right to make namespaces, and Debian's gridengine-master, -exec and -client",
    )
    with tempfile.TemporaryDirectory() as home:
        try:
            subprocess.run([ROOT / "cluster" / "local-sge.sh", "start", home], check=True, stdout=subprocess.DEVNULL)
            yield {**os.environ, **MPI_ENVIRONMENT, "PATH": f"{home}/commands:{os.environ['PATH']}"}
        finally:
            subprocess.run([ROOT / "cluster" / "local-sge.sh", "stop", home], check=True)


WARNED_SCRIPT = """
import os, signal, time
import gadfit_dist as gd

client = gd.connect()
from tests.support import blurred_decay, decays  # found only if the job has kept the environment

def warn_once(state):
    if state.iteration == 2:
        os.killpg(0, signal.SIGUSR1)  # as SGE does at the soft limit
        time.sleep(1)
    elif state.iteration == 3:
        time.sleep(600)

gd.fit(blurred_decay, *decays(4, 1500), client=client, callback=warn_once).save("result.npz")
"""
ON_SGE = ["--scheduler", "sge", "--workers", "1", "--account", "p-17", "--queue", "debug", "--interface", "lo"]


def sge_log(sge, folder, *flags):
    job = re.search(r"Your job (\d+)", submit("fit.py", *ON_SGE, *flags, cwd=folder, env=sge).stdout)[1]
    wait_until(lambda: not ask(sge, "qstat"), 180)
    return folder / f"fit-{job}.log"


def test_a_job_on_sge_requeues_itself_when_it_is_warned(sge, tmp_path):
    (tmp_path / "fit.py").write_text(WARNED_SCRIPT)
    log = sge_log(sge, tmp_path)
    assert re.search(r"Iteration 3:.*goes back into the queue.*Iterations done: 3\b", log.read_text(), re.DOTALL)
    assert_same_bits(gd.load(tmp_path / "result.npz"), gd.fit(blurred_decay, *decays(4, 1500)))
    assert sorted(os.listdir(tmp_path)) == [log.name, "fit.py", "result.npz"]


def test_an_mpi_job_on_sge(sge, tmp_path):
    require_mpi()
    (tmp_path / "fit.py").write_text("import gadfit_dist as gd; print('threads', *gd.connect().nthreads().values())")
    log = sge_log(sge, tmp_path, "--mpi", "--cores", "2")
    assert re.findall("^threads.*", log.read_text(), re.MULTILINE) == ["threads 2"], log.read_text()
    assert sorted(os.listdir(tmp_path)) == [log.name, "fit.py"]
