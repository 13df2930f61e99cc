"""Integrals as they stand in textbooks, with no hint: the value, and its derivative compiled and not."""

import ctypes

import mpmath as mp
import numpy as np
import pytest
from numpy import cos, exp, inf, log, pi, sin, sqrt, where
from scipy import special

import gadfit_dist as gd
from gadfit_dist import integrate, integrate2d

# The integral as a function of p, its closed form, and the p to try.
OVERFLOWING = {
    "Debye": (
        lambda p: integrate(lambda t: t**4 * exp(t) / (exp(t) - 1) ** 2, 0, p) / p,
        lambda p: 4 * mp.pi**4 / 15 / p,
        3e3,
    ),
    "Bose": (
        lambda p: integrate(lambda t: t**p / (exp(t) - 1), 0, inf),
        lambda p: mp.gamma(p + 1) * mp.zeta(p + 1),
        0.1,
    ),
    "Planck": (
        lambda p: integrate(lambda t: t**-5 / (exp(0.0144 / (t * p)) - 1), 0, inf),
        lambda p: mp.pi**4 / 15 * (p / 0.0144) ** 4,
        5800.0,
    ),
    "not small far out": (
        lambda p: integrate(lambda t: exp(t) / (exp(t) + 1) / (p * p + t * t), -inf, inf),
        lambda p: mp.pi / 2 / p,
        3.0,
    ),
    "two sinh": (
        lambda p: integrate(lambda t: np.sinh(t) / np.sinh(p * t), 0, inf),
        lambda p: mp.pi / 2 / p * mp.tan(mp.pi / 2 / p),
        1.01,
    ),
    "masked growth": (
        lambda p: integrate(lambda t: (t > 0) * exp(-t / p) * exp(-50 * (t - 3) ** 2), -inf, inf),
        lambda p: mp.sqrt(mp.pi / 50) * mp.exp(0.005 / p**2 - 3 / p),
        0.3,
    ),
    "Rice": (
        lambda p: integrate(lambda t: t * exp(-t * t / 2) * special.i0(t * p), 0, inf),
        lambda p: mp.exp(p * p / 2),
        30.0,
    ),
}
SINGULAR = {
    "both ends": (lambda p: integrate(lambda t: (t * (1 - t)) ** (p - 1), 0, 1), lambda p: mp.beta(p, p), 0.03),
    "pendulum": (
        lambda p: integrate(lambda t: where(cos(t) > cos(p), 1 / sqrt(cos(t) - cos(p)), 0), -pi, pi),
        lambda p: mp.sqrt(8) * mp.ellipk(mp.sin(p / 2) ** 2),
        2.0,
    ),
    "complex root": (
        lambda p: integrate(lambda t: (1 / sqrt(p * p - t * t + 0j)).imag, 0, 5),
        lambda p: -mp.acosh(5 / p),
        2.0,
    ),
    "logarithm": (
        lambda p: integrate(lambda t: log(abs(cos(t) - p)) + p, 0, pi),
        lambda p: mp.pi * (p - mp.log(2)),
        0.3,
    ),
    "staircase to infinity": (
        lambda p: integrate(lambda t: np.floor(p * t) * exp(-t), 0, inf),
        lambda p: 1 / mp.expm1(1 / p),
        1.7,
    ),
    "periodic window": (lambda p: integrate(lambda t: t % p < 0.5, 0, 10), lambda p: 13 - 6 * p, 1.6),
    "kink that starts on a bound": (
        lambda p: integrate(lambda t: sqrt(t) * abs(t - p), 0, 1),
        lambda p: 0.4 - 2 * p / 3,
        0.0,
    ),
    "level of two narrow peaks": (
        lambda p: integrate(lambda t: exp(-1e6 * (t - 3) ** 2) + exp(-1e6 * (t - 7) ** 2) > p, 0, 10),
        lambda p: 4e-3 * mp.sqrt(-mp.log(p)),
        0.5,
    ),
}
PEAKED = {
    "von Mises": (
        lambda p: integrate(lambda t: 1 + 1e3 * exp(p * (cos(t - 1) - 1)), -3, 3, rtol=1e-11),
        lambda p: 6 + 2e3 * mp.pi * mp.besseli(0, p) * mp.exp(-p),
        1e6,
    ),
    "log-normal": (
        lambda p: integrate(lambda t: exp(-5e5 * log(t / p) ** 2), 0, inf),
        lambda p: p * mp.sqrt(2e-6 * mp.pi) * mp.exp(5e-7),
        3e-9,
    ),
    "small disc": (
        lambda p: integrate2d(lambda s, t: (s - 30) ** 2 + (t - 20) ** 2 < p * p, (0, 100), (0, 100)),
        lambda p: mp.pi * p * p,
        0.01,
    ),
    "two dimensions on a background": (
        lambda p: integrate2d(
            lambda s, t: 1 + p * exp(-p * p * ((s - 3) ** 2 + (s - 3) * (t - 2) + (t - 2) ** 2)), (0, 9), (0, 9)
        ),
        lambda p: 81 + 2 * mp.pi / mp.sqrt(3) / p,
        1e3,
    ),
}
WAVY = {
    "sinc squared": (lambda p: integrate(lambda t: np.sinc(p * t) ** 2, -inf, inf), lambda p: 1 / p, 3.0),
    "two frequencies": (
        lambda p: integrate(lambda t: sin(p * t) * sin(t) / t**2, 0, inf),
        lambda p: mp.pi * p / 2,
        0.6,
    ),
    "Bessel squared": (
        lambda p: integrate(lambda t: (special.j1(p * t) / t) ** 2, 0, inf),
        lambda p: 4 * p / 3 / mp.pi,
        2.0,
    ),
    "a line far out": (
        lambda p: integrate(lambda t: exp(1j * p * t) / (1 + (t - 400) ** 2), -inf, inf).real,
        lambda p: mp.pi * mp.exp(-p) * mp.cos(400 * p),
        1.5,
    ),
}
WEIGHTED = {
    "sin": (lambda t: t / (1 + t * t), 0, inf, lambda p: mp.pi / 2 * mp.exp(-p)),
    "cos": (lambda t: 1 / (1 + t * t), inf, -inf, lambda p: -mp.pi * mp.exp(-p)),
    "j0": (lambda t: t / (1 + t * t), 0, inf, lambda p: mp.besselk(0, p)),
    "j1": (lambda t: 1 + 0 * t, 0, inf, lambda p: 1 / p),
    "cauchy": (lambda t: exp(-t * t), -inf, inf, lambda p: -mp.pi * mp.exp(-p * p) * mp.erfi(p)),
}
CASES = {**OVERFLOWING, **SINGULAR, **PEAKED, **WAVY}


def assert_right(function, exact, p):
    with mp.workdps(40):
        value, slope = (float(mp.diff(exact, mp.mpf(p), order)) for order in (0, 1))
    both = gd.compile(lambda p: [function(p), gd.grad(function)(p)])(p)
    assert both[0] == pytest.approx(value, rel=1e-10, abs=0)
    assert [both[1], gd.grad(function)(p)] == pytest.approx([slope] * 2, rel=1e-8, abs=0)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_value_and_derivative(case):
    assert_right(*CASES[case])


@pytest.mark.parametrize("weight", WEIGHTED)
@pytest.mark.slow
def test_weights(weight):
    f, lower, upper, exact = WEIGHTED[weight]
    assert_right(lambda p: integrate(f, lower, upper, weight=weight, wvar=p), exact, 1.3)

    def opaque(t):
        return f(ctypes.c_double(t).value)

    assert integrate(opaque, lower, upper, weight=weight, wvar=1.3) == pytest.approx(float(exact(1.3)), rel=1e-9)


def test_principal_values_with_the_pole_inside_and_outside():
    poles = np.array([-2, -0.4, 0, 0.999, 3])
    exact = -pi * (poles - where(abs(poles) > 1, np.sign(poles) * sqrt(abs(poles**2 - 1)), 0))
    found = integrate(lambda t: sqrt(1 - t * t), -1, 1, weight="cauchy", wvar=poles)
    np.testing.assert_allclose(found, exact, rtol=1e-10, atol=1e-10)


def test_a_frequency_of_zero_among_others():
    w = np.array([0, 1e-8, 2])
    found = integrate(lambda t: 1 / (1 + t * t), 0, inf, weight="cos", wvar=w)
    np.testing.assert_allclose(found, pi / 2 * exp(-w), rtol=1e-10)


@pytest.mark.parametrize(
    ("f", "lower", "upper"),
    [
        (lambda t: t**-1.1, 0, 1),
        (lambda t: t**-0.9, 1, inf),
        (lambda t: 1 / (t * log(t) ** 2), 0, 0.5),  # it converges, but too slowly to be extrapolated
        (lambda t: (1 + 1 / t) * sin(t), 1, inf),
        (lambda t: sin(t) ** 2 / t, 1, inf),
        (lambda t: 1 / (t - 0.3), 0, 1),
    ],
)
def test_what_does_not_converge_is_refused(f, lower, upper):
    with pytest.raises(gd.IntegrationError):
        integrate(f, lower, upper)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"weight": "cos"}, "together"), ({"wvar": 1}, "together"), ({"weight": "alg", "wvar": 1}, "weight must be")],
)
def test_bad_weights(options, message):
    with pytest.raises(gd.InputError, match=message):
        integrate(exp, 0, 1, **options)
    with pytest.raises(gd.IntegrationError, match="at a bound"):
        integrate(exp, 0, 1, weight="cauchy", wvar=1)


def test_a_fit_names_the_node_at_which_its_integrand_is_not_finite():
    data = gd.Dataset([1, 2, 3], [1, 2, 3])
    with pytest.raises(gd.IntegrationError, match=r"row 2 \(x = 3\).*not finite at t = 2\.[5-9]"):
        gd.fit(lambda x, a: integrate(lambda t: sqrt(a - t), 0, x), data, {"a": 2.5})


def test_a_fit_through_a_moving_singularity_is_saved_and_loaded(tmp_path):
    def gap(x, width):
        return integrate(lambda t: where(t * t > width**2, t / sqrt(t * t - width**2), 0), 0, x)

    x = np.linspace(0.5, 4, 20)
    result = gd.fit(gap, gd.Dataset(x, sqrt(np.maximum(x * x - 1.5**2, 0)), 0.01), {"width": 1.52})
    result.save(tmp_path / "a")
    assert result.engine == "compiled" and result.values["width"] == pytest.approx(1.5, rel=1e-8)
    assert gd.load(tmp_path / "a").predict(2.5) == pytest.approx(2, rel=1e-8)


def test_a_plain_integral_is_checked_against_its_function():
    with pytest.warns(gd.EngineWarning, match="other values when it is traced"):
        value = integrate(lambda t: t * (1 if type(t).__module__ == "numpy" else 2), 0, 1)
    assert value == pytest.approx(0.5)
