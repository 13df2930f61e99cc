import array
import itertools
import math
from concurrent.futures import ThreadPoolExecutor

import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats

import gadfit_dist as gd
from tests.support import assert_same_bits


def test_gadfit_gradient():
    slopes = gd.grad(lambda x, y: x * y + np.sin(x / y), (0, 1))(2.3, 0.8)
    np.testing.assert_allclose(slopes, [0.8 + np.cos(2.875) / 0.8, 2.3 - np.cos(2.875) * 2.3 / 0.64], rtol=1e-14)
    # The guide rounds each step to four decimals, which puts its result off by one in the last.
    np.testing.assert_allclose(slopes, [-0.4059, 5.7669], atol=1.5e-4)


def iterated_map(point, module=np):
    f, g = point
    for _ in range(2):
        f, g = module.cos(f + 4 * g), module.sin(4 * f + g)
    return [f, g]


@pytest.mark.parametrize("modes", list(itertools.product(["forward", "reverse"], repeat=3)))
@pytest.mark.slow
def test_fadbad_map_to_third_order(modes):
    derivative = iterated_map
    for mode in modes:
        derivative = gd.jacobian(derivative, mode=mode)
    found = derivative([0.3, 0.4])
    with mp.workdps(40):
        for output, *wrt in np.ndindex(found.shape):
            exact = mp.diff(lambda *x: iterated_map(x, mp)[output], (0.3, 0.4), (wrt.count(0), wrt.count(1)))  # noqa: B023
            assert found[output, *wrt] == pytest.approx(float(exact), rel=1e-12)


def test_fadbad_differentiated_newton_solver():
    def newton(point):
        while True:
            value = np.array(iterated_map(point))
            point = point - np.linalg.solve(gd.jacobian(iterated_map)(point), value)
            if value @ value <= 1e-6:
                return point

    def in_mpmath(*point):
        point = mp.matrix(point)
        while True:
            value = mp.matrix(iterated_map(point, mp))
            slopes = [
                [mp.diff(lambda *x, i=i: iterated_map(x, mp)[i], list(point), order) for order in ((1, 0), (0, 1))]
                for i in (0, 1)
            ]
            point = point - mp.lu_solve(slopes, value)
            if mp.norm(value) ** 2 <= 1e-6:
                return point

    found = gd.jacobian(newton, mode="reverse")([0.4, 0.5])
    with mp.workdps(50):
        step = mp.mpf(10) ** -18
        columns = [
            (in_mpmath(0.4 + a, 0.5 + b) - in_mpmath(0.4 - a, 0.5 - b)) / (2 * step) for a, b in ((step, 0), (0, step))
        ]
    assert abs(found).max() > 0
    np.testing.assert_allclose(
        found.T, [[float(entry) for entry in column] for column in columns], rtol=1e-5, atol=1e-13
    )


def test_atl_gradient_and_hessian():
    def function(x):
        return np.log(x[0] * x[1])

    x = np.array([3.1459, 2.0])
    np.testing.assert_allclose(gd.grad(function)(x), 1 / x, rtol=1e-15)
    np.testing.assert_allclose(gd.hessian(function)(x), np.diag(-1 / x**2), atol=1e-16)


def test_fazang_log_densities():
    slopes = gd.grad(lambda p: gd.normal_logpdf(1.3, *p))([0.5, 1.2])
    np.testing.assert_allclose(slopes, [0.8 / 1.44, 0.64 / 1.2**3 - 1 / 1.2], rtol=1e-14)
    y = np.array([0.4, 1.3, 2.9])
    np.testing.assert_allclose(gd.normal_logpdf(y, 0.5, 1.2), stats.norm.logpdf(y, 0.5, 1.2), rtol=1e-14)
    np.testing.assert_allclose(
        gd.lognormal_logpdf(y, 0.5, 1.2), stats.lognorm.logpdf(y, 1.2, scale=np.exp(0.5)), rtol=1e-14
    )
    z = (np.log(y) - 0.5) / 1.2
    np.testing.assert_allclose(
        gd.grad(lambda p: np.sum(gd.lognormal_logpdf(y, *p)))([0.5, 1.2]), [z.sum() / 1.2, (z * z - 1).sum() / 1.2]
    )


MATRIX, POINT = np.array([[2.0, 1, 0], [0.5, -1, 3], [1, 0, 4]]), np.array([0.3, -1.2, 2.0])
ARRAYS = {
    "sum": (lambda x: np.sum(x**2), 2 * POINT),
    "dot": (lambda x: np.dot(x, x) + x.dot(MATRIX[0]), 2 * POINT + MATRIX[0]),
    "@": (lambda x: x @ MATRIX @ x, (MATRIX + MATRIX.T) @ POINT),
    "matrices": (lambda x: np.trace(np.outer(x, x) @ MATRIX), (MATRIX + MATRIX.T) @ POINT),
    "norm": (np.linalg.norm, POINT / np.linalg.norm(POINT)),
    "logsumexp": (lambda x: gd.logsumexp(x + 1000), special.softmax(POINT)),
    "logaddexp.reduce": (np.logaddexp.reduce, special.softmax(POINT)),
    "indexing": (lambda x: x[0] * x[-1] + np.sum(x[1:] - x[:-1]) + x[[1, 1]].mean(), [1, 1, 1.3]),
    "prod and cumsum": (lambda x: np.prod(x) + np.cumsum(x)[1], np.prod(POINT) / POINT + [1, 1, 0]),
    "concatenate": (lambda x: np.max(np.concatenate([x, 2 * x[:1]])), [0, 0, 1]),
    "solve": (lambda x: np.linalg.solve(MATRIX[::-1], x)[0], np.linalg.inv(MATRIX[::-1])[0]),
    "builtins": (lambda x: max(x) * sum(x), [2, 2, 3.1]),
}


@pytest.mark.parametrize("case", ARRAYS)
def test_array_functions(case):
    function, exact = ARRAYS[case]
    np.testing.assert_allclose(
        [gd.grad(function)(POINT), gd.compile(gd.grad(function))(POINT)], [exact] * 2, rtol=1e-12
    )


def test_products_with_vectors():
    def function(x):
        return np.sin(MATRIX[:2] @ x)

    v, u = np.array([1.0, -2, 0.5]), np.array([0.7, 3])
    jacobian = np.cos(MATRIX[:2] @ POINT)[:, None] * MATRIX[:2]
    np.testing.assert_allclose(gd.jacobian(function)(POINT), jacobian)
    np.testing.assert_allclose(gd.jvp(function)(POINT, v), jacobian @ v)
    np.testing.assert_allclose(gd.vjp(function)(POINT, u), u @ jacobian)
    np.testing.assert_allclose(gd.fvv(function)(POINT, v), -function(POINT) * (MATRIX[:2] @ v) ** 2)
    np.testing.assert_allclose(gd.hvp(lambda x: x @ MATRIX @ x)(POINT, v), (MATRIX + MATRIX.T) @ v)
    assert gd.jacobian(lambda m: m @ POINT)(MATRIX[:2]).shape == (2, 2, 3)
    with pytest.raises(gd.InputError, match="shape"):
        gd.jvp(function)(POINT, u)
    with pytest.raises(gd.InputError, match=r"Use gd\.jacobian"):
        gd.grad(function)(POINT)


def test_levels_are_not_confused():
    assert gd.grad(lambda x: x * gd.grad(lambda y: x + y)(1.0))(1.0) == 1
    assert gd.grad(lambda x: x * gd.grad(lambda y: x * y)(x))(3.0) == 6
    assert gd.grad(lambda x: gd.integrate(gd.grad(lambda t: t * t * x), 0, x))(2.0) == pytest.approx(12)


def test_loops_to_third_order():
    def root(a):
        return gd.while_loop(lambda s: abs(s[0] - s[1]) > 1e-15, lambda s: ((s[0] + a / s[0]) / 2, s[0]), (a, 0.0))[0]

    third = gd.grad(gd.grad(gd.grad(root)))
    np.testing.assert_allclose([third(2.0), gd.compile(third)(2.0)], 3 / 8 * 2**-2.5, rtol=1e-12)
    np.testing.assert_allclose(root(np.array([2.0, 9, 1e4])), np.sqrt([2, 9, 1e4]), rtol=1e-15)


def test_a_loop_that_does_not_end_gives_nan():
    def endless(a):
        return gd.while_loop(lambda s: s > 0, lambda s: s + a, 1.0, max_iter=50)

    assert np.isnan([endless(1.0), gd.compile(endless)(1.0)]).all()
    assert gd.compile(endless)(-0.02 - 1e-9) == endless(-0.02 - 1e-9) < 0  # in exactly 50 turns


def test_the_derivative_of_a_line_shape_in_a_fit():
    def model(x, height, center, width):
        return gd.grad(lambda field: height / (1 + ((field - center) / width) ** 2))(x)

    x = np.linspace(-5, 5, 80)
    z = (x - 0.4) / 1.3
    result = gd.fit(model, gd.Dataset(x, -2 * 3 * z / 1.3 / (1 + z * z) ** 2), {"height": 2, "center": 0, "width": 1})
    assert result.engine == "compiled"
    np.testing.assert_allclose(list(result.values.values()), [3, 0.4, 1.3], rtol=1e-12)


def test_threads_keep_their_tapes_apart():
    def slope(n):
        return gd.grad(lambda x: gd.grad(lambda y: y**n if y > 0 else 0)(x) * gd.integrate(lambda t: t, 0, 2))(1.0)

    with ThreadPoolExecutor(6) as pool:
        np.testing.assert_allclose(list(pool.map(slope, range(2, 60))), [2 * n * (n - 1) for n in range(2, 60)])


def test_stop_gradient():
    assert gd.grad(lambda x: x * gd.stop_gradient(x))(3.0) == 3
    assert gd.compile(gd.hessian(lambda x: x**2 * gd.stop_gradient(x)))(3.0) == 6
    assert gd.stop_gradient(3.0) == 3


def test_show_tape_counts_shared_work_once():
    text = gd.show_tape(lambda x, y: x * y + np.sin(x * y), 1.5, 0.7)
    assert text.splitlines() == [
        "v0 = mul(x0, y0)",
        "v1 = sin(v0)",
        "v2 = add(v0, v1)",
        "return v2",
        "3 operations: 1 mul, 1 sin, 1 add",
    ]
    assert "interval(0.0, x0, 1e-10, 0.0; t1_0 -> v" in gd.show_tape(lambda x: gd.integrate(np.sin, 0, x), 1.0)


def test_a_tracer_never_becomes_a_float():
    with pytest.raises(gd.InputError, match="turned into a plain number"):
        gd.grad(lambda x: array.array("d", [x])[0])(1.0)

    def swallowing(x):
        try:
            return array.array("d", [x])[0]
        except TypeError:
            return 0.0

    with pytest.raises(gd.InputError, match="turned into a plain number"):
        gd.grad(swallowing)(1.0)


def make_airy():
    value = gd.operation(lambda x: special.airy(float(x))[0], lambda x: slope(x), "Ai")
    slope = gd.operation(lambda x: special.airy(x)[1], lambda x: x * value(x))
    return value


def test_an_operation_of_the_users_to_third_order():
    airy = make_airy()
    third = gd.grad(gd.grad(gd.grad(airy)))
    np.testing.assert_allclose([third(0.7), gd.compile(third)(0.7)], float(mp.airyai(0.7, 3)), rtol=1e-12)
    shifted = gd.grad(lambda a: gd.integrate(lambda t: airy(t + a), 0, 1))
    assert gd.compile(shifted)(0.5) == pytest.approx(float(mp.airyai(1.5) - mp.airyai(0.5)), rel=1e-10)
    bessel = gd.operation(special.jv, lambda n, x: (0, (bessel(n - 1, x) - bessel(n + 1, x)) / 2))
    assert gd.compile(gd.hessian(lambda x: bessel(2, x)))(1.1) == pytest.approx(special.jvp(2, 1.1, 2), rel=1e-13)


@pytest.mark.slow
def test_an_operation_of_the_users_in_a_fit_on_workers(client):
    airy, x = make_airy(), np.linspace(-5, 2, 60)
    arguments = (lambda x, a, k: a * airy(k * x), gd.Dataset(x, 2 * special.airy(0.9 * x)[0]), {"a": 1.5, "k": 1})
    result = gd.fit(*arguments, method="geodesic")
    assert result.engine == "compiled"
    np.testing.assert_allclose(list(result.values.values()), [2, 0.9], rtol=1e-12)
    assert_same_bits(gd.fit(*arguments, method="geodesic", client=client), result)


def test_an_error_in_an_operation_comes_through_the_kernel():
    with pytest.raises(KeyError, match="table"):
        gd.compile(gd.operation(lambda x: {}["table"], lambda x: 0))(1.0)


@pytest.mark.slow
def test_the_checker_tells_a_wrong_rule():
    assert gd.check_derivatives(lambda x: make_airy()(x[0]) * x[1] + 0 * x[2], [0.3, 2.0, 0.0])
    wrong = gd.check_derivatives(gd.operation(math.sin, np.sin), 0.3)
    assert not wrong
    assert wrong.differenced == pytest.approx(math.cos(0.3))
