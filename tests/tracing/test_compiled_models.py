"""Models as scientists write them compile, and give the values and slopes of the plain function."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special

import gadfit_dist as gd
from gadfit_dist.ad.evaluate import evaluate
from gadfit_dist.ad.graph import ONE, placeholder, postorder
from gadfit_dist.ad.modes import reverse
from gadfit_dist.equations.staged import Staged
from gadfit_dist.kernels.kernel import Segments
from gadfit_dist.tracing.branches import Points, Scope, Untraceable
from gadfit_dist.tracing.rebinding import FOR_TRACERS
from gadfit_dist.tracing.recording import trace
from gadfit_dist.tracing.tracer import Tracer

X = np.linspace(0.5, 4, 21)
WIDTHS = 0.05 * X[::-1]
RADII = np.linspace(1, 5, 150)
WEIGHTS = np.exp(-RADII)
ROW, A, B = (placeholder(name) for name in "xab")


def filled_by_index(x, a, b):
    y = np.empty(len(x))
    for i in range(len(x)):
        y[i] = a * np.exp(-b * x[i]) + WIDTHS[i]
    return y


def appended(x, a, b):
    values = []
    for t in x:
        if t < 2:
            values.append(a * t)
        else:
            values.append(0.0 if t < 3 else b * math.sin(t))
    return np.array(values) * x


def for_numbers_or_arrays(x, a, b):
    if hasattr(x, "__len__"):
        y = np.array([for_numbers_or_arrays(t, a, b) for t in np.asarray(x, float)])
        return y if len(y) > 1 else y[0]
    return a * math.exp(-b * float(x))


def by_positions(x, a, b):
    y = np.full(x.shape, b)
    high = np.where(x > 2)
    y[high] = a * x[high]
    return y


def weights_in_place(x, a, b):
    weights = np.exp(-RADII)
    weights *= np.exp(-b * RADII)
    weights[0] *= 0.5
    weights /= weights.sum()
    return a * np.exp(-np.outer(x, RADII)) @ weights


def slice_in_place(x, a, b):
    weights = b * RADII[:20]
    weights[5:] *= a
    return np.exp(-x[:, None] * weights).sum(axis=1)


def transfer_matrices(x, a, b):
    layer = np.zeros((len(x), 2, 2), complex)
    layer[:, 0, 0] = layer[:, 1, 1] = np.cos(b * x)
    layer[:, 0, 1] = 1j * np.sin(b * x) / a
    layer[:, 1, 0] = 1j * a * np.sin(b * x)
    whole = np.einsum("nij,njk->nik", layer, layer) @ np.tile(np.eye(2), (len(x), 1, 1))
    return abs(np.linalg.inv(whole + 3 * np.eye(2))[:, 0, 1])


def over_two_angles(x, a, b):
    polar, azimuth = np.linspace(0, 3, 30)[:, None], np.linspace(0, 3, 17)
    shape = np.sinc(b * x[:, None, None] * np.sin(polar) * np.cos(azimuth)) ** 2 * np.sin(polar)
    return a * integrate.simpson(np.trapezoid(shape, azimuth), x=polar[:, 0])


def on_a_moving_grid(x, a, b):
    t = np.linspace(0.1, b * x, 41)
    return a * integrate.simpson(t**3 / np.expm1(t), x=t, axis=0)


class Layer:
    def __call__(self, x, a, b):
        return a * self.decay(x, b)

    def decay(self, x, rate):
        return np.exp(-rate * np.asarray(x, dtype=float))


MODELS = {
    "filled by index": filled_by_index,
    "appended": appended,
    "for numbers or arrays": for_numbers_or_arrays,
    "zip": lambda x, a, b: [a * math.exp(-b * t) + width for t, width in zip(x, WIDTHS, strict=True)],
    "vectorize": np.vectorize(lambda x, a, b: a * x if x < 2 else b),
    "frompyfunc": lambda x, a, b: np.frompyfunc(lambda t: a * math.erf(b * t), 1, 1)(x).astype(float),
    "a column of pandas": lambda x, a, b: pd.Series(WIDTHS) * a + b * x,
    "harmonics": lambda x, a, b: sum(special.sph_harm_y(12, m, b * x, a) for m in (-11, -2, 0, 5, 12)).real,
    "by positions": by_positions,
    "method": Layer(),
    "array per point": lambda x, a, b: a * gd.integrate(lambda u: np.exp(-b * (x + WIDTHS * u) ** 2 - u * u), -6, 6),
    "design matrix": lambda x, a, b: np.vander(X, 3) @ [a, b, 1.0],
    "reductions of x": lambda x, a, b: a * (x - x.min()) / max(x) + b * x.std() * (x[1] - x[-1]) + x[x > 1].mean(),
    "table by index": lambda x, a, b: a * WEIGHTS[(10 * x).astype(int)] + b,
    "weights in place": weights_in_place,
    "slice in place": slice_in_place,
    "two angles": over_two_angles,
    "moving grid": on_a_moving_grid,
    "meshgrid": lambda x, a, b: a * np.trapezoid(np.exp(-b * np.prod(np.meshgrid(x, RADII), axis=0)), RADII, axis=0),
    "product with a zero": lambda x, a, b: np.prod(a - 2 + b * x[:, None] * np.arange(15) / 9, axis=1),
    "complex product": lambda x, a, b: a * np.prod(1 + 1j * b * x[:, None] / RADII**2 / 9, axis=1).real,
    "largest term": lambda x, a, b: np.max(a * np.sin(b * x[:, None] + RADII), axis=1),
    "integral over an array": lambda x, a, b: (
        a * gd.integrate(lambda t: np.exp(-b * t), 0, np.outer(x, RADII)) @ WEIGHTS
    ),
    "sum in an integrand": lambda x, a, b: gd.integrate(
        lambda t: a * np.exp(-b * np.multiply.outer(t, RADII)).sum(-1), 0, x
    ),
    "steps in an integrand": lambda x, a, b: gd.integrate(lambda t: a * np.less.outer(b * RADII[::9], t).sum(0), 0, x),
    "computed table": lambda x, a, b: np.interp(a * x / 2.1, RADII, np.exp(-b * RADII)),
    "complex table": lambda x, a, b: abs(np.arcsin(a / np.interp(x, RADII, WEIGHTS + 1j * RADII)) + b),
    "emath": lambda x, a, b: abs(b + np.emath.sqrt(x - a)),
    "transfer matrices": transfer_matrices,
}


def traced(model):
    call = lambda: FOR_TRACERS.rebind(model)(Tracer(ROW, -1), Tracer(A), Tracer(B))  # noqa: E731
    return trace(call, Scope(points=Points([ROW], len(X)))).nodes


def expected_rows(model):
    def at(a, b):
        return np.asarray(model(X.copy(), a, b))

    step = 1e-6
    slopes = at(2 + step, 0.81) - at(2 - step, 0.81), at(2, 0.81 + step) - at(2, 0.81 - step)
    return np.array([at(2.0, 0.81), *(slope / (2 * step) for slope in slopes)])


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_values_and_slopes(name):
    value = traced(MODELS[name])
    outputs = [value, *reverse({value: ONE}, [A, B])]
    expected = expected_rows(MODELS[name])
    compiled = Staged([A, B], [ROW], outputs).evaluate(Segments.single([X], len(X), 2), np.array([2, 0.81]))
    interpreted = np.broadcast_arrays(*evaluate(outputs, {ROW: X, A: 2.0, B: 0.81}))
    for rows in (compiled, interpreted):
        np.testing.assert_allclose(rows[0], expected[0], rtol=1e-9, atol=1e-13)
        np.testing.assert_allclose(rows[1:], expected[1:], rtol=1e-5, atol=1e-7 * abs(expected).max())


def test_a_graph_does_not_grow_with_its_table():
    def size(length):
        radii = np.linspace(1, 2, length)
        return len(postorder([traced(lambda x, a, b: np.trapezoid(a * np.sinc(b * np.outer(x, radii)), radii))]))

    assert size(50) == size(50_000) < 100


def running_sum(x, a, b):
    total, values = 0, []
    for t in x:
        total = total + a * t
        values.append(total)
    return values


def once_started(x, a, b):
    has_started, values = False, []
    for t in x:
        has_started = has_started or bool(t > b)
        values.append(a if has_started else 0 * t)
    return values


def recursion(x, a, b):
    y = np.zeros(len(x))
    for i in range(len(x)):
        y[i] = a * y[i - 1] + x[i]
    return y


def long_recursion(x, a, b):
    for _ in range(10_000):
        x = np.sin(a * x)
    return x


def changed_through_a_row(x, a, b):
    y = np.zeros((len(x), 2))
    for i in range(len(x)):
        y[i][0] = a
    return y.sum(axis=1)


REFUSED = {
    "carries something from one point": [running_sum, once_started, lambda x, a, b: [a * sum(t for t in x)] * 2],
    "indexing x couples": [recursion, lambda x, a, b: a * x[::-1], lambda x, a, b: (a * x)[0] + x],
    "reduction over x couples": [
        lambda x, a, b: a * x / np.sum(b * x),
        lambda x, a, b: x / np.sum(np.stack([a * x, b * x])),
    ],
    "an integral over the points": [lambda x, a, b: x / np.trapezoid(a * x, x)],
    "different masks": [lambda x, a, b: a * x[x > 1] + x[x < 3]],
    "returning the elements": [lambda x, a, b: a * x[x > 1]],
    "np.convolve couples": [lambda x, a, b: np.convolve(a * x, [1, 1], "same")],
    "np.sort has no rule": [lambda x, a, b: np.sort(np.stack([a * x, b + x]), axis=0)[0]],
    "np.linalg.eigvalsh has no rule": [lambda x, a, b: x * np.linalg.eigvalsh(a * np.eye(2))[0]],
    "np.max is called in a way.*initial": [lambda x, a, b: np.max(a * np.outer(x, RADII), axis=1, initial=0)],
    "converted to float32": [lambda x, a, b: a * x.astype(np.float32)],
    r"\.sort is not traced": [lambda x, a, b: x.sort()],
    "while a view of it is in use": [changed_through_a_row],
    "would take long to compile": [
        long_recursion,
        lambda x, a, b: np.interp(x, RADII.repeat(9), np.cumsum(a * RADII.repeat(9))),
    ],
}


@pytest.mark.parametrize(("cause", "model"), [(cause, model) for cause, models in REFUSED.items() for model in models])
def test_a_refusal_names_its_cause(cause, model):
    with pytest.raises(Untraceable, match=cause):
        traced(model)


def normalised_sum(x, a, b):
    return a * np.exp(-b * x[:, None] / x.max() * RADII) @ WEIGHTS + 1j * a * np.arange(len(x)) / len(x) + x.mean()


def test_each_dataset_has_its_own_reductions_also_after_saving(tmp_path):
    grids = [X, np.linspace(1, 9, 300)]
    data = [gd.Dataset(x, normalised_sum(x, 2, 0.8), 0.01) for x in grids]
    result = gd.fit(normalised_sum, data, {"a": 1.5, "b": 1.0}, method="geodesic", threads=1)
    assert result.engine == "compiled"
    assert [result.values["a"], result.values["b"]] == pytest.approx([2, 0.8], rel=1e-8)
    result.save(tmp_path / "result.npz")
    new = np.linspace(0, 2, 7)
    for each in (result, gd.load(tmp_path / "result.npz"), pickle.loads(pickle.dumps(result))):
        np.testing.assert_allclose(each.predict(new), normalised_sum(new, 2, 0.8), rtol=1e-7)


def test_an_array_per_point_fits_no_other_length():
    def model(x, a):
        return a * x + WIDTHS

    result = gd.fit(model, gd.Dataset(X, model(X, 2), 0.01), {"a": 1})
    assert result.engine == "compiled"
    with pytest.raises(gd.ModelError, match="each of 21 points, but x has 5"):
        result.predict(X[:5])


def test_masks_made_numbers_add_as_numbers():
    assert gd.integrate(lambda t: 1.0 * (t > 1) + 2 * (t > 3) + sum([t > 2, t > 2]), 0, 4) == pytest.approx(9)
    assert gd.integrate(lambda t: ((t > 1) + (t > 3)) * 1.0, 0, 4) == pytest.approx(3)


@pytest.mark.parametrize("power", [lambda p: 10**p, lambda p: p ** np.log(10) * 2**p])
def test_powers_in_an_ode(power):
    slope = gd.compile(gd.grad(lambda p: gd.odeint(lambda t, y: [-power(p) * y[0]], [1.0], np.array([1.0]))[0][0]))
    expected = (np.exp(-power(0.3 + 1e-6)) - np.exp(-power(0.3 - 1e-6))) / 2e-6
    assert slope(0.3) == pytest.approx(expected, rel=1e-5)


def test_an_operation_follows_what_it_closes_over():
    rate = [1.0]
    decay = gd.operation(lambda z: np.exp(-rate[0] * z), lambda z: -rate[0] * decay(z))
    for rate[0] in (1.0, 3.0):
        result = gd.fit(lambda x, k: decay(k * x), gd.Dataset(X, decay(0.2 * X), 0.01), {"k": 0.3})
        assert result.engine == "compiled"
        assert result.stderr["k"] == pytest.approx(0.01 / np.linalg.norm(rate[0] * X * decay(0.2 * X)), rel=1e-6)


def test_masked_rows_of_x_stay_masked():
    row = np.ma.masked_less([1.0, -1, 3], 0)
    np.testing.assert_array_equal(gd.Dataset((row, [4, 5, 6]), [1, 2, 3]).x, [[1, np.nan, 3], [4, 5, 6]])
