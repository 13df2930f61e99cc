"""The same fit after shifting, scaling and reordering, and after another fit has run."""

import warnings

import numpy as np
import pytest
from scipy import special

import gadfit_dist as gd
from gadfit_dist.solvers.scalar import METHODS as SCALAR_METHODS
from tests.support import assert_same_bits, decay, decays, flat, scipy_fit

X = np.arange(60) / 8 + 1  # exact after a shift
NOISE = np.random.default_rng(0).normal(0, 0.02, 60)
JULIAN_DATE = 2459000.5
SHIFTS = [6563.0, JULIAN_DATE, 9e9]


def peak(x, center, width, height, base):
    return height * np.exp(-(((x - center) / width) ** 2)) + base


def edge(x, center, width, height, base):
    return height * gd.integrate(lambda u: np.exp(-u * u), 0, (x - center) / width, rtol=1e-6) + base


def plain_edge(x, center, width, height, base):
    return height * np.sqrt(np.pi) / 2 * special.erf((x - center) / width) + base


def growth(x, center, width, height, base):
    return height * gd.odeint(lambda t, y: [y[0] * (1 - y[0]) / width], [0.01], x, center - 4.5)[0] + base


def plain_growth(x, center, width, height, base):
    return height / (1 + 99 * np.exp(-(x - center + 4.5) / width)) + base


@pytest.mark.parametrize(("x_shift", "y_shift"), [(6563, 0), (JULIAN_DATE, 0), (9e9, 0), (0, 1e7), (JULIAN_DATE, -1e6)])
@pytest.mark.parametrize(("model", "plain"), [(peak, peak), (edge, plain_edge), (growth, plain_growth)])
def test_a_shift_of_origin_changes_no_value_and_no_error(model, plain, x_shift, y_shift):
    truth = [4.5, 0.8, 3, 1]
    y = plain(X, *truth) + NOISE
    values, errors, chi2 = scipy_fit(lambda p: (plain(X, *p) - y) / 0.02, truth)
    start = {"center": 4.9 + x_shift, "width": 1.3, "height": 2, "base": 0.5 + y_shift}
    result = gd.fit(model, gd.Dataset(X + x_shift, y + y_shift, 0.02), start)
    assert result.converged and result.chi2 == pytest.approx(chi2, abs=1e-3)
    np.testing.assert_allclose((flat(result.values) - [x_shift, 0, 0, y_shift] - values) / errors, 0, atol=0.02)
    np.testing.assert_allclose(flat(result.stderr), errors, rtol=1e-3)


@pytest.mark.parametrize("shift", SHIFTS)
def test_least_squares_far_from_the_origin(shift):
    y = plain_edge(X, 4.5, 0.8, 3, 1) + NOISE
    values, errors, _ = scipy_fit(lambda p: (plain_edge(X, *p) - y) / 0.02, [4.5, 0.8, 3, 1])
    result = gd.least_squares(lambda p: (edge(X + shift, *p) - y) / 0.02, [4.9 + shift, 1.3, 2, 0.5])
    assert result.converged
    np.testing.assert_allclose((result.x - [shift, 0, 0, 0] - values) / errors, 0, atol=0.02)


@pytest.mark.parametrize("method", SCALAR_METHODS)
@pytest.mark.parametrize("shift", SHIFTS)
def test_minimize_far_from_the_origin(shift, method):
    result = gd.minimize(
        lambda p: np.cosh(p[0] - shift - 1) + (p[1] - shift - np.sin(p[0] - shift)) ** 2,
        [shift - 0.5, shift + 2],
        method=method,
    )
    assert result.converged
    np.testing.assert_allclose(result.x - shift, [1, np.sin(1)], atol=2e-5)
    with pytest.warns(gd.FitWarning):
        assert not gd.minimize(lambda p: 1 + np.exp(shift - p[0]), [shift], method=method, max_iter=3000).converged


@pytest.mark.parametrize("shift", [0, *SHIFTS])
def test_a_failure_is_the_same_at_any_origin(shift):
    def jumping(x, at, b):
        return np.tanh(x - at - 3 * (at > 3 + shift)) + b

    def narrow(x, at, b):
        return 3 * np.exp(-((x - at) ** 2)) + b

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gd.FitWarning)
        far = gd.fit(narrow, gd.Dataset(X + shift, peak(X, 4.5, 1, 3, 1) + NOISE), {"at": 1000 + shift, "b": 0})
        stuck = gd.fit(jumping, gd.Dataset(X + shift, np.tanh(X - 3.5) + NOISE), {"at": 2.5 + shift, "b": 0})
    assert (far.status, stuck.status) == ("plateau", "stalled")


@pytest.mark.parametrize("shift", [0, *SHIFTS[:2]])
def test_a_singular_minimum_at_any_origin(shift):
    result = gd.least_squares(lambda p: [(p[0] - shift - 1) ** 2 + 1, p[1] - 2], [shift + 3, 0])
    assert result.converged and result.chi2 == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("loss", ["linear", "huber"])
def test_the_order_of_datasets_points_and_parameters(loss):
    data, start = decays(5)
    generator = np.random.default_rng(1)
    order = generator.permutation(5)
    shuffled = [data[index].select(generator.permutation(60)) for index in order]
    plain = gd.fit(decay, data, start, loss=loss)
    other = gd.fit(decay, shuffled, dict(reversed(start.items())), loss=loss)
    assert other.converged and other.chi2 == pytest.approx(plain.chi2, rel=1e-8)
    for name, pick in (("amplitude", order), ("background", order), ("tau", ())):
        for ours, theirs in ((other.values, plain.values), (other.stderr, plain.stderr)):
            np.testing.assert_allclose(ours[name], np.asarray(theirs[name])[pick], rtol=1e-5)


def test_scaling_the_parameters_alone():
    data, start = decays()
    plain = gd.fit(decay, data, start)
    other = gd.fit(
        lambda t, amplitude, tau, background: decay(t, amplitude * 1e12, tau * 1e-9, -background),
        data,
        {"amplitude": gd.Local(50e-12), "tau": 10e9, "background": gd.Local(-1.0)},
    )
    units = np.repeat([1e12, 1e-9, -1], [3, 1, 3])
    assert other.iterations == plain.iterations
    np.testing.assert_allclose(flat(other.values) * units, flat(plain.values), rtol=1e-9)


def test_another_fit_leaves_no_trace():
    data, start = decays()
    first = gd.fit(decay, data, start)
    gd.fit(decay, decays(4, 25, seed=3, sigma=None)[0], {**start, "tau": gd.Param(20, fixed=True)}, loss="cauchy")
    gd.fit(decay, data[:1], {**start, "background": gd.Local(0, max=0)}, linear_solver="qr")
    assert_same_bits(gd.fit(decay, data, start), first)
