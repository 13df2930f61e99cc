import ctypes
from functools import cache

import numpy as np
import pytest

import gadfit_dist as gd
from benchmarks import mgh
from gadfit_dist.linalg import dense
from gadfit_dist.solvers.settings import METHODS, STOPPING_TESTS
from tests.support import assert_same_bits, blurred_decay, decay, decays, flat, scipy_decays

VARIANTS = [
    *({"method": method} for method in METHODS),
    *({"damping": damping} for damping in ("nielsen", "fixed", "umrigar")),
    *({"scaling": scaling} for scaling in ("levenberg", "marquardt")),
    *({"linear_solver": solver} for solver in ("cholesky", "modified_cholesky", "qr", "svd")),
    {"method": "geodesic", "damping": "fixed", "factor_up": 3, "factor_down": 5, "uphill": 2, "linear_solver": "qr"},
    {"scale_floor": {"tau": 1e6}},
    {"schur": False},
    {"derivatives": "forward", "method": "geodesic"},
]


@cache
def decays_solved_by_scipy(points, lowest):
    data, start = decays(4, points)
    start["background"] = gd.Local(3.0, min=lowest)
    bounds = [-np.inf] * 5 + [lowest] * 4, np.inf
    return data, start, scipy_decays(data, start=[80.0] * 4 + [18.0] + [4.0] * 4, bounds=bounds)


@pytest.mark.parametrize("options", VARIANTS, ids=str)
@pytest.mark.parametrize("lowest", [-np.inf, 3.0])
@pytest.mark.slow
def test_every_variant_on_threads_and_on_dask(client, options, lowest):
    points = 30_000 if lowest < 0 and "derivatives" not in options else 40
    data, start, (values, errors, chi2) = decays_solved_by_scipy(points, lowest)
    result = gd.fit(decay, data, start, **options)
    assert result.converged and bool(result.at_bounds) == (lowest > 0)
    np.testing.assert_allclose((flat(result.values) - values) / errors, 0, atol=3e-4)
    np.testing.assert_allclose(flat(result.stderr), errors, rtol=1e-4)
    assert result.chi2 == pytest.approx(chi2, rel=1e-9)
    assert_same_bits(gd.fit(decay, data, start, client=client, **options), result)


def canyon(x):
    return [100 * (x[1] - x[0] ** 2), 1 - x[0]]


@pytest.mark.parametrize(("method", "most"), [("lm", 54), ("geodesic", 16)])
def test_gsl_rosenbrock_canyon(method, most):
    result = gd.least_squares(canyon, [-0.5, 1.75], method=method)
    assert result.converged and result.evaluations["jacobian"] <= most
    np.testing.assert_allclose(result.x, 1, rtol=1e-10)


@pytest.mark.parametrize("method", METHODS)
def test_gsl_branin(method):
    def branin(x):
        return [
            x[1] - 5.1 / (4 * np.pi**2) * x[0] ** 2 + 5 / np.pi * x[0] - 6,
            np.sqrt(10 * (1 + (1 - 1 / (8 * np.pi)) * np.cos(x[0]))),
        ]

    result = gd.least_squares(branin, [6, 14.5], method=method)
    assert result.converged
    assert result.chi2 == pytest.approx(0.39789, abs=5e-6)


def penalty(x):
    return np.append(1e-5**0.5 * (x - 1), x @ x - 0.25)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_the_penalty_function_with_600_parameters(method):
    """By symmetry all x are the same t at the minimum, which is a root of the cost's slope: a cubic in t."""
    size = 600
    t = np.roots([2 * size, 0, 1e-5 - 0.5, -1e-5]).max()
    result = gd.least_squares(penalty, np.arange(1.0, size + 1), method=method, scaling="levenberg")
    assert (result.converged, result.engine) == (True, "compiled")
    assert result.chi2 == pytest.approx(np.sum(penalty(np.full(size, t)) ** 2), rel=1e-8)


@pytest.mark.parametrize("method", ["lm", "cg"])
@pytest.mark.slow
def test_gsl_penalty_with_2000_parameters(method, monkeypatch):
    """With Levenberg's scaling, as in GSL's example."""
    if method == "cg":
        for system in (dense.GramSystem, dense.RootSystem):
            monkeypatch.setattr(system, "__init__", lambda *_: pytest.fail("J^T J was formed"))
    result = gd.least_squares(penalty, np.arange(1.0, 2001), method=method, scaling="levenberg")
    assert (result.converged, result.engine) == (True, "compiled")
    assert result.chi2 == pytest.approx(1.9555e-2, abs=5e-7)


@pytest.mark.parametrize("name", mgh.PROBLEMS)
@pytest.mark.slow
def test_more_garbow_hillstrom(name):
    result, is_at_a_known_minimum = mgh.solve(name)
    assert result.converged and is_at_a_known_minimum and result.engine == "compiled"


@pytest.mark.parametrize("supplied", [("jac",), ("jvp", "vjp"), ("jac", "fvv")])
@pytest.mark.parametrize("method", ["lm", "geodesic", "cg"])
def test_derivatives_that_the_user_wrote(supplied, method):
    def jac(x):
        return np.array([[-200 * float(x[0]), 100], [-1, 0]])

    used = set()
    known = {
        "jac": jac,
        "jvp": lambda x, v: jac(x) @ v,
        "vjp": lambda x, u: u @ jac(x),
        "fvv": lambda x, v: [-200 * v[0] ** 2, 0],
    }
    spies = {name: lambda *args, name=name: used.add(name) or known[name](*args) for name in supplied}
    result = gd.least_squares(canyon, [-0.5, 1.75], method=method, **spies)
    np.testing.assert_allclose(result.x, 1, rtol=1e-9)
    assert (
        result.engine == "supplied"
        and supplied[0] in used
        and ("fvv" in used) == ("fvv" in supplied and method == "geodesic")
    )


@pytest.mark.parametrize("points", [20, 50_000])
def test_least_squares_with_weights(points):
    t = np.linspace(0, 3, points)
    y, weights = (5 * np.exp(-1.5 * t) + 1 + np.random.default_rng(0).normal(0, 0.1, points), 1 / (0.1 + 0.02 * t) ** 2)
    result = gd.least_squares(lambda p: p[0] * np.exp(-p[1] * t) + p[2] - y, [1, 1, 0], weights=weights)
    same = gd.fit(lambda t, a, k, b: a * np.exp(-k * t) + b, gd.Dataset(t, y, weights**-0.5), {"a": 1, "k": 1, "b": 0})
    assert result.engine == "compiled" and "x[1] = 1." in str(result)
    np.testing.assert_allclose(result.x, flat(same.values), rtol=1e-6)
    np.testing.assert_allclose(result.covariance(), same.covariance(), rtol=1e-5)
    assert result.condition == pytest.approx(
        np.linalg.cond(result.jacobian() / np.linalg.norm(result.jacobian(), axis=0)), rel=1e-3
    )


def test_least_squares_on_the_slower_engines():
    def looping(x):
        total = x[0]
        while total > 1e-3:
            total = total / 2
        return [x[0] - 3, x[1] * x[0] - 1 + 0 * total]

    for function, engine in (
        (looping, "interpreted"),
        (lambda x: [ctypes.c_double(x[0]).value - 3, x[1] * x[0] - 1], "finite-difference"),
    ):
        with pytest.warns(gd.EngineWarning, match=engine):
            np.testing.assert_allclose(gd.least_squares(function, [1, 1]).x, [3, 1 / 3], rtol=1e-9)


def test_acceleration_is_exact_through_moving_bounds():
    def model(x, a, b):
        return gd.integrate(lambda t: np.cos(a * t), 0, b * x)

    x = np.linspace(0.1, 2, 20)
    data, start = gd.Dataset(x, np.sin(1.1 * 0.9 * x) / 1.1), {"a": 1.0, "b": 1.0}
    by_integral, closed = (
        gd.Fitter(f, data, start, method="geodesic").step() for f in (model, lambda x, a, b: np.sin(a * b * x) / a)
    )
    assert 0 < by_integral.acceleration_ratio < 0.75
    np.testing.assert_allclose(flat(by_integral.delta2), flat(closed.delta2), rtol=1e-8)


def test_the_acceleration_limit_holds():
    history = gd.least_squares(canyon, [-0.5, 1.75], method="geodesic", acceleration_limit=0.1).history
    assert 0.02 < max(entry.acceleration_ratio for entry in history[1:]) <= 0.1


@pytest.mark.parametrize(
    ("damping", "factor"), [("fixed", 1 / 5), ("nielsen", 1 / 5), ("umrigar", (1 - (1 - np.exp(-0.2))) ** 2)]
)
def test_damping_after_a_perfect_step(damping, factor):
    history = gd.least_squares(
        lambda x: [x[0] - 1, x[0] + 3], [9], damping=damping, factor_down=5, initial_damping=0.5
    ).history
    assert [entry.damping for entry in history[1:3]] == pytest.approx([0.5, 0.5 * factor])


def test_uphill_steps_shorten_the_canyon():
    plain, bold = (
        gd.least_squares(canyon, [-1.2, 1], damping="fixed", factor_up=2, factor_down=3, uphill=power)
        for power in (0, 2)
    )
    assert (np.diff([entry.chi2 for entry in plain.history]) <= 0).all()
    assert (np.diff([entry.chi2 for entry in bold.history]) > 0).any()
    assert bold.converged and bold.iterations < plain.iterations


def test_the_limit_on_consecutive_increases():
    with pytest.warns(gd.FitWarning, match="max_increases=1"):
        result = gd.least_squares(canyon, [-1.2, 1], damping="fixed", initial_damping=1e-12, max_increases=1)
    assert (result.status, result.iterations, result.evaluations["chi2"]) == ("stalled", 0, 3)


def test_a_floor_on_the_scale_shortens_that_parameters_steps():
    free, floored = (
        gd.Fitter(decay, *decays(), damping="fixed", scale_floor=floor).step() for floor in (None, {"tau": 1e12})
    )
    assert abs(floored.delta1["tau"]) < 1e-3 * abs(free.delta1["tau"])


@pytest.mark.parametrize("test", STOPPING_TESTS)
def test_each_stopping_test_ends_the_fit_early(test):
    data, start = decays()
    full = gd.fit(decay, data, start, damping="fixed", initial_damping=1, factor_down=2)
    early = gd.fit(
        decay,
        data,
        start,
        damping="fixed",
        initial_damping=1,
        factor_down=2,
        **{test: {"chi2_abs": 3, "grad_chi2": 30}.get(test, 0.03)},
    )
    assert early.converged and f"{test}=" in early.message
    assert 0 < early.iterations < full.iterations
    assert early.values["tau"] == pytest.approx(full.values["tau"], rel=0.03)


def test_a_short_damped_step_does_not_meet_a_test():
    result = gd.fit(decay, *decays(), damping="fixed", initial_damping=1e9, rel_error=1e-3, chi2_rel=1e-3)
    assert result.reduced_chi2 < 1.3


def test_a_loose_integral_still_converges():
    data, start = decays()
    tight = gd.fit(blurred_decay, data, start)

    def loose(x, amplitude, tau, background):
        return amplitude * gd.integrate(lambda t: np.exp(-t / tau - 2 * (x - t) ** 2), 0, x + 8, rtol=1e-3) + background

    result = gd.fit(loose, data, start)
    assert result.converged
    np.testing.assert_allclose((flat(result.values) - flat(tight.values)) / flat(tight.stderr), 0, atol=0.02)
