import json
import os
import pty
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import gadfit_dist as gd
from gadfit_dist.cli.main import main
from tests.support import ROOT, decay, decays, python

FILES = ["run1.csv", "run2.csv", "run10.csv"]
MODEL = ["--model", "a*exp(-x/tau)+b", "--param", "tau=10", "--local", "a=50", "--local", "b=1"]
DATA, START = decays()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, dataset in zip(FILES, DATA, strict=True):
        pd.DataFrame({"t": dataset.x, "signal": dataset.y, "error": 0.5}).to_csv(name, index=False)
    return tmp_path


@pytest.fixture(scope="module")
def expected():
    return gd.fit(decay, DATA, START)


@pytest.fixture
def run(capsys):
    def run(*arguments):
        try:
            code = main(arguments)
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def fitted(run):
    def fitted(*arguments):
        code, out, err = run("fit", *arguments, "--json")
        assert code == 0, err
        return json.loads(out)

    return fitted


def test_a_formula(run, fitted, expected):
    printed = fitted(*FILES, *MODEL, "--sigma", "Error")
    assert (printed["converged"], printed["dof"], printed["datasets"]) == (True, expected.dof, FILES)
    assert printed["chi2"] == pytest.approx(expected.chi2) and printed["stderr"]["a"] == pytest.approx(
        expected.stderr["amplitude"]
    )
    code, out, err = run("fit", *FILES, *MODEL)
    assert code == 0 and out.startswith("Converged") and err.startswith("iteration 1  chi2 ") and "\r" not in err


def test_other_ways_to_give_the_model(folder, fitted, expected):
    (folder / "mine.py").write_text(
        "from numpy import exp\ndef decay(t, a, tau, b):\n    return a * exp(-t / tau) + b\n"
    )
    for arguments in (
        ["--model", "mine.py:decay", *MODEL[2:]],
        ["--model", "exponential + constant", "--local", "amplitude", "--local", "offset"],
        ["--model", "a*integrate(exp(-u/tau), u, t, inf)/tau + b", "--x", "t", *MODEL[2:], "--method", "dogleg"],
    ):
        assert fitted(*FILES, *arguments, "--sigma", "0.5")["values"]["tau"] == pytest.approx(
            expected.values["tau"], rel=1e-6
        )


def test_range_bounds_fixing_and_derived(fitted):
    printed = fitted(
        *FILES, *MODEL[:6], "--fix", "b=1,2,3", "--bounds", "tau=:15", "--x-range", "-5:50", "--derived", "rate=1/tau"
    )
    assert (printed["values"]["tau"], printed["values"]["b"], printed["at_bounds"]) == (15, [1, 2, 3], ["tau"])
    assert printed["values"]["rate"] == 1 / 15 and printed["dof"] == sum((d.x <= 50).sum() for d in DATA) - 4


def test_long_and_wide_tables_with_gaps(fitted, expected):
    long = pd.concat([pd.read_csv(name).assign(run=name) for name in FILES])
    long.to_csv("long.csv", index=False)
    long.pivot(index="t", columns="run", values="signal").to_csv("wide.csv")
    for arguments in (["long.csv", "--label", "run"], ["wide.csv", "--wide"]):
        assert fitted(*arguments, *MODEL)["values"]["tau"] == pytest.approx(expected.values["tau"], rel=1e-6)
    assert fitted("wide.csv", *MODEL, "--omit-nan")["omitted"] == 120


@pytest.mark.slow
def test_the_fit_file_of_each_version(folder, fitted, monkeypatch):
    expected = gd.fit(
        lambda t, a, rate, T, b: a * np.exp(-t * rate * T / 300) + b,
        DATA,
        {
            "a": gd.Local(50),
            "rate": 0.1,
            "T": gd.Local([300, 301, 302], fixed=True),
            "b": gd.Local(1, groups=[0, 1, 1]),
        },
    )
    monkeypatch.chdir(folder.parent)
    samples = list((ROOT / "tests" / "formats").glob("fit-*.toml"))
    assert samples
    for sample in samples:
        printed = fitted(shutil.copy(sample, folder), "--overwrite")
        assert printed["chi2"] == pytest.approx(expected.chi2) and printed["values"]["tau"] == pytest.approx(
            1 / expected.values["rate"]
        )
        assert (folder / "results" / "curves-2.csv").exists()


BAD = {
    "Did you mean 'exp'": [*FILES, *MODEL, "--model", "a*epx(x/tau)+b"],
    "needs the parameter 'b'": [*FILES, *MODEL[:-2]],
    "Did you mean 'gaussian'": [*FILES, "--model", "gausian"],
    "No file matches": ["absent.csv", *MODEL],
    "no column 'time'": [*FILES, *MODEL, "--x", "time"],
    "'ten' is not a number": [*FILES, *MODEL, "--fix", "tau=ten"],
    "given twice": [*FILES, *MODEL, "--param", "a=1"],
    "Did you mean '--sigma'": [*FILES, *MODEL, "--sigam", "2"],
    "method must be one of": [*FILES, *MODEL, "--method", "best"],
    "There is no model.": FILES,
    "not finite": [*FILES, *MODEL, "--model", "a*log(-x/tau)+b"],
    "NameError: name 'np' is not defined (": [*FILES, *MODEL, "--model", "broken.py:f"],
    "unknown key 'flies'. Did you mean 'files'": ["typo.toml"],
    "not valid TOML": ["broken.toml"],
    "nested too deeply": ["deep.toml"],
    "a file is in the way": [*FILES, *MODEL, "--output", "run1.csv/out"],
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_gets_one_line(folder, run, message):
    (folder / "broken.py").write_text("def f(x, a, tau, b):\n    return np.exp(x)\n")
    (folder / "typo.toml").write_text('model = "a*x"\n[[data]]\nflies = "run*.csv"\n')
    (folder / "broken.toml").write_text("model = a*x\n")
    (folder / "deep.toml").write_text("model = " + "[" * 100_000)
    code, out, err = run("fit", *BAD[message])
    assert (code, out, err.count("\n")) == (2, "", 1) and message in err


def test_not_converged_has_its_own_exit_code(run):
    code, out, _ = run("fit", *FILES, "--model", "a*exp(-x/tau)+0*b", *MODEL[2:], "--max-iter", "1", "--json")
    printed = json.loads(out, parse_constant=pytest.fail)
    assert (code, printed["converged"], printed["stderr"]["b"]) == (1, False, [None] * 3)


def test_the_json_line_is_written_whole(run, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys.stdout, "write", (writes := []).append)
        run("fit", *FILES, *MODEL, "--json")
    (line,) = writes
    assert line.endswith("}\n") and json.loads(line)["converged"]


@pytest.mark.slow
def test_the_output_folder_and_show(folder, run, expected):
    arguments = ["fit", *FILES, *MODEL, "--output", "out", "--grid", "log", "--points", "7"]
    _, report, _ = run(*arguments, "--separate")
    (folder / "out" / "notes.txt").write_text("mine")
    before = {path: path.read_bytes() for path in (folder / "out").iterdir()}
    code, _, err = run(*arguments)
    assert (
        code == 2
        and "--overwrite" in err
        and before == {path: path.read_bytes() for path in (folder / "out").iterdir()}
    )
    assert run("show", "out")[:2] == (0, report)
    assert run("show", "out/result.npz", *arguments[-6:], "--grid-range", "1:64", "--overwrite")[0] == 0
    names = (
        "convergence.png correlations.png curves.csv fit.png fitted.csv notes.txt parameters.csv parameters.png "
        "report.html result.npz"
    )
    assert sorted(os.listdir("out")) == names.split()
    curves = pd.read_csv("out/curves.csv")
    np.testing.assert_allclose(curves.x, 2.0 ** np.arange(7))
    np.testing.assert_allclose(curves["run10.csv"], expected.predict(curves.x, 2), rtol=1e-6)


@pytest.mark.slow
def test_starting_and_joining_a_cluster(client, fitted):
    alone = fitted(*FILES, *MODEL)
    for flags in (["--workers", "2"], ["--scheduler", client.scheduler.address]):
        done = python("-m", "gadfit_dist", "fit", *FILES, *MODEL, "--json", *flags)
        assert json.loads(done.stdout) == alone and "Dashboard: http://127.0.0.1:" in done.stderr


@pytest.mark.slow
def test_a_terminal_gets_one_progress_line():
    ours, theirs = pty.openpty()
    subprocess.run(
        [sys.executable, "-m", "gadfit_dist", "fit", *FILES, *MODEL],
        stdout=subprocess.DEVNULL,
        stderr=theirs,
        check=True,
    )
    shown = os.read(ours, 10_000)
    assert b"\riteration 2  chi2 " in shown and b"\n" not in shown


def test_help_imports_nothing_heavy():
    done = python("-X", "importtime", "-m", "gadfit_dist", "fit", "--help")
    assert done.returncode == 0 and "--model" in done.stdout and "numpy" not in done.stderr


def test_doctor(run):
    code, out, _ = run("doctor")
    assert code == 0 and "compiler      works" in out
    assert all(f"\n{item}" in out for item in ("SIMD path", "libmvec", "MPI", "ScaLAPACK", "batch system"))
