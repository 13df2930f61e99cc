"""The benchmarks' problems. Each is a list of fits; `shrink` divides its size, for peers that would take minutes."""

from typing import NamedTuple

import numpy as np
from scipy import special

import gadfit_dist as gd


class Fit(NamedTuple):
    models: object
    data: list
    params: dict

    def start(self, local):
        specs = [spec for spec in self.params.values() if isinstance(spec, gd.Local) == local]
        if not local:
            return np.array(specs, dtype=float)
        return (
            np.array([np.broadcast_to(spec.value, len(self.data)) for spec in specs], dtype=float)
            .reshape(-1, len(self.data))
            .T.copy()
        )

    def is_fixed(self):
        """(datasets, local parameters)"""
        specs = [spec for spec in self.params.values() if isinstance(spec, gd.Local)]
        return (
            np.array([np.broadcast_to(spec.fixed, len(self.data)) for spec in specs], dtype=bool)
            .reshape(-1, len(self.data))
            .T
        )


def simulate(model, curves, points, span, noise, shared, **ranges):
    generator, data = np.random.default_rng(1), []
    for _ in range(curves):
        x, own = (
            generator.uniform(*span, points),
            {name: generator.uniform(*limits) for name, limits in ranges.items()},
        )
        data.append(gd.Dataset(x, model(x, **shared, **own) + generator.normal(0, noise, points), noise))
    return data


def signal(x, tau, beta, width, amplitude, background):
    def integrand(t):
        return np.exp(-((t / tau) ** beta) - 0.5 * ((x - t) / width) ** 2)

    return amplitude * gd.integrate(integrand, 0, x + 8, rtol=1e-8) + background


def convolution(shrink=1):
    curves = int(np.clip(20 // shrink, 2, 20))
    truth = {"tau": 5, "beta": 0.7, "width": 0.5}
    data = simulate(
        signal,
        curves,
        round(20_000 / shrink / curves),
        (0.05, 30),
        0.5,
        truth,
        amplitude=(50, 150),
        background=(0, 2),
    )
    return [
        Fit(
            signal, data, {"tau": 4, "beta": 0.8, "width": 0.6, "amplitude": gd.Local(100), "background": gd.Local(0.5)}
        )
    ]


def double_integral(x, a, b, amplitude):
    def outer(t):
        factor = 1 + a * b * special.erf(t)
        return np.exp(-t) * gd.integrate(lambda y: np.log((np.exp(y) - 1) * factor + 1) / y, 0, x / b, rtol=1e-9)

    return amplitude * gd.integrate(outer, 0, np.inf, rtol=1e-8) / x


def nested(shrink=1):
    generator, data = np.random.default_rng(1), []
    for amplitude in (1, *generator.uniform(0.5, 1.5, 4)):
        x = generator.uniform(1, 100, 100 // shrink)
        data.append(gd.Dataset(x, double_integral(x, 8, 1.2, amplitude) + generator.normal(0, 0.01, len(x)), 0.01))
    return [Fit(double_integral, data, {"a": 6, "b": 1.5, "amplitude": gd.Local(1, fixed=np.arange(5) == 0)})]


def latex(shrink=1):
    from examples.latex_spheres import START, measurements, sans, usans

    return [Fit([sans, usans], [dataset.select(slice(None, None, shrink)) for dataset in measurements()], START)]


def decay(t, tau, amplitude, background):
    return amplitude * np.exp(-t / tau) + background


def many(shrink=1):
    data = simulate(
        decay, round(10_000 / shrink), 100, (1, 100), 1.0, {"tau": 20}, amplitude=(50, 150), background=(0, 5)
    )
    return [Fit(decay, data, {"tau": 10, "amplitude": gd.Local(50), "background": gd.Local(1)})]


def peaks(x, a1, c1, w1, a2, c2, w2, a3, c3, w3, offset, slope, module=np):
    shapes = [a * module.exp(-0.5 * ((x - c) / w) ** 2) for a, c, w in ((a1, c1, w1), (a2, c2, w2), (a3, c3, w3))]
    return shapes[0] + shapes[1] + shapes[2] + offset + slope * x


def large(shrink=1):
    truth, generator = np.array([10, 20, 4, 6, 45, 6, 8, 70, 8, 2, 0.05]), np.random.default_rng(1)
    x = generator.uniform(0, 100, 10_000_000 // shrink)
    y = np.empty_like(x)
    for start in range(0, len(x), 100_000):  # in parts, so that making the data sets no record of memory
        part = x[start : start + 100_000]
        y[start : start + 100_000] = peaks(part, *truth) + generator.normal(0, 1, len(part))
    start = truth * np.resize([1.1, 0.9], 11)
    return [
        Fit(peaks, [gd.Dataset(x, y, 1.0)], dict(zip(peaks.__code__.co_varnames[1:], start.tolist(), strict=False)))
    ]


def small(shrink=1):
    from tests.reference import NIST_MODELS, nist

    return [
        Fit(problem.model, [gd.Dataset(problem.x, problem.y)], problem.params(1)) for problem in map(nist, NIST_MODELS)
    ]


def lorentz_laplace(x, rate, width, amplitude, background):
    return (
        amplitude * gd.integrate(lambda t: np.exp(-rate * t) / (1 + ((x - t) / width) ** 2), 0, np.inf, rtol=1e-8)
        + background
    )


def lorentz(shrink=1):
    data = simulate(
        lorentz_laplace,
        20,
        1000 // shrink,
        (0.05, 30),
        0.5,
        {"rate": 0.2, "width": 0.7},
        amplitude=(50, 150),
        background=(0, 2),
    )
    return [
        Fit(
            lorentz_laplace, data, {"rate": 0.25, "width": 0.6, "amplitude": gd.Local(100), "background": gd.Local(0.5)}
        )
    ]


def lognormal_decay(x, center, spread, amplitude, background):
    def integrand(tau):
        return np.exp(-0.5 * (np.log(tau / center) / spread) ** 2 - x / tau) / tau

    return amplitude * gd.integrate(integrand, 0, np.inf, rtol=1e-8) + background


def lifetimes(shrink=1):
    data = simulate(
        lognormal_decay,
        20,
        1000 // shrink,
        (0.05, 30),
        0.5,
        {"center": 4, "spread": 0.6},
        amplitude=(50, 150),
        background=(0, 2),
    )
    return [
        Fit(
            lognormal_decay, data, {"center": 3, "spread": 0.8, "amplitude": gd.Local(100), "background": gd.Local(0.5)}
        )
    ]


WORKLOADS = {make.__name__: make for make in (convolution, nested, latex, lorentz, lifetimes, many, large, small)}
INTEGRALS = ("convolution", "nested", "latex", "lorentz", "lifetimes")
