import json
import math
import os
import re
import threading
import traceback
import types
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from distributed import SchedulerPlugin

import gadfit_dist as gd
from gadfit_dist.execution import dashboard, dask_private, threads, worker
from gadfit_dist.problem import sources
from tests.support import assert_same_bits, blurred_decay, browse, decay, decays, local_client, wait_until

pytestmark = pytest.mark.slow
opaque = pytest.mark.filterwarnings("ignore::gadfit_dist.errors.EngineWarning")


def is_clean(client):
    held = client.run(lambda: len(worker.holdings))
    return not any(held.values()) and not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))


def test_data_travels_once_and_a_pass_is_one_task_per_worker(client):
    data, start = decays(6, 4000)
    with gd.Fitter(blurred_decay, data, start, client=client, balance=False) as fitter:
        list(fitter)
        traffic, result = fitter._session.executor.traffic, fitter.result()
    assert 1 < traffic["data"] / (2 * 8 * 24_000) < 1.2
    assert traffic["tasks"] == 2 * traffic["passes"] and traffic["requests"] / traffic["tasks"] < 2000
    assert_same_bits(result, gd.fit(blurred_decay, data, start, threads=1))
    assert sum(load.points for load in result.workers.values()) == 24_000 * result.evaluations["passes"]
    assert all(load.seconds > 0 and load.peak_memory > 1e7 for load in result.workers.values())
    assert result.timings["total"] == pytest.approx(
        sum(result.timings[phase] for phase in ("setup", "passes", "solver"))
    )
    wait_until(lambda: is_clean(client))


def test_two_fits_share_a_client(client):
    problems = [(blurred_decay, *decays(3, 2000, seed)) for seed in (1, 2)]
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(lambda problem: gd.fit(*problem, client=client), problems))
    for result, problem in zip(results, problems, strict=True):
        assert_same_bits(result, gd.fit(*problem))
    wait_until(lambda: is_clean(client))


@pytest.fixture
def model_clock(client):
    """The workers time their chunks by a clock that only the model moves, so a busy machine makes no difference."""

    def install():
        clock = types.SimpleNamespace(now=0.0, monotonic=worker.time.monotonic, real=worker.time)
        clock.perf_counter = lambda: clock.now
        worker.time = threads.time = clock

    def remove():
        worker.time = threads.time = worker.time.real

    client.run(install)
    yield
    client.run(remove)


@opaque
def test_a_slow_worker_is_given_less(client, model_clock):
    driver, slow = os.getpid(), next(iter(client.run(os.getpid).values()))

    def model(x, a):
        if os.getpid() != driver:
            worker.time.now += 0.012 if os.getpid() == slow else 0.003
        return math.exp(a) * x

    data = [gd.Dataset([1.0, 2.0, 3.0, 4.0] * 3, [3.0, 6.0, 9.0, 12.1] * 3)] * 16
    shares = {}
    for balance in (True, False):
        loads = gd.fit(model, data, {"a": 0.5}, client=client, balance=balance, derivatives="forward").workers.values()
        shares[balance] = min(load.points for load in loads) / sum(load.points for load in loads)
    assert shares[False] == 0.5 and shares[True] < 0.35


@opaque
def test_a_models_exception_on_a_worker(client):
    driver = os.getpid()

    def fragile(t, amplitude, tau, background):
        if os.getpid() != driver and t[0] == data[2].x[0]:
            raise KeyError("no table for this run")
        return decay(t, amplitude, float(tau), background)

    data, start = decays()
    data[2].name = "third run"
    with pytest.raises(KeyError, match="no table") as raised:
        gd.fit(fragile, data, start, client=client, derivatives="central")
    text = "".join(traceback.format_exception(raised.value))
    assert f"line {fragile.__code__.co_firstlineno + 2}, in fragile" in text and "dataset 'third run'" in text
    del raised
    wait_until(lambda: is_clean(client))


@opaque
def test_a_model_that_cannot_be_sent_is_refused_at_once(client):
    lock = threading.Lock()

    def locked(t, amplitude, tau, background):
        with lock:
            return decay(t, amplitude, tau, background)

    assert gd.fit(locked, *decays(), client=client).converged  # its tape is all that travels
    with pytest.raises(gd.InputError, match="cannot be sent to the workers"):
        gd.fit(locked, *decays(), client=client, derivatives="central")


@pytest.mark.parametrize("kind", ["npy", "parquet", "dask", "persisted"])
def test_lazy_data_is_read_by_the_workers_alone(client, tmp_path, monkeypatch, kind):
    (dataset,), start = decays(1, 60_000)
    table = pd.DataFrame({"t": dataset.x, "y": abs(dataset.y) + 1})
    expected = gd.fit(blurred_decay, gd.Dataset(table.t, table.y, "sqrt_y"), start)
    if kind in ("npy", "parquet"):
        path = tmp_path / f"data.{kind}"
        np.save(path, table.to_numpy()) if kind == "npy" else table.to_parquet(path, row_group_size=7000)
        lazy = gd.read(path, sigma="sqrt_y", lazy=True)
    else:
        columns = [da.from_array(table[name].to_numpy(), chunks=25_000) for name in table]
        lazy = gd.Dataset(*(client.persist(columns) if kind == "persisted" else columns), "sqrt_y")
    here = gd.fit(blurred_decay, lazy, start)
    for source in (sources.NpyColumn, sources.ParquetColumn, sources.DaskColumn):
        monkeypatch.setattr(source, "read", lambda *_: pytest.fail("the driver read the data"))
    there = gd.fit(blurred_decay, lazy, start, client=client)
    assert_same_bits(there, here)
    assert there.chi2 == pytest.approx(expected.chi2, rel=1e-12) and len(there.workers) == 2
    there.save(tmp_path / "result.npz")
    monkeypatch.undo()
    assert gd.load(tmp_path / "result.npz").predict(3.0) == there.predict(3.0)


def test_a_bad_row_in_lazy_data_is_named(client):
    y = np.where(np.arange(5000) == 4321, np.nan, 1.0)
    with pytest.raises(gd.InputError, match="'far', y is nan in row 4321"):
        gd.fit(decay, gd.Dataset(da.arange(5000.0), da.from_array(y), name="far"), decays()[1], client=client)


def test_the_dashboard_in_a_browser(client, tmp_path):
    from distributed import get_task_stream

    def model(x, amplitude, tau, background):
        return blurred_decay(x, amplitude, tau, background)

    model.__name__ = "<img src=x onerror=alert(1)>"
    address = dashboard.address(client)

    def events():
        with urllib.request.urlopen(f"{address}.json") as response:
            return json.load(response)

    with get_task_stream(client) as stream, gd.Fitter(model, *decays(4, 3000), client=client) as fitter:
        fitter.step()
        state = fitter.step()
        wait_until(lambda: events()[-1]["chi2"] == state.chi2)
        page, screenshot = browse(address, tmp_path)  # while the fit is under way
    assert f"iteration 2, chi2 = {state.chi2:.8g}" in page and f"<td>{state.values['tau']:.8g}</td>" in page
    assert page.count("<circle") == 6 and page.count("<rect") == 4 and all(name in page for name in client.nthreads())
    assert re.search(r">running</b>.*\d:\d\d:\d\d elapsed.*pass \d+: \d+ of \d+ chunks", page)
    assert "&lt;img src=x" in page and "<img" not in page
    assert screenshot.stat().st_size > 10_000
    from distributed.utils import key_split

    assert "gadfit-pass-gram" in {key_split(task["key"]) for task in stream.data}


def test_teams_merge_their_answers_to_the_same_bits():
    data, start = decays(5, 4000)
    with local_client(5, processes=False, protocol="tcp") as client:
        for solver in ("auto", "qr"):
            with gd.Fitter(
                blurred_decay, data, start, client=client, team_size=3, balance=False, linear_solver=solver
            ) as fitter:
                list(fitter)
                traffic = fitter._session.executor.traffic
                assert traffic["tasks"] == 5 + 2 * (traffic["passes"] - 1)
                assert_same_bits(fitter.result(), gd.fit(blurred_decay, data, start, linear_solver=solver))


def test_a_worker_gets_only_the_values_that_its_chunks_read(client):
    data, start = decays(3000, 100)
    with gd.Fitter(decay, data, start, client=client, method="geodesic", balance=False) as fitter:
        list(fitter)
        traffic, result = fitter._session.executor.traffic, fitter.result()
    vectors = result.evaluations["passes"] + result.evaluations["curvature"]  # the latter carry a direction too
    assert len(result.workers) == 2 and traffic["requests"] < 1.1 * vectors * 8 * 3 * 3000  # one vector for both
    assert_same_bits(result, gd.fit(decay, data, start, method="geodesic"))


@pytest.mark.parametrize("derivatives", ["exact", "central"])
def test_a_lazy_file_that_a_worker_cannot_see_is_named(client, tmp_path, derivatives):
    np.save(tmp_path / "data.npy", np.ones((50, 2)))
    lazy = gd.read(tmp_path / "data.npy", lazy=True)
    (tmp_path / "data.npy").unlink()
    with pytest.raises(gd.ClusterError, match=r"worker on .* cannot read .*data\.npy.*all nodes share"):
        gd.fit(decay, lazy, decays()[1], client=client, derivatives=derivatives)


@opaque
def test_the_dashboard_shows_the_progress_within_a_pass_and_how_a_fit_ended(client, tmp_path):
    driver, gate = os.getpid(), tmp_path / "gate"

    def gated(x, a):
        while os.getpid() != driver and x[0] >= 2 and not gate.exists():
            threading.Event().wait(0.02)
        return math.exp(a) * x

    def status():
        with urllib.request.urlopen(f"{dashboard.address(client)}-status.json") as response:
            return next((each for each in json.load(response) if each["title"].startswith("gated")), {})

    data = [gd.Dataset(np.full(5000, float(x)), np.full(5000, 3.0 * x)) for x in range(8)]
    with ThreadPoolExecutor(1) as pool:
        fit = pool.submit(gd.fit, gated, data, {"a": 1.0}, client=client, derivatives="forward", patience=60)
        try:
            wait_until(lambda: status().get("done") == 2)
            assert (status()["state"], status()["pass"], status()["chunks"]) == ("running", 0, 8)
            assert 0 < status()["seconds"] < status()["seconds"]
        finally:
            gate.touch()
        assert fit.result().converged
    wait_until(lambda: status()["state"] == "ended: converged")


@pytest.mark.parametrize("when", ["between passes", "within a pass"])
def test_a_client_that_reconnects_does_not_end_the_fit(client, when):
    problem, cuts = (blurred_decay, *decays(4, 2500)), []

    def cut(dask_scheduler):
        cuts.append(when)
        dask_scheduler.client_comms[client.id].comm.abort()

    def disturb(state):
        if state.iteration == 1 and when == "between passes":
            scheduler.loop.add_callback(cut, scheduler)
            wait_until(lambda: cuts)
        elif state.iteration == 1:
            scheduler.add_plugin(CutAtNextTask(), name="cut")

    class CutAtNextTask(SchedulerPlugin):
        def transition(self, key, start, finish, *args, **kwargs):
            if finish == "processing" and "pass" in key and not cuts:
                cut(scheduler)

    scheduler = client.cluster.scheduler
    assert_same_bits(gd.fit(*problem, client=client, callback=disturb), gd.fit(*problem))
    assert cuts
    wait_until(lambda: is_clean(client))


@opaque
def test_a_slow_pass_is_no_fault_and_gets_few_copies():
    started, release = [], threading.Event()
    threads.test_gate = started, release  # in-process workers get a copy of the model, but share our modules

    def model(x, a):
        started, release = threads.test_gate
        if "Dask" in threading.current_thread().name and not release.is_set():
            started.append(threading.get_ident())
            release.wait()
        return math.exp(a) * x

    data = gd.Dataset([1.0, 2.0, 3.0], [3.0, 6.0, 9.1])
    with local_client(10, processes=False, protocol="tcp") as client, ThreadPoolExecutor(1) as pool:
        fit = pool.submit(gd.fit, model, data, {"a": 1.0}, client=client, derivatives="forward", patience=0.001)
        try:
            wait_until(lambda: len(started) >= 3)
            release.wait(1.0)  # five more looks at the workers
        finally:
            release.set()
        assert fit.result().converged and len(started) == 3
    del threads.test_gate


def test_a_team_stays_together_when_chunks_move():
    problem = blurred_decay, *decays(5, 4000)
    with (
        local_client(4, processes=False, protocol="tcp") as client,
        gd.Fitter(*problem, client=client, team_size=2, balance=False, patience=60) as fitter,
    ):
        executor = fitter._session.executor
        for _ in fitter:
            executor.balancer.owners.append(executor.balancer.owners.pop(0))
        assert executor.traffic["tasks"] == 4 + 2 * (executor.traffic["passes"] - 1)
        assert_same_bits(fitter.result(), gd.fit(*problem))


def test_dasks_private_parts_are_where_we_look_for_them(client):
    async def probe(peer, dask_worker):
        wanted = [dask_private.is_wanted(dask_worker, key) for key in ("kept", "unknown")]
        assert dask_private.thread_count(dask_worker) == dask_worker.state.nthreads
        return wanted, await dask_private.run_on_peer(dask_worker, peer, worker._answer_leader, b"no pickle")

    first, second = client.nthreads()
    kept = client.submit(int, key="kept", workers=[first])
    kept.result()
    assert client.run(probe, second, workers=[first])[first] == ([True, False], None)
    kept.release()
    old = dask_private.limit_batching(client, 1e-4)
    assert old > 1e-4 and dask_private.limit_batching(client, 1e-4) is None
    dask_private.restore_batching(client, old)
    assert client.scheduler_comm.interval == old


def test_a_bootstrap_needs_no_more_modules_on_the_workers_than_a_fit(client, tmp_path, monkeypatch):
    (tmp_path / "only_on_the_driver.py").write_text(
        "import numpy as np\n"
        "def model(t, amplitude, rate, background): return amplitude * np.exp(-t * rate) + background\n"
        "def rate(tau): return 1 / tau\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    import only_on_the_driver as own

    data, start = decays()
    result = gd.fit(own.model, data, {**start, "rate": gd.Derived(own.rate)}, client=client)
    there, here = result.bootstrap(4, client=client), result.bootstrap(4)
    np.testing.assert_array_equal(there.samples["rate"], here.samples["rate"])
