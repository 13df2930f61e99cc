"""The peers that are used from Python. Each takes a workload's name and one of its fits, and returns a function that
fits it and returns chi2."""

import ctypes
import math
from functools import partial

import numpy as np
from scipy import LowLevelCallable, integrate, optimize, sparse

from benchmarks.peers.compiled import library
from benchmarks.workloads import peaks

NORMAL = 1 / math.sqrt(2 * math.pi)


def quad(function, lower, upper, rtol):
    return integrate.quad(function, lower, upper, epsabs=0, epsrel=rtol, limit=2000)[0]


def innermost(workload):
    """(lower, upper, rtol, *arguments) -> the innermost integral, whose integrand is in C."""
    function, data = getattr(library("integrands"), workload), (ctypes.c_double * 4)()
    function.restype, function.argtypes = ctypes.c_double, (ctypes.c_double, ctypes.c_void_p)
    integrand = LowLevelCallable(function, ctypes.cast(data, ctypes.c_void_p))

    def integral(lower, upper, rtol, *args):
        data[: len(args)] = args
        return quad(integrand, lower, upper, rtol)

    return integral


def unit_curves(workload, fit):
    """shared parameters -> what the amplitude multiplies, at all points."""
    if workload == "many":
        t = np.concatenate([dataset.x for dataset in fit.data])
        return lambda shared: np.exp(-t / shared[0])
    inner = innermost(workload)

    def at(number, x, blur, p):
        def spheres(q):
            return 9 / (q**6 * p[0] ** 3) * inner(-4, 4, 1e-10, q * p[0], p[1])

        if workload == "nested":
            return (
                quad(lambda t: math.exp(-t) * inner(0, x / p[1], 1e-9, 1 + p[0] * p[1] * math.erf(t)), 0, np.inf, 1e-8)
                / x
            )
        if workload != "latex":
            return inner(0, x + 8 if workload == "convolution" else np.inf, 1e-8, x, *p)
        if number == 1:
            return quad(lambda w: spheres(math.hypot(x, blur * w)), 0, 1, 1e-10)
        return quad(lambda v: NORMAL * math.exp(-v * v / 2) * spheres(x + blur * v), -2.5, 2.5, 1e-10) / math.erf(
            2.5 / 2**0.5
        )

    points = [
        (n, *pair)
        for n, d in enumerate(fit.data)
        for pair in zip(d.x_rows[0].tolist(), d.x_rows[-1].tolist(), strict=True)
    ]
    return lambda shared: np.array([at(*point, list(map(float, shared))) for point in points])


class Separable:
    """amplitude * curve(shared) + background, with exact columns for the two, and the curve computed once per point."""

    def __init__(self, fit, curve, slopes, is_sparse):
        self.curve = curve
        self.slopes = slopes
        self.is_sparse = is_sparse
        self.count = len(fit.shared_start())
        self.is_free = ~fit.is_fixed()
        self.owner = np.repeat(np.arange(len(fit.data)), [len(dataset) for dataset in fit.data])
        self.y = np.concatenate([dataset.y for dataset in fit.data])
        self.weight = np.concatenate([np.broadcast_to(1 / dataset.sigma, len(dataset)) for dataset in fit.data])
        self.first_local = fit.local_start()
        self.last = None  # the shared parameters, and the curve there
        self.start = np.concatenate([fit.shared_start(), self.first_local[self.is_free]])

    def parts(self, p):
        local = self.first_local.copy()
        local[self.is_free] = p[self.count :]
        if self.last is None or (self.last[0] != p[: self.count]).any():
            self.last = p[: self.count].copy(), self.curve(p[: self.count])
        return *self.last, local[self.owner].T

    def residuals(self, p):
        _, unit, (amplitude, *background) = self.parts(p)
        return (amplitude * unit + sum(background) - self.y) * self.weight

    def jacobian(self, p):
        shared, unit, local = self.parts(p)
        entries = np.column_stack(
            [*(local[0] * slope for slope in self.slopes(shared, unit)), unit, *np.ones_like(local[1:])]
        )
        own = self.count + len(local) * self.owner[:, None] + np.arange(len(local))
        columns = np.column_stack([np.broadcast_to(np.arange(self.count), (len(unit), self.count)), own])
        matrix = sparse.csr_array(
            ((entries * self.weight[:, None]).ravel(), columns.ravel(), np.arange(len(unit) + 1) * columns.shape[1])
        )
        if self.is_sparse:
            return matrix
        return matrix.toarray()[:, np.append(np.ones(self.count, dtype=bool), self.is_free)]

    def solve(self):
        self.last = None
        return 2 * optimize.least_squares(self.residuals, self.start, self.jacobian, x_scale="jac").cost


def peak_slopes(x, p):
    columns = np.empty((11, len(x)))
    for k in (0, 3, 6):
        z = (x - p[k + 1]) / p[k + 2]
        columns[k] = np.exp(-0.5 * z * z)
        columns[k + 1] = p[k] / p[k + 2] * columns[k] * z
        columns[k + 2] = columns[k + 1] * z
    columns[9], columns[10] = 1, x
    return columns.T


def scipy(workload, fit):
    """What an expert does by hand; for the small problems, curve_fit."""
    x, y, start = fit.data[0].x, fit.data[0].y, fit.shared_start()
    if workload == "small":
        return lambda: np.sum(
            optimize.curve_fit(fit.models, x, y, start, maxfev=100_000, full_output=True)[2]["fvec"] ** 2
        )
    if workload == "large":
        return lambda: (
            2 * optimize.least_squares(lambda p: peaks(x, *p) - y, start, partial(peak_slopes, x), x_scale="jac").cost
        )
    curve = unit_curves(workload, fit)
    t = np.concatenate([dataset.x_rows[0] for dataset in fit.data])

    def slopes(shared, unit):
        if workload == "many":
            return [unit * t / shared[0] ** 2]
        return [(curve(shared + step) - unit) / step.sum() for step in 1e-6 * np.diag(shared)]

    return Separable(fit, curve, slopes, workload == "many").solve


def lmfit(workload, fit):
    """As people write it: one named parameter for each value."""
    import lmfit

    (dataset,) = fit.data

    def residuals(parameters):
        return fit.models(dataset.x, *parameters.valuesdict().values()) - dataset.y

    def run():
        start = {f"p{index}": value for index, value in enumerate(fit.shared_start())}
        return lmfit.minimize(residuals, lmfit.create_params(**start)).chisqr

    return run


def _jax_dense(model, fit):
    """Levenberg-Marquardt on normal equations that one compiled function sums over blocks of points."""
    import jax

    x, y = (jax.numpy.asarray(column).reshape(-1, 10_000) for column in (fit.data[0].x, fit.data[0].y))

    @jax.jit
    def gram(p, x, y):
        def block(pair):
            rows = jax.numpy.column_stack([jax.jacfwd(model, 1)(pair[0], p), model(pair[0], p) - pair[1]])
            return rows.T @ rows

        return jax.lax.map(block, (x, y)).sum(axis=0)

    def run():
        p, damping = fit.shared_start(), 1e-4
        here = np.asarray(gram(p, x, y))
        while True:
            step = np.linalg.solve(here[:-1, :-1] + damping * np.diag(here.diagonal()[:-1]), -here[:-1, -1])
            if -step @ here[:-1, -1] < 1e-9 * here[-1, -1]:
                return here[-1, -1]
            there = np.asarray(gram(p + step, x, y))
            if there[-1, -1] < here[-1, -1]:  # the last entry is chi2
                p = p + step
                here = there
                damping /= 10
            else:
                damping *= 10

    return run


def jax(workload, fit):
    """Compiled curves and forward-mode derivatives, under SciPy's solver."""
    import jax

    jax.config.update("jax_enable_x64", True)
    if workload == "large":
        return _jax_dense(lambda x, p: peaks(x, *p, module=jax.numpy), fit)
    if workload == "small":
        fit.models.__globals__["np"] = jax.numpy  # a pickled model looks up its functions in globals of its own
        x, y = fit.data[0].x, fit.data[0].y
        residuals = jax.jit(lambda p: fit.models(x, *p) - y)
        jacobian, start = jax.jit(jax.jacfwd(residuals)), fit.shared_start()
        return lambda: (
            2 * optimize.least_squares(residuals, start, jacobian, method="lm", x_scale="jac", max_nfev=10_000).cost
        )
    t = jax.numpy.concatenate([dataset.x for dataset in fit.data])

    def decays(shared, t):
        return jax.numpy.exp(-t / shared[0])

    curve, slopes = jax.jit(decays), jax.jit(jax.jacfwd(decays))
    return Separable(fit, lambda p: np.asarray(curve(p, t)), lambda p, _: np.asarray(slopes(p, t)).T, True).solve
