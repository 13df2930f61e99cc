"""Time one tool on one workload, in a process of its own. `Bench` starts the process, and reads the JSON it prints."""

import argparse
import json
import os
import pickle
import re
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

from benchmarks.timing import audits_timed

OURS, WITHOUT_TABLES = "gadfit-dist", "tables-off"
_ENOUGH_SECONDS = 1.0  # a fit is repeated until this has passed
_LONG_SECONDS = 8.0  # beside a first fit of this length, compiling does not count
_MOST_ROUNDS = 30
_COMPILING = (OURS, WITHOUT_TABLES, "jax")  # these run at least twice, since their first fit is no measure of the next


def megabytes(field):
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1e3


def ours(fit, **options):
    import gadfit_dist as gd

    function = gd.fit  # imports it, before the clock starts

    def run():
        result = function(*fit, **options)
        assert result.converged and result.engine == "compiled"
        return result.chi2

    return run


def prepare(tool, workload, fit):
    """A function that fits, and returns chi2."""
    if tool == OURS:
        return ours(fit)
    if tool == WITHOUT_TABLES:
        return ours(fit, tables=False)
    from benchmarks.peers import compiled, field_tools, python

    module = next(module for module in (compiled, field_tools, python) if hasattr(module, tool))
    return getattr(module, tool)(workload, fit)


def repeated_seconds(rounds):
    """Of all fits together, each at its median over the rounds after the first."""
    later = rounds[1:] or rounds
    return sum(statistics.median_low(times) for times in zip(*later, strict=True))


def time_fits(tool, workload, path, once):
    warnings.simplefilter("ignore")
    with path.open("rb") as file:
        runs = [prepare(tool, workload, fit) for fit in pickle.load(file)]
    Path("/proc/self/clear_refs").write_text("5")  # the peak of memory starts again from here
    before = megabytes("VmRSS")
    fewest = 2 if tool in _COMPILING else 1
    rounds, without_audit, chi2 = [], [], []
    for number in range(1 if once else _MOST_ROUNDS):
        spent = sum(map(sum, rounds))
        if spent > _ENOUGH_SECONDS and (number >= fewest or spent / len(runs) > _LONG_SECONDS):
            break
        rounds.append([])
        without_audit.append([])
        for run in runs:
            with audits_timed() as audits:
                start = time.perf_counter()
                chi2.append(float(run()))
                seconds = time.perf_counter() - start
            rounds[-1].append(seconds)
            without_audit[-1].append(seconds - sum(audits))
    return {
        "first": sum(rounds[0]),
        "first_of_each": rounds[0],
        "repeated": repeated_seconds(rounds),
        "audit_aside": repeated_seconds(without_audit),
        "chi2": chi2[: len(runs)],
        "memory": megabytes("VmHWM") - before,
    }


class Bench:
    """The data is made here and passed on in a file, so that no fit finds kernels that simulating has compiled."""

    def __init__(self):
        self._temporary = tempfile.TemporaryDirectory()
        self.folder = Path(self._temporary.name)

    def checkout(self, source):
        """A folder that holds the package `gadfit_dist` alone, from another folder or from a git revision."""
        folder = self.folder / "other"
        folder.mkdir()
        if Path(source, "gadfit_dist").is_dir():
            archive = subprocess.run(["tar", "-C", source, "-c", "gadfit_dist"], capture_output=True, check=True)
        else:
            archive = subprocess.run(["git", "archive", source, "gadfit_dist"], capture_output=True, check=True)
        subprocess.run(["tar", "-C", folder, "-x"], input=archive.stdout, check=True)
        return folder

    def _data(self, workload, shrink):
        import cloudpickle

        from benchmarks.workloads import WORKLOADS

        path = self.folder / f"{workload}-{shrink}"
        if not path.exists():
            path.write_bytes(cloudpickle.dumps(WORKLOADS[workload](shrink)))
        return path

    def measure(self, tool, workload, shrink=1, cores=1, once=False, code=None, limit=240):
        """Each workload has a code cache of its own, which is empty at the first call. `code` is from `checkout`."""
        command = [sys.executable, "-m", "benchmarks.measure", tool, workload, self._data(workload, shrink)]
        if once:
            command.append("--once")
        if code:
            command += ["--code", code]
        cache = self.folder / f"cache-{workload}-{'other' if code else 'ours'}"
        allowed = sorted(os.sched_getaffinity(0))[-cores:]
        try:
            done = subprocess.run(
                command,
                capture_output=True,
                text=True,
                timeout=limit,
                check=False,
                env={**os.environ, "GADFIT_DIST_CACHE": str(cache)},
                preexec_fn=lambda: os.sched_setaffinity(0, allowed),
            )
        except subprocess.TimeoutExpired:
            return {"failure": f"over {limit} s"}
        if done.returncode:
            return {"failure": (done.stderr.strip().splitlines() or ["killed"])[-1][:200]}
        return json.loads(done.stdout.splitlines()[-1])


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("tool")
    parser.add_argument("workload")
    parser.add_argument("data", type=Path)
    parser.add_argument("--once", action="store_true")
    parser.add_argument("--code")
    arguments = parser.parse_args()
    if arguments.code:
        sys.path.insert(0, arguments.code)
    print(json.dumps(time_fits(arguments.tool, arguments.workload, arguments.data, arguments.once)))


if __name__ == "__main__":
    main()
