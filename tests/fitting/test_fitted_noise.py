"""noise=: the standard deviation as a function with parameters of its own."""

import ctypes

import numpy as np
import pytest
from scipy import optimize, stats

import gadfit_dist as gd
from tests.support import assert_same_bits, decay, flat

T = np.linspace(0, 60, 150)
START = {"amplitude": 80, "tau": 10, "background": 1, "floor": gd.Param(1, min=0), "share": gd.Param(0.1, min=0)}


def level(value, spread):
    return spread


def floor_and_share(value, floor, share):
    return np.hypot(floor, share * value)


def uneven(seed=0):
    clean = decay(T, 100, 12, 2)
    return gd.Dataset(T, np.random.default_rng(seed).normal(clean, floor_and_share(clean, 0.5, 0.05)))


def log_likelihood(values, y):
    model = decay(T, *values[:3])
    return stats.norm.logpdf(y, model, floor_and_share(model, *values[3:])).sum()


@pytest.mark.parametrize("start", [1e-5, 1, 1e5])
def test_one_level_against_its_closed_form(start):
    y = 2 * T + 1 + np.random.default_rng(0).normal(0, 3, 150)
    params = {"a": 1, "b": 0, "spread": start}
    result = gd.fit(lambda x, a, b: a * x + b, gd.Dataset(T, y), params, noise=level)
    line, (rss,), *_ = np.polyfit(T, y, 1, full=True)
    spread = np.sqrt(rss / 150)
    design = np.array([T, T**0]).T
    errors = [*(spread * np.sqrt(np.diag(np.linalg.inv(design.T @ design)))), spread / np.sqrt(300)]
    np.testing.assert_allclose(flat(result.values), [*line, spread], rtol=1e-6)
    np.testing.assert_allclose(flat(result.stderr), errors, rtol=1e-5)
    best = stats.norm.logpdf(y, np.polyval(line, T), spread).sum()
    assert (result.log_likelihood, result.chi2, result.dof) == pytest.approx((best, 150, 147), rel=1e-6)
    assert (result.aic, result.bic) == pytest.approx((6 - 2 * best, 3 * np.log(150) - 2 * best))
    assert result.history[-1].chi2 == pytest.approx(-2 * best) == result.starts[0][0]

    def rise(other):
        return 300 * np.log(other / spread) + rss / other**2 - 151

    ends = optimize.brentq(rise, 1, spread), optimize.brentq(rise, spread, 9)
    assert result.profile("spread") == pytest.approx(ends, rel=1e-5)


@pytest.mark.parametrize(
    "options", [{}, {"linear_solver": "qr"}, {"method": "geodesic"}, {"method": "cg"}, {"derivatives": "central"}]
)
def test_a_floor_and_a_share_against_a_direct_search(options):
    data = uneven()
    result = gd.fit(decay, data, START, noise=floor_and_share, **options)
    errors = flat(result.stderr)
    found = optimize.minimize(lambda z: -log_likelihood([100, 12, 2, 0.5, 0.05] + z * errors, data.y), np.zeros(5))
    np.testing.assert_allclose(([100, 12, 2, 0.5, 0.05] - flat(result.values)) / errors + found.x, 0, atol=1e-3)
    assert result.log_likelihood == pytest.approx(-found.fun, abs=1e-7)
    model = result.predict()
    deviations = floor_and_share(model, result.values["floor"], result.values["share"])
    np.testing.assert_allclose(result.residuals(), (data.y - model) / deviations)
    (low, high), (lower, higher) = result.band(T), result.band(T, prediction=True)
    np.testing.assert_allclose((higher - lower) ** 2 - (high - low) ** 2, 4 * deviations**2)


def test_the_errors_against_the_likelihoods_curvature_and_the_bootstrap():
    data = uneven()
    result = gd.fit(decay, data, START, noise=floor_and_share)
    best, errors = flat(result.values), flat(result.stderr)
    steps = np.diag(0.01 * errors)

    def second_difference(u, v):
        return sum(a * b * log_likelihood(best + a * u + b * v, data.y) for a in (1, -1) for b in (1, -1)) / 4e-4

    curvature = [[-second_difference(u, v) for u in steps] for v in steps]
    np.testing.assert_allclose(np.sqrt(np.diag(np.linalg.inv(curvature))), 1, atol=0.06)
    np.testing.assert_allclose(flat(result.bootstrap(40).stderr), errors, rtol=0.4)


@pytest.mark.parametrize("groups", [None, list("abab")])
def test_a_level_for_each_dataset_or_group(groups):
    generator = np.random.default_rng(1)
    data = [gd.Dataset(T, generator.normal(decay(T, 50, 12, 0), spread)) for spread in (0.01, 5, 0.02, 3)]
    params = {"amplitude": gd.Local(), "tau": 8, "background": 0, "spread": gd.Local(1, groups=groups)}
    result = gd.fit(decay, data, params, noise=level)
    squares = np.array([np.mean(result.residuals(number, weighted=False) ** 2) for number in range(4)])
    if groups:
        squares = (squares + np.roll(squares, 2)) / 2
    np.testing.assert_allclose(result.values["spread"], np.sqrt(squares), rtol=1e-4)
    del params["spread"]
    known = gd.fit(decay, [gd.Dataset(T, d.y, s) for d, s in zip(data, np.sqrt(squares), strict=True)], params)
    assert (result.values["tau"], result.stderr["tau"]) == pytest.approx(
        (known.values["tau"], known.stderr["tau"]), 1e-4
    )
    assert result.log_likelihood == pytest.approx(known.log_likelihood)


def test_noise_that_builds_on_sigma_and_x_and_differs_between_datasets(tmp_path):
    generator = np.random.default_rng(2)
    given = generator.uniform(0.5, 2, 150)
    data = [gd.Dataset(T, generator.normal(T, np.hypot(given, 1.5)), given), gd.Dataset(T, generator.normal(T, 1 + T))]
    noises = [lambda value, sigma, jitter: np.hypot(sigma, jitter), lambda value, x, growth: 1 + growth * x]
    result = gd.fit(lambda x, a: a * x, data, {"a": 2, "jitter": 1, "growth": 2}, noise=noises)

    def cost(p):
        first = stats.norm.logpdf(data[0].y, p[0] * T, np.hypot(given, p[1]))
        return -(first + stats.norm.logpdf(data[1].y, p[0] * T, 1 + p[2] * T)).sum()

    found = optimize.minimize(cost, [1, 1.5, 1], method="Nelder-Mead", tol=1e-9)
    np.testing.assert_allclose(flat(result.values), found.x, rtol=1e-5)
    result.save(tmp_path / "a")
    gd.load(tmp_path / "a").save(tmp_path / "b")
    loaded = gd.load(tmp_path / "b")
    assert (str(loaded), loaded.log_likelihood) == (str(result), result.log_likelihood)
    np.testing.assert_array_equal(loaded.residuals(), result.residuals())
    assert loaded.profile("jitter") == pytest.approx(result.profile("jitter"), rel=1e-4)
    assert loaded.band(0.0, prediction=True, sigma=2.0)[1] == pytest.approx(np.hypot(2, result.values["jitter"]))


@pytest.mark.parametrize("jitter", [1, gd.Param(1, min=0)])
def test_a_jitter_that_the_data_does_not_need(jitter):
    data = gd.Dataset(T, np.random.default_rng(0).normal(T, 0.8), 1.0)
    arguments = lambda x, a: a * x, data, {"a": 2, "jitter": jitter}
    result = gd.fit(*arguments, noise=lambda value, sigma, jitter: np.hypot(sigma, jitter))
    assert result.converged and result.values["jitter"] == 0 and "no need of jitter" in result.notes[0]
    limit = optimize.brentq(lambda j: 150 * np.log1p(j**2) - result.chi2 * j**2 / (1 + j**2) - 1, 0, 9)
    assert result.profile("jitter") == pytest.approx((0, limit), rel=1e-4)


def test_complex_data_whose_noise_follows_the_modulus():
    w = np.geomspace(0.1, 100, 200)
    clean = 3 / (1 + 0.4j * w)
    y = clean + 0.02 * abs(clean) * np.random.default_rng(3).normal(size=400).view(complex)
    params = {"r": 2, "t": 0.3, "share": 0.1}
    result = gd.fit(
        lambda w, r, t: r / (1 + 1j * w * t), gd.Dataset(w, y), params, noise=lambda z, share: share * abs(z)
    )

    def cost(p):
        model = p[0] / (1 + 1j * w * p[1])
        return -stats.norm.logpdf([(y - model).real, (y - model).imag], 0, p[2] * abs(model)).sum()

    found = optimize.minimize(cost, [3, 0.4, 0.02], method="Nelder-Mead", tol=1e-9)
    np.testing.assert_allclose(flat(result.values), found.x, rtol=1e-5)
    assert result.log_likelihood == pytest.approx(-found.fun)


@pytest.mark.filterwarnings("ignore::gadfit_dist.errors.EngineWarning")
def test_an_opaque_noise_function_that_changes_later(tmp_path):
    factor = [1.0]

    def opaque(value, spread):
        return factor[0] * ctypes.c_double(spread).value

    data = gd.Dataset(T, np.random.default_rng(0).normal(T, 2))
    result = gd.fit(lambda x, a: a * x, data, {"a": 2, "spread": 1}, noise=opaque)
    band = result.band(1.0, prediction=True)
    factor[0] = 2.0
    assert np.sum(result.residuals() ** 2) == pytest.approx(150, rel=1e-4)
    with pytest.raises(gd.ModelError, match="no longer"):
        result.band(1.0, prediction=True)
    result.save(tmp_path / "a")
    factor[0] = 1.0
    with pytest.raises(gd.InputError, match="Give it again"):
        gd.load(tmp_path / "a").band(1.0)
    assert gd.load(tmp_path / "a", noise=opaque).band(1.0, prediction=True) == pytest.approx(band)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"loss": "huber"}, "Gaussian"),
        ({"noise": 0.1}, "must be a function"),
        ({"noise": lambda spread: spread}, "value first"),
        ({"noise": lambda value, spread, more: spread}, "needs the parameter 'more'"),
        ({"noise": lambda value, spread: -spread}, "The noise is -1"),
        ({"noise": [level, level]}, "one for each"),
        ({"data": gd.Dataset(T, T + np.sin(T), 0.1)}, "has a sigma too"),
        ({"data": gd.Dataset(T, T + np.sin(T), sigma_x=0.1)}, "sigma_x"),
        ({"params": {"a": 2, "spread": gd.Param()}}, "needs a start"),
    ],
)
def test_what_is_refused(changes, message):
    arguments = {"data": gd.Dataset(T, T + np.sin(T)), "params": {"a": 2, "spread": 1}, "noise": level, **changes}
    with pytest.raises(gd.InputError, match=message):
        gd.fit(lambda x, a: a * x, **arguments)


def test_a_likelihood_without_a_maximum_is_no_success():
    data = [gd.Dataset(T, np.random.default_rng(0).normal(T, 1)), gd.Dataset([5.0], [7.0])]
    with pytest.warns(gd.FitWarning, match="noise of dataset 1 fell to zero"):
        result = gd.fit(lambda x, a: a * x, data, {"a": gd.Local(2), "spread": gd.Local(1)}, noise=level)
    assert not result.converged


def test_a_checkpoint_resumes_to_the_same_bits(tmp_path):
    arguments = {"noise": floor_and_share, "checkpoint": tmp_path / "state"}
    gd.fit(decay, uneven(), START, callback=lambda state: state.iteration == 2, **arguments)
    assert_same_bits(gd.fit(decay, uneven(), START, **arguments), gd.fit(decay, uneven(), START, noise=floor_and_share))
    with pytest.raises(gd.InputError, match="another model"):
        gd.fit(decay, uneven(), START, **{**arguments, "noise": lambda value, floor, share: floor + share * value})


def stat5(t, deg, exp_het, exp_hom, imp_het, imp_hom, phos, observable):
    """Boehm and others' dimerisation of STAT5. The rates are powers of ten."""
    deg, exp_het, exp_hom, imp_het, imp_hom, phos = (10**p for p in (deg, exp_het, exp_hom, imp_het, imp_hom, phos))
    volumes, s = 0.45 / 1.4, 0.107

    def rates(t, state):
        a, b, ab, aa, bb, nab, naa, nbb = state
        e = 1.25e-7 * phos * np.exp(-deg * t)
        return [
            -2 * e * a * a - e * a * b + volumes * (2 * exp_hom * naa + exp_het * nab),
            -2 * e * b * b - e * a * b + volumes * (2 * exp_hom * nbb + exp_het * nab),
            e * a * b - imp_het * ab,
            e * a * a - imp_hom * aa,
            e * b * b - imp_hom * bb,
            imp_het * ab / volumes - exp_het * nab,
            imp_hom * aa / volumes - exp_hom * naa,
            imp_hom * bb / volumes - exp_hom * nbb,
        ]

    a, b, ab, aa, bb, *_ = gd.odeint(rates, [207.6 * 0.693, 207.6 * 0.307, 0, 0, 0, 0, 0, 0], t)
    all_a, all_b = ab + s * a + 2 * s * aa, ab + (1 - s) * b + 2 * (1 - s) * bb
    ratios = [(ab + 2 * s * aa) / all_a, (ab + 2 * (1 - s) * bb) / all_b, all_a / (all_a + all_b)]
    return 100 * np.select([observable == 0, observable == 1], ratios[:2], ratios[2])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The data does not determine")
def test_boehm_reaches_its_published_likelihood(reference):
    data = gd.read_many(reference.DATA / "boehm" / "data.tsv", x="time", y="measurement", label="observableId")
    starts = {"deg": -1.5, "exp_het": -4.5, "exp_hom": -2.1, "imp_het": -1.7, "imp_hom": 4.5, "phos": 4.1}
    params = {name: gd.Param(start, min=-5, max=5) for name, start in starts.items()}
    params |= {"observable": gd.Local([0, 1, 2], fixed=True), "spread": gd.Local(5)}
    result = gd.fit(stat5, data, params, noise=level)
    assert result.converged and -result.log_likelihood == pytest.approx(138.222, abs=1e-3)
    np.testing.assert_allclose(result.values["spread"], [3.85261, 6.59148, 3.15271], rtol=1e-3)
