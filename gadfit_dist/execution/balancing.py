"""Which worker computes which chunk.

A chunk's time is its cost over its worker's speed. At first the chunks are dealt out like cards, so that all
workers get alike work, and their times tell their speeds. From then on the costs of one pass tell the speeds of
the next, and those the new costs.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Indices
from .speeds import SpeedEvidence

_TOLERATED_IMBALANCE = 0.03  # of a pass's time
_AIMED_IMBALANCE = 0.005  # once chunks move at all
_SMALLEST_GAIN = 2e-3  # seconds; moving data for less is not worth a message
_SECONDS_TO_MOVE_A_POINT = 5e-8  # three doubles, at half a gigabyte a second
_PAYBACK_PASSES = 10  # a move must make up for its own time within so many
_RUNS_PER_WORKER = 16  # in the first deal: enough to even out the costs, and few enough for a worker to merge answers
_COST_MEMORY = 4  # passes over which a chunk's cost is averaged
_SHORTEST_TIME = 1e-9  # seconds; a clock may give zero


class Measured(NamedTuple):
    """One worker in one pass."""

    chunks: Indices
    seconds: Floats  # of each chunk
    elapsed: float  # for all


def teams_of(workers: Sequence[str], team_size: int) -> list[list[str]]:
    """As few teams as can be, of equal size."""
    return [team.tolist() for team in np.array_split(workers, math.ceil(len(workers) / team_size))]


def _back_and_forth(cards: range, hands: int) -> Iterator[int]:
    """Every other round goes backwards, or a cost that grows along the data would pass for a slow worker."""
    for number, first in enumerate(range(0, len(cards), hands)):
        dealt = cards[first : first + hands]
        yield from reversed(dealt) if number % 2 else dealt


def _run_length(chunks: int, workers: int) -> int:
    """A power of two, so that a run can be a whole subtree of the merging."""
    longest = max(1, chunks // (_RUNS_PER_WORKER * workers))
    return int(2 ** math.floor(math.log2(longest)))


class Balancer:
    def __init__(self, costs: Floats, sizes: Floats, team_size: int) -> None:
        """`costs` are first guesses, and `sizes` the numbers of points. Each team of workers starts on one range."""
        self.costs = np.array(costs, dtype=float)
        self.owners: list[str | None] = [None] * len(costs)
        self.speeds: dict[str, float] = {}
        self._sizes = sizes
        self._team_size = team_size
        self._evidence = SpeedEvidence()
        self._passes = 0

    @property
    def is_measured(self) -> bool:
        return self._passes > 0

    def shares(self) -> dict[str, list[int]]:
        shares: dict[str, list[int]] = {}
        for chunk, owner in enumerate(self.owners):
            if owner is not None:
                shares.setdefault(owner, []).append(chunk)
        return shares

    def assign(self, chunks: Sequence[int], worker: str) -> None:
        for chunk in chunks:
            self.owners[chunk] = worker

    def _speeds_of(self, workers: Sequence[str], threads: Mapping[str, int]) -> Floats:
        """Until a worker is measured, each of its threads is taken to be average."""
        if newcomers := [worker for worker in workers if worker not in self.speeds]:
            known = [speed / threads[name] for name, speed in self.speeds.items() if name in threads]
            per_thread = float(np.mean(known)) if known else 1.0
            self.speeds.update({worker: threads[worker] * per_thread for worker in newcomers})
        return np.array([self.speeds[worker] for worker in workers])

    def seconds(self, worker: str, chunks: Sequence[int]) -> float:
        return float(self.costs[list(chunks)].sum()) / self.speeds[worker]

    def expected_seconds(self, threads: Mapping[str, int]) -> dict[str, float]:
        self._speeds_of(list(threads), threads)
        shares = self.shares()
        return {worker: self.seconds(worker, shares.get(worker, [])) for worker in threads}

    def deal(self, chunks: Sequence[int], threads: Mapping[str, int]) -> None:
        """Give these chunks to these workers, in runs of neighbours whose answers a worker can merge."""
        teams = teams_of(list(threads), self._team_size)
        for team, share in zip(teams, np.array_split(np.array(chunks), len(teams)), strict=True):
            speeds = self._speeds_of(team, threads)
            loads = np.zeros(len(team))
            length = _run_length(len(share), len(team))
            for start in _back_and_forth(range(0, len(share), length), len(team)):
                run = share[start : start + length]
                cost = self.costs[run].sum()
                taker = int(np.argmin((loads + cost) / speeds))
                loads[taker] += cost
                self.assign(run.tolist(), team[taker])

    def observe(self, timings: Mapping[str, Measured]) -> None:
        """A worker's time tells its speed, and its chunks' times how the cost is spread among them."""
        self._passes += 1
        believed = {worker: math.log(self.speeds[worker]) for worker in timings}
        seen = {
            worker: math.log(self.costs[chunks].sum() / max(elapsed, _SHORTEST_TIME))
            for worker, (chunks, _, elapsed) in timings.items()
        }
        # Only ratios of speeds can be known. What changes for all workers alike is a change of the costs.
        shift = float(np.median([believed[worker] - seen[worker] for worker in timings]))
        self.costs *= math.exp(shift)
        seen = {worker: speed + shift for worker, speed in seen.items()}
        for worker, speed in self._evidence.revised(seen, believed).items():
            self.speeds[worker] = math.exp(speed)
        for chunks, seconds, _ in timings.values():
            weights = np.maximum(seconds, _SHORTEST_TIME)
            costs = weights / weights.sum() * self.costs[chunks].sum()
            self.costs[chunks] += (costs - self.costs[chunks]) / min(self._passes, _COST_MEMORY)

    def _evening_moves(self, workers: list[str], times: Floats, ideal: float) -> dict[int, str]:
        """New owners, first for the chunks that shift the most work for their data. `times` follows the moves."""
        speeds = np.array([self.speeds[worker] for worker in workers])
        teams = teams_of(workers, self._team_size)
        team_of = np.repeat(np.arange(len(teams)), [len(team) for team in teams])
        aim = ideal * (1 + _AIMED_IMBALANCE)
        shares = self.shares()
        moves = {}
        for giver in np.argsort(-times):
            for chunk in sorted(shares.get(workers[giver], []), key=lambda c: -self.costs[c] / self._sizes[c]):
                if times[giver] <= aim:
                    break
                finish = times + self.costs[chunk] / speeds
                # Within its team a chunk's answer still merges with those of its neighbours.
                within_team = np.where(team_of == team_of[giver], finish, np.inf)
                taker = int(np.argmin(within_team if within_team.min() <= aim else finish))
                if finish[taker] < times[giver] and not math.isclose(finish[taker], times[giver]):
                    times[giver] -= self.costs[chunk] / speeds[giver]
                    times[taker] = finish[taker]
                    moves[chunk] = workers[taker]
        return moves

    def rebalance(self, threads: Mapping[str, int]) -> None:
        """Even out the expected times, if that shortens a pass by enough to pay for moving the data."""
        times = np.array(list(self.expected_seconds(threads).values()))
        longest = times.max()
        ideal = float(self.costs.sum()) / sum(self.speeds[worker] for worker in threads)
        least_gain = max(_TOLERATED_IMBALANCE * ideal, _SMALLEST_GAIN)
        if longest - ideal <= least_gain:
            return
        moves = self._evening_moves(list(threads), times, ideal)
        price = self._sizes[list(moves)].sum() * _SECONDS_TO_MOVE_A_POINT
        if longest - times.max() > max(least_gain, price / _PAYBACK_PASSES):
            for chunk, worker in moves.items():
                self.owners[chunk] = worker
