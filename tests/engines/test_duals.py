"""Every rule for duals, against the plain function and a high-order difference of it."""

import cmath
import math
import operator

import numpy as np
import pandas as pd
import pytest
from scipy import fft, integrate, interpolate, linalg, ndimage, optimize, signal, spatial, special, stats

import gadfit_dist as gd
from gadfit_dist.ad.modes import reverse
from gadfit_dist.ad.operations import BY_UFUNC
from gadfit_dist.duals.run import Findings
from gadfit_dist.engines import through_tape
from gadfit_dist.engines.equivalents import FOR_DUALS
from gadfit_dist.engines.forward import differentiate

P = np.array([0.7, 1.3, 0.4])
T = np.linspace(0.1, 2, 9)
KERNEL = np.array([0.2, 0.5, 0.1, 0.3])
COLUMN = pd.Series(T + 1)
LONG = np.linspace(0, 3, 200)
M = np.random.default_rng(0).normal(size=(3, 3, 3))


def u(p):
    return p[0] * np.exp(-p[1] * T) + np.sin(5 * T + p[2])


def v(p):
    return np.cos(p[2] * KERNEL + p[0])


def z(p):
    return (u(p) + 1j * p[1] * T) / 3


def matrix(p):
    return p[0] * M[0] + p[1] ** 2 * M[1] + np.sin(p[2]) * M[2]


def hermitian(p):
    a = matrix(p) + 1j * p[0] * M[1]
    return a @ a.conj().T


def through_views(p):
    y = np.zeros((3, 9))
    row, column = y[1], y.T[2]
    row += u(p)
    y[0, ::2] = p[0]
    y[[0, 2], [1, 3]] = p[1:] ** 2
    column *= p[2]
    y[y > 0.5] = 1.0
    kept = y + 1
    y.reshape(-1)[20:] -= u(p)[:7]
    np.multiply(y, kept, out=y, where=T > 1)
    return y * row + kept


def through_functions_that_give_views(p):
    y = np.ones((2, 1, 9))
    np.flip(y, 2)[0, 0, :3] = p
    np.squeeze(y)[1] *= u(p)
    np.moveaxis(y, 0, -1)[0, 4] = p[1:]
    np.atleast_2d(y[0, 0])[:, 0] += sum(divmod(5 * p[0], p[1]))
    return np.swapaxes(np.expand_dims(np.flip(y), 0), 0, 1)


def by_writing_functions(p):
    a = np.ones((3, 3))
    np.fill_diagonal(a, p)
    np.add.at(a, ([0, 0, 1], [1, 1, 2]), p**2)
    np.put(a, [3], p[:1])
    c = np.empty(3, dtype=complex)
    c.real, c.imag = p, p**2
    return a * c


def written_after_sharing(p):
    first = p[0] * T
    second, third = first + 1, first.copy()
    second[2:] *= p[1]
    third[3] = p[2]
    first += p[2]
    return first * second * third


def recursion(p):
    g = u(p)
    y = np.empty(len(g))
    y[0] = 1
    for i in range(1, len(g)):
        y[i] = g[i] + np.dot(g[:i], y[i - 1 :: -1]) / 5
    return y


def warm_starts(p):
    found = [[0.1, 0.1]]
    for t in T[:3]:
        found.append(
            optimize.fsolve(lambda y, t: [y[0] * np.exp(y[1]) - t, y[1] - p[0] * y[0]], found[-1], t, xtol=1e-13)
        )
    return np.array(found)


def into_plain_array(p):
    y = T * 2
    y += u(p)
    return y


def from_vectors(function, a):
    values, vectors = function(a)
    return (vectors * np.exp(values / 9)) @ np.linalg.inv(vectors)


def kramers_doublets(p):
    return np.kron(matrix(p) + matrix(p).T, np.eye(2))


def positive(p):
    return hermitian(p) + np.eye(3)


def modes(p):
    levels, vectors = linalg.eigh(matrix(p) + matrix(p).T, positive(p).real)
    return (vectors * levels**2) @ vectors.T


def chain(p):
    levels, vectors = linalg.eigh_tridiagonal(u(p), p[1] * T[1:])
    lowest = linalg.eigvalsh_tridiagonal(T, u(p)[1:], select="i", select_range=(0, 2))
    return np.append(vectors**2 @ levels**2, lowest)


def stretched(p):
    return T * p[0] + p[2] * T**2


def rotated(p):
    rotation = spatial.transform.Rotation
    both = rotation.from_euler("ZXZ", 50 * p, degrees=True) * rotation.from_rotvec(p).inv()
    return both.apply(matrix(p)) + rotation.from_euler("zy", p[:2]).as_matrix()


EXACT = {
    "quantile": lambda p: np.percentile(matrix(p), [10, 100], axis=1) + np.quantile(u(p), 0.3),
    "distances": lambda p: spatial.distance.pdist(matrix(p)) + spatial.distance.cdist(matrix(p), matrix(p)),
    "step": lambda p: signal.step(signal.TransferFunction([p[0], 1], [p[1], p[2], 2]), T=LONG[:20])[1],
    "impulse": lambda p: signal.impulse(([p[0]], [p[1], 1]), T=LONG[:20])[1],
    "lsim": lambda p: signal.lsim((matrix(p), M[0, :, :1], [p], [[p[1]]]), u(p), LONG[:9], X0=p)[1],
    "lsim of a fixed system": lambda p: signal.lsim(signal.lti([1, 2], [3, 1]), u(p), LONG[:9])[1],
    "nnls": lambda p: np.append(*optimize.nnls(np.stack([u(p), -T, np.exp(-p[0] * T)], 1), np.cos(p[2] * T))),
    "rotations": rotated,
    "fromiter": lambda p: np.fromiter((p[0] * t ** p[1] for t in T), float),
    "lu_factor": lambda p: linalg.lu_solve(linalg.lu_factor(matrix(p)), p) + linalg.lu_factor(matrix(p))[0],
    "cho_factor": lambda p: linalg.cho_solve(linalg.cho_factor(positive(p)), p),
    "triangular": lambda p: linalg.solve_triangular(linalg.cholesky(positive(p), lower=True), p, lower=True),
    "null_space": lambda p: linalg.null_space(matrix(p)[:2]) ** 2,
    "generalised eigh": modes,
    "tridiagonal": chain,
    "freqs": lambda p: signal.freqs(p[:2], [1, p[2], p[0]], T)[1],
    "sawtooth": lambda p: signal.sawtooth(9 * p[0] * T, p[2]) + signal.sawtooth(5 * p[1] * T),
    "spherical Bessel": lambda p: [
        function(np.arange(4)[:, None], p[0] + 2 + z(p), derivative)
        for function in (special.spherical_jn, special.spherical_yn, special.spherical_in, special.spherical_kn)
        for derivative in (False, True)
    ],
    "pchip of values": lambda p: interpolate.PchipInterpolator(stretched(p), u(p))(LONG[::9]),
    "moving knots": lambda p: [
        interpolate.CubicSpline(stretched(p), u(p))(LONG[::9]),
        interpolate.CubicSpline(stretched(p), np.cos(T), bc_type="natural")(LONG[::9]),
        interpolate.interp1d(-stretched(p), u(p), "cubic", fill_value="extrapolate")(-LONG[::9]),
    ],
    "multivariate normal": lambda p: stats.multivariate_normal.pdf(M[0], p, positive(p).real),
    "views": through_views,
    "functions that give views": through_functions_that_give_views,
    "writing functions": by_writing_functions,
    "recursion": recursion,
    "written after sharing": written_after_sharing,
    "arithmetic": lambda p: [
        operate(left, right) + 0 * T
        for operate in (operator.add, operator.sub, operator.mul, operator.truediv, operator.pow)
        for left in (p[0], 2, T, p[0] * T, z(p))
        for right in (p[1], 3, T + 1j, u(p))
    ],
    "powers of zero": lambda p: (p[0] * (T - T[0])) ** (p[1] + 1) + (p[2] * (T - T[0])) ** np.arange(3)[:, None],
    "joining along an axis": lambda p: np.roll(np.concatenate([matrix(p), 1j * M[0], np.diff(matrix(p))], -1), 2, 1),
    "into a plain array": into_plain_array,
    "nested lists": lambda p: np.array([[p[0], 0], [1j, -p[1] * p[2]]]) @ [1, p[0]],
    "indexing": lambda p: np.outer(u(p), v(p)).reshape(3, 3, 4)[[0, 2], ::-1, [1, 3]][..., None].T,
    "masks": lambda p: np.where(u(p) > 0, np.sqrt(u(p)), p[0]) * (T > 1) + u(p)[u(p) < 0].sum(),
    "infinite slope of a constant": lambda p: np.sqrt(np.maximum(u(p), 0)) + 1 / (1 + np.exp(900 * T * p[0])),
    "joining": lambda p: np.r_[0, u(p), p[0], 1:3] * np.concatenate([[2.0], p, u(p)]) + np.hstack([T, v(p)]),
    "stacking": lambda p: np.column_stack([T, u(p)]) @ np.vstack([p, [1, 2, 3]]) + np.c_[T, T, u(p)],
    "rearranging": lambda p: np.roll(np.flip(np.tile(v(p), 2)), 3) * np.repeat(v(p), 2) * np.split(u(p), [8])[0],
    "pad": lambda p: np.pad(u(p), 2, constant_values=3.0) * np.pad(u(p), (1, 3), "edge"),
    "select": lambda p: np.select([T < 0.5, T < 1], [u(p), 2.0], p[1]) * np.full(9, p[0]) * np.full_like(T, p[2]),
    "piecewise": lambda p: np.piecewise(T * p[0], [T < 1], [np.exp, lambda t: p[1] * t]),
    "differences": lambda p: np.diff(u(p), prepend=1.0) * np.gradient(u(p), T) + np.diff(u(p), 2).mean(),
    "cumulative": lambda p: np.cumsum(u(p)) * np.cumprod(u(p)) + np.add.accumulate(u(p)) + np.maximum.accumulate(u(p)),
    "reductions": lambda p: [f(u(p)) for f in (np.sum, np.prod, np.max, np.min, np.median, np.std, np.var, np.ptp)],
    "along axes": lambda p: [f(matrix(p), axis=0) for f in (np.mean, np.prod, np.max, np.std, np.linalg.norm)],
    "kept axes": lambda p: matrix(p) / matrix(p).sum(axis=(0, 1), keepdims=True) * matrix(p).min(1, keepdims=True),
    "average": lambda p: np.average(matrix(p), 0, p) + np.nanmean(np.log(u(p))) + np.nan_to_num(np.log(u(p))).sum(),
    "sort and clip": lambda p: np.sort(u(p)) * np.clip(u(p), -p[2], 0.8) + np.logaddexp.reduce(u(p)),
    "bins": lambda p: np.bincount([0, 0, 2, 1], v(p)) * np.add.reduceat(u(p), [0, 2, 5]),
    "grids": lambda p: np.linspace(p[0], 2, 4) * np.geomspace(p[2], p[1], 4) * np.arange(p[0], 2.2, p[2]),
    "interp": lambda p: np.interp(2 * T - p[0], T * p[1], u(p), left=p[2]) + np.interp(T - p[2], T, T**2 + 1j * T),
    "polynomials": lambda p: np.polyval(p, u(p)) + np.polynomial.chebyshev.chebval(u(p), p),
    "quadrature": lambda p: [f(u(p), x=T ** p[0]) for f in (np.trapezoid, integrate.simpson)],
    "even Simpson": lambda p: integrate.simpson(np.outer(u(p)[1:], p), x=T[1:] ** p[0], axis=0),
    "cumulative trapezoid": lambda p: integrate.cumulative_trapezoid(u(p), dx=p[0], initial=0),
    "einsum": lambda p: np.einsum("ij,kjl,l->ik", matrix(p), M, p) + np.tensordot(p, M, 1) + np.cross(p, p**2),
    "matrix products": lambda p: p @ (M * p[0]) @ matrix(p) @ p + np.dot(matrix(p), p) + np.dot(p, p),
    "softmax": lambda p: special.softmax(u(p)) + special.logsumexp(u(p), b=T) + np.sinc(u(p)) + np.i0(u(p)),
    "vectorize": lambda p: np.vectorize(lambda t, a: t * a if t < a else a * a)(T, p[0]),
    "along axis": lambda p: np.apply_along_axis(np.convolve, 0, matrix(p), v(p)),
    "math": lambda p: math.erf(p[0]) * math.log(float(p[1]), 3) * cmath.exp(complex(p[2], p[0])) * int(3 * p[1]),
    "convolve": lambda p: np.convolve(u(p), v(p))[:9] + np.correlate(z(p), v(p) * 1j, "same"),
    "fftconvolve": lambda p: signal.fftconvolve(u(p), v(p), mode="same") + signal.convolve(u(p), KERNEL, "same"),
    "rfft": lambda p: np.fft.irfft(np.fft.rfft(u(p), 16) * np.exp(1j * p[0] * T)) + fft.dct(u(p), n=16),
    "fft": lambda p: fft.ifft(np.fft.fftshift(np.fft.fft2(matrix(p))) ** 2, axis=0),
    "ndimage": lambda p: ndimage.uniform_filter1d(u(p), 3) * ndimage.shift(u(p), 0.3, cval=2.0),
    "fitted shift": lambda p: [
        ndimage.shift(u(p), -p[1], order=order, mode=mode) + ndimage.shift(M[0], p[::2], order=order, mode=mode).ravel()
        for order in range(6)
        for mode in ("constant", "nearest", "grid-wrap")
    ],
    "columns of pandas": lambda p: np.convolve(COLUMN, COLUMN * p[0] + u(p) / COLUMN),
    "frompyfunc": lambda p: np.frompyfunc(lambda t: math.erf(p[0] * t), 1, 1)(T).astype(float),
    "spherical harmonics": lambda p: [special.sph_harm_y(3, m, p[0] * T, p[1]) for m in range(-3, 4)],
    "warm starts": warm_starts,
    "many unknowns": lambda p: optimize.fsolve(lambda y: y**3 + y - u(p) - np.sort(y)[0] / 3, 0 * T, xtol=1e-13),
    "a root of eigenvalues": lambda p: optimize.brentq(lambda s: np.linalg.eigvalsh(positive(p) * s)[0] - 2, 0, 9),
    "a complex root": lambda p: optimize.newton(lambda s: s**3 + p[0] * s + 1j * p[1], 0.5 + 0j, tol=1e-14),
    "ndimage kernel": lambda p: ndimage.convolve1d(u(p), v(p), mode="constant", cval=0.5),
    "fitted blur": lambda p: ndimage.gaussian_filter1d(u(p), p[1]) + ndimage.gaussian_filter(matrix(p), p[0]).ravel(),
    "filters": lambda p: signal.lfilter(v(p), [1, -p[2]], u(p)) + signal.savgol_filter(u(p), 5, 2),
    "hilbert": lambda p: np.unwrap(np.angle(signal.hilbert(u(p)))),
    "complex parts": lambda p: abs(z(p)) * z(p).conj() + np.sign(z(p)) + z(p).real * np.imag(z(p)),
    "complex powers": lambda p: z(p) ** p[0] + (-2.0) ** z(p) + z(p) ** 2 + 1 / z(p),
    "emath": lambda p: np.emath.sqrt(u(p)) + np.emath.log(u(p)) + np.emath.arcsin(3 * u(p)),
    "solve": lambda p: np.linalg.solve(matrix(p), p) + linalg.solve(M[0], matrix(p)) + np.linalg.solve(M * p[0], T[:3]),
    "determinants": lambda p: [np.linalg.det(hermitian(p)), np.linalg.slogdet(matrix(p)).logabsdet],
    "powers": lambda p: np.linalg.matrix_power(matrix(p), 5) + np.linalg.matrix_power(matrix(p), -2),
    "expm": lambda p: linalg.expm(1j * matrix(p)) + linalg.expm(matrix(p) * T[:2, None, None]),
    "eig": lambda p: from_vectors(np.linalg.eig, matrix(p)) + from_vectors(linalg.eig, matrix(p) + matrix(p).T),
    "eigenvectors": lambda p: np.linalg.eig(matrix(p) - 2 * matrix(p).T).eigenvectors ** 2,
    "eigh": lambda p: from_vectors(np.linalg.eigh, hermitian(p)) + linalg.eigvalsh(matrix(p), lower=False),
    "degenerate eigh": lambda p: from_vectors(linalg.eigh, kramers_doublets(p)),
    "cholesky": lambda p: np.linalg.cholesky(hermitian(p)) + np.linalg.svdvals(matrix(p)),
    "lstsq": lambda p: np.linalg.lstsq(np.exp(-np.outer(T, p[:2])), u(p))[0] + np.linalg.pinv(matrix(p)[:2]),
    "long convolutions": lambda p: [
        np.convolve(np.maximum(np.interp(LONG[:150] - p[0], T, u(p), 0, 0), floor), np.exp(-rate * p[1] * LONG), mode)[
            :40
        ]
        for mode in ("full", "same", "valid")
        for floor, rate in ((0, 1), (0.1, 1), (0.1, 20))  # with zeros at the ends; by FFT; too steep for that
    ],
    "banded": lambda p: linalg.solve_banded((2, 1), np.outer(v(p), u(p)) + 3 * np.eye(4)[1, :, None], np.c_[T, u(p)]),
    "roots": lambda p: np.roots([1, *p]) + np.polyfit(T, u(p), 2) + np.linalg.svd(matrix(p), compute_uv=False),
    "histogram": lambda p: np.histogram(T, 4, weights=u(p))[0] * signal.windows.gaussian(4, p[1], sym=False),
    "special": lambda p: special.spherical_jn(2, T * p[0]) + special.lambertw(T * p[1]) + special.sici(T * p[2])[1],
    "complex special": lambda p: special.iv(1, z(p)) + special.exp1(z(p)) + special.digamma(z(p)) + special.erf(z(p)),
    "scipy.stats": lambda p: stats.norm.pdf(u(p), p[0], p[1]) + stats.lognorm(p[2]).cdf(T),
    "a spline": lambda p: interpolate.CubicSpline(np.linspace(0.1, 2, 9), u(p))(T * p[0]),
    "gd.integrate": lambda p: gd.integrate(lambda t: np.exp(-np.cumsum(u(p)) * t + 1j * p[0]), 0, T * p[1]),
    "a table in an integrand": lambda p: gd.integrate(lambda t: np.polyval(p, t) * np.sum(p * t), 0, p[1]),
    "gd.find_root": lambda p: gd.find_root(lambda r: r**3 + p[0] * r - np.cumsum(u(p)), -5, 5),
    "gd.while_loop": lambda p: gd.while_loop(lambda s: s[0] < 5, lambda s: (s[0] + 1, s[1] * p[0]), (T, u(p)))[1],
    "gd.odeint": lambda p: gd.odeint(lambda t, y: matrix(p) @ y / 4, p, T * p[0], rtol=1e-12),
    "gd.operation": lambda p: SINE(u(p)),
    "gd.grad": lambda p: gd.grad(lambda t: np.sin(p[0] * t))(u(p)),
}
SINE = gd.operation(math.sin, np.cos)


def on_duals(function):
    findings, copy, open_ = Findings(), FOR_DUALS.rebind(function), np.full(3, np.inf)
    return *differentiate(lambda p, _: copy(p), P, np.arange(3), (-open_, open_), findings), findings


def assert_same_as_plain(function, value, slopes, tolerance):
    def plain(p):
        with np.errstate(all="ignore"):
            return np.asarray(function(p.copy()))

    def difference(step):
        return (8 * (plain(P + step) - plain(P - step)) - plain(P + 2 * step) + plain(P - 2 * step)) / 12e-4

    np.testing.assert_allclose(value, plain(P), rtol=1e-9, atol=1e-12, strict=True)
    expected = np.array([difference(step) for step in 1e-4 * np.eye(3)])
    np.testing.assert_allclose(slopes, expected, atol=tolerance * abs(expected).max(), rtol=0, equal_nan=False)


@pytest.fixture(params=["dense", "sparse"])
def either_form(request, monkeypatch):
    """Long arrays hold only the slopes that they have. Here short ones do so too."""
    if request.param == "sparse":
        for module in ("elementwise", "linear"):
            monkeypatch.setattr(f"gadfit_dist.duals.{module}.SHORTEST_SPARSE", 2)


@pytest.mark.parametrize("case", EXACT)
@pytest.mark.slow
def test_a_rule_gives_numpys_value_and_its_derivatives(case, either_form):
    value, slopes, findings = on_duals(EXACT[case])
    assert not findings.opaque_calls and not findings.has_differenced_ufunc
    assert_same_as_plain(EXACT[case], value, slopes, 1e-6 if findings.accuracy else 1e-8)


@pytest.mark.parametrize("is_complex", [False, True])
def test_every_ufunc_of_the_table_works_on_duals(is_complex, either_form):
    for ufunc in BY_UFUNC:
        shift = 1 if ufunc is np.arccosh else 0

        def function(p, ufunc=ufunc, shift=shift):
            first = p[0] * T / 2.031 + shift + (0.3j * p[2] if is_complex else 0)
            return ufunc(*[p[1] + T, p[2] + 0.1, 2.5][: ufunc.nin - 1], first) * 1.0

        try:
            plain = function(P)
        except TypeError:  # it takes no complex numbers, or only integers
            continue
        if np.isfinite(plain).all():
            assert_same_as_plain(function, *on_duals(function)[:2], 1e-6)


def test_a_long_array_carries_only_the_slopes_that_it_has():
    def function(p):
        spectrum = np.fft.rfft(np.exp(-p[1] * np.arange(1000.0)))
        assert list(spectrum.held_slopes().rows) == [1]
        assert sorted((spectrum + p[2]).held_slopes().rows) == [1, 2]
        return spectrum

    assert on_duals(function)[1].shape == (3, 501)


def test_a_search_gives_the_root_that_scipy_finds_and_nan_for_a_jump():
    def one_of_many(p):
        return optimize.brentq(lambda s: np.sin(9 * s) - p[2], -0.1, 3)

    assert_same_as_plain(one_of_many, *on_duals(one_of_many)[:2], 1e-7)
    assert np.isnan(on_duals(lambda p: optimize.brentq(lambda s: s + 5 * np.sign(s - p[0]), -3, 3))[0])


def test_a_minimum_that_scipy_finds_has_the_slopes_of_its_closed_form():
    def bowl(y, p):
        return np.cosh(y[0] - p[0] * y[1]) + (y[1] - p[1] ** 2) ** 2

    def function(p):
        free = optimize.minimize(bowl, [0, 0], args=(p,), method="Nelder-Mead")
        held = optimize.minimize(lambda y: bowl(y, p), [0, 0], bounds=[(None, None), (0, 1)])
        line = optimize.least_squares(lambda y: y * T - p[2], [1.0])
        return [*free.x, held.x[0], held.fun, line.x[0]]

    def closed(p):
        return np.array([p[0] * p[1] ** 2, p[1] ** 2, p[0], 1 + (1 - p[1] ** 2) ** 2, p[2] * T.sum() / (T @ T)])

    assert_same_as_plain(closed, *on_duals(function)[:2], 1e-7)


@pytest.mark.slow
def test_the_events_of_an_ode_move_with_the_parameters():
    def landing(t, y):
        return y[0]

    landing.terminal, landing.direction = True, -1

    def function(p):
        flight = integrate.solve_ivp(lambda t, y: [y[1], -p[0]], (0, 9), [0, p[1]], events=[lambda t, y: y[1], landing])
        decay = integrate.solve_ivp(lambda t, y: -p[2] * y - 1, (0, 2), [1.0], t_eval=T, events=landing)
        assert flight.status == 1
        return [flight.t_events[0][0], flight.y_events[0][0, 0], flight.t[-1], flight.y[1, -1], *decay.y[0]]

    def closed(p):
        before_zero = (1 + 1 / p[2]) * np.exp(-p[2] * T[:4]) - 1 / p[2]
        return np.array([p[1] / p[0], p[1] ** 2 / (2 * p[0]), 2 * p[1] / p[0], -p[1], *before_zero])

    value, slopes, _ = on_duals(function)
    np.testing.assert_allclose(value, closed(P), atol=1e-7)
    assert_same_as_plain(closed, closed(P), slopes, 1e-6)


def test_a_loop_of_integrals_is_differentiated_once(monkeypatch):
    sweeps = []
    monkeypatch.setattr(through_tape, "reverse", lambda *args: sweeps.append(1) or reverse(*args))
    on_duals(lambda p: [integrate.quad(lambda s, t=t: np.exp(-p[0] * t * s) / (3 + s), 0, 1)[0] for t in T[:4]])
    assert len(sweeps) == 1


def test_a_call_without_a_rule_is_differenced_alone():
    calls = []

    def function(p):
        calls.append(1)
        return linalg.sqrtm(hermitian(p)) @ p + np.linalg.svd(matrix(p)).S

    value, slopes, findings = on_duals(function)
    assert list(findings.opaque_calls) == ["scipy.linalg.sqrtm", "numpy.linalg.svd"]
    assert len(calls) == 1
    assert_same_as_plain(function, value, slopes, 1e-6)
