"""Values at which a nested integral cannot be computed cost little."""

import numpy as np
import pytest
from scipy import special

import gadfit_dist as gd
from tests.support import scipy_fit

X = np.linspace(0.3, 6, 400)


def quenched(x, k):
    """It has a pole for k x < -1."""
    return gd.integrate(lambda u: gd.integrate(lambda v: 1 / (1 + k * x * u * v), 0, 1), 0, 1)


def quenched_exactly(x, k):
    return -special.spence(1 + k * x) / (k * x)


@pytest.mark.parametrize("start", [100.0, gd.Local(100.0)])
def test_no_pass_is_spent_on_a_step_that_puts_a_pole_into_the_integrand(start, all_nodes):
    y = quenched_exactly(X, 1.0) + np.random.default_rng(0).normal(0, 0.01, len(X))
    result = gd.fit(quenched, [gd.Dataset(X, y, 0.01)], {"k": start}, tables=False)
    (value,), (error,), chi2 = scipy_fit(lambda p: (quenched_exactly(X, *p) - y) / 0.01, [1.0])
    assert result.converged and result.chi2 == pytest.approx(chi2, rel=1e-6)
    assert result.values["k"] == pytest.approx(value, abs=1e-3 * error)
    assert sum(all_nodes) < 50_000 * len(X)


def test_a_step_across_zero_is_taken_where_the_model_can_be_computed():
    y = quenched_exactly(X, -0.1)
    result = gd.fit(quenched, gd.Dataset(X, y, 0.01), {"k": 0.5})
    assert result.converged and result.values["k"] == pytest.approx(-0.1, rel=1e-6)


@pytest.mark.slow
def test_an_integrand_that_is_undefined_on_a_stretch_is_not_retried_at_each_level(all_nodes):
    def model(x, k):
        def middle(u):
            return gd.integrate(lambda v: gd.integrate(lambda w: (k * x + u * v * w) ** 0.25, 0, 1), 0, 1)

        return gd.integrate(middle, 0, 1)

    with pytest.raises(gd.IntegrationError, match="not finite"):
        gd.fit(model, gd.Dataset(X[::40], X[::40], 0.01), {"k": -10.0})
    assert sum(all_nodes) < 10_000_000
