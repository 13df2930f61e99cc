import logging
import pickle
import time

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import gadfit_dist as gd
from gadfit_dist.passes.chunk import Chunk
from tests.support import (
    NOISE,
    START,
    X,
    Y,
    assert_matches,
    assert_same_bits,
    blurred_decay,
    decay,
    decays,
    flat,
    line,
    scipy_decays,
    scipy_fit,
    spoiled,
)


def test_shared_and_local_parameters():
    data, start = decays()
    result = gd.fit(decay, data, start)
    assert_matches(result, scipy_decays(data))
    assert (type(result.values["tau"]), result.values["amplitude"].shape, result.dof) == (float, (3,), 173)
    assert result.chi2_per_dataset == pytest.approx([np.sum(result.residuals(i) ** 2) for i in range(3)])


@pytest.mark.slow
def test_an_integral_model_against_quad():
    data, start = decays(2, 25)

    def residuals(p):
        for i, d in enumerate(data):
            blurred = [
                integrate.quad(lambda t, x=x: np.exp(-t / p[2] - 2 * (x - t) ** 2), max(0, x - 8), x + 8, epsrel=1e-12)[
                    0
                ]
                for x in d.x
            ]
            yield (p[i] * np.array(blurred) + p[3 + i] - d.y) / 0.5

    assert_matches(
        gd.fit(blurred_decay, data, start), scipy_fit(lambda p: np.concatenate(list(residuals(p))), [70, 70, 20, 1, 1])
    )


@pytest.mark.parametrize(
    ("sigma", "numbers"),
    [(None, 1), (0.3, 0.3), (0.1 * X, 0.1 * X), ("sqrt_y", np.sqrt(Y)), ("y", Y), ("inverse_y", 1 / Y)],
)
@pytest.mark.parametrize("absolute", [None, True, False])
def test_every_kind_of_sigma(sigma, numbers, absolute):
    result = gd.fit(line, gd.Dataset(X, Y, sigma), {"a": 1, "b": 0}, absolute_sigma=absolute)
    is_absolute = sigma is not None if absolute is None else absolute
    values, covariance = np.polyfit(X, Y, 1, w=np.ones(30) / numbers, cov="unscaled" if is_absolute else True)
    np.testing.assert_allclose(flat(result.values), values, rtol=1e-10)
    np.testing.assert_allclose(result.covariance(), covariance, rtol=1e-9)


def test_groups_fixed_values_and_constants():
    def arrhenius(t, amplitude, barrier, temperature, offset):
        return amplitude * np.exp(-t * np.exp(-barrier / temperature)) + offset

    temperatures, labels = [200, 250, 300, 350], ["b", "a", "b", "a"]
    data = [
        gd.Dataset(X, arrhenius(X, 5 if g == "b" else 7, 300, t, 1) + NOISE * (-1) ** i, 0.05)
        for i, (t, g) in enumerate(zip(temperatures, labels, strict=True))
    ]
    start = {
        "amplitude": gd.Local([4, 6], groups=labels),
        "barrier": 250,
        "temperature": gd.Local(temperatures, fixed=True),
        "offset": gd.Param(1, fixed=True),
    }
    result = gd.fit(arrhenius, data, start)
    values, errors, _ = scipy_fit(
        lambda p: np.concatenate(
            [(arrhenius(X, p[i % 2], p[2], temperatures[i], 1) - d.y) / 0.05 for i, d in enumerate(data)]
        ),
        [5, 7, 300],
    )
    np.testing.assert_allclose(result.values["amplitude"], values[[0, 1, 0, 1]], atol=1e-4 * errors[0])
    np.testing.assert_allclose(result.stderr["amplitude"], errors[[0, 1, 0, 1]], rtol=1e-6)
    assert (result.values["temperature"].tolist(), result.stderr["offset"], result.dof) == (temperatures, 0, 117)
    assert result.free_names == ["amplitude[0]", "amplitude[1]", "barrier"]


@pytest.mark.parametrize("size", [6, 60])
@pytest.mark.parametrize("solver", ["auto", "qr"])
def test_an_array_parameter_as_a_response_curve(size, solver):
    knots, generator = np.linspace(0, 1, size), np.random.default_rng(1)

    def model(x, response, scale):
        return scale * np.interp(x, knots, response)

    xs = generator.random((3, 300))
    data = [
        gd.Dataset(x, s * (2 + np.sin(6 * x)) + generator.normal(0, 0.1, 300), 0.1)
        for x, s in zip(xs, (1, 2, 3), strict=True)
    ]
    result = gd.fit(
        model, data, {"response": np.ones(size), "scale": gd.Local(1, fixed=[True, False, False])}, linear_solver=solver
    )
    assert (result.engine, result.values["response"].shape) == ("compiled", (size,))
    assert_matches(
        result,
        scipy_fit(
            lambda p: np.concatenate(
                [(model(d.x, p[:size], s) - d.y) / 0.1 for d, s in zip(data, [1, *p[size:]], strict=True)]
            ),
            np.ones(size + 2),
        ),
    )


def test_arrays_for_each_dataset_and_inside_an_integral():
    def model(x, baseline, spectrum):
        return np.polyval(baseline, x) + gd.integrate(lambda t: np.interp(t, [0, 1, 2], spectrum) * np.cos(x * t), 0, 2)

    baselines, spectrum = np.array([[0.1, 1], [-0.2, 3]]), np.array([1.0, 3, 2])
    result = gd.fit(
        model,
        [gd.Dataset(X, model(X, row, spectrum)) for row in baselines],
        {"baseline": gd.Local(np.zeros((2, 2))), "spectrum": [1, 1, 1]},
    )
    np.testing.assert_allclose(result.values["baseline"], baselines, rtol=1e-8)
    np.testing.assert_allclose(result.values["spectrum"], spectrum, rtol=1e-8)


def test_a_model_for_each_dataset_and_several_variables():
    def plane(x, a, c):
        u, v = x
        return a * u + c * v

    x2 = np.array([X, np.cos(X)])
    data = [gd.Dataset(X, Y, 0.05), gd.Dataset(x2, 2 * X - np.cos(X) - NOISE, 0.05), gd.Dataset(X, Y + 1, 0.05)]
    result = gd.fit([line, plane, line], data, {"a": 1, "b": gd.Local(7), "c": 0})
    assert_matches(
        result,
        scipy_fit(
            lambda p: (
                np.concatenate(
                    [line(X, p[0], p[1]) - Y, plane(x2, p[0], p[3]) - data[1].y, line(X, p[0], p[2]) - Y - 1]
                )
                / 0.05
            ),
            np.ones(4),
        ),
    )
    assert (result.values["b"][1], result.stderr["b"][1]) == (7, 0)
    np.testing.assert_allclose(result.residuals()[30:60], (data[1].y - result.predict(x2, 1)) / 0.05)
    np.testing.assert_allclose(result.jacobian()[30:60], np.array([X, 0 * X, 0 * X, np.cos(X)]).T / 0.05)


def test_any_number_of_threads_gives_the_same_bits(monkeypatch):
    compute = Chunk.compute

    def slowly(chunk, *arguments):
        """A pass takes about a millisecond, in which one thread may take every chunk before the other has woken."""
        time.sleep(0.02)
        return compute(chunk, *arguments)

    monkeypatch.setattr(Chunk, "compute", slowly)
    data, start = decays(4, 1500)
    results = [gd.fit(blurred_decay, data, start, threads=threads) for threads in (1, 2, 5)]
    assert [len(result.workers) for result in results[:2]] == [1, 2]
    for result in results[1:]:
        assert_same_bits(result, results[0])


def test_inputs_become_float64_and_stay_untouched():
    x, y, start = np.arange(1, 31), Y.astype(np.float32), np.array([1.0, 0.0])
    results = [
        gd.fit(lambda x, p: p[0] * x + p[1], gd.Dataset(*pair), {"p": start})
        for pair in (
            (x, y),
            (x.tolist(), y.tolist()),
            (pd.Series(x, index=x[::-1], dtype="Int64"), pd.Series(y)),
            (x.astype(float), y.astype(float)),
        )
    ]
    assert len({result.chi2 for result in results}) == 1
    assert (
        x.flags.writeable
        and (x == np.arange(1, 31)).all()
        and (y == Y.astype(np.float32)).all()
        and start.tolist() == [1, 0]
    )
    buffer = Y.copy()
    dataset = gd.Dataset(X, buffer)
    buffer[:] = 0
    np.testing.assert_array_equal(dataset.y, Y)


GOOD = gd.Dataset(X, Y)
BAD_INPUT = {
    r"'run'.*x has 30 values and y has 29": lambda: gd.Dataset(X, Y[1:], name="run"),
    r"transpose": lambda: gd.Dataset(np.ones((30, 2)), Y),
    r"sigma has shape \(3,\)": lambda: gd.Dataset(X, Y, [1, 2, 3]),
    r"'run', sigma is 0 in row 4": lambda: gd.Dataset(X, Y, spoiled(4, 0), "run"),
    r"sigma is -1\.": lambda: gd.Dataset(X, Y, -1),
    r"needs y > 0, but y is 0 in row 7.*poisson": lambda: gd.Dataset(X, spoiled(7, 0), "sqrt_y"),
    r"Did you mean 'sqrt_y'": lambda: gd.Dataset(X, Y, "sqrt"),
    r"no points": lambda: gd.Dataset([], []),
    r"y must be an array of real numbers": lambda: gd.Dataset([1], ["one"]),
    r"dataset 1, y is nan in row 3.*omit": lambda: gd.fit(line, [GOOD, gd.Dataset(X, spoiled(3, np.nan))], START),
    r"dataset 0, x is inf in row 5": lambda: gd.fit(line, gd.Dataset(spoiled(5, np.inf), Y), START),
    r"y is nan in row 0": lambda: gd.fit(line, gd.Dataset(X, np.ma.masked_less(Y, Y[1])), START),
    r"needs the parameter 'b'": lambda: gd.fit(line, GOOD, {"a": 1}),
    r"'background'.*misspelt as 'backgrond'": lambda: gd.fit(decay, GOOD, {"amplitude": 1, "tau": 1, "backgrond": 0}),
    r"No model has a parameter 'tua'.*mean 'tau'": lambda: gd.fit(
        lambda x, a, tau=1: a * x / tau, GOOD, {"a": 1, "tua": 2}
    ),
    r"'b' has 3 entries, but there are 2 datasets": lambda: gd.fit(
        line, [GOOD] * 2, {"a": 1, "b": gd.Local([1, 2, 3])}
    ),
    r"one label for each": lambda: gd.fit(line, [GOOD] * 2, {"a": 1, "b": gd.Local(1, groups=[1])}),
    r"differs between datasets of one group": lambda: gd.fit(
        line, [GOOD] * 2, {"a": 1, "b": gd.Local([1, 2], groups=[1, 1])}
    ),
    r"fewer points \(1\) than free parameters \(2\)": lambda: gd.fit(line, gd.Dataset([1], [1]), START),
    r"b\[1\] starts at 5, outside its bounds": lambda: gd.fit(line, [GOOD] * 2, {"a": 1, "b": gd.Local([0, 5], max=1)}),
    r"a starts at nan": lambda: gd.fit(line, GOOD, {"a": np.nan, "b": 0}),
    r"value of parameter 'a' must be real": lambda: gd.fit(line, GOOD, {"a": "1", "b": 0}),
    r"start values.*not finite \(nan\) in dataset 0, row 15 \(x = 3\.06": lambda: gd.fit(
        lambda x, a: np.log(a - x), GOOD, {"a": 3}
    ),
    r"derivative with respect to a is not finite in dataset 0, row 0": lambda: gd.fit(
        lambda x, a: np.sqrt(x - a), GOOD, {"a": 1}
    ),
    r"missed its tolerance in dataset 0, row 22 \(x = 4\.03": lambda: gd.fit(
        lambda x, a: gd.integrate(lambda t: a / t ** np.where(x > 4, 1, 0), 0, 1), GOOD, {"a": 1}
    ),
    r"Wrap each curve": lambda: gd.fit(line, (X, Y), START),
    r"one for each of the 1 datasets": lambda: gd.fit([line, line], GOOD, START),
    r"no option 'maxiter'.*'max_iter'": lambda: gd.fit(line, GOOD, START, maxiter=3),
    r"method must be one of": lambda: gd.fit(line, GOOD, START, method="trf"),
    r"threads must be": lambda: gd.fit(line, GOOD, START, threads=0),
    r"client must be": lambda: gd.fit(line, GOOD, START, client="tcp://127.0.0.1:1"),
    r"needs counts.*row 2": lambda: gd.fit(line, gd.Dataset(X, spoiled(2, -1)), START, loss="poisson"),
    r"Poisson counts need a positive model": lambda: gd.fit(line, GOOD, {"a": -1, "b": 0}, loss="poisson"),
    r"complex but the data is real": lambda: gd.fit(lambda x, a: a * 1j * x, GOOD, {"a": 1}),
    r"positive definite": lambda: gd.fit(line, gd.Dataset(X, Y, np.ones((30, 30))), START),
    r"a -> b -> a are defined by each other": lambda: gd.fit(line, GOOD, {"a": gd.Derived("b"), "b": gd.Derived("a")}),
}


@pytest.mark.parametrize("message", BAD_INPUT)
def test_bad_input_names_its_cause(message):
    with pytest.raises(gd.InputError, match=message):
        BAD_INPUT[message]()


def test_an_integral_that_fails_in_a_branch_not_taken_does_not_count():
    result = gd.fit(
        lambda x, a: np.where(x < 9, a * x, gd.integrate(lambda t: a / t, 0, x)), gd.Dataset(X, 2 * X), {"a": 1}
    )
    assert result.values["a"] == pytest.approx(2)


def test_an_inner_integral_that_fails_is_reported():
    with pytest.raises(gd.IntegrationError, match="dataset 0, row 0"):
        gd.fit(
            lambda x, a: gd.integrate(lambda s: gd.integrate(lambda t: a * s / t, 0, x, max_panels=50), 0, 1),
            GOOD,
            {"a": 1},
        )


def test_an_integral_fit_in_quadruple_precision():
    with mp.workdps(40):
        a, k = mp.mpf(4) / 3, mp.mpf(2) / 7
        x = [mp.mpf(n) / 3 for n in range(1, 5)]
        y = [a * mp.sqrt(mp.pi / k) / 2 * mp.erf(mp.sqrt(k) * each) for each in x]
        precise = gd.fit(
            lambda x, a, k: a * gd.integrate(lambda t: np.exp(-k * t * t), 0, x), gd.Dataset(x, y), {"a": 1, "k": 1}
        ).refine()
        assert precise.converged and abs(precise.values["a"] - a) + abs(precise.values["k"] - k) < 1e-29


def test_one_iteration_at_a_time():
    data, start = decays()
    with gd.Fitter(decay, data, start, method="geodesic") as fitter:
        first, second = fitter.step(), fitter.step()
        assert (first.iteration, second.iteration) == (1, 2) and second.chi2 < first.chi2
        assert second.values["tau"] == pytest.approx(
            first.values["tau"] + second.delta1["tau"] + second.delta2["tau"] / 2
        )
        rest = list(fitter)
    assert_same_bits(fitter.result(), gd.fit(decay, data, start, method="geodesic"))
    assert [state.chi2 for state in (first, second, *rest)] == [entry.chi2 for entry in fitter.result().history[1:]]
    stopped = gd.fit(decay, data, start, callback=lambda state: state.iteration == 2)
    assert (stopped.converged, stopped.status, stopped.iterations) == (False, "stopped", 2)


def test_diagnostics_go_through_logging(caplog):
    with caplog.at_level(logging.INFO, "gadfit_dist"):
        gd.fit(decay, *decays())
        assert not caplog.text
        gd.fit(decay, *decays(), verbose=["shared", "cos_phi"])
        assert "tau =" in caplog.text and "cos_phi" in caplog.text and "amplitude" not in caplog.text
        gd.fit(decay, *decays(), verbose=3, method="geodesic")
    for word in (
        "delta2 of amplitude",
        "acceleration_ratio",
        "grad_chi2",
        "cos_steps",
        "passes",
        "thread 0",
        "peak memory",
    ):
        assert word in caplog.text


def test_nothing_free_is_an_evaluation():
    result = gd.fit(line, GOOD, {"a": gd.Param(2, fixed=True), "b": gd.Param(1, min=1, max=1)})
    assert (result.converged, result.iterations, result.chi2) == (True, 0, pytest.approx(NOISE @ NOISE))
    assert "fixed" in str(result)


def test_a_result_can_be_pickled():
    result = gd.fit(decay, *decays())
    copy = pickle.loads(pickle.dumps(result))
    assert str(copy) == str(result) and copy.predict(3.0) == result.predict(3.0)
