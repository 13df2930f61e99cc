"""The audit catches a wrong engine, wherever the fault is, and raises no false alarm."""

import warnings

import numpy as np
import pytest
from scipy import integrate, special

import gadfit_dist as gd
from gadfit_dist.ad.graph import apply, rebuild, rewrite
from gadfit_dist.engines import compiled, compiled_vectors, for_models
from gadfit_dist.integrals.fixed_rule import fixed_integral
from gadfit_dist.kernels import kernel
from tests.support import flat, scipy_fit

X = np.linspace(0.1, 4, 40)
NOISE = np.random.default_rng(0).normal(0, 0.01, len(X))


def saturating(x, a, k):
    return a * np.arctan(k * x)


def as_integral(x, a, k):
    return a * gd.integrate(lambda t: k * np.cos(np.arctan(k * t)) ** 2, 0, x)


Y = saturating(X, 2, 0.7) + NOISE
START = {"a": 1.5, "k": 1.0}
VALUES, ERRORS, _ = scipy_fit(lambda p: (saturating(X, *p) - Y) / 0.01, [2, 0.7])


def forget_kernels():
    kernel._cached.cache_clear()
    compiled.compiled_engine.cache_clear()


@pytest.fixture
def plant(monkeypatch):
    """`plant(f)` makes every kernel compute `f(arctan(u))` where its graph says `arctan(u)`."""
    lower = kernel.lower

    def planted(fault):
        def rule(node, args):
            return fault(rebuild(node, args)) if node.op == "arctan" else rebuild(node, args)

        monkeypatch.setattr(kernel, "lower", lambda outputs, *rest: lower(rewrite(outputs, rule), *rest))
        forget_kernels()

    yield planted
    forget_kernels()


def one_warning(call, match):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    caught = [w for w in caught if w.category is not integrate.IntegrationWarning]
    assert [w.category for w in caught] == [gd.EngineWarning]
    assert match in str(caught[0].message)
    return result


def assert_right(result):
    assert result.converged
    np.testing.assert_allclose((flat(result.values) - VALUES) / ERRORS, 0, atol=1e-3)
    np.testing.assert_allclose(flat(result.stderr), ERRORS, rtol=1e-5)


FAULTS = {
    "a millionth": lambda value: value * (1 + 1e-6),
    "beyond the start's range": lambda value: value + 0.1 * apply("lt", 1.2, value) * apply("lt", value, 1.25),
    "NaN": lambda value: apply("sqrt", -value),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_in_a_kernel_costs_only_speed(plant, fault):
    plant(FAULTS[fault])
    data = gd.Dataset(X, Y, 0.01, name="run 7")
    result = one_warning(lambda: gd.fit(saturating, data, START), "in dataset 'run 7'")
    assert result.engine == "interpreted"
    assert_right(result)


@pytest.mark.parametrize("loss", ["poisson", "huber"])
def test_the_kernel_is_audited_with_any_loss(plant, loss):
    data = gd.Dataset(X, np.round(100 * Y), 1.0)
    right = gd.fit(saturating, data, {"a": 150, "k": 1}, loss=loss)
    plant(lambda value: value + 1e-3)
    result = one_warning(lambda: gd.fit(saturating, data, {"a": 150, "k": 1}, loss=loss), "does not give the values")
    np.testing.assert_allclose(flat(result.values), flat(right.values), rtol=1e-6)


@pytest.mark.slow
def test_a_fault_in_an_integrands_kernel_is_seen_by_the_numpy_quadrature(plant):
    plant(lambda value: value * 1.01)
    assert_right(one_warning(lambda: gd.fit(as_integral, gd.Dataset(X, Y, 0.01), START), "does not give the values"))


def test_the_other_entry_points_have_the_same_guard(plant):
    plant(lambda value: value + 1e-3)

    def residuals(p):
        return (saturating(X, *p) - Y) / 0.01

    for solve in (gd.least_squares, lambda f, start: gd.minimize(lambda p: np.sum(f(p) ** 2), start)):
        result = one_warning(lambda solve=solve: solve(residuals, [1.5, 1]), "does not give the values")
        assert (result.converged, result.engine) == (True, "interpreted")
        np.testing.assert_allclose((result.x - VALUES) / ERRORS, 0, atol=1e-3)
    assert one_warning(lambda: gd.compile(np.arctan)(1.0), "does not give the values") == np.pi / 4


WRONG_RULE = gd.operation(np.arctan, lambda u: 1.02 / (1 + u * u))


def test_a_wrong_derivative_is_caught():
    def model(x, a, k):
        return a * WRONG_RULE(k * x)

    result = one_warning(lambda: gd.fit(model, gd.Dataset(X, Y, 0.01), START), "does not give the derivatives")
    assert result.engine == "finite-difference"
    assert_right(result)
    found = one_warning(lambda: gd.least_squares(lambda p: model(X, *p) - Y, [1.5, 1], weights=1e4), "derivatives")
    np.testing.assert_allclose(found.stderr, ERRORS, rtol=1e-5)
    assert one_warning(lambda: gd.grad(WRONG_RULE)(1.0), "derivatives") == pytest.approx(0.5)
    assert one_warning(lambda: gd.grad(WRONG_RULE)(X), "derivatives") == pytest.approx(1 / (1 + X * X))
    assert one_warning(lambda: gd.jvp(WRONG_RULE)(X, X), "derivatives") == pytest.approx(X / (1 + X * X))
    assert one_warning(lambda: gd.vjp(WRONG_RULE)(X, X), "derivatives") == pytest.approx(X / (1 + X * X))


def lies_to_tracers(x, a, k, blank):
    """It is right on every engine only where `blank` is zero."""
    return saturating(x, a, k) + blank * (0.1 * x if type(a) is np.float64 else 0)


@pytest.mark.parametrize("place", [0, 17, 39])
def test_the_one_dataset_that_shows_a_fault_is_found(place):
    blank = np.arange(40) == place
    data = [gd.Dataset(X, lies_to_tracers(X, np.float64(2), 0.7, b), 0.01) for b in blank]
    params = {**START, "blank": gd.Local(1.0 * blank, fixed=True)}
    result = one_warning(lambda: gd.fit(lies_to_tracers, data, params), f"in dataset {place}")
    assert flat(result.values)[:2] == pytest.approx([2, 0.7])


def test_an_earlier_fit_vouches_for_nothing():
    data = gd.Dataset(X, lies_to_tracers(X, np.float64(2), 0.7, 1), 0.01)
    assert gd.fit(lies_to_tracers, data, {**START, "blank": gd.Param(0, fixed=True)}).engine == "compiled"
    result = one_warning(lambda: gd.fit(lies_to_tracers, data, {**START, "blank": 0.0}), "does not give")
    assert flat(result.values) == pytest.approx([2, 0.7, 1])


def test_a_derived_parameter_is_audited():
    params = {**START, "area": gd.Derived(lambda a, k: a * k + (type(a) is np.float64))}
    result = one_warning(lambda: gd.fit(saturating, gd.Dataset(X, Y, 0.01), params), "derived parameter 'area'")
    assert result.values["area"] == pytest.approx(VALUES.prod() + 1, rel=1e-5)


def test_a_stopped_fit_is_audited_too(plant):
    right = gd.fit(saturating, gd.Dataset(X, Y, 0.01), START, callback=lambda state: state.iteration == 2)
    plant(lambda value: value + 1e-3)
    with gd.Fitter(saturating, gd.Dataset(X, Y, 0.01), START) as fitter:
        fitter.step(), fitter.step()
        result = one_warning(fitter.result, "does not give the values")
    assert (result.status, result.iterations) == ("stopped", 2)
    assert result.chi2 == pytest.approx(right.chi2)


def test_a_fit_that_changed_its_engine_resumes_from_its_checkpoint(plant, tmp_path):
    plant(lambda value: value + 1e-3)
    for _ in range(2):
        with pytest.warns(gd.EngineWarning):
            assert_right(gd.fit(saturating, gd.Dataset(X, Y, 0.01), START, checkpoint=tmp_path / "fit.npz"))


@pytest.mark.slow
def test_a_script_whose_quad_only_warns_keeps_scipys():
    def model(x, a, k):
        return saturating(x, a, k) + 1e-9 * a * integrate.quad(lambda t: 1 / t, 0, 1)[0]

    assert_right(one_warning(lambda: gd.fit(model, gd.Dataset(X, Y, 0.01), START), "stands in for its SciPy solver"))


HONEST = {
    "terms that cancel": (lambda x, a, k: a * (1 - np.cos(1e-5 * k * x)) * 1e10 + k * x, 0),
    "a large offset": (lambda x, a, k: a * np.sin(x / 0.7 - (k + 2459000) / 0.7), 2459000),
    "a kink on a point": (lambda x, a, k: a * abs(x - X[7] * k / 0.7), 0),
    "a stopped gradient": (lambda x, a, k: saturating(x, a, k) + 1e-2 * gd.stop_gradient(k), 0),
    "an absolute tolerance": (lambda x, a, k: a * gd.integrate(lambda t: abs(np.sin(k * t)), 0, x, atol=1e-4), 0),
    "overflow on the way": (lambda x, a, k: a * x / (1 + np.exp(400 * (x - 2))) + special.erf(k * x), 0),
}


@pytest.mark.parametrize("case", HONEST)
def test_no_false_alarm(case):
    model, offset = HONEST[case]
    with np.errstate(all="ignore"):
        y = model(X + offset, 2, 0.7)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gd.FitWarning)
        result = gd.fit(model, gd.Dataset(X + offset, y, 0.01), {"a": 1.9, "k": 0.7})
    assert result.engine == "compiled"


def test_a_derivative_stays_exact_where_the_function_is_lost_in_rounding():
    assert gd.grad(lambda x: np.log(1 + np.exp(x)))(-40.0) == pytest.approx(np.exp(-40), rel=1e-12, abs=0)
    assert gd.grad(lambda x: 1 - special.erf(x))(7.0) == pytest.approx(
        -2 * np.exp(-49) / np.sqrt(np.pi), rel=1e-12, abs=0
    )


@pytest.mark.parametrize("module", [for_models, compiled_vectors])
def test_a_fault_of_ours_is_not_blamed_on_the_function(monkeypatch, module):
    def solve():
        if module is for_models:
            return gd.fit(saturating, gd.Dataset(X, Y, 0.01), START)
        return gd.least_squares(lambda p: saturating(X, *p) - Y, [1.5, 1])

    name = "traits_of" if module is for_models else "accuracy_of"
    monkeypatch.setattr(module, name, divmod)  # a TypeError in our code
    assert one_warning(solve, "a fault in gadfit-dist, not in the function").converged
    monkeypatch.delattr(module, name)
    with pytest.raises(NameError) as raised:
        solve()
    assert "a fault in gadfit-dist" in raised.value.__notes__[0]


@pytest.mark.parametrize("integrand", [lambda t, a: a / t, lambda t, a: np.sqrt(a - 3 * t), lambda t, a: np.exp(a / t)])
def test_a_failed_integral_is_an_error_everywhere(integrand):
    def f(a):
        return gd.integrate(lambda t: integrand(t, a), 0, 1)

    for call in (
        lambda: gd.grad(f)(1.0),
        lambda: gd.grad(f)(np.array([1.0, 2.0])),
        lambda: gd.compile(f)(1.0),
        lambda: gd.compile(gd.grad(f))(1.0),
        lambda: gd.least_squares(lambda p: [f(p[0])], [1.0]),
        lambda: gd.minimize(lambda p: f(p[0]), [1.0]),
    ):
        with pytest.raises(gd.IntegrationError):
            call()


def test_the_fixed_rule_against_closed_forms():
    rates = np.array([0.5, 3.0])
    found = fixed_integral(lambda t: np.exp(-rates * t * t), np.array(0.0), np.array(np.inf), (2,), 512)
    np.testing.assert_allclose(found, np.sqrt(np.pi / rates) / 2, rtol=1e-9)
    np.testing.assert_allclose(fixed_integral(np.cos, np.array(1.0), rates, (2,), 64), np.sin(rates) - np.sin(1))
    assert fixed_integral(np.exp, np.array(-np.inf), rates, (2,), 64) is None


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gadfit_dist.FitWarning")
@pytest.mark.parametrize("tolerance", [1e-9, 1e-6])
def test_the_slope_of_a_bisections_last_interval_is_not_that_of_its_root(tolerance):
    def bisected(x, a, k):
        lower, upper = 0, 2 * k
        while upper - lower > tolerance:
            middle = (lower + upper) / 2
            if np.tan(middle) < k * x:
                lower = middle
            else:
                upper = middle
        return a * middle

    x, y = X[::5], saturating(X, 2, 0.7)[::5] + NOISE[::5]
    values, errors, _ = scipy_fit(lambda p: (saturating(x, *p) - y) / 0.01, [2, 0.7])
    with pytest.warns(gd.EngineWarning):
        result = gd.fit(bisected, gd.Dataset(x, y, 0.01), {"a": 1.9, "k": 0.75})
    np.testing.assert_allclose(flat(result.values), values, atol=0.02 * min(errors))
    np.testing.assert_allclose(flat(result.stderr), errors, rtol=0.01)


def test_the_error_of_a_loose_solve_ivp_is_not_blamed_on_the_engine():
    def swing(t, w, rtol=0.05):
        return integrate.solve_ivp(lambda t, y: [y[1], -w * w * y[0]], (0, 4), [1, 0], t_eval=t, rtol=rtol).y[0]

    assert abs(swing(X, 5.0) - np.cos(5 * X)).max() > 0.05
    result = gd.fit(lambda t, w: swing(t, w), gd.Dataset(X, np.cos(5 * X), 0.01), {"w": 5.05})
    assert result.engine == "compiled" and result.values["w"] == pytest.approx(5)


def test_a_solver_that_gives_up_at_a_trial_step_rejects_it():
    short = []

    def model(x, k):
        if k > 2.1:
            short.append(k)
            return x[:3]
        return np.exp(k) * x

    result = gd.fit(model, gd.Dataset(X, np.exp(2) * X, 0.01), {"k": 1.3}, derivatives="central")
    assert short and result.values["k"] == pytest.approx(2)
