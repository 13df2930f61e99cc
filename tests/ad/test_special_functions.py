"""scipy.special: compiled values against SciPy's, and derivatives against mpmath or differences."""

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import gadfit_dist as gd
from gadfit_dist.ad.graph import Node, placeholder
from gadfit_dist.ad.library_calls import LibraryCall
from gadfit_dist.ad.special_functions import COMPLEX_CALLS, KNOWN_SLOPES, REAL_CALLS
from gadfit_dist.kernels.kernel import FlatKernel
from gadfit_dist.tracing.rebinding import FOR_TRACERS


def spherical(function):
    return lambda n, x: mp.sqrt(mp.pi / (2 * x)) * function(n + 0.5, x)


# name: (as a user writes it, in mpmath, the arguments). The derivatives in all arguments are checked.
CASES = {
    "jv": (special.jv, mp.besselj, 2.3, 7.1),
    "yv": (special.yv, mp.bessely, 0.4, 1.1),
    "iv": (special.iv, mp.besseli, 1.7, 0.3),
    "kv": (special.kv, mp.besselk, 1.3, 2.0),
    "ive": (special.ive, lambda v, x: mp.besseli(v, x) / mp.exp(x), 2.5, 30.0),
    "kve": (special.kve, lambda v, x: mp.besselk(v, x) * mp.exp(x), 0.7, 9.0),
    "jv of order 0": (lambda x: special.jv(0, x) + special.jv(2, x), lambda x: 2 * mp.j1(x) / x, 0.7),
    "i1e near 0": (special.i1e, lambda x: mp.besseli(1, x) * mp.exp(x), -1e-3),
    "expn": (lambda x: special.expn(2, x), lambda x: mp.expint(2, x), 0.6),
    "sici near 0": (lambda x: special.sici(x)[0], mp.si, 1e-2),
    "gammainc": (special.gammainc, lambda a, x: mp.gammainc(a, 0, x, regularized=True), 0.02, 0.3),
    "gammaincc": (special.gammaincc, lambda a, x: mp.gammainc(a, x, regularized=True), 400.5, 410.0),
    "beta": (special.beta, mp.beta, 0.7, -2.2),
    "betainc": (special.betainc, lambda a, b, x: mp.betainc(a, b, 0, x, regularized=True), 2.2, 0.6, 0.4),
    "ellipk near 0": (special.ellipk, mp.ellipk, 1e-9),
    "ellipe near 0": (special.ellipe, mp.ellipe, -0.04),
    "lambertw": (lambda x: special.lambertw(x).real, mp.lambertw, 1e-3),
    "its other branch": (lambda x: special.lambertw(x, -1).real, lambda x: mp.lambertw(x, -1).real, -0.2),
    "hyp1f1": (special.hyp1f1, mp.hyp1f1, 0.7, 1.9, -4.0),
    "hyp2f1": (special.hyp2f1, mp.hyp2f1, 0.7, 1.4, 2.6, -0.4),
    "log_ndtr far out": (special.log_ndtr, lambda x: mp.log(mp.ncdf(x)), -3e4),
    "erfinv": (special.erfinv, mp.erfinv, 0.999),
    "xlogy": (special.xlogy, lambda x, y: x * mp.log(y), 0.3, 2.0),
    "zeta": (special.zeta, mp.zeta, 1.2, 0.7),
    "polygamma": (lambda x: special.polygamma(2, x), lambda x: mp.psi(2, x), 0.7),
    "eval_legendre": (lambda x: special.eval_legendre(31, x), lambda x: mp.legendre(31, x), 0.3),
    "legendre": (lambda x: special.legendre(4)(x), lambda x: mp.legendre(4, x), 1.0),
    "legval": (
        lambda x, c: np.polynomial.legendre.legval(x, [1, 0, c]),
        lambda x, c: 1 + c * mp.legendre(2, x),
        0.3,
        2.0,
    ),
    "logsumexp": (
        lambda a, b: special.logsumexp([a, b, 2 * a], b=[1, 2, 0]),
        lambda a, b: mp.log(mp.exp(a) + 2 * mp.exp(b)),
        900.0,
        901.0,
    ),
    "spherical_jn": (lambda x: special.spherical_jn(3, x), lambda x: spherical(mp.besselj)(3, x), 2.01),
    "its series": (lambda x: special.spherical_jn(1, x), lambda x: spherical(mp.besselj)(1, x), 1.99),
    "a high order": (lambda x: special.spherical_jn(7, x), lambda x: -spherical(mp.besselj)(7, -x), -5.0),
    "spherical_yn": (lambda x: special.spherical_yn(2, x), lambda x: spherical(mp.bessely)(2, x), 0.5),
    "spherical_in": (lambda x: special.spherical_in(2, x), lambda x: spherical(mp.besseli)(2, x), 0.5),
    "the slope of spherical_kn": (
        lambda x: special.spherical_kn(1, x, derivative=True),
        lambda x: -mp.pi / 2 * mp.exp(-x) * (x * x + 2 * x + 2) / x**3,
        0.5,
    ),
    "no rule, at a tiny argument": (special.ber, lambda x: mp.ber(0, x), 0.05),
    "no rule, where a long step would span a wave": (lambda x: special.sindg(x), lambda x: mp.sinpi(x / 180), 360010.0),
    "no rule, near the end of the domain": (special.entr, lambda x: -x * mp.log(x), 1e-7),
    "no rule, in two arguments": (special.ellipkinc, mp.ellipf, 0.9, 0.5),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_against_mpmath(name):
    function, twin, *x = CASES[name]
    with mp.workdps(25):
        slopes = [float(mp.diff(twin, x, unit.tolist())) for unit in np.eye(len(x), dtype=int)]
        value = float(twin(*map(mp.mpf, x)))
    copy = FOR_TRACERS.rebind(function)
    found = gd.compile(lambda v: np.array([copy(*v), *gd.grad(lambda w: copy(*w))(v)]))(np.array(x))
    assert_allclose(found[0], value, rtol=1e-12)
    assert_allclose(found[1:], slopes, rtol=2e-7 if name.startswith("no rule") else 2e-9)


def check_against_differences(function, z, steps):
    def parts(v):
        results = function(v[0] + 1j * v[1] if len(v) == 2 else v[0])
        results = results if isinstance(results, tuple) else (results,)
        return np.stack([part(result) for result in results for part in (np.real, np.imag)])

    differences = [(parts(z + step) - parts(z - step)) / 2e-6 for step in steps]
    assert_allclose(gd.grad(lambda c: c * parts(z + 0 * c)[-2:].sum())(1.0), parts(z)[-2:].sum(), rtol=1e-13)
    assert_allclose(gd.jacobian(parts)(z).T, differences, rtol=1e-6, atol=1e-8)


def with_orders(call):
    orders = [2, 1.3, 2.9][: len(call.inputs) - 1] if call.name != "lambertw" else [-1]
    return lambda z: call.function(*orders, z)


@pytest.mark.parametrize("name", sorted(KNOWN_SLOPES & set(REAL_CALLS)))
def test_each_real_rule(name):
    check_against_differences(with_orders(REAL_CALLS[name]), np.array([0.6]), [1e-6])


@pytest.mark.parametrize("name", [*sorted(KNOWN_SLOPES & set(COMPLEX_CALLS)), "psi", "airye"])
def test_each_complex_rule(name):
    check_against_differences(with_orders(COMPLEX_CALLS[name]), np.array([0.6, -0.4]), 1e-6 * np.eye(2))


def test_rows_of_complex_calls_in_a_fit():
    def model(w, tau, shift):
        z = np.sqrt(1j * w * tau)
        return special.iv(0, z) / (z * special.iv(1, z)) + special.airy(z - shift)[1] + special.sici(w * tau)[1]

    w = np.geomspace(0.01, 10, 300)
    result = gd.fit(model, gd.Dataset(w, model(w, 0.7, 0.2)), {"tau": 1, "shift": 0})
    assert result.engine == "compiled"
    assert_allclose(list(result.values.values()), [0.7, 0.2], rtol=1e-10)


def test_a_ufunc_from_elsewhere_is_differenced_alone():
    slope = gd.compile(gd.grad(lambda x: x * np.nextafter(x * x, np.inf)))
    assert slope(2.0) == pytest.approx(12, rel=1e-9)


def test_a_function_whose_ufunc_is_not_found_is_called_through_python(monkeypatch):
    assert LibraryCall("zeta", lambda s, a: special.zeta(float(s), a), "dd", "d", ()).ufunc_call() is None
    monkeypatch.setattr(LibraryCall, "ufunc_call", lambda self: None)
    from gadfit_dist.ad.operations import zeta

    x: Node = placeholder("x")
    assert FlatKernel([x], [zeta(2, x)])(np.array([1.0])) == pytest.approx(np.pi**2 / 6, rel=1e-15)


def test_in_more_than_double_precision():
    with mp.workdps(30):
        x = mp.mpf(3) / 7
        slope = gd.grad(lambda x: special.exp1(x) * special.jv(2.5, 1j * x + 1).imag + special.ellipk(x / 10))(x)
        exact = mp.diff(lambda x: mp.e1(x) * mp.besselj(2.5, 1j * x + 1).imag + mp.ellipk(x / 10), x)
        assert abs(slope / exact - 1) < 1e-27
        with pytest.raises(gd.InputError, match="struve is known in double precision only"):
            gd.grad(lambda x: special.struve(1, x))(x)
