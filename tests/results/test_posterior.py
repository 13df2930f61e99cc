"""result.sample against closed forms. Each tolerance is about four Monte Carlo errors."""

import numpy as np
import pytest
from scipy import stats

import gadfit_dist as gd
from tests.support import assert_same_bits, decay, decays, flat, line

pytestmark = pytest.mark.slow

X = np.linspace(1, 5, 8)
Y = 2 * X + 1 + np.random.default_rng(0).normal(0, 0.3, 8)


def constant(x, mean):
    return mean + 0 * x


def assert_follows(draws, distribution, ess):
    """Kolmogorov's distance, for as many independent draws as these are worth."""
    assert stats.kstest(draws, distribution.cdf).statistic < 2 / np.sqrt(min(ess, len(draws)))


def test_a_line_with_a_prior_and_a_derived_value(tmp_path):
    params = {"a": gd.Param(1, prior=(1.8, 0.1)), "b": 0, "c": gd.Param(3, fixed=True), "at": gd.Derived("c * a + b")}
    gd.fit(line, gd.Dataset(X, Y, 0.3), params).save(tmp_path / "a")
    posterior = gd.fit(line, gd.Dataset(X, Y, 0.3), params).sample(601, chains=2)
    design = np.array([X, X**0]).T / 0.3
    covariance = np.linalg.inv(design.T @ design + np.diag([100, 0]))
    mean = covariance @ (design.T @ Y / 0.3 + [180, 0])
    for name, row in (("a", [1, 0]), ("b", [0, 1]), ("at", [3, 1])):
        exact = stats.norm(mean @ row, np.sqrt(row @ covariance @ row))
        assert_follows(posterior.values[name], exact, posterior.ess[name])
        assert posterior.interval(name, 0.9) == pytest.approx(exact.interval(0.9), abs=0.4 * exact.std())
    assert posterior.values["a"].shape == (601,) and posterior.ess["a"] > 200
    assert (posterior.stderr["c"], posterior.r_hat["c"]) == (0, 1)
    assert len(posterior.plot(tmp_path / "corner.png").axes) == 9
    loaded = gd.load(tmp_path / "a").sample(300, chains=2)
    assert loaded.stderr["a"] == pytest.approx(np.sqrt(covariance[0, 0]), rel=0.25)


@pytest.mark.parametrize(("low", "high"), [(3, np.inf), (-0.2, 0.1)])
def test_bounds_cut_the_gaussian(low, high):
    params = {"mean": gd.Param(max(low, 0), min=low, max=high)}
    posterior = gd.fit(constant, gd.Dataset([1, 2], [-0.3, 0.3], 0.3 * np.sqrt(2)), params).sample(600, chains=2)
    assert_follows(posterior.values["mean"], stats.truncnorm(low / 0.3, high / 0.3, scale=0.3), posterior.ess["mean"])


def test_an_unknown_sigma_gives_students_t():
    y = Y[:4]
    posterior = gd.fit(constant, gd.Dataset(X[:4], y), {"mean": 1}).sample(1200, chains=2)
    exact = stats.t(3, y.mean(), y.std(ddof=1) / 2)
    assert_follows(posterior.values["mean"], exact, posterior.ess["mean"])
    assert np.mean(abs(posterior.values["mean"] - y.mean()) > exact.ppf(0.975) - y.mean()) > 0.02  # 0.0015 if Gaussian


def test_counts_give_a_gamma_distribution():
    data = gd.Dataset([1, 2, 3], [0, 2, 0])
    posterior = gd.fit(constant, data, {"mean": gd.Param(1, min=0)}, loss="poisson").sample(600, chains=2)
    assert_follows(posterior.values["mean"], stats.gamma(3, scale=1 / 3), posterior.ess["mean"])


def test_a_jitter_whose_best_value_is_zero():
    y = np.random.default_rng(0).normal(0, 0.007, 30)
    params = {"mean": gd.Param(0, fixed=True), "jitter": 1}
    result = gd.fit(
        constant, gd.Dataset(0 * y, y, 0.01), params, noise=lambda _, sigma, jitter: np.hypot(sigma, jitter)
    )
    posterior = result.sample(400, chains=2)
    edges = np.linspace(0, 0.03, 3001)
    density = stats.norm.pdf(y[:, None], 0, np.hypot(0.01, (edges[1:] + edges[:-1]) / 2)).prod(axis=0)
    assert_follows(posterior.values["jitter"], stats.rv_histogram((density, edges)), posterior.ess["jitter"])


def test_three_shared_and_forty_local_parameters():
    data, start = decays(20, 40)
    params = {**start, "stretch": 1, "drift": 0}
    result = gd.fit(lambda t, stretch, drift, **rest: decay(t**stretch, **rest) + drift * t, data, params)
    posterior = result.sample(600, chains=2)
    assert posterior.values["amplitude"].shape == (600, 20)
    np.testing.assert_allclose(flat(posterior.stderr), flat(result.stderr), rtol=0.2)
    means = flat({name: draws.mean(axis=0) for name, draws in posterior.values.items()})
    np.testing.assert_allclose((means - flat(result.values)) / flat(result.stderr), 0, atol=0.25)
    assert flat(posterior.ess).min() > 200 and "amplitude: 8 more" in str(posterior)


def test_what_the_data_does_not_determine():
    def degenerate(x, a, b):
        return (a + b) * x

    data = gd.Dataset(X, 2 * X, 0.01)
    with pytest.warns(gd.FitWarning, match="does not determine"):
        open_ended = gd.fit(degenerate, data, {"a": 1, "b": 0.5})
        boxed = gd.fit(degenerate, data, {"a": gd.Param(1, min=0.5, max=1.5), "b": gd.Param(1, min=-9, max=9)})
    with pytest.raises(gd.InputError, match="a prior or both bounds"):
        open_ended.sample(100)
    posterior = boxed.sample(600, chains=2)
    assert_follows(posterior.values["a"], stats.uniform(0.5, 1), posterior.ess["a"])


def test_chains_that_have_not_mixed_are_a_warning():
    """So few draws cannot show that the chains agree."""
    result = gd.fit(lambda x, a: a * a + 0 * x, gd.Dataset([1, 2], [4, 4], 1.0), {"a": 1})
    with pytest.warns(gd.FitWarning, match="have not mixed for a"):
        assert "Warning" in str(result.sample(16, chains=2))


def test_workers_give_the_same_draws_and_the_same_fits(client):
    noisy = ({"a": 1, "b": 0, "level": gd.Param(1, min=0)}, {"noise": lambda value, level: level * value})
    for data, (params, options) in (
        (gd.Dataset(X, Y), noisy),
        (gd.Dataset(X, Y, 0.3, sigma_x=0.1), ({"a": 1, "b": 0}, {})),
    ):
        here, there = (gd.fit(line, [data] * 3, params, client=where, **options) for where in (None, client))
        assert_same_bits(here, there)
        np.testing.assert_array_equal(here.bootstrap(4).samples["a"], here.bootstrap(4, client=client).samples["a"])
    result = gd.fit(line, gd.Dataset(X, Y, 0.3), {"a": 1, "b": 0})
    here, there = (result.sample(400, 1, where, chains=2) for where in (None, client))
    np.testing.assert_array_equal(here.values["a"], there.values["a"])
