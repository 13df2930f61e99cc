import json
import math
import os
import threading
import time
import traceback
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import numpy as np
import pandas as pd
import pytest

import gadfit_dist as gd
from gadfit_dist.execution import dashboard, worker
from gadfit_dist.problem import sources
from tests.support import assert_same_bits, blurred_decay, browse, decay, decays, local_client, wait_until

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


@opaque
def test_a_slow_worker_is_given_less(client):
    """The model sleeps, so the outcome does not depend on how busy the machine is."""
    slow = next(iter(client.run(os.getpid).values()))

    def model(x, a):
        time.sleep(0.012 if os.getpid() == slow else 0.003)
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
        gd.fit(fragile, data, start, client=client)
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
