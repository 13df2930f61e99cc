"""Scaling, balancing and overhead on two Dask worker processes.

python -m benchmarks.cluster
"""

import contextlib
import os
import pickle
import signal
import threading
import time

import numpy as np
from distributed import Client

import gadfit_dist as gd
from benchmarks import workloads
from benchmarks.timing import fastest

FITS = 3  # of each kind


@contextlib.contextmanager
def cluster(workers):
    """Each worker has a core to itself, but for the driver."""
    with Client(n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as client:
        for name, core in zip(sorted(client.nthreads()), sorted(os.sched_getaffinity(0)), strict=False):
            client.run(_pin, core, workers=[name])
        yield client


def _pin(core):
    for thread in os.listdir("/proc/self/task"):
        os.sched_setaffinity(int(thread), {core})


def passes(client, fit, iterations, **options):
    """For each pass the time that the driver waited and the workers' own times; and the executor."""
    with gd.Fitter(*fit, client=client, tables=False, **options) as fitter:
        executor = fitter._session.executor
        waits = [np.nan]  # the first pass is part of the set-up
        run = executor.run

        def timed(request):
            start = time.perf_counter()
            answer = run(request)
            waits.append(time.perf_counter() - start)
            return answer

        executor.run = timed
        for _ in range(iterations):
            fitter.step()
    return np.array(waits), [np.array(list(times.values())) for times in executor.passes], executor


def ripple(x, rate, amplitude):
    """The cost of a point grows as x."""
    return amplitude * gd.integrate(lambda t: np.exp(-rate * t) * np.cos(x * t) ** 2, 0, 1, rtol=1e-8)


def uneven(points):
    x = np.geomspace(50, 20_000, points)
    y = 3 * (1 - np.exp(-2)) / 4 + np.random.default_rng(0).normal(0, 0.01, points)
    return ripple, gd.Dataset(x, y, 0.01), {"rate": 3.0, "amplitude": gd.Param(3.0, fixed=True)}


@contextlib.contextmanager
def half_speed(pid):
    """The process is stopped for 10 ms in every 20."""
    is_over = threading.Event()

    def throttle():
        while not is_over.wait(0.01):
            os.kill(pid, signal.SIGSTOP)
            time.sleep(0.01)
            os.kill(pid, signal.SIGCONT)

    thread = threading.Thread(target=throttle)
    thread.start()
    try:
        yield
    finally:
        is_over.set()
        thread.join()


def scaling(fit):
    """In turns, so that a change in the machine's speed hits both alike."""
    times = []
    with cluster(1) as single, cluster(2) as double:
        for _ in range(FITS):
            alone, (waits, own, _) = passes(single, fit, 4)[0], passes(double, fit, 4)
            times.append([alone[1:].mean(), waits[1:].mean(), np.mean(own[1:])])
    one, two, busy = np.transpose(times)
    print(f"a pass takes {np.median(one):.2f} s on one worker and {np.median(two):.2f} s on two", end=": ")
    print(f"{np.median(one / two):.2f}x (from {min(one / two):.2f} to {max(one / two):.2f} in {FITS} fits)")
    print(f"  with no overhead and no imbalance, these cores would give {np.median(one / busy):.2f}x")


def balancing(client, fit):
    pid = next(iter(client.run(os.getpid).values()))
    for label, condition in (("equal workers", contextlib.nullcontext), ("one at half speed", lambda: half_speed(pid))):
        for balance in (True, False):
            with condition():
                times = np.array([passes(client, fit, 4, balance=balance)[1] for _ in range(FITS)])
            excess = times.max(axis=2) / times.mean(axis=2) - 1
            medians = ", ".join(f"{each:.0%}" for each in np.median(excess, axis=0))
            print(f"{label}, balance={balance}: the slowest is over the mean, pass by pass, by {medians}", end="")
            print(f" (medians of {FITS} fits), and by {excess[:, 1:].max():.0%} at worst after the first")


def overhead(client):
    for points in (4_000, 20_000, 200_000):
        waits, times, executor = passes(client, workloads.convolution(20_000 / points)[0], 5, balance=False)
        extra = np.median((waits - [each.max() for each in times])[1:])
        print(f"{len(executor.balancer.costs)} chunks: Dask adds {extra * 1e3:.0f} ms to a pass")


def cost_of_a_task(client, fit):
    """To the driver and the scheduler, from the slope of a round's time with its number of tasks."""
    executor = passes(client, fit, 4)[2]
    traffic = executor.traffic
    size = (traffic["requests"] + traffic["answers"]) / traffic["tasks"]
    message = pickle.dumps(bytes(int(size)))

    def busy(tasks):
        start = time.process_time()
        for _ in range(5):
            client.gather(client.map(bytes, [message] * tasks, pure=False))
        return (time.process_time() - start) / 5

    per_task = (busy(200) - busy(20)) / 180
    print(f"measured: {per_task * 1e3:.2f} ms of the driver's process and {size / 1e3:.1f} kB for each task")


def main():
    fit = uneven(12_000)
    x = fit[1].x
    cheap, dear = (fastest(lambda part=part: ripple(part, 2.0, 3.0), 3) for part in (x[:1000], x[-1000:]))
    print(f"the cost of a point varies {dear / cheap:.0f}-fold")
    scaling(fit)
    with cluster(2) as client:
        balancing(client, fit)
        overhead(client)
        cost_of_a_task(client, workloads.convolution()[0])


if __name__ == "__main__":
    main()
