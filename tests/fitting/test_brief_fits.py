"""A fit with very few integrals computes each at its own tolerance, and so needs no spot check."""

import numpy as np
import pytest
from scipy import special

import gadfit_dist as gd
from gadfit_dist.kernels.kernel import Kernel


def rise(x, rate):
    return gd.integrate(lambda t: np.exp(-rate * t), 0, x)


def rise_through_a_special_function(x, rate):
    return gd.integrate(lambda t: special.hyp1f1(2, 2, -t) ** rate, 0, x)


def rise_exactly(x, rate):
    return -np.expm1(-rate * x) / rate


def noisy_rise(points):
    x = np.linspace(0.1, 3, points)
    return gd.Dataset(x, rise_exactly(x, 2) + np.random.default_rng(0).normal(0, 0.01, points), 0.01)


@pytest.mark.parametrize(
    ("model", "points", "checks"), [(rise, 80, 0), (rise, 5000, 1), (rise_through_a_special_function, 80, 1)]
)
def test_only_a_fit_that_spares_integrals_has_a_pass_for_the_check(model, points, checks):
    data = noisy_rise(points)
    result = gd.fit(model, data, {"rate": 1.5})
    assert result.evaluations["passes"] - result.evaluations["chi2"] == checks
    exact_chi2 = np.sum(((rise_exactly(data.x, result.values["rate"]) - data.y) / 0.01) ** 2)
    assert result.chi2 == pytest.approx(exact_chi2, rel=1e-6 if checks else 1e-11)


@pytest.mark.parametrize("points", [80, 5000])
def test_the_audit_sees_the_one_kernel_that_the_fit_runs(points, monkeypatch):
    kernels, run = set(), Kernel._run

    def noting(kernel, *arguments):
        kernels.add(kernel)
        run(kernel, *arguments)

    data = noisy_rise(points)
    monkeypatch.setattr(Kernel, "_run", noting)
    gd.fit(rise, data, {"rate": 1.5})
    assert len(kernels) == 1
