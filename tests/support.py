"""What several test files need."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import gadfit_dist as gd

ROOT = Path(__file__).parents[1]
IS_ROOT = hasattr(os, "geteuid") and os.geteuid() == 0


def require(present, what):
    """Skip for want of a system package; under CI, fail."""
    if not present:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"needs {what}")


def local_client(workers=2, **options):
    import dask
    from distributed import Client

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    # Such workers start with Dask imported, but nothing of ours. The tests of `gd.connect` spawn theirs afresh.
    with dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"}):
        return Client(n_workers=workers, threads_per_worker=1, set_as_default=True, **loopback, **options)


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.05)
    return value


def python(*arguments, **options):
    options = {"capture_output": True, "text": True, "timeout": 240, **options}
    return subprocess.run([sys.executable, *map(str, arguments)], check=False, **options)


def browse(address, folder):
    """The page's DOM once its scripts have run, in headless Chromium; and a screenshot of it."""
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    require(browser, "Chromium (Debian: chromium)")
    quiet = "disable-gpu disable-quic no-first-run disable-background-networking disable-component-update disable-sync"
    flags = ["--headless", *(f"--{flag}" for flag in quiet.split()), *["--no-sandbox"] * IS_ROOT]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", f"--user-data-dir={folder / 'profile'}"]
    flags += [
        "--window-size=1180,720",
        "--virtual-time-budget=1200",
        f"--screenshot={folder / 'page.png'}",
        "--dump-dom",
    ]
    done = subprocess.run([browser, *flags, address], capture_output=True, text=True, timeout=120, check=True)
    return done.stdout, folder / "page.png"


def decay(t, amplitude, tau, background):
    return amplitude * np.exp(-t / tau) + background


def decays(count=3, points=60, seed=0, sigma=0.5):
    """Data for `decay` with tau = 20, and a start."""
    generator, data = np.random.default_rng(seed), []
    for _ in range(count):
        t = np.sort(generator.uniform(1, 100, points))
        y = decay(t, generator.uniform(50, 150), 20, generator.uniform(0, 5)) + generator.normal(0, 0.5, points)
        data.append(gd.Dataset(t, y, sigma))
    return data, {"amplitude": gd.Local(50.0), "tau": 10.0, "background": gd.Local(1.0)}


def blurred_decay(x, amplitude, tau, background):
    return amplitude * gd.integrate(lambda t: np.exp(-t / tau - 2 * (x - t) ** 2), 0, x + 8, rtol=1e-8) + background


def scipy_fit(residuals, start, **options):
    """Values, standard errors for unit residuals, and chi2, from SciPy at its tightest."""
    from scipy.optimize import least_squares

    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "jac": "3-point", "x_scale": "jac"}
    found = least_squares(residuals, start, **{**tight, **options})
    return found.x, np.sqrt(np.diag(np.linalg.inv(found.jac.T @ found.jac))), 2 * found.cost


def scipy_decays(data, start=None, **options):
    count = len(data)

    def residuals(p):
        return np.concatenate(
            [
                (decay(d.x, p[i], p[count], p[count + 1 + i]) - d.y) / (1 if d.sigma is None else d.sigma)
                for i, d in enumerate(data)
            ]
        )

    return scipy_fit(residuals, start or [80.0] * count + [18.0] + [1.0] * count, **options)


def flat(table):
    return np.concatenate([np.ravel(value) for value in table.values()])


def assert_same_bits(a, b):
    assert (a.chi2, a.iterations, a.status) == (b.chi2, b.iterations, b.status)
    np.testing.assert_array_equal(flat(a.values), flat(b.values))
    np.testing.assert_array_equal(flat(a.stderr), flat(b.stderr))


X = np.linspace(1, 5, 30)
NOISE = np.random.default_rng(0).normal(0, 0.05, 30)
Y = 2 * X + 1 + NOISE
START = {"a": 1, "b": 0}


def line(x, a, b):
    return a * x + b


def assert_matches(result, reference, scale=1.0):
    values, errors, chi2 = reference
    is_free = flat(result.stderr) > 0
    assert result.converged
    np.testing.assert_allclose((flat(result.values)[is_free] - values) / (errors * scale), 0, atol=2e-4)
    np.testing.assert_allclose(flat(result.stderr)[is_free], errors * scale, rtol=1e-5)
    assert result.chi2 == pytest.approx(chi2, rel=1e-9)


def spoiled(row, value):
    return np.where(np.arange(30) == row, value, Y)
