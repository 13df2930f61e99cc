"""What the command says of its input, and that it loses no fit."""

import errno
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gadfit_dist as gd
from gadfit_dist.cli import fit as fit_command
from gadfit_dist.cli import output
from gadfit_dist.cli.main import main

T = np.linspace(0, 4, 9)
LINE = ["--model", "a*x", "--param", "a=1", "--quiet"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for run in (1, 2, 10):
        pd.DataFrame({"t (s)": T, "signal": 1 + 3 * run * T}).to_csv(f"run{run}.csv", index=False)
    return tmp_path


@pytest.fixture
def run(capsys):
    return lambda *arguments: (main(["fit", *arguments]), *capsys.readouterr())


def test_it_says_which_columns_it_took(run):
    _, out, err = run("run1.csv", "run2.csv", *LINE, "--json")
    assert (json.loads(out)["columns"], err) == (["x = t (s); y = signal"], "")
    assert "x = row number; y = signal" in run("run1.csv", *LINE, "--x", "none", "--y", "signal", "--json")[1]


def test_it_warns_of_other_headers_and_of_y_as_sigma(run):
    Path("run2.csv").write_text(Path("run2.csv").read_text().replace("(s)", "(ms)"))
    for flags in ([], ["--x", "t"]):
        assert "run2.csv has x = t (ms)" in run("run1.csv", "run2.csv", *LINE, *flags)[2]
    assert "sigma is the y column (signal)" in run("run1.csv", *LINE, "--sigma", "1")[2]
    assert run("run1.csv", *LINE, "--sigma", "1.0")[2] == ""


def test_the_order_given_is_kept_and_one_that_a_shell_made_is_pointed_out(run):
    model = ["--model", "1+a*T*x", "--param", "a=1", "--fix", "T=1,2,10", "--json", "--quiet"]
    _, out, err = run("run1.csv", "run10.csv", "run2.csv", *model)
    assert "run10.csv has T=2" in err and json.loads(out)["datasets"][1] == "run10.csv"
    _, out, err = run("run*.csv", *model)
    assert err == "" and json.loads(out)["values"]["a"] == pytest.approx(3)
    assert run("run1.csv", "run10.csv", "run2.csv", *LINE)[2] == ""


ADVICE = {
    "a*t": "If 't' is its variable, write x in its place, or name its column with --x t",
    "a*exp(-q/tau)": "If 'q' is its variable, write x in its place. There is also no start value for 'tau'",
    "y = a*x": "Give only the right-hand side: a*x",
    "f(x, a) = a*x": "Give only the right-hand side: a*x",
    "lambda x, a: a*x": "Leave out the lambda, and call the variable x: a*x",
    "a*exp(-lambda*x)": "'lambda' is a reserved word",
    "2a*x": "A product needs its *",
    "a*e^(-x)": "write exp(z)",
    "a*x + b*x^2 + c": "the parameters 'b', 'c': give start values, such as --param b=1 --param c=1",
    "a*x*j": "The imaginary unit is written 1j",
    "a*x*1j": "--imag names",
    "mine.py:square": "**",
    "mine.py:many": "the parameters 'b', 'c'",
}


@pytest.mark.parametrize("model", ADVICE)
def test_advice_on_a_model(run, model):
    Path("mine.py").write_text("def many(x, a, b, c, d=1):\n    return x\ndef square(x, a):\n    return a * x ^ 2\n")
    code, _, err = run("run1.csv", *LINE, "--model", model)
    assert code == 2 and ADVICE[model] in err and err.count("\n") == 1


def test_a_complex_formula_with_y_from_two_columns(run):
    w = np.geomspace(0.01, 100, 20)
    z = 5 + 20 / (1 + (0.5j * w) ** 0.8)
    pd.DataFrame({"w": w, "re": z.real, "im": z.imag}).to_csv("z.csv", index=False)
    starts = [text for start in ("r0=3", "r=10", "tau=1", "n=0.9") for text in ("--param", start)]
    code, out, _ = run("z.csv", "--x", "w", "--imag", "im", "--model", "r0 + r/(1 + (1j*w*tau)^n)", *starts, "--json")
    assert code == 0 and json.loads(out)["values"] == pytest.approx({"r0": 5, "r": 20, "tau": 0.5, "n": 0.8})


def test_tables_rows_and_constants(run):
    def slopes(*arguments, model="a*x"):
        code, out, err = run(*arguments, "--model", model, "--local", "a=1", "--json")
        assert code == 0, err
        return json.loads(out)["values"]["a"]

    Path("two.txt").write_text("# scan: cold\n1 2\n2 4\n3 6\n# scan: warm\n1 5\n2 10\n3 15\n")
    assert slopes("two.txt", "--each-table") == pytest.approx([2, 5])
    assert slopes("two.txt", "--table", "warm") == pytest.approx([5])
    Path("rows.csv").write_text("t,1,2,3\nfirst,2,4,6\nsecond,3,6,9\n")
    assert slopes("rows.csv", "--transpose", "--wide") == pytest.approx([2, 3])
    Path("long.csv").write_text("id,Dose (mg),t,c\nA,10,1,20\nA,10,2,40\nB,5,1,15\nB,5,2,30\n")
    assert slopes("long.csv", "--label", "id", "--constant", "dose", model="a*dose*x") == pytest.approx([2, 3])


def test_a_folder_that_cannot_be_written_is_refused_before_the_fit(run, folder):
    code, out, err = run("run1.csv", *LINE, "--output", "new/" + "n" * 300)
    assert (code, out) == (2, "") and "File name too long" in err
    assert sorted(path.name for path in folder.iterdir()) == ["run1.csv", "run10.csv", "run2.csv"]


def test_a_fit_is_saved_elsewhere_if_writing_fails(run, folder, monkeypatch):
    def fit_and_lose_the_folder(*arguments, **options):
        Path("out").write_text("now a file")
        return gd.fit(*arguments, **options)

    monkeypatch.setattr(fit_command, "fit", fit_and_lose_the_folder)
    code, out, err = run("run1.csv", *LINE, "--output", "out")
    (saved,) = folder.glob("gadfit-dist-result-*.npz")
    assert code == 2 and str(saved) in err and out.startswith("Converged") and gd.load(saved).converged


def test_a_read_only_folder(run, monkeypatch):
    def refuse(**_):
        raise OSError(errno.EROFS, "Read-only file system")

    monkeypatch.setattr(output.tempfile, "TemporaryDirectory", refuse)
    assert run("run1.csv", *LINE, "--output", "out")[:2] == (2, "")


def test_running_out_of_memory_is_one_line(run):
    Path("greedy.py").write_text("import numpy as np\ndef f(x, a):\n    return a * x + np.zeros(2**55)[0]\n")
    code, _, err = run("run1.csv", *LINE, "--model", "greedy.py:f")
    assert code == 2 and "has run out of memory" in err and err.count("\n") == 1
