"""SciPy's own tests of `curve_fit`, from the installed package, run against ours."""

import numpy as np
import pytest
from scipy import optimize

import gadfit_dist as gd

theirs = pytest.importorskip("scipy.optimize.tests.test_minpack", reason="this SciPy was installed without its tests")


@pytest.mark.filterwarnings("ignore::gadfit_dist.errors.EngineWarning")
class TestOurCurveFit(theirs.TestCurveFit):
    @pytest.fixture(autouse=True)
    def ours_in_place_of_theirs(self, monkeypatch):
        monkeypatch.setattr(theirs, "curve_fit", gd.curve_fit)
        monkeypatch.setattr(optimize, "curve_fit", gd.curve_fit)

    def test_gh4555b(self):
        """The one that tests MINPACK's insides: it wants seven digits of the covariance where MINPACK stops, which
        is 2e-6 from that at the minimum. So the same case is held to the minimum's here."""
        x = np.linspace(0, 4, 50)
        y = 2.5 * np.exp(-1.3 * x) + 0.5 + 0.2 * np.random.default_rng(408113519974467917).normal(size=50)
        values, covariance = gd.curve_fit(lambda x, a, b, c: a * np.exp(-b * x) + c, x, y)
        for _ in range(30):  # Gauss-Newton steps
            a, b, c = values
            jacobian = np.array([np.exp(-b * x), -a * x * np.exp(-b * x), x**0]).T
            step, (chi2,), *_ = np.linalg.lstsq(jacobian, y - a * np.exp(-b * x) - c)
            values = values + step
        np.testing.assert_allclose(covariance, np.linalg.inv(jacobian.T @ jacobian) * chi2 / 47, rtol=2e-7)
