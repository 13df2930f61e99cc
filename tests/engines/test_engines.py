import ctypes
import math
import warnings
from functools import partial

import numpy as np
import pytest
from scipy import integrate, linalg, ndimage, special

import gadfit_dist as gd
from gadfit_dist.ad.differences import UNBOUNDED, partial_derivative
from gadfit_dist.engines.compiled_vectors import Compiled
from tests.support import assert_same_bits, flat, scipy_fit

X = np.linspace(0, 4, 50)
BASELINE, TAUS = np.cos(X), np.array([0.5, 2.0])


def with_if(x, a, b):
    if x < 1:
        return a * x
    if b > 0 and x < 3:
        return a + b * (x - 1)
    return a + 2 * b


def with_mask(x, a, b):
    y = np.zeros_like(x)
    y[x > 1] = a * np.log(x[x > 1])
    alias = y
    alias += b
    return y


def with_fixed_loop(x, a, b):
    return sum(a * np.sin(n * b * x) / n for n in range(1, 4))


def with_while_loop(x, a, b):
    state = gd.while_loop(
        lambda s: abs(s[1]) > 1e-17, lambda s: (s[0] + s[1], -s[1] * b * x / s[2], s[2] + 1), (0.0, a, 1.0)
    )
    return state[0]


def with_while(x, a, b):
    total, term, n = 0.0, a, 1
    while abs(term) > 1e-16:
        total, term, n = total + term, -term * b * x / n, n + 1
    return total


def with_many_branches(x, a, b):
    total = b
    for edge in np.linspace(0, 4, 12):
        total = total + (a if np.sin(5 * edge * x + 0.1) > 0 else 0)
    return total


def with_table_for_one_point(x, a, b):
    return np.cumprod(np.append(with_while(x, a, b), [1.5, 0.5])).sum()


def in_place(x, a, b):
    x -= b
    return a * np.exp(-(x**2))


def plain_buffer(x, a, b):
    y = np.zeros(len(x))
    y += a * np.exp(-b * x)
    return y


MODELS = {
    "compiled": {
        "if": with_if,
        "mask": with_mask,
        "fixed loop": with_fixed_loop,
        "gd.while_loop": with_while_loop,
        "x changed in place": in_place,
        "builtin max": lambda x, a, b: max(a * x, b),
        "asarray": lambda x, a, b: a * np.exp(-b * np.asarray(x)),
        "piecewise": lambda x, a, b: np.piecewise(x, [x < 2, x >= 2], [lambda x: a * x, lambda x: b * x * x]),
        "select": lambda x, a, b: np.select([x < 1, x < 2], [a, b * x], a * b),
        "new axis": lambda x, a, b: a * np.exp(-b * x[:, None] / TAUS).sum(axis=1),
        "outer": lambda x, a, b: np.exp(-np.outer(x, 1 / TAUS)) @ np.array([a, b]),
        "sum for one point": lambda x, a, b: a * np.sum(np.exp(-b * x / TAUS)),
        "stack": lambda x, a, b: np.array([a, b]) @ np.array([np.sin(x), x * x]),
        "power at zero": lambda x, a, b: a * x**b + np.sqrt(b * x),
        "NaN not taken": lambda x, a, b: np.where(x > 1, a * np.sqrt(abs(b) * (x - 1)), b),
        "if in an integrand": lambda x, a, b: gd.integrate(lambda t: a if t < b else t, 0, x),
        "complex inside": lambda x, a, b: abs(a / (1 + 1j * b * x) ** 1.5) + special.wofz(x + 1j * b).real,
        "partial": partial(lambda x, a, b, c: a * np.exp(-b * x) + c, c=1.0),
        "keywords": lambda x, **p: p["a"] * np.exp(-p["b"] * x),
        "mean": lambda x, a, b: a * np.tanh(b * (x - x.mean())),
        "first point": lambda x, a, b: a * np.exp(-b * (x - x[1])),
        "sum behind asarray": lambda x, a, b: a * np.tanh(b * (x - np.asarray(x).sum() / 50)),
        "plain buffer": plain_buffer,
        "array per point": lambda x, a, b: a * BASELINE + b * x,
        "math": lambda x, a, b: a * math.exp(-b * x),
        "quad": lambda x, a, b: a * integrate.quad(lambda t: np.exp(-b * t * t), 0, x)[0],
        "unknown ufunc": lambda x, a, b: a * special.struve(1, b * x),
        "curved jump": lambda x, a, b: gd.integrate(lambda t: np.where(t * t < b, a, t), 0, x + 0.01),
    },
    "interpreted": {
        "while": with_while,
        "many branches": with_many_branches,
        "table for one point": with_table_for_one_point,
        "test of type": lambda x, a, b: a * np.exp(-b * x) + ("traced" not in repr(a)),
        "convolve": lambda x, a, b: np.convolve(a * np.exp(-b * x), [0.2, 0.5, 0.3], "same"),
        "cumsum": lambda x, a, b: np.cumsum(a * np.exp(-b * x)),
        "normalised by weights": lambda x, a, b: a * np.exp(-b * x) / np.sum(BASELINE**2 * np.exp(-b * x)),
        "matrices": lambda x, a, b: [linalg.expm(np.array([[-a, 0], [a, -b]]) * t)[1, 0] for t in x],
    },
    "finite-difference": {
        "one opaque call": lambda x, a, b: a * ndimage.affine_transform(np.exp(-x), np.eye(1), -b),
        "foreign code": lambda x, a, b: a * np.exp(-ctypes.c_double(b).value * x),
    },
}
COULD_COMPILE = ("while", "many branches", "table for one point", "test of type")  # so these warn


def plain(model, x, *values):
    named = dict(zip("ab", values, strict=True))
    try:
        with np.errstate(all="ignore"):
            return np.asarray(model(x.copy(), **named)).reshape(x.shape)
    except (TypeError, ValueError):
        return np.array([model(point, **named) for point in x], dtype=float)


@pytest.mark.parametrize(("engine", "case"), [(engine, case) for engine, cases in MODELS.items() for case in cases])
@pytest.mark.slow
def test_any_function_fits_as_with_scipy(engine, case):
    model = MODELS[engine][case]
    y = plain(model, X, 2.0, 0.8) + np.random.default_rng(0).normal(0, 1e-3, len(X))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = gd.fit(model, gd.Dataset(X, y, 1e-3), {"a": 1.8, "b": 0.9})
    values, errors, chi2 = scipy_fit(lambda p: (plain(model, X, *p) - y) / 1e-3, [2.0, 0.8], xtol=1e-11)
    assert (result.engine, result.converged) == (engine, True)
    is_slower_than_need_be = result.engine == "finite-difference" or case in COULD_COMPILE
    assert [w.category for w in caught] == [gd.EngineWarning] * is_slower_than_need_be
    assert all(
        f"{__file__}:" in str(w.message) and "To compile it" in str(w.message) and w.filename == __file__
        for w in caught
    )
    np.testing.assert_allclose((flat(result.values) - values) / errors, 0, atol=1e-3)
    np.testing.assert_allclose(flat(result.stderr), errors, rtol=1e-4)
    assert result.chi2 == pytest.approx(chi2, rel=1e-6)
    np.testing.assert_allclose(result.predict(X), plain(model, X, *flat(result.values)), rtol=1e-8, atol=1e-12)


def test_the_warning_quotes_the_line():
    with pytest.warns(
        gd.EngineWarning, match=r"while abs\(term\) > 1e-16:\nTo compile it, write it with gd.while_loop"
    ):
        result = gd.fit(with_while, gd.Dataset(X, 2 * np.exp(-0.8 * X)), {"a": 1.8, "b": 0.9}, method="geodesic")
    np.testing.assert_allclose(result.jacobian()[:, 1], -2 * X * np.exp(-0.8 * X), rtol=1e-11)  # exact, not differenced


def test_a_model_that_couples_points_sees_whole_datasets():
    sizes = set()

    def centred(x, a):
        y = np.cumsum(a * np.diff(x, prepend=x.mean()))
        sizes.add(len(x))
        return y

    x = np.linspace(0, 1, 300_000)
    result = gd.fit(centred, [gd.Dataset(x, 3 * (x - 0.5)), gd.Dataset(X, 3 * (X - 2))], {"a": 1})
    assert sizes == {300_000, 50}
    assert result.values["a"] == pytest.approx(3, rel=1e-9)


def test_a_term_that_is_off_at_the_start_is_checked_too():
    with pytest.warns(gd.EngineWarning, match="does not give the values"):
        result = gd.fit(lambda x, a, b: a + b * (x - 4 * ("traced" not in repr(b))), gd.Dataset(X, X), {"a": 1, "b": 0})
    assert flat(result.values) == pytest.approx([4, 1])


def test_a_changed_global_is_seen_by_the_next_fit():
    settings = {"power": 1}

    def model(x, a):
        return a * x ** settings["power"]

    for settings["power"] in (1, 2):
        assert gd.fit(model, gd.Dataset(X, 3 * X ** settings["power"]), {"a": 1}).values["a"] == pytest.approx(3)


@pytest.mark.filterwarnings("ignore::gadfit_dist.errors.EngineWarning")
@pytest.mark.parametrize("exp", [np.exp, math.exp])
def test_a_models_own_exception_reaches_the_user(exp):
    def guarded(x, a):
        if a > 1.5:
            raise ValueError("a is too large")
        return a * exp(-x)

    with pytest.raises(ValueError, match="a is too large") as raised:
        gd.fit(guarded, gd.Dataset(X, 2 * np.exp(-X), name="run 7"), {"a": 1})
    assert "run 7" in "".join(raised.value.__notes__)
    assert gd.fit(guarded, gd.Dataset(X, 1.2 * np.exp(-X)), {"a": 1}).values["a"] == pytest.approx(1.2)


def test_a_bug_in_the_model_is_not_blamed_on_tracing():
    with pytest.raises(NameError, match="undefined_name"):
        gd.fit(lambda x, a: undefined_name * a, gd.Dataset(X, X), {"a": 1})  # noqa: F821
    with pytest.raises(gd.ModelError, match="one value per point"):
        gd.fit(lambda x, a: a * np.diff(x), gd.Dataset(X, X), {"a": 1})
    with pytest.raises(gd.ModelError, match="return missing"):
        gd.fit(lambda x, a: None, gd.Dataset(X, X), {"a": 1})


@pytest.mark.parametrize("scheme", ["central", "forward"])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_differences_find_their_own_steps(scheme, unit):
    """A narrow peak far from zero, an offset that starts at zero and stays near it, and any units."""

    def peak(x, height, center, offset):
        return height * np.exp(-(((x - center) / unit) ** 2)) + offset

    x = (1e4 + X) * unit
    y = peak(x, 5 * unit, (1e4 + 2) * unit, 0) + np.random.default_rng(1).normal(0, 0.01 * unit, len(x))
    start = {"height": 4 * unit, "center": (1e4 + 2.2) * unit, "offset": 0}
    exact, differenced = (gd.fit(peak, gd.Dataset(x, y), start, derivatives=way) for way in ("exact", scheme))
    assert (differenced.converged, differenced.engine) == (True, "finite-difference")
    np.testing.assert_allclose((flat(differenced.values) - flat(exact.values)) / flat(exact.stderr), 0, atol=1e-3)
    np.testing.assert_allclose(flat(differenced.stderr), flat(exact.stderr), rtol=1e-3)


@pytest.mark.parametrize("scheme", ["central", "forward"])
@pytest.mark.parametrize("origin", [0, 1e-17, 6563, 2459000.5, 1.7e9])
@pytest.mark.parametrize(
    ("shape", "slope"),
    [
        (np.tanh, lambda u: np.cosh(u) ** -2),
        (np.sin, np.cos),
        (lambda u: 1 / (1 + u * u), lambda u: -2 * u / (1 + u * u) ** 2),
    ],
)
def test_difference_steps_do_not_depend_on_the_origin(shape, slope, origin, scheme):
    x, center = origin + X - 2, np.array([float(origin)])
    found = partial_derivative(lambda p: shape(x - p[0]), center, shape(x - origin), 0, UNBOUNDED, scheme)
    np.testing.assert_allclose(found, -slope(x - origin), atol=1e-6)


RESPONSE = np.exp(-((X - 0.5) ** 2) / 0.02)


def reconvolved(t, height, tau, shift):
    return np.convolve(np.interp(t - shift, t, RESPONSE), height * np.exp(-t / tau))[: len(t)]


def reconvolution():
    noise = np.random.default_rng(2).normal(0, 0.01, (30, len(X)))
    data = [gd.Dataset(X, reconvolved(X, 1 + i / 10, 0.9, 0.03) + noise[i], 0.01) for i in range(30)]
    return reconvolved, data, {"height": gd.Local(1), "tau": 1.2, "shift": 0.02}


@pytest.mark.slow
def test_the_interpreted_engine_gives_the_same_bits_everywhere(client):
    result = gd.fit(*reconvolution(), threads=1)
    assert (result.engine, result.converged) == ("interpreted", True)
    assert abs(result.values["tau"] - 0.9) < 3 * result.stderr["tau"]
    assert_same_bits(gd.fit(*reconvolution(), threads=2), result)
    assert_same_bits(gd.fit(*reconvolution(), client=client), result)


@pytest.mark.slow
def test_the_audit_works_on_a_cluster_with_lazy_data(client):
    import dask.array

    def lies_to_tracers(x, a):
        return a * x + (x > 3) * (type(a) is np.float64)

    data = gd.Dataset(*(dask.array.from_array(column, 10) for column in (X, 2 * X + (X > 3))), 0.01)
    with pytest.warns(gd.EngineWarning, match="does not give the values"):
        assert gd.fit(lies_to_tracers, data, {"a": 1}, client=client).values["a"] == pytest.approx(2, rel=1e-9)


def test_a_matrix_that_cannot_be_factorised_rejects_a_step_but_stops_a_start():
    def model(x, k):
        return np.linalg.cholesky(np.array([[1, k], [k, 1]]))[1, 1] * x

    assert abs(gd.fit(model, gd.Dataset(X, 0.28 * X), {"k": 0.1}).values["k"]) == pytest.approx(0.96)
    with pytest.raises(np.linalg.LinAlgError):
        gd.fit(model, gd.Dataset(X, 0.28 * X), {"k": 2})


def test_a_branch_that_cannot_be_followed_late_in_a_fit_is_differenced():
    def model(x, a):
        return np.cumsum(np.exp(-x * (a if a < 1.2 else ctypes.c_double(a).value)))

    assert gd.fit(model, gd.Dataset(X, model(X, 2.0)), {"a": 1}).values["a"] == pytest.approx(2)


def test_derivatives_and_minimisers_reach_the_interpreted_engine():
    def blurred(p):
        return np.fft.irfft(np.fft.rfft(p[0] * np.exp(-p[1] * X)) * np.fft.rfft(RESPONSE))

    circulant = linalg.circulant(RESPONSE)
    expected = circulant @ np.column_stack([np.exp(-X), -2 * X * np.exp(-X)])
    np.testing.assert_allclose(gd.jacobian(blurred)([2.0, 1.0]), expected, rtol=1e-12)
    y = blurred([2.0, 1.0])
    found = gd.least_squares(lambda p: blurred(p) - y, [1, 2], weights=1, method="geodesic")
    lowest = gd.minimize(lambda p: np.sum((blurred(p) - y) ** 2), [1, 2], errordef=1)
    for result in (found, lowest):
        assert (result.engine, result.converged) == ("interpreted", True)
        np.testing.assert_allclose(result.x, [2, 1], rtol=1e-7)
        np.testing.assert_allclose(result.covariance(), np.linalg.inv(expected.T @ expected), rtol=1e-5)


def test_minimize_takes_no_second_derivatives_through_an_ode(monkeypatch):
    y = 2 * np.exp(-0.8 * X) + np.random.default_rng(3).normal(0, 0.05, len(X))

    def likelihood(curve):
        return lambda a, k, sigma: -np.sum(gd.normal_logpdf(y, curve(a, k), sigma))

    start = {"a": 1.5, "k": 1, "sigma": gd.Param(0.1, min=1e-3)}
    closed = gd.minimize(likelihood(lambda a, k: a * np.exp(-k * X)), start)
    monkeypatch.delattr(Compiled, "_jacobian")  # it is only for the Hessian here
    solved = gd.minimize(likelihood(lambda a, k: gd.odeint(lambda t, y: [-k * y[0]], [a], X)[0]), start)
    assert (solved.engine, solved.converged) == ("compiled", True)
    np.testing.assert_allclose(solved.x, closed.x, rtol=1e-6)
    np.testing.assert_allclose(flat(solved.stderr), flat(closed.stderr), rtol=1e-3)


def test_more_digits_need_a_model_that_can_be_traced():
    model, data, _ = reconvolution()
    with pytest.raises(gd.InputError, match="can be traced"):
        gd.fit(model, data[0], {"height": 1, "tau": 1.2, "shift": 0.02}).refine(30)
