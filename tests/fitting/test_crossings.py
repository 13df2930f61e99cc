"""Features that work alone, used together."""

from functools import partial

import numpy as np
import pytest
from scipy import integrate, optimize

import gadfit_dist as gd
from gadfit_dist.archive import read_archive, write_archive
from gadfit_dist.cli.main import main
from gadfit_dist.results.tables import curve_csv

X = np.linspace(0.2, 8, 24)


def decay(x, a, k, b):
    return a * np.exp(-k * x) + b


def blurred(x, a, k):
    return a * np.convolve(np.exp(-k * x), [0.5, 0.3, 0.2])[: len(x)]


def with_nan(y, rows):
    y = y.copy()
    y[rows] = np.nan
    return y


@pytest.mark.filterwarnings("ignore::gadfit_dist.EngineWarning")
@pytest.mark.parametrize("as_table", [False, True])
def test_a_gap_in_the_grid_of_a_convolution_is_warned_of(as_table):
    y = blurred(X, 30, 0.6)

    def fit(rows):
        curves = [y, with_nan(y, rows)]
        data = gd.datasets(X, curves) if as_table else [gd.Dataset(X, curve) for curve in curves]
        return gd.fit(blurred, data, {"a": 20, "k": 0.5}, nan_policy="omit")

    with pytest.warns(gd.FitWarning, match="omitted from dataset 1 have changed"):
        fit([5])
    padded = fit([-2, -1])  # no earlier point depends on these
    assert not padded.warnings and padded.values["k"] == pytest.approx(0.6)


def test_an_array_that_omitted_rows_have_made_too_long_is_explained():
    with pytest.raises(ValueError, match="further row of x"):
        gd.fit(lambda x, a: a * x * X, gd.Dataset(X, with_nan(X, [3])), {"a": 1}, nan_policy="omit")


@pytest.mark.parametrize("is_poisson", [True, False])
def test_linear_parameters_need_no_start_where_the_model_must_be_positive(is_poisson):
    def parabola(x, a, b, c):
        return a * (x - 6) ** 2 + b * (x - 6) * 9 + c

    counts = np.random.default_rng(0).poisson(parabola(X, 2, 0.1, 3))

    def cost(values):
        mean = abs(parabola(X, *values))
        return np.sum(mean - counts * np.log(mean) if is_poisson else (counts - mean) ** 2 / mean + np.log(mean))

    options = {"loss": "poisson"} if is_poisson else {"noise": lambda value: np.sqrt(value)}
    result = gd.fit(parabola, gd.Dataset(X, counts), dict.fromkeys("abc", gd.Param()), starts=[{"b": 5}], **options)
    assert [status for _, status in result.starts] == ["converged"] * 2
    assert list(result.values.values()) == pytest.approx(optimize.minimize(cost, [2, 0.1, 3]).x, rel=1e-3)


@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_further_starts_with_errors_in_x_solve_for_open_values(unit):
    data = gd.Dataset(X, unit * np.random.default_rng(0).normal(decay(X, 30, 0.6, 2), 0.1), 0.1 * unit, sigma_x=0.01)
    result = gd.fit(decay, data, {"a": gd.Param(), "k": 0.4, "b": gd.Param()}, starts=[{"k": 0.1}, {"k": 2}])
    assert [cost for cost, _ in result.starts] == pytest.approx([result.chi2] * 3)
    assert result.evaluations["passes"] < 100


def saturation(x, top, half):
    return top * x / (half + x)


def saturation_slopes(x, top, half):
    return np.column_stack([x / (half + x), -top * x / (half + x) ** 2])


@pytest.mark.parametrize("route", ["object", "jac", "robust"])
def test_curve_fit_solves_for_linear_parameters_however_it_is_called(route):
    x = np.repeat([0.02, 0.06, 0.11, 0.22, 0.56, 1.1], 2)
    y = np.random.default_rng(0).normal(saturation(x, 2e4, 0.06), 500)
    model, xdata, options = {
        "object": (lambda table, top, half: saturation(table["x"], top, half), {"x": x}, {}),
        "jac": (saturation, x, {"jac": saturation_slopes}),
        "robust": (saturation, x, {"method": "trf", "loss": "soft_l1", "f_scale": 1000}),
    }[route]
    expected, _ = optimize.curve_fit(model, xdata, y, [2e4, 0.06], **options)
    assert gd.curve_fit(model, xdata, y, **options)[0] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("sigma", [None, [[0.1], [0.2], [0.3]], np.linspace(0.1, 0.2, len(X))])
@pytest.mark.parametrize("phase", [1, 1j])
def test_a_table_is_saved_and_loaded_as_one(tmp_path, monkeypatch, sigma, phase):
    y = phase * np.random.default_rng(0).normal(decay(X, np.c_[[10, 20, 30]], 0.6, 2), 0.1)
    y[1, 3] = np.nan
    data = gd.datasets(X, y, sigma, names=["p", "q", "r"])
    params = {"a": gd.Local(), "k": 0.5, "b": gd.Param()}
    result = gd.fit(lambda x, a, k, b: phase * decay(x, a, k, b), data, params, nan_policy="omit")

    asked = set()
    make_row = type(data).__getitem__
    monkeypatch.setattr(type(data), "__getitem__", lambda table, row: asked.add(row) or make_row(table, row))
    result.save(tmp_path / "table.npz")
    loaded = gd.load(tmp_path / "table.npz")
    assert 2 not in asked

    assert np.array_equal(loaded.datasets[1].y, np.delete(y[1], 3))
    assert np.array_equal(loaded.residuals("r"), result.residuals("r"))
    assert loaded.profile("k") == pytest.approx(result.profile("k"))


@pytest.mark.filterwarnings("ignore::gadfit_dist.EngineWarning")
def test_a_running_sum_is_written_as_the_curve_that_was_fitted():
    data = gd.Dataset(X, 3 * np.cumsum(np.ones(len(X))))
    result = gd.fit(lambda x, a: a * np.cumsum(x**0), data, {"a": 1})
    x, curve = np.loadtxt(curve_csv(result, [0], 200, False, None).splitlines(), delimiter=",", skiprows=1).T
    assert curve == pytest.approx(3 + 3 * (x - X[0]) / (X[1] - X[0]))


def test_an_option_without_a_flag_is_pointed_to(capsys):
    with pytest.raises(SystemExit):
        main(["fit", "data.csv", "--starts", "3"])
    assert "--option starts=" in capsys.readouterr().err


def test_a_local_array_needs_no_start():
    weights = np.array([[30.0, 2], [50, 3], [80, 5]])
    data = [gd.Dataset(X, decay(X, a, 0.6, b), 0.1) for a, b in weights]
    params = {"k": 0.4, "c": gd.Local(min=np.zeros((3, 2)), max=[100, 100, 100])}
    assert gd.fit(lambda x, k, c: decay(x, c[0], k, c[1]), data, params).values["c"] == pytest.approx(weights)


def by_scipy(x, a, k):
    return integrate.solve_ivp(lambda t, y: -k * y, (0, 8), [a], t_eval=x).y[0]


def as_version_1(path):
    saved = read_archive(path, "checkpoint", 2)
    saved["identity"]["options"]["derivatives"] = repr("exact")
    content = {key: saved[key] for key in ("identity", "progress", "state")}
    write_archive(path, "checkpoint", 1, content)


@pytest.mark.filterwarnings("ignore::gadfit_dist.EngineWarning")
def test_a_fit_that_ran_scipys_solver_goes_on_with_it(tmp_path):
    data = gd.Dataset(X, np.random.default_rng(0).normal(decay(X, 30, 0.6, 0), 0.01), 0.01)
    fit = partial(gd.fit, by_scipy, data, {"a": 20, "k": 0.4})
    original = fit(derivatives="central")

    original.save(tmp_path / "result.npz")
    assert gd.load(tmp_path / "result.npz", by_scipy).predict(X[:5]) == pytest.approx(original.predict(X[:5]), rel=1e-9)

    path = tmp_path / "checkpoint.npz"
    fit(derivatives="central", checkpoint=path, callback=lambda state: True)
    as_version_1(path)
    assert fit(checkpoint=path).chi2 == pytest.approx(original.chi2)


@pytest.mark.parametrize("factor", [1 + 1e-5, 1.1])
def test_an_old_checkpoint_allows_for_another_quadrature_but_no_other_model(tmp_path, factor):
    def fit(scale, **options):
        def model(x, a, k):
            return scale * a * gd.integrate(lambda t: np.exp(-k * t), 0, x)

        data = gd.Dataset(X, decay(X, -50, 0.6, 50), 0.01)
        return gd.fit(model, data, {"a": 20, "k": 0.5}, checkpoint=tmp_path / "checkpoint.npz", **options)

    fit(factor, callback=lambda state: True)
    as_version_1(tmp_path / "checkpoint.npz")
    if factor > 1.01:
        with pytest.raises(gd.InputError, match="another model"):
            fit(1)
    else:
        assert fit(1).values == pytest.approx({"a": 30, "k": 0.6})


@pytest.mark.filterwarnings("ignore::gadfit_dist.EngineWarning")
@pytest.mark.parametrize("function", [blurred, lambda x, a, k: decay(x, a, k, 0)])
def test_a_loaded_result_keeps_its_derived_parameters(tmp_path, function):
    def model(x, c, k):
        return function(x, c[0], k) + c[1]

    data = gd.datasets(X, np.random.default_rng(0).normal([model(X, [a, 2], 0.6) for a in (10, 20)], 0.1), 0.1)
    params = {
        "k": gd.Derived("1 / tau"),
        "tau": 2,
        "c": gd.Local(np.ones((2, 2))),
        "shares": gd.Derived(lambda c, k: k * c / c.sum()),
    }
    result = gd.fit(model, data, params)
    result.save(tmp_path / "first.npz")
    gd.load(tmp_path / "first.npz").save(tmp_path / "second.npz")
    loaded = gd.load(tmp_path / "second.npz", model if function is blurred else None)

    assert np.allclose(loaded.band(X), result.band(X), rtol=1e-10)
    samples = loaded.bootstrap(3).samples
    assert list(samples) == list(params)
    expected = samples["c"] / samples["c"].sum(axis=2, keepdims=True) / samples["tau"][:, None, None]
    assert samples["shares"] == pytest.approx(expected)
