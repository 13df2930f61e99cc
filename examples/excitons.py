"""A cluster job: luminescence of excitons that quench each other, with three nested integrals for each point.

Light after a laser pulse is summed over the depth and over the beam's profile, and blurred by the detector. Pulses of
several energies share the physics. The data is simulated. The same script runs here, and as a batch job:

    python examples/excitons.py [plot.png] [points per curve]
    gadfit-dist submit examples/excitons.py --scheduler slurm --workers 8 --cores 16 -- excitons.png 2000
"""

import sys

import numpy as np
from scipy import special

import gadfit_dist as gd

ENERGIES = np.geomspace(0.3, 30, 4)


def light(t, tau, quench, saturation, energy):
    quenched = quench * special.erf(np.sqrt(t / tau))

    def at_radius(rho):  # the square of the radius, in units of the beam's
        fluence = energy * np.exp(-rho)
        absorption = 1 / np.sqrt(1 + fluence / saturation)

        def at_depth(z):
            density = fluence * absorption * np.exp(-absorption * z)
            return density / (1 + density * quenched)

        return gd.integrate(at_depth, 0, np.inf, rtol=1e-8)

    return np.exp(-t / tau) * gd.integrate(at_radius, 0, np.inf, rtol=1e-8)


def signal(x, tau, quench, saturation, width, amplitude, energy):
    def blurred(t):
        return light(t, tau, quench, saturation, energy) * np.exp(-(((x - t) / width) ** 2) / 2)

    return amplitude * gd.integrate(blurred, 0, x + 8 * width, rtol=1e-8)


def measurements(points):
    """The blur is summed on a fixed grid here, which is good to far below the noise."""
    generator = np.random.default_rng(0)
    x = np.linspace(-0.5, 20, points)
    t = np.linspace(0, np.sqrt(22), 400) ** 2  # dense at the start, where the light falls fastest
    datasets = []
    for energy in ENERGIES:
        response = np.exp(-(((x[:, None] - t) / 0.2) ** 2) / 2)
        exact = 1000 / energy * np.trapezoid(light(t, 5, 2, 4, energy) * response, t)
        datasets.append(gd.Dataset(x, generator.normal(exact, 0.5), 0.5, f"energy {energy:.3g}"))
    return datasets


if __name__ == "__main__":
    # Under `submit` or `mpirun` this is the job's cluster; else it starts processes on this machine.
    with gd.connect() as client:
        data = measurements(int(sys.argv[2]) if len(sys.argv) > 2 else 100)
        start = {"tau": 4.5, "quench": 1.5, "saturation": 5, "width": 0.25}
        start |= {"amplitude": gd.Local(), "energy": gd.Local(ENERGIES, fixed=True)}
        result = gd.fit(signal, data, start, client=client)
    print(result)
    result.save("excitons.npz")  # for `gadfit-dist show`, once the job has ended
    plot = sys.argv[1] if len(sys.argv) > 1 else "excitons.png"
    result.plot(plot, datasets=[0, -1], xlabel="time", ylabel="luminescence")
