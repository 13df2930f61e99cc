import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, special, stats

import gadfit_dist as gd
from gadfit_dist import models
from tests.support import flat

X = np.linspace(0, 20, 200)
CASES = {
    "gaussian": (X, [5, 8, 1.2], lambda x: 5 * 1.2 * np.sqrt(2 * np.pi) * stats.norm.pdf(x, 8, 1.2)),
    "lorentzian": (X, [-5, 8, 0.7], lambda x: -5 * 0.7 * np.pi * stats.cauchy.pdf(x, 8, 0.7)),
    "voigt": (
        X,
        [9, 8, 0.8, 0.5],
        lambda x: 9 * integrate.quad(lambda t: stats.norm.pdf(t, 0, 0.8) * stats.cauchy.pdf(x - t, 8, 0.5), -9, 9)[0],
    ),
    "exponential": (X, [7, 3], lambda x: 21 * stats.expon.pdf(x, scale=3)),
    "stretched_exponential": (X, [7, 3, 0.6], lambda x: 7 * stats.weibull_min.sf(x, 0.6, scale=3)),
    "convolved_exponential": (X, [7, 3, 4, 0.5], lambda x: 21 * stats.exponnorm.pdf(x, 6, 4, 0.5)),
    "damped_oscillation": (X, [4, 9, 0.6, 1], lambda x: (4 * np.exp(-x / 9 + 1j * (1.2 * np.pi * x + 1))).real),
    "power_law": (X + 1, [6, -1.3], lambda x: 6 / x**1.3),
    "constant": (X, [3], lambda x: 3),
    "line": (X, [3, -0.2], lambda x: 3 - 0.2 * x),
    "polynomial2": (X, [3, -0.2, 0.05], lambda x: 3 - 0.2 * x + 0.05 * x * x),
    "logistic": (X, [4, 11, -1.5], lambda x: 4 * stats.logistic.sf(x, 11, 1.5)),
    "hill": (X, [4, 6, 2.5], lambda x: 4 * x**2.5 / (6**2.5 + x**2.5)),
    "debye": (
        20 * X,
        [25, 340],
        lambda x: 75 * (x / 340) ** 3 * mp.quad(lambda u: u**4 * mp.exp(u) / mp.expm1(u) ** 2, [0, 340 / x]),
    ),
    "bloch_gruneisen": (
        20 * X,
        [9, 300],
        lambda x: 9 * (x / 300) ** 5 * mp.quad(lambda u: -(u**5) / mp.expm1(u) / mp.expm1(-u), [0, 300 / x]),
    ),
    "spheres": (
        X / 150,
        [3, 60, 0.12],
        lambda q: (
            3
            * integrate.quad(
                lambda r: (
                    stats.norm.pdf(r, 60, 7.2) * (r / 60) ** 6 * (3 * special.spherical_jn(1, q * r) / (q * r)) ** 2
                ),
                31.2,
                88.8,
            )[0]
        ),
    ),
}


def test_every_model_has_a_case():
    assert set(CASES) == set(models.NAMES)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_values_and_a_fit_from_the_guess(name):
    (x, truth, exact), model = CASES[name], models.by_name(name)
    np.testing.assert_allclose(model(x[3::40], *truth), [float(exact(each)) for each in x[3::40]], rtol=1e-7)
    y = model(x, *truth)
    sigma = 0.01 * (y if name == "spheres" else abs(y).max())
    data = gd.Dataset(x, y + sigma * np.random.default_rng(0).normal(size=len(x)), sigma)
    result = gd.fit(model, data, model.guess(data))
    assert (result.converged, result.engine) == (True, "compiled")
    np.testing.assert_allclose((flat(result.values) - truth) / flat(result.stderr), 0, atol=4)


@pytest.mark.parametrize(
    ("model", "truth"),
    [
        (
            models.line + models.gaussian + models.gaussian,
            {
                "offset": 20,
                "slope": 0.1,
                "amplitude_1": 5,
                "center_1": 6,
                "sigma_1": 0.8,
                "amplitude_2": 3,
                "center_2": 14,
                "sigma_2": 1,
            },
        ),
        (models.exponential + models.constant, {"amplitude": 5, "tau": 4, "offset": 100}),
        (
            models.lorentzian.prefixed("peak_") + models.polynomial(1),
            {"peak_amplitude": 5, "peak_center": 9, "peak_gamma": 1, "c0": 1, "c1": -0.3},
        ),
    ],
)
def test_sums_fit_from_their_guess(model, truth):
    data = gd.Dataset(X, model(X, **truth) + np.random.default_rng(1).normal(0, 0.03, len(X)))
    result = gd.fit(model, data, model.guess(data.x, data.y))
    assert list(result.values) == list(truth)
    np.testing.assert_allclose((flat(result.values) - flat(truth)) / flat(result.stderr), 0, atol=4)


def test_a_product():
    model = models.by_name("logistic * exponential")
    assert model.names == ("amplitude_1", "center", "width", "amplitude_2", "tau")
    data = gd.Dataset(X, 6 * special.expit(2 * (X - 5)) * np.exp(-X / 9))
    result = gd.fit(model, data, {**model.guess(data), "amplitude_2": gd.Param(1, fixed=True)})
    np.testing.assert_allclose(flat(result.values), [6, 5, 0.5, 1, 9], rtol=1e-9)
