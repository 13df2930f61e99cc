import math

import mpmath as mp
import numpy as np
import pytest
from scipy import special

import gadfit_dist as gd

inf, pi = np.inf, np.pi

KNOWN = {
    "smooth": (np.exp, 0, 1, np.e - 1),
    "reversed": (np.exp, 1, 0, 1 - np.e),
    "oscillating": (lambda t: np.cos(100 * t), 0, 1, np.sin(100) / 100),
    "half-infinite": (lambda t: t**3 / np.expm1(t), 0, inf, pi**4 / 15),
    "from minus infinity": (np.exp, -inf, 2, np.exp(2)),
    "infinite": (lambda t: 1 / (1 + t * t), -inf, inf, pi),
    "infinite, reversed": (lambda t: np.exp(-t * t), inf, -inf, -np.sqrt(pi)),
    "slow tail": (lambda t: t**-1.5, 1, inf, 2),
    "nanoseconds": (lambda t: np.exp(-t / 1e-9), 0, inf, 1e-9),
    "joules": (lambda t: np.exp(-t / 4e-21), 0, inf, 4e-21),
    "gigayears": (lambda t: np.exp(-t / 1e9), 0, inf, 1e9),
    "root at zero": (lambda t: t**-0.5, 0, 4, 4),
    "strong at zero": (lambda t: t**-0.9, 0, 1, 10),
    "logarithm": (np.log, 0, 1, -1),
    "roots at both ends": (lambda t: 1 / np.sqrt(1 - t * t), -1, 1, pi),
    "log sine": (lambda t: np.log(np.sin(t)), 0, pi, -pi * np.log(2)),
    "kink": (lambda t: abs(t - 0.3), 0, 1, 0.29),
    "jump": (lambda t: np.where(t < 0.3, 1.0, 2.0), 0, 1, 1.7),
}
ONLY_TRACED = {
    "strong at one": (lambda t: (1 - t) ** -0.8, 0, 1, 5),
    "beta": (lambda t: t**-0.7 * (1 - t) ** -0.6, 0, 1, special.beta(0.3, 0.4)),
    "strong at both ends": (lambda t: (9 - t**2) ** -0.7, -3, 3, 3**-0.4 * special.beta(0.5, 0.3)),
    "singular start of a tail": (lambda t: np.exp(-t) * (t - 2) ** -0.7, 2, inf, np.exp(-2) * special.gamma(0.3)),
    "removable": (lambda t: np.sin(t) / t, -1, 1, 2 * special.sici(1)[0]),
    "needle on a node": (lambda t: np.exp(-((t / 0.01) ** 2)), -1000, 1000, 0.01 * np.sqrt(pi)),
    "if": (lambda t: 1 if t < 1e-4 else 0, 0, 1, 1e-4),
    "staircase": (lambda t: np.floor(t * t), 0, 3, 24 - np.sqrt(np.arange(1, 9)).sum()),
    "narrow box": (lambda t: abs(t - 0.37) < 1e-5, 0, 1, 2e-5),
    "table": (lambda t: np.interp(t, np.arange(200), np.arange(200) % 2), 0, 199, 99.5),
    "complex": (lambda t: np.exp(1j * t), 0, 1, (np.exp(1j) - 1) / 1j),
}


def opaque(function):
    return lambda t: function(np.asarray(t, dtype=float))


@pytest.mark.parametrize("case", [*KNOWN, *ONLY_TRACED])
@pytest.mark.slow
def test_known_integrals(case):
    function, lower, upper, exact = {**KNOWN, **ONLY_TRACED}[case]
    assert gd.integrate(function, lower, upper) == pytest.approx(exact, rel=1e-10, abs=0)


@pytest.mark.parametrize("case", KNOWN)
def test_known_integrals_of_functions_that_cannot_be_traced(case):
    function, lower, upper, exact = KNOWN[case]
    assert gd.integrate(opaque(function), lower, upper, rtol=1e-9) == pytest.approx(exact, rel=1e-9, abs=0)


@pytest.mark.parametrize("rule", [15, 21, 31, 41, 51, 61])
def test_every_rule(rule):
    assert gd.integrate(lambda t: np.sin(40 * t) / np.sqrt(t), 0, 1, rule=rule) == pytest.approx(
        np.sqrt(pi / 20) * special.fresnel(np.sqrt(80 / pi))[0], rel=1e-10
    )


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-9, 1e-12])
def test_the_tolerance_holds_over_random_integrands(rtol):
    center, width, power, wave = np.random.default_rng(5).uniform([0, -2, -0.8, 1], [1, 0, 3, 60], (1500, 4)).T
    width = 10**width
    families = [
        (
            lambda t: np.exp(-(((t - center) / width) ** 2)),
            np.sqrt(pi) / 2 * width * (special.erf((1 - center) / width) + special.erf(center / width)),
        ),
        (
            lambda t: 1 / ((t - center) ** 2 + width**2),
            (np.arctan((1 - center) / width) + np.arctan(center / width)) / width,
        ),
        (
            lambda t: t**power * np.exp(-wave * t),
            special.gammainc(power + 1, wave) * special.gamma(power + 1) / wave ** (power + 1),
        ),
        (lambda t: 1.2 + np.cos(wave * t + center), 1.2 + (np.sin(wave + center) - np.sin(center)) / wave),
    ]
    for function, exact in families:
        np.testing.assert_allclose(gd.integrate(function, 0, 1, rtol=rtol), exact, rtol=rtol)


@pytest.mark.parametrize("wrap", [lambda f: f, opaque])
def test_integrals_that_are_zero_end(wrap):
    assert abs(gd.integrate(wrap(np.sin), -2, 2)) < 1e-15
    assert abs(gd.integrate(wrap(lambda t: t * np.exp(-t * t)), -inf, inf)) < 1e-15
    assert gd.integrate(wrap(lambda t: 0 * t), 0, inf) == 0
    assert gd.integrate(wrap(lambda t: 1 / t), 0, 0) == 0


@pytest.mark.parametrize(
    ("lower", "upper", "first", "last", "width", "wrap"),
    [
        *((0, 1, 0.2, 0.8, width, None) for width in (1e-3, 1e-4, 1e-5)),
        *((-inf, inf, -10 * width, 10 * width, width, None) for width in (1e-20, 1e-9, 1e-4, 1e3, 1e6, 1e15)),
        *((0, inf, 10 * width, 100 * width, width, None) for width in (1e-20, 1e-9, 1e3, 1e6, 1e15)),
        (-inf, 0, -1e8, -1e7, 1e6, None),
        (0, 1, 0.2, 0.8, 1e-3, opaque),
        *((-inf, inf, -10 * width, 10 * width, width, opaque) for width in (1e-9, 1e15)),
    ],
)
def test_no_flank_of_a_moving_peak_hides_at_the_edge_of_a_panel(lower, upper, first, last, width, wrap):
    centers = np.linspace(first, last, 300 if wrap else 5000)
    found = gd.integrate((wrap or (lambda f: f))(lambda t: np.exp(-(((t - centers) / width) ** 2) / 2)), lower, upper)
    np.testing.assert_allclose(found, width * np.sqrt(2 * pi), rtol=1e-9)


@pytest.mark.parametrize("wrap", [lambda f: f, opaque])
@pytest.mark.parametrize(
    ("function", "upper"), [(lambda t: 1 / t, 1), (lambda t: np.sin(1 / t) / t**2, 1), (np.cos, inf)]
)
def test_a_missed_tolerance_is_an_error(function, upper, wrap):
    with pytest.raises(gd.IntegrationError, match="missed its tolerance"):
        gd.integrate(wrap(function), 0, upper, max_panels=300)


def test_jumps_without_a_closed_form_are_never_missed():
    level = np.random.default_rng(6).uniform(0.01, 0.99, 500)
    np.testing.assert_allclose(gd.integrate(lambda t: np.sin(t) < level, 0, 1.5), np.arcsin(level), rtol=1e-10)


@pytest.mark.parametrize("wrap", [lambda f: f, opaque])
def test_nan_is_an_error_that_names_the_node(wrap):
    with pytest.raises(gd.IntegrationError, match=r"not finite at t = -0\.\d+"):
        gd.integrate(wrap(np.sqrt), -1, 1)
    with pytest.raises(gd.IntegrationError, match=r"at index 1 is not finite at t = 2\.\d+"):
        gd.integrate(wrap(lambda t: np.log(2 - t)), 0, np.array([1.0, 3.0]))
    with pytest.raises(gd.IntegrationError, match="bounds"):
        gd.integrate(wrap(np.exp), 0, np.nan)


def test_arrays_in_bounds_and_closures():
    x, a = np.linspace(1, 3, 5), np.array([[1.0], [2.0]])
    exact = -np.expm1(-a * x) / a
    np.testing.assert_allclose(gd.integrate(lambda t: np.exp(-a * t), 0, x), exact, rtol=1e-12)
    np.testing.assert_allclose(gd.integrate(opaque(lambda t: np.exp(-a * t)), 0, x), exact, rtol=1e-12)
    np.testing.assert_allclose(gd.integrate(math.cos, 0, x), np.sin(x), rtol=1e-12)
    np.testing.assert_allclose(gd.integrate(lambda t: np.sum(x * t ** np.arange(5)), 0, 1), np.sum(x / np.arange(1, 6)))
    np.testing.assert_allclose(gd.integrate(lambda t: np.array([t, t * t]), 0, 1), [1 / 2, 1 / 3])
    assert gd.integrate(np.exp, 0, np.empty(0)).shape == (0,)


def test_break_points():
    assert gd.integrate(lambda t: np.exp(-(((t - 370) / 1e-3) ** 2)), 0, 1000, points=[370, -5]) == pytest.approx(
        1e-3 * np.sqrt(pi), rel=1e-9
    )
    assert gd.integrate(lambda t: abs(t - 0.3) ** -0.7, 0, 1, points=[0.3]) == pytest.approx(
        (0.3**0.3 + 0.7**0.3) / 0.3, rel=1e-10
    )


@pytest.mark.slow
def test_three_levels_with_their_derivative():
    def volume(x, a):
        return gd.integrate(lambda u: gd.integrate(lambda v: gd.integrate(lambda w: np.exp(-a * w), 0, v), 0, u), 0, x)

    def exact(x, a):
        return x * x / (2 * a) - x / a**2 + (1 - mp.exp(-a * x)) / a**3

    assert volume(2.0, 0.7) == pytest.approx(float(exact(2, 0.7)), rel=1e-11)
    slopes = gd.compile(gd.grad(lambda p: volume(*p)))([2.0, 0.7])
    np.testing.assert_allclose(
        slopes, [float(mp.diff(exact, (2, 0.7), order)) for order in ((1, 0), (0, 1))], rtol=1e-10
    )


def test_the_direct_two_dimensional_rule():
    assert gd.integrate2d(lambda s, t: np.exp(-s * s - t * t), (0, inf), (-inf, inf)) == pytest.approx(
        pi / 2, rel=1e-10
    )
    assert gd.integrate2d(lambda s, t: math.exp(s + t), (0, 1), (0, lambda s: s)) == pytest.approx(
        (np.e - 1) ** 2 / 2, rel=1e-10
    )

    def triangle(p):
        return gd.integrate2d(lambda s, t: np.exp(p[0] * (s + t)), (0, p[1]), (0, lambda s: s), rule=21)

    exact = [
        float(mp.diff(lambda a, b: mp.expm1(a * b) ** 2 / (2 * a * a), (0.6, 1.5), order)) for order in ((1, 0), (0, 1))
    ]
    np.testing.assert_allclose(
        [gd.grad(triangle)([0.6, 1.5]), gd.compile(gd.grad(triangle))([0.6, 1.5])], [exact] * 2, rtol=1e-9
    )


MOVING = {
    "bounds": (lambda a: gd.integrate(lambda t: np.sin(a * t), a, a * a), lambda a: (mp.cos(a * a) - mp.cos(a**3)) / a),
    "infinite": (lambda a: gd.integrate(lambda t: np.exp(-a * t), a, inf), lambda a: mp.exp(-a * a) / a),
    "jump": (
        lambda a: gd.integrate(lambda t: np.where(2 * t < a, np.exp(t), a), 0, 3),
        lambda a: mp.expm1(a / 2) + a * (3 - a / 2),
    ),
    "box": (
        lambda a: gd.integrate(lambda t: np.where(abs(t - 2) < a, t * t, 0), 0, 9),
        lambda a: ((2 + a) ** 3 - (2 - a) ** 3) / 3,
    ),
    "kink": (lambda a: gd.integrate(lambda t: abs(t - a), 0, 3), lambda a: (a * a + (3 - a) ** 2) / 2),
    "circle": (lambda a: gd.integrate(lambda t: np.sqrt(a * a - t * t), -a, a), lambda a: mp.pi * a * a / 2),
    "singular bound": (lambda a: gd.integrate(lambda t: t / (a - t) ** 0.7, 0, a), lambda a: a**1.3 * mp.beta(2, 0.3)),
    "exponent": (lambda a: gd.integrate(lambda t: t ** (a - 2), 0, 1), lambda a: 1 / (a - 1)),
    "flat value": (
        lambda a: gd.integrate(lambda t: 1 + (a - 1.3) * np.cos(90 * t), 0, 1),
        lambda a: 1 + (a - 1.3) * mp.sin(90) / 90,
    ),
}


@pytest.mark.parametrize("case", MOVING)
@pytest.mark.slow
def test_first_and_second_derivatives(case):
    function, exact = MOVING[case]
    with mp.workdps(30):
        wanted = [float(mp.diff(exact, 1.3, order)) for order in (1, 2)]
    for order, derivative in enumerate((gd.grad(function), gd.hessian(function))):
        np.testing.assert_allclose([derivative(1.3), gd.compile(derivative)(1.3)], wanted[order], rtol=1e-8, atol=1e-11)


@pytest.mark.parametrize("options", [{"rule": 17}, {"rtol": -1}, {"atol": np.nan}, {"max_panels": 0}])
def test_bad_options(options):
    with pytest.raises(gd.InputError, match=next(iter(options))):
        gd.integrate(np.exp, 0, 1, **options)
