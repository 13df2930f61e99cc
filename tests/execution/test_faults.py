import functools
import os
import select
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest

import gadfit_dist as gd
from gadfit_dist.execution import worker
from gadfit_dist.execution.roster import read_on_a_worker
from tests.support import ROOT, assert_same_bits, blurred_decay, decay, decays, local_client, wait_until

SLOWLY = {"damping": "nielsen", "initial_damping": 1}  # for more iterations to disturb


@pytest.fixture(scope="module")
def problem():
    problem = blurred_decay, *decays(4, 2500)
    return problem, gd.fit(*problem, **SLOWLY)


@pytest.mark.slow
def test_workers_die_hang_retire_and_join(problem):
    arguments, expected = problem
    with local_client(3) as client:
        gd.fit(*arguments, client=client, patience=60)  # a worker that still imports would count as late
        pids = client.run(os.getpid)
        killed, retired, frozen = pids

        def disturb(state):
            if state.iteration == 1:
                os.kill(pids[killed], signal.SIGKILL)
            elif state.iteration == 2:
                wait_until(lambda: set(client.nthreads()) - set(pids))  # its nanny starts another, which joins
            elif state.iteration == 3:
                client.retire_workers([retired], close_workers=True)
            elif state.iteration == 4:
                os.kill(pids[frozen], signal.SIGSTOP)  # which leaves all the work to the newcomer
            elif state.iteration == 6:
                os.kill(pids[frozen], signal.SIGCONT)

        try:
            result = gd.fit(*arguments, **SLOWLY, client=client, callback=disturb, patience=0.5)
        finally:
            os.kill(pids[frozen], signal.SIGCONT)
        assert result.iterations > 6 and len(result.workers) == 4
        assert_same_bits(result, expected)
        wait_until(lambda: not any(client.run(lambda: len(worker.holdings)).values()))


@pytest.mark.filterwarnings("ignore::gadfit_dist.errors.EngineWarning")
@pytest.mark.slow
def test_a_worker_dies_in_the_middle_of_a_pass(tmp_path):
    driver, fuse = os.getpid(), tmp_path / "fuse"

    def model(t, amplitude, tau, background):
        if float(tau) > 15 and os.getpid() != driver and not fuse.exists():
            fuse.touch()
            os._exit(1)
        return decay(t, amplitude, tau, background)

    fit = functools.partial(gd.fit, model, *decays(), derivatives="central")
    with local_client() as client:
        assert_same_bits(fit(client=client), fit())
    assert fuse.exists()


@pytest.mark.slow
def test_without_workers_it_waits_and_then_fails(problem):
    with local_client(0) as client:
        with pytest.raises(gd.ClusterError, match=r"no workers for 0\.5 s"):
            gd.fit(*problem[0], client=client, worker_timeout=0.5)
        with pytest.raises(gd.ClusterError, match=r"no workers for 0\.1 s"):
            read_on_a_worker(client, 0.1, list)
        threading.Timer(0.5, client.cluster.scale, [1]).start()
        assert_same_bits(gd.fit(*problem[0], **SLOWLY, client=client), problem[1])


class Interrupted(Exception):
    pass


def interrupt_at(iteration, seen):
    def callback(state):
        seen.append(state.iteration)
        if len(seen) == iteration:
            raise Interrupted

    return callback


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "geodesic", "damping": "umrigar", "uphill": 1},
        {"method": "dogleg", "linear_solver": "qr"},
        {"starts": 3},
        {"loss": "huber"},
    ],
    ids=str,
)
def test_a_checkpoint_resumes_to_the_same_bits(tmp_path, options):
    data, start = decays(sigma=None)
    start["tau"] = gd.Param(3.0, phase=2)
    every, path = [], tmp_path / "state.npz"
    expected = gd.fit(decay, data, start, callback=lambda state: every.append(state.iteration), **options)
    seen = []
    for _ in range(len(every) // 2):
        with pytest.raises(Interrupted):
            gd.fit(decay, data, start, checkpoint=path, callback=interrupt_at(len(seen) + 2, seen), **options)
    for _ in range(2):  # the second time, it is already at the end
        resumed = gd.fit(
            decay, data, start, checkpoint=path, callback=lambda state: seen.append(state.iteration), **options
        )
        assert_same_bits(resumed, expected)
    assert seen == every and os.listdir(tmp_path) == ["state.npz"]
    np.testing.assert_array_equal(resumed.history, expected.history)


def test_a_checkpoint_from_another_fit_is_refused(tmp_path):
    data, start = decays()
    path = tmp_path / "state.npz"
    gd.fit(decay, data, start, checkpoint=path, callback=lambda state: state.iteration == 2)
    before = path.read_bytes()
    others = {
        "another model": (
            lambda t, amplitude, tau, background: decay(t, amplitude, tau, background) + 1e-3 * (tau - 10),
            data,
            start,
            {},
        ),
        "other data": (decay, decays(seed=1)[0], start, {}),
        "other parameters": (decay, data, {**start, "tau": 11.0}, {}),
        "other options": (decay, data, start, {"method": "dogleg"}),
    }
    for reason, (*arguments, options) in others.items():
        with pytest.raises(gd.InputError, match=reason):
            gd.fit(*arguments, checkpoint=path, **options)
    assert path.read_bytes() == before
    path.write_bytes(before[:200])
    with pytest.raises(gd.InputError, match="damaged"):
        gd.fit(decay, data, start, checkpoint=path)


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_a_full_disk_costs_only_the_checkpoint(tmp_path):
    """The partial file is a link to /dev/full, on which each write fails as on a full disk."""
    data, start = decays()
    path, kept = tmp_path / "state.npz", []

    def fill(state):
        kept.append(path.read_bytes())
        if state.iteration < 3:
            (tmp_path / f".state.npz.{os.getpid()}.partial").symlink_to("/dev/full")

    with pytest.warns(gd.FitWarning, match=r"checkpoint .*state\.npz cannot be written: No space left") as warned:
        result = gd.fit(decay, data, start, **SLOWLY, checkpoint=path, callback=fill)
    assert len(warned) == 1 and kept[0] == kept[1] == kept[2] != kept[3]
    assert_same_bits(result, gd.fit(decay, data, start, **SLOWLY))
    assert os.listdir(tmp_path) == ["state.npz"]
    (tmp_path / f".result.npz.{os.getpid()}.partial").symlink_to("/dev/full")
    with pytest.raises(OSError, match=r"No space left on device: '.*/result\.npz'"):
        result.save(tmp_path / "result.npz")


def test_the_stored_checkpoint_of_each_version_resumes(tmp_path):
    samples = sorted((ROOT / "tests" / "formats").glob("checkpoint-*.npz"))
    assert samples
    for sample in samples:
        (path := tmp_path / sample.name).write_bytes(sample.read_bytes())
        seen = []
        t = np.arange(20.0)
        data = [gd.Dataset(t, scale * 100 // (t + 4), 1.0) for scale in (4, 8)]
        start = {"amplitude": gd.Local(50.0), "tau": 10.0, "background": gd.Local(1.0)}
        result = gd.fit(
            decay, data, start, checkpoint=path, callback=lambda state, seen=seen: seen.append(state.iteration)
        )
        assert seen[0] == 3 and result.chi2 == pytest.approx(gd.fit(decay, data, start).chi2, rel=1e-9)


# A shell's background job starts with SIGINT ignored, and Python then leaves it so.
HEEDS_CTRL_C = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"

SLOW_FIT = """
import sys, time
import gadfit_dist as gd
from tests.support import blurred_decay, decays
def pause(state):
    print(state.iteration, flush=True)
    time.sleep(0.3)
gd.fit(blurred_decay, *decays(4, 2500), damping="nielsen", initial_damping=1, checkpoint=sys.argv[1], callback=pause)
"""


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
@pytest.mark.slow
def test_a_signal_loses_one_iteration_at_most(problem, tmp_path, number):
    path, seen = tmp_path / "state.npz", []
    with subprocess.Popen(
        [sys.executable, "-c", HEEDS_CTRL_C + SLOW_FIT, path],
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        cwd=ROOT,
    ) as process:
        assert [int(process.stdout.readline()) for _ in range(2)] == [1, 2]
        process.send_signal(number)
        last = int([2, *process.stdout][-1])
    assert process.returncode == -number
    result = gd.fit(*problem[0], **SLOWLY, checkpoint=path, callback=lambda state: seen.append(state.iteration))
    assert seen[0] > last
    assert_same_bits(result, problem[1])


ENDLESS_PASS = """
import sys, numpy as np, gadfit_dist as gd
def deep(x, a):
    def level(depth, phase):
        return np.cos(a * phase) if depth == 0 else gd.integrate(lambda t: level(depth - 1, phase + t), 0, 300 + x)
    return level(4, 0)
client = gd.connect(sys.argv[1]) if sys.argv[1:] else None
gd.fit(deep, gd.Dataset(np.arange(9.0), np.ones(9)), {"a": 1.0}, client=client)
"""

TELLS_WHEN_IN_A_KERNEL = """
import sys, threading, time
def tell():
    def places():
        return {n: (f.f_code.co_filename, f.f_lasti) for n, f in sys._current_frames().items()}.items()
    while True:
        before = places()
        time.sleep(0.5)
        if any(file.endswith("kernel.py") for _, (file, _) in before & places()):
            return print("computing", flush=True)
threading.Thread(target=tell, daemon=True).start()
"""


@pytest.mark.slow
def test_ctrl_c_stops_a_pass_that_would_take_days():
    with subprocess.Popen(
        [sys.executable, "-c", HEEDS_CTRL_C + TELLS_WHEN_IN_A_KERNEL + ENDLESS_PASS],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            assert select.select([process.stdout], [], [], 120)[0], "the pass never began"
            process.send_signal(signal.SIGINT)
            errors = process.communicate(timeout=20)[1]
        finally:
            process.kill()
    assert "KeyboardInterrupt" in errors and "_in_background" in errors


@pytest.mark.slow
def test_a_killed_driver_leaves_nothing_running_on_the_workers():
    with local_client() as client:
        with subprocess.Popen(
            [sys.executable, "-c", ENDLESS_PASS, client.scheduler.address], stderr=subprocess.DEVNULL
        ) as process:
            try:
                wait_until(lambda: all(client.run(lambda: any(h.tasks for h in worker.holdings.values())).values()))
            finally:
                process.kill()
        wait_until(
            lambda: (
                not any(client.run(lambda dask_worker: len(worker.holdings) + len(dask_worker.state.tasks)).values())
            )
        )
