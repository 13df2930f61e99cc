"""Tables in the place of long sums and slow special functions, against the same expressions in NumPy and SciPy."""

import numpy as np
import pytest
from scipy import optimize, special

import gadfit_dist as gd
from tests.support import assert_same_bits, flat, scipy_fit
from tests.tabulation.one_pass import tabulated

X = np.random.default_rng(0).uniform(0.05, 30, 6000)
DISTANCES = np.random.default_rng(1).uniform(0.2, 3, 300)
CENTRES = np.linspace(1, 29, 200) + np.random.default_rng(2).uniform(0, 0.1, 200)


def debye(x, a):
    return np.sum(np.sinc(a * x[:, None] * DISTANCES), axis=1) + 40


def spectrum(x, a):
    return np.sum(np.exp(-x[:, None] / (a * DISTANCES)), axis=1)


def one_narrow_line_among_broad_ones(x, a):
    widths = np.where(np.arange(len(CENTRES)) == 77, 0.003, 4.0)
    return np.sum(np.exp(-(((x[:, None] - CENTRES) / (a * widths)) ** 2)), axis=1)


SMOOTH = {
    "a sum that oscillates": debye,
    "a sum that falls by many decades": spectrum,
    "a sum with a narrow line": one_narrow_line_among_broad_ones,
    "a Bessel function with a pole": lambda x, a: special.kv(1.3, a * x),
    "a Bessel function with zeros": lambda x, a: special.jv(2.5, a * x),
    "a narrow Voigt line": lambda x, a: special.voigt_profile(x - 17.31, 0.01 * a, 0.002),
    "a kink before the function": lambda x, a: special.gammainc(2.5, a * abs(x - 11.1)),
    "a cut of a complex function": lambda x, a: special.lambertw(a * (x - 10) + 0j).real,
}
ROUGH = {
    "a box in each term": lambda x, a: np.sum(a * (abs(x[:, None] - CENTRES) < 0.01) * np.exp(-x[:, None]), axis=1),
    "a kink in each term": lambda x, a: np.sum(np.exp(-abs(x[:, None] - CENTRES) / a), axis=1),
}


@pytest.mark.parametrize("case", [*SMOOTH, *ROUGH])
def test_every_point_is_right(case):
    model = (SMOOTH | ROUGH)[case]
    has_zeros = "zeros" in case or "cut" in case  # beside one, the error is relative to the nearest node's value
    values = tabulated(model, X, {"a": 0.7})
    np.testing.assert_allclose(values, model(X, 0.7), rtol=1e-10, atol=1e-12 if has_zeros else 0)


@pytest.mark.parametrize("model", [debye, spectrum, SMOOTH["a Bessel function with a pole"]])
def test_a_table_is_read_from_500_points_on(model):
    def is_tabulated(x):
        return not np.array_equal(*(tabulated(model, x, {"a": 0.1}, tables) for tables in (True, False)))

    assert is_tabulated(X)
    assert not is_tabulated(X[:499])


def fading(x, order, rate, height):
    return height * special.kv(1.3, rate * x) * x**order + np.sum(np.exp(-rate * x[:, None] / DISTANCES), axis=1) / 100


def fading_curves(noise):
    generator = np.random.default_rng(3)
    curves = [(x, fading(x, 1.5, 0.4, 1 + index)) for index, x in enumerate(X.reshape(3, -1))]
    return [gd.Dataset(x, y + generator.normal(0, noise, len(x)), noise or 1.0) for x, y in curves]


START = {"order": 1.4, "rate": 0.5, "height": gd.Local(1.5)}


def test_a_fit_agrees_with_scipy_and_has_the_same_bits_on_two_threads():
    data = fading_curves(noise=0.01)

    def residuals(p):
        return np.concatenate([(fading(d.x, *p[:2], p[2 + index]) - d.y) / d.sigma for index, d in enumerate(data)])

    values, errors, chi2 = scipy_fit(residuals, [1.5, 0.4, 1, 2, 3])
    result = gd.fit(fading, data, START, threads=1)
    assert abs((flat(result.values) - values) / errors).max() < 1e-3
    assert result.chi2 == pytest.approx(chi2, rel=1e-9)
    np.testing.assert_allclose(flat(result.stderr), errors, rtol=1e-5)
    assert_same_bits(result, gd.fit(fading, data, START, threads=2))


@pytest.mark.parametrize("seed", range(4))
def test_a_precise_point_where_two_tabulated_parts_cancel(seed):
    def model(x, height, rate):
        return height * (special.kv(1.3, rate * x) - 30 * special.kv(0.4, x))

    crossing = optimize.brentq(model, 1, 30, (1, 0.4), xtol=1e-15)
    x = np.append(X, crossing * (1 + 1e-10))
    sigma = 0.01 * abs(model(x, 1, 0.4))
    y = np.random.default_rng(seed).normal(model(x, 1, 0.4), sigma)
    result = gd.fit(model, gd.Dataset(x, y, sigma), {"height": 1.1, "rate": 0.4})
    residuals = (model(x, **result.values) - y) / sigma
    assert result.converged and abs(residuals[-1]) < 1e-3  # it alone sets the rate, so the curve goes through it
    assert result.chi2 == pytest.approx(residuals @ residuals, rel=1e-6)


def test_exact_data_is_fitted_to_rounding():
    result = gd.fit(fading, fading_curves(noise=0), START)
    assert result.converged
    np.testing.assert_allclose(flat(result.values), [1.5, 0.4, 1, 2, 3], rtol=1e-13)
