"""--noise, --sigma-x and --sample, and their keys in a fit file."""

import json

import numpy as np
import pytest

import gadfit_dist as gd
from gadfit_dist.cli.main import main

X = np.linspace(1, 9, 40)
Y = np.random.default_rng(0).normal(2 * X, 0.1 * X)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savetxt("a.csv", np.array([X, Y, 0.1 * X, 0.05 + 0 * X]).T, delimiter=",", header="x,y,dy,dx", comments="")

    def run(*arguments, code=0):
        assert main([*arguments, "--json", *(["--quiet"] if arguments[0] == "fit" else [])]) == code
        printed = capsys.readouterr()
        return json.loads(printed.out) if code == 0 else printed.err

    return run


LINE = ("fit", "a.csv", "--model", "a*x", "--param", "a=1")


def test_a_share_of_the_signal(run):
    found = run(*LINE, "--noise", "share*value", "--param", "share=1")
    slope, share = np.mean(Y / X), np.std(Y / X) / np.mean(Y / X)
    assert found["values"] == pytest.approx({"a": slope, "share": share}, rel=1e-5)
    assert found["log_likelihood"] == pytest.approx(-np.sum(np.log(np.sqrt(2 * np.pi * np.e) * share * slope * X)))
    assert "--param share=1" in run(*LINE, "--noise", "share*value", code=2)


def test_a_noise_for_each_entry_of_a_fit_file(run, tmp_path):
    (tmp_path / "fit.toml").write_text(
        'model = "a*x"\nnoise = "level"\n[[data]]\nfiles = "a.csv"\n[[data]]\nfiles = "a.csv"\nsigma = "dy"\n'
        'noise = "factor*sigma"\n[parameters]\na = 1\nlevel = 1\nfactor = 2\n'
    )
    values = run("fit", "fit.toml")["values"]
    misses = Y - values["a"] * X
    expected = np.sqrt([np.mean(misses**2), np.mean((misses / (0.1 * X)) ** 2)])
    assert [values["level"], values["factor"]] == pytest.approx(expected, rel=1e-5)


def test_errors_in_x(run):
    found = run(*LINE, "--sigma", "dy", "--sigma-x", "dx")
    slope = found["values"]["a"]
    assert found["chi2"] == pytest.approx(np.sum((Y - slope * X) ** 2 / ((0.1 * X) ** 2 + (0.05 * slope) ** 2)))


@pytest.mark.slow
def test_sampling_is_printed_and_written(run, tmp_path):
    found = run(*LINE, "--sigma", "dy", "--sample", "400", "--output", "out")
    draws = np.loadtxt(tmp_path / "out" / "draws.csv", skiprows=1)
    assert (
        draws.std(ddof=1) == pytest.approx(found["posterior"]["stderr"]["a"]) == pytest.approx(0.1 / 40**0.5, rel=0.25)
    )
    assert (tmp_path / "out" / "corner.png").stat().st_size > 5000
    assert "at least" in run(*LINE, "--sample", "3", code=2)


@pytest.mark.slow
def test_a_fit_that_cannot_be_sampled_is_kept(run, tmp_path):
    arguments = "--model", "(a+b)*x", "--param", "a=1", "--param", "b=1", "--sample", "400", "--output", "out"
    assert "no posterior" in run("fit", "a.csv", *arguments, code=2)
    assert gd.load(tmp_path / "out" / "result.npz").undetermined == ["a", "b"]
