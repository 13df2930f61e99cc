import ctypes
import math

import numpy as np
import pytest
from scipy import optimize, special

import gadfit_dist as gd
from gadfit_dist.solvers.scalar import METHODS

X = np.arange(-1.0, 9)
Y = np.array([1.4, 4.7, 5.1, 8.3, 9.0, 14.5, 14.0, 13.4, 19.2, 18])

every_method = pytest.mark.parametrize("method", METHODS)


def rosenbrock(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def regression(a, b):
    return 5 * np.log(np.sum((a * X + b - Y) ** 2))


@every_method
def test_atl_rosenbrock(method):
    result = gd.minimize(rosenbrock, [-1.2, 1, 0.3], method=method)
    assert (result.converged, result.engine) == (True, "compiled")
    np.testing.assert_allclose(result.x, 1, rtol=1e-8)
    np.testing.assert_allclose(result.hessian(), optimize.rosen_hess(result.x), atol=1e-9)


@every_method
def test_atl_regression(method):
    result = gd.minimize(regression, {"a": 0, "b": 0}, method=method)
    assert result.converged and "a = 1.909" in str(result)
    assert (result.values["a"], result.values["b"]) == pytest.approx((1.9091, 4.0782), abs=5e-5)
    assert result.fun == pytest.approx(14.964, abs=5e-4)
    np.testing.assert_allclose(result.covariance(), np.polyfit(X, Y, 1, cov=True)[1] * 8 / 10, rtol=1e-6)


@every_method
def test_bounds(method):
    bounds = [(None, 0.5), (0.3, 2), (-1, None)]
    result = gd.minimize(rosenbrock, [0.5, 2, -1], bounds=bounds, method=method)
    exact = optimize.minimize(optimize.rosen, [0.4, 0.4, 0], jac=optimize.rosen_der, bounds=bounds, tol=1e-15)
    assert result.converged and result.at_bounds == ["x[0]", "x[1]"]
    np.testing.assert_allclose(result.x, exact.x, atol=1e-7)


@every_method
def test_units_do_not_matter(method):
    result = gd.minimize(lambda x: 1e-30 * rosenbrock(x * [1e12, 1e-9]), [-1.2e-12, 1e9], method=method)
    assert result.converged
    np.testing.assert_allclose(result.x, [1e-12, 1e9], rtol=1e-7)


def test_phases_fixed_values_and_arrays():
    seen = []
    start = {"a": gd.Param(0, phase=2), "b": 0, "c": gd.Param([1, 2], fixed=[True, False])}
    result = gd.minimize(lambda a, b, c: regression(a, b) + c @ c, start, callback=lambda x, value: seen.append(x[0]))
    assert seen[0] == 0 and result.values["a"] == pytest.approx(1.9091, abs=5e-5)
    np.testing.assert_allclose([result.values["c"], result.stderr["c"]], [[1, 0], [0, 0.5**0.5]], atol=1e-8)


def test_a_likelihood_of_many_points():
    sample = np.random.default_rng(0).normal(3, 2, 200_000)
    result = gd.minimize(
        lambda mu, sigma: -np.sum(gd.normal_logpdf(sample, mu, sigma)), {"mu": 0, "sigma": gd.Param(1, min=0)}
    )
    assert (result.converged, result.engine) == (True, "compiled")
    np.testing.assert_allclose(result.x, [sample.mean(), sample.std()], rtol=1e-8)
    np.testing.assert_allclose(list(result.stderr.values()), sample.std() / np.sqrt([2e5, 4e5]), rtol=1e-7)


def test_logistic_regression_with_a_design_matrix():
    generator = np.random.default_rng(1)
    design = generator.normal(size=(5000, 3))
    labels = generator.random(5000) < special.expit(design @ [1, -2, 0.5])
    result = gd.minimize(
        lambda w: np.mean(np.logaddexp(0, design @ w) - labels * (design @ w)), np.zeros(3), method="newton"
    )
    np.testing.assert_allclose((special.expit(design @ result.x) - labels) @ design, 0, atol=1e-6)


@every_method
def test_verdicts(method):
    assert abs(gd.minimize(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [1, 0], method=method).x[1]) == pytest.approx(
        1
    )  # off the saddle
    assert gd.minimize(lambda x: x[0] ** 4, [1], method=method).converged
    for function, start in (
        (lambda x: np.exp(-x[0]), 0),
        (lambda x: -x[0], 0),
        (lambda x: -np.exp(-((x[0] - 50) ** 2)), 200),
    ):
        with pytest.warns(gd.FitWarning):
            assert not gd.minimize(function, [start], method=method, max_iter=3000).converged
    flat = gd.minimize(lambda x: (x[0] + x[1] - 1) ** 2 + (x[2] - 2) ** 2, [3, 1, 0], method=method)
    assert flat.converged and flat.stderr.tolist() == [np.inf, np.inf, pytest.approx(0.5**0.5)]


def test_a_function_that_cannot_be_traced():
    def opaque(a, b):
        return 5 * math.log(ctypes.c_double(np.sum((a * X + b - Y) ** 2)).value)

    with pytest.warns(gd.EngineWarning):
        result = gd.minimize(opaque, {"a": 0, "b": 0})
    assert result.converged
    np.testing.assert_allclose(result.x, np.polyfit(X, Y, 1), rtol=1e-6)
    np.testing.assert_allclose(result.covariance(), np.polyfit(X, Y, 1, cov=True)[1] * 8 / 10, rtol=1e-3)


def test_bad_input():
    with pytest.raises(gd.InputError, match="one number, not 2"):
        gd.minimize(lambda x: x, [1, 2])
    with pytest.raises(gd.ModelError, match="nan at the start"):
        gd.minimize(lambda x: np.log(x[0]), [-1])
    with pytest.raises(gd.InputError, match="two ways"):
        gd.minimize(rosenbrock, [1, 2], bounds=([0, 0], [3, 3]))


def test_the_parameter_that_runs_off_is_the_one_named():
    with pytest.warns(gd.FitWarning, match=r"x\[0\] runs off"):
        assert not gd.minimize(lambda p: p[0] ** 3 + p[1] ** 2, [-1.0, 1.0]).converged
