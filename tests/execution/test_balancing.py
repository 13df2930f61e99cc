import functools
from typing import NamedTuple

import numpy as np
import pytest

from gadfit_dist.execution.balancing import Balancer
from gadfit_dist.execution.reduction import Span, merge_all, merge_siblings


def run_pass(balancer, costs, speeds):
    timings = {
        name: (np.array(share), costs[share] / speeds[name], costs[share].sum() / speeds[name])
        for name, share in balancer.shares().items()
    }
    balancer.observe(timings)
    return np.array([elapsed for _, _, elapsed in timings.values()])


@pytest.mark.parametrize("speeds", [(1, 1), (1, 0.5), (1, 0.5, 2, 1, 1)])
@pytest.mark.parametrize("spread", [1, 100])
def test_balanced_from_the_second_pass_with_little_moved(speeds, spread):
    costs, speeds = np.geomspace(1, spread, 400), {f"w{i}": speed for i, speed in enumerate(speeds)}
    balancer, threads = Balancer(np.ones(400), np.ones(400), 32), dict.fromkeys(speeds, 1)
    balancer.deal(range(400), threads)
    run_pass(balancer, costs, speeds)
    first, shares = list(balancer.owners), np.array(list(speeds.values())) / sum(speeds.values())
    for _ in range(3):
        balancer.rebalance(threads)
        seconds = run_pass(balancer, costs, speeds)
        assert seconds.max() < 1.1 * seconds.mean()
    least = np.maximum(1 / len(speeds) - shares, 0).sum()
    assert np.mean(np.array(first) != np.array(balancer.owners)) <= least + 0.03
    settled = list(balancer.owners)
    balancer.rebalance(threads)
    assert balancer.owners == settled


@pytest.mark.parametrize(("seconds", "share"), [(1e-2, 20), (1e-5, 0)])
def test_a_newcomer_gets_its_share_unless_the_pass_is_too_short_to_gain(seconds, share):
    costs, speeds = np.full(60, seconds), {"first": 1, "second": 1}
    balancer = Balancer(costs, np.ones(60), 32)
    balancer.deal(range(60), speeds)
    run_pass(balancer, costs, speeds)
    balancer.rebalance({**speeds, "newcomer": 1})
    assert balancer.owners.count("newcomer") == share


@pytest.mark.parametrize("workers", [2, 3, 4])
def test_a_cost_that_grows_along_the_data_does_not_pass_for_a_slow_worker(workers):
    speeds, chunks = {f"w{i}": 1 for i in range(workers)}, 128 * workers
    balancer = Balancer(np.ones(chunks), np.ones(chunks), 32)
    balancer.deal(range(chunks), speeds)
    run_pass(balancer, np.linspace(1, 100, chunks), speeds)
    assert balancer.speeds == pytest.approx(speeds)


class Bracketed(NamedTuple):
    text: str

    def merged(self, later):
        return Bracketed(f"({self.text} {later.text})")


@pytest.mark.parametrize("count", [1, 2, 7, 16, 45])
def test_the_order_of_merging_does_not_depend_on_the_workers(count):
    leaves = [Span(index, 1, Bracketed(str(index))) for index in range(count)]
    expected = merge_all(leaves)
    assert expected.text.replace("(", "").replace(")", "").split() == [str(index) for index in range(count)]
    for seed in range(20):
        owners = np.repeat(np.random.default_rng(seed).integers(3, size=count), seed % 4 + 1)[:count]
        merged = [
            merge_siblings(leaf for leaf, owner in zip(leaves, owners, strict=True) if owner == w) for w in range(3)
        ]
        assert merge_all(functools.reduce(list.__add__, merged)) == expected
