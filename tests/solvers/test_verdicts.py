"""Never a false success."""

import warnings

import numpy as np
import pytest
from scipy import optimize

import gadfit_dist as gd
from gadfit_dist.solvers.settings import METHODS
from tests.support import decay, decays, flat

X = np.linspace(0, 10, 60)
NOISE = np.random.default_rng(0).normal(0, 0.02, 60)
PEAK = 3 * np.exp(-((X - 5) ** 2)) + NOISE


def peak(x, height, center, width):
    return height * np.exp(-(((x - center) / width) ** 2))


def line(x, a, b):
    return a * x + b


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("x_unit", "y_unit"), [(2.0**-60, 2.0**70), (2.0**40, 2.0**-90), (1e-9, 1e23)])
@pytest.mark.parametrize("sigma", [None, 0.5])
@pytest.mark.slow
def test_units_change_nothing(method, x_unit, y_unit, sigma):
    data, start = decays(sigma=sigma)
    scaled = [gd.Dataset(d.x * x_unit, d.y * y_unit, sigma and sigma * y_unit) for d in data]
    plain = gd.fit(decay, data, start, method=method)
    other = gd.fit(
        decay,
        scaled,
        {"amplitude": gd.Local(50 * y_unit), "tau": 10 * x_unit, "background": gd.Local(y_unit)},
        method=method,
    )
    units = np.repeat([y_unit, x_unit, y_unit], [3, 1, 3])
    assert (other.converged, other.iterations) == (True, plain.iterations)
    np.testing.assert_allclose(flat(other.values) / units, flat(plain.values), rtol=1e-9)
    np.testing.assert_allclose(flat(other.stderr) / units, flat(plain.stderr), rtol=1e-9)


FAILURES = {
    "peak far from the data": (peak, PEAK, {"height": 1, "center": 1000, "width": 1}, "plateau"),
    "the same on a background": (
        lambda x, height, center, width, b: peak(x, height, center, width) + b,
        PEAK,
        {"height": 1, "center": 1000, "width": 1, "b": 0},
        "plateau",
    ),
    "decay that is over": (
        lambda x, a, tau, b: a * np.exp(-(x + 1) / tau) + b,
        1 + np.exp(-X / 3),
        {"a": 1, "tau": 1e-4, "b": 0},
        "plateau",
    ),
    "step without a slope": (lambda x, a, edge: a * (x > edge), 2.0 * (X > 6) + NOISE, {"a": 1, "edge": 3}, "plateau"),
    "no decay in the data": (
        lambda x, a, tau: a * np.exp(-x / abs(tau)),
        1 + 0.01 * X + NOISE,
        {"a": 1, "tau": 5},
        "runaway",
    ),
    "exactly constant data": (lambda x, tau: np.exp(-x / tau), np.ones(60), {"tau": 5}, "runaway"),
    "saturation that never comes": (
        lambda x, top, half: top * x / (abs(half) + x),
        X + 0.01 * X**2 + NOISE,
        {"top": 10, "half": 5},
        "runaway",
    ),
    "a line as a decay": (
        lambda x, a, tau, b: a * np.exp(-x / abs(tau)) + b,
        5 - 0.3 * X - 0.002 * X**2 + NOISE,
        {"a": 5, "tau": 5, "b": 0},
        "runaway",
    ),
    "minimum beyond a wall": (lambda x, a: np.where(a < 1.5, a * x, np.nan), 2 * X + NOISE, {"a": 1}, "blocked"),
    "jump in the parameter": (lambda x, a: (a + 5 * (a > 1.5)) * x, 2 * X + NOISE, {"a": 1}, "stalled"),
}


@pytest.mark.parametrize("method", ["lm", "geodesic", "dogleg", "cg"])
@pytest.mark.parametrize("case", FAILURES)
@pytest.mark.slow
def test_a_failure_is_called_one(case, method):
    model, y, start, status = FAILURES[case]
    with pytest.warns(gd.FitWarning):
        result = gd.fit(model, gd.Dataset(X, y), start, method=method, max_iter=2000 if method == "lm" else 300)
    assert not result.converged and str(result).startswith("NOT CONVERGED")
    assert result.status == status or method != "lm"
    assert any(advice in result.message for advice in ("Try", "try", "Start", "Allow"))


def test_the_iteration_limit():
    with pytest.warns(gd.FitWarning, match="max_iter=1 "):
        result = gd.fit(decay, *decays(), max_iter=1)
    assert (result.converged, result.iterations) == (False, 1)


def test_a_trial_step_into_nan_is_rejected():
    result = gd.fit(lambda x, a: np.log(a) * x, gd.Dataset(X, -5 * X), {"a": 1.0})
    assert result.converged and result.evaluations["chi2"] > result.iterations + 1
    assert result.values["a"] == pytest.approx(np.exp(-5))


STARTS = {
    "amplitude at zero": (peak, PEAK, {"height": 0, "center": 4.5, "width": 1.5}),
    "all at zero": (line, 2 * X + 1 + NOISE, {"a": 0, "b": 0}),
    "tiny": (line, 2 * X + 1 + NOISE, {"a": 1e-30, "b": 1e-30}),
    "on both bounds": (line, 2 * X + 1 + NOISE, {"a": gd.Param(0, min=0), "b": gd.Param(5, max=5)}),
    "a square at zero": (lambda x, a, b: a * a * x + b, 2 * X + 1 + NOISE, {"a": 0, "b": 0}),
    "a product of zeros": (lambda x, a, k: a * np.sin(k * x), -0.5 * np.sin(0.2 * X) + NOISE, {"a": 0, "k": 0}),
    "an infinite slope": (lambda x, a, b: np.sqrt(a) * x + b, 2 * X + 1 + NOISE, {"a": gd.Param(0, min=0), "b": 0}),
    "a frequency at zero": (lambda x, k: np.cos(k * x), np.cos(0.1 * X) + NOISE, {"k": 0}),
}


@pytest.mark.parametrize("case", STARTS)
def test_a_start_at_zero_or_on_a_bound_moves(case):
    model, y, start = STARTS[case]
    result = gd.fit(model, gd.Dataset(X, y), start)
    assert result.converged and not result.at_bounds
    assert 0.8 * NOISE @ NOISE < result.chi2 <= NOISE @ NOISE


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_bounds_against_scipy(seed, method):
    generator = np.random.default_rng(seed)
    matrix, y = (generator.normal(size=(30, 8)) + 2 * generator.normal(size=(30, 1)), 5 * generator.normal(size=30))
    lower, upper = -generator.random(8), generator.random(8)
    seen = []
    result = gd.least_squares(
        lambda x: matrix @ x - y,
        np.where(seed % 2, lower, 0),
        bounds=(lower, upper),
        method=method,
        callback=lambda state: seen.append(state.x),
    )
    exact = optimize.lsq_linear(matrix, y, (lower, upper), method="bvls")
    assert result.converged and result.at_bounds == np.flatnonzero(exact.active_mask).tolist()
    np.testing.assert_allclose(result.x, exact.x, atol=1e-7)
    assert ((seen >= lower) & (seen <= upper)).all()


def test_a_parameter_on_a_bound_is_named():
    result = gd.fit(line, gd.Dataset(X, 2 * X - 1 + NOISE), {"a": 1, "b": gd.Param(1, min=0)})
    assert (result.converged, result.at_bounds, result.values["b"]) == (True, ["b"], 0)
    assert result.values["a"] == pytest.approx(X @ (2 * X - 1 + NOISE) / (X @ X))
    assert "on a bound" in str(result)
    root = gd.fit(
        lambda x, a, b: a * x + np.sqrt(b), gd.Dataset(X, 2 * X - 1 + NOISE), {"a": 1, "b": gd.Param(1, min=0)}
    )
    assert (root.converged, root.at_bounds, root.values["a"]) == (True, ["b"], pytest.approx(result.values["a"]))


UNDETERMINED = {
    "product": (lambda x, p, q, b: p * q * x + b, ["p", "q"]),
    "sum": (lambda x, p, q, b: (p + q) * x + b, ["p", "q"]),
    "unused": (lambda x, p, q, b: p * x + b, ["q"]),
    "shift in an exponent": (lambda x, p, q, b: p * np.exp(q + np.log(x + 1e-300)) + b, ["p", "q"]),
}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"linear_solver": "cholesky"},
        {"linear_solver": "modified_cholesky"},
        {"linear_solver": "svd"},
        {"method": "cg"},
        {"derivatives": "central"},
    ],
    ids=str,
)
@pytest.mark.parametrize("case", UNDETERMINED)
def test_undetermined_parameters_get_no_error_and_the_others_keep_theirs(case, options):
    model, names = UNDETERMINED[case]
    data = gd.Dataset(X, 2 * X + 1 + NOISE)
    with pytest.warns(gd.FitWarning, match="does not determine " + ", ".join(names)):
        result = gd.fit(model, data, {"p": 1.3, "q": 0.9, "b": 0}, **options)
    reduced = gd.fit(line, data, {"a": 1, "b": 0})
    assert result.undetermined == names and all(result.stderr[name] == np.inf for name in names)
    assert (result.values["b"], result.stderr["b"]) == pytest.approx(
        (reduced.values["b"], reduced.stderr["b"]), rel=1e-5
    )
    np.testing.assert_allclose(result.band([3.0]), reduced.band([3.0]), rtol=1e-6)


def test_undetermined_local_parameters():
    data, start = decays()
    with pytest.warns(gd.FitWarning):
        short = gd.fit(decay, [*data, gd.Dataset([5.0], [40.0], 0.5)], start)
        scaled = gd.fit(
            lambda t, scale, **p: decay(t, scale * p["amplitude"], p["tau"], p["background"]),
            data,
            {**start, "scale": 1.2},
        )
    plain = gd.fit(decay, data, start)
    assert short.undetermined == ["amplitude[3]", "background[3]"]
    assert scaled.undetermined == ["amplitude[0]", "amplitude[1]", "amplitude[2]", "scale"]
    for result in (short, scaled):
        assert result.converged
        np.testing.assert_allclose(result.stderr["background"][:3], plain.stderr["background"], rtol=1e-6)


def test_a_knot_without_data_is_undetermined():
    knots = np.linspace(0, 12, 49)
    x = np.linspace(0, 10, 400)
    with pytest.warns(gd.FitWarning, match=r"curve\[41\]"):
        result = gd.fit(
            lambda x, curve: np.interp(x, knots, curve), gd.Dataset(x, np.sin(x), 0.1), {"curve": np.ones(49)}
        )
    assert result.converged and np.isinf(result.stderr["curve"]).tolist() == [False] * 41 + [True] * 8
    assert np.isinf(result.band([11.0])).all()


@pytest.mark.parametrize("seed", range(60))
def test_whatever_is_called_converged_is_a_minimum(seed):
    """From wild starts. SciPy, started at the answer, must not get any further."""
    generator = np.random.default_rng(seed)
    model, truth = [
        (peak, [3, 5, 1]),
        (decay, [3, 2, 1]),
        (lambda x, a, b, c: a / (1 + np.exp((b - x) / c)), [2, 4, 0.7]),
        (lambda x, a, b, c: a * x**b / (c + x**b), [2, 2, 9]),
    ][seed % 4]
    y, start = model(X, *truth) + NOISE, truth * 10 ** generator.uniform(-1.5, 1.5, 3)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = gd.fit(
            model, gd.Dataset(X, y), dict(zip(model.__code__.co_varnames[1:], start, strict=True)), max_iter=300
        )
        if result.converged:
            assert 2 * optimize.least_squares(
                lambda p: model(X, *p) - y, flat(result.values), x_scale="jac"
            ).cost > result.chi2 * (1 - 1e-7)


@pytest.mark.parametrize("unit", [1e-160, 1e-200])
def test_data_whose_squares_underflow_is_refused(unit):
    x = np.arange(1.0, 9.0)
    with pytest.raises(gd.InputError, match="underflows"):
        gd.fit(lambda x, slope: slope * x, gd.Dataset(x, 2 * unit * x), {"slope": unit})
