"""Time one tool on one workload, in a process of its own. Prints one JSON object.

python -m benchmarks.measure TOOL WORKLOAD FILE [once]
"""

import json
import os
import pickle
import re
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

_LONGEST_REPEATED = 2.0  # seconds; a tool that compiles nothing is not run again if it took longer
_COMPILING = ("gadfit-dist", "jax")


def memory(field):
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1e3


def ours(workload, fit):
    import gadfit_dist as gd

    function = gd.fit

    def run():
        result = function(*fit)
        assert result.converged and result.engine == "compiled"
        return result.chi2

    return run


def time_fits(tool, workload, path, once):
    from benchmarks.peers import compiled, python

    warnings.simplefilter("ignore")
    with path.open("rb") as file:
        fits = pickle.load(file)
    prepare = ours if tool == "gadfit-dist" else getattr(compiled if tool in ("ceres", "gsl") else python, tool)
    runs = [prepare(workload, fit) for fit in fits]
    Path("/proc/self/clear_refs").write_text("5")  # the peak starts again from here
    before, rounds, chi2 = memory("VmRSS"), [], []
    fewest, most = (1, 1) if once else (2 if tool in _COMPILING else 1, 16)
    while len(rounds) < fewest or (len(rounds) < most and sum(map(sum, rounds)) < _LONGEST_REPEATED):
        rounds.append([])
        for run in runs:
            start = time.perf_counter()
            chi2.append(float(run()))
            rounds[-1].append(time.perf_counter() - start)
    repeated = [sorted(each)[(len(each) - 1) // 2] for each in zip(*(rounds[1:] or rounds), strict=True)]
    return {
        "first": rounds[0],
        "repeated": repeated,
        "chi2": chi2[: len(runs)],
        "memory": memory("VmHWM") - before,
        "peak": memory("VmHWM"),
    }


class Bench:
    """The data is made here and passed on in a file, so that no fit finds kernels that simulating has compiled."""

    def __init__(self):
        self._folder = tempfile.TemporaryDirectory()

    def measure(self, tool, workload, shrink=1, cores=1, limit=240, once=False, cached=False):
        import cloudpickle

        from benchmarks.workloads import WORKLOADS

        path = Path(self._folder.name, f"{workload}-{shrink}")
        if not path.exists():
            path.write_bytes(cloudpickle.dumps(WORKLOADS[workload](shrink)))
        allowed = sorted(os.sched_getaffinity(0))[-cores:]
        try:
            done = subprocess.run(
                [sys.executable, "-m", "benchmarks.measure", tool, workload, path, *["once"] * once],
                capture_output=True,
                text=True,
                timeout=limit,
                check=False,
                env={**os.environ, "GADFIT_DIST_CACHE": str(Path(self._folder.name, "cache")) if cached else ""},
                preexec_fn=lambda: os.sched_setaffinity(0, allowed),
            )
        except subprocess.TimeoutExpired:
            return {"failure": f"over {limit} s"}
        return {"failure": done.stderr.strip().splitlines()[-1][:200]} if done.returncode else json.loads(done.stdout)


if __name__ == "__main__":
    print(json.dumps(time_fits(sys.argv[1], sys.argv[2], Path(sys.argv[3]), "once" in sys.argv[4:])))
