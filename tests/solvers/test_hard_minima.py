"""Minima at which the Jacobian does not tell the whole story: kinks, bounds that switch off, faded rates."""

import numpy as np
import pytest
from scipy import optimize

import gadfit_dist as gd
from gadfit_dist.solvers.settings import LINEAR_SOLVERS, METHODS
from tests.support import decay, decays, flat, scipy_fit

X = np.linspace(0, 10, 41)


def noise(seed, size=0.3):
    return np.random.default_rng(seed).normal(0, size, len(X))


def hinge(x, slope, corner, base):
    return slope * np.maximum(x - corner, 0) + base


def ceiling(x, slope, top, base):
    return np.minimum(slope * x + base, top)


def lowest_nearby(model, y, values):
    found = optimize.minimize(
        lambda p: np.sum(((model(X, *p) - y) / 0.3) ** 2),
        values,
        method="Nelder-Mead",
        options={"initial_simplex": values + 1e-4 * np.eye(len(values) + 1, len(values)), "xatol": 1e-7, "fatol": 1e-9},
    )
    return found.fun


@pytest.mark.parametrize(("model", "truth"), [(hinge, [1, 5, 1]), (ceiling, [1, 6, 1])])
def test_a_minimum_on_a_kink_is_converged(model, truth):
    kinks = 0
    for seed in range(40):
        y = model(X, *truth) + noise(seed)
        start = dict(zip(model.__code__.co_varnames[1:], np.multiply(truth, [1.2, 0.93, 0.8]), strict=True))
        result = gd.fit(model, gd.Dataset(X, y, 0.3), start)
        assert result.converged
        if "kink" in result.message:
            kinks += 1
            assert result.chi2 < lowest_nearby(model, y, flat(result.values)) + 1e-5
    assert kinks >= 2


@pytest.mark.parametrize("slope", [1.2, gd.Local(1.2)], ids=["shared", "local"])
def test_many_datasets_each_with_its_own_kink(slope):
    curves = [hinge(X, 1, 5, 1) + noise(seed) for seed in range(50)]
    start = {"slope": slope, "corner": gd.Local(4.6), "base": gd.Local(0.8)}
    result = gd.fit(hinge, [gd.Dataset(X, y, 0.3) for y in curves], start)
    assert result.converged and result.iterations < 50 and not result.undetermined
    corners, bases, slopes = result.values["corner"], result.values["base"], result.values["slope"] * np.ones(50)
    on_kink = np.flatnonzero(abs(corners[:, None] - X).min(axis=1) < 1e-3)
    assert len(on_kink) >= 2
    for i in on_kink:
        nearby = lowest_nearby(lambda x, *p, i=i: hinge(x, slopes[i], *p), curves[i], np.array([corners[i], bases[i]]))
        assert result.chi2_per_dataset[i] < nearby + 1e-3


def ringing(x, size, tau, frequency, phase):
    return size * np.exp(-x / tau) * np.sin(frequency * x + phase)


@pytest.mark.parametrize("phase", [3.6, 4.1, -2])
def test_an_amplitude_leaves_its_bound(phase):
    data = gd.Dataset(X, ringing(X, 5, 4, 2, 1) + noise(0, 0.1), 0.1)
    result = gd.fit(ringing, data, {"size": gd.Param(3, min=0), "tau": 4, "frequency": 2, "phase": phase})
    assert result.converged and result.chi2 < 50 and not result.at_bounds


def test_local_amplitudes_leave_their_bounds():
    data = [gd.Dataset(X, ringing(X, 5, 4, 2, phase) + noise(phase, 0.1), 0.1) for phase in range(12)]
    result = gd.fit(ringing, data, {"size": gd.Local(3, min=0), "tau": 4, "frequency": 2, "phase": gd.Local(0.1)})
    assert result.converged
    np.testing.assert_allclose(result.values["size"], 5, atol=0.3)


def test_an_amplitude_that_cannot_leave_its_bound_is_a_plateau():
    with pytest.warns(gd.FitWarning, match="with size on a bound, the model does not respond to tau"):
        result = gd.fit(
            lambda x, size, tau: size * np.exp(-x / tau),
            gd.Dataset(X, -3 * np.exp(-X / 3) - 0.1, 0.1),
            {"size": gd.Param(1, min=0), "tau": 2},
        )
    assert result.status == "plateau"


def rise_and_fall(x, size, fast, slow):
    return size * (np.exp(-slow * x) - np.exp(-fast * x))


def two_steps(x, size, fast, slow):
    return size * fast / (fast - slow) * (np.exp(-slow * x) - np.exp(-fast * x))


@pytest.mark.parametrize("sigma", [0.02, None])
@pytest.mark.parametrize("model", [rise_and_fall, two_steps])
def test_a_rate_that_has_grown_until_it_no_longer_matters(model, sigma):
    x = X + 1
    y = 2 * np.exp(-0.3 * x) + noise(1, 0.02)
    y[0] += 0.03  # so that the data wants no rise at all
    with pytest.warns(gd.FitWarning, match="does not determine") as caught:
        result = gd.fit(model, gd.Dataset(x, y, sigma), {"size": 1.5, "fast": 3, "slow": 0.2})
    assert result.converged and "fast" in result.undetermined and "overlaps" not in str(caught[0].message)
    values, errors, _ = scipy_fit(lambda p: (p[0] * np.exp(-p[1] * x) - y) / 0.02, [2, 0.3])
    assert result.values["slow"] == pytest.approx(values[1], abs=0.05 * errors[1])
    assert np.isfinite(result.stderr["slow"])


@pytest.mark.parametrize("size", [400, 600])
@pytest.mark.slow
def test_an_exact_degeneracy_among_hundreds(size):
    knots, x = np.linspace(0, 1, size), np.linspace(0, 1, 4 * size)

    def model(x, shape, gain, ripple):
        return gain * np.exp(np.interp(x, knots, shape)) + ripple * np.sin(9e3 * x)

    generator = np.random.default_rng(size)
    data = [gd.Dataset(x, generator.normal(model(x, np.sin(40 * knots), gain, 0), 0.05), 0.05) for gain in (1, 2)]
    start = {"shape": np.zeros(size), "gain": gd.Local([1, 1.2]), "ripple": 0.1}
    with pytest.warns(gd.FitWarning, match="does not determine"):
        result = gd.fit(model, data, start)
    pinned = gd.fit(model, data, {**start, "gain": gd.Local([1, 1.2], fixed=[True, False])})
    assert result.converged and len(result.undetermined) == size + 2 and result.dof == pinned.dof
    assert result.stderr["ripple"] == pytest.approx(pinned.stderr["ripple"], rel=1e-6)


NOTHING_SHARED = [
    *({"method": method} for method in METHODS),
    *({"linear_solver": solver} for solver in LINEAR_SOLVERS if solver != "scalapack"),
    *({"loss": loss} for loss in ("huber", "cauchy", "soft_l1", "poisson")),
    {"loss": "poisson", "method": "cg"},
    {"loss": "huber", "method": "geodesic", "linear_solver": "svd"},
    {"damping": "nielsen", "derivatives": "central"},
]


@pytest.mark.parametrize("options", NOTHING_SHARED, ids=str)
@pytest.mark.parametrize("tau", [gd.Local(10.0), gd.Param(20, fixed=True)], ids=["local", "fixed"])
@pytest.mark.slow
def test_with_nothing_shared_each_dataset_gets_its_own_fit(tau, options):
    data, start = decays()
    data = [gd.Dataset(d.x, d.y + 5, d.sigma) for d in data]
    start["tau"] = tau
    together = gd.fit(decay, data, start, absolute_sigma=True, **options)
    assert together.converged
    for index, dataset in enumerate(data):
        alone = gd.fit(decay, dataset, start, absolute_sigma=True, loss=options.get("loss", "linear"))
        for name in ("amplitude", "background"):
            error = alone.stderr[name][0]
            assert together.values[name][index] == pytest.approx(alone.values[name][0], abs=2e-3 * error)
            if options.get("loss") in (None, "poisson"):  # a robust loss pools its correction over all points
                assert together.stderr[name][index] == pytest.approx(error, rel=1e-4)
