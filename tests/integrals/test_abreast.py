"""Integrals that share their panels, one in each lane: each must come out as it would alone."""

import numpy as np
import pytest
from scipy import special

import gadfit_dist as gd
from gadfit_dist.integrals import machine_code
from gadfit_dist.kernels import kernel
from tests.support import flat

COUNT = 203  # not a whole number of groups
RANDOM = np.random.default_rng(0)
NEIGHBOURS = np.linspace(0, 1, COUNT)
STRANGERS = RANDOM.permutation(NEIGHBOURS)


def gaussian(p):
    """Its peak enters the range and leaves it, so neighbours have different numbers of edges."""
    place, width = 14 * p - 2, 10 ** (-3 * p)
    erfs = special.erfc((place - 10) / width) - special.erfc(place / width)
    return lambda t: 1 + np.exp(-(((t - place) / width) ** 2)) / width, 0, 10, 10 + np.sqrt(np.pi) / 2 * erfs


def singular_end(p):
    power = -0.97 * p
    return lambda t: t**power * np.exp(-t), 0, np.inf, special.gamma(power + 1)


def scales_far_apart(p):
    rate = 10 ** (24 * p - 12)
    return lambda t: np.exp(-rate * t), 0, np.inf, 1 / rate


def slow_tails(p):
    power, width = 0.55 + p, 1 + 9 * p
    exact = width * np.sqrt(np.pi) * special.gamma(power - 0.5) / special.gamma(power)
    return lambda t: (1 + (t / width) ** 2) ** -power, -np.inf, np.inf, exact


def empty_and_reversed(p):
    upper = np.round(5 * p - 2)
    return lambda t: np.exp(p * t), 0, upper, upper * special.exprel(p * upper)


def some_infinite(p):
    upper = np.where(np.floor(40 * p) % 3 == 0, np.inf, 1 + p)
    return lambda t: np.exp(-(1 + p) * t), 0, upper, -np.expm1(-(1 + p) * upper) / (1 + p)


def one_far_harder(p):
    frequency = np.where(np.floor(COUNT * p) % 16 == 5, 3000.0, 1 + p)
    return lambda t: np.cos(frequency * t) ** 2, 0, 1, 0.5 + np.sin(2 * frequency) / (4 * frequency)


FAMILIES = [gaussian, singular_end, scales_far_apart, slow_tails, empty_and_reversed, some_infinite, one_far_harder]


@pytest.mark.parametrize("rule", [15, 21, 31])
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow
def test_each_integral_holds_its_tolerance_whatever_is_beside_it(family, rule):
    for p in (NEIGHBOURS, STRANGERS):
        integrand, lower, upper, exact = family(p)
        np.testing.assert_allclose(gd.integrate(integrand, lower, upper, rule=rule), exact, rtol=1e-10)


def test_one_that_is_not_finite_spoils_no_other():
    x = np.linspace(1, 2, 40)
    result = gd.fit(lambda x, a: gd.integrate(lambda t: a * np.sqrt(x - t), 0, 1), gd.Dataset(x, x), {"a": 1.0})
    x[::7] = 0.5
    with np.errstate(invalid="ignore"):
        exact = result.values["a"] * (x**1.5 - (x - 1) ** 1.5) / 1.5
    np.testing.assert_allclose(result.predict(x), exact, rtol=1e-10)


def test_easy_integrals_are_never_taken_alone(monkeypatch):
    monkeypatch.setattr(machine_code._IntegralWriter, "alone", lambda writer, index: None)
    kernel._cached.cache_clear()
    upper = 1 + NEIGHBOURS[:200]
    try:
        values = gd.integrate(lambda t: t / (1 + t * t), 0, upper)
    finally:
        kernel._cached.cache_clear()
    np.testing.assert_allclose(values, np.log1p(upper**2) / 2, rtol=1e-12)


def test_a_pole_of_a_masked_derivative_is_not_closed_in_on():
    """Below the gap the integrand is 0 / (s - x), but its derivative for what is subtracted has a pole."""

    def absorption(s, gap):
        return np.where(s > gap, (s - gap) ** 2, 0.0)

    def dispersion(x, gap):
        return gd.integrate(lambda s: (absorption(s, gap) - absorption(x, gap)) / (s - x), 0, 3, rule=15)

    def exactly(x, gap):
        return (3 - gap) ** 2 / 2 + (x - gap) * (3 - gap) + (x - gap) ** 2 * np.log((3 - x) / (gap - x))

    x = np.linspace(1.05, 1.2, 300)
    data = gd.Dataset(x, exactly(x, 1.21) + RANDOM.normal(0, 1e-3, len(x)), 1e-3)
    result = gd.fit(dispersion, data, {"gap": 1.22}, tables=False)
    assert result.converged
    assert result.chi2 == pytest.approx(np.sum(((exactly(x, *flat(result.values)) - data.y) / 1e-3) ** 2), rel=1e-6)
