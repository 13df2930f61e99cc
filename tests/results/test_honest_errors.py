"""Robust losses, bands, short datasets in the bootstrap, and models that change after their fit."""

import ctypes

import numpy as np
import pytest
from scipy import integrate, stats

import gadfit_dist as gd
from gadfit_dist import archive
from gadfit_dist.results import storage
from tests.support import decay, decays, line

ROBUST = ["huber", "cauchy", "soft_l1"]
X = np.linspace(0, 10, 400)
NOISE = np.random.default_rng(3).normal(0, 1, 400)
START = {"a": 1, "b": 0}


@pytest.mark.parametrize("loss", ROBUST)
def test_a_robust_loss_takes_a_given_sigma_as_given(loss):
    loud, quiet = (gd.fit(line, gd.Dataset(X, X + size * NOISE, 1), START, loss=loss) for size in (1, 0.01))
    plain = gd.fit(line, gd.Dataset(X, X + NOISE, 1), START).stderr["a"]
    assert plain < loud.stderr["a"] < 1.2 * plain  # each of these losses is over 70% efficient
    assert quiet.stderr["a"] == pytest.approx(loud.stderr["a"], rel=0.02)


@pytest.mark.parametrize("sigma", [1.0, None])
@pytest.mark.parametrize("loss", ROBUST)
def test_a_robust_profile_is_as_wide_as_the_error(loss, sigma):
    result = gd.fit(line, gd.Dataset(X, X + NOISE, sigma), START, loss=loss)
    assert np.diff(result.profile("a"))[0] / 2 == pytest.approx(result.stderr["a"], rel=0.03)


@pytest.mark.parametrize("loss", ROBUST)
def test_robust_criteria_compare_models_alike_in_any_units(loss):
    def gaps(unit):
        data = gd.Dataset(X, unit * (X + 0.3 + NOISE))
        full = gd.fit(line, data, {"a": unit, "b": 0}, loss=loss)
        simple = gd.fit(line, data, {"a": unit, "b": gd.Param(0, fixed=True)}, loss=loss)
        return simple.aic - full.aic, simple.bic - full.bic

    np.testing.assert_allclose(gaps(1e-6), gaps(1e6), rtol=1e-4)


def test_the_robust_likelihood_is_that_of_a_normalised_density():
    result = gd.fit(line, gd.Dataset(X, X + 2 * NOISE, 2.0), START, loss="huber", loss_scale=1.5)

    def cost(r):
        return np.where(abs(r) > 1.5, 3 * abs(r) - 2.25, r * r)

    area = 2 * 2 * sum(integrate.quad(lambda r: np.exp(-cost(r) / 2), a, b)[0] for a, b in ((0, 1.5), (1.5, np.inf)))
    assert result.log_likelihood == pytest.approx(-cost(result.residuals()).sum() / 2 - 400 * np.log(area), rel=1e-9)


def test_the_likelihood_without_sigma_takes_the_most_likely_one():
    result = gd.fit(line, gd.Dataset(X, X + NOISE), START)
    residuals = result.residuals()
    assert result.log_likelihood == pytest.approx(stats.norm.logpdf(residuals, 0, np.sqrt(np.mean(residuals**2))).sum())


@pytest.mark.parametrize("method", ["residuals", "pairs"])
@pytest.mark.parametrize("points", [1, 2, 3])
@pytest.mark.slow
def test_the_bootstrap_of_short_datasets(points, method):
    x, noise = (array[:120].reshape(-1, points) for array in (1 + X, NOISE))
    data = [gd.Dataset(row, 2 * row + each, 1.0) for row, each in zip(x, noise, strict=True)]
    result = gd.fit(lambda x, a: a * x, data, {"a": 1}, threads=1)
    expected = np.std(noise) / np.linalg.norm(x)
    assert result.bootstrap(60, method).stderr["a"] == pytest.approx(expected, rel=0.25)


def test_the_bootstrap_of_pairs_of_points_with_an_offset_each():
    data = [gd.Dataset([0, 1], [0, 2] + noise, 1.0) for noise in NOISE[:120].reshape(-1, 2)]  # noqa: RUF005
    result = gd.fit(line, data, {"a": 1, "b": gd.Local(0)}, threads=1)
    assert result.bootstrap(60).stderr["a"] == pytest.approx(np.std(NOISE[:120]) * np.sqrt(2 / 60), rel=0.25)


@pytest.mark.parametrize("sigma", [0.03 + 0.07j, 0.05])
def test_a_complex_prediction_band_has_each_parts_own_sigma(sigma):
    result = gd.fit(lambda x, a: a * (x + 1j), gd.Dataset(X, 2 * (X + 1j), sigma), {"a": 1})
    for given in (None, sigma):
        low, high = result.band(0.0, prediction=True, sigma=given)
        assert (high - low) / 2 == pytest.approx(sigma if np.iscomplex(sigma) else sigma * (1 + 1j), rel=1e-3)


@pytest.mark.filterwarnings("ignore::gadfit_dist.errors.FitWarning")
def test_the_band_is_infinite_just_where_the_curve_is_undetermined(tmp_path):
    x = np.repeat([0.0, 2.0], 8)
    result = gd.fit(lambda x, a, b, c: a + b * x + c * x * x, gd.Dataset(x, x + NOISE[:16], 1), {**START, "c": 1})
    result.save(tmp_path / "result")
    for each in (result, gd.load(tmp_path / "result")):
        low, high = each.band([0, 1, 2])
        np.testing.assert_allclose((high - low) / 2, [8**-0.5, np.inf, 8**-0.5])


@pytest.mark.filterwarnings("ignore::gadfit_dist.errors.EngineWarning")
def test_a_result_does_not_follow_a_model_that_has_moved_on():
    level = 1.0
    data = gd.Dataset(X, X + 1 + NOISE, 1)
    compiled = gd.fit(lambda x, a: a * x + level, data, {"a": 2})
    opaque = gd.fit(lambda x, a: ctypes.c_double(a).value * x + level, data, {"a": 2})
    level = 5.0
    assert compiled.predict(0.0) == 1
    for result in (compiled, opaque):
        assert np.sum(result.residuals() ** 2) == pytest.approx(result.chi2)
    for use in (lambda: opaque.predict(0.0), lambda: opaque.band(X), lambda: opaque.profile("a"), opaque.bootstrap):
        with pytest.raises(gd.ModelError, match="no longer the one that was fitted"):
            use()


def _shorten_data(saved):
    for column in ("x", "y"):
        saved["datasets"]["entries"][0][column]["shape"] = [50]


EDITS = {
    "a shorter table": _shorten_data,
    "a dataset that is not there": lambda saved: saved["models"][0].update(datasets=np.array([0, 1, 7])),
    "a column that is not there": lambda saved: saved["uncertainty"].update(slots=saved["uncertainty"]["slots"] + 1),
    "a shorter fit": lambda saved: saved.update(fitted=saved["fitted"][:-1]),
    "a parameter less": lambda saved: saved["parameters"].pop(),
    "a smaller covariance": lambda saved: saved["uncertainty"]["covariance"].update(own=np.zeros((1, 1, 3))),
    "a bad index in the tape": lambda saved: saved["models"][0]["tape"]["instructions"][-1][1].append(999),
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edited_result_is_refused_on_loading(edit, tmp_path):
    gd.fit(decay, *decays()).save(tmp_path / "a")
    saved = archive.read_archive(tmp_path / "a", "result", storage.VERSION)
    EDITS[edit](saved)
    archive.write_archive(tmp_path / "a", "result", storage.VERSION, saved)
    with pytest.raises(gd.InputError, match="damaged"):
        gd.load(tmp_path / "a")


def test_refine_and_derived_values_refuse_a_closure_that_moved_on():
    x, factor = np.linspace(1, 2, 9), [1.0]
    data = gd.Dataset(x, 2 * x + 0.01 * np.sin(9 * x), 0.01)
    compiled = gd.fit(lambda x, a: factor[0] * a * x, data, {"a": 1})
    opaque = gd.Derived(lambda a: factor[0] * ctypes.c_double(a).value)
    derived = gd.fit(lambda x, a: a * x, data, {"a": 1, "b": opaque})
    factor[0] = 2.0
    for attempt in (compiled.refine, derived.bootstrap):
        with pytest.raises(gd.ModelError, match="no longer"):
            attempt()


def test_pairs_are_refused_for_a_model_that_couples_its_points():
    x = np.linspace(1, 2, 20)
    result = gd.fit(lambda x, a: a * np.cumsum(x), gd.Dataset(x, 2 * np.cumsum(x) + np.sin(9 * x), 1), {"a": 1})
    with pytest.raises(gd.InputError, match="each point alone"):
        result.bootstrap(5, "pairs")
