"""ODEs with jumps, pulses, impulses and switches; their tolerances; and the sharing of solves."""

import math

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gadfit_dist as gd
from gadfit_dist.ad.evaluate import evaluate
from gadfit_dist.ad.graph import ONE, placeholder
from gadfit_dist.ad.modes import reverse
from gadfit_dist.ad.serial import from_json
from gadfit_dist.engines.audit import unaudited
from gadfit_dist.equations import ode_solver, trajectory


def infused(t, k, windows):
    """y' = 1 - k y within the windows and -k y outside, from rest. In mpmath, so that it can be differentiated."""
    return sum(mp.exp(-k * max(t - stop, 0)) - mp.exp(-k * max(t - start, 0)) for start, stop in windows) / k


def derivatives(function, p):
    units = np.eye(len(p), dtype=int)
    first = [float(mp.diff(function, p, unit.tolist())) for unit in units]
    return first, [[float(mp.diff(function, p, (a + b).tolist())) for a in units] for b in units]


# The input as a function of time, a start and a length; and the windows in which it is 1.
INPUTS = {
    "a window": (lambda t, a, w: np.where((t > a) & (t < a + w), 1, 0), lambda a, w: [(a, a + w)]),
    "Python's if": (lambda t, a, w: 1.0 if a <= t < a + w else 0.0, lambda a, w: [(a, a + w)]),
    "steps": (lambda t, a, w: np.heaviside(t - a, 0.5) - np.heaviside(t - a - w, 0.5), lambda a, w: [(a, a + w)]),
    "abs": (lambda t, a, w: 1.0 * (abs(t - a) < w), lambda a, w: [(a - w, a + w)]),
    "a square": (lambda t, a, w: 1.0 * ((t - a) ** 2 < w * w), lambda a, w: [(a - w, a + w)]),
    "a negated place": (lambda t, a, w: (np.sign(t - a) + np.sign(-t + a + w)) / 2, lambda a, w: [(a, a + w)]),
    "a period": (lambda t, a, w: 1.0 * (t % a < w), lambda a, w: [(i * a, i * a + w) for i in range(4)]),
    "a sine": (
        lambda t, a, w: 1.0 * (np.cos(2 * np.pi * (t / a - 0.5)) > np.cos(2 * np.pi * w / a)),
        lambda a, w: [((i + 0.5) * a - w, (i + 0.5) * a + w) for i in range(3)],
    ),
}


@pytest.mark.parametrize("name", INPUTS)
@pytest.mark.slow
def test_short_inputs_from_rest_and_their_derivatives(name):
    rate, windows = INPUTS[name]

    def last(p):
        return gd.odeint(lambda t, y: [rate(t, p[1], p[2]) - p[0] * y[0]], [0.0], 75.0)[0]

    p = [0.03, 23.0, 0.01]
    first, second = derivatives(lambda k, a, w: infused(75, k, windows(a, w)), p)
    assert_allclose(last(p), float(infused(75, p[0], windows(*p[1:]))), rtol=1e-6)
    assert_allclose(gd.grad(last)(p), first, rtol=1e-4)
    if name in ("a window", "a period"):
        assert_allclose(gd.hessian(last)(p), second, rtol=1e-4, atol=1e-8)


WIDTH = 1e-4
GAUSSIAN_AREA = WIDTH * np.sqrt(np.pi)
PULSES = {
    "Gaussian": (lambda t: np.exp(-(((t - 37) / WIDTH) ** 2)), GAUSSIAN_AREA),
    "hollow": (lambda t: ((t - 37) / WIDTH) ** 2 * np.exp(-(((t - 37) / WIDTH) ** 2)), GAUSSIAN_AREA / 2),
    "periodic": (lambda t: np.exp(-(((t % 24 - 13) / WIDTH) ** 2)), 4 * GAUSSIAN_AREA),
    "sech": (lambda t: 1 / np.cosh((t - 37) / WIDTH) ** 2, 2 * WIDTH),
    "soft edges": (lambda t: np.tanh((t - 37) / WIDTH) - np.tanh((t - 37.01) / WIDTH), 0.02),
    "log-normal": (lambda t: np.exp(-((np.log(t / 37) / WIDTH) ** 2)) / (t + 1e-300), GAUSSIAN_AREA),
    "no closed form": (
        lambda t: np.exp(-(((t + np.exp(t / 9) - 99) / WIDTH) ** 2)) * (9 + np.exp(t / 9)),
        9 * GAUSSIAN_AREA,
    ),
    "a comb": (lambda t: np.sin(np.pi * t / 33) ** 20000, 99 * float(mp.binomial(20000, 10000) / mp.mpf(4) ** 10000)),
}


@pytest.mark.parametrize("name", PULSES)
def test_narrow_pulses(name):
    pulse, area = PULSES[name]
    assert gd.odeint(lambda t, y: [pulse(t)], [0.0], 99.0) == pytest.approx(area, rel=1e-6)


def test_a_spike_in_a_table():
    knots = np.array([0, 40, 40.001, 40.003, 100])
    y = gd.odeint(lambda t, y: [np.interp(t, knots, [0, 0, 2, 0, 0])], [0.0], [40.001, 99])[0]
    assert_allclose(y, [0.001, 0.003], rtol=1e-7)


def test_impulses_that_move_and_their_one_sensitivity_per_parameter(monkeypatch):
    def last(p):
        doses = [(p[1] + 2 * i, [p[2] * (i + 1)]) for i in range(6)]
        return gd.odeint(lambda t, y: [-p[0] * y[0]], [0.0], 9.0, impulses=doses)[0]

    def exact(k, lag, dose):
        return sum(dose * (i + 1) * mp.exp(-k * (9 - lag - 2 * i)) for i in range(5))

    sizes, solve = [], ode_solver.solve
    monkeypatch.setattr(ode_solver, "solve", lambda *args: sizes.append(args[0].state_count) or solve(*args))
    first, second = derivatives(exact, [0.3, 0.4, 2.0])
    assert_allclose(gd.grad(last)([0.3, 0.4, 2.0]), first, rtol=1e-6)
    assert max(sizes) == 4
    assert_allclose(gd.hessian(last)([0.3, 0.4, 2.0]), second, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("sin", [np.sin, math.sin])
def test_the_state_at_the_time_of_an_impulse_includes_it(sin):
    doses = [(0, [1]), (0.3, [10]), (0.3, [20]), (-1, [100]), (5, [1000])]
    y = gd.odeint(lambda t, y: [sin(0 * t)], [0.0], [-2, -1, -0.5, 0, 0.2, 0.3, 5], impulses=doses)[0]
    assert y.tolist() == [-100, 0, 0, 1, 1, 31, 1031]


def test_points_and_max_step_where_the_rates_cannot_be_read():
    def rhs(t, y):
        return [1.0 if 50 < float(t) < 50.1 else 0.0]

    assert gd.odeint(rhs, [0.0], 99.0, points=[50, 50.1]) == pytest.approx(0.1, rel=1e-8)
    assert gd.odeint(rhs, [0.0], 99.0, max_step=0.05) == pytest.approx(0.1, rel=1e-5)


def test_a_switch_on_the_state_is_an_event():
    def last(p):
        return gd.odeint(lambda t, y: [np.where(y[0] > p[1], -p[0] * y[0], -p[2])], [3.0], 4.0, rtol=1e-11)[0]

    def exact(k, level, rate):
        return level - rate * (4 - mp.log(3 / level) / k)

    first, second = derivatives(exact, [0.7, 1.2, 0.1])
    assert_allclose(gd.grad(last)([0.7, 1.2, 0.1]), first, rtol=1e-7)
    assert_allclose(gd.hessian(last)([0.7, 1.2, 0.1]), second, rtol=1e-5, atol=1e-8)


def test_an_impulse_that_throws_a_switch():
    def last(at):
        return gd.odeint(lambda t, y: [0.1, 1.0 * (y[0] > 1)], [0, 0], 3.0, impulses=[(at, [5, 0])])[1]

    assert_allclose([last(1.0), gd.grad(last)(1.0)], [2, -1], rtol=1e-8)


def test_a_rate_that_is_singular_at_the_start():
    assert gd.odeint(lambda t, y: -0.6 * t**-0.4 * y, [1.0], 2.0) == pytest.approx(np.exp(-(2**0.6)), rel=1e-6)


def test_a_derivative_that_cannot_be_solved_for_is_an_error():
    with pytest.raises(gd.OdeError, match="stopped at t"):
        gd.grad(lambda k: gd.odeint(lambda t, y: k * y * y, [1.0], 2.0)[0])(1.0)


def test_a_tank_runs_dry():
    y = gd.odeint(lambda t, y: [np.where(y[0] > 0, -np.sqrt(y[0]), 0)], [1.0], [1, 3])[0]
    assert_allclose(y, [0.25, 0], atol=1e-8)


def test_a_switch_that_never_settles_is_refused_by_name():
    with pytest.raises(gd.OdeError, match=r"t = 1, .*switch that depends on the state"):
        gd.odeint(lambda t, y: [-np.sign(y[0])], [1.0], [2.0])


@pytest.mark.parametrize("unit", [1e-30, 1e-9, 1, 1e25])
def test_the_default_tolerance_follows_each_state(unit):
    def rhs(t, y):
        return [-1e-3 * y[0], unit * (t > 12) - y[1], y[1] - 2 * y[2]]

    s = np.array([0.5, 3.0])
    y = gd.odeint(rhs, [1e6, 0, 0], 12 + s)
    assert_allclose(y[1:] / unit, [1 - np.exp(-s), (1 - np.exp(-s)) ** 2 / 2], rtol=1e-6)


@pytest.mark.parametrize("unit", [1, 1e20])
def test_a_ramp_from_rest(unit):
    y = gd.odeint(lambda t, y: [unit * np.maximum(t - 12, 0), y[0]], [0, 0], 15.0)
    assert_allclose(y / unit, [4.5, 4.5], rtol=1e-6)


def test_a_start_far_from_zero_loses_no_digits():
    assert gd.odeint(lambda t, y: -y, [1.0], 9e9 + 2, 9e9) == pytest.approx(np.exp(-2), rel=1e-5)


def test_a_state_that_is_only_rounding_error():
    y = gd.odeint(lambda t, y: [-y[0], (y[0] + 0.1) * 3 - 3 * y[0] - 0.1 * 3], [1.0, 0.0], 2.0)
    assert_allclose(y, [np.exp(-2), 0], atol=1e-7)


def test_the_observables_of_one_system_share_a_solve(monkeypatch):
    def system(t, k1, k2):
        return gd.odeint(lambda t, y: [-k1 * y[0], k1 * y[0] - k2 * y[1]], [1.0, 0.0], t)

    early, late = np.linspace(0.1, 3, 30), np.linspace(0.2, 7, 40)
    data = [
        gd.Dataset(early, 5 * np.exp(-2 * early), 0.01, name="first"),
        gd.Dataset(late, 2 * (np.exp(-late) - np.exp(-2 * late)), 0.01, name="second"),
    ]
    models = [lambda t, scale, k1, k2: scale * system(t, k1, k2)[0], lambda t, k2, k1: system(t, k1, k2)[1]]
    sizes, begin = [], trajectory.Trajectory.begin
    monkeypatch.setattr(trajectory.Trajectory, "begin", lambda *args: sizes.append(len(args[1].first)) or begin(*args))
    with unaudited():  # the audit's solves are no part of a pass
        result = gd.fit(models, data, {"k1": 1.51, "k2": 0.77, "scale": 4}, threads=1)
    assert_allclose([result.values[name] for name in ("k1", "k2", "scale")], [2, 1, 5], rtol=1e-6)
    assert 0 < sum(size > 2 for size in sizes) <= result.evaluations["passes"]


def test_a_solution_does_not_depend_on_what_was_asked_before(monkeypatch):
    def solution(t):
        return gd.odeint(lambda t, y: [y[1], -1.234 * y[0]], [1.0, 0.5], t, max_steps=400)

    t = np.arange(1.0, 100)
    resumed = np.hstack([solution(t[:3]), solution(t)[:, 3:]])
    with pytest.raises(gd.OdeError, match="max_steps"):
        solution([99.0])
    monkeypatch.setattr(ode_solver, "_shelf", ode_solver._Shelf())
    monkeypatch.setattr(trajectory, "_MOST_RECORD_BYTES", 0)
    assert resumed.tolist() == solution(t).tolist()


@pytest.mark.parametrize("method", ["bdf", "adams"])
def test_a_solver_that_is_used_again_gives_the_same_bits(method, monkeypatch):
    def solution(k):
        return gd.odeint(lambda t, y: [y[1], k * (t % 2.5 < 0.7) - k * y[0] ** 3], [1, 0], [1, 9], method=method)

    monkeypatch.setattr(ode_solver, "_shelf", ode_solver._Shelf())
    fresh = solution(3.3)
    monkeypatch.setattr(ode_solver, "_MOST_KEPT_TRAJECTORIES", 1)
    solution(50.0)
    assert solution(3.3).tolist() == fresh.tolist()


def test_an_ode_of_the_first_format():
    """y' = (t < p0) - y from y(0) = 0, with its switch still in the rate."""
    instructions = [
        *(["var", [], [1, 0]], ["var", [], [1, 1]], ["input", [], ["x", 0]], ["input", [], ["p", 0]]),
        *(["const", [], (0.0).hex()], ["const", [], (1e-12).hex()], ["lt", [0, 3], None], ["sub", [6, 1], None]),
        ["ode", [0, 1, 2, 4, 4, 5, 7], [2, 4, [1e-9, 10000, "BDF"]]],
        ["ode_state", [8], 0],
    ]
    (value,) = from_json({"instructions": instructions, "outputs": [9]}).outputs
    x, until = placeholder("x"), placeholder("p")
    found = evaluate([value, *reverse({value: ONE}, [until])], {x: 3.0, until: 1.0})
    assert_allclose(found, [np.exp(-2) - np.exp(-3), np.exp(-2)], rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"impulses": [(1, [1, 2])]}, "an impulse changes 2"),
        ({"impulses": [1, 2]}, "a pair"),
        ({"max_step": 0}, "max_step > 0"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(gd.InputError, match=message):
        gd.odeint(lambda t, y: -y, [1.0], [1], **arguments)


def test_a_state_that_is_only_rounding_is_not_solved_for_again(monkeypatch):
    solves = []
    sample = ode_solver._sample
    monkeypatch.setattr(ode_solver, "_sample", lambda *args: solves.append(1) or sample(*args))
    t = np.linspace(0.5, 3, 6)
    with unaudited():
        first, _, nothing = gd.odeint(lambda t, y: [-y[0], -y[1], 3 * y[0] - y[1]], [0.1, 0.3, 0], t)
    assert_allclose(first, 0.1 * np.exp(-t), rtol=1e-7)
    assert 0 < abs(nothing).max() < 1e-14
    assert len(solves) == 1
