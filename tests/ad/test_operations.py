import mpmath as mp
import numpy as np
import pytest
from scipy import special

import gadfit_dist as gd
from gadfit_dist.integrals.kronrod import RULES, computed_rows, kronrod_rule
from tests.expressions import FUNCTIONS, random_expression


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.slow
def test_first_and_second_derivatives_against_mpmath(name):
    function, twin, *spans = FUNCTIONS[name]
    units = np.eye(len(spans), dtype=int)
    for x in np.random.default_rng(1).uniform(*np.array(spans).T, (3, len(spans))):
        with mp.workdps(30):
            slopes = [float(mp.diff(twin, x.tolist(), unit.tolist())) for unit in units]
            second = [[float(mp.diff(twin, x.tolist(), (a + b).tolist())) for a in units] for b in units]
        for mode in ("forward", "reverse"):
            np.testing.assert_allclose(
                gd.jacobian(lambda v: function(*v), mode=mode)(x), slopes, rtol=1e-10, atol=1e-15
            )
        np.testing.assert_allclose(gd.hessian(lambda v: function(*v))(x), second, rtol=1e-8, atol=1e-13)


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.slow
def test_random_expressions_in_both_modes_against_mpmath(seed):
    function, twin = random_expression(seed)
    x = np.random.default_rng(seed).uniform(-2, 2, 3)
    forward, reverse = (gd.jacobian(function, mode=mode)(x) for mode in ("forward", "reverse"))
    with mp.workdps(30):
        exact = [float(mp.diff(twin, x.tolist(), unit.tolist())) for unit in np.eye(3, dtype=int)]
    np.testing.assert_allclose(forward, reverse, rtol=1e-12, atol=1e-16)
    np.testing.assert_allclose(reverse, exact, rtol=1e-9, atol=1e-14)


EDGES = {
    "x**b in b at x = 0": (lambda b: 0.0**b, 0.7, 0),
    "(a x)**b in a at x = 0": (lambda a: (a * 0.0) ** 0.7, 2.0, 0),
    "sqrt(b x) at x = 0": (lambda b: np.sqrt(b * 0.0), 2.0, 0),
    "x**2 at 0": (lambda x: x**2, 0.0, 0),
    "x**1 at 0": (lambda x: x ** (x - x + 1), 0.0, 1),
    "NaN in the branch not taken": (lambda x: np.where(x > 0, np.log(x) * np.sqrt(x), 3 * x), -1.0, 3),
    "infinity in the branch not taken": (lambda x: np.where(x == 0, 2 * x, 1 / x), 0.0, 2),
    "hypot at the origin": (lambda x: np.hypot(x, 0.0), 0.0, 0),
    "sinc at 0": (gd.grad(np.sinc), 0.0, -(np.pi**2) / 3),
    "j1 at 0": (special.j1, 0.0, 0.5),
    "i1 at 0": (special.i1, 0.0, 0.5),
    "spence at 1": (special.spence, 1.0, -1),
    "erfcx far out": (special.erfcx, 1e6, -1e-12 / np.sqrt(np.pi) * (1 - 1.5e-12)),
    "tanh far out": (np.tanh, 30.0, 4 * np.exp(-60)),
    "Voigt without a Gaussian": (lambda g: special.voigt_profile(0.0, 0.0, g), 2.0, -1 / (4 * np.pi)),
    "Voigt without a Lorentzian": (lambda s: special.voigt_profile(0.0, s, 0.0), 1.0, -1 / np.sqrt(2 * np.pi)),
}


@pytest.mark.parametrize("mode", ["forward", "reverse"])
@pytest.mark.parametrize("case", EDGES)
@pytest.mark.slow
def test_derivatives_at_the_edges(case, mode):
    function, x, exact = EDGES[case]
    slope = gd.grad(function, mode=mode)
    np.testing.assert_allclose([slope(x), gd.compile(slope)(x)], exact, rtol=1e-13)


@pytest.mark.parametrize("size", RULES)
def test_kronrod_rules_have_their_degree(size):
    rule, gauss_degree = kronrod_rule(size), size - 2
    legendre = np.polynomial.legendre.legvander(rule.nodes, 3 * (size // 2) + 1)
    np.testing.assert_allclose(rule.weights @ legendre, 2 * np.eye(legendre.shape[1])[0], atol=4e-15)
    np.testing.assert_allclose((rule.differences @ legendre)[: gauss_degree + 1], 0, atol=4e-15)
    assert abs(rule.differences @ legendre[:, gauss_degree + 1]) > 0.1


def test_the_stored_rule_is_the_computed_one():
    computed = np.array([row.split() for row in computed_rows(15, 40)], dtype=float)
    np.testing.assert_array_equal(computed[:, :2].T, np.array(kronrod_rule(15)[:2])[:, 7:])
