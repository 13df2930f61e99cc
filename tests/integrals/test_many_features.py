"""Integrands with hundreds of features: the terms of a sum or a product, and the knots of a table."""

import numpy as np
import pytest
from numpy import exp, inf, pi, sqrt
from scipy import integrate, interpolate, special, stats

import gadfit_dist as gd

PLACES = np.linspace(1, 99, 200)
WIDTHS = np.geomspace(1e-5, 1, 200)
RATES = np.geomspace(1e-8, 1e8, 200)


def bells(t, widths, shift=0):
    return np.sum(exp(-(((t - PLACES - shift) / widths) ** 2)) / widths / sqrt(pi))


@pytest.mark.parametrize(
    ("f", "lower", "upper"),
    [
        (lambda t: bells(t, 1e-3), 0, 100),
        (lambda t: -bells(t, 1e-3), 100, 0),
        (lambda t: bells(t, WIDTHS), -inf, inf),
        (lambda t: np.sum(WIDTHS / pi / ((t - PLACES) ** 2 + WIDTHS**2)), -inf, inf),
        (lambda t: np.sum(exp(-abs(t - PLACES) / WIDTHS) / WIDTHS / 2), -inf, inf),
        (lambda t: np.sum(RATES * exp(-RATES * t)), 0, inf),
    ],
)
@pytest.mark.slow
def test_each_term_has_an_area_of_one(f, lower, upper):
    assert gd.integrate(f, lower, upper) == pytest.approx(200, rel=1e-10)


def test_lines_inside_an_exponential():
    absorbed = gd.integrate(lambda t: -np.expm1(-1e-3 * sqrt(pi) * bells(t, 1e-3)), 0, 100)
    by_one_line = 1e-3 * integrate.quad(lambda u: -np.expm1(-exp(-u * u)), -9, 9, epsrel=1e-13)[0]
    assert absorbed == pytest.approx(200 * by_one_line, rel=1e-10)


@pytest.mark.slow
def test_a_fit_moves_the_lines():
    width = 2e-3
    x = PLACES[2:12:2] + width * np.linspace(-1, 1, 5)
    y = np.sum(1 + special.erf((x[:, None] - PLACES - width / 5) / width), axis=1) / 2
    result = gd.fit(
        lambda x, shift, w: gd.integrate(lambda t: bells(t, w, shift), 0, x),
        gd.Dataset(x, y, 0.01),
        {"shift": width / 10, "w": 0.8 * width},
    )
    assert result.converged and result.engine == "compiled"
    assert [result.values["shift"], result.values["w"]] == pytest.approx([width / 5, width], rel=1e-6)


def test_lines_in_a_product():
    absorbed = gd.integrate(lambda t: 1 - np.prod(1 - exp(-(((t - PLACES) / 1e-3) ** 2))), 0, 100)
    assert absorbed == pytest.approx(200 * 1e-3 * sqrt(pi), rel=1e-10)


@pytest.mark.slow
def test_one_high_entry_in_a_long_table():
    knots, values = np.linspace(0, 100, 2001), np.ones(2001)
    values[777] = 2
    spline = interpolate.CubicSpline(knots, values)
    assert gd.integrate(lambda t: np.interp(t, knots, values), 0, 100) == pytest.approx(100.05, rel=1e-12)
    assert gd.integrate(spline, 0, 100) == pytest.approx(spline.integrate(0, 100), rel=1e-12)


@pytest.mark.parametrize("kind", ["previous", "linear"])
@pytest.mark.slow
def test_a_table_that_moves(kind):
    knots = np.linspace(0, 10, 11)
    table = interpolate.interp1d(knots, np.sin(knots), kind=kind)
    slope = gd.grad(lambda shift: gd.integrate(lambda t: table(t - shift), 2, 7))(0.3)
    assert slope == pytest.approx(table(1.7) - table(6.7), rel=1e-10)


def test_scipys_distributions_are_read_outside_a_model_too():
    assert gd.integrate(lambda t: stats.skewnorm.pdf(t, 50, 800, 0.01), -inf, inf) == pytest.approx(1, rel=1e-10)


def test_an_opaque_peak_with_one_flank_beyond_the_middle_of_the_range():
    def opaque(t):
        return stats.skewnorm.pdf(np.frombuffer(np.float64(t).tobytes()), 50, 800, 0.01).reshape(np.shape(t))

    assert gd.integrate(opaque, 799, 801) == pytest.approx(1, rel=1e-10)


def test_a_long_table_at_a_loose_tolerance():
    knots, values = np.linspace(0, 100, 2001), np.ones(2001)
    values[776] = 2
    assert gd.integrate(lambda t: np.interp(t, knots, values), 0, 100, rtol=1e-6) == pytest.approx(100.05, rel=1e-6)


@pytest.mark.slow
def test_an_ode_takes_each_pulse_of_a_long_sum():
    (areas,) = gd.odeint(lambda t, y: [bells(t, 1e-3)], [0.0], [50.0, 100.0], rtol=1e-11, max_steps=10**6)
    assert areas == pytest.approx([100, 200], rel=1e-6)


@pytest.mark.slow
def test_a_rough_long_table_that_moves():
    knots, values = np.arange(1500.0), np.random.default_rng(0).uniform(0, 1, 1500)
    shifts = np.linspace(-0.9, 0.9, 7)
    exact = interpolate.make_interp_spline(knots, values, k=1).antiderivative()
    areas = gd.integrate(lambda t: np.interp(t - shifts, knots, values), 3, 700.5, max_panels=2)
    np.testing.assert_allclose(areas, exact(700.5 - shifts) - exact(3 - shifts), rtol=1e-13)
