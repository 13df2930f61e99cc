import numpy as np
import pytest
from scipy import optimize, special

import gadfit_dist as gd
from tests.support import (
    NOISE,
    START,
    X,
    Y,
    assert_matches,
    decay,
    decays,
    flat,
    line,
    scipy_decays,
    scipy_fit,
    spoiled,
)


def test_rows_with_nan_are_omitted_once_and_counted():
    data = [gd.Dataset(spoiled(3, np.nan) * 0 + X, spoiled(8, np.inf), spoiled(8, np.nan) * 0 + 1), gd.Dataset(X, Y, 1)]
    result, kept = gd.fit(line, data, START, nan_policy="omit"), ~np.isin(np.arange(30), [3, 8])
    assert (result.omitted, result.dof, len(result.residuals())) == (2, 56, 58)
    assert "2 rows with NaN or infinity omitted" in str(result)
    np.testing.assert_allclose(flat(result.values), np.polyfit([*X[kept], *X], [*Y[kept], *Y], 1))


def test_derived_parameters_carry_their_errors():
    data, _ = decays()
    start = {
        "rate": 0.1,
        "tau": gd.Derived("1 / rate"),
        "amplitude": gd.Local(50),
        "background": gd.Local(1),
        "area": gd.Derived(lambda amplitude, tau: amplitude * tau),
    }
    result, direct = gd.fit(decay, data, start), gd.fit(decay, *decays())
    assert list(result.values) == list(result.stderr) == list(start)
    assert (result.values["tau"], result.stderr["tau"]) == pytest.approx(
        (direct.values["tau"], direct.stderr["tau"]), rel=1e-6
    )
    slopes = np.column_stack([direct.values["tau"] * np.eye(3), direct.values["amplitude"]])
    np.testing.assert_allclose(
        result.stderr["area"] ** 2, np.diag(slopes @ direct.covariance(["amplitude", "tau"]) @ slopes.T), rtol=1e-5
    )


@pytest.mark.parametrize("solver", ["auto", "qr"])
def test_priors_are_further_measurements(solver):
    data, start = decays()
    start |= {"tau": gd.Param(10, prior=(19, 0.05)), "background": gd.Local(1, prior=([0, 1, 2], [0.1, 0.2, np.inf]))}

    def residuals(p):
        return np.concatenate(
            [
                *((decay(d.x, p[i], p[3], p[4 + i]) - d.y) / 0.5 for i, d in enumerate(data)),
                (p[3:6] - [19, 0, 1]) / [0.05, 0.1, 0.2],
            ]
        )

    result = gd.fit(decay, data, start, linear_solver=solver)
    assert_matches(result, scipy_fit(residuals, [80, 80, 80, 18, 1, 1, 1]))
    assert result.dof == 176


def test_phases_hold_parameters_back():
    data, start = decays()
    taus = []
    result = gd.fit(
        decay, data, {**start, "tau": gd.Param(10, phase=2)}, callback=lambda state: taus.append(state.values["tau"])
    )
    assert taus[0] == 10 and result.iterations == len(taus) == len(result.history) - 1
    assert_matches(result, scipy_decays(data))


def test_multistart_finds_the_global_minimum():
    def wave(x, frequency):
        return np.sin(frequency * x)

    data, start = gd.Dataset(X, np.sin(7 * X) + NOISE), {"frequency": gd.Param(2, min=0.5, max=12)}
    assert abs(gd.fit(wave, data, start).values["frequency"] - 7) > 1
    for starts in (20, [{"frequency": 6.8}, {"frequency": 11}]):
        result = gd.fit(wave, data, start, starts=starts)
        assert result.values["frequency"] == pytest.approx(7, abs=0.02)
        assert result.chi2 == pytest.approx(min(cost for cost, _ in result.starts))
    assert "best of 3 starts" in str(result)


@pytest.mark.parametrize("loss", ["huber", "cauchy", "soft_l1"])
def test_robust_losses_against_scipy(loss):
    data, start = decays(2)
    data = [gd.Dataset(d.x, d.y + 30 * (np.arange(60) % 17 == 3), 0.5) for d in data]
    result = gd.fit(decay, data, start, loss=loss, loss_scale=1.5)
    values, _, cost = scipy_decays(data, loss=loss, f_scale=1.5)
    np.testing.assert_allclose((flat(result.values) - values) / flat(result.stderr), 0, atol=1e-3)
    assert result.cost == pytest.approx(cost, rel=1e-9)
    assert result.chi2 == pytest.approx(np.sum(result.residuals() ** 2))
    for unit in (1e-6, 1e6):  # without sigma, the threshold comes from the data
        scaled = gd.fit(
            decay,
            [gd.Dataset(d.x, unit * d.y) for d in data],
            {**start, "amplitude": gd.Local(50 * unit), "background": gd.Local(unit)},
            loss=loss,
        )
        assert scaled.loss_scale / unit == pytest.approx(0.55, rel=0.25)
        assert abs(scaled.values["tau"] - 20) < 3 * scaled.stderr["tau"] < 0.4


def test_poisson_counts_with_zeros():
    t = np.linspace(0, 60, 80)
    counts = np.random.default_rng(2).poisson(decay(t, 20, 8, 0.3), (2, 80))
    result = gd.fit(
        decay,
        [gd.Dataset(t, y) for y in counts],
        {"amplitude": gd.Local(10), "tau": 5, "background": 1},
        loss="poisson",
    )
    found = optimize.minimize(
        lambda p: 2 * special.kl_div(counts, decay(t, p[:2, None], *p[2:])).sum(),
        [20, 20, 8, 0.3],
        method="Nelder-Mead",
        tol=1e-11,
    )
    assert (counts == 0).sum() > 30
    np.testing.assert_allclose(flat(result.values), found.x, rtol=1e-5)
    assert result.chi2 == pytest.approx(found.fun, rel=1e-10) == np.sum(result.residuals() ** 2)


def test_correlated_errors_against_generalised_least_squares():
    covariance = 0.01 * np.exp(-abs(X - X[:, None]))
    result = gd.fit(line, [gd.Dataset(X, Y, covariance), gd.Dataset(X, Y, 0.3)], START)
    design, weight = np.array([X, X**0]).T, np.linalg.inv(covariance) + np.eye(30) / 0.09
    np.testing.assert_allclose(result.covariance(), np.linalg.inv(design.T @ weight @ design), rtol=1e-9)
    np.testing.assert_allclose(flat(result.values), result.covariance() @ design.T @ weight @ Y, rtol=1e-9)
    assert result.chi2 == pytest.approx(np.sum(result.residuals() ** 2))


COMPLEX_MODELS = {
    "relaxation": lambda w, a, tau: a / (1 + (1j * w * tau) ** 0.8),
    "waves": lambda w, a, tau: (
        np.exp(1j * w * tau) * np.sqrt(a - w * w + 0.3j)
        + np.tanh((1 + 1j) * tau) * np.cos(w - 1j)
        - np.log(w + 1j * a) ** 2
    ),
    "integral": lambda w, a, tau: a * gd.integrate(lambda t: np.exp(1j * w * t), 0, tau),
}


@pytest.mark.parametrize("derivatives", ["exact", "central"])
@pytest.mark.parametrize("case", COMPLEX_MODELS)
@pytest.mark.slow
def test_complex_models_and_data(case, derivatives):
    model = COMPLEX_MODELS[case]
    y = model(X, 3, 0.7) + NOISE + 2j * NOISE[::-1]
    result = gd.fit(model, gd.Dataset(X, y, 0.05 + 0.1j), {"a": 2.8, "tau": 0.6}, derivatives=derivatives)
    assert_matches(
        result, scipy_fit(lambda p: np.append((model(X, *p) - y).real / 0.05, (model(X, *p) - y).imag / 0.1), [3, 0.7])
    )
    assert result.dof == 58
    np.testing.assert_allclose(result.predict(X[:3]), model(X[:3], *flat(result.values)), rtol=1e-10)
    assert np.sum(abs(result.residuals()) ** 2) == pytest.approx(result.chi2)
