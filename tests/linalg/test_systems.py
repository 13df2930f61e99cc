import numpy as np
import pytest

import gadfit_dist as gd
from gadfit_dist.passes.prepared_problem import PreparedProblem
from gadfit_dist.passes.session import Session
from gadfit_dist.solvers.settings import Settings

KNOTS = np.linspace(0, 1, 45)


def first(x, a, b, c, g, h):
    return a * np.exp(-c * x) + b * x + g * x**2 + h * np.sin(5 * x)


def second(x, a, c, h):
    return a * np.cos(c * x) + h * x**3


def with_table(x, a, b, c, g, h, table):
    return first(x, a, b, c, g, h) + a * np.interp(x, KNOTS, table) + table[3] * np.cos(9 * x)


def random_problem(seed):
    """Datasets that span several chunks or share one, with every kind of parameter."""
    generator = np.random.default_rng(seed)
    count = [1, 3, 70, 70][seed % 4]
    lengths = generator.integers(150 if count < 9 else 12, 200 if count < 9 else 40, count)
    lengths[0] = 400_000 if seed == 1 else lengths[0]
    data = [
        gd.Dataset(generator.random(n), generator.normal(size=n), generator.uniform(1, 2, n) if i % 2 else 0.5)
        for i, n in enumerate(lengths)
    ]
    params = {
        "a": gd.Local(generator.uniform(1, 2, count), fixed=np.arange(count) == 0),
        "b": gd.Local(0.5),
        "c": 1.3,
        "g": gd.Local(0.1, groups=np.arange(count) // 2),
        "h": gd.Local(0.2, groups=np.arange(count) % 3),
    }
    if seed % 4 == 3:
        return (
            with_table,
            data,
            {**params, "table": gd.Param(generator.normal(size=45), fixed=np.arange(45) % 8 == 0)},
        )
    return [second if i % 5 == 2 else first for i in range(count)], data, params


def dense_rows(models, problem):
    """The Jacobian by the complex step, which shares nothing with the tapes."""

    def residuals(values):
        named = problem.layout.by_name(values)
        for i, dataset in enumerate(problem.datasets):
            model = models[i] if isinstance(models, list) else models
            own = {
                n: named[n][i] if n in "abgh" else named[n]
                for n in model.__code__.co_varnames[1 : model.__code__.co_argcount]
            }
            yield (model(dataset.x, **own) - dataset.y) / dataset.sigma

    steps = np.eye(len(problem.start))[problem.free_slots] * 1e-30j
    return np.array(
        [np.concatenate(list(residuals(problem.start + step))).imag * 1e30 for step in steps]
    ).T, np.concatenate(list(residuals(problem.start)))


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_every_factorisation_against_a_dense_solve(seed, dense):
    models, data, params = random_problem(seed)
    jacobian = None
    for solver, method in [
        ("cholesky", "lm"),
        ("modified_cholesky", "lm"),
        ("qr", "lm"),
        ("svd", "lm"),
        ("auto", "cg"),
    ]:
        problem = PreparedProblem(models, data, params, dense=dense, allow_sparse=solver not in ("qr", "svd"))
        assert (problem.structure.width > 0) == (seed > 0 and not dense)
        if jacobian is None:
            jacobian, residuals = dense_rows(models, problem)
        system = Session(problem, Settings(method, solver)).objective(1.0).at(problem.start[problem.free_slots]).system
        generator, normal = np.random.default_rng(0), jacobian.T @ jacobian
        vector, damping, held = (
            generator.normal(size=len(normal)),
            generator.uniform(0.5, 2, len(normal)),
            generator.random(len(normal)) < 0.2,
        )
        np.testing.assert_allclose(system.gradient, residuals @ jacobian, rtol=1e-9, atol=1e-9)
        np.testing.assert_allclose(system.norms, np.linalg.norm(jacobian, axis=0), rtol=1e-11)
        np.testing.assert_allclose(system.times(vector), normal @ vector, rtol=1e-9, atol=1e-9)
        assert system.square(vector) == pytest.approx(vector @ normal @ vector, rel=1e-10)
        factor, matrix = system.factor(damping, held), (normal + np.diag(damping**2))[np.ix_(~held, ~held)]
        for found, right in ((factor.step, -residuals @ jacobian), (factor.solve(vector), vector)):
            assert not found[held].any()
            np.testing.assert_allclose(
                found[~held], np.linalg.solve(matrix, right[~held]), rtol=1e-6, atol=1e-6 if method == "cg" else 1e-9
            )
        if method != "cg":
            factor, inverse = system.factor(reveal=True), np.linalg.inv(normal)
            np.testing.assert_allclose(factor.variances(), inverse.diagonal(), rtol=1e-5)
            np.testing.assert_allclose(
                factor.covariance().select(np.arange(len(normal))), inverse, rtol=1e-5, atol=1e-7 * abs(inverse).max()
            )


def test_many_small_groups_are_eliminated_like_locals():
    structure = PreparedProblem(*random_problem(2)).structure
    assert (structure.blocks, structure.width, structure.border) == (35, 5, 4)


@pytest.mark.parametrize("solver", ["auto", "qr", "svd"])
@pytest.mark.parametrize("count", [1, 2])
def test_the_condition_number_is_not_squared(solver, count):
    """At a condition number of 1e9, J^T J is singular in double precision."""
    x = np.linspace(1000, 1001, 200)
    noise = np.random.default_rng(0).normal(0, 1e-3, 200)
    data = [gd.Dataset(x, 1 + (x - 1000.5) ** 2 + noise, 1e-3)] * count
    result = gd.fit(
        lambda x, a, b, c: a + b * x + c * x * x,
        data,
        {"a": gd.Local(1), "b": gd.Local(1), "c": 1.1},
        linear_solver=solver,
    )
    centred, covariance = np.polyfit(x - 1000.5, data[0].y, 2, w=np.full(200, 1e3), cov="unscaled")
    assert result.converged and not result.undetermined
    assert result.condition > 1e7
    assert result.values["c"] == pytest.approx(centred[0], rel=1e-6)
    assert result.stderr["c"] == pytest.approx(np.sqrt(covariance[0, 0] / count), rel=1e-6)
