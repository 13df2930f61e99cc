"""Small-angle scattering by polydisperse cylinders: an average over orientations inside one over radii.

Two concentrations of the same rods share their size. The data is simulated; for your own, use
gd.read(path, sigma=2).

    python examples/cylinders.py [plot.png]
"""

import sys

import numpy as np
from scipy import special

import gadfit_dist as gd

CONTRAST = 3e-6  # of the scattering length density, per square angstrom


def form_factor(q, radius, length):
    """Of one cylinder, averaged over the angle between its axis and q."""

    def at_angle(angle):
        across = q * radius * np.sin(angle)
        along = q * length * np.cos(angle) / 2
        return (2 * special.j1(across) / across * np.sinc(along / np.pi)) ** 2 * np.sin(angle)

    return gd.integrate(at_angle, 0, np.pi / 2, rtol=1e-6)


def intensity(q, radius, spread, length, fraction, background):
    """In 1/cm, for q in 1/angstrom. The radii follow a Schulz distribution whose relative deviation is `spread`."""
    shape = spread**-2

    def at_radius(r):
        density = np.exp(shape * np.log(shape * r / radius) - shape * r / radius - special.gammaln(shape)) / r
        return density * (np.pi * r**2 * length) ** 2 * form_factor(q, r, length)

    mean_volume = np.pi * radius**2 * (1 + spread**2) * length
    scattered = gd.integrate(at_radius, 0, radius * (1 + 10 * spread), rtol=1e-6)
    return 1e8 * CONTRAST**2 * fraction * scattered / mean_volume + background


def measurements():
    generator = np.random.default_rng(0)
    q = np.geomspace(0.003, 0.35, 60)
    per_fraction = intensity(q, radius=20, spread=0.12, length=300, fraction=1, background=0)
    datasets = []
    for fraction in (0.005, 0.02):
        exact = fraction * per_fraction + 2e-4
        datasets.append(gd.Dataset(q, generator.normal(exact, 0.03 * exact), 0.03 * exact, f"{fraction:.1%} by volume"))
    return datasets


if __name__ == "__main__":
    start = {
        "radius": gd.Param(23, min=1),
        "spread": gd.Param(0.15, min=0.01, max=0.6),
        "length": gd.Param(260, min=1),
        "fraction": gd.Local(),  # these two enter linearly, so they need no start
        "background": gd.Local(),
    }
    result = gd.fit(intensity, measurements(), start)
    print(result)
    plot = sys.argv[1] if len(sys.argv) > 1 else "cylinders.png"
    result.plot(plot, logx=True, logy=True, xlabel="q (1/Å)", ylabel="I (1/cm)")
