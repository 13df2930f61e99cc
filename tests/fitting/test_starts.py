"""Many starts: how they are drawn, and that they end alike wherever they run."""

import threading

import numpy as np
import pytest

import gadfit_dist as gd
from gadfit_dist import archive
from gadfit_dist.cli.main import main
from gadfit_dist.fitting import side_by_side
from gadfit_dist.fitting.starts import draw_as_version_1, start_points
from gadfit_dist.passes.prepared_problem import PreparedProblem
from tests.support import assert_same_bits

X = np.linspace(0, 10, 80)
DATA = gd.Dataset(X, 40 * np.sin(3.1 * X) + np.random.default_rng(0).normal(0, 1, 80))
START = {"size": gd.Param(), "frequency": gd.Param(1, min=0.5, max=5)}


def wave(x, size, frequency):
    return size * np.sin(frequency * x)


def drawn(declaration, count=20):
    problem = PreparedProblem(wave, DATA, {"size": 1, "frequency": declaration})
    first, *others = start_points(problem, count + 1, seed=3)
    assert first[1] == declaration.value
    return np.array(others)[:, 1]


@pytest.mark.parametrize(
    ("declaration", "edges"),
    [
        (gd.Param(1, min=-2, max=8), np.linspace(-2, 8, 21)),
        (gd.Param(1, min=1e-4, max=1e6), np.geomspace(1e-4, 1e6, 21)),
        (gd.Param(-1, min=-1e6, max=-1e-4), -np.geomspace(1e6, 1e-4, 21)),
        (gd.Param(1, min=0, max=1e6), np.geomspace(0.1, 1e6, 21)),
        (gd.Param(-3), -np.geomspace(30, 0.3, 21)),
        (gd.Param(3, min=1), np.geomspace(1, 30, 21)),
        (gd.Param(0), np.linspace(-1, 1, 21)),
    ],
)
def test_each_part_of_a_range_gets_one_start(declaration, edges):
    assert np.histogram(drawn(declaration), edges)[0].tolist() == [1] * 20


def test_each_part_of_a_plane_gets_its_share():
    unit = gd.Param(0.5, min=0, max=1)
    points = np.array(start_points(PreparedProblem(wave, DATA, {"size": unit, "frequency": unit}), 65, seed=0)[1:])
    assert (np.histogram2d(*points.T, bins=8, range=[[0, 1]] * 2)[0] == 1).all()


def in_turn(*arguments, **options):
    return gd.fit(*arguments, callback=lambda state: None, **options)


def assert_same_starts(result, other):
    assert_same_bits(result, other)
    np.testing.assert_equal(result.starts, other.starts)


@pytest.mark.filterwarnings("ignore::gadfit_dist.FitWarning")
@pytest.mark.parametrize("options", [{}, {"loss": "cauchy"}], ids=str)
@pytest.mark.slow
def test_on_threads_and_on_workers_as_in_turn(client, monkeypatch, options):
    wanted = in_turn(wave, DATA, START, starts=12, **options)
    assert wanted.values["frequency"] == pytest.approx(3.1, abs=0.01) and len(wanted.starts) == 12

    places = []
    run = side_by_side._Job.run
    monkeypatch.setattr(side_by_side, "_SHORTEST_PASS_ON_THREADS", 0)
    monkeypatch.setattr(side_by_side._Job, "run", lambda *a: places.append(threading.current_thread()) or run(*a))
    assert_same_starts(gd.fit(wave, DATA, START, starts=12, threads=2, **options), wanted)
    assert len(places) == 11 and threading.main_thread() not in places

    from distributed import get_task_stream

    with get_task_stream(client) as stream:
        assert_same_starts(gd.fit(wave, DATA, START, starts=12, client=client, **options), wanted)
    assert sum(str(task["key"]).startswith("gadfit-start") for task in stream.data) == 11


@pytest.mark.slow
def test_a_start_where_the_model_is_not_defined(client):
    def root(x, size, frequency):
        return size * np.sin(np.sqrt(frequency) * x)

    arguments = root, DATA, {"size": 30, "frequency": 9.5}
    starts = [{"frequency": -1}, {"frequency": 9.7}, {"frequency": -2}]
    for result in (gd.fit(*arguments, starts=starts), gd.fit(*arguments, starts=starts, client=client)):
        assert [status for _, status in result.starts] == ["converged", "blocked"] * 2


class Interruption(Exception):
    pass


def test_a_checkpoint_keeps_the_starts_that_have_ended(monkeypatch, tmp_path):
    wanted = in_turn(wave, DATA, START, starts=8)
    options = {"starts": 8, "threads": 2, "checkpoint": tmp_path / "checkpoint.npz"}
    run, numbers = side_by_side._Job.run, []

    def failing(job, number, cancel):
        if number == 5:
            raise Interruption
        return run(job, number, cancel)

    monkeypatch.setattr(side_by_side, "_SHORTEST_PASS_ON_THREADS", 0)
    monkeypatch.setattr(side_by_side._Job, "run", failing)
    with pytest.raises(Interruption):
        gd.fit(wave, DATA, START, **options)
    monkeypatch.setattr(side_by_side._Job, "run", lambda job, n, cancel: numbers.append(n) or run(job, n, cancel))
    assert_same_starts(gd.fit(wave, DATA, START, **options), wanted)
    assert sorted(numbers) == [5, 6, 7]


def test_a_checkpoint_of_version_1_goes_through_the_starts_of_its_release(tmp_path):
    path, start = tmp_path / "checkpoint.npz", {**START, "size": 30}
    gd.fit(wave, DATA, start, starts=6, checkpoint=path, callback=lambda state: True)
    saved = archive.read_archive(path, "checkpoint", 2)
    del saved["progress"]["has_version_1_starts"]
    archive.write_archive(path, "checkpoint", 1, {key: saved[key] for key in ("identity", "progress", "state")})
    old = start_points(PreparedProblem(wave, DATA, start), 6, 0, draw_as_version_1)[1:]
    named = [dict(zip(start, point, strict=True)) for point in old]
    assert_same_starts(gd.fit(wave, DATA, start, starts=6, checkpoint=path), gd.fit(wave, DATA, start, starts=named))


@pytest.mark.slow
def test_the_command_and_fit_files_take_linear_parameters_without_starts(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for number in (1, 2):
        np.savetxt(f"run{number}.txt", np.column_stack([X, 4e4 * number * np.exp(-X / 3) + 500]))
    (tmp_path / "fit.toml").write_text(
        'version = 1\nmodel = "a*exp(-x/tau)+b"\n[[data]]\nfiles = ["run*.txt"]\n'
        "[parameters]\ntau = 1\na = {local = true}\nb = {min = 0}\n"
    )
    flags = ["run1.txt", "run2.txt", "--model", "a*exp(-x/tau)+b", "--local", "a", "--param", "b", "--param"]
    for number, arguments in enumerate(([*flags, "tau=1"], ["fit.toml"])):
        assert main(["fit", *arguments, "--output", f"out{number}"]) == 0
        np.testing.assert_allclose(gd.load(f"out{number}/result.npz").values["a"], [4e4, 8e4])
    assert main(["fit", *flags, "tau"]) == 2 and "'tau' needs a start value" in capsys.readouterr().err
