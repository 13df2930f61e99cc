"""An iteration with ScaLAPACK on the workers, beside one with NumPy on the driver.

mpirun -np 4 python -m benchmarks.scalapack
"""

import numpy as np

import gadfit_dist as gd
from benchmarks.timing import fastest


def problem(size):
    generator, knots = np.random.default_rng(0), np.linspace(0, 1, size)

    def model(x, response):
        return np.exp(np.interp(x, knots, response))

    x = np.linspace(0, 1, 8 * size)
    y = model(x, np.sin(40 * knots)) + generator.normal(0, 0.05, len(x))
    return model, gd.Dataset(x, y, 0.05), {"response": np.zeros(size)}


if __name__ == "__main__":
    client = gd.connect(interface="lo")
    for size in (500, 1000, 2000, 4000, 6000):
        times = []
        for solver in ("cholesky", "scalapack"):
            with gd.Fitter(*problem(size), client=client, linear_solver=solver) as fitter:
                times.append(fastest(fitter.step, 2))
        print(f"{size} shared parameters: NumPy {times[0]:.2f} s, ScaLAPACK {times[1]:.2f} s", flush=True)
