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


def noisy_fit(speeds, noise, passes, seed, change=lambda number: None):
    """The share of the chunks that moved before each pass, and the last pass's slowest worker over the ideal."""
    generator, chunks = np.random.default_rng(seed), 32 * len(speeds)
    costs, threads = np.full(chunks, 0.01), dict.fromkeys(speeds, 1)
    balancer, moved = Balancer(costs, np.ones(chunks), 32), []
    balancer.deal(range(chunks), threads)
    for number in range(passes):
        change(number)
        felt = {name: speed * generator.lognormal(0, noise) for name, speed in speeds.items()}
        run_pass(balancer, costs * generator.lognormal(0, noise, chunks), felt)
        before = np.array(balancer.owners)
        balancer.rebalance(threads)
        moved.append(np.mean(before != np.array(balancer.owners)))
    slowest = max(len(share) / speeds[name] for name, share in balancer.shares().items())
    return np.array(moved), slowest / (chunks / sum(speeds.values()))


@pytest.mark.parametrize("seed", range(3))
def test_noise_moves_little_among_many_workers(seed):
    moved, _ = noisy_fit({f"w{i:02}": 1.0 for i in range(64)}, 0.4, 20, seed)
    assert moved.sum() < 0.1


@pytest.mark.parametrize("workers", [2, 64])
def test_a_lasting_change_is_followed_through_noise_and_a_passing_one_is_not(workers):
    speeds = {f"w{i:02}": 1.0 for i in range(workers)}

    def change(number):
        speeds["w00"] = 0.25 if number == 5 or number >= 10 else 1.0

    moved, imbalance = noisy_fit(speeds, 0.03, 13, 0, change)
    assert moved[5] == 0 and moved[11] > 0 and imbalance < 1.15


def test_data_that_takes_longer_to_move_than_it_saves_stays():
    balancer, speeds = Balancer(np.full(60, 1e-3), np.full(60, 1e6), 32), {"fast": 1, "slow": 0.5}
    balancer.deal(range(60), dict.fromkeys(speeds, 1))
    run_pass(balancer, np.full(60, 1e-3), speeds)
    balancer.rebalance(dict.fromkeys(speeds, 1))
    assert balancer.owners.count("slow") == 30
