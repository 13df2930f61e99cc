"""Parameters that enter the model linearly are found, solved for, and need no start."""

import math
import warnings

import numpy as np
import pytest
from scipy import optimize

import gadfit_dist as gd
from benchmarks import starts
from gadfit_dist.linalg.dense import GramSystem
from gadfit_dist.passes.linear_values import linear_columns
from gadfit_dist.passes.prepared_problem import PreparedProblem
from gadfit_dist.solvers.bounds import Box
from gadfit_dist.solvers.linear_solve import bounded_solution
from gadfit_dist.solvers.local_model import LocalModel
from gadfit_dist.solvers.objective import Point
from gadfit_dist.solvers.settings import METHODS
from tests.support import assert_same_bits, decay, decays, flat, scipy_decays

X = np.linspace(0.5, 10, 40)
KERNEL = np.array([0.25, 0.5, 0.25])

LINEAR = {
    "amplitude and offset": (lambda x, a, b, c: a * np.exp(-x / c) + b, "ab"),
    "the outer of two factors": (lambda x, a, b, c: b * (1 + a * np.cos(x)) + c, "bc"),
    "a numerator": (lambda x, a, b, c: (a + b * x) / (1 + c * x), "ab"),
    "a square": (lambda x, a, b, c: a * a * x + b - c * x**2, "bc"),
    "also in an exponent": (lambda x, a, b, c: a * np.exp(-a * x) + b * np.sin(c * x), "b"),
    "branches": (lambda x, a, b, c: np.where(x > c, a * x, b), "ab"),
    "in a condition": (lambda x, a, b, c: np.maximum(a * x, 3) + b + c**3, "b"),
    "in an integrand": (lambda x, a, b, c: gd.integrate(lambda t: a * np.exp(-c * t * t) + b, 0, x), "ab"),
    "in a bound": (lambda x, a, b, c: c * gd.integrate(lambda t: np.exp(-t * t), a, b * x), "c"),
    "without a graph": (lambda x, a, b, c: np.convolve(a * np.exp(-x * math.sqrt(c)), KERNEL, "same") + b, "ab"),
}


@pytest.mark.parametrize("derivatives", ["exact", "central"])
@pytest.mark.parametrize("case", LINEAR)
def test_which_parameters_are_linear(case, derivatives):
    model, wanted = LINEAR[case]
    if case == "the outer of two factors" and derivatives == "central":
        wanted = "ac"  # probes go by the order of declaration
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gd.EngineWarning)
        problem = PreparedProblem(model, gd.Dataset(X, X), {"a": 0.7, "b": 1.3, "c": 2.1}, derivatives=derivatives)
    found = "".join(np.array(list("abc"))[linear_columns(problem).columns])
    if case == "branches" and derivatives == "central":
        found = found.replace("c", "")  # a probe need not cross a point
    assert found == wanted


def test_linear_in_every_model_through_derived_parameters_and_by_element():
    problem = PreparedProblem(
        [
            lambda x, p, area, shift: p[0] * np.exp(-p[1] * x) + area + shift,
            lambda x, p, shift: p[0] * np.sin(x + shift),
        ],
        [gd.Dataset(X, X)] * 2,
        {"p": [1, 2], "height": 3, "area": gd.Derived("2.5 * height"), "shift": 0.1},
    )
    assert linear_columns(problem).columns.tolist() == [True, False, True, False]
    assert linear_columns(problem).amplitudes.tolist() == [True, False, False, False]


@pytest.mark.parametrize("seed", range(10))
def test_the_bounded_solution_against_scipy(seed):
    generator = np.random.default_rng(seed)
    matrix = generator.normal(size=(30, 8)) + 2 * generator.normal(size=(30, 1))
    y, lower, upper = 5 * generator.normal(size=30), -generator.random(8), generator.random(8)
    rows = np.column_stack([matrix, -y])
    model = LocalModel(Point(np.zeros(8), y @ y, y @ y, lambda: GramSystem(rows.T @ rows)), np.ones(8), None)
    exact = optimize.lsq_linear(matrix, y, (lower, upper), method="bvls")
    np.testing.assert_allclose(bounded_solution(model, Box(lower, upper)), exact.x, atol=1e-9)


@pytest.mark.parametrize("name", starts.MODELS)
def test_amplitudes_that_start_at_one(name):
    assert len(starts.count_successes(name, starts.amplitudes_at_one, 3)) == 3


def test_fluorescence_from_rates_that_are_far_off(reference):
    assert len(starts.fluorescence(2)) == 2


def test_a_start_of_the_right_size_is_kept():
    """Solved for at this start, the amplitude would be negative, and the fit would find a dip beside the peak."""
    y = 5 * starts.bell(X, 6, 0.8) + 1 + np.random.default_rng(0).normal(0, 0.05, 40)
    design = np.column_stack([starts.bell(X, 3.4, 1.5), np.ones(40)])
    assert np.linalg.lstsq(design, y)[0][0] < 0
    result = gd.fit(starts.MODELS["Gaussian"][0], gd.Dataset(X, y), {"a": 4, "b": 1, "center": 3.4, "width": 1.5})
    assert result.converged and result.values["center"] == pytest.approx(6, abs=0.05)


NO_STARTS = {"amplitude": gd.Local(), "tau": 10.0, "background": gd.Local()}


@pytest.mark.parametrize("unit", [1e-30, 1, 1e12])
@pytest.mark.parametrize(
    "options", [*({"method": method} for method in METHODS), {"linear_solver": "qr"}, {"schur": False}], ids=str
)
def test_without_start_values(options, unit):
    data, _ = decays()
    values, errors, chi2 = scipy_decays(data)
    result = gd.fit(decay, [gd.Dataset(d.x, d.y * unit, d.sigma * unit) for d in data], NO_STARTS, **options)
    assert result.converged and result.chi2 == pytest.approx(chi2, rel=1e-9)
    np.testing.assert_allclose(
        (flat(result.values) / np.repeat([unit, 1, unit], [3, 1, 3]) - values) / errors, 0, atol=3e-4
    )


@pytest.mark.parametrize(
    "options", [{"loss": "poisson"}, {"loss": "huber"}, {"loss": "cauchy"}, {"derivatives": "forward"}], ids=str
)
@pytest.mark.parametrize("lowest", [0, 3000])
def test_without_start_values_under_losses_and_bounds(options, lowest):
    data, _ = decays()
    data = [gd.Dataset(d.x, 1e3 * (d.y + 1), 500) for d in data]
    given = {"amplitude": gd.Local(1e5), "tau": 20, "background": gd.Local(4000, min=lowest)}
    wanted = gd.fit(decay, data, given, **options)
    result = gd.fit(decay, data, {**NO_STARTS, "background": gd.Local(min=lowest)}, **options)
    assert result.converged and result.at_bounds == wanted.at_bounds and bool(wanted.at_bounds) == (lowest > 0)
    np.testing.assert_allclose((flat(result.values) - flat(wanted.values)) / flat(wanted.stderr), 0, atol=1e-3)


def test_an_array_without_a_start_takes_its_shape_from_a_bound():
    result = gd.fit(lambda x, c: c[0] + c[1] * x, gd.Dataset(X, 3 * X - 2), {"c": gd.Param(min=[0, 0])})
    np.testing.assert_allclose(result.values["c"], [0, X @ (3 * X - 2) / (X @ X)])


def test_a_dose_in_a_linear_ode_needs_no_start():
    def level(t, dose, rate):
        return gd.odeint(lambda t, y: [-rate * y[0]], [dose], t, 0)[0]

    result = gd.fit(level, gd.Dataset(X, 500 * np.exp(-0.3 * X), 1.0), {"dose": gd.Param(), "rate": 1})
    assert result.converged and flat(result.values) == pytest.approx([500, 0.3], rel=1e-5)


@pytest.mark.parametrize(
    ("message", "start"),
    [
        ("'tau' needs a start value", {**NO_STARTS, "tau": gd.Param()}),
        ("'amplitude' is fixed, so it needs a value", {**NO_STARTS, "amplitude": gd.Local(fixed=[True, False, False])}),
        ("'background' needs a start value, at which to wait", {**NO_STARTS, "background": gd.Local(phase=2)}),
    ],
)
def test_any_other_parameter_needs_a_start(message, start):
    with pytest.raises(gd.InputError, match=message):
        gd.fit(decay, decays()[0], start)


def test_of_two_factors_one_needs_a_start():
    data = gd.Dataset(X, 40 * (1 + 0.3 * np.cos(X)))

    def model(x, scale, contrast):
        return scale * (1 + contrast * np.cos(x))

    assert flat(gd.fit(model, data, {"scale": 30, "contrast": gd.Param()}).values) == pytest.approx([40, 0.3])
    with pytest.raises(gd.InputError, match="'contrast' needs a start value"):
        gd.fit(model, data, {"scale": gd.Param(), "contrast": gd.Param()})


@pytest.mark.slow
def test_on_dask_from_a_checkpoint_and_saved(client, tmp_path):
    data, _ = decays(4)
    whole = gd.fit(decay, data, NO_STARTS)
    assert_same_bits(gd.fit(decay, data, NO_STARTS, client=client), whole)
    for stop in (1, 2):
        path = tmp_path / f"{stop}.npz"
        gd.fit(decay, data, NO_STARTS, checkpoint=path, callback=lambda state, stop=stop: state.iteration == stop)
        assert_same_bits(gd.fit(decay, data, NO_STARTS, checkpoint=path), whole)
    whole.save(tmp_path / "result.npz")
    assert_same_bits(gd.load(tmp_path / "result.npz"), whole)
