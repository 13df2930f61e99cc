"""Run under mpirun by test_scalapack.py. Prints how ScaLAPACK's fits differ from NumPy's."""

import json
import os
import signal
import sys
import time
import tracemalloc

import numpy as np

import gadfit_dist as gd
from gadfit_dist.execution import worker
from gadfit_dist.linalg import scalapack
from gadfit_dist.passes import session
from tests.support import decay, decays, flat

client = gd.connect(interface="lo")
case, grid = sys.argv[1], tuple(map(int, sys.argv[2].split("x")))


def response_problem(size, curves, points, top=1.0):
    generator, knots = np.random.default_rng(0), np.linspace(0, 1, size)

    def model(x, response, scale, tau):
        return scale * np.interp(x, knots, response) * np.exp(-x / tau)

    xs, taus = top * generator.random((curves, points)), generator.uniform(1, 3, curves)
    data = [
        gd.Dataset(x, model(x, 2 + np.sin(40 * knots), 1 + i / curves, t) + generator.normal(0, 0.05, points), 0.05)
        for i, (x, t) in enumerate(zip(xs, taus, strict=True))
    ]
    is_first = np.arange(curves) == 0
    return (
        model,
        data,
        {
            "response": np.full(size, 2.0),
            "scale": gd.Local(1, fixed=is_first),
            "tau": gd.Local(np.where(is_first, taus, 2), fixed=is_first),
        },
    )


def compare(name, problem, disturb=lambda state: None, **options):
    shapes = {}

    def look(state):
        shapes.update(
            client.run(
                lambda: [m.shape for h in worker.holdings.values() for m in h.extras.get("matrices", {}).values()]
            )
        )
        disturb(state)

    ours = gd.fit(*problem, client=client, grid=grid, callback=look, **{"linear_solver": "scalapack", **options})
    theirs = gd.fit(*problem, **{key: value for key, value in options.items() if key != "block_size"})
    errors, known = flat(theirs.stderr), (flat(theirs.stderr) > 0) & np.isfinite(flat(theirs.stderr))
    report = {
        "name": name,
        "converged": ours.converged and ours.linear_solver == "scalapack" and ours.undetermined == theirs.undetermined,
        "values": abs((flat(ours.values) - flat(theirs.values))[known] / errors[known]).max(),
        "stderr": abs(flat(ours.stderr)[known] / errors[known] - 1).max(),
        "parts": sorted(held[-1] for held in shapes.values()),
        "peak": max(peak for _, peak in client.run(tracemalloc.get_traced_memory).values()),
        "covariance": abs(ours.covariance("tau") / theirs.covariance("tau") - 1).max(),
        "undetermined": len(ours.undetermined),
        "encrypted": all(
            address.startswith("tls://127.0.0.1") for address in [client.scheduler.address, *client.nthreads()]
        ),
    }
    print(json.dumps(report), flush=True)


def cut_before_a_collective(state):
    def cut(dask_scheduler, name=client.id):
        dask_scheduler.client_comms[name].comm.abort()

    if state.iteration == 1:
        client.run_on_scheduler(cut)
        while any(client.run(lambda: len(worker.holdings)).values()):
            time.sleep(0.05)


def break_factorisation():
    scalapack.Grid.cholesky = lambda *_: 1 / 0


if case == "small":
    compare("schur", response_problem(101, 4, 600), block_size=8)
    compare("gaps", response_problem(101, 4, 600, top=0.955), block_size=7, method="dogleg")
    data, start = decays(6)
    compare(
        "whole",
        (decay, data, {**start, "background": gd.Local(3.0, min=2)}),
        block_size=3,
        schur=False,
        method="geodesic",
    )
    session.SCALAPACK_CROSSOVER = 50
    compare("auto", response_problem(61, 2, 600), block_size=8, linear_solver="auto")
    compare("reconnected", response_problem(61, 2, 600), cut_before_a_collective, block_size=8)
elif case == "weighed":
    model, data, start = response_problem(61, 2, 600)
    bare = [gd.Dataset(dataset.x, dataset.y) for dataset in data]
    compare("noise", (model, bare, {**start, "level": gd.Local(1)}), block_size=8, noise=lambda value, level: level)
    data, start = decays(6)
    blurred = [gd.Dataset(dataset.x, dataset.y, dataset.sigma, sigma_x=0.1) for dataset in data]
    compare("sigma_x", (decay, blurred, start), block_size=3, schur=False)
elif case == "large":
    model, data, start = response_problem(500, 3, 6000)
    compare("degenerate", (model, data, {**start, "scale": gd.Local(1)}))
    model, data, start = response_problem(3001, 30, 2000)
    rough = 2 + np.sin(40 * np.linspace(0, 1, 3001)).round(1)
    compare(
        "large",
        (
            model,
            data,
            {**start, "response": rough, "scale": gd.Local(1 + np.arange(30) / 30, fixed=np.arange(30) == 0)},
        ),
        lambda state: client.run(tracemalloc.start),  # not earlier, as it slows compiling; each step makes new arrays
    )
else:
    victim = sorted(client.nthreads())[:1]
    pid = client.run(os.getpid, workers=victim)[victim[0]]
    faults = {
        "raise": lambda state: client.run(break_factorisation, workers=victim),
        "die": lambda state: os.kill(pid, signal.SIGKILL),
        "hang": lambda state: os.kill(pid, signal.SIGSTOP),
    }
    gd.fit(
        *response_problem(101, 4, 600),
        client=client,
        linear_solver="scalapack",
        callback=faults[case],
        worker_timeout=2,
        patience=1,
    )
