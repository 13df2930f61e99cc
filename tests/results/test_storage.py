import ctypes
import json
import os

import numpy as np
import pytest
from scipy import special

import gadfit_dist as gd
from gadfit_dist import archive
from gadfit_dist.results import storage
from tests.support import ROOT, assert_same_bits, decay, decays

X = np.linspace(0.5, 4, 12)


def sample_model(x, amplitude, rate, knots, tau):
    """Every kind of node that a saved tape can hold."""
    blurred = gd.integrate(
        lambda t: np.exp(-t / tau) * special.erf(x - t + 1) * np.interp(t, [0, 2, 4], knots), 0, x, points=[1]
    )
    root = gd.find_root(lambda r: r**3 + r - x, 0, 5)
    square = gd.integrate2d(lambda s, t: np.sinc(s * t * x), (0, 1), (0, 1))
    return amplitude * blurred + (0.1 * root if x > 2 else square) + gd.odeint(lambda t, y: -rate * y, [1.0], x)[0]


def sample_fit():
    wiggle = 0.01 * np.cos(17 * X)
    data = [
        gd.Dataset(X, [sample_model(x, a, 0.5, [1, 2, 1.5], 2) for x in X] + wiggle, s, f"run {a}")
        for a, s in ((2, 0.01), (3, 0.01 * X), (2, 1e-4 * np.eye(12)))
    ]
    params = {
        "amplitude": gd.Local(2.5, groups="a b a".split(), min=0),  # noqa: SIM905
        "rate": gd.Param(0.4, prior=(0.5, 0.1)),
        "knots": gd.Param([1, 1.8, 1.4], fixed=[True, False, False]),
        "tau": gd.Derived("1 / rate"),
        "area": gd.Derived("amplitude * tau"),
    }
    return gd.fit(sample_model, data, params)


GRID = np.linspace(0.1, 2, 30)


def later_model(x, rate, edge):
    """The nodes that version 2 added: a sum over constants, a march, and an ODE with events."""
    decays = np.sum(np.exp(-rate * x[:, None] * GRID), axis=1)
    states = gd.integrate(lambda t: np.where(t * t > edge, t / np.sqrt(t * t - edge), 0), 0, x)
    return decays + states + gd.odeint(lambda t, y: np.where(t < edge, 1, 0) - rate * y, [0.0], x)[0]


def later_fit():
    data = gd.Dataset(X, later_model(X, 0.5, 1.7) + 0.01 * np.cos(17 * X))
    return gd.fit(later_model, data, {"rate": 0.4, "edge": 1.75, "level": 0.1}, noise=lambda value, level: level)


def assert_is_whole(loaded, result):
    assert_same_bits(loaded, result)
    assert str(loaded) == str(result) and loaded.to_frame().equals(result.to_frame())
    assert (loaded.workers, loaded.timings, loaded.free_names, loaded.condition) == (
        result.workers,
        result.timings,
        result.free_names,
        result.condition,
    )
    for view in (
        lambda r: r.covariance(),
        lambda r: r.residuals(),
        lambda r: r.history,
        lambda r: r.chi2_per_dataset,
        lambda r: r.datasets[-1].sigma,
    ):
        np.testing.assert_array_equal(view(loaded), view(result))


@pytest.mark.slow
def test_a_loaded_result_is_whole_and_predicts_without_the_code(tmp_path):
    result = sample_fit()
    result.save(tmp_path / "a")
    gd.load(tmp_path / "a").save(tmp_path / "b")
    loaded = gd.load(tmp_path / "b")
    assert_is_whole(loaded, result)
    np.testing.assert_allclose(loaded.band(X + 0.1, "run 3"), result.band(X + 0.1, 1), rtol=1e-12)
    np.testing.assert_allclose(loaded.jacobian(), result.jacobian(), rtol=1e-12)
    with np.load(tmp_path / "b", allow_pickle=False) as members:
        assert all(members[name].dtype != object for name in members)


def test_complex_data_with_two_variables(tmp_path):
    result = gd.fit(
        lambda x, a: a / (x[0] + 1j * x[1]), gd.Dataset([X, X**2], 2 / (X + 1j * X**2) + 0.01, 0.1 + 0.2j), {"a": 1}
    )
    result.save(tmp_path / "a")
    assert_is_whole(loaded := gd.load(tmp_path / "a"), result)
    assert loaded.predict([1, 2]) == result.predict([1, 2]) == pytest.approx(result.values["a"] / (1 + 2j))


def test_the_stored_sample_of_each_version_opens():
    folder = ROOT / "tests" / "formats"
    for version in range(1, storage.VERSION + 1):
        loaded, noted = (
            gd.load(folder / f"result-{version}.npz"),
            json.loads((folder / f"result-{version}.json").read_text()),
        )
        assert loaded.chi2 == noted["chi2"] and loaded.covariance().tolist() == noted["covariance"]
        assert {name: np.asarray(value).tolist() for name, value in loaded.values.items()} == noted["values"]
        values = {name: loaded.values[name] for name in ("rate", "knots", "tau")}
        assert loaded.predict(2.7, "run 3") == pytest.approx(
            sample_model(2.7, loaded.values["amplitude"][1], **values), rel=1e-8
        )


def test_the_stored_sample_with_a_fitted_noise_opens():
    loaded, result = gd.load(ROOT / "tests" / "formats" / "result-2-noise.npz"), later_fit()
    assert dict(loaded.values) == pytest.approx(dict(result.values), rel=1e-5)
    assert loaded.log_likelihood == pytest.approx(result.log_likelihood) and "later_model" in str(loaded)
    expected = later_model(X + 0.1, loaded.values["rate"], loaded.values["edge"])
    np.testing.assert_allclose(loaded.predict(X + 0.1), expected, rtol=1e-8)


@pytest.mark.filterwarnings("ignore::gadfit_dist.errors.EngineWarning")
@pytest.mark.slow
def test_a_model_that_was_not_traced(tmp_path):
    def opaque(t, amplitude, tau, background):
        return amplitude * np.exp(-t / ctypes.c_double(tau).value) + background

    result = gd.fit(opaque, *decays())
    result.save(tmp_path / "a")
    assert_is_whole(loaded := gd.load(tmp_path / "a"), result)
    assert len(loaded.plot(tmp_path / "a.png").axes) == 6
    with pytest.raises(gd.InputError, match=r"gd\.load\(path, model\)"):
        loaded.predict(1.0)
    assert gd.load(tmp_path / "a", opaque).predict(1.0) == result.predict(1.0)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    result = gd.fit(decay, *decays())
    result.save(tmp_path / "a")
    monkeypatch.setattr(os, "fsync", lambda _: (_ for _ in ()).throw(OSError("disk full")))
    with pytest.raises(OSError, match="disk full"):
        gd.fit(decay, *decays(seed=1)).save(tmp_path / "a")
    assert os.listdir(tmp_path) == ["a"] and gd.load(tmp_path / "a").chi2 == result.chi2


def test_files_that_are_not_results(tmp_path):
    path = tmp_path / "a"
    gd.fit(decay, *decays()).save(path)
    saved = archive.read_archive(path, "result", storage.VERSION)
    instructions = saved["models"][0]["tape"]["instructions"]
    next(entry for entry in instructions if entry[0] == "exp")[0] = "system"
    archive.write_archive(path, "result", 1, saved)
    with pytest.raises(gd.InputError, match="'system' that is unknown"):
        gd.load(path).predict(1.0)
    for kind, version, message in (
        ("result", 99, "Upgrade"),
        ("checkpoint", 1, "not a result"),
        ("result", 1, "damaged"),
    ):
        archive.write_archive(path, kind, version, {})
        with pytest.raises(gd.InputError, match=message):
            gd.load(path)
    path.write_text("hello")
    with pytest.raises(gd.InputError, match="not a gadfit-dist result"):
        gd.load(path)


def shorten_a_table(saved):
    instructions = saved["models"][0]["tape"]["instructions"]
    for entry in instructions:
        if entry[0] in ("lookup", "search"):
            entry[1] = entry[1][:-2]


def change_a_value(saved):
    saved["parameters"][1]["value"] *= 1.01


def change_an_error(saved):
    saved["parameters"][1]["stderr"] /= 2


def change_the_data(saved):
    saved["datasets"]["numbers"][15] += 1


@pytest.mark.parametrize(
    ("edit", "has_digest"),
    [
        *((edit, has_digest) for edit in (shorten_a_table, change_a_value, change_the_data) for has_digest in (1, 0)),
        (change_an_error, 1),
    ],
)
def test_an_edit_that_keeps_every_shape_is_found(tmp_path, edit, has_digest):
    """Without a digest, as in version 1, by the chi2 that the tape then gives."""
    data = gd.Dataset(X, np.sqrt(X), 0.01)
    result = gd.fit(
        lambda x, knots, a: a * np.interp(x, [0, 1, 2, 3, 4], knots),
        data,
        {"knots": gd.Param([0.4, 1, 1, 1, 1], fixed=[True, False, False, False, False]), "a": 1},
    )
    result.save(tmp_path / "a")
    saved = archive.read_archive(tmp_path / "a", "result", storage.VERSION)
    if not has_digest:
        del saved["digest"]
    archive.write_archive(tmp_path / "a", "result", storage.VERSION, saved)
    assert gd.load(tmp_path / "a").chi2 == result.chi2
    edit(saved)
    archive.write_archive(tmp_path / "a", "result", storage.VERSION, saved)
    with pytest.raises(gd.InputError, match="edited"):
        gd.load(tmp_path / "a")
