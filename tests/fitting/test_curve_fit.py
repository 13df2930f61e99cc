import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import gadfit_dist as gd

X = np.linspace(0, 4, 50)
Y = 2.5 * np.exp(-1.3 * X) + 0.5 + np.random.default_rng(0).normal(0, 0.05, 50)
GAPS = np.where(np.arange(50) % 9 == 0, np.nan, Y)


def model(x, a, b, c):
    return a * np.exp(-b * x) + c


def slopes(x, a, b, c):
    return np.array([np.exp(-b * x), -a * x * np.exp(-b * x), x**0]).T


CALLS = {
    "plain": {},
    "p0": {"p0": (2, 1, 0)},
    "lists": {"xdata": X.tolist(), "ydata": Y.tolist()},
    "pandas": {"xdata": pd.Series(X), "ydata": pd.Series(Y)},
    "sigma": {"sigma": 0.05 + 0.01 * X},
    "absolute sigma": {"sigma": 0.05, "absolute_sigma": True},
    "absolute without sigma": {"absolute_sigma": True},
    "infinite sigma": {"sigma": np.where(X > 3, np.inf, 1)},
    "covariance": {"sigma": 0.01 * np.exp(-5 * abs(X - X[:, None]))},
    "bounds": {"bounds": (0, [3, 1, 0.5])},
    "Bounds": {"bounds": optimize.Bounds([0, 0, 0], [9, 9, 9]), "method": "dogbox"},
    "jac": {"jac": slopes, "sigma": 0.05 + 0.01 * X},
    "jac by columns": {"jac": lambda *arguments: slopes(*arguments).T, "col_deriv": True},
    "a flat jac": {"f": lambda x, a: a * x, "jac": lambda x, a: x},
    "one number as y": {"f": lambda x, a, b, c: model(x, a, b, c) - Y, "ydata": 0, "sigma": 0.1},
    "jac by name": {"jac": "3-point", "method": "trf"},
    "omit": {"ydata": GAPS, "nan_policy": "omit", "sigma": 0.05 + 0.01 * X},
    "star arguments": {"f": lambda x, *p: model(x, *p), "p0": [2, 1, 0]},
    "a default": {"f": lambda x, a, b, c=0.5: model(x, a, b, c), "p0": [2, 1]},
    "two variables": {"f": lambda x, a, b, c: model(x[0], a, b, c) + 0.01 * x[1], "xdata": (X, X**2)},
    "any object as x": {"f": lambda x, a, b, c: model(x["t"], a, b, c), "xdata": {"t": X}},
    "rows as x": {"f": lambda x, a, b, c: model(x[:, 0], a, b, c), "xdata": X[:, None]},
    "options": {"maxfev": 5000, "ftol": 1e-12},
}


@pytest.mark.parametrize("case", CALLS)
def test_results_match_scipy(case):
    arguments = {"f": model, "xdata": X, "ydata": Y, **CALLS[case]}
    (values, covariance), (expected, expected_covariance) = (gd.curve_fit(**arguments), optimize.curve_fit(**arguments))
    np.testing.assert_allclose(values, expected, rtol=2e-5)
    np.testing.assert_allclose(covariance, expected_covariance, rtol=1e-3)


def root_loss(z):
    return np.array([4 * ((1 + z) ** 0.25 - 1), (1 + z) ** -0.75, -0.75 * (1 + z) ** -1.75])


@pytest.mark.parametrize("more", [{}, {"sigma": 1 + X, "absolute_sigma": True, "jac": slopes}])
@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan", root_loss])
@pytest.mark.slow
def test_robust_losses_match_scipy(loss, more):
    arguments = {"p0": [2.5, 1.3, 0.5], "method": "trf", "loss": loss, "f_scale": 0.1, "ftol": 1e-14, **more}
    spiked = Y + (np.arange(50) == 20)
    ours, theirs = (fit(model, X, spiked, **arguments) for fit in (gd.curve_fit, optimize.curve_fit))
    np.testing.assert_allclose(ours[0], theirs[0], rtol=1e-5)
    np.testing.assert_allclose(ours[1], theirs[1], rtol=1e-3)


@pytest.mark.parametrize("method", ["lm", "trf"])
def test_full_output(method):
    ours, theirs = (
        fit(model, X, Y, sigma=0.05, method=method, full_output=True) for fit in (gd.curve_fit, optimize.curve_fit)
    )
    assert len(ours) == 5 and set(ours[2]) == set(theirs[2]) and ours[4] in (1, 2, 3, 4)
    np.testing.assert_allclose(ours[2]["fvec"], theirs[2]["fvec"], atol=1e-3)
    assert {key: np.shape(value) for key, value in ours[2].items()} == {
        key: np.shape(value) for key, value in theirs[2].items()
    }


FAILURES = [
    {"ydata": GAPS},
    {"ydata": GAPS, "nan_policy": "raise"},
    {"nan_policy": "propagate"},
    {"xdata": [], "ydata": []},
    {"xdata": X[:2], "ydata": Y[:2]},
    {"xdata": X[:7]},
    {"sigma": [1, 2]},
    {"sigma": -np.eye(50)},
    {"bounds": (0, 1), "method": "lm"},
    {"bounds": (1, 0)},
    {"bounds": (0, 1), "p0": [2, 2, 2]},
    {"f": lambda x, *p: x},
    {"p0": [1, 1]},
    {"args": (1,)},
    {"no_such_option": 1},
    {"maxfev": 2},
]


@pytest.mark.parametrize("changes", FAILURES, ids=lambda changes: ",".join(changes))
def test_exceptions_match_scipy(changes):
    arguments = {"f": model, "xdata": X, "ydata": Y, **changes}
    with pytest.raises((ValueError, TypeError, RuntimeError)) as theirs:
        optimize.curve_fit(**arguments)
    with pytest.raises(theirs.type):
        gd.curve_fit(**arguments)


@pytest.mark.parametrize(("f", "points"), [(lambda x, a, b: a * x + 0 * b, 50), (lambda x, a, b: a * x + b, 2)])
def test_a_covariance_that_cannot_be_estimated(f, points):
    for fit in (optimize.curve_fit, gd.curve_fit):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            assert np.isinf(fit(f, X[:points], Y[:points])[1]).all()
        assert [warning.category for warning in caught] == [optimize.OptimizeWarning]
