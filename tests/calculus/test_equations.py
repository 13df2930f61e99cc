import math
import subprocess
import sys

import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, special

import gadfit_dist as gd
from gadfit_dist.engines.audit import unaudited
from gadfit_dist.equations import ode_solver as odes
from tests.support import assert_same_bits


@pytest.mark.parametrize("search", [(0.0, 50.0), (1.0,)])
def test_roots_and_their_derivatives(search):
    def lambert(a):
        return gd.find_root(lambda w: w * np.exp(w) - a, *search)

    a = np.array([0.01, 1, 300])
    np.testing.assert_allclose(lambert(a), special.lambertw(a).real, rtol=1e-14)
    third = gd.grad(gd.grad(gd.grad(lambert)))
    np.testing.assert_allclose([third(2.0), gd.compile(third)(2.0)], float(mp.diff(mp.lambertw, 2, 3).real), rtol=1e-11)


def test_no_root_is_nan():
    assert np.isnan([gd.find_root(np.cosh, -1, 2), gd.find_root(np.cosh, 0.5), gd.find_root(np.tan, 1, 2)]).all()
    assert gd.find_root(math.sin, 3, 4) == pytest.approx(np.pi, rel=1e-15)
    assert gd.find_root(np.sin, 0, 1) == gd.find_root(np.sin, -1, 2) == 0


def test_an_implicit_model_in_a_fit():
    def kepler(mean, eccentricity, scale):
        return scale * gd.find_root(lambda e: e - eccentricity * np.sin(e) - mean, 0, 7)

    anomaly = np.linspace(0.1, 6, 40)
    result = gd.fit(kepler, gd.Dataset(anomaly - 0.6 * np.sin(anomaly), 2 * anomaly), {"eccentricity": 0.2, "scale": 1})
    assert result.engine == "compiled"
    np.testing.assert_allclose(list(result.values.values()), [0.6, 2], rtol=1e-12)


@pytest.mark.parametrize("method", ["bdf", "adams"])
def test_times_in_any_order(method):
    t = np.array([3, 0.5, 1, 3, -2, 1, 0.5])
    for sin in (np.sin, math.sin):
        states = gd.odeint(
            lambda t, y, sin=sin: [y[1], sin(0 * t) - y[0]], [np.sin(0.5), np.cos(0.5)], t, 0.5, method=method
        )
        np.testing.assert_allclose(states, [np.sin(t), np.cos(t)], atol=2e-7)
    assert gd.odeint(lambda t, y: -y, 1.0, 2.0).tolist() == pytest.approx([np.exp(-2)], rel=1e-7)


def test_fazang_sensitivities_against_the_closed_form():
    times = [1.0, 2.0, 3.0]

    def solution(p):
        return gd.odeint(lambda t, y: [y[1], np.sin(p[0] * p[1] * p[2] * t)], [p[3], p[4]], times, rtol=1e-11)

    def exact(t, state, omega, d1, d2, a, b):
        k = omega * d1 * d2
        return [a + b * t + t / k - mp.sin(k * t) / k**2, b + (1 - mp.cos(k * t)) / k][state]

    p, units = [0.5, 1.0, 1.0, 1.2, 1.8], np.eye(5, dtype=int).tolist()
    wanted = [
        [[float(mp.diff(lambda *p, t=t, s=s: exact(t, s, *p), p, unit)) for unit in units] for t in times]
        for s in (0, 1)
    ]
    np.testing.assert_allclose(
        [gd.jacobian(solution)(p), gd.compile(gd.jacobian(solution))(p)], [wanted] * 2, rtol=1e-7, atol=1e-9
    )


def test_second_derivatives_with_respect_to_rate_start_and_time():
    def state(p):
        return gd.odeint(lambda t, y: [-p[0] * t * y[0]], [2.0], p[2], p[1], rtol=1e-11)[0]

    p, units = [0.7, 0.4, 1.5], np.eye(3, dtype=int)
    wanted = [
        [float(mp.diff(lambda k, t0, t: 2 * mp.exp(-k * (t * t - t0 * t0) / 2), p, (a + b).tolist())) for a in units]
        for b in units
    ]
    np.testing.assert_allclose(gd.hessian(state)(p), wanted, rtol=1e-6)


def robertson_rates(y, k1, k2, k3):
    return [-k1 * y[0] + k3 * y[1] * y[2], k1 * y[0] - k2 * y[1] ** 2 - k3 * y[1] * y[2], k2 * y[1] ** 2]


def robertson(x, k1, k2, k3, first):
    t, species = x
    states = gd.odeint(lambda t, y: robertson_rates(y, k1, k2, k3), [first, 0, 0], t)
    return np.where(species == 0, states[0], 1e4 * states[1])


@pytest.mark.slow
def test_robertson_as_a_global_fit(client, monkeypatch):
    generator, data, rates = np.random.default_rng(0), [], (0.04, 3e7, 1e4)
    for first in (1.0, 0.5, 2.0):
        t = np.geomspace(1e-4, 1e3, 20)
        y = integrate.solve_ivp(
            lambda t, y: robertson_rates(y, *rates), (0, 1e3), [first, 0, 0], "LSODA", t, rtol=1e-10, atol=1e-14
        ).y
        order = generator.permutation(40)
        x = np.array([np.tile(t, 2), np.repeat([0, 1], 20)])
        data.append(gd.Dataset(x[:, order], np.append(y[0], 1e4 * y[1])[order] + generator.normal(0, 1e-3, 40), 1e-3))
    start = {"k1": 0.06, "k2": 2e7, "k3": 2e4, "first": gd.Local([1, 0.5, 1.5], fixed=[True, True, False])}
    solves, solve = [], odes.solve
    monkeypatch.setattr(odes, "solve", lambda *args: solves.append(args[0].state_count) or solve(*args))
    with unaudited():  # the audit's solves are no part of a pass
        result = gd.fit(robertson, data, start)
    assert (result.converged, result.engine) == (True, "compiled")
    for name, truth in zip(("k1", "k2", "k3"), rates, strict=True):
        assert abs(result.values[name] - truth) < 3 * result.stderr[name] < 0.03 * truth
    assert abs(result.values["first"][2] - 2) < 3 * result.stderr["first"][2]
    assert sum(states > 3 for states in solves) == 3 * result.evaluations["passes"]
    assert solves.count(3) <= 4  # the check of the tape
    spread = gd.fit(robertson, data, start, client=client)
    assert_same_bits(spread, result)
    assert len(spread.workers) == 2


def explosion(t, k):
    return gd.odeint(lambda t, y: k * y * y, [1.0], t)[0]


def test_a_failed_solve_is_an_error_at_the_start_and_a_rejected_step_later():
    t = np.linspace(0, 0.97, 20)
    data = gd.Dataset(t, 1 / (1 - t), name="runaway")
    with pytest.raises(gd.OdeError, match=r"'runaway'.*stopped at t = 0\.(49999|5)"):
        gd.fit(explosion, data, {"k": 2.0})
    result = gd.fit(explosion, data, {"k": 0.3})
    assert result.converged
    assert result.evaluations["chi2"] > result.iterations + 1
    assert result.values["k"] == pytest.approx(1, rel=1e-6)


def test_the_step_limit():
    with pytest.raises(gd.OdeError, match="stopped at t"):
        gd.odeint(lambda t, y: [y[1], -y[0]], [0, 1], [1000], max_steps=50)


def test_a_switch_time_as_a_parameter_is_not_differentiated_wrongly():
    def dosed(t, until):
        return gd.odeint(lambda s, y: np.where(s < until, 1.0, 0.0) - y, [0.0], t)[0]

    t = np.linspace(0.1, 4, 15)
    y = -np.expm1(-np.minimum(t, 1.5)) * np.exp(-np.maximum(t - 1.5, 0))
    result = gd.fit(dosed, gd.Dataset(t, y + 1e-3 * np.cos(9 * t)), {"until": 1.2})
    assert result.engine == "compiled"
    assert result.values["until"] == pytest.approx(1.5, abs=2e-3)


def test_coefficients_that_depend_on_x():
    def model(x, k):
        return gd.odeint(lambda t, y: -k * x * y, [1.0], 1.0)[0]

    x = np.linspace(0.1, 2, 6)
    result = gd.fit(model, gd.Dataset(x, np.exp(-0.7 * x)), {"k": 1})
    assert result.engine == "compiled"
    assert result.values["k"] == pytest.approx(0.7, rel=1e-6)


def test_a_wrong_number_of_rates():
    with pytest.raises(gd.InputError, match="2 initial values, but its right-hand side returns 1"):
        gd.odeint(lambda t, y: [y[0]], [1, 2], [1])


@pytest.mark.slow
def test_a_failed_solve_prints_nothing():
    program = (
        "import contextlib, gadfit_dist as gd\n"
        "with contextlib.suppress(gd.OdeError):\n"
        "    print(gd.odeint(lambda t, y: [y[0] ** 2], [1.0], [2.0]))"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert done.stdout + done.stderr == ""
