"""The package as its users get it."""

import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT, python, require

FIT = """
import sys, numpy as np, gadfit_dist as gd
from pathlib import Path
x = np.linspace(0.1, 3, 20)
data = gd.Dataset(x, -np.expm1(-2 * x) / 2)
result = gd.fit(lambda x, k: gd.integrate(lambda t: np.exp(-k * t), 0, x), data, {"k": 1})
assert result.engine == "compiled" and abs(result.values["k"] - 2) < 1e-8
package = Path(gd.__file__).parent
assert package.is_relative_to(sys.prefix) and (package / "py.typed").exists()
assert (package / "execution" / "dashboard.html").exists()
"""


def run(*command, cwd):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True, timeout=300, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.slow
def test_a_wheel_and_an_install_from_git_run_in_an_empty_environment(tmp_path):
    require(shutil.which("git"), "git")
    source, away = tmp_path / "source", tmp_path / "away"
    shutil.copytree(ROOT / "gadfit_dist", source / "gadfit_dist", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    away.mkdir()
    for command in ("init", "add .", "-c user.name=test -c user.email=test@localhost commit -m source"):
        run("git", *command.split(), cwd=source)
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", source, cwd=tmp_path)
    run(sys.executable, "-m", "venv", "--without-pip", "environment", cwd=away)
    programs = away / "environment" / "bin"
    pip = sys.executable, "-m", "pip", "--python", programs / "python"
    for package in (*tmp_path.glob("*.whl"), f"git+{source.as_uri()}"):
        run(*pip, "install", "--no-compile", package, cwd=away)
        run(programs / "python", "-I", "-c", FIT, cwd=away)
        assert "SIMD" in run(programs / "gadfit-dist", "doctor", cwd=away)
        run(*pip, "uninstall", "--yes", "gadfit-dist", cwd=away)


@pytest.mark.slow
def test_a_plain_fit_loads_nothing_heavy():
    heavy = {"dask", "distributed", "matplotlib", "pandas", "mpi4py", "asyncio"}
    fit = "import sys, gadfit_dist as gd; gd.fit(lambda x, a: a * x, gd.Dataset([1, 2, 3], [2, 4, 7]), {'a': 1})"
    assert python("-c", f"{fit}; print(list({heavy} & set(sys.modules)))").stdout == "[]\n"


@pytest.mark.slow
def test_a_plain_fit_takes_only_lapack_from_scipy_linalg_and_leaves_it_whole():
    script = """
import sys, gadfit_dist as gd
result = gd.fit(lambda x, a: a * x, gd.Dataset([1, 2, 3], [2, 4, 6]), {'a': 1})
print(round(result.values['a'], 9), [name for name in sys.modules if name.startswith('scipy.linalg')])
import scipy.linalg
print(scipy.linalg.cholesky([[4.0]]), scipy.linalg._flapack.dpotrf is scipy.linalg.lapack.dpotrf)
"""
    assert python("-c", script).stdout == "2.0 []\n[[2.]] True\n"
