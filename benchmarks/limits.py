"""How far a pass is from the time of its transcendental calls alone.

python -m benchmarks.limits [WORKLOAD ...]
"""

import sys
from functools import partial
from unittest import mock

import numpy as np

import gadfit_dist as gd
from benchmarks.timing import fastest, one_core
from benchmarks.workloads import WITHOUT_INTEGRALS, WORKLOADS
from gadfit_dist.execution.threads import ThreadExecutor
from gadfit_dist.passes.prepared_problem import PreparedProblem
from gadfit_dist.passes.requests import NormalBlock

FUNCTIONS = {"exp": np.exp, "log": np.log, "sincos": lambda z: np.sin(z) + np.cos(z)}
CALLS_PER_NODE = {
    "convolution": ("log", "exp", "exp"),
    "nested": ("exp", "log"),
    "latex": ("exp", "sincos"),
    "lorentz": ("exp",),
    "lifetimes": ("log", "exp"),
    "many": ("exp",),
    "large": ("exp",) * 3,
}


def one_pass(fit):
    """A function that computes values, derivatives and blocks at the start, with every integral at its own rtol."""
    problem = PreparedProblem(*fit)
    return partial(ThreadExecutor(problem.chunks, 1).run, NormalBlock(problem.start, "gram"))


def seconds_per_call(function, points=10**6):
    """From kernels that differ only in their number of independent calls."""
    data = gd.Dataset(np.random.default_rng(0).uniform(1, 2, points), np.zeros(points), 1.0)

    def seconds(calls):
        def model(x, offset, shift):
            return offset + sum(function(x + shift[k]) for k in range(calls))

        return fastest(one_pass((model, data, {"offset": 0, "shift": gd.Param(np.arange(calls) / 9, fixed=True)})), 9)

    return (seconds(8) - seconds(2)) / 6 / points


def nodes_per_pass(fit):
    integrate = gd.integrate
    count = 0

    def counted_zero(t):
        nonlocal count
        count += np.size(t)
        return np.zeros(np.shape(t))

    zero = gd.operation(counted_zero, lambda t: 0)
    with mock.patch.object(gd, "integrate", lambda f, *a, **k: integrate(lambda t: f(t) + zero(t), *a, **k)):
        run = one_pass(fit)
        count = 0
        run()
    return count


def main(names):
    if not (workloads := [name for name in names if name in CALLS_PER_NODE]):
        return
    with one_core():
        cost = {name: seconds_per_call(function) for name, function in FUNCTIONS.items()}
        print("\nper value: " + ", ".join(f"{name} {seconds * 1e9:.2f} ns" for name, seconds in cost.items()))
        print("\n| workload | nodes per point | pass, ms | limit, ms | pass / limit |\n" + "|---" * 5 + "|")
        for workload in workloads:
            (fit,) = WORKLOADS[workload]()
            points = sum(map(len, fit.data))
            nodes = points if workload in WITHOUT_INTEGRALS else nodes_per_pass(fit)
            seconds, limit = fastest(one_pass(fit), 25), nodes * sum(cost[name] for name in CALLS_PER_NODE[workload])
            print(
                f"| {workload} | {nodes / points:,.0f} | {seconds * 1e3:.1f} | {limit * 1e3:.1f} | "
                f"{seconds / limit:.1f} |"
            )


if __name__ == "__main__":
    main(sys.argv[1:] or CALLS_PER_NODE)
