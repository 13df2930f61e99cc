"""sigma_x: orthogonal distance regression."""

import numpy as np
import pytest
from scipy import special

import gadfit_dist as gd
from tests.support import assert_matches, assert_same_bits, decay, flat, line, scipy_fit

# Pearson's data with York's weights.
PEARSON_X = np.array([0, 0.9, 1.8, 2.6, 3.3, 4.4, 5.2, 6.1, 6.5, 7.4])
PEARSON_Y = np.array([5.9, 5.4, 4.4, 4.6, 3.5, 3.7, 2.8, 2.8, 2.4, 1.5])
SIGMA_X = np.array([1000, 1000, 500, 800, 200, 80, 60, 20, 1.8, 1]) ** -0.5
SIGMA_Y = np.array([1, 1.8, 4, 8, 20, 20, 70, 70, 100, 500]) ** -0.5
YORK = gd.Dataset(PEARSON_X, PEARSON_Y, SIGMA_Y, sigma_x=SIGMA_X)


def blurred(model, truth, x, sigma=0.02, sigma_x=0.05, seed=0):
    generator = np.random.default_rng(seed)
    measured = generator.normal(x, np.reshape(sigma_x, (-1, 1)) if np.ndim(x) == 2 else sigma_x)
    return gd.Dataset(measured, generator.normal(model(x, *truth), sigma), sigma, sigma_x=sigma_x)


def whole_problem(models, data, start):
    """With every true x as one more unknown. `models(p)` gives a function of x for each dataset."""
    count = len(start)
    ends = np.cumsum([dataset.x.size for dataset in data])

    def residuals(p):
        shifts = np.split(p[count:], ends[:-1])
        misses = [
            (model(d.x + (0 if d.sigma_x is None else d.sigma_x) * shift.reshape(d.x.shape)) - d.y) / d.sigma
            for model, d, shift in zip(models(p[:count]), data, shifts, strict=True)
        ]
        return np.concatenate([*misses, p[count:]])

    values, errors, chi2 = scipy_fit(residuals, [*start, *np.zeros(ends[-1])])
    return values[:count], errors[:count], chi2


@pytest.mark.parametrize("options", [{}, {"linear_solver": "qr"}, {"method": "geodesic"}, {"derivatives": "central"}])
def test_yorks_line(options):
    result = gd.fit(line, YORK, {"a": 1, "b": 0}, **options)
    np.testing.assert_allclose(flat(result.values), [-0.480533, 5.47991], rtol=2e-6)
    np.testing.assert_allclose(flat(result.stderr), [0.057985, 0.29497], rtol=2e-5)
    assert (result.chi2, result.dof) == pytest.approx((11.8664, 8), abs=1e-4)
    effective = np.hypot(SIGMA_Y, result.values["a"] * SIGMA_X)
    np.testing.assert_allclose(result.residuals(), (PEARSON_Y - result.predict()) / effective, rtol=1e-6)
    np.testing.assert_allclose(np.linalg.inv(result.jacobian().T @ result.jacobian()), result.covariance(), rtol=1e-6)


def peak(x, height, width):
    return height * np.exp(-((x / width) ** 2))


def area(x, height, width):
    return height * width * np.sqrt(np.pi) / 2 * special.erf(x / width)


CURVES = {
    "peak": (peak, peak),
    "integral": (lambda x, height, width: gd.integrate(lambda t: peak(t, height, width), 0, x), area),
    "ode": (
        lambda x, height, width: gd.odeint(lambda t, y: -y / width, [height], x + 3)[0] * 10,
        lambda x, height, width: 10 * height * np.exp(-(x + 3) / width),
    ),
}


@pytest.mark.parametrize("case", CURVES)
def test_curves_against_the_whole_problem(case):
    model, closed_form = CURVES[case]
    data = blurred(closed_form, (2, 1.5), np.linspace(-2, 3, 25))
    result = gd.fit(model, data, {"height": 1.5, "width": 1.2})
    values, errors, chi2 = whole_problem(lambda p: [lambda x: closed_form(x, *p)], [data], [2, 1.5])
    np.testing.assert_allclose((flat(result.values) - values) / errors, 0, atol=1e-3)
    np.testing.assert_allclose([*flat(result.stderr), result.chi2], [*errors, chi2], rtol=1e-4)


def test_a_global_fit_in_which_some_x_are_exact():
    t = np.linspace(1, 30, 15)
    data = [blurred(decay, (a, 8, 1), t, 0.2, sigma_x, a) for a, sigma_x in ((20, 0.5), (30, 0.02 * t * (t > 9)))]
    data.append(gd.Dataset(t, decay(t, 10, 8, 1) + 0.2 * np.sin(9 * t), 0.2))
    result = gd.fit(decay, data, {"amplitude": gd.Local(), "tau": 5, "background": 0})

    def models(p):
        return [lambda x, a=a: decay(x, a, *p[3:]) for a in p[:3]]

    assert_matches(result, whole_problem(models, data, [20, 30, 10, 8, 1]))
    assert np.sum(result.residuals() ** 2) == pytest.approx(result.chi2)


@pytest.mark.parametrize("sigma_x", [[0.05, 0.1], [0, 0.1]])
def test_two_variables(sigma_x):
    def surface(x, a, b):
        return a * x[0] * np.sin(b * x[1])

    data = blurred(surface, (2, 1), np.random.default_rng(1).uniform(0.5, 2, (2, 20)), sigma_x=sigma_x)
    reference = whole_problem(lambda p: [lambda x: surface(x, *p)], [data], [2, 1])
    assert_matches(gd.fit(surface, data, {"a": 1.5, "b": 0.9}), reference)


@pytest.mark.parametrize("model", [lambda x, a: a * abs(x - 0.1), lambda x, a: a * np.sqrt(x)], ids=["kink", "edge"])
def test_points_whose_nearest_place_is_a_kink_or_an_edge(model):
    x = np.array([0, 0.1, 0.12, 0.5, 1, 2, 3])
    data = gd.Dataset(x, model(x, 2) + np.array([-0.3, -0.9, -0.3, 0.05, -0.1, 0.1, 0]), 0.1, sigma_x=0.1)
    result = gd.fit(model, data, {"a": 1.5})
    curve = np.concatenate([np.linspace(0, 4, 80_001), np.geomspace(1e-12, 1e-3, 999)])

    def chi2(a):
        return (((curve - x[:, None]) ** 2 + (model(curve, a) - data.y[:, None]) ** 2) / 0.01).min(axis=1).sum()

    a = result.values["a"]
    assert result.converged and result.chi2 == pytest.approx(chi2(a), rel=1e-5)
    assert min(chi2(a - 0.003), chi2(a + 0.003)) > chi2(a)


def test_intervals_and_a_robust_loss():
    data = blurred(line, (2, 1), np.linspace(0, 10, 200), 0.1, 0.2)
    result = gd.fit(line, data, {"a": 1, "b": 0})
    assert np.diff(result.profile("a")) / 2 == pytest.approx(result.stderr["a"], rel=0.02)
    for method in ("residuals", "pairs", "parametric"):
        assert result.bootstrap(40, method).stderr["a"] == pytest.approx(result.stderr["a"], rel=0.35)
    spoiled = gd.Dataset(data.x + 5 * (np.arange(200) < 8), data.y, 0.1, sigma_x=0.2)
    assert abs(gd.fit(line, spoiled, {"a": 1, "b": 0}).values["a"] - 2) > 0.1
    assert abs(gd.fit(line, spoiled, {"a": 1, "b": 0}, loss="cauchy", loss_scale=2).values["a"] - 2) < 0.03


def test_files_saved_results_and_checkpoints(tmp_path):
    expected = gd.fit(line, YORK, {"a": 1, "b": 0})
    np.save(tmp_path / "york.npy", np.array([PEARSON_X, PEARSON_Y, SIGMA_Y, SIGMA_X]).T)
    for lazy in (False, True):
        result = gd.fit(line, gd.read(tmp_path / "york.npy", sigma=2, sigma_x=3, lazy=lazy), {"a": 1, "b": 0})
        assert_same_bits(result, expected)
        result.save(tmp_path / "a")
        loaded = gd.load(tmp_path / "a")
        np.testing.assert_array_equal(loaded.residuals(), expected.residuals())
        assert loaded.profile("a") == pytest.approx(expected.profile("a"))
    gd.fit(line, YORK, {"a": 1, "b": 0}, checkpoint=tmp_path / "state", callback=lambda state: state.iteration == 2)
    assert_same_bits(gd.fit(line, YORK, {"a": 1, "b": 0}, checkpoint=tmp_path / "state"), expected)
    other = gd.Dataset(PEARSON_X, PEARSON_Y, SIGMA_Y, sigma_x=2 * SIGMA_X)
    with pytest.raises(gd.InputError, match="other data"):
        gd.fit(line, other, {"a": 1, "b": 0}, checkpoint=tmp_path / "state")


def test_rows_without_a_sigma_x_are_omitted_on_request():
    data = gd.Dataset([*PEARSON_X, 9], [*PEARSON_Y, 9], [*SIGMA_Y, 1], sigma_x=[*SIGMA_X, np.nan])
    with pytest.raises(gd.InputError, match="sigma_x is nan in row 10"):
        gd.fit(line, data, {"a": 1, "b": 0})
    assert gd.fit(line, data, {"a": 1, "b": 0}, nan_policy="omit").chi2 == pytest.approx(11.8664, abs=1e-4)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: gd.Dataset([1, 2], [1, 2], sigma_x=[1, -1]), "sigma_x is -1 in row 1"),
        (lambda: gd.Dataset([1, 2], [1, 2], sigma_x=[1, 1, 1]), "shape"),
        (lambda: gd.Dataset([[1, 2, 3], [1, 2, 3]], [1, 2, 3], sigma_x=[1, 1, 1]), "one for each variable"),
        (lambda: gd.Dataset([1, 2], [1, 2j], sigma_x=1), "real y"),
        (lambda: gd.fit(line, YORK, {"a": 1, "b": 1}, loss="poisson"), "Gaussian"),
        (lambda: gd.fit(lambda x, a: a * np.cumsum(x), YORK, {"a": 1}), "other points"),
        (lambda: gd.fit(lambda x, a: a * x / x.max(), YORK, {"a": 1}), "other points"),
        (lambda: gd.fit(line, YORK, {"a": 1, "b": 1}).refine(), "not available"),
    ],
)
def test_what_is_refused(attempt, message):
    with pytest.raises(gd.InputError, match=message):
        attempt()


def test_errors_in_x_count_whichever_dataset_has_them():
    x = np.linspace(0, 5, 12)
    exact, blurred = gd.Dataset(x, 2 * x + np.cos(9 * x), 1.0), gd.Dataset(x, 3 * x + np.sin(7 * x), 1.0, sigma_x=0.5)
    first, second = (gd.fit(lambda x, a: a * x, data, {"a": 1.0}) for data in ([exact, blurred], [blurred, exact]))
    assert first.chi2 == pytest.approx(second.chi2, rel=1e-9)
