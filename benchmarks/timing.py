"""What the benchmarks share."""

import contextlib
import os
import sys
import time


def fastest(function, repeats=5):
    """Seconds. Whatever else the machine does can only add to a time."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


@contextlib.contextmanager
def audits_timed():
    """Gives a list, to which each audit of a fit adds its seconds. It stays empty for a release that has no audit."""
    spent = []
    fitter = sys.modules.get("gadfit_dist.fitting.fitter")
    audit = getattr(fitter, "replace_faulty_engines", None)
    if audit is None:
        yield spent
        return

    def timed_audit(*args):
        start = time.perf_counter()
        outcome = audit(*args)
        spent.append(time.perf_counter() - start)
        return outcome

    fitter.replace_faulty_engines = timed_audit
    try:
        yield spent
    finally:
        fitter.replace_faulty_engines = audit


@contextlib.contextmanager
def one_core():
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(allowed)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)
