"""A report and a saved result say what was fitted."""

import functools
import os
import pickle
import runpy
import time

import numpy as np
import pytest
import scipy

import gadfit_dist as gd
from gadfit_dist.cli.main import main
from tests.support import ROOT

SOURCE = """\
import numpy as np
OFFSET = 0.25

def shape(t, tau):
    return np.exp(-t / tau)

def unrelated():
    pass

def decay(t, height, tau):
    return height * shape(t, tau) + OFFSET  # <b>
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    t = np.arange(8.0)
    np.savetxt("run.csv", np.c_[t, 5 * np.exp(-t / 3) + 0.25], delimiter=",", header="Time (s),Signal", comments="")
    (tmp_path / "mine.py").write_text(SOURCE)


def fit(**options):
    start = {"height": gd.Local(), "tau": gd.Param(2, min=0.5, prior=(3, 10))}
    return gd.fit(runpy.run_path("mine.py")["decay"], gd.read("run.csv", sigma=0.1), start, **options)


def test_the_report_and_its_saved_and_pickled_copies():
    result = fit(method="dogleg", max_iter=50)
    result.save("result.npz")
    os.remove("mine.py")
    for copy in (result, gd.load("result.npz")):
        lines = {" ".join(line.split()) for line in str(copy).splitlines()}
        assert {
            "model decay(t, height, tau)",
            "files run.csv",
            "columns x = Time (s); y = Signal",
            "start height solved for; tau = 2",
            "bounds 0.5 <= tau",
            "priors tau = 3 +/- 10",
            "options method='dogleg', max_iter=50",
        } <= lines
        assert (copy.recipe.versions["gadfit-dist"], copy.recipe.versions["scipy"]) == (
            gd.__version__,
            scipy.__version__,
        )
        page = copy._repr_html_()
        assert (
            "def shape(t, tau)" in page and "OFFSET = 0.25" in page and "&lt;b&gt;" in page and "unrelated" not in page
        )
    assert gd.load("result.npz").plot("fit.png").axes[1].get_xlabel() == "Time (s)"


def test_a_file_that_changed_since_the_fit_is_not_quoted():
    result = fit()
    os.utime("mine.py", (time.time() + 5,) * 2)
    assert "changed after the fit" in result.recipe.models[0].source


class Line:
    def __call__(self, x, a):
        return a * x


def scaled(x, a, factor):
    return factor * a * x


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (Line(), "def __call__(self, x, a)"),
        (functools.partial(scaled, factor=7), "'factor': 7"),
        (gd.models.line.prefixed("p_"), "line(x, p_offset, p_slope)"),
    ],
)
def test_other_kinds_of_model(model, expected):
    start = {"p_offset": 0, "p_slope": 1} if isinstance(model, gd.models.Shape) else {"a": 1}
    result = gd.fit(model, gd.read("run.csv"), start)
    assert expected in " ".join(pickle.loads(pickle.dumps(result._recipe)).models[0])


def test_the_commands_report_has_the_formula_and_the_cuts(capsys):
    main(["fit", "run.csv", "--model", "a*exp(-x/3)", "--param", "a=1", "--x-range", "1:6", "--sigma", "0.5"])
    out = capsys.readouterr().out
    assert all(text in out for text in ("a*exp(-x/3)", "y = Signal", "x_range=[1.0, 6.0]", "sigma=0.5"))


def test_a_result_of_the_first_format_has_what_it_stored():
    result = gd.load(ROOT / "tests" / "formats" / "result-1.npz")
    assert "\n  start  " in str(result) and result.recipe.models == []


def test_a_lambda_is_shown_without_the_statement_around_it():
    data = gd.Dataset([1, 2, 3], [1.1, 1.9, 3.1])
    result = gd.fit(lambda x, a: a * x, data, {"a": 1, "level": 1}, noise=lambda value, level: level)
    assert result.recipe.models[0].source == "lambda x, a: a * x"
    assert result.recipe.options["noise"] == "lambda value, level: level"
