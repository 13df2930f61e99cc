import tracemalloc

import numpy as np
import pytest
from scipy import optimize, stats

import gadfit_dist as gd
from tests.support import decay, decays, flat

X = np.linspace(0, 5, 12)
Y = 2 * X + 1 + np.random.default_rng(0).normal(0, 0.3, 12)


def line(x, a, b):
    return a * x + b


def test_a_straight_line_against_the_textbook():
    result, exact = gd.fit(line, gd.Dataset(X, Y), {"a": 1, "b": 0}), stats.linregress(X, Y)
    t, s2, at = stats.t.ppf(0.975, 10), result.chi2 / 10, np.array([-1.0, 2, 9])
    leverage = 1 / 12 + (at - X.mean()) ** 2 / np.sum((X - X.mean()) ** 2)
    for prediction in (False, True):
        half = t * np.sqrt(s2 * (leverage + prediction))
        np.testing.assert_allclose(
            result.band(at, level=0.95, prediction=prediction),
            line(at, exact.slope, exact.intercept) + np.outer([-1, 1], half),
        )
    assert result.profile("a", level=0.95) == pytest.approx(exact.slope + np.array([-t, t]) * exact.stderr, rel=1e-6)
    assert result.correlation()[0, 1] == pytest.approx(-X.mean() / np.sqrt(np.mean(X**2)))
    assert (result.aic, result.bic) == pytest.approx(12 * np.log(result.chi2 / 12) + np.array([4, 2 * np.log(12)]))
    known = gd.fit(line, gd.Dataset(X, Y, 0.3), {"a": 1, "b": 0})
    assert known.aic == pytest.approx(known.chi2 + 4)


def test_covariance_jacobian_and_band_of_a_global_fit():
    result = gd.fit(decay, *decays())
    jacobian, equations = result.jacobian(), result.normal_equations()
    np.testing.assert_allclose(result.covariance(), np.linalg.inv(jacobian.T @ jacobian), rtol=1e-8)
    np.testing.assert_allclose(result.covariance("tau"), [[result.stderr["tau"] ** 2]])
    np.testing.assert_allclose(equations.jtj, jacobian.T @ jacobian)
    assert (equations.dtd.diagonal() >= equations.jtj.diagonal() * (1 - 1e-12)).all()
    assert abs(np.linalg.solve(equations.left, equations.right) / flat(result.stderr)).max() < 1e-4
    rows = 0.5 * jacobian[60:120]
    low, high = result.band(result.datasets[1].x, 1)
    np.testing.assert_allclose((high - low) / 2, np.sqrt(np.diag(rows @ result.covariance() @ rows.T)), rtol=1e-7)
    assert result.condition == pytest.approx(np.linalg.cond(jacobian / np.linalg.norm(jacobian, axis=0)), rel=0.05)
    assert np.shape(result.predict(3)) == () and result.predict(np.ones((2, 3)), -1).shape == (2, 3)


@pytest.mark.slow
def test_a_skewed_profile_against_a_direct_search(client):
    y = 3 * np.exp(-X / 4) + np.random.default_rng(1).normal(0, 0.6, 12)
    result = gd.fit(lambda x, a, tau: a * np.exp(-x / tau), gd.Dataset(X, y, 0.6), {"a": gd.Param(1, max=4), "tau": 3})

    def rise(tau):
        return np.linalg.lstsq(np.exp(-X / tau)[:, None] / 0.6, y / 0.6)[1][0] - result.chi2 - 1

    tau = result.values["tau"]
    low, high = result.profile("tau")
    assert (low, high) == pytest.approx((optimize.brentq(rise, 0.5, tau), optimize.brentq(rise, tau, 99)), rel=1e-4)
    assert high - tau > 1.2 * (tau - low)
    assert result.profile("tau", client=client) == (low, high)
    assert result.profile("a", level=0.999999)[1] == 4
    assert result.profile("tau", level=1 - 1e-9)[1] == np.inf


def test_the_profile_of_a_local_parameter():
    result = gd.fit(decay, *decays())
    assert np.diff(result.profile("amplitude", 1)) / 2 == pytest.approx(result.stderr["amplitude"][1], rel=1e-3)
    with pytest.raises(gd.InputError, match="index="):
        result.profile("amplitude")


@pytest.mark.parametrize("method", ["residuals", "pairs", "parametric"])
@pytest.mark.slow
def test_the_bootstrap_on_threads_and_over_workers(client, method):
    data, start = decays(2, 200)
    result = gd.fit(decay, data, {**start, "rate": gd.Derived("1 / tau")})
    here, there = (result.bootstrap(150, method, client=where) for where in (None, client))
    np.testing.assert_allclose(flat(here.stderr), flat(result.stderr), rtol=0.25)
    np.testing.assert_array_equal(here.samples["amplitude"], there.samples["amplitude"])
    assert here.interval("tau")[0] < result.values["tau"] < here.interval("tau")[1]
    assert here.failed == 0


@pytest.mark.parametrize("case", ["sigma", "no sigma", "poisson", "huber"])
@pytest.mark.slow
def test_68_percent_intervals_cover_68_percent(case):
    """With 600 fits, one standard deviation of the fraction is 0.019."""
    generator, t, truth = np.random.default_rng(7), np.linspace(0, 50, 120), np.array([40, 25, 10, 0.5])
    clean, covered = decay(t, truth[:2, None], *truth[2:]), []
    for _ in range(600):
        noisy = (
            generator.poisson(clean)
            if case == "poisson"
            else clean
            + (generator.standard_t(3, clean.shape) if case == "huber" else generator.normal(0, 1, clean.shape))
        )
        data = [gd.Dataset(t, y, 1.0 if case in ("sigma", "huber") else None) for y in noisy]
        result = gd.fit(
            decay,
            data,
            {"amplitude": gd.Local(30), "tau": 8, "background": 1},
            loss=case if case in ("poisson", "huber") else "linear",
        )
        covered.append(abs(flat(result.values) - truth) < flat(result.stderr))
    np.testing.assert_allclose(np.mean(covered, axis=0), 0.683, atol=0.055)


@pytest.mark.slow
def test_errors_for_ten_thousand_datasets_never_form_the_covariance():
    data, start = decays(10_000, 12)
    tracemalloc.start()
    result = gd.fit(decay, data, start)
    report, peak = str(result), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_001**2 * 8 / 30
    assert len(report.splitlines()) < 30
    alone = gd.fit(decay, data[17], {**start, "tau": gd.Param(result.values["tau"], fixed=True)})
    assert alone.stderr["amplitude"][0] < result.stderr["amplitude"][17] < 1.01 * alone.stderr["amplitude"][0]
