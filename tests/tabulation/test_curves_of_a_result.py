"""A result's dear curves come from tables too, and keep the integrals' own tolerance."""

import numpy as np
import pytest

import gadfit_dist as gd
from gadfit_dist.passes import accuracy
from tests.tabulation.rise import FEWEST_DIRECT_NODES, rise, rise_exactly

X = np.random.default_rng(0).uniform(0.5, 30, 40_000)
NOISE = 0.01


def slopes_exactly(x, rate, height):
    """By a complex step, which has no rounding from differences."""
    return np.column_stack([rise_exactly(x, rate + 1e-30j, height).imag * 1e30, rise_exactly(x, rate, 1)])


def fitted(**options):
    y = rise_exactly(X, 0.7, 2) + np.random.default_rng(1).normal(0, NOISE, len(X))
    return gd.fit(rise, gd.Dataset(X, y, NOISE), {"rate": 0.72, "height": 2.1}, **options)


def test_the_curve_its_jacobian_and_its_band_are_exact_and_cheap(all_nodes):
    result, grid = fitted(), np.linspace(0.2, 50, 40_000).reshape(200, 200)

    def cheaply(compute, *arguments):
        all_nodes.clear()
        computed = compute(*arguments)
        assert sum(all_nodes) < FEWEST_DIRECT_NODES * len(X)
        return computed

    np.testing.assert_allclose(cheaply(result.predict), rise_exactly(X, **result.values), rtol=1e-10)
    np.testing.assert_allclose(cheaply(result.predict, grid), rise_exactly(grid, **result.values), rtol=1e-10)
    slopes = slopes_exactly(X, **result.values)
    np.testing.assert_allclose(abs(cheaply(result.jacobian)), abs(slopes) / NOISE, rtol=1e-8)
    lower, upper = cheaply(result.band, X)
    deviation = np.sqrt(np.einsum("pi,ij,pj->p", slopes, result.covariance(), slopes))
    np.testing.assert_allclose((upper - lower) / 2, deviation, rtol=1e-4)


def test_a_table_that_fails_its_check_is_not_used(all_nodes, monkeypatch):
    result = fitted()
    all_nodes.clear()
    monkeypatch.setattr(accuracy, "EXACT", accuracy.Tolerances(0.01, 0.01))
    np.testing.assert_allclose(result.predict(), rise_exactly(X, **result.values), rtol=1e-10)
    assert sum(all_nodes) > FEWEST_DIRECT_NODES * len(X)


@pytest.mark.parametrize("tables", [True, False])
def test_the_option_holds_for_a_result_and_for_its_file(tables, all_nodes, tmp_path):
    result = fitted(tables=tables)
    result.save(tmp_path / "fit.npz")
    for each in (result, gd.load(tmp_path / "fit.npz")):
        all_nodes.clear()
        np.testing.assert_allclose(each.predict(X), rise_exactly(X, **result.values), rtol=1e-10)
        assert (sum(all_nodes) < FEWEST_DIRECT_NODES * len(X)) == tables
