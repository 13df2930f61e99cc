"""Every kind of parameter with every loss and linear solver, against a dense calculation that shares no code."""

import itertools

import numpy as np
import pytest
from scipy import optimize, special, stats

import gadfit_dist as gd
from tests.support import flat

DATASETS, GROUPS = 4, [0, 1, 0, 1]
X = np.linspace(0, 10, 25)
TRUTH = {"amplitude": 200.0, "tau": 3.0, "background": 30.0, "ripple": np.array([4.0, -3.0])}
THRESHOLD = 1.5
RHO = {
    "huber": lambda z: np.where(z > 1, 2 * np.sqrt(z) - 1, z),
    "cauchy": np.log1p,
    "soft_l1": lambda z: 2 * (np.sqrt(1 + z) - 1),
}
WEIGHTS = {
    "huber": lambda z: np.minimum(1, z**-0.5),
    "cauchy": lambda z: 1 / (1 + z),
    "soft_l1": lambda z: (1 + z) ** -0.5,
}
LOSSES = ("linear", "poisson", *RHO)
SOLVERS = ("auto", "cholesky", "modified_cholesky", "qr", "svd")
MIXES = {
    "none shared": ("local", "local", "local", "local"),
    "none local": ("shared", "shared", "shared", "shared"),
    "shared ones fixed": ("local", "fixed", "local", "fixed"),
    "all fixed but one": ("fixed", "shared", "fixed", "fixed"),
    "groups": ("local", "groups", "shared", "groups"),
}


def model(x, amplitude, tau, background, ripple):
    return amplitude * np.exp(-x / tau) + background + ripple[0] * np.sin(x) + ripple[1] * np.cos(x)


class Dense:
    """The free values as one vector, in the order of `free_names`."""

    def __init__(self, kinds, loss, generator):
        self.kinds, self.loss = dict(zip(TRUTH, kinds, strict=True)), loss
        clean = np.tile(model(X, **TRUTH), (DATASETS, 1))
        self.y = generator.poisson(clean) * 1.0 if loss == "poisson" else clean + generator.normal(0, 2, clean.shape)
        self.prior = (3.1, 0.2) if generator.random() < 0.5 and self.kinds["tau"] != "fixed" else None
        self.highest_tau = generator.choice([np.inf, 50.0])
        self.counts = {
            name: {"local": DATASETS, "groups": 2, "shared": 1, "fixed": 0}[kind] for name, kind in self.kinds.items()
        }
        self.truth = np.concatenate([np.tile(np.ravel(TRUTH[name]), count) for name, count in self.counts.items()])

    def params(self):
        params = {}
        for name, kind in self.kinds.items():
            more = {"prior": self.prior, "min": 0, "max": self.highest_tau} if name == "tau" else {}
            if kind in ("shared", "fixed"):
                params[name] = gd.Param(TRUTH[name] * (1 if kind == "fixed" else 1.1), fixed=kind == "fixed", **more)
            else:
                start = np.array([TRUTH[name] * 1.1] * DATASETS)
                params[name] = gd.Local(start, groups=GROUPS if kind == "groups" else None, **more)
        return params

    def data(self):
        return [gd.Dataset(X, y, None if self.loss == "poisson" else 2.0) for y in self.y]

    def named(self, vector):
        parts = np.split(vector, np.cumsum([count * np.size(TRUTH[name]) for name, count in self.counts.items()])[:-1])
        return {name: part.reshape(-1, *np.shape(TRUTH[name])) for name, part in zip(TRUTH, parts, strict=True)}

    def curves(self, vector):
        named, curves = self.named(vector), []
        for number in range(DATASETS):
            row = {"local": number, "groups": GROUPS[number], "shared": 0}
            own = {n: TRUTH[n] if kind == "fixed" else named[n][row[kind]] for n, kind in self.kinds.items()}
            curves.append(model(X, **own))
        return np.array(curves)

    def prior_residuals(self, vector):
        return (self.named(vector)["tau"] - self.prior[0]) / self.prior[1] if self.prior else np.empty(0)

    def roots_of_cost(self, vector):
        curves = self.curves(vector)
        residuals = (curves - self.y) / 2
        if self.loss == "poisson":
            residuals = np.sign(residuals) * np.sqrt(2 * special.kl_div(self.y, curves))
        elif self.loss in RHO:
            residuals = np.sign(residuals) * THRESHOLD * np.sqrt(RHO[self.loss]((residuals / THRESHOLD) ** 2))
        return np.concatenate([residuals.ravel(), self.prior_residuals(vector)])

    def cost_with_first_at(self, value, vector):
        def roots(rest):
            return self.roots_of_cost(np.concatenate([[value], rest]))

        rest = optimize.least_squares(roots, vector[1:], method="lm").x if len(vector) > 1 else []
        return np.sum(roots(rest) ** 2)

    def slopes(self, function, vector):
        """By the complex step, which is exact."""
        return np.array([np.ravel(function(vector + 1e-30j * unit)).imag * 1e30 for unit in np.eye(len(vector))]).T

    def unit_covariance(self, vector):
        curves = self.curves(vector).ravel()
        weights = 1 / curves if self.loss == "poisson" else np.full(curves.shape, 1 / 4)
        if self.loss in RHO:
            z = ((curves - self.y.ravel()) / 2 / THRESHOLD) ** 2
            weights = weights * WEIGHTS[self.loss](z)
        rows, prior_rows = self.slopes(self.curves, vector), self.slopes(self.prior_residuals, vector)
        return np.linalg.inv(rows.T @ (weights[:, None] * rows) + prior_rows.T @ prior_rows)


def free_values(result, dense):
    rows = {"local": slice(None), "groups": slice(2), "shared": ..., "fixed": slice(0)}
    return np.concatenate([np.atleast_1d(result.values[n])[rows[kind]].ravel() for n, kind in dense.kinds.items()])


def fit_both(mix, loss, solver):
    seed = [list(MIXES).index(mix), LOSSES.index(loss), SOLVERS.index(solver)]
    dense = Dense(MIXES[mix], loss, np.random.default_rng(seed))
    scale = {"loss_scale": THRESHOLD} if loss in RHO else {}
    result = gd.fit(model, dense.data(), dense.params(), loss=loss, linear_solver=solver, threads=1, **scale)
    return dense, result, free_values(result, dense)


@pytest.mark.parametrize(("mix", "loss", "solver"), list(itertools.product(MIXES, LOSSES, SOLVERS)))
@pytest.mark.slow
def test_minimum_and_covariance(mix, loss, solver):
    dense, result, vector = fit_both(mix, loss, solver)
    covariance = dense.unit_covariance(vector)
    roots = dense.roots_of_cost(vector)
    gradient = roots @ optimize.approx_fprime(vector, dense.roots_of_cost, 1e-7).reshape(len(roots), -1)
    assert result.converged and not result.undetermined
    assert result.cost == pytest.approx(roots @ roots, rel=1e-9)
    assert gradient @ covariance @ gradient < 1e-6  # within 0.001 standard errors of the minimum
    assert result.dof == len(roots) - len(vector) and len(result.free_names) == len(vector)
    factor = result.covariance()[0, 0] / covariance[0, 0] if loss in RHO else 1
    scales = np.sqrt(covariance.diagonal())
    np.testing.assert_allclose((result.covariance() / factor - covariance) / np.outer(scales, scales), 0, atol=1e-6)


@pytest.mark.parametrize(("mix", "loss"), list(itertools.product(MIXES, LOSSES)))
@pytest.mark.slow
def test_every_method_of_the_result(mix, loss, tmp_path):
    dense, result, vector = fit_both(mix, loss, "auto")
    curves, rows = dense.curves(vector), dense.slopes(dense.curves, vector)
    np.testing.assert_allclose([result.predict(X, number) for number in range(DATASETS)], curves, rtol=1e-12)
    np.testing.assert_allclose(result.residuals(weighted=False), (dense.y - curves).ravel(), atol=1e-10)
    np.testing.assert_allclose(result.correlation().diagonal(), 1)
    low, high = result.band(X, -1)
    last = rows[-len(X) :]
    np.testing.assert_allclose((high - low) / 2, np.sqrt(np.sum(last @ result.covariance() * last, axis=1)), rtol=1e-7)
    assert (result.band(X, -1, prediction=True)[1] > high).all()
    assert result.jacobian().shape == rows.shape
    if loss not in RHO:
        weighted = rows / (np.sqrt(curves).reshape(-1, 1) if loss == "poisson" else 2)
        np.testing.assert_allclose(result.jacobian(), weighted, rtol=1e-10, atol=1e-13)
    scaled = np.linalg.inv(dense.unit_covariance(vector))
    scaled /= np.sqrt(np.outer(scaled.diagonal(), scaled.diagonal()))
    assert result.condition == pytest.approx(np.sqrt(np.linalg.cond(scaled)), rel=0.1)
    assert result.bic - result.aic == pytest.approx(len(vector) * (np.log(result.points) - 2))
    if loss not in RHO:
        noise = stats.poisson.logpmf(dense.y, curves) if loss == "poisson" else stats.norm.logpdf(dense.y, curves, 2)
        prior = stats.norm.logpdf(dense.named(vector)["tau"], *dense.prior).sum() if dense.prior else 0
        assert result.log_likelihood == pytest.approx(noise.sum() + prior, rel=1e-10)
    if loss == "linear":
        np.testing.assert_allclose(result.normal_equations().jtj, rows.T @ rows / 4, rtol=1e-9, atol=1e-9)

    name = next(name for name, kind in dense.kinds.items() if kind != "fixed")
    ends = result.profile(name, 0 if np.ndim(result.values[name]) else None)
    rises = [dense.cost_with_first_at(end, vector) - result.cost for end in ends]
    np.testing.assert_allclose(rises, np.mean(rises) if loss in RHO else 1, rtol=1e-3)
    for method in ("residuals", "pairs", "parametric"):
        assert result.bootstrap(3, method).samples[name].shape == (3, *np.shape(result.values[name]))
    result.save(tmp_path / "result")
    loaded = gd.load(tmp_path / "result")
    assert str(loaded) == str(result) and loaded.log_likelihood == result.log_likelihood
    np.testing.assert_array_equal(loaded.to_frame()["value"], flat(result.values))


@pytest.mark.slow
@pytest.mark.parametrize("mix", ["none shared", "all fixed but one"])
def test_reports_and_more_digits(mix):
    dense, result, vector = fit_both(mix, "linear", "auto")
    assert result.to_html().count("<img") >= 2
    np.testing.assert_allclose(free_values(result.refine(20), dense).astype(float), vector, rtol=1e-5)
