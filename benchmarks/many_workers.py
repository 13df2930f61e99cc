"""What a pass on 64 workers costs the driver, in counts. The workers are threads of this process, and so their
timings are far noisier than on a real cluster.

python -m benchmarks.many_workers
"""

import dask
import numpy as np
from distributed import Client

import gadfit_dist as gd

WORKERS, CURVES, POINTS = 64, 2048, 100
# Else the workers' own housekeeping takes most of this one process.
QUIET = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "10s",
    "distributed.admin.tick.limit": "1h",
    "distributed.admin.system-monitor.interval": "1h",
    "distributed.worker.memory.monitor-interval": "1h",
}


def model(x, height, tau):
    """Of two variables, so that no table makes a pass too brief for so many workers."""
    return height * gd.integrate(
        lambda t: np.exp(-t / tau - height * (x[0] - t) ** 2) * np.cos(5 * x[1] * t) ** 2, 0, 4
    )


def counts(client, data, **options):
    """For each iteration after the first pass: answers and request bytes per pass, and the share of the data moved."""
    start = {"height": gd.Local(1.5), "tau": 3.0}
    with gd.Fitter(
        model, data, start, client=client, patience=60, damping="nielsen", initial_damping=1, **options
    ) as fit:
        traffic = fit._session.executor.traffic
        all_data, before, rows = traffic["data"], traffic.copy(), []
        for _ in fit:
            new = traffic - before
            rows.append([new["tasks"] / new["passes"], new["requests"] / new["passes"], new["data"] / all_data])
            before = traffic.copy()
    return np.transpose(rows)


def main():
    x = np.random.default_rng(1).uniform(0, 4, (2, POINTS))
    noise = np.random.default_rng(0).normal(0, 0.01, (CURVES, POINTS))
    data = gd.datasets(x[:, None], model(x, 2.0, 2.0) + noise, 0.01)
    pages = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set(QUIET),
        Client(
            n_workers=WORKERS, threads_per_worker=1, processes=False, protocol="tcp", host="127.0.0.1", **pages
        ) as client,
    ):
        for options in ({}, {"balance": False}, {"team_size": WORKERS}):
            answers, requests, moved = counts(client, data, **options)
            print(
                f"{options or 'defaults'}: {len(moved)} iterations; {answers.min():g} to {answers.max():g} answers and "
                f"{requests.mean() / 1e3:.0f} kB of requests a pass; moved {moved.sum():.1%} of the data in all, "
                f"{moved.max():.1%} at most at once",
                flush=True,
            )


if __name__ == "__main__":
    main()
