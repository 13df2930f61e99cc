"""Tolerances from the noise, and the error budget of nested integrals: less work, and the same answer."""

import numpy as np
import pytest
from scipy import special

import gadfit_dist as gd
from gadfit_dist.engines import economy
from gadfit_dist.engines.compiled import compiled_engine
from tests.support import flat, scipy_fit

X = np.linspace(0.3, 6, 40)  # too few for a table


def noisy(y, noise=0.01):
    return gd.Dataset(X, y * (1 + noise * np.random.default_rng(0).normal(size=len(X))), 0.01 * y)


def assert_at_the_minimum(result, exact, data, chi2_rtol=1e-6):
    values, errors, chi2 = scipy_fit(lambda p: (exact(X, *p) - data.y) / data.sigma, flat(result.values))
    assert result.converged and result.chi2 == pytest.approx(chi2, rel=chi2_rtol)
    np.testing.assert_allclose((flat(result.values) - values) / errors, 0, atol=1e-3)
    np.testing.assert_allclose(flat(result.stderr), errors, rtol=1e-3)


def gamma_like(**tolerance):
    return lambda x, a, s: gd.integrate(lambda t: t**s * np.exp(-a * t), 0, x, **tolerance)


def gamma_like_exactly(x, a, s):
    return special.gammainc(s + 1, a * x) * special.gamma(s + 1) / a ** (s + 1)


def test_noisy_data_gets_fewer_nodes_than_a_given_rtol_and_that_holds_at_the_end(pass_nodes):
    data, start = noisy(gamma_like_exactly(X, 0.8, -0.4)), {"a": 1.5, "s": -0.2}
    assert_at_the_minimum(gd.fit(gamma_like(), data, start), gamma_like_exactly, data)
    by_default = pass_nodes[-1]
    pass_nodes.clear()
    assert_at_the_minimum(gd.fit(gamma_like(rtol=1e-13), data, start), gamma_like_exactly, data, chi2_rtol=1e-11)
    assert by_default < pass_nodes[-1] / 1.5
    assert pass_nodes[0] < pass_nodes[-1] / 1.5


def test_a_fit_that_starts_at_its_minimum_is_not_left_with_rough_integrals():
    data, model = noisy(gamma_like_exactly(X, 0.8, -0.4)), gamma_like(rtol=1e-13)
    start = gd.fit(model, data, {"a": 1.5, "s": -0.2}).values
    assert_at_the_minimum(gd.fit(model, data, start), gamma_like_exactly, data, chi2_rtol=1e-11)


def test_parameters_that_only_integrals_tie_together_are_found_undetermined():
    def model(x, height, scale):  # the integral is scale^0.7 times a function of x
        return height * gd.integrate(lambda t: t**-0.3 * np.exp(-x * t / scale), 0, np.inf)

    with pytest.warns(gd.FitWarning, match="does not determine"):
        result = gd.fit(model, noisy(X**-0.7), {"height": 1.0, "scale": 1.5})
    assert sorted(result.undetermined) == ["height", "scale"]


def wave(x, r):
    """Its mean over (0, 1) is 1 / 2 + sin(2 x r) / (4 x r), and ever dearer as r grows."""
    return lambda t: np.cos(x * r * t) ** 2


def averaged_wave_exactly(x, k):
    return 0.5 / k + np.arctan(2 * x / k) / (4 * x)


@pytest.mark.slow
@pytest.mark.parametrize("weight_is", ["outside", "inside"])
def test_an_inner_integral_in_a_tail_is_cheap(weight_is, pass_nodes, monkeypatch):
    def model(x, k):
        def outer(r):
            if weight_is == "outside":
                return np.exp(-k * r) * gd.integrate(wave(x, r), 0, 1)
            return gd.integrate(lambda t: np.exp(-k * r) * wave(x, r)(t), 0, 1)

        return gd.integrate(outer, 0, np.inf)

    data = noisy(averaged_wave_exactly(X, 1.0))
    assert_at_the_minimum(gd.fit(model, data, {"k": 1.2}), averaged_wave_exactly, data)
    with_budget = sum(pass_nodes)
    pass_nodes.clear()
    monkeypatch.setattr(economy, "with_budgets", lambda outputs: outputs)
    compiled_engine.cache_clear()
    gd.fit(model, data, {"k": 1.2})
    compiled_engine.cache_clear()
    assert with_budget < sum(pass_nodes) / 2


@pytest.mark.parametrize("end", [30.0, np.inf])
def test_an_inner_integral_that_has_sunk_into_its_rounding_is_cheap(end, pass_nodes):
    def model(x, k):
        def inner(u):
            return gd.integrate(lambda v: np.log(1 - np.exp(-k * np.hypot(u, v)) * x / 7), 0, end)

        return -gd.integrate(inner, 0, end)

    def exact(x, k):
        """In polar coordinates, term by term of the logarithm's series."""
        orders = np.arange(1, 400)
        return np.pi / 2 / k**2 * np.sum((x[:, None] / 7) ** orders / orders**3, axis=1)

    data = noisy(exact(X, 1.0))
    assert_at_the_minimum(gd.fit(model, data, {"k": 1.2}), exact, data)
    assert sum(pass_nodes) < 100_000 * len(X)


def test_the_budget_allows_for_an_inner_integral_that_grows_as_its_weight_falls():
    def model(x, k):
        def inner(r):
            return gd.integrate(lambda t: np.exp(0.9 * k * r) * wave(x, r / 20)(t), 0, 1)

        return gd.integrate(lambda r: np.exp(-k * r) * inner(r), 0, 400)

    def exact(x, k):
        return averaged_wave_exactly(x / 20, 0.1 * k)

    data = noisy(exact(X, 1.0))
    assert_at_the_minimum(gd.fit(model, data, {"k": 1.1}), exact, data)


def travelled(x, height, k):
    """Its curve touches zero, where the inner integral cancels in the outer one."""
    return height * gd.integrate(lambda u: gd.integrate(lambda v: np.cos(k * v), 0, u), 0, x)


def travelled_exactly(x, height, k):
    return 2 * height * (np.sin(k * x / 2) / k) ** 2


@pytest.mark.parametrize(("points", "noise", "seed"), [(200, 1e-2, 7), (1500, 1e-3, 1), (1500, 1e-3, 13)])
def test_precise_points_where_an_inner_table_cancels(points, noise, seed):
    """A rough start would lead to another minimum, and the final tolerance would move this one."""
    x, generator = np.linspace(0.05, 20, points), np.random.default_rng(seed)
    k = generator.uniform(1, 1.5)
    sigma = noise * travelled_exactly(x, 1, k)
    y = generator.normal(travelled_exactly(x, 1, k), sigma)
    values, errors, chi2 = scipy_fit(lambda p: (travelled_exactly(x, *p) - y) / sigma, [1, k], jac="cs")
    result = gd.fit(travelled, gd.Dataset(x, y, sigma), {"height": 1.05, "k": k * (1 + 1e-5)})
    assert result.converged and result.chi2 == pytest.approx(chi2, rel=1e-6)
    np.testing.assert_allclose((flat(result.values) - values) / errors, 0, atol=1e-3)


def test_rules_that_agree_by_chance_on_an_oscillation_do_not_pass_at_loose_tolerances():
    def ripple(x, rate):
        return gd.integrate(lambda t: np.exp(-rate * t) * np.cos(x * t) ** 2, 0, 1)

    def exactly(x, rate):
        z = rate - 2j * x
        return (1 - np.exp(-rate)) / (2 * rate) + ((1 - np.exp(-z)) / (2 * z)).real

    x = np.geomspace(50, 20000, 2000)
    data = gd.Dataset(x, exactly(x, 2.0) + 1e-3 * np.random.default_rng(0).normal(size=len(x)), 1e-3)
    result = gd.fit(ripple, data, {"rate": 1.8}, tables=False)
    exact_chi2 = np.sum(((exactly(x, *flat(result.values)) - data.y) / data.sigma) ** 2)
    assert result.chi2 == pytest.approx(exact_chi2, rel=1e-9)


@pytest.mark.slow
def test_chi2_of_a_short_fit_is_that_of_exact_integrals():
    """One of these 21 points has a large error at the fit's tolerance, and a sample of them would leave it out."""
    from examples.latex_spheres import START, measurements, sans, usans

    data = [dataset.select(slice(None, None, 8)) for dataset in measurements()]
    result = gd.fit([sans, usans], data, START)
    residuals = [(each.y - result.predict(dataset=number)) / each.sigma for number, each in enumerate(data)]
    assert result.chi2 == pytest.approx(np.sum(np.concatenate(residuals) ** 2), rel=1e-6)
