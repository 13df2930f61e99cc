"""The benchmarks' problems. Each is a list of fits; `shrink` divides its size, for tools that would take minutes."""

from typing import NamedTuple

import numpy as np
from scipy import special

import gadfit_dist as gd


class Fit(NamedTuple):
    models: object
    data: list
    params: dict

    def shared_start(self):
        return np.array([spec for spec in self.params.values() if not isinstance(spec, gd.Local)], dtype=float)

    def _by_dataset(self, field, dtype):
        specs = [spec for spec in self.params.values() if isinstance(spec, gd.Local)]
        table = np.empty((len(self.data), len(specs)), dtype=dtype)
        for column, spec in enumerate(specs):
            table[:, column] = getattr(spec, field)
        return table

    def local_start(self):
        """(datasets, local parameters)"""
        return self._by_dataset("value", float)

    def is_fixed(self):
        """(datasets, local parameters)"""
        return self._by_dataset("fixed", bool)

    def __reduce__(self):
        """As plain numbers, which any revision of the library can read."""
        data = [(dataset.x, dataset.y, dataset.sigma) for dataset in self.data]
        params = {
            name: {"value": spec.value, "fixed": spec.fixed} if isinstance(spec, gd.Local) else spec
            for name, spec in self.params.items()
        }
        return _from_plain, (self.models, data, params)


def _from_plain(models, data, params):
    specs = {name: gd.Local(**spec) if isinstance(spec, dict) else spec for name, spec in params.items()}
    return Fit(models, [gd.Dataset(*columns) for columns in data], specs)


def simulate(model, curves, points, span, noise, shared, **ranges):
    """Each curve has random x, and its own value from each of the ranges."""
    generator = np.random.default_rng(1)
    data = []
    for _ in range(curves):
        x = generator.uniform(*span, points)
        own = {name: generator.uniform(*limits) for name, limits in ranges.items()}
        data.append(gd.Dataset(x, model(x, **shared, **own) + generator.normal(0, noise, points), noise))
    return data


def twenty_curves(model, shrink, truth, start):
    data = simulate(model, 20, int(1000 / shrink), (0.05, 30), 0.5, truth, amplitude=(50, 150), background=(0, 2))
    return [Fit(model, data, {**start, "amplitude": gd.Local(100), "background": gd.Local(0.5)})]


def with_relative_noise(x, y):
    """One percent."""
    return gd.Dataset(x, y * (1 + np.random.default_rng(1).normal(0, 0.01, len(y))), 0.01 * y)


def gauss_legendre(low, high, count):
    """Nodes and weights, along a new last axis."""
    nodes, weights = special.roots_legendre(count)
    half = np.asarray(high - low)[..., None] / 2
    return np.asarray(low)[..., None] + half * (nodes + 1), half * weights


def signal(x, tau, beta, width, amplitude, background):
    def integrand(t):
        return np.exp(-((t / tau) ** beta) - 0.5 * ((x - t) / width) ** 2)

    return amplitude * gd.integrate(integrand, 0, x + 8, rtol=1e-8) + background


def convolution(shrink=1):
    return twenty_curves(signal, shrink, {"tau": 5, "beta": 0.7, "width": 0.5}, {"tau": 4, "beta": 0.8, "width": 0.6})


def double_integral(x, a, b, amplitude):
    def outer(t):
        factor = 1 + a * b * special.erf(t)
        return np.exp(-t) * gd.integrate(lambda y: np.log((np.exp(y) - 1) * factor + 1) / y, 0, x / b, rtol=1e-9)

    return amplitude * gd.integrate(outer, 0, np.inf, rtol=1e-8) / x


def nested(shrink=1):
    generator, data = np.random.default_rng(1), []
    for amplitude in (1, *generator.uniform(0.5, 1.5, 4)):
        x = generator.uniform(1, 100, round(100 / shrink))
        data.append(gd.Dataset(x, double_integral(x, 8, 1.2, amplitude) + generator.normal(0, 0.01, len(x)), 0.01))
    return [Fit(double_integral, data, {"a": 6, "b": 1.5, "amplitude": gd.Local(1, fixed=np.arange(5) == 0)})]


def nested_long(shrink=1):
    return nested(shrink / 10)


def double_integral_of_rows(x, a, b, amplitude):
    return double_integral(x[0], a * x[1], b, amplitude)


def nested_rows(shrink=1):
    """Each point has a factor of its own, so there is nothing to tabulate."""
    x = np.random.default_rng(1).uniform([1, 0.3], [100, 3], (500 // shrink, 2)).T
    data = with_relative_noise(x, double_integral_of_rows(x, 8, 1.2, 1))
    return [Fit(double_integral_of_rows, [data], {"a": 6, "b": 1.5, "amplitude": 0.9})]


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
    def integrand(t):
        return np.exp(-rate * t) / (1 + ((x - t) / width) ** 2)

    return amplitude * gd.integrate(integrand, 0, np.inf, rtol=1e-8) + background


def lorentz(shrink=1):
    return twenty_curves(lorentz_laplace, shrink, {"rate": 0.2, "width": 0.7}, {"rate": 0.25, "width": 0.6})


def lognormal_decay(x, center, spread, amplitude, background):
    def integrand(tau):
        return np.exp(-0.5 * (np.log(tau / center) / spread) ** 2 - x / tau) / tau

    return amplitude * gd.integrate(integrand, 0, np.inf, rtol=1e-8) + background


def lifetimes(shrink=1):
    return twenty_curves(lognormal_decay, shrink, {"center": 4, "spread": 0.6}, {"center": 3, "spread": 0.8})


def emitted_light(t, energy, tau, quench, saturation):
    """After a laser pulse: quenched by density, and summed over the depth and the beam's profile."""

    def at_radius(rho):
        fluence = energy * np.exp(-rho)
        absorption = (1 + fluence / saturation) ** -0.5

        def at_depth(z):
            density = fluence * absorption * np.exp(-absorption * z)
            return density / (1 + density * quench * special.erf(np.sqrt(t / tau)))

        return gd.integrate(at_depth, 0, np.inf, rtol=1e-8)

    return np.exp(-t / tau) * gd.integrate(at_radius, 0, np.inf, rtol=1e-8)


def luminescence(x, tau, quench, saturation, width, amplitude, energy):
    def blurred(t):
        return emitted_light(t, energy, tau, quench, saturation) * np.exp(-(((x - t) / width) ** 2) / 2)

    return amplitude * gd.integrate(blurred, 0, x + 8 * width, rtol=1e-8)


def light_of_rows(x, tau, quench, saturation, amplitude):
    return amplitude * emitted_light(x[0], x[1], tau, quench, saturation)


def excitons_rows(shrink=1):
    """Without the blur, and with a time and an energy for each point: nothing to tabulate."""
    generator, points = np.random.default_rng(1), 600 // shrink
    x = np.array([generator.uniform(0.05, 20, points), 0.3 * 100 ** generator.random(points)])
    data = with_relative_noise(x, light_of_rows(x, tau=5, quench=2, saturation=4, amplitude=10))
    return [Fit(light_of_rows, [data], {"tau": 4.5, "quench": 1.5, "saturation": 5, "amplitude": 9})]


def luminescence_by_hand(x, tau, quench, saturation, width, amplitude, energy):
    """The same to about 1e-9: the integral over depth is a logarithm, and the others have fixed rules."""
    fluence, fluence_weights = gauss_legendre(0, energy, 80)
    absorption = (1 + fluence / saturation) ** -0.5

    def over_the_beam(quenching):
        rate = quenching[:, None] * absorption
        return (np.log1p(fluence * rate) / (fluence * rate)) @ fluence_weights

    summed = np.polynomial.Chebyshev.interpolate(over_the_beam, 100, domain=(0, quench))
    root, weights = gauss_legendre(np.sqrt(np.maximum(x - 8 * width, 0)), np.sqrt(x + 8 * width), 64)  # of t
    light = np.exp(-(root**2) / tau) * summed(quench * special.erf(root / np.sqrt(tau)))
    return amplitude * (light * np.exp(-(((x[:, None] - root**2) / width) ** 2) / 2) * 2 * root * weights).sum(axis=1)


def excitons(shrink=1):
    generator = np.random.default_rng(1)
    energies = np.geomspace(0.3, 30, 10)
    data = []
    for energy in energies:
        x = generator.uniform(-0.5, 20, 2000 // shrink)
        y = luminescence_by_hand(x, tau=5, quench=2, saturation=4, width=0.2, amplitude=1000 / energy, energy=energy)
        data.append(gd.Dataset(x, y + generator.normal(0, 0.5, len(x)), 0.5))
    shared = {"tau": 4.5, "quench": 1.5, "saturation": 5, "width": 0.25}
    local = {"amplitude": gd.Local(900 / energies), "energy": gd.Local(energies, fixed=True)}
    return [Fit(luminescence, data, shared | local)]


CYLINDERS = {"scale": 1.0, "radius": 20.0, "length": 400.0, "spread": 0.15, "background": 0.01}
CYLINDER_CONTRAST = 3.0  # of the scattering length density, in 1e-6 per square angstrom


def cylinders(q, scale, radius, length, spread, background, largest, integrate):
    """Small-angle scattering, in 1/cm, by cylinders in all orientations whose radii follow a Schulz distribution."""
    shape = spread**-2

    def at_radius(r):
        def at_angle(angle):
            across = q * r * np.sin(angle)
            along = q * length * np.cos(angle) / 2
            return (2 * special.j1(across) / across * np.sinc(along / np.pi)) ** 2 * np.sin(angle)

        density = np.exp(shape * np.log(shape * r / radius) - shape * r / radius - special.gammaln(shape)) / r
        return density * (np.pi * r**2 * length) ** 2 * integrate(at_angle, 0, np.pi / 2)

    mean_volume = np.pi * radius**2 * (1 + spread**2) * length
    return 1e-4 * CYLINDER_CONTRAST**2 * scale * integrate(at_radius, 0, largest) / mean_volume + background


def cylinders_to_infinity(q, scale, radius, length, spread, background):
    return cylinders(q, scale, radius, length, spread, background, np.inf, gd.integrate)


def cylinders_on_a_range(q, scale, radius, length, spread, background):
    return cylinders(q, scale, radius, length, spread, background, radius * (1 + 10 * spread), gd.integrate)


def fixed_rule(count):
    """Takes the place of `gd.integrate`, for a reference that shares nothing with it. Calls may nest once."""
    depth = 0

    def integrate(function, low, high):
        nonlocal depth
        nodes, weights = gauss_legendre(low, high, count)
        depth += 1
        try:
            if depth == 1:
                return sum(weight * function(node) for node, weight in zip(nodes, weights, strict=True))
            return weights @ function(nodes[:, None])
        finally:
            depth -= 1

    return integrate


def cylinders_by_hand(q, **values):
    return cylinders(q, **values, largest=values["radius"] * (1 + 12 * values["spread"]), integrate=fixed_rule(160))


def cylinder_fit(model, shrink):
    q = np.geomspace(0.003, 0.4, 150 // shrink)
    factors = np.resize([0.92, 1.1], len(CYLINDERS))
    start = {name: float(value * factor) for (name, value), factor in zip(CYLINDERS.items(), factors, strict=True)}
    return [Fit(model, [with_relative_noise(q, cylinders_by_hand(q, **CYLINDERS))], start)]


def cylinder(shrink=1):
    return cylinder_fit(cylinders_to_infinity, shrink)


def cylinder_finite(shrink=1):
    return cylinder_fit(cylinders_on_a_range, shrink)


SUBSTRATE_DENSITY, SUBSTRATE_ROUGHNESS = 2.07, 3.0  # silicon
RESOLUTION = 0.05  # the full width at half maximum, over q


def film_reflectivity(q, top, bottom, top_density, bottom_density, roughness):
    """Of neutrons by two layers on a substrate: Parratt's recursion from below, with Nevot-Croce factors."""
    densities = (0, top_density, bottom_density, SUBSTRATE_DENSITY)
    waves = [np.sqrt(q**2 / 4 - 4e-6 * np.pi * density + 0j) for density in densities]

    def fresnel(layer, blur):
        above, below = waves[layer - 1], waves[layer]
        return (above - below) / (above + below) * np.exp(-2 * above * below * blur**2)

    amplitude = fresnel(3, SUBSTRATE_ROUGHNESS)
    for layer, thickness in ((2, bottom), (1, top)):
        surface = fresnel(layer, roughness)
        returning = amplitude * np.exp(2j * waves[layer] * thickness)
        amplitude = (surface + returning) / (1 + surface * returning)
    return np.abs(amplitude) ** 2


def blurred_film(q, film, background, integrate):
    deviation = RESOLUTION * q / np.sqrt(8 * np.log(2))

    def integrand(u):
        return (film_reflectivity(q + deviation * u, *film) + background) * np.exp(-(u**2) / 2)

    return integrate(integrand, -3.5, 3.5) / np.sqrt(2 * np.pi)


def smeared_film(q, top, bottom, top_density, bottom_density, roughness, background):
    return blurred_film(q, (top, bottom, top_density, bottom_density, roughness), background, gd.integrate)


def film_by_hand(q, background, **film):
    return blurred_film(q, film.values(), background, fixed_rule(1500))


def film_by_quad(q, background, **film):
    """Slower, but not held back by the kinks at the critical edges."""
    import scipy.integrate  # not at the top, where it would load scipy.linalg ahead of a first fit

    def quad(function, low, high):
        return scipy.integrate.quad(function, low, high, epsabs=0, epsrel=1e-12, limit=500, full_output=True)[0]

    return np.array([blurred_film(each, film.values(), background, quad) for each in q])


FILM = {"top": 210.0, "bottom": 40.0, "top_density": 4.5, "bottom_density": 1.0, "roughness": 4.0, "background": 1e-7}


def reflectivity(shrink=1):
    q = np.geomspace(0.006, 0.25, 200 // shrink)
    start = dict(zip(FILM, (205.0, 42.0, 4.3, 1.2, 5.0, 2e-7), strict=True))
    return [Fit(smeared_film, [with_relative_noise(q, film_by_hand(q, **FILM))], start)]


WORKLOADS = {
    make.__name__: make
    for make in (
        *(excitons, convolution, lorentz, lifetimes, nested, nested_long, latex, nested_rows, excitons_rows),
        *(cylinder, cylinder_finite, reflectivity, many, large, small),
    )
}
WITHOUT_INTEGRALS = ("many", "large", "small")
