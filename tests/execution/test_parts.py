"""The executors' small parts, which need no cluster."""

import asyncio
import threading

import numpy as np
import pytest
from scipy import special

import gadfit_dist as gd
from gadfit_dist.execution import dask_private, threads
from gadfit_dist.execution.cpu_quota import cpu_quota
from gadfit_dist.execution.messages import Excerpt
from gadfit_dist.execution.tally import Tally
from gadfit_dist.passes.answers import Answer
from gadfit_dist.passes.chunk import Request
from gadfit_dist.passes.prepared_problem import PreparedProblem
from tests.support import wait_until


@pytest.mark.parametrize("share", [0.0, 0.1, 0.9, 1.0])
def test_an_excerpt_keeps_its_entries_and_spoils_the_rest(share):
    generator = np.random.default_rng(0)
    vector, is_used = generator.random(200), generator.random(200) < share
    excerpt = Excerpt.of([np.flatnonzero(is_used)[::-1], np.flatnonzero(is_used)[:3]], 200)
    np.testing.assert_array_equal(excerpt.cut(vector), vector[is_used])
    np.testing.assert_array_equal(excerpt.restore(excerpt.cut(vector)), np.where(is_used, vector, np.nan))


def test_a_chunk_that_ends_every_worker_ends_the_fit():
    tally = Tally(3)
    for _ in range(7):
        tally.note_loss([1])
    with pytest.raises(gd.ClusterError, match="lost with 8 workers"):
        tally.note_loss([1, 2])


def test_a_dask_without_its_private_parts_still_serves():
    bare = object()
    assert dask_private.limit_batching(bare, 1e-3) is None
    assert dask_private.thread_count(bare) == 1 and dask_private.is_wanted(bare, "key")
    assert asyncio.run(dask_private.run_on_peer(bare, "peer", print, b"")) is None


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, None),
        ("0::/a/b", {"a/cpu.max": "300000 100000", "a/b/cpu.max": "800000 100000"}, 3),
        ("3:cpuset:/\n2:cpu,cpuacct:/docker/1", {"cpu,cpuacct/cpu.cfs_quota_us": "50000"}, 1),
        ("2:cpu,cpuacct:/", {"cpu,cpuacct/cpu.cfs_quota_us": "-1"}, None),
    ],
)
def test_the_quota_of_a_control_group(tmp_path, groups, files, cores):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    files |= {"proc/self/cgroup": groups, "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us": "100000"}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cpu_quota(str(tmp_path)) == cores


def test_threads_keep_to_the_quota(monkeypatch):
    monkeypatch.setattr(threads, "cpu_quota", lambda: 1)
    x = np.linspace(0, 1, 500_000)
    assert list(gd.fit(lambda x, a: np.exp(a * x), gd.Dataset(x, 1 + x), {"a": 1}).workers) == ["thread 0"]


@pytest.mark.parametrize(
    ("model", "does_caller_work"),
    [
        (lambda x, a: np.exp(a * x), True),
        (lambda x, a: gd.integrate(lambda t: np.exp(a * t), 0, x), False),
        (lambda x, a: a * special.hyp2f1(0.5, 1.5, 2.0, x / 2), False),
    ],
)
def test_the_calling_thread_works_only_where_ctrl_c_can_wait_for_a_chunk(model, does_caller_work):
    class WhoAnswers(Request):
        def answer(self, chunk, cancel):
            return Answer([threading.current_thread()])

    x = np.linspace(0, 1, 300_000)
    problem = PreparedProblem(model, gd.Dataset(x, 1 + x), {"a": 1}, tables=False)
    answer = threads.ThreadExecutor(problem.chunks, 1).run(WhoAnswers(problem.start))
    assert (threading.current_thread() in answer.parts) == does_caller_work


def test_ctrl_c_in_the_calling_thread_stops_the_others():
    caller, answered = threading.current_thread(), []

    class Interrupted(Request):
        def answer(self, chunk, cancel):
            if threading.current_thread() is caller:
                raise KeyboardInterrupt
            wait_until(cancel.is_set, 10)
            answered.append(chunk)
            return Answer([None])

    x = np.linspace(0, 1, 600_000)
    problem = PreparedProblem(lambda x, a: np.exp(a * x), gd.Dataset(x, 1 + x), {"a": 1})
    with pytest.raises(KeyboardInterrupt):
        threads.ThreadExecutor(problem.chunks, 2).run(Interrupted(problem.start))
    assert len(answered) == 1 < len(problem.chunks) - 1


def test_dear_points_get_chunks_of_their_own():
    def ripple(x, rate):
        return gd.integrate(lambda t: np.exp(-rate * t * x[1]) * np.cos(x[0] * t) ** 2, 0, 1)

    def chunks(frequency):
        x = [np.linspace(frequency, 1.1 * frequency, 200), np.linspace(1, 2, 200)]
        return len(PreparedProblem(ripple, gd.Dataset(x, np.ones(200)), {"rate": 1.0}).chunks)

    assert chunks(1) == 1 and chunks(20_000) >= 25
