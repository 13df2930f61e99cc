import ctypes.util
import glob
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import gadfit_dist as gd
from tests.support import ROOT, decay, decays, python, require

pytestmark = pytest.mark.slow

# Shared memory between the ranks, and nothing but loopback.
MPI_ENVIRONMENT = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,vader",
    "OMPI_MCA_oob_tcp_if_include": "lo",
    "PYTHONPATH": str(ROOT),
}


def require_mpi():
    require(
        shutil.which("mpirun") and ctypes.util.find_library("scalapack-openmpi"),
        "Debian's openmpi-bin and libscalapack-openmpi2.2",
    )


def run(case, grid, **environment):
    require_mpi()
    ranks = 2 + int(grid[0]) * int(grid[2])
    command = [
        "mpirun",
        "-np",
        str(ranks),
        "--bind-to",
        "none",
        sys.executable,
        Path(__file__).with_name("mpi_fits.py"),
        case,
        grid,
    ]
    done = subprocess.run(
        command,
        capture_output=True,
        text=True,
        timeout=300,
        env={**os.environ, **MPI_ENVIRONMENT, **environment},
        check=False,
    )
    return done, {report["name"]: report for report in map(json.loads, done.stdout.splitlines())}


def assert_as_numpy(reports):
    for report in reports.values():
        assert report["converged"] and report["encrypted"], report
        assert report["values"] < 1e-4 and report["stderr"] < 1e-6 and report["covariance"] < 1e-5, report


@pytest.mark.parametrize(
    ("grid", "parts"), [("1x2", [[101, 48], [101, 53]]), ("2x2", [[48, 48], [48, 53], [53, 48], [53, 53]])]
)
def test_against_the_numpy_solver(grid, parts):
    done, reports = run("small", grid)
    assert done.returncode == 0 and list(reports) == ["schur", "gaps", "whole", "auto", "reconnected"], done.stderr
    assert_as_numpy(reports)
    assert reports["schur"]["parts"] == parts and reports["gaps"]["undetermined"] == 4
    assert sum(rows * columns for rows, columns in reports["whole"]["parts"]) == 13**2
    assert "ssh -N -L" in done.stderr and "http://127.0.0.1:" in done.stderr


@pytest.mark.slow
def test_a_fitted_noise_and_errors_in_x():
    done, reports = run("weighed", "1x2")
    assert done.returncode == 0 and list(reports) == ["noise", "sigma_x"], done.stderr
    assert_as_numpy(reports)


def test_three_thousand_shared_parameters():
    done, reports = run("large", "1x2")
    assert done.returncode == 0 and reports["large"]["parts"] == [[3001, 1472], [3001, 1529]], done.stderr
    assert reports["degenerate"]["undetermined"] == 500 + 3  # the scales trade off against the response's level
    assert_as_numpy(reports)
    assert 2 < reports["large"]["peak"] / (8 * 3001 * 1529) < 3  # the matrix, a factor, and the data


def test_a_scalapack_for_another_mpi_is_refused():
    require_mpi()
    other = glob.glob("/usr/lib/*/libscalapack-mpich.so*")
    require(other, "Debian's libscalapack-mpich2.2")
    code = "import mpi4py; mpi4py.rc.initialize = False; import gadfit_dist.linalg.scalapack_library as s; s.library()"
    done = python("-c", code, env={**os.environ, "SCALAPACK_LIB_PATH": other[0]})
    assert done.returncode == 1 and "another MPI than the one that is running, Open MPI" in done.stderr


@pytest.mark.parametrize(
    ("fault", "message"),
    [("raise", "ZeroDivisionError"), ("die", "exited on signal 9"), ("hang", "has not answered for 2 s")],
)
def test_a_rank_that_fails_ends_the_job(fault, message):
    done, _ = run(fault, "1x2")
    assert done.returncode != 0 and message in done.stderr


def test_it_says_what_to_install(client):
    for where in (None, client):
        with pytest.raises(gd.ClusterError, match=r"MPI ranks.*libscalapack-openmpi2\.2.*\[mpi\]"):
            gd.fit(decay, *decays(), client=where, linear_solver="scalapack")
    done, _ = run("small", "1x2", SCALAPACK_LIB_PATH="/no/such/library.so")
    assert (
        done.returncode != 0
        and "ScaLAPACK is not available" in done.stderr
        and "libscalapack-openmpi2.2" in done.stderr
    )
