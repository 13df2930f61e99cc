import mpmath as mp
import numpy as np
import pytest
from scipy import special

import gadfit_dist as gd
from tests.expressions import FUNCTIONS


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_operation_at_fifty_digits(name):
    function, twin, *spans = FUNCTIONS[name]
    with mp.workdps(50):
        x = [mp.mpf(low + 0.61 * (high - low)) / 1.0001 - index / 7 for index, (low, high) in enumerate(spans)]
        slopes = gd.jacobian(lambda v: function(*v))(x)
        for slope, unit in zip(slopes, np.eye(len(x), dtype=int), strict=True):
            assert mp.almosteq(slope, mp.diff(twin, x, unit.tolist()), 1e-42, 1e-48)


def test_series_give_way_to_the_precision():
    with mp.workdps(60):
        assert mp.almosteq(gd.grad(np.sinc)(mp.mpf("0.05")), mp.diff(mp.sincpi, mp.mpf("0.05")), 1e-52)


def test_constants_keep_their_digits():
    with mp.workdps(60):
        third = mp.mpf(1) / 3
        assert mp.almosteq(gd.grad(lambda x: x * x * third)(mp.mpf(1)), 2 * third, 1e-58)


@pytest.mark.parametrize(("digits", "rule"), [(34, 41), (45, 21)])
def test_derivative_of_an_integral_in_high_precision(digits, rule):
    def integral(a):
        return gd.integrate(lambda t: np.exp(a * t), 0, a, rtol=10.0 ** (3 - digits), rule=rule)

    with mp.workdps(digits):
        a = mp.mpf(1) / 3
        assert mp.almosteq(gd.grad(integral)(a), mp.diff(lambda a: mp.expm1(a * a) / a, a), 10.0 ** (4 - digits))


@pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-17, reason="long double is double on this platform")
def test_long_double():
    def function(a):
        return special.erf(a) * np.log10(a) + gd.integrate(lambda t: np.cos(a * t), 0, 1, rtol=1e-18)

    slope = gd.grad(function)(np.longdouble(3) / 4)
    with mp.workdps(40):
        exact = str(mp.diff(lambda a: mp.erf(a) * mp.log10(a) + mp.sin(a) / a, 0.75))
    assert slope.dtype == np.longdouble
    assert abs(slope - np.longdouble(exact)) < 2e-18


def test_intervals_enclose_the_derivative():
    def function(x):
        return np.sin(x) * np.exp(-(x**2)) + special.erf(x) * np.tanh(x) + np.where(x > 0.45, x, x * x) + np.arctan(x)

    enclosure = gd.grad(function)(mp.iv.mpf([0.4, 0.5]))
    slopes = gd.grad(function)(np.linspace(0.4, 0.5, 50))
    assert enclosure.a <= slopes.min() < slopes.max() <= enclosure.b
    assert gd.grad(function)(mp.iv.mpf([0.4, 0.401])).delta < 0.02
    point = gd.hessian(function)(mp.iv.mpf(0.3))
    assert point.delta < 1e-13
    assert float(point.mid) == pytest.approx(gd.hessian(function)(0.3), abs=1e-13)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: x if x > 0.5 else -x, "part of the interval"),
        (special.j0, "no interval enclosure"),
        (lambda x: gd.integrate(np.exp, 0, x), "no interval enclosure"),
    ],
)
def test_intervals_refuse_what_they_cannot_enclose(function, message):
    with pytest.raises(gd.InputError, match=message):
        gd.grad(lambda x: x * function(x))(mp.iv.mpf([0, 1]))
