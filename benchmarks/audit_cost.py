"""What the audit adds to a repeated fit, on one core: python -m benchmarks.audit_cost [WORKLOAD ...]"""

import sys
import time
import warnings

import numpy as np

import gadfit_dist as gd
from benchmarks.timing import audits_timed
from benchmarks.workloads import WORKLOADS

REPEATS = 3


def seconds_of_fit_and_audit(fit):
    with audits_timed() as audits:
        start = time.perf_counter()
        gd.fit(fit.models, fit.data, fit.params, threads=1)
        return time.perf_counter() - start - sum(audits), sum(audits)


def main(names):
    warnings.simplefilter("ignore", gd.FitWarning)
    for name in names or WORKLOADS:
        best = [np.min([seconds_of_fit_and_audit(fit) for _ in range(REPEATS)], axis=0) for fit in WORKLOADS[name]()]
        fit, audit = np.median(best, axis=0)
        print(f"{name:16} fit {1e3 * fit:8.2f} ms   audit {1e3 * audit:7.2f} ms   {audit / fit:5.1%}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
