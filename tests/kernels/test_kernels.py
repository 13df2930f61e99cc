import mpmath as mp
import numpy as np
import pytest
from scipy import special

import gadfit_dist as gd
from gadfit_dist.ad.evaluate import evaluate
from gadfit_dist.ad.graph import ONE, placeholder
from gadfit_dist.ad.modes import reverse
from gadfit_dist.kernels import foreign, machine
from gadfit_dist.kernels.kernel import Segments, fold_rows, kernel_for
from gadfit_dist.kernels.lowering import lower
from gadfit_dist.kernels.maps import MapWriter, Unit
from gadfit_dist.tracing.recording import trace
from gadfit_dist.tracing.tracer import Tracer
from tests.expressions import FUNCTIONS, random_expression
from tests.support import blurred_decay, decays, flat


@pytest.fixture(params=machine.TARGETS)
def path(request, monkeypatch):
    if request.param not in machine.available_targets():
        pytest.skip(f"this processor cannot run the {request.param} path")
    monkeypatch.setenv(machine.SIMD_VARIABLE, request.param)
    return request.param


def graph(function, count):
    inputs = [placeholder("x", index) for index in range(count)]
    return inputs, trace(lambda: function(*(Tracer(node, -1) for node in inputs))).nodes


def run(function, *rows):
    inputs, output = graph(function, len(rows))
    return kernel_for((), inputs, [output]).evaluate(Segments.single(rows, len(rows[0]), 0), np.empty(0))[0]


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.slow
def test_each_operation_against_numpy(path, name):
    function, _, *spans = FUNCTIONS[name]
    rows = np.random.default_rng(0).uniform(*np.array(spans).T, (301, len(spans))).T
    np.testing.assert_allclose(run(function, *rows), function(*rows), rtol=3e-14, atol=2e-15)


ODD = [
    0.0,
    1.0,
    -1.0,
    2.0,
    -3.0,
    0.5,
    -2.5,
    1e-310,
    1e300,
    709.7,
    710,
    -720,
    -745.1,
    -746,
    3e6,
    np.inf,
    -np.inf,
    np.nan,
]
FOR_ODD = "exp log sin cos sqrt minimum maximum abs expit hypot tanh erf log1p arctan2 divide cube where clip"


@pytest.mark.parametrize("name", FOR_ODD.split())
def test_nan_and_infinity_keep_their_meaning(path, name):
    function, _, *spans = FUNCTIONS[name]
    rows = [row.ravel() for row in np.meshgrid(*[ODD] * len(spans))]
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(run(function, *rows), function(*rows), rtol=1e-14, atol=1e-308)


def test_powers_at_the_edges(path):
    bases, exponents = (
        row.ravel()
        for row in np.meshgrid(
            [0, 1, -1, 2, -2, 0.5, np.inf, np.nan], [0, 1, 2, 3, -1, -2, 0.7, -0.7, np.inf, -np.inf, np.nan]
        )
    )
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(run(np.power, bases, exponents), bases**exponents, rtol=1e-15)


@pytest.mark.parametrize(
    ("name", "draw"),
    [
        ("exp", lambda g: g.uniform(-700, 700, 600)),
        ("log", lambda g: np.exp(g.uniform(-700, 700, 600))),
        ("log", lambda g: g.uniform(0.5, 2, 600)),
        ("sin", lambda g: g.uniform(-1e6, 1e6, 600)),
        ("cos", lambda g: np.arange(600) * np.pi / 2),
    ],
)
def test_own_functions_are_within_two_units_in_the_last_place(path, name, draw):
    x = draw(np.random.default_rng(2))
    with mp.workdps(40):
        errors = [
            abs(getattr(mp, name)(a) - b) / np.spacing(abs(b))
            for a, b in zip(x.tolist(), run(getattr(np, name), x).tolist(), strict=True)
        ]
    assert max(errors) < 2


@pytest.mark.parametrize("order", [0, 1])
def test_own_bessel_functions_against_mpmath(path, order):
    x = np.concatenate([np.linspace(-12, 12, 97), np.geomspace(1e-300, 1e12, 60), [np.nextafter(8, 9)]])
    exact = np.array([float(mp.besselj(order, each)) for each in x.tolist()])
    size = np.minimum(abs(x) ** order, np.maximum(abs(x), 1) ** -0.5)
    function = getattr(special, f"j{order}")
    assert (abs(run(function, x) - exact) <= 1.5e-15 * size).all()
    assert np.isnan(run(function, np.array([np.nan, np.inf]))).all()


def test_a_value_does_not_depend_on_its_neighbours(path):
    x = np.random.default_rng(3).uniform(0.1, 9, 200)
    spoiled = np.where(np.arange(200) % 7, x, np.resize([0, np.nan, 1e20, -1], 200))

    def function(x):
        return np.log(x) + np.sin(x) * np.exp(x) + special.erf(x)

    np.testing.assert_array_equal(run(function, x)[spoiled == x], run(function, spoiled)[spoiled == x])


@pytest.mark.parametrize("seed", range(15))
@pytest.mark.slow
def test_random_expressions_and_their_gradients(path, seed):
    """The last input is the same for all points, so whatever depends on it alone is hoisted."""
    function, twin = random_expression(seed + 100)
    (*inputs, uniform), output = graph(lambda *x: function(x), 3)
    rows, outputs = (
        np.random.default_rng(seed).uniform(-2, 2, (2, 150)),
        [output, *reverse({output: ONE}, [*inputs, uniform])],
    )
    compiled = kernel_for([uniform], inputs, outputs).evaluate(Segments.single(rows, 150, 1), np.array([0.3]))
    np.testing.assert_allclose(compiled[0], function([*rows, np.full(150, 0.3)]), rtol=1e-11, atol=1e-13)
    interpreted = evaluate(outputs, {uniform: 0.3, **dict(zip(inputs, rows, strict=True))})
    np.testing.assert_allclose(compiled, np.broadcast_arrays(*interpreted, rows[0])[:-1], rtol=1e-9, atol=1e-12)
    with mp.workdps(30):
        assert compiled[1, 0] == pytest.approx(
            float(mp.diff(twin, [*rows[:, 0].tolist(), 0.3], (1, 0, 0))), rel=1e-9, abs=1e-13
        )


@pytest.mark.parametrize("form", ["gram", "root"])
@pytest.mark.parametrize(("columns", "own"), [(1, 0), (4, 2), (7, 3), (13, 0)])
def test_folding_against_the_stored_jacobian(path, form, columns, own):
    offsets = np.array([0, 1, 130, 135, 500])
    rows = np.random.default_rng(4).normal(size=(columns + 1, 500))
    folded = fold_rows(rows, offsets, form, columns, own)
    total = np.zeros((columns, columns))
    total[own:, own:] = np.triu(folded.common) if form == "gram" else np.triu(folded.common).T @ np.triu(folded.common)
    for top, sums, part in zip(folded.own, folded.sums, np.split(rows, offsets[1:-1], axis=1), strict=True):
        gram = top if form == "gram" else (top.T @ top)[:own]
        np.testing.assert_allclose(np.triu(gram), np.triu(part[:own] @ part[:-1].T), atol=1e-11)
        np.testing.assert_allclose(sums, part[-1].sum(), atol=1e-12)
        total[own:, own:] += 0 if form == "gram" else (top.T @ top)[own:, own:]
    np.testing.assert_allclose(np.triu(total)[own:, own:], np.triu(rows[own:-1] @ rows[own:-1].T), atol=1e-10)


@pytest.mark.parametrize("rule", [15, 21, 61])
@pytest.mark.slow
def test_integrals_and_fits_on_each_path(path, rule):
    a = np.linspace(0.5, 30, 9)
    np.testing.assert_allclose(
        gd.integrate(lambda t: np.exp(-a * t) / np.sqrt(t), 0, np.inf, rule=rule), np.sqrt(np.pi / a), rtol=1e-10
    )
    data, start = decays()
    compiled, differenced = (gd.fit(blurred_decay, data, start, derivatives=way) for way in ("exact", "central"))
    np.testing.assert_allclose(flat(compiled.values), flat(differenced.values), rtol=1e-5)


def test_this_numpys_inner_loops_are_found():
    assert foreign.ufunc_loop(special.dawsn, "d->d").owner is special.dawsn


def test_a_ufunc_whose_struct_is_not_understood_is_called_through_python(monkeypatch):
    monkeypatch.setattr(foreign, "_loop_in_struct", lambda ufunc, types: None)
    monkeypatch.setattr(foreign, "ufunc_loop", machine.compiled_once(foreign.ufunc_loop.__wrapped__))

    def function(x):
        return special.dawsn(x - 0.321) + special.wofz(x + 0.5j).imag

    x = np.linspace(-3, 3, 150)
    np.testing.assert_allclose(run(function, x), function(x), rtol=1e-14, atol=1e-15)
    assert foreign.ufunc_loop(special.dawsn, "d->d").owner is not special.dawsn


def test_the_portable_path_never_calls_libmvec():
    assert foreign.vector_function("erf", 1, machine.TARGETS["portable"]) is None


@pytest.mark.skipif("avx2" not in machine.available_targets(), reason="needs an x86-64 compiler")
def test_the_avx512_path_compiles_on_any_x86(monkeypatch):
    """Where it cannot run, its code can still be generated: the routines are compiled, and never called."""
    target = machine.TARGETS["avx512"]
    inputs, output = graph(lambda x: gd.integrate(lambda t: special.erf(x * t) * np.sin(t) ** x, 0, 1, rule=21), 1)
    source = str(MapWriter(Unit(target), (), inputs, lower([output])).write().module)
    assert "<8 x double>" in source
    assert machine.object_code(source, target).count(b"\x62") > 20  # the prefix of every AVX-512 instruction


def test_a_path_that_cannot_run_is_refused(monkeypatch):
    monkeypatch.setenv(machine.SIMD_VARIABLE, "avx1024")
    with pytest.raises(gd.InputError, match="runs only"):
        gd.integrate(np.exp, 0, 1)
