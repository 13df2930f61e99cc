"""Tables against closed forms: at every point, and through whole fits."""

from functools import partial

import numpy as np
import pytest
from scipy import special

import gadfit_dist as gd
from gadfit_dist.cli.main import main
from gadfit_dist.passes import accuracy
from gadfit_dist.passes.accuracy import EXACT, control_for
from gadfit_dist.passes.pointwise import ask_here
from gadfit_dist.passes.prepared_problem import PreparedProblem
from gadfit_dist.passes.requests import NormalBlock
from gadfit_dist.passes.spot_check import PickSpots, Stride
from tests.support import assert_same_bits, flat, scipy_fit
from tests.tabulation.one_pass import tabulated

X = np.random.default_rng(0).uniform(-3, 30, 6000)


class Counter:
    """An operation that is zero, and counts the nodes of the integrand that it is added to."""

    def __init__(self):
        self.nodes = 0
        self.zero = gd.operation(self._count, lambda t: 0)

    def _count(self, t):
        self.nodes += np.size(t)
        return np.zeros(np.shape(t))

    def nodes_of(self, compute):
        self.nodes = 0
        return compute(), self.nodes


def normal(t, width):
    return np.exp(-0.5 * (t / width) ** 2) / (width * np.sqrt(2 * np.pi))


def blurred_decay(x, rate, width, zero=lambda t: 0):
    return gd.integrate(lambda t: np.exp(-rate * t) * normal(x - t, width) + zero(t), 0, x + 12)


def blurred_decay_exactly(x, rate, width):
    return 0.5 * np.exp(rate * (rate * width**2 / 2 - x)) * special.erfc((rate * width - x / width) / np.sqrt(2))


def line_on_a_slope(t, height, width):
    return 40 + t + height * normal(t - 17.31, width)


def blurred_line_exactly(x, a):
    return line_on_a_slope(x, a, np.hypot(0.004, 0.003))


CASES = {
    "a tail of many decades": (lambda x, a: blurred_decay(x, a, 0.5), lambda x, a: blurred_decay_exactly(x, a, 0.5)),
    "a narrow line under a moving response": (
        lambda x, a: gd.integrate(lambda t: line_on_a_slope(t, a, 0.004) * normal(x - t, 0.003), x - 1, x + 1),
        blurred_line_exactly,
    ),
    "a narrow line that moves under the response": (
        lambda x, a: gd.integrate(lambda s: line_on_a_slope(x - s, a, 0.004) * normal(s, 0.003), -0.03, 0.03),
        blurred_line_exactly,
    ),
    "a narrow line that the bounds pass over": (
        lambda x, a: gd.integrate(lambda t: line_on_a_slope(t, a, 0.004), x - 0.01, x + 0.01),
        lambda x, a: 0.02 * (40 + x) + a * (special.ndtr((x - 17.3) / 0.004) - special.ndtr((x - 17.32) / 0.004)),
    ),
    "a narrow line behind a slit": (
        lambda x, a: gd.integrate(lambda t: line_on_a_slope(t, a, 0.004) * (abs(x - t) < 0.01), -4, 31),
        lambda x, a: 0.02 * (40 + x) + a * (special.ndtr((x - 17.3) / 0.004) - special.ndtr((x - 17.32) / 0.004)),
    ),
    "a narrow line at a place without a closed form": (
        lambda x, a: gd.integrate(lambda t: (1 + np.exp(-(((np.sin(x) + x - 17) / 0.004) ** 2))) * a, 0, x),
        lambda x, a: (1 + np.exp(-(((np.sin(x) + x - 17) / 0.004) ** 2))) * a * x,
    ),
    "a kink": (
        lambda x, a: gd.integrate(lambda t: np.where(t < x, np.exp(-a * t), 0), 3.999, 9.7),
        lambda x, a: (np.exp(-a * 3.999) - np.exp(-a * np.clip(x, 3.999, 9.7))) / a,
    ),
    "a narrow box": (
        lambda x, a: gd.integrate(lambda t: np.where(abs(x - 11.1) < 0.02, 2, 1) * np.exp(a * x * t / 30), 0, 1),
        lambda x, a: np.where(abs(x - 11.1) < 0.02, 2, 1) * special.exprel(a * x / 30),
    ),
    "a staircase": (
        lambda x, a: gd.integrate(lambda t: (1 + (np.sin(x) > 0.9999)) * np.exp(a * x * t / 30), 0, 1),
        lambda x, a: (1 + (np.sin(x) > 0.9999)) * special.exprel(a * x / 30),
    ),
    "a value of its own at one x": (
        lambda x, a: gd.integrate(lambda t: np.where(x == X[7], 5, np.exp(a * x * t / 30)), 0, 1),
        lambda x, a: np.where(x == X[7], 5, special.exprel(a * x / 30)),
    ),
    "a root at zero": (
        lambda x, a: gd.integrate(lambda t: a * np.sqrt(t), 0, abs(x)),
        lambda x, a: a * abs(x) ** 1.5 / 1.5,
    ),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_a_table_holds_its_tolerance_at_every_point(case):
    model, exact = CASES[case]
    np.testing.assert_allclose(tabulated(model, X, {"a": 0.3}), exact(X, 0.3), rtol=3e-10, atol=1e-15)


@pytest.mark.parametrize("case", ["a tail of many decades", "a narrow line under a moving response", "a kink"])
def test_a_rough_table_holds_its_tolerance_too(case):
    model, exact = CASES[case]
    np.testing.assert_allclose(tabulated(model, X, {"a": 0.3}, rtol=1e-2), exact(X, 0.3), rtol=1e-2, atol=1e-15)


def test_a_rough_table_takes_fewer_nodes_to_a_piece():
    counter = Counter()

    def model(x, a):
        return gd.integrate(lambda t: 1 + a * x * t + counter.zero(t), 0, 1)  # the first panel does at any tolerance

    rough, fine = (counter.nodes_of(partial(tabulated, model, X, {"a": 0.3}, rtol=rtol))[1] for rtol in (1e-2, 1e-4))
    assert rough < 0.7 * fine


def test_zero_crossings():
    values = tabulated(lambda x, a: gd.integrate(lambda t: np.cos(a * t), 0, x), X, {"a": 1.3})
    np.testing.assert_allclose(values, np.sin(1.3 * X) / 1.3, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize(("unit", "origin"), [(1e-19, 0), (1e12, 0), (-1, 0), (1, 2_460_000)])
@pytest.mark.slow
def test_tables_save_work_in_any_unit_and_from_any_origin(unit, origin):
    counter = Counter()

    def model(x, a):
        return gd.integrate(lambda t: np.exp(-t * a * (x / unit - origin)) + counter.zero(t * x), 0, 1)

    x = unit * (X + origin)
    values, nodes = counter.nodes_of(lambda: tabulated(model, x, {"a": 0.3}))
    np.testing.assert_allclose(values, special.exprel(-0.3 * (x / unit - origin)), rtol=1e-10)
    assert nodes < counter.nodes_of(lambda: tabulated(model, x, {"a": 0.3}, tables=False))[1] / 5


def test_a_table_that_cannot_converge_costs_little():
    counter, x = Counter(), np.linspace(1, 50, 600)

    def model(x, a):
        return gd.integrate(lambda t: np.sin(a * x) * np.exp(-x * t / 50) + counter.zero(t), 0, 1)

    values, nodes = counter.nodes_of(lambda: tabulated(model, x, {"a": 1000.0}))
    np.testing.assert_allclose(values, np.sin(1000 * x) * special.exprel(-x / 50), rtol=1e-10)
    assert nodes < 2 * counter.nodes_of(lambda: tabulated(model, x, {"a": 1000.0}, tables=False))[1]


def test_an_inner_integral_is_tabulated_where_the_outer_one_cannot_be():
    counter = Counter()
    x = np.array([np.linspace(1, 8, 200), np.random.default_rng(1).uniform(0.5, 1, 200)])

    def model(x, a):
        def inner(q):
            return gd.integrate(lambda t: a * np.exp(-a * t) + counter.zero(t), 0, q)

        return gd.integrate(lambda v: inner(x[0] + x[1] * v), -1, 1)

    values, nodes = counter.nodes_of(lambda: tabulated(model, x, {"a": 0.7}))
    np.testing.assert_allclose(values, 2 - 2 * np.exp(-0.7 * x[0]) * np.sinh(0.7 * x[1]) / (0.7 * x[1]), rtol=1e-10)
    assert nodes < counter.nodes_of(lambda: tabulated(model, x, {"a": 0.7}, tables=False))[1] / 10


def test_the_spot_check_of_dear_points_does_not_repeat_the_last_pass():
    counter, x = Counter(), np.geomspace(1e-3, 1e3, 100)  # too few in each octave for a piece

    def model(x, a):
        return gd.integrate(lambda t: np.exp(-a * t / (1 + x)) + counter.zero(t * x), 0, 1)

    problem = PreparedProblem(model, gd.Dataset(x, np.zeros(100)), {"a": 0.3})
    economies = control_for(problem).economies(EXACT)
    ask_here(problem.chunks, NormalBlock(problem.start, "gram", economies=economies))
    for values, is_repeated in ((problem.start, False), (2 * problem.start, True)):
        picking = PickSpots(values, {0: Stride(10, 0)}, economies=economies)
        assert (counter.nodes_of(partial(ask_here, problem.chunks, picking))[1] > 0) == is_repeated


def decay_curves(x_of, count, noise=0.01):
    generator = np.random.default_rng(2)
    data = []
    for index in range(count):
        x = x_of(generator)
        y = (1 + index) * blurred_decay_exactly(x, 0.2, 0.5) + generator.normal(0, noise, len(x))
        data.append(gd.Dataset(x, y, noise or 1.0))
    return data


def scaled_decay(x, rate, width, height):
    return height * blurred_decay(x, rate, width)


DECAY_START = {"rate": 0.25, "width": 0.6, "height": gd.Local(2.0)}


def test_a_fit_agrees_with_scipy_on_the_closed_form():
    data = decay_curves(lambda generator: generator.uniform(-1, 30, 700), 3)

    def residuals(p):
        return np.concatenate(
            [(p[2 + i] * blurred_decay_exactly(d.x, *p[:2]) - d.y) / d.sigma for i, d in enumerate(data)]
        )

    values, errors, chi2 = scipy_fit(residuals, [0.2, 0.5, 1, 2, 3])
    for tables in (True, False):
        result = gd.fit(scaled_decay, data, DECAY_START, tables=tables)
        assert result.converged and result.chi2 == pytest.approx(chi2, rel=1e-6)
        np.testing.assert_allclose((flat(result.values) - values) / errors, 0, atol=1e-3)
        np.testing.assert_allclose(flat(result.stderr), errors, rtol=1e-4)
    exact = result.values["height"][0] * blurred_decay_exactly(data[0].x, result.values["rate"], result.values["width"])
    np.testing.assert_allclose(result.predict(), exact, rtol=1e-10)


def test_a_saved_fit_is_recognised_by_its_model_though_that_is_computed_directly(tmp_path):
    data = decay_curves(lambda generator: generator.uniform(-1, 30, 6), 100, noise=0.05)
    gd.fit(scaled_decay, data, DECAY_START).save(tmp_path / "fit.npz")
    loaded = gd.load(tmp_path / "fit.npz", model=scaled_decay)
    assert sum(np.sum(loaded.residuals(index) ** 2) for index in range(100)) == pytest.approx(loaded.chi2, rel=1e-6)
    assert np.isfinite(loaded.predict(np.array([1.0]), 99)).all()


def test_exact_data_gets_exact_integrals():
    result = gd.fit(scaled_decay, decay_curves(lambda generator: generator.uniform(-1, 30, 700), 3, 0), DECAY_START)
    np.testing.assert_allclose(flat(result.values), [0.2, 0.5, 1, 2, 3], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("x_of", [lambda g: g.uniform(-1, 30, 12), lambda g: np.geomspace(0.01, 30, 12)])
def test_short_datasets_share_a_table_or_their_equal_x(x_of):
    counter, data = Counter(), decay_curves(x_of, 60)

    def model(x, rate, width, height):
        return height * blurred_decay(x, rate, width, counter.zero)

    result, nodes = counter.nodes_of(lambda: gd.fit(model, data, DECAY_START))
    direct, direct_nodes = counter.nodes_of(lambda: gd.fit(model, data, DECAY_START, tables=False))
    assert result.chi2 == pytest.approx(direct.chi2, rel=1e-6)
    assert nodes < direct_nodes / 2


def test_an_x_that_datasets_have_in_common_is_computed_once():
    """Twelve points are too few and too far apart for any piece of a table."""
    counter = Counter()

    def model(x, rate, width, height):
        return height * blurred_decay(x, rate, width, counter.zero)

    def nodes_of_a_step(curves, **options):
        data = decay_curves(lambda _: np.geomspace(0.01, 30, 12), curves)
        with gd.Fitter(model, data, DECAY_START, **options) as fitter:
            return counter.nodes_of(fitter.step)[1]

    assert 0 < nodes_of_a_step(200) < 1.5 * nodes_of_a_step(1, tables=False)


@pytest.mark.parametrize("is_in_the_data", [True, False])
def test_the_spot_check_finds_a_line_that_the_graph_does_not_show(is_in_the_data):
    """It holds a few points if it is in the data, and a few dozen if it is not."""
    width = 0.002 if is_in_the_data else 0.06

    def bump(x):
        return np.maximum(1 - ((x - 17.31) / (3 * width)) ** 2, 0) ** 4

    hidden = gd.operation(bump, lambda x: 0)

    def model(x, a):
        return gd.integrate(lambda t: np.exp(a * x * t / 30) + hidden(x), 0, 1)

    def exact(a):
        return special.exprel(a * X / 30) + bump(X)

    assert abs(tabulated(model, X, {"a": 0.3}) - exact(0.3)).max() > 0.1 or not is_in_the_data
    y = exact(0.3) - (not is_in_the_data) * bump(X) + np.random.default_rng(3).normal(0, 0.01, len(X))
    result = gd.fit(model, gd.Dataset(X, y, 0.01), {"a": 0.5})
    assert result.chi2 == pytest.approx(scipy_fit(lambda p: (exact(p[0]) - y) / 0.01, [0.3])[2], rel=1e-6)


def test_an_operation_that_refuses_x_beyond_the_data_still_fits():
    x = np.linspace(1, 5, 300)

    def measured(x):
        if np.max(x) > 5.001:
            raise ValueError("beyond the calibration")
        return np.sqrt(x)

    calibration = gd.operation(measured, lambda x: 0.5 / np.sqrt(x))

    def model(x, a):
        return gd.integrate(lambda t: calibration(x * t) * np.exp(-a * x * t), 0, 1)

    y = special.gammainc(1.5, 0.7 * x) * special.gamma(1.5) / (0.7**1.5 * x)
    assert gd.fit(model, gd.Dataset(x, y, 0.01), {"a": 1.0}).values["a"] == pytest.approx(0.7, rel=1e-8)
    with pytest.raises(ValueError, match="beyond the calibration"):
        gd.fit(model, gd.Dataset(x + 1, y, 0.01), {"a": 1.0})


def test_a_small_difference_of_integrals_gets_the_accuracy_that_it_needs():
    x = np.linspace(1, 5, 300)

    def exact(a):
        return 1e5 * (special.exprel(a * x) - 1)

    def model(x, a):
        return 1e5 * (gd.integrate(lambda t: 1.3 * t**0.3 * np.exp(a * x * t**1.3), 0, 1) - 1)

    y = exact(1e-5) + np.random.default_rng(4).normal(0, 0.1, 300)
    values, errors, chi2 = scipy_fit(lambda p: (exact(p[0] * 1e-5) - y) / 0.1, [1.0])
    result = gd.fit(model, gd.Dataset(x, y, 0.1), {"a": 2e-5})
    assert result.chi2 == pytest.approx(chi2, rel=1e-6)
    assert abs(result.values["a"] / 1e-5 - values[0]) < 1e-3 * errors[0]


def test_threads_and_earlier_fits_do_not_change_the_bits():
    data = decay_curves(lambda generator: generator.uniform(-1, 30, 1500), 6)
    first = gd.fit(scaled_decay, data, DECAY_START, threads=1)
    gd.fit(scaled_decay, data[:2], DECAY_START, threads=3)
    for threads in (1, 3):
        assert_same_bits(first, gd.fit(scaled_decay, data, DECAY_START, threads=threads))


@pytest.mark.slow
def test_workers_give_the_same_bits(client):
    data = decay_curves(lambda generator: generator.uniform(-1, 30, 1500), 6)

    def model(x, rate, width, height):
        return height * gd.integrate(lambda t: np.exp(-rate * t - 0.5 * ((x - t) / width) ** 2), 0, x + 12)

    assert_same_bits(gd.fit(model, data, DECAY_START), gd.fit(model, data, DECAY_START, client=client))


def test_a_fit_that_is_stopped_early_has_an_exact_chi2():
    data = decay_curves(lambda generator: generator.uniform(-1, 30, 700), 3)
    result = gd.fit(scaled_decay, data, DECAY_START, callback=lambda state: True)
    rate, width, heights = result.values.values()
    misfits = [
        (height * blurred_decay_exactly(d.x, rate, width) - d.y) / d.sigma
        for height, d in zip(heights, data, strict=True)
    ]
    assert result.chi2 == pytest.approx(np.sum(np.square(misfits)), rel=1e-6)


def test_the_option_must_be_true_or_false():
    with pytest.raises(gd.InputError, match="tables must be"):
        gd.fit(lambda x, a: a * x, gd.Dataset([1, 2], [1, 2]), {"a": 1}, tables="off")


@pytest.mark.parametrize("how", ["flag", "fit file", "not at all"])
def test_the_command_can_switch_tables_off(how, tmp_path, monkeypatch):
    x = np.linspace(0.1, 3, 80)
    np.savetxt(tmp_path / "rise.txt", np.c_[x, -np.expm1(-2 * x) / 2 + 1e-3 * np.cos(50 * x)])
    settings = 'model = "integrate(exp(-k*t), t, 0, x)"\n[[data]]\nfiles = "rise.txt"\n[parameters]\nk = 1\n'
    (tmp_path / "fit.toml").write_text(settings + "[options]\ntables = false\n" * (how == "fit file"))
    used, measure = [], accuracy.measure_coverage
    monkeypatch.setattr(accuracy, "measure_coverage", lambda *arguments: used.append(True) or measure(*arguments))
    assert main(["fit", str(tmp_path / "fit.toml"), "--quiet", *["--no-tables"] * (how == "flag")]) == 0
    assert bool(used) == (how == "not at all")
