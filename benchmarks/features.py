"""ODEs, SciPy in the model, the array engine, compiled gradients, the file reader and start-up.

python -m benchmarks.features
"""

import compileall
import importlib
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from scipy import integrate, optimize

import gadfit_dist as gd
from benchmarks.timing import fastest, one_core

RTOL, ATOL = 1e-8, 1e-12


def rates(y, k1, k2, k3):
    return [-k1 * y[0] + k3 * y[1] * y[2], k1 * y[0] - k3 * y[1] * y[2] - k2 * y[1] ** 2, k2 * y[1] ** 2]


def rate_slopes(y, k1, k2, k3):
    return [[-k1, k3 * y[2], k3 * y[1]], [k1, -k3 * y[2] - 2 * k2 * y[1], -k3 * y[1]], [0, 2 * k2 * y[1], 0]]


def kinetics(x, k1, k2, k3, first):
    t, species = x
    y = gd.odeint(lambda _, y: rates(y, k1, k2, k3), [first, 0, 0], t, rtol=RTOL, atol=ATOL)
    return np.where(species == 0, y[0], 1e4 * y[1])


def robertson():
    importlib.import_module("sksundae.cvode")  # as the peer's solver is imported before its clock starts
    t, generator = np.geomspace(1e-4, 1e3, 20), np.random.default_rng(0)

    def curve(k, first):
        """LSODA with the exact Jacobian is the fastest of solve_ivp's methods here."""
        options = {"jac": lambda _, y: rate_slopes(y, *k), "rtol": RTOL, "atol": ATOL}
        y = integrate.solve_ivp(lambda _, y: rates(y, *k), (0, t[-1]), [first, 0, 0], "LSODA", t, **options).y
        return np.append(y[0], 1e4 * y[1])

    measured = [curve((0.04, 3e7, 1e4), first) + generator.normal(0, 1e-3, 40) for first in (1, 0.5, 2)]
    data = [gd.Dataset([np.tile(t, 2), np.repeat([0, 1], 20)], y, 1e-3) for y in measured]
    start = {"k1": 0.06, "k2": 2e7, "k3": 2e4, "first": gd.Local([1, 0.5, 1.5], fixed=[True, True, False])}
    chi2 = {}

    def residuals(p):
        return (
            np.concatenate([curve(p[:3], first) - y for first, y in zip((1, 0.5, p[3]), measured, strict=True)]) / 1e-3
        )

    def theirs():
        found = optimize.least_squares(residuals, [0.06, 2e7, 2e4, 1.5], x_scale="jac", diff_step=1e-5, ftol=1e-6)
        chi2["theirs"] = 2 * found.cost

    def ours():
        start["k1"] *= 1 + 1e-9  # else the solutions kept from the last run would serve
        chi2["ours"] = gd.fit(kinetics, data, start).chi2

    first, repeated, peer = fastest(ours, 1), fastest(ours), fastest(theirs, 3)
    np.testing.assert_allclose(chi2["ours"], chi2["theirs"], rtol=1e-3)
    print(f"Robertson: {first:.3f} s at first, {repeated:.3f} s repeated; least_squares with solve_ivp {peer:.2f} s")
    print(f"  {peer / first:.1f} and {peer / repeated:.1f} times faster")


def subjects():
    """A two-compartment model of 200 subjects, each with rates of its own, on one thread and on two."""

    def model(t, absorption, clearance, inward, outward, volume):
        def rates(_, y):
            exchange = inward * y[1] - outward * y[2]
            return [-absorption * y[0], absorption * y[0] - clearance * y[1] / (1 + y[1] / 100) - exchange, exchange]

        return gd.odeint(rates, [100.0, 0, 0], t)[1] / volume

    t, generator = np.geomspace(0.25, 48, 12), np.random.default_rng(0)
    curves = [model(t, *generator.lognormal(np.log([1.2, 0.2]), 0.2), 0.3, 0.1, 10) for _ in range(200)]
    data = [gd.Dataset(t, curve + generator.normal(0, 0.02, 12), 0.02) for curve in curves]
    start = {"absorption": gd.Local(1.0), "clearance": gd.Local(0.25), "inward": 0.25, "outward": 0.12, "volume": 9}
    times = {1: [], 2: []}
    for threads in (1, 2) * 6:
        times[threads].append(fastest(partial(gd.fit, model, data, start, threads=threads), 1))
    one, two = min(times[1]), min(times[2])
    print(f"200 subjects: {one:.2f} s on one thread, {two:.2f} s on two, {one / two:.2f}x")


def scipy_in_the_model():
    """Scripts with SciPy's integrators left in, fitted by us and by SciPy."""

    def debye(T, theta, gamma):
        integral = integrate.quad(lambda u: u**4 * np.exp(u) / np.expm1(u) ** 2, 0, theta / T)[0]
        return gamma * T + 75 * (T / theta) ** 3 * integral

    def looped(T, theta, gamma):
        return np.array([debye(each, theta, gamma) for each in T])

    def beam(x, power, waist):
        def intensity(angle, r, offset):
            return r * np.exp(-2 * (r * r + offset * offset - 2 * offset * r * np.cos(angle)) / waist**2)

        return np.array([power * integrate.dblquad(intensity, 0, 1, 0, np.pi, (offset,))[0] for offset in x])

    heat = np.linspace(5, 300, 80), {"theta": 340.0, "gamma": 7e-4}
    scan = np.linspace(0, 2, 15), {"power": 1.0, "waist": 0.8}
    for name, model, (x, truth) in [
        ("quad", looped, heat),
        ("vectorize", np.vectorize(debye), heat),
        ("dblquad", beam, scan),
    ]:
        sigma = 0.01 * model(x, **truth)
        y = model(x, **truth) + np.random.default_rng(0).normal(0, sigma)
        start = {name: 0.92 * value for name, value in truth.items()}
        ours = fastest(partial(gd.fit, model, gd.Dataset(x, y, sigma), start, threads=1))
        theirs = fastest(partial(optimize.curve_fit, model, x, y, list(start.values()), sigma), 3)
        print(f"{name} in the model: {ours * 1e3:.1f} ms repeated, {theirs / ours:.0f} times faster than curve_fit")


def reconvolution():
    """Two lifetimes behind a measured response, in three ways that the array engine runs."""
    t, generator = np.arange(1024) * 0.02, np.random.default_rng(0)
    counts = generator.poisson(1e4 * np.exp(-(((t - 1.5) / 0.12) ** 2)) + 300 * np.exp(-(((t - 2.1) / 0.2) ** 2)))
    response = counts / counts.sum()

    def convolved(t, fast, fast_tau, slow, slow_tau, delay, dark):
        decay = fast * np.exp(-t / fast_tau) + slow * np.exp(-t / slow_tau)
        return dark + np.convolve(decay, np.interp(t, t + delay, response))[: len(t)]

    def transformed(t, fast, fast_tau, slow, slow_tau, delay, dark):
        decay = fast * np.exp(-t / fast_tau) + slow * np.exp(-t / slow_tau)
        phase = np.exp(-2j * np.pi * np.fft.rfftfreq(len(t), t[1]) * delay)
        return dark + np.fft.irfft(np.fft.rfft(decay) * np.fft.rfft(response) * phase)

    def recursive(t, fast, fast_tau, slow, slow_tau, delay, dark):
        shifted, total = np.interp(t, t + delay, response), np.zeros(len(t))
        for height, tau in ((fast, fast_tau), (slow, slow_tau)):
            kept, level = np.exp(-t[1] / tau), 0.0
            for channel in range(len(t)):
                level = kept * level + shifted[channel]
                total[channel] += height * level
        return dark + total

    truth = {"fast": 5e3, "fast_tau": 0.6, "slow": 2e3, "slow_tau": 3.0, "delay": 0.01, "dark": 8.0}
    start = {name: value * factor for (name, value), factor in zip(truth.items(), [0.9, 1.1] * 3, strict=True)}
    for model, turns in ((convolved, 40), (transformed, 40), (recursive, 3)):
        beside_scipy(model, t, truth, start, turns)


def beside_scipy(model, x, truth, start, turns):
    """Repeated fits of counts, by us and by SciPy's two functions in turn."""
    sigma = np.sqrt(model(x, **truth))
    y = np.random.default_rng(1).normal(model(x, **truth), sigma)
    first = list(start.values())
    ours = partial(gd.fit, model, gd.Dataset(x, y, sigma), start, threads=1)
    least_squares = partial(optimize.least_squares, lambda p: (model(x, *p) - y) / sigma, first, method="lm")
    curve_fit = partial(optimize.curve_fit, model, x, y, first, sigma)
    np.testing.assert_allclose(ours().chi2, 2 * least_squares().cost, rtol=1e-6)
    times = [[fastest(fit, 1) for fit in (ours, least_squares, curve_fit)] for _ in range(turns)]
    our_time, *theirs = np.median(times, axis=0)
    shares = our_time / theirs
    print(f"{model.__name__}: {our_time * 1e3:.1f} ms, {shares[0]:.2f} of least_squares, {shares[1]:.2f} of curve_fit")


def gradients():
    def energy(p):
        return np.sum(100 * (p[1:] - p[:-1] ** 2) ** 2 + np.exp(-p[:-1]) * np.sin(p[1:]))

    for size in (10, 100, 1000):
        p = np.random.default_rng(0).random(size)
        compiled = gd.compile(energy), gd.compile(gd.grad(energy))
        value, gradient = (fastest(lambda f=f, p=p: [f(p) for _ in range(1000)]) for f in compiled)
        print(
            f"{size} parameters: value {value * 1e3:.1f} us, gradient {gradient * 1e3:.1f} us, {gradient / value:.2f}x"
        )


def reader():
    with tempfile.TemporaryDirectory() as folder:
        path, times = Path(folder, "table.csv"), []
        np.savetxt(path, np.random.default_rng(0).random((10**6, 3)), "%.8g", ",")
        rows = path.read_bytes()
        for millions in (1, 10):
            path.write_bytes(b"x,y,error\n" + rows * millions)
            times.append(fastest(partial(gd.read, path, sigma=2), 2))
    print(f"read: a million rows of three columns in {times[0]:.2f} s; ten million in {times[1] / times[0]:.1f}x that")


def start_up():
    def seconds(*arguments):
        return fastest(partial(subprocess.run, [sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL))

    base = "import numpy, scipy.special"
    plain, ours = seconds("-c", base), seconds("-c", f"{base}, gadfit_dist; gadfit_dist.fit, gadfit_dist.integrate")
    print(f"import, with gd.fit loaded: {ours - plain:.2f} s beyond NumPy and scipy.special ({plain:.2f} s)")
    print(f"gadfit-dist --help: {seconds('-m', 'gadfit_dist', '--help'):.2f} s")


if __name__ == "__main__":
    compileall.compile_dir("gadfit_dist", quiet=1)
    os.environ["GADFIT_DIST_CACHE"] = ""
    with one_core():
        for benchmark in (robertson, scipy_in_the_model, reconvolution, gradients, reader, start_up):
            benchmark()
    subjects()
