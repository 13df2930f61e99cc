"""Fits whose points are weighed anew in each pass use tables, at the integrals' own tolerances."""

import numpy as np
import pytest

import gadfit_dist as gd
from gadfit_dist.passes import accuracy
from tests.support import assert_same_bits, flat
from tests.tabulation.rise import FEWEST_DIRECT_NODES, rise, rise_exactly

GENERATOR = np.random.default_rng(0)
X = GENERATOR.uniform(0.5, 30, 10_000)
Y = rise_exactly(X, 0.7, 2) * (1 + GENERATOR.normal(0, 0.01, len(X)))
START = {"rate": 0.8, "height": 2.1}
CASES = {
    "a level": (gd.Dataset(X, Y), {"s": 0.1}, lambda value, s: s),
    "a share of the model": (gd.Dataset(X, Y), {"s": 0.1}, lambda value, s: s * value),
    "sigma and a share": (gd.Dataset(X, Y, 0.01), {"s": 0.1}, lambda value, sigma, s: np.hypot(sigma, s * value)),
    "errors in x": (gd.Dataset(X, Y, 0.02, sigma_x=0.03), {}, None),
}


def fit(model, case, **options):
    data, own_start, noise = CASES[case]
    return gd.fit(model, data, START | own_start, noise=noise, **options)


def assert_like_the_closed_form(result, case):
    expected = fit(rise_exactly, case)
    errors = flat(expected.stderr)
    assert result.converged and result.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-4)
    np.testing.assert_allclose((flat(result.values) - flat(expected.values)) / errors, 0, atol=1e-3)
    np.testing.assert_allclose(flat(result.stderr), errors, rtol=1e-5)
    np.testing.assert_allclose(result.residuals(), expected.residuals(), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_they_agree_with_the_closed_form_for_less_work_and_on_any_threads(case, all_nodes):
    result = fit(rise, case, threads=1)
    assert sum(all_nodes) / result.evaluations["passes"] < FEWEST_DIRECT_NODES * len(X)
    assert_like_the_closed_form(result, case)
    assert_same_bits(fit(rise, case, threads=2), result)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["sigma and a share", "errors in x"])
def test_workers_give_the_same_bits(case, client):
    assert_same_bits(fit(rise, case, client=client), fit(rise, case))


@pytest.mark.parametrize("case", ["a level", "errors in x"])
def test_tables_that_fail_their_check_are_given_up(case, monkeypatch):
    monkeypatch.setattr(accuracy, "EXACT", accuracy.Tolerances(0.03, 0.03))
    assert_like_the_closed_form(fit(rise, case), case)


def test_the_audit_of_a_level_calls_a_dear_model_at_few_points():
    points = []

    def counting(x, rate, height):
        if type(x) is np.ndarray:
            points.append(len(x))
        return rise(x, rate, height)

    fit(counting, "a level")
    assert 0 < sum(points) < 100
