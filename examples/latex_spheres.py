"""A global fit of nested integrals to measured data: neutron scattering by latex spheres in heavy water.

Two instruments saw the same sample, each blurring it in its own way. The radius and its spread are shared.
The data is SasView's example latex_smeared.xml (BSD-3-Clause), which the `sasdata` package ships.

    python examples/latex_spheres.py [plot.png]
"""

import sys
from importlib import metadata
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from scipy import special

import gadfit_dist as gd

START = {"radius": 2300.0, "spread": 0.05, "scale": gd.Local(1e-4), "background": gd.Local(0.01)}


def normal_density(u):
    return np.exp(-0.5 * u**2) / np.sqrt(2 * np.pi)


def spheres(q, radius, spread):
    """The scattering at q, averaged over a normal distribution of radii."""

    def one_size(u):
        z = q * radius * (1 + spread * u)
        return normal_density(u) * (np.sin(z) - z * np.cos(z)) ** 2

    return 9 / (q**6 * radius**3) * gd.integrate(one_size, -4, 4)


def sans(x, radius, spread, scale, background):
    """A pinhole instrument blurs q by a Gaussian of width dq."""
    q, dq = x
    blurred = gd.integrate(lambda v: normal_density(v) * spheres(q + dq * v, radius, spread), -2.5, 2.5)
    return scale * blurred / special.erf(2.5 / np.sqrt(2)) + background


def usans(x, radius, spread, scale, background):
    """A slit instrument averages along the slit."""
    q, slit = x
    return scale * gd.integrate(lambda w: spheres(np.hypot(q, slit * w), radius, spread), 0, 1) + background


def measurements():
    path = metadata.distribution("sasdata").locate_file("sasdata/example_data/1d_data/latex_smeared.xml")
    datasets = []
    entries = ElementTree.parse(path).findall(".//{*}SASdata")
    for name, width, entry in zip(("SANS", "USANS"), ("Qdev", "dQl"), entries, strict=True):
        columns = ([float(cell.text) for cell in entry.findall(f".//{{*}}{tag}")] for tag in ("Q", width, "I", "Idev"))
        q, blur, intensity, sigma = map(np.array, columns)
        datasets.append(gd.Dataset([q, blur], intensity, sigma, name).select(q <= 0.03))
    return datasets


if __name__ == "__main__":
    result = gd.fit([sans, usans], measurements(), START)
    print(result)
    plot = Path(sys.argv[1] if len(sys.argv) > 1 else "latex_spheres.png")
    plot.parent.mkdir(parents=True, exist_ok=True)
    result.plot(plot, logx=True, logy=True, xlabel="q (1/Å)", ylabel="I (1/cm)")
    print(f"\nThe plot is in {plot}")
