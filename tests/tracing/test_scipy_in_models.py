"""Models that call SciPy and `math` as they are. The reference is always the original function."""

import cmath
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, interpolate, optimize, stats

import gadfit_dist as gd
from gadfit_dist.tracing.families import FAMILIES
from gadfit_dist.tracing.rebinding import FOR_TRACERS


def differences(function, p, step=1e-5):
    return np.stack([(function(p + move) - function(p - move)) / (2 * step) for move in step * np.eye(len(p))], -1)


def check(function, p, rtol=1e-6):
    """The values and the Jacobian of the copy, against the original."""
    p, copy = np.array(p, dtype=float), FOR_TRACERS.rebind(function)
    found = gd.jacobian(lambda v: v[0] * copy(v[1:]))(np.append(1.0, p))
    assert_allclose(found[..., 0], function(p), rtol=rtol / 100, atol=1e-14)
    assert_allclose(found[..., 1:], differences(function, p), rtol=rtol, atol=rtol / 100)


SHAPES = {"truncnorm": [-0.4, 1.7], "binom": [0.3], "nbinom": [2.5, 0.4]}


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.slow
def test_distributions(name):
    distribution = getattr(stats, name)
    shapes = SHAPES.get(name, [1.7, 2.4][: distribution.numargs])
    is_discrete = isinstance(distribution, stats.rv_discrete)

    def values(p):
        if is_discrete:
            frozen = distribution(4, *p) if name == "binom" else distribution(*p)
            k = np.array([-1, 0, 1.5, 3, 4])
            return np.concatenate([frozen.pmf(k), frozen.cdf(k), frozen.sf(k)])
        *own, loc, scale = p
        x = np.array([-0.5, 0.9, 2.6])
        frozen = distribution(*own, loc, scale=scale)
        return np.concatenate([distribution.pdf(x, *p), frozen.cdf(x), frozen.sf(x)])

    check(values, shapes if is_discrete else [*shapes, 0.1, 1.3])
    if FAMILIES[name].ppf:
        check(lambda p: distribution.isf(0.3, *p), [*shapes, 0.1, 1.3])


KNOTS = np.array([0, 0.4, 1.1, 1.5, 2.3, 3])
VALUES = np.array([1, 0.2, -0.7, 0.9, 2, 1])
X = np.array([-0.3, 0.1, 0.8, 1.4, 2.8, 3.4])
SPLINES = {
    **{
        f"interp1d {kind}": interpolate.interp1d(KNOTS, VALUES, kind, bounds_error=False, fill_value=(5, 6))
        for kind in ("linear", "nearest", "previous", "next", "quadratic", "cubic")
    },
    "extrapolating": interpolate.interp1d(KNOTS[::-1], VALUES, fill_value="extrapolate"),
    "CubicSpline": interpolate.CubicSpline(KNOTS, VALUES),
    "periodic": interpolate.CubicSpline(KNOTS, VALUES, bc_type="periodic"),
    "Pchip": interpolate.PchipInterpolator(KNOTS, VALUES),
    "BSpline": interpolate.make_interp_spline(KNOTS, VALUES, 4),
    "BPoly": interpolate.BPoly.from_derivatives(KNOTS, np.transpose([VALUES, KNOTS])),
    "UnivariateSpline": interpolate.UnivariateSpline(KNOTS, VALUES, s=0.3, ext="const"),
}


@pytest.mark.parametrize("name", SPLINES)
def test_a_spline_at_a_traced_place(name):
    spline = SPLINES[name]
    check(lambda p: spline(X + p[0]), [0.02])


SPLINE, TCK, RESPONSE = SPLINES["CubicSpline"], interpolate.splrep(KNOTS, VALUES), stats.gamma(3, scale=0.5)
TIGHT = {"rtol": 1e-12, "atol": 1e-13}


def damped(t, y, k):
    return [y[1], -k * math.sin(y[0]) - 0.2 * y[1]]


USES = {
    "math": lambda p: math.log(p[0], 3) * math.hypot(p[0], 1, p[1]) + math.fsum([math.erf(p[1]), math.floor(p[1])]),
    "cmath": lambda p: cmath.phase(cmath.sqrt(-p[0]) + cmath.exp(1j * p[1])),
    "a frozen distribution": lambda p: RESPONSE.logpdf(p[0] * p[1]) * RESPONSE.mean(),
    "the derivatives of a spline": lambda p: SPLINE(p[0], 2) * SPLINE.antiderivative()(p[1]),
    "splev": lambda p: interpolate.splev(p[0] * X, TCK, der=1, ext=1),
    "a spline made in the model": lambda p: interpolate.Akima1DInterpolator(KNOTS, VALUES)(p[0]),
    "a spline through parameters": lambda p: interpolate.CubicSpline(KNOTS, VALUES * p[0] ** KNOTS)(X * p[1]),
    "interp1d through parameters": lambda p: interpolate.interp1d(KNOTS, np.sin(p[0] * KNOTS), "cubic")(p[1]),
    "moving knots": lambda p: interpolate.interp1d(KNOTS * p[0], VALUES * p[1], fill_value="extrapolate")(X),
    "quad": lambda p: integrate.quad(lambda t, k: math.exp(-k * t * t), p[0], np.inf, args=p[1])[0],
    "an algebraic weight": lambda p: integrate.quad(np.cos, 0, p[0], weight="alg", wvar=(p[1], 0.5))[0],
    "quad of opaque constants": lambda p: p[0] * integrate.quad(lambda t: float(f"{t:.17g}"), 0, 1)[0],
    "quad_vec": lambda p: integrate.quad_vec(lambda t: np.cos(p[0] * t * X), 0, p[1])[0],
    "dblquad": lambda p: integrate.dblquad(lambda y, x, k: np.exp(k * y) * x, 0, p[0], 0, lambda x: x, (p[1],))[0],
    "fixed_quad": lambda p: integrate.fixed_quad(lambda t: np.exp(p[0] * t), 0, p[1], n=3)[0],
    "odeint": lambda p: integrate.odeint(lambda y, t: damped(t, y, p[0]), [p[1], 0], KNOTS + 1, **TIGHT)[:, 0],
    "solve_ivp": lambda p: integrate.solve_ivp(damped, (0, 3), [p[1], 0], t_eval=KNOTS, args=(p[0],), **TIGHT).y[1],
    "its last state": lambda p: integrate.solve_ivp(damped, (0, p[1]), [1, 0], args=(p[0],), **TIGHT).y[:, -1],
    "its dense output": lambda p: (
        integrate.solve_ivp(lambda t, y: 1j * p[0] * y - t, (0, 3), [1 + 0j], dense_output=True, **TIGHT)
        .sol(p[1])[0]
        .imag
    ),
    "brentq": lambda p: optimize.brentq(lambda x, k: math.cos(x) - k * x, 0, 2, args=(p[0],)),
    "root_scalar": lambda p: optimize.root_scalar(lambda x: x**3 - p[0], bracket=[0, 2]).root,
    "newton": lambda p: optimize.newton(lambda x: np.exp(x) - p[1], 0.5, tol=1e-13),
    "a system": lambda p: optimize.fsolve(lambda z: [z[0] + z[1] ** 3 - p[0], z[0] - z[1] * p[1]], [3, 3], xtol=1e-13),
    "a spline with two columns": lambda p: interpolate.interp1d(KNOTS, [VALUES, KNOTS**2], "cubic")(p * 2),
    "a class method": lambda p: interpolate.BSpline.basis_element(KNOTS)(p) * isinstance(SPLINE, interpolate.PPoly),
    "fsolve": lambda p: optimize.fsolve(lambda x: x[0] * np.exp(x[0]) - p[1], [0.5], xtol=1e-13)[0],
}


@pytest.mark.parametrize("name", USES)
@pytest.mark.slow
def test_uses(name):
    check(USES[name], [0.8, 1.3], rtol=1e-5)


def fitted(model, x, truth):
    result = gd.fit(
        model, gd.Dataset(x, model(x, **truth), 1e-4), {name: 1.05 * value for name, value in truth.items()}
    )
    assert_allclose([result.values[name] for name in truth], list(truth.values()), rtol=1e-4)
    return result


def test_a_loop_over_the_points_that_catches_a_missing_root():
    def magnetisation(T, critical):
        values = []
        for t in T:
            try:
                values.append(optimize.brentq(lambda m, t=t: m - math.tanh(m * critical / t), 1e-6, 1.5))
            except ValueError:
                values.append(0.0)
        return np.array(values)

    assert fitted(magnetisation, np.linspace(1, 15, 12), {"critical": 8.0}).engine == "compiled"


def test_stand_ins_in_a_model_that_couples_points():
    def model(t, k, scale):
        decay = integrate.odeint(lambda y, t: -k * y * y, 1.0, np.r_[0, t], **TIGHT)[1:, 0]
        return np.convolve(decay + RESPONSE.cdf(scale * t) + SPLINE(scale * t), [0.2, 0.5, 0.3], "same")

    assert fitted(model, np.linspace(0.1, 3, 12), {"k": 0.7, "scale": 0.9}).engine == "interpreted"


def test_scipys_own_steps_are_left_to_scipy():
    def model(t, k):
        solution = integrate.solve_ivp(lambda t, y: -k * y, (0, 3), [1.0], max_step=0.2)
        return np.interp(t, solution.t, solution.y[0])

    with pytest.warns(gd.EngineWarning, match="the steps of solve_ivp"):
        fitted(model, np.linspace(0.1, 3, 12), {"k": 0.2})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::scipy.integrate.IntegrationWarning")
def test_an_integral_of_which_scipy_only_warns_is_left_to_scipy():
    def model(x, a):
        return np.array([a * integrate.quad(lambda u, v=v: np.sin(v / u), 0, 1, limit=10)[0] for v in x])

    x = np.array([0.004, 0.01, 0.02])
    with pytest.warns(gd.EngineWarning):
        result = gd.fit(model, gd.Dataset(x, model(x, 2.0) + 1e-4 * np.array([1, -1, 0.3]), 1e-4), {"a": 2.1})
    assert result.converged and result.values["a"] == pytest.approx(2, rel=1e-2)


GRID = np.array([0, 0.5, 1.2, 2, 2.6, 3])
HEIGHTS = np.sin(GRID[:, None] + GRID[:5] ** 2)
LINEAR_TABLE = interpolate.RegularGridInterpolator((GRID, GRID[:5]), HEIGHTS, bounds_error=False, fill_value=7)
SMOOTH_TABLE = interpolate.RectBivariateSpline(GRID, GRID[:5], HEIGHTS, ky=2)


def bounded_minimum(p, upper):
    found = optimize.minimize_scalar(
        lambda u: np.cosh(u - p[0]) + p[1] * u, bounds=(-3, upper), options={"xatol": 1e-12}
    )
    return found.fun


def with_event(p):
    solution = integrate.solve_ivp(
        lambda t, y: -p[0] * y, (0, 2), [p[1]], t_eval=[1, 2], events=lambda t, y: y[0] - 1, **TIGHT
    )
    return solution.y[0]


def spline_calculus(p):
    spline = interpolate.CubicSpline(KNOTS, np.sin(p[0] * KNOTS))
    return spline.derivative(2)(X) + spline.antiderivative()(X) + spline.integrate(0.2, p[1])


def summaries(p):
    frozen = stats.weibull_min(p[0], 0.3, p[1])
    return (frozen.mean() + frozen.std()) * X + frozen.median() + frozen.moment(3) + stats.norm.var(scale=p[0])


MORE_OF_SCIPY = {
    "spline calculus": spline_calculus,
    "splrep": lambda p: interpolate.splev(p[1] * X, interpolate.splrep(KNOTS, np.sin(p[0] * KNOTS))),
    "summaries": summaries,
    "root": lambda p: optimize.root(lambda v: [v[0] ** 3 + v[1] - p[0], v[1] - p[1] * v[0]], [1, 1], tol=1e-13).x,
    "full output": lambda p: optimize.fsolve(lambda v: v**3 + p[1] * v - p[0], 1, full_output=True, xtol=1e-13)[0],
    "fixed_point": lambda p: optimize.fixed_point(lambda v: p[0] * np.cos(p[1] * v), 0.5, xtol=1e-13) * p,
    "minimum": lambda p: optimize.minimize_scalar(lambda u: np.cosh(u + 9 * p[0]) + p[1] * u).fun * p,
    "bounded minimum": lambda p: bounded_minimum(p, 3) * p,
    "event": with_event,
    "linear table": lambda p: LINEAR_TABLE((X * p[0], p[1])),
    "smooth table": lambda p: SMOOTH_TABLE.ev(X * p[0], p[1]) + SMOOTH_TABLE(p[1], p[0])[0, 0],
    "unlisted distribution": lambda p: stats.rice.pdf(X, p[0], scale=p[1]) + stats.crystalball(p[0], 3, p[1]).cdf(X),
    "unlisted quantile": lambda p: stats.gamma.ppf([0.1, 0.7], p[0], scale=p[1]),
    "multivariate": lambda p: stats.multivariate_normal(p, [[2, p[0]], [p[0], p[1]]]).pdf(X.reshape(3, 2)),
}


@pytest.mark.parametrize("name", MORE_OF_SCIPY)
@pytest.mark.slow
def test_more_of_scipy(name):
    check(MORE_OF_SCIPY[name], [0.8, 1.3])


def test_a_minimum_at_the_end_of_its_range():
    def model(x, a, b):
        return np.array([optimize.minimize_scalar(lambda u, v=v: (u - a * v) ** 2, bounds=(0, b)).x for v in x])

    assert fitted(model, np.linspace(0.5, 3, 8), {"a": 0.7, "b": 1.5}).engine == "compiled"


def test_a_loop_over_the_points_with_a_bracketed_root():
    def model(x, k):
        return np.array([optimize.brentq(lambda u, v=v: u * np.exp(k * u) - v, 0, 9) for v in x])

    assert fitted(model, np.linspace(0.5, 3, 8), {"k": 0.7}).engine == "compiled"


def test_max_and_min_in_a_long_loop_do_not_branch():
    def model(x, gain):
        level = 0.0
        for step in range(40):
            level = min(max(level + gain * x * np.sin(step), 0), 1.5)
        return level

    x = np.linspace(0.1, 1, 8)
    result = gd.fit(model, gd.Dataset(x, [model(each, 0.7) for each in x], 1e-4), {"gain": 0.72})
    assert result.engine == "compiled" and result.values["gain"] == pytest.approx(0.7)


def test_a_callback_of_scipys_own_search_is_not_followed():
    def model(x, a):
        return np.array([optimize.leastsq(lambda u, v=v: u**3 - a * v, [1.0])[0][0] for v in x])

    with pytest.warns(gd.EngineWarning, match=r"handed to SciPy.s leastsq.* At .*optimize\.leastsq\("):
        fitted(model, np.array([1.0, 2.0]), {"a": 0.7})


@pytest.mark.slow
def test_scipys_solver_as_an_object():
    def model(t, k, first):
        solver = integrate.ode(lambda t, y, k: -k * y**2).set_integrator("dopri5", rtol=1e-9)
        solver.set_initial_value([first]).set_f_params(k)
        return np.array([solver.integrate(time)[0] for time in t])

    assert fitted(model, np.linspace(0.5, 3, 5), {"k": 0.7, "first": 1.5}).engine == "interpreted"


@pytest.mark.parametrize("derivatives", ["exact", "central"])
def test_a_bracket_that_fails_at_a_trial_step_rejects_it(derivatives):
    def model(x, square):
        return x * optimize.brentq(lambda u: u * u - square, 0, 9)

    x = np.arange(1.0, 5)
    result = gd.fit(model, gd.Dataset(x, 0.1 * x, 0.01), {"square": 4}, derivatives=derivatives)
    assert result.converged and result.values["square"] == pytest.approx(0.01)
    with pytest.raises(ValueError, match=r"different signs|not finite"):
        gd.fit(model, gd.Dataset(x, 0.1 * x, 0.01), {"square": -1}, derivatives=derivatives)
